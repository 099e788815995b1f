"""Measure how alike two scans are, and what that says about whether they are one person's.

The *similarity* of two scans is Fisher's z of the concordance of their fingerprints,
``2 x·y / (x·x + y·y)``. It equals their cosine, ``x·y / (|x| |y|)``, if both have the same length,
and is nearer 0 otherwise. Every decision rests on the concordance. The cosine is only shown to
users, as r.

No fixed threshold would suit both anatomy and noisy task maps. So ``Evidence`` learns two
distributions from the cohort itself: that of the similarity within a person, and that between
strangers. Most labels are right, so robust estimates of both are hardly moved by the wrong ones.
Their likelihood ratio then weighs any one similarity.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, ndtri

from ours_neuro.checks.row import TINY
from ours_neuro.compute.matrix import spans
from ours_neuro.compute.stopping import raise_if_stopped
from ours_neuro.engine.columns import centre_and_spread

# How many of the fingerprints' leading components may be cut down. The value is a judgement.
_MAX_SHARED_PATTERNS = 48
# Of the randomized SVD that finds those components. A rough estimate is enough.
_POWER_ITERATIONS = 3
# These two bound the size of temporary arrays.
_ROWS_AT_ONCE = 1024  # fingerprints
_PAIRS_AT_ONCE = 2**20  # similarities

# A concordance is clipped to this, so that the z of two identical scans is finite.
_MAX_CONCORDANCE = 0.9999
# How many of its closest strangers are kept for each scan, as candidates for its true person.
_N_CLOSEST_STRANGERS = 3
# The similarity between strangers is learnt from all the pairs among at most this many rows.
_SAMPLED_ROWS = 200
# The least spread of that similarity, so that the likelihoods stay finite.
_MIN_SPREAD = 1e-3

# Both distributions are Student's t, so that no single similarity is taken as proof. The degrees
# of freedom are judgements.
_WITHIN_DOF = 6  # a person's scans vary in quality, which makes the tails long
_MAX_BETWEEN_DOF = 20  # with fewer features than this, their number is taken
# The share of rightly labelled scans that are taken to be too poor to match their own person.
_POOR_SHARE = 0.02


def rows_by_person(people: np.ndarray) -> list[np.ndarray]:
    """Return the rows of each person in turn, given a number for each row's person."""
    order = np.argsort(people, kind="stable")
    starts = np.flatnonzero(np.diff(people[order])) + 1
    return np.split(order, starts)


def without_shared_patterns(fingerprints: np.ndarray, max_scans: float) -> np.ndarray:
    """Return the fingerprints ``(n_rows, width)`` centred, with their large components cut down.

    Sites, sessions and head size make strangers alike, and hold far more of the variance than one
    person's scans do. So any principal component that holds more than ``max_scans`` average scans
    is shrunk to that limit.
    """
    centred = fingerprints - fingerprints.mean(axis=0)
    n_rows, width = centred.shape

    # The leading components, by randomized SVD. The seed is fixed, so that reruns agree.
    rank = min(_MAX_SHARED_PATTERNS, n_rows, width)
    basis = np.random.default_rng(0).standard_normal((width, rank), np.float32)
    for _ in range(_POWER_ITERATIONS):
        basis = np.linalg.qr(centred.T @ (centred @ basis))[0]
    scores, singular_values, rotation = np.linalg.svd(centred @ basis, full_matrices=False)
    patterns = (basis @ rotation.T).T

    # With few features, even an average component holds more than that share.
    max_share = max(max_scans / n_rows, 1 / min(n_rows, width))
    total_squares = np.einsum("ij,ij->", centred, centred, dtype=float)
    limit = np.sqrt(total_squares * max_share)
    excess = np.maximum(singular_values - limit, 0).astype(np.float32)

    for span in spans(n_rows, _ROWS_AT_ONCE):
        centred[span] -= (scores[span] * excess) @ patterns
    return centred


class Match(NamedTuple):
    """The scan that is most like a given one."""

    similarity: float  # NaN if there was no scan to choose from
    row: int  # -1 in that case


class Matches(NamedTuple):
    """The scans that are most like each row. Both arrays have the same shape."""

    similarities: np.ndarray
    rows: np.ndarray


@dataclass(frozen=True)
class Similarity:
    """The similarities between a cohort's scans, computed as they are needed.

    Attributes
    ----------
    fingerprints : ndarray of shape (n_rows, width)
        As ``without_shared_patterns`` returns them.
    people : ndarray of shape (n_rows,)
        A number for the person whom each row is labelled as.
    families : ndarray of shape (n_rows,)
        A number for each row's family, which may be just its person. Twins are very alike, so
        relatives are never taken for each other. A *stranger* is a scan from another family.
    """

    fingerprints: np.ndarray
    people: np.ndarray
    families: np.ndarray

    def relabelled(self, people: np.ndarray) -> "Similarity":
        """Return the similarities with each row given to one of ``people``, and to their family."""
        family_of_person = np.empty(self.people.max() + 1, int)
        family_of_person[self.people] = self.families
        return Similarity(self.fingerprints, people, family_of_person[people])

    @cached_property
    def _squared_norms(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self.fingerprints, self.fingerprints) + np.float32(TINY)

    def between(self, rows: np.ndarray | slice, others: np.ndarray | slice) -> np.ndarray:
        """Return the similarity of each row to each other one, as ``(n_rows, n_others)``."""
        return _fisher_z(self._concordances(rows, others))

    def _concordances(self, rows: np.ndarray | slice, others: np.ndarray | slice) -> np.ndarray:
        products = self.fingerprints[rows] @ self.fingerprints[others].T
        products /= (self._squared_norms[rows, None] + self._squared_norms[others]) / 2
        return products

    def correlation(self, row: int | np.integer, other: int | np.integer) -> float:
        """Return the cosine of two fingerprints: the r that users see, and not their similarity."""
        product = self.fingerprints[row] @ self.fingerprints[other]
        return float(product / np.sqrt(self._squared_norms[row] * self._squared_norms[other]))

    @cached_property
    def rows_of_person(self) -> dict[int, np.ndarray]:
        """Return each person's rows, by that person's number."""
        return {int(self.people[rows[0]]): rows for rows in rows_by_person(self.people)}

    @cached_property
    def n_repeated(self) -> int:
        """Return how many of the rows belong to a person with several scans."""
        return sum(len(rows) for rows in self.rows_of_person.values() if len(rows) > 1)

    def other_scans(self, row: int) -> np.ndarray:
        """Return the other rows that are labelled as the same person as this one."""
        rows = self.rows_of_person[self.people[row]]
        return rows[rows != row]

    def best_match(self, row: int, among: np.ndarray) -> Match:
        """Return which of the rows ``among`` is most like this row, and their similarity."""
        if not len(among):
            return Match(np.nan, -1)
        similarities = self.between(np.array([row]), among)[0]
        return Match(float(similarities.max()), int(among[similarities.argmax()]))

    @cached_property
    def same_person(self) -> Matches:
        """Return each row's best match among its person's other scans, as arrays ``(n_rows,)``.

        A person's only scan has a similarity of NaN, and the row -1.
        """
        matches = [self.best_match(row, self.other_scans(row)) for row in range(len(self.people))]
        return Matches(
            similarities=np.array([match.similarity for match in matches]),
            rows=np.array([match.row for match in matches]),
        )

    @cached_property
    def strangers(self) -> Matches:
        """Return each row's closest few strangers, closest first, as arrays ``(n_rows, 3)``."""
        return self.closest_strangers(_N_CLOSEST_STRANGERS)

    def closest_strangers(self, n_closest: int) -> Matches:
        """Return each row's closest strangers, closest first, as arrays ``(n_rows, n_closest)``."""
        n_rows = len(self.people)
        concordances = np.empty((n_rows, n_closest))
        stranger_rows = np.empty((n_rows, n_closest), int)

        for span in spans(n_rows, max(1, _PAIRS_AT_ONCE // n_rows)):
            raise_if_stopped()
            # No concordance is below -1, so that value takes a scan out of the running.
            block = self._concordances(span, slice(None))
            block[self.families[span, None] == self.families] = -1

            block_rows = np.arange(len(block))
            for rank in range(n_closest):
                closest = block.argmax(axis=1)
                concordances[span, rank] = block[block_rows, closest]
                stranger_rows[span, rank] = closest
                block[block_rows, closest] = -1
        return Matches(_fisher_z(concordances), stranger_rows)

    @property
    def closest_stranger(self) -> Matches:
        """Return each row's single closest stranger, as arrays ``(n_rows,)``."""
        return Matches(self.strangers.similarities[:, 0], self.strangers.rows[:, 0])


def _fisher_z(concordances: np.ndarray) -> np.ndarray:
    return np.arctanh(concordances.clip(-_MAX_CONCORDANCE, _MAX_CONCORDANCE))


@dataclass(frozen=True)
class StudentT:
    """A t distribution with a centre, a spread and degrees of freedom."""

    centre: float
    spread: float
    dof: float

    def log_density(self, value: float) -> float:
        """Return the log of the density, up to a constant that every t distribution shares."""
        dof = self.dof
        constant = gammaln((dof + 1) / 2) - gammaln(dof / 2) - np.log(self.spread * np.sqrt(dof))
        t = (value - self.centre) / self.spread
        return constant - (dof + 1) / 2 * np.log1p(t**2 / dof)


@dataclass(frozen=True)
class Evidence:
    """What the cohort shows of the similarity within a person, and between people.

    Attributes
    ----------
    within : StudentT
        The distribution of a scan's similarity to the closest of its person's other scans.
    between : StudentT
        The distribution of the similarity between two strangers.
    tells_people_apart : bool
        Whether a typical scan is clearly more like its own person than like its closest stranger.
        If it is not, no label can be checked.
    """

    within: StudentT
    between: StudentT
    tells_people_apart: bool

    @classmethod
    def learn(cls, similarity: Similarity) -> "Evidence":
        """Estimate both distributions from the labels that ``similarity`` has."""
        between = _between_strangers(similarity)

        same_person = similarity.same_person.similarities
        centre, spread = centre_and_spread(same_person[~np.isnan(same_person)])
        within = StudentT(centre, max(spread, between.spread), _WITHIN_DOF)

        usual_closest_stranger = np.quantile(similarity.closest_stranger.similarities, 0.5)
        tells_people_apart = bool(within.centre > usual_closest_stranger + between.spread)
        return cls(within, between, tells_people_apart)

    def log_likelihood_ratio(self, similarity: float, poor_share: float = _POOR_SHARE) -> float:
        """Return the log of how much likelier a similarity is within a person than between two.

        ``poor_share`` of a person's scans are taken to look like a stranger's. So a low similarity
        can speak against a label only so strongly.
        """
        # Beyond the two centres, the ratio would tell only which distribution has the longer tail.
        clipped = float(np.clip(similarity, self.between.centre, self.within.centre))
        log_ratio = self.within.log_density(clipped) - self.between.log_density(clipped)
        return float(np.log(np.exp(log_ratio) + poor_share))


def _between_strangers(similarity: Similarity) -> StudentT:
    """Estimate the distribution of the similarity between scans of different families."""
    n_rows, width = similarity.fingerprints.shape
    sample = np.arange(n_rows)[:: math.ceil(n_rows / _SAMPLED_ROWS)]
    are_strangers = similarity.families[sample, None] != similarity.families[sample]
    centre, spread = centre_and_spread(similarity.between(sample, sample)[are_strangers])

    # False accusations come from the upper tail, which each scan's closest stranger shows. The
    # largest of n normal values has its median where the tail holds about log(2) / n. So the
    # spread is widened, if need be, until it explains the median of those closest strangers.
    expected_z = -ndtri(np.log(2) / n_rows)
    tail_spread = (np.median(similarity.closest_stranger.similarities) - centre) / expected_z

    # The fewer the features, the more often two strangers are alike by chance.
    dof = min(width, _MAX_BETWEEN_DOF)
    return StudentT(centre, max(spread, tail_spread, _MIN_SPREAD), dof)
