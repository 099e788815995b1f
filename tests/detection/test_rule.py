import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ours_neuro import SplitHalfDetector
from ours_neuro.checks.nulls import Population, studentize
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.detection import fit as fitting
from ours_neuro.detection.covariates import Study
from ours_neuro.detection.kinds import Columns, Surfaces
from ours_neuro.detection.maps import row_maps
from ours_neuro.detection.rules import discovery_threshold
from ours_neuro.engine.splits import draw_splits
from ours_neuro.options import FitOptions, Resources
from tests.naive import low_rank, naive_split_half
from tests.support import as_images, cohort


def detect(maps):
    detector = SplitHalfDetector(n_splits=40).fit(as_images(maps))
    return np.flatnonzero(detector.categories_ == "outlier").tolist(), detector


@pytest.mark.parametrize(
    ("kind", "strength", "words"),
    [
        ("noise", 2, "noisier"),
        ("units", 1e6, "times as much"),
        ("units", 0, "empty or constant"),
        ("sign_flip", 1, "correlates poorly"),
        ("misregistration", 10, "shifted|line up"),
        ("cut_field_of_view", 0.3, "31% of the brain has no data"),
        ("lesion", 10, "focal deviation at"),
        ("stripes", 2, "axial slices"),
        ("over_smoothing", 20, "smoother"),
    ],
)
def test_each_fault_is_found_and_named(kind, strength, words):
    maps, faults = cohort(50)
    maps[7] = getattr(faults, kind)(maps[7], strength)
    found, detector = detect(maps)
    assert found == [7]
    assert re.search(words, detector.reasons_[7])


def test_a_scan_filed_twice():
    maps, _ = cohort(40)
    maps[3] = maps[17]
    found, detector = detect(maps)
    assert found == [3, 17]
    assert detector.reasons_[3].startswith("nearly identical to row 17")


def test_a_batch_of_a_fifth_does_not_hide_itself():
    maps, faults = cohort(60)
    maps[:12] = faults.shared_artefact(maps[:12], 1)
    assert detect(maps)[0] == list(range(12))


def test_clean_cohorts_are_left_alone():
    assert sum(bool(detect(cohort(30, seed)[0])[0]) for seed in range(20)) <= 2


def test_wild_rows_rank_without_ties():
    maps, _ = cohort(30)
    maps[:3] *= np.float32([1e3, 1e6, 1e9])[:, None, None, None]
    assert np.argsort(-detect(maps)[1].scores_)[:3].tolist() == [2, 1, 0]


@pytest.mark.parametrize("seed", range(3))
def test_order_and_units_do_not_change_clear_verdicts(seed):
    rng = np.random.default_rng(seed)
    X = low_rank(50, 1500, seed=seed)
    X[[4, 9]] += 3 * rng.normal(size=(2, 1500))
    rows, columns = rng.permutation(50), rng.permutation(1500)
    for changed, expected in (X * 1e-12, [4, 9]), (X[rows][:, columns], np.argsort(rows)[[4, 9]]):
        verdicts = SplitHalfDetector(n_splits=40).fit_predict(changed)
        assert set(np.flatnonzero(verdicts == -1)) == set(expected)


def test_new_images_are_judged_against_the_cohort():
    maps, faults = cohort(46)
    maps[45] = faults.noise(maps[45], 2)
    assert detect(maps[:40])[1].predict(as_images(maps[40:])).tolist() == [1] * 5 + [-1]


@pytest.mark.parametrize("shape", [(30, 400), (60, 9), (220, 300)])
def test_maps_match_the_naive_ones(shape):
    X, budget = low_rank(*shape, strengths=(20, 12)) + 5, Budget.of(Resources())
    X[2] *= 3
    matrix, options = ArrayMatrix(X), FitOptions(n_splits=8, n_components=2)
    model = fitting.fit_cohort(matrix, Surfaces(Columns([])), Study(), options, budget)
    first = draw_splits(len(X), 8, 0.5, np.random.default_rng(0))
    naive = naive_split_half(X, list(map(np.flatnonzero, first)), 2, trains=model.support)
    maps = list(row_maps(model, model.rows, matrix, np.arange(len(X)), budget))
    assert not model.support[2]
    assert_allclose([each.sd for each in maps], naive.sd_maps, atol=2e-5)
    assert_allclose([each.od for each in maps], naive.od_maps, atol=2e-5)
    assert_allclose(model.rows.medians["od"], np.median(naive.od, axis=0))


def test_t_is_the_distance_from_the_other_rows():
    values = np.random.default_rng(0).uniform(size=15)
    t, degrees = studentize(values, 0, Population.plain(np.ones(15, bool)))
    others = [np.delete(values, row) for row in range(15)]
    expected = (values - np.mean(others, axis=1)) / np.std(others, axis=1, ddof=1)
    assert_allclose(t, expected / np.sqrt(1 + 1 / 14))
    assert 5 < degrees < 13  # fewer than a plain fit would have


def test_false_discovery_control_matches_scipy():
    p_values = np.random.default_rng(0).uniform(size=200) ** 4
    ours = p_values <= discovery_threshold(p_values, 0.05)
    assert np.array_equal(ours, stats.false_discovery_control(p_values) <= 0.05)
