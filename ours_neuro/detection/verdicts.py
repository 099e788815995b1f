"""From findings to categories and a ranking."""

from dataclasses import dataclass

import numpy as np

from ours_neuro.detection import published
from ours_neuro.detection.model import Findings, Model
from ours_neuro.errors import UsageError
from ours_neuro.options import VerdictOptions

EXTREME_SHARE_OF_ALPHA = 0.2


@dataclass(frozen=True)
class Verdicts:
    category: np.ndarray  # "regular", "extreme" or "outlier"
    score: np.ndarray  # higher is stranger

    @property
    def flagged(self) -> np.ndarray:
        """The rows that are not regular, strangest first."""
        ranked = np.argsort(-self.score, kind="stable")
        return ranked[self.category[ranked] != "regular"]


def judge(model: Model, findings: Findings, options: VerdictOptions) -> Verdicts:
    if options.rule == "published":
        return _published(findings)
    p_values = findings.evidence.combined()
    # New rows are judged as members of the cohort: alone, one in twenty would be flagged.
    family = (
        [p_values] if findings is model.findings else [p_values, model.findings.evidence.combined()]
    )
    outlier = p_values <= discovery_threshold(np.concatenate(family), options.alpha)
    extreme = p_values <= EXTREME_SHARE_OF_ALPHA * options.alpha
    # The second term orders rows whose p-values are equally small.
    largest = np.abs(list(findings.evidence.t_values.values())).max(axis=0)
    return Verdicts(categories(outlier, extreme), -np.log10(p_values) + 1e-3 * np.log1p(largest))


def categories(outlier: np.ndarray, extreme: np.ndarray) -> np.ndarray:
    return np.where(outlier, "outlier", np.where(extreme, "extreme", "regular"))


def discovery_threshold(p_values: np.ndarray, alpha: float) -> float:
    """The largest p-value that Benjamini and Hochberg (1995) reject; -1 if none."""
    ordered = np.sort(p_values)
    passing = ordered <= alpha * np.arange(1, len(ordered) + 1) / len(ordered)
    return float(ordered[passing].max(initial=-1))


def newcomer_threshold(p_values: np.ndarray, alpha: float) -> float:
    """A p-value below this would be one more discovery among these."""
    found = np.count_nonzero(p_values <= discovery_threshold(p_values, alpha))
    return alpha * (found + 1) / (len(p_values) + 1)


def published_flags(findings: Findings) -> dict[str, np.ndarray]:
    if not findings.published:
        raise UsageError(
            "The published rule ranks a cohort against itself, and does not apply to these "
            "results. Use --rule calibrated."
        )
    return {
        name: published.flagged(findings.published[f"{name}_exceedance"])
        for name in published.DISTANCES
    }


def _published(findings: Findings) -> Verdicts:
    outlier = np.logical_or.reduce(list(published_flags(findings).values()))
    numbers = findings.published
    distances = np.array([numbers["sd_quantiles"][2], numbers["md_quantiles"][2], numbers["od"]])
    ratios = distances / np.maximum(numbers["thresholds"], 1e-300)[:, None]
    return Verdicts(categories(outlier, outlier), ratios.max(axis=0))
