"""Fit every check's null to a cohort, and turn statistics into p-values and findings."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ours_neuro.checks.base import CERTAIN, Arrays, Check, Finding
from ours_neuro.checks.grid import Grid, Network
from ours_neuro.checks.measuring import CheckStatistics
from ours_neuro.checks.nulls import Null, Population

_LARGEST_GIVEN = 3.0  # so that a wild amount does not explain everything else away
_ROWS_PER_GIVEN = 10
_LEADER_WEIGHT = 0.8


@dataclass(frozen=True)
class Significance:
    """By the check's name, one entry per row. A check may have several statistics."""

    p_values: Arrays
    t_values: Arrays  # of the strongest statistic
    strongest: Arrays  # that statistic's key
    leader: str = ""  # the check that outweighs the others, if any

    def combined(self) -> np.ndarray:
        """The harmonic mean p-value (Wilson, 2019), which holds for dependent checks when small."""
        others = _harmonic_mean(np.array([p for n, p in self.p_values.items() if n != self.leader]))
        if self.leader not in self.p_values:
            return others
        return 1 / (_LEADER_WEIGHT / self.p_values[self.leader] + (1 - _LEADER_WEIGHT) / others)


@dataclass(frozen=True)
class Calibration:
    """The nulls of one cohort."""

    checks: Sequence[Check]
    nulls: dict[str, Null | None]
    given: dict[str, tuple[str, ...]]  # by check

    @classmethod
    def fit(
        cls, checks: Sequence[Check], values: Arrays, population: Population
    ) -> tuple["Calibration", Significance]:
        """Itself, and the significance of the rows that it was fitted to."""
        most = population.eligible.sum() // _ROWS_PER_GIVEN
        given = {c.name: tuple(key for key in c.given if key in values)[:most] for c in checks}
        calibration = cls(checks, {}, given)
        return calibration, calibration._test(values, population, own=True)

    def test(self, values: Arrays, population: Population) -> Significance:
        """Of rows that had no part in the nulls."""
        return self._test(values, population, own=False)

    def _test(self, values: Arrays, population: Population, own: bool) -> Significance:
        t_of: Arrays = {}
        degrees: dict[str, float] = {}
        for check in sorted(self.checks, key=lambda each: bool(each.given)):  # amounts first
            usual = np.zeros(len(population.design))  # for an amount that was not measured again
            amounts = [t_of.get(key, usual) for key in self.given[check.name]]
            amounts = [each.clip(-_LARGEST_GIVEN, _LARGEST_GIVEN) for each in amounts]
            design = np.column_stack([population.design, *amounts])
            others = replace(check.compared_with(population), design=design, n_given=len(amounts))
            for key in keys_of(check, values):
                statistic = values[key]
                if own and check.tail:
                    self.nulls[key] = Null.fit(statistic, others, check.tail)
                if null := self.nulls.get(key):
                    t_of[key], degrees[check.name] = null.t(statistic, others, own), null.degrees
                else:
                    t_of[key] = np.zeros(len(statistic)) if check.tail else statistic

        result = Significance(
            {}, {}, {}, next((c.name for c in self.checks if c.leads_ranking), "")
        )
        for check in self.checks:
            if keys := keys_of(check, values):
                t = np.array([t_of[key] for key in keys])
                p = check.p_values(
                    np.array([values[key] for key in keys]), t, degrees.get(check.name, 1.0)
                )
                strongest = np.argmax(
                    np.abs(t) if check.high and check.low else t if check.high else -t, 0
                )
                result.p_values[check.name] = _harmonic_mean(p)
                result.t_values[check.name] = np.take_along_axis(t, strongest[None], axis=0)[0]
                result.strongest[check.name] = np.array(keys)[strongest]
        return result


@dataclass(frozen=True)
class Findings:
    """Looks up what a check measured of a row, beside the cohort's usual."""

    statistics: CheckStatistics
    significance: Significance
    labels: np.ndarray  # the subgroup within which each row is judged
    cohort_values: Mapping[str, np.ndarray]
    cohort_labels: np.ndarray
    describe: Callable[[int], str]
    grid: Grid | None
    network: Network | None
    ids: Sequence[str] = ()

    def of(self, name: str, row: int) -> Finding:
        key = str(self.significance.strongest[name][row])
        peers = self.cohort_values[key][self.cohort_labels == self.labels[row]]
        return Finding(
            key=key,
            high=self.significance.t_values[name][row] > 0,
            usual=float(np.nanmedian(peers)),
            values={each: float(values[row]) for each, values in self.statistics.values.items()},
            locations={each: int(at[row]) for each, at in self.statistics.locations.items()},
            describe=self.describe,
            ids=self.ids,
            grid=self.grid,
            network=self.network,
        )


def key_root(key: str) -> str:
    return key.partition("/")[0]


def keys_of(check: Check, values: Arrays) -> list[str]:
    return [key for key in values if key_root(key) == check.key]


def discovery_threshold(p_values: np.ndarray, alpha: float) -> float:
    """The largest p-value that Benjamini and Hochberg (1995) reject; -1 if none."""
    ordered = np.sort(p_values)
    passing = ordered <= alpha * np.arange(1, len(ordered) + 1) / len(ordered)
    return float(ordered[passing].max(initial=-1))


def _harmonic_mean(p_values: np.ndarray) -> np.ndarray:
    return 1 / np.mean(1 / np.maximum(p_values, CERTAIN), axis=0)
