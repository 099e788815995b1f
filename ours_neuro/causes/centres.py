"""Try some causes on each subgroup's centre, as if it were one scan.

Sites differ in gain, contrast, noise and smoothness. None of those changes where the detail lies,
so a subgroup has failed if a reversed sign, a mirror or a movement makes its detail agree far
better with that of the others. Such a subgroup is a batch however large it is.
"""

from collections.abc import Sequence

import numpy as np

from ours_neuro.causes.base import Cause
from ours_neuro.causes.movement import Moved, Warped
from ours_neuro.causes.orientation import Mirrored, Reoriented
from ours_neuro.causes.units import Sign
from ours_neuro.checks.base import FeatureMap
from ours_neuro.checks.row import correlation_z
from ours_neuro.descriptions.scan import Scan
from ours_neuro.diagnoses.diagnosis import Diagnosis
from ours_neuro.geometry.grid import Grid
from ours_neuro.geometry.views import Views
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.preparation.columns import Columns

# These are judgements. A repaired centre correlates at least this well with the typical one. Below
# it, the subgroups show different things, such as two tasks.
_FITS_FROM = 0.4
# The repair leaves at most this share of the disagreement,
_MOST_LEFT = 0.6
# and adds at least this much to the correlation. The distortions of sites differ by less.
_LEAST_GAIN = 0.15
# A cause is preferred to a simpler one only if its repair correlates better by this much.
_MARGIN = 0.05

# The causes that are tried on a volume, the simplest first.
_OF_VOLUMES = (Sign(), Mirrored(), Moved(), Reoriented(), Warped())


def failures_among(
    centres: Sequence[np.ndarray], counts: np.ndarray, layout: Layout | Columns, grid: Grid | None
) -> list[Diagnosis | None]:
    """Return the failure that each centre shows, or None.

    ``counts`` are the subgroups' sizes. Each centre is held against the one with which most scans
    agree, and then against the one most like it or its negative, among those that agree better. In
    a cohort of several sites, that is the rest of its own site.
    """
    if grid and not grid.axes:
        grid = None
    details = [_detail(grid, centre) for centre in centres]
    agreements = np.array([[_correlation(one, other) for other in details] for one in details])
    support = agreements @ counts
    causes = _OF_VOLUMES if grid else (Sign(),)

    failures: list[Diagnosis | None] = []
    for centre, own_support, own_agreements in zip(centres, support, agreements, strict=True):
        better = np.flatnonzero(support > own_support)
        failure = None
        if len(better):
            references = [support.argmax(), better[np.abs(own_agreements[better]).argmax()]]
            for reference in dict.fromkeys(references):
                scan = _as_scan(centre, np.nan_to_num(centres[reference]), layout, grid)
                failure = failure or _failure(scan, causes)
        failures.append(failure)
    return failures


def _as_scan(
    centre: np.ndarray, typical: np.ndarray, layout: Layout | Columns, grid: Grid | None
) -> Scan:
    """Return a centre as a scan, whose one view of the anatomy is its detail."""
    detail = _detail(grid, centre)
    view = FeatureMap(
        values=np.nan_to_num(detail),
        known=~np.isnan(detail),
        mean=np.nan_to_num(_detail(grid, typical)),
        variance=np.ones_like(detail),
    )
    return Scan(
        values=centre,
        expected=typical,
        spread=np.ones_like(typical),
        residual=np.zeros_like(typical),
        layout=layout,
        on_grid=grid,
        feature_maps=lambda name: {"detail": view},
    )


def _failure(scan: Scan, causes: Sequence[Cause]) -> Diagnosis | None:
    """Return the diagnosis of the cause whose repair fits best, if any fits well enough."""
    typical_detail = _detail(scan.on_grid, scan.expected)
    before = _correlation(_detail(scan.on_grid, scan.values), typical_detail)
    needed = max(_FITS_FROM, before + _LEAST_GAIN, 1 - _MOST_LEFT * (1 - before))

    failure = None
    for cause in causes:
        fit = cause.fit(scan) if needed < 1 else None
        if fit is None or fit.repair is None:
            continue
        after = _correlation(_detail(scan.on_grid, fit.repair()), typical_detail)
        if after >= needed:
            failure = fit.diagnosis
            needed = after + _MARGIN
    return failure


def _detail(grid: Grid | None, values: np.ndarray) -> np.ndarray:
    """Return a volume's detail on the coarse grid, or any other map as it is."""
    return Views.of(grid, values).anatomy["anatomy.detail"] if grid else values


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    in_both = ~np.isnan(first + second)
    return float(np.tanh(correlation_z(first[in_both], second[in_both])))
