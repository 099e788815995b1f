"""The pictures show the right place, on the right side."""

import json
from importlib.resources import files

import nibabel as nib
import numpy as np
import pytest

from ours_neuro import SplitHalfDetector
from ours_neuro.analysis.steps import classify
from ours_neuro.checks.base import NOTABLE_BELOW
from ours_neuro.cli.main import main
from ours_neuro.options import VerdictOptions
from ours_neuro.outputs.model_file import load_model_file
from ours_neuro.report.views import panels_of, preview_of
from tests.report.reports import colours, open_report, readout
from tests.support import BRAIN, QUICK, cohort, random_table, run, run_table, save_maps

FSAVERAGE = files("nilearn") / "datasets/data/fsaverage5"
MESHES = [FSAVERAGE / f"infl_{side}.gii.gz" for side in ("left", "right")]
N_VERTICES = 10_242


def panels(out, id_):
    return panels_of(load_model_file(out / "group/model.npz").previews[id_], 2)


def frontal_patch(mesh, outwards):
    points = nib.load(mesh).agg_data("pointset")
    return np.linalg.norm(points - points[np.argmax(points @ [outwards, 0.5, 0])], axis=1) < 15


def noise(size):
    return 3 + np.random.default_rng(0).standard_normal((20, size), np.float32)


@pytest.mark.parametrize("flip", [1, -1])
def test_a_left_frontal_lesion_is_drawn_left_and_in_front(tmp_path, flip):
    maps = cohort()[0]
    centres = nib.affines.apply_affine(
        BRAIN.affine, np.moveaxis(np.indices(BRAIN.mask.shape), 0, -1)
    )
    maps[3] += 30 * (np.linalg.norm(centres - [-35, 30, 25], axis=-1) < 12)
    image = nib.Nifti1Image(np.moveaxis(maps, 0, -1), BRAIN.affine)
    image.as_reoriented([[0, flip], [1, flip], [2, 1]]).to_filename(tmp_path / "a.nii")
    run("images", tmp_path / "a.nii", *QUICK, out=tmp_path / "out")
    sagittal, _, axial = panels(tmp_path / "out", "3")
    row, column = np.unravel_index(np.nanargmax(axial.values), axial.values.shape)
    assert axial.sides == ("L", "R") and column < axial.values.shape[1] / 3
    assert row < len(axial.values) / 3 and axial.mark[0] < 33 and axial.mark[1] > 66
    assert sagittal.sides == ("P", "A") and sagittal.mark[0] > 66


def test_fsaverage_overlays_need_no_mesh(tmp_path):
    X = noise(N_VERTICES)
    X[5, frontal_patch(MESHES[0], -1)] += 10
    for number, values in enumerate(X):
        nib.freesurfer.write_morph_data(tmp_path / f"lh.s{number}", values)
    run("images", tmp_path / "lh.*", "--n-splits", 10, out=tmp_path / "out")
    lateral, medial = panels(tmp_path / "out", "lh.s5")
    assert (lateral.label, lateral.sides, medial.mark) == ("left lateral", ("A", "P"), None)
    assert lateral.mark[0] < 50 and np.nanmax(medial.values) < np.nanmax(lateral.values)


def test_cifti_is_drawn_on_given_meshes_or_cut_through_its_voxels(tmp_path, capsys, page):
    axis = nib.cifti2.BrainModelAxis
    cortex = [axis.from_mask(np.ones(N_VERTICES), f"Cortex{side}") for side in ("Left", "Right")]
    models = cortex[0] + cortex[1] + axis.from_mask(np.ones((5, 5, 5)), "ThalamusLeft", np.eye(4))
    X = noise(len(models))
    X[5, N_VERTICES + np.flatnonzero(frontal_patch(MESHES[1], 1))] += 10
    X[6, -20:] += 30
    path, out = tmp_path / "a.dscalar.nii", tmp_path / "out"
    nib.Cifti2Image(X, (nib.cifti2.ScalarAxis(["a"] * 20), models)).to_filename(path)
    assert main(["images", path, "-o", out, "--mesh", MESHES[0]]) == 64
    assert "takes 2 file" in capsys.readouterr().err
    run("images", path, "--n-splits", 10, "--mesh", *MESHES, out=out)
    (marked,) = (each for each in panels(out, "5") if each.mark)
    assert (marked.label, marked.sides) == ("right lateral", ("P", "A")) and marked.mark[0] > 50
    assert [each.values.shape for each in panels(out, "6")] == [(5, 5)] * 3

    open_report(page, out, "6")
    value, place = readout(page, "scan 6")
    assert value > 25 and place.endswith(" mm")
    open_report(page, out, "5")
    value, place = readout(page, "scan 5")
    vertex = int(place.removeprefix("right vertex "))
    assert value == pytest.approx(X[5, N_VERTICES + vertex], rel=0.03) and value > 10

    # The right hemisphere's outer view has the patch in front, until it is turned.
    page.keyboard.type("c2")
    readout(page, "typical")
    canvas = page.locator("#panes canvas").first

    def patch_from_left():
        page.evaluate("viewer.draw()")
        region = canvas.evaluate("({regions}) => ({...regions[2], mesh: null})")
        picture = colours(canvas)[region["top"] :, region["left"] :][: region["height"]]
        # Only the patch is so bright in a window that ends far above the other values.
        return np.nonzero(picture[:-15, : region["width"], 0] > 150)[1].mean() / region["width"]

    page.fill("#window-high", "14")
    page.keyboard.type("\n1")
    in_front = patch_from_left()
    for _ in range(4):
        page.keyboard.press("ArrowRight")
    assert in_front > 0.6 and patch_from_left() < in_front - 0.1


def test_the_viewer_reads_a_matrix_and_values_without_geometry_at_their_finding(tmp_path, page):
    rng = np.random.default_rng(0)
    for row in range(12):
        upper = np.triu(rng.normal(3, 0.1, (20, 20)), 1)
        upper[4, 17] += 5 * (row == 3)
        np.savetxt(tmp_path / f"s{row:02}.csv", upper + upper.T, delimiter=",")
    flags = "--values", "other", "--n-splits", 4, "--maps", "none"
    run("connectomes", tmp_path / "s*.csv", *flags, out=tmp_path / "matrix")
    open_report(page, tmp_path / "matrix", "s03")
    assert readout(page, "s03") == (pytest.approx(8, abs=0.4), "parcels 5 and 18")

    X = noise(1500)
    X[7, 1234] = 50
    SplitHalfDetector(n_splits=4).fit(X).write_derivatives(tmp_path / "line")
    open_report(page, tmp_path / "line", "7")
    value, place = readout(page, "scan 7")
    assert value == pytest.approx(50, rel=0.03) and "123" in place


def test_the_drawn_thresholds_part_the_notable_from_the_rest(tmp_path):
    maps = cohort(80)[0]
    maps[:12] *= np.geomspace(1.2, 6, 12, dtype=np.float32)[:, None, None, None]
    table = run("images", *save_maps(maps, tmp_path / "maps"), "--n-splits", 40, out=tmp_path)
    limits = classify(
        load_model_file(tmp_path / "group/model.npz"), VerdictOptions()
    ).rule.thresholds()
    for name in "md", "od":
        limit = limits[name]
        clear = np.abs(table[name] / limit - 1) > 0.05
        above = table[name][clear] > limit
        assert above.any() and above.equals(table[f"p_{name}"][clear] < NOTABLE_BELOW)


def test_the_ring_on_a_mesh_is_at_the_marked_vertex_and_not_at_the_peak(tmp_path):
    nib.Nifti1Image(noise(N_VERTICES).T[:, None, None], np.eye(4)).to_filename(tmp_path / "lh.nii")
    run("images", tmp_path / "lh.nii", "--n-splits", 4, "--no-report", out=tmp_path)
    results = load_model_file(tmp_path / "group/model.npz")
    (mesh,) = results.meshes
    # Each layer is one coordinate, so the pixel under the ring tells where on the mesh it lies.
    for vertex in range(0, N_VERTICES, 500):
        preview = preview_of(results, mesh.points.T, through=vertex)
        picture, x, y = preview["at"]
        shown_point = preview[list(results.projections)[picture]][:, x, y]
        assert np.linalg.norm(shown_point - mesh.points[vertex]) < 15


def test_a_covariate_with_the_name_of_an_absent_column_is_described_as_a_covariate(tmp_path):
    frame = random_table(["a", "b", "c", "n_methods"], n_rows=30)
    run_table(frame, tmp_path, "--adjust", "n_methods")
    sidecar = json.loads((tmp_path / "group/outliers.json").read_text())
    assert "covariates give it" in sidecar["n_methods"]["Description"]
