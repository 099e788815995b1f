"""The two base classes of every format: ``Space`` for its geometry and ``ImageFile`` for its files.

A map is always a flat vector, with one value for each location of its space. Volumes are flattened
in Fortran order, which is how NIfTI stores them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

import nibabel as nib
import numpy as np

from ours_neuro.compute.stopping import raise_if_stopped
from ours_neuro.files import reading
from ours_neuro.options import InputOptions

# A TR of this many seconds or more is not believed. The limit is a judgement.
_MAX_TR = 30


@dataclass(frozen=True, eq=False)
class Space:
    """The geometry that maps live on. This base class is the vertices of one surface.

    Attributes
    ----------
    name
        The type of space. Messages show it and model files store it, so it must never change.
    shape
        The shape of one map before it is flattened.
    """

    name: ClassVar[str]
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        """The number of locations in a map."""
        return int(np.prod(self.shape))

    @property
    def may_be_longer(self) -> bool:
        """Whether there may be more locations after the last, of which the file says nothing."""
        return False

    def matches(self, other: "Space") -> bool:
        """Return whether maps on this space can be brought onto ``other`` without resampling."""
        return self.name == other.name and self.shape == other.shape

    def move(self, values: np.ndarray, target: "Space") -> np.ndarray:
        """Return a map of this space as a map of ``target``. The result may be ``values``."""
        return values

    def describe(self, index: int) -> str:
        """Return the words for one location, such as "vertex 12"."""
        return f"vertex {index}"

    def surfaces(self) -> list[tuple[str, np.ndarray]]:
        """Return a pair of side and locations for each hemisphere, the left one first.

        The side is "left", "right", or "" if it is unknown. The locations, ``(n_vertices,)``, give
        each vertex's index in a map, or -1 for a vertex that has no value.
        """
        return [("", np.arange(self.size))]

    def volume_around(self, index: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the map as a 3D array with its affine, or None if ``index`` is not a voxel."""
        return None

    @property
    def side(self) -> str:
        """The hemisphere, "left" or "right", if the maps are known to hold just one; else ""."""
        sides = [side for side, _ in self.surfaces()]
        return sides[0] if len(sides) == 1 else ""

    def record(self) -> dict[str, Any]:
        """Return what the model file stores about this space. The keys must never change."""
        return {"type": self.name, "shape": list(self.shape)}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        """Return the space that ``record`` described."""
        return cls(tuple(record["shape"]))

    @property
    def summary(self) -> str:
        """The words for the space in a command's first line. An error gives all of ``str``."""
        return str(self)

    @property
    def details(self) -> str:
        """A sentence with what ``summary`` leaves out, or ""."""
        return ""

    def __str__(self) -> str:
        return f"{self.name} surface of {self.size} locations"


class OfParcels:
    """A marker for spaces whose locations are whole regions or edges, and have no neighbours."""


@dataclass(frozen=True, eq=False)
class FreeSurferSpace(Space):
    """The vertices of one FreeSurfer hemisphere."""

    name = "freesurfer"

    def matches(self, other: Space) -> bool:
        """Return whether ``other`` is a FreeSurfer surface of the same size.

        A volume of one column matches too, since models of format 1 store a NIfTI overlay as one.
        """
        is_column = other.name == "volume" and other.shape == (self.size, 1, 1)
        return is_column or (isinstance(other, FreeSurferSpace) and self.shape == other.shape)


@dataclass(frozen=True)
class ImageFile:
    """A file whose header has been read. Each format is a subclass.

    Attributes
    ----------
    endings
        A regular expression for the format's file endings, which are cut off a name to give its id.
    image_type
        The nibabel class that holds this format in memory, or ``()`` if none is taken as input.
    writes
        The type of space whose maps this format writes, and the extension that they get.
    path
        The file as the user named it.
    space
        The geometry of its maps.
    n_maps
        How many maps it holds.
    """

    endings: ClassVar[str]
    image_type: ClassVar[Any] = ()
    writes: ClassVar[tuple[type[Space], str] | None] = None

    path: Path
    space: Space
    n_maps: int

    @classmethod
    def recognises(cls, path: Path, first_bytes: bytes) -> bool:
        """Return whether the file is of this format."""
        raise NotImplementedError

    @classmethod
    def parts_of(cls, path: Path) -> list[Path]:
        """Return the other files of the same image, such as the header of a data file."""
        return []

    @classmethod
    def open(cls, path: Path) -> Self:
        """Read the file's header, and return the opened file."""
        space, n_maps = cls.space_of(nib.load(path))
        return cls(path, space, n_maps)

    @classmethod
    def open_as(cls, path: Path, options: InputOptions) -> Self:
        """Open the file as ``options`` ask. A format that has several readings overrides this."""
        return cls.open(path)

    @classmethod
    def space_of(cls, image: Any) -> tuple[Space, int]:
        """Return a nibabel image's space and number of maps. Raise ValueError if it holds none."""
        raise NotImplementedError

    @classmethod
    def maps_of(cls, image: Any) -> np.ndarray:
        """Return all of a nibabel image's maps, as ``(n_maps, n_locations)`` in float32."""
        raise NotImplementedError

    @classmethod
    def encode(cls, space: Any, maps: np.ndarray, as_stack: bool) -> bytes:
        """Return the content of a file that holds ``maps``, which is ``(n_maps, n_locations)``.

        ``as_stack`` tells a stack of one map from a single map, for formats in which they differ.
        """
        raise NotImplementedError

    def read(self, map_numbers: Sequence[int]) -> Iterator[np.ndarray]:
        """Yield the maps that have these numbers, flat and in float32.

        The numbers count from 0 and must ascend, since a compressed file is read in one pass.
        """
        return (
            values.astype(np.float32, copy=False) for values in self.read_as_stored(map_numbers)
        )

    def read_as_stored(self, map_numbers: Sequence[int]) -> Iterator[np.ndarray]:
        """Yield the same maps as ``read``, but let small integers keep their type."""
        with reading(self.path), np.errstate(over="ignore", invalid="ignore"):
            for values in self._decode(map_numbers):
                raise_if_stopped()
                yield values

    def _decode(self, map_numbers: Sequence[int]) -> Iterator[np.ndarray]:
        """Yield the flat maps. A format overrides this to avoid loading the whole file."""
        maps = self.maps_of(nib.load(self.path))
        return (maps[map_number] for map_number in map_numbers)

    def header_fields(self) -> dict[str, str]:
        """Return the facts in the header that may tell sites or pipelines apart, by their names."""
        return {"grid": str(self.space)}

    def is_cut_short(self) -> bool:
        """Return whether the file's size alone shows that it ends early."""
        return False

    def statistic(self) -> str:
        """Return the statistic that the header names, such as "t test", or else ""."""
        return ""

    def labels(self) -> list[str]:
        """Return the names of the maps, or an empty list if they have none."""
        return []

    def lacks_orientation(self) -> bool:
        """Return whether this is a volume whose header does not say which side is left."""
        return False

    def n_frames(self) -> int | None:
        """Return the length of the run from which the map was computed, if that is known."""
        return None

    def repetition_time(self) -> float | None:
        """Return the TR in seconds, or None if the header gives no believable one."""
        return None


def believable_tr(seconds: float) -> float | None:
    """Return a header's step in time if it can be a repetition time, and otherwise None."""
    return seconds if 0 < seconds < _MAX_TR else None


def describe_voxel(affine: np.ndarray, voxel: Any, unit: str = "mm") -> str:
    """Return a voxel's rounded world coordinates as text, such as "(10, -32, 76) mm"."""
    x, y, z = np.rint(nib.affines.apply_affine(affine, voxel)).astype(int)
    return f"({x}, {y}, {z}) {unit}"
