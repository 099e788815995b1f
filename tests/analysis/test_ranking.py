"""On rated tables the worst scans come first, and what is only different is said to be so."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from tests.support import QUICK, run

pytestmark = pytest.mark.usefixtures("no_causes")


def test_mr_art_is_ranked_as_well_as_by_cjv(shared, tmp_path, capsys):
    folder = shared / "data/rated/mrart"
    table = run("table", folder / "group_T1w.tsv", *QUICK, out=tmp_path).set_index("id")
    is_poor = pd.read_csv(folder / "scores.tsv", sep="\t", index_col=0).score[table.index] == 3
    cjv = pd.read_csv(folder / "group_T1w.tsv", sep="\t", index_col=0).cjv[table.index]

    assert roc_auc_score(is_poor, table.score) > roc_auc_score(is_poor, cjv) - 0.005
    assert is_poor[table.score.nlargest(3).index].all()
    assert "poor than are flagged" in capsys.readouterr().err


def quality_table(n_rows=120, seed=0):
    rng = np.random.default_rng(seed)
    median = rng.normal(1000, 200, n_rows)
    columns = {
        "cjv": rng.normal(0.4, 0.03, n_rows),
        "summary_wm_median": median,
        "summary_bg_p95": median * rng.normal(0.05, 0.004, n_rows),
        "qi_2": rng.normal(0.1, 0.01, n_rows),
        "icvs_gm": rng.normal(0.45, 0.02, n_rows),
        "size_z": np.full(n_rows, 176),
    }
    return pd.DataFrame(columns, index=[f"sub-{row:03}" for row in range(n_rows)])


def verdicts_on(frame, folder, *flags):
    frame.to_csv(folder / "t.tsv", sep="\t", index_label="participant_id")
    return run("table", folder / "t.tsv", *QUICK, *flags, out=folder / "out").set_index("id")


def test_another_protocol_is_a_note_and_no_reason(tmp_path, capsys):
    frame = quality_table()
    before = verdicts_on(frame, tmp_path)
    frame.loc["sub-007", "size_z"] = 192
    assert verdicts_on(frame, tmp_path).score.equals(before.score)
    assert "sub-007 (size_z is 192, not 176)" in capsys.readouterr().out


def test_a_background_counts_against_the_scans_own_white_matter(tmp_path):
    frame = quality_table()
    frame.loc["sub-001", ["summary_wm_median", "summary_bg_p95"]] = 700, 55  # an ordinary 55
    frame.loc["sub-002", ["summary_wm_median", "summary_bg_p95"]] = 1500, 75
    category = verdicts_on(frame, tmp_path).category
    assert category["sub-001"] != "regular" and category["sub-002"] == "regular"


@pytest.mark.parametrize("name", ["ndc", "QEI"])
def test_a_leading_measure_orders_its_table(tmp_path, name):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(80, 4)), index=[f"sub-{row}" for row in range(80)])
    frame = frame.add_prefix("v").assign(**{name: rng.uniform(0.5, 0.9, 80)})
    assert verdicts_on(frame, tmp_path).score.corr(frame[name], method="spearman") < -0.95


def test_flags_that_gather_in_one_site_are_named_until_it_is_adjusted_for(tmp_path, capsys):
    frame = quality_table()
    sites = pd.Series(np.repeat(["north", "south", "east"], [15, 50, 55]), frame.index, name="site")
    sites.to_csv(tmp_path / "sites.tsv", sep="\t", index_label="participant_id")
    covariates = "--covariates", tmp_path / "sites.tsv"
    verdicts_on(frame, tmp_path, *covariates)
    assert "flags gather" not in capsys.readouterr().err

    frame.loc[sites == "north", "cjv"] += 0.15
    verdicts_on(frame, tmp_path, *covariates)
    warning = capsys.readouterr().err
    assert "gather in the scans whose site is north" in warning and "add --adjust site" in warning
    verdicts_on(frame, tmp_path, *covariates, "--adjust", "site")
    assert "flags gather" not in capsys.readouterr().err

    verdicts_on(frame.set_axis(sites + "_" + frame.index.str[4:]), tmp_path)
    assert "gather in the scans whose ids start with north" in capsys.readouterr().err
