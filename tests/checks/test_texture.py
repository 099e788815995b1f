"""Noise, blur, spikes, stripes and ghosts."""

import numpy as np
from pytest import approx
from scipy import ndimage

from ours_neuro.checks.texture import Ghost, Roughness, Spectrum, Spikes, SurfaceRoughness
from tests.checks.cohorts import (
    GHOST_LAG,
    SHAPE,
    SPOT,
    STRIPE_CYCLES,
    features_of,
    make_row,
    smooth_noise,
    stripes,
    volume_kind,
    volumes,
    voxel_of,
)

GRID = volume_kind().grid


def row_of(volume):
    return make_row(features_of(volume), grid=GRID)


class TestRoughness:
    def test_it_is_the_log_of_second_over_first_differences(self):
        volume = smooth_noise(np.random.default_rng(0), 1)
        log_ratios = []
        for axis in range(3):
            along = np.moveaxis(volume, axis, 0)
            second = np.abs(np.diff(along, n=2, axis=0)).mean()
            first = np.abs(along[2:] - along[:-2]).mean()
            log_ratios.append(np.log(second / first))

        assert Roughness().measure(row_of(volume))["roughness"] == approx(np.mean(log_ratios))

    def test_white_noise_of_any_size_gives_the_log_of_root_3(self):
        # Its second differences have a variance of 6, and its first differences one of 2.
        noise = 50 * np.random.default_rng(0).normal(size=SHAPE)
        assert Roughness().measure(row_of(noise))["roughness"] == approx(np.log(3) / 2, abs=0.01)


class TestSurfaceRoughness:
    def test_it_is_the_log_of_a_small_step_over_the_spread(self):
        # The steps are 1 but for one jump, and the values lie 25 from their mean on average.
        ramps = np.roll(np.arange(100), 40)
        assert SurfaceRoughness().measure(make_row(ramps))["step"] == approx(np.log(1 / 25))


class TestSpikes:
    def test_it_is_the_spikes_laplacian_over_the_mean_one(self):
        volume = np.random.default_rng(0).normal(size=SHAPE)
        volume[SPOT] = 30
        laplacian = -6 * volume
        for axis in range(3):
            laplacian += np.roll(volume, 1, axis) + np.roll(volume, -1, axis)
        height = abs(laplacian[SPOT]) / np.abs(laplacian[1:-1, 1:-1, 1:-1]).mean()

        statistics = Spikes().measure(row_of(volume))
        assert statistics["spikes"] == approx(np.log1p(height), rel=1e-4)
        assert voxel_of(int(statistics["spikes.feature"])) == SPOT

    def test_a_smooth_peak_counts_for_far_less_than_a_spike_of_the_same_curvature(self):
        noise = np.random.default_rng(0).normal(size=SHAPE)
        spike = np.zeros(SHAPE)
        spike[SPOT] = 30
        peak = ndimage.gaussian_filter(spike, 2)
        peak *= ndimage.laplace(spike)[SPOT] / ndimage.laplace(peak)[SPOT]

        spike_height = np.expm1(Spikes().measure(row_of(noise + spike))["spikes"])
        peak_height = np.expm1(Spikes().measure(row_of(noise + peak))["spikes"])
        assert peak_height < spike_height / 4


class TestSpectrum:
    def test_its_map_is_the_log_of_the_power_so_twice_the_stripes_add_log_4(self):
        noise = np.random.default_rng(0).normal(size=SHAPE)
        weak = Spectrum().feature_maps(row_of(noise + 0.5 * stripes(STRIPE_CYCLES)))["wave"]
        strong = Spectrum().feature_maps(row_of(noise + stripes(STRIPE_CYCLES)))["wave"]
        assert strong.max() - weak.max() == approx(np.log(4), abs=0.1)

    def test_it_peaks_at_the_stripes_frequency(self):
        cohort = volumes()
        finding = cohort.result(Spectrum, "stripes").finding
        assert finding.value > cohort.clean("wave").max() + np.log(10)

        # A block is two frequencies wide, and the spectrum's axes are the volume's in reverse.
        block = np.unravel_index(finding.location, (12, 16, 8))
        assert tuple(2 * np.array(block[::-1])) == STRIPE_CYCLES


class TestGhost:
    SHORTEST_LAG = 5  # voxels

    def test_its_map_is_the_autocorrelation(self):
        noise = np.random.default_rng(0).normal(size=SHAPE)
        ghosted = noise + 0.5 * np.roll(noise, GHOST_LAG, axis=1)

        expected = np.zeros(SHAPE[1] // 2 + 1)
        expected[GHOST_LAG] = 0.5 / (1 + 0.5**2)
        # The Laplacian makes neighbours correlate, which echoes at the lags beside the ghost's.
        expected[[GHOST_LAG - 1, GHOST_LAG + 1]] = -12 / 42 * expected[GHOST_LAG]
        autocorrelation = Ghost().feature_maps(row_of(ghosted))["repetition/1"]
        assert autocorrelation == approx(expected[self.SHORTEST_LAG :], abs=0.05)

    def test_it_finds_the_axis_and_the_lag(self):
        finding = volumes().result(Ghost, "ghost").finding
        assert finding.key == "repetition/1"
        assert self.SHORTEST_LAG + finding.location == GHOST_LAG
