"""The table of measures that the readers give, with one observation in each row."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from zlib import crc32

import numpy as np

from ours_neuro.errors import listed
from ours_neuro.inputs.ledger import Input, Ledger, Reading, people_clause
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.tables.categories import Category, matches

# Values are clipped to this size. It is as plainly wrong as any larger value, and its square does
# not overflow.
_MAX_MAGNITUDE = 1e30


@dataclass(frozen=True)
class Table:
    """The measures of some observations, with the account of where they came from.

    Attributes
    ----------
    names
        What the observations are called.
    columns
        The name of each measure.
    values
        The measures as floats, of shape (n_rows, n_columns). A missing cell is NaN, and a level is
        its code.
    warnings, notes
        What the user should know about how the table was read.
    cell_warnings
        Those of the warnings that are about one file's own cells, and that no other file repeats.
    categories
        The levels of each categorical or ordinal column, by its name.
    sources
        The ledger's sources that feed each row.
    ledger
        All the sources that were given, with the reasons for those that were dropped.
    n_files
        The number of files that were read.
    by_file
        Whether each observation was a whole file of several rows.
    """

    names: Names
    columns: list[str]
    values: np.ndarray
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    cell_warnings: list[str] = field(default_factory=list)
    categories: dict[str, Category] = field(default_factory=dict)
    sources: Sequence[Sequence[str]] = ()
    ledger: Ledger = Ledger()
    n_files: int = 1
    by_file: bool = False

    @property
    def ids(self) -> list[str]:
        """The id of each row, as a new list."""
        return list(self.names.ids)

    @property
    def n_rows(self) -> int:
        return len(self.names.ids)

    def with_warning(self, warning: str) -> "Table":
        return replace(self, warnings=[*self.warnings, warning])

    def with_cell_warnings(self, warnings: list[str]) -> "Table":
        """Return the table with these among both its warnings and its `cell_warnings`."""
        return replace(
            self, warnings=self.warnings + warnings, cell_warnings=self.cell_warnings + warnings
        )

    def with_finite_values(self) -> "Table":
        """Clip huge values in place, and return the table with a warning of any infinite ones.

        Those become missing.
        """
        is_infinite = np.isinf(self.values)
        self.values[is_infinite] = np.nan
        self.values.clip(-_MAX_MAGNITUDE, _MAX_MAGNITUDE, out=self.values)
        if not is_infinite.any():
            return self

        cells = [
            f"{self.columns[column]} of {self.names.ids[row]}"
            for row, column in np.argwhere(is_infinite)
        ]
        warning = f"These values are infinite, and were taken as missing: {listed(cells)}."
        return self.with_cell_warnings([f"{warning} Look at those scans."])

    def without(self, reasons: Mapping[int, str], status: str) -> "Table":
        """Return the table without the rows for which ``reasons`` has an entry.

        This is the only way to drop rows, so that the ledger records each with its reason and with
        ``status``, which is `EXCLUDED` or `SKIPPED`.
        """
        dropped = []
        for row, reason in reasons.items():
            id_ = self.names.ids[row]
            dropped += [Input(source, id_, status, reason) for source in self.sources[row]]

        kept = [row for row in range(len(self.values)) if row not in reasons]
        return replace(
            self,
            names=self.names.take(kept),
            values=self.values[kept],
            sources=[self.sources[row] for row in kept],
            ledger=self.ledger.without(dropped),
        )

    def without_columns(self, names: Collection[str]) -> "Table":
        """Return the table without the columns of these names. An unknown name is ignored."""
        kept = [column for column, name in enumerate(self.columns) if name not in names]
        categories = {
            name: category for name, category in self.categories.items() if name not in names
        }
        return replace(
            self,
            columns=[self.columns[column] for column in kept],
            values=self.values[:, kept],
            categories=categories,
        )

    def checksums(self) -> list[int]:
        """Return a checksum of each row's values, which shows later whether the row has changed."""
        values = self.values.copy()
        for column, name in enumerate(self.columns):
            category = self.categories.get(name)
            if category and category.has_levels:
                # A level's code depends on the other rows, so a checksum of its text is used.
                level_checksums = [
                    crc32(level.encode(errors="replace")) for level in category.levels
                ]
                # A missing cell gets the code -1, which picks the NaN at the end.
                codes = np.nan_to_num(values[:, column], nan=-1).astype(int)
                values[:, column] = np.array([*level_checksums, np.nan])[codes]
        return [crc32(row[~np.isnan(row)].data) for row in values]

    def reading(self) -> Reading:
        """Close the ledger, and return the account of how the table was read."""
        analysed = []
        for sources, id_ in zip(self.sources, self.names.ids, strict=True):
            analysed += [(source, id_) for source in sources]
        inputs = self.ledger.closed(analysed)
        choices = {"observation": "file"} if self.by_file else {}
        return Reading(summary=self._summary(), inputs=inputs, choices=choices)

    def _summary(self) -> str:
        """Return a description such as "60 rows from 2 files, of 30 people; 68 columns"."""
        n_rows, n_columns = self.values.shape
        summary = _counted(n_rows, "row")
        if self.n_files > 1:
            summary += f" from {self.n_files:,} files"
        summary += people_clause(self.names.people)
        summary += f"; {_counted(n_columns, 'column')}"

        n_mostly_empty = np.count_nonzero(np.isnan(self.values).mean(axis=0) > 0.5)
        if n_mostly_empty:
            summary += f", {n_mostly_empty:,} of them empty in most rows"
        return summary


def _counted(n_items: int, noun: str) -> str:
    return f"{n_items:,} {noun}s" if n_items > 1 else f"{n_items:,} {noun}"


def is_chosen(name: str, patterns: Sequence[str]) -> bool:
    """Return whether any of the patterns of --columns chooses a column. No patterns choose all.

    A column that is named KEY:MEASURE is also chosen by its measure alone.
    """
    if not patterns or name in patterns:
        return True
    measure = name.rpartition(":")[2]
    if any(matches(name, pattern) for pattern in patterns):
        return True
    return measure != name and any(matches(measure, pattern) for pattern in patterns)
