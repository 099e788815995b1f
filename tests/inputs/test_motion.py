"""Motion files of every program give the displacement that fMRIPrep and Nipype compute."""

import numpy as np
import pandas as pd
import pytest
from nipype.algorithms.confounds import FramewiseDisplacement

from ours_neuro.bold.carpet import TOP_SHADE, carpet_of
from ours_neuro.cli.main import main
from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.errors import DataError
from ours_neuro.inputs.motion import read_motion
from ours_neuro.inputs.text import write_tsv
from ours_neuro.outputs.model_file import load_model_file
from ours_neuro.outputs.motion import summarise_motion
from ours_neuro.report.run_figure import run_figure
from tests.support import QUICK, read_outliers, run, save_volume, tiny_run

PARAMETERS = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]


@pytest.fixture(scope="module")
def tables(shared):
    paths = sorted(shared.glob("data/ds003_fmriprep/*/func/*confounds*.tsv"))
    assert len(paths) == 13
    return [pd.read_csv(path, sep="\t") for path in paths]


@pytest.mark.parametrize("names", [PARAMETERS, ["X", "Y", "Z", "RotX", "RotY", "RotZ"]])
def test_the_six_parameters_give_fmripreps_own_column(tables, tmp_path, names):
    for table in tables:
        path = write_tsv(
            tmp_path / "c.tsv", table[PARAMETERS].set_axis(names, axis=1).to_dict("list")
        )
        expected = table.framewise_displacement.to_numpy()
        assert read_motion(path).fd == pytest.approx(expected, abs=1e-6, nan_ok=True)


@pytest.mark.parametrize("is_named", [True, False])
@pytest.mark.parametrize("program", ["FSL", "SPM", "AFNI"])
def test_bare_columns_by_their_name_or_their_sizes(tables, tmp_path, program, is_named):
    name = {"FSL": "a_mcf.par", "SPM": "rp_a.txt", "AFNI": "dfile.r01.1D"}[program]
    path = tmp_path / (name if is_named else "motion.txt")
    for table in tables:
        shifts, turns = np.split(table[PARAMETERS].to_numpy(), 2, axis=1)
        halves = {
            "FSL": [turns, shifts],
            "SPM": [shifts, turns],
            "AFNI": [np.degrees(turns), shifts],
        }
        np.savetxt(path, np.hstack(halves[program]), header="a comment")
        motion = read_motion(path)
        assert motion.fd[1:] == pytest.approx(table.framewise_displacement[1:], abs=1e-6)
        (account,) = motion.notes if is_named else motion.warnings
        assert f"as {program} writes" in account


def test_haxby_and_afnis_nine_columns_against_nipype(shared, tmp_path):
    nine = tmp_path / "volreg.txt"
    np.savetxt(nine, np.column_stack([range(30), np.random.default_rng(0).normal(size=(30, 8))]))
    for path, source in (shared / "data/haxby/run-09_motion.txt", "FSL"), (nine, "AFNI"):
        interface = FramewiseDisplacement(in_file=path, parameter_source=source)
        expected = np.loadtxt(interface.run(cwd=str(tmp_path)).outputs.out_file, skiprows=1)
        assert read_motion(path).fd[1:] == pytest.approx(expected)


def test_a_name_that_the_sizes_contradict_gets_a_warning(tmp_path):
    np.savetxt(tmp_path / "a.par", np.random.default_rng(0).normal(size=(30, 6)))
    assert "AFNI" in read_motion(tmp_path / "a.par").warnings[0]


@pytest.mark.parametrize(
    ("fd_name", "start_up_name"),
    [
        ("framewise_displacement", "non_steady_state_outlier00"),
        ("FramewiseDisplacement", "NonSteadyStateOutlier00"),
    ],
)
def test_the_summary_leaves_out_start_up_frames(tmp_path, fd_name, start_up_name):
    columns = {fd_name: [None, 9, 0.1, 0.5, 0.9, 0.1], start_up_name: [1, 0, 0, 0, 0, 0]}
    columns[start_up_name.replace("00", "01")] = [0, 1, 0, 0, 0, 0]
    motion = read_motion(write_tsv(tmp_path / "c.tsv", columns))
    row = summarise_motion("a", motion, 0.5, tr=30, is_outlying=np.array([1, 0, 0, 0, 1, 0], bool))
    assert row[1:] == pytest.approx((6, 0.4, 0.9, 1, 1.5, 1))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1 2 3\n" * 4, "3 column"),
        ("1 2 3 4 5 6\n" * 3, "3 rows for 4 frames"),
        ("1 2 3 4 5 6\n1 2\n", "same count"),
        ("csf\tframewise_displacement\n" + "1\toops\n" * 4, "oops"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, text, words):
    (tmp_path / "m.txt").write_text(text)
    with pytest.raises(DataError, match=f"m.txt.*{words}"):
        read_motion(tmp_path / "m.txt", n_frames=4)


def test_the_carpet_shows_when_and_where_a_run_changed():
    series = 500 + np.random.default_rng(0).normal(size=(40, 3000))
    series[7, :1500] += 10
    carpet = carpet_of(ArrayMatrix(series))
    assert carpet.shape == (300, 40) and (carpet[:150, 7] == TOP_SHADE).all()
    assert abs(carpet[150:, 7].mean()) < 15


def test_volumes_with_confounds(tmp_path, capsys):
    bold = save_volume(tmp_path / "bold.nii", tiny_run(0))
    parameters = np.zeros((30, 6))
    parameters[12:, 3] = 0.8
    np.savetxt(tmp_path / "mc.par", parameters)
    flags = "--confounds", tmp_path / "mc.par", "--fd-threshold", 0.7, *QUICK
    table = run("volumes", bold, *flags, out=tmp_path / "out")
    assert table.framewise_displacement.idxmax() == 12

    limit = "framewise_displacement>0.5"
    assert main(["review", tmp_path / "out", "--no-report", "--flag-if", limit]) == 0
    table = read_outliers(tmp_path / "out")
    row = pd.read_csv(tmp_path / "out/group/motion.tsv", sep="\t").iloc[0].tolist()
    assert table.diagnosis[12] == "limit"
    assert row[1:] == pytest.approx(
        [30, 0.8 / 29, 0.8, 1, 58 / 60, sum(table.category == "outlier")]
    )

    results = load_model_file(tmp_path / "out/group/model.npz")
    *traces, carpet = run_figure(results.extras, table.category.to_numpy(), results.timeline).axes
    assert [axes.get_ylabel() for axes in traces] == ["FD (mm)", "DVARS", "Leverage"]
    assert {axes.get_xlim() for axes in traces} == {tuple(carpet.images[0].get_extent()[:2])}
    assert 12 in carpet.lines[0].get_xdata()

    write_tsv(tmp_path / "c.tsv", {"csf": range(30), "white_matter": range(30)})
    assert main(["volumes", bold, "--confounds", tmp_path / "c.tsv", "--dry-run"]) == 65
    assert "no column holds motion" in capsys.readouterr().err
