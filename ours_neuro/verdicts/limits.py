"""Apply the fixed limits of ``--flag-if``, such as those that a study has preregistered.

A limit is parsed into a column, a comparison and a value. Its text is never evaluated as code.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ours_neuro.errors import UsageError, listed
from ours_neuro.inputs.delimited import is_number, number_in
from ours_neuro.inputs.people.covariate_values import CATEGORY_SUFFIX, plain_level
from ours_neuro.options import Limit
from ours_neuro.verdicts.row_verdicts import RowVerdicts

# The words for the two answers to a question, which a limit takes for 1 and 0.
_TRUTH_VALUES = {"true": 1, "yes": 1, "y": 1, "false": 0, "no": 0, "n": 0}

# A warning names so many of the rows that a limit could not test.
_MAX_NAMED_ROWS = 30


class _Operator(NamedTuple):
    """A limit's comparison, and the words that stand between the two values in a reason."""

    compare: np.ufunc
    words: str


_OPERATORS = {
    ">": _Operator(np.greater, "above the limit of"),
    ">=": _Operator(np.greater_equal, "at or above the limit of"),
    "<": _Operator(np.less, "below the limit of"),
    "<=": _Operator(np.less_equal, "at or below the limit of"),
    "==": _Operator(np.equal, "the flagged value"),
    "!=": _Operator(np.not_equal, "not"),
}


class LimitedColumn(NamedTuple):
    """The values that a limit tests. A row may have several, as a person's map has for its runs."""

    values: np.ndarray  # (n_cells,) floats, with NaN where missing, or text, with ""
    rows: np.ndarray  # (n_cells,) the row of each value, in order and with no row left out
    warnings: Sequence[str] = ()

    @classmethod
    def of(cls, values: np.ndarray) -> "LimitedColumn":
        """Return the column with one value for each row."""
        return cls(values, np.arange(len(values)))

    def worst_cells(self, breaks: np.ndarray) -> np.ndarray:
        """Return the position of each row's first value that ``breaks``, or else of its first."""
        order = np.lexsort((~breaks, self.rows))
        _, first_of_each_row = np.unique(self.rows[order], return_index=True)
        return order[first_of_each_row]


def with_limits(
    verdicts: RowVerdicts,
    limits: Sequence[Limit],
    columns: Sequence[LimitedColumn],
    ids: Sequence[str],
) -> tuple[RowVerdicts, list[str]]:
    """Return the verdicts with every row that breaks a limit as an outlier, and any warnings.

    ``columns`` has the column of each limit. A row that breaks one gets the diagnosis "limit", and
    keeps any earlier reason.
    """
    clauses_by_row: list[list[str]] = [[] for _ in ids]
    n_breaking = {}
    warnings: list[str] = []
    for limit, column in zip(limits, columns, strict=True):
        breaks = breaches(limit, column.values)
        worst_cells = column.worst_cells(breaks)
        n_values = np.bincount(column.rows)
        n_breaking[str(limit)] = int(breaks[worst_cells].sum())
        for row in np.flatnonzero(breaks[worst_cells]):
            clause = _describe_breach(limit, column.values[worst_cells[row]])
            clauses_by_row[row].append(
                f"in one of its rows, {clause}" if n_values[row] > 1 else clause
            )
        warnings += [*column.warnings, *warn_of_limit(limit, column, ids)]

    reasons = []
    diagnosis = []
    for clauses, reason, cause in zip(
        clauses_by_row, verdicts.reasons, verdicts.diagnosis, strict=True
    ):
        reasons.append("; ".join([*clauses, reason] if reason else clauses))
        diagnosis.append("limit" if clauses else cause)

    breaks_any = np.array([bool(clauses) for clauses in clauses_by_row])
    category = np.where(breaks_any, "outlier", verdicts.category)
    limited = replace(
        verdicts,
        category=category,
        score=_raised_scores(verdicts.score, breaks_any, is_outlier=category == "outlier"),
        reasons=reasons,
        diagnosis=diagnosis,
        limits=n_breaking,
    )
    return limited, list(dict.fromkeys(warnings))


def _raised_scores(score: np.ndarray, breaks: np.ndarray, is_outlier: np.ndarray) -> np.ndarray:
    """Return the scores with every row that breaks a limit above all that are no outliers.

    The rows that must rise keep their order, and are spread evenly over the gap up to the next
    higher score, or over one unit if that is less. No other score changes.
    """
    if is_outlier.all():
        return score
    highest = score[~is_outlier].max()
    rising = np.flatnonzero(breaks & (score <= highest))
    gap = np.min(score[score > highest] - highest, initial=1)

    raised = score.astype(float)
    in_order = rising[np.argsort(score[rising], kind="stable")]
    raised[in_order] = highest + gap * np.arange(1, len(rising) + 1) / (len(rising) + 1)
    return raised


def breaches(limit: Limit, values: np.ndarray, flag: str = "--flag-if") -> np.ndarray:
    """Return which values break the limit. A missing value breaks none.

    Words are compared whatever their capitals, and true and yes are 1. It is an error if the
    values cannot be compared with the limit's.
    """
    compare = _OPERATORS[limit.test].compare
    is_known = ~is_missing(values)
    if not is_known.any():
        return is_known

    numbers = _as_numbers(values)
    if numbers is not None:
        if limit.number is not None:
            return compare(numbers, limit.number) & is_known
        if limit.value.lower() in _TRUTH_VALUES and np.isin(numbers[is_known], (0, 1)).all():
            return compare(numbers, _TRUTH_VALUES[limit.value.lower()]) & is_known

    if values.dtype.kind in "fiu":
        raise UsageError(f"{flag} {limit}: {limit.name} holds numbers. Correct the limit.")
    if limit.is_ordering:
        raise UsageError(
            f"{flag} {limit}: {limit.name} holds words, such as {_words_in(values)[0]!r}, which "
            "only == and != compare. Correct the limit."
        )
    if limit.name.endswith(CATEGORY_SUFFIX):
        return compare(values, limit.value) & is_known
    levels = np.array([plain_level(value) for value in values.tolist()])
    return compare(levels, plain_level(limit.value)) & is_known


def is_missing(values: np.ndarray) -> np.ndarray:
    return np.isnan(values) if values.dtype.kind in "fiu" else values == ""


def _words_in(texts: np.ndarray) -> list[str]:
    return [text for text in dict.fromkeys(texts.tolist()) if not is_number(text)]


def _as_numbers(values: np.ndarray) -> np.ndarray | None:
    """Return the values as numbers, or None if they hold words other than true and false."""
    if values.dtype.kind in "fiu":
        return values
    if any(word.lower() not in _TRUTH_VALUES for word in _words_in(values)):
        return None
    numbers = [
        number_in(text, decimal_comma=True) if is_number(text) else _TRUTH_VALUES[text.lower()]
        for text in values.tolist()
    ]
    return np.array(numbers, float)


def warn_of_limit(limit: Limit, column: LimitedColumn, ids: Sequence[str]) -> list[str]:
    """Return warnings of the rows that a limit could not test, and of a value that no row has."""
    values = column.values
    lacks_value = is_missing(values)
    warnings = []
    if lacks_value.any():
        names = listed([ids[row] for row in column.rows[lacks_value]], _MAX_NAMED_ROWS)
        warnings.append(
            f"The limit {limit} could not be applied, as {limit.name} is missing for {names}."
        )
    if limit.is_ordering or lacks_value.all():
        return warnings

    is_equal = breaches(replace(limit, test="=="), values)
    spellings = list(dict.fromkeys(values[is_equal].tolist()))
    if not spellings:
        known = [_format_value(value, limit) for value in np.unique(values[~lacks_value]).tolist()]
        outcome = "no row" if limit.test == "==" else "every row that has a value"
        warnings.append(
            f"The limit {limit} holds for {outcome}, as {limit.name} is never {limit.value}. "
            f"Its values are {listed(known)}."
        )
    elif len(spellings) > 1:
        warnings.append(f"The limit {limit} took {listed(spellings)} for the same value.")
    return warnings


def _describe_breach(limit: Limit, value: float | str) -> str:
    """Return a clause such as "fd_mean is 0.31, above the limit of 0.2"."""
    words = _OPERATORS[limit.test].words
    return f"{limit.name} is {_format_value(value, limit)}, {words} {limit.value}"


def _format_value(value: float | str, limit: Limit) -> str:
    """Return the value with four digits, or with more if it would then look equal to the limit."""
    if isinstance(value, str):
        return value
    # Seven digits are about all that single precision has, and 17 all that double precision has.
    for digits in (4, 7, 17):
        text = f"{value:.{digits}g}"
        if float(text) != limit.number:
            return text
    return f"{value:.4g}"
