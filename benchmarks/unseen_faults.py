"""Test the causes on faults that they were not written for: python unseen_faults.py

Each fault is a function of a volume and a ``Faults``, and returns the faulty volume. The volume's
axes run to the right, the front and the top.

There are two lists of faults, which give the causes that describe each fault truly. The diagnosis
"other" claims nothing, and so is never false. Both lists have led to changes in the causes,
the second to only one, so its figure is the one to go by.
"""

import math
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import chain, product

import nibabel as nib
import numpy as np
import pandas as pd
from cohorts import REAL_MAPS, Maps, judge, real_maps, simulated
from scipy import ndimage
from threadpoolctl import threadpool_limits
from trials import FIRST_SEED

from ours_neuro.simulation.cohorts import Brain
from ours_neuro.simulation.faults import Faults, fill_background

COHORTS = ("plain", "skewed", "t1_slabs", "vbm20", "wager2008", "friend", "heat")
# Every fault is planted in every cohort once with each of these seeds.
SEEDS = (FIRST_SEED, FIRST_SEED + 1)
# This stands for the cause of a faulty row that is not flagged.
NOT_FLAGGED = "(regular)"


def _masked_like(volume, changed):
    """Return ``changed`` as float32, with zeros wherever ``volume`` has them."""
    return np.where(volume != 0, changed, 0).astype(np.float32)


def _brain_indices(brain, axis):
    """Return the index along one axis of each of the brain's voxels."""
    return np.argwhere(brain.mask)[:, axis]


def _left_half(brain):
    """Return the mask of the grid to the left of the brain's centre."""
    return np.indices(brain.mask.shape)[0] < _brain_indices(brain, axis=0).mean()


def _depths(brain):
    """Return each voxel's distance in mm from the nearest voxel outside the brain."""
    return ndimage.distance_transform_edt(brain.mask, brain.voxel_sizes)


def front_and_back_swapped(volume, faults):
    """Flip the second axis, as a wrong sign in the header does."""
    return _masked_like(volume, np.flip(fill_background(volume), axis=1))


def interleaved_motion(volume, faults):
    """Move the head by 8 mm between the odd and the even slices."""
    moved = faults.misregistration(volume, millimetres=8)
    is_odd = np.arange(volume.shape[2]) % 2 == 1
    return np.where(is_odd, moved, volume)


def susceptibility(volume, faults):
    """Push the front of the brain forwards by up to 14 mm, as the lack of a field map does."""
    coordinates = np.indices(volume.shape).astype(float)
    brain_y = _brain_indices(faults.brain, axis=1)
    # This runs from 0 at the brain's centre to 1 at its front.
    frontness = np.clip((coordinates[1] - brain_y.mean()) / (brain_y.max() - brain_y.mean()), 0, 1)

    coordinates[1] -= 14 * np.sin(np.pi * frontness / 2) ** 2 / faults.brain.voxel_sizes[1]
    distorted = ndimage.map_coordinates(fill_background(volume), coordinates, order=3)
    return _masked_like(volume, distorted)


def wrap_around(volume, faults):
    """Lay the back of the head over the front, as too short a field of view does."""
    field_of_view = int(0.75 * np.ptp(_brain_indices(faults.brain, axis=1)))
    folded = np.zeros_like(volume)
    folded[:, field_of_view:] = volume[:, :-field_of_view]
    return _masked_like(volume, volume + folded)


def overflow(volume, faults):
    """Wrap the highest 3% of the values round to negative ones, as too narrow an integer does."""
    limit = np.quantile(volume[faults.brain.mask], 0.97)
    return _masked_like(volume, np.where(volume > limit, volume - 2 * limit, volume))


def blocky(volume, faults):
    """Resample from a grid of three times the voxel size, by the nearest neighbour."""
    block_centres = [
        np.minimum(np.arange(length) // 3 * 3 + 1, length - 1) for length in volume.shape
    ]
    return _masked_like(volume, fill_background(volume)[np.ix_(*block_centres)])


def squared(volume, faults):
    """Square the values, as in F in place of t, or a variance in place of a standard deviation."""
    return volume**2 / np.abs(volume[faults.brain.mask]).mean()


def stripped_too_hard(volume, faults):
    """Take the outer 10 mm off the left side of the brain, as a bad skull strip does."""
    is_stripped = _left_half(faults.brain) & (_depths(faults.brain) <= 10)
    return volume * ~is_stripped


def shifted_and_noisy(volume, faults):
    return faults.noise(faults.misregistration(volume, millimetres=10), strength=1)


def rescaled_and_cut(volume, faults):
    return faults.cut_field_of_view(faults.units(volume, factor=10), share=0.2)


def upside_down(volume, faults):
    return _masked_like(volume, np.flip(fill_background(volume), axis=2))


def one_hemisphere(volume, faults):
    return volume * _left_half(faults.brain)


def standardised(volume, faults):
    """Turn the values into z-scores, by the map's mean and standard deviation."""
    values = volume[volume != 0]
    return _masked_like(volume, (volume - values.mean()) / values.std())


def square_root(volume, faults):
    """Take the root, as in a standard deviation in place of a variance, or a gamma curve."""
    mean_magnitude = np.abs(volume[faults.brain.mask]).mean()
    return np.sign(volume) * np.sqrt(mean_magnitude * np.abs(volume))


def dura_left_on(volume, faults):
    """Add a bright shell over the upper half of the brain."""
    brain = faults.brain
    is_upper = np.indices(volume.shape)[2] > _brain_indices(brain, axis=2).mean()
    is_shell = is_upper & (_depths(brain) <= 1.5 * brain.voxel_sizes.max())
    return faults.add(volume, np.where(is_shell, 4, 0))


def slices_in_pairs_swapped(volume, faults):
    """Put the slices in the order 1, 0, 3, 2 and so on."""
    n_slices = volume.shape[2]
    partners = np.arange(n_slices) ^ 1
    order = np.minimum(partners, n_slices - 1)  # a last slice without a partner stays where it is
    return _masked_like(volume, fill_background(volume)[:, :, order])


def ringing(volume, faults):
    """Keep only the middle third of k-space along the first axis."""
    is_kept = np.abs(np.fft.fftfreq(len(volume))) < 1 / 6
    truncated = np.fft.fft(volume, axis=0) * is_kept[:, None, None]
    return _masked_like(volume, np.fft.ifft(truncated, axis=0).real)


def wrong_voxel_size(volume, faults):
    """Sample the first axis in steps that are 15% too long, which makes the brain narrower."""
    return faults.transform(volume, matrix=np.diag([1.15, 1, 1]), shift=np.zeros(3))


def negated_and_shifted(volume, faults):
    return -faults.misregistration(volume, millimetres=8)


def uneven_and_blurred(volume, faults):
    return faults.over_smoothing(faults.bias_field(volume, ratio=3), fwhm=10)


FIRST_LIST = {
    front_and_back_swapped: {"misregistered"},
    interleaved_motion: {"stripes", "misregistered"},
    susceptibility: {"misregistered"},
    wrap_around: {"focal"},
    overflow: {"values", "focal"},
    blocky: {"values", "blur"},
    squared: {"values"},
    stripped_too_hard: {"coverage"},
    shifted_and_noisy: {"misregistered", "noise"},
    rescaled_and_cut: {"scale", "coverage"},
}
SECOND_LIST = {
    upside_down: {"misregistered"},
    one_hemisphere: {"coverage"},
    standardised: {"values", "scale"},
    square_root: {"values"},
    dura_left_on: {"focal"},
    slices_in_pairs_swapped: {"stripes", "misregistered"},
    ringing: {"blur", "stripes"},
    wrong_voxel_size: {"misregistered"},
    negated_and_shifted: {"sign", "misregistered"},
    uneven_and_blurred: {"bias", "blur"},
}


def reoriented(cohort):
    """Return the ``Maps`` with their axes running to the right, the front and the top."""

    def canonical_image(values):
        return nib.as_closest_canonical(nib.Nifti1Image(np.float32(values), cohort.brain.affine))

    mask = canonical_image(cohort.brain.mask)
    maps = np.array([canonical_image(values).dataobj for values in cohort.maps])
    return Maps(maps, Brain(mask.get_fdata() > 0, mask.affine))


def run_trial(true_causes, name, seed):
    """Plant each fault of a list once in a cohort, and return a record of each one's diagnosis.

    The cohort is fitted several times, with faults in about an eighth of its rows at most.
    """
    threadpool_limits(1)
    rng = np.random.default_rng(seed)
    clean = reoriented(real_maps(name)) if name in REAL_MAPS else simulated(name, rng)
    faults_per_fit = max(2, len(clean.maps) // 8)
    n_fits = math.ceil(len(true_causes) / faults_per_fit)

    records = []
    for functions in np.array_split(rng.permutation(list(true_causes)), n_fits):
        maps = clean.maps.copy()
        faults = Faults.for_cohort(clean.brain, clean.maps, rng)
        fault_of_row = dict(zip(rng.permutation(len(maps)), functions, strict=False))
        for row, fault in fault_of_row.items():
            maps[row] = fault(maps[row], faults)

        verdicts = judge(Maps(maps, clean.brain).sample().fit())
        for row, fault in fault_of_row.items():
            cause = verdicts.diagnosis[row] or NOT_FLAGGED
            records.append(
                {
                    "cohort": name,
                    "fault": fault.__name__,
                    "cause": cause,
                    "is_true": cause in true_causes[fault],
                    "reason": verdicts.reasons[row],
                }
            )
    return records


def report(true_causes):
    """Print one list's false diagnoses, its faults against their causes, and its totals."""
    names, seeds = zip(*product(COHORTS, SEEDS), strict=True)
    with ProcessPoolExecutor(2) as pool:
        trials = pool.map(partial(run_trial, true_causes), names, seeds)
        table = pd.DataFrame(chain.from_iterable(trials))

    flagged = table[table.cause != NOT_FLAGGED]
    diagnosed = flagged[flagged.cause != "other"]
    for row in diagnosed[~diagnosed.is_true].itertuples():
        print(f"{row.cohort}, {row.fault}: {row.reason}")
    print(pd.crosstab(table.fault, table.cause).replace(0, "").to_string())
    print(
        f"{len(flagged)} of {len(table)} are flagged, {len(diagnosed)} get a cause, "
        f"and {diagnosed.is_true.mean():.1%} of those are true"
    )


if __name__ == "__main__":
    report(FIRST_LIST)
    report(SECOND_LIST)
