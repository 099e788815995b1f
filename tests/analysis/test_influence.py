"""The group model, against nilearn's and against refitting without each scan."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.second_level import SecondLevelModel
from numpy.testing import assert_allclose

from ours_neuro.cli.main import main
from tests.support import BRAIN, QUICK, cohort, run, save_maps


def t_by_nilearn(paths, design, mask):
    model = SecondLevelModel(mask_img=nib.Nifti1Image(np.uint8(mask), BRAIN.affine))
    model.fit(list(map(str, paths)), design_matrix=design.reset_index(drop=True))
    return model.compute_contrast(design.columns[0], output_type="stat").get_fdata()


def t_by_refitting(values, design):
    effects, squares, *_ = np.linalg.lstsq(design, values)
    factor = np.linalg.inv(design.T @ design)[0, 0] / (len(design) - design.shape[1])
    return effects[0] / np.sqrt(squares * factor)


@pytest.mark.parametrize("effect", [None, "dx", "age"])
def test_the_t_maps_and_the_influence(tmp_path, effect):
    (maps, faults), rng = cohort(20), np.random.default_rng(0)
    maps[2], maps[5] = faults.units(maps[2], 5), faults.cut_field_of_view(maps[5], 0.1)
    paths = save_maps(maps, tmp_path / "in")
    table = pd.DataFrame(
        {"id": [p.name[:7] for p in paths], "dx": ["hc", "mdd"] * 10, "age": rng.normal(40, 9, 20)}
    )
    table.to_csv(tmp_path / "c.csv", index=False)
    (tmp_path / "x.txt").write_text("sub-002\nsub-005\n")
    design, flags = (
        pd.DataFrame({"mean": np.ones(20)}),
        ["--exclude", tmp_path / "x.txt", "--no-report"],
    )
    if effect:
        design = design.assign(dx=(table.dx == "mdd") * 1.0, age=table.age)
        design = design[[effect, *design.columns.drop(effect)]]
        flags += [
            "--covariates",
            tmp_path / "c.csv",
            "--effect",
            effect,
            "--adjust",
            design.columns[2],
        ]
    assert (
        main(["influence", tmp_path / "in", *flags, "--mem", "700M", "-o", tmp_path / "out"]) == 0
    )

    kept, t = ~np.isin(np.arange(20), [2, 5]), {}
    for name, rows in ("kept", kept), ("all", kept | True):
        common = (maps[rows] != 0).all(axis=0)
        t[name] = nib.load(tmp_path / f"out/group/stat-t_desc-{name}_statmap.nii.gz").get_fdata()
        assert_allclose(
            t[name], t_by_nilearn(np.array(paths)[rows], design[rows], common), atol=1e-4
        )
    values, X = maps[:, common].astype(float), design.to_numpy()
    refits = [t_by_refitting(np.delete(values, n, 0), np.delete(X, n, 0)) for n in range(20)]
    found = pd.read_csv(tmp_path / "out/group/influence.tsv", sep="\t")
    assert_allclose(
        found.influence, np.sqrt(np.mean((refits - t_by_refitting(values, X)) ** 2, axis=1))
    )
    assert found.lost_voxels.tolist() == [
        (BRAIN.mask & ~common).sum() * (n == 5) for n in range(20)
    ]
    summary = json.loads((tmp_path / "out/group/influence.json").read_text())
    r = np.corrcoef(t["all"][common], t["kept"][common])[0, 1]
    assert summary["Correlation"] == pytest.approx(r, abs=1e-4) and r < 0.99


def test_it_leaves_the_analysis_beside_it_and_the_page_knows_nothing_of_it(tmp_path):
    paths = save_maps(cohort(12)[0], tmp_path / "in")
    run("images", *paths, *QUICK, out=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.glob("group/*")}
    assert main(["influence", *paths, "-o", tmp_path]) == 0
    assert before == {path: path.read_bytes() for path in before}
    assert main(["review", tmp_path]) == 0 and (tmp_path / "figures/influence.png").exists()
    assert "influence" not in (tmp_path / "report.html").read_text().replace(str(tmp_path), "")


def test_a_regular_real_map_costs_the_common_mask_most(shared, tmp_path):
    assert main(["influence", shared / "data/woo2014/heat_*", "--no-report", "-o", tmp_path]) == 0
    lost = pd.read_csv(tmp_path / "group/influence.tsv", sep="\t", index_col=0).lost_voxels
    assert (lost.idxmax(), lost.max()) == ("heat_sub_42", 156)
