"""What a cause is: a repair with a size."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

import numpy as np

from ours_neuro.causes.wording import CAUSES
from ours_neuro.checks.base import CheckResult
from ours_neuro.checks.row import TINY, Memoized
from ours_neuro.geometry.grid import Grid
from ours_neuro.geometry.network import Network

NO_CAUSE = "other"
COMPOSITE = "core"  # stands beside the checks' names, for the misfit
_SIZE_OF_NOISE = np.sqrt(2 / np.pi)  # the mean absolute value of a standard normal


@dataclass(frozen=True)
class Diagnosis:
    cause: str  # for the column; the causes are listed in docs/results.md
    sentence: str = ""  # "" to say what ``check`` saw; {other} stands for another row's id
    numbers: dict[str, float] = field(default_factory=dict)  # its size, as the sentence gives it
    feature: int | None = None  # its place
    other: int | None = None  # the other row, numbered cohort first and new ones after
    check: str = ""  # "" for the strongest
    repair: str = ""  # the name of the Cause, if its repair changes the scan

    def __post_init__(self) -> None:
        if self.cause not in CAUSES:
            raise ValueError(f"The cause {self.cause!r} has no words in causes/wording.py.")

    def words(self, ids: Sequence[str]) -> str:
        return (
            self.sentence
            if self.other is None
            else self.sentence.replace("{other}", ids[self.other])
        )


@dataclass(frozen=True)
class Repair:
    diagnosis: Diagnosis
    values: Callable[[], np.ndarray] | None = (
        None  # the scan once repaired; NaN where it is cut out
    )
    improvement: float = (
        0.0  # of a flexible cause: how much it finds, to be held against ordinary scans
    )


@dataclass(frozen=True)
class Scan(Memoized):
    """A suspect scan, or the centre of a subgroup, in the units in which it was read."""

    values: np.ndarray  # NaN in gaps
    expected: np.ndarray  # the typical map, with the effects of this scan's covariates and site
    spread: np.ndarray  # between people
    z: np.ndarray  # its residual, over the usual one; 0 in gaps
    describe: Callable[[int], str]  # a feature's place
    on_grid: Grid | None = None
    on_network: Network | None = None
    templates: Mapping[str, tuple[np.ndarray, np.ndarray]] = field(
        default_factory=dict
    )  # by view, with weights
    seen: Mapping[str, CheckResult] = field(default_factory=dict)  # by check
    other: Callable[[int], "Scan | None"] = lambda row: None  # None for one of a saved cohort

    @property
    def grid(self) -> Grid:
        assert self.on_grid
        return self.on_grid

    @property
    def network(self) -> Network:
        assert self.on_network
        return self.on_network

    @cached_property
    def known(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @cached_property
    def sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each value's size, and the size that it would have if the scan were sound. 0 in gaps."""
        own = np.abs(np.nan_to_num(self.values))
        usual = np.hypot(self.expected, _SIZE_OF_NOISE * self.spread) * self.known
        gain = np.median(own[self.known]) / max(np.median(usual[self.known]), TINY)
        return own, usual * (gain or 1)


class Cause:
    """A subclass fits one repair. The checks then say how much of the scan's oddity it removes."""

    seen_by: ClassVar[tuple[str, ...]]  # it is tried if one of these checks saw anything
    seen_below: ClassVar[float] = 0.02  # a p-value
    explains: ClassVar[
        tuple[str, ...]
    ] = ()  # checks that it accounts for, though nothing undoes it
    brings: ClassVar[tuple[str, ...]] = ()  # side effects, which count if it removes much besides
    freedom: ClassVar[float] = 0.0  # so large a share more than a simple repair it must remove
    # Above 0 for a flexible cause, which finds something in every scan.
    least_improvement: ClassVar[float] = 0.0
    settles: ClassVar[bool] = False  # whether, once found, it is the headline whatever else is odd

    @property
    def name(self) -> str:
        return type(self).__name__

    def fit(self, scan: Scan) -> Repair | None:
        raise NotImplementedError


class AsSeen(Cause):
    """A check's own finding is the cause, as when a level is misspelt."""

    cause: ClassVar[str]

    def fit(self, scan: Scan) -> Repair | None:
        seen = scan.seen[self.seen_by[0]]
        return Repair(Diagnosis(self.cause, seen.sentence, feature=seen.feature))
