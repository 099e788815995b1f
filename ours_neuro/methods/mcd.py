"""Estimate location and scatter by the minimum covariance determinant (Rousseeuw, 1984).

Outliers can inflate the ordinary covariance until they no longer stand out. The MCD takes its
estimates from the subset of rows that lie closest together, which `concentration` searches for.
These *raw* estimates waste many sound rows, so they are *reweighted*: made again from every row
that lies near them.

There are two forms for tables with categorical or ordinal columns. The default centres each
subset on its mean, and keeps tied values from shrinking its variances. The other is the
generalised MCD of Beaton and others, which searches within a correspondence analysis.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from ours_neuro.calibration.tail_null import Population, TailNull
from ours_neuro.checks.base import Tail
from ours_neuro.declaration import require, require_choice
from ours_neuro.engine.columns import column_medians, column_spreads
from ours_neuro.engine.split_half import seed_from
from ours_neuro.errors import DataError
from ours_neuro.inputs.objects.frames import table_of_frame
from ours_neuro.inputs.tables.categories import Category, Coder
from ours_neuro.methods.coding import CodedTable, disjunctive, mask_unranked
from ours_neuro.methods.concentration import Concentration, Scatter, subset_size
from ours_neuro.methods.corrmax import corrmax
from ours_neuro.methods.inputs import require_size, tall_matrix
from ours_neuro.methods.mcd_distances import consistency_factor, distance_p_values, fill_missing
from ours_neuro.options import MCD_CENTRES, MethodOptions, TableOptions
from ours_neuro.preparation.skew import learn_skew, unskew

# The number of random starts, as in Beaton and others' program.
_N_STARTS = 500
# Reweighting keeps the rows within this quantile of χ², which is the usual choice.
_KEPT_QUANTILE = 0.975
# The generalised MCD refuses more coded columns for each row than this, as the authors' does.
_MAX_COLUMNS_PER_ROW = 0.9

# The last four values are judgements.

# The least variance of an indicator. With it, a rare level lies no further out than a common one.
_INDICATOR_FLOOR = 0.15
# What is added to an indicator's variance, so that indicators which coincide are not singular.
_INDICATOR_RIDGE = 0.01
# In any subset, an ordinal or mostly tied column keeps this share of its variance in the table.
_TIED_FLOOR_SHARE = 0.5
# A value lies beyond a gap from this many spreads, after the correction for skew.
_GAP_SPREADS = 6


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
    n_starts: int = _N_STARTS,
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
    coder = Coder(TableOptions(categorical=tuple(categorical), ordinal=tuple(ordinal)))
    names: list[str] = []
    if hasattr(X, "columns"):
        # Reading a large frame takes long, and its columns of measures are known without that.
        require_size("mcd", X.select_dtypes(["floating", "category"]).shape)
        table = table_of_frame(X, coder)
        X = table.values
        names = table.columns
        for warning in table.warnings:
            warnings.warn(warning, stacklevel=2)
    elif categorical or ordinal:
        raise DataError("categorical and ordinal name the columns of a data frame. Give one.")
    coder.require_all_used()

    cells = np.asarray(X, float).reshape(len(X), -1)
    if not names:
        names = [str(column) for column in range(cells.shape[1])]
    require_choice("centre", centre, MCD_CENTRES)
    require(0.5 <= support <= 1, "support", "0.5 to 1", support)
    require(n_starts >= 1, "n_starts", "1 or more", n_starts)

    problem = MCDProblem.of(cells, names, coder.categories, centre)
    if subset is None:
        raw = problem.search(support, seed_from(random_state), n_starts)
    else:
        raw = problem.concentration.scatter(_rows_in(subset, len(cells)))
    return problem.result(raw, corrections)


def _rows_in(subset: Any, n_rows: int) -> np.ndarray:
    """Return the rows that the user's indices or mask choose, or refuse them as a subset."""
    allowed = f"the indices of 2 or more different rows of the {n_rows}, or a mask of them"
    try:
        rows = np.arange(n_rows)[np.asarray(subset)].ravel()
    except (IndexError, ValueError):
        rows = np.arange(0)
    require(len(np.unique(rows)) == len(rows) >= 2, "subset", allowed, subset)
    return rows


class _Estimate(NamedTuple):
    """A subset's scatter, and the factor by which its covariance is corrected."""

    scatter: Scatter
    factor: float


@dataclass(frozen=True)
class MCDProblem:
    """A table that has been coded and scaled for the MCD.

    Attributes
    ----------
    concentration : Concentration
        The search, which holds the coded table of shape ``(n_rows, n_columns)``.
    variable_of_column : array of shape (n_columns,)
        The index of the variable that each coded column comes from.
    is_missing : boolean array of shape (n_rows, n_columns)
        The cells that the search sees as 0, and that the distances leave out.
    origin, scale : array of shape (n_columns,)
        The search sees each coded value as ``(value - origin) / scale``.
    """

    concentration: Concentration
    variable_of_column: np.ndarray
    is_missing: np.ndarray
    origin: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(
        cls,
        cells: np.ndarray,
        names: Sequence[str],
        categories: Mapping[str, Category],
        centre: str,
    ) -> "MCDProblem":
        """Code cells of shape ``(n_rows, n_variables)``, in which NaN is a missing cell.

        A name that is not in ``categories`` is continuous. ``centre`` is as for `mcd`.
        """
        # fmax and fmin ignore NaN, and unlike nanmax they do not warn of an empty column.
        if np.isinf(cells).any() or not (np.fmax.reduce(cells) > np.fmin.reduce(cells)).all():
            raise DataError("The MCD needs finite columns that vary. Leave out the others.")
        require_size("mcd", cells.shape)

        if centre == "mean":
            return cls._about_table_mean(cells, names, categories)
        return cls._about_subset_mean(cells, names, categories)

    @classmethod
    def _about_table_mean(
        cls, cells: np.ndarray, names: Sequence[str], categories: Mapping[str, Category]
    ) -> "MCDProblem":
        """Return the generalised MCD's problem, in which the missing cells are already imputed."""
        coded = CodedTable.of(cells, names, categories)
        X = coded.standardised()
        n_rows, n_columns = X.shape
        if n_columns > _MAX_COLUMNS_PER_ROW * n_rows:
            raise DataError(
                f"{n_rows} rows are too few for the MCD of {n_columns} coded columns. Choose "
                "fewer columns."
            )
        return cls(
            concentration=Concentration(X, centred=False),
            variable_of_column=coded.variable_of_column,
            is_missing=np.zeros(X.shape, bool),
            origin=np.zeros(n_columns),
            scale=np.ones(n_columns),
        )

    @classmethod
    def _about_subset_mean(
        cls, cells: np.ndarray, names: Sequence[str], categories: Mapping[str, Category]
    ) -> "MCDProblem":
        """Return the default problem, with indicators for levels and robustly scaled numbers."""
        variable_categories = [categories.get(name) for name in names]
        is_continuous = np.array([category is None for category in variable_categories])
        is_nominal = np.array([_is_nominal(category) for category in variable_categories])
        if categories:
            # A mixed table's null follows its own distances, and skew would only stretch it.
            cells = _correct_skew(cells, is_continuous)

        blocks = [
            _code_variable(column, category)
            for column, category in zip(cells.T, variable_categories, strict=True)
        ]
        values = np.hstack(blocks)
        block_widths = [block.shape[1] for block in blocks]
        variable_of_column = np.repeat(np.arange(len(blocks)), block_widths)

        is_indicator = is_nominal[variable_of_column]
        origin = np.where(is_indicator, np.nanmean(values, axis=0), column_medians(values))
        scale = np.where(is_indicator, 1, column_spreads(values - origin))
        X = tall_matrix(np.nan_to_num((values - origin) / scale), "The MCD")

        # Without floors, a subset could shrink its scatter to nothing by taking only tied rows.
        is_tied = ~is_continuous[variable_of_column] | (column_medians(np.abs(X)) == 0)
        variances = X.var(axis=0)
        tied_floors = is_tied * _TIED_FLOOR_SHARE * variances
        floors = np.where(is_indicator, variances.clip(min=_INDICATOR_FLOOR), tied_floors)
        ridge = np.where(is_indicator, _INDICATOR_RIDGE, 0.0)
        return cls(
            concentration=Concentration(X, centred=True, floors=floors, ridge=ridge),
            variable_of_column=variable_of_column,
            is_missing=np.isnan(values),
            origin=origin,
            scale=scale,
        )

    def search(self, support: float, seed: int, n_starts: int = _N_STARTS) -> Scatter:
        """Return the tightest subset that is found, of about the share ``support`` of the rows."""
        n_rows, n_columns = self.concentration.X.shape
        size = subset_size(n_rows, n_columns, support)
        return self.concentration.search(size, n_starts, np.random.default_rng(seed))

    def result(self, raw: Scatter, corrections: tuple[float, float] = (1.0, 1.0)) -> MCDResult:
        """Return everything that follows from a raw subset. ``corrections`` are as for `mcd`."""
        if self.concentration.centred:
            initial, final = self._reweight(raw, corrections)
            objective = raw.rank * raw.objective + 2 * np.log(self.scale).sum()
        else:  # the generalised MCD has no consistency factor and no reweighting
            initial = final = _Estimate(raw, factor=1.0)
            objective = np.exp(raw.objective)

        all_rows = np.arange(len(self.concentration.X))
        contributions = self._contributions(final)
        return MCDResult(
            subset=raw.subset,
            objective=float(objective),
            raw_location=self._unscaled_location(initial),
            raw_covariance=self._unscaled_covariance(initial),
            raw_squared_distances=self._squared_distances(initial.scatter) / initial.factor,
            kept=np.isin(all_rows, final.scatter.subset),
            location=self._unscaled_location(final),
            covariance=self._unscaled_covariance(final),
            squared_distances=self._squared_distances(final.scatter) / final.factor,
            classical_squared_distances=self._squared_distances(
                self.concentration.scatter(all_rows)
            ),
            contributions=contributions,
            p_values=distance_p_values(self.concentration, self.is_missing, final.scatter),
        )

    def _reweight(
        self, raw: Scatter, corrections: tuple[float, float]
    ) -> tuple[_Estimate, _Estimate]:
        """Return the raw and the reweighted estimate, each made consistent for normal rows."""
        n_rows, n_columns = self.concentration.X.shape
        if raw.rank < n_columns:
            raise DataError(
                "The MCD's subset lies in a plane: some columns follow from the others, or "
                "many rows are the same. Leave such columns out."
            )
        raw_factor = consistency_factor(len(raw.subset) / n_rows, n_columns) * corrections[0]

        cutoff = chdtri(n_columns, 1 - _KEPT_QUANTILE)
        is_near = self._squared_distances(raw) / raw_factor < cutoff
        if is_near.sum() > n_columns + 1:
            reweighted = self.concentration.scatter(np.flatnonzero(is_near))
        else:  # too few rows for a covariance
            reweighted = raw
        reweighted_factor = consistency_factor(is_near.mean(), n_columns) * corrections[1]
        return _Estimate(raw, raw_factor), _Estimate(reweighted, reweighted_factor)

    def _unscaled_location(self, estimate: _Estimate) -> np.ndarray:
        return self.origin + self.scale * estimate.scatter.location

    def _unscaled_covariance(self, estimate: _Estimate) -> np.ndarray:
        return estimate.factor * estimate.scatter.covariance * np.outer(self.scale, self.scale)

    def _squared_distances(self, scatter: Scatter) -> np.ndarray:
        """Return each row's squared Mahalanobis distance, over the cells that it has."""
        filled = fill_missing(self.concentration.X, self.is_missing, scatter)
        return scatter.squared_distances(filled)

    def _contributions(self, estimate: _Estimate) -> np.ndarray:
        """Return each variable's part of each squared distance, as ``(n_rows, n_variables)``."""
        scatter = estimate.scatter
        filled = fill_missing(self.concentration.X, self.is_missing, scatter)
        by_column = corrmax(filled, scatter.location, estimate.factor * scatter.covariance)

        variables = np.arange(self.variable_of_column.max() + 1)
        belongs_to_variable = self.variable_of_column[:, None] == variables
        return by_column @ belongs_to_variable


def _is_nominal(category: Category | None) -> bool:
    """Return whether a variable is categorical, with levels that have no order."""
    return category is not None and not category.ordinal


def _code_variable(values: np.ndarray, category: Category | None) -> np.ndarray:
    """Return a variable's block of columns: one column of numbers, or indicators of its levels."""
    if not _is_nominal(category):
        return mask_unranked(values, category)[:, None]

    # The indicators of all the levels would always sum to 1, so the commonest is left out.
    indicators = disjunctive(values)
    commonest = np.nansum(indicators, axis=0).argmax()
    return np.delete(indicators, commonest, axis=1)


def _correct_skew(cells: np.ndarray, is_continuous: np.ndarray) -> np.ndarray:
    """Return the cells with a skew correction in the continuous columns that have a long tail."""
    skew = learn_skew(np.column_stack([_mask_beyond_gap(column) for column in cells.T]))
    skew[0, ~is_continuous] = 0  # the first row is the side of the long tail, or 0 for none
    return unskew(cells, skew)


def _mask_beyond_gap(column: np.ndarray) -> np.ndarray:
    """Return the column with NaN for the values that lie beyond a gap.

    A distant cluster is not a long tail, and the skew correction must not draw it in.
    """
    mad = np.nanmedian(np.abs(column - np.nanmedian(column)))
    if mad == 0:
        return column

    population = Population.without_covariates(np.isfinite(column))
    null = TailNull.fit(column, population, Tail())
    if null is None:
        return column
    is_near = np.abs(null.t(column, population, in_sample=True)) < _GAP_SPREADS
    return np.where(is_near, column, np.nan)
