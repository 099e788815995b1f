"""What was stored in formats 2 and 3 keeps opening, and judges new rows as it did."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from ours_neuro.checks.retired import ALIASES
from ours_neuro.cli.main import main
from tests.released.record import CASES, LATER_CASES, LATEST_CASES, QUICK, public_surface
from tests.support import RELEASED, outliers, read_outliers, run

ALL_CASES = CASES | LATER_CASES | LATEST_CASES
FORMATS = {"format-2": CASES | LATER_CASES, "format-3": ALL_CASES}
stored_cases = pytest.mark.parametrize(
    ("stored", "case"),
    [
        pytest.param(RELEASED.with_name(name), case, id=f"{name}-{case}")
        for name, cases in FORMATS.items()
        for case in cases
    ],
)


def assert_same(table, released):
    """But for the wording of the reasons, and the scores that a limit now raises."""
    is_raised = (table.diagnosis == "limit") & (table.score > released.get("score", table.score))
    table = table.assign(score=table.score.mask(is_raised, released.get("score")))
    columns = released.columns.drop("reasons")
    pd.testing.assert_frame_equal(table[columns], released[columns], rtol=1e-3, atol=1e-6)


@stored_cases
def test_review_and_apply(stored, case, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(stored, tmp_path / "copy"))
    assert main(["review", case, *["--no-report"] * (case not in ("plain", "mixed"))]) == 0
    assert_same(read_outliers(Path(case)), read_outliers(stored / case))
    if new := ALL_CASES[case][1]:
        table = run("apply", case, *new.split(), "--no-report", out=Path("out"))
        released = read_outliers(stored / f"{case}-applied")
        assert set(released) <= set(table)
        # Where the checks have changed since, the p-values may differ. The rest may not.
        changed = released.filter(regex="^(p|p_.*|score)$").columns
        assert_same(table, released.drop(columns=changed if stored.name == "format-2" else []))
        assert main(["review", f"{case}-applied", "--no-report"]) == 0
        assert_same(read_outliers(Path(f"{case}-applied")), released)


@stored_cases
def test_a_new_fit_has_every_released_column(stored, case, tmp_path, monkeypatch):
    monkeypatch.chdir(stored)
    table = run(*ALL_CASES[case][0].split(), *QUICK, "--no-report", out=tmp_path)
    released = read_outliers(stored / case)
    assert set(released) <= set(table) and outliers(table) == outliers(released)
    for merged, heir in ALIASES.items():
        assert f"p_{merged}" not in table or table[f"p_{merged}"].equals(table[f"p_{heir}"])


@pytest.mark.parametrize("name", FORMATS)
def test_no_public_name_is_lost(name):
    surface, path = public_surface(), RELEASED.with_name(name) / "surface.json"
    for public, released in json.loads(path.read_text()).items():
        assert set(released) <= set(surface[public]), public


def test_review_words_a_finding_whose_location_was_not_saved(tmp_path):
    out = shutil.copytree(RELEASED.with_name("format-2") / "plain", tmp_path / "out")
    assert main(["review", out, "--alpha", 0.9, "--no-report"]) == 0
    assert read_outliers(out).reasons.str.contains("a location that was not saved").any()
