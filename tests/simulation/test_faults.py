"""Each planted fault has the size that it claims, since the benchmarks take that as the truth."""

import numpy as np
import pytest
from pytest import approx

from ours_neuro.simulation.cohorts import Brain
from ours_neuro.simulation.faults import Faults

BRAIN = Brain.with_voxels(27_000)
MASK = BRAIN.mask
VOXEL_SIZE = BRAIN.voxel_sizes[0]
SPREAD = 3.0
# Each voxel's position in mm from the brain's centre, as (nx, ny, nz, 3).
POINTS = (np.moveaxis(np.indices(MASK.shape), 0, -1) - np.argwhere(MASK).mean(axis=0)) * VOXEL_SIZE
# Near the centre, no movement reaches beyond the grid.
CENTRAL = np.linalg.norm(POINTS, axis=-1) < 30


def seeded_faults(seed=0):
    return Faults(BRAIN, SPREAD, np.random.default_rng(seed))


@pytest.fixture
def volume():
    """Return white noise around 10 inside the mask. It is read-only, so no fault may change it."""
    values = np.float32(np.random.default_rng(1).normal(10, 1, MASK.shape) * MASK)
    values.flags.writeable = False
    return values


def added_by(fault, volume, strength, seed=0):
    """Return what the fault adds to the volume, in units of the spread."""
    change = (getattr(seeded_faults(seed), fault)(volume, strength) - volume) / SPREAD
    assert not change[~MASK].any()
    return change


def source_points(fault, strength):
    """Return the position from which each voxel takes its value, by moving ramps of position."""
    offset = 1000  # keeps the ramps from zero, which is background
    ramps = np.moveaxis(POINTS, -1, 0) + offset
    moved = [getattr(seeded_faults(), fault)(ramp, strength) for ramp in ramps]
    return np.stack(moved, axis=-1) - offset


def fitted_matrix(fault, strength):
    return np.linalg.lstsq(POINTS[CENTRAL], source_points(fault, strength)[CENTRAL])[0]


def n_slices(changed):
    """Return the fewest slices, across any one axis, that hold all the changed voxels."""
    return min(len(set(indices)) for indices in np.nonzero(changed))


def test_the_spread_is_the_usual_distance_from_the_mean():
    rng = np.random.default_rng(0)
    maps = rng.normal(10, 2, (50, *MASK.shape))
    assert Faults.for_cohort(BRAIN, maps, rng).spread == approx(2, rel=0.02)


def test_units_sign_and_mirror(volume):
    faults = seeded_faults()
    assert np.array_equal(faults.units(volume, 100), 100 * volume)
    assert np.array_equal(faults.sign_flip(volume, 1), -volume)
    assert np.array_equal(faults.left_right_flip(volume, 1), volume[::-1])


def test_a_bias_field_has_its_ratio(volume):
    gain = seeded_faults().bias_field(volume, 3)[MASK] / volume[MASK]
    low, high = np.quantile(gain, [0.05, 0.95])
    assert high / low == approx(3, rel=1e-3)


@pytest.mark.parametrize("fault", ["clipping", "thresholding"])
def test_the_share_of_changed_values(volume, fault):
    changed = added_by(fault, volume, 0.2) != 0
    assert changed[MASK].mean() == approx(0.2, abs=1e-3)


def test_rounding_has_its_step(volume):
    levels = np.unique(seeded_faults().rounding(volume, 0.5)[MASK])
    assert np.diff(levels) == approx(0.5 * SPREAD)


def test_a_shift_has_its_length():
    displacements = source_points("misregistration", 6) - POINTS
    assert np.linalg.norm(displacements[CENTRAL], axis=-1) == approx(6, rel=1e-3)


def test_a_rotation_has_its_angle():
    cosine = (np.trace(fitted_matrix("rotation", 8)) - 1) / 2
    assert np.degrees(np.arccos(cosine)) == approx(8, rel=1e-3)


def test_a_zoom_has_its_factor():
    factors = np.diag(fitted_matrix("zoom", 0.1))
    assert np.maximum(factors, 1 / factors) == approx(1.1, rel=1e-3)


def test_a_warp_has_its_root_mean_square():
    distances = np.linalg.norm(source_points("warp", 5) - POINTS, axis=-1)
    assert np.sqrt(np.mean(distances[MASK] ** 2)) == approx(5, rel=0.02)


@pytest.mark.parametrize(("fault", "radius"), [("lesion", 12), ("signal_loss", 25)])
def test_a_ball_has_its_radius(fault, radius):
    everywhere = np.ones(MASK.shape, np.float32)
    changed = getattr(seeded_faults(), fault)(everywhere, 0.2) != 1
    assert np.ptp(POINTS[changed], axis=0).max() / 2 == approx(radius, abs=VOXEL_SIZE)


@pytest.mark.parametrize("fault", ["signal_loss", "slice_dropout"])
def test_lost_signal_has_its_factor(volume, fault):
    faulty = getattr(seeded_faults(), fault)(volume, 0.2)
    changed = faulty != volume
    assert changed.any()
    assert faulty[changed] == approx(0.2 * volume[changed])


@pytest.mark.parametrize("fault", ["slice_dropout", "odd_slice"])
def test_one_slice_is_changed(volume, fault):
    assert n_slices(added_by(fault, volume, 0.2) != 0) == 1


def test_a_cut_takes_its_share_to_within_a_slice(volume):
    lost = seeded_faults().cut_field_of_view(volume, 0.2)[MASK] == 0
    largest_slice = MASK.sum(axis=(0, 1)).max() / MASK.sum()
    assert 0.2 <= lost.mean() < 0.2 + largest_slice


def test_smoothing_has_its_width():
    impulse = np.ones(MASK.shape)
    impulse[tuple(np.array(MASK.shape) // 2)] += 1
    kernel = seeded_faults().over_smoothing(impulse, 14) - 1
    x = POINTS[..., 0]
    variance = np.sum(kernel * x**2) - np.sum(kernel * x) ** 2
    assert np.sqrt(8 * np.log(2) * variance) == approx(14, rel=0.01)


@pytest.mark.parametrize(
    ("fault", "sd"), [("noise", 2), ("shared_artefact", 2), ("ripple", 2 / np.sqrt(2))]
)
def test_a_widespread_artefact_has_its_standard_deviation(volume, fault, sd):
    assert added_by(fault, volume, 2)[MASK].std() == approx(sd, rel=0.02)


@pytest.mark.parametrize("fault", ["lesion", "spikes", "odd_slice", "stripes"])
def test_a_local_artefact_has_its_height(volume, fault):
    change = added_by(fault, volume, 2)
    assert change.any()
    assert change[change != 0] == approx(2, rel=1e-5)


def test_there_are_twenty_spikes_on_average(volume):
    n_spikes = [np.count_nonzero(added_by("spikes", volume, 8, seed)) for seed in range(50)]
    assert np.mean(n_spikes) == approx(20, abs=2)


def test_every_fourth_slice_is_a_stripe(volume):
    striped = np.flatnonzero(added_by("stripes", volume, 1).any(axis=(0, 1)))
    assert set(np.diff(striped)) == {4}


def test_a_ghost_has_its_share(volume):
    copy = np.roll(volume, volume.shape[1] // 2, axis=1)
    change = seeded_faults().ghost(volume, 0.3) - volume
    assert change[MASK] == approx(0.3 * copy[MASK], abs=1e-5)
