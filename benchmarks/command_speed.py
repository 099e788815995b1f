"""Whole commands beside the plainest programs that read the same files.

Run as: python command_speed.py [CASE...]
Each is timed as a whole process, at the best of three. SCALE_DATA is as for scale.py.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from cohorts import real_table
from scipy.ndimage import gaussian_filter

from ours_neuro.simulation.cohorts import Brain, simulate_maps
from ours_neuro.simulation.faults import Faults

READ_MAPS = """import sys, glob, nibabel as nib, numpy as np
maps = [np.asarray(nib.load(f).dataobj, np.float32) for f in sorted(glob.glob(sys.argv[1] + "/*"))]
mask = maps[-1] != 0
X = np.array([each[mask] for each in maps], float)
X @ X.T"""
READ_RUN = """import sys, nibabel as nib, numpy as np
data = np.asarray(nib.load(sys.argv[1]).dataobj, np.float32)
X = data[data[..., 0] > 0].astype(float)
X.T @ X"""
READ_ONLY = """import sys, glob, nibabel as nib, numpy as np
for f in glob.glob(sys.argv[1] + "/*"):
    np.asarray(nib.load(f).dataobj, np.float32)"""
READ_SERIES = """import sys, glob, numpy as np
series = (np.loadtxt(f, skiprows=1) for f in sorted(glob.glob(sys.argv[1] + "/*")))
matrices = (np.corrcoef(each.T) for each in series)
X = np.array([each[np.triu_indices(len(each), 1)] for each in matrices])
X @ X.T"""
FOREST = """import sys, pandas as pd
from sklearn.ensemble import IsolationForest
X = pd.read_csv(sys.argv[1], sep="\\t", index_col=0)
IsolationForest(random_state=0).fit(X).score_samples(X)"""
REPEATS = int(os.environ.get("REPEATS", 3))
RUN = "bids/sub-1/func/sub-1_task-rest_bold.nii.gz"


def in_grid(brain, shape):
    pads = [
        ((n - own) // 2, n - own - (n - own) // 2)
        for n, own in zip(shape, brain.mask.shape, strict=True)
    ]
    affine = brain.affine.copy()
    affine[:3, 3] -= [before for before, _ in pads] * brain.voxel_sizes
    return Brain(np.pad(brain.mask, pads), affine)


def write_maps(folder, rng, n_maps=100, n_voxels=216_000, shape=(91, 109, 91)):
    """At 2 mm, with two faults whose causes must be tested."""
    brain = Brain.with_voxels(n_voxels)
    brain = in_grid(brain, shape) if shape else brain
    maps = np.array(list(simulate_maps(brain, n_maps, rng)))
    faults = Faults.for_cohort(brain, maps, rng)
    maps[3], maps[50] = faults.misregistration(maps[3], 8), faults.lesion(maps[50], 6)
    for number, values in enumerate(maps):
        nib.Nifti1Image(values, brain.affine).to_filename(folder / f"sub-{number:04}.nii.gz")


def write_small_maps(folder, rng):
    write_maps(folder, rng, 109, 32_768, None)


def write_series(folder, rng, n_scans=871, n_parcels=111):
    """As ABIDE's are: text with a header, and runs of unequal length."""
    networks, header = rng.normal(size=(7, n_parcels)), [f"ROI_{n}" for n in range(n_parcels)]
    for number in range(n_scans):
        frames, own = rng.integers(120, 300), networks + 0.5 * rng.normal(size=networks.shape)
        series = rng.normal(size=(frames, 7)) @ own + 2 * rng.normal(size=(frames, n_parcels))
        path = folder / f"sub-{number:04}.tsv"
        np.savetxt(path, series, "%.6f", "\t", header="\t".join(header), comments="")


def write_lesions(folder, rng):
    brain = in_grid(Brain.with_voxels(1_727_000), (181, 217, 181))
    x, y, z = np.indices(brain.mask.shape, sparse=True)
    for number in range(131):
        centre, radii = rng.normal([55, 115, 90], [8, 20, 12]), rng.uniform(8, 35, 3)
        reach = sum(((at - c) / r) ** 2 for at, c, r in zip((x, y, z), centre, radii, strict=True))
        lesion = ((reach < 1) & brain.mask).astype(np.uint8)
        nib.Nifti1Image(lesion, brain.affine).to_filename(folder / f"sub-{number:03}.nii.gz")


def write_table(folder, rng, n_rows=1150, n_columns=208):
    """Like FreeSurfer's: a few strong factors, many weak ones, and long tails."""
    loadings = rng.normal(size=(40, n_columns)) / np.arange(1, 41)[:, None] ** 0.7
    logs = rng.standard_t(8, (n_rows, 40)) @ loadings + rng.standard_t(8, (n_rows, n_columns))
    table = pd.DataFrame(3000 * np.exp(0.08 * logs)).add_prefix("region").rename("sub-{}".format)
    table.to_csv(folder / "table.tsv", sep="\t", index_label="id", float_format="%.1f")


def write_real_table(folder, rng):
    """ABIDE's three FreeSurfer tables, joined."""
    table = real_table("ABIDE FreeSurfer")
    frame = pd.DataFrame(table.values, table.ids, table.columns)
    frame.to_csv(folder / "table.tsv", sep="\t", index_label="id")


def write_run(folder, rng, n_frames=600):
    brain = in_grid(Brain.with_voxels(49_000), (64, 64, 48))
    networks = np.array([brain.smooth_field(20, rng)[brain.mask] for _ in range(30)])
    courses = gaussian_filter(rng.normal(size=(n_frames, 30)), (2, 0)) * 30 / np.arange(3, 33)
    series = 1000 + courses @ networks + 10 * rng.normal(size=(n_frames, brain.mask.sum()))
    series[[100, 400]] += 10 * rng.normal(size=(2, brain.mask.sum()))
    data = np.zeros((*brain.mask.shape, n_frames), np.float32)
    data[brain.mask] = series.T
    (folder / RUN).parent.mkdir(parents=True)
    nib.Nifti1Image(data, brain.affine).to_filename(folder / RUN)


# By name: what makes the data, the baseline and its argument, and the command.
CASES = {
    "small": (write_small_maps, READ_MAPS, "", "images {0} -o {1}"),
    "series": (write_series, READ_SERIES, "", "connectomes {0} -o {1}"),
    "maps": (write_maps, READ_MAPS, "", "images {0} -o {1} --no-report --maps none"),
    "report": (write_maps, READ_MAPS, "", "images {0} -o {1}"),
    "table": (write_table, FOREST, "table.tsv", "table {0}/table.tsv -o {1} --no-report"),
    "abide": (write_real_table, FOREST, "table.tsv", "table {0}/table.tsv -o {1} --no-report"),
    "volumes": (write_run, READ_RUN, RUN, f"volumes {{0}}/{RUN} -o {{1}} --no-report"),
    "participant": (write_run, READ_RUN, RUN, "{0}/bids {1} participant"),
    "lesions": (write_lesions, READ_ONLY, "", "images {0} -o {1}"),
}


def seconds(words, out):
    """On the clock, and of the processors."""
    shutil.rmtree(out, ignore_errors=True)
    start, used = time.perf_counter(), sum(os.times()[2:4])
    subprocess.run([sys.executable, *words], check=True, capture_output=True)
    return time.perf_counter() - start, sum(os.times()[2:4]) - used


def main(names):
    with tempfile.TemporaryDirectory() as scratch:
        for name in names or CASES:
            write, baseline, argument, command = CASES[name]
            data, out = (
                Path(os.environ.get("SCALE_DATA", scratch), write.__name__),
                Path(scratch, "out"),
            )
            if not data.exists():
                data.mkdir(parents=True)
                write(data, np.random.default_rng(0))
            pair = (
                ["-c", baseline, data / argument],
                ["-m", "ours_neuro", *command.format(data, out).split()],
            )
            plain, ours = np.min([[seconds(each, out) for each in pair] for _ in range(REPEATS)], 0)
            size = sum(path.stat().st_size for path in out.rglob("*")) / 1e6
            print(
                f"{name}: {ours[0]:.1f} s against {plain[0]:.1f} s, {ours[0] / plain[0]:.1f}x; of "
                f"CPU {ours[1]:.1f} s, {ours[1] / plain[1]:.1f}x; {size:.0f} MB written"
            )


if __name__ == "__main__":
    main(sys.argv[1:])
