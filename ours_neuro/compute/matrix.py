"""Read the ``(n_rows, n_features)`` matrix a block at a time, wherever it is stored."""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np


class ColumnSource(Protocol):
    """A matrix that can be read in blocks of columns.

    It must be picklable, because workers do the reading. A block may be a view, so callers never
    write to one.
    """

    @property
    def shape(self) -> tuple[int, int]: ...

    def columns(self, span: slice) -> np.ndarray:
        """Return consecutive columns, as an array of shape ``(n_rows, n_columns_in_span)``."""


class Matrix(ColumnSource, Protocol):
    """A matrix that can be read in blocks of rows as well as of columns."""

    def rows(self, indices: np.ndarray) -> np.ndarray:
        """Return rows, of shape ``(len(indices), n_features)``. Consecutive ones are fastest."""


@dataclass(frozen=True)
class ArrayMatrix:
    """A `Matrix` whose values are a NumPy, memory-mapped or Dask array."""

    array: Any

    @property
    def shape(self) -> tuple[int, int]:
        return self.array.shape

    def columns(self, span: slice) -> np.ndarray:
        return np.asarray(self.array[:, span])

    def rows(self, indices: np.ndarray) -> np.ndarray:
        """Return the rows. Consecutive ones are read-only, and a view if the layout allows it."""
        are_consecutive = len(indices) > 1 and (np.diff(indices) == 1).all()
        if not (are_consecutive and 0 <= indices[0] < indices[-1] < self.shape[0]):
            return np.asarray(self.array[indices])

        view = np.ascontiguousarray(self.array[indices[0] : indices[-1] + 1])
        view.flags.writeable = False
        return view


def spans(length: int, width: int) -> list[slice]:
    """Cut ``range(length)`` into slices of ``width`` items, at least 1. The last may be shorter."""
    width = max(1, width)
    return [slice(start, min(start + width, length)) for start in range(0, length, width)]


def even_spans(length: int, n_spans: int) -> list[slice]:
    """Cut ``range(length)`` into at most ``n_spans`` equal slices. The last may be shorter."""
    return spans(length, math.ceil(length / n_spans))


def bounding_box(mask: np.ndarray) -> tuple[slice, ...]:
    """Return the three slices of the smallest box that holds a 3D mask, which must not be empty."""
    box = []
    for other_axes in ((1, 2), (0, 2), (0, 1)):
        occupied = np.flatnonzero(mask.any(axis=other_axes))
        box.append(slice(occupied[0], occupied[-1] + 1))
    return tuple(box)
