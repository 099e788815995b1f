"""Seeded properties: order and units do not change clear verdicts."""

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ours_neuro.inputs.text import write_tsv
from tests.naive import low_rank
from tests.support import BRAIN, QUICK, cohort, outliers, run

pytestmark = pytest.mark.parametrize("seed", range(3))


@pytest.mark.usefixtures("no_causes")
def test_maps_in_another_order_orientation_and_unit(tmp_path, seed):
    maps, faults = cohort(40, seed)
    maps[4], maps[9] = faults.noise(maps[4], 3), faults.lesion(maps[9], 15)
    rng = np.random.default_rng(seed)
    order, unit = rng.permutation(40), np.float32(10 ** rng.uniform(-9, 9))
    turn = np.column_stack([rng.permutation(3), rng.choice([-1, 1], 3)])
    image = nib.Nifti1Image(np.moveaxis(maps, 0, -1), BRAIN.affine)
    image.to_filename(tmp_path / "a.nii")
    changed = nib.Nifti1Image(image.dataobj[..., order] * unit, BRAIN.affine)
    changed.as_reoriented(turn).to_filename(tmp_path / "b.nii")
    first, second = (run("images", tmp_path / f"{n}.nii", *QUICK, out=tmp_path / n) for n in "ab")
    second = second.iloc[np.argsort(order)].reset_index()
    assert_allclose(first.score, second.score, rtol=0.25, atol=0.25)
    for table in first, second:  # a clean row at the threshold may fall on either side of it
        assert set(table.score.nlargest(2).index) == {4, 9} <= set(outliers(table))


@pytest.mark.parametrize("factor", [1e2, 1e4, 1e300])
def test_a_wild_cell_in_a_small_table_stays_wild_however_large(tmp_path, seed, factor):
    X = low_rank(30, 10, seed=seed) + 30
    X[4, 2] *= factor
    path = write_tsv(tmp_path / "t.tsv", {f"m{n}": each for n, each in enumerate(X.T)})
    table = run("table", path, *QUICK, out=tmp_path / "out")
    assert outliers(table) == [4] and table.reasons[4].startswith("unusual m2")


def test_tables_in_another_order_with_a_unit_per_column(tmp_path, seed):
    rng, X = np.random.default_rng(seed), low_rank(120, 12, (15, 10), seed=seed) + 30
    X[4, 2] *= 10
    X[9, 6:] *= -1
    rows, columns = rng.permutation(120), rng.permutation(12)
    found = []
    for values in X, X[rows][:, columns] * 10 ** rng.uniform(-6, 6, 12):
        path = write_tsv(tmp_path / "t.tsv", {f"m{n}": each for n, each in enumerate(values.T)})
        found.append(outliers(run("table", path, *QUICK, out=tmp_path / "out")))
    assert found[0] == sorted(rows[found[1]]) == [4, 9]
