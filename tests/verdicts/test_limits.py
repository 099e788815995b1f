"""Fixed limits, and who is lost."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ours_neuro.cli.main import main
from ours_neuro.inputs.text import write_tsv
from ours_neuro.options import Limit
from ours_neuro.outputs.model_file import load_model_file
from ours_neuro.verdicts.limits import LimitedColumn, with_limits
from ours_neuro.verdicts.losses import compare_lost_with_rest
from ours_neuro.verdicts.row_verdicts import RowVerdicts
from tests.naive import low_rank
from tests.support import (
    QUICK,
    cohort,
    random_table,
    read_outliers,
    run,
    save_maps,
    save_volume,
    tiny_map,
)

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
    scores = load_model_file(out / "group/model.npz").scores  # before a limit raised any
    for flags, rows in (
        ([], [58, 59]),
        (["--flag-if", f"m2>{highest.min()}"], sorted(highest.index[:3])),
        (
            ["--flag-if", "od>1e9", f"score>{np.sort(scores)[-2:].mean()}"],
            [scores.argmax()],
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
    assert "Who is lost" in page and "The excluded scans differed from the rest in dx (" in page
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


def limited(limit, values, scores=None):
    """Return the verdicts after one limit on rows that were all regular, and the warnings."""
    n_rows = len(values)
    scores = np.zeros(n_rows) if scores is None else scores
    category = np.where(scores > 5, "outlier", "regular")
    verdicts = RowVerdicts.without_causes(category, scores, [""] * n_rows)
    column = LimitedColumn.of(np.array(values))
    return with_limits(verdicts, [Limit.parse(limit)], [column], IDS[:n_rows])


@pytest.mark.parametrize(
    ("limit", "values", "rows", "words"),
    [
        ("qc=='fail'", ["ok", "FAIL", "ok"], [1], ""),
        ("`QC note` == “bad scan”", ["Bad  scan", "ok", "ok"], [0], ""),
        ("qc!=pass", ["Pass", "fail", ""], [1], "missing for sub-002"),
        ("qc==fail", ["Fail", "ok", "fail"], [0, 2], "took Fail, fail for the same"),
        ("gene:category==aa", ["AA", "aa", "Aa"], [1], ""),
        ("qc==failed", ["fail", "ok", "ok"], [], "holds for no row, as qc is never failed"),
        ("qc==a|b", ["a", "b", "c"], [], "Its values are a, b, c"),
        ("qc!=passed", ["pass", "pass", "x"], [0, 1, 2], "holds for every row"),
        ("site==4", [1.0, 2.0, 3.0], [], "Its values are 1, 2, 3"),
        ("site==1", ["01", "02", "x"], [0], ""),
        ("stage>=2", ["1", "2", "3"], [1, 2], ""),
        ("usable==False", [1.0, 0.0, 1.0], [1], ""),
        ("usable==0", ["yes", "no", "yes"], [1], ""),
        ("usable==no", ["TRUE", "TRUE", "FALSE"], [2], ""),
        ("fd>0.5", [0.1, np.inf, 0.5], [1], ""),
    ],
)
def test_which_values_break_a_limit(limit, values, rows, words):
    verdicts, warnings = limited(limit, values)
    assert np.flatnonzero(verdicts.category == "outlier").tolist() == rows
    assert words in " ".join(warnings) if words else not warnings


def test_a_row_that_breaks_a_limit_ranks_above_all_but_the_other_outliers():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        scores = rng.exponential(2, 60)
        breaks = rng.random(60) < 0.3
        raised = limited("x==1", breaks * 1.0, scores)[0].score
        assert raised[breaks].min() > raised[~breaks & (scores <= 5)].max()
        assert np.array_equal(raised[~breaks], scores[~breaks])
        is_outlier = breaks | (scores > 5)
        assert np.array_equal(np.argsort(raised[is_outlier]), np.argsort(scores[is_outlier]))


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    """A BIDS tree of maps, whose participants.tsv has columns that are named like ours."""
    root = tmp_path_factory.mktemp("dataset")
    for row, id_ in enumerate(IDS[:10]):
        save_volume(root / f"{id_}/func/{id_}_stat-effect_statmap.nii", tiny_map(row))
    columns = dict.fromkeys(["mean_fd", "p_factor"], np.arange(10) / 10)
    write_tsv(root / "participants.tsv", {"participant_id": IDS[:10]} | columns)
    return root


@pytest.mark.parametrize("name", ["mean_fd", "dvars", "leverage", "p_typo", "n_methods", "OD"])
def test_a_column_that_the_fit_will_not_give_is_refused_before_it(dataset, table, capsys, name):
    for words in ["images", f"{dataset}/*/func/*.nii"], ["table", table]:
        assert main([*words, "--flag-if", f"{name}>1", "--dry-run"]) == 64
        assert f"there is no column '{name}'" in capsys.readouterr().err


def test_the_app_looks_for_such_a_column_in_participants_tsv(dataset, tmp_path, capsys):
    limits = "mean_fd>0.85", "p_factor<0.05", "p_identity<0.01"
    assert main([dataset, tmp_path, "group", *QUICK, "--maps", "none", "--flag-if", *limits]) == 0
    table = pd.read_csv(*tmp_path.glob("group/*outliers.tsv"), sep="\t")
    assert table.index[table.diagnosis == "limit"].tolist() == [0, 9]
    assert "p_identity < 0.01 could not be applied" in capsys.readouterr().err


def test_covariates_that_cannot_be_read_are_the_reason(table, tmp_path, capsys):
    other = write_tsv(tmp_path / "c.tsv", {"id": ["x", "y"], "fd": [1, 2]})
    assert main(["table", table, "--covariates", other, "--flag-if", "fd>1", "--dry-run"]) == 65
    assert "needs the covariates: " in capsys.readouterr().err


def test_stacked_tables_give_their_own_covariates_and_limits_also_to_apply(tmp_path):
    frame = random_table(list("abcd"), 60).assign(age=np.arange(60) % 23 + 20, QC="ok")
    frame.loc[["s003", "s044", "s058"], "QC"] = "Fail"
    for name, part in {"a": frame[:25], "b": frame[25:55], "new": frame[55:]}.items():
        part.to_csv(tmp_path / f"{name}.csv")
    limit = "--flag-if", "qc==fail"
    inputs = tmp_path / "a.csv", tmp_path / "b.csv"
    fitted = run("table", *inputs, "--adjust", "age", *limit, *QUICK, out=tmp_path / "fit")
    assert fitted.id[fitted.diagnosis == "limit"].tolist() == ["s003", "s044"]
    assert fitted.age.tolist() == frame.age[:55].tolist()

    inputs = tmp_path / "fit", tmp_path / "new.csv"
    new = run("apply", *inputs, *limit, "--no-report", out=tmp_path / "out")
    assert new.id[new.diagnosis == "limit"].tolist() == ["s058"]
