"""Files that hold one scan's measures: FreeSurfer's .stats, and MRIQC's JSON."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ours_neuro.errors import DataError
from ours_neuro.files import Unsupported, reading
from ours_neuro.inputs.bids.names import subject_of
from ours_neuro.inputs.bids.tree import read_json
from ours_neuro.inputs.paths import differing_folders
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.tables.rows import Table, is_chosen
from ours_neuro.inputs.text import read_text

# The patterns for which a folder is searched.
SCAN_FILES = ("aseg.stats", "[lr]h.aparc.stats", "sub-*_T[12]w.json", "sub-*_bold.json")

# The columns of a .stats file that are read, each with what is added to the structure's name. The
# names are then those that asegstats2table and aparcstats2table give.
_ENDINGS_BY_STATS_COLUMN = {
    "Volume_mm3": "",
    "ThickAvg": "_thickness",
    "SurfArea": "_area",
    "GrayVol": "_volume",
}

# A .stats file that does not name its columns is taken to have these, with which aseg.stats starts.
_DEFAULT_STATS_HEADER = ["Index", "SegId", "NVoxels", "Volume_mm3", "StructName"]

# The structures that FreeSurfer 7 renamed, with their new names.
_NEW_NAMES = {f"{side}-Thalamus-Proper": f"{side}-Thalamus" for side in ("Left", "Right")}


class _ScanMeasures(NamedTuple):
    """The id and the measures that one file gives."""

    id: str
    measures: dict[str, float]


def is_scan_file(path: Path) -> bool:
    """Return whether a file holds the measures of one scan, as opposed to a table."""
    suffix = path.suffix.lower()
    if suffix == ".stats":
        # A table that was made from such files may end in .stats too, but starts with no comment.
        return read_text(path).lstrip().startswith("#")
    return suffix == ".json"


def read_scans(paths: Sequence[Path], patterns: Sequence[str]) -> dict[Path, Table]:
    """Return a table of one row for each file, with the measures that the patterns choose."""
    if not paths:
        return {}
    scans = [_read_scan(path) for path in paths]
    ids = _distinct_scan_ids(paths, [scan.id for scan in scans])
    renamings = _renamings(scans, patterns)

    tables = {}
    for path, id_, scan in zip(paths, ids, scans, strict=True):
        if not scan.measures:
            raise DataError(f"{path}: it holds no measures. Leave it out.")
        measures = _renamed(scan.measures, renamings)
        columns = [name for name in measures if is_chosen(name, patterns)]
        values = np.array([[measures[name] for name in columns]], float)
        table = Table(Names([id_]), columns, values, sources=[[str(path.absolute())]])
        tables[path] = table.with_finite_values()
    return tables


def _distinct_scan_ids(paths: Sequence[Path], ids: list[str]) -> list[str]:
    """Return the ids, told apart by their folders if two files have the same id and the same name.

    Files with different names may share an id, as a person's aseg.stats and lh.aparc.stats do.
    """
    if len({(id_, path.name) for id_, path in zip(ids, paths, strict=True)}) == len(paths):
        return ids

    folders = [path.absolute().parent for path in paths]
    scan_folders = [folder.parent if folder.name == "stats" else folder for folder in folders]
    distinct_ids = []
    for label, id_, path in zip(differing_folders(scan_folders), ids, paths, strict=True):
        has_bids_name = path.stem == id_ and subject_of(id_)
        if has_bids_name:
            distinct_ids.append(f"{label}/{id_}")
        else:
            distinct_ids.append(label or id_)
    return distinct_ids


def _renamings(scans: Sequence[_ScanMeasures], patterns: Sequence[str]) -> dict[str, str]:
    """Return the changes of name that let files from different versions of FreeSurfer agree.

    An old name gives way to the new one if any file or the user has that. If the user asks for only
    the old name, the new one gives way instead.
    """
    names_in_use = set(patterns)
    for scan in scans:
        names_in_use.update(scan.measures)

    renamings = {}
    for old_name, new_name in _NEW_NAMES.items():
        if old_name not in patterns and new_name in names_in_use:
            renamings[old_name] = new_name
        elif old_name in patterns and new_name not in patterns:
            renamings[new_name] = old_name
    return renamings


def _renamed(measures: dict[str, float], renamings: dict[str, str]) -> dict[str, float]:
    """Return the measures under their changed names, except where a file has both of the names."""
    renamed = {}
    for name, value in measures.items():
        new_name = renamings.get(name, name)
        renamed[name if new_name in measures else new_name] = value
    return renamed


def _read_scan(path: Path) -> _ScanMeasures:
    return _read_mriqc_json(path) if path.suffix.lower() == ".json" else _read_stats(path)


def _read_mriqc_json(path: Path) -> _ScanMeasures:
    """Return the numbers at the top level of a JSON file, with the file's stem as their id."""
    # isinstance would also let True and False through.
    measures = {
        name: value for name, value in read_json(path).items() if type(value) in (int, float)
    }
    return _ScanMeasures(path.stem, measures)


def _read_stats(path: Path) -> _ScanMeasures:
    """Return the id and the measures, sorted by name, of one of FreeSurfer's .stats files.

    The id is the name of the person's folder if the file lies in its stats folder. The name inside
    the file comes second, since a folder that was copied keeps the old name in its files.
    """
    folder = path.absolute().parent
    id_ = folder.parent.name if folder.name == "stats" else ""
    side_prefix = f"{path.name[:2]}_" if path.name.startswith(("lh.", "rh.")) else ""
    measures: dict[str, float] = {}
    header: list[str] = []

    with reading(path, "a FreeSurfer .stats file"):
        for line in filter(str.strip, read_text(path).splitlines()):
            if not line.startswith("#"):
                for name, value in _structure_measures(line, header).items():
                    earlier_value = measures.setdefault(side_prefix + name, value)
                    if not np.array_equal(earlier_value, value, equal_nan=True):
                        raise Unsupported(f"it gives {name} twice. Remove one of those lines.")
                continue

            keyword, *arguments = line.removeprefix("#").split() or [""]
            if keyword == "ColHeaders":
                header = arguments
            elif keyword == "subjectname":
                id_ = id_ or arguments[0]
            elif keyword == "Measure":
                name, value = _global_measure(line, side_prefix)
                measures[name] = value
    return _ScanMeasures(id_ or path.stem, dict(sorted(measures.items())))


def _global_measure(line: str, side_prefix: str) -> tuple[str, float]:
    """Return the name and the value in a line "# Measure STRUCTURE, NAME, TEXT, VALUE, UNIT".

    A measure of the cortex is about one hemisphere, and gets ``side_prefix``. The exception is
    CortexVol, which is the total of both.
    """
    _, name, *_, value, _ = map(str.strip, line.split(","))
    structure = line.split()[2]
    if structure == "Cortex," and name != "CortexVol":
        name = side_prefix + name
    return name, float(value)


def _structure_measures(line: str, header: list[str]) -> dict[str, float]:
    """Return the measures in one structure's line of a .stats file, by their full names.

    ``header`` holds the file's headings, and is empty if it has given none.
    """
    header = header or _DEFAULT_STATS_HEADER
    cells = line.split()
    if len(cells) != len(header):
        raise Unsupported(
            f"a line has {len(cells)} values, where {len(header)} are expected: {line.strip()!r}. "
            "If the file is whole, add a line '# ColHeaders' that names its columns."
        )
    row = dict(zip(header, cells, strict=True))
    return {
        row["StructName"] + _ENDINGS_BY_STATS_COLUMN[heading]: float(row[heading])
        for heading in row.keys() & _ENDINGS_BY_STATS_COLUMN.keys()
    }
