"""The words for counts and for the data, which the terminal, the pages and the methods share."""

from collections.abc import Sequence

from ours_neuro.inputs.formats.base import OfParcels, Space
from ours_neuro.inputs.formats.cifti import CiftiSpace
from ours_neuro.inputs.formats.nifti import VolumeSpace
from ours_neuro.inputs.formats.parcels import EdgeSpace
from ours_neuro.model.kinds import Kind, TableRows


def counted(number: int, noun: str) -> str:
    """Return "1 scan", "2 scans" and so on."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def joined(parts: Sequence[str], conjunction: str = "and") -> str:
    """Return "a", "a and b", "a, b and c" and so on."""
    if len(parts) < 2:
        return "".join(parts)
    return f"{', '.join(parts[:-1])} {conjunction} {parts[-1]}"


def row_noun(kind: Kind) -> str:
    """Return what one observation is called. A table's rows need not be scans."""
    if kind.in_time:
        return "frame"
    return "observation" if isinstance(kind, TableRows) else "scan"


def locations_noun(space: Space) -> str:
    """Return what the locations of a space are called, in the plural."""
    if isinstance(space, EdgeSpace):
        return "edges"
    if isinstance(space, OfParcels):
        return "parcels"
    if isinstance(space, CiftiSpace):
        return "grayordinates"
    return "voxels" if isinstance(space, VolumeSpace) else "vertices"
