"""Covariates as a design matrix, and the robust row weights with which it is fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ours_neuro.calibration.tail_null import with_intercept
from ours_neuro.engine.columns import column_medians, column_spreads
from ours_neuro.errors import DataError

MIN_LEVEL = 3  # with two members, nobody can tell which of them is off
_MIN_SPARE_ROWS = 5
_REWEIGHTINGS = 8
_FULL_WEIGHT_WITHIN = 1.5  # times the median residual


@dataclass(frozen=True)
class Study:
    """What is known of each row. Covariates are floats with NaN, or text with "", for missing."""

    covariates: Mapping[str, np.ndarray] = field(default_factory=dict)
    groups: np.ndarray | None = None
    strata: np.ndarray | None = None
    known: Mapping[str, np.ndarray] = field(default_factory=dict)  # adjusted for or not
    n_frames: np.ndarray | None = None  # of the runs behind connectomes
    cells: np.ndarray | None = None  # of a table with categories, as they were read
    notes: Sequence[str] = ()  # on how the rows were matched
    people: Sequence[str] = ()  # whose each row is, if that is known


@dataclass(frozen=True)
class Term:
    """One column of the design: a numeric covariate, or one level of a categorical one."""

    name: str
    level: str | None
    mean: float
    scale: float


def design_terms(covariates: Mapping[str, np.ndarray]) -> tuple[list[Term], list[str]]:
    """The terms that the cohort can support, and warnings about the rest."""
    terms, warnings = [], []
    for name, values in covariates.items():
        if values.dtype.kind == "f":
            known = values[np.isfinite(values)]
            found = [Term(name, None, known.mean(), known.std())] if len(set(known)) > 1 else []
        else:
            levels, counts = np.unique(values[values != ""], return_counts=True)
            common = counts >= MIN_LEVEL
            shares = counts[common] / counts[common].sum()
            found = [Term(name, str(v), s, 1) for v, s in zip(levels[common], shares, strict=True)]
            if not common.all():
                warnings.append(
                    f"{name} {', '.join(levels[~common][:10])}: fewer than {MIN_LEVEL} "
                    f"observations, too few to adjust for. They are compared with the {name} "
                    "that they resemble most, and may be flagged for their own."
                )
        if not found:
            warnings.append(
                f"Nothing was adjusted for {name}: its values are missing, "
                "all the same or too rare to compare."
            )
        terms += found
        if len(values) - 1 - len(terms) < _MIN_SPARE_ROWS:
            raise DataError(
                f"{len(values)} observations are too few to adjust for {', '.join(covariates)} "
                f"({len(terms)} terms or more). Name fewer columns."
            )
    return terms, warnings


def design_matrix(
    terms: list[Term], covariates: Mapping[str, np.ndarray], n_rows: int
) -> np.ndarray:
    """Centred columns, one per term; NaN where a value is missing or its level unknown."""
    design = np.empty((n_rows, len(terms)))
    for column, term in enumerate(terms):
        values = covariates[term.name]
        if term.level is not None:
            known = np.isin(
                values, [str(other.level) for other in terms if other.name == term.name]
            )
            values = np.where(known, values == term.level, np.nan)
        design[:, column] = (values - term.mean) / term.scale
    return design


def memberships(terms: list[Term], design: np.ndarray) -> np.ndarray:
    """True where a row is known to belong to a term's level."""
    return (np.nan_to_num(design) > 0) & np.array([term.level is not None for term in terms], bool)


def robust_projector(design: np.ndarray, centred: np.ndarray) -> np.ndarray:
    """The (1 + p, I) matrix that turns any column of the data into its intercept and effects.

    Rows far from the fit get little weight, judged over all the columns of ``centred``.
    """
    predictors = with_intercept(np.nan_to_num(design))
    # A row with a missing covariate says little about the effects.
    trust = np.where(np.isnan(design).any(axis=1), 1e-3, 1.0)
    residuals = centred
    for _ in range(_REWEIGHTINGS):
        distances = np.sqrt(np.einsum("ij,ij->i", residuals, residuals, dtype=float))
        limit = _FULL_WEIGHT_WITHIN * np.median(distances) or 1.0
        roots = trust * np.minimum(1, limit / np.maximum(distances, 1e-9 * limit)) ** 1.5
        projector = np.linalg.pinv(predictors * roots[:, None], rcond=1e-10) * roots
        residuals = centred - predictors @ (projector @ centred)
    return projector


def impute_design(
    design: np.ndarray, centred: np.ndarray, effects: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    """Give a missing covariate the value that explains its row best, within the range ``seen``."""
    filled = np.nan_to_num(design)
    for row in np.flatnonzero(np.isnan(design).any(axis=1)):
        missing = np.isnan(design[row])
        residual = centred[row] - filled[row] @ effects
        best = np.linalg.lstsq(effects[missing].T, residual, rcond=1e-4)[0]
        filled[row, missing] = np.clip(
            best, np.nanmin(seen, axis=0)[missing], np.nanmax(seen, axis=0)[missing]
        )
    return filled


def residual_spreads(design: np.ndarray, projector: np.ndarray, own: bool) -> np.ndarray:
    """How much fitting the effects shrinks a cohort's ``own`` rows, or inflates new ones."""
    slopes = projector[1:]
    variances = 1 + np.einsum("ip,pq,iq->i", design, slopes @ slopes.T, design)
    if own:
        variances -= 2 * np.einsum("ip,pi->i", design, slopes)
    return np.sqrt(np.maximum(variances, 0.1))


def without_effects(values: np.ndarray, design: np.ndarray) -> np.ndarray:
    """A table in its own units, without the covariates' effects. Ties and gaps are kept."""
    medians = column_medians(values)
    centred = np.nan_to_num(values - medians)
    if design.size:
        spreads = column_spreads(centred)
        projector = robust_projector(design, centred / np.where(spreads > 0, spreads, 1))
        centred -= (
            np.nan_to_num(design)
            @ (projector[1:] @ centred)
            * (column_medians(np.abs(centred)) > 0)
        )
    return np.where(np.isnan(values), np.nan, medians + centred)
