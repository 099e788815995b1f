import numpy as np
import pandas as pd
import pytest

from ours_neuro.errors import DataError
from ours_neuro.inputs.covariates import read_covariates, read_excluded
from ours_neuro.inputs.tables import read_tables
from ours_neuro.inputs.text import write_tsv

CLEAN = "id\tgröße\tb\n007\t1.5\t2\n008\t2.25\tn/a\n009\t-3\t4\n"
FORMS = {
    "commas": CLEAN.replace("\t", ",").encode(),
    "semicolons": CLEAN.replace("\t", ";").replace(".", ",").encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "cp1252": CLEAN.encode("cp1252"),
    "title": ("My study, wave 2\n\n" + CLEAN.replace("\n008", "\n\t\t\n008")).encode(),
    "unnamed id": CLEAN[2:].encode(),
}


def assert_clean(table):
    assert (table.ids, table.columns) == (["007", "008", "009"], ["größe", "b"])
    assert np.array_equal(table.values, [[1.5, 2], [2.25, np.nan], [-3, 4]], equal_nan=True)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_table(tmp_path, form):
    (tmp_path / "t.csv").write_bytes(FORMS[form])
    assert_clean(read_tables([tmp_path / "t.csv"]))


def test_workbook_with_text_and_constant_columns(tmp_path):
    columns = {"id": ["007", "008", "009"], "größe": [1.5, 2.25, -3], "b": [2, None, 4]}
    pd.DataFrame(columns | {"hand": list("lrr"), "tr": 2}).to_excel(
        tmp_path / "t.xlsx", index=False
    )
    table = read_tables([tmp_path / "t.xlsx"])
    assert_clean(table)
    assert [warning.split(": ")[1] for warning in table.warnings] == ["hand.", "tr."]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2.25", "oops", "line 3, column größe: 'oops'"),
        ("008", "007", "'007'"),
        ("009", "Total", "summary"),
        ("007", "", "no id"),
        ("\t4", "", "line 4"),
    ],
)
def test_faults_are_named(tmp_path, old, new, message):
    (tmp_path / "t.tsv").write_text(CLEAN.replace(old, new))
    with pytest.raises(DataError, match=message):
        read_tables([tmp_path / "t.tsv"])


def test_joins_report_unmatched_rows_and_formulas_stay_text(tmp_path):
    first = write_tsv(tmp_path / "a.tsv", {"id": ["=1+1", "b", "c"], "x": [1, 2, 3]})
    second = write_tsv(tmp_path / "b.tsv", {"id": ["b", "=1+1"], "y": [5, 4]})
    table = read_tables([first, second])
    assert "'=1+1" in first.read_text()
    assert (table.ids, table.values.tolist()) == (["=1+1", "b"], [[1, 4], [2, 5]])
    assert table.warnings[0].endswith(": c.")


def test_subjects_match_as_text(tmp_path):
    path = write_tsv(tmp_path / "p.tsv", {"participant_id": ["007", "8"], "site": [1, 2]})
    columns, warnings = read_covariates(path, ["sub-007_run-1_statmap", "sub-008"], ["site"])
    assert columns["site"].tolist() == ["1", ""]
    assert "no row for sub-008" in warnings[0] and "no observation: 8" in warnings[1]


def test_a_guessed_code_page_is_said(tmp_path):
    for form, count in ("cp1252", 1), ("bom", 0), ("utf16", 0):
        (tmp_path / "t.csv").write_bytes(FORMS[form])
        assert sum("UTF-8" in each for each in read_tables([tmp_path / "t.csv"]).warnings) == count


@pytest.mark.parametrize("pattern", ["data-*.tsv", "group_T1w.tsv", "group_bold.tsv"])
def test_freesurfer_and_mriqc_tables_agree_with_pandas(shared, pattern):
    paths = sorted((shared / "data/aomic").glob(pattern))
    table, expected = read_tables(paths), pd.read_csv(paths[0], sep="\t", index_col=0)
    expected = expected.loc[:, expected.nunique() > 1].select_dtypes("number")
    assert table.ids == list(expected.index) and table.columns[: expected.shape[1]] == list(
        expected
    )
    assert np.allclose(table.values[:, : expected.shape[1]], expected, equal_nan=True)


def test_decisions_under_another_heading_do_not_exclude_everyone(tmp_path):
    path = write_tsv(tmp_path / "d.tsv", {"id": ["a", "b"], "verdict": ["keep", "exclude"]})
    with pytest.raises(DataError, match="no column 'decision'"):
        read_excluded(path)
    write_tsv(path, {"id": ["a", "b"], "why": ["a hard decision", "moved"]})
    assert read_excluded(path) == {"a", "b"}
