"""Parcel time series and connectivity matrices, as text, NumPy, MATLAB or CIFTI files."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, Self

import numpy as np

from ours_neuro.files import Unsupported
from ours_neuro.geometry.network import Network
from ours_neuro.inputs.connectomes import edges
from ours_neuro.inputs.connectomes.edges import Edges
from ours_neuro.inputs.connectomes.numbers import LabelledBlock
from ours_neuro.inputs.connectomes.reading import read_numbers
from ours_neuro.inputs.formats.base import ImageFile, OfParcels, Space
from ours_neuro.inputs.text import cell_text
from ours_neuro.options import VALUES, InputOptions

# Two files are of one atlas if they share this much of all their parcels' names. It is a judgement
# that lets a few parcels be absent.
_MIN_SHARED_PARCELS = 0.8
# The significant digits of a written value, which is about as many as float32 holds.
_WRITTEN_DIGITS = 6
# Models up to format 2 have other names for the forms, and let each file's values decide how it was
# read. Each name maps to the form under which new files are read in the same way.
_EARLIER_FORMS = {"z": "correlation", "bounded": "correlation", "unbounded": "fisher-z"}


@dataclass(frozen=True, eq=False)
class ParcelSpace(Space, OfParcels):
    """The parcels of an atlas, of which only the names are known."""

    name = "parcels"
    # The parcels' names, or "1", "2", ... if the file gives none.
    parcels: tuple[str, ...]

    @property
    def is_named(self) -> bool:
        """Whether the parcels have real names, rather than their positions."""
        return self.parcels != _default_names(len(self.parcels))

    def describe(self, index: int) -> str:
        return f"parcel {self.parcels[index]}"

    def surfaces(self) -> list[tuple[str, np.ndarray]]:
        return []

    def record(self) -> dict[str, Any]:
        return super().record() | {"parcels": list(self.parcels)}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        return cls(tuple(record["shape"]), tuple(record["parcels"]))

    def __str__(self) -> str:
        return f"{len(self.parcels)} parcels ({self.parcels[0]} to {self.parcels[-1]})"


@dataclass(frozen=True, eq=False)
class EdgeSpace(ParcelSpace):
    """The edges between parcels: the upper triangle of a connectivity matrix, row by row."""

    name = "edges"
    # What the files' values are, as --values names it.
    form: str = "correlation"

    @cached_property
    def ends(self) -> np.ndarray:
        """The two parcels of each edge, as indices of shape ``(2, n_edges)``."""
        return np.array(np.triu_indices(len(self.parcels), 1))

    def matches(self, other: Space) -> bool:
        """Return whether ``other`` has the edges of the same atlas.

        Named parcels may come in any order, and a few may be absent. If either side has no names,
        the numbers of parcels must be equal.
        """
        if not isinstance(other, EdgeSpace):
            return False
        names = set(self.parcels)
        other_names = set(other.parcels)
        if self.is_named and other.is_named:
            return len(names & other_names) >= _MIN_SHARED_PARCELS * len(names | other_names)
        return len(names) == len(other_names)

    def move(self, values: np.ndarray, target: Space) -> np.ndarray:
        """Return the edges in ``target``'s order, with NaN for the parcels that are absent here."""
        assert isinstance(target, EdgeSpace)
        if self.parcels == target.parcels or not (self.is_named and target.is_named):
            return values

        # An absent parcel gets the index -1, which picks an added row and column of NaN.
        index_of = {name: index for index, name in enumerate(self.parcels)}
        indices = np.array([index_of.get(name, -1) for name in target.parcels])
        rows, columns = indices[target.ends]
        padded = np.pad(self.square(values), (0, 1), constant_values=np.nan)
        return padded[rows, columns]

    def square(self, values: np.ndarray, diagonal: float = np.nan) -> np.ndarray:
        """Return the edges' values as a symmetric ``(n_parcels, n_parcels)`` matrix."""
        return Network(self.parcels, self.ends).square(values, diagonal)

    def describe(self, index: int) -> str:
        first, second = self.ends[:, index]
        return f"the edge from {self.parcels[first]} to {self.parcels[second]}"

    def record(self) -> dict[str, Any]:
        return super().record() | {"form": self.form}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        """Return the space that ``record`` described, translating the forms of earlier models."""
        return cls(
            shape=tuple(record["shape"]),
            parcels=tuple(record["parcels"]),
            form=_EARLIER_FORMS.get(record["form"], record["form"]),
        )


@dataclass(frozen=True)
class ParcelSeries(ImageFile):
    """The time series of one run's parcels. Each frame is a map."""

    endings = r"\.(tsv|csv|txt|1d|npy)"
    writes = ParcelSpace, ".tsv"

    # What the rows are, "frames" or "parcels". Names on just one side of the file overrule this.
    rows: str

    @classmethod
    def recognises(cls, path: Path, first_bytes: bytes) -> bool:
        return re.search(f"({cls.endings})$", path.name, re.I) is not None

    @classmethod
    def open_as(cls, path: Path, options: InputOptions) -> Self:
        """Read the whole file to learn its parcels and frames. Refuse a connectivity matrix."""
        block = read_numbers(path)
        if block.values.ndim == 3 or edges.is_matrix(block.values):
            raise Unsupported("it is a connectivity matrix. Use `ours-neuro connectomes`.")

        rows = options.rows or "frames"
        block = _with_frames_as_rows(block, rows)
        space = ParcelSpace(block.values.shape[1:], _parcel_names(block))
        return cls(path, space, n_maps=len(block.values), rows=rows)

    @classmethod
    def encode(cls, space: Any, maps: np.ndarray, as_stack: bool) -> bytes:
        """Return a TSV file with a column for each parcel and a row for each map."""
        return _as_tsv(space.parcels, maps.tolist())

    def _decode(self, map_numbers: Sequence[int]) -> Iterator[np.ndarray]:
        series = _with_frames_as_rows(read_numbers(self.path), self.rows).values
        return iter(series[list(map_numbers)].astype(np.float32))


@dataclass(frozen=True)
class Connectome(ParcelSeries):
    """A connectivity matrix, a stack of them, or a time series that is to be correlated.

    A map is the edges of one matrix.

    Attributes
    ----------
    matrix_name
        Which matrix of a .mat file is taken, as --matrix gives it.
    series_length
        The number of uncensored frames of a time series, or None for a matrix.
    apparent_form
        What this file alone shows its values to be; see ``edges.apparent_form_of``. The form that
        is decided for the whole cohort is ``space.form``.
    is_directed
        Whether the two triangles of the file's first matrix differ.
    cached_edges
        The edges of each map, kept so that the file is parsed only once. None if they were dropped
        to save memory.
    """

    endings = rf"{ParcelSeries.endings}|\.(pconn|ptseries)\.nii|\.mat"
    writes = EdgeSpace, ".tsv"

    space: EdgeSpace
    matrix_name: str | None
    series_length: int | None
    apparent_form: str
    is_directed: bool
    cached_edges: list[Edges] | None = field(repr=False)

    @classmethod
    def open_as(cls, path: Path, options: InputOptions) -> Self:
        """Read the whole file, and compute its edges."""
        return cls.of(path, read_numbers(path, options.matrix), options)

    @classmethod
    def of(cls, path: Path, block: LabelledBlock, options: InputOptions) -> Self:
        """Return the connectome in a block of numbers. Nothing is read from ``path``."""
        rows = options.rows or "frames"
        if _holds_matrices(block):
            matrices = _matrices_in(block)
            edges_by_map = [edges.edges_of_matrix(matrix) for matrix in matrices]
            is_directed = edges.is_directed(matrices[0])
            apparent_form = block.form or edges.apparent_form_of(edges_by_map[0])
            series_length = None
        else:
            edges.refuse_ragged_matrix(block.values)
            block = _with_frames_as_rows(block, rows)
            series = edges.without_censored_frames(block.values)
            edges_by_map = [edges.edges_of_series(series)]
            is_directed = False
            apparent_form = edges.SERIES
            series_length = len(series)

        # This form holds until the cohort's is decided.
        default_form = apparent_form if apparent_form in VALUES else "correlation"
        space = EdgeSpace(
            shape=edges_by_map[0].upper.shape,
            parcels=_parcel_names(block),
            form=options.values or default_form,
        )
        return cls(
            path=path,
            space=space,
            n_maps=len(edges_by_map),
            rows=rows,
            matrix_name=options.matrix,
            series_length=series_length,
            apparent_form=apparent_form,
            is_directed=is_directed,
            cached_edges=edges_by_map,
        )

    @classmethod
    def encode(cls, space: EdgeSpace, maps: np.ndarray, as_stack: bool) -> bytes:
        """Return a TSV file of square matrices, with the parcels' names on both sides.

        The matrices of a stack stand one below the other, and a first column numbers them from 1.
        """

        def table_rows() -> Iterator[list[Any]]:
            """Yield the rows lazily, so that only one matrix at a time is held as lists."""
            for component, values in enumerate(maps, start=1):
                prefix = [component] if as_stack else []
                for name, row in zip(space.parcels, space.square(values).tolist(), strict=True):
                    yield [*prefix, name, *row]

        label_columns = ["component", "parcel"] if as_stack else ["parcel"]
        return _as_tsv([*label_columns, *space.parcels], table_rows())

    def _decode(self, map_numbers: Sequence[int]) -> Iterator[np.ndarray]:
        """Yield the edges as the cohort's form transforms them, rereading the file if need be."""
        options = InputOptions(rows=self.rows, matrix=self.matrix_name)
        edges_by_map = self.cached_edges or self.open_as(self.path, options).cached_edges
        assert edges_by_map is not None
        return (
            edges_by_map[index].as_features(self.apparent_form, self.space.form).astype(np.float32)
            for index in map_numbers
        )

    def n_frames(self) -> int | None:
        return self.series_length

    def header_fields(self) -> dict[str, str]:
        return {"number of frames": str(self.series_length or "")}


def _holds_matrices(block: LabelledBlock) -> bool:
    """Return whether the block is one or more connectivity matrices, rather than a time series."""
    names_agree = bool(block.row_names) and list(block.row_names) == list(block.column_names)
    return block.values.ndim == 3 or names_agree or edges.is_matrix(block.values)


def _matrices_in(block: LabelledBlock) -> np.ndarray:
    """Return ``(n_maps, n_parcels, n_parcels)``, with named rows put in the columns' order."""
    matrices = block.values.reshape(-1, *block.values.shape[-2:])
    if block.row_names and set(block.row_names) == set(block.column_names):
        row_of = {name: row for row, name in enumerate(block.row_names)}
        return matrices[:, [row_of[name] for name in block.column_names]]
    return matrices


def _with_frames_as_rows(block: LabelledBlock, rows: str) -> LabelledBlock:
    """Return a time series as ``(n_frames, n_parcels)``.

    ``rows`` says what the block's rows are, unless its names show that.
    """
    if (block.rows_are or rows) == "parcels":
        return block.transposed()
    return block


def _parcel_names(block: LabelledBlock) -> tuple[str, ...]:
    """Return the columns' names, or else the rows' names of a square block, or else positions."""
    n_rows, n_columns = block.values.shape[-2:]
    if block.column_names:
        return tuple(block.column_names)
    if block.row_names and n_rows == n_columns:
        return tuple(block.row_names)
    return _default_names(n_columns)


def _default_names(n_parcels: int) -> tuple[str, ...]:
    return tuple(str(index + 1) for index in range(n_parcels))


def _as_tsv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    """Return the content of a TSV file with this header and these rows."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    for row in chain([header], rows):
        writer.writerow([cell_text(cell, _WRITTEN_DIGITS) for cell in row])
    return text.getvalue().encode(errors="backslashreplace")
