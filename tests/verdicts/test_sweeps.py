"""No plain failure passes, and no verdict jumps, however many scans, sites or columns there are."""

import numpy as np
import pandas as pd
import pytest

from ours_neuro import SplitHalfDetector
from ours_neuro.simulation.cohorts import simulate_anatomy
from ours_neuro.simulation.faults import Faults
from tests.support import BRAIN, QUICK, as_images, cohort, detect, run, save_maps

SEEDS = range(3)


def table_detector(columns):
    return SplitHalfDetector(n_splits=20, as_table=True).fit(pd.DataFrame(columns))


@pytest.mark.parametrize("factor", [-1, 100])
def test_the_same_fault_in_two_sites(factor):
    for seed in SEEDS:
        maps, faults = cohort(60, seed)
        maps[30:] = faults.shared_artefact(maps[30:], 2)
        maps[:6] *= factor
        found, detector = detect(maps)
        assert set(range(6)) <= set(found) and len(found) <= 8
        assert detector.diagnoses_[:6] == ["sign" if factor < 0 else "scale"] * 6


@pytest.mark.parametrize("faulty", [13, 14, 18, 27])
def test_however_many_are_negated(faulty, tmp_path, capsys):
    maps, _ = cohort(60, faulty)
    maps[:faulty] *= -1
    table = run("images", *save_maps(maps, tmp_path), *QUICK, out=tmp_path / "out")
    assert set(table.category[:faulty]) == {"outlier"} and set(table.diagnosis[:faulty]) == {"sign"}
    assert (table.category[faulty:] == "outlier").sum() <= 1
    first = capsys.readouterr().err.splitlines()[0]
    assert f"these {faulty} fit once negated" in first and "--adjust" not in first


@pytest.mark.parametrize("alike", [True, False])
def test_no_share_of_misplaced_scans_passes_for_a_site(alike):
    maps = np.array(list(simulate_anatomy(BRAIN, 50, np.random.default_rng(0))))
    for row in range(20):
        faults = Faults(BRAIN, 1, np.random.default_rng(0 if alike else row))
        maps[row] = faults.misregistration(maps[row], 12)
    found, detector = detect(maps)
    assert set(range(20)) <= set(found) and len(found) <= 22
    assert detector.diagnoses_[:20].count("misregistered") >= 18


@pytest.mark.usefixtures("no_causes")
@pytest.mark.parametrize(
    ("n_members", "lowest", "highest"),
    [
        # The comments give the mean share of 12 seeds, and its SD from seed to seed.
        (12, 1, 1),  # a batch: always 1
        (15, 0.35, 0.8),  # 0.56, SD 0.06
        (18, 0.25, 0.6),  # 0.42, SD 0.05
        (21, 0, 0.25),  # 0.08, SD 0.07
        (26, 0, 0.1),  # a full site: 0.01, SD 0.02
    ],
)
def test_a_growing_subgroup_turns_into_a_site_by_degrees(n_members, lowest, highest):
    """The share of its members that are flagged falls in steps, and not all at once.

    Neighbouring sizes are not compared with each other, since chance can reverse their order.
    """
    flagged = []
    for seed in SEEDS[:2]:
        maps, faults = cohort(60, seed)
        maps[:n_members] = faults.shared_artefact(maps[:n_members], 2)
        _, detector = detect(maps)
        flagged.append(detector.categories_[:n_members] != "regular")
    assert lowest <= np.mean(flagged) <= highest


def test_a_lost_quarter_among_uneven_masks():
    depth = np.linalg.norm(np.indices(BRAIN.mask.shape).T / BRAIN.mask.shape - 0.5, axis=-1).T
    for seed in SEEDS:
        maps, faults = cohort(40, seed)
        shares = [0.25, *np.minimum(faults.rng.lognormal(-3.5, 0.7, 39), 0.1)]
        for values, share in zip(maps, shares, strict=True):
            edge = depth + 0.05 * BRAIN.smooth_field(40, faults.rng)
            values[edge > np.quantile(edge[BRAIN.mask], 1 - share)] = 0
        found, detector = detect(maps)
        assert found == [0] and detector.diagnoses_[0] == "coverage"
        assert "misregistered" not in detector.diagnoses_


@pytest.mark.parametrize("columns", [999, 1000])
def test_a_table_stays_a_table_however_wide(columns):
    rng = np.random.default_rng(columns)
    values = np.hstack(
        [rng.normal(2.5, 0.15, (60, 300)), rng.normal(5e3, 500, (60, columns - 300))]
    )
    values[7, 5] *= 3
    values[9, :300] += 0.5
    detector = table_detector({f"V{n + 1}": each for n, each in enumerate(values.T)})
    assert np.flatnonzero(detector.categories_ == "outlier").tolist() == [7, 9]


@pytest.mark.parametrize("columns", [1, 3, 7, 8, 30])
def test_arrays_of_any_width(columns):
    categories = []
    for seed in SEEDS:
        X = np.random.default_rng(seed).normal(size=(100, columns))
        X[0, 0] = 10
        categories.append(SplitHalfDetector(n_splits=10).fit(X).categories_)
    outlying = np.array(categories) == "outlier"
    assert outlying[:, 0].all() and outlying[:, 1:].mean() < 0.02


@pytest.mark.parametrize("share", [0.03, 0.1, 0.2])
@pytest.mark.parametrize("coded", [pd.Categorical, np.float64])
def test_a_common_level_is_no_oddity(share, coded):
    flagged = []
    for rng in map(np.random.default_rng, SEEDS):
        stage = rng.integers(3, size=300)
        columns = {"stage": pd.Categorical(stage), "care": pd.Categorical(stage)}
        columns |= {"memory": 30 - 8 * stage + rng.normal(size=300)}
        columns |= {"left": coded(rng.random(300) < share)}
        flagged.append(table_detector(columns).categories_ != "regular")
    assert np.mean(flagged) < 0.01


def test_missing_cells_count_alike_with_and_without_a_categorical_column():
    rng = np.random.default_rng(0)
    values = 3 * rng.normal(size=(200, 1)) + rng.normal(size=(200, 12))
    values[:2], values[1, 8:] = 12, np.nan
    columns = {f"m{n}": each for n, each in enumerate(values.T)}
    for more in {}, {"sex": pd.Categorical(rng.integers(2, size=200))}:
        t = table_detector(columns | more)._outcome.results.rows.significance.t_values["md"]
        assert t[1] > 0.75 * t[0] > 2


@pytest.mark.usefixtures("no_causes")
def test_predict_agrees_with_the_categories_beside_a_batch():
    for seed in SEEDS:
        maps, faults = cohort(50, seed)
        maps[:9] = faults.shared_artefact(maps[:9], 2)
        for row in range(9, 19):  # some lie near the threshold
            maps[row] = faults.noise(maps[row], 0.2 + 0.025 * (row - 9))
        detector = detect(maps)[1]
        assert np.array_equal(
            detector.predict(as_images(maps)) < 0, detector.categories_ == "outlier"
        )


def test_no_slip_hides_behind_a_skew_that_is_only_chance():
    for seed in range(10):
        values = np.random.default_rng(seed).normal(2.5, 0.15, (40, 300))
        low, median, high = np.quantile(values[1:], [0.05, 0.5, 0.95], axis=0)
        values[0, np.argsort((high - median) / (median - low))[-15]] *= 3
        detector = SplitHalfDetector(n_splits=10, as_table=True).fit(values)
        assert detector.categories_[0] == "outlier", seed
