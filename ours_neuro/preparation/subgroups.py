"""Is this one cohort? Find the subgroups of dense maps, and whether their units differ."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ours_neuro.calibration.absolute_thresholds import MajorityRange
from ours_neuro.causes.base import Diagnosis
from ours_neuro.checks.distance import FULL_RELATIVE_SIZE
from ours_neuro.checks.values import Size
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix
from ours_neuro.engine.columns import column_medians, column_spreads
from ours_neuro.preparation.covariates import robust_projector
from ours_neuro.preparation.gaps import SMALLEST_SIDE, Gap, gap_in_numbers, gap_in_patterns
from ours_neuro.preparation.preprocessing import take_columns

_SAMPLED_VALUES, _SAMPLED_PAIRS = 2**21, (256, 2048)
_SEARCHED_ROWS = 1000
_MOST_SUBGROUPS = 40
# A narrower gap is of no interest: in the log of the size, the log of the roughness, and the
# share of missing data.
_LEAST_WIDTHS = np.array([0.2, 0.1, 0.05])
_LARGEST_BATCH = 0.22  # of the cohort: a fifth, with room for rounding
_FEWEST_IN_A_SITE = 10
_BULK_POWER = 6  # two batches of a tenth stay batches; a tenth beside two large sites is a site
_MIXED_UNITS_FROM = 3.0  # the ratio of the size's quartiles, or of two subgroups' or sites' sizes
_SPREAD_FLOOR = 0.3
_LARGEST_Z = 1e4


@dataclass(frozen=True)
class Sampler:
    """Describes a map by a few thousand of its values: pairs of neighbouring features."""

    columns: np.ndarray
    level: np.ndarray  # the typical absolute value of each
    centre: np.ndarray  # of the maps once they are of one size, as is the spread
    spread: np.ndarray

    @classmethod
    def learn(cls, matrix: Matrix, budget: Budget) -> tuple["Sampler", np.ndarray]:
        """Itself, and the sample of this cohort."""
        n_features, count = matrix.shape[1], sampled_pairs(matrix.shape)
        starts = np.arange(count) * (n_features // 2) // max(count, 1) * 2
        columns = np.add.outer(starts, [0, 1]).ravel() if count else np.zeros(2, int)
        sample = take_columns(matrix, columns, budget)
        sizes = _sizes(sample, np.ones(len(columns)))
        level = column_medians(np.abs(sample) / sizes[:, None])
        level = (level + 0.01 * level.mean()) * np.median(sizes)
        level *= np.median(_sizes(sample, level))
        even = sample / _sizes(sample, level)[:, None]
        centre = column_medians(even)
        # Wide, so that a rim which few heads reach does not outweigh the brain.
        far = np.quantile(np.abs(np.nan_to_num(even - centre)), 0.9, axis=0) / 1.645
        spread = np.maximum(column_spreads(even - centre), far)
        spread = np.maximum(spread, _SPREAD_FLOOR * np.median(spread) or np.mean(level) or 1.0)
        return cls(columns, level, centre, spread), sample

    def describe(self, sample: np.ndarray) -> np.ndarray:
        """Per row: the log of its size, the log of its roughness, its gaps, then its pattern."""
        sizes, gaps = _sizes(sample, self.level), np.isnan(sample)
        z = np.clip((sample / sizes[:, None] - self.centre) / self.spread, -_LARGEST_Z, _LARGEST_Z)
        steps = np.nansum(np.abs(z[:, ::2] - z[:, 1::2]), axis=1)
        roughness = np.log((steps + 1e-6) / (np.nansum(np.abs(z), axis=1) + 1e-6))
        numbers = [np.log(sizes), roughness, gaps.mean(axis=1)]
        return np.column_stack([*numbers, np.nan_to_num(z)]).astype(np.float32)


def sampled_pairs(shape: tuple[int, int]) -> int:
    return min(shape[1] // 2, int(np.clip(_SAMPLED_VALUES // shape[0], *_SAMPLED_PAIRS)))


def _sizes(sample: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Each row's mean absolute value over the typical one, where it has data; 1 if it has none."""
    sums, usual = np.nansum(np.abs(sample), axis=1, dtype=float), ~np.isnan(sample) @ level
    return np.divide(sums, usual, out=np.ones(len(sums)), where=(sums > 0) & (usual > 0))


@dataclass(frozen=True)
class Membership:
    """What the subgroups say of each row."""

    labels: np.ndarray  # 1 for the largest subgroup, and so on
    sizes: np.ndarray  # over the typical size
    relative_sizes: np.ndarray  # of its subgroup
    design: np.ndarray  # centred columns for the sites' own effects; NaN in a batch
    gains: np.ndarray  # by which each row is divided

    @classmethod
    def of_one(cls, n_rows: int) -> "Membership":
        """Where no subgroups were looked for."""
        ones = np.ones(n_rows)
        return cls(ones.astype(int), ones, ones * FULL_RELATIVE_SIZE, np.zeros((n_rows, 0)), ones)

    @property
    def eligible(self) -> np.ndarray:
        """True for the rows that are in no batch."""
        return self.relative_sizes >= 1


@dataclass(frozen=True)
class Subgroups:
    """A tree of gaps. Gap g parts the rows of leaf ``parents[g]``; its upper side is leaf g + 1.

    A subgroup's *standing* is its size over the size that it needs to pass for a site. Below 1 it
    is a batch, whose scans are outliers. From 1 on it is judged by its own mean, and up to
    ``FULL_RELATIVE_SIZE`` its scans are less and less worth a look.
    """

    sampler: Sampler
    weights: np.ndarray  # (gaps, features): on a row's description, its design, and 1
    thresholds: np.ndarray
    parents: np.ndarray
    leaf_labels: np.ndarray
    counts: np.ndarray  # by label, from 1; as are the next two
    relative_sizes: np.ndarray
    failures: list[Diagnosis | None]  # of each one's centre
    mixed_units: bool = False  # then each map is divided by its own size

    @property
    def sites(self) -> np.ndarray:
        """The labels of the subgroups that are no batches."""
        return 1 + np.flatnonzero(self.relative_sizes >= 1)

    def assign(self, matrix: Matrix, design: np.ndarray, budget: Budget) -> Membership:
        described = self.sampler.describe(take_columns(matrix, self.sampler.columns, budget))
        positions = _positions(self.weights, described, design)
        labels = self.leaf_labels[_leaves(positions, self.thresholds, self.parents)]
        return self._membership(labels, described)

    def _membership(self, labels: np.ndarray, described: np.ndarray) -> Membership:
        sizes, relative_sizes = (
            np.exp(described[:, 0], dtype=float),
            self.relative_sizes[labels - 1],
        )
        sites = self.sites if len(self.sites) > 1 else self.sites[:0]
        design = (labels[:, None] == sites) - self.counts[sites - 1] / self.counts[sites - 1].sum()
        design[relative_sizes < 1] = np.nan
        gains = sizes if self.mixed_units else np.ones(len(sizes))
        return Membership(labels, sizes, relative_sizes, design, gains)


def find_subgroups(
    matrix: Matrix,
    design: np.ndarray,
    levels: np.ndarray,
    people: np.ndarray | None,
    failures: Callable[[np.ndarray], list[Diagnosis | None]],
    budget: Budget,
) -> tuple[Subgroups, Membership]:
    """What the covariates in ``design`` explain makes no subgroup.

    ``failures`` takes the rows' labels, and tells which subgroups differ as no site does, and how.
    """
    sampler, sample = Sampler.learn(matrix, budget)
    described = sampler.describe(sample)
    effects, adjusted = _without_covariates(described, design)
    if people is None or np.bincount(people).mean() >= _FEWEST_IN_A_SITE:  # each may be a site
        people = np.arange(len(design))
    gaps, parents, searched = _grow_tree(adjusted, people)

    weights = np.array([gap.weights for gap in gaps]).reshape(-1, described.shape[1])
    weights = np.column_stack([weights, -weights @ effects.T, [gap.offset for gap in gaps]])
    positions = _positions(weights, described, design)
    for own, gap, rows in zip(positions, gaps, searched, strict=True):
        own[rows] = gap.positions
    thresholds = np.array([gap.threshold for gap in gaps])
    leaves = _leaves(positions, thresholds, parents)
    counts = np.bincount(leaves, minlength=len(gaps) + 1)
    order = np.argsort(-counts, kind="stable")
    leaf_labels = 1 + np.argsort(order)
    labels, counts = leaf_labels[leaves], counts[order]

    failed: list[Diagnosis | None] = failures(labels) if gaps else [None]
    relative_sizes = _standings(labels, adjusted[:, 0], np.array(list(map(bool, failed))))
    found = Subgroups(
        sampler, weights, thresholds, parents, leaf_labels, counts, relative_sizes, failed
    )
    members = found._membership(labels, described)
    levels = np.hstack([levels, members.design > 0])[members.eligible]
    found = replace(found, mixed_units=_units_differ(described[members.eligible, 0], levels))
    return found, found._membership(labels, described)


def _standings(labels: np.ndarray, log_sizes: np.ndarray, failed: np.ndarray) -> np.ndarray:
    """Beside one bulk a subgroup needs a good share of the scans. Among many, only a few."""
    counts = np.bincount(labels)[1:]
    largest = np.argmax(counts * ~failed)
    is_bulk = counts[largest] / np.maximum(len(labels) - counts, counts[largest])
    # Where most scans share their units, they are one bulk to a subgroup in other units.
    none = np.zeros((len(labels), 0), bool)
    apart = (
        MajorityRange.fit(log_sizes, none).excess(log_sizes, none, both_sides=True)
        >= Size.absolute_threshold
    )
    is_bulk[np.bincount(labels, apart)[1:] > counts / 2] = 1
    fewest = min(_FEWEST_IN_A_SITE, _LARGEST_BATCH * counts[largest])
    relative_sizes = counts / np.maximum(
        _LARGEST_BATCH * len(labels) * is_bulk**_BULK_POWER, fewest
    )
    relative_sizes[largest] = FULL_RELATIVE_SIZE
    return np.minimum(relative_sizes, FULL_RELATIVE_SIZE) * ~failed


def _without_covariates(described: np.ndarray, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariates' effects, and the rest."""
    if not design.size:
        return np.zeros((0, described.shape[1])), described
    projector = robust_projector(design, described[:, len(_LEAST_WIDTHS) :])
    effects = projector[1:] @ described
    return effects, described - (np.nan_to_num(design) @ effects).astype(np.float32)


def _grow_tree(
    described: np.ndarray, people: np.ndarray
) -> tuple[list[Gap], np.ndarray, list[np.ndarray]]:
    """The gaps, the leaf that each parts, and the rows in which it was found."""
    n_rows, n_numbers = len(described), len(_LEAST_WIDTHS)
    count = min(n_rows, _SEARCHED_ROWS)
    waiting = [(0, np.sort(np.random.default_rng(0).permutation(n_rows)[:count]))]
    gaps: list[Gap] = []
    parents, searched = [], []
    while waiting and len(gaps) < _MOST_SUBGROUPS - 1:
        leaf, rows = waiting.pop(0)
        if len(rows) < 2 * SMALLEST_SIDE:
            continue
        numbers, patterns = np.split(described[rows], [n_numbers], axis=1)
        found = []
        if gap := gap_in_numbers(numbers.astype(float), _LEAST_WIDTHS, people[rows]):
            found.append(replace(gap, weights=np.pad(gap.weights, (0, patterns.shape[1]))))
        if gap := gap_in_patterns(
            patterns, SMALLEST_SIDE if gaps else _smallest_batch(len(set(people))), people[rows]
        ):
            found.append(replace(gap, weights=np.pad(gap.weights, (n_numbers, 0))))
        if not found:
            continue
        gap = max(found, key=lambda each: each.emptiness)
        gaps.append(gap)
        parents.append(leaf)
        searched.append(rows)
        upper = gap.positions > gap.threshold
        waiting += [(leaf, rows[~upper]), (len(gaps), rows[upper])]
    return gaps, np.array(parents, int), searched


def _smallest_batch(n_rows: int) -> int:
    """In a small cohort, three or four scans are already a seventh."""
    count = max(3, round(n_rows / 7))
    return count if count <= min(SMALLEST_SIDE, _LARGEST_BATCH * n_rows) else SMALLEST_SIDE


def _positions(weights: np.ndarray, described: np.ndarray, design: np.ndarray) -> np.ndarray:
    own, of_design, offsets = np.split(weights, [described.shape[1], -1], axis=1)
    return (own.astype(np.float32) @ described.T) + of_design @ np.nan_to_num(design).T + offsets


def _leaves(positions: np.ndarray, thresholds: np.ndarray, parents: np.ndarray) -> np.ndarray:
    leaves = np.zeros(positions.shape[1], int)
    for gap, (own, threshold, parent) in enumerate(
        zip(positions, thresholds, parents, strict=True)
    ):
        leaves[(leaves == parent) & (own > threshold)] = gap + 1
    return leaves


def _units_differ(log_sizes: np.ndarray, levels: np.ndarray) -> bool:
    low, high = np.quantile(log_sizes, [0.25, 0.75])
    medians = [np.median(log_sizes[rows]) for rows in levels.T if rows.any()]
    return bool(max(np.ptp(medians or [0]), high - low) > np.log(_MIXED_UNITS_FROM))
