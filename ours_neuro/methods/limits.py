"""Critical limits for PCA's two distances (Pomerantsev and Rodionova; Jackson and Mudholkar)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import chdtri, fdtri, ndtri

from ours_neuro.calibration.categories import categories
from ours_neuro.errors import DataError
from ours_neuro.options import LIMIT_TYPES, MethodOptions, VerdictOptions, require, require_choice


@dataclass(frozen=True)
class CriticalLimits:
    """A PCA with its critical limits, as `critical_limits` returns it.

    Attributes
    ----------
    kind : str
        How the limits were estimated.
    centre, scale, loadings, variances : array
        The PCA.
    h_limits, q_limits : array of shape (4, n_components)
        For the score distance h and the orthogonal distance q, a column per component count.
        The rows are the extreme limit, the outlier limit, the scale u₀ and the degrees of freedom.
    """

    kind: str
    centre: np.ndarray
    scale: np.ndarray
    loadings: np.ndarray
    variances: np.ndarray
    h_limits: np.ndarray
    q_limits: np.ndarray

    def distances(self, X: Any) -> tuple[np.ndarray, np.ndarray]:
        """Score distance h and orthogonal distance q, for every component count."""
        scaled = (np.atleast_2d(np.asarray(X, float)) - self.centre) / self.scale
        return _distances(scaled, self.loadings, self.variances)

    def full_distance(self, X: Any) -> np.ndarray:
        """Both distances in one χ² variate, for every component count."""
        h, q = self.distances(X)
        (h0, h_degrees), (q0, q_degrees) = self.h_limits[2:], self.q_limits[2:]
        return h_degrees * h / h0 + q_degrees * q / q0

    def excess(self, X: Any) -> np.ndarray:
        """With all components: each row's distance over the extreme and the outlier limit."""
        h, q = (each[:, -1] for each in self.distances(X))
        ratios = h / self.h_limits[:2, -1:], q / self.q_limits[:2, -1:]
        return np.add(*ratios) if self.kind.startswith("dd") else np.maximum(*ratios)

    def categorize(self, X: Any) -> np.ndarray:
        """With all components: "regular", "extreme" or "outlier" for each row."""
        extreme, outlier = self.excess(X) > 1
        return categories(outlier, extreme)


def critical_limits(
    X: Any,
    n_components: int,
    *,
    kind: str = MethodOptions.limit_type,
    alpha: float = VerdictOptions.alpha,
    gamma: float = MethodOptions.gamma,
    scale: bool = False,
) -> CriticalLimits:
    """Fit PCA, and the limits beyond which a row's two distances are extreme or outlying.

    Parameters
    ----------
    X : array of shape (n_rows, n_columns)
        Finite numbers.
    n_components : int
        The most components for which limits are given.
    kind : {"ddmoments", "ddrobust", "chisq", "jm"}
        Data-driven limits from moments or from quantiles; or Hotelling's T² for the score
        distance, with χ² or Jackson and Mudholkar's limit for the orthogonal one.
    alpha : float
        The expected share of extreme rows.
    gamma : float
        The risk of any false outlier.
    scale : bool
        Whether each column is divided by its standard deviation.

    Returns
    -------
    CriticalLimits
        With the limits, and the methods ``distances`` and ``categorize`` for any rows.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(100, 4))
    >>> X[7] += 10
    >>> print(critical_limits(X, 2, kind="ddrobust").categorize(X)[7])
    outlier
    """
    require_choice("kind", kind, LIMIT_TYPES)
    require(0 < alpha < 1 and 0 < gamma < 1, "alpha and gamma", "in (0, 1)", (alpha, gamma))
    X = np.asarray(X, float)
    if X.ndim != 2 or len(X) < 3 or not np.isfinite(X).all():
        raise DataError("Critical limits need a matrix of finite numbers with 3 rows or more.")
    n_rows, centre = len(X), X.mean(axis=0)
    spread = np.where(scale & (np.ptp(X, axis=0) > 0), X.std(axis=0, ddof=1), 1)
    scaled = (X - centre) / spread
    _, singular, right = np.linalg.svd(scaled, full_matrices=False)
    most = int(np.count_nonzero(singular > 1e-10 * singular[0])) - 1
    require(
        1 <= n_components <= most, "n_components", f"1 to {most}, to leave a residual", n_components
    )
    variances, loadings = singular**2 / (n_rows - 1), right[:n_components].T
    h, q = _distances(scaled, loadings, variances[:n_components])

    levels = np.array([[1 - alpha], [(1 - gamma) ** (1 / n_rows)]])
    (h0, h_degrees), (q0, q_degrees) = map(_robust if kind == "ddrobust" else _moments, (h, q))
    if kind.startswith("dd"):
        h_degrees, q_degrees = np.clip(np.rint([h_degrees, q_degrees]), 1, 250)
        full = chdtri(h_degrees + q_degrees, 1 - levels)
        h_limits, q_limits = full * h0 / h_degrees, full * q0 / q_degrees
    else:
        counts = np.arange(1, n_components + 1)
        h_degrees = n_rows - counts
        h_limits = counts * (n_rows - 1) / h_degrees * fdtri(counts, h_degrees, levels)
        q_limits = chdtri(np.maximum(np.floor(q_degrees), 1), 1 - levels) * q0 / q_degrees
        if kind == "jm":
            q_limits = _jackson_mudholkar(variances, counts, levels)
    tables = np.vstack([h_limits, h0, h_degrees]), np.vstack([q_limits, q0, q_degrees])
    return CriticalLimits(kind, centre, spread, loadings, variances[:n_components], *tables)


def _distances(
    scaled: np.ndarray, loadings: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    squares = (scaled @ loadings) ** 2
    q = (scaled**2).sum(axis=1, keepdims=True) - squares.cumsum(axis=1)
    return (squares / variances).cumsum(axis=1), np.maximum(q, 0)


def _moments(distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = distances.mean(axis=0)
    return mean, 2 * mean**2 / distances.var(axis=0, ddof=1)


def _robust(distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, median, high = np.quantile(distances, [0.25, 0.5, 0.75], axis=0)
    ratio = np.clip((high - low) / median, 0.1, 2.685592117)
    degrees = np.rint(np.exp((1.380948 * np.log(2.68631 / ratio)) ** 1.185785))
    degrees[ratio < 0.194565995] = 100
    first, middle, third = chdtri(degrees, np.array([[0.75], [0.5], [0.25]]))
    return degrees / 2 * (median / middle + (high - low) / (third - first)), degrees


def _jackson_mudholkar(variances: np.ndarray, counts: np.ndarray, levels: np.ndarray) -> np.ndarray:
    t1, t2, t3 = (np.cumsum(variances[::-1] ** power)[::-1][counts] for power in (1, 2, 3))
    h0 = np.maximum(1 - 2 * t1 * t3 / (3 * t2**2), 0.001)
    base = ndtri(levels) * np.sqrt(2 * t2) * h0 / t1 + 1 + t2 * h0 * (h0 - 1) / t1**2
    return t1 * base ** (1 / h0)
