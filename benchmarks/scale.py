"""Time and peak memory of `images`: python scale.py MAPS VOXELS MEM [flags]

The baseline reads every file once with nibabel and takes one float64 Gram product, both timed on a
part and scaled up.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np

from ours_neuro.io.spaces import VolumeSpace
from ours_neuro.simulation.cohorts import Brain

n_maps, n_voxels, memory, *flags = int(sys.argv[1]), int(sys.argv[2]), *sys.argv[3:]
rng, brain = np.random.default_rng(0), Brain.with_voxels(n_voxels)
space = VolumeSpace(brain.mask.shape, brain.affine.tolist(), 2)
inside = brain.mask.ravel("F")
patterns = np.array([brain.smooth_field(25, rng).ravel("F")[inside] for _ in range(5)])

with tempfile.TemporaryDirectory() as folder:
    files, flat = [], np.zeros(space.size, np.float32)
    for number in range(n_maps):
        flat[inside] = rng.standard_normal(inside.sum(), np.float32)
        flat[inside] += np.float32(0.4 * rng.normal(size=5)) @ patterns + patterns[0]
        files.append(
            space.save(flat * np.exp(rng.normal(0, 0.1)), Path(folder, "maps", str(number)))
        )

    start = time.perf_counter()
    command = [
        sys.executable,
        "-m",
        "ours_neuro",
        "images",
        f"{folder}/maps",
        "-o",
        f"{folder}/out",
    ]
    subprocess.run([*command, "--mem", memory, *flags], check=True)
    ours = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
    page = sum(path.stat().st_size for path in Path(folder).glob("out/*.html")) / 2**20

    start = time.perf_counter()
    for file in files[:100]:
        nib.load(file).get_fdata()[brain.mask]
    reading = (time.perf_counter() - start) * n_maps / 100
block = rng.normal(size=(min(n_maps, 5000), 4096))
start = time.perf_counter()
block @ block.T
gram = (time.perf_counter() - start) * n_voxels / 4096 * (n_maps / len(block)) ** 2
print(
    f"{n_maps} x {n_voxels}, {memory}: {ours:.0f} s, peak {peak:.0f} MiB, page {page:.1f} MiB; "
    f"reading {reading:.1f} s + Gram {gram:.1f} s: {ours / (reading + gram):.1f}x"
)
