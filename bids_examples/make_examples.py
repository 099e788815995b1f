"""Write two small simulated BIDS datasets: python make_examples.py FOLDER

`statmaps` holds first-level contrast maps, and `fmriprep` is a study with anatomy, BOLD runs and
their motion. Both have planted faults, which the README beside this script lists.
"""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.ndimage import affine_transform
from scipy.spatial.transform import Rotation
from scipy.special import expit

from ours_neuro.files import write_json, write_text
from ours_neuro.inputs.text import write_tsv
from ours_neuro.simulation.cohorts import Brain, simulate_anatomy, simulate_maps
from ours_neuro.simulation.faults import Faults

# The brain is coarse and the runs are short, so that the examples run quickly.
BRAIN = Brain.with_voxels(3000)
FINER_BRAIN = Brain.with_voxels(12_000)  # for the anatomy
N_FRAMES = 60  # of each run
TR = 2.0  # seconds
SPACE = "space-MNI152NLin2009cAsym"
MOTION_COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
HEAD_RADIUS = 50  # mm, by which a rotation in radians becomes a distance

# The people and the runs of the study that have a fault.
NOISY_RUN = ("sub-03", "ses-2")
STRIPED_RUN = ("sub-06", "ses-1")
BADLY_NORMALISED = "sub-09"
CUT_RUN = ("sub-11", "ses-1")
RESTLESS = "sub-12"
CRASHED_RUN = ("sub-14", "ses-2")
SHORT_RUN = ("sub-15", "ses-2")
WITHOUT_OUTPUT = "sub-21"


def save_image(values: np.ndarray, stem: Path | str, **sidecar: object) -> None:
    """Write a map or a run to ``stem.nii.gz``, and the keywords to its JSON sidecar."""
    brain = BRAIN if values.shape[:3] == BRAIN.mask.shape else FINER_BRAIN
    image = nib.Nifti1Image(values, brain.affine)
    image.header.set_xyzt_units("mm", "sec")
    image.set_qform(brain.affine, code=1)
    if values.ndim == 4:
        image.header.set_zooms((*BRAIN.voxel_sizes, TR))

    write_json(Path(f"{stem}.json"), sidecar)
    image.to_filename(f"{stem}.nii.gz")


def start_dataset(root: Path, n_people: int, ignored: str, rng: np.random.Generator) -> list[str]:
    """Write a dataset's top-level files, and return its participants' ids.

    ``ignored`` has a line for each pattern of the files that the BIDS validator is to skip.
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
    groups = [("control", "patient")[row % 2] for row in range(n_people)]
    write_tsv(root / "participants.tsv", {"participant_id": people, "age": ages, "group": groups})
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
    """Write the anatomy and two resting sessions of 20 people, as fMRIPrep does."""
    ignored = "\n".join(["*_timeseries.*", "*_boldref.*", "*.html", "log"])
    people = start_dataset(root, n_people=21, ignored=ignored, rng=rng)
    people.remove(WITHOUT_OUTPUT)
    mean_image = 1000 + 120 * BRAIN.smooth_field(25, rng)
    (typical_tissue,) = simulate_anatomy(FINER_BRAIN, 1, rng)

    for person in people:
        write_text(
            root / f"{person}.html", f"<p>fMRIPrep's report on {person} would be here.</p>\n"
        )
        save_anatomy(typical_tissue, root / person / "anat" / person, rng)
        image = mean_image + 30 * BRAIN.smooth_field(20, rng)
        if person == BADLY_NORMALISED:
            image = misplaced(image * BRAIN.mask, BRAIN)

        for session in "ses-1", "ses-2":
            stem = root / person / session / "func" / f"{person}_{session}_task-rest"
            if (person, session) == CRASHED_RUN:
                log = root / person / "log/20250101-120000_0/crash-20250101-130000-bold_hmc.txt"
                write_text(log, "Node: bold_hmc\nMemoryError\n")
            else:
                save_run(*simulate_run(image, (person, session), rng), stem)


def misplaced(volume: np.ndarray, brain: Brain) -> np.ndarray:
    """Return a volume that is tilted by 15 degrees and shifted, as by a failed normalisation."""
    tilt = Rotation.from_euler("x", 15, degrees=True).as_matrix()
    centre = np.argwhere(brain.mask).mean(axis=0)
    shift = np.array([0, 6, 8]) / brain.voxel_sizes
    return affine_transform(volume, tilt, offset=centre - tilt @ centre + shift, order=1)


def save_anatomy(typical_tissue: np.ndarray, stem: Path, rng: np.random.Generator) -> None:
    """Write a person's grey-matter map, and a T1-weighted image in which that tissue is dark."""
    log_odds = 6 * (typical_tissue - 0.5) + FINER_BRAIN.smooth_field(10, rng)
    grey_matter = (expit(log_odds) * FINER_BRAIN.mask).astype(np.float32)
    noise = rng.normal(0, 15, grey_matter.shape)
    t1w = (800 - 350 * grey_matter + noise) * FINER_BRAIN.mask * np.exp(rng.normal(0, 0.05))
    if stem.name == BADLY_NORMALISED:
        grey_matter = misplaced(grey_matter, FINER_BRAIN)
        t1w = misplaced(t1w, FINER_BRAIN)
    save_image(t1w.astype(np.int16), f"{stem}_{SPACE}_desc-preproc_T1w", SkullStripped=True)
    save_image(grey_matter, f"{stem}_{SPACE}_label-GM_probseg")


def simulate_motion(n_frames: int, is_restless: bool, rng: np.random.Generator) -> np.ndarray:
    """Return three shifts in mm and three rotations in radians, as ``(n_frames, 6)``.

    The head drifts, nods with each breath, and now and then jerks.
    """
    shape = (n_frames, len(MOTION_COLUMNS))
    drift = rng.normal(0, 0.022, shape) * rng.lognormal(0, 0.25)
    jerks = rng.random((n_frames, 1)) < (0.35 if is_restless else 0.03)
    steps = drift + jerks * rng.normal(0, 0.3 if is_restless else 0.06, shape)

    phases = 2 * np.pi * rng.uniform(0.2, 0.3) * TR * np.arange(n_frames)
    breathing = np.outer(np.sin(phases), [0, 0.02, 0.02, 0.01, 0, 0])
    return (np.cumsum(steps, axis=0) + breathing) / [1, 1, 1, *[HEAD_RADIUS] * 3]


def displacement_of(motion: np.ndarray) -> np.ndarray:
    """Return the framewise displacement in mm, ``(n_frames,)``, with NaN for the first frame."""
    in_mm = motion * [1, 1, 1, *[HEAD_RADIUS] * 3]
    return np.array([np.nan, *np.abs(np.diff(in_mm, axis=0)).sum(axis=1)])


def simulate_run(
    image: np.ndarray, run: tuple[str, str], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return a run ``(nx, ny, nz, n_frames)`` about a person's mean image, and its motion."""
    n_frames = N_FRAMES * 5 // 6 if run == SHORT_RUN else N_FRAMES
    motion = simulate_motion(n_frames, is_restless=run[0] == RESTLESS, rng=rng)
    noise = np.stack([BRAIN.smooth_field(12, rng) for _ in range(n_frames)], axis=-1)
    if run == NOISY_RUN:
        noise[: len(noise) // 2] *= 4  # one hemisphere is noisy
    if run == STRIPED_RUN:
        noise[:, :, ::2, [20, 41]] -= 8  # every second slice is dark in two frames

    of_session = image + 20 * BRAIN.smooth_field(12, rng)
    series = of_session[..., None] + 10 * np.exp(rng.normal(0, 0.05)) * noise
    # A pattern that follows the head's position gives the confounds something to remove.
    series += 20 * BRAIN.smooth_field(30, rng)[..., None] * motion[:, 0]
    # A jerk darkens its frame unevenly, which no realignment undoes.
    displacement = displacement_of(motion)
    for frame in np.flatnonzero(displacement > 0.3):
        series[..., frame] -= 10 * displacement[frame] * (1 + BRAIN.smooth_field(30, rng))

    covered = BRAIN.mask & (image > 300)
    if run == CUT_RUN:
        covered[:, :, -6:] = False  # the field of view misses the top of the brain
    return series * covered[..., None], motion


def save_run(series: np.ndarray, motion: np.ndarray, stem: Path) -> None:
    """Write a 4D run, its reference image, its brain mask and its confounds."""
    save_image(
        series.astype(np.int16),
        f"{stem}_{SPACE}_desc-preproc_bold",
        RepetitionTime=TR,
        TaskName="rest",
        SkullStripped=True,
    )
    reference = np.median(series[..., :10], axis=-1)
    save_image(reference.astype(np.int16), f"{stem}_{SPACE}_boldref")
    save_image((reference > 0).astype(np.uint8), f"{stem}_{SPACE}_desc-brain_mask", Type="Brain")

    confounds = dict(zip(MOTION_COLUMNS, motion.T, strict=True))
    confounds["framewise_displacement"] = displacement_of(motion)
    write_tsv(Path(f"{stem}_desc-confounds_timeseries.tsv"), confounds)


if __name__ == "__main__":
    write_statmaps(Path(sys.argv[1], "statmaps"), np.random.default_rng(0))
    write_fmriprep(Path(sys.argv[1], "fmriprep"), np.random.default_rng(0))
