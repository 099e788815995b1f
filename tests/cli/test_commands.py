import json
import re
import shutil
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ours_neuro.cli.main import main
from ours_neuro.inputs.text import write_tsv
from tests.naive import low_rank
from tests.support import BRAIN, QUICK, cohort, outliers, read_outliers, run, save_maps


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Thirty maps, of which number 5 has a lesion, and a finished run."""
    folder = tmp_path_factory.mktemp("study")
    maps, faults = cohort(36)
    ball = faults.ball(14)
    maps[5] = faults.lesion(maps[5], 10, ball)
    maps[35] = faults.noise(maps[35], 2)
    save_maps(maps[:30], folder / "maps")
    save_maps(maps[30:], folder / "new", start=30)
    run("images", folder / "maps", *QUICK, "--nprocs", 2, out=folder / "out")
    return folder, ball


def test_demo_finds_what_it_planted(tmp_path, capsys):
    assert main(["demo", tmp_path, *QUICK]) == 0
    assert "Found 7 of 7" in capsys.readouterr().out


def test_help_loads_nothing_heavy():
    code = "import sys, ours_neuro.cli.main; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_real_contrast_maps(shared, tmp_path):
    table = run("images", shared / "data/wager2008", "--no-report", out=tmp_path)
    assert table.id[table.score.argmax()] == "con_00810016"
    assert 1 <= len(outliers(table)) <= 4


def test_the_z_map_peaks_in_the_lesion(study):
    folder, ball = study
    assert outliers(read_outliers(folder / "out")) == [5]
    image = nib.load(folder / "out/sub-005/func/sub-005_desc-odz_statmap.nii.gz")
    assert image.get_data_dtype() == np.float32
    assert_allclose(image.affine, BRAIN.affine, atol=1e-4)
    assert ball.flat[image.get_fdata().argmax()]
    mask = nib.load(folder / "out/group/desc-analysis_mask.nii.gz")
    assert mask.get_data_dtype() == np.uint8 and np.array_equal(mask.dataobj, BRAIN.mask)


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["absent.nii", "maps"], 66, "absent.nii"),
        (["maps/sub-00[0-3]*"], 65, "at least 8"),
        (["maps", "--mask", "empty.nii"], 65, "mask is empty"),
        (["maps", "--mem", "4"], 64, "unit"),
        (["maps", "--mem", "100M"], 64, "Give --mem"),
        (["maps", "--n-components", "20"], 64, "at most 14"),
        (["maps", "--adjust", "age"], 64, "--covariates"),
        (["absent.nii", "--method", "ogk", "--ogk-cutoff", "5"], 64, "--ogk-cutoff"),
        (["absent.nii", "--method", "limits", "--gamma", "2"], 64, "--gamma"),
        (["maps", "--covariates", "a.tsv", "--covariates", "b.tsv"], 64, "with a.tsv and b.tsv"),
        (["maps", "--alpha", "0.1", "--alpha=0.2"], 64, "--alpha is given twice"),
        (["maps", "-o", "empty.nii/out"], 73, "cannot be written"),
    ],
)
def test_refusals(study, monkeypatch, capsys, arguments, code, words):
    monkeypatch.chdir(study[0])
    nib.Nifti1Image(np.zeros(BRAIN.mask.shape), BRAIN.affine).to_filename("empty.nii")
    out = [] if "-o" in arguments else ["-o", "refused"]
    assert main(["images", *out, *arguments]) == code
    assert words in capsys.readouterr().err


def test_apply_judges_new_scans_even_one(study, tmp_path, capsys):
    model, new = study[0] / "out/group/model.npz", study[0] / "new"
    assert outliers(run("apply", model, new, out=tmp_path)) == [5]
    assert outliers(run("apply", model, new / "sub-035.nii.gz", "--no-report", out=tmp_path)) == [0]
    nib.Nifti1Image(np.ones((4, 4, 4)), np.eye(4)).to_filename(tmp_path / "other.nii")
    assert main(["apply", model, tmp_path / "other.nii", "-o", tmp_path]) == 65
    np.savez(tmp_path / "newer.npz", **dict(np.load(model)) | {"format_version": 99})
    assert main(["apply", tmp_path / "newer.npz", new, "-o", tmp_path]) == 65
    message = capsys.readouterr().err
    assert "not all on the grid" in message and "Upgrade" in message


def test_review_sets_new_thresholds(study, tmp_path):
    out = shutil.copytree(study[0] / "out", tmp_path / "out")
    before = read_outliers(out)
    assert main(["review", out, "--rule", "published", "--no-report"]) == 0
    assert len(outliers(read_outliers(out))) >= 7
    assert main(["review", out, "--rule", "calibrated"]) == 0
    assert read_outliers(out).equals(before)
    assert re.findall(r'id="card-(\d+)"', (out / "report.html").read_text())[0] == "5"


def test_review_takes_a_new_alpha_and_remembers_it(study, tmp_path):
    out = shutil.copytree(study[0] / "out", tmp_path / "out")
    before = read_outliers(out)
    for flags in ["--alpha", 0.9], []:
        assert main(["review", out, *flags, "--no-report"]) == 0
        after = read_outliers(out)
        assert (after.category != "regular").sum() > (before.category != "regular").sum()
        assert (after.category != "regular")[before.p <= 0.9 / 5].all()
    assert main(["review", out, "--alpha", 1e-300, "--no-report"]) == 0
    assert outliers(read_outliers(out)) == []


def test_review_without_a_report_leaves_no_old_one(study, tmp_path):
    out = shutil.copytree(study[0] / "out", tmp_path / "out")
    assert main(["review", out, "--rule", "published"]) == 0
    assert "In-sample OD" in (out / "report.html").read_text()
    described = json.loads((out / "group/outliers.json").read_text())
    assert described["od"]["Description"].startswith("In-sample")
    assert "predicted OD" in described["od_iqr"]["Description"]
    (out / "figures/mine.png").touch()
    assert main(["review", out, "--rule", "calibrated", "--no-report"]) == 0
    assert [path.name for path in (*out.glob("*.html"), *out.glob("figures/*"))] == ["mine.png"]
    assert list(out.glob("sub-005/func/*desc-od_*")) and (out / "group/model.npz").exists()


def test_verbose_logs_each_stage_once(study, tmp_path, capsys):
    run("images", study[0] / "maps", *QUICK, "-v", out=tmp_path)
    stages = re.findall(r" (\w+) took \d+\.\d\d s", capsys.readouterr().err)
    main_path = ["Loading", "Fitting", "Classifying", "Writing"]
    assert [name for name in stages if name in main_path] == main_path
    run("images", study[0] / "maps", *QUICK, out=tmp_path)
    assert not capsys.readouterr().err


def test_a_rerun_leaves_no_stale_maps(study, tmp_path):
    out = shutil.copytree(study[0] / "out", tmp_path / "out")
    (tmp_path / "drop.txt").write_text("sub-005\n")
    table = run("images", study[0] / "maps", "--exclude", tmp_path / "drop.txt", *QUICK, out=out)
    assert len(table) == 29 and not list(out.glob("sub-005/*/*"))


def test_one_core_gives_the_same_result(study, tmp_path):
    table = run("images", study[0] / "maps", *QUICK, "--nprocs", 1, out=tmp_path)
    assert_allclose(table.score, read_outliers(study[0] / "out").score, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("solver", ["randomized", "sketch"])
def test_other_solvers_find_the_same_fault(study, tmp_path, solver):
    assert outliers(run("images", study[0] / "maps", *QUICK, "--solver", solver, out=tmp_path)) == [
        5
    ]
    assert json.loads((tmp_path / "group/outliers.json").read_text())["Solver"] == solver


def test_site_and_age_are_no_faults_once_adjusted(tmp_path):
    maps, faults = cohort(72)
    site, age = np.array(["a"] * 60 + ["b"] * 12), np.linspace(20, 40, 72)
    age[0] = 80
    maps += np.float32(
        (age[:, None, None, None] - 30) / 10 * BRAIN.smooth_field(30, faults.rng) * BRAIN.mask
    )
    maps[60:] = faults.shared_artefact(1.7 * maps[60:], 2)
    maps[65] = faults.noise(maps[65], 4)
    site[[10, 70]], site[11], age[12] = "", "z", np.nan
    ids = [f"sub-{number:03d}" for number in range(72)]
    table = write_tsv(tmp_path / "p.tsv", {"participant_id": ids, "site": site, "age": age})
    paths = save_maps(maps, tmp_path / "maps")
    assert len(outliers(run("images", *paths, *QUICK, out=tmp_path / "raw"))) > 10
    design = "--covariates", table, "--adjust", "site", "age", "--stratify-by", "site"
    assert outliers(run("images", *paths[:71], *QUICK, *design, out=tmp_path / "out")) == [65]
    new = run("apply", tmp_path / "out", paths[71], "--covariates", table, out=tmp_path / "new")
    assert outliers(new) == []


def test_two_scans_of_one_person_do_not_vouch_for_each_other(tmp_path):
    maps, faults = cohort(40)
    maps[:2] = faults.shared_artefact(maps[:2], 3)
    for number, path in enumerate(save_maps(maps, tmp_path / "maps")):
        path.rename(path.with_name(f"sub-{number // 2:02d}_run-{number % 2}_statmap.nii.gz"))
    arguments = "images", tmp_path / "maps", *QUICK, "--rule", "published"
    together = run(*arguments, out=tmp_path / "a")
    apart = run(*arguments, "--group-by", "none", out=tmp_path / "b")
    assert together.sd_iqr[0] < apart.sd_iqr[0] / 3


def test_tables_name_the_column_and_tolerate_skew(tmp_path):
    rng = np.random.default_rng(0)
    X = low_rank(203, 10, strengths=(15, 10)) + 20
    X[:, 0] = rng.lognormal(0, 1.2, len(X))
    X[[7, 202], 3] *= 10
    X[9, 5] = np.nan

    def table(name, rows):
        columns = {f"m{n}": column[rows] for n, column in enumerate(X.T)}
        return write_tsv(tmp_path / name, {"id": [f"s{row}" for row in rows]} | columns)

    found = run("table", table("a.tsv", range(200)), "--n-splits", 50, out=tmp_path / "out")
    assert found.score.argmax() == 7 and "unusual m3" in found.reasons[7]
    assert outliers(found) == [7]
    assert len((tmp_path / "out/group/contributions.tsv").read_text().splitlines()) == 201
    assert outliers(
        run("apply", tmp_path / "out", table("b.tsv", [200, 201, 202]), out=tmp_path / "new")
    ) == [2]
