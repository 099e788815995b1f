"""The report as a reader uses it, in Chromium."""

import base64
import io
import itertools
import json
import re
import shutil
from unittest.mock import patch

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from PIL import Image
from playwright.sync_api import expect

from ours_neuro import load_results
from ours_neuro.cli.main import main
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.text import write_tsv
from ours_neuro.report import cards, gallery
from ours_neuro.report.drawing import draw
from ours_neuro.report.pictures import MISSING, OUTLINE
from tests.naive import low_rank
from tests.report.reports import (
    COPY,
    CUT,
    LESION,
    LESION_AT,
    MOVED,
    NOISY,
    ODD,
    colours,
    open_report,
    readout,
    write_faulty_report,
)
from tests.support import BRAIN, cohort, read_excluded, run, save_maps, save_volume, tiny_map

PINK = (224, 64, 208)


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    """The output folder, the maps and the verdicts of the report that most tests here share."""
    out = tmp_path_factory.mktemp("faulty")
    with patch("ours_neuro.report.drawing.draw", draw):  # only this report's figures are looked at
        maps, table = write_faulty_report(out, "--maps", "all", "--link", out / "in/{id}.nii.gz")
    causes = table.diagnosis[[NOISY, CUT, MOVED, COPY]].tolist()
    assert causes == ["noise", "coverage", "misregistered", "duplicate"]
    return out, maps, table


def ranked_ids(table):
    return table.sort_values("score", ascending=False, kind="stable").id.tolist()


def listed(page):
    return page.locator("#list .id").all_inner_texts()


def export(page):
    with page.expect_download() as download:
        page.click("#export")
    return download.value.path()


def decided(path):
    return pd.read_csv(path, sep="\t", index_col=0).decision.dropna().to_dict()


def load(page, path):
    page.set_input_files("#decisions", path)
    return page.locator("#message:visible", has_text=path.name).inner_text()


def shades(image):
    """Return the shades of one of the page's still pictures."""
    png = base64.b64decode(image.get_attribute("src").partition(",")[2])
    return np.array(Image.open(io.BytesIO(png)))


def voxel_at(place):
    millimetres = [*map(float, re.findall(r"-?\d+", place))]
    voxel = nib.affines.apply_affine(np.linalg.inv(BRAIN.affine), millimetres)
    return tuple(np.rint(voxel).astype(int))


def test_the_viewer_starts_at_the_finding_and_shows_each_map_at_that_place(faulty, page):
    out, maps, table = faulty
    open_report(page, out, table.id[LESION])
    value, place = readout(page, table.id[LESION])
    voxel = voxel_at(place)
    assert place in table.reasons[LESION] and value == pytest.approx(maps[LESION][voxel], rel=0.03)
    assert page.evaluate("document.documentElement.scrollHeight <= innerHeight")

    page.keyboard.press("v")
    typical = np.median(maps[:, *voxel])
    assert readout(page, "typical") == (pytest.approx(typical, abs=0.15), place)
    page.keyboard.press("v")
    value, _ = readout(page, "ordinary")
    ordinary = table.id.tolist().index(page.inner_text("#panes b").rpartition(" ")[2])
    assert table.category[ordinary] == "regular" and table.id[ordinary] in ranked_ids(table)[20:]
    assert value == pytest.approx(maps[ordinary][voxel], abs=0.15)
    page.keyboard.press("5")
    od_z = load_results(out).distance_maps(LESION)["odz"].get_fdata()
    assert readout(page, "OD z-map") == (pytest.approx(od_z[voxel], rel=0.03), place)

    for key in "1", "ArrowRight", "ArrowDown", "ArrowDown", "PageUp", "2":
        page.keyboard.press(key)
    assert voxel_at(readout(page, "typical")[1]) == tuple(np.add(voxel, (1, -2, 1)))


def test_a_new_layout_shows_the_chosen_scan_and_another_in_its_place_is_marked(faulty, page):
    out, _, table = faulty
    open_report(page, out)
    # Both keys come in one task, so that the scan cannot have loaded between them.
    page.evaluate(
        """() => [..."nm"].forEach((key) =>
            document.body.dispatchEvent(new KeyboardEvent("keydown", { key, bubbles: true })))"""
    )
    expect(page.locator("#modes [aria-pressed=true]")).to_have_text("Mosaic")
    titles = page.locator("#panes b:visible")
    banner = page.locator("#panes strong:visible")
    chosen = ranked_ids(table)[0]

    # The second pane comes and goes with the room for it, until B is pressed.
    page.keyboard.type("mm")
    page.set_viewport_size({"width": 2000, "height": 500})
    expect(titles).to_have_count(2)
    page.keyboard.press("3")
    page.set_viewport_size({"width": 1366, "height": 768})
    expect(titles).to_have_text([chosen])
    for keys in "m", "bb":
        page.keyboard.press("3")
        expect(banner).to_contain_text("Not the scan that you rate")
        page.keyboard.type(keys)
        expect(titles).to_have_text([chosen])
        expect(banner).to_have_count(0)

    # The volume has a margin around its mask, which the mosaic leaves out.
    heights = page.evaluate(
        """() => viewer.form.regionsIn({ width: 900, height: 400 }, "Mosaic").map(({ position }) =>
            applyAffine(viewer.form.affine, [0, 0, position])[2])"""
    )
    assert all(BRAIN.mask[..., voxel_at(f"0 0 {z:.0f}")[2]].any() for z in heights)

    n_flagged = (table.category != "regular").sum()
    for rank in n_flagged, 29:
        open_report(page, out, ranked_ids(table)[rank])
        expect(page.locator("#facts")).to_contain_text(f"Rank {rank + 1} of")
        reason = page.inner_text("#reason")
        assert ("deserves a look" in reason) == (rank < 6)
        assert ("stands out" in reason) == ("Stands out" in page.inner_text("#facts"))


def test_the_viewer_draws_left_on_the_left_and_a_click_goes_there(faulty, page):
    out, _, table = faulty
    open_report(page, out, table.id[LESION])
    page.fill("#window-low", "-25")
    page.fill("#window-high", "25")
    page.keyboard.press("Enter")
    page.keyboard.type("c2")
    readout(page, "typical")
    page.keyboard.press("1")
    readout(page, table.id[LESION])

    # The axial slice is the last of the three, and only the lesion is pale yellow in it.
    canvas = page.locator("#panes canvas").first
    picture = colours(canvas)
    region = canvas.evaluate("(canvas) => canvas.regions[2]")
    y, x = np.nonzero((picture[:, region["left"] :] == (255, 255, 150)).all(axis=2))
    assert x.mean() < region["width"] / 3 and y.mean() - region["top"] < region["height"] / 3

    canvas.click(position={"x": region["left"] + x.mean(), "y": y.mean()})
    page.keyboard.press("2")
    place = nib.affines.apply_affine(BRAIN.affine, voxel_at(readout(page, "typical")[1]))
    assert np.linalg.norm((place - LESION_AT)[:2]) < 8

    open_report(page, out, table.id[CUT])
    expect(page.locator("#legend")).to_contain_text("Pink")
    assert (colours(canvas) == PINK).all(axis=2).any()
    open_report(page, out, table.id[COPY])
    assert readout(page, f"Its copy: {table.id[COPY - 1]}") == readout(page, table.id[COPY])


def test_the_keyboard_alone_rates_and_exports_and_ids_stay_text(faulty, page, tmp_path):
    out, _, table = faulty
    ranked = ranked_ids(table)
    open_report(page, out)
    assert listed(page) == ranked[: len(listed(page))]
    while not page.evaluate("document.activeElement.id == 'rater'"):
        page.keyboard.press("Tab")
    page.keyboard.type("Kix\n")  # typing rates nobody
    page.keyboard.type("nxknk/<b>\n")  # the third is skipped, and the odd id is sought
    assert page.inner_text("#headline .id") == ODD
    page.keyboard.type("ttoo noisy\ns")
    page.reload()
    assert page.inner_text("#headline .id") == ODD and page.input_value("#note") == "too noisy"
    link = page.locator("#facts a").evaluate("(link) => decodeURIComponent(link.href)")
    assert link == f"file://{out}/in/{ODD}.nii.gz"

    expected = {ranked[0]: "exclude", ranked[1]: "keep", ranked[3]: "keep"} | {ODD: "unsure"}
    assert page.inner_text("#unexported") == f"{len(expected)} not exported"
    page.focus("#export")
    with page.expect_download() as download:
        page.keyboard.press("Enter")
    path = tmp_path / "decisions.tsv"
    download.value.save_as(path)
    assert {id_.lstrip("'"): choice for id_, choice in decided(path).items()} == expected
    assert f"\tKix\t{table.diagnosis[NOISY]}\n" in path.read_text() and "'=é" in path.read_text()
    assert page.is_hidden("#unexported")

    page.keyboard.press("x")
    assert page.inner_text("#unexported") == "1 not exported"
    shutil.copy(export(page), path)
    assert 1 in read_excluded(path, Names(["a", ODD]))[0]
    page.evaluate("localStorage.clear()")
    open_report(page, out, ODD)
    page.reload()
    load(page, path)
    assert page.get_attribute("[data-choice=exclude]", "aria-pressed") == "true"
    assert page.input_value("#note") == "too noisy" and page.is_hidden("#unexported")


def test_two_tabs_an_earlier_release_and_a_colleague_all_keep_their_ratings(faulty, page, tmp_path):
    out, _, table = faulty
    ids = table.id[20:].tolist()
    open_report(page, out)
    as_stored_by_0_3 = [[ids[9], ["exclude", "old", "AB", "", ""]]]
    page.evaluate("(old) => localStorage.setItem(data.key, old)", json.dumps(as_stored_by_0_3))
    page.reload()

    other_tab = page.context.new_page()
    for tab, id_, key in (other_tab, ids[0], "x"), (page, ids[1], "k"), (other_tab, ids[2], "s"):
        open_report(tab, out, id_)
        expect(tab.locator("#headline .id")).to_have_text(id_)
        tab.keyboard.press(key)
    expect(page.locator("#progress")).to_have_text("4 of 30 rated")

    lines = f"{ids[0]}\tkeep\tfine\n{ids[3]}\texclude\tn/a\nnobody\tkeep\tn/a\n"
    (tmp_path / "other.tsv").write_text("id\tdecision\tnote\n" + lines)
    message = load(page, tmp_path / "other.tsv")
    assert f"disagrees (1): {ids[0]}" in message and "report (1): nobody" in message
    assert "no columns id and decision" in load(page, out / "group/outliers.tsv")

    expect(other_tab.locator("#progress")).to_have_text("5 of 30 rated")
    choices = ["exclude", "keep", "unsure", "exclude", "exclude"]
    assert decided(export(other_tab)) == dict(zip([*ids[:4], ids[9]], choices, strict=True))
    expect(page.locator("#unexported")).to_be_hidden()

    message = other_tab.inner_text("#message")
    assert "ours-neuro review" in message and "No rater is named for 4" in message
    other_tab.fill("#rater", "CD")
    raters = pd.read_csv(export(other_tab), sep="\t", index_col=0).rater.dropna()
    assert raters.to_dict() == {ids[0]: "CD", ids[2]: "CD", ids[9]: "AB"}


def test_the_page_alone_shows_still_pictures_and_never_another_runs_scans(faulty, page, tmp_path):
    out, _, table = faulty
    shutil.copy(out / "report.html", tmp_path)

    def cuts(row, view):
        open_report(page, tmp_path, table.id[row])
        expect(page.locator("#headline .id")).to_have_text(table.id[row])
        expect(page.locator("#stills")).to_contain_text("Keep viewer/ beside")
        images = page.locator("#stills .view").nth(view).locator("img")
        return np.concatenate([shades(image).ravel() for image in images.all()])

    assert np.array_equal(cuts(MOVED, 0) == OUTLINE, cuts(MOVED, 1) == OUTLINE)
    assert OUTLINE in cuts(MOVED, 0) and "After the repair" in page.inner_text("#stills")
    assert np.array_equal(cuts(COPY, 0), cuts(COPY, 1))
    assert not np.array_equal(cuts(COPY, 0), cuts(COPY, 2))
    assert "Its copy, sub-011" in page.inner_text("#stills")
    assert np.mean(cuts(CUT, 0) == MISSING) > 0.05 and MISSING not in cuts(CUT, 1)
    assert OUTLINE not in cuts(CUT, 0)

    # The top of this scan is missing, so its last slice has no data and its first has.
    for key, is_missing in ("End", True), ("Home", False):
        page.locator("#stills .slider input").press(key)
        picture = colours(page.locator("#stills .slices").first)
        assert (picture == PINK).all(axis=2).any() == is_missing
        assert (float(page.inner_text("#stills output").split("=")[1]) > 0) == is_missing

    cohort_file = shutil.copytree(out / "viewer", tmp_path / "viewer") / "cohort.js"
    cohort_file.write_text(cohort_file.read_text().replace('"fit": "', '"fit": "other'))
    page.reload()
    expect(page.locator("#stills")).to_contain_text("from another run")

    page.goto("about:blank")
    page.set_content(load_results(out).generate_report()._repr_html_())
    notebook = page.frame_locator("iframe")
    notebook.get_by_text("Start rating").click()
    expect(notebook.locator("#stills .view").first).to_be_visible()


def test_the_gallery_the_table_and_the_plots_follow_the_list(faulty, page):
    out, _, table = faulty
    open_report(page, out)
    page.click("[data-tab=gallery]")
    assert page.locator("#gallery .id").all_inner_texts() == ranked_ids(table)
    page.fill("#filter", "sub-02")
    assert page.locator("#gallery button").count() == 10 == len(listed(page))
    page.click("[data-tab=table]")
    page.click("#table th >> text=id")
    assert page.locator("#table .id").all_inner_texts() == table.id[20:].tolist() == listed(page)

    page.fill("#filter", "")
    page.click(f"#list .id >> text={table.id[MOVED]}")
    page.keyboard.press("d")
    assert str(out / "in" / table.id[MOVED]) in page.inner_text("#details")
    page.click("[data-tab=cohort]")
    assert (out / "figures/sd-od.pdf").read_bytes().startswith(b"%PDF")
    rings = page.locator(".plot i")
    assert rings.count() == 4  # SD against OD, and the three distances by rank
    for ring in rings.all():
        inside = colours(ring)[8:12, 8:12]
        assert (inside[..., 0] - inside[..., 2]).max() > 100  # an outlier's red mark
    place = rings.first.evaluate("(ring) => ({x: ring.offsetLeft + 10, y: ring.offsetTop + 10})")
    page.keyboard.press("n")
    assert page.inner_text("#headline .id") != table.id[MOVED]
    page.click("[data-tab=cohort]")
    page.locator(".plot").first.click(position=place)
    assert page.inner_text("#headline .id") == table.id[MOVED]


def test_the_cohorts_maps_are_the_root_mean_square_of_everyones(faulty):
    out = faulty[0]
    for name in "sd", "od":
        maps = [nib.load(p).get_fdata() for p in out.glob(f"maps/*desc-{name}_statmap.nii.gz")]
        written = nib.load(out / f"group/desc-{name}_statmap.nii.gz").get_fdata()
        assert len(maps) == 30 and written.any()
        np.testing.assert_allclose(written, np.sqrt(np.mean(np.square(maps), axis=0)), atol=1e-4)


def test_a_large_cohort_with_subgroups_keeps_to_the_pages_limits(tmp_path, page, monkeypatch):
    monkeypatch.setattr(gallery, "_N_STRANGEST", 10)
    monkeypatch.setattr(gallery, "_N_SAMPLED", 20)
    monkeypatch.setattr(cards, "MAX_PICTURE_BYTES", 1)
    maps, faults = cohort(60)
    maps[:25] += 6 * BRAIN.smooth_field(20, faults.rng) * BRAIN.mask
    table = run("images", *save_maps(maps, tmp_path / "in"), "--n-splits", 20, out=tmp_path)
    open_report(page, tmp_path)
    page.click("[data-tab=gallery]")
    shown = page.locator("#gallery .id").all_inner_texts()
    assert len(shown) == 30 and shown[:10] == ranked_ids(table)[:10]
    assert "the 10 strangest and a random 20" in page.inner_text("#gallery-tab")
    assert page.locator("template").count() == 1

    page.click("text=Subgroup 2 (25)")
    page.click("[data-tab=table]")
    assert set(page.locator("#table .id").all_inner_texts()) == set(table.id[:25])
    # A scan is compared with the ordinary ones of its own subgroup.
    page.click("#table .id")
    title = page.locator("#layers button", has_text="Ordinary").first.get_attribute("title")
    assert title.rpartition(" ")[2] in table.id[:25].tolist()


def test_a_tables_row_is_placed_in_each_column_and_leads_to_its_mriqc_report(tmp_path, page):
    X = low_rank(60, 5) + 50
    X[4, 2] = 1234.5
    ids = {"id": [f"sub-{row:02}_task-rest_bold" for row in range(60)]}
    motion = np.linspace(0.1, 0.69, 60)
    columns = {f"m{n}": column for n, column in enumerate(X.T)} | {"fd_mean": motion}
    path = write_tsv(tmp_path / "group_bold.tsv", ids | columns)
    ages = write_tsv(tmp_path / "ages.tsv", ids | {"age": np.arange(60) % 9 + 20})
    (tmp_path / "sub-30_task-rest_bold.html").write_text("MRIQC's own")
    out = tmp_path / "out"
    flags = "--method", "split-half", "--method", "ogk", "--covariates", ages, "--adjust", "age"
    table = run("table", path, *flags, "--n-splits", 10, out=out)
    sidecar = json.loads((out / "group/outliers.json").read_text())
    descriptions = [sidecar[name]["Description"] for name in table]
    assert len(set(descriptions)) == len(descriptions) and "earlier" not in "".join(descriptions)
    assert "m2 = 1234.5 (usually" in (out / "report.html").read_text()

    open_report(page, out, table.id[4])
    assert page.inner_text(".column.far").split()[:3] == ["m2", "1235", "▸"]
    open_report(page, out, table.id[30])
    expect(page.locator("#headline .id")).to_have_text("sub-30")
    assert "fd_mean 0.4, more than 50% of the others" in page.inner_text("#facts")
    below = np.mean(X[:, 0] < X[30, 0])
    standing = f"above {int(100 * below)}%" if below >= 0.5 else "below"
    words = page.inner_text(".column:has-text('m0')")
    assert f"{X[30, 0]:.4g}" in words and f"usually {np.median(X[:, 0]):.3g}" in words
    assert standing in words
    with page.context.expect_page() as opened:
        page.keyboard.press("l")
    assert opened.value.inner_text("body") == "MRIQC's own"

    # Without the viewer, the page holds the values of only the rows with a card, and stays so.
    assert main(["review", out, "--no-viewer", "--no-report"]) == 0 == main(["review", out])
    open_report(page, out)
    n_cards = page.locator("template").count()
    assert page.evaluate("data.table.rows.length") == n_cards < 20


@pytest.mark.large
def test_five_thousand_rows_by_keyboard(tmp_path, page):
    X = low_rank(5000, 10)
    X[np.arange(150), np.arange(150) % 10] += 300
    table = write_tsv(tmp_path / "t.tsv", {f"m{n}": column for n, column in enumerate(X.T)})
    run("table", table, "--n-splits", 4, out=tmp_path)
    assert (tmp_path / "report.html").stat().st_size < 15e6
    open_report(page, tmp_path)
    assert page.locator("template").count() == 100 and len(listed(page)) < 30
    page.keyboard.type("/observation 4321\nk")
    assert listed(page) == ["observation 4321"] and page.locator(".column").count() == 10
    path = export(page)
    assert len(path.read_text().splitlines()) == 5001 and decided(path) == {4321: "keep"}


def test_an_index_lists_each_persons_verdicts_across_the_analyses(tmp_path, page):
    for person, task in itertools.product(range(10), "ab"):
        path = tmp_path / f"in/sub-{person}/func/sub-{person}_task-{task}_statmap.nii.gz"
        if (person, task) != (2, "a"):
            save_volume(path, tiny_map(person) * (100 if (person, task) == (6, "b") else 1))
    out = tmp_path / "out"
    assert main([tmp_path / "in", out, "group", "--n-splits", 10]) == 0
    page.goto((out / "index.html").as_uri())
    rows = [line.locator("th, td").all_inner_texts() for line in page.locator("tbody tr").all()]
    assert rows[0][:2] == ["sub-6", "regular"] and rows[0][2].startswith("outlier")
    assert len(rows) == 10 and ["sub-2", "no scan"] in [row[:2] for row in rows]
    page.click("a.outlier")
    expect(page.locator("#panes figcaption b").first).to_have_text("sub-6")
    assert "task-b" in page.url
    assert main(["review", out, "--no-report"]) == 0
    assert not (out / "index.html").exists()
    (out / "index.html").write_text("mine")
    assert main(["review", out, "--no-report"]) == 0 and (out / "index.html").read_text() == "mine"
    model = out / "group/task-a_model.npz"
    assert main(["apply", model, path, "-o", out]) == 64  # it would overwrite the dataset's own
