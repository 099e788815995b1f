"""Regress nuisance out of a run as it is read, so that no second copy is made."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ours_neuro.compute.matrix import ColumnSource, Matrix, spans

BLOCK = 1024  # locations at a time


@dataclass(frozen=True)
class Cleaned:
    """``source`` less ``regressors`` @ ``effects``."""

    source: Matrix
    regressors: np.ndarray
    effects: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    def columns(self, span: slice) -> np.ndarray:
        return self.source.columns(span) - self.regressors @ self.effects[:, span]

    def rows(self, indices: np.ndarray) -> np.ndarray:
        return self.source.rows(indices) - self.regressors[indices] @ self.effects


def by_block(series: ColumnSource, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """``function`` of each block of locations, in float64, joined along the last axis."""
    blocks = (series.columns(span).astype(float) for span in spans(series.shape[1], BLOCK))
    return np.concatenate(list(map(function, blocks)), axis=-1)


def drifts(n_frames: int, n_cosines: int = 0) -> np.ndarray:
    """A linear trend and the slowest cosines."""
    times = (np.arange(n_frames) + 0.5) / n_frames
    return np.column_stack(
        [times - 0.5, *(np.cos(np.pi * (n + 1) * times) for n in range(n_cosines))]
    )


def clean(series: Matrix, regressors: np.ndarray, keep_mean: bool = False) -> Cleaned:
    centred = regressors - regressors.mean(axis=0)
    centred /= np.where(centred.any(axis=0), centred.std(axis=0), 1)
    if not keep_mean:
        centred = np.column_stack([np.ones(len(centred)), centred])
    projector = np.linalg.pinv(centred, rcond=1e-8)
    effects = by_block(series, lambda block: (projector @ block).astype(np.float32))
    return Cleaned(series, centred.astype(np.float32), effects)
