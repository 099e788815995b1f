"""Tables of quality measures."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from ours_neuro.checks.quality import NOT_COMPUTED, Quality, QualityMeasures
from ours_neuro.checks.quality_measures import HIGHER, LOWER, known_measures
from ours_neuro.inputs.text import write_tsv
from tests.checks.cohorts import make_row
from tests.support import QUICK, outliers, random_table, run, run_table


class TestQuality:
    # Higher is worse in cjv, and lower in the two measures of the SNR, which form one family.
    MEASURES = QualityMeasures(
        features=np.arange(3),
        centres=np.array([0.5, 20, 10]),
        signed_spreads=np.array([0.1, -2, -1]),
        adjusted_centres=np.array([0.5, 20, 10]),
        adjusted_signed_spreads=np.array([0.1, -2, -1]),
        families=["cjv", "snr", "snr"],
        phrases=["high cjv", "low white-matter SNR", "low grey-matter SNR"],
        has_code=np.ones(3, bool),
    )

    @pytest.mark.parametrize(
        ("cells", "mean_z"),
        [
            ([0.9, 20, 10], (4 + 0) / 2),
            ([0.5, 14, 9], (0 + (3 + 1) / 2) / 2),  # a family counts once
            ([9.0, 90, 90], (10 - 2) / 2),  # z-scores are clipped at -2 and 10
            ([np.nan, 14, NOT_COMPUTED], 3),  # a missing measure is left out
        ],
    )
    def test_it_is_the_mean_over_the_families_of_z_scores_in_the_bad_direction(self, cells, mean_z):
        check = Quality(self.MEASURES, untransform=lambda features: features)
        assert check.measure(make_row(cells))["quality"] == pytest.approx(mean_z)


def test_a_poor_scan_is_named_and_a_far_value_on_the_good_side_is_not_hidden(tmp_path):
    frame = random_table(["snr_wm", "SurfaceHoles", "wobble", "a", "b", "c"])
    frame.iloc[:3, :3] = [14, 25, 20], [26, 15, 20], [20, 20, 32]
    frame.iloc[3, 0] = 200  # a slip, in the good direction
    table = run_table(frame, tmp_path, "--higher-is-worse", "wob*")
    assert outliers(table) == [0, 1, 2, 3] and table.score[1] < table.score[0]
    assert table.diagnosis[1] != "quality" and table.p_quality[1] > 0.9
    assert table.reasons[0] == (
        "low white-matter SNR (snr_wm is 14, usually 19.9); many surface holes (SurfaceHoles is "
        "25, usually 20.1)"
    )
    assert table.reasons[2] == "high wobble (wobble is 32, usually 20)"
    assert table.diagnosis[[0, 2, 3]].tolist() == ["quality", "quality", "focal"]

    frame[4:].to_csv(tmp_path / "cohort.csv")
    run("table", tmp_path / "cohort.csv", *QUICK, out=tmp_path / "cohort")
    frame[:2].to_csv(tmp_path / "new.csv")
    new = run(
        "apply", tmp_path / "cohort", tmp_path / "new.csv", "--no-report", out=tmp_path / "new"
    )
    assert outliers(new) == [0, 1] and new.reasons[0] == table.reasons[0]


def test_with_adjust_a_scan_is_poor_for_its_own_site(tmp_path):
    frame = random_table(["cnr", "cjv", "a", "b"])
    site = np.arange(200) % 2
    frame.cnr += 10 * (site == 0)
    frame.iloc[0, 0] = 23
    sites = write_tsv(tmp_path / "c.tsv", {"id": list(frame.index), "site": site})
    table = run_table(frame, tmp_path, "--covariates", sites, "--adjust", "site")
    assert outliers(table) == [0]
    assert table.reasons[0] == "low contrast-to-noise ratio (cnr is 23, usually 29.9)"


def directions(**columns):
    return {name: measure[0] for name, measure in known_measures(columns).items()}


def test_names():
    values = np.random.default_rng(0).normal(3, 0.1, 50)
    for direction, names in {
        HIGHER: "fd_mean meanFD std_dvars lhSurfaceHoles group_T1w:efc raw_num_bad_slices "
        "t1_dice_distance max_rel_translation IQR NCR qualityratings.ICR",
        LOWER: "tsnr anat_cnr coreg_dice normCrossCorr lh_euler t1_neighbor_corr CNR1_mean",
    }.items():
        columns = dict.fromkeys(names.split(), values)
        assert directions(**columns) == dict.fromkeys(columns, direction)
    others = "summary_wm_mean", "size_x", "fd", "wm2max", "cnr_group", "raw_max_b"
    assert not directions(**dict.fromkeys(others, values))


def test_an_ambiguous_name_counts_only_in_company_or_where_its_values_fit():
    rng = np.random.default_rng(0)
    density = rng.normal(0.45, 0.02, 100)
    motion = rng.lognormal(-2, 0.5, 100)
    assert not directions(mean_FD=density, euler_number=100 * density, IQR=density)
    assert directions(mean_FD=motion) == {"mean_FD": HIGHER}
    assert directions(euler_number=np.rint(-300 * motion)) == {"euler_number": LOWER}
    assert directions(mean_FD=density, tsnr=density) == {"mean_FD": HIGHER, "tsnr": LOWER}
    percent = 105 - 10 * (2 + motion)
    assert directions(IQR=percent, NCR=percent) == {"IQR": LOWER, "NCR": LOWER}


@pytest.mark.parametrize("name", ["mean_FD", "euler_number", "snr_wm", "cjv"])
@pytest.mark.parametrize("side", [-8, 8])
def test_no_name_hides_a_far_value(tmp_path, name, side):
    frame = random_table([*"abcdefgh", name], 120)
    frame.iloc[7, -1] = 20 + side
    assert 7 in outliers(run_table(frame, tmp_path))


def test_people_of_one_size_are_no_copies_but_a_copy_is(tmp_path):
    frame = random_table([f"v{n}" for n in range(20)])
    frame = frame.add(3 * np.random.default_rng(1).normal(size=200), axis=0)
    assert "duplicate" not in set(run_table(frame, tmp_path).diagnosis)
    frame.iloc[7] = frame.iloc[50].round(2)
    assert run_table(frame, tmp_path).query("diagnosis == 'duplicate'").index.tolist() == [7, 50]


def test_adjusting_leaves_the_scale_of_a_mostly_zero_column(tmp_path):
    rng = np.random.default_rng(1)
    frame = random_table([f"v{n}" for n in range(20)])
    frame["rare"] = np.where(rng.random(200) < 0.04, rng.uniform(0.5, 4, 200), 0)
    ages = write_tsv(tmp_path / "c.tsv", {"id": list(frame.index), "age": rng.uniform(20, 80, 200)})
    plain = run_table(frame, tmp_path)
    adjusted = run_table(frame, tmp_path, "--covariates", ages, "--adjust", "age")
    assert outliers(adjusted) == outliers(plain)
    assert adjusted.od.max() == pytest.approx(plain.od.max(), rel=0.1)


def test_against_the_raters_of_abide(shared, tmp_path):
    folder = shared / "data/rated"
    table = run("table", folder / "abide_mriqc.tsv", *QUICK, out=tmp_path)
    ratings = pd.read_csv(folder / "abide_mriqc_ratings.tsv", sep="\t", index_col=0).loc[table.id]
    assert roc_auc_score(ratings.filter(like="rater").mean(axis=1) < 0, table.score) > 0.78
    assert table.id[table.diagnosis == "duplicate"].tolist() == ["sub-50279", "sub-50286"]


def test_mriqcs_code_for_not_computed_is_neither_good_nor_poor(tmp_path):
    frame = random_table(["cjv", "qi_1", "a", "b"])
    frame.qi_1 = (frame.qi_1 - 15) / 500
    frame.iloc[:2] = [26, -1, 20, 20], [26, np.nan, 20, 20]
    table = run_table(frame, tmp_path)
    assert table.p_quality[0] == pytest.approx(table.p_quality[1]) and table.p_quality[0] < 1e-3


def test_names_that_clash_or_differ_in_case_and_a_column_that_exclusion_makes_constant(tmp_path):
    frame = random_table(["a", "b", "c"], 40).reset_index(drop=True)
    frame["flat"] = [1] + [0] * 39
    frame["record"] = np.arange(40) * 7 + 100
    frame.to_csv(tmp_path / "t.csv", index=False)
    ages = write_tsv(tmp_path / "c.tsv", {"id": frame.record, "score": np.arange(40) % 9})
    (tmp_path / "x.txt").write_text("100\n")
    flags = "--id-column", "Record", "--covariates", ages, "--adjust", "score", "--method", "mcd"
    table = run(
        "table",
        tmp_path / "t.csv",
        *flags,
        "--exclude",
        tmp_path / "x.txt",
        "--n-splits",
        10,
        out=tmp_path,
    )
    assert table.id[0] == "107" and table.covariate_score[0] == 1
    page = (tmp_path / "report.html").read_text()
    assert "columns were left out: flat" in page
    assert "minimum covariance determinant" in page and "Wilson" not in page
