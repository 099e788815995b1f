"""Write one methods paragraph for a whole study: all its analyses, its motion and its review.

What is true of every analysis is said once. Anything else is said of the analyses that it fits.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ours_neuro import __version__
from ours_neuro.files import write_text
from ours_neuro.inputs.bids.acquisitions import acquisition_of, is_anatomy, person_of
from ours_neuro.inputs.bids.missing import NO_OUTPUT, NO_SCAN
from ours_neuro.inputs.people.decisions import EXCLUDE, UNSURE
from ours_neuro.options import VerdictOptions
from ours_neuro.outputs.motion import (
    MAX_FD_MM,
    MAX_RATIO_TO_MEDIAN,
    MAX_SHARE_OVER,
    MOTION_COLUMNS,
)
from ours_neuro.outputs.names import METHODS
from ours_neuro.outputs.results import Outcome
from ours_neuro.outputs.study import Overview
from ours_neuro.report import methods_data, methods_rule, methods_tally, references
from ours_neuro.report.methods_text import as_markdown
from ours_neuro.report.phrases import counted, joined
from ours_neuro.verdicts.calibrated_rule import CalibratedRule

# A paragraph, and the references that it cites.
Methods = tuple[str, list[str]]


def describe_study(outcomes: Sequence[Outcome], overview: Overview) -> Methods:
    """Return the study's paragraph, and the references that it cites."""
    has_motion = any(np.isfinite(run.motion.mean_fd) for run in overview.runs)
    sentences = [
        *_describe_shortfalls(overview),
        *_describe_analyses(outcomes, has_motion),
        *_describe_motion(overview, names_release=not outcomes),
        *_describe_review(outcomes, overview),
    ]
    text = " ".join(sentences)
    return text, references.references_in(text)


def write_study_methods(methods: Methods, folder: Path) -> Path:
    return write_text(METHODS.at(folder), as_markdown(*methods))


def _describe_shortfalls(overview: Overview) -> Iterator[str]:
    """Yield the sentence on how many people had output, and how many lacked some."""
    n_people = len(set(map(person_of, overview.acquisitions)))
    n_absent = sum(shortfall.problem == NO_OUTPUT for shortfall in overview.shortfalls)
    n_incomplete = len(
        {shortfall.person for shortfall in overview.shortfalls if shortfall.problem == NO_SCAN}
    )
    sentence = f"We checked the preprocessed data of {counted(n_people, 'participant')}"
    if n_incomplete:
        sentence += f", of whom {n_incomplete:,} lacked a scan that most others had"
    if n_absent:
        sentence += f"; another {n_absent:,} had no preprocessed data"
    yield f"{sentence}."


def _describe_analyses(outcomes: Sequence[Outcome], has_motion: bool) -> Iterator[str]:
    """Yield the sentences on what was screened, how, and how many were flagged."""
    if not outcomes:
        return
    labels = _labels_of(outcomes)
    data = []
    for outcome in outcomes:
        # The dataset's name would be the same in each.
        unnamed = replace(outcome.results.origin, name="")
        data.append(methods_data.name_data(replace(outcome.results, origin=unnamed)))
    releases = joined(sorted({outcome.results.origin.version for outcome in outcomes}))
    yield f"Using ours-neuro {releases}, we screened these data for outliers: {joined(data)}."
    if len(outcomes) > 1:
        yield "Each of these sets was analysed as a cohort of its own."

    for describe in methods_tally.describe_left_out, methods_data.describe_preparation:
        yield from _said_once(outcomes, labels, describe)
    yield from _said_once(outcomes, labels, partial(_describe_method, has_motion=has_motion))

    counts = [
        f"{len(outcome.verdicts.flagged):,} of the {len(outcome.results.ids):,} {label}"
        for outcome, label in zip(outcomes, labels, strict=True)
    ]
    categories = Counter(np.concatenate([outcome.verdicts.category for outcome in outcomes]))
    how = f"{categories['outlier']:,} as outliers and {categories['extreme']:,} as extreme"
    yield f"The screening flagged {joined(counts)} (in all, {how})."


def _labels_of(outcomes: Sequence[Outcome]) -> list[str]:
    """Return what each analysis's maps are called, with any entities that must tell them apart."""
    nouns = [methods_data.name_maps(outcome.results) for outcome in outcomes]
    entities = [outcome.results.origin.entities.items() for outcome in outcomes]
    labels = []
    for noun, pairs in zip(nouns, entities, strict=True):
        namesakes = [other for name, other in zip(nouns, entities, strict=True) if name == noun]
        shared = set(pairs).intersection(*namesakes)
        differing = [" ".join(pair) for pair in pairs if pair not in shared]
        labels.append(f"{noun} of {joined(differing)}" if differing else noun)
    return labels


def _said_once(
    outcomes: Sequence[Outcome], labels: list[str], describe: Callable[[Outcome], Iterable[str]]
) -> Iterator[str]:
    """Yield each sentence that ``describe`` gives, led by its analyses unless it fits them all."""
    labels_by_sentence = defaultdict(list)
    for outcome, label in zip(outcomes, labels, strict=True):
        for sentence in describe(outcome):
            labels_by_sentence[sentence].append(label)
    for sentence, fitting in labels_by_sentence.items():
        if len(fitting) == len(outcomes):
            yield sentence
        else:
            yield f"For the {joined(fitting)}, {sentence[0].lower()}{sentence[1:]}"


def _describe_method(outcome: Outcome, has_motion: bool) -> Iterator[str]:
    """Yield the sentences on the method and its rule, without the numbers of one fit."""
    results = outcome.results
    options = results.model.options
    yield (
        "The method builds on principal component analysis (PCA) with split-half resampling "
        f"({references.SPLIT_HALF})."
    )
    yield (
        f"In {counted(options.n_splits, 'random split')} of the cohort (seed {options.seed}), each "
        "part was predicted from a PCA of the other."
    )
    if isinstance(outcome.rule, CalibratedRule):
        yield (
            "Each scan was compared with its cohort on several measures, whose p-values were "
            f"combined by their harmonic mean ({references.HARMONIC_MEAN}). We declared outliers "
            f"at a nominal false discovery rate of {outcome.rule.options.alpha:g} "
            f"({references.FALSE_DISCOVERY_RATE}) or beyond fixed effect sizes, and gave the worst "
            "of the other scans a milder flag (“extreme”)."
        )
    else:
        yield from methods_rule.describe_published_rule(results.model)

    # The limits on motion are told with the motion.
    limits = [
        methods_tally.in_symbols(str(limit))
        for limit in outcome.rule.options.limits
        if not (has_motion and limit.name.lower() in MOTION_COLUMNS)
    ]
    if limits:
        yield f"Any scan with {joined(limits, 'or')} was also declared an outlier."


def _describe_motion(overview: Overview, names_release: bool) -> Iterator[str]:
    """Yield the sentences on how motion was measured and judged."""
    runs = [run for run in overview.runs if np.isfinite(run.motion.mean_fd)]
    if not runs:
        return
    low, median, high = np.quantile([run.motion.mean_fd for run in runs], [0, 0.5, 1])
    release = f" with ours-neuro {__version__}" if names_release else ""
    yield (
        f"Head motion was summarised{release} as framewise displacement (FD; {references.DVARS}), "
        f"without any non-steady-state frames. In {counted(len(runs), 'run')}, the mean FD had a "
        f"median of {median:.2f} mm (range {low:.2f} to {high:.2f})."
    )

    yield (
        f"A run was flagged if its mean FD was more than {MAX_RATIO_TO_MEDIAN} times its task's "
        f"median, if more than {MAX_SHARE_OVER:.0%} of its frames had an FD above "
        f"{overview.record.fd_threshold:g} mm, or if any had one above {MAX_FD_MM} mm."
    )

    # A limit on a column that is unknown for every run has not been applied.
    known = {
        name
        for name in MOTION_COLUMNS
        if any(np.isfinite(getattr(run.motion, name)) for run in overview.runs)
    }
    limits = VerdictOptions(flag_if=tuple(overview.record.limits)).limits
    applied = [
        methods_tally.in_symbols(str(limit)) for limit in limits if limit.name.lower() in known
    ]
    if applied:
        yield f"So was any run with {joined(applied, 'or')}."
    n_flagged = sum(run.category != "regular" for run in overview.runs)
    yield f"These criteria were met by {counted(n_flagged, 'run') if n_flagged else 'no run'}."


def _describe_review(outcomes: Sequence[Outcome], overview: Overview) -> Iterator[str]:
    """Yield the sentences on what was decided and on who remains, if anything was decided."""
    decisions = overview.decisions
    if not decisions:
        return

    excluded = {id_ for id_, decision in decisions.items() if decision.choice == EXCLUDE}
    kept = decisions.keys() - excluded
    n_unsure = sum(decision.choice == UNSURE for decision in decisions.values())
    clauses = []
    if excluded:
        clauses.append(f"excluded {_count_acquisitions(excluded)}")
    if kept:
        unsure = f" ({n_unsure:,} marked as uncertain)" if n_unsure else ""
        clauses.append(f"retained {_count_acquisitions(kept)}{unsure}")
    raters = methods_tally.name_raters(decisions.values())
    yield f"On review{f' by {raters}' if raters else ''}, we {', and '.join(clauses)}."
    if excluded.intersection(overview.acquisitions.values()):
        yield "The exclusion of an anatomical scan also excluded the runs that depended on it."

    flagged = {run.motion.id for run in overview.runs if run.category != "regular"}
    for outcome in outcomes:
        flagged.update(acquisition_of(outcome.results.ids[row]) for row in outcome.verdicts.flagged)
    n_unrated = len(flagged - decisions.keys())
    unrated = f", including {n_unrated:,} flagged but not reviewed" if n_unrated else ""

    remaining = overview.acquisitions.keys() - excluded
    people = counted(len(set(map(person_of, remaining))), "participant")
    yield f"The final sample comprised {_count_acquisitions(remaining)} of {people}{unrated}."


def _count_acquisitions(ids: set[str]) -> str:
    """Return a phrase such as "1 anatomical scan and 4 runs"."""
    n_anatomical = sum(map(is_anatomy, ids))
    counts = {"anatomical scan": n_anatomical, "run": len(ids) - n_anatomical}
    return joined([counted(count, noun) for noun, count in counts.items() if count]) or "no scans"
