"""Every cause, by the kind of data that can have it.

The first cause that is evident is named. So a fault comes before those that it could feign. A
rounded map lacks data wherever it became 0, a moved one is blurred and lacks data at its edge, and
a lost region is also a blob.
"""

from ours_neuro.causes import (
    blank,
    brightness,
    cells,
    connectomes,
    copies,
    gaps,
    movement,
    orientation,
    regions,
    slabs,
    storage,
    stripes,
    texture,
    units,
)
from ours_neuro.causes.base import Cause

Causes = tuple[Cause, ...]

OF_FRAMES: Causes = (blank.Blank(),)
OF_SPARSE_MAPS: Causes = (blank.Blank(), copies.Copy(), gaps.Missing())

_OF_ALL_VALUES: Causes = (
    blank.Blank(),
    copies.Copy(),
    units.Sign(),
    storage.Rounded(),
    storage.Thresholded(),
    units.Gain(),
)

OF_SURFACES: Causes = (
    *_OF_ALL_VALUES,
    gaps.Missing(),
    storage.Clipped(),
    texture.Noise(),
    texture.Blur(),
    units.Offset(),
    regions.SignalLoss(),
    regions.Blob(),
)
OF_VOLUMES: Causes = (
    *_OF_ALL_VALUES,
    stripes.Wave(),
    orientation.Reoriented(),
    orientation.Mirrored(),
    movement.Warped(),
    movement.Moved(),
    gaps.LostSlice(),
    gaps.Missing(),
    storage.Clipped(),
    texture.Noise(),
    texture.Blur(),
    slabs.Slab(),
    slabs.OddSlice(),
    texture.Spikes(),
    units.Offset(),
    brightness.Bias(),
    regions.SignalLoss(),
    regions.Blob(),
)
OF_CONNECTOMES: Causes = (
    blank.Blank(),
    copies.Copy(),
    units.Sign(),
    units.Gain(),
    connectomes.Reordered(),
    gaps.DeadParcels(),
    connectomes.ShortRun(),
    connectomes.EdgeOffset(),
    connectomes.OddParcel(),
)
OF_COUNTS: Causes = (
    blank.Blank(),
    copies.Copy(),
    connectomes.Yield(),
    connectomes.Reordered(),
    gaps.DeadParcels(),
    connectomes.OddParcel(),
)
OF_TABLES: Causes = (
    copies.RowCopy(),
    cells.MiscodedLevel(),
    cells.Contradiction(),
    gaps.MissingCells(),
    cells.PoorQuality(),
    cells.OddCell(),
)
