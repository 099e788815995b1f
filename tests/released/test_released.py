"""What users wrote against a release, or stored with it, keeps working."""

import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ours_neuro.checks.distance import Correlation
from ours_neuro.cli.main import main
from ours_neuro.outputs.model_file import FORMAT_VERSION, Schema, load_model_file, save_model_file
from tests.released.record import CASES, QUICK, public_surface
from tests.support import RELEASED, outliers, read_outliers, run

APPLIED = [name for name, (_, new) in CASES.items() if new]


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASED, tmp_path / "copy"))


def assert_same_table(table, released):
    """But for the wording of the reasons."""
    assert table.reasons.isna().equals(released.reasons.isna())
    released = released.drop(columns="reasons")
    pd.testing.assert_frame_equal(table[released.columns], released, rtol=1e-4, atol=1e-6)


def assert_has_released_outputs(out, released):
    for name in json.loads((released / "group/.files.json").read_text())["Files"]:
        assert (out / name).is_file(), name
    for path in released.glob("group/*.tsv"):
        old, new = (pd.read_csv(f / "group" / path.name, sep="\t") for f in (released, out))
        assert set(old.columns) <= set(new.columns), path.name
    old, new = (json.loads((f / "group/outliers.json").read_text()) for f in (released, out))
    assert set(old) <= set(new) and set(old["Options"]) <= set(new["Options"])


def test_no_released_name_flag_parameter_or_trait_is_lost():
    surface = public_surface()
    for name, released in json.loads(Path("surface.json").read_text()).items():
        assert set(released) - set(surface[name]) == set(), name


@pytest.mark.parametrize("case", CASES)
def test_released_commands_write_the_released_files_and_columns(case):
    table = run(*CASES[case][0].split(), *QUICK, out=Path("out"))
    assert_has_released_outputs(Path("out"), RELEASED / case)
    assert outliers(table) == outliers(read_outliers(RELEASED / case))


@pytest.mark.parametrize("case", [*CASES, *(f"{name}-applied" for name in APPLIED)])
def test_review_opens_stored_results_whole(case):
    Path(case, "group/outliers.tsv").unlink()
    assert main(["review", case]) == 0
    released = read_outliers(RELEASED / case)
    assert_same_table(read_outliers(Path(case)), released)
    page, flagged = Path(case, "report.html").read_text(), (released.category != "regular").sum()
    assert page.count('<section class="card"') == min(len(released), max(5, flagged))
    assert "No picture was saved" not in page


def test_review_keeps_the_published_rules_numbers():
    assert main(["review", "plain", "--rule", "published", "--no-report"]) == 0
    flags = *QUICK, "--rule", "published", "--no-report"
    fresh, stored = run("images", "inputs/maps", *flags, out=Path("out")), Path("plain")
    assert_allclose(read_outliers(stored)[["sd", "md"]], fresh[["sd", "md"]], rtol=1e-4)


@pytest.mark.parametrize("case", APPLIED)
@pytest.mark.parametrize("suffix", ["", "-applied"])
def test_apply_judges_new_rows_against_a_stored_model(case, suffix):
    flags = ["--no-report"] if suffix else []  # the files are the same from either model
    table = run("apply", case + suffix, *CASES[case][1].split(), *flags, out=Path("out"))
    if not suffix:
        assert_has_released_outputs(Path("out"), RELEASED / f"{case}-applied")
    released = read_outliers(RELEASED / f"{case}-applied")
    assert outliers(table) == outliers(released)
    assert_allclose(table[["sd", "md", "od"]], released[["sd", "md", "od"]], rtol=1e-4)
    # A statistic's formula is frozen under its key.
    now, then = (
        load_model_file(Path(each, "group/model.npz")).rows.statistics.values
        for each in ("out", f"{case}-applied")
    )
    assert {"od", "coverage", "duplicate"} <= set(now)
    for key, values in now.items():
        assert_allclose(values, then[key], rtol=1e-4, atol=1e-5, err_msg=key)


def test_a_copy_of_a_stored_scan_is_still_found():
    shutil.copy(sorted(Path("inputs/maps").iterdir())[7], "copy.nii.gz")
    table = run("apply", "plain", "copy.nii.gz", "--no-report", out=Path("out"))
    assert table.diagnosis[0] == "duplicate" and table.reasons[0].endswith("sub-07")


def test_a_model_alone_is_enough(tmp_path):
    """Fitted to 20 maps of noise on a 6 x 6 x 6 grid, of which number 3 is ten times too large."""
    (tmp_path / "group").mkdir()
    shutil.copy("noise.npz", tmp_path / "group/model.npz")
    assert main(["review", tmp_path]) == 0
    assert outliers(read_outliers(tmp_path)) == [3]
    new = np.random.default_rng(1).normal(size=(6, 6, 6, 2)) * [1, 10]
    nib.Nifti1Image(new, np.eye(4)).to_filename("new.nii")
    assert outliers(run("apply", tmp_path, "new.nii", out=Path("out"))) == [1]


def test_a_check_whose_formula_changed_is_left_out_and_named(monkeypatch, capsys):
    monkeypatch.setattr(Correlation, "key", "correlation2")
    monkeypatch.setattr(Correlation, "measure", lambda self, row: {self.key: -50.0})
    table = run("apply", "plain", "inputs/new", "--no-report", out=Path("out"))
    assert outliers(table) == [2] and table.p_correlation.isna().all()
    assert "left out: correlation, " in capsys.readouterr().err
    assert main(["review", "cifti"]) == 0
    assert "stands out in the correlation check" in read_outliers(Path("cifti")).reasons[3]


def test_a_renamed_field_changes_no_file():
    @dataclass
    class Renamed:
        n_rows: int
        added: str = "its default"

    schema = Schema(Renamed, count="n_rows", note="added")
    assert schema.read({"count": 3}) == Renamed(3)
    assert schema.write(Renamed(3, "x")) == {"count": 3, "note": "x"}


@pytest.mark.parametrize("case", [*CASES, "table-applied"])
def test_a_migrated_model_is_saved_and_read_again_whole(case):
    path = Path(case, "group/model.npz")
    save_model_file(path, load_model_file(path))
    assert np.load(path)["format_version"] == FORMAT_VERSION
    assert main(["review", case, "--no-report"]) == 0
    assert_same_table(read_outliers(Path(case)), read_outliers(RELEASED / case))
