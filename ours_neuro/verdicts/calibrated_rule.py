"""The default rule: outliers lie beyond the tail nulls, and extreme rows beyond the empirical null.

The rule starts from the two p-values that ``calibration/significance.py`` gives each row.

- *Outliers* are chosen by the combined p-value, at a false discovery rate of alpha (Benjamini and
  Hochberg, 1995).
- A row is *extreme* if its combined p-value is small but not small enough for that, or if its
  composite p-value puts it in a tail that holds far more rows than chance would.
- The *score* ranks all the rows, with the outliers first.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ours_neuro.calibration.categories import categories
from ours_neuro.calibration.empirical_null import MAX_FLAGGED_SHARE, beyond_empirical_null
from ours_neuro.calibration.significance import discovery_threshold
from ours_neuro.calibration.tail_null import Population, TailNull
from ours_neuro.checks.base import NOTABLE_BELOW, Arrays, Check, Tail
from ours_neuro.model.fitted import Model, RowResults
from ours_neuro.options import VerdictOptions
from ours_neuro.verdicts.reasons import explain_flag
from ours_neuro.verdicts.row_verdicts import RowVerdicts

# A row whose combined p-value is at most this share of alpha is always flagged. By default that is
# p = 0.01, which about one sound row in a hundred reaches.
EXTREME_SHARE_OF_ALPHA = 0.2

# A composite p-value of at most this share of alpha makes a row extreme even without a crowded
# tail. It is stricter than the share above, so that it adds few flags to a clean cohort.
_COMPOSITE_SHARE_OF_ALPHA = 0.1

# In an outlier's score, -log10 p counts only up to this value. A smaller p-value makes the verdict
# no surer in practice, so from there on the composite z-score decides the order.
_SURE_FROM = 6

# In the score, the identity check's p-value is raised to this power. That puts a wrong label near
# the top, since nobody would find one by looking at the scan.
_IDENTITY_POWER = 4

# The weight of a row's largest t-value in a score that has no composite p-value. It is so small
# that it only orders p-values which are about equal.
_TIE_BREAK_WEIGHT = 1e-3


@dataclass(frozen=True)
class CalibratedRule:
    """The default rule, with the rows that it is to classify.

    Attributes
    ----------
    options : VerdictOptions
        The user's choices, of which this rule needs ``alpha``.
    model : Model
        The fitted cohort.
    rows : RowResults
        The rows to classify: ``model.rows``, or new rows that were measured against the model.
    """

    options: VerdictOptions
    model: Model
    rows: RowResults

    # The words in which the figures and the column descriptions explain this rule's distances.
    od_label = "Predicted OD"
    components = "the kept components"
    od_formula = (
        "Predicted orthogonal distance: the median over the splits of the distance from the kept "
        "components of the half that held the observation out."
    )
    threshold_note = f"Dashed: where that median alone would reach p = {NOTABLE_BELOW}."

    def classify(self, ids: Sequence[str]) -> RowVerdicts:
        """Return the verdicts, with a reason and a diagnosis for each flagged row.

        A reason may name another row, so ``ids`` lists the cohort's rows and then any new ones.
        """
        category, n_unlisted = self.categories()

        reasons = [""] * len(category)
        diagnosis = [""] * len(category)
        recurs = [""] * len(category)
        for row in np.flatnonzero(category != "regular").tolist():
            explanation = explain_flag(self.model, self.rows, row, ids)
            reasons[row] = explanation.reason
            diagnosis[row] = explanation.diagnosis
            recurs[row] = explanation.recurs

        return RowVerdicts(
            category=category,
            score=self.scores(),
            reasons=reasons,
            diagnosis=diagnosis,
            n_unlisted=n_unlisted,
            recurs=recurs,
        )

    @cached_property
    def _tested_together(self) -> list[RowResults]:
        """The sets of rows that are corrected for multiple testing as one, ``self.rows`` first.

        Tested alone, one sound new row in twenty would be an outlier. So new rows are pooled with
        the cohort's, and meet the same bar as its members.
        """
        if self.rows.are_new:
            return [self.rows, self.model.rows]
        return [self.rows]

    @cached_property
    def _combined_p(self) -> np.ndarray:
        """The combined p-values of all the rows that are tested together."""
        return np.concatenate([rows.significance.combined() for rows in self._tested_together])

    @cached_property
    def _outside_batches(self) -> np.ndarray:
        """Which of the rows that are tested together belong to no batch."""
        return np.concatenate([self.model.outside_batches(rows) for rows in self._tested_together])

    def threshold(self, alpha: float) -> float:
        """Return the combined p-value below which a row is an outlier.

        It is the Benjamini-Hochberg threshold that one further row would have to meet, so it
        exists even where there are no outliers. Each discovery makes that procedure more lenient
        towards the other rows. Batches are left out of it, so that they cause no false outliers.
        """
        p_values = self._combined_p[self._outside_batches]
        n_discoveries = np.count_nonzero(p_values <= discovery_threshold(p_values, alpha))
        return alpha * (n_discoveries + 1) / (len(p_values) + 1)

    def categories(self) -> tuple[np.ndarray, int]:
        """Return each row's category, and how many rows are regular only as the list is full."""
        alpha = self.options.alpha
        p_values = self._combined_p

        outlier = p_values < self.threshold(alpha)
        # The rows of a batch had no part in that threshold, and are tested among all the rows.
        outlier |= ~self._outside_batches & (p_values <= discovery_threshold(p_values, alpha))
        flagged = outlier | (p_values <= EXTREME_SHARE_OF_ALPHA * alpha)

        # The empirical null adds rows, the worst first, until the list is full.
        candidates = self._beyond_empirical_null(outlier)
        candidates = candidates[~flagged[candidates]]
        room = max(int(MAX_FLAGGED_SHARE * len(p_values)) - int(flagged.sum()), 0)
        flagged[candidates[:room]] = True
        unlisted = candidates[room:]

        # Any rows after these are the cohort's, which were only pooled with the new ones.
        n_rows = len(self.rows.scores)
        return categories(outlier, extreme=flagged)[:n_rows], int(np.sum(unlisted < n_rows))

    def _beyond_empirical_null(self, outlier: np.ndarray) -> np.ndarray:
        """Return the indices of the rows that their composite p-value would flag, the worst first.

        Both ``outlier`` and the result refer to all the rows that are tested together.
        """
        composite_parts = []
        for rows in self._tested_together:
            if rows.significance.composite_p is None:
                return np.zeros(0, int)
            composite_parts.append(rows.significance.composite_p)
        composite_p = np.concatenate(composite_parts)

        alpha = self.options.alpha
        qualifies = composite_p <= _COMPOSITE_SHARE_OF_ALPHA * alpha
        # A few outliers beyond a gap would make the tail look crowded, and drag sound rows in with
        # them. So the tail must be crowded without them. If it is, they count towards its length.
        if beyond_empirical_null(composite_p[~outlier], alpha).any():
            qualifies |= beyond_empirical_null(composite_p, alpha)

        by_both_nulls = [rows.significance.ranking_p() for rows in self._tested_together]
        ranking = np.argsort(np.concatenate(by_both_nulls))
        return ranking[qualifies[ranking]]

    def scores(self) -> np.ndarray:
        """Return each row's score, which is roughly -log10 of a p-value.

        The outliers' threshold, on this scale, parts the scores in two. The outliers lie above it,
        and the other rows below. It is the threshold for the default alpha, so that ``--alpha``
        never changes the ranking.
        """
        significance = self.rows.significance
        rarity = -np.log10(significance.combined())
        if significance.composite_p is None:
            largest_t = np.abs(list(significance.t_values.values())).max(axis=0)
            return rarity + _TIE_BREAK_WEIGHT * np.log1p(largest_t)

        bar = -np.log10(self.threshold(VerdictOptions.alpha))

        # Below the bar, both nulls count. The curve bar * x / hypot(bar, x) is close to x while x
        # is small and never reaches the bar, so no extreme row overtakes an outlier.
        by_both_nulls = -np.log10(significance.ranking_p())
        score_below = np.maximum(rarity, bar * by_both_nulls / np.hypot(bar, by_both_nulls))

        # Above it, a bonus for severity puts the most ruined scans first. The bonus fades in over
        # the first unit beyond the bar, so that the score does not jump there.
        identity_p = significance.p_values.get("identity", 1)
        severity_p = np.minimum(significance.composite_p, identity_p**_IDENTITY_POWER)
        bonus = np.log1p(-np.log10(severity_p)) * np.minimum(rarity - bar, 1)
        score_above = np.minimum(rarity, max(bar, _SURE_FROM)) + bonus

        return np.where(rarity > bar, score_above, score_below)

    @property
    def quantiles(self) -> Arrays:
        """The quantiles of each distance over the splits, of shape (n_quantiles, n_rows)."""
        return self.rows.distances

    @property
    def distances(self) -> Arrays:
        """The columns sd, md and od: each distance's median over the splits."""
        return self.rows.medians

    @property
    def plotted_distances(self) -> tuple[str, ...]:
        """The distances whose quantiles are plotted. Without components, SD and MD are all 0."""
        return ("sd", "md", "od") if self.model.n_components else ("od",)

    def thresholds(self) -> dict[str, float]:
        """Return the value at which each distance alone would be notable, by the distance's name.

        These are the dashed lines of the plots. They ignore the covariates, and decide no verdict.
        """
        thresholds = {}
        for check in self.model.kind.checks:
            distances = self.model.rows.medians.get(check.distance)
            if check.tail and distances is not None and distances.min() > 0:
                thresholds[check.distance] = self._notable_distance(check, check.tail, distances)
        return thresholds

    def _notable_distance(self, check: Check, tail: Tail, distances: np.ndarray) -> float:
        """Return the distance at which the check would be notable, given the cohort's distances."""
        model = self.model
        unit_length = model.preprocessing.unit * np.sqrt(model.embedding.n_features)
        statistics = check.statistic_of_distances(distances, unit_length)
        null = TailNull.fit(statistics, Population.without_covariates(model.eligible), tail)

        # A check that also flags low values has only half of its probability in the upper tail.
        upper_tail = NOTABLE_BELOW / 2 if check.low else NOTABLE_BELOW
        notable_statistic = null.value_at(upper_tail) if null else np.inf

        # Turn that back into a distance by looking it up in a table. The table is centred on the
        # cohort's median, because a statistic may be relative to the median of what it is given.
        table_distances = np.median(distances) * np.geomspace(1e-3, 1e3, 2001)
        table_statistics = check.statistic_of_distances(table_distances, unit_length)
        return float(np.interp(notable_statistic, table_statistics, table_distances))

    def flags(self) -> Arrays:
        """Return which rows are notable in each check, by the check's name."""
        return {name: p < NOTABLE_BELOW for name, p in self.rows.significance.p_values.items()}

    def describe(self) -> str:
        """Return this rule's sentences for the methods paragraph."""
        subgroups = self.model.subgroups
        alpha = self.options.alpha

        sentences = []
        if subgroups and subgroups.mixed_units:
            sentences.append("Each map was divided by its mean absolute value.")
        if subgroups and len(subgroups.sites) > 1:
            sentences.append(
                f"The mean of each of {len(subgroups.sites)} subgroups found was removed."
            )
        sentences.append(
            "Each was compared with the cohort in its distances and in checks for common "
            "faults, whose p-values were combined by their harmonic mean (Wilson, 2019). Outliers "
            f"were declared at a false discovery rate of {alpha} (Benjamini and Hochberg, 1995)."
        )
        if self.model.rows.significance.composite_p is not None:
            sentences.append(
                f"Others were called extreme at p ≤ {EXTREME_SHARE_OF_ALPHA * alpha:.2g}. "
                "So were those that fitted clearly worse than the core of the cohort, until "
                f"{MAX_FLAGGED_SHARE:.0%} were flagged."
            )
        return " ".join(sentences)
