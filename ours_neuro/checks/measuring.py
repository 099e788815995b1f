"""Run the checks over the rows, a few at a time, and turn their statistics into p-values."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from ours_neuro.checks.base import CERTAIN, Arrays, Check
from ours_neuro.checks.grid import Grid
from ours_neuro.checks.nulls import Population
from ours_neuro.checks.row import Moments, Reference, Row, unit_spread
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import spans
from ours_neuro.compute.tasks import run_tasks, worker_count
from ours_neuro.engine.columns import column_spreads

_ROWS_AT_ONCE, _POINTS_AT_ONCE = 16, 4096
_WINSORIZE_AT = 3.0
_LARGEST_LIMIT = 1e15  # so that sums of squares stay within float32
_FIELD_PRIOR = 4.0

# Per field, three rows: the limit at which reference rows are clipped, their sum, and their sum
# of squares.
FieldMoments = Arrays


class RowsWithGaps(Protocol):
    @property
    def shape(self) -> tuple[int, int]: ...

    def rows_with_gaps(self, indices: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Residuals:
    """Each row less its prediction, which is ``predictions @ basis``."""

    matrix: RowsWithGaps
    predictions: np.ndarray  # (I, r)
    basis: np.ndarray | None  # (r, J); None where the predictions are in the features themselves

    def each(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Per row: its deviation from the centre, its residual, and where it has no data."""
        for span in spans(len(rows), _ROWS_AT_ONCE):
            deviations = self.matrix.rows_with_gaps(rows[span])
            predicted = self.predictions[rows[span]].astype(deviations.dtype)
            predicted = in_features(predicted, self.basis)
            for deviation, prediction in zip(deviations, predicted, strict=True):
                gaps = np.isnan(deviation)
                deviation[gaps] = prediction[gaps] = 0
                yield deviation, deviation - prediction, gaps


def in_features(coordinates: np.ndarray, basis: np.ndarray | None) -> np.ndarray:
    return coordinates if basis is None else coordinates[:, : len(basis)] @ basis


@dataclass(frozen=True)
class CheckStatistics:
    """By the statistic's key, one entry per row."""

    values: Arrays
    locations: Arrays  # the point of a field, or the other row, that the value refers to
    fingerprints: np.ndarray

    @classmethod
    def join(cls, parts: Sequence["CheckStatistics"]) -> "CheckStatistics":
        """The rows of all parts, with the statistics that all of them have."""

        def join(each: list[Arrays]) -> Arrays:
            keys = [key for key in each[0] if all(key in other for other in each)]
            return {key: np.concatenate([arrays[key] for arrays in each]) for key in keys}

        values, locations = [part.values for part in parts], [part.locations for part in parts]
        width = min(part.fingerprints.shape[1] for part in parts)  # 0 if some have none
        fingerprints = np.concatenate([part.fingerprints[:, :width] for part in parts])
        return cls(join(values), join(locations), fingerprints)

    def take(self, rows: np.ndarray | slice) -> "CheckStatistics":
        values, locations = take_rows(self.values, rows), take_rows(self.locations, rows)
        return CheckStatistics(values, locations, self.fingerprints[rows])

    def with_comparisons(
        self, checks: Sequence[Check], groups: np.ndarray | None
    ) -> "CheckStatistics":
        values, locations = dict(self.values), dict(self.locations)
        for check in checks:
            more_values, more_locations = check.compare(self.fingerprints, groups)
            values, locations = values | more_values, locations | more_locations
        return CheckStatistics(values, locations, self.fingerprints)


@dataclass(frozen=True)
class Significance:
    """By the check's name, one entry per row. A check may have several statistics."""

    p_values: Arrays
    t_values: Arrays  # of the strongest statistic
    strongest: Arrays  # that statistic's key

    @classmethod
    def of(
        cls, checks: Sequence[Check], values: Mapping[str, np.ndarray], population: Population
    ) -> "Significance":
        result = cls({}, {}, {})
        for check in checks:
            if keys := [key for key in values if key_root(key) == check.key]:
                t, p = np.stack([check.test(values[key], population) for key in keys], axis=1)
                strongest = p.argmin(axis=0)
                result.p_values[check.name] = _harmonic_mean(p)
                result.t_values[check.name] = np.take_along_axis(t, strongest[None], axis=0)[0]
                result.strongest[check.name] = np.array(keys)[strongest]
        return result

    def take(self, rows: np.ndarray | slice) -> "Significance":
        parts = self.p_values, self.t_values, self.strongest
        return Significance(*(take_rows(each, rows) for each in parts))

    def combined(self) -> np.ndarray:
        """The harmonic mean p-value (Wilson, 2019), which holds for dependent checks when small."""
        return _harmonic_mean(np.array(list(self.p_values.values())))


def key_root(key: str) -> str:
    return key.partition("/")[0]


def take_rows(arrays: Arrays, rows: np.ndarray | slice) -> Arrays:
    return {key: values[..., rows] for key, values in arrays.items()}


def _harmonic_mean(p_values: np.ndarray) -> np.ndarray:
    return 1 / np.mean(1 / np.maximum(p_values, CERTAIN), axis=0)


def sum_moments(
    residuals: Residuals, rows: np.ndarray, grid: Grid | None, budget: Budget
) -> Moments:
    parts = np.array_split(rows, min(len(rows), worker_count(budget)))
    sums = run_tasks(partial(_sum_rows, residuals, grid), parts, budget, "Spread")
    return Moments(len(rows), *np.sum(sums, axis=0).astype(np.float32))


def _sum_rows(residuals: Residuals, grid: Grid | None, rows: np.ndarray) -> np.ndarray:
    sums = np.zeros((3, residuals.matrix.shape[1]))
    for deviation, residual, _ in residuals.each(rows):
        sums[0] += deviation
        residual = unit_spread(residual)
        sums[1] += residual**2
        sums[2] += (grid.smooth(residual) if grid else residual) ** 2
    return sums


@dataclass(frozen=True)
class _Measured:
    values: dict[str, float]
    fields: dict[str, tuple[Check, np.ndarray]]
    fingerprint: np.ndarray


@dataclass(frozen=True)
class Measurer:
    checks: Sequence[Check]
    residuals: Residuals
    reference: Reference
    budget: Budget

    def cohort(
        self, reference_rows: np.ndarray, rows: np.ndarray
    ) -> tuple[CheckStatistics, FieldMoments]:
        """Measure ``rows``. Their ``reference_rows`` made the moments, and make the fields'."""
        tasks = run_tasks(self._reference_task, self._parts(reference_rows), self.budget, "Checks")
        measured = [row for task in tasks for row in task]
        moments = {
            key: _field_moments([row.fields[key][1] for row in measured])
            for key in measured[0].fields
        }
        parts = [self._with_peaks(row, moments, is_reference=True) for row in measured]
        if len(others := np.setdiff1d(rows, reference_rows)):
            parts.append(self.other_rows(moments, others))
        order = np.argsort(np.concatenate([reference_rows, others]))
        return CheckStatistics.join(parts).take(order), moments

    def other_rows(self, moments: FieldMoments, rows: np.ndarray) -> CheckStatistics:
        """Measure rows that had no part in the moments."""
        task = partial(self._other_task, moments)
        return CheckStatistics.join(run_tasks(task, self._parts(rows), self.budget, "Checks"))

    def _parts(self, rows: np.ndarray) -> list[np.ndarray]:
        count = max(2 * worker_count(self.budget), len(rows) // 256)
        return np.array_split(rows, min(len(rows), count))

    def _reference_task(self, rows: np.ndarray) -> list[_Measured]:
        return list(self._measure(rows, is_reference=True))

    def _other_task(self, moments: FieldMoments, rows: np.ndarray) -> CheckStatistics:
        measured = self._measure(rows, is_reference=False)
        return CheckStatistics.join([self._with_peaks(row, moments, False) for row in measured])

    def _measure(self, rows: np.ndarray, is_reference: bool) -> Iterator[_Measured]:
        for maps in self.residuals.each(rows):
            row = Row(*maps, self.reference, is_reference)
            values, fields, fingerprint = {}, {}, np.zeros(0, np.float32)
            for check in self.checks:
                values.update(check.measure(row))
                fields.update({key: (check, field) for key, field in check.fields(row).items()})
                if (own := check.fingerprint(row)) is not None:
                    fingerprint = own
            yield _Measured(values, fields, fingerprint)

    def _with_peaks(
        self, row: _Measured, moments: FieldMoments, is_reference: bool
    ) -> CheckStatistics:
        values, locations = dict(row.values), {}
        count = self.reference.moments.count - is_reference
        for key, (check, field) in row.fields.items():
            limits, sums, squares = moments[key]
            if is_reference:
                own = np.clip(field, -limits, limits)
                sums, squares = sums - own, squares - own**2
            scatter = np.maximum(squares - sums**2 / count, 0)
            scatter += _FIELD_PRIOR * float(scatter.mean()) / count or 1.0
            deviations, variances = field - sums / count, scatter / count
            values[key], locations[key] = check.peak(key, deviations, variances, self.reference)
        return CheckStatistics(
            {key: np.array([value]) for key, value in values.items()},
            {key: np.array([value]) for key, value in locations.items()},
            row.fingerprint[None],
        )


def _field_moments(fields: list[np.ndarray]) -> np.ndarray:
    """Clipped, so that a few rows with an artefact in one place don't excuse each other."""
    pieces = spans(len(fields[0]), _POINTS_AT_ONCE)

    def block(span: slice) -> np.ndarray:
        return np.stack([field[span] for field in fields])

    spreads = np.concatenate([column_spreads(block(span)) for span in pieces])
    limits = np.minimum(_WINSORIZE_AT * np.maximum(spreads, np.median(spreads)), _LARGEST_LIMIT)
    clipped = (np.clip(block(span), -limits[span], limits[span]) for span in pieces)
    sums = np.hstack([[each.sum(axis=0), (each**2).sum(axis=0)] for each in clipped])
    return np.vstack([limits, sums]).astype(np.float32)
