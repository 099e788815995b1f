import base64
import io
import itertools
import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from PIL import Image

from ours_neuro.cli.main import main
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.text import write_tsv
from ours_neuro.report import cards, gallery
from ours_neuro.report.pictures import MISSING, OUTLINE
from tests.naive import low_rank
from tests.support import BRAIN, QUICK, cohort, read_excluded, run, save_maps, save_volume, tiny_map

pytestmark = pytest.mark.figures

ODD = '=é <b>"x" &<script>'


def load(page, path):
    page.set_input_files("#decisions", path)
    return page.locator("#loaded:visible", has_text=path.name).inner_text()


def pixels(image):
    """The shades of one of the page's pictures."""
    png = base64.b64decode(image.get_attribute("src").partition(",")[2])
    return np.array(Image.open(io.BytesIO(png)))


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    out, (maps, faults) = tmp_path_factory.mktemp("faulty"), cohort(60)
    maps += 3 * BRAIN.smooth_field(25, faults.rng) * BRAIN.mask
    maps[3], maps[7] = faults.cut_field_of_view(maps[3], 0.2), faults.misregistration(maps[7], 10)
    maps[12] = maps[11]
    table = run("images", *save_maps(maps, out / "in"), "--n-splits", 40, "--maps", "all", out=out)
    assert table.diagnosis[[3, 7, 12]].tolist() == ["coverage", "misregistered", "duplicate"]
    return out, table


def test_the_page_works_offline_and_its_decisions_feed_back(tmp_path, page):
    maps, faults = cohort()
    maps[3] = faults.noise(maps[3], 3)
    save_maps(maps, tmp_path / "maps")[3].rename(tmp_path / "maps" / f"{ODD}.nii.gz")
    run("images", tmp_path / "maps", "--n-splits", 40, out=tmp_path / "out")

    page.goto((tmp_path / "out/report.html").as_uri())
    first = page.locator("tbody td").first
    assert first.inner_text() == ODD
    page.click("th >> text=score")
    assert first.inner_text() != ODD and page.locator("tbody tr").count() == 24
    page.fill("#filter", "sub-01")
    assert page.locator("tbody tr").count() == 10
    assert page.locator("#gallery button:visible").count() == 10
    page.fill("#filter", "")
    page.click("td a[href='#card-0']")
    assert page.locator(".card:target header").inner_text().startswith(f"Noisy: {ODD}")
    page.select_option(".card:target select", "exclude")
    page.fill(".card:target .decide input", "too\tnoisy")
    page.reload()
    with page.expect_download() as download:
        page.click("#export")
    download.value.save_as(tmp_path / "decisions.tsv")
    assert read_excluded(tmp_path / "decisions.tsv", Names(["a", ODD])) == ({1}, [])
    page.evaluate("localStorage.clear()")
    page.reload()
    load(page, tmp_path / "decisions.tsv")
    assert page.input_value("#card-0 select") == "exclude"
    assert page.input_value("#card-0 .decide input") == "too\tnoisy"
    again = run(
        "images",
        tmp_path / "maps",
        *QUICK,
        "--exclude",
        tmp_path / "decisions.tsv",
        out=tmp_path / "out",
    )
    assert len(again) == 23


@pytest.mark.large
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
    assert page.locator("tbody td:first-child").all_inner_texts() == ["4321"]
    for _ in "the rater", "the export":
        page.keyboard.press("Tab")
    with page.expect_download() as download:
        page.keyboard.press("Enter")
    assert len(download.value.path().read_text().splitlines()) == 5001


def test_cards_show_the_evidence_and_step_through_slices(faulty, page):
    out, table = faulty
    page.goto((out / "report.html").as_uri())
    flagged, headers = (table.category != "regular").sum(), page.locator(".card header")
    assert headers.count() == max(flagged, 5)
    assert headers.filter(has_text="Not flagged").count() == headers.count() - flagged

    def cuts(row, view):
        images = page.locator(f"#card-{row} .view").nth(view).locator("img")
        return np.concatenate([pixels(each).ravel() for each in images.all()])

    assert np.mean(cuts(3, 0) == MISSING) > 0.05 and MISSING not in cuts(3, 1)
    assert "After the repair" in page.inner_text("#card-7")
    assert OUTLINE in cuts(7, 0) and OUTLINE not in cuts(3, 0)
    assert np.array_equal(cuts(7, 0) == OUTLINE, cuts(7, 1) == OUTLINE)
    assert "Its copy, sub-011" in page.inner_text("#card-12")
    assert np.array_equal(cuts(12, 0), cuts(12, 1)) and not np.array_equal(cuts(12, 0), cuts(12, 2))

    # The top of scan 3 is missing, so its last slice has no data and its first has.
    window = page.locator("#card-3 .slices").first
    for key, missing in ("End", True), ("Home", False):
        page.locator("#card-3 .slider input").press(key)
        shown = np.array(Image.open(io.BytesIO(window.screenshot())).convert("RGB"))
        assert (shown == (0xE0, 0x40, 0xD0)).all(axis=2).any() == missing
        assert (float(page.inner_text("#card-3 output").split("=")[1]) > 0) == missing


def test_two_people_rate_by_keyboard(faulty, page, tmp_path):
    out, table = faulty
    ranked = table.sort_values("score", ascending=False, kind="stable").id.tolist()
    page.goto((out / "report.html").as_uri())
    assert page.locator("#gallery span").all_inner_texts() == ranked
    page.keyboard.type("nxknk")  # the third is skipped
    page.locator("#filter").press("x")  # typing rates nobody
    rows = f"{ranked[0]}\tkeep\tfine\n{ranked[2]}\texclude\tn/a\nnobody\tkeep\tn/a\n"
    (tmp_path / "other.tsv").write_text("id\tdecision\tnote\n" + rows)
    message = load(page, tmp_path / "other.tsv")
    assert f"disagrees (1): {ranked[0]}" in message and "report (1): nobody" in message
    assert "no columns id and decision" in load(page, out / "group/outliers.tsv")
    with page.expect_download() as download:
        page.click("#export")
    rated = pd.read_csv(download.value.path(), sep="\t", index_col=0).decision.dropna()
    assert rated.to_dict() == dict(
        zip(ranked, ["exclude", "keep", "exclude", "keep"], strict=False)
    )


def test_a_selected_scan_is_marked_in_every_plot(faulty, page):
    page.goto((faulty[0] / "report.html").as_uri())
    page.click("#gallery [data-row='7']")
    rings = page.locator(".plot i")
    assert rings.count() == 4  # SD against OD, and the three distances by rank
    for ring in rings.all():
        inside = np.array(Image.open(io.BytesIO(ring.screenshot())).convert("RGB"), int)[8:12, 8:12]
        assert (inside[..., 0] - inside[..., 2]).max() > 100  # an outlier's red mark
    plot = page.locator(".plot").first
    place = rings.first.evaluate("(ring) => ({x: ring.offsetLeft + 10, y: ring.offsetTop + 10})")
    page.keyboard.press("n")
    assert page.locator("tr.selected td").first.inner_text() != "sub-007"
    plot.click(position=place)
    assert page.locator("tr.selected td").first.inner_text() == "sub-007"


def test_the_cohorts_maps_are_the_root_mean_square_of_everyones(faulty):
    out = faulty[0]
    for name in "sd", "od":
        each = [nib.load(p).get_fdata() for p in out.glob(f"sub-*/*/*desc-{name}_statmap.nii.gz")]
        written = nib.load(out / f"group/desc-{name}_statmap.nii.gz").get_fdata()
        assert len(each) == 60 and written.any()
        np.testing.assert_allclose(written, np.sqrt(np.mean(np.square(each), axis=0)), atol=1e-4)


def test_a_large_cohort_with_subgroups_keeps_to_the_pages_limits(tmp_path, page, monkeypatch):
    monkeypatch.setattr(gallery, "_N_STRANGEST", 10)
    monkeypatch.setattr(gallery, "_N_SAMPLED", 20)
    monkeypatch.setattr(cards, "MAX_PICTURE_BYTES", 1)
    maps, faults = cohort(60)
    maps[:25] += 6 * BRAIN.smooth_field(20, faults.rng) * BRAIN.mask
    table = run("images", *save_maps(maps, tmp_path / "in"), "--n-splits", 20, out=tmp_path)
    page.goto((tmp_path / "report.html").as_uri())
    shown = page.locator("#gallery span").all_inner_texts()
    assert len(shown) == 30 and shown[:10] == table.nlargest(10, "score").id.tolist()
    assert "the 10 strangest and a random 20" in page.inner_text("body")
    assert page.locator(".card").count() == 1
    page.click("text=Subgroup 2 (25)")
    assert set(page.locator("tbody td:first-child").all_inner_texts()) == set(table.id[:25])


def test_every_column_is_described_and_a_card_has_the_values(tmp_path):
    X = low_rank(60, 5) + 50
    X[4, 2] = 1234.5
    ids = {"id": [f"s{n}" for n in range(60)]}
    path = write_tsv(tmp_path / "t.tsv", ids | {f"m{n}": each for n, each in enumerate(X.T)})
    ages = write_tsv(tmp_path / "ages.tsv", ids | {"age": np.arange(60) % 9 + 20})
    flags = "--method", "split-half", "--method", "ogk", "--covariates", ages, "--adjust", "age"
    table = run("table", path, *flags, "--n-splits", 10, out=tmp_path / "out")
    sidecar = json.loads((tmp_path / "out/group/outliers.json").read_text())
    descriptions = [sidecar[name]["Description"] for name in table]
    assert len(set(descriptions)) == len(descriptions) and "earlier" not in "".join(descriptions)
    assert "m2 = 1234.5 (usually" in (tmp_path / "out/report.html").read_text()


def test_an_index_lists_each_persons_verdicts_across_the_analyses(tmp_path, page):
    for person, task in itertools.product(range(10), "ab"):
        path = tmp_path / f"in/sub-{person}/func/sub-{person}_task-{task}_statmap.nii.gz"
        if (person, task) != (2, "a"):
            save_volume(path, tiny_map(person) * (100 if (person, task) == (6, "b") else 1))
    out = tmp_path / "out"
    assert main([tmp_path / "in", out, "group", "--n-splits", 10]) == 0
    page.goto((out / "index.html").as_uri())
    rows = [each.locator("td").all_inner_texts() for each in page.locator("tbody tr").all()]
    assert rows[0][:4] == ["sub-6", "1", "0", "regular"] and "100 times larger" in rows[0][4]
    assert len(rows) == 10 and ["sub-2", "no scan"] in [row[::3] for row in rows]
    page.click("a.outlier")
    assert "sub-6_task-b" in page.inner_text(".card.selected h3")
    assert main(["review", out, "--no-report"]) == 0
    assert not (out / "index.html").exists()
    (out / "index.html").write_text("mine")
    assert main(["review", out, "--no-report"]) == 0 and (out / "index.html").read_text() == "mine"
    model = out / "group/task-a_model.npz"
    assert main(["apply", model, path, "-o", out]) == 64  # it would overwrite the dataset's own
