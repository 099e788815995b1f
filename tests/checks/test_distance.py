"""The distances of a whole row from the cohort."""

from types import SimpleNamespace

import numpy as np
from pytest import approx

from ours_neuro.checks.distance import (
    Batch,
    Correlation,
    LongTailedMahalanobisDistance,
    MahalanobisDistance,
    OrthogonalDistance,
)
from tests.checks.cohorts import make_fit, make_row, map_kind, measure

# The MDs of three rows in three splits. The rows' medians are 1, 2 and 8, and theirs is 2.
THREE_SPLITS = SimpleNamespace(md=np.array([[1, 2, 8], [1, 2, 8], [50, 0, 9]], float))


class TestOrthogonalDistance:
    def test_it_is_the_log_size_of_the_residual_where_the_row_has_data(self):
        row = make_row([9, 9, np.nan, np.nan], residual=[3, -4, 0, 0])
        assert OrthogonalDistance().measure(row) == {"od": approx(np.log(np.sqrt(25 / 2)))}

    def test_it_grows_with_the_noise_and_not_with_a_shared_pattern(self):
        rng = np.random.default_rng(0)
        scores = rng.normal(size=(40, 1))
        noise = 0.2 * rng.normal(size=(40, 600))
        scores[0] = 3
        noise[1] *= 2
        maps = 10 + scores * rng.normal(size=600) + noise

        # Row 0 lies 15 times the noise from the centre, but the other half predicts most of that.
        od = measure(maps, map_kind(600)).statistic("od")
        assert np.exp(od[:2] - np.median(od)) == approx([1, 2], rel=0.25)


class TestMahalanobisDistance:
    def test_it_is_the_root_of_the_distance_over_the_median(self):
        statistics = MahalanobisDistance().measure_fit(make_fit(resampled=THREE_SPLITS))
        assert statistics["md"] == approx(np.sqrt([0.5, 1, 4]))

    def test_there_is_none_without_components(self):
        no_components = SimpleNamespace(md=np.zeros((3, 3)))
        assert MahalanobisDistance().measure_fit(make_fit(resampled=no_components)) == {}


class TestLongTailedMahalanobisDistance:
    def test_it_is_the_log_of_1_plus_the_distance_over_the_median(self):
        statistics = LongTailedMahalanobisDistance().measure_fit(make_fit(resampled=THREE_SPLITS))
        assert statistics["md"] == approx(np.log([1.5, 2, 5]))


class TestBatch:
    def test_a_batch_is_certain_and_a_small_site_is_brought_nearer_to_extreme(self):
        check = Batch()
        statistics = check.measure_fit(make_fit(relative_sizes=np.array([0.5, 1, 1.4, 1.8, 4])))
        sizes = statistics[check.key]

        assert check.p_values(sizes, sizes, 1).tolist() == [1e-12, 1, 1, 1, 1]
        assert check.prior_offsets(statistics) == approx([4, 4, 2, 0, 0])


class TestCorrelation:
    def test_it_is_fishers_z_with_the_typical_map_where_the_row_has_data(self):
        typical, noise = np.random.default_rng(0).normal(size=(2, 200))
        values = 3 * (typical + noise)
        values[:50] = np.nan

        r = np.corrcoef(values[50:], typical[50:])[0, 1]
        statistics = Correlation().measure(make_row(values, centre=typical))
        assert statistics == {"correlation": approx(np.arctanh(r))}
