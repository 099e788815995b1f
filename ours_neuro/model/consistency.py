"""Refuse a kind whose checks and causes do not fit together.

Each of these slips by a developer would otherwise change the results in silence, or fail only
once a scan happens to be flagged.
"""

from collections.abc import Iterator, Sequence

from ours_neuro.causes.base import Cause
from ours_neuro.checks.base import Check
from ours_neuro.checks.integrity import duplicate_check


def require_consistent(checks: Sequence[Check], causes: Sequence[Cause]) -> None:
    """Raise TypeError if the checks and the causes cannot work together.

    That is so if two checks look for duplicates, if a check lacks its description or its
    sentence, or if a cause names a check that does not exist.
    """
    duplicate_check(checks)  # raises if there are two

    for check in checks:
        if not hasattr(check, "about") or not (check.high or check.low):
            raise TypeError(
                f"The check {type(check).__name__} needs `about`, and a sentence in `high` or "
                "`low`."
            )

    # Kinds share their causes, so a cause may name a check that only another kind has.
    known_names = set(_names_of_subclasses(Check))
    for cause in causes:
        unknown_names = set(cause.seen_by) - known_names
        if unknown_names:
            raise TypeError(
                f"The cause {cause.name} names checks that do not exist: "
                f"{', '.join(sorted(unknown_names))}."
            )


def _names_of_subclasses(base: type[Check]) -> Iterator[str]:
    """Yield the ``name`` of every check that derives from this class."""
    for subclass in base.__subclasses__():
        if hasattr(subclass, "name"):
            yield subclass.name
        yield from _names_of_subclasses(subclass)
