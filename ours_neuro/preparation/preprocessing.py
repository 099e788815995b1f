"""Centre the matrix, remove the covariates' effects, scale it, and fill in its missing values.

The centre of a feature is its median, and its spread comes from the median absolute deviation, so
the cohort's failures hardly affect either. A missing value becomes 0, which is the value that is
expected for that row, so it adds nothing to any distance.

The prepared matrix is never held as a whole. ``PreparedMatrix`` keeps the raw matrix, and prepares
each block when it is read.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix
from ours_neuro.compute.tasks import run_tasks
from ours_neuro.engine.columns import column_medians, column_spreads
from ours_neuro.engine.products import column_spans
from ours_neuro.preparation.covariates import impute_design, residual_spreads, robust_projector

# The rows' weights in the regression come from a sample of about this many values, or 16 MB.
_SAMPLED_VALUES = 2**21

# That sample has at least this many columns, however many rows there are.
_MIN_SAMPLED_COLUMNS = 64

# It has at most this many, which is plenty to tell how far a row lies from the fit.
_MAX_SAMPLED_COLUMNS = 4096

# Values count as tied within this relative difference. It is a few steps of float32, in which many
# programs write their results.
_ROUNDING = 1e-6

# A map's feature is divided by at least this share of the typical spread. Otherwise a trivial
# difference in a voxel that hardly varies would become huge.
_SPREAD_FLOOR = 0.05

# The 95% point of the absolute value of a standard normal variable.
_NORMAL_95 = 1.96


class Scaling:
    """How the features of a map are scaled. They all have the same units.

    In each method, ``centred`` has the shape (n_rows, n_features) with NaN for a missing value, and
    ``centre`` is what was subtracted from each feature.
    """

    def spreads(self, centred: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Return each feature's robust standard deviation."""
        return column_spreads(centred)

    def least_spreads(self, centred: np.ndarray, centre: np.ndarray) -> np.ndarray | float:
        """Return the least spread that each feature may have once the effects are removed."""
        return 0.0

    def divisors(self, spread: np.ndarray) -> np.ndarray:
        """Return the positive number by which each feature is divided, given all their spreads."""
        return np.maximum(spread, _SPREAD_FLOOR * _typical_spread(spread))


class ColumnScaling(Scaling):
    """How the columns of a table are scaled. Each has units of its own."""

    def spreads(self, centred: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Return spreads so wide that 95% of a column, and any rare code, falls within ±2."""
        deviations = _zero_missing(np.abs(centred))
        by_quantile = np.quantile(deviations, 0.95, axis=0) / _NORMAL_95
        spreads = np.maximum(column_spreads(centred), by_quantile)
        return np.maximum(spreads, self.least_spreads(centred, centre))

    def least_spreads(self, centred: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Return half of the largest deviation for a column that is mostly tied, and otherwise 0.

        Removing any effect would part the ties by next to nothing. That would then be the column's
        spread, and its other values would look enormous.
        """
        deviations = np.abs(centred)
        is_tied = column_medians(deviations) <= _ROUNDING * np.abs(centre)
        largest_deviations = _zero_missing(deviations).max(axis=0)
        return is_tied * largest_deviations / 2

    def divisors(self, spread: np.ndarray) -> np.ndarray:
        """Return each column's own spread, or 1 for a constant column."""
        return np.where(spread > 0, spread, 1)


@dataclass(frozen=True)
class Preprocessing:
    """What was learnt about each feature of a cohort. A value is prepared as::

        (value / gain - centre - design @ effects) / row_spread / scale

    The gain, the design and the row's spread belong to the row, and are in ``PreparedMatrix``.

    Attributes
    ----------
    centre : array of shape (n_features,)
        The median, once the effects are removed.
    spread : array of shape (n_features,)
        The robust standard deviation about that centre.
    scale : array of shape (n_features,)
        The divisor. With ``--scale none`` it is the same for all the features.
    coverage : array of shape (n_features,)
        The share of the rows that have a value.
    effects : array of shape (n_terms, n_features)
        The effect of each term of the design.
    projector : array of shape (1 + n_terms, n_rows)
        The matrix with which the effects were fitted; see ``robust_projector``.
    unit : float
        One prepared unit, in the units in which distances are reported.
    """

    centre: np.ndarray
    spread: np.ndarray
    scale: np.ndarray
    coverage: np.ndarray
    effects: np.ndarray
    projector: np.ndarray
    unit: float


@dataclass(frozen=True)
class _GainCorrected:
    """A ``Matrix`` that gives each row of ``source`` divided by its gain."""

    source: Matrix
    gains: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    def columns(self, span: slice) -> np.ndarray:
        return _divide_by_gains(self.source.columns(span), self.gains)

    def rows(self, indices: np.ndarray) -> np.ndarray:
        return _divide_by_gains(self.source.rows(indices), self.gains[indices])


def _divide_by_gains(block: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """Return each row of the block over its gain. If all are 1, the block is not copied."""
    if (gains == 1).all():
        return block
    return block / gains[:, None].astype(block.dtype)


@dataclass(frozen=True)
class PreparedMatrix:
    """A ``Matrix`` that prepares the values of ``source`` as they are read.

    Attributes
    ----------
    source : Matrix
        The raw values, with NaN where a row has no data.
    preprocessing : Preprocessing
        What was learnt from the cohort.
    design : array of shape (n_rows, n_terms)
        These rows' design, with its missing entries imputed.
    row_spreads : array of shape (n_rows,)
        The factor by which removing the effects changes each row's noise; see ``residual_spreads``.
    gains : array of shape (n_rows,)
        What each row is divided by first. It is 1 unless the cohort's units are mixed.
    """

    source: Matrix
    preprocessing: Preprocessing
    design: np.ndarray
    row_spreads: np.ndarray
    gains: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    def columns(self, span: slice) -> np.ndarray:
        """Return these features of all the rows, prepared, with 0 for a missing value."""
        return _zero_missing(self.prepare(self.source.columns(span), rows=slice(None), span=span))

    def rows(self, indices: np.ndarray) -> np.ndarray:
        """Return these rows, prepared, with 0 for a missing value."""
        return _zero_missing(self.prepare(self.source.rows(indices), rows=indices))

    def effects_of(self, row: int, n_terms: int) -> np.ndarray | float:
        """Return what the first ``n_terms`` terms add to each feature of a row, over the scale."""
        if not n_terms:
            return 0.0
        scale = self.preprocessing.scale
        row_design = self.design[row, :n_terms].astype(scale.dtype)
        return row_design @ self.preprocessing.effects[:n_terms] / scale

    def prepare(
        self, raw: np.ndarray, rows: np.ndarray | slice, span: slice = slice(None)
    ) -> np.ndarray:
        """Return a prepared copy of ``raw``, in which missing values stay NaN.

        ``rows`` and ``span`` say which rows and features of the matrix those values stand for.
        """
        block = _divide_by_gains(raw, self.gains[rows]) - self.preprocessing.centre[span]
        if self.design.size:
            block -= self.design[rows].astype(block.dtype) @ self.preprocessing.effects[:, span]
            block /= self.row_spreads[rows, None]
        block /= self.preprocessing.scale[span]
        return block


def prepare_cohort(
    source: Matrix,
    gains: np.ndarray,
    design: np.ndarray,
    scaled: bool,
    scaling: Scaling,
    budget: Budget,
) -> PreparedMatrix:
    """Learn the preprocessing from a cohort, and return its prepared matrix.

    ``source`` and ``design`` have NaN for missing values. With ``scaled``, each feature gets a
    divisor of its own. Otherwise they share one, and distances are reported in the data's units.
    """
    matrix = _GainCorrected(source, gains)
    if design.size:
        projector, design = _fit_design(matrix, design, scaling, budget)
        row_spreads = residual_spreads(design, projector, in_sample=True)
    else:
        projector = np.zeros((1, len(design)))
        row_spreads = np.ones(len(design))

    summarise = partial(_summarise_columns, matrix, design, projector, scaling)
    blocks = run_tasks(summarise, column_spans(matrix.shape, budget), budget, "Centre and spread")
    summary = np.concatenate(blocks, axis=1)
    centre, spread, coverage = summary[:3]
    effects = summary[3:]

    # Even unscaled features are divided by a common number, which keeps float32 arithmetic in
    # range whatever the data's units. A power of two adds no rounding error.
    common_scale = 2.0 ** round(np.log2(_typical_spread(spread)))
    scale = scaling.divisors(spread) if scaled else np.full_like(spread, common_scale)

    preprocessing = Preprocessing(
        centre=centre,
        spread=spread,
        scale=scale,
        coverage=coverage,
        effects=effects,
        projector=projector,
        unit=1.0 if scaled else common_scale,
    )
    return PreparedMatrix(
        source, preprocessing, design=design, row_spreads=row_spreads, gains=gains
    )


def _fit_design(
    matrix: Matrix, design: np.ndarray, scaling: Scaling, budget: Budget
) -> tuple[np.ndarray, np.ndarray]:
    """Return the robust projector and the imputed design, both from a sample of the features."""
    _, sample = _sample_columns(matrix, budget)
    sample -= column_medians(sample)
    sample = _zero_missing(sample / scaling.divisors(column_spreads(sample)))

    projector = robust_projector(design, sample)
    coefficients = projector @ sample
    imputed = impute_design(
        design, centred=sample - coefficients[0], effects=coefficients[1:], cohort_design=design
    )
    return projector, imputed


def prepare_new(
    source: Matrix,
    gains: np.ndarray,
    design: np.ndarray,
    preprocessing: Preprocessing,
    cohort_design: np.ndarray,
    budget: Budget,
) -> PreparedMatrix:
    """Return new rows, prepared with a cohort's ``preprocessing``.

    ``cohort_design`` is the cohort's design. A missing covariate is imputed within its range.
    """
    if np.isnan(design).any():
        columns, sample = _sample_columns(_GainCorrected(source, gains), budget)
        divisors = ColumnScaling().divisors(preprocessing.spread)[columns]
        sample = _zero_missing((sample - preprocessing.centre[columns]) / divisors)
        effects = preprocessing.effects[:, columns] / divisors
        design = impute_design(design, centred=sample, effects=effects, cohort_design=cohort_design)

    row_spreads = residual_spreads(design, preprocessing.projector, in_sample=False)
    return PreparedMatrix(
        source, preprocessing, design=design, row_spreads=row_spreads, gains=gains
    )


def _summarise_columns(
    matrix: Matrix, design: np.ndarray, projector: np.ndarray, scaling: Scaling, span: slice
) -> np.ndarray:
    """Return the summary of one block of features, of shape (3 + n_terms, n_block_features).

    Its rows are the centre, the spread and the coverage, and then the effects.
    """
    block = matrix.columns(span)
    coverage = 1 - np.count_nonzero(np.isnan(block), axis=0) / len(block)
    centre = column_medians(block)

    effects = np.zeros((0, block.shape[1]))
    least_spread: np.ndarray | float = 0.0
    if design.size:
        # Ties show only before the effects are removed.
        least_spread = scaling.least_spreads(block - centre, centre)
        effects = projector[1:] @ _zero_missing(block - centre)
        block = block - (design @ effects).astype(block.dtype)
        centre = column_medians(block)

    spread = np.maximum(scaling.spreads(block - centre, centre), least_spread)
    return np.vstack([centre, spread, coverage, effects], dtype=block.dtype)


def _sample_columns(matrix: Matrix, budget: Budget) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of some evenly spaced features, and their values as float64."""
    n_rows, n_features = matrix.shape
    n_affordable = max(_MIN_SAMPLED_COLUMNS, _SAMPLED_VALUES // n_rows)
    n_sampled = min(n_features, _MAX_SAMPLED_COLUMNS, n_affordable)
    columns = np.arange(n_sampled) * n_features // n_sampled
    return columns, take_columns(matrix, columns, budget).astype(np.float64)


def take_columns(matrix: Matrix, columns: np.ndarray, budget: Budget) -> np.ndarray:
    """Return ``matrix[:, columns]``, read block by block. The indices must be in rising order."""
    task = partial(_take_columns_in_span, matrix, columns)
    return np.hstack(run_tasks(task, column_spans(matrix.shape, budget), budget, "Sampling"))


def _take_columns_in_span(matrix: Matrix, columns: np.ndarray, span: slice) -> np.ndarray:
    """Return the values of the given columns that lie within one block."""
    in_span = columns[(columns >= span.start) & (columns < span.stop)]
    return matrix.columns(span)[:, in_span - span.start]


def _typical_spread(spread: np.ndarray) -> float:
    """Return the median spread of the features that vary, or 1 if none does."""
    return float(np.median(spread[spread > 0])) if spread.any() else 1.0


def _zero_missing(centred: np.ndarray) -> np.ndarray:
    """Set NaN to 0 in place, and return the same array."""
    np.copyto(centred, 0, where=np.isnan(centred))
    return centred
