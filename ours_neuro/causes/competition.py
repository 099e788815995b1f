"""Let the causes compete. The one whose repair removes most of a scan's oddity leads."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ours_neuro.causes.base import Cause, Diagnosis, Repair, Scan
from ours_neuro.checks.base import NOTABLE_BELOW
from ours_neuro.checks.row import rms

_ORDINARY_ABOVE = 0.1  # a p-value
_SURE_BELOW = 1e-25
_LEFT = (0.5, 0.3)  # the most of the oddity that one cause, or two together, may leave
_LEFT_ON_TRUST = 0.25  # the same, if side effects were taken on trust and a check still stands out
_NO_FURTHER = 1.05  # from the typical map
_MATTERS = 0.15  # the least of it that a cause must remove
_BRINGS = 2  # times what a repair removes: so much may be put down to its side effects
_TIMES_ORDINARY = 3  # what a flexible repair must find, over what it finds in ordinary scans

# The scan with these values, and its p-values by check.
Retest = Callable[[np.ndarray], tuple[Scan, dict[str, float]]]


def oddity(p_values: Mapping[str, float]) -> float:
    """The checks' surprises, summed so that one wild check outweighs a few mild ones, not all."""
    surprises = np.log(_ORDINARY_ABOVE / np.maximum(list(p_values.values()), _SURE_BELOW))
    return float(np.sum((1 + surprises.clip(0)) ** (2 / 3) - 1))


@dataclass(frozen=True)
class _State:
    """A scan after the repairs so far."""

    scan: Scan
    p_values: dict[str, float]
    distances: tuple[float, ...]  # from the typical map: at first, and after each repair
    found: tuple[Diagnosis, ...] = ()
    freedom: float = 0.0
    on_trust: bool = False


@dataclass(frozen=True)
class Competition:
    causes: Sequence[Cause]
    ordinary_improvements: Mapping[str, float]
    retest: Retest

    def diagnose(self, scan: Scan, p_values: dict[str, float]) -> list[Diagnosis]:
        """The headline, then any other that matters. None unless they explain most of the scan."""
        for cause in self.causes:
            seen = _is_seen(cause, {name: each.p for name, each in scan.seen.items()})
            if cause.settles and seen and (repair := cause.fit(scan)):
                return [repair.diagnosis]
        state, whole, named = _State(scan, p_values, (_distance(scan),)), oddity(p_values), []
        for most_left in _LEFT:
            if (before := oddity(state.p_values)) <= _MATTERS * whole:
                break
            tried = self._tried(state)
            state = min(tried, key=lambda e: oddity(e.p_values) + e.freedom * before, default=state)
            if before - oddity(state.p_values) < _MATTERS * whole:
                break
            doubtful = state.on_trust and min(state.p_values.values()) < NOTABLE_BELOW
            if oddity(state.p_values) <= (_LEFT_ON_TRUST if doubtful else most_left) * whole:
                named = list(state.found)
        # Of two repairs, the headline is the one that the eye sees: it moves the values further.
        if len(named) == 2 and all(each.repair for each in named):
            first, second = -np.diff(state.distances)
            return named[:: 1 if first >= second else -1]
        return named

    def _tried(self, state: _State) -> Iterator[_State]:
        for cause in self.causes:
            # A model of an earlier release does not say what is ordinary.
            least = (
                max(
                    cause.least_improvement,
                    _TIMES_ORDINARY * self.ordinary_improvements.get(cause.name, np.inf),
                )
                if cause.least_improvement
                else -1
            )
            if cause.settles or least == np.inf or not _is_seen(cause, state.p_values):
                continue
            repair = cause.fit(state.scan)
            named = [each.cause for each in state.found]
            if repair and repair.improvement > least and repair.diagnosis.cause not in named:
                after = self._after(state, cause, repair)
                # A flexible repair can please the checks while it spoils the scan.
                if (
                    not cause.least_improvement
                    or after.distances[-1] <= _NO_FURTHER * state.distances[-1]
                ):
                    yield after

    def _after(self, state: _State, cause: Cause, repair: Repair) -> _State:
        scan, before, diagnosis = state.scan, state.p_values, repair.diagnosis
        after = before | {name: 1.0 for name in cause.explains if name in before}
        if repair.values:
            if np.isnan(values := repair.values()).all():
                return state
            (scan, found), diagnosis = self.retest(values), replace(diagnosis, repair=cause.name)
            # No repair is perfect: its own marks, such as a hole, are not held against it.
            after = {name: max(p, found[name]) for name, p in after.items()}
        after |= {name: before[name] for name in cause.brings if name in before}
        allowance = _BRINGS * (oddity(before) - oddity(after))
        for name in sorted(before.keys() & cause.brings, key=lambda each: (-before[each], each)):
            if (allowance := allowance - oddity({name: before[name]})) >= 0:
                after[name] = 1.0
        return _State(
            scan,
            after,
            (*state.distances, _distance(scan)),
            (*state.found, diagnosis),
            cause.freedom,
            state.on_trust or bool(cause.brings),
        )


def _distance(scan: Scan) -> float:
    return rms((scan.values - scan.expected)[scan.known]) if scan.known.any() else 0.0


def _is_seen(cause: Cause, p_values: Mapping[str, float]) -> bool:
    return any(p_values.get(name, 1) < cause.seen_below for name in cause.seen_by)
