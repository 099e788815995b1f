"""Which rows sway a total least squares fit (Li and De Moor, 2002)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ours_neuro.errors import DataError
from ours_neuro.methods.inputs import tall_matrix
from ours_neuro.options import TLS_WEIGHTS, MethodOptions, require, require_choice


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
    A, b = tall_matrix(A, "TLS"), tall_matrix(b, "TLS")
    require(b.shape == (len(A), 1), "b", f"{len(A)} values", b.shape)
    means = np.hstack([A, b]).mean(axis=0) * intercept
    centred = np.hstack([A, b]) - means
    _, singular, right = np.linalg.svd(centred, full_matrices=False)
    if singular[-2] - singular[-1] <= 1e-10 * singular[0] or abs(right[-1, -1]) <= 1e-10:
        raise DataError(
            "The TLS solution is not unique. Leave out any column that is "
            "constant or follows from the others."
        )
    x, centred_A = -right[-1, :-1] / right[-1, -1], centred[:, :-1]
    offset, errors = means[-1] - means[:-1] @ x, centred[:, -1] - centred_A @ x

    # Theorem 1', which without an intercept is Theorem 1.
    shifted = errors + offset
    change = 2 * np.outer(x, shifted * errors) / (1 + x @ x) + A.T * errors + centred_A.T * shifted
    sensitivity = np.linalg.solve(
        centred_A.T @ centred_A - singular[-1] ** 2 * np.eye(len(x)), change
    )
    root = np.linalg.qr(A, mode="r") if weights == "gram" else np.eye(len(x))
    indices = _unit(np.linalg.svd(root @ sensitivity, full_matrices=False)[2][0])
    if not intercept:
        return TLSResult(x, sensitivity, indices)
    own = _unit(shifted / len(A) - means[:-1] @ sensitivity)
    return TLSResult(x, sensitivity, indices, float(offset), own)


def _unit(vector: np.ndarray) -> np.ndarray:
    return vector * np.sign(vector[np.abs(vector).argmax()]) / (np.linalg.norm(vector) or 1)
