"""Local deviations are found where they were planted."""

import numpy as np
from pytest import approx

from ours_neuro.checks.base import FeatureMap
from ours_neuro.checks.focal import Focal, Patch, Region, Slice, SmoothedFocal, Unevenness
from tests.checks.cohorts import (
    DIM_SLICE,
    SHAPE,
    features_of,
    make_row,
    map_kind,
    measure,
    smooth_noise,
    volume_kind,
    volumes,
    voxel_of,
    voxels_from_spot,
)


class TestFocal:
    def test_it_is_the_peak_in_units_of_the_rows_own_noise(self):
        maps = np.random.default_rng(0).normal(size=(200, 500))
        maps[0, 123] = -12
        maps[1] *= 3  # noisy everywhere, but nowhere in particular
        cohort = measure(maps, map_kind(500), {"dip": 0})

        peaks = np.expm1(cohort.statistic("focal/0"))
        assert cohort.result(Focal, "dip").feature == 123
        assert peaks[0] == approx(12 / maps[2:, 123].std(), rel=0.15)
        assert peaks[1] == approx(np.median(peaks), rel=0.25)


class TestSmoothedFocal:
    def test_it_finds_the_middle_of_a_blob(self):
        cohort = volumes()
        assert voxels_from_spot(cohort.result(SmoothedFocal, "blob").feature) <= 2
        assert cohort.value("focal/0", "blob") > cohort.clean("focal/0").max() + np.log(2)

    def test_a_blob_peaks_at_the_coarse_scale_and_a_spike_at_the_fine_ones(self):
        cohort = volumes()
        assert cohort.value("focal/2", "blob") > cohort.value("focal/1", "blob")
        assert cohort.value("focal/2", "spike") < cohort.value("focal/1", "spike")


class TestPatch:
    def test_it_finds_a_flat_region(self):
        cohort = volumes()
        assert voxels_from_spot(cohort.result(Patch, "flat patch").feature) <= 3
        assert cohort.value("amplitude", "flat patch") > cohort.clean("amplitude").max() + np.log(2)

    def test_its_map_is_the_log_of_the_local_amplitude(self):
        noise = np.random.default_rng(0).normal(size=SHAPE)
        noise[:, :, 12:] *= 3
        row = make_row(features_of(noise), grid=volume_kind().grid)

        # The map has every second voxel, with the axial slices first.
        by_slice = Patch().feature_maps(row)["amplitude"].reshape(12, -1).mean(axis=1)
        assert by_slice[9] - by_slice[2] == approx(np.log(3), abs=0.1)


class TestRegion:
    def test_it_gives_the_place_and_the_plain_size_of_the_worst_region(self):
        cohort = volumes()
        assert voxels_from_spot(cohort.result(Region, "blob").feature) <= 3
        assert np.exp(cohort.value("region", "blob")) > 1.5 * np.exp(cohort.clean("region").max())

    def test_its_map_is_the_log_of_the_local_mean_deviation(self):
        values = np.random.default_rng(0).choice([-2.0, 2.0], size=SHAPE)
        row = make_row(features_of(values), grid=volume_kind().grid)
        assert Region().feature_maps(row)["region"] == approx(np.log(2.1), abs=1e-3)


class TestUnevenness:
    def test_its_map_follows_the_log_of_a_gain_field(self):
        noise = smooth_noise(np.random.default_rng(0), 0.5)
        gains = np.exp(0.03 * np.indices(SHAPE)[2])
        grid = volume_kind().grid

        even = Unevenness().feature_maps(make_row(features_of(noise), grid=grid))["bias"]
        uneven = Unevenness().feature_maps(make_row(features_of(gains * noise), grid=grid))["bias"]
        # The map has every third voxel, with the axial slices first.
        by_slice = (uneven - even).reshape(8, -1).mean(axis=1)
        assert by_slice[4] - by_slice[3] == approx(3 * 0.03, rel=0.1)

    def test_it_is_the_log_of_the_mean_absolute_z_score(self):
        ones = np.ones(3)
        amplitude = FeatureMap(np.array([-5.0, 1, 7]), known=ones > 0, mean=ones, variance=4 * ones)
        assert Unevenness().score({"bias": amplitude}, None)["bias"].value == approx(np.log(2))

    def test_a_gain_field_raises_it_and_an_even_gain_does_not(self):
        cohort = volumes()
        clean = cohort.clean("bias")
        assert cohort.value("bias", "gain field") > clean.max() + np.log(3)
        assert cohort.value("bias", "brighter") == approx(clean.mean(), abs=3 * clean.std())


class TestSlice:
    def test_its_map_is_the_log_of_a_slices_size_over_its_neighbours(self):
        volume = np.ones(SHAPE)
        volume[:, :, DIM_SLICE] = 0.9
        row = make_row(features_of(volume), grid=volume_kind().grid)

        expected = np.zeros(SHAPE[2])
        expected[DIM_SLICE - 1 : DIM_SLICE + 2] = np.log(0.9) * np.array([-0.5, 1, -0.5])
        assert Slice().feature_maps(row)["slices/0"] == approx(expected[1:-1], abs=0.003)

    def test_it_names_the_slice(self):
        result = volumes().result(Slice, "dim slice")
        assert voxel_of(result.feature)[2] == DIM_SLICE
        assert result.sentence.startswith("the axial slice through")
