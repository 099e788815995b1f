"""The traces over the frames of a run."""

from types import SimpleNamespace

import numpy as np
from pytest import approx

from ours_neuro.checks.frames import Dvars, FrameResidual, Leverage
from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.engine.embedding import embed_features
from tests.checks.cohorts import BUDGET, make_fit


class TestFrameResidual:
    def test_it_is_the_log_of_the_median_od_in_the_units_of_the_data(self):
        three_splits = SimpleNamespace(od=np.array([[1, 5], [2, 6], [30, 7]], float))
        statistics = FrameResidual().measure_fit(make_fit(resampled=three_splits, unit=10))
        assert statistics["residual"] == approx(np.log([20, 60]))


class TestDvars:
    def test_it_is_the_log_of_the_rms_change_so_a_spike_shows_twice(self):
        run = np.array([[0, 0], [1, -1], [8, 0], [1, -1], [1, 1]], float)
        statistics = Dvars().measure_fit(make_fit(matrix=ArrayMatrix(run), budget=BUDGET))
        assert np.exp(statistics["dvars"]) == approx([np.nan, 1, 5, 5, np.sqrt(2)], nan_ok=True)


class TestLeverage:
    def test_it_is_the_log_of_the_hat_matrixs_diagonal_on_the_strong_components(self):
        rng = np.random.default_rng(0)
        n_strong = 20
        signal = rng.normal(size=(90, n_strong)) @ rng.normal(size=(n_strong, 200))
        run = signal + 0.1 * rng.normal(size=signal.shape)

        left_vectors = np.linalg.svd(run - run.mean(axis=0))[0]
        leverage = np.sum(left_vectors[:, :n_strong] ** 2, axis=1)

        fit = make_fit(matrix=ArrayMatrix(run), embedding=embed_features(run))
        assert Leverage().measure_fit(fit)["leverage"] == approx(np.log(leverage))
