"""An atlas names the locations in the reasons."""

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine

from ours_neuro.cli.main import main
from ours_neuro.errors import DataError
from ours_neuro.inputs.formats import maps_in
from ours_neuro.inputs.images.atlases import read_atlas
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.inputs.images.region_names import read_region_names
from tests.support import BRAIN, QUICK, cohort, read_outliers, run, save_maps

# The atlas has a grid of its own, which runs to the left.
AFFINE = np.array([[-5, 0, 0, 100], [0, 5, 0, -120], [0, 0, 5, -80], [0, 0, 0, 1.0]])


def save_atlas(path, affine=AFFINE):
    """Label 3 is the left half, and label 7 the right half beyond x = 10."""
    x = apply_affine(AFFINE, np.moveaxis(np.indices((41, 45, 36)), 0, -1))[..., 0]
    nib.Nifti1Image(np.int16(3 * (x < 0) + 7 * (x > 10)), affine).to_filename(path)
    return path


def layout_of(image):
    space, _ = maps_in(image)
    return Layout(space, np.ones(space.size, bool), zero_is_data=False)


VOLUME = layout_of(nib.Nifti1Image(np.float32(BRAIN.mask), BRAIN.affine))


def test_a_reason_names_the_region_and_review_remembers_the_atlas(tmp_path, capsys):
    maps, faults = cohort(20)
    world = apply_affine(BRAIN.affine, np.moveaxis(np.indices(BRAIN.mask.shape), 0, -1))
    maps[3] = faults.lesion(maps[3], 15, ball=np.linalg.norm(world - [-40, -20, 20], axis=-1) < 15)
    save_maps(maps, tmp_path / "in")
    atlas = save_atlas(tmp_path / "in/a_dseg.nii.gz")
    (tmp_path / "in/a_dseg.tsv").write_text("index\tname\n3\tLeft half\n7\tRight half\n")

    out = tmp_path / "out"
    table = run("images", tmp_path / "in", "--atlas", atlas, *QUICK, out=out)
    assert len(table) == 20 and table.reasons[3].endswith(") mm (in Left half)")

    assert main(["review", out, "--no-report"]) == 0
    assert read_outliers(out).reasons[3] == table.reasons[3]
    atlas.unlink()
    assert main(["review", out, "--no-report"]) == 0
    assert read_outliers(out).reasons[3].endswith(") mm")
    assert "is gone, so no regions are named" in capsys.readouterr().err


def test_a_voxel_outside_the_regions_is_near_the_closest(tmp_path):
    atlas = read_atlas([save_atlas(tmp_path / "a.nii")], VOLUME)
    shape = BRAIN.mask.shape
    words = [
        atlas.region_at(np.ravel_multi_index((x, 10, 10), shape, order="F")) for x in (3, 11, 15)
    ]
    assert words == ["in region 3", "near region 7", "in region 7"]


@pytest.mark.parametrize(
    "text",
    [
        "index\tname\tcolor\n3\tArea 4\t#ff0000\n7\tInsula\t#00ff00\n",
        "\ufeffid,label\r\n3,Area 4\r\n7,Insula\r\n",
        "Area 4\nInsula\n",
        "Background\nArea 4\nInsula\n",
        "a\nb\nArea 4\nd\ne\nf\nInsula\n",
        "3 Area 4\n7 Insula\n",
        "# colours\n0 Unknown 0 0 0 0\n3  Area 4  9 9 9 0\n7 Insula 1 2 3 0\n",
    ],
)
def test_the_names_are_read_in_each_common_form(tmp_path, text):
    (tmp_path / "names.txt").write_text(text)
    assert read_region_names(tmp_path / "names.txt", [0, 3, 7]) == {3: "Area 4", 7: "Insula"}


def test_a_surface_takes_its_names_from_the_atlas_itself(tmp_path):
    colours = np.array([[0, 0, 9, 0], [9, 0, 0, 0]])
    nib.freesurfer.write_annot(
        tmp_path / "a.annot", np.arange(50) // 25, colours, ["unknown", "V1"]
    )
    surface = nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(np.ones(50, np.float32))])
    atlas = read_atlas([tmp_path / "a.annot"], layout_of(surface))
    assert [atlas.region_at(0), atlas.region_at(30)] == ["", "in V1"]


def test_a_cifti_atlas_may_cover_other_vertices_than_the_maps(tmp_path):
    def cortex(vertices):
        return nib.cifti2.BrainModelAxis.from_surface(vertices, 50, "CortexLeft")

    table = {0: ("???", (0, 0, 0, 0)), 1: ("V1", (1, 0, 0, 1))}
    axes = nib.cifti2.LabelAxis(["a"], [table]), cortex(np.arange(50))
    nib.Cifti2Image(np.float32([np.arange(50) == 30]), axes).to_filename(tmp_path / "a.dlabel.nii")
    axes = nib.cifti2.ScalarAxis(["m"]), cortex(np.arange(20, 50))
    maps = nib.Cifti2Image(np.ones((1, 30), np.float32), axes)
    atlas = read_atlas([tmp_path / "a.dlabel.nii"], layout_of(maps))
    assert [atlas.region_at(10), atlas.region_at(11)] == ["in V1", ""]


def test_an_atlas_that_does_not_suit_is_refused(tmp_path):
    elsewhere = AFFINE + np.outer([900, 0, 0, 0], [0, 0, 0, 1])
    with pytest.raises(DataError, match="a.nii: its regions lie outside"):
        read_atlas([save_atlas(tmp_path / "a.nii", elsewhere)], VOLUME)

    nib.Nifti1Image(np.full((4, 4, 4), 0.4), AFFINE).to_filename(tmp_path / "p.nii")
    with pytest.raises(DataError, match="p.nii is no label image"):
        read_atlas([tmp_path / "p.nii"], VOLUME)

    (tmp_path / "n.txt").write_text("a\nb\nc\nd\n")
    with pytest.raises(DataError, match="n.txt lists 4 names, but the atlas has 2 regions"):
        read_atlas([save_atlas(tmp_path / "a.nii"), tmp_path / "n.txt"], VOLUME)
