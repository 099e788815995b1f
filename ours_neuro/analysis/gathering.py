"""Warn when the flags gather in one site or study.

That site's scans may truly be worse, or they may only be different. The user knows which, and can
have each site judged by its own standard with ``--adjust``.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ours_neuro.outputs.results import Outcome, Results
from ours_neuro.verdicts.losses import hypergeometric_tail

# The names of the covariates that say where or how a scan was acquired.
_SITE_LIKE = re.compile(r"site|scanner|study|cent(re|er)|batch|data_?set|cohort|protocol", re.I)
# These three are judgements, under which a clean cohort is warned about once in a hundred times or
# less. The flags of a site must be of so many people,
_MIN_PEOPLE = 5
# so many times as frequent as elsewhere,
_MIN_RATE_RATIO = 2
# and this unlikely by chance, after Bonferroni's correction for the number of sites.
_CLEAR_BELOW = 0.002


class _Sites(NamedTuple):
    """One way of sorting the rows into sites, with "" for a row that has none."""

    labels: np.ndarray
    # The words for the rows of one site, whose label takes the place of the braces.
    phrase: str
    # The covariate that holds the labels, or "".
    covariate: str = ""


def warn_of_gathered_flags(outcome: Outcome) -> list[str]:
    """Return a warning about the one site in which the flags gather most clearly, or none."""
    results = outcome.results
    if results.model.kind.in_time or results.applied:
        return []
    # A batch has its own warning, and a fixed limit does not depend on the other scans.
    counts = results.model.outside_batches(results.rows)
    counts &= np.array(outcome.verdicts.diagnosis) != "limit"
    flagged = counts & (outcome.verdicts.category != "regular")
    people = np.array(results.observations.persons)

    for sites in _ways_to_tell_sites(results):
        labels = np.setdiff1d(sites.labels, [""])
        p_values = [_p_value(sites.labels == label, flagged, people) for label in labels]
        if len(labels) > 1 and min(p_values) * len(labels) < _CLEAR_BELOW:
            return [_warning(sites, labels[np.argmin(p_values)], flagged)]
    return []


def _ways_to_tell_sites(results: Results) -> Iterator[_Sites]:
    """Yield the ways in which the rows may be sorted into sites, the most trusted first."""
    n_rows = len(results.ids)
    adjusted = {term.name.partition(":")[0].lower() for term in results.model.terms}
    if any(_SITE_LIKE.search(name) for name in adjusted):
        return

    for name, values in results.covariates().items():
        if _SITE_LIKE.search(name) and values.dtype.kind != "f":
            yield _Sites(values[:n_rows], f"whose {name} is {{}}", covariate=name)

    starts = [re.sub(r"[-_ ]?\d.*", "", id_) for id_ in results.ids]
    yield _Sites(np.array(starts), "whose ids start with {}")
    folders = [source.parent.name for source in results.observations.sources]
    yield _Sites(np.array(folders), "in the folder {}")
    yield _Sites(results.rows.subgroups.astype(str), "of subgroup {}")


def _p_value(in_site: np.ndarray, flagged: np.ndarray, people: np.ndarray) -> float:
    """Return how likely so many flags are in this site by chance, or 1 if they are not many."""
    if in_site.all() or len(set(people[in_site & flagged])) < _MIN_PEOPLE:
        return 1.0
    if flagged[in_site].mean() < _MIN_RATE_RATIO * flagged[~in_site].mean():
        return 1.0
    p = hypergeometric_tail(
        n_lost_in_level=int(flagged[in_site].sum()),
        n_in_level=int(in_site.sum()),
        n_lost=int(flagged.sum()),
        n_scans=len(flagged),
    )
    # As in ``losses``, this power makes one person's scans count about once.
    return p ** (len(set(people)) / len(people))


def _warning(sites: _Sites, label: str, flagged: np.ndarray) -> str:
    """Return the warning about the site with this label."""
    in_site = sites.labels == label
    if sites.covariate:
        cure = f"add --adjust {sites.covariate}"
    else:
        cure = "name the sites in a column of --covariates, and give that column to --adjust"
    return (
        f"The flags gather in the scans {sites.phrase.replace('{}', label)}: "
        f"{flagged[in_site].sum()} of those {in_site.sum()} are flagged, against "
        f"{flagged[~in_site].mean():.0%} of the others. They may be worse, or only different. To "
        f"judge each site or study by its own standard, {cure}."
    )
