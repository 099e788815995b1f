"""Reduce a cleaned BOLD run to feature maps, which have one value at each location.

The maps are the usual ones of resting-state fMRI: the temporal signal-to-noise ratio (tSNR), the
amplitude of low-frequency fluctuations (ALFF; Zang and others, 2007) and its fractional form
(fALFF; Zou and others, 2008), regional homogeneity (ReHo; Zang and others, 2004), and global and
seed connectivity.

Throughout, ``series`` is ``(n_frames, n_features)`` and each of its columns has a mean of zero. So
the correlation of two columns is their product over their norms. The run is read a block of
locations at a time, and is never copied whole.
"""

from itertools import product

import numpy as np

from ours_neuro.bold.cleaning import BLOCK, map_blocks
from ours_neuro.compute.matrix import ColumnSource, spans
from ours_neuro.engine.decomposition import reciprocal
from ours_neuro.errors import DataError

# The conventional band of ALFF, in Hz.
BAND = (0.01, 0.08)
# Correlations are kept this far from -1 and 1, where Fisher's z is infinite.
_CORRELATION_MARGIN = 1e-7
# What the sidecar of each feature map says of it.
DESCRIPTIONS = {
    "tsnr": "The mean over the residual's standard deviation.",
    "alff": "The mean amplitude at 0.01 to 0.08 Hz, in the run's own units.",
    "malff": "The mean amplitude at 0.01 to 0.08 Hz, over its mean in the brain.",
    "falff": "The share of all amplitude that lies at 0.01 to 0.08 Hz.",
    "reho": "Kendall's W among 27 neighbours.",
    "gcor": "The mean correlation with every other location.",
    "seed": "Fisher's z of the correlation with the seed region's mean.",
}


def _column_norms(series: ColumnSource) -> np.ndarray:
    return map_blocks(series, lambda block: np.linalg.norm(block, axis=0))


def _weighted_sum(series: ColumnSource, weights: np.ndarray) -> np.ndarray:
    """Return the time course ``series @ weights``, of shape ``(n_frames,)``."""
    block_sums = [series.columns(span) @ weights[span] for span in spans(series.shape[1], BLOCK)]
    return np.sum(block_sums, axis=0)


def tsnr(series: ColumnSource, raw: ColumnSource) -> np.ndarray:
    """Return each location's mean in ``raw`` over its standard deviation in ``series``.

    ``raw`` is the run before cleaning. Where the standard deviation is zero, the result is 0.
    """
    n_frames = series.shape[0]
    mean = map_blocks(raw, lambda block: block.mean(axis=0))
    return mean * np.sqrt(n_frames) * reciprocal(_column_norms(series))


def low_frequency_amplitudes(series: ColumnSource, tr: float) -> np.ndarray:
    """Return ALFF and fALFF as the rows of a ``(2, n_features)`` array.

    ``tr`` is the repetition time in seconds.
    """
    n_frames = series.shape[0]
    frequencies = np.fft.rfftfreq(n_frames, tr)
    in_band = (frequencies >= BAND[0]) & (frequencies <= BAND[1])
    if not in_band.any():
        raise DataError(f"At a TR of {tr} s the run has no frequency in {BAND} Hz. Check --tr.")

    def alff_and_falff(block: np.ndarray) -> np.ndarray:
        """Return the band's mean amplitude and its share of the total, for one block."""
        amplitudes = 2 * np.abs(np.fft.rfft(block, axis=0)) / n_frames
        band_total = amplitudes[in_band].sum(axis=0)
        total = amplitudes[1:].sum(axis=0)  # without the constant term
        return np.array([band_total / in_band.sum(), band_total * reciprocal(total)])

    return map_blocks(series, alff_and_falff)


def global_connectivity(series: ColumnSource) -> np.ndarray:
    """Return each location's mean correlation with all the other locations.

    A location's correlations add up to one product with the sum of the normalised time courses,
    so the correlation matrix is never formed.
    """
    inverse_norms = reciprocal(_column_norms(series))
    normalised_sum = _weighted_sum(series, inverse_norms)
    correlation_sums = map_blocks(series, normalised_sum.dot) * inverse_norms

    # Each sum includes the location's correlation with itself, unless its time course is zero.
    self_correlations = np.where(inverse_norms > 0, 1.0, 0.0)
    n_others = max(1, len(inverse_norms) - 1)
    return (correlation_sums - self_correlations) / n_others


def seed_connectivity(series: ColumnSource, region: np.ndarray) -> np.ndarray:
    """Return Fisher's z of each location's correlation with the region's mean time course.

    ``region`` is a boolean mask of shape ``(n_features,)``.
    """
    seed_course = _weighted_sum(series, region.astype(float))
    products = map_blocks(series, seed_course.dot)
    correlations = products * reciprocal(_column_norms(series) * np.linalg.norm(seed_course))
    return np.arctanh(np.clip(correlations, -1 + _CORRELATION_MARGIN, 1 - _CORRELATION_MARGIN))


def neighbour_window(mask: np.ndarray) -> int:
    """Return how many voxels' ranks ``regional_homogeneity`` holds at once, for this 3D mask.

    The features run slice by slice, so a voxel's neighbours lie within two slices' worth of
    features on each side of it. The window also holds the block itself, and one block more because
    ranks are computed a whole block at a time.
    """
    largest_slice = mask.sum(axis=(0, 1)).max()
    return int(min(mask.sum(), 4 * largest_slice) + 2 * BLOCK)


def regional_homogeneity(series: ColumnSource, mask: np.ndarray) -> np.ndarray:
    """Return Kendall's W of the time courses in the cube of 27 voxels around each voxel.

    ``mask`` is the 3D mask whose voxels, in Fortran order, are the columns of ``series``. The
    voxels of a cube that lie outside the mask are left out.
    """
    n_frames, n_voxels = series.shape

    # The transpose lists the voxels in the features' order. A border of -1, which stands for
    # "outside the mask", lets every voxel look one step in every direction.
    feature_at = np.full(np.add(mask.T.shape, 2), -1)
    voxels = np.argwhere(mask.T) + 1
    feature_at[tuple(voxels.T)] = np.arange(n_voxels)
    steps = list(product((-1, 0, 1), repeat=3))

    # Each voxel is ranked once, and stays in a ring buffer for as long as a neighbour needs it.
    window = neighbour_window(mask)
    ranks = np.zeros((window, n_frames), np.float32)
    n_ranked = 0

    homogeneity = np.empty(n_voxels)
    for span in spans(n_voxels, BLOCK):
        # The neighbours' features are (27, n_block_voxels).
        neighbours = np.array([feature_at[tuple((voxels[span] + step).T)] for step in steps])
        while n_ranked <= neighbours.max():
            end = min(n_ranked + BLOCK, n_voxels)
            time_courses = series.columns(slice(n_ranked, end)).T
            ranks[np.arange(n_ranked, end) % window] = _centred_ranks(time_courses)
            n_ranked = end
        homogeneity[span] = _kendalls_w(ranks, neighbours)
    return homogeneity


def _centred_ranks(time_courses: np.ndarray) -> np.ndarray:
    """Return the ranks within each row of ``(n_voxels, n_frames)``, less their mean."""
    n_frames = time_courses.shape[1]
    return time_courses.argsort().argsort() - (n_frames - 1) / 2


def _kendalls_w(ranks: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Return Kendall's W among the neighbours of each voxel, without a correction for ties.

    ``ranks`` is the ring buffer of centred ranks, ``(window, n_frames)``. ``neighbours`` is
    ``(27, n_voxels)``, and holds features, or -1 for a neighbour outside the mask.
    """
    window, n_frames = ranks.shape
    rank_sums = np.zeros((neighbours.shape[1], n_frames))
    for features in neighbours:
        in_mask = features >= 0
        rank_sums += ranks[features % window] * in_mask[:, None]

    n_neighbours = np.count_nonzero(neighbours >= 0, axis=0)
    return 12 * (rank_sums**2).sum(axis=1) / (n_neighbours**2 * (n_frames**3 - n_frames))
