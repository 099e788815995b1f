"""Decisions follow their scans through reruns, and end in the methods paragraph."""

import pandas as pd

from ours_neuro.cli.main import main
from tests.support import cohort, run, save_maps

FLAGS = "--n-splits", 10, "--maps", "none"


def export(page, path):
    with page.expect_download() as download:
        page.click("#export")
    download.value.save_as(path)
    return pd.read_csv(path, sep="\t", index_col=0).dropna(subset="decision")


def rate(page, **decisions):
    for id_, key in decisions.items():
        page.fill("#filter", id_.replace("_", "-"))
        page.keyboard.press("Enter")
        page.keyboard.press(key)


def test_decisions_survive_growth_and_two_studies_keep_theirs_apart(tmp_path, page):
    (maps, faults), out = cohort(25), tmp_path / "out"
    maps[3] = faults.noise(maps[3], 3)
    save_maps(maps[:20], tmp_path / "in")
    run("images", tmp_path / "in", *FLAGS, out=out)
    page.goto((out / "report.html").as_uri())
    page.fill("#rater", "AB")
    rate(page, sub_003="x", sub_004="k", sub_005="s")

    maps[8] *= 1.01
    save_maps(maps, tmp_path / "in")
    run("images", tmp_path / "in", *FLAGS, out=out)
    assert main(["review", out]) == 0
    page.reload()
    assert page.inner_text("#progress") == "3 of 25 rated"
    assert "1 is changed and 5 are new" in " ".join(page.text_content("#history").split())
    page.fill("#filter", "changed")
    assert page.locator("#list .id").all_inner_texts() == ["sub-008changed"]
    rated = export(page, out / "decisions.tsv")
    assert rated.decision.tolist() == ["exclude", "keep", "unsure"] and set(rated.rater) == {"AB"}

    # In a browser that knows nothing, and without the excluded scan.
    page.evaluate("localStorage.clear()")
    run("images", tmp_path / "in", *FLAGS, "--exclude", out / "decisions.tsv", out=out)
    page.reload()
    assert page.inner_text("#progress") == "2 of 24 rated"
    assert export(page, tmp_path / "again.tsv").sort_index().equals(rated)
    methods = page.inner_text("#methods")
    assert "Of the original 25 scans, 1 had been excluded beforehand" in methods
    assert "an earlier screening had flagged 1 for noise." in methods
    assert "by one rater, and retained (1 marked as uncertain)." in methods
    assert "The final sample comprised 24 scans" in methods

    # Another study with the same ids, even in the same output folder.
    (out / "decisions.tsv").unlink()
    run("images", *save_maps(cohort(20, seed=1)[0], tmp_path / "other"), *FLAGS, out=out)
    page.reload()
    assert page.inner_text("#progress") == "0 of 20 rated"


def test_they_follow_scans_whose_ids_change_and_the_file_never_undoes_a_later_decision(
    tmp_path, page
):
    maps, out = cohort(20)[0], tmp_path / "out"
    save_maps(maps[:10], tmp_path / "in/ses-1")
    out.mkdir()
    (out / "decisions.tsv").write_text(
        "id\tdecision\tnote\nsub-001\texclude\tn/a\n"
    )  # as 0.2 wrote it
    run("images", tmp_path / "in", *FLAGS, out=out)
    page.goto((out / "report.html").as_uri())
    assert page.inner_text("#progress") == "1 of 10 rated"
    rate(page, sub_001="k", sub_002="x")
    page.reload()
    assert export(page, tmp_path / "a.tsv").decision.tolist() == ["keep", "exclude"]
    (out / "decisions.tsv").unlink()
    save_maps(maps[10:], tmp_path / "in/ses-2")
    run("images", tmp_path / "in", *FLAGS, out=out)
    page.reload()
    assert export(page, tmp_path / "a.tsv").index.tolist() == ["ses-1/sub-001", "ses-1/sub-002"]
