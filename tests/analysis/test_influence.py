"""The group model, against nilearn's and against refitting without each scan."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.second_level import SecondLevelModel
from numpy.testing import assert_allclose

from ours_neuro.analysis.group_design import GroupDesign
from ours_neuro.cli.main import main
from tests.support import BRAIN, QUICK, cohort, run, save_maps, save_volume, tiny_map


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


@pytest.fixture(scope="module")
def three_groups(tmp_path_factory):
    """Return a folder of 18 tiny maps with their covariates, the table, and the maps' values."""
    folder = tmp_path_factory.mktemp("groups")
    table = pd.DataFrame(
        {
            "id": range(18),
            "dx": ["HC", "MCI", "AD"] * 6,
            "code": [1, 2, 3] * 6,
            "site": [*"a" * 9, *"b" * 8, "c"],
            "age": np.random.default_rng(0).normal(40, 9, 18),
            "rare": ["yes", *["no"] * 17],
        }
    )
    table.to_csv(folder / "c.csv", index=False)
    maps = np.float32([tiny_map(row) + 0.1 * (row % 3) + 0.2 * (row > 8) for row in range(18)])
    for row, values in enumerate(maps):
        save_volume(folder / f"sub-{row:02}.nii", values)
    return folder, table, maps.reshape(18, -1).astype(float)


def influence_in(folder, out, *flags):
    """Return the t-values of all the scans, and each scan's influence."""
    words = ["influence", folder, "--covariates", folder / "c.csv", "--no-report", "-o", out]
    assert main([*words, *flags]) == 0
    t_values = nib.load(out / "group/stat-t_desc-all_statmap.nii.gz").get_fdata().ravel()
    return t_values, pd.read_csv(out / "group/influence.tsv", sep="\t").influence


def test_the_influence_on_an_adjusted_mean_is_that_of_fitting_again(three_groups, tmp_path):
    folder, table, values = three_groups

    def t_of(rows):
        terms = pd.get_dummies(table.loc[rows, ["age", "site"]], drop_first=True).to_numpy(float)
        return t_by_refitting(values[rows], np.c_[np.ones(len(rows)), terms - terms.mean(axis=0)])

    refits = [t_of(table.index.drop(row)) for row in range(18)]
    _, influence = influence_in(folder, tmp_path, "--adjust", "site", "age")
    assert_allclose(influence, np.sqrt(np.mean((refits - t_of(table.index)) ** 2, axis=1)))


@pytest.mark.parametrize(
    ("flags", "sign"), [("dx --levels ad HC", 1), ("code --levels 1 3 --adjust code", -1)]
)
def test_two_of_three_levels_are_compared(three_groups, tmp_path, flags, sign):
    folder, table, values = three_groups
    t_values, _ = influence_in(folder, tmp_path, "--effect", *flags.split())
    design = np.c_[table.dx == "AD", table.dx == "MCI", np.ones(18)]
    assert_allclose(t_values, sign * t_by_refitting(values, design), rtol=1e-5)


def test_a_groups_only_scan_has_no_influence_to_measure(three_groups, tmp_path, capsys):
    words = ["influence", three_groups[0], "--covariates", three_groups[0] / "c.csv"]
    assert main([*words, "--effect", "rare", "-o", tmp_path]) == 0
    influence = pd.read_csv(tmp_path / "group/influence.tsv", sep="\t").influence
    assert influence.isna().tolist() == [True, *[False] * 17]
    assert "rare have only one scan" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--levels AD HC", "two levels of --effect"),
        ("--effect dx --levels AD FTD", "dx has the levels AD, HC, MCI"),
        ("--effect dx --levels AD ad", "names AD twice"),
        ("--effect dx --effect site", "--effect is given twice"),
    ],
)
def test_levels_that_cannot_be_compared(three_groups, capsys, flags, words):
    folder = three_groups[0]
    arguments = ["influence", folder, "--covariates", folder / "c.csv", "--dry-run"]
    assert main([*arguments, *flags.split()]) == 64
    assert words in capsys.readouterr().err


def test_only_a_term_for_each_person_makes_repeated_scans_independent():
    people = np.repeat(list("abcdef"), 2)
    covariates = {"time": np.tile([1.0, 2.0], 6), "who": people, "sex": np.repeat(["F", "M"], 6)}
    for names, effect, is_warned in [
        (["time", "who"], "time", False),
        (["time", "sex"], "time", True),
        (["who"], None, True),
    ]:
        design = GroupDesign.of({name: covariates[name] for name in names}, effect, levels=())
        assert bool(design.warnings(np.arange(12), people)) == is_warned
