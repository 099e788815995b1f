"""The methods paragraph's sentences on how the verdicts were reached."""

from collections.abc import Collection, Iterator

import numpy as np

from ours_neuro.identity.identity_check import LABELS_CHECKED
from ours_neuro.model.fitted import Model
from ours_neuro.model.kinds import TableRows
from ours_neuro.options import MethodOptions
from ours_neuro.outputs.results import Outcome, Results
from ours_neuro.report import references
from ours_neuro.report.phrases import counted, joined, row_noun
from ours_neuro.verdicts.calibrated_rule import (
    EXTREME_SHARE_OF_ALPHA,
    MAX_FLAGGED_SHARE,
    CalibratedRule,
)
from ours_neuro.verdicts.published import MAX_SPLITS_IF_LARGE
from ours_neuro.verdicts.second_opinions import (
    TLS_EXTREME_ABOVE,
    TLS_OUTLIER_ABOVE,
    MethodResult,
)

# The checks that the paragraph gives as examples, by their names. The report lists them all.
_EXAMPLE_CHECKS = {
    "od": "the orthogonal distance (the size of the residual)",
    "residual": "the orthogonal distance (the size of the residual)",
    "md": "the Mahalanobis distance",
    "dvars": f"DVARS ({references.DVARS})",
    "leverage": f"PCA leverage ({references.PCA_LEVERAGE})",
    "quality": "the quality measures",
    "focal": "local deviations",
    "detail": "anatomical agreement",
    "roughness": "noise",
    "level": "rare categories",
    "coverage": "missing data",
    "duplicate": "duplication",
}
# The effect sizes of the severity, by their checks' names. Any other is called by its `about`.
_SEVERITY_PARTS = {
    "detail": "local anatomical agreement",
    "correlation": "correlation with the cohort's mean",
    "od": "orthogonal distance",
    "residual": "orthogonal distance",
    "focal": "the largest local deviation",
    "region": "the largest regional deviation",
    "quality": "the quality measures",
    "dvars": "DVARS",
}
# A table has no places, so its checks of that name are called otherwise.
_IN_A_TABLE = {
    "local deviations": "single values",
    "the largest local deviation": "the most unusual value",
}
_MILDER_FLAG = "a milder flag (“extreme”)"
_LIMIT_TYPES = {
    "ddmoments": f"data-driven critical limits ({references.CRITICAL_LIMITS})",
    "ddrobust": f"robust data-driven critical limits ({references.CRITICAL_LIMITS})",
    "chisq": "Hotelling's T² and chi-square critical limits",
    "jm": f"Hotelling's T² and Q critical limits ({references.RESIDUAL_LIMITS})",
}


def describe_split_half(outcome: Outcome) -> Iterator[str]:
    """Yield the sentences on split-half PCA and its rule, unless only other methods were asked."""
    results = outcome.results
    rule = outcome.rule
    if "split-half" not in results.methods.methods:
        return

    yield from describe_resampling(results)
    if isinstance(rule, CalibratedRule):
        yield from describe_components(results)
        yield from describe_outlier_rule(rule)
        yield from describe_identity_check(results)
        yield from describe_extreme_rule(rule)
    else:
        yield from describe_published_rule(results.model)


def describe_resampling(results: Results) -> Iterator[str]:
    """Yield the sentences on how the cohort was split, and each part predicted from the other."""
    model = results.model
    options = model.options
    noun = row_noun(model.kind)
    cohort = "reference cohort was" if results.applied else f"{noun}s were"
    splits = "one random split"
    if options.n_splits > 1:
        splits = f"each of {options.n_splits:,} random splits"
    details = "; ".join([*_describe_constraints(results), f"seed {options.seed}"])

    part = "half"
    into = "halves"
    if options.split_fraction != 0.5:
        part = "part"
        into = f"parts of {options.split_fraction:.0%} and {1 - options.split_fraction:.0%}"
    yield (
        "The method builds on principal component analysis (PCA) with split-half resampling "
        f"({references.SPLIT_HALF}). In {splits} ({details}), the {cohort} divided into {into}, "
        f"and each {part} was predicted from a PCA of the other."
    )
    if results.applied:
        yield f"New {noun}s were predicted from such PCAs, and entered none of them."
    if model.solver != "exact":
        yield f"The PCAs were approximated by a randomized algorithm ({references.RANDOMIZED_SVD})."


def _describe_constraints(results: Results) -> list[str]:
    """Return a phrase for each way in which the splits were not free."""
    model = results.model
    if model.kind.in_time:
        return ["in blocks of consecutive frames"]
    if results.applied:  # the saved results of `apply` do not hold the cohort's groups
        return []

    phrases = []
    groups = [] if model.groups is None else model.groups.tolist()
    if len(set(groups)) < len(groups):
        persons = results.observations.persons
        are_persons = (
            len(set(zip(groups, persons, strict=True))) == len(set(groups)) == len(set(persons))
        )
        whose = "each participant's" if are_persons else "related"
        phrases.append(f"keeping {whose} {row_noun(model.kind)}s together")
    if model.strata is not None:
        phrases.append(f"within {len(set(model.strata.tolist()))} strata")
    return phrases


def describe_components(results: Results) -> Iterator[str]:
    """Yield the sentences on how many components were kept, and on who was kept out of them."""
    model = results.model
    components = "one component" if model.n_components == 1 else f"{model.n_components} components"
    if model.options.n_components is not None:
        yield f"We chose to retain {components}."
    elif model.n_components:
        yield f"We retained the {components} that replicated across the splits."
    else:
        yield "No component replicated across the splits, so the prediction was the mean alone."

    n_kept_out = int(np.count_nonzero(~model.support))
    if n_kept_out and not results.applied:
        suspects = counted(n_kept_out, row_noun(model.kind))
        yield f"The model was fitted without {suspects} that stood out in a first pass."


def describe_outlier_rule(rule: CalibratedRule) -> Iterator[str]:
    """Yield the sentences on the checks, and on how they make an outlier."""
    model = rule.model
    significance = rule.rows.significance
    checks = significance.p_values
    # Without components, every Mahalanobis distance is 0.
    named = [name for name in checks if name != "md" or model.n_components]
    examples = _in_words(
        [name for name in _EXAMPLE_CHECKS if name in named], _EXAMPLE_CHECKS, model
    )
    whole = "run" if model.kind.in_time else "cohort"
    yield (
        f"Each {row_noun(model.kind)} was compared with the {whole} on {len(checks)} measures, "
        f"including {examples}."
    )

    mean = "a weighted harmonic mean" if significance.leader else "the harmonic mean"
    thresholds = [check for check in model.checks if check.absolute_threshold]
    # Only the releases that have a composite p-value have absolute thresholds.
    has_thresholds = bool(thresholds) and significance.composite_p is not None
    pooled = ", pooled with those of the reference cohort," if rule.rows.are_new else ""
    yield (
        f"Their p-values, from null distributions fitted robustly to the {whole}, were combined by "
        f"{mean} ({references.HARMONIC_MEAN}). From the combined values{pooled} we declared "
        f"outliers at {_false_discovery_rate(rule.options.alpha)}."
    )
    if has_thresholds:
        yield "Deviations beyond fixed effect sizes also counted as outlying."


def _in_words(names: Collection[str], phrases: dict[str, str], model: Model) -> str:
    """Return the phrases of these checks as a list in words."""
    about = {check.name: check.about for check in model.kind.every_check}
    words = [phrases.get(name) or about.get(name, name) for name in names]
    if isinstance(model.kind, TableRows):
        words = [_IN_A_TABLE.get(phrase, phrase) for phrase in words]
    return joined(words)


def _false_discovery_rate(alpha: float) -> str:
    return f"a nominal false discovery rate of {alpha:g} ({references.FALSE_DISCOVERY_RATE})"


def describe_identity_check(results: Results) -> Iterator[str]:
    """Yield the sentence on the comparisons of each person's scans, if any were made."""
    purposes = []
    if results.rows.identity.startswith(LABELS_CHECKED):
        purposes.append("wrong participant labels")
    if "change" in results.rows.significance.p_values:
        purposes.append("unusual change within a participant")
    if purposes:
        yield f"Repeated {row_noun(results.model.kind)}s were used to check for {joined(purposes)}."


def describe_extreme_rule(rule: CalibratedRule) -> Iterator[str]:
    """Yield the sentences on the milder flag, by the rule of the release that fitted the model."""
    model = rule.model
    significance = rule.rows.significance
    noun = row_noun(model.kind)

    if model.ranks_by_severity:
        parts = _in_words(significance.severity_by_check, _SEVERITY_PARTS, model)
        severity, p_value = rule.extreme_bars()
        yield (
            f"Each {noun} was also given a severity, a weighted soft maximum of robust z-scores "
            f"for {parts}. Those that were not outliers received {_MILDER_FLAG} if their combined "
            f"p-value was below {p_value:.2g} or their severity exceeded {severity:.2f}; both "
            "thresholds were adapted to the data."
        )
    else:
        criterion = (
            f"their combined p-value was at most {EXTREME_SHARE_OF_ALPHA * rule.options.alpha:.2g}"
        )
        if significance.composite_p is not None:
            criterion += (
                ", or if a weighted mean of several measures' z-scores lay beyond its empirical "
                "null distribution"
            )
        yield f"Other {noun}s received {_MILDER_FLAG} if {criterion}."

    _, n_unlisted = rule.categories()
    if n_unlisted:
        pooled = " of the new and reference data together" if rule.rows.are_new else ""
        yield (
            f"The latter criterion was applied worst first, and only until {MAX_FLAGGED_SHARE:.0%}"
            f"{pooled} were flagged in all; another {n_unlisted:,} met it."
        )


def describe_published_rule(model: Model) -> Iterator[str]:
    """Yield the sentences on the rule of ``--rule published``."""
    noun = row_noun(model.kind)
    yield (
        f"By the rule of that work, {noun}s were outliers if their predicted score distance "
        "or Mahalanobis distance reached the 75th percentile of all such distances in at least 75% "
        "of the splits, or if their orthogonal distance in a PCA of all the data reached its "
        "bootstrapped 75th percentile."
    )
    yield "By construction, this rule flags about a quarter or more of any sample."
    if model.options.n_components:
        yield f"The distances used {counted(model.options.n_components, 'component')}."
    if model.solver != "exact":
        yield f"The predicted distances came from at most {MAX_SPLITS_IF_LARGE} of the splits."


def describe_second_opinions(outcome: Outcome) -> Iterator[str]:
    """Yield the sentences on the other methods, and on which method's verdicts count."""
    results = outcome.results
    options = results.methods
    first = options.methods[0]
    nouns = f"{row_noun(results.model.kind)}s"
    phrases = {
        name: f"{_name_method(name, opinion, options)}, applied to {_name_variables(name, opinion)}"
        for name, opinion in outcome.second_opinions.items()
    }

    if first in phrases:
        criteria = _criteria(first, options, outcome.rule.options.alpha)
        lead = (
            "The flags that we report came instead from"
            if "split-half" in options.methods
            else "Flags came from"
        )
        yield f"{lead} {phrases.pop(first)}."
        yield f"Outliers were the {nouns} {criteria}."
    if phrases:
        others = "; and by ".join(phrases.values())
        yield f"For comparison only, the {nouns} were also judged by {others}."


def _name_method(name: str, opinion: MethodResult, options: MethodOptions) -> str:
    """Return a second opinion's name, with its source and its main setting."""
    if name == "limits":
        return _LIMIT_TYPES[options.limit_type]
    if name == "ogk":
        return f"the orthogonalized Gnanadesikan–Kettenring estimator ({references.OGK})"
    if name == "forward-search":
        return f"the forward search ({references.FORWARD_SEARCH})"
    if name == "tls":
        fit = f"a total least squares fit of {options.response}"
        return f"influence on {fit} ({references.TLS_INFLUENCE})"

    sources = [references.MCD]
    if opinion.variables.categories or options.mcd_centre == "mean":
        sources.insert(0, references.GENERALISED_MCD)
    return (
        f"the minimum covariance determinant ({'; '.join(map(str, sources))}) with a subset of "
        f"{options.mcd_support:.0%} and corr-max contributions ({references.CORR_MAX})"
    )


def _name_variables(name: str, opinion: MethodResult) -> str:
    """Return what a second opinion was given."""
    n_variables = len(opinion.variables.names)
    columns = counted(n_variables, "untransformed variable")
    if name == "limits":
        pca = f"a PCA with {counted(opinion.fit.loadings.shape[1], 'component')}"
        return pca if opinion.variables.from_pca else f"{pca} of {columns}"
    if not opinion.variables.from_pca:
        return columns
    return f"the scores on the first {counted(n_variables, 'principal component')}"


def _criteria(name: str, options: MethodOptions, alpha: float) -> str:
    """Return the clause on which rows a second opinion calls outliers, and which extreme."""
    significant = f"whose robust distance was significant at {_false_discovery_rate(alpha)}"
    criteria = {
        "limits": (
            f"beyond the limit for a family-wise risk of {options.gamma:g}",
            f"beyond the limit for α = {alpha:g}",
        ),
        "ogk": (
            f"that reweighting (at the {options.ogk_cutoff:g} quantile) rejected and {significant}",
            "that it rejected",
        ),
        "mcd": (significant, f"with p ≤ {EXTREME_SHARE_OF_ALPHA * alpha:.2g}"),
        "forward-search": ("still outside the subset when the distances left their envelopes", ""),
        "tls": (
            f"whose influence index exceeded {TLS_OUTLIER_ABOVE}/√n",
            f"above {TLS_EXTREME_ABOVE}/√n",
        ),
    }
    outliers, extremes = criteria[name]
    return f"{outliers}; others {extremes} received {_MILDER_FLAG}" if extremes else outliers
