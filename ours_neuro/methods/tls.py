"""Which rows sway a total least squares fit (Li and De Moor, 2002)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ours_neuro.errors import DataError
from ours_neuro.methods.inputs import tall_matrix
from ours_neuro.options import TLS_WEIGHTS, MethodOptions, require, require_choice


@dataclass(frozen=True)
class TLSResult:
    estimate: np.ndarray
    sensitivity: np.ndarray  # (columns, rows): the estimate's change as a row is scaled
    indices: np.ndarray  # of unit length; large for influential rows
    intercept: float | None = None
    intercept_indices: np.ndarray | None = None


def tls_influence(
    A: Any, b: Any, *, intercept: bool = False, weights: str = MethodOptions.tls_weights
) -> TLSResult:
    """Solve A x ≈ b with errors in both. ``weights`` is "gram" (M = AᵀA) or "identity"."""
    require_choice("weights", weights, TLS_WEIGHTS)
    A, b = tall_matrix(A, "TLS"), tall_matrix(b, "TLS")
    require(b.shape == (len(A), 1), "b", f"{len(A)} values", b.shape)
    means = np.hstack([A, b]).mean(axis=0) * intercept
    centred = np.hstack([A, b]) - means
    _, singular, right = np.linalg.svd(centred, full_matrices=False)
    if singular[-2] - singular[-1] <= 1e-10 * singular[0] or abs(right[-1, -1]) <= 1e-10:
        raise DataError("The TLS solution is not unique. Leave out collinear or constant columns.")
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
