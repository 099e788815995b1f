"""Categorical and ordinal columns.

A table's values are one array of floats, so each level is stored as its code, which is its position
in the column's list of levels.
"""

import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase

import numpy as np

from ours_neuro.errors import UsageError
from ours_neuro.inputs.delimited import MISSING
from ours_neuro.inputs.tables.sheets import missing_codes
from ours_neuro.options import TableOptions


@dataclass(frozen=True)
class Category:
    """The levels of a categorical or ordinal column.

    Attributes
    ----------
    ordinal
        Whether the values have an order.
    levels
        The levels in the order of their codes: first those that the user put in order, and then the
        others as they first appear. An ordinal column of numbers has none, and keeps its numbers.
    n_ordered
        How many of the levels the user put in order. Any later level has no rank.
    """

    ordinal: bool
    levels: list[str]
    n_ordered: int = 0

    @classmethod
    def unordered(cls) -> "Category":
        """Return a categorical column whose levels are still to be met."""
        return cls(ordinal=False, levels=[])

    @classmethod
    def ordered(cls, levels: list[str]) -> "Category":
        """Return an ordinal column with these levels in order, or of numbers if there are none."""
        return cls(ordinal=True, levels=levels, n_ordered=len(levels))

    @property
    def has_levels(self) -> bool:
        """Whether the column's values are codes, which holds for all but ordinal numbers."""
        return not self.ordinal or self.n_ordered > 0

    def copy(self) -> "Category":
        """Return a copy to which levels can be added without changing this category."""
        return replace(self, levels=list(self.levels))


def matches(name: str, pattern: str) -> bool:
    """Return whether a column's name fits a pattern such as ``lh_*``, or is exactly that text."""
    return name == pattern or fnmatchcase(name, pattern)


def split_entries(entries: Sequence[str], columns: Sequence[str]) -> list[str]:
    """Return the names or patterns that the entries of a flag give.

    An entry may hold several with commas between them, unless a column has just that name.
    """
    names = []
    for entry in entries:
        names += [entry] if entry in columns else entry.split(",")
    return [name for name in names if name]


def normalised_level(cell: str) -> str:
    """Return the level that a cell means: 1.0 is 1, and every encoding of an accent is the same."""
    with suppress(ValueError, OverflowError):
        if "." in cell and float(cell) == int(float(cell)):
            return str(int(float(cell)))
    return unicodedata.normalize("NFC", cell)


@dataclass
class Coder:
    """Gives each level one code across all the files of a table, and of a saved model.

    Attributes
    ----------
    options
        The user's options, which name the categorical and ordinal columns.
    categories
        The category of each such column that has been met, by its name. Levels are added to the
        categories as the files are read.
    text_is_categorical
        Whether every column of text that repeats its words is categorical without being named. This
        is set for a table that has no numeric column.
    """

    options: TableOptions = TableOptions()
    categories: dict[str, Category] = field(default_factory=dict)
    text_is_categorical: bool = False
    # For each of the user's patterns, whether any column has matched it so far.
    _has_matched: dict[str, bool] = field(default_factory=dict)

    @classmethod
    def like(
        cls, categories: Mapping[str, Category], options: TableOptions | None = None
    ) -> "Coder":
        """Return a coder that continues the codes of a saved model, without changing the model."""
        copies = {name: category.copy() for name, category in categories.items()}
        return cls(options or TableOptions(), categories=copies)

    def declare(self, header: Sequence[str]) -> list[int]:
        """Register the columns that the options name, and return the indices of all coded columns.

        Those include the columns that an earlier file or a saved model made known.
        """
        # The first request to reach a column holds. They are taken from the last one backwards, so
        # that --ordinal overrules --categorical '*'.
        for pattern, category in reversed(self._requests(header)):
            names = [name for name in header if matches(name, pattern)]
            self._has_matched[pattern] = self._has_matched.get(pattern, False) or bool(names)
            for name in names:
                self.categories.setdefault(name, category.copy())
        return [column for column, name in enumerate(header) if name in self.categories]

    def _requests(self, header: Sequence[str]) -> list[tuple[str, Category]]:
        """Return each pattern of --categorical and then of --ordinal, with what it asks for."""
        requests = [
            (pattern, Category.unordered())
            for pattern in split_entries(self.options.categorical, header)
        ]
        for entry in self.options.ordinal:
            name, levels = _parse_ordinal(entry, header)
            patterns = [name] if levels else split_entries([name], header)
            requests += [(pattern, Category.ordered(levels)) for pattern in patterns]
        return requests

    def require_all_used(self) -> None:
        """Refuse a name or pattern in the options that has matched no column of any file."""
        unused = [pattern for pattern, has_matched in self._has_matched.items() if not has_matched]
        if unused:
            raise UsageError(
                f"--categorical or --ordinal names {unused[0]!r}, which no column matches. Check "
                "the name."
            )

    def codes(self, name: str, cells: Sequence[str], numbers: np.ndarray) -> np.ndarray:
        """Return the code of each cell of a column, as floats of shape (n_rows,).

        A missing cell is NaN, and a new level is added to the column's category. ``numbers`` are
        the same cells as numbers, with NaN for a word. An ordinal column of numbers keeps them.
        """
        category = self.categories.setdefault(name, Category.unordered())
        is_missing = _missing_cells(category, cells, numbers)
        # In --ordinal a comma parts the levels, so the level 0,5 can only be written as 0.5.
        cells = [
            cell.replace(",", ".") if np.isfinite(number) else cell
            for cell, number in zip(cells, numbers, strict=True)
        ]

        if not category.has_levels:
            word_rows = np.flatnonzero(np.isnan(numbers) & ~is_missing)
            if word_rows.size:
                raise UsageError(
                    f"The ordinal column {name} holds words, such as {cells[word_rows[0]]!r}. Give "
                    f"their order, as in --ordinal '{name}:low,middle,high'."
                )
            return np.where(is_missing, np.nan, numbers)

        codes = _encode(category, cells, is_missing)
        if self.options.ordinal and category.n_ordered:
            is_unranked = codes >= category.n_ordered
            if 2 * is_unranked.sum() > np.sum(~is_missing):
                example = cells[int(is_unranked.argmax())]
                raise UsageError(
                    f"Most values of {name}, such as {example!r}, are not in the order "
                    "that --ordinal gives. List every level as the table spells it."
                )
        return codes


def _parse_ordinal(entry: str, header: Sequence[str]) -> tuple[str, list[str]]:
    """Return the name and the levels in an entry such as ``stage:mild,moderate,severe``."""
    if entry in header:  # a column's name may hold a colon itself
        return entry, []
    name, _, order = entry.partition(":")
    levels = [normalised_level(level.strip()) for level in order.split(",") if level.strip()]
    return name, levels


def _missing_cells(category: Category, cells: Sequence[str], numbers: np.ndarray) -> np.ndarray:
    """Return a mask of the cells that are missing, including negative codes such as -9999.

    A sign for a missing value may be a level instead: if the category already has it as one, or if
    it is "-" in a column that also holds "+".
    """
    missing_signs = MISSING - set(category.levels)
    if "+" in cells:
        missing_signs -= {"-"}
    is_missing = np.array([cell.lower() in missing_signs for cell in cells])
    is_missing |= missing_codes(numbers) & (numbers < 0)
    return is_missing


def _encode(category: Category, cells: Sequence[str], is_missing: np.ndarray) -> np.ndarray:
    """Return each cell's code, or NaN where it is missing. New levels are added to the category."""
    codes_by_level = {level: code for code, level in enumerate(category.levels)}
    codes: list[float] = []
    for cell, missing in zip(cells, is_missing, strict=True):
        if missing:
            codes.append(np.nan)
        else:
            level = normalised_level(cell)
            if level not in codes_by_level:
                codes_by_level[level] = len(codes_by_level)
            codes.append(codes_by_level[level])
    category.levels[:] = list(codes_by_level)
    return np.array(codes, float)
