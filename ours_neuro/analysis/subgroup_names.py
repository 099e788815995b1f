"""Say once that a cohort falls into subgroups, and what those line up with.

Subgroups are found from the scans alone. To name them, every way of sorting the scans that a user
would recognise is tried: the covariates, parts of the file names, the folders and the header
fields. The one whose levels best predict each scan's subgroup is reported.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ours_neuro.checks.base import roughly
from ours_neuro.checks.distance import FULL_RELATIVE_SIZE
from ours_neuro.diagnoses.wording import OF_SITES, commonest_cause, shared_cause
from ours_neuro.errors import OursNeuroError
from ours_neuro.inputs.formats import Formats, open_image
from ours_neuro.model.fitted import Model
from ours_neuro.outputs.results import Observations

# A labelling needs so many rows per level on average. Levels of one row would predict anything.
_MIN_ROWS_PER_LEVEL = 3
# A labelling must avoid this share of the errors that are made by putting every row in the largest
# subgroup. This is a judgement.
_MIN_EXPLAINED = 0.75
# The cost of a level, per row. It is small, so that it mainly makes the simpler of two equals win.
_LEVEL_PENALTY = 0.1
# A numeric covariate with many values is cut into so many bins of equal counts: a judgement.
_N_BINS = 8
# The message lists so many subgroups at most, to stay readable.
_MAX_SHOWN_SUBGROUPS = 15
# It names so many levels for each subgroup at most, for the same reason.
_MAX_SHOWN_LEVELS = 4


class _Labelling(NamedTuple):
    """One way of sorting the scans."""

    # Where the levels come from, in the words of the message, such as "the folders".
    source: str
    # Each row's level.
    levels: Sequence[str]


def describe_subgroups(
    model: Model, observations: Observations, covariates: Mapping[str, np.ndarray]
) -> list[str]:
    """Return one warning of the cohort's subgroups and mixed units, or none if it has neither."""
    subgroups = model.subgroups
    if subgroups is None:
        return []

    sentences = []
    if len(subgroups.counts) > 1:
        labellings = _candidate_labellings(observations, covariates, model.kind.formats)
        labelling = _best_labelling(model.rows.subgroups, labellings)
        sentences.append(
            _list_subgroups(subgroups.counts, model.rows.subgroups, labelling, observations.ids)
        )
        sentences += _describe_treatment(model)

    if subgroups.mixed_units:
        low_gain, high_gain = np.quantile(model.rows.gains, [0.05, 0.95])
        sentences.append(
            "The maps are not in the same units or scale: their values differ about "
            f"{roughly(high_gain / low_gain)}-fold in size. Each was divided by its own size "
            "before they were compared. Bring them to one scale before you analyse them together."
        )
    return [" ".join(sentences)] if sentences else []


def _list_subgroups(
    sizes: np.ndarray, row_subgroups: np.ndarray, labelling: _Labelling | None, ids: list[str]
) -> str:
    """Return the sentence that gives each subgroup's size, with its levels or else an example."""
    entries = []
    for subgroup, size in enumerate(sizes[:_MAX_SHOWN_SUBGROUPS], start=1):
        is_member = row_subgroups == subgroup
        if labelling:
            detail = _typical_levels(labelling.levels, is_member)
        else:
            detail = f"such as {ids[is_member.argmax()]}"
        entries.append(f"{subgroup}: {size} scans, {detail}")
    if len(sizes) > _MAX_SHOWN_SUBGROUPS:
        entries.append("and smaller ones")

    if labelling:
        relation = f"follow {labelling.source}"
    else:
        relation = "match no covariate, folder, name or header field"
    return f"The scans fall into {len(sizes)} subgroups, which {relation} ({'; '.join(entries)})."


def _typical_levels(levels: Sequence[str], is_member: np.ndarray) -> str:
    """Return as text the levels that lie mostly in one subgroup, or else its commonest level."""
    in_cohort = Counter(levels)
    in_subgroup = Counter(np.array(levels)[is_member].tolist()).most_common()
    typical = [level or "n/a" for level, n_rows in in_subgroup if 2 * n_rows > in_cohort[level]]
    if not typical:
        commonest_level, _ = in_subgroup[0]
        return commonest_level

    if len(typical) > _MAX_SHOWN_LEVELS:
        typical = [*typical[:_MAX_SHOWN_LEVELS], "..."]
    return ", ".join(typical)


def _describe_treatment(model: Model) -> list[str]:
    """Return sentences on how the scans of batches, of small sites and of the rest were judged."""
    subgroups = model.subgroups
    assert subgroups

    sentences = []
    relative_sizes = subgroups.relative_sizes[:_MAX_SHOWN_SUBGROUPS]
    for subgroup, relative_size in enumerate(relative_sizes, start=1):
        if relative_size < 1:
            sentences += _describe_batch(model, subgroup)
        elif relative_size < FULL_RELATIVE_SIZE:
            sentences.append(
                f"Subgroup {subgroup} is small, so its least typical scans get the milder flag, "
                "extreme."
            )

    n_sites = len(subgroups.sites)
    if n_sites > 1:
        has_batches = n_sites < len(subgroups.counts)
        scans = "Each other scan" if has_batches else "Each scan"
        sentences.append(f"{scans} was judged within its own subgroup.")
    return sentences


def _describe_batch(model: Model, subgroup: int) -> list[str]:
    """Return sentences that call a batch's scans outliers, with any cause that they share."""
    diagnoses = model.rows.diagnoses
    members = np.flatnonzero(model.rows.subgroups == subgroup).tolist()
    causes = [diagnoses[row][0].cause if row in diagnoses else "" for row in members]
    main_cause = commonest_cause(causes)

    sentences = [f"The scans of subgroup {subgroup} are outliers."]
    if main_cause:
        sentences.append(f"{shared_cause(causes)}.")
    if not main_cause or main_cause in OF_SITES:
        sentences.append("If that difference is expected, name it with --adjust.")
    return sentences


def _candidate_labellings(
    observations: Observations, covariates: Mapping[str, np.ndarray], formats: Formats
) -> Iterator[_Labelling]:
    """Yield each way of sorting the scans that a user would recognise, the covariates first."""
    for name, values in covariates.items():
        levels = _as_levels(values) if values.dtype.kind == "f" else values.tolist()
        yield _Labelling(f"the covariate {name}", levels)

    if not observations.numbered:
        for levels in _levels_in_names(observations.ids):
            yield _Labelling("the file names", levels)

    folders = [path.parent.parts for path in observations.sources]
    for depth in range(min(len(parts) for parts in folders)):
        yield _Labelling("the folders", [parts[depth] for parts in folders])

    yield from _labellings_by_header(observations.sources, formats)


def _as_levels(values: np.ndarray) -> list[str]:
    """Return a numeric covariate as text: each value itself if they are few, or else its bin."""
    known = values[np.isfinite(values)]
    if len(set(known)) <= 2 * _N_BINS:
        return [f"{value:g}" for value in values]

    edges = np.quantile(known, np.linspace(0, 1, _N_BINS + 1))
    bins = np.searchsorted(edges[1:-1], values)
    return [
        "" if np.isnan(value) else f"{edges[bin_]:.3g} to {edges[bin_ + 1]:.3g}"
        for value, bin_ in zip(values, bins, strict=True)
    ]


def _levels_in_names(ids: list[str]) -> Iterator[list[str]]:
    """Yield each word of the file names as levels: whole, without its number, and by its start."""
    words_of_ids = [re.split(r"[_\s./]+", id_.rpartition("/")[2]) for id_ in ids]
    n_words = min(len(words) for words in words_of_ids)

    # The names may differ in their number of words, so positions are counted from both ends.
    for position in range(-n_words, n_words):
        words = [id_words[position] for id_words in words_of_ids]
        yield words
        yield [word.rstrip("0123456789-") for word in words]
        # A start tells sub-A001 from sub-B001.
        for length in range(1, max(len(word) for word in words)):
            yield [word[:length] + "*" for word in words]


def _labellings_by_header(paths: list[Path], formats: Formats) -> Iterator[_Labelling]:
    """Yield a labelling for each field that any file's header has. ``paths`` has one per row."""
    header_of_path = {path: _header_fields(path, formats) for path in set(paths)}
    headers = [header_of_path[path] for path in paths]

    # The merged headers have every field, in the order in which it first appears.
    merged: dict[str, str] = {}
    for header in headers:
        merged.update(header)
    for name in merged:
        yield _Labelling(f"the headers' {name}", [header.get(name, "") for header in headers])


def _header_fields(path: Path, formats: Formats) -> dict[str, str]:
    """Return an image's header fields by name. Any other file, such as a table, has none."""
    with suppress(OursNeuroError):
        return open_image(path, formats).header_fields()
    return {}


def _best_labelling(
    row_subgroups: np.ndarray, labellings: Iterable[_Labelling]
) -> _Labelling | None:
    """Return the labelling that best predicts each row's subgroup, or None if none does well.

    Among equals, the one with the fewest levels wins, and then the first.
    """
    n_rows = len(row_subgroups)
    n_outside_largest = np.count_nonzero(row_subgroups != 1)

    best = None
    best_merit = 0.0
    for labelling in labellings:
        n_levels = len(set(labelling.levels))
        if not 1 < n_levels <= n_rows // _MIN_ROWS_PER_LEVEL:
            continue

        explained = 1 - _count_errors(labelling.levels, row_subgroups) / n_outside_largest
        merit = explained - _LEVEL_PENALTY * n_levels / n_rows
        if explained >= _MIN_EXPLAINED and merit > best_merit:
            best = labelling
            best_merit = merit
    return best


def _count_errors(levels: Sequence[str], row_subgroups: np.ndarray) -> int:
    """Return how many rows are not in the subgroup that is commonest for their level."""
    cell_sizes = Counter(zip(levels, row_subgroups.tolist(), strict=True))
    largest_cell: dict[str, int] = {}
    for (level, _), size in cell_sizes.items():
        largest_cell[level] = max(size, largest_cell.get(level, 0))
    return len(row_subgroups) - sum(largest_cell.values())
