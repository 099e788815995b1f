"""Is this one cohort? Find the subgroups among dense maps, and whether their units differ.

Each map is reduced to a short description (``sampler.py``). The cohort is cut at a gap in those
descriptions (``gaps.py``), and each side is searched again until no gap is left. The result is a
binary tree whose leaves are the subgroups. New maps are assigned by the same tree.

What a subgroup means depends on its *relative size*: its number of scans, over the number that it
needs to count as a site.

- Below 1 it is a *batch*, and its scans are outliers. So is a subgroup of any size whose typical
  map shows a failure, such as a reversed sign. That one gets the relative size 0.
- From 1 on it is a *site*. Its mean is removed, and its scans are judged within it.
- Between 1 and ``FULL_RELATIVE_SIZE``, its least typical scans are still called extreme, and fewer
  of them as it grows. So one more scan never turns a flagged batch into an unremarked site.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ours_neuro.calibration.absolute_thresholds import MajorityRange
from ours_neuro.checks.distance import FULL_RELATIVE_SIZE
from ours_neuro.checks.values import Size
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix
from ours_neuro.diagnoses.diagnosis import Diagnosis
from ours_neuro.preparation.covariates import robust_projector
from ours_neuro.preparation.gaps import SMALLEST_SIDE, Gap, gap_in_numbers, gap_in_patterns
from ours_neuro.preparation.preprocessing import take_columns
from ours_neuro.preparation.sampler import LOG_SIZE, N_NUMBERS, Sampler

# A larger cohort is searched in a random sample of this many rows, since the search takes time in
# proportion to the cube of their number. The tree then assigns the others.
_SEARCHED_ROWS = 1000

# The search stops at this many subgroups, which is more sites than most studies have.
_MAX_SUBGROUPS = 40

# A gap is of no interest unless it is wider than this. The entries are for the log of the size,
# the log of the roughness, and the share of missing data. They are judgements.
_LEAST_WIDTHS = np.array([0.2, 0.1, 0.05])

# Beside one main subgroup, a site needs this share of the cohort: a fifth, with room for rounding.
_LARGEST_BATCH = 0.22

# Among many sites, a site needs no more than this many scans. The value is a judgement.
_FEWEST_IN_A_SITE = 10

# How fast the need falls from the first of those to the second, as the main subgroup dominates
# less. With this power, two batches of a tenth stay batches, while a tenth beside two large sites
# is a site.
_DOMINANCE_POWER = 6

# The units are mixed if the maps' sizes differ by over this factor, between two sites or between
# the cohort's quartiles. The value is a judgement.
_MIXED_UNITS_FROM = 3.0


@dataclass(frozen=True)
class Membership:
    """What the subgroups say about each row.

    Attributes
    ----------
    labels : array of shape (n_rows,)
        The row's subgroup: 1 for the largest, 2 for the next, and so on.
    sizes : array of shape (n_rows,)
        The row's mean absolute value, relative to the cohort's.
    relative_sizes : array of shape (n_rows,)
        The relative size of the row's subgroup.
    design : array of shape (n_rows, n_sites)
        A centred indicator for each site, to add to the covariates' design. It is NaN for the rows
        of a batch, and has no columns if there is only one site.
    gains : array of shape (n_rows,)
        What the row is divided by: its size if the cohort's units are mixed, and otherwise 1.
    """

    labels: np.ndarray
    sizes: np.ndarray
    relative_sizes: np.ndarray
    design: np.ndarray
    gains: np.ndarray

    @classmethod
    def single_site(cls, n_rows: int) -> "Membership":
        """Return the membership of rows that form a single site, for when no search is made."""
        ones = np.ones(n_rows)
        return cls(
            labels=ones.astype(int),
            sizes=ones,
            relative_sizes=ones * FULL_RELATIVE_SIZE,
            design=np.zeros((n_rows, 0)),
            gains=ones,
        )

    @property
    def eligible(self) -> np.ndarray:
        """Which rows belong to no batch, so that the nulls may be fitted to them."""
        return self.relative_sizes >= 1


@dataclass(frozen=True)
class Subgroups:
    """The tree of gaps that divides a cohort, and what is known about each subgroup.

    All the rows start in leaf 0, and the gaps are applied in order. Gap g takes the rows of leaf
    ``parents[g]`` that lie above its threshold, and moves them to the new leaf g + 1.

    Attributes
    ----------
    sampler : Sampler
        What turns a map into its description.
    weights : array of shape (n_gaps, description_length + n_terms + 1)
        The weights that give a row's position along each gap. They apply to its description, then
        its covariates' design, and then a constant 1.
    thresholds : array of shape (n_gaps,)
        The middle of each gap.
    parents : array of shape (n_gaps,)
        The leaf that each gap divides.
    leaf_labels : array of shape (n_subgroups,)
        The label of each leaf. Labels start at 1, for the largest subgroup.
    counts : array of shape (n_subgroups,)
        The number of the cohort's rows in each subgroup, in the order of the labels.
    relative_sizes : array of shape (n_subgroups,)
        The relative size of each subgroup, in that order. The module's docstring explains it.
    failures : list
        The failure that each subgroup's typical map shows, or None, in that order.
    mixed_units : bool
        Whether the maps differ so much in size that each is divided by its own.
    """

    sampler: Sampler
    weights: np.ndarray
    thresholds: np.ndarray
    parents: np.ndarray
    leaf_labels: np.ndarray
    counts: np.ndarray
    relative_sizes: np.ndarray
    failures: list[Diagnosis | None]
    mixed_units: bool = False

    @property
    def sites(self) -> np.ndarray:
        """The labels of the subgroups that are not batches."""
        return 1 + np.flatnonzero(self.relative_sizes >= 1)

    def assign(self, matrix: Matrix, design: np.ndarray, budget: Budget) -> Membership:
        """Return the membership of new rows, whose covariates are in ``design``."""
        descriptions = self.sampler.describe(take_columns(matrix, self.sampler.columns, budget))
        positions = _positions(self.weights, descriptions, design)
        labels = self.leaf_labels[_leaves(positions, self.thresholds, self.parents)]
        return self._membership(labels, descriptions)

    def _membership(self, labels: np.ndarray, descriptions: np.ndarray) -> Membership:
        """Return the membership of rows whose labels are known."""
        sizes = np.exp(descriptions[:, LOG_SIZE], dtype=float)
        relative_sizes = self.relative_sizes[labels - 1]

        # A single site needs no column, since its mean is the cohort's centre.
        sites = self.sites if len(self.sites) > 1 else np.zeros(0, int)
        site_counts = self.counts[sites - 1]
        in_site = labels[:, None] == sites
        design = in_site - site_counts / site_counts.sum()
        # A batch's site is a missing covariate, so it is compared with the site that it resembles.
        design[relative_sizes < 1] = np.nan

        return Membership(
            labels=labels,
            sizes=sizes,
            relative_sizes=relative_sizes,
            design=design,
            gains=sizes if self.mixed_units else np.ones(len(sizes)),
        )


class _Branch(NamedTuple):
    """One gap of the tree, while the tree is grown."""

    # The gap, with weights on the whole description.
    gap: Gap
    # The leaf that it divides.
    parent: int
    # The indices of the rows in which it was found.
    rows: np.ndarray


def find_subgroups(
    matrix: Matrix,
    design: np.ndarray,
    levels: np.ndarray,
    people: np.ndarray | None,
    find_failures: Callable[[np.ndarray], list[Diagnosis | None]],
    budget: Budget,
) -> tuple[Subgroups, Membership]:
    """Return a cohort's subgroups, and the membership of its rows.

    Parameters
    ----------
    matrix : Matrix
        The raw maps, with NaN where a row has no data.
    design : array of shape (n_rows, n_terms)
        The covariates. A difference that they explain makes no subgroup.
    levels : bool array of shape (n_rows, n_terms)
        True where a row belongs to a covariate's level.
    people : array of shape (n_rows,) or None
        The number of each row's person, or None if each row is a different person.
    find_failures : callable
        Given the rows' labels, it returns the failure that each subgroup shows, or None for a
        subgroup that differs from the others only as a site may.
    budget : Budget
        The memory and the workers with which the matrix may be read.
    """
    sampler, sample = Sampler.learn(matrix, budget)
    descriptions = sampler.describe(sample)
    effects, adjusted = _remove_covariates(descriptions, design)

    # A "person" with as many scans as a site needs may well be a site, so then rows are counted.
    if people is None or np.bincount(people).mean() >= _FEWEST_IN_A_SITE:
        people = np.arange(len(design))
    branches = _grow_tree(adjusted, people)
    weights = _tree_weights(branches, effects)
    thresholds = np.array([branch.gap.threshold for branch in branches])
    parents = np.array([branch.parent for branch in branches], int)

    # The rows that were searched keep the cross-validated positions which confirmed each gap.
    positions = _positions(weights, descriptions, design)
    for index, branch in enumerate(branches):
        positions[index, branch.rows] = branch.gap.positions
    leaves = _leaves(positions, thresholds, parents)

    leaf_counts = np.bincount(leaves, minlength=len(branches) + 1)
    largest_first = np.argsort(-leaf_counts, kind="stable")
    leaf_labels = 1 + np.argsort(largest_first)
    labels = leaf_labels[leaves]

    diagnoses: list[Diagnosis | None] = find_failures(labels) if branches else [None]
    has_failed = np.array([diagnosis is not None for diagnosis in diagnoses])
    subgroups = Subgroups(
        sampler=sampler,
        weights=weights,
        thresholds=thresholds,
        parents=parents,
        leaf_labels=leaf_labels,
        counts=leaf_counts[largest_first],
        relative_sizes=_relative_sizes(labels, adjusted[:, LOG_SIZE], has_failed),
        failures=diagnoses,
    )

    # Batches have no say in the units, or a few wrongly scaled maps would be excused.
    membership = subgroups._membership(labels, descriptions)
    eligible = membership.eligible
    levels_and_sites = np.hstack([levels, membership.design > 0])
    mixed_units = _units_differ(descriptions[eligible, LOG_SIZE], levels_and_sites[eligible])
    subgroups = replace(subgroups, mixed_units=mixed_units)
    return subgroups, subgroups._membership(labels, descriptions)


def _remove_covariates(
    descriptions: np.ndarray, design: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the effects, of shape (n_terms, description_length), and what they leave."""
    if not design.size:
        return np.zeros((0, descriptions.shape[1])), descriptions
    projector = robust_projector(design, descriptions[:, N_NUMBERS:])
    effects = projector[1:] @ descriptions
    return effects, descriptions - (np.nan_to_num(design) @ effects).astype(np.float32)


def _grow_tree(descriptions: np.ndarray, people: np.ndarray) -> list[_Branch]:
    """Cut the rows at a gap, then each side in turn, and return the gaps in that order."""
    # The seed is fixed, so that the subgroups do not depend on --seed.
    shuffled = np.random.default_rng(0).permutation(len(descriptions))
    unsearched = deque([(0, np.sort(shuffled[:_SEARCHED_ROWS]))])

    branches: list[_Branch] = []
    while unsearched and len(branches) < _MAX_SUBGROUPS - 1:
        leaf, rows = unsearched.popleft()
        if len(rows) < 2 * SMALLEST_SIDE:
            continue

        # Only the first cut may take off fewer people than usual.
        smallest_side = SMALLEST_SIDE if branches else _smallest_batch(len(set(people)))
        gap = _emptiest_gap(descriptions[rows], people[rows], smallest_side)
        if gap is None:
            continue

        branches.append(_Branch(gap, parent=leaf, rows=rows))
        upper = gap.positions > gap.threshold
        unsearched.append((leaf, rows[~upper]))
        unsearched.append((len(branches), rows[upper]))
    return branches


def _emptiest_gap(descriptions: np.ndarray, people: np.ndarray, smallest_side: int) -> Gap | None:
    """Return the clearer of the gaps in these rows' numbers and in their patterns, if any.

    Its weights are padded with zeros, so that they apply to the whole description.
    ``smallest_side`` applies only to the patterns.
    """
    numbers = descriptions[:, :N_NUMBERS]
    patterns = descriptions[:, N_NUMBERS:]

    gaps = []
    gap = gap_in_numbers(numbers.astype(float), _LEAST_WIDTHS, people)
    if gap is not None:
        gaps.append(replace(gap, weights=np.pad(gap.weights, (0, patterns.shape[1]))))
    gap = gap_in_patterns(patterns, smallest_side, people)
    if gap is not None:
        gaps.append(replace(gap, weights=np.pad(gap.weights, (N_NUMBERS, 0))))
    return max(gaps, key=lambda gap: gap.emptiness, default=None)


def _smallest_batch(n_people: int) -> int:
    """Return the fewest people that a batch needs in a cohort of this size.

    In a cohort of 14 to 31, three or four people are already about a seventh, and that is enough.

    Any other cohort needs ``SMALLEST_SIDE``.
    """
    a_seventh = max(3, round(n_people / 7))
    if a_seventh <= min(SMALLEST_SIDE, _LARGEST_BATCH * n_people):
        return a_seventh
    return SMALLEST_SIDE


def _tree_weights(branches: list[_Branch], effects: np.ndarray) -> np.ndarray:
    """Return ``Subgroups.weights`` for these gaps.

    The gaps were found in ``description - design @ effects``. That subtraction is folded into the
    weights, so that they apply to a new row's description and design directly.
    """
    description_length = effects.shape[1]
    on_description = np.array([branch.gap.weights for branch in branches])
    on_description = on_description.reshape(-1, description_length)  # in case there are no gaps
    on_design = -on_description @ effects.T
    offsets = [branch.gap.offset for branch in branches]
    return np.column_stack([on_description, on_design, offsets])


def _positions(weights: np.ndarray, descriptions: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Return every row's position along every gap, of shape (n_gaps, n_rows)."""
    on_description, on_design, offsets = np.split(weights, [descriptions.shape[1], -1], axis=1)
    from_description = on_description.astype(np.float32) @ descriptions.T
    return from_description + on_design @ np.nan_to_num(design).T + offsets


def _leaves(positions: np.ndarray, thresholds: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """Return the leaf in which each row ends, given its ``positions`` along all the gaps."""
    leaves = np.zeros(positions.shape[1], int)
    for gap, (threshold, parent) in enumerate(zip(thresholds, parents, strict=True)):
        leaves[(leaves == parent) & (positions[gap] > threshold)] = gap + 1
    return leaves


def _relative_sizes(
    labels: np.ndarray, log_sizes: np.ndarray, has_failed: np.ndarray
) -> np.ndarray:
    """Return each subgroup's number of scans, over the number that it needs to count as a site.

    A tenth of the scans that differ from one uniform cohort are suspect, but a tenth is an ordinary
    site in a study of ten sites. So the need depends on how far the *main* subgroup, the largest
    one that has not failed, dominates the rest.

    ``labels`` and ``log_sizes`` have an entry for each row, and ``has_failed`` for each subgroup.
    """
    n_rows = len(labels)
    counts = np.bincount(labels)[1:]
    main = np.argmax(np.where(has_failed, 0, counts))

    # For each subgroup, this is the main subgroup's share of all the other scans.
    dominance = counts[main] / np.maximum(n_rows - counts, counts[main])
    # To a subgroup in other units, all the scans that share their units are one cohort.
    n_in_other_units = np.bincount(labels, weights=_is_in_other_units(log_sizes))[1:]
    dominance[n_in_other_units > counts / 2] = 1

    needed_beside_main = _LARGEST_BATCH * n_rows * dominance**_DOMINANCE_POWER
    # The median row's subgroup hardly changes if two sites are taken for one, as the largest would.
    usual_count = np.quantile(counts[labels - 1], 0.5, method="higher")
    needed_among_many = min(_FEWEST_IN_A_SITE, _LARGEST_BATCH * usual_count)
    relative_sizes = counts / np.maximum(needed_beside_main, needed_among_many)
    relative_sizes[main] = FULL_RELATIVE_SIZE
    return np.where(has_failed, 0.0, np.minimum(relative_sizes, FULL_RELATIVE_SIZE))


def _is_in_other_units(log_sizes: np.ndarray) -> np.ndarray:
    """Return which rows differ in size from the majority by the size check's absolute threshold."""
    no_levels = np.zeros((len(log_sizes), 0), bool)
    majority = MajorityRange.fit(log_sizes, no_levels)
    return majority.excess(log_sizes, no_levels, two_sided=True) >= Size.absolute_threshold


def _units_differ(log_sizes: np.ndarray, levels: np.ndarray) -> bool:
    """Return whether the maps' sizes differ greatly, between levels or between the quartiles."""
    lower_quartile, upper_quartile = np.quantile(log_sizes, [0.25, 0.75])
    medians = [np.median(log_sizes[in_level]) for in_level in levels.T if in_level.any()]
    between_levels = np.ptp(medians) if medians else 0
    return bool(max(between_levels, upper_quartile - lower_quartile) > np.log(_MIXED_UNITS_FROM))
