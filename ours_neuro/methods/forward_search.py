"""Find multivariate outliers by the forward search (Riani, Atkinson and Cerioli, 2009).

A subset starts from rows near the centre and grows by one row at each step, always to the rows
that are nearest to it. Outliers therefore come last. Just before the first of them enters, the
least distance of a row outside the subset jumps. That curve is compared with its *envelopes*, the
quantiles that it has in a normal sample (Riani and Atkinson, 2007). A step at which it leaves them
is a *signal*. The rules for a signal are those of the FSDA toolbox.

A step is named by the size of its subset, which is m in those papers.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ours_neuro.declaration import require
from ours_neuro.errors import DataError
from ours_neuro.methods.inputs import require_size, squared_distances, tall_matrix
from ours_neuro.methods.ogk import ogk

# The envelopes that the rules use, as standard normal scores.
_Z_1 = special.ndtri(0.01)
_Z_99 = special.ndtri(0.99)
_Z_99_9 = special.ndtri(0.999)
_Z_99_99 = special.ndtri(0.9999)
_Z_99_999 = special.ndtri(0.99999)

# The search needs this many more rows than columns, to leave a few steps to watch.
_SPARE_ROWS = 6
# By default, the curve is watched from this share of the rows. Earlier steps are unstable.
_WATCHED_FROM = 0.6
# A positive number near the smallest float, which keeps divisions and logarithms finite.
_TINY = 1e-300
# Below this, a probability is close to underflow and is found from a series instead.
_UNDERFLOW = 1e-290


@dataclass(frozen=True)
class Curve:
    """The least distance of a row outside the subset, at each step of the search.

    The methods take a sample size ``n``, which is ``n_rows`` by default. They return a value for
    each step below ``n``. A smaller ``n`` shows whether the first ``n`` rows to enter are normal.

    Attributes
    ----------
    steps : array of shape (n_steps,)
        The subset's size at each step that was watched.
    distances : array of shape (n_steps,)
        The least Mahalanobis distance, not squared, of a row outside that subset.
    n_rows, n_columns : int
        The shape of the table.
    """

    steps: np.ndarray
    distances: np.ndarray
    n_rows: int
    n_columns: int

    def envelope(self, probability: float, n: int | None = None) -> np.ndarray:
        """Return the distances that a normal sample's curve stays below with this probability."""
        n = n or self.n_rows
        steps = self.steps[self.steps < n]
        # The nearest row outside is the (m + 1)th of n, so its quantile has a beta distribution.
        quantiles = special.betaincinv(steps + 1, n - steps, probability)
        f_values = special.fdtri(self.n_columns, steps - self.n_columns, quantiles)
        return np.sqrt(_f_scale(steps, n, self.n_columns) * f_values)

    def normal_coordinates(self, n: int | None = None) -> np.ndarray:
        """Return the curve as standard normal scores, in which every envelope is a level line."""
        n = n or self.n_rows
        steps = self.steps[self.steps < n]
        f_values = self.distances[: len(steps)] ** 2 / _f_scale(steps, n, self.n_columns)
        f_upper = special.fdtrc(self.n_columns, steps - self.n_columns, f_values)
        f_lower = special.fdtr(self.n_columns, steps - self.n_columns, f_values)

        # Each tail is computed by itself, since only the smaller of the two is precise.
        log_upper = _log_beta_cdf(n - steps, steps + 1, f_upper)
        log_lower = _log_beta_cdf(steps + 1, n - steps, f_lower)
        signs = np.where(log_upper < log_lower, -1, 1)
        return signs * special.ndtri_exp(np.minimum(log_upper, log_lower))

    def confidence(self, n: int | None = None) -> np.ndarray:
        """Return the probability of the envelope on which each step lies."""
        return special.ndtr(self.normal_coordinates(n))


@dataclass(frozen=True)
class ForwardSearchResult:
    """What `forward_search` returns.

    Attributes
    ----------
    curve : Curve
        The minimum distance at each step, with its envelopes.
    signal : int or None
        The step at which outliers were first signalled.
    outliers : array of int
        Row indices.
    squared_distances : array
        Each row's squared Mahalanobis distance from the rows that are not outliers.
    """

    curve: Curve
    signal: int | None
    outliers: np.ndarray
    squared_distances: np.ndarray


def forward_search(X: Any, *, start: int | None = None, core: Any = None) -> ForwardSearchResult:
    """Find outliers by growing a subset from the centre of the data, one row at a time.

    Parameters
    ----------
    X : array of shape (n_rows, n_columns)
        Finite numbers, with more rows than columns.
    start : int or None
        The subset size from which the search is watched; by default, 60% of the rows.
    core : array of int or None
        The first subset's rows; by default, the nearest by OGK. The early part of the curve
        depends on it.

    Returns
    -------
    ForwardSearchResult
        The outliers, and the curve that shows them.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(100, 4))
    >>> X[7] += 10
    >>> forward_search(X).outliers
    array([7])
    """
    X = tall_matrix(X, "The forward search", spare_rows=_SPARE_ROWS)
    require_size("forward-search", X.shape)
    n_rows, n_columns = X.shape
    if start is None:
        start = max(n_columns + 2, int(_WATCHED_FROM * n_rows))
    require(n_columns < start < n_rows - 2, "start", f"{n_columns + 1} to {n_rows - 3}", start)
    _require_full_rank(X)

    first_subset = np.unique(_central_rows(X, start) if core is None else core)
    first_size = len(first_subset)
    require(n_columns < first_size <= start, "core", f"{n_columns + 1} to {start} rows", first_size)

    curve = _trace_curve(X, first_subset, start)
    signal = _find_signal(curve)
    if signal is None:
        inliers = np.arange(n_rows)
    else:  # searching again is cheaper than keeping every subset
        n_inliers = _count_inliers(curve, signal)
        inliers = next(subset for subset, _ in _grow(X, first_subset) if len(subset) == n_inliers)

    return ForwardSearchResult(
        curve=curve,
        signal=signal,
        outliers=np.setdiff1d(np.arange(n_rows), inliers),
        squared_distances=_squared_distances_from(X, inliers),
    )


def _require_full_rank(X: np.ndarray) -> None:
    """Raise a `DataError` if a column is constant or follows from the others."""
    standardised = (X - X.mean(axis=0)) / np.maximum(X.std(axis=0), _TINY)
    if np.linalg.matrix_rank(standardised) < X.shape[1]:
        raise DataError("The forward search needs columns that are not collinear. Leave some out.")


def _central_rows(X: np.ndarray, max_size: int) -> np.ndarray:
    """Return the default first subset: about the quarter of the rows that OGK finds nearest."""
    n_rows, n_columns = X.shape
    size = min(max_size, max(2 * n_columns + 1, n_rows // 4))
    return np.argsort(ogk(X).raw_squared_distances)[:size]


def _squared_distances_from(X: np.ndarray, subset: np.ndarray) -> np.ndarray:
    """Return every row's squared Mahalanobis distance from the rows with these indices."""
    rows = X[subset]
    return squared_distances(X, rows.mean(axis=0), np.atleast_2d(np.cov(rows.T)))


def _grow(X: np.ndarray, subset: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each step's subset and every row's squared distance from it, until one row is left."""
    for size in range(len(subset), len(X)):
        distances = _squared_distances_from(X, subset)
        yield subset, distances
        subset = np.argpartition(distances, size)[: size + 1]


def _trace_curve(X: np.ndarray, first_subset: np.ndarray, start: int) -> Curve:
    """Run the search, and return its curve from the step ``start`` on."""
    n_rows, n_columns = X.shape
    least_squared_distances = [
        np.delete(distances, subset).min()
        for subset, distances in _grow(X, first_subset)
        if len(subset) >= start
    ]
    return Curve(
        steps=np.arange(start, n_rows),
        distances=np.sqrt(least_squared_distances),
        n_rows=n_rows,
        n_columns=n_columns,
    )


def _find_signal(curve: Curve) -> int | None:
    """Return the first step that gives a valid signal, or None.

    One value must lie far outside the envelopes, or three in a row less far. FSDA's rule for
    that differs between the central part of the search, its final part, and its last two steps.
    """
    n_rows = curve.n_rows
    z = curve.normal_coordinates()
    final_part_start = n_rows - int(13 * np.sqrt(n_rows / 200))  # FSDA's formula
    last_envelope = curve.envelope(0.99)[-1]

    for index in range(1, len(curve.steps)):
        step = int(curve.steps[index])
        if step == n_rows - 1:
            return step if z[index] > _Z_99 else None

        triple = z[index - 1 : index + 2]
        if step == n_rows - 2:
            is_signal = z[index] > _Z_99_9
        elif z[index] > _Z_99_999 or curve.distances[index] > last_envelope:
            is_signal = True
        elif step < final_part_start:
            is_signal = triple.min() > _Z_99_99
        else:
            higher_neighbour = max(z[index - 1], z[index + 1])
            is_signal = min(z[index], higher_neighbour) > _Z_99_9 and triple.min() > _Z_99

        if is_signal and _is_valid_signal(curve, z, index):
            return step
    return None


def _is_valid_signal(curve: Curve, z: np.ndarray, index: int) -> bool:
    """Return whether the signal at this index of the curve stands. ``z`` is the curve's scores.

    A signal is false if its distance would be unusually small for the last row of a sample that
    ended there. But it always stands if it is extreme, or if the curve later dips, as it does
    once a cluster of outliers has entered the subset.
    """
    is_extreme = z[index - 1 : index + 2].min() > _Z_99_999
    dips_later = (z[index + 1 :] < _Z_1).any()
    if is_extreme or dips_later:
        return True
    step = int(curve.steps[index])
    return curve.normal_coordinates(step + 1)[index] >= _Z_1


def _count_inliers(curve: Curve, signal: int) -> int:
    """Return the size of the largest subset that still looks like a normal sample.

    From just before the signal, the envelopes are redrawn for ever larger samples, until the
    curve leaves them.
    """
    signal_index = signal - curve.steps[0]
    smallest_size = max(signal - 1, curve.steps[0] + 1)
    for sample_size in range(smallest_size, curve.n_rows + 1):
        z = curve.normal_coordinates(sample_size)
        if (z[-3:] > _Z_99).any() or (z[signal_index:] > _Z_99_9).any():
            return sample_size - 1
    return curve.n_rows - 1


def _f_scale(steps: np.ndarray, n_rows: int, n_columns: int) -> np.ndarray:
    """Return, for each step, the factor that turns an F variate into a squared distance.

    The subset holds only the nearest rows, so its covariance is too small by ``consistency``.
    """
    cutoff = special.chdtri(n_columns, 1 - steps / n_rows)
    consistency = n_rows / steps * special.chdtr(n_columns + 2, cutoff)
    return n_columns * (steps**2 - 1) / (steps * (steps - n_columns)) / consistency


def _log_beta_cdf(a: np.ndarray, b: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the logarithm of the beta distribution function, even where that would underflow."""
    x = np.clip(x, _TINY, 1 - 1e-16)
    direct = special.betainc(a, b, x)

    # The leading term of the series, with its tail summed as if it were geometric.
    log_series = a * np.log(x) + b * np.log1p(-x) - np.log(a) - special.betaln(a, b)
    term_ratio = x * (a + b) / (a + 1)
    log_series -= np.log(np.maximum(1 - term_ratio, 1e-9))
    return np.where(direct > _UNDERFLOW, np.log(np.maximum(direct, _UNDERFLOW)), log_series)
