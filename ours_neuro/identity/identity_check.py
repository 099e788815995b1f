"""Run the identity check, and turn what it finds into statistics and diagnoses.

A fit uses the result twice. Before the PCA, ``corrected`` mends the study design, so that a
mislabelled scan is not predicted from its true person's other scans. After the other checks,
``added_to`` and ``claims`` give the statistics and the diagnoses. Those wait for the other checks,
because a ruined scan also fails to match its person, and should not be called mislabelled for it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ours_neuro.checks.base import Arrays
from ours_neuro.checks.measuring import CheckStatistics
from ours_neuro.checks.people import Change, Identity
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix
from ours_neuro.diagnoses.diagnosis import Diagnosis
from ours_neuro.identity.fingerprints import Changes, fingerprints_of
from ours_neuro.identity.relabelling import Relabelling, RelabellingSearch
from ours_neuro.identity.similarity import Evidence, Similarity, without_shared_patterns
from ours_neuro.model.kinds import Kind
from ours_neuro.preparation.covariates import Study

# These thresholds are judgements.
# The fewest people with several scans from whom the similarity within a person can be learnt.
_MIN_PEOPLE = 5
# The fewest features by which people may be told apart.
_MIN_FEATURES = 3
# A shared pattern keeps at most this share of the variance that one person's scans hold. With more,
# strangers stay alike enough to hide a swap among a few repeated people.
_PATTERN_SHARE = 0.5
# A scan counts as odd in itself if the other checks' combined p-value is below this.
_ODD_P_VALUE = 0.01
# An odd scan takes the blame for a change if its p-value is this many times below the other's.
_BLAME_RATIO = 10


def person_numbers(people: Sequence[str]) -> np.ndarray | None:
    """Return a number for each row's person, or None if nobody has several scans."""
    if len(set(people)) == len(people):
        return None
    return _numbered(people)


def _numbered(labels: Sequence[str] | np.ndarray) -> np.ndarray:
    """Return each label's index among the sorted distinct labels."""
    return np.unique(labels, return_inverse=True)[1]


# How the note begins if the labels could be checked. Saved results hold it, so it must not change.
LABELS_CHECKED = "The labels were checked"


@dataclass(frozen=True)
class IdentityCheck:
    """What the scans of one cohort say about their labels.

    Attributes
    ----------
    note : str
        Tells the user whether the labels were checked. It is empty if nobody has several scans.
    similarity : Similarity or None
        How alike the scans are. None if there were too few people or features to compare them.
    relabellings : sequence of Relabelling
        The accepted hypotheses about wrong labels.
    changes : Changes or None
        The changes within each person. None unless the scans themselves were read.
    """

    note: str
    similarity: Similarity | None = None
    relabellings: Sequence[Relabelling] = ()
    changes: Changes | None = None

    @classmethod
    def of_cohort(cls, matrix: Matrix, kind: Kind, study: Study, budget: Budget) -> "IdentityCheck":
        """Read the cohort's scans, check their labels, and measure the changes within people."""
        note = _why_unchecked(study.people, kind.n_graded(matrix.shape[1]))
        if note is not None:
            return cls(note)

        fingerprints, changes = fingerprints_of(matrix, kind, _numbered(study.people), budget)
        identity_check = cls.of_fingerprints(fingerprints, study.people, study.groups)
        return replace(identity_check, changes=changes)

    @classmethod
    def of_fingerprints(
        cls, fingerprints: np.ndarray, people: Sequence[str], groups: np.ndarray | None
    ) -> "IdentityCheck":
        """Check the labels ``people`` against the fingerprints ``(n_rows, width)``.

        People who share one of the ``groups`` are a family, and are never taken for each other.
        """
        note = _why_unchecked(people, fingerprints.shape[1])
        if note is not None:
            return cls(note)

        persons = _numbered(people)
        scans_of_rows_person = np.bincount(persons)[persons]
        scans_per_person = max(float(np.median(scans_of_rows_person)), 2)
        similarity = Similarity(
            fingerprints=without_shared_patterns(fingerprints, _PATTERN_SHARE * scans_per_person),
            people=persons,
            families=_families(persons, groups),
        )

        evidence = _evidence_after_relabelling(similarity, people)
        share = _share_matching_own_person(similarity)
        summary = f"{share:.0%} of the repeated scans match their own person best"
        if not evidence.tells_people_apart:
            note = f"These data cannot tell people apart, so no label was checked: {summary}."
            return cls(note, similarity)

        relabellings = RelabellingSearch(similarity, evidence, people).relabellings()
        return cls(f"{LABELS_CHECKED}: {summary}.", similarity, relabellings)

    def corrected(self, study: Study) -> Study:
        """Return the study design with the wrong labels allowed for.

        The group of a mislabelled scan is merged with that of the scan it matches, so that they
        stay in one half. Its covariates describe someone else, so they become missing.
        """
        claims = self.claims()
        if not claims or self.similarity is None:
            return study

        groups = (self.similarity.people if study.groups is None else study.groups).copy()
        for row, claim in claims.items():
            groups[groups == groups[claim.other]] = groups[row]

        # If its match is accused too, then both ids are one person, or either scan may be the
        # wrong one. Such a row's covariates may well be right, and they stay.
        surely_wrong = [row for row, claim in claims.items() if claim.other not in claims]
        covariates = {name: values.copy() for name, values in study.covariates.items()}
        for values in covariates.values():
            values[surely_wrong] = np.nan if values.dtype.kind == "f" else ""
        return replace(study, covariates=covariates, groups=groups)

    def claims(self, p_values: np.ndarray | None = None) -> dict[int, Diagnosis]:
        """Return the diagnosis of each mislabelled row.

        ``p_values`` are the other checks' combined ones. A claim that a scan matches nobody is
        made only if they are given, and show that none of the accused scans is odd in itself.
        """
        claims: dict[int, Diagnosis] = {}
        for relabelling in self.relabellings:
            rows = list(relabelling.claims)
            are_sound = p_values is not None and p_values[rows].min() > _ODD_P_VALUE
            if are_sound or not relabelling.matches_nobody:
                claims.update(relabelling.claims)
        return claims

    def added_to(self, statistics: CheckStatistics, p_values: np.ndarray) -> CheckStatistics:
        """Return the statistics with those of the checks ``identity`` and ``change`` added.

        ``p_values`` are the other checks' combined ones. If the scans were not compared, the
        very same object is returned.
        """
        similarity = self.similarity
        if similarity is None:
            return statistics

        is_mislabelled = np.isin(np.arange(len(p_values)), list(self.claims(p_values)))
        locations = {
            "own_r": similarity.same_person.rows,
            "other_r": similarity.closest_stranger.rows,
        }
        values = {key: _correlations(similarity, matches) for key, matches in locations.items()}
        values[Identity.key] = is_mislabelled.astype(float)

        if self.changes is not None:
            change_values, change_locations = _least_changes(self.changes, is_mislabelled, p_values)
            values |= change_values
            locations |= change_locations
        return replace(
            statistics,
            values=statistics.values | values,
            locations=statistics.locations | locations,
        )


def _why_unchecked(people: Sequence[str], n_features: int) -> str | None:
    """Return the note for a cohort whose labels cannot be checked, or None if they can be.

    The note is empty if nobody has several scans, since no user then expects a check.
    """
    if len(set(people)) == len(people):
        return ""

    _, n_scans = np.unique(people, return_counts=True)
    if np.sum(n_scans > 1) < _MIN_PEOPLE:
        return f"No label was checked: that takes {_MIN_PEOPLE} people with several scans."
    if n_features < _MIN_FEATURES:
        return "So few measures cannot tell people apart, so no label was checked."
    return None


def _families(persons: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """Return a number for each row's family: the group of its person's first scan.

    Without groups, each person is a family. The same holds if the groups are very few, because
    ``--group-by`` then names sites and not families.
    """
    if groups is None:
        return persons

    _, first_rows = np.unique(persons, return_index=True)
    family_of_person = _numbered(groups)[first_rows]
    if len(set(family_of_person)) < _MIN_PEOPLE:
        return persons
    return family_of_person[persons]


def _evidence_after_relabelling(similarity: Similarity, labels: Sequence[str]) -> Evidence:
    """Return the evidence from the labels that fit best, so that wrong ones do not weaken it."""
    first_guess = Evidence.learn(similarity)
    people = RelabellingSearch(similarity, first_guess, labels).best_fitting_people()
    if np.array_equal(people, similarity.people):
        return first_guess
    return Evidence.learn(similarity.relabelled(people))


def _share_matching_own_person(similarity: Similarity) -> float:
    """Return the share of repeated scans that are more like their person than like any stranger."""
    to_own_person = similarity.same_person.similarities
    to_stranger = similarity.closest_stranger.similarities
    is_repeated = ~np.isnan(to_own_person)
    return float(np.mean(to_own_person[is_repeated] > to_stranger[is_repeated]))


def _correlations(similarity: Similarity, matches: np.ndarray) -> np.ndarray:
    """Return each row's correlation with the row that ``matches`` gives it; NaN for a -1."""
    return np.array(
        [
            similarity.correlation(row, match) if match >= 0 else np.nan
            for row, match in enumerate(matches)
        ]
    )


def _least_changes(
    changes: Changes, is_mislabelled: np.ndarray, p_values: np.ndarray
) -> tuple[Arrays, Arrays]:
    """Return the values and the locations of the check ``change``, as dicts of ``(n_rows,)``.

    A change has three parts: the whole, the peak and the gain. For each part on its own, a row gets
    the smallest size among the pairs in ``changes`` that it belongs to. So of three scans, only the
    changed one stands out. That part's location is the other row of the pair, and the location
    "change_place" is where the chosen peak lies. A part that is 0 in every pair is left out.

    A pair counts for neither row if one of them is mislabelled. If one is far odder in itself, by
    the other checks' ``p_values``, the pair counts only for that one. A row for which no pair
    counts gets the value NaN, and the location 0.
    """
    n_rows = len(is_mislabelled)

    # Each pair is listed twice, once for each of its rows.
    rows, others = np.concatenate([changes.pairs, changes.pairs[:, ::-1]]).T
    pair_indices = np.tile(np.arange(len(changes.pairs)), 2)

    # A change that a wrong label or an odd scan explains is not held against the sound scan.
    other_is_to_blame = p_values[others] < np.minimum(_ODD_P_VALUE, p_values[rows] / _BLAME_RATIO)
    is_usable = ~(is_mislabelled[rows] | is_mislabelled[others] | other_is_to_blame)
    rows = rows[is_usable]
    others = others[is_usable]
    pair_indices = pair_indices[is_usable]

    values = {}
    locations = {"change_place": np.zeros(n_rows, int)}
    for part, sizes in enumerate(changes.sizes.T):
        if not sizes.any():  # as for the gain, in data that have none
            continue

        # A row is assigned once for each of its pairs. The last assignment stays, so the pairs
        # go from the largest change to the least.
        order = np.argsort(-sizes[pair_indices])
        key = f"{Change.key}/{part}"
        values[key] = np.full(n_rows, np.nan)
        values[key][rows[order]] = sizes[pair_indices[order]]
        locations[key] = np.zeros(n_rows, int)
        locations[key][rows[order]] = others[order]
        if part == Change.PEAK:
            locations["change_place"][rows[order]] = changes.peak_locations[pair_indices[order]]
    return values, locations
