"""Time whole commands beside the simplest programs that read the same files.

Run as: python command_speed.py [CASE...]

Each is timed as a whole process, at the best of three runs, or of as many as the environment
variable REPEATS says. Set SCALE_DATA to a folder to keep the simulated data for another run.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
import pandas as pd
from cohorts import real_table
from scipy.ndimage import gaussian_filter

from ours_neuro.simulation.cohorts import Brain, simulate_maps
from ours_neuro.simulation.faults import Faults

# The baselines are Python programs, which take a folder or a file as their argument.
READ_MAPS = """import sys, glob, nibabel as nib, numpy as np
maps = [np.asarray(nib.load(f).dataobj, np.float32) for f in sorted(glob.glob(sys.argv[1] + "/*"))]
mask = maps[-1] != 0
X = np.array([volume[mask] for volume in maps], float)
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
matrices = (np.corrcoef(run.T) for run in series)
X = np.array([matrix[np.triu_indices(len(matrix), 1)] for matrix in matrices])
X @ X.T"""
FOREST = """import sys, pandas as pd
from sklearn.ensemble import IsolationForest
X = pd.read_csv(sys.argv[1], sep="\\t", index_col=0)
IsolationForest(random_state=0).fit(X).score_samples(X)"""

REPEATS = int(os.environ.get("REPEATS", 3))
# Where the BOLD run and the table lie in the folder of their data.
RUN = "bids/sub-1/func/sub-1_task-rest_bold.nii.gz"
TABLE = "table.tsv"


def centred_in_grid(brain, shape):
    """Return the brain in the middle of a larger grid, with as much background as real files."""
    margins = np.subtract(shape, brain.mask.shape)
    before = margins // 2
    after = margins - before

    affine = brain.affine.copy()
    affine[:3, 3] -= before * brain.voxel_sizes
    return Brain(np.pad(brain.mask, np.column_stack([before, after])), affine)


def write_maps(folder, rng, n_maps=100, n_voxels=216_000, shape=(91, 109, 91)):
    """Write contrast maps, with two faults so that the causes are tested too.

    The defaults give the MNI grid at 2 mm. With ``shape=None``, the grid just holds the brain.
    """
    brain = Brain.with_voxels(n_voxels)
    if shape:
        brain = centred_in_grid(brain, shape)
    maps = np.array(list(simulate_maps(brain, n_maps, rng)))

    faults = Faults.for_cohort(brain, maps, rng)
    maps[3] = faults.misregistration(maps[3], millimetres=8)
    maps[50] = faults.lesion(maps[50], strength=6)

    for row, values in enumerate(maps):
        nib.Nifti1Image(values, brain.affine).to_filename(folder / f"sub-{row:04}.nii.gz")


def write_small_maps(folder, rng):
    """Write a cohort of the demo's size."""
    write_maps(folder, rng, n_maps=109, n_voxels=32_768, shape=None)


def write_series(folder, rng, n_scans=871, n_parcels=111):
    """Write parcel time series like ABIDE's: text with a header, and runs of unequal length."""
    n_networks = 7
    mean_networks = rng.normal(size=(n_networks, n_parcels))
    header = "\t".join(f"ROI_{parcel}" for parcel in range(n_parcels))

    for row in range(n_scans):
        n_frames = rng.integers(120, 300)
        networks = mean_networks + 0.5 * rng.normal(size=mean_networks.shape)
        signal = rng.normal(size=(n_frames, n_networks)) @ networks
        series = signal + 2 * rng.normal(size=(n_frames, n_parcels))
        path = folder / f"sub-{row:04}.tsv"
        np.savetxt(path, series, fmt="%.6f", delimiter="\t", header=header, comments="")


def write_lesions(folder, rng):
    """Write 131 masks of ellipsoidal lesions in the left hemisphere, on the MNI grid at 1 mm."""
    brain = centred_in_grid(Brain.with_voxels(1_727_000), (181, 217, 181))
    coordinates = np.indices(brain.mask.shape, sparse=True)

    for row in range(131):
        centre = rng.normal([55, 115, 90], [8, 20, 12])
        radii = rng.uniform(8, 35, 3)
        squared_distances = sum(
            ((coordinates[axis] - centre[axis]) / radii[axis]) ** 2 for axis in range(3)
        )
        lesion = ((squared_distances < 1) & brain.mask).astype(np.uint8)
        nib.Nifti1Image(lesion, brain.affine).to_filename(folder / f"sub-{row:03}.nii.gz")


def write_table(folder, rng, n_rows=1150, n_columns=208):
    """Write a table like FreeSurfer's: a few strong factors, many weak ones, and long tails."""
    n_factors = 40
    decay = np.arange(1, n_factors + 1)[:, None] ** 0.7
    loadings = rng.normal(size=(n_factors, n_columns)) / decay
    shared = rng.standard_t(8, (n_rows, n_factors)) @ loadings
    logs = shared + rng.standard_t(8, (n_rows, n_columns))

    table = pd.DataFrame(3000 * np.exp(0.08 * logs)).add_prefix("region").rename("sub-{}".format)
    table.to_csv(folder / TABLE, sep="\t", index_label="id", float_format="%.1f")


def write_real_table(folder, rng):
    """Write ABIDE's three FreeSurfer tables as one. Nothing is drawn from ``rng``."""
    table = real_table("ABIDE FreeSurfer")
    frame = pd.DataFrame(table.values, index=table.ids, columns=table.columns)
    frame.to_csv(folder / TABLE, sep="\t", index_label="id")


def write_run(folder, rng, n_frames=600):
    """Write a BOLD run of 30 slow networks and white noise, in which two frames are noisier."""
    brain = centred_in_grid(Brain.with_voxels(49_000), (64, 64, 48))
    n_voxels = brain.mask.sum()
    networks = np.array([brain.smooth_field(20, rng)[brain.mask] for _ in range(30)])
    time_courses = gaussian_filter(rng.normal(size=(n_frames, 30)), (2, 0))
    time_courses = time_courses * 30 / np.arange(3, 33)  # each network is weaker than the last

    series = 1000 + time_courses @ networks + 10 * rng.normal(size=(n_frames, n_voxels))
    series[[100, 400]] += 10 * rng.normal(size=(2, n_voxels))

    data = np.zeros((*brain.mask.shape, n_frames), np.float32)
    data[brain.mask] = series.T
    (folder / RUN).parent.mkdir(parents=True)
    nib.Nifti1Image(data, brain.affine).to_filename(folder / RUN)


class Case(NamedTuple):
    """A command to time, with its data and its baseline."""

    # Writes the data, given a folder and a random generator. Cases with one writer share the data.
    write: Callable
    # The source of the program that the command is compared with.
    baseline: str
    # Our arguments, in which {input} and {out} are filled in, and {data} as the data's folder.
    command: str
    # The file that is read, within the data's folder. By default it is the whole folder.
    input: str = ""


CASES = {
    "small": Case(write_small_maps, READ_MAPS, "images {input} -o {out}"),
    "series": Case(write_series, READ_SERIES, "connectomes {input} -o {out}"),
    "maps": Case(write_maps, READ_MAPS, "images {input} -o {out} --no-report --maps none"),
    "report": Case(write_maps, READ_MAPS, "images {input} -o {out}"),
    "table": Case(write_table, FOREST, "table {input} -o {out} --no-report", input=TABLE),
    "abide": Case(write_real_table, FOREST, "table {input} -o {out} --no-report", input=TABLE),
    "volumes": Case(write_run, READ_RUN, "volumes {input} -o {out} --no-report", input=RUN),
    "participant": Case(write_run, READ_RUN, "{data}/bids {out} participant", input=RUN),
    "lesions": Case(write_lesions, READ_ONLY, "images {input} -o {out}"),
}


def _children_cpu_seconds():
    times = os.times()
    return times.children_user + times.children_system


def time_python(arguments, out):
    """Remove ``out``, run Python, and return the seconds on the clock and of CPU time."""
    shutil.rmtree(out, ignore_errors=True)
    start = time.perf_counter()
    cpu_start = _children_cpu_seconds()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - start, _children_cpu_seconds() - cpu_start


def measure(case, data, out):
    """Time the command and its baseline, and return the comparison in words."""
    path = data / case.input
    arguments = case.command.format(input=path, data=data, out=out).split()

    # The two take turns, so that other load on the machine falls on both alike.
    baseline_times = []
    our_times = []
    for _ in range(REPEATS):
        baseline_times.append(time_python(["-c", case.baseline, path], out))
        our_times.append(time_python(["-m", "ours_neuro", *arguments], out))
    baseline_clock, baseline_cpu = np.min(baseline_times, axis=0)
    clock, cpu = np.min(our_times, axis=0)

    megabytes = sum(file.stat().st_size for file in out.rglob("*")) / 1e6
    return (
        f"{clock:.1f} s against {baseline_clock:.1f} s, {clock / baseline_clock:.1f}x; "
        f"of CPU {cpu:.1f} s, {cpu / baseline_cpu:.1f}x; {megabytes:.0f} MB written"
    )


def main(names):
    """Print a line for each of the named cases, or for all of them."""
    with tempfile.TemporaryDirectory() as scratch:
        for name in names or CASES:
            case = CASES[name]
            data = Path(os.environ.get("SCALE_DATA", scratch), case.write.__name__)
            if not data.exists():
                data.mkdir(parents=True)
                case.write(data, np.random.default_rng(0))
            comparison = measure(case, data, out=Path(scratch, "out"))
            print(f"{name}: {comparison}")


if __name__ == "__main__":
    main(sys.argv[1:])
