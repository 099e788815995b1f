"""Say once that a cohort falls into subgroups, and what those line up with."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ours_neuro.causes.wording import OF_SITES, commonest_cause, shared_cause
from ours_neuro.checks.base import roughly
from ours_neuro.checks.distance import FULL_RELATIVE_SIZE
from ours_neuro.errors import OursNeuroError
from ours_neuro.inputs.formats import Formats, open_image
from ours_neuro.model.fitted import Model
from ours_neuro.outputs.results import Observations

_ROWS_PER_LEVEL = 3
_EXPLAINED_FROM = 0.75  # of the rows outside the largest subgroup
_BINS = 8
_SHOWN_SUBGROUPS, _SHOWN_LEVELS = 15, 4


def describe_subgroups(
    model: Model, observations: Observations, covariates: Mapping[str, np.ndarray]
) -> list[str]:
    """The message, if there is anything to say."""
    subgroups, labels, sentences = model.subgroups, model.rows.subgroups, []
    if subgroups is None:
        return []
    if len(subgroups.counts) > 1:
        what, levels = _best_match(
            labels, _labellings(observations, covariates, model.kind.formats)
        )
        sizes = "; ".join(
            f"{number}: {count} scans" + _levels_in(levels, labels == number, observations.ids)
            for number, count in enumerate(subgroups.counts[:_SHOWN_SUBGROUPS], start=1)
        )
        more = "; and smaller ones" if len(subgroups.counts) > _SHOWN_SUBGROUPS else ""
        follows = f"follow {what}" if what else "match no covariate, folder, name or header field"
        count = len(subgroups.counts)
        sentences.append(f"The scans fall into {count} subgroups, which {follows} ({sizes}{more}).")
        sentences += _how_they_were_judged(model)
    if subgroups.mixed_units:
        low, high = np.quantile(model.rows.gains, [0.05, 0.95])
        sentences.append(
            f"The maps are not in the same units or scale: their values differ about "
            f"{roughly(high / low)}-fold in size. Each was divided by its own size before they "
            "were compared. Bring them to one scale before you analyse them together."
        )
    return [" ".join(sentences)] if sentences else []


def _how_they_were_judged(model: Model) -> Iterator[str]:
    subgroups, rows = model.subgroups, model.rows
    assert subgroups
    for label, standing in enumerate(subgroups.relative_sizes[:_SHOWN_SUBGROUPS], start=1):
        members = np.flatnonzero(rows.subgroups == label).tolist()
        causes = [rows.diagnoses[row][0].cause if row in rows.diagnoses else "" for row in members]
        if standing < 1:
            shared = f" {shared_cause(causes)}." if commonest_cause(causes) else ""
            yield f"The scans of subgroup {label} are outliers.{shared}"
            if commonest_cause(causes) in ("", *OF_SITES):
                yield "If that difference is expected, name it with --adjust."
        elif standing < FULL_RELATIVE_SIZE:
            yield f"Subgroup {label} is small, so its least typical scans are called extreme."
    if len(subgroups.sites) > 1:
        others = "other " * (len(subgroups.sites) < len(subgroups.counts))
        yield f"Each {others}scan was judged within its own subgroup."


def _labellings(
    observations: Observations, covariates: Mapping[str, np.ndarray], formats: Formats
) -> Iterator[tuple[str, Sequence[str]]]:
    """Each way of sorting the scans that a user would recognise."""
    for name, values in covariates.items():
        yield (
            f"the covariate {name}",
            _binned(values) if values.dtype.kind == "f" else values.tolist(),
        )
    if not observations.numbered:
        words = [re.split(r"[_\s./]+", id_.rpartition("/")[2]) for id_ in observations.ids]
        for position in range(-min(map(len, words)), min(map(len, words))):
            parts = [each[position] for each in words]
            yield "the file names", parts
            yield "the file names", [part.rstrip("0123456789-") for part in parts]
            for length in range(1, max(map(len, parts))):  # as in sub-A001 and sub-B001
                yield "the file names", [part[:length] + "*" for part in parts]
    folders = [path.parent.parts for path in observations.sources]
    for depth in range(min(map(len, folders))):
        yield "the folders", [each[depth] for each in folders]
    headers = {path: _header_fields(path, formats) for path in set(observations.sources)}
    for field in dict.fromkeys(field for path in observations.sources for field in headers[path]):
        yield f"the headers' {field}", [headers[p].get(field, "") for p in observations.sources]


def _header_fields(path: Path, formats: Formats) -> dict[str, str]:
    with suppress(OursNeuroError):  # a table has none
        return open_image(path, formats).header_fields()
    return {}


def _binned(values: np.ndarray) -> list[str]:
    known = values[np.isfinite(values)]
    if len(set(known)) <= 2 * _BINS:
        return [f"{value:g}" for value in values]
    edges = np.quantile(known, np.linspace(0, 1, _BINS + 1))
    bins = np.searchsorted(edges[1:-1], values)
    return [
        "" if np.isnan(v) else f"{edges[n]:.3g} to {edges[n + 1]:.3g}"
        for v, n in zip(values, bins, strict=True)
    ]


def _best_match(
    labels: np.ndarray, labellings: Iterator[tuple[str, Sequence[str]]]
) -> tuple[str, Sequence[str]]:
    """The labelling that best tells each scan's subgroup; among equals, the first and plainest."""
    best: tuple[float, str, Sequence[str]] = 0, "", []
    outside = np.count_nonzero(labels != 1)
    for what, levels in labellings:
        n_levels, pairs = len(set(levels)), Counter(zip(levels, labels.tolist(), strict=True))
        if not 1 < n_levels <= len(labels) // _ROWS_PER_LEVEL:
            continue
        commonest = {level: count for (level, _), count in reversed(pairs.most_common())}
        explained = 1 - (len(labels) - sum(commonest.values())) / outside
        merit = explained - 0.1 * n_levels / len(labels)
        if explained >= _EXPLAINED_FROM and merit > best[0]:
            best = merit, what, levels
    return best[1:]


def _levels_in(levels: Sequence[str], rows: np.ndarray, ids: list[str]) -> str:
    """What a subgroup's scans have in common, or else one of them."""
    if not len(levels):
        return f", such as {ids[rows.argmax()]}"
    own, everywhere = Counter(np.array(levels)[rows].tolist()), Counter(levels)
    mostly = [level or "n/a" for level, count in own.most_common() if 2 * count > everywhere[level]]
    more = ", ..." if len(mostly) > _SHOWN_LEVELS else ""
    return f", {', '.join(mostly[:_SHOWN_LEVELS] or [own.most_common(1)[0][0]])}{more}"
