"""What people's several scans say of each other, as statistics for the checks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ours_neuro.causes.base import Diagnosis
from ours_neuro.checks.measuring import CheckStatistics
from ours_neuro.checks.people import Change, Identity
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix
from ours_neuro.identity.fingerprints import Changes, fingerprints_of
from ours_neuro.identity.relabelling import Relabelling, Search
from ours_neuro.identity.similarity import Evidence, Similarity, without_shared_patterns
from ours_neuro.model.kinds import Kind
from ours_neuro.preparation.covariates import Study

FEWEST_PEOPLE = 5  # with several scans
_FEWEST_VALUES = 3
_ODD_BELOW = 0.01  # the other checks' combined p-value


def numbered(people: Sequence[str]) -> np.ndarray | None:
    """None if nobody has several scans."""
    return np.unique(people, return_inverse=True)[1] if len(set(people)) < len(people) else None


@dataclass(frozen=True)
class IdentityCheck:
    note: str
    similarity: Similarity | None = None
    relabellings: Sequence[Relabelling] = ()
    changes: Changes | None = None

    @classmethod
    def of_cohort(cls, matrix: Matrix, kind: Kind, study: Study, budget: Budget) -> "IdentityCheck":
        if too_few := _too_few(study.people, kind.n_graded(matrix.shape[1])):
            return too_few
        codes = np.unique(study.people, return_inverse=True)[1]
        fingerprints, changes = fingerprints_of(matrix, kind, codes, budget)
        return replace(
            cls.of_fingerprints(fingerprints, study.people, study.groups), changes=changes
        )

    @classmethod
    def of_fingerprints(
        cls, fingerprints: np.ndarray, people: Sequence[str], groups: np.ndarray | None
    ) -> "IdentityCheck":
        if too_few := _too_few(people, fingerprints.shape[1]):
            return too_few
        codes = np.unique(people, return_inverse=True)[1]
        families = codes if groups is None else _merged(codes, groups)
        if len(set(families)) < FEWEST_PEOPLE:  # --group-by names sites, not families
            families = codes
        similarity = Similarity(
            without_shared_patterns(
                fingerprints, int(np.median(np.bincount(codes)[codes]).clip(2))
            ),
            codes,
            families,
        )
        evidence, repeated = Evidence.learn(similarity), ~np.isnan(similarity.own[0])
        share = np.mean(similarity.own[0][repeated] > similarity.foreign[0][repeated, 0])
        note = f"{share:.0%} of the repeated scans match their own person best"
        if not evidence.tells_people_apart:
            return cls(
                f"These data cannot tell people apart, so no label was checked: {note}.", similarity
            )
        relabellings = Search(similarity, evidence, people).relabellings()
        return cls(f"The labels were checked: {note}.", similarity, relabellings)

    def corrected(self, study: Study) -> Study:
        """A scan of someone else goes into their half, and its covariates are not its own."""
        claims = self.claims()
        if not claims or self.similarity is None:
            return study
        groups = (self.similarity.people if study.groups is None else study.groups).copy()
        for row, claim in claims.items():
            groups[groups == groups[claim.other]] = groups[row]
        # Where both ids are one person, or either scan may be the wrong one, nothing is known.
        wrong = [row for row, claim in claims.items() if claim.other not in claims]
        covariates = {name: values.copy() for name, values in study.covariates.items()}
        for values in covariates.values():
            values[wrong] = np.nan if values.dtype.kind == "f" else ""
        return replace(study, covariates=covariates, groups=groups)

    def claims(self, p_values: np.ndarray | None = None) -> dict[int, Diagnosis]:
        """That a scan matches nobody counts only if the other checks' ``p_values`` clear it."""
        return {
            row: claim
            for each in self.relabellings
            if not each.matches_nobody
            or (p_values is not None and p_values[[*each.claims]].min() > _ODD_BELOW)
            for row, claim in each.claims.items()
        }

    def added_to(self, statistics: CheckStatistics, p_values: np.ndarray) -> CheckStatistics:
        """``p_values`` are those of the other checks together."""
        if (similarity := self.similarity) is None:
            return statistics
        rows = np.arange(len(p_values))
        claimed = np.isin(rows, list(self.claims(p_values)))
        nearest = {"own_r": similarity.own[1], "other_r": similarity.foreign[1][:, 0]}
        values = {
            key: np.array(
                [similarity.r(a, b) if b >= 0 else np.nan for a, b in zip(rows, own, strict=True)]
            )
            for key, own in nearest.items()
        }
        values[Identity.key] = claimed.astype(float)
        if self.changes:
            more, places = _change_of_each(self.changes, claimed, p_values)
            values, nearest = values | more, nearest | places
        return replace(
            statistics, values=statistics.values | values, locations=statistics.locations | nearest
        )


def _too_few(people: Sequence[str], n_values: int) -> IdentityCheck | None:
    if len(set(people)) == len(people):
        return IdentityCheck("")
    count = np.sum(np.unique(people, return_counts=True)[1] > 1)
    if count < FEWEST_PEOPLE:
        return IdentityCheck(
            f"No label was checked: that takes {FEWEST_PEOPLE} people with several scans."
        )
    if n_values < _FEWEST_VALUES:
        return IdentityCheck("So few measures cannot tell people apart, so no label was checked.")
    return None


def _merged(people: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each person in the group of their first scan."""
    return np.unique(groups, return_inverse=True)[1][np.unique(people, return_index=True)[1]][
        people
    ]


def _change_of_each(
    changes: Changes, claimed: np.ndarray, p_values: np.ndarray
) -> tuple[dict, dict]:
    """Each scan's least change from another, so that of three only the changed one stands out.

    A change that an odd or mislabelled scan explains is not held against the other.
    """
    rows, others = np.concatenate([changes.pairs, changes.pairs[:, ::-1]]).T
    numbers = np.tile(np.arange(len(changes.pairs)), 2)
    explained = p_values[others] < np.minimum(_ODD_BELOW, p_values[rows] / 10)
    counts = ~(claimed[rows] | claimed[others] | explained)
    rows, others, numbers = rows[counts], others[counts], numbers[counts]
    values, places = {}, {"change_place": np.zeros(len(claimed), int)}
    for part, sizes in enumerate(changes.sizes.T):
        if sizes.any():
            order, key = np.argsort(-sizes[numbers]), f"{Change.key}/{part}"
            values[key], places[key] = np.full(len(claimed), np.nan), np.zeros(len(claimed), int)
            values[key][rows[order]], places[key][rows[order]] = (
                sizes[numbers[order]],
                others[order],
            )
            if part == Change.PEAK:
                places["change_place"][rows[order]] = changes.places[numbers[order]]
    return values, places
