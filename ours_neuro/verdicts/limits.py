"""Apply the fixed limits of ``--flag-if``, such as those that a study has preregistered.

A limit is parsed into a column, a comparison and a value. Its text is never evaluated as code.
"""

import difflib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ours_neuro.errors import UsageError, listed
from ours_neuro.options import Limit
from ours_neuro.verdicts.row_verdicts import RowVerdicts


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


def require_known(limits: Sequence[Limit], names: Collection[str]) -> None:
    """Raise a UsageError, with a suggestion, if a limit's column is not among ``names``."""
    for limit in limits:
        if limit.name in names:
            continue
        similar = difflib.get_close_matches(limit.name, list(names), n=3, cutoff=0.5)
        if similar:
            hint = f"Did you mean {' or '.join(similar)}?"
        else:
            hint = f"Choose from: {listed(list(names), 20)}."
        raise UsageError(
            f"--flag-if {limit}: there is no column {limit.name!r}. {hint} Covariates come "
            "from --covariates."
        )


def with_limits(
    verdicts: RowVerdicts,
    limits: Sequence[Limit],
    columns: Mapping[str, np.ndarray],
    ids: Sequence[str],
) -> tuple[RowVerdicts, list[str]]:
    """Return the verdicts with every row that breaks a limit as an outlier, and any warnings.

    Such a row gets the diagnosis "limit", and keeps its score and any earlier reason. The warnings
    name the rows that could not be tested because their value is missing.
    """
    require_known(limits, columns)

    clauses_by_row: list[list[str]] = [[] for _ in ids]
    n_breaking = {}
    warnings = []
    for limit in limits:
        values = np.asarray(columns[limit.name])
        breaks, missing = _test_limit(limit, values)
        n_breaking[str(limit)] = int(breaks.sum())
        for row in np.flatnonzero(breaks):
            clauses_by_row[row].append(_describe_breach(limit, values[row]))
        if missing.any():
            names = listed(np.array(ids)[missing].tolist(), 30)
            warnings.append(
                f"The limit {limit} could not be applied, as {limit.name} is missing for {names}."
            )

    reasons = []
    diagnosis = []
    for clauses, reason, cause in zip(
        clauses_by_row, verdicts.reasons, verdicts.diagnosis, strict=True
    ):
        reasons.append("; ".join([*clauses, reason] if reason else clauses))
        diagnosis.append("limit" if clauses else cause)

    breaks_any = [bool(clauses) for clauses in clauses_by_row]
    limited = replace(
        verdicts,
        category=np.where(breaks_any, "outlier", verdicts.category),
        reasons=reasons,
        diagnosis=diagnosis,
        limits=n_breaking,
    )
    return limited, warnings


def _test_limit(limit: Limit, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which rows break the limit, and which have no value. A missing value breaks none."""
    compare = _OPERATORS[limit.test].compare
    holds_numbers = values.dtype.kind in "fiu"

    if holds_numbers and limit.number is not None:
        missing = np.isnan(values)
        return compare(values, limit.number) & ~missing, missing
    if not holds_numbers and limit.test in ("==", "!="):
        return compare(values, limit.value) & (values != ""), values == ""

    contents = "numbers" if holds_numbers else "words, which only == and != compare"
    raise UsageError(f"--flag-if {limit}: {limit.name} holds {contents}. Correct the limit.")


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
