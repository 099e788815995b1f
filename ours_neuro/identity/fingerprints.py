"""Read every scan once, to take its fingerprint and to compare it with its person's other scans.

Each scan is first *standardised*, in three steps. A volume is averaged onto the coarse grid. A
dense map, unless it is a connectome, is divided by its *gain*, which is its mean absolute value.
Then each value becomes a z-score, from the cohort's median and spread at that point. No covariate
is removed, since adjusting for the person would remove just what is sought.

The *fingerprint* is a count sketch of those z-scores, which keeps the correlations between scans
in at most a few thousand numbers. A dense volume or a connectome first loses its broad levels:
scanners and states of mind change those, while people differ most surely in the detail. Other data
are sketched with their levels.

The *change* between two scans of one person is their difference, measured against how much each
feature usually changes within a person. It feeds the check ``change``.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from ours_neuro.checks.integrity import sketch_of
from ours_neuro.checks.row import unit_spread
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix, spans
from ours_neuro.compute.stopping import raise_if_stopped
from ours_neuro.compute.tasks import run_tasks, worker_count
from ours_neuro.engine.columns import column_medians
from ours_neuro.geometry.views import Views
from ours_neuro.identity.similarity import rows_by_person
from ours_neuro.model.kinds import Kind
from ours_neuro.preparation.columns import Columns

# The fingerprints have about this many values in all, which is 32 MiB, within two limits.
_FINGERPRINT_VALUES = 2**23
_MIN_WIDTH = 1024  # the sketch then adds an error of about 0.03 to a correlation
_MAX_WIDTH = 4096  # and here of half that

# The centre and the spreads are learnt from about this many values, within two limits on the rows.
_SAMPLED_VALUES = 2**22
_MIN_SAMPLED_ROWS = 24  # a dozen pairs, however large the maps
_MAX_SAMPLED_ROWS = 200  # enough for a median and a spread

_ROWS_AT_ONCE = 16  # bounds the memory of one read
_TASKS_PER_WORKER = 4  # so that the workers end at about the same time

# The values from here on are judgements. These two are sigmas, in the coarse grid's steps.
_DETAIL_WIDTH = 1.0  # a fingerprint is what this smoothing takes away
_CHANGE_WIDTH = 1.0  # a change is smoothed this much before its peak is taken
# A fingerprint is softly clipped at this many spreads, so that an artefact which two scans share
# does not make them alike.
_FINGERPRINT_CLIP = 2.0
# Each scan is compared with this many of its person's scans before it, and so also after it.
_N_COMPARED = 2
# One feature's change counts as at most this many times its usual change.
_MAX_RELATIVE_CHANGE = 30
# Added to a change's size, whose usual value is near 1, so that identical scans have a finite log.
_CHANGE_FLOOR = 0.1
# A change's size is scaled up for missing values, as if at least this share of them were known.
_MIN_KNOWN_SHARE = 0.05
# No feature's usual change is taken as less than this share of the median feature's.
_MIN_USUAL_CHANGE_SHARE = 0.5

# Two quantiles of the absolute value of a standard normal, which turn such quantiles into spreads.
_NORMAL_MEDIAN = 0.67  # the 50% point
_NORMAL_90TH_PERCENTILE = 1.64  # the 90% point


@dataclass(frozen=True)
class Changes:
    """The changes between pairs of one person's scans.

    Attributes
    ----------
    pairs : ndarray of shape (n_pairs, 2)
        The two rows of each pair.
    sizes : ndarray of shape (n_pairs, 3)
        On a log scale, the size of the whole change, of its peak, and of the change in gain. The
        columns are ``Change.WHOLE``, ``Change.PEAK`` and ``Change.GAIN``.
    peak_locations : ndarray of shape (n_pairs,)
        Where each peak lies: a coarse voxel, a parcel, or else a feature.
    """

    pairs: np.ndarray
    sizes: np.ndarray
    peak_locations: np.ndarray


class _PairChange(NamedTuple):
    """One pair's entries in ``Changes``."""

    rows: tuple[int, int]
    sizes: tuple[float, float, float]
    peak_location: int


class _Scan(NamedTuple):
    """One standardised scan."""

    row: int
    z: np.ndarray  # in spreads from the centre; NaN for a missing value
    gain: float  # what it was divided by


def fingerprints_of(
    matrix: Matrix, kind: Kind, people: np.ndarray, budget: Budget
) -> tuple[np.ndarray, Changes]:
    """Return every row's fingerprint ``(n_rows, width)``, and the changes within each person.

    ``people`` has a number for each row's person. At least one person must have several scans.
    """
    rows_of_people = rows_by_person(people)
    reader = _ScanReader.learn(matrix, kind, rows_of_people)

    # A person's scans stay in one task, where they can be compared while they are in memory.
    n_tasks = min(len(rows_of_people), _TASKS_PER_WORKER * worker_count(budget))
    tasks = []
    for task_people in np.array_split(np.arange(len(rows_of_people)), n_tasks):
        tasks.append([rows_of_people[person] for person in task_people])
    results = run_tasks(partial(_read_people, reader), tasks, budget, "People")

    first_fingerprints, _ = results[0]
    fingerprints = np.empty((len(people), first_fingerprints.shape[1]), np.float32)
    changes: list[_PairChange] = []
    for task, (task_fingerprints, task_changes) in zip(tasks, results, strict=True):
        fingerprints[np.concatenate(task)] = task_fingerprints
        changes += task_changes

    return fingerprints, Changes(
        pairs=np.array([change.rows for change in changes], int),
        sizes=np.array([change.sizes for change in changes], float),
        peak_locations=np.array([change.peak_location for change in changes], int),
    )


def _read_people(
    reader: "_ScanReader", rows_of_people: list[np.ndarray]
) -> tuple[np.ndarray, list[_PairChange]]:
    """Return the fingerprints of these people's rows, in their order, and the changes in each."""
    fingerprints = []
    changes = []
    scans = reader.scans(np.concatenate(rows_of_people))
    for person_rows in rows_of_people:
        earlier_scans: deque[_Scan] = deque(maxlen=_N_COMPARED)
        for _ in person_rows:
            scan = next(scans)
            fingerprints.append(reader.fingerprint(scan.z))
            changes += [reader.change(earlier, scan) for earlier in earlier_scans]
            earlier_scans.append(scan)
    return np.array(fingerprints, np.float32), changes


@dataclass(frozen=True)
class _ScanReader:
    """Reads a cohort's scans in standardised form, and measures them.

    Its arrays have one value for each *point*: a coarse voxel of a volume, a graded column of a
    table, or else a feature. With the defaults, scans are neither centred nor scaled.

    Attributes
    ----------
    matrix : Matrix
        The scans as they were loaded.
    kind : Kind
        The sort of data.
    centre, spread : ndarray or float
        Each point's median, and its spread across the cohort.
    usual_change, usual_smoothed_change : ndarray or float
        The spread of the difference between two standardised scans of one person, as it is and
        after ``smoothed``.
    """

    matrix: Matrix
    kind: Kind
    centre: np.ndarray | float = 0.0
    spread: np.ndarray | float = 1.0
    usual_change: np.ndarray | float = 1.0
    usual_smoothed_change: np.ndarray | float = 1.0

    @classmethod
    def learn(cls, matrix: Matrix, kind: Kind, rows_of_people: list[np.ndarray]) -> "_ScanReader":
        """Return a reader whose centre, spread and usual change come from a sample of the scans.

        The sample starts with pairs: the first two scans of each person who has several, or of
        evenly spaced such people if not all fit. People with a single scan fill any room that is
        left. The centre and the spread are learnt from the whole sample, and the usual change from
        the pairs alone. So at least one person must have several scans.
        """
        n_sampled = _n_sampled_rows(matrix.shape)
        pairs = [rows[:2] for rows in rows_of_people if len(rows) > 1]
        pairs = pairs[:: math.ceil(2 * len(pairs) / n_sampled)]
        n_paired = 2 * len(pairs)
        room_left = max(n_sampled - n_paired, 0)  # whole pairs may overfill an odd sample by one
        singles = [rows for rows in rows_of_people if len(rows) == 1][:room_left]

        unscaled = cls(matrix, kind)
        sample = np.array([scan.z for scan in unscaled.scans(np.concatenate(pairs + singles))])
        centre = column_medians(sample)
        sample -= centre
        spread = kind.scaling.divisors(kind.scaling.spreads(sample, centre))

        first_scans = sample[0:n_paired:2]
        second_scans = sample[1:n_paired:2]
        differences = np.nan_to_num((second_scans - first_scans) / spread)
        smoothed = np.array([unscaled.smoothed(difference) for difference in differences])
        return cls(
            matrix=matrix,
            kind=kind,
            centre=centre,
            spread=spread,
            usual_change=_usual_change(differences),
            usual_smoothed_change=_usual_change(smoothed),
        )

    @property
    def _is_table(self) -> bool:
        """Return whether the rows are a table's, and not maps that were given as a matrix."""
        return isinstance(self.kind.layout, Columns) and not self.kind.dense

    @property
    def _graded(self) -> np.ndarray:
        """Return which features of a table have more than two values. Only those are used."""
        assert isinstance(self.kind.layout, Columns)
        return self.kind.layout.graded

    def scans(self, rows: np.ndarray) -> Iterator[_Scan]:
        """Yield these rows, standardised, reading only a few at a time."""
        for span in spans(len(rows), _ROWS_AT_ONCE):
            raise_if_stopped()
            for row, values in zip(rows[span], self.matrix.rows(rows[span]), strict=True):
                points = self._points(values)
                gain = self._gain(points)
                yield _Scan(row, (points / gain - self.centre) / self.spread, gain)

    def _points(self, values: np.ndarray) -> np.ndarray:
        """Return one row's values at the points."""
        if self.kind.grid:
            return Views.of(self.kind.grid, values).pooled_points()
        if self._is_table:
            return values[self._graded]
        return values

    def _gain(self, points: np.ndarray) -> float:
        """Return what to divide a scan by, so that its overall intensity does not count.

        For a dense map, that is the mean absolute value of its known points. It is 1, which changes
        nothing, for connectomes, tables and sparse maps, and for a map that is all 0 or missing.
        """
        if not self.kind.dense or self.kind.network:
            return 1.0
        known = points[~np.isnan(points)]
        if not len(known):
            return 1.0
        gain = float(np.abs(known).mean(dtype=float))
        return gain if gain > 0 else 1.0

    def smoothed(self, values: np.ndarray, width: float = _CHANGE_WIDTH) -> np.ndarray:
        """Return the values averaged over neighbouring points, where the data have neighbours.

        For a volume that is a local mean with a sigma of ``width`` steps. For a connectome it is
        the mean of each parcel's edges, so the result has one value for each parcel.
        """
        network = self.kind.network
        if network:
            return network.sums(values) / np.maximum(network.degrees, 1)
        if self.kind.grid:
            grid = self.kind.grid.coarse.grid
            box = grid.box(values.astype(np.float32))
            return grid.local_mean(box, known=None, width=width)[grid.inside]
        return values

    def fingerprint(self, z: np.ndarray) -> np.ndarray:
        """Return the count sketch ``(width,)`` of a standardised scan ``z`` ``(n_points,)``.

        Missing values count as 0. A table's row keeps its size. Any other scan is softly clipped,
        and its sketch is scaled to a root mean square of 1, so that only its pattern counts. Before
        that, a dense volume loses its local mean, and a connectome the means of its parcels.
        """
        is_known = ~np.isnan(z)
        z = np.nan_to_num(z)
        width = _fingerprint_width(self.matrix.shape)
        if self._is_table:
            # A row keeps its size, which is part of who it is. The arcsinh tames a wild cell.
            return sketch_of(np.arcsinh(z), width)

        detail = z
        network = self.kind.network
        if network:
            # Double centring: each edge loses the means of its two parcels.
            detail = z - self.smoothed(z)[network.ends].sum(axis=0) + z.mean()
        elif self.kind.grid and self.kind.dense:
            detail = z - self.smoothed(z, _DETAIL_WIDTH)

        clipped = np.tanh(unit_spread(detail * is_known) / _FINGERPRINT_CLIP)
        return unit_spread(sketch_of(clipped, width))

    def change(self, earlier: _Scan, later: _Scan) -> _PairChange:
        """Measure how one scan of a person differs from another, against the usual change."""
        difference = later.z - earlier.z
        known_share = max(np.mean(~np.isnan(difference)), _MIN_KNOWN_SHARE)
        difference = np.nan_to_num(difference)

        relative = np.abs(difference / self.usual_change).clip(max=_MAX_RELATIVE_CHANGE)
        whole = relative.mean() / known_share

        # If the pair differs more than usual everywhere, a peak must stand out from that too.
        local = np.abs(self.smoothed(difference) / self.usual_smoothed_change)
        peak = local.max() / max(np.median(local) / _NORMAL_MEDIAN, 1)
        peak_location = int(local.argmax())
        if self._is_table:
            peak_location = int(np.flatnonzero(self._graded)[peak_location])

        sizes = (
            float(np.log(whole + _CHANGE_FLOOR)),
            float(np.log1p(peak)),
            abs(np.log(later.gain / earlier.gain)),
        )
        return _PairChange((earlier.row, later.row), sizes, peak_location)


def _usual_change(differences: np.ndarray) -> np.ndarray:
    """Return the spread of each column of the differences ``(n_pairs, n_points)``.

    It comes from two quantiles, so that a long tail widens it, but one wild pair does not.
    """
    median, upper = np.quantile(np.abs(differences), [0.5, 0.9], axis=0)
    spreads = np.maximum(median / _NORMAL_MEDIAN, upper / _NORMAL_90TH_PERCENTILE)
    floored = np.maximum(spreads, _MIN_USUAL_CHANGE_SHARE * np.median(spreads))

    # A count or a code that mostly stays the same may still change by as much as people differ,
    # which is 1 in these units.
    return np.where(median > 0, floored, np.maximum(spreads, 1))


def _fingerprint_width(shape: tuple[int, int]) -> int:
    """Return the most values that a fingerprint may have, for a matrix of this shape."""
    n_rows, n_features = shape
    return min(n_features, int(np.clip(_FINGERPRINT_VALUES // n_rows, _MIN_WIDTH, _MAX_WIDTH)))


def _n_sampled_rows(shape: tuple[int, int]) -> int:
    """Return from how many rows of a matrix of this shape the reader should learn."""
    n_rows, n_features = shape
    affordable = _SAMPLED_VALUES // n_features
    return min(n_rows, int(np.clip(affordable, _MIN_SAMPLED_ROWS, _MAX_SAMPLED_ROWS)))
