"""Write a methods paragraph from what was run and what was decided."""

from collections import Counter
from collections.abc import Iterable, Iterator

from ours_neuro.causes.wording import CAUSES
from ours_neuro.inputs.ledger import SKIPPED
from ours_neuro.inputs.people.decisions import EXCLUDE, KEEP, UNSURE
from ours_neuro.outputs.results import Outcome
from ours_neuro.preparation.covariates import describe_terms

# Each reference by an author's name. It is listed if the paragraph contains that name.
_CITATIONS = {
    "Beaton": "Beaton D. and others (2018). Robust outlier detection for low and high-dimensional "
    "neuroimaging data with principal components analysis and split-half resampling.",
    "Benjamini": "Benjamini Y., Hochberg Y. (1995). Controlling the false discovery rate. Journal "
    "of the Royal Statistical Society B 57, 289-300.",
    "Wilson": "Wilson D. J. (2019). The harmonic mean p-value for combining dependent tests. PNAS "
    "116, 1195-1200.",
    "Mejia": "Mejia A. F. and others (2017). PCA leverage: outlier detection for high-dimensional "
    "functional magnetic resonance imaging data. Biostatistics 18, 521-536.",
    "Halko": "Halko N., Martinsson P.-G., Tropp J. A. (2011). Finding structure with randomness. "
    "SIAM Review 53, 217-288.",
    "Pomerantsev": "Pomerantsev A. L., Rodionova O. Y. (2014). Concept and role of extreme objects "
    "in PCA/SIMCA. Journal of Chemometrics 28, 429-438.",
    "Maronna": "Maronna R. A., Zamar R. H. (2002). Robust estimates of location and dispersion for "
    "high-dimensional datasets. Technometrics 44, 307-317.",
    "Rousseeuw": "Rousseeuw P. J., Van Driessen K. (1999). A fast algorithm for the minimum "
    "covariance determinant estimator. Technometrics 41, 212-223.",
    "Garthwaite": "Garthwaite P. H., Koch I. (2016). Evaluating the contributions of individual "
    "variables to a quadratic form. Australian and New Zealand Journal of Statistics 58, 99-119.",
    "Riani": "Riani M., Atkinson A. C., Cerioli A. (2009). Finding an unknown number of "
    "multivariate outliers. Journal of the Royal Statistical Society B 71, 447-466.",
    "De Moor": "Li B., De Moor B. (2002). Identification of influential observations on total "
    "least squares estimates. Linear Algebra and its Applications 348, 23-39.",
}
# What the paragraph calls each method.
_METHOD_PHRASES = {
    "split-half": "split-half PCA",
    "limits": "critical limits (Pomerantsev and Rodionova, 2014)",
    "ogk": "the OGK estimator (Maronna and Zamar, 2002)",
    "mcd": "the minimum covariance determinant (Rousseeuw and Van Driessen, 1999) with corr-max "
    "contributions (Garthwaite and Koch, 2016)",
    "forward-search": "the forward search (Riani and others, 2009)",
    "tls": "total least squares influence (Li and De Moor, 2002)",
}


def describe_methods(outcome: Outcome) -> tuple[str, list[str]]:
    """Return the methods paragraph, and the references that it cites."""
    noun = "frames" if outcome.results.model.kind.in_time else "scans"
    sentences = [
        *_describe_fit(outcome),
        *_describe_judging(outcome),
        _describe_inputs(outcome, noun),
        *_describe_flags(outcome, noun),
        *_describe_ratings(outcome, noun),
        *_describe_comparisons(outcome, noun),
    ]
    text = " ".join(sentences)
    return text, [citation for author, citation in _CITATIONS.items() if author in text]


def _describe_fit(outcome: Outcome) -> Iterator[str]:
    """Yield the sentences on the split-half PCA and on how the data were prepared for it."""
    results = outcome.results
    model = results.model
    options = model.options
    why_kept = "as reproducible" if options.n_components is None else "on request"
    yield (
        f"Outliers were sought with ours-neuro {results.origin.version}, by principal component "
        f"analysis (PCA) with split-half resampling (Beaton and others, 2018), in "
        f"{len(model.support):,} observations of {model.embedding.n_features:,} values each. The "
        f"observations were split in two {options.n_splits:,} times (fraction "
        f"{options.split_fraction}, scaling {options.scale}, {model.solver} solver, seed "
        f"{options.seed}), and each part was predicted from a PCA of the other. "
        f"{_counted(model.n_components, 'component')} kept {why_kept}."
    )
    if model.solver != "exact":
        yield "The SVDs were randomized (Halko and others, 2011)."
    if model.kind.method_note:
        yield model.kind.method_note

    if model.terms:
        yield f"The effects of {describe_terms(model.terms)} were removed by robust regression."


def _describe_judging(outcome: Outcome) -> Iterator[str]:
    """Yield the sentences on the rule and the methods that gave the verdicts."""
    results = outcome.results
    methods = results.methods.methods
    if "split-half" in methods:
        yield outcome.rule.describe()
    if results.applied:
        yield f"{_counted(len(results.ids), 'new observation')} judged against this cohort."

    second_opinions = [_METHOD_PHRASES[name] for name in methods if name != "split-half"]
    if second_opinions:
        also = "also " if "split-half" in methods else ""
        yield f"The observations were {also}judged by {'; '.join(second_opinions)}."
    if len(methods) > 1:
        yield f"The verdicts shown are those of {_METHOD_PHRASES[methods[0]]}."


def _describe_inputs(outcome: Outcome, noun: str) -> str:
    """Return the sentence on how many were given and analysed. `noun` is "scans" or "frames"."""
    results = outcome.results
    n_analysed = len(results.ids)
    n_excluded = len(results.excluded_ids)
    # A skipped input without an id never became an observation.
    n_unusable = len({entry.id for entry in results.reading.left_out(SKIPPED)} - {""})
    total = f"{n_analysed + n_excluded + n_unusable:,} {noun} that were given"
    if not n_excluded and not n_unusable:
        return f"All {total} were analysed."

    clauses = []
    if n_excluded:
        clauses.append(f"{_with_verb(n_excluded)} excluded beforehand")
    if n_unusable:
        clauses.append(f"{n_unusable} could not be used")
    clauses.append(f"{_with_verb(n_analysed)} analysed")
    return f"Of {total}, {_join_with_and(clauses)}."


def _describe_flags(outcome: Outcome, noun: str) -> Iterator[str]:
    """Yield the sentences on the identity check, the fixed limits, and how many were flagged."""
    verdicts = outcome.verdicts
    if "identity" in outcome.results.rows.significance.p_values:
        yield "Each person's scans were also compared with each other."
    if verdicts.limits:
        singular = noun.removesuffix("s")
        limits = [
            f"{limit} ({n_broken} {singular if n_broken == 1 else noun})"
            for limit, n_broken in verdicts.limits.items()
        ]
        yield f"Fixed limits also made outliers: {_join_with_and(limits)}."

    flagged = verdicts.flagged
    if not len(flagged):
        yield "None was flagged."
        return
    counts = Counter(verdicts.category.tolist())
    by_category = f"{counts['outlier']} as outlying and {counts['extreme']} as extreme"
    by_cause = _tally_causes(verdicts.diagnosis[row] for row in flagged)
    yield f"In all, {_with_verb(len(flagged))} flagged, {by_category}: {by_cause}."


def _describe_ratings(outcome: Outcome, noun: str) -> Iterator[str]:
    """Yield the sentences on what the raters decided, if anything was rated."""
    rated = outcome.decisions.by_row() if outcome.decisions else {}
    if not rated:
        return

    raters = {decision.rater for decision in rated.values()} - {""}
    by_whom = ""
    if raters:
        by_whom = f" by {len(raters)} {'raters' if len(raters) > 1 else 'rater'}"
    counts = Counter(decision.choice for decision in rated.values())
    clauses = [f"{counts[KEEP]} kept", f"{counts[EXCLUDE]} excluded"]
    if counts[UNSURE]:
        clauses.append(f"{counts[UNSURE]} left unsure")
    yield f"Then {_with_verb(len(rated))} rated{by_whom}: {_join_with_and(clauses)}."
    if outcome.decisions and outcome.decisions.poor_if:
        yield f"A rating of {outcome.decisions.poor_if} counted as an exclusion."

    # A row past the analysed ones was excluded beforehand, so only its decision has a diagnosis.
    verdicts = outcome.verdicts
    n_analysed = len(outcome.results.ids)
    excluded = [row for row, decision in rated.items() if decision.choice == EXCLUDE]
    if excluded:
        causes = [
            verdicts.diagnosis[row] if row < n_analysed else rated[row].diagnosis
            for row in excluded
        ]
        yield f"The exclusions were {_tally_causes(causes)}."

    n_unrated = len(set(verdicts.flagged.tolist()) - rated.keys())
    if n_unrated:
        yield f"Of the flagged, {_with_verb(n_unrated)} not rated."
    n_remaining = n_analysed - len([row for row in excluded if row < n_analysed])
    yield f"This leaves {n_remaining:,} {noun}."


def _describe_comparisons(outcome: Outcome, noun: str) -> Iterator[str]:
    """Yield the sentences on the covariates in which the flagged or excluded clearly differ."""
    for who in ("flagged", "excluded"):
        covariates = [
            comparison.name
            for comparison in outcome.comparisons
            if comparison.who == who and comparison.is_clear
        ]
        if covariates:
            yield f"The {who} {noun} differed from the rest in {_join_with_and(covariates)}."


def _tally_causes(causes: Iterable[str]) -> str:
    """Return a phrase that says how often each cause occurs, with the commonest first."""
    clauses = []
    for cause, n_rows in Counter(causes).most_common():
        wording = CAUSES.get(cause, CAUSES["other"])
        clauses.append(f"{n_rows} {wording.in_methods}")
    return _join_with_and(clauses)


def _with_verb(n_rows: int) -> str:
    """Return "1 was", "2 were" and so on."""
    return f"{n_rows:,} {'was' if n_rows == 1 else 'were'}"


def _join_with_and(parts: list[str]) -> str:
    """Return "a", "a and b", "a, b and c" and so on."""
    all_but_last = ", ".join(parts[:-1])
    return " and ".join(text for text in (all_but_last, parts[-1]) if text)


def _counted(number: int, noun: str) -> str:
    """Return the start of a sentence, such as "1 component was" or "No components were"."""
    if number == 1:
        return f"1 {noun} was"
    return f"{number or 'No'} {noun}s were"
