"""Public cohorts, untouched. What is expected of single scans is model-labelled."""

import pytest

from tests.support import run


@pytest.fixture
def verdicts(shared, tmp_path):
    def of(pattern):
        flags = "--n-splits", 100, "--no-report", "--maps", "none"
        table = run("images", shared / "data" / pattern, *flags, out=tmp_path)
        return table.sort_values("score", ascending=False).set_index("id")

    return of


def test_the_bad_t1_slab_is_among_few(verdicts):
    table = verdicts("t1_slabs")
    assert table.category["ilist13"] == "outlier" and (table.category != "regular").sum() <= 6


def test_one_odd_slice_is_found(verdicts):
    table = verdicts("faces")
    assert table.index[table.category == "outlier"].tolist() == ["subject_03"]
    assert "axial slice" in table.reasons["subject_03"]


def test_differing_units_are_named_as_the_cause(verdicts, capsys):
    assert (verdicts("pain21/*_beta.nii.gz").category == "outlier").sum() <= 2
    assert "not in the same units" in capsys.readouterr().err
    verdicts("pain21/*_z.nii.gz")
    assert "units" not in capsys.readouterr().err


def test_noisy_contrast_maps_are_no_flood(verdicts):
    assert (verdicts("woo2014/heat_*").category == "outlier").sum() <= 2
