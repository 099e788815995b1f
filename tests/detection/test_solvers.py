"""The large-cohort solvers against the exact one, on more maps than their bases have room for."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.support import BRAIN, cohort, outliers, run

PLANTED = {3: ("noise", 2), 50: ("lesion", 10), 90: ("sign_flip", 1), 200: ("units", 30)}


@pytest.fixture(scope="module")
def analyse(tmp_path_factory):
    folder, (maps, faults) = tmp_path_factory.mktemp("solvers"), cohort(400)
    for row, (kind, strength) in PLANTED.items():
        maps[row] = getattr(faults, kind)(maps[row], strength)
    nib.Nifti1Image(np.moveaxis(maps, 0, -1), BRAIN.affine).to_filename(folder / "stack.nii")

    def with_solver(solver):
        out, flags = folder / solver, ("--n-splits", 20, "--no-report", "--solver", solver)
        table = run("images", folder / "stack.nii", *flags, out=out)
        assert json.loads((out / "group/outliers.json").read_text())["Solver"] == solver
        return table, pd.read_csv(out / "group/reproducibility.tsv", sep="\t").query("kept")

    return with_solver("exact"), with_solver


@pytest.mark.parametrize("solver", ["randomized", "sketch"])
@pytest.mark.usefixtures("no_causes")
def test_same_components_ranks_and_faults(analyse, solver):
    (exact, exact_r2), with_solver = analyse
    table, r2 = with_solver(solver)
    assert outliers(table) == outliers(exact) == list(PLANTED)
    assert table.od.corr(exact.od, method="spearman") >= 0.99
    assert_allclose(r2[["score_r2", "loading_r2"]], exact_r2[["score_r2", "loading_r2"]], atol=0.02)
