"""What is learnt from a user's ratings."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from ours_neuro.analysis.ratings import read_ratings
from ours_neuro.cli.main import main
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.text import write_tsv
from ours_neuro.options import Limit
from tests.support import QUICK, random_table, read_outliers, run, run_table, save_volume, tiny_map


def reviewed(out, ids, excluded, *flags):
    decisions = np.where(excluded, "exclude", "keep")
    path = write_tsv(out / "decisions.tsv", {"id": list(ids), "decision": decisions})
    assert main(["review", out, "--ratings", path, *flags]) == 0
    return read_outliers(out), json.loads((out / "group/outliers.json").read_text())["Notes"][-1]


def test_priority_is_learnt_or_else_follows_the_score(tmp_path):
    frame = random_table(list("abcdef"), 300)
    before = run_table(frame, tmp_path)
    poor = (frame.c > 20.7).to_numpy()
    table, note = reviewed(tmp_path, frame.index[:80], poor[:80])
    assert table.drop(columns="priority").equals(before) and table.priority[:80].isna().all()
    assert roc_auc_score(poor[80:], table.priority[80:]) > 0.9 and "was learnt" in note
    assert ">priority</button>" in (tmp_path / "report.html").read_text()

    as_the_score = before.score[:80] > before.score.quantile(0.8)
    for count, excluded, words in (6, poor[:6], "too few"), (80, as_the_score, "score's own is 1"):
        table, note = reviewed(tmp_path, frame.index[:count], excluded, "--no-report")
        assert words in note and "follows the score" in note
        assert table.priority.corr(table.score, method="spearman") > 0.999


def test_priority_of_maps(tmp_path):
    faint = np.arange(70) % 3 == 0
    gains = np.exp(np.random.default_rng(0).normal(-0.04 * faint, 0.015))
    for n, gain in enumerate(gains):
        save_volume(tmp_path / f"in/sub-{n:02}.nii", gain * tiny_map(n))
    table = run("images", tmp_path / "in", *QUICK, out=tmp_path)
    table, _ = reviewed(tmp_path, table.id[:40], faint[:40], "--no-report")
    assert roc_auc_score(faint[40:], table.priority[40:]) > 0.85


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("id\tdecision\ns001\tperhaps\n", "line 2 says 'perhaps'"),
        ("id\tdecision\nx9\tkeep\n", "none of its ids is in these results"),
        ("id\tdecision\ns001\tkeep\ns001\texclude\n", "line 3 contradicts"),
        ("id\tage\ns001\t31\n", "no column holds decisions"),
        ("id\trating\ns001\t2\ns002\t4\n", "line 2 says '2' in the column rating"),
    ],
)
def test_bad_ratings(tmp_path, capsys, text, words):
    run_table(random_table(list("abc"), 20), tmp_path)
    (tmp_path / "r.tsv").write_text(text)
    assert main(["review", tmp_path, "--ratings", tmp_path / "r.tsv"]) == 65
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "limits", "choices"),
    [
        ("id,r\na_echo-1,2.4\na_echo-1,2.6\nb,1\nb,1\nb,4.6\n", ["r>=2.5"], "exclude exclude keep"),
        ("id;R\na;2,5\na_echo-2;1\nb;n/a\n", ["r>2"], "exclude keep -"),
        ("id,ann,bo\na,1,3\nb,1,\n", ["ann>=3", "bo>=3"], "exclude exclude keep"),
        ("id,qc\na,Poor\na,fine\nb,poor\n", ["qc==poor"], "unsure unsure exclude"),
        ("id,r\na,-999\nb,1\n", ["r<2"], "- - exclude"),
    ],
)
def test_ratings_on_any_scale(tmp_path, text, limits, choices):
    (tmp_path / "r.csv").write_text(text.replace("\na", "\nsub-a").replace("\nb", "\nsub-b"))
    names = Names(["sub-a_echo-1", "sub-a_echo-2", "sub-b"])
    rated = read_ratings(tmp_path / "r.csv", names, list(map(Limit.parse, limits))).by_row()
    assert [rated[row].choice if row in rated else "-" for row in range(3)] == choices.split()


@pytest.mark.parametrize(
    ("measures", "ratings", "limit"),
    [
        ("mrart/group_T1w", "mrart/scores", "score>=3"),
        ("hcph/group_T1w", "hcph/ratings_T1w", "rating<2.5"),
        ("hcph/group_bold", "hcph/ratings_bold", "rating<2.5"),
    ],
)
def test_real_ratings_agree_with_pandas(shared, measures, ratings, limit):
    ids = pd.read_csv(shared / f"data/rated/{measures}.tsv", sep="\t").bids_name
    path = shared / f"data/rated/{ratings}.tsv"
    frame = pd.read_csv(path, sep="\t", index_col=0).iloc[:, :1]

    def run_of(id_):
        return re.sub("_echo-.|_part-mag", "", id_)

    means = frame.groupby(run_of).mean().reindex(ids.map(run_of)).reset_index(drop=True).dropna()
    rated = read_ratings(path, Names(ids.tolist()), [Limit.parse(limit)]).by_row()
    is_poor = {row: decision.choice == "exclude" for row, decision in rated.items()}
    assert is_poor == means.eval(limit).to_dict()


def test_review_learns_from_numbers(tmp_path, capsys):
    frame = random_table(list("abcdef"), 200)
    run_table(frame, tmp_path)
    frame[:80].assign(score=np.where(frame.c[:80] > 20.7, 3, 1)).score.to_csv(tmp_path / "r.csv")
    words = ["review", tmp_path, "--ratings", tmp_path / "r.csv"]
    assert main(words) == 65 and "--poor-if" in capsys.readouterr().err
    assert main([*words, "--poor-if", "score==bad"]) == 64
    assert main([*words, "--poor-if", "score>=3"]) == 0
    assert roc_auc_score(frame.c[80:] > 20.7, read_outliers(tmp_path).priority[80:]) > 0.9
    assert "The criterion for exclusion was score ≥ 3." in (tmp_path / "report.html").read_text()
