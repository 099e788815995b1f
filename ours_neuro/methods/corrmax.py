"""The corr-max transformation (Garthwaite and Koch, 2016)."""

from typing import Any

import numpy as np

from ours_neuro.errors import DataError
from ours_neuro.methods.inputs import tall_matrix

_NULL_BELOW = 1e-13


def corrmax(X: Any, location: Any = None, covariance: Any = None) -> np.ndarray:
    """Share each row's squared Mahalanobis distance out among its columns.

    Parameters
    ----------
    X : array of shape (n_rows, n_columns)
        Finite numbers.
    location, covariance : array or None
        From which the distances are taken, such as those of `mcd` or `ogk`. By default, the mean
        and the covariance of ``X``.

    Returns
    -------
    array of shape (n_rows, n_columns)
        Each column's contribution. A row's contributions add up to its squared distance, so
        dividing by their sum gives the shares.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(100, 4))
    >>> X[7, 2] += 10
    >>> print(corrmax(X)[7].argmax())
    2
    """
    X = tall_matrix(X, "corrmax", 2 if covariance is None else -np.shape(covariance)[0])
    location = X.mean(axis=0) if location is None else np.asarray(location, float)
    covariance = np.atleast_2d(np.cov(X.T) if covariance is None else covariance)
    if location.shape != X.shape[1:] or covariance.shape != X.shape[1:] * 2:
        raise DataError(f"corrmax needs a location and a covariance for {X.shape[1]} columns.")
    scale = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), np.inf))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    vectors, values = vectors[:, values >= _NULL_BELOW], values[values >= _NULL_BELOW]
    return ((X - location) / scale @ (vectors / np.sqrt(values)) @ vectors.T) ** 2
