"""Write two small simulated BIDS datasets: python make_examples.py FOLDER"""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np

from ours_neuro.files import write_json, write_text
from ours_neuro.inputs.text import write_tsv
from ours_neuro.simulation.cohorts import Brain, simulate_maps
from ours_neuro.simulation.faults import Faults

BRAIN = Brain.with_voxels(3000)
SPACE = "space-MNI152NLin2009cAsym"
N_FRAMES, TR = 60, 2.0
MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")


def save(values, stem, **sidecar):
    image = nib.Nifti1Image(values, BRAIN.affine)
    image.header.set_xyzt_units("mm", "sec")
    image.set_qform(BRAIN.affine, 1)
    if values.ndim == 4:
        image.header.set_zooms((*BRAIN.voxel_sizes, TR))
    write_json(Path(f"{stem}.json"), sidecar)
    image.to_filename(f"{stem}.nii.gz")


def describe(root, n_people, ignored, rng):
    description = {
        "Name": f"Simulated {root.name}",
        "BIDSVersion": "1.10.0",
        "DatasetType": "derivative",
    }
    write_json(
        root / "dataset_description.json",
        description | {"GeneratedBy": [{"Name": "make_examples.py"}]},
    )
    write_text(root / ".bidsignore", ignored + "\n")
    write_text(root / "README", "Simulated data with planted faults. No person was scanned.\n")
    people = [f"sub-{number + 1:02d}" for number in range(n_people)]
    write_tsv(
        root / "participants.tsv", {"participant_id": people, "age": rng.integers(20, 60, n_people)}
    )
    return people


def statmaps(root, rng):
    people = describe(root, 30, "*_statmap.*", rng)
    for contrast in "faces", "houses":
        maps = np.array(list(simulate_maps(BRAIN, len(people), rng)))
        faults = Faults.for_cohort(BRAIN, maps, rng)
        if contrast == "faces":
            maps[3], maps[10] = (
                faults.sign_flip(maps[3], 1),
                faults.cut_field_of_view(maps[10], 0.2),
            )
        else:
            maps[20] = faults.units(maps[20], 100)
        for person, values in zip(people, maps, strict=True):
            name = f"{person}_task-view_{SPACE}_contrast-{contrast}_stat-effect_statmap"
            save(values, root / person / "func" / name)


def fmriprep(root, rng):
    anatomy = 1000 + 120 * BRAIN.smooth_field(25, rng)
    for person in describe(root, 8, "*_timeseries.*", rng):
        own = anatomy + 30 * BRAIN.smooth_field(20, rng)
        for session in "ses-1", "ses-2":
            motion = np.cumsum(rng.normal(0, 0.03, (N_FRAMES, 6)), axis=0)
            noise = np.stack([BRAIN.smooth_field(12, rng) for _ in range(N_FRAMES)], axis=-1)
            if (person, session) == ("sub-03", "ses-2"):
                noise[: len(noise) // 2] *= 4
            if (person, session) == ("sub-06", "ses-1"):
                noise[:, :, ::2, [20, 41]] -= 8
            series = own[..., None] + 10 * np.exp(rng.normal(0, 0.05)) * noise
            series += 20 * BRAIN.smooth_field(30, rng)[..., None] * motion[:, 0]

            stem = root / person / session / "func" / f"{person}_{session}_task-rest"
            bold = (series * BRAIN.mask[..., None]).astype(np.int16)
            save(
                bold,
                f"{stem}_{SPACE}_desc-preproc_bold",
                RepetitionTime=TR,
                TaskName="rest",
                SkullStripped=True,
            )
            save(BRAIN.mask.astype(np.uint8), f"{stem}_{SPACE}_desc-brain_mask", Type="Brain")
            displacement = [np.nan, *np.abs(np.diff(motion, axis=0)).sum(axis=1)]
            columns = dict(zip(MOTION, motion.T, strict=True)) | {
                "framewise_displacement": displacement
            }
            write_tsv(Path(f"{stem}_desc-confounds_timeseries.tsv"), columns)


if __name__ == "__main__":
    statmaps(Path(sys.argv[1], "statmaps"), np.random.default_rng(0))
    fmriprep(Path(sys.argv[1], "fmriprep"), np.random.default_rng(0))
