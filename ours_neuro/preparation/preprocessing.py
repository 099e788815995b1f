"""Centre the matrix, remove expected effects, scale it, and fill its gaps neutrally."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix
from ours_neuro.compute.tasks import run_tasks
from ours_neuro.engine.columns import column_medians, column_spreads
from ours_neuro.engine.products import column_spans
from ours_neuro.preparation.covariates import impute_design, residual_spreads, robust_projector

_SAMPLED_VALUES, _SAMPLED_COLUMNS = 2**21, 4096
_ROUNDING = 1e-6  # a few steps of float32, in which many programs write
_SPREAD_FLOOR = 0.05  # of the typical spread, for voxels that hardly vary


class Scaling:
    """For a map, whose features share their units."""

    def spreads(self, centred: np.ndarray, centre: np.ndarray) -> np.ndarray:
        return column_spreads(centred)

    def least_spreads(self, centred: np.ndarray, centre: np.ndarray) -> np.ndarray | float:
        """What removing the covariates' effects must leave of these columns' spreads."""
        return 0.0

    def divisors(self, spread: np.ndarray) -> np.ndarray:
        return np.maximum(spread, _SPREAD_FLOOR * _typical(spread))


class ColumnScaling(Scaling):
    """For a table, whose columns each have their own."""

    def spreads(self, centred: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """So wide that 95% of a column's values, and any rare code, fall within ±2."""
        deviations = _fill_gaps(np.abs(centred))
        spreads = np.maximum(column_spreads(centred), np.quantile(deviations, 0.95, axis=0) / 1.96)
        return np.maximum(spreads, self.least_spreads(centred, centre))

    def least_spreads(self, centred: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Of a column that is mostly tied. Any effect would part the ties, by next to nothing."""
        deviations = np.abs(centred)
        tied = column_medians(deviations) <= _ROUNDING * np.abs(centre)
        return tied * _fill_gaps(deviations).max(axis=0) / 2

    def divisors(self, spread: np.ndarray) -> np.ndarray:
        return np.where(spread > 0, spread, 1)


@dataclass(frozen=True)
class Preprocessing:
    """Per feature: prepared = (value / gain - centre - design @ effects) / scale."""

    centre: np.ndarray
    spread: np.ndarray
    scale: np.ndarray
    coverage: np.ndarray
    effects: np.ndarray  # (p, J)
    projector: np.ndarray  # (1 + p, I), with which the effects were fitted
    unit: float  # one prepared unit, in the units in which distances are reported


@dataclass(frozen=True)
class _Divided:
    """Each row over its gain."""

    source: Matrix
    gains: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    def columns(self, span: slice) -> np.ndarray:
        return self.divide(self.source.columns(span), slice(None))

    def rows(self, indices: np.ndarray) -> np.ndarray:
        return self.divide(self.source.rows(indices), indices)

    def divide(self, block: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
        gains = self.gains[rows, None]
        return block if (gains == 1).all() else block / gains.astype(block.dtype)


@dataclass(frozen=True)
class PreparedMatrix:
    source: Matrix
    preprocessing: Preprocessing
    design: np.ndarray  # (I, p), with no missing values
    row_spreads: np.ndarray
    gains: np.ndarray  # by which each row is divided first; 1 unless the cohort's units are mixed

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    def columns(self, span: slice) -> np.ndarray:
        return _fill_gaps(self.prepare(self.source.columns(span), slice(None), span))

    def rows(self, indices: np.ndarray) -> np.ndarray:
        return _fill_gaps(self.prepare(self.source.rows(indices), indices))

    def effects_of(self, row: int, n_terms: int) -> np.ndarray | float:
        """Of the design's first terms, in prepared units."""
        effects, scale = self.preprocessing.effects[:n_terms], self.preprocessing.scale
        return self.design[row, :n_terms].astype(scale.dtype) @ effects / scale if n_terms else 0.0

    def prepare(
        self, raw: np.ndarray, rows: np.ndarray | slice, span: slice = slice(None)
    ) -> np.ndarray:
        """These values of the given rows and columns, prepared. Gaps stay NaN."""
        block = (
            _Divided(self.source, self.gains).divide(raw, rows) - self.preprocessing.centre[span]
        )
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
    """Learn the preprocessing from a cohort whose gaps are NaN."""
    matrix = _Divided(source, gains)
    projector, row_spreads = np.zeros((1, len(design))), np.ones(len(design))
    if design.size:
        _, sample = _sample_columns(matrix, budget)
        sample -= column_medians(sample)
        sample = _fill_gaps(sample / scaling.divisors(column_spreads(sample)))
        projector = robust_projector(design, sample)
        coefficients = projector @ sample
        design = impute_design(design, sample - coefficients[0], coefficients[1:], design)
        row_spreads = residual_spreads(design, projector, own=True)

    describe = partial(_describe_columns, matrix, design, projector, scaling)
    blocks = run_tasks(describe, column_spans(matrix.shape, budget), budget, "Centre and spread")
    summary = np.concatenate(blocks, axis=1)
    centre, spread, coverage = summary[:3]
    # One common scale keeps float32 arithmetic in range whatever the units.
    typical = 2.0 ** round(np.log2(_typical(spread)))
    scale = scaling.divisors(spread) if scaled else np.full_like(spread, typical)
    preprocessing = Preprocessing(
        centre, spread, scale, coverage, summary[3:], projector, 1.0 if scaled else typical
    )
    return PreparedMatrix(source, preprocessing, design, row_spreads, gains)


def prepare_new(
    source: Matrix,
    gains: np.ndarray,
    design: np.ndarray,
    preprocessing: Preprocessing,
    seen: np.ndarray,
    budget: Budget,
) -> PreparedMatrix:
    """Prepare new rows as the cohort was, whose design was ``seen``."""
    if np.isnan(design).any():
        columns, sample = _sample_columns(_Divided(source, gains), budget)
        divisors = ColumnScaling().divisors(preprocessing.spread)[columns]
        sample = _fill_gaps((sample - preprocessing.centre[columns]) / divisors)
        design = impute_design(design, sample, preprocessing.effects[:, columns] / divisors, seen)
    row_spreads = residual_spreads(design, preprocessing.projector, own=False)
    return PreparedMatrix(source, preprocessing, design, row_spreads, gains)


def _describe_columns(
    matrix: Matrix, design: np.ndarray, projector: np.ndarray, scaling: Scaling, span: slice
) -> np.ndarray:
    """Rows of centre, spread, coverage, then the effects."""
    block = matrix.columns(span)
    coverage = 1 - np.count_nonzero(np.isnan(block), axis=0) / len(block)
    centre = column_medians(block)
    effects = np.zeros((0, block.shape[1]))
    least: np.ndarray | float = 0.0
    if design.size:
        least = scaling.least_spreads(block - centre, centre)
        effects = projector[1:] @ _fill_gaps(block - centre)
        block = block - (design @ effects).astype(block.dtype)
        centre = column_medians(block)
    spread = np.maximum(scaling.spreads(block - centre, centre), least)
    return np.vstack([centre, spread, coverage, effects], dtype=block.dtype)


def _sample_columns(matrix: Matrix, budget: Budget) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced columns, enough to tell how far each row is from a fit."""
    n_rows, n_features = matrix.shape
    count = min(n_features, _SAMPLED_COLUMNS, max(64, _SAMPLED_VALUES // n_rows))
    columns = np.arange(count) * n_features // count
    return columns, take_columns(matrix, columns, budget).astype(np.float64)


def take_columns(matrix: Matrix, columns: np.ndarray, budget: Budget) -> np.ndarray:
    """``columns`` ascend."""
    task = partial(_take_columns, matrix, columns)
    return np.hstack(run_tasks(task, column_spans(matrix.shape, budget), budget, "Sampling"))


def _take_columns(matrix: Matrix, columns: np.ndarray, span: slice) -> np.ndarray:
    inside = columns[(columns >= span.start) & (columns < span.stop)]
    return matrix.columns(span)[:, inside - span.start]


def _typical(spread: np.ndarray) -> float:
    return float(np.median(spread[spread > 0])) if spread.any() else 1.0


def _fill_gaps(centred: np.ndarray) -> np.ndarray:
    np.copyto(centred, 0, where=np.isnan(centred))
    return centred
