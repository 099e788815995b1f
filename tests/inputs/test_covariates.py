"""Each observation gets its own covariates, as numbers or levels, and the user is told how."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from ours_neuro.analysis.objects import DesignArguments, PythonInput, table_of_array
from ours_neuro.errors import DataError
from ours_neuro.inputs.objects.frames import table_of_frame
from ours_neuro.inputs.people.covariates import MAX_UNASKED_COLUMNS, read_covariates
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.tables.categories import Coder
from ours_neuro.inputs.text import write_tsv

IDS = [f"sub-{number:02}" for number in range(1, 13)]
AGES = [31.5, 22.0, 58.0, 45.5, 27.0, 63.0, 39.0, 50.5, 24.5, 35.0, 61.0, 42.0]
STUDY = pd.DataFrame({"subject": range(1, 13), "path": IDS, "age": AGES, "v": np.arange(12.0)})
BY_AGE = STUDY.sort_values("age")


def read(folder, name, cells):
    """Return one column as it is read from a file, and all the warnings as one text."""
    path = write_tsv(folder / "c.tsv", {"id": IDS, name.partition(":")[0]: cells})
    covariates = read_covariates(path, Names(IDS), [name])
    return covariates.columns[name], " ".join(covariates.warnings)


@pytest.mark.parametrize(
    ("name", "cells", "levels", "words"),
    [
        ("sex", "M M m F f F", "M M M F F F", "one level: M and m, F and f"),
        ("site", "01 01 1 2.0 2 2", "01 01 01 2 2 2", "one level: 01 and 1"),
        ("gene:category", "AA Aa aa AA Aa aa", "AA Aa aa AA Aa aa", "differ only in spelling"),
        ("sex", "M M Male F F F", "M M Male F F F", "separate levels: M and Male"),
        ("apoe", "+ - - + - -", "+ - - + - -", ""),
        ("age", "22-25 26-30 36+ 22-25 26-30 36+", "22-25 26-30 36+ 22-25 26-30 36+", ""),
        ("family_id", "7 7 8 8 9 9", "7 7 8 8 9 9", ""),
        ("Subject_Nr", "7 7 8 8 9 9", "7 7 8 8 9 9", ""),
        ("pair", "1 1 2 2 3 3", "1 1 2 2 3 3", ""),
    ],
)
def test_levels(tmp_path, name, cells, levels, words):
    values, warnings = read(tmp_path, name, 2 * cells.split())
    assert values.tolist() == 2 * levels.split()
    assert words in warnings if words else not warnings


@pytest.mark.parametrize(
    ("odd_cells", "numbers", "words"),
    [
        (["89+", "89+"], [89, 89], "89+ was read as 89, for sub-11, sub-12"),
        ([">89", "40"], [89, 40], ">89 was read as 89"),
        (["998", "999"], [np.nan, np.nan], "998 (sub-11), 999 (sub-12) was taken as a code"),
        (["-777", "-9"], [np.nan, np.nan], "-777 (sub-11), -9 (sub-12) was taken as a code"),
        (["inf", "40"], [np.nan, 40], "inf (sub-11) was taken as a code"),
        (["555", "444"], [555, 444], "444 (sub-12), 555 (sub-11) lies apart"),
        (["-1", "-3"], [-1, -3], "-3 (sub-12), -1 (sub-11) lies apart"),
        (["88", "19"], [88, 19], ""),
    ],
)
def test_numbers(tmp_path, odd_cells, numbers, words):
    values, warnings = read(tmp_path, "age", AGES[:10] + odd_cells)
    assert_array_equal(values, AGES[:10] + numbers)
    assert words in warnings if words else not warnings


def test_a_measure_is_a_slope_whatever_its_name_and_codes_get_a_warning(tmp_path):
    assert read(tmp_path, "distance_to_site", AGES)[0].tolist() == AGES
    values, warnings = read(tmp_path, "dx", [1, 2, 3] * 4)
    assert values.dtype == float and "only the values 1, 2, 3" in warnings


def test_levels_are_no_cure_for_a_word_among_ages(tmp_path):
    with pytest.raises(
        DataError, match=r"sub-12 is 'old', among numbers. Write a number or n/a\.$"
    ):
        read(tmp_path, "age", [*AGES[:11], "old"])


def test_two_columns_of_one_name_are_refused(tmp_path):
    STUDY[["path", "age", "v"]].set_axis(["id", "age", "age"], axis=1).to_csv(tmp_path / "c.csv")
    with pytest.raises(DataError, match="age appears twice"):
        read_covariates(tmp_path / "c.csv", Names(IDS), ["age"]).columns["age"]


@pytest.mark.parametrize("heading", ["No", "id", ""])
def test_a_count_of_the_rows_loses_to_labels_that_lack_a_person(tmp_path, heading):
    labels = BY_AGE.path.replace("sub-05", "sub-99")
    path = write_tsv(tmp_path / "c.tsv", {heading: range(1, 13), "who": labels, "age": BY_AGE.age})
    ages = read_covariates(path, Names(IDS), ["age"]).columns["age"]
    assert_array_equal(ages, STUDY.age.mask(STUDY.path == "sub-05"))


def test_saved_row_numbers_shift_nobody(tmp_path):
    STUDY[["age"]].to_csv(tmp_path / "c.csv")
    for ids in IDS, list(map(str, range(1, 13))):
        with pytest.raises(DataError, match="no column matches|only its row numbers"):
            read_covariates(tmp_path / "c.csv", Names(ids), ["age"])


def test_a_first_column_of_zeros_and_ones_does_not_number_a_stack(tmp_path):
    path = write_tsv(tmp_path / "c.tsv", {"sex": [0, 1] * 6, "age": AGES})
    names = Names(list(map(str, range(12))), n_numbered=12)
    assert read_covariates(path, names, ["age"]).columns["age"].tolist() == AGES


@pytest.mark.parametrize("visits", [["tp1", "tp2"], [1, 2], [1.0, 2.0]])
def test_a_visit_that_is_a_word_of_the_id_finds_its_row(tmp_path, visits):
    columns = {"subject": np.repeat([f"P{n}" for n in range(6)], 2), "visit": visits * 6}
    pd.DataFrame(columns | {"age": AGES}).to_csv(tmp_path / "c.csv", index=False)
    names = Names([f"P{row // 2:02}_tp{row % 2 + 1}_con" for row in range(1, 12)])
    assert read_covariates(tmp_path / "c.csv", names, ["age"]).columns["age"].tolist() == AGES[1:]


def test_of_a_wide_table_only_some_columns_are_read(tmp_path):
    columns = {f"f{number}": np.arange(12) + number for number in range(2000)}
    path = write_tsv(tmp_path / "c.tsv", columns | {"eid": IDS, "site": ["a", "b"] * 6})
    covariates = read_covariates(path, Names(IDS[::-1]), ["F1999"], limited=["f1500"])
    assert covariates.columns["F1999"].tolist() == list(range(2010, 1998, -1))
    assert {"f0", "f1500", "site"} <= set(covariates.columns)
    assert len(covariates.columns) == MAX_UNASKED_COLUMNS + 2
    assert "Of the 2,002 columns of c.tsv, 252 were read" in covariates.notes[0]


def study_of(X, **design):
    """Return the design of the estimator's ``X`` without any fit, and the warnings as one text."""
    inputs = PythonInput.of(X, contrast=None)
    if inputs.items:
        names = Names(inputs.ids or list(inputs.items))
    elif isinstance(X, pd.DataFrame):
        names = table_of_frame(inputs.rows, Coder()).names
    else:
        names = table_of_array(X, X).names
    adjust = ("age",) if "covariates" in design else ()
    study, warnings = (
        DesignArguments(adjust, **design).study_table(names, inputs)[0].study(names.ids)
    )
    return study, " ".join(warnings)


DROPPED = STUDY.drop([0, 4])
LATER_ROWS = STUDY.set_axis(range(100, 112))
# The X, the covariates, the rows of STUDY that X holds, and what a warning must say.
FRAMES = {
    "ids without zeros": (IDS, BY_AGE.drop(columns="path"), STUDY, ""),
    "ids as floats": (IDS, BY_AGE.drop(columns="path").astype(float), STUDY, ""),
    "ids as the index": (IDS, BY_AGE.set_index("path").rename_axis(None)[["age"]], STUDY, ""),
    "a named index of numbers": (IDS, BY_AGE.set_index("subject")[["age"]], STUDY, ""),
    "a series by id": (IDS, BY_AGE.set_index("path").age, STUDY, ""),
    "a dict by id": (IDS, {"age": dict(zip(BY_AGE.path, BY_AGE.age, strict=True))}, STUDY, ""),
    "a dict of lists": (IDS, {"age": AGES}, STUDY, ""),
    "a dict by number": (
        STUDY.set_index("subject").path.to_dict(),
        BY_AGE.set_index("subject").rename_axis(None)[["age"]],
        STUDY,
        "was taken for the observations' ids",
    ),
    "a MultiIndex": (
        [f"{id_}_ses-2" for id_ in IDS],
        pd.concat({1: STUDY.assign(age=0), 2: BY_AGE}, names=["session"])
        .set_index("subject", append=True)
        .droplevel(1)[["age"]],
        STUDY,
        "rows that match no observation",
    ),
    "sorted paths": (BY_AGE.path, STUDY[["age"]], BY_AGE, "by their index"),
    "paths after a drop": (DROPPED.path, STUDY[["age"]], DROPPED, "by their index"),
    "a list after a drop": (list(DROPPED.path), DROPPED[["age"]], DROPPED, "by their order"),
    "a list of later rows": (
        [f"sub-{n}" for n in range(101, 113)],
        LATER_ROWS[["age"]],
        STUDY,
        "by their order",
    ),
    "both sorted": (BY_AGE[["v"]], BY_AGE[["age"]], BY_AGE, ""),
    "row numbers beside ids": (
        DROPPED[["v"]],
        STUDY[["subject", "age"]],
        DROPPED,
        "by their index",
    ),
    "one index was reset": (
        DROPPED[["v"]],
        DROPPED[["subject", "age"]].reset_index(drop=True),
        DROPPED,
        "by their order",
    ),
    "ids in X after a drop": (
        DROPPED[["path", "v"]],
        BY_AGE.reset_index(drop=True),
        DROPPED,
        "no observation: sub-05, sub-01",
    ),
    "later rows, and one index was reset": (
        LATER_ROWS[["v"]].set_axis(list(range(100, 112))),
        STUDY[["age"]].assign(subject=range(101, 113)),
        STUDY,
        "by their order",
    ),
    "ids in an unnamed index": (
        STUDY[["v"]].set_axis(list(range(101, 113))),
        BY_AGE[["age"]].assign(subject=BY_AGE.subject + 100),
        STUDY,
        "The index of X was matched to the ids",
    ),
    "a covariate that fits the ids": (
        STUDY.path,
        STUDY[["age"]].assign(order=BY_AGE.subject.to_numpy()),
        STUDY,
        "by their order",
    ),
    "an array": (BY_AGE[["v"]].to_numpy(), BY_AGE, BY_AGE, "by their order"),
    "ids that repeat": (
        pd.Series([f"sub-{row // 2}_run-{row}" for row in range(12)]),
        STUDY[["age"]].assign(subject=np.arange(12) // 2),
        STUDY,
        "",
    ),
}


@pytest.mark.parametrize("case", FRAMES)
def test_a_frame_gives_each_row_its_own_covariates(case):
    X, covariates, right, words = FRAMES[case]
    study, warnings = study_of(X, covariates=covariates)
    assert study.covariates["age"].tolist() == right.age.tolist()
    assert words in warnings if words else not warnings
    assert "matched" in f"{warnings} {study.notes}" or "taken for" in warnings


@pytest.mark.parametrize(
    ("X", "covariates"),
    [
        (DROPPED[["v"]].reset_index(drop=True), STUDY[["age"]]),
        (STUDY.path, DROPPED[["age"]].reset_index(drop=True)),
        (IDS[:11], STUDY[["age"]]),
        (IDS, STUDY[["age"]].assign(participant_id=list("abcdefghijkl"))),
    ],
)
def test_a_frame_that_cannot_be_matched_is_refused(X, covariates):
    with pytest.raises(DataError, match="no ids or index that match|no column matches"):
        study_of(X, covariates=covariates)


def test_a_frame_of_numbers_is_matched_by_its_own_column_of_ids():
    X = DROPPED[["subject", "v"]]
    design = DesignArguments(("age",), BY_AGE[["subject", "age"]].reset_index(drop=True))
    table, _ = design.study_table(table_of_array(X.to_numpy(), X).names, PythonInput.of(X, None))
    assert table.covariates.columns["age"].tolist() == DROPPED.age.tolist()


def test_a_row_that_the_frame_lost_is_missing():
    study, warnings = study_of(STUDY.path, covariates=DROPPED[["age"]])
    assert_array_equal(study.covariates["age"], DROPPED.age.reindex(STUDY.index))
    assert "no row for sub-01, sub-05" in warnings


def test_the_row_numbers_of_x_are_not_the_ids_of_a_file(tmp_path):
    STUDY.to_csv(tmp_path / "c.csv", index=False)
    study, _ = study_of(DROPPED[["v"]], covariates=tmp_path / "c.csv")
    assert study.covariates["age"].tolist() == DROPPED.age.tolist()


@pytest.mark.parametrize("labels", [BY_AGE.subject // 2, BY_AGE.set_index("path").subject // 2])
def test_a_series_of_people_is_matched_too(labels):
    study, _ = study_of(STUDY.path, people=labels)
    assert study.people == [str(number // 2) for number in range(1, 13)]


@pytest.mark.parametrize("dtype", [object, "string", "Float64", "float32"])
def test_every_dtype_of_numbers_gives_the_same_numbers(dtype):
    ages = [round(age / 100, 3) for age in AGES]
    study, _ = study_of(IDS, covariates=STUDY.assign(age=pd.Series(ages).astype(dtype)))
    assert study.covariates["age"].tolist() == ages
