"""Divide a squared Mahalanobis distance into a contribution from each column.

The distance is the length of a row once the columns have been made uncorrelated, and there are
many ways to do that. The corr-max transformation (Garthwaite and Koch, 2016) is the one that
leaves each new column as correlated as possible with the column that it replaces. It multiplies
the standardised row by the symmetric inverse square root of the correlation matrix.
"""

from typing import Any

import numpy as np

from ours_neuro.errors import DataError
from ours_neuro.methods.inputs import tall_matrix

# Eigenvalues of the correlation matrix below this count as zero, as in Beaton and others' program.
_NULL_EIGENVALUE = 1e-13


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
    if covariance is None:
        X = tall_matrix(X, "corrmax")
    else:  # nothing need be estimated from the rows, so any number of them will do
        X = tall_matrix(X, "corrmax", spare_rows=-np.size(X))
    n_columns = X.shape[1]

    location = X.mean(axis=0) if location is None else np.atleast_1d(np.asarray(location, float))
    covariance = np.atleast_2d(np.cov(X.T) if covariance is None else covariance)
    if location.shape != (n_columns,) or covariance.shape != (n_columns, n_columns):
        raise DataError(f"corrmax needs a location and a covariance for {n_columns} columns.")

    # A column without variance is divided by infinity, and so contributes nothing.
    variances = np.diag(covariance)
    scale = np.sqrt(np.where(variances > 0, variances, np.inf))
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    is_nonzero = values >= _NULL_EIGENVALUE
    values = values[is_nonzero]
    vectors = vectors[:, is_nonzero]

    # Turning the whitened rows back from the eigenvectors lines them up with the columns again.
    whitened = ((X - location) / scale) @ (vectors / np.sqrt(values))
    return (whitened @ vectors.T) ** 2
