"""The forward search for multivariate outliers (Riani, Atkinson and Cerioli, 2009)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ours_neuro.errors import DataError
from ours_neuro.methods.inputs import require_size, squared_distances, tall_matrix
from ours_neuro.methods.ogk import ogk
from ours_neuro.options import require

_Z1, _Z99, _Z999, _Z9999, _Z99999 = special.ndtri([0.01, 0.99, 0.999, 0.9999, 0.99999])


@dataclass(frozen=True)
class Curve:
    """The least distance of a row outside the subset, at each subset size."""

    steps: np.ndarray
    distances: np.ndarray
    n_rows: int
    n_columns: int

    def envelope(self, probability: float, n: int | None = None) -> np.ndarray:
        """At the steps below ``n``, for a sample of that size."""
        n = n or self.n_rows
        return _envelope(self.steps[self.steps < n], n, self.n_columns, probability)

    def normal_coordinates(self, n: int | None = None) -> np.ndarray:
        """The curve as standard normal scores, for a sample of size ``n``."""
        n = n or self.n_rows
        steps = self.steps[self.steps < n]
        return _normal_coordinates(self.distances[: len(steps)], steps, n, self.n_columns)

    def confidence(self, n: int | None = None) -> np.ndarray:
        """The probability of the envelope on which each step lies."""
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
        Each row's squared Mahalanobis distance from the rows that are no outliers.
    """

    curve: Curve
    signal: int | None
    outliers: np.ndarray
    squared_distances: np.ndarray


def forward_search(X: Any, *, start: int | None = None, core: Any = None) -> ForwardSearchResult:
    """Find outliers by growing a subset from a robust core, one row at a time.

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
    X = tall_matrix(X, "The forward search", spare_rows=6)
    require_size("forward-search", X.shape)
    n, v = X.shape
    start = max(v + 2, int(0.6 * n)) if start is None else start
    require(v < start < n - 2, "start", f"{v + 1} to {n - 3}", start)
    if np.linalg.matrix_rank((X - X.mean(axis=0)) / np.maximum(X.std(axis=0), 1e-300)) < v:
        raise DataError("The forward search needs columns that are not collinear. Leave some out.")
    if core is None:
        core = np.argsort(ogk(X).raw_squared_distances)[: min(start, max(2 * v + 1, n // 4))]
    core = np.unique(core)
    require(v < len(core) <= start, "core", f"{v + 1} to {start} rows", len(core))

    least = [np.delete(d, subset).min() for subset, d in _search(X, core) if len(subset) >= start]
    curve = Curve(np.arange(start, n), np.sqrt(least), n, v)
    signal = _find_signal(curve)
    clean = np.arange(n)
    if signal is not None:  # searching again is cheaper than keeping every subset
        size = _clean_size(curve, signal)
        clean = next(subset for subset, _ in _search(X, core) if len(subset) == size)
    return ForwardSearchResult(
        curve, signal, np.setdiff1d(np.arange(n), clean), _distances(X, clean)
    )


def _distances(X: np.ndarray, subset: np.ndarray) -> np.ndarray:
    return squared_distances(X, X[subset].mean(axis=0), np.atleast_2d(np.cov(X[subset].T)))


def _search(X: np.ndarray, subset: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for size in range(len(subset), len(X)):
        distances = _distances(X, subset)
        yield subset, distances
        subset = np.argpartition(distances, size)[: size + 1]


def _find_signal(curve: Curve) -> int | None:
    n, z = curve.n_rows, curve.normal_coordinates()
    final_part, last_envelope = n - int(13 * np.sqrt(n / 200)), curve.envelope(0.99)[-1]
    for at, m in list(enumerate(curve.steps.tolist()))[1:]:
        three = z[at - 1 : at + 2]
        single = z[at] > _Z99999 or curve.distances[at] > last_envelope
        if m == n - 1:
            return m if z[at] > _Z99 else None
        if m == n - 2:
            signalled = z[at] > _Z999
        elif m < final_part:
            signalled = single or three.min() > _Z9999
        else:
            signalled = single or (min(z[at], three[::2].max()) > _Z999 and three.min() > _Z99)
        if signalled:
            certain = three.min() > _Z99999 or (z[at + 1 :] < _Z1).any()
            if certain or curve.normal_coordinates(m + 1)[at] >= _Z1:
                return m
    return None


def _clean_size(curve: Curve, signal: int) -> int:
    """Redraw the envelopes for ever larger samples, until the curve leaves them."""
    first = signal - curve.steps[0]
    for n in range(max(signal - 1, curve.steps[0] + 1), curve.n_rows + 1):
        z = curve.normal_coordinates(n)
        if (z[-3:] > _Z99).any() or (z[first:] > _Z999).any():
            return n - 1
    return curve.n_rows - 1


def _scale(m: np.ndarray, n: int, v: int) -> np.ndarray:
    """What turns an F variate into a squared distance, given that the subset is truncated."""
    consistency = n / m * special.chdtr(v + 2, special.chdtri(v, 1 - m / n))
    return v * (m**2 - 1) / (m * (m - v)) / consistency


def _envelope(m: np.ndarray, n: int, v: int, probability: float) -> np.ndarray:
    """The distribution of the minimum distance (Riani and Atkinson, 2007)."""
    quantile = special.betaincinv(m + 1, n - m, probability)
    return np.sqrt(_scale(m, n, v) * special.fdtri(v, m - v, quantile))


def _normal_coordinates(distances: np.ndarray, m: np.ndarray, n: int, v: int) -> np.ndarray:
    """Each tail is computed for itself, and in logs where it would underflow."""
    ratio = distances**2 / _scale(m, n, v)
    upper = _log_beta_tail(n - m, m + 1, special.fdtrc(v, m - v, ratio))
    lower = _log_beta_tail(m + 1, n - m, special.fdtr(v, m - v, ratio))
    return np.where(upper < lower, -1, 1) * special.ndtri_exp(np.minimum(upper, lower))


def _log_beta_tail(a: np.ndarray, b: np.ndarray, x: np.ndarray) -> np.ndarray:
    x = np.clip(x, 1e-300, 1 - 1e-16)
    direct = special.betainc(a, b, x)
    # The leading term of the series, with its tail summed as if it were geometric.
    series = a * np.log(x) + b * np.log1p(-x) - np.log(a) - special.betaln(a, b)
    series -= np.log(np.maximum(1 - x * (a + b) / (a + 1), 1e-9))
    return np.where(direct > 1e-290, np.log(np.maximum(direct, 1e-290)), series)
