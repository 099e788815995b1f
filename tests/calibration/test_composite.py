"""The empirical null, by which the models of releases before 0.4 call rows extreme."""

import numpy as np
import pytest

from ours_neuro.calibration.composite import EmpiricalNull, beyond_empirical_null


def extreme_share(composite_z):
    p_values = EmpiricalNull.fit(composite_z).p_values(composite_z, np.zeros(1))
    return np.mean(beyond_empirical_null(p_values, 0.05) | (p_values <= 0.01))


@pytest.mark.parametrize("n_rows", [20, 100, 1000])
def test_a_normal_cohort_has_about_one_in_a_hundred(n_rows):
    rng = np.random.default_rng(0)
    assert np.mean([extreme_share(rng.normal(size=n_rows)) for _ in range(200)]) < 0.02


def test_the_long_end_of_a_continuum_is_listed_and_a_long_good_side_is_not():
    rng = np.random.default_rng(0)
    composite_z = rng.normal(size=1000) + rng.exponential(4, 1000) * (rng.random(1000) < 0.15)
    assert 0.08 < extreme_share(composite_z) < 0.2 and extreme_share(-composite_z) < 0.02
