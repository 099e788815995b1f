"""Fit the nulls to a cohort, and turn its statistics into p-values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ours_neuro.calibration.absolute_thresholds import MajorityRange, absolute_p_values
from ours_neuro.calibration.empirical_null import EmpiricalNull
from ours_neuro.calibration.tail_null import Population, TailNull
from ours_neuro.checks.base import CERTAIN, Arrays, Check
from ours_neuro.options import VerdictOptions

LEADER_WEIGHT = 0.8


@dataclass(frozen=True)
class Significance:
    """By the check's name, one entry per row. A check may have several statistics."""

    p_values: Arrays
    t_values: Arrays  # of the strongest statistic
    strongest: Arrays  # that statistic's key
    composite_p: np.ndarray | None = (
        None  # the p-value of the misfit, if any check has a part in it
    )
    leader: str = ""  # in results of format 2, the check that outweighed the others

    def combined(self) -> np.ndarray:
        """The harmonic mean p-value (Wilson, 2019), which holds for dependent checks when small."""
        others = _harmonic_mean(np.array([p for n, p in self.p_values.items() if n != self.leader]))
        return (
            led_by(self.p_values[self.leader], others) if self.leader in self.p_values else others
        )

    def both_nulls(self) -> np.ndarray:
        """Real failures are mostly the long end of a continuum, so the core leads."""
        return (
            self.combined()
            if self.composite_p is None
            else led_by(self.composite_p, self.combined())
        )


def led_by(leader: np.ndarray, others: np.ndarray) -> np.ndarray:
    return 1 / (LEADER_WEIGHT / leader + (1 - LEADER_WEIGHT) / others)


@dataclass(frozen=True)
class Calibration:
    """The nulls of one cohort."""

    checks: Sequence[Check]
    nulls: dict[str, TailNull | None]  # by the statistic's key
    ordinary: dict[str, MajorityRange]  # by the name of each check that has a plain size
    empirical_null: EmpiricalNull | None = None

    @classmethod
    def fit(
        cls, checks: Sequence[Check], values: Arrays, population: Population
    ) -> tuple["Calibration", Significance]:
        """Itself, and the significance of the rows that it was fitted to."""
        checks = [check for check in checks if keys_of(check, values)]
        nulls = {
            key: TailNull.fit(values[key], population, check.tail)
            for check in checks
            if check.tail
            for key in keys_of(check, values)
        }
        ordinary = {
            check.name: MajorityRange.fit(check.effect_size(values), _excusing(check, population))
            for check in checks
            if check.absolute_threshold
        }
        fitted = cls(checks, nulls, ordinary)
        significance, composite_z = fitted._against_tails(values, population, own=True)
        if any(check.composite_weight for check in checks):
            p_values = significance.combined()
            sound = p_values > min(
                discovery_threshold(p_values, VerdictOptions.alpha), np.median(p_values) / 2
            )
            skew = next(
                (c.composite_skew for c in checks if c.name == "focal"), Check.composite_skew
            )
            fitted = replace(fitted, empirical_null=EmpiricalNull.fit(composite_z[sound], skew))
        return fitted, fitted._with_core(significance, composite_z, values)

    def test(self, values: Arrays, population: Population) -> Significance:
        """Of rows that had no part in the nulls."""
        return self._with_core(*self._against_tails(values, population, own=False), values)

    def _against_tails(
        self, values: Arrays, population: Population, own: bool
    ) -> tuple[Significance, np.ndarray]:
        """Also each row's misfit: a weighted mean of how much worse than usual it is."""
        p_values, t_values, strongest = {}, {}, {}
        composite_z = np.zeros(len(population.design))
        for check in self.checks:
            keys = keys_of(check, values)
            statistics = np.array([values[key] for key in keys])
            t, degrees = np.zeros_like(statistics) if check.tail else statistics, 1.0
            for part, key in enumerate(keys):
                if null := self.nulls.get(key):
                    straight = null.uncorrected_t(values[key], population, own)
                    composite_z += (
                        check.composite_weight / len(keys) * (straight if check.high else -straight)
                    )
                    t[part], degrees = null.skew_corrected(straight), null.degrees
            p, both_sides = (
                _harmonic_mean(check.p_values(statistics, t, degrees)),
                bool(check.high and check.low),
            )
            if ordinary := self.ordinary.get(check.name):
                excess = ordinary.excess(
                    check.effect_size(values), _excusing(check, population), both_sides
                )
                p = np.minimum(
                    p, np.maximum(absolute_p_values(excess, check.absolute_threshold), CERTAIN)
                )
            best = np.argmax(np.abs(t) if both_sides else t if check.high else -t, axis=0)
            p_values[check.name], strongest[check.name] = p, np.array(keys)[best]
            t_values[check.name] = np.take_along_axis(t, best[None], axis=0)[0]
        total = sum(check.composite_weight for check in self.checks) or 1
        return Significance(p_values, t_values, strongest), composite_z / total

    def _with_core(
        self, found: Significance, composite_z: np.ndarray, values: Arrays
    ) -> Significance:
        if self.empirical_null is None:
            return found
        prior_offsets = sum(check.prior_offsets(values) for check in self.checks)
        return replace(
            found, composite_p=self.empirical_null.p_values(composite_z, np.asarray(prior_offsets))
        )


def _excusing(check: Check, population: Population) -> np.ndarray:
    """What the user named excuses anything. A subgroup excuses only what sites differ in."""
    return population.levels[:, : None if check.excusable else population.n_named]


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
