"""Choose which scans get a copy in `viewer/`, and how fine each is, within a budget of bytes.

The flagged scans, and those that are shown beside them, stay whole. The others are thinned alike
until they all fit. If even the thinnest copies do not fit, the lowest ranks get none.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from ours_neuro.outputs.results import Outcome
from ours_neuro.report.previews import related_rows, rows_with_cards
from ours_neuro.report.viewer.parts import Part

# What one analysis may put in `viewer/`. It is a judgement of what can still be copied to a laptop.
BUDGET_BYTES = 300_000_000
# If not everything fits, the whole copies may take this share of the budget.
_WHOLE_SHARE = 0.5
# Base64 takes four bytes for three. Noise does not compress.
_BYTES_PER_VALUE = 4 / 3
# A run of zeros nearly vanishes. This is an estimate on the high side.
_BYTES_PER_EMPTY_POINT = 0.05
# The z-maps are smooth, so they are thinned to at most so many voxels along any side.
_MAX_Z_MAP_LENGTH = 128
# The viewer shows two ordinary scans, and needs a third for when one of them is the chosen scan.
_N_ORDINARY = 3
# They lie this far down the ranking, in the middle of its best third. Half-way down, a real cohort
# still has plain artefacts, and the very best scans would make every other look bad.
_ORDINARY_PLACE = 5 / 6


class Thinning(NamedTuple):
    """Every how many voxels along each axis are kept, in a scan and in its two z-maps."""

    scan: int
    z_maps: int


# The coarser copies, in the order in which they are tried. Each is about half the one before.
_COARSER = (Thinning(1, 2), Thinning(1, 4), Thinning(2, 4), Thinning(3, 6), Thinning(4, 8))


def finest_thinning(parts: Sequence[Part]) -> Thinning:
    """Return the thinning of a whole copy, in which the scan keeps every voxel."""
    lengths = [max(part.features.shape) for part in parts if part.form == "voxels"]
    return Thinning(scan=1, z_maps=math.ceil(max(lengths, default=1) / _MAX_Z_MAP_LENGTH))


def ordinary_rows(outcome: Outcome) -> dict[int, list[int]]:
    """Return, for each subgroup's label, a few regular rows from the better part of its ranking.

    A median is far smoother than any scan, so a rater also needs to see real ones.
    """
    ranking = outcome.verdicts.ranking
    subgroups = outcome.results.rows.subgroups
    chosen = {}
    for label in np.unique(subgroups).tolist():
        members = ranking[subgroups[ranking] == label]
        from_place = np.abs(np.arange(len(members)) - int(_ORDINARY_PLACE * len(members)))
        members = members[np.argsort(from_place, kind="stable")]
        is_regular = outcome.verdicts.category[members] == "regular"
        chosen[label] = members[is_regular][:_N_ORDINARY].tolist()
    return chosen


def with_companions(outcome: Outcome, rows: Iterable[int]) -> list[int]:
    """Return the ordinary rows, and then each of these rows with its related ones, once each."""
    needed = list(chain(*ordinary_rows(outcome).values()))
    for row in rows:
        needed += [int(row), *related_rows(outcome.results, int(row))]
    return list(dict.fromkeys(needed))


def plan_copies(outcome: Outcome, parts: Sequence[Part]) -> dict[int, Thinning]:
    """Return the thinning of each row that gets a copy."""
    finest = finest_thinning(parts)
    whole_bytes = _bytes_of_copy(parts, finest)
    wanted = with_companions(outcome, [*rows_with_cards(outcome), *outcome.verdicts.flagged])
    ranking = outcome.verdicts.ranking.tolist()
    if outcome.results.model.kind.in_time:  # all the frames would be a second copy of the run
        ranking = wanted
    if len(ranking) * whole_bytes <= BUDGET_BYTES:
        return dict.fromkeys(ranking, finest)

    plan = dict.fromkeys(wanted[: int(_WHOLE_SHARE * BUDGET_BYTES / whole_bytes)], finest)
    others = [row for row in ranking if row not in plan]
    bytes_left = BUDGET_BYTES - len(plan) * whole_bytes
    for coarser in _COARSER:
        thinning = Thinning(coarser.scan, max(coarser.z_maps, finest.z_maps))
        n_fitting = int(bytes_left / _bytes_of_copy(parts, thinning))
        if n_fitting >= len(others):
            break
    return plan | dict.fromkeys(others[:n_fitting], thinning)


def _bytes_of_copy(parts: Sequence[Part], thinning: Thinning) -> float:
    """Return about the most that the file of one scan takes."""
    n_bytes = 0.0
    for part in parts:
        for map_thinning in (thinning.scan, thinning.z_maps, thinning.z_maps):
            features = part.thinned(map_thinning)
            n_values = np.count_nonzero(features >= 0)
            n_bytes += n_values * _BYTES_PER_VALUE
            n_bytes += (features.size - n_values) * _BYTES_PER_EMPTY_POINT
    return n_bytes
