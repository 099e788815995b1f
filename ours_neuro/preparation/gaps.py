"""Find a real gap between two sets of rows. The long end of a continuum is none."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import betainc

SMALLEST_SIDE = 5
_DENSER = 6  # how many times denser than a gap in one number both its sides must be
_STRAYS = 20  # one in so many of a side's rows may lie in that gap
_CHANCE = 0.0005  # of such a gap in a continuum
_EMPTY, _EMPTY_BY_CHANCE, _EMPTY_BY_CHOICE = 0.5, 0.45, 0.05  # see ``_least_emptiness``
_ROWS_PER_DIMENSION, _MOST_DIMENSIONS = 4, 16
_STEPS, _STARTS, _CONFIRMED, _FOLDS = 8, 6, 6, 10
_LONGEST_ROW = 2  # times the median, when directions are learnt


@dataclass(frozen=True)
class Gap:
    """``features @ weights + offset`` is a row's position. Those above ``threshold`` part."""

    weights: np.ndarray
    offset: float
    threshold: float
    positions: np.ndarray  # of the rows in which it was found, each held out

    @property
    def emptiness(self) -> float:
        return _emptiness(self.positions, self.positions > self.threshold)


def gap_in_numbers(numbers: np.ndarray, least_widths: np.ndarray, people: np.ndarray) -> Gap | None:
    """The clearest gap in any one column. It may lie between two of many clusters."""
    found = [_clearest_gap(*each) for each in zip(numbers.T, least_widths, strict=True)]
    column = int(np.argmin([chance for chance, _ in found]))
    chance, threshold = found[column]
    if (
        chance * len(numbers) > _CHANCE
        or _sizes(numbers[:, column] > threshold, people)[0] < SMALLEST_SIDE
    ):
        return None
    return Gap(np.eye(numbers.shape[1])[column], 0.0, threshold, numbers[:, column])


def _sizes(upper: np.ndarray, people: np.ndarray) -> list[int]:
    """Of the smaller side and the larger, in people: one person's scans make no subgroup."""
    return sorted(len(set(people[side].tolist())) for side in (upper, ~upper))


def _clearest_gap(values: np.ndarray, least_width: float) -> tuple[float, float]:
    """The chance of that gap at one place in a continuum, and its middle.

    Where the density is even, a run of spacings takes a Beta share of a longer run. Each gap
    is judged by as many rows on each of its sides.
    """
    ordered, best = np.sort(values), (1.0, np.inf)
    sides = {SMALLEST_SIDE, 6, 8, *(round(10 * 1.4**power) for power in range(20))}
    for side in (each for each in sides if 2 * each <= len(ordered)):
        cuts = np.arange(side, len(ordered) - side + 1)
        for strays in {0, side // _STRAYS, int(side >= 10)}:
            low, high = ordered[cuts - 1 - strays], ordered[cuts + strays]
            below, above = low - ordered[cuts - side], ordered[cuts + side - 1] - high
            inside, outside, width = 2 * strays + 1, side - 1 - strays, high - low
            empty = width * outside > _DENSER * inside * np.maximum(below, above)
            shares = np.where(
                empty & (width > least_width), 1 - width / (below + above + width + 1e-300), 1
            )
            at = shares.argmin()
            best = min(best, (betainc(2 * outside, inside, shares[at]), (low[at] + high[at]) / 2))
    return float(best[0]), float(best[1])


def _emptiness(positions: np.ndarray, upper: np.ndarray) -> float:
    """The share of the way between the sides' medians that is all but empty.

    It is about 0.2 wherever a continuum is cut, and 0.5 for normal sides 5 SD apart.
    """
    (low, low_end), (high_start, high) = (
        np.quantile(positions[~upper], [0.5, 0.9]),
        np.quantile(positions[upper], [0.1, 0.5]),
    )
    return float((high_start - low_end) / (high - low)) if high > low else 0.0


def gap_in_patterns(patterns: np.ndarray, side: int, people: np.ndarray) -> Gap | None:
    """A gap along some direction, which people who had no part in that direction confirm.

    Each ``side`` has at least so many people.
    """
    everyone, middle = np.ones(len(patterns), bool), np.median(patterns, axis=0)
    centred = patterns - middle
    shrink, gram = _shrinkage(centred), (centred @ centred.T).astype(float)
    count = min(len(patterns) // _ROWS_PER_DIMENSION, _MOST_DIMENSIONS)
    whitening = _whitening(gram, shrink, everyone, count)
    if not whitening.size:
        return None
    splits = {
        (upper ^ upper[0]).tobytes(): (e, upper)
        for e, upper in _splits(gram @ whitening, gram, side)
    }
    for emptiness, upper in sorted(splits.values(), key=lambda each: -each[0])[:_CONFIRMED]:
        least = _least_emptiness(*_sizes(upper, people))
        if emptiness < least or _sizes(upper, people)[0] < side:
            continue
        positions = _held_out_positions(gram, shrink, upper, count, people)
        threshold = _middle_of_gap(positions, upper)
        if (
            _emptiness(positions, upper) >= least
            and _sizes(positions > threshold, people)[0] >= side
        ):
            weights, offset = _discriminant(gram, shrink, upper, everyone, count)
            direction = centred.T @ weights
            return Gap(direction, float(offset - middle @ direction), threshold, positions)
    return None


def _least_emptiness(smaller: int, larger: int) -> float:
    """Small sides lie apart by chance more often, above all if under a tenth of the rows."""
    by_chance = _EMPTY_BY_CHANCE * np.sqrt(1 / smaller + 1 / larger)
    return float(_EMPTY + by_chance + _EMPTY_BY_CHOICE * np.log(max(larger / smaller / 9, 1)))


def _middle_of_gap(positions: np.ndarray, upper: np.ndarray) -> float:
    start, end = np.median(positions[~upper]), np.median(positions[upper])
    between = np.sort([start, end, *positions[(positions > start) & (positions < end)]])
    at = np.diff(between).argmax()
    return float(between[at : at + 2].mean())


def _shrinkage(rows: np.ndarray) -> np.ndarray:
    """Factors that keep a wild row from becoming a direction of its own."""
    lengths = np.linalg.norm(rows, axis=1)
    return np.minimum(1, _LONGEST_ROW * np.median(lengths) / np.maximum(lengths, 1e-30))


def _whitening(gram: np.ndarray, shrink: np.ndarray, rows: np.ndarray, count: int) -> np.ndarray:
    """Weights that turn the Gram matrix into scores on the rows' leading components."""
    from scipy.linalg import eigh

    own = gram[np.ix_(rows, rows)] * np.outer(shrink[rows], shrink[rows])
    own -= own.mean(axis=0)
    own -= own.mean(axis=1, keepdims=True)
    values, vectors = eigh(own, subset_by_index=(max(0, len(own) - count), len(own) - 1))
    real = values > 1e-6 * max(values[-1], 1e-30)
    weights = np.zeros((len(gram), real.sum()))
    weights[rows] = shrink[rows, None] * vectors[:, real] / values[real]
    return weights


def _splits(scores: np.ndarray, gram: np.ndarray, side: int) -> Iterator[tuple[float, np.ndarray]]:
    """Splits in two. They start from each component, and from rows that are much alike."""
    white = scores - np.median(scores, axis=0)
    white /= np.quantile(np.abs(white), 0.9, axis=0) + 1e-30
    lengths = np.sqrt(np.diag(gram)) + 1e-30
    cosines, starts = (
        gram / np.outer(lengths, lengths),
        [_two_means(each, side) for each in white.T],
    )
    for size in {side, max(side, len(gram) // 8)}:
        least = np.partition(cosines, -size, axis=1)[:, -size]
        taken = np.zeros(len(gram), bool)
        for _ in range(_STARTS):
            row = np.argmax(np.where(taken, -np.inf, least))
            starts.append(cosines[row] >= least[row])
            taken |= starts[-1]
    for upper in (each for each in starts if not each.all()):
        for _ in range(_STEPS):
            positions = white @ _fisher(white, upper)
            previous, upper = upper, _two_means(positions, side)
            if np.array_equal(previous, upper):
                break
        yield _emptiness(positions, upper), upper


def _two_means(positions: np.ndarray, side: int) -> np.ndarray:
    """The upper side of the best split, in which neither side is too small."""
    order = np.argsort(positions)
    ordered, n_rows = positions[order], len(positions)
    ordered = ordered.clip(ordered[side // 2], ordered[-1 - side // 2])
    counts = np.arange(side, n_rows - side + 1)
    sums = np.cumsum(ordered - ordered.mean())[counts - 1]
    upper = np.ones(n_rows, bool)
    upper[order[: counts[np.argmax(sums**2 / (counts * (n_rows - counts)))]]] = False
    return upper


def _fisher(scores: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Fisher's discriminant, with the lower side at 0 and the upper at 1 once it is centred."""
    centres = np.array([np.median(scores[side], axis=0) for side in (~upper, upper)])
    within = scores - centres[upper.astype(int)]
    within *= _shrinkage(within)[:, None]
    scatter, difference = within.T @ within, centres[1] - centres[0]
    scatter += (0.01 * np.trace(scatter) / len(scatter) + 1e-30) * np.eye(len(scatter))
    direction = np.linalg.solve(scatter, difference)
    return direction / (direction @ difference or 1)


def _discriminant(
    gram: np.ndarray, shrink: np.ndarray, upper: np.ndarray, rows: np.ndarray, count: int
) -> tuple[np.ndarray, float]:
    """Learnt on ``rows``: ``gram @ weights + offset`` is each row's position."""
    whitening = _whitening(gram, shrink, rows, count)
    weights = whitening @ _fisher(gram[rows] @ whitening, upper[rows])
    return weights, -float(np.median(gram[rows & ~upper] @ weights))


def _held_out_positions(
    gram: np.ndarray, shrink: np.ndarray, upper: np.ndarray, count: int, people: np.ndarray
) -> np.ndarray:
    codes = np.unique(people, return_inverse=True)[1]
    shares, positions = np.bincount(codes, upper) / np.bincount(codes), np.empty(len(upper))
    folds = (np.argsort(np.argsort(shares, kind="stable")) % _FOLDS)[codes]
    for fold in range(_FOLDS):
        weights, offset = _discriminant(gram, shrink, upper, folds != fold, count)
        positions[folds == fold] = gram[folds == fold] @ weights + offset
    return positions
