"""Expand one input into files: a folder, a glob, a list of paths, or a file with a chosen map.

No image is opened here. Files are judged by their names, and lists by their text.
"""

import glob
import os
import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ours_neuro.errors import DataError, MissingInputError
from ours_neuro.inputs.delimited import read_delimited
from ours_neuro.inputs.formats import CONNECTOME_FORMATS, Formats, is_image_name
from ours_neuro.inputs.paths import absolute_path, passed_over
from ours_neuro.inputs.tables.sheets import open_sheet

# The files that may hold one path on each line, and those that may have a column of paths.
_LIST_SUFFIXES = (".txt", ".lst", ".list")
_TABLE_SUFFIXES = (".csv", ".tsv")
# How much of a file's start is searched for a file name. A list has one in its first lines.
_SNIFFED_BYTES = 2**12

# A file and one of its maps: AFNI's file[0] and file[label], or SPM's file.nii,1.
_SELECTOR = re.compile(r"(?P<file>.+?)(?:'?\[(?P<afni>[^][/]+)\]'?|,(?P<spm>\d+))")
# The end of an AFNI dataset's name without its .HEAD, as in stats+tlrc.
_AFNI_VIEW = re.compile(r"\+(orig|acpc|tlrc)\.?$")
# The files that describe a dataset, and whose endings would let them pass for time series.
_METADATA_NAME = re.compile(r"(^participants|_sessions|_scans|^readme|^license|^changes)\.", re.I)
# The endings by which a text shows that it names connectome files.
_CONNECTOME_ENDING = re.compile(rb"\.(tsv|csv|txt|1d|npy|nii|mat)", re.I)
# The .mat files in which CONN and QSIRecon save one scan's connectivity.
_ONE_SCAN_MAT_NAME = re.compile(r"^resultsROI_Subject|connectivity\.mat$")
# A line has several cells if it has a tab or a semicolon, or a comma that is not SPM's ",1".
_SEVERAL_CELLS = re.compile(r"[\t;]|,.*\D")


class Selection(NamedTuple):
    """A file, and the number from 0 or the label of the map that was chosen in it, if any was."""

    path: Path
    chosen_map: str | None = None


@dataclass(frozen=True)
class Search:
    """A search for the files of some formats, which notes what it passes over.

    Attributes
    ----------
    formats
        The formats whose files are sought.
    reserved
        The tidy paths of files and folders that serve another purpose, such as the mask and the
        output folder. A search of a folder leaves them out.
    skipped
        What else the searched folders hold, each with the reason why it was not taken.
    """

    formats: Formats
    reserved: list[Path] = field(default_factory=list)
    skipped: dict[Path, str] = field(default_factory=dict)

    def expand(self, user_input: str | Path) -> list[Selection]:
        """Return the files that one input stands for. A plain name need not exist."""
        path = Path(user_input).expanduser()
        if path.is_dir():
            return [Selection(file) for file in self._search_folder(path)]

        # A file that exists is taken by its name, even if that looks like a selector or a glob.
        if os.path.lexists(path):
            listed_names = self._names_listed_in(path)
            if not listed_names:
                return [Selection(path)]
            return [_resolve_listed_name(path, name) for name in listed_names]

        path, chosen_map = _parse_selection(str(path))
        if os.path.lexists(path) or not glob.has_magic(str(path)):
            return [Selection(path, chosen_map)]
        matches = sorted(glob.glob(str(path), recursive=True))  # noqa: PTH207
        if not matches:
            raise MissingInputError(f"{path}: no file matches this pattern. Check it.")
        return [Selection(Path(match), chosen_map) for match in matches]

    def files_in(self, folder: Path, pattern: str) -> list[Path]:
        """Return the sorted files that match a glob within ``folder``, and are scans by name."""
        # The scans themselves may lie within a reserved folder, such as the output folder.
        reserved = [
            path for path in self.reserved if not absolute_path(folder).is_relative_to(path)
        ]
        files = sorted(
            path
            for path in folder.glob(pattern)
            if is_image_name(path, self.formats)
            and not _is_hidden(path.relative_to(folder))
            and not _lies_in_any(absolute_path(path), reserved)
            and not _METADATA_NAME.search(path.name)
        )

        # A .mat file can hold anything, so these count only where there is nothing else.
        other_formats = [path for path in files if path.suffix.lower() != ".mat"]
        if other_formats:
            return other_formats
        known_mat_files = [path for path in files if _ONE_SCAN_MAT_NAME.search(path.name)]
        return known_mat_files or files

    def _search_folder(self, folder: Path) -> list[Path]:
        """Return the scans in a folder, or else those in its subfolders, and note what is left."""
        files = self.files_in(folder, "*") or self.files_in(folder, "**/*")
        if not files:
            sought = "matrices or time series" if self.formats == CONNECTOME_FORMATS else "images"
            raise MissingInputError(
                f"{folder}: no {sought} of a supported format in this folder. Check the path."
            )

        holds_scans_itself = files[0].parent == folder
        for path in passed_over(folder, files):
            if not _lies_in_any(path, self.reserved):
                self.skipped[path] = _reason_for_skipping(path, holds_scans_itself)
        return files

    def _names_listed_in(self, path: Path) -> list[str]:
        """Return the file names in a list or in a table's column, or none if it is neither."""
        suffix = path.suffix.lower()
        if suffix not in _LIST_SUFFIXES + _TABLE_SUFFIXES:
            return []
        # Connectomes come as text too. This test spares parsing a thousand of them.
        may_be_data = is_image_name(path, self.formats)
        if may_be_data and not _mentions_a_file(path):
            return []

        numbered_lines = read_delimited(path).without_comments().lines
        lines = [text.strip().strip('"') for _, text in numbered_lines]
        if not lines:
            if may_be_data:
                return []
            raise DataError(f"{path}: the list names no files. Give one path per line.")

        if suffix in _LIST_SUFFIXES and not may_be_data:
            return lines
        if self._is_scan_name(lines[0]) and not _SEVERAL_CELLS.search(lines[0]):
            return lines
        last_cells = re.split('[\t,;"]', lines[-1])
        if not any(map(self._is_scan_name, last_cells)):
            return []
        return self._column_of_names(path) or lines

    def _column_of_names(self, path: Path) -> list[str]:
        """Return the cells of the table's one column of scans' names, or none if it has none."""
        sheet = open_sheet(path)
        rows = [cells for _, cells in sheet.rows]
        name_columns = []
        for heading, *cells in zip(sheet.header, *rows, strict=True):
            names = [cell for cell in cells if cell]
            if self._is_scan_name(heading):  # the table has no header
                names.insert(0, heading)
            if names and self._is_scan_name(names[-1]):
                name_columns.append(names)

        if len(name_columns) > 1:
            raise DataError(f"{path}: several columns hold paths. Keep the one to analyse.")
        return name_columns[0] if name_columns else []

    def _is_scan_name(self, text: str) -> bool:
        """Return whether the text names a file of the sought formats, with any chosen map."""
        return is_image_name(_parse_selection(text.strip()).path, self.formats)


def _is_hidden(relative_path: Path) -> bool:
    return any(part.startswith(".") for part in relative_path.parts)


def _lies_in_any(path: Path, others: list[Path]) -> bool:
    """Return whether the path is one of ``others``, or lies below one of them."""
    return any(path.is_relative_to(other) for other in others)


def _reason_for_skipping(path: Path, holds_scans_itself: bool) -> str:
    """Return the ledger's reason for a file or folder that the search of a folder did not take."""
    if not path.is_dir():
        return "by its name, it is not one of the scans"
    if holds_scans_itself:
        return "subfolders are not searched where the folder holds scans itself"
    return "this folder holds no scan of a supported format"


def _mentions_a_file(path: Path) -> bool:
    """Return whether the start of a text has the ending of a connectome file in it."""
    with suppress(OSError), path.open("rb") as file:
        start = file.read(_SNIFFED_BYTES).replace(b"\0", b"")  # so that UTF-16 matches too
        return _CONNECTOME_ENDING.search(start) is not None
    return False


def _parse_selection(text: str) -> Selection:
    """Split a name such as ``stats+tlrc[2]`` into its file and its chosen map."""
    chosen_map = None
    match = _SELECTOR.fullmatch(text)
    if match and (is_image_name(Path(match["file"])) or _AFNI_VIEW.search(match["file"])):
        text = match["file"]
        chosen_map = match["afni"] or str(int(match["spm"]) - 1)  # SPM counts from 1

    if _AFNI_VIEW.search(text):
        text = text.removesuffix(".") + ".HEAD"
    return Selection(Path(text), chosen_map)


def _resolve_listed_name(list_file: Path, name: str) -> Selection:
    """Return the file that a line of a list means.

    The name is tried as it stands, then with a chosen map, and then as a Windows path. A relative
    one starts at the list's folder, or else at the working directory. If no such file exists, the
    one beside the list is returned, to be reported as missing.
    """
    parsed = _parse_selection(name)
    readings = (Selection(Path(name)), parsed, _parse_selection(name.replace("\\", "/")))
    for path, chosen_map in readings:
        for folder in (list_file.parent, Path()):
            if os.path.lexists(folder / path):
                return Selection(folder / path, chosen_map)
    return Selection(list_file.parent / parsed.path, parsed.chosen_map)
