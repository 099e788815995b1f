"""The second null: who is extreme, and how long that list may be."""

import numpy as np
import pandas as pd
import pytest

from ours_neuro.calibration.empirical_null import EmpiricalNull, beyond_empirical_null
from tests.support import QUICK, cohort, detect, run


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


@pytest.mark.usefixtures("no_causes")
def test_plain_clean_cohorts_are_left_alone():
    categories = np.array([detect(cohort(30, seed)[0])[1].categories_ for seed in range(20)])
    assert np.mean(categories == "outlier") < 0.01 and np.mean(categories != "regular") < 0.03
    assert (categories == "outlier").any(axis=1).sum() <= 2


def test_the_list_is_kept_short_and_that_is_said(tmp_path, capsys):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(400, 30)) * (
        1 + rng.exponential(0.5, (400, 1)) * (rng.random((400, 1)) < 0.4)
    )
    pd.DataFrame(values).add_prefix("m").to_csv(tmp_path / "t.csv")
    table = run("table", tmp_path / "t.csv", *QUICK, out=tmp_path / "out")
    assert (
        table.category != "regular"
    ).sum() == 60 and "would be extreme" in capsys.readouterr().err
    lowest, highest = (table.score.groupby(table.category).agg(end) for end in ("min", "max"))
    assert lowest["outlier"] > highest["extreme"] and lowest["extreme"] >= highest["regular"]
