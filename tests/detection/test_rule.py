import numpy as np
import pytest
from numpy.testing import assert_allclose

from ours_neuro import SplitHalfDetector
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.detection import fit as fitting
from ours_neuro.detection.maps import row_maps
from ours_neuro.engine.splits import draw_splits
from ours_neuro.model.kinds import Surfaces
from ours_neuro.options import FitOptions, Resources
from ours_neuro.preparation.columns import Columns
from ours_neuro.preparation.covariates import Study
from ours_neuro.simulation.cohorts import simulate_anatomy
from tests.naive import low_rank, naive_split_half
from tests.support import BRAIN, as_images, cohort, detect


def test_a_scan_filed_twice():
    maps, _ = cohort(40)
    maps[3] = maps[17]
    found, detector = detect(maps)
    assert found == [3, 17]
    assert detector.reasons_[3].startswith("nearly identical to row 17")


def test_a_batch_of_a_fifth_does_not_hide_itself():
    maps, faults = cohort(60)
    maps[:12] = faults.shared_artefact(maps[:12], 1)
    found, detector = detect(maps)
    assert found == list(range(12))
    assert set(detector.diagnoses_[:12]) == {"batch"}
    assert detector.subgroups_.tolist() == [2] * 12 + [1] * 48


@pytest.mark.parametrize("n_sites", [1, 4])
@pytest.mark.usefixtures("no_causes")
def test_a_long_tail_and_unadjusted_sites_are_no_flood(n_sites):
    maps = list(simulate_anatomy(BRAIN, 160, np.random.default_rng(0), n_sites))
    assert len(detect(maps)[0]) <= 0.03 * 160


@pytest.mark.usefixtures("no_causes")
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
    kind = Surfaces(Columns(list(map(str, range(shape[1])))))
    model, _ = fitting.measure_cohort(matrix, kind, Study(), options, budget)
    first = draw_splits(len(X), 8, 0.5, np.random.default_rng(0))
    naive = naive_split_half(X, list(map(np.flatnonzero, first)), 2, trains=model.support)
    maps = list(row_maps(model, model.rows, matrix, np.arange(len(X)), budget))
    assert not model.support[2]
    assert_allclose([each.sd for each in maps], naive.sd_maps, atol=2e-5)
    assert_allclose([each.od for each in maps], naive.od_maps, atol=2e-5)
    assert_allclose(model.rows.medians["od"], np.median(naive.od, axis=0))
