"""Every cause, by the kind of data that can have it.

Order decides ties, and among those that settle.
"""

from ours_neuro.causes import cells, lost, moved, network, regions, spectrum, whole
from ours_neuro.causes.base import Cause

Causes = tuple[Cause, ...]

OF_FRAMES: Causes = (whole.Blank(),)
OF_SPARSE_MAPS: Causes = (*OF_FRAMES, whole.Copy(), lost.Missing())
_OF_DENSE_MAPS: Causes = (
    *OF_SPARSE_MAPS,
    whole.Sign(),
    whole.Gain(),
    whole.Offset(),
    lost.Thresholded(),
    lost.Rounded(),
    lost.Clipped(),
    spectrum.Noise(),
    spectrum.Blur(),
)
OF_SURFACES: Causes = (*_OF_DENSE_MAPS, regions.Blob())
OF_VOLUMES: Causes = (
    *_OF_DENSE_MAPS,
    moved.Mirrored(),
    moved.Moved(),
    moved.Warped(),
    spectrum.Wave(),
    lost.LostSlice(),
    regions.Bias(),
    regions.Slab(),
    regions.OddSlice(),
    regions.FaintRegion(),
    regions.SmoothBlob(),
    regions.SingleVoxels(),
)
OF_CONNECTOMES: Causes = (
    whole.Blank(),
    whole.Copy(),
    whole.Sign(),
    whole.Gain(),
    network.DeadParcels(),
    network.EdgeOffset(),
    network.ShortRun(),
    network.Reordered(),
    network.OddParcel(),
)
OF_COUNTS: Causes = (
    whole.Blank(),
    whole.Copy(),
    network.Yield(),
    network.DeadParcels(),
    network.Reordered(),
    network.OddParcel(),
)
OF_TABLES: Causes = (
    whole.RowCopy(),
    cells.MiscodedLevel(),
    cells.Contradiction(),
    lost.MissingCells(),
    cells.PoorQuality(),
    cells.OddCell(),
)
