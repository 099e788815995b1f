"""The methods paragraph: each of its claims is true of its run."""

import json
import re
import shutil
from dataclasses import replace

import pytest
from scipy.special import ndtri

from ours_neuro.analysis.review import reopen
from ours_neuro.cli.main import main
from ours_neuro.options import Settings
from ours_neuro.report import references
from ours_neuro.report.methods_data import name_data
from ours_neuro.report.methods_text import as_markdown, describe_methods
from tests.support import RELEASED, assert_valid, random_table, read_outliers, run_table


def paragraph_in(out):
    return (out / "methods.md").read_text("utf-8").split("\n\n")[2]


def released(name, **changes):
    return reopen(RELEASED.parent / f"format-{name}/group/model.npz", changes, Settings())


def with_long_tail(n_poor):
    """Return a table of 100 rows, whose first few are poor by degrees."""
    frame = random_table(["cjv", *"abc"], 100)
    frame.iloc[:n_poor, 0] = [22 + 3 * row / n_poor for row in range(n_poor)]
    return frame


@pytest.mark.parametrize(("n_poor", "alpha", "is_full"), [(5, 0.05, False), (25, 0.4, True)])
def test_its_numbers_give_the_table_of_verdicts(tmp_path, n_poor, alpha, is_full):
    table = run_table(with_long_tail(n_poor), tmp_path, "--alpha", alpha)
    text = paragraph_in(tmp_path)
    assert "100 observations from “t.csv” (4 variables, including 1 quality measure)" in text

    n_flagged = (table.category != "regular").sum()
    assert f"In all, {n_flagged} observations ({n_flagged:.1f}%) were flagged" in text
    assert ("until 15% were flagged" in text) == (n_flagged == 15) == is_full

    p_bar, severity_bar = re.search(r"below (\S+) or their severity exceeded (\S+);", text).groups()
    qualifies = (table.p < float(p_bar)) | (-ndtri(table.p_core) > float(severity_bar))
    assert qualifies[table.category == "extreme"].all()
    n_unlisted = qualifies[table.category == "regular"].sum()
    assert re.findall(r"another (\d+) met", text) == ([str(n_unlisted)] if is_full else [])
    assert (n_unlisted > 0) == is_full


def test_each_exclusion_is_counted_once(tmp_path):
    frame = random_table([*"abcd"], 60)
    run_table(frame, tmp_path)
    decisions = tmp_path / "decisions.tsv"
    rows = [
        "id\tdecision\trater",
        *(f"s00{row}\texclude\tAB" for row in range(3)),
        "s009\tkeep\tCD",
    ]
    decisions.write_text("\n".join(rows))

    assert main(["review", tmp_path, "--no-report"]) == 0
    text = paragraph_in(tmp_path)
    assert "by 2 raters: 3 were excluded and 1 was retained." in text and "beforehand" not in text
    assert "The final sample comprised 57 observations" in text

    run_table(frame, tmp_path, "--exclude", decisions)
    text = paragraph_in(tmp_path)
    assert "We screened 57 observations" in text and text.count("excluded") == 1
    assert (
        "Of the original 60 observations, 3 had been excluded beforehand, on review by one" in text
    )
    assert "The final sample comprised 57 observations" in text

    # A later decision adds to those, and a limit is counted from the table.
    decisions.write_text("\n".join([*rows, "s020\texclude\tCD"]))
    assert main(["review", tmp_path, "--no-report", "--flag-if", "a>=21"]) == 0
    text = paragraph_in(tmp_path)
    assert "3 had been excluded beforehand" in text and "1 was excluded and 1 was retained" in text
    assert f"with a ≥ 21 ({(frame.a[3:] >= 21).sum()} observations)" in text
    n_unrated = len(
        read_outliers(tmp_path).query("category != 'regular' and id not in ['s009', 's020']")
    )
    assert f"comprised 56 observations, including {n_unrated} flagged but not reviewed." in text


@pytest.mark.parametrize(
    ("name", "said", "unsaid"),
    [
        ("1/plain", ["ours-neuro 0.1.0", "p-value was at most 0.01."], ["fixed effect sizes"]),
        ("2/adjusted", ["site (categorical) and age (linear)"], ["Mahalanobis"]),
        ("2/mixed", ["a weighted harmonic mean", "2 categorical or ordinal"], ["scan"]),
        ("3/plain", ["392 voxels of 8 × 8 × 8 mm", "empirical null"], ["Halko", "participant"]),
        ("3/sketch", ["Halko et al., 2011"], []),
        ("3/connectome", ["66 edges between 12 parcels", "Fisher z"], ["voxel"]),
        ("3/counts-applied", ["3 connectomes", "reference cohort of 20", "cube roots"], ["Fisher"]),
        ("3/people", ["of 20 participants", "wrong participant labels"], ["anatomical"]),
        ("3/run", ["40 frames", "Power et al., 2012", "blocks"], ["scan", "cohort"]),
    ],
)
def test_earlier_results_are_described_by_their_own_data_and_rule(name, said, unsaid):
    text, cited = describe_methods(released(name))
    assert [words for words in said if words not in text] == []
    assert [words for words in [*unsaid, "severity"] if words in text] == []
    assert "a milder flag (“extreme”)" in text

    in_text = re.findall(r"\((\w+)[^()]*, (\d{4})\)", text)
    assert sorted(in_text) == [re.match(r"(\w+),.*?\((\d{4})", full).groups() for full in cited]


def test_the_published_rule_claims_nothing_of_the_default_one():
    text, cited = describe_methods(released("3/plain", rule="published"))
    assert "75th percentile" in text and not re.search("extreme|discovery|first pass", text)
    assert cited == [references.SPLIT_HALF.in_full]


def test_only_the_methods_that_ran_are_described(tmp_path):
    run_table(random_table([*"abcd"], 60), tmp_path, "--method", "ogk", "--method", "limits")
    text = paragraph_in(tmp_path)
    assert re.search("Flags came from the ortho.*For comparison only.*critical limits", text)
    assert "4 untransformed variables" in text and not re.search("split-half|scaled", text)


def test_maps_are_named_by_what_their_files_share():
    results = released("3/plain").results
    names = [
        f"sub-{row}_task-{'ab'[row % 2]}_space-MNI305_stat-tsnr_boldmap.nii" for row in range(20)
    ]
    sources = [RELEASED / name for name in names]
    results = replace(results, observations=replace(results.observations, sources=sources))
    assert name_data(results).startswith(
        "20 temporal signal-to-noise ratio maps from “maps” (MNI305 space; a mask of"
    )


def test_names_stay_text_in_markdown():
    text = "From “<b>*x*</b>” with _a_, [b](c), `d`, &amp; and \\ if fd_mean < 0.2."
    assert as_markdown(text, []).split("\n\n")[2] == (
        r"From “\<b>\*x\*\</b>” with \_a\_, \[b](c), \`d\`, \&amp; and \\ if fd_mean < 0.2."
    )


def test_a_review_of_earlier_results_stays_valid_bids(tmp_path):
    shutil.copytree(RELEASED.parent / "format-3/table/group", tmp_path / "group")
    description = {"Name": "n", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    description["GeneratedBy"] = [{"Name": "ours-neuro"}]
    (tmp_path / "dataset_description.json").write_text(json.dumps(description))
    (tmp_path / ".bidsignore").write_text("group\n")

    assert main(["review", tmp_path, "--no-report"]) == 0
    assert "ours-neuro 0.3.0" in paragraph_in(tmp_path)
    assert_valid(tmp_path)
