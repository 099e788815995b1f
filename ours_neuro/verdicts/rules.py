"""The two rules that turn a fit's numbers into categories, a ranking and reasons."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ours_neuro.calibration.categories import categories
from ours_neuro.calibration.empirical_null import MOST_FLAGGED, beyond_empirical_null
from ours_neuro.calibration.significance import discovery_threshold
from ours_neuro.calibration.tail_null import Population, TailNull
from ours_neuro.causes.base import NO_CAUSE, Diagnosis
from ours_neuro.checks.base import NOTABLE_BELOW, Arrays
from ours_neuro.compute.budget import Budget
from ours_neuro.errors import UsageError
from ours_neuro.model.fitted import Model, PublishedDistances, RowResults
from ours_neuro.options import Resources, VerdictOptions
from ours_neuro.verdicts.findings import check_results_of
from ours_neuro.verdicts.published import LEVEL, published_of
from ours_neuro.verdicts.recurrence import recurrence

EXTREME_SHARE_OF_ALPHA = 0.2
_ALONE_SHARE_OF_ALPHA = 0.1  # the same for the misfit, where it has no crowded tail
_SURE_FROM = 6  # a score; among outliers that are this sure, the size of the misfit decides


@dataclass(frozen=True)
class RowVerdicts:
    category: np.ndarray  # "regular", "extreme" or "outlier"
    score: np.ndarray  # higher is stranger
    reasons: list[str]  # "" for a regular row
    diagnosis: list[str]  # the tested cause, "other" if none passed, or "" for a regular row
    n_unlisted: int = 0  # rows that would be extreme, were the list not already so long
    recurs: Sequence[str] = ()  # see ``recurrence``
    limits: Mapping[str, int] = field(default_factory=dict)  # how many rows break each fixed one

    @classmethod
    def of(
        cls, outlier: np.ndarray, extreme: np.ndarray, score: np.ndarray, reason: str
    ) -> "RowVerdicts":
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
    """Outliers lie beyond the cohort's own tail, and extreme scans beyond its tight core."""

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

    def classify(self, ids: Sequence[str]) -> RowVerdicts:
        """``ids`` are those of the cohort's rows, then of any new ones."""
        category, n_unlisted = self.categories()
        diagnosis, reasons, recurs = ([""] * len(category) for _ in range(3))
        for row in map(int, np.flatnonzero(category != "regular")):
            found = self.rows.diagnoses.get(row, [Diagnosis(NO_CAUSE)])
            diagnosis[row] = found[0].cause
            words = [each.words(ids) or self._observed(row, each.check, ids) for each in found]
            if diagnosis[row] != "duplicate":
                recurs[row], clause = recurrence(self.model, self.rows, row)
                words += [clause] * bool(clause)
            reasons[row] = "; ".join(words)
        return RowVerdicts(category, self.scores(), reasons, diagnosis, n_unlisted, recurs)

    @cached_property
    def _family(self) -> list[RowResults]:
        """Alone, one new row in twenty would be flagged, so new rows join the cohort's."""
        return [self.rows, self.model.rows] if self.rows.are_new else [self.rows]

    @cached_property
    def _p_values(self) -> np.ndarray:
        return np.concatenate([each.significance.combined() for each in self._family])

    def threshold(self, alpha: float) -> float:
        """One more row would be an outlier below this p-value. A batch does not lower the bar."""
        p_values = self._p_values[
            np.concatenate([self.model.outside_batches(e) for e in self._family])
        ]
        found = np.count_nonzero(p_values <= discovery_threshold(p_values, alpha))
        return alpha * (found + 1) / (len(p_values) + 1)

    def categories(self) -> tuple[np.ndarray, int]:
        """Also how many more rows would be extreme, but for the length of the list."""
        alpha, p_values, count = self.options.alpha, self._p_values, len(self.rows.scores)
        in_batch = ~np.concatenate([self.model.outside_batches(each) for each in self._family])
        outlier = p_values < self.threshold(alpha)
        outlier |= in_batch & (p_values <= discovery_threshold(p_values, alpha))
        flagged = outlier | (p_values <= EXTREME_SHARE_OF_ALPHA * alpha)
        waiting = np.zeros(0, int)
        cores = [
            each.significance.composite_p
            for each in self._family
            if each.significance.composite_p is not None
        ]
        if len(cores) == len(self._family):
            core = np.concatenate(cores)
            ranked = np.argsort(np.concatenate([e.significance.both_nulls() for e in self._family]))
            # Failures beyond a gap make no tail, but they belong to one that is there.
            crowded = (
                beyond_empirical_null(core, alpha)
                & beyond_empirical_null(core[~outlier], alpha).any()
            )
            wanted = (crowded | (core <= _ALONE_SHARE_OF_ALPHA * alpha)) & ~flagged
            room = max(int(MOST_FLAGGED * len(core)) - int(flagged.sum()), 0)
            listed, waiting = np.split(ranked[wanted[ranked]], [room])
            flagged[listed] = True
        return categories(outlier, flagged)[:count], int(np.sum(waiting < count))

    def scores(self) -> np.ndarray:
        """About -log10 p. The outliers at the default alpha come first, the most ruined ahead."""
        significance = self.rows.significance
        p_values = significance.combined()
        if (
            significance.composite_p is None
        ):  # the second term orders p-values that are equally small
            largest = np.abs(list(significance.t_values.values())).max(axis=0)
            return -np.log10(p_values) + 1e-3 * np.log1p(largest)
        bar, rarity = -np.log10(self.threshold(VerdictOptions.alpha)), -np.log10(p_values)
        by_both = -np.log10(significance.both_nulls())
        below = np.maximum(rarity, bar * by_both / np.hypot(bar, by_both))
        # A wrong label leads: nobody would find it by looking.
        misfit = np.minimum(significance.composite_p, significance.p_values.get("identity", 1) ** 4)
        ruin = np.log1p(-np.log10(misfit)) * np.minimum(rarity - bar, 1)
        return np.where(rarity > bar, np.minimum(rarity, max(bar, _SURE_FROM)) + ruin, below)

    def _observed(self, row: int, check: str, ids: Sequence[str]) -> str:
        """What one or two checks measured, which claims no cause."""
        rows, p_values = self.rows, self.rows.significance.p_values
        seen = check_results_of(
            self.model, rows.statistics, rows.significance, row, rows.subgroups[row]
        )
        first, *others = sorted(p_values, key=lambda name: p_values[name][row])
        names = [first, *(name for name in others[:1] if p_values[name][row] < NOTABLE_BELOW)]
        if (core := rows.significance.composite_p) is not None and core[row] < p_values[first][row]:
            # Its misfit flagged it, so only a notable check may speak before those that add to it.
            parts = {each.name for each in self.model.checks if each.composite_weight}
            ahead = (n for n in [first, *others] if n in parts or p_values[n][row] < NOTABLE_BELOW)
            names[0] = next(ahead, first)
        if (
            not self.model.kind.dense
            and "focal" in others
            and p_values["focal"][row] < NOTABLE_BELOW
        ):
            names[1:] = ["focal"] * (names[0] != "focal")  # in a table, only it names a column
        names = [check] if check else names
        # Another release's statistic has no sentence here.
        return "; ".join(
            seen[n].naming(ids) if n in seen else f"it stands out in the {n} check" for n in names
        )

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
        """The distances from which their checks would be notable, covariates aside."""
        model, limits = self.model, {}
        unit_length = model.preprocessing.unit * np.sqrt(model.embedding.n_features)
        for check in model.kind.checks:
            distances = model.rows.medians.get(check.distance, np.zeros(1))
            if check.tail and distances.min() > 0:
                statistics = check.of_distances(distances, unit_length)
                null = TailNull.fit(
                    statistics, Population.without_covariates(model.eligible), check.tail
                )
                notable = null.value_at(NOTABLE_BELOW / (2 if check.low else 1)) if null else np.inf
                # A table of the statistic, about the median, gives its inverse.
                tried = np.median(distances) * np.geomspace(1e-3, 1e3, 2001)
                limits[check.distance] = float(
                    np.interp(notable, check.of_distances(tried, unit_length), tried)
                )
        return limits

    def flags(self) -> Arrays:
        """Per check, the rows that it points at."""
        return {name: p < NOTABLE_BELOW for name, p in self.rows.significance.p_values.items()}

    def describe(self) -> str:
        """For the methods paragraph."""
        model, subgroups, first = self.model, self.model.subgroups, ""
        if subgroups and subgroups.mixed_units:
            first += "Each map was divided by its mean absolute value. "
        if subgroups and len(subgroups.sites) > 1:
            first += f"The mean of each of {len(subgroups.sites)} subgroups found was removed. "
        extreme = (
            " Others were called extreme at p ≤ "
            f"{EXTREME_SHARE_OF_ALPHA * self.options.alpha:.2g}. "
            "So were those that fitted clearly worse than the core of the cohort, until "
            f"{MOST_FLAGGED:.0%} were flagged."
        )
        return (
            f"{first}Each was compared with the cohort in its distances and in checks for common "
            "faults, whose p-values were combined by their harmonic mean (Wilson, 2019). Outliers "
            f"were declared at a false discovery rate of {self.options.alpha} (Benjamini and "
            "Hochberg, 1995)."
        ) + extreme * (model.rows.significance.composite_p is not None)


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

    def classify(self, ids: Sequence[str]) -> RowVerdicts:
        flags, thresholds = self.flags(), self.thresholds()
        outlier = np.logical_or.reduce(list(flags.values()))
        ratios = [each / max(thresholds[name], 1e-300) for name, each in self.distances.items()]
        above = [[n.upper() for n in flags if flags[n][row]] for row in range(len(outlier))]
        reasons = [f"{' and '.join(each)} above the 75% point" if each else "" for each in above]
        return RowVerdicts(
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
    require_own_cohort(options, new=rows.are_new)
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
    return [reason and NO_CAUSE for reason in reasons]


def counted(number: int, noun: str) -> str:
    return f"1 {noun} was" if number == 1 else f"{number or 'No'} {noun}s were"


def often_exceeds(shares: np.ndarray) -> np.ndarray:
    return shares >= LEVEL
