import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ours_neuro.calibration.significance import discovery_threshold
from ours_neuro.calibration.tail_null import Population, TailNull
from ours_neuro.checks.base import Tail


def t_of(values, tail):
    population = Population.without_covariates(np.ones(len(values), bool))
    null = TailNull.fit(values, population, tail)
    return null.t(values, population, in_sample=True), null


def test_t_is_the_distance_from_the_other_rows():
    values = np.random.default_rng(0).uniform(size=15)
    t, null = t_of(values, Tail(corrects_skew=False))
    others = [np.delete(values, row) for row in range(15)]
    expected = (values - np.mean(others, axis=1)) / np.std(others, axis=1, ddof=1)
    assert_allclose(t, expected / np.sqrt(1 + 1 / 14))
    assert 5 < null.dof < 13  # fewer than a plain fit would have


@pytest.mark.parametrize("sigma", [0.01, 0.3, 0.6])
def test_the_tail_holds_what_it_says_however_skewed(sigma):
    rng, p_values = np.random.default_rng(0), []
    for _ in range(60):
        t, null = t_of(rng.lognormal(0, sigma, 300), Tail())
        p_values.append(stats.t.sf(t, null.dof))
    assert 0.003 < np.mean(np.array(p_values) < 0.01) < 0.025


def test_rows_beyond_a_gap_do_not_widen_the_null():
    values = np.random.default_rng(0).normal(size=100)
    values[:15] += 12
    t, null = t_of(values, Tail())
    assert t[:15].min() > 6 and not null.regression.inliers[:15].any()


def test_the_notable_value_is_where_the_tail_is_that_small():
    null = t_of(np.random.default_rng(0).lognormal(0, 0.5, 200), Tail())[1]
    t = null.t(
        np.array([null.value_at(0.002)]),
        Population.without_covariates(np.ones(1, bool)),
        in_sample=False,
    )
    assert_allclose(stats.t.sf(t, null.dof), 0.002)


def test_false_discovery_control_matches_scipy():
    p_values = np.random.default_rng(0).uniform(size=200) ** 4
    ours = p_values <= discovery_threshold(p_values, 0.05)
    assert np.array_equal(ours, stats.false_discovery_control(p_values) <= 0.05)


def test_two_studies_that_were_taken_for_one_site_are_not_each_others_outliers():
    n_far = 0
    for seed in range(10):
        values = np.random.default_rng(seed).normal(size=240)
        sites = np.maximum(np.arange(240) // 20, 1)  # the first site has 40 rows
        values[:15] += 10
        levels = sites[:, None] == np.unique(sites)
        population = Population(levels - levels.mean(axis=0), levels, np.ones(240, bool))
        t = TailNull.fit(values, population, Tail()).t(values, population, in_sample=True)
        n_far += np.count_nonzero(np.abs(t) > 3.5)
    assert n_far <= 3
