"""Feature maps of a cleaned run, which is frames by locations with a mean of zero."""

from collections.abc import Callable
from itertools import product

import numpy as np

from ours_neuro.engine.decomposition import reciprocal
from ours_neuro.engine.matrix import spans
from ours_neuro.errors import DataError
from ours_neuro.features.cleaning import BLOCK

BAND = (0.01, 0.08)  # Hz


def _by_block(series: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    blocks = spans(series.shape[1], BLOCK)
    return np.concatenate([function(series[:, span].astype(float)) for span in blocks], axis=-1)


def _lengths(series: np.ndarray) -> np.ndarray:
    return _by_block(series, lambda block: np.linalg.norm(block, axis=0))


def tsnr(series: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return mean * np.sqrt(len(series)) * reciprocal(_lengths(series))


def low_frequency_amplitudes(series: np.ndarray, tr: float) -> np.ndarray:
    """ALFF (Zang and others, 2007) and fALFF (Zou and others, 2008)."""
    frequencies = np.fft.rfftfreq(len(series), tr)
    band = (frequencies >= BAND[0]) & (frequencies <= BAND[1])
    if not band.any():
        raise DataError(f"At a TR of {tr} s the run has no frequency in {BAND} Hz. Check --tr.")

    def amplitudes(block: np.ndarray) -> np.ndarray:
        spectrum = 2 * np.abs(np.fft.rfft(block, axis=0)) / len(block)
        within = spectrum[band].sum(axis=0)
        return np.array([within / band.sum(), within * reciprocal(spectrum[1:].sum(axis=0))])

    return _by_block(series, amplitudes)


def global_connectivity(series: np.ndarray) -> np.ndarray:
    """Each location's mean correlation with all the others."""
    weights = reciprocal(_lengths(series)).astype(np.float32)
    return ((series @ weights) @ series * weights - (weights > 0)) / max(1, len(weights) - 1)


def seed_connectivity(series: np.ndarray, region: np.ndarray) -> np.ndarray:
    """Fisher's z of the correlation with the region's mean."""
    seed = series @ region.astype(np.float32)
    correlations = seed @ series * reciprocal(_lengths(series) * np.linalg.norm(seed))
    return np.arctanh(np.clip(correlations, -1 + 1e-7, 1 - 1e-7))


def regional_homogeneity(series: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Kendall's W over each voxel's cube of 27 (Zang and others, 2004). Overwrites ``series``."""
    n_frames, n_voxels = series.shape
    for span in spans(n_voxels, BLOCK):
        series[:, span] = series[:, span].argsort(axis=0).argsort(axis=0) - (n_frames - 1) / 2
    numbers = np.full(np.add(mask.T.shape, 2), -1)
    voxels = np.argwhere(mask.T) + 1
    numbers[tuple(voxels.T)] = np.arange(n_voxels)
    result = np.empty(n_voxels)
    for span in spans(n_voxels, BLOCK):
        sums, counts = np.zeros((n_frames, len(voxels[span]))), np.zeros(len(voxels[span]))
        for step in product((-1, 0, 1), repeat=3):
            neighbours = numbers[tuple((voxels[span] + step).T)]
            sums += series[:, neighbours] * (neighbours >= 0)
            counts += neighbours >= 0
        result[span] = 12 * (sums**2).sum(axis=0) / (counts**2 * (n_frames**3 - n_frames))
    return result
