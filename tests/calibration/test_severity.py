"""The severity: its formula, who is extreme by it, and how steady that is."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.stats import rankdata

from ours_neuro.calibration.severity import SeverityScale, extreme_threshold
from ours_neuro.calibration.tail_null import Population
from ours_neuro.checks.base import Check
from tests.support import QUICK, cohort, detect, run

pytestmark = pytest.mark.usefixtures("no_causes")


class Worse(Check):
    """A check whose statistics are given, and in which higher is worse."""

    high = "it is worse"

    def __init__(self, name, weight):
        self.name = self.key = name
        self.severity_weight = weight


def severity_of(values, weights=None, population=None):
    checks = [Worse(name, (weights or {}).get(name, 1)) for name in values]
    n_rows = len(next(iter(values.values())))
    population = population or Population.without_covariates(np.ones(n_rows, bool))
    return SeverityScale.fit(checks, values, population).measure(values, population).total


def is_extreme(effect_sizes):
    severity = severity_of({"a": effect_sizes})
    return severity > extreme_threshold(severity, 0.05)


def test_it_is_the_weighted_soft_maximum_of_z_scores():
    a, b = np.random.default_rng(0).normal(size=(2, 100_000))
    severity = severity_of({"a": 5 + 2 * a, "b": b}, {"a": 3, "b": 1})
    assert severity == approx(2 * np.log(0.75 * np.exp(a / 2) + 0.25 * np.exp(b / 2)), abs=0.05)


def test_one_ruined_part_is_not_excused_by_the_others():
    parts = np.random.default_rng(0).normal(size=(4, 200))
    parts[:, 0] = [6, -1, -1, -1]
    assert severity_of(dict(zip("abcd", parts, strict=True))).argmax() == 0


def test_a_named_covariate_is_removed_and_a_subgroup_that_was_only_found_is_not():
    rng = np.random.default_rng(0)
    in_site = np.arange(400) < 40
    values = {"a": rng.normal(size=400) + 3 * in_site}
    design = (in_site - in_site.mean())[:, None]
    medians = []
    for n_named in 1, 0:
        population = Population(design, design > 0, np.ones(400, bool), n_covariate_terms=n_named)
        medians.append(np.median(severity_of(values, population=population)[in_site]))
    assert abs(medians[0]) < 0.3 and medians[1] > 2


@pytest.mark.parametrize("n_rows", [20, 100, 1000])
def test_a_normal_cohort_has_under_one_in_fifty(n_rows):
    rng = np.random.default_rng(0)
    assert np.mean([is_extreme(rng.normal(size=n_rows)).mean() for _ in range(200)]) < 0.02


def test_the_long_end_of_a_continuum_is_listed_and_a_long_good_side_is_not():
    rng = np.random.default_rng(0)
    effect_sizes = rng.normal(size=1000) + rng.exponential(4, 1000) * (rng.random(1000) < 0.15)
    assert 0.08 < is_extreme(effect_sizes).mean() < 0.2 and is_extreme(-effect_sizes).mean() < 0.02


def test_most_flags_last_when_a_twentieth_of_the_rows_leave():
    rng = np.random.default_rng(0)
    lasting = []
    for _ in range(200):
        effect_sizes = rng.lognormal(0, 0.5, 60)
        stays = rng.permutation(60)[:57]
        before = is_extreme(effect_sizes)[stays]
        lasting += is_extreme(effect_sizes[stays])[before].tolist()
    assert len(lasting) > 300 and np.mean(lasting) > 0.9


def test_gaussian_cohorts_of_maps_are_left_alone():
    categories = np.array([detect(cohort(30, seed)[0])[1].categories_ for seed in range(20)])
    assert np.mean(categories == "outlier") < 0.01 and np.mean(categories != "regular") < 0.03
    assert (categories == "outlier").any(axis=1).sum() <= 2


@pytest.mark.parametrize("alpha", [0.001, 0.05, 0.3])
def test_the_list_is_kept_short_and_no_regular_row_ranks_above_it(tmp_path, capsys, alpha):
    rng = np.random.default_rng(0)
    is_poor = rng.random((400, 1)) < 0.4
    values = rng.normal(size=(400, 30)) * (1 + rng.exponential(1.5, (400, 1)) * is_poor)
    pd.DataFrame(values).add_prefix("m").to_csv(tmp_path / "t.csv")
    table = run("table", tmp_path / "t.csv", *QUICK, "--alpha", alpha, out=tmp_path / "out")

    is_flagged = table.category != "regular"
    assert table.score[is_flagged].min() > table.score[~is_flagged].max()
    if alpha == 0.05:
        assert is_flagged.sum() == 60 and "would get the milder flag" in capsys.readouterr().err


def test_the_connectomes_that_are_least_like_a_wide_cohort_are_flagged():
    from ours_neuro import SplitHalfDetector

    rng = np.random.default_rng(0)
    typical = rng.normal(size=(30, 30))
    likeness = np.append(np.linspace(0.2, 0.3, 5), rng.normal(0.62, 0.1, 295).clip(0.35, 0.9))
    matrices = []
    for r in likeness:
        edges = (
            0.1
            * rng.lognormal(0, 0.2)
            * (r * typical + np.sqrt(1 - r**2) * rng.normal(size=(30, 30)))
        )
        matrix = np.tanh(np.triu(edges, 1))
        matrices.append(matrix + matrix.T + np.eye(30))

    verdicts = SplitHalfDetector(n_splits=20).fit(matrices).to_frame()
    assert (verdicts.category[:5] != "regular").sum() >= 4
    assert rankdata(-verdicts.score)[:5].max() <= 30
