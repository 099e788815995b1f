"""Whether a row is there at all, whole, and its own."""

import numpy as np

from ours_neuro.checks.base import CERTAIN, Arrays, Check, Finding
from ours_neuro.checks.nulls import Population
from ours_neuro.checks.row import TINY, Reference, Row, unit_spread
from ours_neuro.compute.matrix import spans

_MOSTLY_COVERED = 0.5
_ORDINARY_GAP = 0.02  # added before the log, so that gaps far smaller than this hardly count
_FINGERPRINT = 512
_MIN_FEATURES = 8  # with fewer, rows are alike by chance
_IDENTICAL_FROM = 0.98
_PAIRS_AT_ONCE = 2**22


class Blank(Check):
    name, about = "blank", "whether it varies at all"
    high, order = "empty or constant", "alone"

    def measure(self, row: Row) -> dict[str, float]:
        own, largest = row.values[~row.gaps], row.reference.once(_largest_value)
        return {self.key: float(own.size == 0 or np.ptp(own) <= 1e-6 * largest)}

    def test(self, values: np.ndarray, population: Population) -> tuple[np.ndarray, np.ndarray]:
        return values, np.where(values > 0, CERTAIN, 1.0)


def _largest_value(reference: Reference) -> float:
    return float(np.abs(reference.centre).max())


class Coverage(Check):
    name, about = "coverage", "missing data where the others have it"
    high = "{gaps} of {whole} has no data"
    floor, order = 0.2, "first"
    counts_from = 0.0  # a smaller share of gaps counts as none

    def measure(self, row: Row) -> dict[str, float]:
        missing = row.reference.once(_gap_weights)[row.gaps].sum()
        return {self.key: float(np.log(missing * (missing >= self.counts_from) + _ORDINARY_GAP))}

    def words(self, finding: Finding) -> dict[str, str]:
        gaps = f"{np.exp(finding.value) - _ORDINARY_GAP:.0%}"
        return {"gaps": gaps, "whole": "the brain" if finding.grid else "it"}


def _gap_weights(reference: Reference) -> np.ndarray:
    """A gap counts where the others have data, and hardly at the ragged edge."""
    weights = np.where(reference.coverage > _MOSTLY_COVERED, reference.coverage**4, 0)
    return weights / max(weights.sum(), TINY)


class Duplicate(Check):
    """The highest correlation with another row, from a count sketch of each."""

    name, about = "duplicate", "likeness to another observation"
    high = "{likeness} {other}"
    floor, order = 0.25, "first"
    counts_from = -np.inf  # a lower correlation counts as none

    def traits(self, row: Row) -> np.ndarray:
        return row.z

    def fingerprint(self, row: Row) -> np.ndarray:
        signed = self.traits(row) * row.reference.once(_signs)
        width = min(_FINGERPRINT, len(signed))
        sketch = np.pad(signed, (0, -len(signed) % width)).reshape(-1, width).sum(axis=0)
        return (unit_spread(sketch) / np.sqrt(width)).astype(np.float32)

    def compare(self, fingerprints: np.ndarray, groups: np.ndarray | None) -> tuple[Arrays, Arrays]:
        if fingerprints.shape[1] < _MIN_FEATURES:
            return {}, {}
        similarity, partners = _nearest_rows(fingerprints, groups)
        similarity[similarity < self.counts_from] = 0
        return {self.key: -np.log(np.maximum(1 - similarity, 1e-6))}, {self.key: partners}

    def words(self, finding: Finding) -> dict[str, str]:
        identical = 1 - np.exp(-finding.value) >= _IDENTICAL_FROM
        return {
            "likeness": "nearly identical to" if identical else "deviates in the same way as",
            "other": finding.ids[finding.locations[self.key]],
        }


class ExactDuplicate(Duplicate):
    """Sparse maps have look-alikes by nature."""

    counts_from = 0.9999

    def traits(self, row: Row) -> np.ndarray:
        return row.values


def _signs(reference: Reference) -> np.ndarray:
    # A fixed hash, not a generator, so that saved fingerprints stay comparable for ever.
    mixed = np.arange(len(reference.centre), dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.where(mixed >> np.uint64(63), 1, -1).astype(np.float32)


def _nearest_rows(
    fingerprints: np.ndarray, groups: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The best correlation and its partner, for each row.

    Scans of one person are expected to be alike, and count only when nearly identical.
    """
    rows = np.arange(len(fingerprints))
    best, partners = np.empty(len(rows)), np.empty(len(rows), int)
    for span in spans(len(rows), _PAIRS_AT_ONCE // len(fingerprints)):
        similarity = fingerprints[rows[span]] @ fingerprints.T
        if groups is not None:
            similarity[(groups[rows[span], None] == groups) & (similarity < _IDENTICAL_FROM)] = -1
        similarity[np.arange(len(similarity)), rows[span]] = -1
        best[span], partners[span] = similarity.max(axis=1), similarity.argmax(axis=1)
    return best, partners
