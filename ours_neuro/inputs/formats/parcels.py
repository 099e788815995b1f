"""Parcel time series and connectivity matrices, as text, NumPy or CIFTI."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any, Self

import nibabel as nib
import numpy as np

from ours_neuro.files import Unsupported
from ours_neuro.inputs.formats.base import ImageFile, OfParcels, Space
from ours_neuro.inputs.text import cell_text, read_text

_FEWEST_PARCELS, _FEWEST_FRAMES = 3, 3
_SAME_ATLAS = 0.8  # the share of two files' parcel names that both have
_HIGHEST_R = 0.9999
_NO_NUMBER = re.compile(r"(?<![^\s,;])(n/a|NA|N/A|null)(?![^\s,;])")
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])")  # but no spreadsheet's error, as #DIV/0!
_NOT_PARCELS = re.compile(r"|time|tr|t|frame|index|volume|file|sub-brick|unnamed: 0", re.I)


@dataclass(frozen=True, eq=False)
class ParcelSpace(Space, OfParcels):
    name = "parcels"
    parcels: tuple[str, ...]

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
    """The upper triangle of a matrix, row by row."""

    name = "edges"
    # "z": made Fisher's z on reading. Otherwise the diagonal does not say what the values are:
    # "bounded" ones lie within ±1, and are correlations unless the cohort is "unbounded".
    form: str = "z"

    @cached_property
    def ends(self) -> np.ndarray:
        """(2, edges): the parcels of each."""
        return np.array(np.triu_indices(len(self.parcels), 1))

    @property
    def _named(self) -> bool:
        return self.parcels != _numbers(len(self.parcels))

    def matches(self, other: Space) -> bool:
        """Named parcels may come in any order, and a few may be absent."""
        if not isinstance(other, EdgeSpace):
            return False
        own, others = set(self.parcels), set(other.parcels)
        if self._named and other._named:
            return len(own & others) >= _SAME_ATLAS * len(own | others)
        return len(own) == len(others)

    def move(self, values: np.ndarray, target: Space) -> np.ndarray:
        assert isinstance(target, EdgeSpace)
        if self.form == "bounded" and target.form != "unbounded":
            values = _fisher_z(values)
        if self.parcels == target.parcels or not (self._named and target._named):
            return values
        position = {name: number for number, name in enumerate(self.parcels)}
        first, second = np.array([position.get(name, -1) for name in target.parcels])[target.ends]
        return np.pad(self.square(values), (0, 1), constant_values=np.nan)[first, second]

    def square(self, values: np.ndarray, diagonal: float = np.nan) -> np.ndarray:
        matrix = np.full((len(self.parcels),) * 2, diagonal, np.result_type(values, diagonal))
        matrix[tuple(self.ends)] = matrix[tuple(self.ends[::-1])] = values
        return matrix

    def describe(self, index: int) -> str:
        return "the edge from {} to {}".format(*(self.parcels[n] for n in self.ends[:, index]))

    def record(self) -> dict[str, Any]:
        return super().record() | {"form": self.form}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        return cls(tuple(record["shape"]), tuple(record["parcels"]), record["form"])


class ParcelSeries(ImageFile):
    """One row per frame, and one column per parcel."""

    endings = r"\.(tsv|csv|txt|1d|npy)"
    writes = ParcelSpace, ".tsv"

    @classmethod
    def recognises(cls, path: Path, start: bytes) -> bool:
        return re.search(f"({cls.endings})$", path.name, re.I) is not None

    @classmethod
    def open(cls, path: Path) -> Self:
        parcels, values = _read(path)
        if _is_matrix(values):
            raise Unsupported("it is a connectivity matrix. Use `ours-neuro connectomes`.")
        return cls(path, ParcelSpace((len(parcels),), parcels), len(values))

    @classmethod
    def encode(cls, space: Any, maps: np.ndarray, several: bool) -> bytes:
        return _as_tsv(space.parcels, maps.tolist())

    def _decode(self, numbers: Sequence[int]) -> Iterator[np.ndarray]:
        return iter(_read(self.path)[1][list(numbers)].astype(np.float32))


@dataclass(frozen=True)
class Connectome(ParcelSeries):
    """A square matrix, or the correlations of a time series. Its one map is its edges."""

    endings = rf"{ParcelSeries.endings}|\.(pconn|ptseries)\.nii"
    writes = EdgeSpace, ".tsv"

    frames: int | None

    @classmethod
    def open(cls, path: Path) -> Self:
        parcels, values = _read(path)
        edges, form = _edges(values)
        frames = None if _is_matrix(values) else len(_whole_frames(values))
        return cls(path, EdgeSpace(edges.shape, parcels, form), 1, frames)

    @classmethod
    def encode(cls, space: EdgeSpace, maps: np.ndarray, several: bool) -> bytes:
        """Several matrices stand one below the other, with their number in front."""
        rows = (
            [number] * several + [name, *values]
            for number, edges in enumerate(maps, start=1)
            for name, values in zip(space.parcels, space.square(edges).tolist(), strict=True)
        )
        return _as_tsv(["component"] * several + ["parcel", *space.parcels], rows)

    def _decode(self, numbers: Sequence[int]) -> Iterator[np.ndarray]:
        yield _edges(_read(self.path)[1])[0]

    def n_frames(self) -> int | None:
        return self.frames

    def header_fields(self) -> dict[str, str]:
        return {"number of frames": str(self.frames or "")}


def _as_tsv(header: Sequence[str], rows: Any) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows([cell_text(each, 6) for each in row] for row in chain([header], rows))
    return text.getvalue().encode(errors="backslashreplace")


def _numbers(count: int) -> tuple[str, ...]:
    return tuple(str(number + 1) for number in range(count))


def _read(path: Path) -> tuple[tuple[str, ...], np.ndarray]:
    """The parcels' names, and a column of values for each."""
    names: Sequence[str] = ()
    if path.suffix.lower() == ".npy":
        values = np.squeeze(np.load(path, allow_pickle=False)).astype(float)
    elif path.suffix.lower() == ".nii":
        image: Any = nib.load(path)
        names, values = image.header.get_axis(1).name.tolist(), image.get_fdata()
    else:
        names, values = _read_text(path)
    if values.ndim != 2 or min(values.shape) < _FEWEST_PARCELS:
        raise Unsupported(
            f"its shape is {values.shape}. Give one square matrix, or one time series with a "
            f"column for each of at least {_FEWEST_PARCELS} parcels."
        )
    distinct = len(set(names)) == values.shape[1]
    return tuple(names) if distinct else _numbers(values.shape[1]), values


def _read_text(path: Path) -> tuple[list[str], np.ndarray]:
    lines = [line for line in _NO_NUMBER.sub("nan", read_text(path)).splitlines() if line.strip()]
    comments = [line for line in lines if _COMMENT.match(line)]
    lines = [line for line in lines if not _COMMENT.match(line)]
    if len(lines) < _FEWEST_FRAMES:
        raise Unsupported(f"it has only {len(lines)} line(s). Leave it out.")
    delimiter = next((each for each in "\t;," if each in lines[-1]), " ")
    if delimiter in "\t;":
        lines = [line.replace(",", ".") for line in lines]

    def cells(some: list[str]) -> list[list[str]]:
        some = [line.strip() if delimiter == " " else line for line in some]
        rows = csv.reader(some, delimiter=delimiter, skipinitialspace=delimiter == " ")
        return [[cell.strip() for cell in row] for row in rows]

    rows = cells(lines)
    if not any(row[-1] for row in rows):  # each line ends in a delimiter
        rows = [row[:-1] for row in rows]
    header: list[str] = []
    if _are_labels(rows[0], rows[1:]):
        header, *rows = rows
    elif comments and len(last := cells([comments[-1].replace("#", "")])[0]) == len(rows[0]):
        header = last  # as AFNI and C-PAC write it
    header = [""] * (len(rows[0]) - len(header)) + header if header else []
    if len({len(row) for row in [*rows, header or rows[0]]}) > 1:
        raise Unsupported("its lines differ in their number of cells. Write n/a for a missing one.")
    labels = [row[0] for row in rows]
    has_names = 2 * sum(map(_is_number, labels)) < len(labels)  # a stray word is an error
    skip = 0
    while header and skip < 2 and _NOT_PARCELS.fullmatch(header[skip]):
        skip += 1
    skip = max(skip, has_names)
    if not skip and not header and len(rows[0]) == len(rows) + 1 and _count_up(labels):
        skip = 1
    try:
        values = np.array([[cell or "nan" for cell in row[skip:]] for row in rows], float)
    except ValueError as error:
        raise Unsupported(
            f"it is no matrix or time series ({error}). Leave it out, or give only numbers "
            "under the parcels' names."
        ) from None
    names = header[skip:]
    if has_names and skip == 1 and len(set(labels)) == len(labels):
        if values.shape[0] != values.shape[1] and (not names or _count_up(names)):
            return labels, values.T  # a row for each parcel
        names = names or labels
    return [] if _count_up(names) else names, values


def _is_number(cell: str) -> bool:
    with suppress(ValueError):
        float(cell or "nan")
        return True
    return False


def _count_up(cells: Sequence[str]) -> bool:
    """0, 1, 2 or V1, V2, V3: numbers that name nothing."""
    plain = [cell.removeprefix("V") for cell in cells]
    return any(plain == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def _are_labels(first: list[str], others: list[list[str]]) -> bool:
    """Words; or an atlas's label numbers, which are whole and ascend."""
    if not all(map(_is_number, first[1:])) or (first[0] and _NOT_PARCELS.fullmatch(first[0])):
        return True
    cells = first[1:] if not (first[0] and _is_number(first[0])) else first
    if not all(map(str.isdecimal, cells)) or not others:
        return False
    return bool((np.diff(list(map(int, cells))) > 0).all())


def _is_matrix(values: np.ndarray) -> bool:
    """A square one that is symmetric or triangular, or whose diagonal is constant."""
    if values.shape[0] != values.shape[1]:
        return False
    plain = np.nan_to_num(values, posinf=0, neginf=0)
    symmetric = np.allclose(plain, plain.T, atol=2e-3 * np.abs(plain).max())
    return symmetric or _is_triangle(plain) or len(set(plain.diagonal()) - {0}) <= 1


def _is_triangle(plain: np.ndarray) -> bool:
    return not (np.triu(plain, 1).any() and np.tril(plain, -1).any())


def _whole_frames(series: np.ndarray) -> np.ndarray:
    """Without the censored ones."""
    known = np.isfinite(series)
    return series[known[:, known.mean(axis=0) > 0.5].all(axis=1)]


def _edges(values: np.ndarray) -> tuple[np.ndarray, str]:
    """NaN for a constant or missing parcel; and their form, as in ``EdgeSpace``."""
    if not _is_matrix(values):
        series = _whole_frames(values)
        if len(series) < _FEWEST_FRAMES:
            raise Unsupported(f"it has only {len(series)} whole frame(s). Leave it out.")
        series = np.where(np.ptp(series, axis=0) > 0, series - series.mean(axis=0), np.nan)
        values = series.T @ series
        is_covariance = True
    else:
        plain, diagonal = np.nan_to_num(values, posinf=0, neginf=0), values.diagonal()
        values = plain + plain.T if _is_triangle(plain) else (values + values.T) / 2
        np.fill_diagonal(values, diagonal)
        # A covariance is bounded by its variances; a correlation is one with variances of 1.
        variances = np.nan_to_num(diagonal, posinf=0).clip(0)
        bounded = np.abs(plain) <= 1.001 * np.sqrt(np.outer(variances, variances))
        live = variances[variances > 0]
        is_own = len(live) > 0 and (
            np.allclose(live, 1, atol=1e-3) or np.ptp(live) > 1e-3 * live.max()
        )
        is_covariance = is_own and bool(bounded.all())
    upper = np.triu_indices(len(values), 1)
    if is_covariance:
        spreads = np.sqrt(np.where(values.diagonal() > 0, values.diagonal(), np.nan))
        return _fisher_z((values / np.outer(spreads, spreads))[upper]), "z"
    edges = values[upper].astype(np.float32)
    if (values.diagonal() > 1).all():  # as Fisher's z of 1 is
        return edges, "z"
    return edges, "unbounded" if (np.abs(edges[np.isfinite(edges)]) > 1).any() else "bounded"


def _fisher_z(correlations: np.ndarray) -> np.ndarray:
    return np.arctanh(correlations.clip(-_HIGHEST_R, _HIGHEST_R)).astype(np.float32)
