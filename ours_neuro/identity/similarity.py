"""How alike two scans are, and what that says of whether they are one person's."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaln, ndtri

from ours_neuro.checks.row import TINY
from ours_neuro.compute.matrix import spans
from ours_neuro.compute.stopping import raise_if_stopped
from ours_neuro.engine.columns import centre_and_spread

_SHARED_PATTERNS = 48
_NEIGHBOURS, _PAIRS_AT_ONCE = 3, 2**20
_DEGREES = (6, 20)  # of the t for one person's scans, and for two people's
_UNLIKE_SHARE = 0.02  # of rightly labelled scans are too poor to match their own person


def without_shared_patterns(fingerprints: np.ndarray, most_scans: int) -> np.ndarray:
    """Sites, sessions and head size make strangers alike.

    No pattern of one person can weigh more than their scans do, so all are cut down to that.
    """
    centred = fingerprints - fingerprints.mean(axis=0)
    rank = min(_SHARED_PATTERNS, *centred.shape)
    basis = np.random.default_rng(0).standard_normal((centred.shape[1], rank), np.float32)
    for _ in range(3):
        basis = np.linalg.qr(centred.T @ (centred @ basis))[0]
    scores, sizes, turn = np.linalg.svd(centred @ basis, full_matrices=False)
    total = np.einsum("ij,ij->", centred, centred, dtype=float)
    limit = np.sqrt(total * max(most_scans / len(centred), 1 / min(centred.shape)))
    for span in spans(len(centred), 1024):
        centred[span] -= (
            scores[span] * np.maximum(sizes - limit, 0).astype(np.float32) @ (basis @ turn.T).T
        )
    return centred


@dataclass(frozen=True)
class Similarity:
    """Fisher's z of a concordance, which is a correlation that also counts a difference in size."""

    fingerprints: np.ndarray
    people: np.ndarray
    families: np.ndarray  # whose members are never taken for each other

    @cached_property
    def _squares(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self.fingerprints, self.fingerprints) + np.float32(TINY)

    def between(self, rows: np.ndarray | slice, others: np.ndarray | slice) -> np.ndarray:
        return np.arctanh(self._concordance(rows, others).clip(-0.9999, 0.9999))

    def _concordance(self, rows: np.ndarray | slice, others: np.ndarray | slice) -> np.ndarray:
        products = self.fingerprints[rows] @ self.fingerprints[others].T
        products /= (self._squares[rows, None] + self._squares[others]) / 2
        return products

    def r(self, row: int | np.integer, other: int | np.integer) -> float:
        product = self.fingerprints[row] @ self.fingerprints[other]
        return float(product / np.sqrt(self._squares[row] * self._squares[other]))

    @cached_property
    def scans(self) -> dict[int, np.ndarray]:
        """Each person's rows."""
        order = np.argsort(self.people, kind="stable")
        parts = np.split(order, np.flatnonzero(np.diff(self.people[order])) + 1)
        return {int(self.people[rows[0]]): rows for rows in parts}

    def siblings(self, row: int) -> np.ndarray:
        rows = self.scans[self.people[row]]
        return rows[rows != row]

    def best(self, row: int, among: np.ndarray) -> tuple[float, int]:
        """NaN and -1 if there is none."""
        if not len(among):
            return np.nan, -1
        values = self.between(np.array([row]), among)[0]
        return float(values.max()), int(among[values.argmax()])

    @cached_property
    def own(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's likeness to the closest of its person's other scans, and that scan."""
        values, rows = zip(
            *(self.best(n, self.siblings(n)) for n in range(len(self.people))), strict=True
        )
        return np.array(values), np.array(rows)

    @cached_property
    def foreign(self) -> tuple[np.ndarray, np.ndarray]:
        """The same for the few closest scans of other families, each (rows, few), closest first."""
        count, found = len(self.people), []
        for span in spans(count, max(1, _PAIRS_AT_ONCE // count)):
            raise_if_stopped()
            block = self._concordance(span, slice(None))
            block[self.families[span, None] == self.families] = -1
            places, columns = np.arange(len(block)), []
            for _ in range(_NEIGHBOURS):
                nearest = block.argmax(axis=1)
                columns.append((block[places, nearest], nearest))
                block[places, nearest] = -1
            found.append(np.array(columns).T)
        both = np.concatenate(found)
        return np.arctanh(both[:, 0].clip(-0.9999, 0.9999)), both[:, 1].astype(int)


@dataclass(frozen=True)
class Evidence:
    """What the cohort shows of the likeness within a person, and between people."""

    within: tuple[float, float]  # centre and spread
    between: tuple[float, float]
    tells_people_apart: bool
    degrees: float  # of the t between people, whose tails are long if there are few measures

    @classmethod
    def learn(cls, similarity: Similarity) -> "Evidence":
        own, nearest = similarity.own[0], similarity.foreign[0][:, 0]
        own, count = own[~np.isnan(own)], len(own)
        some = np.arange(count)[:: -(-count // 200)]
        strangers = similarity.between(some, some)[
            similarity.families[some, None] != similarity.families[some]
        ]
        centre, spread = centre_and_spread(strangers)
        # Everyone's closest stranger shows the tail, which is what matters.
        spread = max(spread, (np.median(nearest) - centre) / -ndtri(np.log(2) / count), 1e-3)
        usual, scatter = centre_and_spread(own)
        apart = usual > np.quantile(nearest, 0.5) + spread
        return cls(
            (usual, max(scatter, spread)),
            (centre, spread),
            bool(apart),
            min(similarity.fingerprints.shape[1], _DEGREES[1]),
        )

    def of(self, value: float, poor_share: float = _UNLIKE_SHARE) -> float:
        """The log of how much likelier this likeness is within a person than between two."""
        value = float(np.clip(value, self.between[0], self.within[0]))
        ratio = _log_t(value, *self.within, _DEGREES[0]) - _log_t(
            value, *self.between, self.degrees
        )
        return float(np.log(np.exp(ratio) + poor_share))


def _log_t(value: float, centre: float, spread: float, degrees: float) -> float:
    constant = gammaln((degrees + 1) / 2) - gammaln(degrees / 2) - np.log(spread * np.sqrt(degrees))
    return constant - (degrees + 1) / 2 * np.log1p(((value - centre) / spread) ** 2 / degrees)
