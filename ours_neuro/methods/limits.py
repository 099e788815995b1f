"""Set critical limits on the two distances of a PCA.

A row's score distance h says how far out it lies along the components, and its orthogonal distance
q how far it lies from them. Both are squared. In the data-driven limits of Pomerantsev and
Rodionova, each follows a scaled χ² distribution that is fitted to the rows, and the limit is on
their weighted sum. The classical limits treat the two apart: Hotelling's T² for h, and for q
either a scaled χ² or the approximation of Jackson and Mudholkar. The formulas follow mdatools.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, fdtri, ndtri

from ours_neuro.calibration.categories import categories
from ours_neuro.declaration import require, require_choice
from ours_neuro.errors import DataError
from ours_neuro.options import LIMIT_TYPES, MethodOptions, VerdictOptions

# A singular value below this share of the largest is taken for rounding error.
_NULL_SINGULAR_RATIO = 1e-10
# mdatools gives a data-driven distribution at most this many degrees of freedom.
_MAX_DOF = 250
# It also keeps Jackson and Mudholkar's exponent h₀ above this.
_MIN_EXPONENT = 0.001


@dataclass(frozen=True)
class CriticalLimitsResult:
    """A PCA with its critical limits, as `critical_limits` returns it.

    Attributes
    ----------
    kind : str
        How the limits were estimated.
    centre, scale : array of shape (n_columns,)
        What each column is centred on, and then divided by.
    loadings : array of shape (n_columns, n_components)
        The components.
    variances : array of shape (n_components,)
        The variance of each component's scores.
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
        """Return the score distance h and the orthogonal distance q of any rows.

        Each has shape ``(n_rows, n_components)``, with a column for every component count.
        """
        scaled = (np.atleast_2d(np.asarray(X, float)) - self.centre) / self.scale
        return _distances(scaled, self.loadings, self.variances)

    def full_distance(self, X: Any) -> np.ndarray:
        """Return both distances as one χ² variate, with a column for every component count."""
        h, q = self.distances(X)
        h_scale, h_dof = self.h_limits[2:]
        q_scale, q_dof = self.q_limits[2:]
        return h_dof * h / h_scale + q_dof * q / q_scale

    def excess(self, X: Any) -> np.ndarray:
        """Return each row's distance divided by the extreme limit, and by the outlier limit.

        The result has shape ``(2, n_rows)``, and is above 1 beyond a limit. All the components
        are used.
        """
        h, q = self.distances(X)
        h_ratios = h[:, -1] / self.h_limits[:2, -1:]
        q_ratios = q[:, -1] / self.q_limits[:2, -1:]
        if _is_data_driven(self.kind):  # the accepted region is a triangle, and not a rectangle
            return h_ratios + q_ratios
        return np.maximum(h_ratios, q_ratios)

    def categorize(self, X: Any) -> np.ndarray:
        """Return "regular", "extreme" or "outlier" for each row, using all the components."""
        is_extreme, is_outlier = self.excess(X) > 1
        return categories(is_outlier, is_extreme)


def critical_limits(
    X: Any,
    n_components: int,
    *,
    kind: str = MethodOptions.limit_type,
    alpha: float = VerdictOptions.alpha,
    gamma: float = MethodOptions.gamma,
    scale: bool = False,
) -> CriticalLimitsResult:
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
    CriticalLimitsResult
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

    n_rows = len(X)
    centre = X.mean(axis=0)
    is_scaled = scale & (np.ptp(X, axis=0) > 0)
    spread = np.where(is_scaled, X.std(axis=0, ddof=1), 1)
    scaled = (X - centre) / spread

    _, singular_values, right_vectors = np.linalg.svd(scaled, full_matrices=False)
    rank = int(np.count_nonzero(singular_values > _NULL_SINGULAR_RATIO * singular_values[0]))
    allowed = f"1 to {rank - 1}, to leave a residual"
    require(1 <= n_components <= rank - 1, "n_components", allowed, n_components)
    variances = singular_values**2 / (n_rows - 1)
    loadings = right_vectors[:n_components].T
    h, q = _distances(scaled, loadings, variances[:n_components])

    # The outlier limit is corrected for the number of rows, so that gamma is the risk of any.
    levels = np.array([[1 - alpha], [(1 - gamma) ** (1 / n_rows)]])
    if _is_data_driven(kind):
        h_limits, q_limits = _data_driven_limits(h, q, levels, robust=kind == "ddrobust")
    else:
        h_limits = _hotelling_limits(h, levels)
        q_limits = _chi_square_limits(q, levels)
        if kind == "jm":
            q_limits[:2] = _jackson_mudholkar(variances, n_components, levels)

    return CriticalLimitsResult(
        kind=kind,
        centre=centre,
        scale=spread,
        loadings=loadings,
        variances=variances[:n_components],
        h_limits=h_limits,
        q_limits=q_limits,
    )


def _is_data_driven(kind: str) -> bool:
    return kind.startswith("dd")


def _distances(
    scaled: np.ndarray, loadings: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return h and q of centred and scaled rows, each of shape ``(n_rows, n_components)``."""
    squared_scores = (scaled @ loadings) ** 2
    h = (squared_scores / variances).cumsum(axis=1)
    q = (scaled**2).sum(axis=1, keepdims=True) - squared_scores.cumsum(axis=1)
    return h, np.maximum(q, 0)


class _ScaledChiSquare(NamedTuple):
    """The distribution of a distance u, for which ``dof * u / scale`` follows χ²(dof)."""

    scale: np.ndarray  # (n_components,) u₀, which is the mean
    dof: np.ndarray  # (n_components,)


def _fit_by_moments(distances: np.ndarray) -> _ScaledChiSquare:
    """Return the distribution that has each column's mean and variance."""
    mean = distances.mean(axis=0)
    return _ScaledChiSquare(scale=mean, dof=2 * mean**2 / distances.var(axis=0, ddof=1))


def _fit_by_quantiles(distances: np.ndarray) -> _ScaledChiSquare:
    """Return the distribution that has about each column's median and interquartile range."""
    lower, median, upper = np.quantile(distances, [0.25, 0.5, 0.75], axis=0)
    iqr = upper - lower

    # The ratio of the two depends only on the degrees of freedom. The numbers are those of
    # mdatools' approximation to the inverse, which runs from 1 degree of freedom to 100.
    ratio = np.clip(iqr / median, 0.1, 2.685592117)
    dof = np.rint(np.exp((1.380948 * np.log(2.68631 / ratio)) ** 1.185785))
    dof[ratio < 0.194565995] = 100

    # The median and the range each give a scale, and the two are averaged.
    chi2_lower, chi2_median, chi2_upper = chdtri(dof, np.array([[0.75], [0.5], [0.25]]))
    scale = dof / 2 * (median / chi2_median + iqr / (chi2_upper - chi2_lower))
    return _ScaledChiSquare(scale=scale, dof=dof)


def _data_driven_limits(
    h: np.ndarray, q: np.ndarray, levels: np.ndarray, robust: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the result's ``h_limits`` and ``q_limits``, by Pomerantsev and Rodionova.

    ``levels``, of shape ``(2, 1)``, holds the probabilities of the extreme and the outlier limit.
    Each limit is where the full distance reaches its quantile if the other distance is zero.
    """
    fit = _fit_by_quantiles if robust else _fit_by_moments
    h_scale, h_dof = fit(h)
    q_scale, q_dof = fit(q)
    h_dof = np.clip(np.rint(h_dof), 1, _MAX_DOF)
    q_dof = np.clip(np.rint(q_dof), 1, _MAX_DOF)

    full_limits = chdtri(h_dof + q_dof, 1 - levels)
    h_limits = np.vstack([full_limits * h_scale / h_dof, h_scale, h_dof])
    q_limits = np.vstack([full_limits * q_scale / q_dof, q_scale, q_dof])
    return h_limits, q_limits


def _hotelling_limits(h: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the ``h_limits`` of `CriticalLimitsResult`, from Hotelling's T² distribution."""
    n_rows, n_components = h.shape
    component_counts = np.arange(1, n_components + 1)
    dof = n_rows - component_counts
    limits = component_counts * (n_rows - 1) / dof * fdtri(component_counts, dof, levels)
    return np.vstack([limits, h.mean(axis=0), dof])


def _chi_square_limits(q: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the result's ``q_limits``, from a scaled χ² distribution of q alone."""
    scale, dof = _fit_by_moments(q)
    # As in mdatools, the degrees of freedom are rounded down for the quantile but not the scaling.
    limits = chdtri(np.maximum(np.floor(dof), 1), 1 - levels) * scale / dof
    return np.vstack([limits, scale, dof])


def _jackson_mudholkar(variances: np.ndarray, n_components: int, levels: np.ndarray) -> np.ndarray:
    """Return the two limits on q, of shape ``(2, n_components)``, from all the PCA's variances.

    The power h₀ of q is nearly normal. Its moments follow from θ₁, θ₂ and θ₃, the sums of the
    first three powers of the variances that the model leaves out.
    """

    def sum_left_out(power: int) -> np.ndarray:
        sums_to_end = np.cumsum(variances[::-1] ** power)[::-1]
        return sums_to_end[np.arange(1, n_components + 1)]

    theta1 = sum_left_out(1)
    theta2 = sum_left_out(2)
    theta3 = sum_left_out(3)
    h0 = np.maximum(1 - 2 * theta1 * theta3 / (3 * theta2**2), _MIN_EXPONENT)

    deviation = ndtri(levels) * np.sqrt(2 * theta2) * h0 / theta1
    mean_shift = theta2 * h0 * (h0 - 1) / theta1**2
    return theta1 * (deviation + 1 + mean_shift) ** (1 / h0)
