"""The mask is the brain or head, whatever lies about it."""

import nibabel as nib
import numpy as np
import pytest

from ours_neuro.simulation.cohorts import simulate_anatomy
from tests.support import BRAIN, QUICK, cohort, outliers, run


def mask_and_table(folder, maps, dtype="f4"):
    (folder / "maps").mkdir()
    for number, values in enumerate(maps):
        nib.save(
            nib.Nifti1Image(values, BRAIN.affine, dtype=dtype), folder / f"maps/{number:02}.nii"
        )
    table = run("images", folder / "maps", *QUICK, out=folder / "out")
    return nib.load(next(folder.glob("out/group/*mask.nii.gz"))).get_fdata() > 0, table


@pytest.mark.parametrize(("fill", "dtype"), [(0, "i2"), (-1024, "f4"), (0.5, "f4")])
def test_a_constant_background_is_no_data(tmp_path, fill, dtype):
    maps, faults = cohort()
    maps[4] = faults.cut_field_of_view(maps[4], 0.2)
    mask, table = mask_and_table(tmp_path, np.where(maps == 0, np.float32(fill), maps), dtype)
    assert np.array_equal(mask, BRAIN.mask)
    assert outliers(table) == [4] and table.diagnosis[4] == "coverage"


def test_noisy_air_is_left_out_with_what_happens_in_it(tmp_path):
    rng = np.random.default_rng(0)
    maps = np.array(list(simulate_anatomy(BRAIN, 24, rng))) + BRAIN.mask
    maps += rng.rayleigh(0.04, maps.shape)
    maps[3, :2, :2, :2] += 0.5
    mask, table = mask_and_table(tmp_path, maps)
    assert mask[BRAIN.mask].all() and mask.sum() < 1.1 * BRAIN.mask.sum()
    assert 3 not in outliers(table)


def test_maps_that_fill_their_grid_keep_it(tmp_path):
    maps = np.random.default_rng(0).normal(size=(20, 12, 12, 12))
    assert mask_and_table(tmp_path, maps)[0].all()
