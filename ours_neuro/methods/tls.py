"""Find the rows that sway a total least squares fit (Li and De Moor, 2002).

Total least squares solves A x ≈ b when both A and b have errors, and is even more sensitive to
outliers than ordinary least squares. Each row is imagined to be scaled by a factor near 1, and the
*sensitivity* is the derivative of x with respect to those factors. The *identification indices*
are the combination of factors that moves x fastest, so an influential row has a large one.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ours_neuro.declaration import require, require_choice
from ours_neuro.errors import DataError
from ours_neuro.methods.inputs import tall_matrix
from ours_neuro.options import TLS_WEIGHTS, MethodOptions

# A relative difference below this is taken for rounding error.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class TLSResult:
    """What `tls_influence` returns.

    Attributes
    ----------
    estimate : array of shape (n_columns,)
        The solution x.
    sensitivity : array of shape (n_columns, n_rows)
        The estimate's change as a row is scaled.
    indices : array of shape (n_rows,)
        Of unit length, and large for influential rows.
    intercept, intercept_indices : float and array, or None
        The intercept and the rows' influence on it, if one was fitted.
    """

    estimate: np.ndarray
    sensitivity: np.ndarray
    indices: np.ndarray
    intercept: float | None = None
    intercept_indices: np.ndarray | None = None


def tls_influence(
    A: Any, b: Any, *, intercept: bool = False, weights: str = MethodOptions.tls_weights
) -> TLSResult:
    """Solve A x ≈ b with errors in both, and find the rows that sway the solution.

    Parameters
    ----------
    A : array of shape (n_rows, n_columns)
        The predictors.
    b : array of shape (n_rows,)
        The response.
    intercept : bool
        Whether an intercept is fitted.
    weights : {"gram", "identity"}
        How a change in x is measured: with M = AᵀA, or M = I.

    Returns
    -------
    TLSResult
        The estimate, and each row's identification index.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> A = rng.normal(size=(50, 2))
    >>> b = A @ [1, 2] + 0.1 * rng.normal(size=50)
    >>> b[7] += 3
    >>> print(np.abs(tls_influence(A, b).indices).argmax())
    7
    """
    require_choice("weights", weights, TLS_WEIGHTS)
    A = tall_matrix(A, "TLS")
    b = tall_matrix(b, "TLS")
    n_rows, n_columns = A.shape
    require(b.shape == (n_rows, 1), "b", f"{n_rows} values", b.shape)

    # Without an intercept, the fit goes through the origin and nothing is subtracted.
    centred = np.hstack([A, b])
    means = centred.mean(axis=0)
    if not intercept:
        means *= 0
    centred -= means
    centred_A = centred[:, :-1]
    centred_b = centred[:, -1]

    x, least_singular_value = _solve(centred)
    offset = means[-1] - means[:-1] @ x
    residuals = centred_b - centred_A @ x

    # The paper's Theorem 1', which without an intercept is its Theorem 1.
    shifted = residuals + offset
    right_side = (
        2 * np.outer(x, shifted * residuals) / (1 + x @ x) + A.T * residuals + centred_A.T * shifted
    )
    normal_matrix = centred_A.T @ centred_A - least_singular_value**2 * np.eye(n_columns)
    sensitivity = np.linalg.solve(normal_matrix, right_side)

    # With M = RᵀR, the change in x is greatest along the first right singular vector of R times
    # the sensitivity.
    metric_root = np.linalg.qr(A, mode="r") if weights == "gram" else np.eye(n_columns)
    _, _, directions = np.linalg.svd(metric_root @ sensitivity, full_matrices=False)
    indices = _normalise(directions[0])
    if not intercept:
        return TLSResult(estimate=x, sensitivity=sensitivity, indices=indices)

    # The paper has the residuals in place of ``shifted``, but finite differences need the offset.
    intercept_sensitivity = shifted / n_rows - means[:-1] @ sensitivity
    return TLSResult(
        estimate=x,
        sensitivity=sensitivity,
        indices=indices,
        intercept=float(offset),
        intercept_indices=_normalise(intercept_sensitivity),
    )


def _solve(augmented: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the total least squares solution x for [A, b], and the least singular value of that.

    The vector (x, -1) lies along the last right singular vector. A `DataError` is raised if that
    vector is not unique, or has no part along b.
    """
    _, singular_values, right_vectors = np.linalg.svd(augmented, full_matrices=False)
    last_vector = right_vectors[-1]
    is_tied = singular_values[-2] - singular_values[-1] <= _ROUNDING * singular_values[0]
    if is_tied or abs(last_vector[-1]) <= _ROUNDING:
        raise DataError(
            "The TLS solution is not unique. Leave out any column that is "
            "constant or follows from the others."
        )
    return -last_vector[:-1] / last_vector[-1], singular_values[-1]


def _normalise(vector: np.ndarray) -> np.ndarray:
    """Return the vector at unit length, with its largest entry positive. Zeros stay zeros.

    The largest entry is the one of largest magnitude.
    """
    signed = vector * np.sign(vector[np.abs(vector).argmax()])
    length = np.linalg.norm(vector)
    return signed / length if length else signed
