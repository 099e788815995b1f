"""Words for where a finding lies, and for how far it extends."""

import numpy as np

from ours_neuro.checks.base import roughly
from ours_neuro.descriptions.scan import Scan
from ours_neuro.geometry.grid import Grid

# The words for the low and the high end of each world axis, in the order in which they are said.
_ENDS_BY_WORLD_AXIS = {2: ("bottom", "top"), 1: ("back", "front"), 0: ("left", "right")}
# A location gets no word for an axis if it is within this share of the mask's extent from the
# middle. That is about 15 mm in an adult human. It is a judgement.
_MIDDLE_SHARE = 0.1
# A location is at the edge if the mask ends within so many steps of it, which is about 1 cm.
_EDGE_STEPS = 2.5


def percent(share: float) -> str:
    """Return a share as a percentage, such as "12%", or "0.3%" for a small one."""
    if 0 < share < 0.0095:
        return f"{roughly(100 * share, digits=1)}%"
    return f"{share:.0%}"


def extent_and_place(scan: Scan, share: float, feature: int) -> str:
    """Return words such as "in 2% of the mask, at the top edge, around (10, -32, 76) mm"."""
    if scan.on_grid:
        return f"in {percent(share)} of the mask, {place(scan, feature)}"

    n_features = len(scan.values)
    n_affected = round(share * n_features)
    if n_affected <= 1:
        return f"at {scan.layout.describe(feature)}"
    return f"at {n_affected:,} of its {n_features:,} locations, {place(scan, feature)}"


def place(scan: Scan, feature: int) -> str:
    """Return words such as "at the top edge, around (10, -32, 76) mm"."""
    location = scan.layout.describe(feature)
    if not scan.on_grid:
        return f"most of all at {location}"
    return f"{part_of_mask(scan.grid, feature)}, around {location}"


def part_of_mask(grid: Grid, feature: int) -> str:
    """Return "near the middle", or words such as "towards the back left" and "at the top edge"."""
    voxel = grid.slice_numbers[:, feature]
    from_middle = (voxel + 0.5) / grid.inside.shape - 0.5  # from -0.5 to 0.5 along each axis
    axis_by_world_axis = {grid.world_axis(axis): axis for axis in grid.long_axes}

    words = []
    for world_axis, (low_end, high_end) in _ENDS_BY_WORLD_AXIS.items():
        if world_axis not in axis_by_world_axis:
            continue
        axis = axis_by_world_axis[world_axis]
        offset = from_middle[axis] * grid.world_direction(axis)
        if abs(offset) > _MIDDLE_SHARE:
            words.append(high_end if offset > 0 else low_end)

    if not words:
        return "near the middle"
    if _is_at_edge(grid, feature):
        return f"at the {' '.join(words)} edge"
    return f"towards the {' '.join(words)}"


def _is_at_edge(grid: Grid, feature: int) -> bool:
    """Return whether a line from the mask's middle leaves the mask for good just beyond here.

    So the rim of a hole, such as a ventricle, is no edge.
    """
    position = grid.positions[:, feature]
    outwards = np.zeros(3)
    outwards[grid.long_axes] = position[grid.long_axes]
    outwards /= max(float(np.linalg.norm(outwards)), grid.step)

    distances = np.arange(_EDGE_STEPS * grid.step, grid.extents.max(), grid.step)
    return not grid.contains(position[:, None] + outwards[:, None] * distances).any()
