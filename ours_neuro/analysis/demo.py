"""A simulated cohort with known faults, for the ``demo`` command."""

from pathlib import Path

import numpy as np

from ours_neuro.inputs.formats import save_maps
from ours_neuro.inputs.formats.nifti import VolumeSpace
from ours_neuro.simulation.cohorts import Brain, simulate_maps
from ours_neuro.simulation.faults import Faults

# The size of the cohort. The manual's walk-through quotes results that depend on it.
_N_MAPS = 109
# The brain has about so many voxels, which is coarse enough for the demo to be quick.
_N_VOXELS = 32_768
# NIfTI's code for coordinates that are aligned with another image.
_NIFTI_ALIGNED = 2
# The methods of ``Faults`` that each spoil one map, with the strength that each is given.
_FAULT_STRENGTHS = {
    "noise": 1,
    "units": 10,
    "sign_flip": 1,
    "cut_field_of_view": 0.2,
    "lesion": 6,
    "stripes": 1,
    "misregistration": 8,
}


def write_demo_cohort(folder: Path, seed: int) -> tuple[list[Path], dict[str, str]]:
    """Write the simulated maps, and return their files and the fault of each faulty id."""
    rng = np.random.default_rng(seed)
    brain = Brain.with_voxels(_N_VOXELS)
    maps = np.array(list(simulate_maps(brain, _N_MAPS, rng)))
    ids = [f"sub-{row + 1:03d}_statmap" for row in range(_N_MAPS)]

    faults = Faults.for_cohort(brain, maps, rng)
    faulty_rows = rng.permutation(_N_MAPS)[: len(_FAULT_STRENGTHS)]
    planted = {}
    for row, (fault, strength) in zip(faulty_rows, _FAULT_STRENGTHS.items(), strict=True):
        add_fault = getattr(faults, fault)
        maps[row] = add_fault(maps[row], strength)
        planted[ids[row]] = fault.replace("_", " ")

    space = VolumeSpace(brain.mask.shape, brain.affine.tolist(), _NIFTI_ALIGNED)
    files = [
        save_maps(space, volume.ravel("F"), folder / id_)
        for id_, volume in zip(ids, maps, strict=True)
    ]
    return files, planted
