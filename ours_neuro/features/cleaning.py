"""Regress nuisance out of a run, in place."""

import numpy as np

from ours_neuro.engine.matrix import spans

BLOCK = 2048  # locations at a time, so that no second copy of the run is made


def drifts(n_frames: int, n_cosines: int = 0) -> np.ndarray:
    """A linear trend and the slowest cosines."""
    times = (np.arange(n_frames) + 0.5) / n_frames
    return np.column_stack(
        [times - 0.5, *(np.cos(np.pi * (n + 1) * times) for n in range(n_cosines))]
    )


def remove(series: np.ndarray, regressors: np.ndarray) -> np.ndarray:
    """Leave the residuals in ``series``, and return the mean that it had."""
    centred = regressors - regressors.mean(axis=0)
    centred /= np.where(centred.any(axis=0), centred.std(axis=0), 1)
    projector, mean = np.linalg.pinv(centred, rcond=1e-8), series.mean(axis=0, dtype=float)
    for span in spans(series.shape[1], BLOCK):
        block = series[:, span] - mean[span]
        series[:, span] = block - centred @ (projector @ block)
    return mean
