"""One pass over people's scans: each one's signature, and how far it is from the person's next."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ours_neuro.checks.integrity import sketch_of
from ours_neuro.checks.row import unit_spread
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix, spans
from ours_neuro.compute.stopping import raise_if_stopped
from ours_neuro.compute.tasks import run_tasks, worker_count
from ours_neuro.engine.columns import column_medians
from ours_neuro.geometry.views import Views
from ours_neuro.model.kinds import Kind
from ours_neuro.preparation.columns import Columns

_WIDTHS, _FINGERPRINT_VALUES = (1024, 4096), 2**23
_SAMPLED_ROWS, _SAMPLED_VALUES = (24, 200), 2**22
_ROWS_AT_ONCE = 16
_DETAIL_BELOW, _CHANGE_OVER = 1.0, 1.0  # sigmas, in the coarse grid's steps
_CLIPPED_AT = 2.0  # spreads, so that one shared artefact makes no likeness
_LEAST_CHANGE = 0.1  # of the spread between people
_WILD = 30  # times the usual change
_COMPARED = 2  # each scan with so many of the person's next


@dataclass(frozen=True)
class Changes:
    """Between pairs of one person's scans."""

    pairs: np.ndarray  # (pairs, 2) rows
    sizes: np.ndarray  # (pairs, 3) logs: of the whole change, of its peak, and of that in the gain
    places: np.ndarray  # of each peak


def fingerprint_width(shape: tuple[int, int]) -> int:
    return min(shape[1], int(np.clip(_FINGERPRINT_VALUES // shape[0], *_WIDTHS)))


def sampled_rows(shape: tuple[int, int]) -> int:
    return min(shape[0], int(np.clip(_SAMPLED_VALUES // shape[1], *_SAMPLED_ROWS)))


def fingerprints_of(
    matrix: Matrix, kind: Kind, people: np.ndarray, budget: Budget
) -> tuple[np.ndarray, Changes]:
    """No covariate is removed, since adjusting for the person would remove just what is sought."""
    order = np.argsort(people, kind="stable")
    own_rows = np.split(order, np.flatnonzero(np.diff(people[order])) + 1)
    reader = _Reader.learn(matrix, kind, own_rows)
    tasks = np.array_split(np.arange(len(own_rows)), min(len(own_rows), 4 * worker_count(budget)))
    shares = [[own_rows[person] for person in task] for task in tasks]
    parts = run_tasks(partial(_read_people, reader), shares, budget, "People")
    fingerprints = np.empty((len(people), parts[0][0].shape[1]), np.float32)
    for share, (own, _) in zip(shares, parts, strict=True):
        fingerprints[np.concatenate(share)] = own
    found = np.array([each for _, changes in parts for each in changes]).reshape(-1, 6)
    return fingerprints, Changes(found[:, :2].astype(int), found[:, 2:5], found[:, 5].astype(int))


@dataclass(frozen=True)
class _Reader:
    matrix: Matrix
    kind: Kind
    centre: np.ndarray | float = 0.0
    spread: np.ndarray | float = 1.0  # between people
    usual_change: tuple[np.ndarray | float, ...] = (1.0, 1.0)  # as it is, and smoothed

    @classmethod
    def learn(cls, matrix: Matrix, kind: Kind, own_rows: list[np.ndarray]) -> "_Reader":
        """From two scans each of a sample of the people who have several."""
        count = sampled_rows(matrix.shape)
        pairs = [rows[:2] for rows in own_rows if len(rows) > 1]
        pairs = pairs[:: -(-2 * len(pairs) // count)]
        singles = [rows for rows in own_rows if len(rows) == 1][: count - 2 * len(pairs)]
        plain = cls(matrix, kind)
        sample = np.array([each for each, _ in plain.each(np.concatenate(pairs + singles))])
        centre = column_medians(sample)
        sample -= centre
        spread = kind.scaling.divisors(kind.scaling.spreads(sample, centre))
        steps = np.nan_to_num(
            (sample[1 : 2 * len(pairs) : 2] - sample[: 2 * len(pairs) : 2]) / spread
        )
        usual = tuple(
            _usual_size(each) for each in (steps, np.array([*map(plain.smoothed, steps)]))
        )
        return cls(matrix, kind, centre, spread, usual)

    @property
    def is_table(self) -> bool:
        return isinstance(self.kind.layout, Columns) and not self.kind.dense

    def each(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
        """Each row in spreads from the centre, with NaN in gaps; and its gain."""
        grid, has_gain = self.kind.grid, self.kind.dense and not self.kind.network
        for span in spans(len(rows), _ROWS_AT_ONCE):
            raise_if_stopped()
            for values in self.matrix.rows(rows[span]):
                if grid:
                    values = Views.of(grid, values).pooled_points()
                elif self.is_table:
                    values = values[self._graded]
                known = ~np.isnan(values)
                gain = (
                    float(np.abs(values[known]).mean(dtype=float))
                    if has_gain and known.any()
                    else 1
                )
                yield (values / (gain or 1) - self.centre) / self.spread, gain or 1

    def smoothed(self, values: np.ndarray, width: float = _CHANGE_OVER) -> np.ndarray:
        """Over neighbouring voxels, or over each parcel's edges."""
        if network := self.kind.network:
            return network.sums(values) / np.maximum(network.degrees, 1)
        if not self.kind.grid:
            return values
        grid = self.kind.grid.coarse.grid
        return grid.local_mean(
            grid.box(values.astype(np.float32)), grid.inside.astype(np.float32), width
        )[grid.inside]

    def fingerprint(self, z: np.ndarray) -> np.ndarray:
        """People differ most surely in their detail.

        Scanners and states change the broad levels.
        """
        known, z, width = ~np.isnan(z), np.nan_to_num(z), fingerprint_width(self.matrix.shape)
        if self.is_table:
            return sketch_of(np.arcsinh(z), width)
        if network := self.kind.network:
            z = z - self.smoothed(z)[network.ends].sum(axis=0) + z.mean()
        elif self.kind.grid and self.kind.dense:
            z = z - self.smoothed(z, _DETAIL_BELOW)
        return unit_spread(sketch_of(np.tanh(unit_spread(z * known) / _CLIPPED_AT), width))

    def change(self, step: np.ndarray) -> tuple[float, float, int]:
        """The logs of its size and its peak, each over the usual; and where the peak is."""
        share, step = max(np.mean(~np.isnan(step)), 0.05), np.nan_to_num(step)
        size = np.abs(step / self.usual_change[0]).clip(max=_WILD).mean() / share
        local = np.abs(self.smoothed(step) / self.usual_change[1])
        peak = local.max() / max(np.median(local) / 0.67, 1)
        return float(np.log(size + _LEAST_CHANGE)), float(np.log1p(peak)), int(local.argmax())

    def place(self, point: int) -> int:
        """A table's column; or else the coarse voxel, parcel or vertex."""
        return int(np.flatnonzero(self._graded)[point]) if self.is_table else point

    @property
    def _graded(self) -> np.ndarray:
        assert isinstance(self.kind.layout, Columns)
        return self.kind.layout.graded


def _usual_size(steps: np.ndarray) -> np.ndarray:
    """Of each feature's change. One wild pair must not widen it, but a long tail does."""
    middle, far = np.quantile(np.abs(steps), [0.5, 0.9], axis=0)
    usual = np.maximum(middle / 0.67, far / 1.64)
    # A count or a code that mostly stays the same may still change by as much as people differ.
    return np.where(middle > 0, np.maximum(usual, 0.5 * np.median(usual)), np.maximum(usual, 1))


def _read_people(reader: _Reader, own_rows: list[np.ndarray]) -> tuple[np.ndarray, list[tuple]]:
    fingerprints, changes = [], []
    scans = reader.each(np.concatenate(own_rows))
    for rows in own_rows:
        recent: list[tuple[int, np.ndarray, float]] = []
        for row, (z, gain) in zip(rows, scans, strict=False):
            fingerprints.append(reader.fingerprint(z))
            for other, before, its_gain in recent:
                size, peak, point = reader.change(z - before)
                changes.append(
                    (other, row, size, peak, abs(np.log(gain / its_gain)), reader.place(point))
                )
            recent = [*recent, (row, z, gain)][-_COMPARED:]
    return np.array(fingerprints, np.float32), changes
