"""Ids in the styles of real studies name the right people, visits and scans."""

import pytest

from ours_neuro.errors import DataError
from ours_neuro.inputs.people import decisions
from ours_neuro.inputs.people.labels import people_of
from ours_neuro.inputs.people.matching import Names
from tests.support import read_excluded

NUMBERS = range(1, 13)


def ids_like(*patterns):
    return [pattern.format(number) for number in NUMBERS for pattern in patterns]


def excluded(folder, text, ids):
    (folder / "x.csv").write_text(text)
    rows, _ = read_excluded(folder / "x.csv", Names(ids))
    return [ids[row] for row in sorted(rows)]


@pytest.mark.parametrize(
    ("patterns", "n_people"),
    [
        (["heat_sub_{:02}", "rejection_sub_{:02}"], 12),
        (["Subject{}_faces_con_0001", "Subject{}_houses_con_0001"], 12),
        (["P{:02}_tp1", "P{:02}_tp2"], 12),
        (["pre_s{}_gm", "post_s{}_gm"], 12),
        (["{:04}_baseline_run1", "{:04}_baseline_run2", "{:04}_m06_run1"], 12),
        (["patient_sub{:02}", "control_sub{:02}"], 24),
        (["NYU/sub{:02}", "UCLA/sub{:02}"], 24),
        (["sub_002_S_{:04}"], 12),
        (["M{:02}_con_0001", "W{:02}_con_0001"], 24),
        (["site1_scan{:02}", "site2_scan{:02}"], 24),
        (["2020_T1_{:04}"], 12),
        (["sub-{}", "sub-{:03}"], 24),
    ],
)
def test_how_many_people_there_are(patterns, n_people):
    assert len(set(people_of(ids_like(*patterns)))) == n_people


def test_four_real_contrasts_are_of_59_people(shared):
    ids = [path.name.removesuffix(".nii.gz") for path in shared.glob("data/woo2014/*.nii.gz")]
    assert (len(ids), len(set(people_of(ids)))) == (236, 59)


@pytest.mark.parametrize(
    ("pattern", "name"),
    [
        ("sub-{:03}_T1w", "{}"),
        ("sub-{:03}_T1w", "sub-{}"),
        ("sub-{:02}_T1w", "{}.0"),
        ("sub-{:02}_T1w", "SUB-{:02}"),
        ("sub-{:02}_T1w", "subject_{}"),
        ("sub-{}_T1w", "{:04}"),
        ("{}", "sub-{:03}"),
        ("heat_sub_{:02}", "sub-{}"),
        ("smwc1_{:04}_T1", "{}"),
        ("{:03}/con_0001", "{}"),
        ("con_0001_{:03}", "{}"),
        ("P{:02}_con_0001", "p{}"),
        ("mwp1P{:03}_T1", "P{}"),
        ("sub-CC{:03}", "cc_{}"),
    ],
)
def test_zeros_capitals_and_prefixes_do_not_matter(pattern, name):
    names = Names(ids_like(pattern))
    assert [names.closest(name.format(number)) for number in NUMBERS] == [
        [row] for row in range(12)
    ]


def test_a_float_is_not_ten_times_its_number():
    assert Names(["sub-70", "sub-07"]).closest("7.0") == [1]


def test_two_spellings_that_both_occur_are_two_people(tmp_path):
    names = Names(["sub-7", "sub-07"])
    assert [names.closest(name) for name in ("7", "07", "007")] == [[0], [1], []]
    assert excluded(tmp_path, "id,decision\n7,exclude\n07,keep\n8,exclude\n", ["07", "08"]) == [
        "08"
    ]


@pytest.mark.parametrize(
    ("first", "second", "cell"),
    [
        ("P{:02}_tp1", "P{:02}_tp2", "tp2"),
        ("P{:02}_tp1", "P{:02}_tp2", "2"),
        ("P{:02}_V01_con", "P{:02}_V02_con", "2.0"),
        ("P{:02}_pre", "P{:02}_post", "Post"),
        ("baseline/P{:02}", "followup/P{:02}", "follow-up"),
        ("P{:02}_m00", "P{:02}_m06", "m6"),
        ("P{:02}_1", "P{:02}_2", "2"),
        ("P{:02}_placebo", "P{:02}_drug", "drug"),
        ("sub-P{:02}_ses-01", "sub-P{:02}_ses-02", "V2"),
    ],
)
def test_only_the_named_visit_is_excluded(tmp_path, first, second, cell):
    ids = ids_like(first, second)
    ids.remove(second.format(3))
    text = f"subject,session\nP03,{cell}\nP05,{cell}\n"
    assert excluded(tmp_path, text, ids) == [second.format(5)]


def test_a_visit_in_other_words_is_refused_even_for_a_lone_scan(tmp_path):
    with pytest.raises(DataError, match="names ses followup of P01, but their ids do not tell"):
        excluded(tmp_path, "subject,session\nP01,followup\n", ["P01_tp1", "P02_tp1", "P02_tp2"])


def test_a_contrast_is_no_visit(tmp_path):
    assert excluded(tmp_path, "subject,session\ns03,2\n", ids_like("s{:02}_T1")) == ["s03_T1"]


@pytest.mark.parametrize(
    "text",
    [
        "1,sub-07\n2,sub-09\n",
        "No,who\n1,sub-07\n2,sub-09\n",
        "id,subject\n1,sub-07\n2,sub-09\n",
        "sub-07,3\nsub-09,4\n",
        "7 9\n",
        "id,note\n7,like sub-01\n9,like sub-02\n",
    ],
)
def test_a_count_beside_a_name_excludes_nobody(tmp_path, text):
    assert excluded(tmp_path, text, ids_like("sub-{:02}")) == ["sub-07", "sub-09"]


@pytest.mark.parametrize("separator", ["\n", "\r", ",", " ", ",a\n"])
def test_a_list_beyond_the_limit_is_refused(tmp_path, monkeypatch, separator):
    monkeypatch.setattr(decisions, "MAX_NAMES", 50)
    with pytest.raises(DataError, match="more than 50 lines or names"):
        excluded(tmp_path, separator.join(f"s{n}" for n in range(60)), ["s1", "t"])


def test_a_line_of_unknown_words_is_refused(tmp_path):
    with pytest.raises(DataError, match="none of the 3 words on line 1 is an id"):
        excluded(tmp_path, "a1 a2 a3\n", ["s1", "s2"])
