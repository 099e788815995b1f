"""Categorical and ordinal columns, through the command, apply, Nipype and the estimator."""

import numpy as np
import pandas as pd
import pytest

from ours_neuro import SplitHalfDetector
from ours_neuro.checks.spelling import slip_in
from ours_neuro.cli.main import main
from ours_neuro.inputs.tables.categories import Coder
from ours_neuro.interfaces import ApplyModel, TableOutliers
from tests.support import QUICK, outliers, read_outliers, run

STAGES = ["well", "mild", "severe"]
KINDS = "--categorical", "care", "sex", "--ordinal", "stage:well,mild,severe"


def clinic(n_rows=200, seed=0):
    """Nobody who is well is on a ward."""
    rng = np.random.default_rng(seed)
    stage = rng.choice(3, n_rows, p=[0.45, 0.25, 0.3])
    ward = rng.random(n_rows) < np.array([0, 0.4, 0.7])[stage]
    columns = {
        "id": [f"p{seed}-{number}" for number in range(n_rows)],
        "care": np.where(ward, "ward", "home"),
        "sex": rng.choice(["female", "male"], n_rows),
        "stage": np.array(STAGES)[stage],
        "age": rng.normal(60, 8, n_rows).round(),
        "score": rng.normal(28 - 2 * stage, 2).round(1),
    }
    return pd.DataFrame(columns)


def spoilt(frame):
    frame.loc[0, ["care", "stage", "score"]] = "ward", "well", 27
    frame.loc[1, ["care", "stage", "score", "sex", "age"]] = "ward", "well", 27, None, np.nan
    frame.loc[2, "sex"], frame.loc[3, "stage"], frame.loc[4, "sex"] = "mael", "sever", "other"
    return frame


def assert_found(reasons, found):
    assert found == [0, 1, 2, 3]
    for row in 0, 1:
        assert reasons[row].startswith("care = ward is unexpected with stage = well")
    assert reasons[2] == "sex = mael looks like a misspelling of male"
    assert reasons[3] == "stage = sever is none of the levels that were put in order"


def save(frame, path):
    frame.to_csv(path, index=False)
    return path


def test_in_a_cohort_and_in_new_rows(tmp_path):
    table = run("table", save(spoilt(clinic()), tmp_path / "a.csv"), *KINDS, *QUICK, out=tmp_path)
    assert_found(table.reasons, outliers(table))
    parts = pd.read_csv(tmp_path / "group/contributions.tsv", sep="\t")
    assert list(parts) == list(clinic())

    clean = TableOutliers(in_files=[save(clinic(), tmp_path / "b.csv")], n_splits=20)
    clean.inputs.trait_set(categorical=list(KINDS[1:3]), ordinal=[KINDS[-1]])
    model = clean.run(cwd=str(tmp_path)).outputs.model
    assert outliers(read_outliers(tmp_path / "out")) == []
    new = save(spoilt(clinic(10, seed=1)).iloc[:, ::-1], tmp_path / "c.csv")
    (tmp_path / "node").mkdir()
    ApplyModel(model=model, in_files=[new]).run(cwd=str(tmp_path / "node"))
    assert main(["review", tmp_path / "node/out"]) == 0
    table = read_outliers(tmp_path / "node/out")
    assert_found(table.reasons, outliers(table))


def test_the_estimator_takes_a_frames_categories():
    def typed(frame):
        frame = frame.astype({"care": "category", "sex": "category"})
        return frame.assign(
            stage=pd.Categorical(frame.stage.where(frame.stage.isin(STAGES)), STAGES, True)
        )

    detector = SplitHalfDetector(n_splits=20).fit(typed(spoilt(clinic())))
    assert np.flatnonzero(detector.categories_ == "outlier").tolist() == [0, 1, 2]
    detector.fit(typed(clinic()))
    assert detector.predict(typed(spoilt(clinic(6, seed=1)))).tolist() == [-1, -1, -1, 1, 1, 1]


@pytest.mark.parametrize("first", ["id", "care"])
def test_a_table_of_text_is_categorical_by_itself(tmp_path, first):
    frame = spoilt(clinic()).loc[:, first:"stage"]
    table = run("table", save(frame, tmp_path / "a.csv"), *QUICK, out=tmp_path)
    assert outliers(table) == [0, 1, 2, 3] and "duplicate" not in set(table.diagnosis)


def test_many_rare_levels_do_not_swamp_the_list(tmp_path):
    frame = clinic().assign(town=["city"] * 90 + ["port"] * 80 + [f"T{n}" for n in range(30)])
    table = run(
        "table", save(frame, tmp_path / "a.csv"), *KINDS, KINDS[0], "town", *QUICK, out=tmp_path
    )
    assert outliers(table) == []


def test_an_accent_is_one_level_however_it_is_encoded():
    cells = ["K\u00f6ln", "Ko\u0308ln", "Koln"]
    assert Coder().codes("site", cells, np.full(3, np.nan)).tolist() == [0, 0, 1]


def test_levels_keep_their_codes_across_stacked_files(tmp_path):
    frame = spoilt(clinic())
    parts = [save(frame[a:b], tmp_path / f"{a}.csv") for a, b in ((0, 90), (90, 200))]
    table = run("table", *parts, *KINDS, *QUICK, out=tmp_path)
    assert_found(table.reasons, outliers(table))


@pytest.mark.parametrize(
    ("flags", "code", "words"),
    [
        ((), 0, "--categorical or --ordinal"),
        (("--categorical", "cure"), 64, "'cure', which no column matches"),
        (("--ordinal", "stage"), 64, "Give their order"),
        (("--ordinal", "stage:1,2,3"), 64, "not in the order"),
        (("--categorical", "sex", "--higher-is-worse", "sex"), 64, "no bad direction"),
    ],
)
def test_messages(tmp_path, capsys, flags, code, words):
    path = save(clinic(30), tmp_path / "a.csv")
    assert main(["table", path, "-o", tmp_path, *QUICK, *flags]) == code
    assert words in capsys.readouterr().err


@pytest.mark.parametrize(
    ("level", "common", "is_slip"),
    [
        *((each, ["male", "female"], True) for each in ("Male", "m", "femal", "1", "fe male")),
        ("\uff57\uff41\uff52\uff44", ["ward", "home"], True),  # in full-width letters
        ("female", ["male"], False),
        ("ambidextrous", ["left", "right"], False),
        ("E42", ["E33", "E43"], False),
        ("AB", ["A", "B"], False),
        ("O-", ["O+", "A+"], False),
        ("site_12", ["site_1", "site_2"], False),
        ("AATT", ["AAAT", "AAAA"], False),
    ],
)
def test_a_slip_or_only_rare(level, common, is_slip):
    counts = np.array([50] * len(common) + [1])
    assert bool(slip_in(level, 1, [*common, level], counts)) == is_slip


@pytest.mark.parametrize(
    ("path", "flags"),
    [
        ("tables/ondri_synthetic.tsv", "--categorical SEX APOE* MAPT* --ordinal NIHSS"),
        ("aomic/participants.tsv", "--categorical sex,handedness,education_category"),
    ],
)
def test_untouched_tables_have_few_outliers(shared, tmp_path, path, flags):
    methods = "--method", "split-half", "--method", "mcd"
    table = run("table", shared / "data" / path, *flags.split(), *methods, *QUICK, out=tmp_path)
    assert (table.filter(like="category_") == "outlier").mean().max() <= 0.02
