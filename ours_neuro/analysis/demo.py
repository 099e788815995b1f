"""A simulated cohort with known faults."""

from pathlib import Path

import numpy as np

from ours_neuro.inputs.formats import save_maps
from ours_neuro.inputs.formats.nifti import VolumeSpace
from ours_neuro.simulation.cohorts import Brain, simulate_maps
from ours_neuro.simulation.faults import Faults

N_MAPS, N_VOXELS = 109, 32_768
_PLANTED = {
    "noise": 1,
    "units": 10,
    "sign_flip": 1,
    "cut_field_of_view": 0.2,
    "lesion": 6,
    "stripes": 1,
    "misregistration": 8,
}


def write_demo_cohort(folder: Path, seed: int) -> tuple[list[Path], dict[str, str]]:
    """The files, and the fault planted in each faulty id."""
    rng = np.random.default_rng(seed)
    brain = Brain.with_voxels(N_VOXELS)
    maps = np.array(list(simulate_maps(brain, N_MAPS, rng)))
    faults = Faults.for_cohort(brain, maps, rng)
    ids = [f"sub-{number + 1:03d}_statmap" for number in range(N_MAPS)]
    planted = {}
    for row, (kind, strength) in zip(rng.permutation(N_MAPS), _PLANTED.items(), strict=False):
        maps[row] = getattr(faults, kind)(maps[row], strength)
        planted[ids[row]] = kind.replace("_", " ")
    space = VolumeSpace(brain.mask.shape, brain.affine.tolist(), 2)
    files = [
        save_maps(space, each.ravel("F"), folder / id_) for id_, each in zip(ids, maps, strict=True)
    ]
    return files, planted
