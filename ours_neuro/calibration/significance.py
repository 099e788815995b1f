"""Fit the nulls to a cohort, and turn its statistics into p-values.

Each row gets two lines of evidence.

- Every statistic gets a t-value and a p-value from its tail null. Those of one check are combined
  into the check's p-value, which an absolute threshold may lower further. The checks' p-values are
  then combined into one for the row. Outliers are chosen by this *combined* p-value.
- A few effect sizes are combined into the *severity*, by which rows are ranked and called extreme.

P-values are combined by their harmonic mean (Wilson, 2019). The smallest one dominates it, much as
with Bonferroni's correction, and a small result is roughly valid although the checks are dependent.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ours_neuro.calibration.absolute_thresholds import MajorityRange, absolute_p_values
from ours_neuro.calibration.composite import EmpiricalNull, composite_z_scores, expected_skew
from ours_neuro.calibration.severity import SeverityScale, severity_p_values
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
        The normal tail probability of the severity. In a model of a release before 0.4 it is the
        p-value of the composite z-score, or None if that had no parts.
    leader : str
        In results of format 2, the name of the check that outweighed the others. Otherwise empty.
    severity : array or None
        How bad each row is, in SDs. It is None in a model of a release before 0.4.
    severity_by_check : dict of arrays
        Each check's term of the severity, by the check's name. The largest contributes most.
    """

    p_values: Arrays
    t_values: Arrays
    strongest: Arrays
    composite_p: np.ndarray | None = None
    leader: str = ""
    severity: np.ndarray | None = None
    severity_by_check: Arrays = field(default_factory=dict)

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
    severity_scale : SeverityScale or None
        What the severity's effect sizes are compared with.
    empirical_null : EmpiricalNull or None
        Takes the place of ``severity_scale`` for a model of a release before 0.4.
    """

    checks: Sequence[Check]
    tail_nulls: dict[str, TailNull | None]
    majority_ranges: dict[str, MajorityRange]
    severity_scale: SeverityScale | None = None
    empirical_null: EmpiricalNull | None = None

    @classmethod
    def fit(
        cls,
        checks: Sequence[Check],
        values: Arrays,
        population: Population,
        by_severity: bool = True,
    ) -> tuple["Calibration", Significance]:
        """Fit the nulls, and return them with the significance of the cohort's rows.

        ``values`` holds each statistic by its key, as an array of shape (n_rows,). ``by_severity``
        is False only for a model of a release before 0.4, which ranks by the composite z-score.
        """
        checks = [check for check in checks if check.statistic_keys(values)]

        tail_nulls = {}
        majority_ranges = {}
        for check in checks:
            if check.tail:
                for key in check.statistic_keys(values):
                    tail_nulls[key] = TailNull.fit(values[key], population, check.tail)
            if check.absolute_threshold:
                majority_ranges[check.name] = MajorityRange.fit(
                    check.effect_size(values), _excusing_levels(check, population)
                )
        calibration = cls(checks, tail_nulls, majority_ranges)

        significance, uncorrected_t = calibration._test_checks(values, population, in_sample=True)
        if by_severity:
            scale = SeverityScale.fit(checks, values, population)
            calibration = replace(calibration, severity_scale=scale)
        else:
            composite_z = composite_z_scores(checks, uncorrected_t, values)
            if composite_z is not None:
                null = _fit_empirical_null(checks, composite_z, significance.combined())
                calibration = replace(calibration, empirical_null=null)
        return calibration, calibration._ranked(significance, uncorrected_t, values, population)

    def test(self, values: Arrays, population: Population) -> Significance:
        """Return the significance of new rows, which had no part in the fit."""
        significance, uncorrected_t = self._test_checks(values, population, in_sample=False)
        return self._ranked(significance, uncorrected_t, values, population)

    def _test_checks(
        self, values: Arrays, population: Population, in_sample: bool
    ) -> tuple[Significance, dict[str, Arrays]]:
        """Return the significance in each check, and its t-values before the skew correction.

        ``in_sample`` says that these are the rows to which the nulls were fitted.
        """
        p_values = {}
        t_values = {}
        strongest = {}
        uncorrected_t = {}
        for check in self.checks:
            keys = check.statistic_keys(values)
            uncorrected_t[check.name] = self._uncorrected_t(keys, values, population, in_sample)
            result = self._test_check(check, values, uncorrected_t[check.name], population)
            p_values[check.name] = result.p_values
            t_values[check.name] = result.t_values
            strongest[check.name] = result.strongest
        return Significance(p_values, t_values, strongest), uncorrected_t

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
        keys = check.statistic_keys(values)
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

    def _ranked(
        self,
        significance: Significance,
        uncorrected_t: dict[str, Arrays],
        values: Arrays,
        population: Population,
    ) -> Significance:
        """Return ``significance`` with the severity, or with the composite p-values."""
        if self.severity_scale is not None:
            severity = self.severity_scale.measure(values, population)
            return replace(
                significance,
                composite_p=severity_p_values(severity.total),
                severity=severity.total,
                severity_by_check=severity.by_check,
            )

        composite_z = composite_z_scores(self.checks, uncorrected_t, values)
        if self.empirical_null is None or composite_z is None:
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
    return EmpiricalNull.fit(composite_z[is_sound], skew=expected_skew(checks))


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
