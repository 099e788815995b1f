"""Small cohorts, and the command line as a function."""

import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from ours_neuro import SplitHalfDetector
from ours_neuro.cli.main import main
from ours_neuro.inputs.people.decisions import EXCLUDE, read_decisions
from ours_neuro.simulation.cohorts import Brain, simulate_maps
from ours_neuro.simulation.faults import Faults

BRAIN = Brain.with_voxels(4000)
RELEASED = Path(__file__).parent / "released/format-1"
TINY = np.random.default_rng(99).uniform(0.5, 1.5, (8, 9, 7))
QUICK = ("--n-splits", 40, "--no-report")


def cohort(n_maps=24, seed=0):
    """Clean maps, and the means to spoil them."""
    rng = np.random.default_rng(seed)
    maps = np.array(list(simulate_maps(BRAIN, n_maps, rng)))
    return maps, Faults.for_cohort(BRAIN, maps, rng)


def save_maps(maps, folder, start=0):
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"sub-{start + number:03d}.nii.gz" for number in range(len(maps))]
    for values, path in zip(maps, paths, strict=True):
        nib.Nifti1Image(values, BRAIN.affine).to_filename(path)
    return paths


def read_outliers(out, prefix=""):
    path = out / "group" / f"{prefix}outliers.tsv"
    return pd.read_csv(path, sep="\t", dtype={"id": str, "reasons": str})


def read_excluded(path, names):
    """The positions that it excludes, and its unknown names."""
    decisions = read_decisions(path, names, EXCLUDE)
    return set(decisions.excluded()), decisions.unknown


def run(command, *arguments, out):
    """Run a command that must succeed, and read its verdicts."""
    assert main([command, *arguments, "-o", out]) == 0
    return read_outliers(out)


def random_table(names, n_rows=200, seed=0):
    """Return a data frame of independent columns with a mean of 20 and an SD of 1."""
    values = np.random.default_rng(seed).normal(20, 1, (n_rows, len(names)))
    return pd.DataFrame(values, pd.Index([f"s{n:03}" for n in range(n_rows)], name="id"), names)


def run_table(frame, out, *flags):
    """Run the table command on a data frame, and read its verdicts."""
    frame.to_csv(out / "t.csv")
    return run("table", out / "t.csv", *QUICK, *flags, out=out)


def outliers(table):
    return np.flatnonzero(table.category == "outlier").tolist()


def as_images(maps, brain=BRAIN):
    return [nib.Nifti1Image(values, brain.affine) for values in maps]


def detect(maps, mask=None):
    """The outliers among images, volumes or rows of vertices; and the fitted estimator."""
    are_volumes = isinstance(maps[0], np.ndarray) and maps[0].ndim == 3
    rows = as_images(maps) if are_volumes else maps
    detector = SplitHalfDetector(n_splits=40, mask=mask).fit(rows)
    return np.flatnonzero(detector.categories_ == "outlier").tolist(), detector


def save_volume(path, values, tr=2.0):
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(np.asarray(values, np.float32), np.diag([3.0, 3, 3, 1]))
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = tr
    image.to_filename(path)
    return path


def tiny_map(seed):
    return TINY + 0.05 * np.random.default_rng(seed).normal(size=TINY.shape)


def tiny_run(seed, n_frames=30):
    noise = np.random.default_rng(seed).normal(size=(*TINY.shape, n_frames))
    return 1000 * TINY[..., None] + 10 * noise


def save_runs(root, n_people, middle="task-rest", n_frames=30):
    """A BIDS tree with one tiny run for each person."""
    names = [f"sub-{n}/func/sub-{n}_{middle}_desc-preproc_bold.nii.gz" for n in range(n_people)]
    return [save_volume(root / name, tiny_run(n, n_frames)) for n, name in enumerate(names)]


def networks(n_people=40, n_frames=200, seed=0, n_parcels=60):
    """Parcel time series of six networks, each parcel loading on them a little in its own way."""
    rng = np.random.default_rng(seed)
    shared = np.eye(6)[rng.integers(6, size=n_parcels)] + 0.3 * rng.normal(size=(n_parcels, 6))
    return [
        rng.normal(size=(n_frames, 6)) @ (shared + 0.2 * rng.normal(size=shared.shape)).T
        + rng.normal(size=(n_frames, n_parcels))
        + rng.lognormal(-1.2, 0.3) * rng.normal(size=(n_frames, 1))
        for _ in range(n_people)
    ]


def save_series(series, folder):
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"sub-{number:03d}.tsv" for number in range(len(series))]
    for values, path in zip(series, paths, strict=True):
        names = [f"P{number}" for number in range(values.shape[1])]
        pd.DataFrame(values, columns=names).to_csv(path, sep="\t", index=False, na_rep="n/a")
    return paths


def assert_valid(dataset):
    validator = Path(sys.executable).with_name("bids-validator-deno")
    done = subprocess.run([validator, dataset, "--ignoreWarnings"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def mock_commands(folder, **bodies):
    """Shell scripts that stand in for a batch system's commands."""
    for name, body in bodies.items():
        (folder / name).write_text(f"#!/bin/bash\n{body}\n")
        (folder / name).chmod(0o755)
