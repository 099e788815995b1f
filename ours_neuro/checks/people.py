"""The checks of a scan against its person's other scans.

Their statistics need several rows at once, so the package ``identity`` computes them. The classes
here give them their nulls and their sentences.
"""

import numpy as np

from ours_neuro.checks.base import Arrays, Check, Finding, Tail, roughly

# The p-value of a mislabelled scan. It is small enough to make an outlier in any cohort.
_P_IF_MISLABELLED = 1e-12
# What a wrong label adds to the severity, in SDs. The scan may be flawless, but it spoils every
# analysis until it is put right, so it ranks with the ruined ones.
_SEVERITY_IF_MISLABELLED = 20.0


class Identity(Check):
    """Whether the scan is mislabelled. The statistic is 1 if a relabelling involves it, or 0."""

    name = "identity"
    label = "Whose scan it is"
    about = "whether it matches its own person's other scans, or someone else's"
    high = "it does not match its person's other scans"
    tail = None

    def p_values(self, values: np.ndarray, t: np.ndarray, dof: float) -> np.ndarray:
        return np.where(values > 0, _P_IF_MISLABELLED, 1.0)

    def prior_offsets(self, values: Arrays) -> np.ndarray:
        return np.where(values[self.key] > 0, _SEVERITY_IF_MISLABELLED, 0.0)


class Change(Check):
    """How much the scan differs from the nearest of its person's other scans.

    Each part is a logarithm, and its location is that other scan. The location of the peak itself
    is stored under "change_place".

    Only the two scans before it and the two after it, in row order, are compared, and each part
    takes its own nearest.
    """

    name = "change"
    label = "Change within the person"
    about = "its difference from the nearest of its person's other scans"
    high = "{what}"
    tail = Tail(floor=0.08, skew=0.1, max_dof=12)

    # The parts: the size of the whole change, its peak, and the ratio of the two scans' gains.
    WHOLE = 0
    PEAK = 1
    GAIN = 2

    def placeholders(self, finding: Finding) -> dict[str, str]:
        """Return the whole sentence, in which ``{other}`` stands for the other scan."""
        if finding.part == self.PEAK:
            sentence = (
                f"it differs from {{other}} in {_describe_peak(finding)} far more than a person's "
                "scans usually do"
            )
        elif finding.part == self.GAIN:
            factor = roughly(np.exp(finding.value))
            sentence = f"its values differ from those of {{other}} by a factor of {factor}"
        else:
            sentence = (
                f"it differs from {{other}} {finding.ratio} times as much as a person's scans "
                "usually do"
            )
        return {"what": sentence}

    def feature(self, finding: Finding) -> int | None:
        return _peak_feature(finding) if finding.part == self.PEAK else None


def _peak_feature(finding: Finding) -> int:
    """Return the feature at the peak of the change. For a parcel, that is its first edge."""
    point = finding.locations["change_place"]
    if finding.network:
        touches_parcel = (finding.network.ends == point).any(axis=0)
        return int(touches_parcel.argmax())
    if finding.grid:
        return finding.grid.feature_at_coarse_point(point)
    return point


def _describe_peak(finding: Finding) -> str:
    """Return words for where the change has its peak."""
    if finding.network:
        parcel = finding.network.parcels[finding.locations["change_place"]]
        return f"the edges of the parcel {parcel}"
    return finding.describe(_peak_feature(finding))
