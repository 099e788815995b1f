import shutil

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from ours_neuro.inputs.covariates import read_excluded
from ours_neuro.inputs.matching import Names
from ours_neuro.inputs.text import write_tsv
from tests.naive import low_rank
from tests.support import QUICK, cohort, run, save_maps

ODD = '=é <b>"x" &<script>'


@pytest.fixture
def page():
    """Fails the test on any console message, script error or network request."""
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if not chromium:
        pytest.skip("no Chromium on the PATH")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        problems = []
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(error))
        page.on("request", lambda each: each.url.startswith("http") and problems.append(each))
        yield page
    assert not problems


def test_the_page_works_offline_and_its_decisions_feed_back(tmp_path, page):
    maps, faults = cohort()
    maps[3] = faults.noise(maps[3], 3)
    save_maps(maps, tmp_path / "maps")[3].rename(tmp_path / "maps" / f"{ODD}.nii.gz")
    run("images", tmp_path / "maps", "--n-splits", 40, out=tmp_path / "out")

    page.goto((tmp_path / "out/report.html").as_uri())
    first = page.locator("tbody td").first
    assert first.inner_text() == ODD
    page.uncheck("#flagged")
    page.click("th >> text=score")
    assert first.inner_text() != ODD and page.locator("tbody tr").count() == 24
    page.fill("#filter", "sub-01")
    assert page.locator("tbody tr").count() == 10
    page.click("#scatter a[href='#card-0']")
    assert page.locator(".card:target h3").inner_text().startswith(ODD)
    page.select_option(".card:target select", "exclude")
    page.fill(".card:target input", "too\tnoisy")
    page.reload()
    with page.expect_download() as download:
        page.click("#export")
    download.value.save_as(tmp_path / "decisions.tsv")
    assert read_excluded(tmp_path / "decisions.tsv", Names(["a", ODD])) == ({1}, [])
    again = run(
        "images",
        tmp_path / "maps",
        *QUICK,
        "--exclude",
        tmp_path / "decisions.tsv",
        out=tmp_path / "out",
    )
    assert len(again) == 23


def test_five_thousand_rows_by_keyboard(tmp_path, page):
    X = low_rank(5000, 10)
    X[np.arange(150), np.arange(150) % 10] += 300
    table = write_tsv(tmp_path / "t.tsv", {f"m{n}": column for n, column in enumerate(X.T)})
    run("table", table, "--n-splits", 4, out=tmp_path / "out")
    report = tmp_path / "out/report.html"
    assert report.stat().st_size < 15e6
    page.goto(report.as_uri())
    assert page.locator(".card").count() == 100
    page.keyboard.press("Tab")
    page.keyboard.type("4321")
    page.keyboard.press("Tab")
    page.keyboard.press("Space")  # not only the flagged
    assert page.locator("tbody td:first-child").all_inner_texts() == ["4321"]
    page.keyboard.press("Tab")
    with page.expect_download() as download:
        page.keyboard.press("Enter")
    assert len(download.value.path().read_text().splitlines()) == 5001
