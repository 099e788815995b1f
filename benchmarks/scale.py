"""Measure the time and peak memory of `images`: python scale.py MAPS VOXELS MEM [flags]

The baseline reads every file once with nibabel, and takes one float64 Gram product on all cores.
Set SCALE_DATA to a folder to keep the simulated maps for another run.
"""

import os
import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from engine_speed import best_of

from ours_neuro.inputs.formats import save_maps
from ours_neuro.inputs.formats.nifti import VolumeSpace
from ours_neuro.simulation.cohorts import Brain

# The map with three times the usual noise. The choice of row is arbitrary.
NOISY_ROW = 3
# The map with bright spots in 0.5% of the brain. The choice of row is arbitrary.
SPOTTED_ROW = 50
# The whole matrix may not fit in memory, so the Gram product is timed on at most this many rows.
_MAX_TIMED_ROWS = 5000
# For the same reason, it is timed on this many columns.
_TIMED_COLUMNS = 8192


def write_maps(brain, n_maps, folder):
    """Write maps of white noise over five smooth patterns, with two faults.

    Such maps are quick to make, and as hard to compress as any.
    """
    rng = np.random.default_rng(0)
    in_brain = brain.mask.ravel("F")
    space = VolumeSpace(brain.mask.shape, brain.affine.tolist(), code=2)
    patterns = np.array([brain.smooth_field(25, rng).ravel("F")[in_brain] for _ in range(5)])

    for row in range(n_maps):
        values = rng.standard_normal(in_brain.sum(), np.float32)
        if row == NOISY_ROW:
            values *= 3
        values += np.float32(0.4 * rng.normal(size=len(patterns))) @ patterns + patterns[0]
        if row == SPOTTED_ROW:
            is_spot = patterns[1] > np.quantile(patterns[1], 0.995)
            values += np.where(is_spot, 3, 0)

        gain = np.exp(rng.normal(0, 0.1))
        flat_volume = np.zeros(space.size, np.float32)
        flat_volume[in_brain] = values * gain
        save_maps(space, flat_volume, folder / f"{row:05d}")


def cohort_folder(data, n_maps, n_voxels):
    """Return the folder under ``data`` for maps of this size, and write them if any are missing."""
    folder = data / f"{n_maps}x{n_voxels}"
    if len(list(folder.glob("*.gz"))) < n_maps:
        write_maps(Brain.with_voxels(n_voxels), n_maps, folder)
    return folder


def _read(file):
    return np.asarray(nib.load(file).dataobj)


def time_reading(folder):
    """Return the seconds that nibabel takes to read each of the folder's maps once."""
    return sum(best_of(1, partial(_read, file)) for file in sorted(folder.glob("*.gz")))


def time_gram_product(n_maps, n_voxels):
    """Return the seconds that a Gram product of this size takes, scaled up from a part of it."""
    n_rows = min(n_maps, _MAX_TIMED_ROWS)
    block = np.random.default_rng(0).normal(size=(n_rows, _TIMED_COLUMNS))
    seconds = best_of(2, lambda: block @ block.T)
    return seconds * (n_voxels / _TIMED_COLUMNS * (n_maps / n_rows) ** 2)


def main(n_maps, n_voxels, memory, flags):
    """Print the command's time and memory beside the baseline, and whether it found the faults."""
    with tempfile.TemporaryDirectory() as scratch:
        maps = cohort_folder(Path(os.environ.get("SCALE_DATA", scratch)), n_maps, n_voxels)
        out = Path(scratch, "out")
        command = [sys.executable, "-m", "ours_neuro", "images", maps, "-o", out, "--mem", memory]
        ours = best_of(1, lambda: subprocess.run(command + flags, check=True, capture_output=True))
        peak_mib = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
        verdicts = pd.read_csv(out / "group/outliers.tsv", sep="\t")
        reading = time_reading(maps)
    gram = time_gram_product(n_maps, n_voxels)

    # A map's id is its row, which pandas reads as a number.
    outliers = set(verdicts.id[verdicts.category == "outlier"])
    faulty = {NOISY_ROW, SPOTTED_ROW}
    print(
        f"{n_maps} x {n_voxels}, --mem {memory} {' '.join(flags)}: "
        f"{ours:.1f} s, peak {peak_mib:.0f} MiB; "
        f"reading {reading:.1f} s + Gram {gram:.1f} s: {ours / (reading + gram):.1f}x; "
        f"{len(outliers & faulty)} of 2 faults, {len(outliers - faulty)} false alarms"
    )


if __name__ == "__main__":
    main(n_maps=int(sys.argv[1]), n_voxels=int(sys.argv[2]), memory=sys.argv[3], flags=sys.argv[4:])
