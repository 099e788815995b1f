"""Regress drifts and confounds out of a BOLD run.

The regression is ordinary least squares at each location. Only its coefficients are stored. The
fitted values are subtracted whenever a block is read, so that no second copy of the run is made.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ours_neuro.compute.matrix import ColumnSource, Matrix, spans

# How many locations are read at a time. It is a judgement: a block of 1,000 frames takes 8 MB.
BLOCK = 1024
# Singular values of the design below this share of the largest count as zero, so that collinear
# confounds cannot make the fit unstable.
_RANK_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Cleaned:
    """A run from which the regressors' fit is subtracted as it is read.

    Attributes
    ----------
    source : Matrix of shape (n_frames, n_features)
        The run before cleaning.
    regressors : ndarray of shape (n_frames, n_regressors)
        The design matrix.
    coefficients : ndarray of shape (n_regressors, n_features)
        The least-squares weight of each regressor at each location.
    """

    source: Matrix
    regressors: np.ndarray
    coefficients: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    def columns(self, span: slice) -> np.ndarray:
        return self.source.columns(span) - self.regressors @ self.coefficients[:, span]

    def rows(self, indices: np.ndarray) -> np.ndarray:
        return self.source.rows(indices) - self.regressors[indices] @ self.coefficients


def map_blocks(series: ColumnSource, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Apply ``function`` to each block of locations, and join the results along the last axis.

    The function is given a float64 array of shape ``(n_frames, n_block_features)``.
    """
    n_features = series.shape[1]
    results = [function(series.columns(span).astype(float)) for span in spans(n_features, BLOCK)]
    return np.concatenate(results, axis=-1)


def drifts(n_frames: int, n_cosines: int = 0) -> np.ndarray:
    """Return a linear trend and the slowest cosines, as ``(n_frames, 1 + n_cosines)``."""
    times = (np.arange(n_frames) + 0.5) / n_frames
    trend = times - 0.5
    cosines = [np.cos(np.pi * order * times) for order in range(1, n_cosines + 1)]
    return np.column_stack([trend, *cosines])


def clean(series: Matrix, regressors: np.ndarray, keep_mean: bool = False) -> Cleaned:
    """Return the run without the part that the regressors explain.

    ``series`` is ``(n_frames, n_features)``, and ``regressors`` is ``(n_frames, n_regressors)``.
    Each location's mean is removed too, unless ``keep_mean`` is set.
    """
    # Standardising keeps the rank tolerance independent of the confounds' units.
    design = regressors - regressors.mean(axis=0)
    varies = design.any(axis=0)
    design /= np.where(varies, design.std(axis=0), 1)
    if not keep_mean:
        design = np.column_stack([np.ones(len(design)), design])

    pseudoinverse = np.linalg.pinv(design, rcond=_RANK_TOLERANCE)
    coefficients = map_blocks(series, lambda block: (pseudoinverse @ block).astype(np.float32))
    return Cleaned(series, design.astype(np.float32), coefficients)
