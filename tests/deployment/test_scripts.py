import os
import subprocess
from itertools import pairwise
from pathlib import Path

from tests.support import mock_commands

SCRIPT = Path(__file__).resolve().parents[2] / "workflows/one_allocation.sbatch"


def test_what_an_array_task_asks_of_apptainer(examples, tmp_path):
    """Apptainer itself is not run: a stand-in prints its arguments."""
    (tmp_path / "apptainer").write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    (tmp_path / "apptainer").chmod(0o755)
    bids, out = examples / "fmriprep", tmp_path / "an out; $x"
    job = {"OURS_NEURO_IMAGE": "a b.sif", "LEVEL": "participant", "SLURM_ARRAY_TASK_ID": "2"}
    job["PATH"] = f"{tmp_path}{os.pathsep}{os.environ['PATH']}"
    words = subprocess.check_output(["bash", SCRIPT, bids, out, "--seed", "3"], env=job, text=True)
    assert words.splitlines() == [
        *("run", "--cleanenv", "--bind", f"{bids}:{bids}:ro", "--bind", str(out), "a b.sif"),
        *(str(bids), str(out), "participant", "--nprocs", "1", "--seed", "3"),
        *("--participant-label", "sub-03"),
    ]


def test_the_container_is_shown_the_raw_dataset_the_work_folder_and_named_files(tmp_path):
    mock_commands(tmp_path, apptainer='printf "%s\\n" "$@"')
    (bids := tmp_path / "raw/derivatives/prep").mkdir(parents=True)
    (mask := tmp_path / "mask.nii").touch()
    job = {"OURS_NEURO_IMAGE": "a.sif", "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    command = ["bash", SCRIPT, bids, "out", "-w", "work", f"--mask={mask}", "--nprocs=3"]
    words = subprocess.check_output(command, env=job, cwd=tmp_path, text=True).splitlines()
    binds = {bind for flag, bind in pairwise(words) if flag == "--bind"}
    assert {f"{tmp_path}/raw:{tmp_path}/raw:ro", f"{tmp_path}/work", f"{mask}:{mask}:ro"} <= binds
    assert [word for word in words if "--nprocs" in word] == ["--nprocs=3"]


def test_an_array_has_one_task_for_each_chosen_participant(examples, tmp_path):
    sbatch = """n=0; while [[ $1 == --* ]]; do [[ $1 == --array=* ]] && n=${1##*-}; shift; done
    for i in $(seq 0 $n); do SLURM_ARRAY_TASK_ID=$i bash "$@" >&2; done; echo 1"""
    mock_commands(tmp_path, sbatch=sbatch, **{"ours-neuro": 'echo "${@:3}"'})
    flags = "--participant-label", "02", "sub-05", "--seed", "3", "--participant_label=07"
    command = ["bash", SCRIPT.with_name("job_array.sh"), examples / "fmriprep", tmp_path, *flags]
    path = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    *tasks, group = subprocess.run(
        command, env=path, capture_output=True, text=True
    ).stderr.splitlines()
    start = "participant --nprocs 1 --seed 3 --participant-label "
    assert tasks == [start + label for label in ("02", "sub-05", "07")]
    assert group == "group --nprocs 1 " + " ".join(flags)
