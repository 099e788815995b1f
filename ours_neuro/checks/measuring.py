"""Run the checks over the rows, a few rows at a time, and collect their statistics.

A cohort is measured in three passes, so that its residuals are never all in memory:

1. ``sum_moments`` sums the reference rows, which gives each feature's mean and spread.
2. ``Measurer.measure_all_rows`` measures the reference rows. It keeps their feature maps, which are
   small, until it has their moments and can score them.
3. ``Measurer.measure_other_rows`` measures and scores each remaining row in one go. New rows that
   are measured against a saved model need only this pass.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from ours_neuro.checks.base import Arrays, Check, CohortFit
from ours_neuro.checks.integrity import duplicate_check
from ours_neuro.checks.map_moments import compare_map, winsorized_moments
from ours_neuro.checks.row import (
    LeftOutRow,
    Moments,
    Others,
    Reference,
    Row,
    nonzero_rms,
    unit_spread,
)
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix, spans
from ours_neuro.compute.stopping import raise_if_stopped
from ours_neuro.compute.tasks import run_here, run_tasks, worker_count
from ours_neuro.geometry.grid import Grid

# So many rows are read and predicted together: enough for a fast product, in little memory.
_ROWS_AT_ONCE = 16
# A large cohort is cut into tasks of about so many rows, which keeps the workers evenly busy.
_ROWS_PER_TASK = 256
# With fewer features, a row takes so little time that threads would only wait for each other.
_FEWEST_FEATURES_FOR_THREADS = 2000
# In spreads. It is so far out that only wild values are clipped.
_CLIP_RESIDUALS_AT = 5.0
# The limits of that clipping may be rough, so at most so many rows are read for them.
_ROWS_FOR_LIMITS = 24
# The mean of sqrt(|z|) for a standard normal z.
_MEAN_ROOT_OF_NORMAL = 0.822

# For each feature map's key, the array of shape (4, n_points) from ``winsorized_moments``.
MapMoments = Arrays


class PreparedRows(Protocol):
    """What the checks need of ``PreparedMatrix``, whose package lies above this one."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def source(self) -> Matrix: ...

    @property
    def gains(self) -> np.ndarray: ...

    @property
    def row_spreads(self) -> np.ndarray: ...

    def effects_of(self, row: int, n_terms: int) -> np.ndarray | float: ...

    def prepare(self, raw: np.ndarray, rows: np.ndarray) -> np.ndarray: ...


class RowArrays(NamedTuple):
    """One row as four arrays of shape (n_features,), which ``Row`` describes."""

    raw: np.ndarray
    deviation: np.ndarray
    residual: np.ndarray
    missing: np.ndarray


@dataclass(frozen=True)
class Residuals:
    """The rows less their held-out predictions, computed as they are asked for.

    Attributes
    ----------
    matrix : PreparedRows of shape (n_rows, n_features)
        The data, and the means to prepare them.
    predictions : array of shape (n_rows, n_coordinates)
        Each row's prediction, in the coordinates of the embedding.
    basis : array of shape (rank, n_features) or None
        The embedding's leading directions, or None if its coordinates are the features.
    """

    matrix: PreparedRows
    predictions: np.ndarray
    basis: np.ndarray | None

    def read(self, rows: np.ndarray) -> Iterator[RowArrays]:
        """Yield the arrays of each of these rows, in their order."""
        for span in spans(len(rows), _ROWS_AT_ONCE):
            indices = rows[span]
            block = self.matrix.source.rows(indices)
            predicted = in_features(self.predictions[indices].astype(block.dtype), self.basis)

            for index, raw, prediction in zip(indices, block, predicted, strict=True):
                # Rows are prepared one by one, since a single row stays in the processor's cache.
                deviation = self.matrix.prepare(raw[None], index[None])[0]
                residual = deviation - prediction
                missing = np.isnan(deviation)
                if missing.any():
                    deviation[missing] = 0
                    residual[missing] = 0
                yield RowArrays(raw, deviation, residual, missing)


def in_features(coordinates: np.ndarray, basis: np.ndarray | None) -> np.ndarray:
    """Return rows of shape (n_rows, n_features), from their coordinates in the embedding.

    Coordinates beyond the rank of ``basis`` are dropped. Without a basis, they are the features.
    """
    if basis is None:
        return coordinates
    return coordinates[:, : len(basis)] @ basis


@dataclass(frozen=True)
class CheckStatistics:
    """All that the checks measured of a set of rows.

    Attributes
    ----------
    values : dict of arrays of shape (n_rows,)
        The statistics, by key.
    locations : dict of arrays of shape (n_rows,)
        For the statistics that have one, the point of a feature map or the other row to which the
        value refers.
    sketches : array of shape (n_rows, width)
        Each row's count sketch. The width is 0 if no check looks for duplicates.
    """

    values: Arrays
    locations: Arrays
    sketches: np.ndarray

    @classmethod
    def join(cls, parts: Sequence["CheckStatistics"]) -> "CheckStatistics":
        """Return the rows of all the parts, with the statistics that every part has."""
        width = min(part.sketches.shape[1] for part in parts)  # 0 if a part has no sketches
        return cls(
            values=_concatenate_shared([part.values for part in parts]),
            locations=_concatenate_shared([part.locations for part in parts]),
            sketches=np.concatenate([part.sketches[:, :width] for part in parts]),
        )

    def take(self, rows: np.ndarray | slice) -> "CheckStatistics":
        """Return the statistics of these rows. Locations that name a row are not renumbered."""
        return CheckStatistics(
            values=take_rows(self.values, rows),
            locations=take_rows(self.locations, rows),
            sketches=self.sketches[rows],
        )

    def with_fit(self, checks: Sequence[Check], fit: CohortFit) -> "CheckStatistics":
        """Return a copy that also has the statistics from each check's ``measure_fit``."""
        values = dict(self.values)
        for check in checks:
            values.update(check.measure_fit(fit))
        return replace(self, values=values)

    def with_comparisons(
        self, checks: Sequence[Check], groups: np.ndarray | None
    ) -> "CheckStatistics":
        """Return these statistics with that of the search for duplicates, if a check makes one."""
        check = duplicate_check(checks)
        if check is None:
            return self
        values, partners = check.compare(self.sketches, groups)
        return replace(self, values=self.values | values, locations=self.locations | partners)


def take_rows(arrays: Arrays, rows: np.ndarray | slice) -> Arrays:
    """Return these rows of each array, whose last axis must run over the rows."""
    return {key: values[..., rows] for key, values in arrays.items()}


def _concatenate_shared(parts: list[Arrays]) -> Arrays:
    """Return the parts' arrays end to end, for the keys that every part has."""
    joined = {}
    for key in parts[0]:
        if all(key in part for part in parts):
            joined[key] = np.concatenate([part[key] for part in parts])
    return joined


class _Sums(NamedTuple):
    """One task's part of the ``Moments``. In a volume, ``smooth_squares`` is a thinned box."""

    deviations: np.ndarray
    squares: np.ndarray
    smooth_squares: np.ndarray


def sum_moments(
    residuals: Residuals, rows: np.ndarray, grid: Grid | None, clip: bool, budget: Budget
) -> Moments:
    """Return the moments of the reference ``rows``.

    With ``clip``, wild residuals are clipped, so that a wild value in one row does not excuse the
    same value in another.
    """
    tasks = np.array_split(rows, min(len(rows), worker_count(budget)))
    limits = _residual_limits(residuals, rows, budget) if clip else np.inf
    parts = run_tasks(partial(_sum_rows, residuals, grid, limits), tasks, budget, "Spread")

    deviations = np.array(sum(part.deviations for part in parts), np.float32)
    squares = np.array(sum(part.squares for part in parts), np.float32)
    smooth_squares = np.array(sum(part.smooth_squares for part in parts), np.float32)
    if grid:
        smooth_squares = grid.from_lattice(smooth_squares)
    return Moments(
        n_rows=len(rows),
        deviations=deviations,
        squares=squares,
        smooth_squares=smooth_squares,
        limits=limits,
    )


def _residual_limits(residuals: Residuals, rows: np.ndarray, budget: Budget) -> np.ndarray:
    """Return the size at which each feature's scaled residuals are clipped.

    The spread is estimated from the mean square root of the absolute values. One wild value hardly
    moves that mean, and unlike a median it can be summed row by row.
    """
    sample = rows[:: math.ceil(len(rows) / _ROWS_FOR_LIMITS)]
    halves = np.array_split(sample, 2)
    root_sums = run_tasks(partial(_sum_roots, residuals), halves, budget, "Limits")

    sum_if_normal = np.float32(len(sample) * _MEAN_ROOT_OF_NORMAL)
    spreads = np.square(np.sum(root_sums, axis=0) / sum_if_normal)
    return _CLIP_RESIDUALS_AT * np.maximum(spreads, 1)


def _sum_roots(residuals: Residuals, rows: np.ndarray) -> np.ndarray:
    """Return the sum over the rows of sqrt(|deviation|), each row scaled as its residual is.

    The residuals themselves would not do, since a wild value moves every row's prediction.
    """
    sums = np.zeros(residuals.matrix.shape[1], np.float32)
    for row in residuals.read(rows):
        sums += np.sqrt(np.abs(row.deviation) / nonzero_rms(row.residual))
    return sums


def _sum_rows(
    residuals: Residuals, grid: Grid | None, limits: np.ndarray | float, rows: np.ndarray
) -> _Sums:
    """Return these rows' part of the moments."""
    n_features = residuals.matrix.shape[1]
    deviations = np.zeros(n_features)
    squares = np.zeros(n_features)
    smooth_squares = np.zeros(1)  # takes its shape from the first row

    for row in residuals.read(rows):
        deviations += row.deviation
        scaled = unit_spread(row.residual)
        smooth_squares = smooth_squares + (grid.smooth_squares(scaled) if grid else scaled**2)

        np.abs(scaled, out=scaled)
        np.minimum(scaled, limits, out=scaled)
        squares += np.square(scaled, out=scaled)
    return _Sums(deviations, squares, smooth_squares)


@dataclass(frozen=True)
class _MeasuredRow:
    """What the checks took from one row, before its feature maps are scored."""

    # The statistics from ``Check.measure``.
    values: dict[str, float]
    # The feature maps of each check, in the order of the checks.
    maps_by_check: list[Arrays]
    count_sketch: np.ndarray

    @property
    def maps(self) -> Arrays:
        """Return the feature maps of all the checks, by key."""
        merged: Arrays = {}
        for maps in self.maps_by_check:
            merged.update(maps)
        return merged


class _ScoredRow(NamedTuple):
    """One row of ``CheckStatistics``."""

    values: dict[str, float]
    locations: dict[str, int]
    count_sketch: np.ndarray


@dataclass(frozen=True)
class Measurer:
    """Runs ``measure``, ``feature_maps`` and ``score`` of each check on the rows of one matrix.

    Attributes
    ----------
    checks : sequence of Check
        The checks to run, in the order in which their statistics are stored.
    residuals : Residuals
        The rows, which are the cohort's or new ones.
    reference : Reference
        What the cohort is like.
    n_covariate_terms : int
        How many of the design's first terms are of covariates that the user named. The remaining
        terms are the subgroups'.
    budget : Budget
        The memory and the workers that may be used.
    """

    checks: Sequence[Check]
    residuals: Residuals
    reference: Reference
    n_covariate_terms: int
    budget: Budget

    def measure_all_rows(self, reference_rows: np.ndarray) -> tuple[CheckStatistics, MapMoments]:
        """Return the statistics of every row, and the moments of the feature maps.

        ``reference_rows`` must be the rows from which the reference's moments were summed.
        """
        tasks = self._split_into_tasks(reference_rows)
        measured: list[_MeasuredRow] = []
        for part in run_tasks(self._measure_reference_rows, tasks, self.budget, "Checks"):
            measured.extend(part)

        moments = self._map_moments(measured)
        scored = run_here(
            lambda row: self._score(row, moments, is_reference=True), measured, self.budget
        )
        parts = [_stack_rows(scored)]

        all_rows = np.arange(self.residuals.matrix.shape[0])
        remaining_rows = np.setdiff1d(all_rows, reference_rows)
        if len(remaining_rows):
            parts.append(self.measure_other_rows(moments, remaining_rows))

        order = np.argsort(np.concatenate([reference_rows, remaining_rows]))
        return CheckStatistics.join(parts).take(order), dict(sorted(moments.items()))

    def measure_other_rows(self, moments: MapMoments, rows: np.ndarray) -> CheckStatistics:
        """Return the statistics of rows that had no part in the moments."""
        task = partial(self._measure_and_score, moments)
        parts = run_tasks(task, self._split_into_tasks(rows), self.budget, "Checks")
        return CheckStatistics.join(parts)

    def rows(self, indices: np.ndarray, is_reference: bool) -> Iterator[Row]:
        """Yield these rows as the checks see them.

        ``is_reference`` says that they are reference rows, which must not be compared with
        themselves.
        """
        matrix = self.residuals.matrix
        moments = self.reference.moments
        all_reference_rows = Others(moments)  # shared, so that it computes its spread only once

        for index, arrays in zip(indices, self.residuals.read(indices), strict=True):
            raise_if_stopped()
            if is_reference:
                others = Others(moments, LeftOutRow(arrays.deviation, arrays.residual))
            else:
                others = all_reference_rows

            # The deviation was divided by this spread, which is below 1 for a row that took part
            # in the regression on the covariates, and above 1 for a row that did not.
            row_spread = float(matrix.row_spreads[index])
            yield Row(
                raw=arrays.raw,
                deviation=arrays.deviation,
                residual=arrays.residual,
                missing=arrays.missing,
                gain=float(matrix.gains[index]),
                inflation=max(row_spread, 1 / row_spread),
                covariate_effects=matrix.effects_of(index, self.n_covariate_terms),
                reference=self.reference,
                others=others,
            )

    def _split_into_tasks(self, rows: np.ndarray) -> list[np.ndarray]:
        """Return the rows of each task, with two or more tasks for each worker if that pays."""
        if self.residuals.matrix.shape[1] < _FEWEST_FEATURES_FOR_THREADS:
            return [rows]
        n_tasks = max(2 * worker_count(self.budget), len(rows) // _ROWS_PER_TASK)
        return np.array_split(rows, min(len(rows), n_tasks))

    def _measure_reference_rows(self, indices: np.ndarray) -> list[_MeasuredRow]:
        return list(map(self._measure, self.rows(indices, is_reference=True)))

    def _measure_and_score(self, moments: MapMoments, indices: np.ndarray) -> CheckStatistics:
        scored = [
            self._score(self._measure(row), moments, is_reference=False)
            for row in self.rows(indices, is_reference=False)
        ]
        return _stack_rows(scored)

    def _measure(self, row: Row) -> _MeasuredRow:
        """Return all that the checks need of a row, so that its large arrays can be released."""
        values = {}
        for check in self.checks:
            values.update(check.measure(row))

        duplicate = duplicate_check(self.checks)
        count_sketch = duplicate.count_sketch(row) if duplicate else np.zeros(0, np.float32)

        maps_by_check = [check.feature_maps(row) for check in self.checks]
        return _MeasuredRow(values, maps_by_check, count_sketch)

    def _map_moments(self, measured: list[_MeasuredRow]) -> MapMoments:
        """Return the moments of each feature map over the measured reference rows."""
        # Checks may share a map. The first of them then says whether it is centred.
        first_check_of: dict[str, int] = {}
        for position, maps in enumerate(measured[0].maps_by_check):
            for key in maps:
                first_check_of.setdefault(key, position)

        def moments_of(key: str) -> np.ndarray:
            position = first_check_of[key]
            maps = [row.maps_by_check[position][key] for row in measured]
            return winsorized_moments(maps, centred=self.checks[position].centred_maps)

        keys = list(first_check_of)
        return dict(zip(keys, run_here(moments_of, keys, self.budget), strict=True))

    def _score(self, row: _MeasuredRow, moments: MapMoments, is_reference: bool) -> _ScoredRow:
        """Return the row's statistics, with the scores of its feature maps added.

        ``is_reference`` says that the row gave its own maps to the moments.
        """
        n_rows = self.reference.moments.n_rows
        compared = {}
        for key, map_values in row.maps.items():
            compared[key] = compare_map(map_values, moments[key], n_rows, is_reference)

        values = dict(row.values)
        locations = {}
        for check, maps in zip(self.checks, row.maps_by_check, strict=True):
            scores = check.score({key: compared[key] for key in maps}, self.reference)
            for key, score in scores.items():
                values[key] = score.value
                locations[key] = score.location
        return _ScoredRow(values, locations, row.count_sketch)


def _stack_rows(rows: Sequence[_ScoredRow]) -> CheckStatistics:
    """Return the statistics of single rows as arrays over those rows."""
    return CheckStatistics(
        values=_arrays_by_key([row.values for row in rows]),
        locations=_arrays_by_key([row.locations for row in rows]),
        sketches=np.array([row.count_sketch for row in rows]),
    )


def _arrays_by_key(records: Sequence[dict]) -> Arrays:
    """Return an array for each key of the first record, with that key's value in every record."""
    arrays = {}
    for key in records[0]:
        arrays[key] = np.array([record[key] for record in records])
    return arrays
