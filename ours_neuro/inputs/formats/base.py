"""What every format provides. A map is a flat vector; volumes are flat in Fortran order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

import nibabel as nib
import numpy as np

from ours_neuro.compute.stopping import raise_if_stopped
from ours_neuro.files import reading
from ours_neuro.options import InputOptions


@dataclass(frozen=True, eq=False)
class Space:
    """The geometry that maps live on: by default, the vertices of one surface."""

    name: ClassVar[str]  # in messages, and frozen in the model file
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def matches(self, other: "Space") -> bool:
        return self.name == other.name and self.shape == other.shape

    def move(self, values: np.ndarray, target: "Space") -> np.ndarray:
        """A map on this space, brought onto ``target``."""
        return values

    def describe(self, index: int) -> str:
        return f"vertex {index}"

    def surfaces(self) -> list[tuple[str, np.ndarray]]:
        """Per hemisphere, left first: its side if known, and each vertex's place in a map or -1."""
        return [("", np.arange(self.size))]

    def volume_around(self, index: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """If that location is a voxel: the volume that these values make, and its affine."""
        return None

    @property
    def side(self) -> str:
        """The hemisphere, if the maps are known to hold just one."""
        sides = [side for side, _ in self.surfaces()]
        return sides[0] if len(sides) == 1 else ""

    def record(self) -> dict[str, Any]:
        """What the model file stores. The keys are frozen."""
        return {"type": self.name, "shape": list(self.shape)}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        return cls(tuple(record["shape"]))

    def __str__(self) -> str:
        return f"{self.name} surface of {self.size} locations"


class OfParcels:
    """Marks a space whose locations are whole regions, and so have no neighbours."""


@dataclass(frozen=True, eq=False)
class FreeSurferSpace(Space):
    name = "freesurfer"

    def matches(self, other: Space) -> bool:
        """Also a volume of one column, as which a NIfTI overlay stands in format 1."""
        is_column = other.name == "volume" and other.shape == (self.size, 1, 1)
        return is_column or (isinstance(other, FreeSurferSpace) and self.shape == other.shape)


@dataclass(frozen=True)
class ImageFile:
    """A file whose header has been read. Each format is a subclass."""

    endings: ClassVar[str]  # a regular expression: what is cut off a name to give its id
    image_type: ClassVar[Any] = ()  # the nibabel classes that hold this format in memory
    writes: ClassVar[tuple[type[Space], str] | None] = None  # which maps, with which extension

    path: Path
    space: Space
    n_maps: int

    @classmethod
    def recognises(cls, path: Path, start: bytes) -> bool:
        """Whether the file is of this format, from its name and its first bytes."""
        raise NotImplementedError

    @classmethod
    def parts_of(cls, path: Path) -> list[Path]:
        """The other files that belong to this one, as a header does to its data."""
        return []

    @classmethod
    def open(cls, path: Path) -> Self:
        return cls(path, *cls.space_of(nib.load(path)))

    @classmethod
    def open_as(cls, path: Path, options: InputOptions) -> Self:
        """For a format whose files can be read in several ways."""
        return cls.open(path)

    @classmethod
    def space_of(cls, image: Any) -> tuple[Space, int]:
        """A nibabel image's space and its number of maps. ValueError if it holds no maps."""
        raise NotImplementedError

    @classmethod
    def maps_of(cls, image: Any) -> np.ndarray:
        """All of a nibabel image's maps, (n, size), in float32."""
        raise NotImplementedError

    @classmethod
    def encode(cls, space: Any, maps: np.ndarray, several: bool) -> bytes:
        """A file's content. Without ``several``, ``maps`` holds one map that is no stack."""
        raise NotImplementedError

    def read(self, numbers: Sequence[int]) -> Iterator[np.ndarray]:
        """The maps with these ascending numbers, flat and in float32."""
        return (each.astype(np.float32, copy=False) for each in self.read_as_stored(numbers))

    def read_as_stored(self, numbers: Sequence[int]) -> Iterator[np.ndarray]:
        """The same, but small integers may stay what they are."""
        with reading(self.path), np.errstate(over="ignore", invalid="ignore"):
            for values in self._decode(numbers):
                raise_if_stopped()
                yield values

    def _decode(self, numbers: Sequence[int]) -> Iterator[np.ndarray]:
        maps = self.maps_of(nib.load(self.path))
        return (maps[number] for number in numbers)

    def header_fields(self) -> dict[str, str]:
        """What may tell one site's or pipeline's files from another's."""
        return {"grid": str(self.space)}

    def is_cut_short(self) -> bool:
        """Whether the file's size alone shows that it ends early."""
        return False

    def statistic(self) -> str:
        """Such as "t test", if the header says."""
        return ""

    def labels(self) -> list[str]:
        """The maps' names, if they have any."""
        return []

    def lacks_orientation(self) -> bool:
        return False

    def n_frames(self) -> int | None:
        """Of the run from which the map was computed, if that is known."""
        return None

    def repetition_time(self) -> float | None:
        """In seconds, if the header gives a true one."""
        return None


def coordinates(affine: np.ndarray, voxel: Any, unit: str = "mm") -> str:
    place = np.rint(nib.affines.apply_affine(affine, voxel)).astype(int)
    return "({}, {}, {}) {}".format(*place, unit)
