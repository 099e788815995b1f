"""The rule of Beaton and others (2018), which ``--rule published`` selects.

A row is an outlier if its predicted SD or MD reaches the pooled 75% point in 75% of the splits, or
if its in-sample OD reaches the 75% point. The thresholds are quantiles of the cohort itself, so
about a third of any cohort is flagged, however clean it is. ``published.py`` computes the numbers.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ours_neuro.calibration.categories import categories
from ours_neuro.checks.base import Arrays
from ours_neuro.model.fitted import QUANTILES, PublishedDistances
from ours_neuro.options import VerdictOptions
from ours_neuro.verdicts.published import often_exceeds
from ours_neuro.verdicts.row_verdicts import RowVerdicts


@dataclass(frozen=True)
class PublishedRule:
    """The published rule, with the distances of one cohort. It calls no row extreme."""

    options: VerdictOptions
    numbers: PublishedDistances

    # The words in which the figures and the column descriptions explain this rule's distances.
    od_label = "In-sample OD"
    components = "all components, or --n-components (20 with a large-cohort solver)"
    od_formula = (
        "In-sample orthogonal distance: the distance from the kept components (one at least) of "
        "the whole cohort, the observation itself included."
    )
    threshold_note = "Dashed: the pooled 75% point."

    # The distances whose quantiles are plotted. The OD has none, since it comes from no split.
    plotted_distances = ("sd", "md")

    def classify(self, ids: Sequence[str]) -> RowVerdicts:
        """Return the verdicts. A row's score is its largest ratio of a distance to its threshold.

        ``ids`` are not needed, since no reason of this rule names another row.

        A regular row may score above 1, since the score uses the median split.
        """
        flags = self.flags()
        outlier = np.logical_or.reduce(list(flags.values()))

        thresholds = self.thresholds()
        ratios = [
            distances / max(thresholds[name], 1e-300) for name, distances in self.distances.items()
        ]
        return RowVerdicts.without_causes(
            category=categories(outlier, extreme=np.zeros_like(outlier)),
            score=np.max(ratios, axis=0),
            reasons=[_reason(flags, row) for row in range(len(outlier))],
        )

    @property
    def quantiles(self) -> Arrays:
        """The quantiles of each distance over the splits, of shape (n_quantiles, n_rows)."""
        return self.numbers.quantiles

    @property
    def distances(self) -> Arrays:
        """The columns sd, md and od: two medians over the splits, and the in-sample OD."""
        median = QUANTILES.index(0.5)
        return {
            "sd": self.quantiles["sd"][median],
            "md": self.quantiles["md"][median],
            "od": self.numbers.in_sample_od,
        }

    def thresholds(self) -> dict[str, float]:
        """Return the 75% point of each distance."""
        return self.numbers.thresholds

    def flags(self) -> Arrays:
        """Return which rows each distance flags, by the distance's name."""
        return {name: often_exceeds(shares) for name, shares in self.numbers.exceedances.items()}


def _reason(flags: Arrays, row: int) -> str:
    """Return the reason that names the distances which flag this row, or "" if none does."""
    names = [name.upper() for name, is_flagged in flags.items() if is_flagged[row]]
    if not names:
        return ""
    return f"{' and '.join(names)} above the 75% point"
