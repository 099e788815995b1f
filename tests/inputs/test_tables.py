import json
import warnings

import numpy as np
import pandas as pd
import pytest

from ours_neuro.cli.main import main
from ours_neuro.errors import DataError
from ours_neuro.inputs.delimited import Delimited
from ours_neuro.inputs.objects.frames import table_of_frame
from ours_neuro.inputs.tables.categories import Coder
from ours_neuro.inputs.tables.reading import find_tables, read_tables, without_useless_columns
from ours_neuro.inputs.text import write_tsv
from ours_neuro.options import TableOptions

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
    table = without_useless_columns(read_tables([tmp_path / "t.xlsx"]), "t")
    assert_clean(table)
    assert [each.split(": ")[1].split()[0] for each in table.warnings] == ["hand.", "tr."]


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


def test_a_guessed_code_page_is_said(tmp_path):
    for form, count in ("cp1252", 1), ("bom", 0), ("utf16", 0):
        (tmp_path / "t.csv").write_bytes(FORMS[form])
        assert sum("UTF-8" in each for each in read_tables([tmp_path / "t.csv"]).warnings) == count


@pytest.mark.parametrize("pattern", ["data-*.tsv", "group_T1w.tsv", "group_bold.tsv"])
def test_freesurfer_and_mriqc_tables_agree_with_pandas(shared, pattern):
    paths = sorted((shared / "data/aomic").glob(pattern))
    table = without_useless_columns(read_tables(paths), pattern)
    expected = pd.read_csv(paths[0], sep="\t", index_col=0)
    expected = expected.loc[:, expected.nunique() > 1].select_dtypes("number")
    spacings = expected.filter(regex="^spacing_[xyz]$")
    assert (spacings.round(4).nunique() == 1).all()  # they differ only by rounding
    expected = expected.drop(columns=spacings.columns)
    assert table.ids == list(expected.index) and table.columns[: expected.shape[1]] == list(
        expected
    )
    assert np.allclose(table.values[:, : expected.shape[1]], expected, equal_nan=True)


def table_of(path, header, rows):
    pd.DataFrame(list(rows), columns=header).to_csv(path, sep="\t", index=False)
    return read_tables([path])


MEASURES = (1000 + 50 * np.random.default_rng(0).normal(size=(12, 4))).round(1)
NAMES = ["a", "b", "c", "d"]


@pytest.mark.parametrize(
    ("header", "cells", "ids"),
    [
        (["SUB_ID"], lambda n: [50001 + n], ["50001", "50002"]),
        (["", "PTID"], lambda n: [n, f"P{n}"], ["P0", "P1"]),
        (["Unnamed: 0", "code"], lambda n: [n, f"P{n}"], ["P0", "P1"]),
        ([""], lambda n: [n + 1], ["1", "2"]),
        (["id", "RID"], lambda n: [f"P{n}", 7 * n], ["P0", "P1"]),
        (["id", "session_id"], lambda n: [f"sub-{n // 2}", n % 2], ["sub-0_0", "sub-0_1"]),
        (
            ["sub", "ses", "run"],
            lambda n: [n // 4, n // 2 % 2, n % 2],
            ["sub-0_ses-0_run-0", "sub-0_ses-0_run-1"],
        ),
    ],
)
def test_ids_are_found_and_never_analysed(tmp_path, header, cells, ids):
    rows = [[*cells(n), *row] for n, row in enumerate(MEASURES)]
    table = table_of(tmp_path / "t.tsv", header + NAMES, rows)
    assert (table.ids[:2], table.columns) == (ids, NAMES)
    assert np.array_equal(table.values, MEASURES)


@pytest.mark.parametrize("with_ids", [True, False])
def test_a_table_without_a_header_loses_no_row(tmp_path, with_ids):
    first, *rows = ([f"s{n}"] * with_ids + row for n, row in enumerate(MEASURES.tolist()))
    table = table_of(tmp_path / "t.tsv", first, rows)
    assert np.array_equal(table.values, MEASURES) and "has no header" in table.warnings[0]


@pytest.mark.parametrize("header", [[0, 1, 2, 3], [4, 17, 53, 2035]])
def test_numbers_may_be_headings(tmp_path, header):
    assert np.array_equal(table_of(tmp_path / "t.tsv", header, MEASURES).values, MEASURES)


def test_a_table_with_a_column_per_person(tmp_path):
    people = [f"sub-{n}" for n in range(12)]
    rows = [[name, *row] for name, row in zip(NAMES, MEASURES.T, strict=True)]
    table = table_of(tmp_path / "t.tsv", ["measure", *people], rows)
    assert (table.ids, table.columns) == (people, NAMES) and "transposed" in table.warnings[0]
    assert np.array_equal(table.values, MEASURES)


def test_codes_for_missing_values_are_named(tmp_path):
    values = MEASURES.copy()
    values[1, 0], values[2, 1], values[3, 2] = -9999, 9999, 999
    table = table_of(tmp_path / "t.tsv", ["id", *NAMES], [[n, *r] for n, r in enumerate(values)])
    assert np.argwhere(np.isnan(table.values)).tolist() == [[1, 0]]
    assert "-9999 in a." in table.warnings[0] and ": 9999 in b." in table.warnings[1]


def test_files_of_one_scan_each_are_stacked_then_joined(tmp_path):
    for n, row in enumerate(MEASURES):
        folder = tmp_path / f"sub-{n:02}/stats"
        folder.mkdir(parents=True)
        (folder / "aseg.stats").write_text(
            f"# subjectname copied\n# Measure Mask, MaskVol, Mask Volume, {row[0]}, mm^3\n"
            f"# ColHeaders Index Volume_mm3 StructName\n  1  {row[1]}  Left-Putamen\n"
        )
        (folder / "lh.aparc.stats").write_text(
            f"# ColHeaders StructName ThickAvg\ncuneus {row[2]}\n"
        )
        (tmp_path / f"sub-{n:02}_T1w.json").write_text(json.dumps({"meta": {}, "cjv": row[3]}))
        write_tsv(tmp_path / f"sub-{n:02}_qc.tsv", dict(zip(NAMES, row[:, None], strict=True)))
    table = read_tables(find_tables([tmp_path])[0])
    expected = dict(
        zip(
            ["MaskVol", "Left-Putamen", "lh_cuneus_thickness", "cjv"],
            MEASURES.T.tolist(),
            strict=True,
        )
    )
    assert dict(zip(table.columns, table.values.T.tolist(), strict=True)) == expected
    assert table.ids[3] == "sub-03"
    table = read_tables(find_tables([tmp_path / "*_qc.tsv"])[0])
    assert table.ids[3] == "sub-03_qc" and np.array_equal(table.values, MEASURES)


def test_nan_in_a_stats_file_is_a_missing_value(tmp_path):
    for number, thickness in enumerate(["2.5", "nan", "-nan", "2.7"]):
        text = f"# ColHeaders StructName ThickAvg\ncuneus {thickness}\ninsula {number}\n"
        (tmp_path / f"s{number}.stats").write_text(text)
    table = read_tables(sorted(tmp_path.iterdir()))
    assert np.array_equal(table.values[:, 0], [2.5, np.nan, np.nan, 2.7], equal_nan=True)


@pytest.mark.parametrize(
    ("command", "row", "n_rows", "flags", "limit"),
    [
        ("table", "1\t2\n", 1_000_100, [], "1,000,000 rows"),
        ("images", "a.nii\r", 1_000_100, [], "1,000,000 rows"),
        ("table", "1," * 500_000 + "2\n", 2, ["--method", "mcd"], "limit is 500,000"),
        ("volumes", "1 " * 500_000 + "2\n", 2, [], "limit is 500,000"),
    ],
    ids=["long table", "long list", "wide table", "wide run"],
)
def test_a_huge_file_is_refused_unparsed(
    tmp_path, capsys, monkeypatch, command, row, n_rows, flags, limit
):
    monkeypatch.delattr(Delimited, "cells")
    (tmp_path / "a.txt").write_text(row * n_rows, newline="")
    assert main([command, tmp_path / "a.txt", *flags, "-o", tmp_path / "out"]) == 65
    said = capsys.readouterr().err
    assert "a.txt" in said and limit in said


def test_blank_rows_do_not_count_towards_the_limit_but_transposed_ones_do(tmp_path, monkeypatch):
    monkeypatch.setattr("ours_neuro.inputs.delimited._MAX_ROWS", 10)
    monkeypatch.setattr("ours_neuro.inputs.delimited._MAX_COLUMNS", 5)
    rows = "".join(f"m{n},{n},1,2\r\n" for n in range(10))
    (tmp_path / "a.csv").write_text("id,a,b,c\r\n" + rows + ",,,\r\n" * 100, newline="")
    assert read_tables([tmp_path / "a.csv"]).values.shape == (10, 3)
    (tmp_path / "a.csv").write_text("id,sub-1,sub-2,sub-3\r\n" + rows, newline="")
    with pytest.raises(DataError, match="11 columns, and the limit is 5"):
        read_tables([tmp_path / "a.csv"])


def test_a_join_gives_nobody_another_scans_row(tmp_path):
    first = write_tsv(tmp_path / "a.tsv", {"id": ["s1_retest", "s1", "s2"], "x": [1, 2, 3]})
    second = write_tsv(tmp_path / "b.tsv", {"id": [7, 8], "code": ["s2", "s1"], "y": [5, 4]})
    table = read_tables([first, second])
    assert (table.ids, table.values.tolist()) == (["s1", "s2"], [[2, 4], [3, 5]])


def test_an_old_workbook_is_called_unsupported(tmp_path):
    (tmp_path / "t.xls").write_bytes(bytes.fromhex("d0cf11e0a1b11ae1") + bytes(100))
    with pytest.raises(DataError, match="not supported. Save it as xlsx"):
        read_tables([tmp_path / "t.xls"])


def test_a_long_table_names_a_misspelt_or_repeated_region(tmp_path):
    rows = [
        [f"s{n}", name, 30 + n, v]
        for n, row in enumerate(MEASURES)
        for name, v in zip(NAMES, row, strict=True)
    ]
    header = ["subject", "region", "age", "volume"]
    table = table_of(tmp_path / "t.tsv", header, rows)
    assert table.columns == ["age", *(f"{name}:volume" for name in NAMES)]
    assert np.array_equal(table.values[:, 1:], MEASURES)
    rows[4][1] = "A"
    assert "a row for A." in table_of(tmp_path / "t.tsv", header, rows).warnings[0]
    rows[4][1] = "b"
    with pytest.raises(DataError, match="lines 6 and 7 both give b"):
        table_of(tmp_path / "t.tsv", header, rows)


def test_a_category_stays_with_its_own_column(tmp_path):
    frame = pd.DataFrame({"a": np.arange(12) + 0.5, "": pd.Categorical(list("xy") * 6)})
    assert list(table_of_frame(frame, Coder()).categories) == [""]

    paths = [write_tsv(tmp_path / f"{name}.tsv", {"index": [0, 0, 1, 1]}) for name in "abcdefghi"]
    table = read_tables(paths, coder=Coder(TableOptions(categorical=("index",))))
    assert len(table.checksums()) == 9 and not table.categories


def test_files_that_only_number_their_rows_are_refused(tmp_path, capsys):
    paths = [write_tsv(tmp_path / f"{name}.tsv", {"index": range(20)}) for name in "ab"]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert main(["table", *paths, "--dry-run"]) == 65
    assert "no column varies" in capsys.readouterr().err


def test_a_column_of_ids_may_start_with_a_missing_cell(tmp_path):
    ids = ["n/a", *(f"s{number}" for number in range(9))]
    assert (
        read_tables([write_tsv(tmp_path / "t.tsv", {"a": np.arange(10) / 3, "who": ids})]).ids
        == ids
    )


def test_every_file_keeps_the_warnings_about_its_own_cells(tmp_path):
    paths = [tmp_path / f"sub-{number}_T1w.json" for number in range(9)]
    for path in paths:
        path.write_text('{"cjv": Infinity, "snr": 9.5}')
    said = " ".join(read_tables(paths).warnings)
    assert [path.stem for path in paths if f"cjv of {path.stem}" not in said] == []
