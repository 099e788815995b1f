"""The page of `influence`: its pictures show the right values in the right place."""

import nibabel as nib
import numpy as np
import pytest

from ours_neuro.cli.main import main
from ours_neuro.inputs.formats.nifti import VolumeSpace
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.report.t_map_figure import TMap, pictures_of, t_map_figure


def ball(centre, radius=75, flip=1):
    """Return the layout of a ball on a 10 mm grid, and each feature's world coordinates."""
    shape = (21, 25, 23)
    affine = nib.affines.from_matvec(np.diag([10.0 * flip, 10, 10]), [-100 * flip, -140, -100])
    points = nib.affines.apply_affine(affine, np.indices(shape).reshape(3, -1, order="F").T)
    mask = np.linalg.norm(points - centre, axis=1) < radius
    return Layout(VolumeSpace(shape, affine.tolist(), 2), mask, zero_is_data=False), points[mask]


def test_left_is_on_the_left_and_each_slice_is_where_its_label_says():
    layout, points = ball((0, 20, 0), flip=-1)
    pictures, about = pictures_of(layout, {})
    assert "Left is on the left" in about and len(pictures) == 7

    maps = [TMap(name, points[:, axis], threshold=1) for axis, name in enumerate("xyz")]
    drawn = [
        axes.images[1].get_array() for axes in t_map_figure(maps, pictures).axes if axes.images
    ]
    x, y, z = np.reshape(drawn, (3, 7, *drawn[0].shape))
    middle = len(x[3]) // 2
    assert x[3, middle, 0] == -70 and x[3, middle, -1] == 70
    assert y[3, 0, middle] == -50 and y[3, -1, middle] == 90
    assert [f"z = {height:.0f}" for height in z[:, middle, middle]] == [p.label for p in pictures]


@pytest.mark.parametrize(
    ("centre", "radius", "is_mni"),
    [((0, -20, 10), 75, True), ((0, 10, 10), 75, False), ((0, -20, 10), 30, False)],
)
def test_only_a_brain_in_mni_space_gets_the_template(centre, radius, is_mni):
    pictures, about = pictures_of(ball(centre, radius)[0], {})
    assert ("The anatomy is the MNI152 template" in about) == is_mni
    assert (len(np.unique(pictures[3].shades)) > 100) == is_mni


def test_a_page_of_maps_without_a_mesh_keeps_text_as_text_and_goes_with_no_report(tmp_path, page):
    values = np.random.default_rng(0).normal(1, 1, (12, 50, 1, 1)).astype(np.float32)
    values[3] *= 9
    (tmp_path / "in").mkdir()
    for row, overlay in enumerate(values):
        nib.MGHImage(overlay, np.eye(4)).to_filename(tmp_path / f"in/<i>{row:02}.mgh")
    (tmp_path / "x.txt").write_text("<i>03\n")
    out = tmp_path / "out"
    words = ["influence", tmp_path / "in", "--exclude", tmp_path / "x.txt", "-o", out]

    assert main(words) == 0
    page.goto((out / "influence.html").as_uri())
    first_row = page.locator("tbody tr").first.locator("td").all_inner_texts()
    assert (first_row[0], first_row[-1]) == ("<i>03", "excluded")
    text = page.inner_text("body")
    assert "keeps its 50 vertices" in text and "voxel" not in text and "Give --mesh" in text
    assert "influence.html" in (out / ".bidsignore").read_text().split()

    assert main([*words, "--no-report"]) == 0
    assert not (out / "influence.html").exists() and not (out / "figures").exists()
