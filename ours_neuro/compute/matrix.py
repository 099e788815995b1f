"""The observations-by-features matrix, read a block at a time."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np


class ColumnSource(Protocol):
    """Anything that hands out blocks of columns. It must pickle: workers do the reading.

    Callers never write to a block: it may be a view.
    """

    @property
    def shape(self) -> tuple[int, int]: ...

    def columns(self, span: slice) -> np.ndarray:
        """All rows of a run of columns."""


class Matrix(ColumnSource, Protocol):
    """A matrix that can be read both ways."""

    def rows(self, indices: np.ndarray) -> np.ndarray:
        """All columns of the given rows; fastest when they are neighbours."""


@dataclass(frozen=True)
class ArrayMatrix:
    """A NumPy, memory-mapped or Dask array."""

    array: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape

    def columns(self, span: slice) -> np.ndarray:
        return np.asarray(self.array[:, span])

    def rows(self, indices: np.ndarray) -> np.ndarray:
        is_run = len(indices) > 1 and (np.diff(indices) == 1).all()
        if not (is_run and 0 <= indices[0] < indices[-1] < self.shape[0]):
            return np.asarray(self.array[indices])
        view = np.ascontiguousarray(self.array[indices[0] : indices[-1] + 1])
        view.flags.writeable = False
        return view


def spans(length: int, width: int) -> list[slice]:
    """Cut ``range(length)`` into runs of at most ``width``."""
    width = max(1, width)
    return [slice(start, min(start + width, length)) for start in range(0, length, width)]


def even_spans(length: int, count: int) -> list[slice]:
    """Cut ``range(length)`` into at most ``count`` runs."""
    return spans(length, -(-length // count))


def bounding_box(mask: np.ndarray) -> tuple[slice, ...]:
    """Per axis, the shortest run that holds all of a volume's mask."""
    used = (np.flatnonzero(mask.any(axis=rest)) for rest in ((1, 2), (0, 2), (0, 1)))
    return tuple(slice(at[0], at[-1] + 1) for at in used)
