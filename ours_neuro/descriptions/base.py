"""What a description is, and how it is put together from what the checks saw."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

from ours_neuro.checks.base import CheckResult
from ours_neuro.descriptions.scan import Scan

# These checks do not judge the values against the cohort's, so where those deviate most is beside
# the point.
_NOT_ABOUT_VALUES = {"blank", "change", "combination", "duplicate", "identity", "length", "level"}


@dataclass(frozen=True)
class Description:
    """A measured sentence, with the one location that it speaks of.

    Attributes
    ----------
    sentence : str
        The words, in which ``{other}`` stands for the id of the row ``other``.
    feature : int or None
        The location. The report marks it, and cuts its slices through it.
    numbers : dict
        The sentence's figures before they were rounded, by name.
    other : int or None
        The number of another row that the sentence names.
    """

    sentence: str
    feature: int | None = None
    numbers: dict[str, float] = field(default_factory=dict)
    other: int | None = None


# Describes the finding of one check, at its location.
Describer = Callable[[Scan, CheckResult], Description]


def as_checked(scan: Scan, result: CheckResult) -> Description:
    """Return the check's own sentence and location."""
    sentence = result.sentence
    other = result.finding.location if "{other}" in sentence else None
    return Description(sentence, result.feature, other=other)


def combine(
    scan: Scan, describers: Mapping[str, Describer], largest: Callable[[Scan], Description]
) -> Description:
    """Return one description of what the scan's leading checks saw, which has one location.

    ``describers`` take the place of some checks' own sentences, by the check's name. If no leading
    check has a location, ``largest`` adds where the scan deviates most.
    """
    parts: list[Description] = []
    for name in scan.leading:
        if name not in scan.checks:
            continue
        part = describers.get(name, as_checked)(scan, scan.checks[name])
        if not any(_would_compete(part, earlier) for earlier in parts):
            parts.append(part)

    has_location = any(part.feature is not None for part in parts)
    if not has_location and scan.known.any() and not _NOT_ABOUT_VALUES.issuperset(scan.leading):
        parts.append(largest(scan))
    parts = [part for part in parts if part.sentence]
    if not parts:
        return Description("")

    located = next((part for part in parts if part.feature is not None), parts[0])
    other = next((part.other for part in parts if part.other is not None), None)
    return replace(located, sentence="; ".join(part.sentence for part in parts), other=other)


def _would_compete(first: Description, second: Description) -> bool:
    """Return whether both have a location, or both name another row."""
    both_located = first.feature is not None and second.feature is not None
    return both_located or (first.other is not None and second.other is not None)
