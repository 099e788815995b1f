"""The checks of categorical and ordinal columns: odd levels, and unexpected combinations.

Both checks count. Each column is cut into *classes*: its levels, its few values, or bins of its
numbers. ``Level`` asks how many rows share a row's level, and whether a rare one looks miscoded.
``Combination`` cross-tabulates the columns, and looks for a pair of values that is far rarer than
it would be if the two columns were independent.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from ours_neuro.checks.base import Arrays, Check, CohortFit, Finding, Tail
from ours_neuro.checks.spelling import slip_in

# Only so many of a column's commonest levels are classes, which bounds the cross-tables' size.
_MOST_LEVELS = 30
# A level is common from so many rows on, since each half is then likely to hold several of them.
_COMMON_FROM = 6
# In a large cohort it also needs this share of the rows, which bounds the number of features.
_COMMON_SHARE = 0.03
# An ordinal column of at most so many values, as a rating scale has, gets a class for each.
_MOST_ORDINAL_VALUES = 10
# Any other column of numbers is cut at its quantiles into so many bins, several to a window.
_N_BINS = 20
# The share of the rows whose number counts as near a given one. A judgement: it must hold enough
# rows for an absence to mean something.
_WINDOW_SHARE = 0.35
# A pair of values that so many rows share is no slip, however large the cohort is.
_PLAINLY_POSSIBLE_ROWS = 20
# Along a column of numbers every level has a thin tail of its own, so only this share of the
# expected count is asked for there.
_EXPECTED_SHARE_FOR_NUMBERS = 0.6
# The p-value of a miscoded level. It is small enough to make an outlier in any cohort.
SLIP = 1e-8


@dataclass(frozen=True)
class Variable:
    """One column of a table, and the classes into which its values fall.

    Levels that only new rows have come last in ``levels``, and have no entry in ``counts``.

    Attributes
    ----------
    name : str
        The column's name.
    levels : sequence of str
        The names of its levels, whose positions are the codes in the cells. It is empty for a
        column of numbers.
    n_ordered : int
        How many of the first levels the user put in order, as in ``Category``.
    discrete : bool
        Whether each class is a single value, rather than a bin of numbers.
    points : array
        In ascending order: the classes' values if it is discrete, or else the edges between bins.
    counts : array of shape (n_levels,)
        How many of the cohort's rows have each level.
    """

    name: str
    levels: Sequence[str]
    n_ordered: int
    discrete: bool
    points: np.ndarray
    counts: np.ndarray

    @classmethod
    def learn(
        cls, name: str, values: np.ndarray, levels: Sequence[str], n_ordered: int, ordinal: bool
    ) -> "Variable":
        """Return the variable of one column, whose ``values`` are numbers, codes or NaN."""
        known = values[~np.isnan(values)]
        if levels:
            counts = np.bincount(known.astype(int), minlength=len(levels))
            commonest = np.sort(np.argsort(-counts, kind="stable")[:_MOST_LEVELS])
            points = commonest[counts[commonest] > 0]
            return cls(name, levels, n_ordered, discrete=True, points=points, counts=counts)

        discrete = bool(ordinal) and len(np.unique(known)) <= _MOST_ORDINAL_VALUES
        if discrete:
            points = np.unique(known)
        else:
            shares = np.arange(1, _N_BINS) / _N_BINS
            points = np.unique(np.quantile(known, shares, method="lower"))
        return cls(
            name, levels=(), n_ordered=0, discrete=discrete, points=points, counts=np.zeros(0)
        )

    @cached_property
    def common(self) -> np.ndarray:
        """Return the codes of the common levels, or of the commonest if no level is common."""
        counts = self.counts[self.points]
        least = max(_COMMON_FROM, _COMMON_SHARE * self.counts.sum())
        return self.points[counts >= min(least, counts.max())]

    @property
    def n_classes(self) -> int:
        """Return the number of classes. There is one bin more than there are edges."""
        return len(self.points) if self.discrete else len(self.points) + 1

    def classes(self, values: np.ndarray) -> np.ndarray:
        """Return each value's class, or -1 if the value is missing or in no class."""
        has_class = np.isin(values, self.points) if self.discrete else ~np.isnan(values)
        return np.where(has_class, np.searchsorted(self.points, values), -1)

    def window(self, class_sizes: np.ndarray) -> np.ndarray:
        """Return a matrix of shape (n_classes, n_classes) whose column n marks the classes near n.

        ``class_sizes`` says how many rows each class holds. A discrete class is near itself only.
        A bin is near the bins in a window of ranks about it, which is moved inwards at both ends.
        """
        n_classes = len(class_sizes)
        if self.discrete:
            return np.eye(n_classes)

        ranks = (np.cumsum(class_sizes) - class_sizes / 2) / max(class_sizes.sum(), 1)
        half_width = _WINDOW_SHARE / 2
        centres = ranks.clip(half_width, 1 - half_width)
        in_window = np.abs(ranks[:, None] - centres) <= half_width
        return in_window | np.eye(n_classes, dtype=bool)

    def count_of(self, codes: np.ndarray) -> np.ndarray:
        """Return how many of the cohort's rows have each of these levels; 0 for a new level."""
        counts_then_zero = np.append(self.counts, 0)
        return counts_then_zero[np.minimum(codes, len(self.counts)).astype(int)]

    def describe(self, value: float) -> str:
        """Return a cell as text, such as "site = Leeds" or "age = 71.5"."""
        text = self.levels[int(value)] if self.levels else f"{value:.4g}"
        return f"{self.name} = {text}"


@dataclass(frozen=True)
class Counts:
    """What a cohort's categorical columns hold, alone and together with every other column.

    Attributes
    ----------
    variables : list of Variable
        One for each column of the table.
    pairs : array of shape (n_discrete_classes, n_classes)
        How many rows fall in each pair of classes. Its rows are the classes of the discrete
        variables, one variable after another, and its columns are those of all the variables.
    rarest : array of shape (n_rows,)
        The count of each row's rarest level, in ascending order.
    """

    variables: list[Variable]
    pairs: np.ndarray
    rarest: np.ndarray

    @classmethod
    def learn(cls, variables: list[Variable], cells: np.ndarray) -> "Counts":
        """Return the counts of a cohort, from its cells of shape (n_rows, n_columns)."""
        classes = _classes_of(variables, cells)
        table_classes = _number_across_table(variables, classes)
        n_classes = _class_spans(variables)[-1].stop

        pairs = []
        for column, variable in enumerate(variables):
            if not variable.discrete:
                continue
            for class_index in range(variable.n_classes):
                companions = table_classes[classes[:, column] == class_index]
                pairs.append(np.bincount(companions[companions >= 0], minlength=n_classes))

        rarest = _level_counts(variables, cells).min(axis=1)
        return cls(variables, np.array(pairs).reshape(-1, n_classes), np.sort(rarest))


def _class_spans(variables: Sequence[Variable]) -> list[slice]:
    """Return where each variable's classes lie among the columns of ``Counts.pairs``."""
    spans = []
    start = 0
    for variable in variables:
        spans.append(slice(start, start + variable.n_classes))
        start += variable.n_classes
    return spans


def _classes_of(variables: Sequence[Variable], cells: np.ndarray) -> np.ndarray:
    """Return each cell's class in its variable, or -1, in the shape (n_rows, n_columns)."""
    return np.column_stack(
        [variable.classes(values) for variable, values in zip(variables, cells.T, strict=True)]
    )


def _number_across_table(variables: Sequence[Variable], classes: np.ndarray) -> np.ndarray:
    """Return the cells' classes as columns of ``Counts.pairs``. A class of -1 stays -1."""
    starts = [span.start for span in _class_spans(variables)]
    return np.where(classes < 0, -1, classes + starts)


def _level_counts(variables: Sequence[Variable], cells: np.ndarray) -> np.ndarray:
    """Return how many of the cohort's rows have each cell's level, in the shape of ``cells``.

    The count is infinite for a number and for a missing cell, so that neither is ever the rarest.
    """
    counts = np.full(cells.shape, np.inf)
    for column, variable in enumerate(variables):
        if variable.levels:
            known = ~np.isnan(cells[:, column])
            counts[known, column] = variable.count_of(cells[known, column])
    return counts


class Level(Check):
    """The row's rarest level, or one that looks miscoded, as minus the log of a p-value.

    A rare level's p-value is the share of the cohort that has a level at least as rare, which is
    never small enough to make an outlier. A miscoded level gets ``SLIP``, which is.
    """

    name = "level"
    label = "Rare or miscoded level"
    about = "its rarest level, and any that looks miscoded"
    high = "{sentence}"
    tail = None

    def __init__(self, counts: Counts) -> None:
        self.counts = counts

    def measure_fit(self, fit: CohortFit) -> Arrays:
        """Return each row's statistic, with the column and the code of the level behind it."""
        assert fit.cells is not None
        cells = fit.cells
        variables = self.counts.variables
        rarest = self.counts.rarest

        # The cohort's rows are in the counts already, and a new row has to count itself.
        itself = 1 if fit.of_new_rows else 0
        level_counts = _level_counts(variables, cells) + itself
        n_as_rare = np.searchsorted(rarest, level_counts, side="right") + itself
        p_values = np.minimum(n_as_rare / len(rarest), 1)

        for column, variable in enumerate(variables):
            has_level = np.isfinite(level_counts[:, column])
            codes = np.unique(cells[has_level, column]).astype(int)
            miscoded = [code for code in codes if _describe_slip(variable, code)]
            p_values[np.isin(cells[:, column], miscoded), column] = SLIP

        rows = np.arange(len(cells))
        worst_columns = p_values.argmin(axis=1)
        return {
            self.key: -np.log(p_values[rows, worst_columns]),
            "level.column": worst_columns.astype(float),
            "level.code": cells[rows, worst_columns],
        }

    def p_values(self, values: np.ndarray, t: np.ndarray, dof: float) -> np.ndarray:
        return np.exp(-values)

    def placeholders(self, finding: Finding) -> dict[str, str]:
        """Return the whole sentence, which says that the level is miscoded, rare or new."""
        variable = self.counts.variables[int(finding.values["level.column"])]
        code = int(finding.values["level.code"])
        n_rows = variable.count_of(np.array([code]))[0]

        slip = _describe_slip(variable, code)
        if slip:
            complaint = slip
        elif n_rows:
            complaint = f"is rare ({n_rows} of {variable.counts.sum()})"
        else:
            complaint = "is new to the cohort"
        return {"sentence": f"{variable.describe(code)} {complaint}"}


def _describe_slip(variable: Variable, code: int) -> str:
    """Return how a level looks miscoded, as the end of a sentence, or "" if it does not."""
    if variable.n_ordered:
        # The user has listed the right levels, so there is nothing to guess.
        return "is none of the levels that were put in order" if code >= variable.n_ordered else ""
    n_rows = variable.count_of(np.array([code]))[0]
    return slip_in(variable.levels[code], n_rows, variable.levels, variable.counts)


class _CrossTable(NamedTuple):
    """One discrete variable against all the variables: (its n_classes, the table's n_classes).

    The entries for its own classes are 0.
    """

    # How many rows have this class, and a value near the other class.
    observed: np.ndarray
    # How many would if the two variables were independent, less an allowance along numbers.
    expected: np.ndarray


class Combination(Check):
    """How much rarer a pair of the row's values is than it would be if they were unrelated.

    The statistic is the logarithm of the expected count over an upper 95% bound on the count of
    other rows. Few rows are expected with a rare level, so such a level cannot make it large.
    """

    name = "combination"
    label = "Unexpected combination"
    about = "its least expected pair of values"
    high = "{first} is unexpected with {second}"
    tail = Tail(floor=0.3, corrects_skew=False)

    def __init__(self, counts: Counts) -> None:
        self.counts = counts

    @cached_property
    def _cross_tables(self) -> dict[int, _CrossTable]:
        """Return the cross-table of each discrete variable, by the index of its column."""
        variables = self.counts.variables
        tables = {}
        start = 0
        for column, variable in enumerate(variables):
            if variable.discrete:
                stop = start + variable.n_classes
                tables[column] = _cross_table(variable, variables, self.counts.pairs[start:stop])
                start = stop
        return tables

    def measure_fit(self, fit: CohortFit) -> Arrays:
        """Return each row's statistic, with the columns and the values of the pair behind it."""
        assert fit.cells is not None
        cells = fit.cells
        rows = np.arange(len(cells))
        classes = _classes_of(self.counts.variables, cells)
        table_classes = _number_across_table(self.counts.variables, classes)

        highest = np.zeros(len(cells))
        first_columns = np.zeros(len(cells), int)
        second_columns = np.zeros(len(cells), int)
        for column, table in self._cross_tables.items():
            # A last row and column of zeros serve the cells whose class is -1.
            by_class = np.pad(_surprises(table, fit.of_new_rows), (0, 1))
            by_cell = by_class[classes[:, [column]], table_classes]
            partners = by_cell.argmax(axis=1)
            surprises = by_cell[rows, partners]

            is_higher = surprises > highest
            highest[is_higher] = surprises[is_higher]
            first_columns[is_higher] = column
            second_columns[is_higher] = partners[is_higher]

        values = {self.key: highest} if self._cross_tables else {}
        for side, columns in [("first", first_columns), ("second", second_columns)]:
            values[f"pair.{side}"] = columns.astype(float)
            values[f"pair.{side}.value"] = cells[rows, columns]
        return values

    def placeholders(self, finding: Finding) -> dict[str, str]:
        """Return the two cells of the pair as text."""
        texts = {}
        for side in ("first", "second"):
            variable = self.counts.variables[int(finding.values[f"pair.{side}"])]
            texts[side] = variable.describe(finding.values[f"pair.{side}.value"])
        return texts


def _cross_table(
    variable: Variable, variables: Sequence[Variable], pairs: np.ndarray
) -> _CrossTable:
    """Return the cross-table of a discrete variable, from its rows of ``Counts.pairs``."""
    observed = np.zeros(pairs.shape)
    expected = np.zeros(pairs.shape)
    for other, span in zip(variables, _class_spans(variables), strict=True):
        counts = pairs[:, span]
        n_rows = counts.sum()
        if other is variable or n_rows == 0:
            continue

        observed[:, span] = counts @ other.window(counts.sum(axis=0))
        expected[:, span] = np.outer(counts.sum(axis=1), observed[:, span].sum(axis=0)) / n_rows
        if not other.discrete:
            expected[:, span] *= _EXPECTED_SHARE_FOR_NUMBERS
    return _CrossTable(observed, expected)


def _surprises(table: _CrossTable, of_new_rows: bool) -> np.ndarray:
    """Return the statistic of each pair of classes, which is 0 unless the pair is too rare."""
    itself = 0 if of_new_rows else 1  # a row of the cohort must not vouch for itself
    n_others = np.maximum(table.observed - itself, 0)

    # The first term is the upper 95% confidence limit of a Poisson count. The second takes over
    # once so many rows share the pair that it is plainly possible.
    upper_bound = gammaincinv(n_others + 1, 0.95) + n_others**2 / _PLAINLY_POSSIBLE_ROWS
    return np.log(np.maximum(table.expected / upper_bound, 1))
