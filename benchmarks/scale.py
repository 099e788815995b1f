"""Time and peak memory of `images`: python scale.py MAPS VOXELS MEM [flags]

The baseline reads every file once with nibabel, and takes one float64 Gram product on all cores.
The product is timed on 8,192 columns of at most 5,000 rows and scaled up, as it may not fit.
Set SCALE_DATA to a folder to keep the simulated maps for another run.
"""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from engine_speed import best_of

from ours_neuro.inputs.formats import save_maps
from ours_neuro.inputs.formats.nifti import VolumeSpace
from ours_neuro.simulation.cohorts import Brain

NOISY, SPOTTED = 3, 50  # the planted faults


def write_maps(brain, n_maps, folder):
    """White noise over five smooth patterns: quick to make, and as hard to compress as any."""
    rng, inside = np.random.default_rng(0), brain.mask.ravel("F")
    space = VolumeSpace(brain.mask.shape, brain.affine.tolist(), 2)
    patterns = np.array([brain.smooth_field(25, rng).ravel("F")[inside] for _ in range(5)])
    for number in range(n_maps):
        values = rng.standard_normal(inside.sum(), np.float32) * (3 if number == NOISY else 1)
        values += np.float32(0.4 * rng.normal(size=5)) @ patterns + patterns[0]
        if number == SPOTTED:
            values += 3 * (patterns[1] > np.quantile(patterns[1], 0.995))
        flat = np.zeros(space.size, np.float32)
        flat[inside] = values * np.exp(rng.normal(0, 0.1))
        save_maps(space, flat, folder / f"{number:05d}")


def cohort_folder(data, n_maps, n_voxels):
    folder = data / f"{n_maps}x{n_voxels}"
    if len(list(folder.glob("*.gz"))) < n_maps:
        write_maps(Brain.with_voxels(n_voxels), n_maps, folder)
    return folder


def main(n_maps, n_voxels, memory, flags):
    with tempfile.TemporaryDirectory() as scratch:
        maps = cohort_folder(Path(os.environ.get("SCALE_DATA", scratch)), n_maps, n_voxels)
        out = Path(scratch, "out")
        command = [sys.executable, "-m", "ours_neuro", "images", maps, "-o", out, "--mem", memory]
        ours = best_of(1, lambda: subprocess.run(command + flags, check=True, capture_output=True))
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
        table = pd.read_csv(out / "group/outliers.tsv", sep="\t")
        found = set(table.id[table.category == "outlier"])
        files = sorted(maps.glob("*.gz"))
        reading = sum(best_of(1, lambda f=f: np.asarray(nib.load(f).dataobj)) for f in files)

    block = np.random.default_rng(0).normal(size=(min(n_maps, 5000), 8192))
    gram = best_of(2, lambda: block @ block.T)
    gram *= n_voxels / 8192 * (n_maps / len(block)) ** 2
    print(
        f"{n_maps} x {n_voxels}, --mem {memory} {' '.join(flags)}: {ours:.1f} s, peak {peak:.0f} "
        f"MiB; reading {reading:.1f} s + Gram {gram:.1f} s: {ours / (reading + gram):.1f}x; "
        f"{len(found & {NOISY, SPOTTED})} of 2 faults, {len(found - {NOISY, SPOTTED})} false alarms"
    )


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3], sys.argv[4:])
