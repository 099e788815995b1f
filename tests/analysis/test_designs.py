"""The group models, limits, sessions and notebooks of shared/cases/designs.py."""

import pandas as pd
import pytest

from ours_neuro.cli.main import main
from tests.support import read_outliers

pytestmark = pytest.mark.usefixtures("no_causes")

# The rows that break the limit.
LIMITS = {
    "limit_word_in_another_case": ["sub-03_con", "sub-04_con"],
    "limit_word_in_quotes": ["sub-03_con", "sub-04_con"],
    "limit_on_a_column_of_sessions_tsv": ["sub-02_ses-1_con", "sub-06_ses-2_con"],
    "limit_on_runs_with_a_map_per_person": ["sub-02_con", "sub-06_con", "sub-14_con", "sub-18_con"],
    "limit_on_a_tables_text_column": ["sub-05"],
    "limit_in_another_case": ["sub-03_con", "sub-12_con"],
}
# What a dry run must say.
SAID = {
    "two_exclusion_lists": ["on request: sub-07_con, sub-09_con."],
    "covariates_without_zeros": ["matched 24 of 24 observations, with 1 for observation sub-01"],
    "two_codes_for_missing": ["777 (sub-04_con), 999 (sub-06_con) was taken as", "Read 22 maps"],
    "sex_in_both_cases": ["sex (with the levels F, M)", "one level: M and m, F and f"],
    "age_of_89_plus": ["89+ was read as 89, for sub-04_con", "age (as a slope)", "Read 24 maps"],
    "exclude_a_visit_that_has_no_scan": ["on request: P05_tp2_con.", "ids: P03 (ses tp2)."],
    "infinite_quality_measure": ["infinite, and were taken as missing: cjv of sub-03."],
}
REFUSED = {
    "limit_on_a_column_with_one_word": "fd of sub-05_con is 'failed', among numbers",
    "sessions_under_other_names": "its people match the observations, but its column session does",
    "three_groups": "as in --levels AD HC",
    "covariate_known_only_for_patients": "Every scan whose group is control lacks dose",
}


@pytest.fixture
def designs(cases, shared, monkeypatch):
    monkeypatch.syspath_prepend(shared / "cases")
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    return cases("designs")


@pytest.mark.parametrize(
    "name",
    [
        "covariates_with_sub_id",
        "covariates_after_dropping_a_row",
        "sorted_covariates",
        "verdicts_joined_back",
        "limit_on_a_boolean",
        "category_dtype_in_covariates",
        "influence_on_an_adjusted_mean",
        "frame_of_objects",
    ],
)
def test_the_case_passes_its_own_check(designs, tmp_path, name):
    designs[f"python_{name}"](tmp_path)()


def test_the_people_of_a_tight_study_are_no_duplicates(designs, tmp_path):
    assert main(designs["tight_study_among_others"](tmp_path)) == 0
    assert read_outliers(tmp_path / "out").p_duplicate.min() > 0.05


def test_numeric_ids_make_a_paired_model(designs, tmp_path, capsys):
    designs["python_paired_test_with_numeric_ids"](tmp_path)()
    said, warned = capsys.readouterr()
    assert said.count("subject (with the levels 101, 102,") == 2
    assert "independent" not in warned


@pytest.mark.parametrize("name", LIMITS)
def test_the_right_rows_break_the_limit(designs, tmp_path, name):
    assert main(designs[name](tmp_path)) == 0
    table = read_outliers(tmp_path / "out")
    breaks = table.diagnosis == "limit"
    assert table.id[breaks].tolist() == LIMITS[name]
    assert table.score[breaks].min() > table.score[table.category != "outlier"].max()

    assert main(["review", tmp_path / "out", "--no-report"]) == 0
    pd.testing.assert_frame_equal(read_outliers(tmp_path / "out"), table)


@pytest.mark.parametrize("name", SAID)
def test_it_says_how_it_was_read(designs, tmp_path, capsys, name):
    assert main([*designs[name](tmp_path), "--dry-run"]) == 0
    said = "".join(capsys.readouterr())
    assert [words for words in SAID[name] if words not in said] == []


@pytest.mark.parametrize("name", REFUSED)
def test_it_is_refused_before_the_work(designs, tmp_path, capsys, name):
    assert main([*designs[name](tmp_path), "--dry-run"]) in (64, 65)
    assert REFUSED[name] in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "in_maps", "n_flagged"),
    [
        ("people_with_and_without_zeros", "outlier", 2),
        ("people_forgets_an_exclusion", "excluded", 1),
    ],
)
def test_people(designs, tmp_path, name, in_maps, n_flagged):
    assert main(designs[name](tmp_path)) == 0
    people = pd.read_csv(tmp_path / "out/people.tsv", sep="\t", index_col="person")
    assert len(people) == 24
    assert people.loc["sub-07", ["category_maps", "n_flagged"]].tolist() == [in_maps, n_flagged]
    assert f">{in_maps}</a>" in (tmp_path / "out/index.html").read_text()
