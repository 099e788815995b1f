"""Whether a row holds data at all, is complete, and is no copy of another.

Copies are found by correlating every pair of rows. To make that cheap, and possible against a
saved model, each row is first reduced to a count sketch: its values get fixed pseudo-random signs
and are summed into a few hundred bins, which roughly keeps the products between rows.

A high correlation alone does not make a copy. All the rows of a study that lies far from the rest
deviate in the same way. So a row is compared with its *partner*, which is its nearest row, and with
its *background*, which is a slightly more distant neighbour. A copy is far closer to the first.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ours_neuro.checks.base import CERTAIN, Arrays, Check, Finding, Tail
from ours_neuro.checks.row import TINY, Others, Reference, Row, unit_spread
from ours_neuro.compute.matrix import spans
from ours_neuro.compute.stopping import raise_if_stopped
from ours_neuro.engine.columns import centre_and_spread

# A row is constant if its range is within this share of its maximum: a few steps of float32.
_CONSTANT_WITHIN = 1e-6

# A missing value counts only at a feature that more than this share of the cohort has.
_MOSTLY_COVERED = 0.5
# Its weight is then the coverage to this power, so that the ragged edge of the brain counts less.
_COVERAGE_POWER = 4
# This missing share is added before the log, so that far smaller shares hardly count.
_ORDINARY_MISSING_SHARE = 0.02
# The same for the features that hardly any other row lacks. Real maps lack under 0.5% of those.
_ORDINARY_RARE_SHARE = 0.01
# Their weight is their coverage to this power: a thirtieth if one row in twenty lacks them.
_RARITY_POWER = 64

# The bins of a count sketch. So many give a correlation to about 1 / sqrt(512), which is 0.04.
_SKETCH_WIDTH = 512
# With fewer features than this, rows are alike by chance, and no duplicates are sought.
MIN_FEATURES = 8
# A row's background is its neighbour of this rank. So up to this many near copies of one scan are
# all found, and more rows than this are a cluster. A judgement.
BACKGROUND_RANK = 4
# A correlation is taken to lie at least so far below 1, which is near the rounding of float64.
_LEAST_ROOM = 1e-15
# Two rows that are less similar are never called duplicates, however rare that is. A judgement.
ALIKE_FROM = 0.8
# Two rows that correlate so well are nearly identical, even as one person's scans. A judgement.
IDENTICAL_FROM = 0.98
# The least value of 1 - r. It is near the rounding of float32, and keeps a copy's statistic finite.
_LEAST_DISSIMILARITY = 1e-6
# The similarity within a person is estimated only from at least so many pairs of scans.
_FEWEST_PAIRS = 5
# A copy must lie so many spreads above that similarity, which true repeats hardly ever do.
_SPREADS_BEYOND_REPEATS = 5
# The least value of that spread, in Fisher's z, since a few pairs may agree by chance.
_LEAST_REPEAT_SPREAD = 0.15
# The threshold for a copy is never higher, so that an exact copy passes it in spite of rounding.
_HIGHEST_COPY_BAR = 0.99995
# Rows are compared in blocks of so many, whose products take 8 MB.
_ROWS_AT_ONCE = 1024

# The key of a statistic that ``identity`` adds: the correlation of a confirmed copy and its source.
PROCESSED_R = "processed_r"
# The key of another: 1 for a smoothed copy, -1 for its source, and otherwise 0.
SMOOTHED = "smoothed"


class Blank(Check):
    """Whether the row is empty or constant. The statistic is 1 if it is, and 0 if not."""

    name = "blank"
    label = "Empty scan"
    about = "whether it varies at all"
    high = "empty or constant"
    tail = None

    def measure(self, row: Row) -> dict[str, float]:
        """Return whether the values, as they were read, are all missing or all alike."""
        values = row.drop_missing(row.raw)
        if values.size == 0:
            return {self.key: 1.0}
        highest = values.max()
        is_constant = highest - values.min() <= _CONSTANT_WITHIN * abs(highest)
        return {self.key: float(is_constant)}

    def p_values(self, values: np.ndarray, t: np.ndarray, dof: float) -> np.ndarray:
        return np.where(t > 0, CERTAIN, 1.0)


class Coverage(Check):
    """The log of the share of the row that is missing where the other rows have data."""

    name = "coverage"
    label = "Missing data"
    about = "missing data where the others have it"
    high = "{gaps} of {whole} has no data"
    tail = Tail(floor=0.2, skew=0.1)
    absolute_threshold = 0.12
    # A smaller weighted share of missing values counts as none.
    least_share = 0.0

    def measure(self, row: Row) -> dict[str, float]:
        """Return the log of the weighted missing share, and the unweighted share as "missing"."""
        weighted_share = row.reference.once(self.feature_weights)[row.missing].sum()
        if weighted_share < self.least_share:
            weighted_share = 0.0
        return {
            self.key: float(np.log(weighted_share + _ORDINARY_MISSING_SHARE)),
            "missing": row.missing_share,
        }

    def feature_weights(self, reference: Reference) -> np.ndarray:
        """Return how much a missing value counts at each feature. The weights sum to 1."""
        coverage = reference.coverage
        weights = np.where(coverage > _MOSTLY_COVERED, coverage**_COVERAGE_POWER, 0)
        return weights / max(weights.sum(), TINY)

    def effect_size(self, values: Arrays) -> np.ndarray:
        """Return the missing share. For an earlier model, the statistic stands in for it."""
        return values.get("missing", np.exp(values[self.key]))

    def placeholders(self, finding: Finding) -> dict[str, str]:
        """Return the missing share as a percentage, and what it is a share of."""
        share = finding.values.get("missing", np.exp(finding.value) - _ORDINARY_MISSING_SHARE)
        return {"gaps": f"{share:.0%}", "whole": "the mask" if finding.grid else "it"}


class MapCoverage(Coverage):
    """The same check for dense maps, with a second part for what hardly any other map lacks.

    Where the masks are ragged, the first part varies so much that a missing lobe would pass. But
    ragged masks lack the same few regions over and over, and a missing lobe is not among them.
    """

    key = "lacking"

    def measure(self, row: Row) -> dict[str, float]:
        """Return both parts as logs of shares, and the unweighted share as "missing"."""
        statistics = super().measure(row)
        rare_share = row.reference.once(_rarity_weights)[row.missing].sum()
        return {
            f"{self.key}/0": statistics[self.key],
            f"{self.key}/1": float(np.log(rare_share + _ORDINARY_RARE_SHARE)),
            "missing": statistics["missing"],
        }

    def effect_size(self, values: Arrays) -> np.ndarray:
        return values["missing"]


def _rarity_weights(reference: Reference) -> np.ndarray:
    """Return weights that sum to 1, and that are next to 0 where several other rows lack data."""
    # The row that is being judged may be the only one that lacks a feature.
    n_rows = reference.moments.n_rows
    coverage = np.minimum(reference.coverage * n_rows / max(n_rows - 1, 1), 1)
    weights = coverage**_RARITY_POWER
    return weights / max(weights.sum(), TINY)


class Neighbours(NamedTuple):
    """What lies near each row. All the arrays have the shape (n_rows,)."""

    partners: np.ndarray  # the nearest row that may be a copy
    r: np.ndarray  # the correlation with that partner
    backgrounds: np.ndarray  # the neighbour of rank BACKGROUND_RANK
    background_r: np.ndarray  # the correlation with that background
    repeat_bar: np.ndarray  # the relative similarity that a partner of its own group needs, or 0
    is_equal: np.ndarray  # whether the partner has the same sketch, but for rounding


class Duplicate(Check):
    """How much closer the row is to its nearest row than to its other neighbours.

    The statistic is -log(1 - r), where r is their ``relative_similarity``. It needs all the rows,
    so the check has two steps of its own. ``count_sketch`` reduces each row, and ``compare`` then
    finds each row's nearest.
    """

    name = "duplicate"
    key = "closeness"
    label = "Likeness to another"
    about = "likeness to another observation"
    high = "it deviates from the cohort in the same way as {{other}}"
    # Two studies of the same people may be five times closer than their neighbours, and no copies.
    tail = Tail(floor=0.25, skew=0.1)
    # That is a similarity of 0.993. Look-alikes give the null a long tail, which must not excuse a
    # copy.
    absolute_threshold = 5.0
    # A pair counts as 0 if its correlation, or its relative similarity, is lower than these.
    least_similarity = -np.inf
    least_relative_similarity = 0.0
    # Two sketches are equal within this distance. Rescaling a map in float32 moves it about 1e-6.
    equal_within = 1e-5

    def compared_values(self, row: Row) -> np.ndarray:
        """Return what the typical map leaves unexplained of the row, whatever the row's gain.

        Every row is treated alike, whatever its covariates, so that copies get equal values.
        """
        spread = row.reference.once(_common_spread)
        expected = row.zero_missing(row.reference.centre / spread)
        return unexplained_by(expected, row.with_effects / spread)

    def count_sketch(self, row: Row) -> np.ndarray:
        """Return the row's sketch with a length of 1, so that products of sketches are cosines."""
        sketch = sketch_of(self.compared_values(row), _SKETCH_WIDTH)
        return (unit_spread(sketch) / np.sqrt(len(sketch))).astype(np.float32)

    def compare(self, sketches: np.ndarray, groups: np.ndarray | None) -> tuple[Arrays, Arrays]:
        """Return each row's statistic and its nearest row, both under the check's key.

        ``sketches`` has the shape (n_rows, width). Rows that have the same entry in ``groups`` are
        expected to be alike. Both results are empty if the sketches are too narrow.
        """
        if sketches.shape[1] < MIN_FEATURES:
            return {}, {}

        neighbours = _neighbours(sketches, groups, self.equal_within)
        similarity = self.similarity(sketches, neighbours)
        similarity[neighbours.r < self.least_similarity] = 0
        statistics = -np.log(np.maximum(1 - similarity, _LEAST_DISSIMILARITY))
        return {self.key: statistics}, {self.key: neighbours.partners}

    def similarity(self, sketches: np.ndarray, neighbours: Neighbours) -> np.ndarray:
        """Return each row's relative similarity to its partner, or 0 where that does not count."""
        similarity = relative_similarity(neighbours.r, neighbours.background_r)
        least = np.maximum(neighbours.repeat_bar, self.least_relative_similarity)
        similarity[similarity < least] = 0

        # Equal rows are copies, even where there are so many that they are each other's background.
        similarity[neighbours.is_equal] = 1
        return similarity

    def p_values(self, values: np.ndarray, t: np.ndarray, dof: float) -> np.ndarray:
        """Return the usual p-values, but 1 for a row that is not much like any other."""
        similarity = 1 - np.exp(-values)
        return np.where(similarity < ALIKE_FROM, 1.0, super().p_values(values, t, dof))


class ExactDuplicate(Duplicate):
    """Whether another row has all but the same values. Sparse maps have look-alikes by nature."""

    key = "sameness"
    least_similarity = 0.9999
    # That is a tenth of the background's distance. Even among rows that vary in only three
    # directions, hardly one in 300 has so close a partner by chance.
    least_relative_similarity = 0.99

    def compared_values(self, row: Row) -> np.ndarray:
        return row.values


def _common_spread(reference: Reference) -> np.ndarray:
    """Return the spread of all the reference rows' scaled residuals, with none left out."""
    return Others(reference.moments).spread


def unexplained_by(expected: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the values at a root mean square of 1, less the best multiple of ``expected``."""
    values = unit_spread(values)
    expected = unit_spread(expected)
    slope = values @ expected / len(values)
    return (values - expected * slope).astype(np.float32, copy=False)


def relative_similarity(r: np.ndarray, background_r: np.ndarray) -> np.ndarray:
    """Return how far each correlation lies on the way from its background's correlation to 1.

    It is ``r`` itself for a row that is like no others, and near 0 within a tight cluster.
    """
    room = np.maximum(1 - np.maximum(background_r, 0), _LEAST_ROOM)
    return 1 - np.maximum(1 - r, _LEAST_ROOM) / room


def duplicate_check(checks: Sequence[Check]) -> Duplicate | None:
    """Return the one check that looks for duplicates, or None if there is none.

    A model stores a single count sketch for each row, so two such checks cannot run together.
    """
    candidates = [check for check in checks if isinstance(check, Duplicate)]
    if len(candidates) > 1:
        names = " and ".join(type(check).__name__ for check in candidates)
        raise TypeError(f"{names} both look for duplicates, but a kind can have only one of them.")
    return candidates[0] if candidates else None


def sketch_of(values: np.ndarray, width: int) -> np.ndarray:
    """Return the count sketch of a vector, in ``width`` bins or in one for each value if fewer.

    Value n gets a fixed sign, and is added to bin ``n % width``.
    """
    n_values = len(values)
    signed = values * _signs(n_values)
    width = min(width, n_values)

    n_left_over = n_values % width
    n_in_full_rounds = n_values - n_left_over
    sketch = signed[:n_in_full_rounds].reshape(-1, width).sum(axis=0)
    sketch[:n_left_over] += signed[n_in_full_rounds:]
    return sketch


@lru_cache(2)
def _signs(n_values: int) -> np.ndarray:
    """Return a pseudo-random 1 or -1 for each position.

    They come from a fixed hash with constants of SplitMix64, and not from a random generator, so
    that saved sketches stay comparable with those of any later NumPy.
    """
    mixed = np.arange(n_values, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    top_bits = mixed >> np.uint64(63)
    return np.where(top_bits, 1, -1).astype(np.float32)


def copy_threshold(
    sketches: np.ndarray, groups: np.ndarray | None, without_groups: float = IDENTICAL_FROM
) -> float:
    """Return the correlation from which two scans of one group are copies and not just repeats.

    It lies far above the usual correlation within a group. Without ``groups`` the result is
    ``without_groups``, and with too few pairs of scans it is ``IDENTICAL_FROM``.
    """
    if groups is None:
        return without_groups

    # Each row is paired with the one before it in its group.
    order = np.argsort(groups, kind="stable")
    later = order[1:]
    earlier = order[:-1]
    is_pair = groups[later] == groups[earlier]
    if is_pair.sum() < _FEWEST_PAIRS:
        return IDENTICAL_FROM

    return _far_above(np.einsum("ij,ij->i", sketches[later[is_pair]], sketches[earlier[is_pair]]))


def _far_above(similarities: np.ndarray) -> float:
    """Return a similarity that true repeats do not reach, given the similarities of many."""
    fisher_z = np.arctanh(similarities.clip(-0.99999, 0.99999))
    centre, spread = centre_and_spread(fisher_z)
    threshold = centre + _SPREADS_BEYOND_REPEATS * max(spread, _LEAST_REPEAT_SPREAD)
    return float(np.clip(np.tanh(threshold), ALIKE_FROM, _HIGHEST_COPY_BAR))


def _neighbours(sketches: np.ndarray, groups: np.ndarray | None, equal_within: float) -> Neighbours:
    """Return each row's partner and background, from the correlations between all the rows.

    Rows of one group are expected to be alike, so they are partners only from ``copy_threshold``
    on. Any row may be the background.
    """
    n_rows = len(sketches)
    threshold = copy_threshold(sketches, groups)
    nearest = _Closest(n_rows, n_kept=1)
    nearest_few = _Closest(n_rows, n_kept=BACKGROUND_RANK)
    nearest_in_group = _Closest(n_rows, n_kept=1)
    for first, second, r in _correlation_blocks(sketches):
        nearest_few.add(first, second, r)
        if groups is not None:
            same_group = groups[first, None] == groups[second]
            nearest_in_group.add(first, second, np.where(same_group, r, -1))
            r[same_group & (r < threshold)] = -1
        nearest.add(first, second, r)

    partners = nearest.rows[:, 0]
    partner_r = nearest.r[:, 0]
    background_r = nearest_few.r[:, -1]

    repeat_bar = _repeat_bar(nearest_in_group.r[:, 0], background_r)
    is_repeat = np.zeros(n_rows, bool) if groups is None else groups == groups[partners]

    is_equal = partner_r > IDENTICAL_FROM  # which a row without a sketch never is
    differences = sketches[is_equal] - sketches[partners[is_equal]]
    is_equal[is_equal] = np.linalg.norm(differences, axis=1) <= equal_within
    return Neighbours(
        partners=partners,
        r=partner_r,
        backgrounds=nearest_few.rows[:, -1],
        background_r=background_r,
        repeat_bar=repeat_bar * is_repeat,
        is_equal=is_equal,
    )


def _repeat_bar(in_group_r: np.ndarray, background_r: np.ndarray) -> float:
    """Return the relative similarity from which a row's partner in its own group is a copy.

    True repeats may pass ``copy_threshold``: in a tight cluster, or if two of each person's scans
    are more alike than the rest. So this bar is learnt from each row's highest correlation in its
    group, ``in_group_r``, which is at most -1 for a row that is alone there.
    """
    is_repeated = in_group_r > -1
    if is_repeated.sum() < 2 * _FEWEST_PAIRS:
        return IDENTICAL_FROM
    return _far_above(relative_similarity(in_group_r, background_r)[is_repeated].clip(min=0))


class _Closest:
    """Each row's closest few rows so far, closest first, as arrays ``(n_rows, n_kept)``."""

    def __init__(self, n_rows: int, n_kept: int) -> None:
        self.r = np.full((n_rows, n_kept), -np.inf)
        self.rows = np.zeros((n_rows, n_kept), int)

    def add(self, first: slice, second: slice, r: np.ndarray) -> None:
        """Update the rows of two blocks from their correlations ``(n_first, n_second)``."""
        self._update(first, second, r)
        if first != second:
            self._update(second, first, r.T)

    def _update(self, rows: slice, candidates: slice, r: np.ndarray) -> None:
        """Keep the candidates that are closer to these rows than the ones kept so far."""
        improved = np.flatnonzero(r.max(axis=1) > self.r[rows, -1])
        updated = rows.start + improved
        candidate_rows = np.tile(candidates.start + np.arange(r.shape[1]), (len(improved), 1))
        all_r = np.hstack([self.r[updated], r[improved]])
        all_rows = np.hstack([self.rows[updated], candidate_rows])

        positions = np.arange(len(improved))
        for rank in range(self.r.shape[1]):
            closest = all_r.argmax(axis=1)
            self.r[updated, rank] = all_r[positions, closest]
            self.rows[updated, rank] = all_rows[positions, closest]
            all_r[positions, closest] = -np.inf


def _correlation_blocks(sketches: np.ndarray) -> Iterator[tuple[slice, slice, np.ndarray]]:
    """Yield each pair of blocks of rows once, with their correlations. A row's own is set to -1."""
    blocks = spans(len(sketches), _ROWS_AT_ONCE)
    for position, first in enumerate(blocks):
        raise_if_stopped()
        first_sketches = _in_double_precision(sketches[first])
        for second in blocks[: position + 1]:
            r = first_sketches @ _in_double_precision(sketches[second]).T
            if first == second:
                np.fill_diagonal(r, -1)
            yield first, second, r


def _in_double_precision(sketches: np.ndarray) -> np.ndarray:
    """Return the sketches with a length of 1 in float64; a sketch that is all zero stays so.

    Within a tight cluster, the correlations may differ from 1 by less than float32 can show.
    """
    sketches = sketches.astype(float)
    lengths = np.sqrt(np.einsum("ij,ij->i", sketches, sketches))
    sketches /= np.maximum(lengths, TINY)[:, None]
    return sketches
