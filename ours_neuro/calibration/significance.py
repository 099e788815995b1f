"""Fit the nulls to a cohort, and turn its statistics into p-values.

Each row gets two lines of evidence.

- Every statistic gets a t-value and a p-value from its tail null. Those of one check are combined
  into the check's p-value, which an absolute threshold may lower further. The checks' p-values are
  then combined into one for the row. Outliers are chosen by this *combined* p-value.
- The t-values of a few checks are averaged into the composite z-score, which gets a p-value from
  the empirical null. Extreme rows are chosen mainly by this *composite* p-value.

P-values are combined by their harmonic mean (Wilson, 2019). The smallest one dominates it, much as
with Bonferroni's correction, and a small result is roughly valid although the checks are dependent.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ours_neuro.calibration.absolute_thresholds import MajorityRange, absolute_p_values
from ours_neuro.calibration.empirical_null import EmpiricalNull
from ours_neuro.calibration.tail_null import Population, TailNull
from ours_neuro.checks.base import CERTAIN, Arrays, Check
from ours_neuro.options import VerdictOptions

# The weight of the more trusted of two p-values in their harmonic mean. It is a judgement.
_LEADER_WEIGHT = 0.8


@dataclass(frozen=True)
class Significance:
    """How unusual each row is, before any threshold. All the arrays have the shape (n_rows,).

    Attributes
    ----------
    p_values : dict of arrays
        Each check's p-value, by the check's name.
    t_values : dict of arrays
        The t-value of each check's strongest statistic: the one that lies furthest in a bad
        direction. A check without a tail null has the statistic itself here.
    strongest : dict of arrays
        The key of that statistic.
    composite_p : array or None
        The p-value of the composite z-score, or None if no check has a weight in it.
    leader : str
        In results of format 2, the name of the check that outweighed the others. Otherwise empty.
    """

    p_values: Arrays
    t_values: Arrays
    strongest: Arrays
    composite_p: np.ndarray | None = None
    leader: str = ""

    def combined(self) -> np.ndarray:
        """Return each row's combined p-value: the harmonic mean over the checks."""
        unweighted = [p for name, p in self.p_values.items() if name != self.leader]
        combined = _harmonic_mean(np.array(unweighted))
        if self.leader in self.p_values:
            return _weighted_harmonic_mean(self.p_values[self.leader], combined)
        return combined

    def ranking_p(self) -> np.ndarray:
        """Return one p-value for each row from the composite and the combined one, for ranking.

        Real failures are mostly the long end of a continuum, so the composite p-value weighs more.
        """
        if self.composite_p is None:
            return self.combined()
        return _weighted_harmonic_mean(self.composite_p, self.combined())


class _CheckSignificance(NamedTuple):
    """One check's entries of ``Significance``."""

    p_values: np.ndarray
    t_values: np.ndarray
    strongest: np.ndarray


@dataclass(frozen=True)
class Calibration:
    """All the nulls of one cohort.

    Attributes
    ----------
    checks : sequence of Check
        The checks that have statistics in this cohort.
    tail_nulls : dict
        The null of each statistic, by its key. It is None where too few rows had a value.
    majority_ranges : dict
        The range of the effect size, by the name of each check that has an absolute threshold.
    empirical_null : EmpiricalNull or None
        The null of the composite z-score, or None if no check has a weight in it.
    """

    checks: Sequence[Check]
    tail_nulls: dict[str, TailNull | None]
    majority_ranges: dict[str, MajorityRange]
    empirical_null: EmpiricalNull | None = None

    @classmethod
    def fit(
        cls, checks: Sequence[Check], values: Arrays, population: Population
    ) -> tuple["Calibration", Significance]:
        """Fit the nulls, and return them with the significance of the cohort's rows.

        ``values`` holds each statistic by its key, as an array of shape (n_rows,).
        """
        checks = [check for check in checks if _statistic_keys(check, values)]

        tail_nulls = {}
        majority_ranges = {}
        for check in checks:
            if check.tail:
                for key in _statistic_keys(check, values):
                    tail_nulls[key] = TailNull.fit(values[key], population, check.tail)
            if check.absolute_threshold:
                majority_ranges[check.name] = MajorityRange.fit(
                    check.effect_size(values), _excusing_levels(check, population)
                )
        calibration = cls(checks, tail_nulls, majority_ranges)

        # The empirical null comes last, since it is fitted to the rows that the others let pass.
        significance, composite_z = calibration._test_checks(values, population, in_sample=True)
        if any(check.composite_weight for check in checks):
            empirical_null = _fit_empirical_null(checks, composite_z, significance.combined())
            calibration = replace(calibration, empirical_null=empirical_null)
        return calibration, calibration._with_composite_p(significance, composite_z, values)

    def test(self, values: Arrays, population: Population) -> Significance:
        """Return the significance of rows that had no part in the fit: new or repaired ones."""
        significance, composite_z = self._test_checks(values, population, in_sample=False)
        return self._with_composite_p(significance, composite_z, values)

    def _test_checks(
        self, values: Arrays, population: Population, in_sample: bool
    ) -> tuple[Significance, np.ndarray]:
        """Return the significance in each check, and the composite z-scores, of shape (n_rows,).

        ``in_sample`` says that these are the rows to which the nulls were fitted.
        """
        p_values = {}
        t_values = {}
        strongest = {}
        weighted_sum = np.zeros(len(population.design))
        for check in self.checks:
            keys = _statistic_keys(check, values)
            uncorrected_t = self._uncorrected_t(keys, values, population, in_sample)

            result = self._test_check(check, values, uncorrected_t, population)
            p_values[check.name] = result.p_values
            t_values[check.name] = result.t_values
            strongest[check.name] = result.strongest

            # The composite takes the t-values before the skew correction, which would remove the
            # very tail that it looks for. A check's statistics share the check's weight.
            for t in uncorrected_t.values():
                how_much_worse = t if check.high else -t
                weighted_sum += check.composite_weight / len(keys) * how_much_worse

        total_weight = sum(check.composite_weight for check in self.checks)
        composite_z = weighted_sum / total_weight if total_weight else weighted_sum
        return Significance(p_values, t_values, strongest), composite_z

    def _uncorrected_t(
        self, keys: list[str], values: Arrays, population: Population, in_sample: bool
    ) -> Arrays:
        """Return the t-values before the skew correction, for the keys that have a tail null."""
        t_values = {}
        for key in keys:
            null = self.tail_nulls.get(key)
            if null is not None:
                t_values[key] = null.uncorrected_t(values[key], population, in_sample)
        return t_values

    def _test_check(
        self, check: Check, values: Arrays, uncorrected_t: Arrays, population: Population
    ) -> _CheckSignificance:
        """Return one check's p-value for each row, and its strongest statistic there."""
        keys = _statistic_keys(check, values)
        statistics = np.array([values[key] for key in keys])  # (n_statistics, n_rows), as is t

        # A check without a tail makes its p-values from the statistics themselves. In the other
        # checks, a statistic to which no null could be fitted keeps t = 0.
        t = np.zeros_like(statistics) if check.tail else statistics
        dof = 1.0
        for index, key in enumerate(keys):
            null = self.tail_nulls.get(key)
            if null is not None:
                t[index] = null.skew_corrected(uncorrected_t[key])
                dof = null.dof  # the last statistic's serve for all of them

        p_values = _harmonic_mean(check.p_values(statistics, t, dof))
        if check.name in self.majority_ranges:
            p_values = np.minimum(p_values, self._p_values_by_size(check, values, population))

        strongest = np.argmax(_in_bad_direction(check, t), axis=0)
        return _CheckSignificance(
            p_values=p_values,
            t_values=np.take_along_axis(t, strongest[None], axis=0)[0],
            strongest=np.array(keys)[strongest],
        )

    def _p_values_by_size(self, check: Check, values: Arrays, population: Population) -> np.ndarray:
        """Return the p-values that the check's absolute threshold gives."""
        excess = self.majority_ranges[check.name].excess(
            check.effect_size(values),
            _excusing_levels(check, population),
            two_sided=_is_two_sided(check),
        )
        return np.maximum(absolute_p_values(excess, check.absolute_threshold), CERTAIN)

    def _with_composite_p(
        self, significance: Significance, composite_z: np.ndarray, values: Arrays
    ) -> Significance:
        """Return ``significance`` with the composite p-values, if there is an empirical null."""
        if self.empirical_null is None:
            return significance
        prior_offsets = np.asarray(sum(check.prior_offsets(values) for check in self.checks))
        composite_p = self.empirical_null.p_values(composite_z, prior_offsets)
        return replace(significance, composite_p=composite_p)


def _fit_empirical_null(
    checks: Sequence[Check], composite_z: np.ndarray, combined_p: np.ndarray
) -> EmpiricalNull:
    """Fit the empirical null to the rows that are not outliers.

    The default alpha decides who those are, so that no p-value depends on the user's ``--alpha``.
    """
    outlier_threshold = discovery_threshold(combined_p, VerdictOptions.alpha)
    # A cut below the median leaves at least half of the rows, however many are outliers.
    is_sound = combined_p > min(outlier_threshold, np.median(combined_p) / 2)

    # The focal check states the skew, which in a table depends on the number of columns.
    focal_skews = (check.composite_skew for check in checks if check.name == "focal")
    return EmpiricalNull.fit(composite_z[is_sound], skew=next(focal_skews, Check.composite_skew))


def _is_two_sided(check: Check) -> bool:
    """Return whether both high and low values of the check's statistics are faults."""
    return bool(check.high and check.low)


def _in_bad_direction(check: Check, t: np.ndarray) -> np.ndarray:
    """Return the check's t-values with their signs set so that higher is worse."""
    if _is_two_sided(check):
        return np.abs(t)
    return t if check.high else -t


def _excusing_levels(check: Check, population: Population) -> np.ndarray:
    """Return the columns of ``population.levels`` that may shift the check's majority range.

    A level that the user named excuses any difference. A subgroup that was only found in the data
    excuses what sites are known to differ in, since it could be a set of scans with one fault.
    """
    if check.excusable:
        return population.levels
    return population.levels[:, : population.n_covariate_terms]


def key_root(key: str) -> str:
    """Return the key of the check to which a statistic belongs: "shift" for "shift/2"."""
    return key.partition("/")[0]


def _statistic_keys(check: Check, values: Arrays) -> list[str]:
    """Return the keys of the check's statistics among ``values``."""
    return [key for key in values if key_root(key) == check.key]


def discovery_threshold(p_values: np.ndarray, alpha: float) -> float:
    """Return the largest p-value that is significant at a false discovery rate of ``alpha``.

    This is the procedure of Benjamini and Hochberg (1995). If it rejects nothing, the result is
    -1, so that ``p_values <= threshold`` always selects the discoveries.
    """
    ordered = np.sort(p_values)
    passing = ordered <= alpha * np.arange(1, len(ordered) + 1) / len(ordered)
    return float(ordered[passing].max(initial=-1))


def _harmonic_mean(p_values: np.ndarray) -> np.ndarray:
    """Return the harmonic mean over the first axis of an array of shape (n_tests, n_rows)."""
    return 1 / np.mean(1 / np.maximum(p_values, CERTAIN), axis=0)


def _weighted_harmonic_mean(leader: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Return the harmonic mean of two p-values for each row, in which ``leader`` weighs more."""
    return 1 / (_LEADER_WEIGHT / leader + (1 - _LEADER_WEIGHT) / other)
