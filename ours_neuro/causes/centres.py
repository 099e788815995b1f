"""Try the causes on each subgroup's centre, as if it were one scan.

Sites differ in gain, contrast, noise and smoothness. None of those changes where the detail lies.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ours_neuro.causes.base import Cause, Diagnosis, Scan
from ours_neuro.causes.moved import Mirrored, Moved, Warped
from ours_neuro.causes.whole import Sign
from ours_neuro.checks.row import correlation_z
from ours_neuro.geometry.grid import Grid
from ours_neuro.geometry.views import Views

_FITS_FROM = 0.4  # a correlation; below it the subgroups show different things, such as two tasks
_MOST_LEFT = 0.6  # of the disagreement, once the centre is repaired
_LEAST_GAIN = 0.15  # in the correlation; sites' distortions differ by less


def failures_among(
    centres: Sequence[np.ndarray],
    counts: np.ndarray,
    describe: Callable[[int], str],
    grid: Grid | None,
) -> list[Diagnosis | None]:
    """Each centre is held against the one with which most scans agree."""
    agreements = np.array([[_agreement(grid, a, b) for b in centres] for a in centres])
    typical = np.nan_to_num(centres[int(np.argmax(agreements @ counts))])
    causes: list[Cause] = [Sign()]
    templates = {}
    if grid and grid.axes:
        causes += Mirrored(), Moved(), Warped()
        detail = np.nan_to_num(Views.of(grid, typical).anatomy["anatomy.detail"])
        templates = {"anatomy.detail": (detail, np.ones_like(detail))}
    scan = Scan(typical, typical, 0 * typical, 0 * typical, describe, grid, templates=templates)
    return [_failure(replace(scan, values=centre), causes) for centre in centres]


def _failure(scan: Scan, causes: Sequence[Cause]) -> Diagnosis | None:
    before = _agreement(scan.on_grid, scan.values, scan.expected)
    needed = max(_FITS_FROM, before + _LEAST_GAIN, 1 - _MOST_LEFT * (1 - before))
    found = []
    for cause in causes if needed < 1 else ():
        if (repair := cause.fit(scan)) and repair.values:
            after = _agreement(scan.on_grid, repair.values(), scan.expected)
            found += [(after - cause.freedom / 2, repair.diagnosis)] * (after >= needed)
    return max(found, key=lambda each: each[0])[1] if found else None


def _agreement(grid: Grid | None, first: np.ndarray, second: np.ndarray) -> float:
    if grid and grid.axes:
        first, second = (Views.of(grid, each).anatomy["anatomy.detail"] for each in (first, second))
    both = ~np.isnan(first + second)
    return float(np.tanh(correlation_z(first[both], second[both])))
