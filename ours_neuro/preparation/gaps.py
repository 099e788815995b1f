"""Find a real gap between two sets of rows. The long end of a continuum is not one.

A clustering algorithm divides any cohort, whether or not it has subgroups. So both searches here
ask for an almost empty stretch, with rows on each side of it.

``gap_in_numbers`` looks along a few given numbers, such as each map's size. It tests whether the
spacing between sorted values is wider somewhere than it could be by chance.

``gap_in_patterns`` looks along any direction in thousands of features. It alternates between
Fisher's linear discriminant and two-means clustering, from several starts. With so many features
some direction parts any two sets of rows, so a gap counts only if cross-validation confirms it:
each row is placed by a discriminant that was learnt without its person.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import betainc

# The fewest people on each side of a gap, as a rule. Fewer are left to be judged one by one.
SMALLEST_SIDE = 5

# The numbers of rows on each side by which a gap in one number is judged. They grow by 40% at a
# time, so that one of them roughly fits a subgroup of any size.
_WINDOW_SIZES = (SMALLEST_SIDE, 6, 8, *(round(10 * 1.4**power) for power in range(20)))

# Both sides must be over this many times as dense as the gap. The value is a judgement.
_MIN_DENSITY_RATIO = 6

# A side may have one stray row inside the gap for every so many of its rows.
_ROWS_PER_STRAY = 20

# A side of at least this many rows may also have a single stray.
_ONE_STRAY_FROM = 10

# The largest accepted probability of such a gap anywhere in a continuum. It is strict because it
# allows only for the number of rows, and not for the columns and window sizes that are tried.
_MAX_CHANCE = 0.0005

# The emptiness that a gap along a pattern always needs. Normal sides 5 SDs apart have about this.
_BASE_EMPTINESS = 0.5

# The extra emptiness that small sides need, times sqrt(1 / n_smaller + 1 / n_larger). Without it,
# clean cohorts get false batches.
_EMPTINESS_FOR_SMALL_SIDES = 0.45

# The extra emptiness that very unequal sides need, times the log of how far their ratio exceeds
# _UNEQUAL_FROM. There are many ways to pick a few rows out of many.
_EMPTINESS_FOR_UNEQUAL_SIDES = 0.05

# The ratio of the sides at which the smaller one has a tenth of the people.
_UNEQUAL_FROM = 9

# The search uses one principal component for this many rows, so that the discriminant is stable.
_ROWS_PER_COMPONENT = 4

# It uses at most this many components. A difference between subgroups is among the leading ones.
_MAX_COMPONENTS = 16

# The number of tight clusters, of each size, from which the search starts. More only cost time.
_N_CLUSTER_STARTS = 6

# The most rounds of discriminant and clustering from each start.
_MAX_ROUNDS = 8

# Only this many of the emptiest partitions are cross-validated, which is the slow step.
_N_CANDIDATES = 6

# The number of folds in that cross-validation, a customary one.
_N_FOLDS = 10

# When directions are learnt, no row counts as longer than this many times the median length.
_LONGEST_ROW = 2

# The share of the mean variance that is added to each one, so that the discriminant always exists.
_RIDGE = 0.01

# This keeps a divisor above zero without changing any real value.
_EPSILON = 1e-30


@dataclass(frozen=True)
class Gap:
    """A gap along one direction. A row's position is ``features @ weights + offset``.

    Attributes
    ----------
    weights : array of shape (n_features,)
        The direction.
    offset : float
        What is added to the product.
    threshold : float
        The middle of the gap. The rows above it are its upper side.
    positions : array of shape (n_rows,)
        The positions of the rows in which the gap was found. Along a pattern they are the
        cross-validated ones, and so differ a little from what the weights give.
    """

    weights: np.ndarray
    offset: float
    threshold: float
    positions: np.ndarray

    @property
    def emptiness(self) -> float:
        """How clear the gap is; see ``_emptiness``."""
        return _emptiness(self.positions, self.positions > self.threshold)


def _emptiness(positions: np.ndarray, upper: np.ndarray) -> float:
    """Return the share of the way between the two sides' medians that is all but empty.

    ``upper`` is True for the rows of the upper side. The empty stretch runs from the lower side's
    90% point to the upper side's 10% point. The share is about 0.2 wherever a continuum is cut,
    and 0.5 for normal sides that lie 5 SDs apart.
    """
    lower_median, gap_start = np.quantile(positions[~upper], [0.5, 0.9])
    gap_end, upper_median = np.quantile(positions[upper], [0.1, 0.5])
    if upper_median > lower_median:
        return float((gap_end - gap_start) / (upper_median - lower_median))
    return 0.0


def _people_by_side(upper: np.ndarray, people: np.ndarray) -> list[int]:
    """Return the numbers of people on the two sides, the smaller first.

    People are counted instead of rows, because one person's scans make no subgroup.
    """
    return sorted(len(set(people[side].tolist())) for side in (upper, ~upper))


# Gaps in one number


def gap_in_numbers(numbers: np.ndarray, least_widths: np.ndarray, people: np.ndarray) -> Gap | None:
    """Return the clearest gap in any one column, or None if chance could explain it.

    The test is local, so the gap may lie between two of many clusters.

    Parameters
    ----------
    numbers : array of shape (n_rows, n_columns)
        The numbers that describe each row.
    least_widths : array of shape (n_columns,)
        The width in each column up to which a gap is of no interest.
    people : array of shape (n_rows,)
        Whose scan each row is.
    """
    clearest = [
        _clearest_gap(values, least_width)
        for values, least_width in zip(numbers.T, least_widths, strict=True)
    ]
    column = int(np.argmin([chance for chance, _ in clearest]))
    chance, threshold = clearest[column]
    positions = numbers[:, column]

    # The gap could have followed any row, so its chance gets Bonferroni's correction.
    if chance * len(numbers) > _MAX_CHANCE:
        return None
    if min(_people_by_side(positions > threshold, people)) < SMALLEST_SIDE:
        return None

    weights = np.eye(numbers.shape[1])[column]
    return Gap(weights, offset=0.0, threshold=threshold, positions=positions)


def _clearest_gap(values: np.ndarray, least_width: float) -> tuple[float, float]:
    """Return the chance of the clearest gap, at that one place in a continuum, and its middle."""
    ordered = np.sort(values)
    best = (1.0, np.inf)
    for window in _WINDOW_SIZES:
        if 2 * window > len(ordered):
            break
        stray_counts = {0, window // _ROWS_PER_STRAY}
        if window >= _ONE_STRAY_FROM:
            stray_counts.add(1)
        for n_strays in stray_counts:
            best = min(best, _clearest_gap_for_window(ordered, window, n_strays, least_width))
    return float(best[0]), float(best[1])


def _clearest_gap_for_window(
    ordered: np.ndarray, window: int, n_strays: int, least_width: float
) -> tuple[float, float]:
    """Return the chance and the middle of the clearest gap that has ``window`` rows on each side.

    Every cut of the sorted values is tried. The ``n_strays`` rows that are nearest to the cut on
    each side count as lying inside the gap. With a window of 6 and one stray::

        o o o o o        o    |   o         o o o o o
        <-below-><----------width----------><-above->

    Where the density is even, the share that some of the spacings take of the whole stretch has a
    Beta distribution. The chance is the probability that the two sides take so small a share.
    """
    cuts = np.arange(window, len(ordered) - window + 1)
    gap_starts = ordered[cuts - 1 - n_strays]
    gap_ends = ordered[cuts + n_strays]
    width = gap_ends - gap_starts
    below = gap_starts - ordered[cuts - window]
    above = ordered[cuts + window - 1] - gap_ends

    n_gap_spacings = 2 * n_strays + 1
    n_side_spacings = window - 1 - n_strays
    # The gap must be far sparser than *both* sides. A long tail is sparse too, but stays sparse.
    is_sparse = width * n_side_spacings > _MIN_DENSITY_RATIO * n_gap_spacings * np.maximum(
        below, above
    )
    share_of_sides = np.where(
        is_sparse & (width > least_width), 1 - width / (below + above + width + 1e-300), 1
    )

    best = share_of_sides.argmin()
    chance = betainc(2 * n_side_spacings, n_gap_spacings, share_of_sides[best])
    return chance, (gap_starts[best] + gap_ends[best]) / 2


# Gaps along a pattern


class _Partition(NamedTuple):
    """A division of the rows in two, which may lie on the two sides of a gap."""

    # True for the rows of the upper side.
    upper: np.ndarray
    # How clear the gap looks along the direction that was fitted to these same rows.
    emptiness: float


@dataclass(frozen=True)
class _GramPatterns:
    """The rows' patterns as a Gram matrix, on which each fit is fast however many features exist.

    A direction is then given by one weight for each row, and ``gram @ weights`` are the positions
    along it.

    Attributes
    ----------
    gram : array of shape (n_rows, n_rows)
        The products between the centred rows.
    shrinkage : array of shape (n_rows,)
        The factor by which each row is shortened when components are learnt.
    n_components : int
        The most principal components that a fit may use.
    """

    gram: np.ndarray
    shrinkage: np.ndarray
    n_components: int

    def whitening(self, training: np.ndarray) -> np.ndarray:
        """Return the weights for the principal components of the rows where ``training`` is True.

        They have the shape (n_rows, n_kept). ``gram @ weights`` are every row's component scores,
        scaled to about the same variance. Components without any variance are left out.
        """
        from scipy.linalg import eigh

        shrinkage = self.shrinkage[training]
        gram = self.gram[np.ix_(training, training)] * np.outer(shrinkage, shrinkage)
        # Centring a Gram matrix both ways is the same as centring its rows on their mean.
        gram -= gram.mean(axis=0)
        gram -= gram.mean(axis=1, keepdims=True)

        leading = (max(0, len(gram) - self.n_components), len(gram) - 1)
        eigenvalues, eigenvectors = eigh(gram, subset_by_index=leading)
        kept = eigenvalues > 1e-6 * max(eigenvalues[-1], _EPSILON)

        weights = np.zeros((len(self.gram), kept.sum()))
        weights[training] = shrinkage[:, None] * eigenvectors[:, kept] / eigenvalues[kept]
        return weights

    def discriminant(self, upper: np.ndarray, training: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the weights and the offset that best part the two sides of the training rows.

        ``gram @ weights + offset`` is then about 0 for the lower side and 1 for the upper.
        """
        whitening = self.whitening(training)
        scores = self.gram[training] @ whitening
        weights = whitening @ _fisher_direction(scores, upper[training])
        lower_median = float(np.median(self.gram[training & ~upper] @ weights))
        return weights, -lower_median

    def held_out_positions(self, upper: np.ndarray, people: np.ndarray) -> np.ndarray:
        """Return each row's position along a discriminant that was learnt without its person."""
        # Sort the people by their side and deal them out in turn, so that no fold takes a whole
        # side away from the training rows.
        person_of_row = np.unique(people, return_inverse=True)[1]
        upper_shares = np.bincount(person_of_row, weights=upper) / np.bincount(person_of_row)
        person_ranks = np.argsort(np.argsort(upper_shares, kind="stable"))
        folds = (person_ranks % _N_FOLDS)[person_of_row]

        positions = np.empty(len(upper))
        for fold in range(_N_FOLDS):
            held_out = folds == fold
            weights, offset = self.discriminant(upper, training=~held_out)
            positions[held_out] = self.gram[held_out] @ weights + offset
        return positions


def gap_in_patterns(patterns: np.ndarray, smallest_side: int, people: np.ndarray) -> Gap | None:
    """Return a gap along some direction that cross-validation confirms, or None.

    Parameters
    ----------
    patterns : array of shape (n_rows, n_features)
        The rows' values, on similar scales and without NaN.
    smallest_side : int
        The fewest people that each side must have.
    people : array of shape (n_rows,)
        Whose scan each row is.
    """
    centre = np.median(patterns, axis=0)
    centred = patterns - centre
    products = _GramPatterns(
        gram=(centred @ centred.T).astype(float),
        shrinkage=_shrinkage(centred),
        n_components=min(len(patterns) // _ROWS_PER_COMPONENT, _MAX_COMPONENTS),
    )

    for upper, emptiness in _best_partitions(products, smallest_side):
        n_smaller, n_larger = _people_by_side(upper, people)
        least_emptiness = _least_emptiness(n_smaller, n_larger)
        if emptiness < least_emptiness or n_smaller < smallest_side:
            continue

        positions = products.held_out_positions(upper, people)
        threshold = _middle_of_gap(positions, upper)
        is_confirmed = (
            _emptiness(positions, upper) >= least_emptiness
            and min(_people_by_side(positions > threshold, people)) >= smallest_side
        )
        if is_confirmed:
            # New rows are placed by a fit to all the rows, with weights on the features.
            row_weights, offset = products.discriminant(upper, training=np.ones(len(upper), bool))
            weights = centred.T @ row_weights
            uncentred_offset = float(offset - centre @ weights)
            return Gap(weights, offset=uncentred_offset, threshold=threshold, positions=positions)
    return None


def _least_emptiness(n_smaller: int, n_larger: int) -> float:
    """Return the emptiness that a gap needs between sides with these numbers of people.

    Small sides lie apart by chance more often, above all if they are under a tenth of the people.
    """
    for_small_sides = _EMPTINESS_FOR_SMALL_SIDES * np.sqrt(1 / n_smaller + 1 / n_larger)
    imbalance = max(n_larger / n_smaller / _UNEQUAL_FROM, 1)
    for_unequal_sides = _EMPTINESS_FOR_UNEQUAL_SIDES * np.log(imbalance)
    return float(_BASE_EMPTINESS + for_small_sides + for_unequal_sides)


def _middle_of_gap(positions: np.ndarray, upper: np.ndarray) -> float:
    """Return the middle of the widest empty stretch between the two sides' medians."""
    lower_median = np.median(positions[~upper])
    upper_median = np.median(positions[upper])
    between = positions[(positions > lower_median) & (positions < upper_median)]
    points = np.sort([lower_median, upper_median, *between])
    widest = np.diff(points).argmax()
    return float(points[widest : widest + 2].mean())


def _shrinkage(rows: np.ndarray) -> np.ndarray:
    """Return a factor of at most 1 for each row, so that no wild row becomes a direction itself."""
    lengths = np.linalg.norm(rows, axis=1)
    return np.minimum(1, _LONGEST_ROW * np.median(lengths) / np.maximum(lengths, _EPSILON))


def _best_partitions(products: _GramPatterns, smallest_side: int) -> list[_Partition]:
    """Return a few distinct partitions that may have a gap, the emptiest first."""
    whitening = products.whitening(training=np.ones(len(products.gram), bool))
    if not whitening.size:
        return []
    scores = products.gram @ whitening
    scores -= np.median(scores, axis=0)
    scores /= np.quantile(np.abs(scores), 0.9, axis=0) + _EPSILON

    # A large subgroup shows along one component, and a small one as a few rows that are much alike.
    starts = [_two_means(component, smallest_side) for component in scores.T]
    starts += _tight_clusters(products.gram, smallest_side)

    distinct = {}
    for start in starts:
        if start.all():
            continue
        partition = _refine_partition(scores, start, smallest_side)
        # The key is the same whichever side is called the upper one.
        key = (partition.upper ^ partition.upper[0]).tobytes()
        distinct[key] = partition
    return sorted(distinct.values(), key=lambda partition: -partition.emptiness)[:_N_CANDIDATES]


def _tight_clusters(gram: np.ndarray, smallest_side: int) -> Iterator[np.ndarray]:
    """Yield masks of rows that point the same way. Each is one row and its nearest neighbours.

    They come in two sizes: the smallest side, and an eighth of the rows if that is more.
    """
    lengths = np.sqrt(np.diag(gram)) + _EPSILON
    cosines = gram / np.outer(lengths, lengths)
    for size in {smallest_side, max(smallest_side, len(gram) // 8)}:
        # The cosine of each row with the furthest member of the cluster around it.
        tightness = np.partition(cosines, -size, axis=1)[:, -size]
        taken = np.zeros(len(gram), bool)
        for _ in range(_N_CLUSTER_STARTS):
            seed_row = np.argmax(np.where(taken, -np.inf, tightness))
            cluster = cosines[seed_row] >= tightness[seed_row]
            taken |= cluster
            yield cluster


def _refine_partition(scores: np.ndarray, upper: np.ndarray, smallest_side: int) -> _Partition:
    """Find the direction that best parts the sides, and the best sides along it, in turn."""
    for _ in range(_MAX_ROUNDS):
        positions = scores @ _fisher_direction(scores, upper)
        previous = upper
        upper = _two_means(positions, smallest_side)
        if np.array_equal(previous, upper):
            break
    return _Partition(upper, _emptiness(positions, upper))


def _two_means(positions: np.ndarray, smallest_side: int) -> np.ndarray:
    """Return which rows lie above the best cut that leaves ``smallest_side`` rows on each side.

    The best cut has the largest sum of squares between the sides. That is two-means clustering,
    which in one dimension is solved exactly by trying every cut.
    """
    n_rows = len(positions)
    order = np.argsort(positions)
    ordered = positions[order]
    # Clip the ends, so that a few far rows cannot draw the cut towards themselves.
    n_clipped = smallest_side // 2
    ordered = ordered.clip(ordered[n_clipped], ordered[-1 - n_clipped])

    lower_sizes = np.arange(smallest_side, n_rows - smallest_side + 1)
    lower_sums = np.cumsum(ordered - ordered.mean())[lower_sizes - 1]
    separations = lower_sums**2 / (lower_sizes * (n_rows - lower_sizes))
    n_lower = lower_sizes[np.argmax(separations)]

    upper = np.ones(n_rows, bool)
    upper[order[:n_lower]] = False
    return upper


def _fisher_direction(scores: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return Fisher's linear discriminant for ``scores``, of shape (n_rows, n_components).

    It is made robust by taking medians for the two centres, and by shortening far rows. It is
    scaled so that the upper side's centre lies 1 above the lower side's.
    """
    centres = np.array([np.median(scores[side], axis=0) for side in (~upper, upper)])
    difference = centres[1] - centres[0]

    within = scores - centres[upper.astype(int)]
    within *= _shrinkage(within)[:, None]
    scatter = within.T @ within
    scatter += (_RIDGE * np.trace(scatter) / len(scatter) + _EPSILON) * np.eye(len(scatter))

    direction = np.linalg.solve(scatter, difference)
    separation = direction @ difference
    return direction / separation if separation != 0 else direction
