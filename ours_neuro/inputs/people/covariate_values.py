"""Turn the cells of one covariate into numbers or levels, and say what was doubtful about them."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ours_neuro.errors import DataError, listed
from ours_neuro.inputs.delimited import MISSING, number_in
from ours_neuro.inputs.people.ids import may_hold_labels
from ours_neuro.inputs.people.labels import without_point
from ours_neuro.inputs.tables.categories import normalised_level
from ours_neuro.inputs.tables.sheets import missing_codes

# After a covariate's name, this asks for its values to be taken as levels, as they are spelt.
CATEGORY_SUFFIX = ":category"

# The names of covariates whose numbers are only codes for levels, such as site or scanner_id.
_CATEGORICAL_NAME = re.compile(
    r"(^|[^a-z])(site|scanner|batch|cent(re|er)|group)(id)?($|[^a-z])", re.I
)

# A number that stands for all those beyond it, as BIDS's age of 89+ does.
_CAP = re.compile(r"(?:(?:>=?|≥)\s*)([\d.,]+)|([\d.,]+)\s*\+")

# Whole numbers with so few values, but more than two, may be codes for levels. It is a judgement.
_MAX_CODED_LEVELS = 5

# Values are far from the rest beyond a gap of this many times the rest's range, if they are at most
# this share of the rows. Both are judgements.
_FAR_GAP = 2
_MAX_FAR_SHARE = 0.25

# Many studies write -1 to -9 for the reasons why an answer is missing.
_SMALL_NEGATIVE_CODES = range(-9, 0)


def suggests_levels(heading: str) -> bool:
    """Return whether numbers under this heading name things, such as sites or people."""
    return _CATEGORICAL_NAME.search(heading) is not None or may_hold_labels(heading)


def plain_level(level: str) -> str:
    """Return a level without what differs between its spellings, as in M and m, or 01 and 1.0."""
    text = " ".join(normalised_level(level).casefold().split())
    return (text.lstrip("0") or "0") if text.isdecimal() else text


def missing_signs(cells: Sequence[str]) -> frozenset[str]:
    """Return the signs that mean a missing value in a column. Beside "+", "-" is a level."""
    return MISSING - {"-"} if "+" in cells else MISSING


@dataclass(frozen=True)
class CovariateCells:
    """The cells of one covariate, as text.

    Attributes
    ----------
    path, heading
        The table and the column, which messages name.
    cells
        The cells, with "" for a missing one.
    ids
        The observation to which each cell belongs.
    decimal_comma
        Whether a comma in a number is a decimal point.
    holds_levels
        Whether the column is known to be categorical, as one of dtype category is.
    """

    path: Path
    heading: str
    cells: list[str]
    ids: Sequence[str]
    decimal_comma: bool
    holds_levels: bool

    def as_covariate(self, name: str) -> tuple[np.ndarray, list[str]]:
        """Return the values for a model, of shape (n_cells,), and warnings about them.

        They are floats with NaN for a missing value, or levels as text with "" for one. They are
        levels if ``name`` asks for that, if the heading says so, or if at least half of the filled
        cells are words. Fewer words than that are taken for slips, and are an error.
        """
        numbers, word_rows, cap_warnings = self._numbers()
        as_spelt = name.endswith(CATEGORY_SUFFIX)
        if as_spelt or self._are_levels(numbers, word_rows):
            return self._levels(numbers, merge_spellings=not as_spelt)

        self._require_no_words(word_rows)
        is_code = missing_codes(numbers) | np.isinf(numbers)
        warnings = cap_warnings + self._warn_of_codes(numbers, is_code)
        values = np.where(is_code, np.nan, numbers)
        return values, warnings + self._warn_of_slope(values)

    def as_limited(self, needs_numbers: bool) -> tuple[np.ndarray, list[str]]:
        """Return the values for a limit to test, of shape (n_cells,), and warnings about them.

        They are numbers unless there are words among them. As in a table of measures, only a
        negative code is missing, since a large number may be the very fault that the limit seeks.
        """
        numbers, word_rows, warnings = self._numbers()
        if word_rows:
            if needs_numbers and not self._are_mostly_words(word_rows):
                self._require_no_words(word_rows)
            return np.array(self.cells, str), []

        is_code = missing_codes(numbers)
        is_missing = is_code & (numbers < 0) & needs_numbers
        warnings += self._warn_of_codes(numbers, is_missing)
        if needs_numbers and (is_code & ~is_missing).any():
            warnings.append(
                f"In {self.heading}, {self._describe(numbers, is_code & ~is_missing)} looks like a "
                "code, but was compared as a number. If it means missing, write n/a."
            )
        return np.where(is_missing, np.nan, numbers), warnings

    def _numbers(self) -> tuple[np.ndarray, list[int], list[str]]:
        """Return the cells as numbers, the rows that hold words, and a warning of any caps.

        A cap such as 89+ is read as its number, unless the column has other words too.
        """
        numbers = np.full(len(self.cells), np.nan)
        for row, cell in enumerate(self.cells):
            with suppress(ValueError):
                numbers[row] = number_in(cell, self.decimal_comma)
        # A sign that usually means a missing value is a word if it was left in, as "-" may be.
        word_rows = [row for row, cell in enumerate(self.cells) if cell and np.isnan(numbers[row])]

        caps = {self.cells[row]: self._cap_in(self.cells[row]) for row in word_rows}
        if len(caps) != 1 or None in caps.values() or np.isnan(numbers).all():
            return numbers, word_rows, []
        ((cell, cap),) = caps.items()
        numbers[word_rows] = cap
        capped_ids = [self.ids[row] for row in word_rows]
        warning = f"In {self.heading}, {cell} was read as {cap:g}, for {listed(capped_ids)}."
        return numbers, [], [warning]

    def _cap_in(self, cell: str) -> float | None:
        """Return the number in a cell such as 89+ or >89, or None if the cell is no such cap."""
        match = _CAP.fullmatch(cell)
        try:
            return number_in(match[1] or match[2], self.decimal_comma) if match else None
        except ValueError:
            return None

    def _are_mostly_words(self, word_rows: list[int]) -> bool:
        return bool(word_rows) and 2 * len(word_rows) >= sum(map(bool, self.cells))

    def _are_levels(self, numbers: np.ndarray, word_rows: list[int]) -> bool:
        """Return whether the column is categorical. Fractions that seldom repeat are no codes."""
        if self.holds_levels or self._are_mostly_words(word_rows):
            return True
        known = numbers[np.isfinite(numbers)]
        is_measured = (known != np.rint(known)).any() and 2 * len(set(known)) > len(known)
        return suggests_levels(self.heading) and not is_measured

    def _require_no_words(self, word_rows: list[int]) -> None:
        """Refuse words among numbers. Levels are offered as a cure only if the values repeat."""
        if not word_rows:
            return
        row = word_rows[0]
        cure = "Write a number or n/a"
        if 2 * len(set(self.cells)) <= len(self.cells):
            cure += f", or ask for {self.heading}{CATEGORY_SUFFIX}"
        raise DataError(
            f"{self.path}: {self.heading} of {self.ids[row]} is {self.cells[row]!r}, among "
            f"numbers. {cure}."
        )

    def _levels(self, numbers: np.ndarray, merge_spellings: bool) -> tuple[np.ndarray, list[str]]:
        """Return the cells as levels, and warnings about those that may be one."""
        is_code = missing_codes(numbers) & (numbers < 0)
        warnings = self._warn_of_codes(numbers, is_code)
        levels = [
            "" if is_missing else unicodedata.normalize("NFC", without_point(cell))
            for cell, is_missing in zip(self.cells, is_code, strict=True)
        ]

        spellings = defaultdict(list)
        for level, _ in Counter(filter(None, levels)).most_common():
            spellings[plain_level(level)].append(level)
        alike = [" and ".join(forms) for forms in spellings.values() if len(forms) > 1]
        if alike and merge_spellings:
            levels = [spellings[plain_level(level)][0] if level else "" for level in levels]
            warnings.append(
                f"In {self.heading}, these were taken as one level: {listed(alike)}. To keep them "
                f"apart, ask for {self.heading}{CATEGORY_SUFFIX}."
            )
        elif alike:
            warnings.append(f"In {self.heading}, these differ only in spelling: {listed(alike)}.")

        initials = [
            f"{spellings[plain[0]][0]} and {forms[0]}"
            for plain, forms in spellings.items()
            if len(plain) > 1 and plain.isalpha() and plain[0] in spellings
        ]
        if initials and merge_spellings:
            warnings.append(
                f"In {self.heading}, these are separate levels: {listed(initials)}. If they mean "
                "the same, spell them alike."
            )
        return np.array(levels, str), warnings

    def _warn_of_codes(self, numbers: np.ndarray, is_code: np.ndarray) -> list[str]:
        if not is_code.any():
            return []
        codes = self._describe(numbers, is_code)
        return [f"In {self.heading}, {codes} was taken as a code for a missing value."]

    def _warn_of_slope(self, values: np.ndarray) -> list[str]:
        """Return warnings of values that would spoil a slope: levels, or codes that are unknown."""
        warnings = []
        distinct = np.unique(values[~np.isnan(values)])
        are_whole = (distinct == np.rint(distinct)).all()
        if are_whole and 2 < len(distinct) <= min(_MAX_CODED_LEVELS, len(values) / 2):
            warnings.append(
                f"{self.heading} has only the values {listed([f'{value:g}' for value in distinct])}"
                f", and was taken as a number. If they are codes, ask for {self.heading}"
                f"{CATEGORY_SUFFIX}."
            )

        is_suspect = _far_from_the_rest(values) | _like_negative_codes(values)
        if is_suspect.any():
            warnings.append(
                f"In {self.heading}, {self._describe(values, is_suspect)} lies apart from the "
                "other values, and weighs on the slope. If it means missing, write n/a."
            )
        return warnings

    def _describe(self, numbers: np.ndarray, is_chosen: np.ndarray) -> str:
        """Return the chosen values with their observations, as in "999 (sub-04, sub-09)"."""
        descriptions = []
        for value in np.unique(numbers[is_chosen]):
            rows = np.flatnonzero(is_chosen & (numbers == value)).tolist()
            owners = [self.ids[row] for row in rows]
            descriptions.append(f"{value:g} ({listed(owners, 3)})")
        return listed(descriptions)


def _far_from_the_rest(values: np.ndarray) -> np.ndarray:
    """Return a mask of the few values that a wide gap parts from the others, on either side."""
    is_far = np.zeros(len(values), bool)
    for signed in (values, -values):
        ordered = np.sort(signed[~np.isnan(signed)])
        first_candidate = len(ordered) - int(_MAX_FAR_SHARE * len(ordered))
        for position in range(first_candidate, len(ordered)):
            spread = ordered[position - 1] - ordered[0]
            if ordered[position] - ordered[position - 1] > _FAR_GAP * spread > 0:
                is_far |= signed >= ordered[position]
                break
    return is_far


def _like_negative_codes(values: np.ndarray) -> np.ndarray:
    """Return a mask of the negative values, if they are few and all may be codes such as -1."""
    is_negative = values < 0
    are_few = is_negative.sum() <= _MAX_FAR_SHARE * len(values)
    return is_negative & are_few & np.isin(values[is_negative], _SMALL_NEGATIVE_CODES).all()
