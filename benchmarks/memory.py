"""Check that each command stays within `--mem`: python memory.py [CASE...]

Each command is first refused, and then run with just the memory that it asked for. The peak is that
of all its processes together. Set SCALE_DATA to a folder to keep the simulated data for another
run.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import psutil
from scale import cohort_folder

from ours_neuro.options import FEATURES
from ours_neuro.simulation.cohorts import Brain

# "apply" uses the model of "large-maps", so it must come after that case.
CASES = (
    "demo-sized",
    "many-maps",
    "processes",
    "large-maps",
    "apply",
    "surfaces",
    "volumes",
    "dtseries",
    "participant",
    "table",
)
# As many vertices as a standard CIFTI file has grayordinates.
GRAYORDINATES = nib.cifti2.BrainModelAxis.from_surface(np.arange(91_282), 91_282, "CortexLeft")
# The seconds between two readings of the memory. A shorter peak may be missed.
_POLL_INTERVAL = 0.02


def write_if_missing(path, write, rng):
    """Return the path, after calling ``write(path, rng)`` if the file does not exist."""
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        write(path, rng)
    return path


def write_cifti(path, rng, n_maps=1):
    """Write white noise as a dscalar, or as a dtseries if there are several maps."""
    values = 100 + rng.standard_normal((n_maps, len(GRAYORDINATES)), np.float32)
    if n_maps > 1:
        axis = nib.cifti2.SeriesAxis(start=0, step=1, size=n_maps)
    else:
        axis = nib.cifti2.ScalarAxis(["map"])
    nib.Cifti2Image(values, (axis, GRAYORDINATES)).to_filename(path)


def write_run(path, rng):
    """Write a BOLD run of white noise, with 600 frames of about 200,000 voxels."""
    brain = Brain.with_voxels(200_000)
    n_frames = 600
    data = np.zeros((*brain.mask.shape, n_frames), np.int16, order="F")
    for frame in range(n_frames):
        data[..., frame][brain.mask] = rng.normal(1000, 10, brain.mask.sum())
    nib.Nifti1Image(data, brain.affine).to_filename(path)


def write_table(path, rng):
    """Write a table of 50,000 rows, whose 200 columns share five factors."""
    n_rows = 50_000
    n_columns = 200
    shared = rng.normal(size=(n_rows, 5)) @ rng.normal(size=(5, n_columns))
    values = shared + rng.normal(size=(n_rows, n_columns))
    header = "\t".join(f"m{column}" for column in range(n_columns))
    np.savetxt(path, values, fmt="%.5g", delimiter="\t", header=header, comments="")


def prepare(case, data, out, rng):
    """Write the case's inputs under ``data`` if they are missing, and return its arguments."""
    bold = data / "bids/sub-1/func/sub-1_task-rest_bold.nii"
    match case:
        case "participant":
            write_if_missing(bold, write_run, rng)
            features = [feature for feature in FEATURES if feature != "seed"]
            return [data / "bids", out / case, "participant", "--tr", "1", "--feature", *features]
        case "demo-sized":
            arguments = ["images", cohort_folder(data, 109, 32_768)]
        case "many-maps":
            arguments = ["images", cohort_folder(data, 1090, 32_768), "--rule", "published"]
        case "large-maps":
            arguments = ["images", cohort_folder(data, 109, 327_680), "--maps", "all"]
        case "processes":
            arguments = ["images", cohort_folder(data, 1090, 32_768), "--scheduler", "processes"]
        case "apply":
            arguments = ["apply", out / "large-maps", cohort_folder(data, 109, 327_680)]
        case "surfaces":
            for row in range(500):
                write_if_missing(data / f"cifti/{row}.dscalar.nii", write_cifti, rng)
            arguments = ["images", data / "cifti"]
        case "volumes":
            arguments = ["volumes", write_if_missing(bold, write_run, rng)]
        case "dtseries":
            write_dtseries = partial(write_cifti, n_maps=1200)
            arguments = ["volumes", write_if_missing(data / "a.dtseries.nii", write_dtseries, rng)]
        case "table":
            arguments = ["table", write_if_missing(data / "tall.tsv", write_table, rng)]
    return [*arguments, "-o", out / case]


def run_within(arguments, budget_mib):
    """Run the command, and return its error message ("" if it succeeds) and its peak in MiB."""
    command = [sys.executable, "-m", "ours_neuro", *arguments, "--mem", f"{budget_mib}M"]
    with psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as job:
        peak_bytes = 0
        while job.poll() is None:
            with suppress(psutil.Error):  # a process may end while it is being read
                processes = [job, *job.children(recursive=True)]
                used_bytes = sum(process.memory_info().rss for process in processes)
                peak_bytes = max(peak_bytes, used_bytes)
            time.sleep(_POLL_INTERVAL)
        error = job.stderr.read() if job.returncode else ""
    return error, peak_bytes / 2**20


def measure(arguments):
    """Raise the budget to what each refusal asks for, and describe the run that succeeds."""
    budget_mib = 1
    while True:
        start = time.perf_counter()
        error, peak_mib = run_within(arguments, budget_mib)
        seconds = time.perf_counter() - start
        request = re.search(r"--mem (\d+)M", error)
        if not request:
            break
        budget_mib = int(request[1])

    assert not error, error
    ratio = peak_mib / budget_mib
    return f"asked {budget_mib}M, peak {peak_mib:.0f}M ({ratio:.2f}), {seconds:.0f} s"


def main(cases):
    """Print a line for each of the named cases, or for all of them."""
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as scratch:
        data = Path(os.environ.get("SCALE_DATA", scratch))
        for case in cases or CASES:
            arguments = prepare(case, data, out=Path(scratch), rng=rng)
            print(f"{case}: {measure(arguments)}")


if __name__ == "__main__":
    main(sys.argv[1:])
