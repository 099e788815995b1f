"""From the files that the user named to one table of measures."""

import glob
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from ours_neuro.errors import DataError, MissingInputError, listed
from ours_neuro.inputs.formats import without_ending
from ours_neuro.inputs.ledger import SKIPPED, Ledger
from ours_neuro.inputs.paths import absolute_path, differing_words, distinct_ids, passed_over
from ours_neuro.inputs.people import ids
from ours_neuro.inputs.people.labels import looks_like_a_visit
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.tables.categories import Coder
from ours_neuro.inputs.tables.cells import Cells, read_cells
from ours_neuro.inputs.tables.joining import join_tables
from ours_neuro.inputs.tables.long import one_row_per_file
from ours_neuro.inputs.tables.measures import table_of, with_ids
from ours_neuro.inputs.tables.rows import Table, is_chosen
from ours_neuro.inputs.tables.scan_files import SCAN_FILES, is_scan_file, read_scans
from ours_neuro.inputs.tables.stacking import have_same_measures, stack_tables

# Fewer files than this are never taken for one observation each, unless the user says so. Two files
# with the same rows are more likely the two hemispheres, or two sessions.
_MIN_OBSERVATION_FILES = 3

# From this many files with the same rows and columns, they are taken for people even if their names
# do not show it, since few studies have so many sessions or measures. It is a judgement.
_MANY_FILES = 8

# Up to this share of the rows, those without any value are failures to flag. If there are more,
# they are taken for people who were never scanned. It is a judgement.
_MAX_SHARE_OF_FAILED_ROWS = 0.1

# A column is constant if its range is within this share of its size. That allows for the rounding
# of single precision, in which headers hold numbers such as a voxel's size.
_CONSTANT_TOLERANCE = 1e-6

_NOT_SOUGHT = "no aseg.stats, aparc.stats or MRIQC file, which a folder is searched for"


def find_tables(inputs: Sequence[Path]) -> tuple[list[Path], Ledger]:
    """Return the files that the inputs name, and a ledger of what else their folders hold.

    An input is a file, a glob, or a folder of FreeSurfer's or MRIQC's results. A file that is named
    twice is returned once.
    """
    paths: list[Path] = []
    unused: list[Path] = []
    for path in inputs:
        if path.is_dir():
            matches = _scan_files_in(path)
            unused += passed_over(path, matches)
        elif not path.exists() and glob.has_magic(str(path)):
            matches = sorted(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207
            if not matches:
                raise MissingInputError(f"{path}: no table is found here. Check the pattern.")
        else:
            matches = [path]
        paths += matches

    by_tidy_path = {absolute_path(path): path for path in paths}
    skipped = Ledger.of_skipped((path, _NOT_SOUGHT) for path in unused if path not in by_tidy_path)
    return list(by_tidy_path.values()), skipped


def _scan_files_in(folder: Path) -> list[Path]:
    """Return FreeSurfer's and MRIQC's files anywhere below a folder. There must be at least one."""
    matches = sorted(chain.from_iterable(map(folder.rglob, SCAN_FILES)))
    # FreeSurfer's template lies among the people, and is not one of them.
    matches = [path for path in matches if "fsaverage" not in path.parent.parent.name]
    if not matches:
        raise MissingInputError(
            f"{folder}: a folder must hold FreeSurfer's or MRIQC's results, and no table is found "
            "in that form. Name the files of any other tables."
        )
    return matches


def read_tables(
    paths: Sequence[Path],
    id_column: str | None = None,
    columns: Sequence[str] = (),
    coder: Coder | None = None,
) -> Table:
    """Read the files, stack those of the same measures, and join the others into one table.

    Parameters
    ----------
    paths
        Tables, and files of one scan's measures.
    id_column
        The heading of the column of ids. If it is None, that column is detected in each table.
    columns
        The names of the columns to analyse, or patterns such as ``lh_*``. If there are none, every
        numeric column is taken.
    coder
        Holds the options about the table's layout and its levels, and collects those levels.
    """
    coder = coder or Coder()
    tables = read_scans([path for path in paths if is_scan_file(path)], columns)
    scan_files = set(tables)
    ledger = Ledger.of(str(path.absolute()) for path in tables)

    sheets = [read_cells(path, id_column, coder) for path in paths if path not in scan_files]
    for files in _group_by_columns(sheets):
        if _are_one_observation_each(files, id_column, coder.options.observation):
            files = [file.as_one_source() for file in files]
            tables[files[0].path] = _table_of_files(files, columns, coder)
        else:
            for file in files:
                tables[file.path] = _table_of_rows(file, id_column, columns, coder)
        ledger += _ledger_of(files)
    coder.require_all_used()

    # A table without any numeric column is read again, as a categorical one.
    if not coder.text_is_categorical and not any(table.columns for table in tables.values()):
        return read_tables(paths, id_column, columns, replace(coder, text_is_categorical=True))

    in_order = {path: tables[path] for path in paths if path in tables}
    stacks = stack_tables(in_order, scan_files, coder.options.combine)
    table = join_tables(stacks, scan_files, id_column)
    for pattern in columns:
        if not any(is_chosen(name, [pattern]) for name in table.columns):
            raise DataError(f"{paths[0]}: no numeric column matches {pattern!r}. Check the name.")
    return replace(table, ledger=ledger + table.ledger)


def _ledger_of(files: Sequence[Cells]) -> Ledger:
    """Return a ledger that is opened with the sources of all the rows of these files."""
    sources_by_row = chain.from_iterable(file.sources for file in files)
    return Ledger.of(chain.from_iterable(sources_by_row))


def _group_by_columns(files: Sequence[Cells]) -> list[list[Cells]]:
    """Return the files in lists, within each of which they have nearly the same columns."""
    groups: list[list[Cells]] = []
    for file in files:
        for group in groups:
            if have_same_measures(group[0].header, file.header):
                group.append(file)
                break
        else:
            groups.append([file])
    return groups


def _are_one_observation_each(
    files: Sequence[Cells], id_heading: str | None, observation: str | None
) -> bool:
    """Return whether files with the same columns are one observation each, with rows of regions.

    ``observation`` is the user's answer, if they gave one. Otherwise the rows must be labelled as
    regions are, and the files must either be named after people or be many.
    """
    if observation:
        return observation == "file"
    if id_heading or len(files) < _MIN_OBSERVATION_FILES:
        return False
    if np.median([file.n_rows for file in files]) < 2:
        return False

    first = files[0]
    label_column = first.find_id_column()
    if label_column is not None and not _may_label_regions(files, label_column):
        return False

    file_labels = differing_words([file.path for file in files])
    if all(map(_names_a_person, file_labels)):
        return True
    rows_are_people = label_column is not None and ids.names_people(first.header[label_column])
    files_are_visits = all(map(looks_like_a_visit, file_labels))
    return len(files) >= _MANY_FILES and not rows_are_people and not files_are_visits


def _may_label_regions(files: Sequence[Cells], column: int) -> bool:
    """Return whether a column of the first file may name regions: most files share its labels."""
    heading = files[0].header[column]
    labels = files[0].text(column)
    if len(set(labels)) == 1:  # the file names its own person
        return False
    if np.mean([ids.looks_like_a_person(label) for label in labels]) > 0.5:
        return False

    n_files_by_label: Counter[str] = Counter()
    for file in files:
        if heading in file.header:
            n_files_by_label.update(set(file.text(file.header.index(heading))))
    labels_are_rare = np.median([n_files_by_label[label] for label in labels]) <= len(files) / 2
    return not labels_are_rare


def _names_a_person(file_label: str) -> bool:
    """Return whether a file's name, or one of its folders, looks like a person's label."""
    return any(map(ids.looks_like_a_person, file_label.split("/")))


def _table_of_files(files: Sequence[Cells], patterns: Sequence[str], coder: Coder) -> Table:
    """Return a table with one observation for each file, which is named after that file."""
    cells = one_row_per_file(files, distinct_ids([absolute_path(file.path) for file in files]))
    table = table_of(cells, cells.header[0], patterns, coder)
    return replace(table, by_file=True)


def _table_of_rows(
    cells: Cells, id_heading: str | None, patterns: Sequence[str], coder: Coder
) -> Table:
    """Return the table of a file whose rows are the observations.

    A file of one row is one scan. It takes its id from the file's name if the row has no id, or if
    that name tells it from the person's other scans.
    """
    table = table_of(cells, id_heading, patterns, coder)
    if table.n_rows > 1:
        return table

    stem = without_ending(cells.path.name)
    if table.names.n_numbered:
        # A name without digits, such as volumes.csv, is likely the same in every person's folder.
        has_digits = any(map(str.isdigit, stem))
        id_ = stem if has_digits else f"{cells.path.absolute().parent.name}/{stem}"
        return with_ids(table, [id_], cells.path)

    names_one_scan = stem.startswith("sub-") and ("_ses-" in stem or "_run-" in stem)
    if table.names.entities and names_one_scan:
        return replace(table, names=Names([stem]))
    return table


def without_empty_rows(table: Table) -> Table:
    """Return the table without its rows that have no value, if there are many of them.

    A few such rows stay, to be flagged as failures. If all the rows are empty they stay too, and it
    is the columns that are refused.
    """
    n_rows = len(table.values)
    empty_rows = np.flatnonzero(np.isnan(table.values).all(axis=1)).tolist()
    if len(empty_rows) <= _MAX_SHARE_OF_FAILED_ROWS * n_rows or len(empty_rows) == n_rows:
        return table

    empty_ids = [table.names.ids[row] for row in empty_rows]
    reasons = dict.fromkeys(empty_rows, "it has no value in any analysed column")
    return table.without(reasons, SKIPPED).with_warning(
        f"{len(empty_rows)} rows have no value and were left out: {listed(empty_ids)}."
    )


def without_useless_columns(table: Table, name: str) -> Table:
    """Return the table without its constant columns, and those that are only names or notes.

    It is an error if no column is left. ``name`` is what that message calls the table.
    """
    column_names = np.array(table.columns)
    high = np.fmax.reduce(table.values, axis=0)
    low = np.fmin.reduce(table.values, axis=0)
    varies = high - low > _CONSTANT_TOLERANCE * np.abs(high)  # false for an empty column too
    if not varies.all():
        table = table.with_warning(
            f"Constant or empty columns were left out: {listed(column_names[~varies].tolist())}."
        )

    is_free_text = np.array(
        [_is_free_text(table, column) for column in range(len(table.columns))], bool
    )
    if is_free_text.any():
        table = table.with_warning(
            "These were left out, as most rows have a level of their own: "
            f"{listed(column_names[is_free_text].tolist())}."
        )

    is_useful = varies & ~is_free_text
    if not is_useful.any():
        raise DataError(
            f"{name}: no column varies, other than names and notes. Give a table of measures."
        )
    if is_useful.all():
        return table
    return table.without_columns(set(column_names[~is_useful].tolist()))


def _is_free_text(table: Table, column: int) -> bool:
    """Return whether a column is categorical, and most of its rows have a level of their own."""
    category = table.categories.get(table.columns[column])
    if category is None or category.ordinal:
        return False
    codes = table.values[:, column]
    _, level_counts = np.unique(codes[~np.isnan(codes)], return_counts=True)
    n_filled = level_counts.sum()
    return bool(n_filled > 1 and 2 * np.sum(level_counts == 1) > n_filled)
