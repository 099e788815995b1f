"""Nobody gets another person's row."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ours_neuro.errors import DataError
from ours_neuro.inputs.people.covariates import read_covariates
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.tables.reading import read_tables
from ours_neuro.inputs.text import write_tsv
from tests.support import read_excluded

NUMBERS = [3, 12, 1, 2, 11, 21]  # in the table's order; each is also that person's age


def ages(path, names, columns, id_column=None):
    pd.DataFrame(columns).to_csv(table := path / "p.csv", index=False)
    return read_covariates(table, names, ["age"], id_column).columns["age"].tolist()


@pytest.mark.parametrize(
    ("observation", "cell"),
    [
        ("sub-{:02}_task-a_statmap", "{:02}"),
        ("{:02}", "sub-{:02}_T1w"),
        ("mwp1sub-{}_T1w", "sub-{}"),
        ("smwc1S{}_T1", "S{}"),
        ("s{}/con_0001", "s{}"),
        ("s{}/con_0001", "/moved/here/s{}/con_0001.nii"),
        ("s{}/con_0001", "C:\\study\\s{}\\con_0001.nii"),
        ("map_{}", "map_{}.nii.gz"),
        ("heat_sub_{:02}", "{:02}"),
        ("P{}_MR1.long.P0", "P{}_MR1"),
        ("P{}", "/data/P{}/T1.nii"),
    ],
)
def test_each_form_of_a_name(tmp_path, observation, cell):
    ids = [observation.format(n) for n in sorted(NUMBERS)]
    names = Names(ids, [Path(f"/data/{id_}.nii") for id_ in ids])
    cells = [cell.format(n) for n in NUMBERS]
    assert ages(tmp_path, names, {"age": NUMBERS, "what": cells}) == sorted(NUMBERS)
    (tmp_path / "x.txt").write_text(f"{cells[2]}\nnobody\n")
    assert read_excluded(tmp_path / "x.txt", names) == ({0}, ["nobody"])


def test_labels_are_text(tmp_path):
    path = write_tsv(tmp_path / "p.tsv", {"participant_id": ["007", "9"], "site": [1, 2]})
    found = read_covariates(path, Names(["sub-007_run-1_statmap", "sub-008"]), ["site"])
    assert found.columns["site"].tolist() == ["1", ""]
    assert "no row for sub-008" in found.warnings[0] and "no observation: 9" in found.warnings[1]
    assert found.notes == ["p.tsv: the column participant_id matched 1 of 2 observations."]


def test_sessions_and_runs_in_columns_of_their_own(tmp_path):
    names = Names(["sub-1_ses-b_run-01_x", "sub-1_ses-a_run-02_x", "sub-1_ses-a_run-01_x"])
    columns = {"sub": [1, 1, 1], "ses": list("aab"), "run": [1, 2, 1], "age": [5, 6, 7]}
    assert ages(tmp_path, names, columns) == [7, 6, 5]
    with pytest.raises(DataError, match="sub-1_ses-a has two rows .lines 2 and 3"):
        ages(tmp_path, Names(["sub-1_ses-a"]), columns)


def test_sessions_tables_join_the_participants_table(tmp_path):
    path = write_tsv(tmp_path / "participants.tsv", {"participant_id": ["sub-1"], "sex": ["F"]})
    write_tsv(
        tmp_path / "sub-1/sub-1_sessions.tsv", {"session_id": ["ses-a", "ses-b"], "age": [5, 6]}
    )
    found = read_covariates(path, Names(["sub-1_ses-b_x", "sub-1_ses-a_x"]), ["age", "sex"]).columns
    assert found["age"].tolist() == [6, 5] and found["sex"].tolist() == ["F", "F"]


def test_row_numbers_are_no_ids(tmp_path):
    names, order = Names(list("123")), [2, 3, 1]
    assert ages(tmp_path, names, {"": [1, 2, 3], "RID": order, "age": [20, 30, 10]}) == [10, 20, 30]
    with pytest.raises(DataError, match="only its row numbers"):
        ages(tmp_path, names, {"": [1, 2, 3, 4], "age": [20, 30, 10, 50]})
    both = {"scan_id": [1, 2, 3], "RID": order, "age": [20, 30, 10]}
    with pytest.raises(DataError, match="equally well.*--covariates-id"):
        ages(tmp_path, names, both)
    assert ages(tmp_path, names, both, "RID") == [10, 20, 30]


@pytest.mark.parametrize(
    ("header", "cells", "expected", "words"),
    [
        ("participant_id", ["sub-1", "sub-2", "sub-3"], [10, 30], "by their position"),
        ("participant_id", [2, 1, 3], [10, 30], "by their position"),
        ("id", [2, 1, 0], [30, 10], "with 0 for observation 0"),
        ("id", [3, 2, 1], [30, 10], "with 1 for observation 0"),
    ],
)
def test_a_stack_is_never_shifted_by_one(tmp_path, header, cells, expected, words):
    path = write_tsv(tmp_path / "p.tsv", {header: cells, "age": [10, 20, 30]})
    found = read_covariates(path, Names(["0", "2"], n_numbered=3), ["age"])
    assert found.columns["age"].tolist() == expected
    assert words in " ".join(found.warnings + found.notes)


def test_position_needs_equal_counts(tmp_path):
    with pytest.raises(DataError, match="only their numbers"):
        ages(
            tmp_path,
            Names(list("012"), n_numbered=3),
            {"subject": ["sub-1", "sub-2"], "age": [1, 2]},
        )


def test_a_code_for_missing_is_no_age(tmp_path):
    found = ages(tmp_path, Names(list("abcd")), {"id": list("abcd"), "age": [30, -9999, 60, 999]})
    assert np.array_equal(found, [30, np.nan, 60, np.nan], equal_nan=True)


def test_lists_of_exclusions(tmp_path):
    names, path = Names(["sub-1_run-1", "sub-1_run-2", "sub-2_run-1", "a, b"]), tmp_path / "x.csv"
    for text, excluded in {
        "participant_id,reason\nsub-1,motion\n": {0, 1},
        ",who\n0,sub-1_run-2\n1,2\n": {1, 2},
        "a, b\n": {3},
        "id\tdecision\nsub-1_run-1\tkeep\nsub-2_run-1\texclude\n": {2},
    }.items():
        path.write_text(text)
        assert read_excluded(path, names)[0] == excluded
    write_tsv(path, {"id": ["sub-1", "sub-2"], "verdict": ["keep", "exclude"]})
    assert read_excluded(path, names) == ({2}, [])


@pytest.mark.parametrize(
    ("measures", "covariates", "key", "column"),
    [
        ("rated/abide_aseg_table.tsv", "rated/abide_phenotypes.csv", "FILE_ID", "AGE_AT_SCAN"),
        (
            "ixi/IXI_asegstats.tsv",
            "ixi/IXI_demographics_filtered_fixed.xlsx",
            "subject_data_dirname",
            "AGE",
        ),
    ],
)
def test_real_tables_unedited_agree_with_pandas(shared, measures, covariates, key, column):
    table, path = read_tables([shared / "data" / measures]), shared / "data" / covariates
    frame = pd.read_csv(path) if path.suffix == ".csv" else pd.read_excel(path)
    expected = frame.drop_duplicates(key).set_index(key)[column].reindex(table.ids)
    found = read_covariates(path, table.names, [column]).columns[column]
    assert np.allclose(found, expected, equal_nan=True) and np.isfinite(found).sum() > 500
