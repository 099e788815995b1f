"""Tell a slice that stands out from both of its neighbours from the edge of a step or a gap."""

from typing import NamedTuple

import numpy as np

from ours_neuro.checks.base import CheckResult, roughly
from ours_neuro.checks.focal import SLICE_VOXELS
from ours_neuro.checks.row import TINY
from ours_neuro.descriptions.base import Description, as_checked
from ours_neuro.descriptions.places import percent
from ours_neuro.descriptions.regions import describe_deviation, deviating_region
from ours_neuro.descriptions.scan import Scan
from ours_neuro.geometry.boxes import slice_sums

# The data end at a slice if, within two slices of it, the share of the mask that has data falls by
# more than this. It is a judgement.
_DROP_AT_AN_EDGE = 0.3
_EDGE_REACH = 2
# A step is described as such from this many times the usual change between slices.
_LEAST_STEP = 2.0
# A difference is local if a tenth of the slice holds this share of it. For even noise that is 26%.
_LOCAL_FROM = 0.5


class SliceContrast(NamedTuple):
    """How a slice differs from its neighbours, as multiples of the usual change between slices."""

    axis: int
    number: int
    to_nearer: float  # from the neighbour that it resembles more
    to_further: float  # from the other one
    across: float  # between the two neighbours
    is_local: bool  # whether the difference lies in a small part of the slice

    @property
    def is_step(self) -> bool:
        """Return whether the neighbours differ from each other more than from this slice."""
        return self.across > self.to_further or self.to_nearer - 1 < (self.to_further - 1) / 4


def known_shares(scan: Scan, axis: int) -> np.ndarray:
    """Return the share of each slice that has data, or NaN for a slice that is too small."""
    n_voxels = np.bincount(scan.grid.slice_numbers[axis])
    n_known = np.bincount(scan.grid.slice_numbers[axis], scan.known)
    return n_known / np.where(n_voxels >= SLICE_VOXELS, n_voxels, np.nan)


def data_end_at(scan: Scan, axis: int, number: int) -> bool:
    """Return whether the share of the mask that has data changes steeply around this slice."""
    nearby = known_shares(scan, axis)[max(number - _EDGE_REACH, 0) : number + _EDGE_REACH + 1]
    nearby = nearby[np.isfinite(nearby)]
    return len(nearby) > 1 and bool(np.ptp(nearby) > _DROP_AT_AN_EDGE)


def slice_contrast(scan: Scan, result: CheckResult) -> SliceContrast:
    """Return the contrast of the slice that the check saw, or of a neighbour that has more.

    An odd slice disturbs the statistics of its neighbours too, so the check may be one off.
    """
    axis = result.finding.part % 3
    z = np.moveaxis(scan.grid.box(scan.visible_z.astype(np.float32)), axis, 0)
    known = np.moveaxis(scan.grid.box(scan.known), axis, 0)

    def changes(distance: int) -> np.ndarray:
        """Return the mean absolute change from each slice to the one so much further on."""
        both = known[distance:] & known[:-distance]
        sums = slice_sums(np.abs(z[distance:] - z[:-distance]) * both, 0)
        return sums / np.maximum(both.sum(axis=(1, 2)), 1)

    steps = changes(1)
    usual = float(np.median(steps)) + TINY
    # Entry n of these belongs to slice n + 1, as in the check.
    nearer = np.minimum(steps[:-1], steps[1:])
    further = np.maximum(steps[:-1], steps[1:])

    first = max(result.finding.location - 1, 0)
    entry = first + int(nearer[first : result.finding.location + 2].argmax())

    before, here, after = z[entry : entry + 3]
    in_all_three = known[entry : entry + 3].all(axis=0)
    differences = np.sort(np.abs(2 * here - before - after)[in_all_three])
    n_largest = len(differences) // 10 + 1
    return SliceContrast(
        axis=axis,
        number=entry + 1,
        to_nearer=float(nearer[entry] / usual),
        to_further=float(further[max(entry - 1, 0) : entry + 2].max() / usual),
        across=float(changes(2)[entry] / usual),
        is_local=bool(differences[-n_largest:].sum() > _LOCAL_FROM * differences.sum()),
    )


def name_slice(scan: Scan, axis: int, number: int) -> tuple[str, int]:
    """Return words such as "the axial slice through (0, -18, 40) mm", and the feature they name."""
    feature = scan.grid.feature_in_slice(axis, number)
    words = f"the {scan.grid.slice_name(axis)} slice through {scan.layout.describe(feature)}"
    return words, feature


def describe_slice(scan: Scan, result: CheckResult) -> Description:
    """Return what the check of slices saw: the data's end, a blob, a step or an odd slice."""
    axis = result.finding.part % 3
    number = result.finding.location + 1
    words, feature = name_slice(scan, axis, number)

    if data_end_at(scan, axis, number):
        share = float(np.mean(~scan.known))
        sentence = f"its data end near {words}, and {percent(share)} of the mask has none"
        return Description(sentence, feature, {"share": share})

    contrast = slice_contrast(scan, result)
    if contrast.is_local or (contrast.is_step and contrast.to_further < _LEAST_STEP):
        return describe_deviation(scan, deviating_region(scan))
    if contrast.is_step:
        sentence = (
            f"its values change {roughly(contrast.to_further)} times as much near {words} as they "
            "do between its other slices"
        )
        return Description(sentence, feature, {"times": contrast.to_further})
    return as_checked(scan, result)
