"""Fixed limits, and who is lost."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ours_neuro.cli.main import main
from ours_neuro.inputs.text import write_tsv
from ours_neuro.verdicts.losses import compare_lost_with_rest
from tests.naive import low_rank
from tests.support import QUICK, cohort, read_outliers, run, save_maps

IDS = [f"sub-{n:03}" for n in range(60)]


@pytest.fixture
def table(tmp_path):
    columns = {f"m{n}": each for n, each in enumerate(low_rank(60, 6).T + 50)}
    motion = np.where(np.arange(60) == 7, np.nan, np.arange(60) / 100 + 0.0001)
    return write_tsv(tmp_path / "t.tsv", {"id": IDS, "moved": motion} | columns)


def test_real_runs_beyond_a_limit_are_outliers(shared, tmp_path):
    path = shared / "data/aomic/group_bold.tsv"
    found = run("table", path, *QUICK, "--flag-if", "fd_mean>0.2", out=tmp_path)
    beyond = pd.read_csv(path, sep="\t").fd_mean > 0.2
    assert beyond.sum() == 52 and beyond.equals(found.diagnosis == "limit")
    assert set(found.category[beyond]) == {"outlier"}


def test_review_keeps_changes_and_drops_limits_without_the_inputs(table, tmp_path, capsys):
    out = tmp_path / "out"
    found = run("table", table, *QUICK, "--columns", "m?", "--flag-if", "moved >= 0.58", out=out)
    assert found.index[found.diagnosis == "limit"].tolist() == [58, 59]
    assert found.reasons[59].startswith("moved is 0.5901, at or above the limit of 0.58")
    assert "moved is missing for sub-007" in capsys.readouterr().err
    highest = pd.read_csv(table, sep="\t").m2.nlargest(4)
    table.unlink()
    for flags, rows in (
        ([], [58, 59]),
        (["--flag-if", f"m2>{highest.min()}"], sorted(highest.index[:3])),
        (
            ["--flag-if", "od>1e9", f"score>{found.score.nlargest(2).mean()}"],
            [found.score.idxmax()],
        ),
        (["--flag-if", "none"], []),
    ):
        assert main(["review", out, "--no-report", *flags]) == 0
        assert np.flatnonzero(read_outliers(out).diagnosis == "limit").tolist() == rows


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ("movd>0.2", "no column 'movd'. Did you mean moved"),
        ("moved", "like 'fd_mean>0.2'"),
        ("moved>0.1 or __import__('os')", "like 'fd_mean>0.2'"),
        ("moved>0,2", "like 'fd_mean>0.2'"),
        ("moved==high", "moved holds numbers"),
    ],
)
def test_a_limit_is_parsed_and_its_faults_are_named(table, tmp_path, capsys, limit, words):
    assert main(["table", table, *QUICK, "--flag-if", limit, "-o", tmp_path / "out"]) == 64
    assert words in capsys.readouterr().err and not list(tmp_path.glob("out/*"))


def test_who_is_lost_is_said_and_unused_covariates_stay_out_of_the_model(tmp_path, capsys):
    rng, (maps, faults), out = np.random.default_rng(0), cohort(60), tmp_path / "out"
    maps[:8] = [faults.noise(each, 1 + n) for n, each in enumerate(maps[:8])]
    columns = {
        "dx": np.where(np.arange(60) < 15, "schizophrenia", "control"),
        "iq": rng.normal(100, 15, 60),
    }
    covariates = write_tsv(tmp_path / "c.tsv", {"id": IDS, "site": ["a", "b"] * 30} | columns)
    (tmp_path / "x.txt").write_text("\n".join(IDS[8:14]))
    flags = (
        "--covariates",
        covariates,
        "--exclude",
        tmp_path / "x.txt",
        "--n-splits",
        10,
        "--maps",
        "none",
    )
    run("images", *save_maps(maps, tmp_path / "in"), *flags, out=out)
    said, page = capsys.readouterr().err, (out / "report.html").read_text()
    assert "The flagged scans differ from the rest in dx" in said and "in iq" not in said
    assert (
        "The excluded scans differ from the rest in dx: 100% have schizophrenia, against 17%"
        in said
    )
    assert "Who is lost" in page and "The excluded scans differed from the rest in dx." in page
    assert b"schizophrenia" not in (out / "group/model.npz").read_bytes()
    assert main(["review", out, "--no-report", "--flag-if", "site==b"]) == 0
    assert (read_outliers(out).diagnosis == "limit").sum() == 27


def test_the_comparisons_agree_with_scipy_and_seldom_warn_by_chance():
    n_warned = 0
    for seed in range(200):
        rng, lost = np.random.default_rng(seed), np.arange(80) < 10
        covariates = {
            "age": rng.integers(8, 30, 80).astype(float),
            "sex": rng.choice(["F", "M"], 80),
        }
        age, sex = compare_lost_with_rest("flagged", lost, covariates, 1)
        ranks = stats.mannwhitneyu(
            covariates["age"][lost], covariates["age"][~lost], use_continuity=False
        )
        counts = pd.crosstab(lost, covariates["sex"])
        tails = [stats.fisher_exact(counts, side).pvalue for side in ("less", "greater")]
        assert (age.p, sex.p) == pytest.approx((ranks.pvalue, min(2 * min(tails), 1)))
        n_warned += age.is_clear or sex.is_clear
    assert n_warned <= 8
