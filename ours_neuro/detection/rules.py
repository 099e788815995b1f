"""The two rules that turn a fit's numbers into categories, a ranking and reasons."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ours_neuro.checks.base import NOTABLE_BELOW, Arrays
from ours_neuro.checks.significance import Findings, discovery_threshold, key_root
from ours_neuro.compute.budget import Budget
from ours_neuro.detection.model import Model, PublishedDistances, RowResults
from ours_neuro.detection.published import LEVEL, published_of
from ours_neuro.errors import UsageError
from ours_neuro.options import Resources, VerdictOptions

EXTREME_SHARE_OF_ALPHA = 0.2
_MAX_REASONS = 3
_NO_CAUSE = "other"


@dataclass(frozen=True)
class Verdicts:
    category: np.ndarray  # "regular", "extreme" or "outlier"
    score: np.ndarray  # higher is stranger
    reasons: list[str]  # "" for a regular row
    diagnosis: list[str]  # the tested cause, "other" if none passed, or "" for a regular row

    @classmethod
    def of(
        cls, outlier: np.ndarray, extreme: np.ndarray, score: np.ndarray, reason: str
    ) -> "Verdicts":
        """With one reason for all that are flagged."""
        reasons = [reason if flagged else "" for flagged in outlier | extreme]
        return cls(categories(outlier, extreme), score, reasons, _untested(reasons))

    @property
    def ranking(self) -> np.ndarray:
        """All the rows, strangest first."""
        return np.argsort(-self.score, kind="stable")

    @property
    def flagged(self) -> np.ndarray:
        """The rows that are not regular, strangest first."""
        ranked = self.ranking
        return ranked[self.category[ranked] != "regular"]


@dataclass(frozen=True)
class CalibratedRule:
    """Every check gives a p-value, and outliers are picked at a false discovery rate."""

    options: VerdictOptions
    model: Model
    rows: RowResults  # the model's own, or new ones

    od_label = "Predicted OD"
    components = "the kept components"
    od_formula = (
        "Predicted orthogonal distance: the median over the splits of the distance from the kept "
        "components of the half that held the observation out."
    )
    threshold_note = f"Dashed: where that median alone would reach p = {NOTABLE_BELOW}."

    def classify(self, ids: Sequence[str]) -> Verdicts:
        """``ids`` are those of the cohort's rows, then of any new ones."""
        significance, alpha = self.rows.significance, self.options.alpha
        p_values = significance.combined()
        outlier = self._discoveries()
        extreme = p_values <= EXTREME_SHARE_OF_ALPHA * alpha
        # The second term orders rows whose p-values are equally small.
        largest = np.abs(list(significance.t_values.values())).max(axis=0)
        score = -np.log10(p_values) + 1e-3 * np.log1p(largest)
        findings = self.model.findings(self.rows, ids)
        diagnosis, reasons = [""] * len(score), [""] * len(score)
        for row in map(int, np.flatnonzero(outlier | extreme)):
            diagnosis[row], reasons[row] = self._explain(row, findings)
        return Verdicts(categories(outlier, extreme), score, reasons, diagnosis)

    def _discoveries(self) -> np.ndarray:
        model, alpha = self.model, self.options.alpha
        # Alone, one new row in twenty would be flagged, so new rows join the cohort's family.
        parts = [self.rows] if self.rows is model.rows else [self.rows, model.rows]
        family = np.concatenate([each.significance.combined() for each in parts])
        found = family <= discovery_threshold(family, alpha)
        if model.subgroups:  # a batch does not lower the bar for the others
            bulk = model.subgroups.bulk(np.concatenate([each.subgroups for each in parts]))
            found[bulk] = family[bulk] <= discovery_threshold(family[bulk], alpha)
        return found[: len(self.rows.scores)]

    def _explain(self, row: int, findings: Findings) -> tuple[str, str]:
        """The tested cause with its sentence; or else what was measured, which claims nothing."""
        if row in self.rows.diagnoses:
            cause, name, sentence = self.rows.diagnoses[row]
            if "{other}" in sentence:
                finding = findings.of(name, row)
                sentence = sentence.replace("{other}", findings.ids[finding.locations[finding.key]])
            return cause, sentence or self._sentence(name, row, findings)
        p_values = {name: p[row] for name, p in self.rows.significance.p_values.items()}
        strongest, *others = sorted(p_values, key=p_values.__getitem__)
        notable = [strongest, *(name for name in others if p_values[name] < NOTABLE_BELOW)]

        def named(order: str, among: Sequence[str]) -> list[str]:
            return [c.name for c in self.model.kind.checks if c.order == order and c.name in among]

        first = named("first", notable)  # they name a cause, which the other checks only follow
        chosen = named("alone", notable) or list(dict.fromkeys(first + notable))[:_MAX_REASONS]
        if not first:
            chosen = list(dict.fromkeys(named("always", list(p_values)) + chosen))
        return _NO_CAUSE, "; ".join(self._sentence(name, row, findings) for name in chosen)

    def _sentence(self, name: str, row: int, findings: Findings) -> str:
        finding = findings.of(name, row)
        check = next((c for c in self.model.checks if c.key == key_root(finding.key)), None)
        # Another release's statistic has no sentence here.
        return check.sentence(finding) if check else f"stands out in the {name} check"

    @property
    def quantiles(self) -> Arrays:
        return self.rows.distances

    @property
    def distances(self) -> Arrays:
        """The columns sd, md and od."""
        return self.rows.medians

    @property
    def ranked(self) -> tuple[str, ...]:
        """The distances whose quantiles are plotted."""
        return ("sd", "md", "od") if self.model.n_components else ("od",)

    def thresholds(self) -> dict[str, float]:
        model, limits = self.model, {}
        unit_length = model.preprocessing.unit * np.sqrt(model.embedding.n_features)
        for check in model.kind.checks:
            limits.update(check.distance_limits(model.rows.medians, model.eligible, unit_length))
        return limits

    def flags(self) -> Arrays:
        """Per check, the rows that it points at."""
        return {name: p < NOTABLE_BELOW for name, p in self.rows.significance.p_values.items()}

    def describe(self) -> str:
        """For the methods paragraph."""
        model, subgroups, first = self.model, self.model.subgroups, ""
        if subgroups and subgroups.mixed_units:
            first += "Each map was divided by its mean absolute value. "
        if subgroups and subgroups.separate:
            first += f"The mean of each of {len(subgroups.counts)} subgroups found was removed. "
        withheld = counted(sum(~model.support), "suspect observation")
        significance = model.rows.significance
        mean = "weighted harmonic mean" if significance.leader else "harmonic mean"
        return (
            f"{first}{withheld} withheld from training. Each observation was compared with the "
            f"bulk of the cohort in {len(significance.p_values)} checks "
            f"({', '.join(significance.p_values)}), whose p-values were combined by their {mean} "
            "(Wilson, 2019). "
            f"Outliers were declared at a false discovery rate of {self.options.alpha} (Benjamini "
            "and Hochberg, 1995)."
        )


@dataclass(frozen=True)
class PublishedRule:
    """The rule of Beaton and others (2018). It flags a fixed share of any cohort."""

    options: VerdictOptions
    numbers: PublishedDistances

    od_label = "In-sample OD"
    components = "all components, or --n-components (20 with a large-cohort solver)"
    od_formula = (
        "In-sample orthogonal distance: the distance from the kept components (one at least) of "
        "the whole cohort, the observation itself included."
    )
    threshold_note = "Dashed: the pooled 75% point."
    ranked = ("sd", "md")

    def classify(self, ids: Sequence[str]) -> Verdicts:
        flags, thresholds = self.flags(), self.thresholds()
        outlier = np.logical_or.reduce(list(flags.values()))
        ratios = [each / max(thresholds[name], 1e-300) for name, each in self.distances.items()]
        above = [[n.upper() for n in flags if flags[n][row]] for row in range(len(outlier))]
        reasons = [f"{' and '.join(each)} above the 75% point" if each else "" for each in above]
        return Verdicts(
            categories(outlier, outlier), np.max(ratios, axis=0), reasons, _untested(reasons)
        )

    @property
    def quantiles(self) -> Arrays:
        return self.numbers.quantiles

    @property
    def distances(self) -> Arrays:
        medians = {name: self.quantiles[name][2] for name in ("sd", "md")}
        return medians | {"od": self.numbers.in_sample_od}

    def thresholds(self) -> dict[str, float]:
        return self.numbers.thresholds

    def flags(self) -> Arrays:
        return {name: often_exceeds(each) for name, each in self.numbers.exceedances.items()}

    def describe(self) -> str:
        return (
            "Observations were flagged if their predicted SD or MD reached the pooled 75% point "
            "in 75% of splits, or their in-sample OD reached the 75% point of its bootstrap."
        )


Rule = CalibratedRule | PublishedRule


def rule_for(
    options: VerdictOptions, model: Model, rows: RowResults, resources: Resources | None = None
) -> Rule:
    require_own_cohort(options, new=rows is not model.rows)
    if options.rule == "published":
        return PublishedRule(options, published_of(model, Budget.of(resources or Resources())))
    return CalibratedRule(options, model, rows)


def require_own_cohort(options: VerdictOptions, new: bool) -> None:
    if new and options.rule == "published":
        raise UsageError(
            "The published rule ranks a cohort against itself, and does not apply to new "
            "observations. Use --rule calibrated."
        )


def _untested(reasons: list[str]) -> list[str]:
    return [reason and _NO_CAUSE for reason in reasons]


def counted(number: int, noun: str) -> str:
    return f"1 {noun} was" if number == 1 else f"{number or 'No'} {noun}s were"


def categories(outlier: np.ndarray, extreme: np.ndarray) -> np.ndarray:
    return np.where(outlier, "outlier", np.where(extreme, "extreme", "regular"))


def newcomer_threshold(p_values: np.ndarray, alpha: float) -> float:
    """A p-value below this would be one more discovery among these."""
    found = np.count_nonzero(p_values <= discovery_threshold(p_values, alpha))
    return alpha * (found + 1) / (len(p_values) + 1)


def often_exceeds(shares: np.ndarray) -> np.ndarray:
    return shares >= LEVEL
