"""The minimum covariance determinant (Rousseeuw, 1984), and its generalisation to mixed tables."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtr, chdtri, fdtrc, stdtr

from ours_neuro.calibration.tail_null import Population, TailNull
from ours_neuro.checks.base import Tail
from ours_neuro.engine.columns import column_medians, column_spreads
from ours_neuro.engine.split_half import seed_from
from ours_neuro.errors import DataError
from ours_neuro.inputs.objects.frames import table_of_frame
from ours_neuro.inputs.tables.categories import Category, Coder
from ours_neuro.methods.coding import Coded, disjunctive, ranks_only
from ours_neuro.methods.concentration import Concentration, Scatter, subset_size
from ours_neuro.methods.corrmax import corrmax
from ours_neuro.methods.inputs import require_size, tall_matrix
from ours_neuro.options import MCD_CENTRES, MethodOptions, TableOptions, require, require_choice
from ours_neuro.preparation.skew import learn_skew, unskew

_STARTS = 500
_KEPT_WITHIN = 0.975  # of χ²
_MOST_COLUMNS_PER_ROW = 0.9
# The variance of an indicator. With the floor, a rare level lies no further than a common one.
_LEVEL_FLOOR, _LEVEL_RIDGE = 0.15, 0.01
_GAP_FROM = 6  # spreads, once any long tail is pulled in
_RANK_FLOOR = 0.5  # of a tied column's whole variance
_TAIL, _PLAUSIBLE_ABOVE, _REFITS = Tail(0.03, skew=0.1, max_degrees=20), 0.002, 10


@dataclass(frozen=True)
class MCDResult:
    """What `mcd` returns. In a mixed table, locations and covariances are of the coded columns.

    Attributes
    ----------
    subset : array of int
        The rows with the smallest scatter that was found.
    objective : float
        The log determinant of their covariance. With ``centre="mean"``, the geometric mean of
        their squared singular values.
    raw_location, raw_covariance, raw_squared_distances : array
        The estimates from the subset, and each row's squared Mahalanobis distance from them.
    kept : array of bool
        The rows from which the reweighted estimates are made.
    location, covariance, squared_distances : array
        The same after reweighting, which ``centre="mean"`` leaves out.
    classical_squared_distances : array
        From all the rows, for comparison.
    contributions : array of shape (n_rows, n_variables)
        Each variable's part of the squared distance, by `corrmax`.
    p_values : array
        Of each row's distance from the other plausible rows. Unlike χ², they hold in small tables
        and in mixed ones. Continuous columns alone are taken to be normal.
    """

    subset: np.ndarray
    objective: float
    raw_location: np.ndarray
    raw_covariance: np.ndarray
    raw_squared_distances: np.ndarray
    kept: np.ndarray
    location: np.ndarray
    covariance: np.ndarray
    squared_distances: np.ndarray
    classical_squared_distances: np.ndarray
    contributions: np.ndarray
    p_values: np.ndarray


def mcd(
    X: Any,
    *,
    categorical: Sequence[str] = (),
    ordinal: Sequence[str] = (),
    support: float = MethodOptions.mcd_support,
    centre: str = MethodOptions.mcd_centre,
    n_starts: int = _STARTS,
    subset: Any = None,
    corrections: tuple[float, float] = (1.0, 1.0),
    random_state: Any = 0,
) -> MCDResult:
    """Estimate location and scatter from the rows that lie closest together.

    Parameters
    ----------
    X : array of shape (n_rows, n_columns), or data frame
        NaN is a missing cell. A data frame's columns of dtype category are categorical, or
        ordinal if they are ordered.
    categorical, ordinal : list of str
        More such columns of a data frame, as for ``--categorical`` and ``--ordinal``.
    support : float
        From 0.5 to 1: about the share of the rows that are in the subset.
    centre : {"robust", "mean"}
        "robust" centres each subset on its own mean. "mean" is the generalised MCD of Beaton and
        others, a correspondence analysis about the whole table's mean, in which a missing cell
        gets its column's mean.
    n_starts : int
        How many random subsets the search starts from.
    subset : array of int or None
        Rows to use, in place of the search.
    corrections : pair of float
        Small-sample factors for the raw and the reweighted covariance, such as those of Pison and
        others (2002). The p-values need none.
    random_state : int, generator or None
        The seed of the search.

    Returns
    -------
    MCDResult
        The estimates, and each row's distance, its parts and its p-value.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(100, 4))
    >>> X[7, 2] += 10
    >>> result = mcd(X, n_starts=50)
    >>> print(result.p_values.argmin(), result.contributions[7].argmax())
    7 2
    """
    coder, columns = Coder(TableOptions(tuple(categorical), tuple(ordinal))), list[str]()
    if hasattr(X, "columns"):
        table = table_of_frame(X, coder)
        X, columns = table.values, table.columns
        for warning in table.warnings:
            warnings.warn(warning, stacklevel=2)
    elif categorical or ordinal:
        raise DataError("categorical and ordinal name the columns of a data frame. Give one.")
    coder.require_all_used()
    cells = np.asarray(X, float).reshape(len(X), -1)
    names = columns or list(map(str, range(cells.shape[1])))
    require_choice("centre", centre, MCD_CENTRES)
    require(0.5 <= support <= 1, "support", "0.5 to 1", support)
    require(n_starts >= 1, "n_starts", "1 or more", n_starts)
    problem = Problem.of(cells, names, coder.found, centre)
    if subset is None:
        return problem.result(
            problem.search(support, seed_from(random_state), n_starts), corrections
        )
    return problem.result(problem.steps.scatter(np.arange(len(cells))[subset]), corrections)


@dataclass(frozen=True)
class Problem:
    """A table, coded and scaled for the search."""

    steps: Concentration
    owners: np.ndarray  # each coded column's variable
    gaps: np.ndarray
    origin: np.ndarray  # the coded columns were (value - origin) / scale
    scale: np.ndarray

    @classmethod
    def of(
        cls,
        cells: np.ndarray,
        names: Sequence[str],
        categories: Mapping[str, Category],
        centre: str,
    ) -> "Problem":
        if np.isinf(cells).any() or not (np.fmax.reduce(cells) > np.fmin.reduce(cells)).all():
            raise DataError("The MCD needs finite columns that vary. Leave out the others.")
        require_size("mcd", cells.shape)
        if centre == "mean":
            coded = Coded.of(cells, names, categories)
            Z, none = coded.standardised(), np.zeros(coded.values.shape[1])
            if Z.shape[1] > _MOST_COLUMNS_PER_ROW * len(Z):
                raise DataError(
                    f"{len(Z)} rows are too few for the MCD of {Z.shape[1]} coded columns. Choose "
                    "fewer columns."
                )
            return cls(
                Concentration(Z, False), coded.owners, np.zeros(Z.shape, bool), none, none + 1
            )

        kinds = [categories.get(name) for name in names]
        if categories:  # the null will follow this table, and need not be stretched by its skew
            skew = learn_skew(np.column_stack([_up_to_a_gap(own) for own in cells.T]))
            skew[0] *= [kind is None for kind in kinds]
            cells = unskew(cells, skew)
        blocks = [
            _contrasts(own) if kind and not kind.ordinal else ranks_only(own, kind)[:, None]
            for own, kind in zip(cells.T, kinds, strict=True)
        ]
        values = np.hstack(blocks)
        owners = np.repeat(np.arange(len(blocks)), [each.shape[1] for each in blocks])
        of_level = np.array([bool(k and not k.ordinal) for k in kinds])[owners]
        origin = np.where(of_level, np.nanmean(values, axis=0), column_medians(values))
        scale = np.where(of_level, 1, column_spreads(values - origin))
        X = tall_matrix(np.nan_to_num((values - origin) / scale), "The MCD")
        # A subset could otherwise shrink its scatter to nothing by taking only the tied rows.
        tied = np.array([bool(k) for k in kinds])[owners] | (column_medians(np.abs(X)) == 0)
        floors = np.where(of_level, X.var(0).clip(_LEVEL_FLOOR), tied * _RANK_FLOOR * X.var(0))
        steps = Concentration(X, True, floors, of_level * _LEVEL_RIDGE)
        return cls(steps, owners, np.isnan(values), origin, scale)

    def search(self, support: float, seed: int, n_starts: int = _STARTS) -> Scatter:
        size = subset_size(len(self.gaps), len(self.owners), support)
        return self.steps.search(size, n_starts, np.random.default_rng(seed))

    def result(self, raw: Scatter, corrections: tuple[float, float] = (1.0, 1.0)) -> MCDResult:
        X, rank, everyone = self.steps.X, len(raw.variances), np.arange(len(self.steps.X))
        final, factors, objective = raw, (1.0, 1.0), np.exp(raw.objective)
        if self.steps.centred:
            if rank < X.shape[1]:
                raise DataError(
                    "The MCD's subset lies in a plane: some columns follow from the others, or "
                    "many rows are the same. Leave such columns out."
                )
            first = _consistency(len(raw.subset) / len(X), rank) * corrections[0]
            near = self._squares(raw) / first < chdtri(rank, 1 - _KEPT_WITHIN)
            final = self.steps.scatter(np.flatnonzero(near)) if near.sum() > rank + 1 else raw
            factors = first, _consistency(near.mean(), rank) * corrections[1]
            objective = rank * raw.objective + 2 * np.log(self.scale).sum()

        def estimates(scatter: Scatter, factor: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            covariance = factor * scatter.covariance * np.outer(self.scale, self.scale)
            location = self.origin + self.scale * scatter.location
            return location, covariance, self._squares(scatter) / factor

        parts = corrmax(self._filled(final), final.location, factors[1] * final.covariance)
        return MCDResult(
            raw.subset,
            float(objective),
            *estimates(raw, factors[0]),
            np.isin(everyone, final.subset),
            *estimates(final, factors[1]),
            self._squares(self.steps.scatter(everyone)),
            parts @ (self.owners[:, None] == np.arange(self.owners.max() + 1)),
            self._p_values(final),
        )

    def _filled(self, scatter: Scatter) -> np.ndarray:
        """A gap gets what the rest of its row predicts, which leaves that rest's own distance."""
        X = self.steps.X - scatter.location
        for gaps in np.unique(self.gaps[self.gaps.any(axis=1)], axis=0):
            rows, known = (self.gaps == gaps).all(axis=1), scatter.covariance[~gaps]
            slopes = np.linalg.lstsq(known[:, ~gaps], known[:, gaps])[0]
            X[np.ix_(rows, gaps)] = X[np.ix_(rows, ~gaps)] @ slopes
        return X + scatter.location

    def _squares(self, scatter: Scatter) -> np.ndarray:
        return scatter.squared_distances(self._filled(scatter))

    def _p_values(self, scatter: Scatter) -> np.ndarray:
        """Each row's distance is taken from a fit to the other plausible rows.

        All rows outside a tight subset look far from it, so the fit takes in the plausible ones.
        """
        p_values = self._tails(scatter)
        for _ in range(_REFITS * self.steps.centred):
            plausible = np.flatnonzero(p_values > _PLAUSIBLE_ABOVE)
            if np.array_equal(plausible, scatter.subset) or len(plausible) < len(scatter.axes) + 3:
                break
            p_values = self._tails(scatter := self.steps.scatter(plausible))
        return p_values

    def _tails(self, scatter: Scatter) -> np.ndarray:
        n_rows, count, known = len(self.gaps), len(scatter.subset), np.sum(~self.gaps, axis=1)
        squares, inside = self._squares(scatter), np.isin(np.arange(n_rows), scatter.subset)
        if not self.steps.centred:
            squares = squares / np.maximum(1 - inside * squares, 0.01)
        else:  # as Hotelling's T² of a row against the others
            left = np.maximum(1 - count * squares / (count - 1) ** 2, 1e-9)
            within = squares * count * (count - 2) / (count - 1) ** 2 / left
            squares = np.where(inside, within, squares * count / (count + 1))
        if self.steps.centred and not np.any(self.steps.floors):
            others, known = count - inside, np.maximum(known, 1)
            ratios = squares * (others - known) / (known * (others - 1))
            trimmed = _consistency(1 - _PLAUSIBLE_ABOVE, len(scatter.axes))
            return fdtrc(known, np.maximum(others - known, 1), ratios / trimmed)
        # No law holds for levels and ranks, so the null follows the table's own distances.
        roots = np.cbrt(squares / np.maximum(known, 1) / (np.median(squares / known.max()) or 1))
        everyone = Population.without_covariates(np.ones(n_rows, bool))
        null = TailNull.fit(roots, everyone, _TAIL)
        assert null
        return stdtr(null.degrees, -null.t(roots, everyone, in_sample=True))


def _up_to_a_gap(column: np.ndarray) -> np.ndarray:
    """NaN for the values beyond a gap: a distant cluster is no long tail, and must stay distant."""
    everyone = Population.without_covariates(np.isfinite(column))
    if not np.nanmedian(np.abs(column - np.nanmedian(column))):
        return column
    null = TailNull.fit(column, everyone, Tail())
    near = null is None or np.abs(null.t(column, everyone, in_sample=True)) < _GAP_FROM
    return np.where(near, column, np.nan)


def _contrasts(codes: np.ndarray) -> np.ndarray:
    """Indicators of all levels but the commonest, since all of them together never vary."""
    indicators = disjunctive(codes)
    return np.delete(indicators, np.nansum(indicators, axis=0).argmax(), axis=1)


def _consistency(share: float, n_columns: int) -> float:
    """By which the covariance of the nearest share of normal rows is too small."""
    return share / chdtr(n_columns + 2, chdtri(n_columns, 1 - share)) if 0 < share < 1 else 1.0
