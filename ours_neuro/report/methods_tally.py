"""The methods paragraph's sentences on how many were flagged, reviewed and excluded.

A scan that ``--exclude`` left out is counted as such and nowhere else, although the decisions that
were read may still name it.
"""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from ours_neuro.diagnoses.wording import CAUSES
from ours_neuro.inputs.ledger import SKIPPED
from ours_neuro.inputs.people.decisions import EXCLUDE, UNSURE, Decision
from ours_neuro.outputs.results import Outcome
from ours_neuro.report.phrases import counted, joined, row_noun
from ours_neuro.verdicts.calibrated_rule import CalibratedRule
from ours_neuro.verdicts.losses import CLEAR_BELOW

# A sentence names no more covariates than this, to stay readable.
_MOST_NAMED = 6


def describe_left_out(outcome: Outcome) -> Iterator[str]:
    """Yield the sentences on the observations that were given but not screened, if any were."""
    results = outcome.results
    n_excluded = len(results.excluded_ids)
    # A skipped input without an id never became an observation.
    skipped_ids = {entry.id for entry in results.reading.left_out(SKIPPED)}
    n_unusable = len(skipped_ids - {"", *results.ids, *results.excluded_ids})

    decisions = _earlier_exclusions(outcome)
    clauses = []
    if n_excluded:
        by_whom = name_raters(decisions) if len(decisions) == n_excluded else ""
        on_review = f", on review by {by_whom}" if by_whom else ""
        clauses.append(f"{n_excluded:,} had been excluded beforehand{on_review}")
    if n_unusable:
        clauses.append(f"{n_unusable:,} could not be read or used")
    if clauses:
        total = counted(len(results.ids) + n_excluded + n_unusable, row_noun(results.model.kind))
        yield f"Of the original {total}, {', and '.join(clauses)}."

    causes = _tally_causes(decision.diagnosis for decision in decisions)
    if causes:
        yield f"Among those excluded, an earlier screening had flagged {causes}."


def _earlier_exclusions(outcome: Outcome) -> list[Decision]:
    """Return the decision to exclude of each scan that ``--exclude`` left out and that has one."""
    excluded = outcome.decisions.excluded() if outcome.decisions else {}
    return [decision for row, decision in excluded.items() if row >= len(outcome.results.ids)]


def _tally_causes(diagnoses: Iterable[str]) -> str:
    """Return a phrase such as "2 for noise and 1 for blur", or "" if no diagnosis is a cause."""
    phrases = [
        f"{n_rows:,} {CAUSES[cause].in_methods}"
        for cause, n_rows in Counter(diagnoses).most_common()
        if cause in CAUSES and CAUSES[cause].in_methods
    ]
    return joined(phrases)


def name_raters(decisions: Iterable[Decision]) -> str:
    """Return "one rater", "2 raters" and so on, or "" unless every decision names its rater."""
    raters = {decision.rater for decision in decisions}
    if not raters or "" in raters:
        return ""
    return "one rater" if len(raters) == 1 else f"{len(raters)} raters"


def describe_limits(outcome: Outcome) -> Iterator[str]:
    """Yield the sentence on the fixed limits, with how many rows met each, if there are any."""
    noun = row_noun(outcome.results.model.kind)
    limits = [
        f"{in_symbols(limit)} ({counted(n_rows, noun)})"
        for limit, n_rows in outcome.verdicts.limits.items()
    ]
    if limits:
        yield f"In addition, any {noun} with {joined(limits, 'or')} was declared an outlier."


def in_symbols(limit: str) -> str:
    """Return a limit with the signs of print in place of a program's."""
    for typed, printed in {">=": "≥", "<=": "≤", "!=": "≠", "==": "="}.items():
        limit = limit.replace(f" {typed} ", f" {printed} ")
    return limit


def describe_flags(outcome: Outcome) -> Iterator[str]:
    """Yield the sentences on how many rows were flagged."""
    results = outcome.results
    noun = row_noun(results.model.kind)
    is_outlier = outcome.verdicts.category == "outlier"
    n_flagged = len(outcome.verdicts.flagged)
    n_outliers = np.count_nonzero(is_outlier)
    if not n_flagged:
        yield f"No {noun} was flagged."
        return

    as_outliers = "as an outlier" if n_outliers == 1 else "as outliers"
    if n_outliers == n_flagged:
        how = f" {as_outliers}"
    elif n_outliers:
        how = f": {n_outliers:,} {as_outliers} and {n_flagged - n_outliers:,} as extreme"
    else:
        how = " as extreme, and none as an outlier"
    share = f" ({n_flagged / len(results.ids):.1%})" if len(results.ids) > 1 else ""
    yield f"In all, {counted(n_flagged, noun)}{share} {_was(n_flagged)} flagged{how}."

    n_in_batches = np.count_nonzero(is_outlier & ~results.model.outside_batches(results.rows))
    by_our_rule = (
        isinstance(outcome.rule, CalibratedRule) and results.methods.methods[0] == "split-half"
    )
    if n_in_batches and by_our_rule:
        yield f"Of the outliers, {n_in_batches:,} lay in a subgroup apart from the cohort."


def _was(number: int) -> str:
    return "was" if number == 1 else "were"


def describe_review(outcome: Outcome) -> Iterator[str]:
    """Yield the sentences on what the raters decided about the screened rows, if anything."""
    choices = outcome.choices
    if not outcome.decisions or not choices:
        return

    decisions = outcome.decisions.by_row()
    raters = name_raters(decisions[row] for row in choices)
    by_whom = f" by {raters}" if raters else ""
    verb = "rated" if outcome.decisions.poor_if else "reviewed"
    subject = _name_reviewed(outcome)

    counts = Counter(choices.values())
    n_kept = len(choices) - counts[EXCLUDE]
    unsure = f" ({counts[UNSURE]:,} marked as uncertain)" if counts[UNSURE] else ""
    if not n_kept:
        fates = ", and excluded"
    elif not counts[EXCLUDE]:
        fates = f", and retained{unsure}"
    else:
        excluded = f"{counts[EXCLUDE]:,} {_was(counts[EXCLUDE])} excluded"
        fates = f": {excluded} and {n_kept:,} {_was(n_kept)} retained{unsure}"
    yield f"{subject} {_was(len(choices))} {verb}{by_whom}{fates}."
    if outcome.decisions.poor_if:
        yield f"The criterion for exclusion was {in_symbols(outcome.decisions.poor_if)}."


def _name_reviewed(outcome: Outcome) -> str:
    """Return the start of a sentence, such as "Subsequently, all 9 flagged scans"."""
    noun = row_noun(outcome.results.model.kind)
    n_flagged = len(outcome.verdicts.flagged)
    n_flagged_rated = n_flagged - len(outcome.unrated_flags)
    n_others = len(outcome.choices) - n_flagged_rated

    if len(outcome.choices) == len(outcome.results.ids) > 1:
        return f"All {len(outcome.choices):,} {noun}s"
    parts = []
    if n_flagged_rated == n_flagged == 1:
        parts.append(f"the flagged {noun}")
    elif n_flagged_rated == n_flagged > 1:
        every = "both" if n_flagged == 2 else f"all {n_flagged:,}"
        parts.append(f"{every} flagged {noun}s")
    elif n_flagged_rated:
        parts.append(f"{n_flagged_rated:,} of the {n_flagged:,} flagged {noun}s")
    if n_others:
        parts.append(counted(n_others, f"unflagged {noun}"))
    return f"Subsequently, {joined(parts)}"


def describe_exclusions(outcome: Outcome) -> Iterator[str]:
    """Yield the sentences on why those excluded in the review were flagged, and on who remains."""
    choices = outcome.choices
    if not choices:
        return

    excluded = [row for row, choice in choices.items() if choice == EXCLUDE]
    causes = _tally_causes(outcome.verdicts.diagnosis[row] for row in excluded)
    if causes:
        yield f"Among those excluded in this review, the screening had flagged {causes}."

    results = outcome.results
    persons = results.observations.persons
    remaining = np.delete(persons, excluded)
    sample = counted(len(remaining), row_noun(results.model.kind))
    if len(set(persons)) < len(persons) and not results.model.kind.in_time:
        sample += f" of {counted(len(set(remaining)), 'participant')}"
    n_unrated = len(outcome.unrated_flags)
    unrated = f", including {n_unrated:,} flagged but not reviewed" if n_unrated else ""
    yield f"The final sample comprised {sample}{unrated}."


def describe_losses(outcome: Outcome) -> Iterator[str]:
    """Yield the sentence on how the excluded, or else the flagged, differ in their covariates."""
    compared = {comparison.who for comparison in outcome.comparisons}
    who = "excluded" if "excluded" in compared else "flagged"
    comparisons = [comparison for comparison in outcome.comparisons if comparison.who == who]
    if not comparisons:
        return

    comparisons.sort(key=lambda comparison: comparison.p)
    differing = [comparison.name for comparison in comparisons if comparison.is_clear]
    names = differing or [comparison.name for comparison in comparisons]
    if len(names) > _MOST_NAMED + 1:
        names[_MOST_NAMED:] = [f"{len(names) - _MOST_NAMED} other covariates"]

    subject = f"The {who} {row_noun(outcome.results.model.kind)}s"
    tests = f"rank-sum or Fisher's exact tests at a Bonferroni-corrected p < {CLEAR_BELOW}"
    if differing:
        yield f"{subject} differed from the rest in {joined(names)} ({tests})."
    else:
        yield f"{subject} did not clearly differ from the rest in {joined(names, 'or')} ({tests})."
