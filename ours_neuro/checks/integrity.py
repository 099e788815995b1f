"""Whether a row is there at all, whole, and its own."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ours_neuro.checks.base import CERTAIN, Arrays, Check, Finding, Tail
from ours_neuro.checks.row import TINY, Reference, Row, unit_spread
from ours_neuro.compute.matrix import spans
from ours_neuro.compute.stopping import raise_if_stopped
from ours_neuro.engine.columns import centre_and_spread

_MOSTLY_COVERED = 0.5
_ORDINARY_GAP = 0.02  # added before the log, so that gaps far smaller than this hardly count
_SKETCH_WIDTH = 512
MIN_FEATURES = 8  # with fewer, rows are alike by chance
_ALIKE_FROM = 0.8  # a correlation, as is the next
IDENTICAL_FROM = 0.98
_FEWEST_PAIRS = 5
_BEYOND_OWN, _LEAST_OWN_SPREAD = 5, 0.15  # spreads, and their floor in Fisher's z
_ROWS_AT_ONCE = 1024
# Statistics of a copy that was confirmed. The second is 1 if it is smoothed, and -1 for its source.
PROCESSED_R, SMOOTHED = "processed_r", "smoothed"


class Blank(Check):
    name, about = "blank", "whether it varies at all"
    label = "Empty scan"
    high = "empty or constant"
    tail = None

    def measure(self, row: Row) -> dict[str, float]:
        own = row.known(row.raw)
        return {self.key: float(own.size == 0 or own.max() - own.min() <= 1e-6 * abs(own.max()))}

    def p_values(self, values: np.ndarray, t: np.ndarray, degrees: float) -> np.ndarray:
        return np.where(t > 0, CERTAIN, 1.0)


class Coverage(Check):
    name, about = "coverage", "missing data where the others have it"
    label = "Missing data"
    high = "{gaps} of {whole} has no data"
    tail = Tail(0.2, skew=0.1)
    absolute_threshold = 0.12
    counts_from = 0.0  # a smaller share of gaps counts as none

    def measure(self, row: Row) -> dict[str, float]:
        missing = row.reference.once(self.gap_weights)[row.gaps].sum()
        rarity = float(np.log(missing * (missing >= self.counts_from) + _ORDINARY_GAP))
        return {self.key: rarity, "missing": row.missing}

    def effect_size(self, values: Arrays) -> np.ndarray:
        return values.get("missing", np.exp(values[self.key]))

    def words(self, finding: Finding) -> dict[str, str]:
        share = finding.values.get("missing", np.exp(finding.value) - _ORDINARY_GAP)
        return {"gaps": f"{share:.0%}", "whole": "the mask" if finding.grid else "it"}

    def gap_weights(self, reference: Reference) -> np.ndarray:
        """A gap counts where the others have data, and hardly at the ragged edge."""
        weights = np.where(reference.coverage > _MOSTLY_COVERED, reference.coverage**4, 0)
        return weights / max(weights.sum(), TINY)


class Duplicate(Check):
    """The highest correlation with another row, from a count sketch of each."""

    name, key, about = "duplicate", "likeness", "likeness to another observation"
    label = "Likeness to another"
    high = "it deviates from the cohort in the same way as {{other}}"
    tail = Tail(0.1, skew=0.1)
    counts_from = -np.inf  # a lower correlation counts as none

    def traits(self, row: Row) -> np.ndarray:
        """What the typical map leaves unexplained, at whatever scale the row is."""
        own, expected = (
            unit_spread(each / row.spread) for each in (row.with_effects, row.expected)
        )
        return (own - expected * (own @ expected / len(own))).astype(np.float32, copy=False)

    def count_sketch(self, row: Row) -> np.ndarray:
        sketch = sketch_of(self.traits(row), _SKETCH_WIDTH)
        return (unit_spread(sketch) / np.sqrt(len(sketch))).astype(np.float32)

    def compare(self, sketches: np.ndarray, groups: np.ndarray | None) -> tuple[Arrays, Arrays]:
        if sketches.shape[1] < MIN_FEATURES:
            return {}, {}
        similarity, partners = _nearest_rows(sketches, groups)
        similarity[similarity < self.counts_from] = 0
        return {self.key: -np.log(np.maximum(1 - similarity, 1e-6))}, {self.key: partners}

    def p_values(self, values: np.ndarray, t: np.ndarray, degrees: float) -> np.ndarray:
        return np.where(
            1 - np.exp(-values) < _ALIKE_FROM, 1.0, super().p_values(values, t, degrees)
        )


def duplicate_check(checks: Sequence[Check]) -> Duplicate | None:
    """Return the one check that looks for duplicates, or None if there is none.

    A model stores a single count sketch for each row, so two such checks cannot run together.
    """
    candidates = [check for check in checks if isinstance(check, Duplicate)]
    if len(candidates) > 1:
        names = " and ".join(type(check).__name__ for check in candidates)
        raise TypeError(f"{names} both look for duplicates, but a kind can have only one of them.")
    return candidates[0] if candidates else None


class ExactDuplicate(Duplicate):
    """Sparse maps have look-alikes by nature."""

    key, counts_from = "duplicate", 0.9999

    def traits(self, row: Row) -> np.ndarray:
        return row.values


def sketch_of(values: np.ndarray, width: int) -> np.ndarray:
    """A count sketch, which keeps the products between rows."""
    signed, width = values * _signs(len(values)), min(width, len(values))
    whole = len(signed) - len(signed) % width
    sketch = signed[:whole].reshape(-1, width).sum(axis=0)
    sketch[: len(signed) - whole] += signed[whole:]
    return sketch


@lru_cache(2)
def _signs(count: int) -> np.ndarray:
    # A fixed hash, not a generator, so that saved fingerprints stay comparable for ever.
    mixed = np.arange(count, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.where(mixed >> np.uint64(63), 1, -1).astype(np.float32)


def copy_bar(
    sketches: np.ndarray, groups: np.ndarray | None, unknown: float = IDENTICAL_FROM
) -> float:
    """The correlation that lies far beyond those between one person's scans, if those are known."""
    order = np.argsort(groups, kind="stable") if groups is not None else np.zeros(0, int)
    follows = groups[order[1:]] == groups[order[:-1]] if groups is not None else order > 0
    if follows.sum() < _FEWEST_PAIRS:
        return unknown if groups is None else IDENTICAL_FROM
    r = np.einsum("ij,ij->i", sketches[order[1:][follows]], sketches[order[:-1][follows]])
    centre, spread = centre_and_spread(np.arctanh(r.clip(-0.99999, 0.99999)))
    bar = centre + _BEYOND_OWN * max(spread, _LEAST_OWN_SPREAD)
    return float(np.clip(np.tanh(bar), _ALIKE_FROM, 0.99995))


def _nearest_rows(sketches: np.ndarray, groups: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The best correlation and its partner, for each row.

    Scans of one person are expected to be alike, and count only far beyond that.
    """
    rows = np.arange(len(sketches))
    best, partners = np.full(len(rows), -np.inf), np.zeros(len(rows), int)
    blocks, bar = spans(len(rows), _ROWS_AT_ONCE), copy_bar(sketches, groups)
    for number, first in enumerate(blocks):
        raise_if_stopped()
        for second in blocks[: number + 1]:  # each pair of blocks serves the rows of both
            similarity = sketches[first] @ sketches[second].T
            if groups is not None:
                same = groups[first, None] == groups[second]
                similarity[same & (similarity < bar)] = -1
            if first == second:
                np.fill_diagonal(similarity, -1)
            for own, other, each in (first, second, similarity), (second, first, similarity.T):
                closer = np.flatnonzero(each.max(axis=1) > best[own])
                nearest = each[closer].argmax(axis=1)
                best[own][closer], partners[own][closer] = (
                    each[closer, nearest],
                    rows[other][nearest],
                )
    return best, partners
