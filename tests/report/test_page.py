import shutil

import pytest
from playwright.sync_api import sync_playwright

from ours_neuro.io.covariates import read_excluded
from tests.support import QUICK, cohort, run, save_maps

ODD = '=é <b>"x" &<script>'


def test_the_page_works_offline_and_its_decisions_feed_back(tmp_path):
    chromium = shutil.which("chromium") or shutil.which("google-chrome")
    if not chromium:
        pytest.skip("no Chromium on the PATH")
    maps, faults = cohort()
    maps[3] = faults.noise(maps[3], 3)
    save_maps(maps, tmp_path / "maps")[3].rename(tmp_path / "maps" / f"{ODD}.nii.gz")
    run("images", tmp_path / "maps", "--n-splits", 40, out=tmp_path / "out")

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        problems = []
        page.on("console", lambda message: problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(error))
        page.on(
            "request", lambda request: request.url.startswith("http") and problems.append(request)
        )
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
    assert not problems
    assert read_excluded(tmp_path / "decisions.tsv") == {ODD}
    again = run(
        "images",
        tmp_path / "maps",
        *QUICK,
        "--exclude",
        tmp_path / "decisions.tsv",
        out=tmp_path / "out",
    )
    assert len(again) == 23
