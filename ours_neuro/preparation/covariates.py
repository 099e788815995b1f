"""Turn covariates into a design matrix, and fit their effects robustly.

A robust regression for each of a million voxels would be slow. But a failed scan is usually off in
many features at once, so each *row* gets one weight, found by iteratively reweighted least squares.
With the weights fixed, the fit is a single matrix, the *projector*. Multiplying any block of the
data's columns by it gives their effects.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ours_neuro.calibration.tail_null import with_intercept
from ours_neuro.engine.columns import column_medians, column_spreads
from ours_neuro.errors import DataError, listed
from ours_neuro.inputs.people.covariate_values import CATEGORY_SUFFIX
from ours_neuro.inputs.people.covariates import Covariates

# The fewest rows that a level needs. With two, nobody can tell which of them is off.
MIN_LEVEL = 3

# The rows that must be left over beyond the intercept and the terms, to show the ordinary spread.
_MIN_SPARE_ROWS = 5

# The rounds of reweighting. Their number is fixed, since the weights need only be roughly right.
_REWEIGHTINGS = 8

# A row has full weight within this many times the median distance from the fit. It is a judgement.
_FULL_WEIGHT_WITHIN = 1.5

# Beyond that, the root of its weight falls with this power of the distance. Any power above 1 makes
# a row's pull on the fit shrink as it lies further away.
_WEIGHT_DECAY = 1.5

# The root of the weight of a row with a missing covariate, which says little about the effects.
_ROOT_WEIGHT_IF_MISSING = 1e-3

# A residual's variance counts as at least this share of the noise's. A row that is fitted almost
# exactly would otherwise be scaled up without limit.
_MIN_RELATIVE_VARIANCE = 0.1


@dataclass(frozen=True)
class Study:
    """What is known about each row, apart from its features.

    A covariate is an array of shape (n_rows,). It holds floats, with NaN for a missing value, or
    text, with "" for a missing value.

    Attributes
    ----------
    covariates : mapping
        The covariates whose effects are removed, by name.
    groups : array of shape (n_rows,) or None
        Each row's group. The rows of one group always stay in the same half.
    strata : array of shape (n_rows,) or None
        Each row's stratum. Every stratum is shared out between the two halves.
    covariate_table : Covariates
        All the covariates that were read, whether they are adjusted for or not.
    n_frames : array of shape (n_rows,) or None
        For connectomes, the length of the run behind each.
    cells : array of shape (n_rows, n_columns) or None
        A table's cells as they were read, with levels as codes.
    notes : sequence of str
        Notes for the user on how the rows were matched to their covariates.
    people : sequence of str
        Whose scan each row is. It is empty if that is not known.
    """

    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)
    groups: np.ndarray | None = None
    strata: np.ndarray | None = None
    covariate_table: Covariates = Covariates()
    n_frames: np.ndarray | None = None
    cells: np.ndarray | None = None
    notes: Sequence[str] = ()
    people: Sequence[str] = ()

    @property
    def all_covariates(self) -> dict[str, np.ndarray]:
        """Every covariate that can be read, by its name."""
        return self.covariate_table.by_plain_name()


@dataclass(frozen=True)
class Term:
    """One column of the design: a numeric covariate, or one level of a categorical one.

    Attributes
    ----------
    name : str
        The covariate's name.
    level : str or None
        The level that the column indicates, or None for a numeric covariate.
    mean, scale : float
        What is subtracted from the column, and what it is then divided by. They are the mean and
        the SD of a numeric covariate. For a level, they are its share of the rows and 1.
    """

    name: str
    level: str | None
    mean: float
    scale: float


def design_terms(covariates: Mapping[str, np.ndarray]) -> tuple[list[Term], list[str]]:
    """Return the terms that the cohort can support, and warnings about what was left out.

    Raise a DataError if there are too few rows for so many terms.
    """
    terms = []
    warnings = []
    for name, values in covariates.items():
        if values.dtype.kind == "f":
            new_terms = _numeric_terms(name, values)
        else:
            new_terms, rare_levels = _level_terms(name, values)
            if len(rare_levels):
                warnings.append(
                    f"{name} {', '.join(rare_levels[:10])}: fewer than {MIN_LEVEL} "
                    f"observations, too few to adjust for. They are compared with the {name} "
                    "that they resemble most, and may be flagged for their own."
                )
        if not new_terms:
            warnings.append(
                f"Nothing was adjusted for {name}: its values are missing, "
                "all the same or too rare to compare."
            )

        terms += new_terms
        if len(values) - 1 - len(terms) < _MIN_SPARE_ROWS:
            raise DataError(
                f"{len(values)} observations are too few to adjust for {', '.join(covariates)} "
                f"({len(terms)} terms or more). Name fewer columns."
            )
    return terms, warnings


def describe_covariate(name: str, levels: Sequence[str]) -> str:
    """Return how a covariate enters a model: with these levels, or as a slope if it has none."""
    name = name.removesuffix(CATEGORY_SUFFIX)
    return f"{name} (with the levels {listed(levels)})" if levels else f"{name} (as a slope)"


def describe_terms(terms: Sequence[Term]) -> str:
    """Return these terms' covariates, as in "age (as a slope), sex (with the levels F, M)"."""
    levels_by_name: dict[str, list[str]] = {term.name: [] for term in terms}
    for term in terms:
        if term.level is not None:
            levels_by_name[term.name].append(term.level)
    return ", ".join(describe_covariate(*covariate) for covariate in levels_by_name.items())


def note_on_terms(terms: Sequence[Term]) -> list[str]:
    """Return the note that says how each covariate entered the model, or none if none did."""
    return [f"Adjusted for {describe_terms(terms)}."] if terms else []


def _numeric_terms(name: str, values: np.ndarray) -> list[Term]:
    """Return the one term of a numeric covariate, or none if it does not vary."""
    known = values[np.isfinite(values)]
    if len(set(known)) <= 1:
        return []
    return [Term(name, level=None, mean=known.mean(), scale=known.std())]


def _level_terms(name: str, values: np.ndarray) -> tuple[list[Term], np.ndarray]:
    """Return a term for each level of a categorical covariate, and the levels too rare for one."""
    levels, counts = np.unique(values[values != ""], return_counts=True)
    is_common = counts >= MIN_LEVEL
    shares = counts[is_common] / counts[is_common].sum()
    terms = [
        Term(name, level=str(level), mean=share, scale=1)
        for level, share in zip(levels[is_common], shares, strict=True)
    ]
    return terms, levels[~is_common]


def design_matrix(
    terms: list[Term], covariates: Mapping[str, np.ndarray], n_rows: int
) -> np.ndarray:
    """Return the centred design, of shape (n_rows, n_terms).

    An entry is NaN where the covariate is missing, or where the row's level has no term.
    """
    design = np.empty((n_rows, len(terms)))
    for column, term in enumerate(terms):
        values = covariates[term.name]
        if term.level is not None:
            known_levels = [str(other.level) for other in terms if other.name == term.name]
            values = np.where(np.isin(values, known_levels), values == term.level, np.nan)
        design[:, column] = (values - term.mean) / term.scale
    return design


def memberships(terms: list[Term], design: np.ndarray) -> np.ndarray:
    """Return where a row is known to belong to a term's level, of shape (n_rows, n_terms)."""
    is_level = np.array([term.level is not None for term in terms], bool)
    # A centred indicator is positive for the level's rows, and negative for all the others.
    return (np.nan_to_num(design) > 0) & is_level


def robust_projector(design: np.ndarray, centred: np.ndarray) -> np.ndarray:
    """Return the matrix that turns any column of the data into its intercept and effects.

    It has the shape (1 + n_terms, n_rows). Rows that lie far from the fit get little weight. That
    is judged over all the columns of ``centred``, which may be a sample of the features. They must
    be on similar scales, and hold no NaN.
    """
    predictors = with_intercept(np.nan_to_num(design))
    is_incomplete = np.isnan(design).any(axis=1)
    prior_root_weights = np.where(is_incomplete, _ROOT_WEIGHT_IF_MISSING, 1.0)

    residuals = centred
    for _ in range(_REWEIGHTINGS):
        distances = np.sqrt(np.einsum("ij,ij->i", residuals, residuals, dtype=float))
        limit = _FULL_WEIGHT_WITHIN * np.median(distances)
        if limit == 0:  # most rows fit exactly
            limit = 1.0
        closeness = np.minimum(1, limit / np.maximum(distances, 1e-9 * limit))
        root_weights = prior_root_weights * closeness**_WEIGHT_DECAY

        # Weighted least squares is ordinary least squares on rows multiplied by these roots.
        projector = np.linalg.pinv(predictors * root_weights[:, None], rcond=1e-10) * root_weights
        residuals = centred - predictors @ (projector @ centred)
    return projector


def impute_design(
    design: np.ndarray, centred: np.ndarray, effects: np.ndarray, cohort_design: np.ndarray
) -> np.ndarray:
    """Return the design with each missing entry set to the value that explains its row best.

    A scan of unknown site is thus compared with the site that it resembles. ``centred`` has the
    shape (n_rows, n_features) and ``effects`` the shape (n_terms, n_features). The values are kept
    within the range of ``cohort_design``, so that an impossible age cannot explain a fault away.
    """
    filled = np.nan_to_num(design)
    for row in np.flatnonzero(np.isnan(design).any(axis=1)):
        missing = np.isnan(design[row])
        residual = centred[row] - filled[row] @ effects
        best = np.linalg.lstsq(effects[missing].T, residual, rcond=1e-4)[0]

        lowest = np.nanmin(cohort_design, axis=0)[missing]
        highest = np.nanmax(cohort_design, axis=0)[missing]
        filled[row, missing] = np.clip(best, lowest, highest)
    return filled


def residual_spreads(design: np.ndarray, projector: np.ndarray, in_sample: bool) -> np.ndarray:
    """Return the factor by which removing the effects changes each row's noise, of shape (n_rows,).

    The estimated effects have an error, which adds to every residual. But if the rows are
    ``in_sample``, the fit has also absorbed a part of their own noise, and that usually outweighs
    it. Dividing by these factors makes rows of small and large sites, old or new, comparable.
    """
    slopes = projector[1:]
    variances = 1 + np.einsum("ip,pq,iq->i", design, slopes @ slopes.T, design)
    if in_sample:
        # This is twice the covariance of a row's noise with its own fitted effect.
        variances -= 2 * np.einsum("ip,pi->i", design, slopes)
    return np.sqrt(np.maximum(variances, _MIN_RELATIVE_VARIANCE))


def without_effects(values: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Return a table in its own units, with the covariates' effects removed.

    Missing cells stay missing. A column that is mostly one value is left as it is, since any effect
    would break its ties.
    """
    medians = column_medians(values)
    centred = np.nan_to_num(values - medians)
    if design.size:
        spreads = column_spreads(centred)
        projector = robust_projector(design, centred / np.where(spreads > 0, spreads, 1))
        effects = projector[1:] @ centred
        is_untied = column_medians(np.abs(centred)) > 0
        centred -= (np.nan_to_num(design) @ effects) * is_untied
    return np.where(np.isnan(values), np.nan, medians + centred)
