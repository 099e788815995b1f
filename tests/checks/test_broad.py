"""What the checks of faults that cover the whole brain measure."""

import numpy as np
import pytest
from pytest import approx

from ours_neuro.checks.base import FeatureMap
from ours_neuro.checks.broad import AmplitudeProfile, Gradient
from tests.checks.cohorts import SHAPE, features_of, make_row, volume_kind
from tests.support import BRAIN, cohort, detect


class TestGradient:
    def test_it_is_the_correlation_with_a_ramp_along_each_axis(self):
        ramps = np.indices(SHAPE)
        volume = np.random.default_rng(0).normal(size=SHAPE) + 0.1 * ramps[1]
        statistics = Gradient().measure(make_row(features_of(volume), grid=volume_kind().grid))

        expected = [np.corrcoef(volume.ravel(), ramp.ravel())[0, 1] for ramp in ramps]
        assert sorted(np.tanh(list(statistics.values()))) == approx(sorted(expected), abs=1e-4)


class TestAmplitudeProfile:
    def test_it_is_the_slope_on_the_cohorts_profile(self):
        usual = np.random.default_rng(0).normal(size=500)
        everywhere = np.ones(500, bool)
        flatter = FeatureMap(0.3 * usual + 2, everywhere, mean=usual, variance=np.ones(500))
        assert AmplitudeProfile().score({"amplitude": flatter}, None)["profile"].value == approx(
            0.3
        )


@pytest.mark.usefixtures("no_causes")
def test_a_gradient_and_a_t_map_are_found_in_most_cohorts():
    n_found = 0
    for seed in range(4):
        maps, faults = cohort(40, seed)
        maps *= np.exp(0.3 * BRAIN.smooth_field(30, faults.rng)).astype(np.float32)
        spreads = maps.std(axis=0) + ~BRAIN.mask
        maps[0] = faults.gradient(maps[0], 1.5)
        maps[1] *= np.median(spreads[BRAIN.mask]) / spreads
        n_found += len({0, 1} & set(detect(maps)[0]))
    assert n_found >= 7
