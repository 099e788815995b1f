"""Write two small simulated BIDS datasets: python make_examples.py FOLDER

`statmaps` holds first-level contrast maps, and `fmriprep` holds preprocessed BOLD runs. Both have
planted faults, which the README beside this script lists.
"""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np

from ours_neuro.files import write_json, write_text
from ours_neuro.inputs.text import write_tsv
from ours_neuro.simulation.cohorts import Brain, simulate_maps
from ours_neuro.simulation.faults import Faults

# The brain is coarse and the runs are short, so that the examples run quickly.
BRAIN = Brain.with_voxels(3000)
N_FRAMES = 60  # of each run
TR = 2.0  # seconds
SPACE = "space-MNI152NLin2009cAsym"
MOTION_COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")


def save_image(values: np.ndarray, stem: Path | str, **sidecar: object) -> None:
    """Write a map or a run to ``stem.nii.gz``, and the keywords to its JSON sidecar."""
    image = nib.Nifti1Image(values, BRAIN.affine)
    image.header.set_xyzt_units("mm", "sec")
    image.set_qform(BRAIN.affine, code=1)
    if values.ndim == 4:
        image.header.set_zooms((*BRAIN.voxel_sizes, TR))

    write_json(Path(f"{stem}.json"), sidecar)
    image.to_filename(f"{stem}.nii.gz")


def start_dataset(root: Path, n_people: int, ignored: str, rng: np.random.Generator) -> list[str]:
    """Write a dataset's top-level files, and return its participants' ids.

    ``ignored`` is the pattern of the files that the BIDS validator is to skip.
    """
    description = {
        "Name": f"Simulated {root.name}",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "make_examples.py"}],
    }
    write_json(root / "dataset_description.json", description)
    write_text(root / ".bidsignore", ignored + "\n")
    write_text(root / "README", "Simulated data with planted faults. No person was scanned.\n")

    people = [f"sub-{row + 1:02d}" for row in range(n_people)]
    ages = rng.integers(20, 60, n_people)
    write_tsv(root / "participants.tsv", {"participant_id": people, "age": ages})
    return people


def write_statmaps(root: Path, rng: np.random.Generator) -> None:
    """Write two contrast maps for each of 30 people. Three of the maps are faulty."""
    people = start_dataset(root, n_people=30, ignored="*_statmap.*", rng=rng)
    for contrast in "faces", "houses":
        maps = np.array(list(simulate_maps(BRAIN, len(people), rng)))
        faults = Faults.for_cohort(BRAIN, maps, rng)
        if contrast == "faces":
            maps[3] = faults.sign_flip(maps[3], 1)
            maps[10] = faults.cut_field_of_view(maps[10], share=0.2)
        else:
            maps[20] = faults.units(maps[20], factor=100)

        for person, values in zip(people, maps, strict=True):
            name = f"{person}_task-view_{SPACE}_contrast-{contrast}_stat-effect_statmap"
            save_image(values, root / person / "func" / name)


def write_fmriprep(root: Path, rng: np.random.Generator) -> None:
    """Write two sessions for each of 8 people, as fMRIPrep does. Two of the runs are faulty."""
    mean_anatomy = 1000 + 120 * BRAIN.smooth_field(25, rng)
    people = start_dataset(root, n_people=8, ignored="*_timeseries.*", rng=rng)
    for person in people:
        anatomy = mean_anatomy + 30 * BRAIN.smooth_field(20, rng)
        for session in "ses-1", "ses-2":
            motion = np.cumsum(rng.normal(0, 0.03, (N_FRAMES, len(MOTION_COLUMNS))), axis=0)
            noise = np.stack([BRAIN.smooth_field(12, rng) for _ in range(N_FRAMES)], axis=-1)
            if (person, session) == ("sub-03", "ses-2"):
                noise[: len(noise) // 2] *= 4  # one hemisphere is noisy
            if (person, session) == ("sub-06", "ses-1"):
                noise[:, :, ::2, [20, 41]] -= 8  # every second slice is dark in two frames

            series = anatomy[..., None] + 10 * np.exp(rng.normal(0, 0.05)) * noise
            # A pattern that follows the motion gives the confounds something to remove.
            series += 20 * BRAIN.smooth_field(30, rng)[..., None] * motion[:, 0]

            stem = root / person / session / "func" / f"{person}_{session}_task-rest"
            save_run(series, motion, stem)


def save_run(series: np.ndarray, motion: np.ndarray, stem: Path) -> None:
    """Write a 4D run, its brain mask and its confounds. ``motion`` is ``(n_frames, 6)``."""
    save_image(
        (series * BRAIN.mask[..., None]).astype(np.int16),
        f"{stem}_{SPACE}_desc-preproc_bold",
        RepetitionTime=TR,
        TaskName="rest",
        SkullStripped=True,
    )
    save_image(BRAIN.mask.astype(np.uint8), f"{stem}_{SPACE}_desc-brain_mask", Type="Brain")

    confounds = dict(zip(MOTION_COLUMNS, motion.T, strict=True))
    displacements = np.abs(np.diff(motion, axis=0)).sum(axis=1)
    confounds["framewise_displacement"] = [np.nan, *displacements]
    write_tsv(Path(f"{stem}_desc-confounds_timeseries.tsv"), confounds)


if __name__ == "__main__":
    write_statmaps(Path(sys.argv[1], "statmaps"), np.random.default_rng(0))
    write_fmriprep(Path(sys.argv[1], "fmriprep"), np.random.default_rng(0))
