"""Measure what ten times the data costs, within one budget of memory: python growth.py [CASE...]

Each command runs with its defaults. The case "people" also gives the share of the time that the
identity check takes.
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from command_speed import TABLE, write_series, write_table
from scale import cohort_folder

# Every size gets this --mem.
MEMORY = "2G"


def prepare_maps(folder, n_maps, n_voxels):
    """Write maps, and return the arguments that analyse them."""
    return ["images", cohort_folder(folder, n_maps, n_voxels)]


def prepare_series(folder, n_scans, n_parcels):
    """Write parcel time series, and return the arguments that analyse them."""
    write_series(folder, np.random.default_rng(0), n_scans, n_parcels)
    return ["connectomes", folder, "--rows", "frames"]


def prepare_table(folder, n_rows, n_columns):
    """Write a table, and return the arguments that analyse it."""
    write_table(folder, np.random.default_rng(0), n_rows, n_columns)
    return ["table", folder / TABLE]


def prepare_people(folder, n_maps, n_voxels):
    """Write two sessions of each person, and return the arguments that analyse them.

    A session is the person's map plus new white noise, as strong as the noise that the map has.
    """
    rng = np.random.default_rng(1)
    paths = sorted(cohort_folder(folder, n_maps // 2, n_voxels).iterdir())
    for person, path in enumerate(paths):
        image = nib.load(path)
        values = image.get_fdata(dtype="f4")
        in_brain = values != 0
        for session in 1, 2:
            noise = rng.standard_normal(values.shape, np.float32) * in_brain
            name = f"sub-{person}_ses-{session}.nii"
            nib.Nifti1Image(values + noise, image.affine).to_filename(folder / name)
    return ["images", folder / "sub-*"]


# What prepares each case's data, and the shapes to try. The first shape is the baseline.
CASES = {
    "maps": (prepare_maps, [(109, 32_768), (1090, 32_768), (109, 327_680)]),
    "series": (prepare_series, [(100, 100), (1000, 100), (100, 316), (100, 1000)]),
    "table": (prepare_table, [(1150, 208), (11_500, 208), (1150, 2080)]),
    "people": (prepare_people, [(5000, 32_768)]),
}


class Measurement(NamedTuple):
    """What one run of a command cost."""

    # The time on the clock.
    seconds: float
    # The peak memory of its largest process.
    peak_mib: float
    # All that it printed, with the time of each step.
    log: str


def measure(prepare, shape):
    """Write data of this shape, analyse them, and return the ``Measurement`` of the analysis."""
    with tempfile.TemporaryDirectory() as data, tempfile.TemporaryDirectory() as out:
        arguments = [*prepare(Path(data), *shape), "-o", out, "--mem", MEMORY, "-v"]
        command = [sys.executable, "-m", "ours_neuro", *arguments]

        start = time.perf_counter()
        job = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        log = job.stdout.read()
        _, status, usage = os.wait4(job.pid, 0)  # unlike job.wait, it gives the peak memory
        assert status == 0, log
        return Measurement(time.perf_counter() - start, usage.ru_maxrss / 1024, log)


def main(names):
    """Print a line for each shape of the named cases, or of all of them."""
    for name in names or CASES:
        prepare, shapes = CASES[name]
        baseline_seconds = None
        for shape in shapes:
            seconds, peak_mib, log = measure(prepare, shape)
            if baseline_seconds is None:
                baseline_seconds = seconds

            ratio = seconds / baseline_seconds
            line = f"{name} {shape}: {seconds:.0f} s, {ratio:.1f}x; peak {peak_mib:.0f} MiB"
            if name == "people":
                identity_seconds = float(re.search(r"who is who took (\S+)", log)[1])
                line += f"; {identity_seconds / seconds:.1%} for checking people"
            print(line, flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
