"""The default rule: outliers lie beyond the tail nulls, and the severity orders everything else.

The rule starts from the two numbers that ``calibration/significance.py`` gives each row.

- *Outliers* are chosen by the combined p-value, at a false discovery rate of alpha (Benjamini and
  Hochberg, 1995).
- The *score* is the severity, or more if the row's p-value is near or beyond the outliers' bar.
- A row is *extreme* if it is at the top of the order of the scores.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ours_neuro.calibration.categories import categories
from ours_neuro.calibration.severity import extreme_threshold
from ours_neuro.calibration.significance import discovery_threshold
from ours_neuro.calibration.tail_null import Population, TailNull
from ours_neuro.checks.base import NOTABLE_BELOW, Arrays, Check, Tail
from ours_neuro.inputs.images.atlases import read_atlas
from ours_neuro.model.fitted import Model, RowResults
from ours_neuro.options import VerdictOptions
from ours_neuro.verdicts import composite_ranking
from ours_neuro.verdicts.reasons import explain_flag
from ours_neuro.verdicts.row_verdicts import RowVerdicts

# Where there is no severity, a row is extreme if its p-value is at most this share of alpha. That
# holds for some second opinions, and for the models of releases before 0.4.
EXTREME_SHARE_OF_ALPHA = 0.2

# A row whose combined p-value is within this factor of the outliers' bar is extreme. On the
# scoreboard, that finds more of the subtle faults and adds next to no false alarms.
_NEAR_THE_BAR = 3.0
# Short of that, a row's score falls by this much for each power of ten in its p-value. So it falls
# below the severity soon, but without a jump.
_FALL_PER_POWER_OF_TEN = 3.0

# The share of a cohort at which the list of flagged rows ends. Nobody would go through more.
MAX_FLAGGED_SHARE = 0.15


@dataclass(frozen=True)
class CalibratedRule:
    """The default rule, with the rows that it is to classify.

    Attributes
    ----------
    options : VerdictOptions
        The user's choices, of which this rule needs ``alpha`` and ``atlas``.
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
        atlas_files = self.options.atlas
        atlas = read_atlas(atlas_files, self.model.kind.layout) if atlas_files else None

        reasons = [""] * len(category)
        diagnosis = [""] * len(category)
        recurs = [""] * len(category)
        for row in np.flatnonzero(category != "regular").tolist():
            explanation = explain_flag(self.model, self.rows, row, ids=ids, atlas=atlas)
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
    def _severity(self) -> np.ndarray:
        """The severity of all the rows that are tested together."""
        severities = [rows.significance.severity for rows in self._tested_together]
        return np.concatenate([severity for severity in severities if severity is not None])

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
        category, unlisted = self._categories_of_all
        # Any rows after these are the cohort's, which were only pooled with the new ones.
        n_rows = len(self.rows.scores)
        return category[:n_rows], int(np.sum(unlisted < n_rows))

    @cached_property
    def _categories_of_all(self) -> tuple[np.ndarray, np.ndarray]:
        """The category of all the rows that are tested together, and those that found no room."""
        alpha = self.options.alpha
        p_values = self._combined_p

        outlier = p_values < self.threshold(alpha)
        # The rows of a batch had no part in that threshold, and are tested among all the rows.
        outlier |= ~self._outside_batches & (p_values <= discovery_threshold(p_values, alpha))
        flagged = outlier.copy()
        if self.model.ranks_by_severity:
            flagged |= p_values < _NEAR_THE_BAR * self.threshold(alpha)
        else:
            flagged |= p_values <= EXTREME_SHARE_OF_ALPHA * alpha

        # The severity adds rows, the worst first, until the list is full.
        candidates = self._extreme_candidates(outlier)
        candidates = candidates[~flagged[candidates]]
        room = max(int(MAX_FLAGGED_SHARE * len(p_values)) - int(flagged.sum()), 0)
        flagged[candidates[:room]] = True
        unlisted = candidates[room:]

        return categories(outlier, extreme=flagged), unlisted

    def _extreme_candidates(self, outlier: np.ndarray) -> np.ndarray:
        """Return the indices of the rows that their severity would flag, the worst first.

        Both ``outlier`` and the result refer to all the rows that are tested together.
        """
        alpha = self.options.alpha
        if not self.model.ranks_by_severity:
            significances = [rows.significance for rows in self._tested_together]
            return composite_ranking.extreme_candidates(significances, outlier, alpha)

        ranking = np.argsort(-self._severity, kind="stable")
        return ranking[self._severity[ranking] > self._extreme_threshold(outlier)]

    def _extreme_threshold(self, outlier: np.ndarray) -> float:
        """Return the severity above which a row is extreme, if the list has room for it."""
        # Outliers lie beyond a gap, so they say nothing of how heavy the cohort's own tail is.
        return extreme_threshold(self._severity[~outlier], self.options.alpha)

    def extreme_bars(self) -> tuple[float, float]:
        """Return the severity above which a row is extreme, and the p-value below which it is."""
        category, _ = self._categories_of_all
        severity = self._extreme_threshold(category == "outlier")
        return severity, _NEAR_THE_BAR * self.threshold(self.options.alpha)

    def scores(self) -> np.ndarray:
        """Return each row's score: its severity, or what its p-value is worth if that is more.

        A p-value that just flags a row is worth the severity that just flags one. It gains
        ln(1 + d) if it lies d powers of ten below that, and loses 3 d if it lies above.
        """
        if not self.model.ranks_by_severity:
            threshold = self.threshold(VerdictOptions.alpha)
            return composite_ranking.scores(self.rows.significance, threshold)

        category, _ = self._categories_of_all
        is_regular = category == "regular"
        severity_bar, p_bar = self.extreme_bars()
        least_flagged = self._severity[is_regular].max(initial=severity_bar)

        powers_below = np.log10(p_bar / self._combined_p)
        gains = np.log1p(np.maximum(powers_below, 0))
        losses = _FALL_PER_POWER_OF_TEN * np.maximum(-powers_below, 0)
        scores = np.maximum(self._severity, least_flagged + gains - losses)

        # A batch's rows are outliers by a bar of their own, and must not rank below a regular row.
        scores = np.where(
            is_regular, scores, np.maximum(scores, np.nextafter(least_flagged, np.inf))
        )
        return scores[: len(self.rows.scores)]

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
