"""Run the checks over the rows, a few at a time, and collect their statistics."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np

from ours_neuro.checks.base import Arrays, Check, CohortFit, FeatureMap
from ours_neuro.checks.integrity import duplicate_check
from ours_neuro.checks.row import Moments, Others, Reference, Row, rms, unit_spread
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix, spans
from ours_neuro.compute.stopping import raise_if_stopped
from ours_neuro.compute.tasks import run_here, run_tasks, worker_count
from ours_neuro.engine.columns import column_medians, column_spreads
from ours_neuro.geometry.grid import Grid

_ROWS_AT_ONCE, _POINTS_AT_ONCE = 16, 4096
_WINSORIZE_AT, _CLIP_RESIDUALS_AT = 3.0, 5.0
_ROWS_FOR_LIMITS, _MEAN_ROOT_OF_NORMAL = 24, 0.822
_LARGEST_LIMIT = 1e15  # so that sums of squares stay within float32
_FIELD_PRIOR = 4.0
_SMALL_ROW = 2000

# Per field, four rows: the centre and the limit at which the reference rows are clipped, and
# their sum and their sum of squares about that centre.
MapMoments = Arrays
_Scored = tuple[dict[str, float], dict[str, int], np.ndarray]  # one row of CheckStatistics


class PreparedRows(Protocol):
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


@dataclass(frozen=True)
class Residuals:
    """Each row less its prediction, which is ``predictions @ basis``."""

    matrix: PreparedRows
    predictions: np.ndarray  # (I, r)
    basis: np.ndarray | None  # (r, J); None where the predictions are in the features themselves

    def each(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """Per row: itself, its deviation from the centre, its residual, and its gaps."""
        for span in spans(len(rows), _ROWS_AT_ONCE):
            raws = self.matrix.source.rows(rows[span])
            predicted = in_features(self.predictions[rows[span]].astype(raws.dtype), self.basis)
            for row, raw, prediction in zip(rows[span], raws, predicted, strict=True):
                (deviation,) = self.matrix.prepare(raw[None], row[None])  # one stays in the cache
                residual, gaps = deviation - prediction, np.isnan(deviation)
                if gaps.any():
                    deviation[gaps] = residual[gaps] = 0
                yield raw, deviation, residual, gaps


def in_features(coordinates: np.ndarray, basis: np.ndarray | None) -> np.ndarray:
    return coordinates if basis is None else coordinates[:, : len(basis)] @ basis


@dataclass(frozen=True)
class CheckStatistics:
    """By the statistic's key, one entry per row."""

    values: Arrays
    locations: Arrays  # the point of a field, or the other row, that the value refers to
    sketches: np.ndarray

    @classmethod
    def join(cls, parts: Sequence["CheckStatistics"]) -> "CheckStatistics":
        """The rows of all parts, with the statistics that all of them have."""

        def join(each: list[Arrays]) -> Arrays:
            keys = [key for key in each[0] if all(key in other for other in each)]
            return {key: np.concatenate([arrays[key] for arrays in each]) for key in keys}

        values, locations = [part.values for part in parts], [part.locations for part in parts]
        width = min(part.sketches.shape[1] for part in parts)  # 0 if some have none
        sketches = np.concatenate([part.sketches[:, :width] for part in parts])
        return cls(join(values), join(locations), sketches)

    def take(self, rows: np.ndarray | slice) -> "CheckStatistics":
        values, locations = take_rows(self.values, rows), take_rows(self.locations, rows)
        return CheckStatistics(values, locations, self.sketches[rows])

    def with_fit(self, checks: Sequence[Check], fit: CohortFit) -> "CheckStatistics":
        more = {key: values for check in checks for key, values in check.measure_fit(fit).items()}
        return replace(self, values=self.values | more)

    def with_comparisons(
        self, checks: Sequence[Check], groups: np.ndarray | None
    ) -> "CheckStatistics":
        check = duplicate_check(checks)
        if check is None:
            return self
        values, partners = check.compare(self.sketches, groups)
        return replace(self, values=self.values | values, locations=self.locations | partners)


def take_rows(arrays: Arrays, rows: np.ndarray | slice) -> Arrays:
    return {key: values[..., rows] for key, values in arrays.items()}


def sum_moments(
    residuals: Residuals, rows: np.ndarray, grid: Grid | None, clip: bool, budget: Budget
) -> Moments:
    """With ``clip``, a wild value in one row does not excuse the same in another."""
    parts = np.array_split(rows, min(len(rows), worker_count(budget)))
    limits = _residual_limits(residuals, rows, budget) if clip else np.inf
    sums = run_tasks(partial(_sum_rows, residuals, grid, limits), parts, budget, "Spread")
    deviations, squares, smooth = (
        np.array(sum(each), np.float32) for each in zip(*sums, strict=True)
    )
    smooth_squares = grid.between_points(smooth) if grid else smooth
    return Moments(len(rows), deviations, squares, smooth_squares, limits)


def _residual_limits(residuals: Residuals, rows: np.ndarray, budget: Budget) -> np.ndarray:
    """From a few rows. The mean root of a size is hardly moved by one wild value."""
    some = rows[:: -(-len(rows) // _ROWS_FOR_LIMITS)]
    roots = run_tasks(partial(_sum_roots, residuals), np.array_split(some, 2), budget, "Limits")
    spreads = np.square(np.sum(roots, axis=0) / np.float32(len(some) * _MEAN_ROOT_OF_NORMAL))
    return _CLIP_RESIDUALS_AT * np.maximum(spreads, 1)


def _sum_roots(residuals: Residuals, rows: np.ndarray) -> np.ndarray:
    """Of the deviations, since a wild value moves everyone's prediction."""
    sums = np.zeros(residuals.matrix.shape[1], np.float32)
    for _, deviation, residual, _ in residuals.each(rows):
        sums += np.sqrt(np.abs(deviation) / (rms(residual) or 1.0))
    return sums


def _sum_rows(
    residuals: Residuals, grid: Grid | None, limits: np.ndarray | float, rows: np.ndarray
) -> tuple[np.ndarray, ...]:
    deviations, squares = np.zeros((2, residuals.matrix.shape[1]))
    smooth = np.zeros(1)
    for _, deviation, residual, _ in residuals.each(rows):
        deviations += deviation
        residual = unit_spread(residual)
        smooth = smooth + (grid.smooth_squares(residual) if grid else residual**2)
        residual = np.minimum(np.abs(residual, out=residual), limits, out=residual)
        squares += np.square(residual, out=residual)
    return deviations, squares, smooth


@dataclass(frozen=True)
class _Measured:
    values: dict[str, float]
    fields: list[Arrays]  # per check
    count_sketch: np.ndarray

    @property
    def every_field(self) -> Arrays:
        return {key: field for fields in self.fields for key, field in fields.items()}


@dataclass(frozen=True)
class Measurer:
    checks: Sequence[Check]
    residuals: Residuals
    reference: Reference
    n_named: int  # terms of the design
    budget: Budget

    def cohort(self, reference_rows: np.ndarray) -> tuple[CheckStatistics, MapMoments]:
        """Measure every row. The ``reference_rows`` made the moments, and make the fields'."""
        tasks = run_tasks(self._reference_task, self._parts(reference_rows), self.budget, "Checks")
        measured = [row for task in tasks for row in task]
        homes: dict[str, int] = {}  # each field's first check
        for number, fields in enumerate(measured[0].fields):
            homes = dict.fromkeys(fields, number) | homes

        def summed(key: str) -> np.ndarray:
            fields = [row.fields[homes[key]][key] for row in measured]
            return _field_moments(fields, self.checks[homes[key]].centred_maps)

        moments = dict(zip(homes, run_here(summed, list(homes), self.budget), strict=True))
        scored = run_here(
            lambda row: self._scored(row, moments, row.every_field), measured, self.budget
        )
        parts = [_together(scored)]
        if len(others := np.setdiff1d(np.arange(self.residuals.matrix.shape[0]), reference_rows)):
            parts.append(self.other_rows(moments, others))
        order = np.argsort(np.concatenate([reference_rows, others]))
        return CheckStatistics.join(parts).take(order), dict(sorted(moments.items()))

    def other_rows(self, moments: MapMoments, rows: np.ndarray) -> CheckStatistics:
        """Measure rows that had no part in the moments."""
        task = partial(self._other_task, moments)
        return CheckStatistics.join(run_tasks(task, self._parts(rows), self.budget, "Checks"))

    def repaired_row(
        self, row: Row, moments: MapMoments, trained: Arrays | None
    ) -> CheckStatistics:
        """``trained`` has the fields that the row gave to the moments before its repair, if any."""
        return _together([self._scored(self._measure(row), moments, trained)])

    def feature_maps_of(self, row: Row) -> Arrays:
        return {
            key: field for check in self.checks for key, field in check.feature_maps(row).items()
        }

    def rows(self, indices: np.ndarray, is_reference: bool) -> Iterator[Row]:
        matrix, everyone = self.residuals.matrix, Others(self.reference.moments)
        for index, (raw, *maps) in zip(indices, self.residuals.each(indices), strict=True):
            raise_if_stopped()
            deviation, residual, gaps = maps
            spread, gain = float(matrix.row_spreads[index]), float(matrix.gains[index])
            others = Others(everyone.moments, (deviation, residual)) if is_reference else everyone
            facts = gain, max(spread, 1 / spread), matrix.effects_of(index, self.n_named)
            yield Row(raw, deviation, residual, gaps, *facts, self.reference, others)

    def _parts(self, rows: np.ndarray) -> list[np.ndarray]:
        if self.residuals.matrix.shape[1] < _SMALL_ROW:  # threads would only wait for each other
            return [rows]
        count = max(2 * worker_count(self.budget), len(rows) // 256)
        return np.array_split(rows, min(len(rows), count))

    def _reference_task(self, rows: np.ndarray) -> list[_Measured]:
        return list(map(self._measure, self.rows(rows, is_reference=True)))

    def _other_task(self, moments: MapMoments, rows: np.ndarray) -> CheckStatistics:
        scored = [self._scored(self._measure(row), moments, None) for row in self.rows(rows, False)]
        return _together(scored)

    def _measure(self, row: Row) -> _Measured:
        values, count_sketch = {}, np.zeros(0, np.float32)
        for check in self.checks:
            values.update(check.measure(row))
        if check_of_duplicates := duplicate_check(self.checks):
            count_sketch = check_of_duplicates.count_sketch(row)
        return _Measured(values, [check.feature_maps(row) for check in self.checks], count_sketch)

    def _scored(self, row: _Measured, moments: MapMoments, trained: Arrays | None) -> _Scored:
        values, locations = dict(row.values), {}
        count = self.reference.moments.count
        compared = {
            key: compare_map(field, moments[key], count, trained[key] if trained else None)
            for key, field in row.every_field.items()
        }
        for check, fields in zip(self.checks, row.fields, strict=True):
            scores = check.score({key: compared[key] for key in fields}, self.reference)
            for key, (value, location) in scores.items():
                values[key], locations[key] = value, location
        return values, locations, row.count_sketch


def _together(rows: Sequence[_Scored]) -> CheckStatistics:
    values, locations, sketches = zip(*rows, strict=True)

    def by_key(each: Sequence[dict]) -> Arrays:
        return {key: np.array([row[key] for row in each]) for key in each[0]}

    return CheckStatistics(by_key(values), by_key(locations), np.array(sketches))


def compare_map(
    field: np.ndarray, moments: np.ndarray, count: int, trained: np.ndarray | None
) -> FeatureMap:
    """``trained`` is what the row itself gave to the moments, if anything."""
    centre, limits, sums, squares = moments
    known = ~np.isnan(field)
    if trained is not None:
        own = _clipped(trained - centre, limits)
        sums, squares, count = sums - own, squares - own**2, count - 1
    scatter = np.maximum(squares - sums**2 / count, 0)
    scatter += _FIELD_PRIOR * float(scatter.mean()) / count or 1.0
    mean = centre + sums / count
    return FeatureMap(
        field if known.all() else np.where(known, field, mean), known, mean, scatter / count
    )


def _clipped(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """In place, and with 0 for NaN. These steps are several times faster than ``np.clip``."""
    np.maximum(np.minimum(values, limits, out=values), -limits, out=values)
    np.copyto(values, 0, where=np.isnan(values))
    return values


def _field_moments(fields: list[np.ndarray], centred: bool) -> np.ndarray:
    """Clipped, so that a few rows with an artefact in one place don't excuse each other."""
    pieces = spans(len(fields[0]), _POINTS_AT_ONCE)
    centre = np.zeros(len(fields[0]), np.float32)

    def block(span: slice) -> np.ndarray:
        return np.stack([field[span] for field in fields]) - centre[span]

    if not centred:
        centre = np.concatenate([column_medians(block(span)) for span in pieces])
    spreads = np.concatenate([column_spreads(block(span)) for span in pieces])
    limits = np.minimum(_WINSORIZE_AT * np.maximum(spreads, np.median(spreads)), _LARGEST_LIMIT)
    clipped = (_clipped(block(span), limits[span]) for span in pieces)
    sums = np.hstack([[each.sum(axis=0), (each**2).sum(axis=0)] for each in clipped])
    return np.vstack([centre, limits, sums]).astype(np.float32)
