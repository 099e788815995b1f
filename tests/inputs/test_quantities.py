"""One analysis holds one quantity."""

import glob
import re
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from ours_neuro.analysis.images import find_inputs
from ours_neuro.cli.main import main
from ours_neuro.errors import DataError
from ours_neuro.inputs.formats import FORMATS
from ours_neuro.inputs.formats.base import FreeSurferSpace, ImageFile, Space
from ours_neuro.inputs.images.meshes import meshes_for
from ours_neuro.inputs.images.name_words import side_in
from ours_neuro.inputs.images.quantities import check_quantities
from ours_neuro.options import InputOptions, Settings
from tests.support import BRAIN, QUICK, cohort, run, save_maps


def files_named(folder, *patterns):
    paths = [folder / pattern.format(n) for pattern in patterns for n in range(1, 13)]
    for path in paths:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    space_type = FreeSurferSpace if paths[0].suffix == ".mgh" else Space
    return [ImageFile(path, space_type((9,)), 1) for path in paths]


def assert_globs_part(message, files, n_kinds):
    found = [glob.glob(each) for each in re.findall(r"12 of '(.*)'", message)]  # noqa: PTH207
    assert list(map(len, found)) == [12] * n_kinds
    assert {Path(path) for each in found for path in each} == {file.path for file in files}


@pytest.mark.parametrize(
    ("patterns", "what"),
    [
        (["sub-{}_T1w.nii", "sub-{}_desc-brain_mask.nii"], "masks"),
        (["s{}/con_0001.nii", "s{}/con_0002.nii", "s{}/mask.nii"], "masks"),
        (["s{}/surf/lh.thickness", "s{}/surf/rh.thickness"], "hemispheres"),
        (["P{}.L.curv.gii", "P{}.R.curv.gii"], "hemispheres"),
        (["310{}_lh2fsaverage5_20.mgh", "310{}_rh2fsaverage5_20.mgh"], "hemispheres"),
        (["s{}LH.mgh", "s{}RH.mgh"], "hemispheres"),
        (["s{}L.mgh", "s{}R.mgh"], "hemispheres"),
        (["s{}_L_thick.mgh", "s{}_R_thick.mgh"], "hemispheres"),
        (["s{}_lhthickness.mgh", "s{}_rhthickness.mgh"], "hemispheres"),
        (["CortexLeft{}.mgh", "CortexRight{}.mgh"], "hemispheres"),
        (["lh/s{}.mgh", "rh/s{}.mgh"], "hemispheres"),
        (["s{}GM.nii", "s{}WM.nii"], "tissues"),
        (["s{}FA.nii", "s{}MD.nii"], "statistics"),
        (["smwc1S{}.nii", "smwc2S{}.nii"], "tissues"),
        (["sub-{}_label-GM_probseg.nii", "sub-{}_label-WM_probseg.nii"], "tissues"),
        (["S{}_pve_1.nii", "S{}_pve_2.nii"], "tissues"),
        (["{}.feat/stats/cope1.nii", "{}.feat/stats/zstat1.nii"], "statistics"),
        (["S{}_con_0001.nii", "S{}_spmT_0001.nii"], "statistics"),
        (["dti{}_FA.nii", "dti{}_MD.nii"], "statistics"),
        (["s{}/lh.thickness", "s{}/lh.curv"], "statistics"),
    ],
)
def test_unlike_quantities_stop_with_a_glob_for_each(tmp_path, patterns, what):
    files = files_named(tmp_path, *patterns)
    with pytest.raises(DataError, match=f"different {what}") as refusal:
        check_quantities(files, pool=False)
    assert_globs_part(str(refusal.value), files, len(patterns))
    assert "pooled on request" in check_quantities(files, pool=True)[0]


@pytest.mark.parametrize(
    "patterns",
    [
        ["heat_sub_{}.nii", "warmth_sub_{}.nii"],
        ["s{}/con_0001.nii", "s{}/con_0002.nii"],
        ["s{}_LeftHand.nii", "s{}_RightHand.nii"],
        ["s{}_lh_LeftHand.mgh", "s{}_lh_RightHand.mgh"],
        ["s{}_rhyme.mgh", "s{}_bright.mgh"],
        ["rat{}F.nii", "rat{}M.nii"],
        ["sub-{}_contrast-a_statmap.nii", "sub-{}_contrast-b_statmap.nii"],
    ],
)
def test_conditions_get_a_warning(tmp_path, patterns):
    files = files_named(tmp_path, *patterns)
    (warning,) = check_quantities(files, pool=False)
    assert_globs_part(warning, files, 2)


@pytest.mark.parametrize(
    "patterns",
    [
        ["sub-{}_ses-a_run-1_x.nii", "sub-{}_ses-b_run-2_x.nii"],
        ["con_008100{}.img"],
        ["AD_{}.nii", "MD_{}.nii", "CN_{}.nii"],
        ["c{}.nii", "p{}.nii"],
        ["p{}_run1.nii", "p{}_run2.nii"],
        ["c{}_run1.nii", "c{}_run2.nii", "c{}_run3.nii"],
        ["sub-{}_lesion_mask.nii"],
        ["sub-{}_left_lesion.nii", "sub-9{}0_right_lesion.nii"],
        ["IXI{}-Guys-1.nii", "IXI9{}0-HH-1.nii"],
    ],
)
def test_people_and_repeats_are_no_kinds(tmp_path, patterns):
    assert check_quantities(files_named(tmp_path, *patterns), pool=False) == []


@pytest.mark.parametrize(
    ("name", "side"),
    [
        ("3100_rh2fsaverage5_20.mgh", "right"),
        ("sub-01_hemi-L_thickness.shape.gii", "left"),
        ("s1_right_hand.lh.mgh", "left"),
        ("s1ThicknessRH.mgh", "right"),
        ("rhesus_bright_s01R.mgh", ""),
    ],
)
def test_the_side_in_a_surfaces_name(name, side):
    assert side_in(name) == side
    meshes = meshes_for(FreeSurferSpace((10242,)), Path(name), [])
    assert [mesh.side for mesh in meshes] == ([side] if side else [])


def test_hemispheres_inside_a_word_are_not_pooled(tmp_path, capsys):
    for number, values in enumerate(np.random.default_rng(0).normal(size=(16, 50, 1, 1))):
        name = f"{3100 + number // 2}_{'lr'[number % 2]}h2fsaverage5_20.mgh"
        nib.MGHImage(values.astype("f4"), np.eye(4)).to_filename(tmp_path / name)
    assert main(["images", tmp_path, "-o", tmp_path / "out"]) == 65
    assert f"8 of '{tmp_path}/*_lh2fsaverage5_20.mgh'" in capsys.readouterr().err


def test_headers_tell_statistics_apart_and_a_flag_overrides(tmp_path, capsys):
    maps = cohort(12)[0]
    for number, path in enumerate(save_maps(maps, tmp_path / "maps")):
        image = nib.Nifti1Image(maps[number], BRAIN.affine)
        image.header.set_intent("z score" if number % 2 else "t test", () if number % 2 else (9,))
        image.to_filename(path)
    assert main(["images", tmp_path / "maps", "-o", tmp_path / "out"]) == 65
    assert "6 of t test, such as" in capsys.readouterr().err
    assert len(run("images", tmp_path / "maps", "--pool", *QUICK, out=tmp_path / "out")) == 12


def test_the_mask_and_earlier_results_are_no_observations(tmp_path):
    save_maps(cohort(10)[0], tmp_path / "study/maps")
    nib.Nifti1Image(BRAIN.mask.astype("u1"), BRAIN.affine).to_filename(tmp_path / "study/m.nii")
    for _ in range(2):
        flags = "--mask", tmp_path / "study/m.nii", *QUICK
        assert len(run("images", tmp_path / "study", *flags, out=tmp_path / "study/qc")) == 10


def test_no_file_that_an_option_names_is_taken_for_a_scan(tmp_path):
    scan, *others = save_maps(cohort(5)[0], tmp_path)
    options = InputOptions(mask=others[0], within=others[1], mesh=tuple(others[2:]))
    found = find_inputs([tmp_path], FORMATS, Settings(inputs=options))
    assert [observation.path for observation in found.observations] == [scan]


def test_a_lone_image_above_the_cohort_is_named(tmp_path, capsys):
    save_maps(cohort(10)[0], tmp_path / "study/maps")
    save_maps(cohort(2)[0][:1], tmp_path / "study", start=99)
    assert main(["images", tmp_path / "study", "-o", tmp_path / "out"]) == 65
    message = capsys.readouterr().err
    assert "sub-099.nii.gz" in message and f"'{tmp_path}/study/*/*.nii.gz'" in message
