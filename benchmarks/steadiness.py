"""The scoreboard's trials of how steady the verdicts are when a cohort changes a little."""

from dataclasses import replace
from itertools import islice

import numpy as np
from cohorts import Maps, real_table, table_sample
from scipy import ndimage

from ours_neuro.simulation.cohorts import Brain, simulate_maps

# So many of the scans leave in each trial.
_LEAVING_SHARE = 0.05


def without_some(name, whole_samples, n_draws, seed):
    """Yield a real cohort, and then that cohort without a random 5% of its scans, several times.

    Each row's truth is its number in the whole cohort, so that its verdicts can be compared.
    """
    (whole,) = whole_samples(name)
    n_rows = len(whole.truth)
    numbers = np.arange(n_rows).astype(str).astype(object)
    yield replace(whole, truth=numbers)

    rng = np.random.default_rng(seed)
    n_staying = n_rows - max(1, round(_LEAVING_SHARE * n_rows))
    for _ in range(n_draws):
        rows = np.sort(rng.permutation(n_rows)[:n_staying])
        if whole.study.cells is not None:
            # A table's columns are learnt from its rows, so they must be learnt again.
            table = real_table(name)
            fewer = replace(table, names=table.names.take(rows), values=table.values[rows])
            yield table_sample(fewer, numbers[rows])
            continue
        n_frames = whole.study.n_frames
        study = replace(whole.study, n_frames=None if n_frames is None else n_frames[rows])
        yield replace(whole, values=whole.values[rows], truth=numbers[rows], study=study)


def many_studies(stride, seed):
    """Yield the contrast maps of 13 studies without faults, at every ``stride``-th voxel.

    Each study has 10 to 24 people, its own smoothing and scale, and a faint pattern of its own.
    Some are so alike that the search for subgroups takes two of them for one.
    """
    rng = np.random.default_rng(seed)
    brain = Brain.with_voxels(30_000)
    study_sizes = rng.integers(10, 25, size=13)
    people = simulate_maps(brain, study_sizes.sum(), rng)

    maps = []
    for study, n_people in enumerate(study_sizes):
        is_smoothed = study >= 2
        sigma = rng.uniform(0.9, 2) if is_smoothed else rng.uniform(0, 0.4)
        scale = rng.lognormal(0, 0.4)
        pattern = 0.3 * brain.smooth_field(20, rng)
        for values in islice(people, n_people):
            noise = 0.7 * rng.lognormal(0, 0.2) * rng.normal(size=values.shape)
            noisy = values + values[brain.mask].std() * (pattern + noise)
            smooth = scale * ndimage.gaussian_filter(noisy, sigma) * brain.mask
            maps.append(smooth[::stride, ::stride, ::stride])

    affine = brain.affine @ np.diag([stride, stride, stride, 1])
    thinned = Brain(brain.mask[::stride, ::stride, ::stride], affine)
    yield Maps(np.array(maps, np.float32), thinned).sample()
