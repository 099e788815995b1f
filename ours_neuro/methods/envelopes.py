"""The distribution of the forward search's minimum distance (Riani and Atkinson, 2007)."""

import numpy as np
from scipy import special


def _scale(m: np.ndarray, n: int, v: int) -> np.ndarray:
    """What turns an F variate into a squared distance, given that the subset is truncated."""
    consistency = n / m * special.chdtr(v + 2, special.chdtri(v, 1 - m / n))
    return v * (m**2 - 1) / (m * (m - v)) / consistency


def envelope(m: np.ndarray, n: int, v: int, probability: float) -> np.ndarray:
    quantile = special.betaincinv(m + 1, n - m, probability)
    return np.sqrt(_scale(m, n, v) * special.fdtri(v, m - v, quantile))


def normal_coordinates(distances: np.ndarray, m: np.ndarray, n: int, v: int) -> np.ndarray:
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
