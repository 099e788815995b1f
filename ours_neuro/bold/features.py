"""Feature maps of a cleaned run, which is frames by locations with a mean of zero."""

from itertools import product

import numpy as np

from ours_neuro.bold.cleaning import BLOCK, by_block
from ours_neuro.compute.matrix import ColumnSource, spans
from ours_neuro.engine.decomposition import reciprocal
from ours_neuro.errors import DataError

BAND = (0.01, 0.08)  # Hz
DESCRIPTIONS = {
    "tsnr": "The mean over the residual's standard deviation.",
    "alff": "The mean amplitude at 0.01 to 0.08 Hz, in the run's own units.",
    "malff": "The mean amplitude at 0.01 to 0.08 Hz, over its mean in the brain.",
    "falff": "The share of all amplitude that lies at 0.01 to 0.08 Hz.",
    "reho": "Kendall's W among 27 neighbours.",
    "gcor": "The mean correlation with every other location.",
    "seed": "Fisher's z of the correlation with the seed region's mean.",
}


def _lengths(series: ColumnSource) -> np.ndarray:
    return by_block(series, lambda block: np.linalg.norm(block, axis=0))


def _weighted_sum(series: ColumnSource, weights: np.ndarray) -> np.ndarray:
    blocks = spans(series.shape[1], BLOCK)
    return np.sum([series.columns(span) @ weights[span] for span in blocks], axis=0)


def tsnr(series: ColumnSource, raw: ColumnSource) -> np.ndarray:
    mean = by_block(raw, lambda block: block.mean(axis=0))
    return mean * np.sqrt(series.shape[0]) * reciprocal(_lengths(series))


def low_frequency_amplitudes(series: ColumnSource, tr: float) -> np.ndarray:
    """ALFF (Zang and others, 2007) and fALFF (Zou and others, 2008)."""
    frequencies = np.fft.rfftfreq(series.shape[0], tr)
    band = (frequencies >= BAND[0]) & (frequencies <= BAND[1])
    if not band.any():
        raise DataError(f"At a TR of {tr} s the run has no frequency in {BAND} Hz. Check --tr.")

    def amplitudes(block: np.ndarray) -> np.ndarray:
        spectrum = 2 * np.abs(np.fft.rfft(block, axis=0)) / len(block)
        within = spectrum[band].sum(axis=0)
        return np.array([within / band.sum(), within * reciprocal(spectrum[1:].sum(axis=0))])

    return by_block(series, amplitudes)


def global_connectivity(series: ColumnSource) -> np.ndarray:
    """Each location's mean correlation with all the others."""
    weights = reciprocal(_lengths(series))
    sums = by_block(series, _weighted_sum(series, weights).dot) * weights
    return (sums - (weights > 0)) / max(1, len(weights) - 1)


def seed_connectivity(series: ColumnSource, region: np.ndarray) -> np.ndarray:
    """Fisher's z of the correlation with the region's mean."""
    seed = _weighted_sum(series, region.astype(float))
    correlations = by_block(series, seed.dot) * reciprocal(_lengths(series) * np.linalg.norm(seed))
    return np.arctanh(np.clip(correlations, -1 + 1e-7, 1 - 1e-7))


def neighbour_window(mask: np.ndarray) -> int:
    """So many locations in a row hold a block's neighbours: two slices to each side."""
    return int(min(mask.sum(), 4 * mask.sum(axis=(0, 1)).max()) + 2 * BLOCK)


def regional_homogeneity(series: ColumnSource, mask: np.ndarray) -> np.ndarray:
    """Kendall's W over each voxel's cube of 27 (Zang and others, 2004)."""
    n_frames, n_voxels = series.shape
    numbers = np.full(np.add(mask.T.shape, 2), -1)
    voxels = np.argwhere(mask.T) + 1
    numbers[tuple(voxels.T)] = np.arange(n_voxels)
    steps = list(product((-1, 0, 1), repeat=3))

    # Ranks are made once, and kept in a ring for as long as a neighbour needs them.
    ring, n_ranked = np.zeros((neighbour_window(mask), n_frames), np.float32), 0
    result = np.empty(n_voxels)
    for span in spans(n_voxels, BLOCK):
        neighbours = np.array([numbers[tuple((voxels[span] + step).T)] for step in steps])
        while n_ranked <= neighbours.max():
            block = series.columns(slice(n_ranked, min(n_ranked + BLOCK, n_voxels))).T
            places = np.arange(n_ranked, n_ranked + len(block)) % len(ring)
            ring[places] = block.argsort().argsort() - (n_frames - 1) / 2
            n_ranked += len(block)
        sums = np.zeros((neighbours.shape[1], n_frames))
        for each in neighbours:
            sums += ring[each % len(ring)] * (each >= 0)[:, None]
        counts = np.count_nonzero(neighbours >= 0, axis=0)
        result[span] = 12 * (sums**2).sum(axis=1) / (counts**2 * (n_frames**3 - n_frames))
    return result
