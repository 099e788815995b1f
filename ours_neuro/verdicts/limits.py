"""Fixed limits, such as a study preregisters. They are parsed, never evaluated."""

import difflib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ours_neuro.errors import UsageError, listed
from ours_neuro.options import Limit
from ours_neuro.verdicts.rules import RowVerdicts

_TESTS = {
    ">": (np.greater, "above the limit of"),
    ">=": (np.greater_equal, "at or above the limit of"),
    "<": (np.less, "below the limit of"),
    "<=": (np.less_equal, "at or below the limit of"),
    "==": (np.equal, "the flagged value"),
    "!=": (np.not_equal, "not"),
}


def require_known(limits: Sequence[Limit], names: Collection[str]) -> None:
    for limit in limits:
        if limit.name not in names:
            close = difflib.get_close_matches(limit.name, list(names), 3, 0.5)
            hint = (
                f"Did you mean {' or '.join(close)}?"
                if close
                else f"Choose from: {listed([*names], 20)}."
            )
            raise UsageError(
                f"--flag-if {limit}: there is no column {limit.name!r}. {hint} Covariates come "
                "from --covariates."
            )


def beyond(limit: Limit, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """True for the rows that break the limit, and for those that have no value."""
    test = _TESTS[limit.test][0]
    if values.dtype.kind in "fiu" and limit.number is not None:
        return test(values, limit.number) & ~np.isnan(values), np.isnan(values)
    if limit.test not in ("==", "!=") or values.dtype.kind in "fiu":
        held = "numbers" if values.dtype.kind in "fiu" else "words, which only == and != compare"
        raise UsageError(f"--flag-if {limit}: {limit.name} holds {held}. Correct the limit.")
    return test(values, limit.value) & (values != ""), values == ""


def with_limits(
    verdicts: RowVerdicts,
    limits: Sequence[Limit],
    columns: Mapping[str, np.ndarray],
    ids: Sequence[str],
) -> tuple[RowVerdicts, list[str]]:
    """The rows that break one are outliers. Warnings name those that could not be tested."""
    require_known(limits, columns)
    broken, warnings = [list[str]() for _ in ids], []
    for limit in limits:
        values = np.asarray(columns[limit.name])
        breaks, missing = beyond(limit, values)
        for row in np.flatnonzero(breaks):
            broken[row].append(
                f"{limit.name} is {_shown(values[row], limit)}, {_TESTS[limit.test][1]} "
                f"{limit.value}"
            )
        if missing.any():
            names = listed(np.array(ids)[missing].tolist(), 30)
            warnings.append(
                f"The limit {limit} could not be applied, as {limit.name} is missing for {names}."
            )
    rows = list(zip(broken, verdicts.reasons, verdicts.diagnosis, strict=True))
    return replace(
        verdicts,
        category=np.where(list(map(bool, broken)), "outlier", verdicts.category),
        reasons=["; ".join(filter(None, [*own, reason])) for own, reason, _ in rows],
        diagnosis=["limit" if own else cause for own, _, cause in rows],
        limits={
            str(each): int(beyond(each, np.asarray(columns[each.name]))[0].sum()) for each in limits
        },
    ), warnings


def _shown(value: float | str, limit: Limit) -> str:
    """With as many digits as it takes to tell it from the limit."""
    if isinstance(value, str):
        return value
    forms = [f"{value:.{digits}g}" for digits in (4, 7, 17)]
    return next((each for each in forms if float(each) != limit.number), forms[0])
