"""The report that the browser tests share."""

import nibabel as nib
import numpy as np

from tests.support import BRAIN, cohort, run, save_maps

# An id that would break a page, an address or a spreadsheet that took it for anything but text.
ODD = '=é <b>"x" &<script> 50%+#'
# The rows with planted faults. The noisy one has the odd id.
NOISY = 0
CUT = 3
LESION = 5
MOVED = 7
COPY = 12
LESION_AT = (-35, 30, 25)


def write_faulty_report(out, *flags):
    """Analyse a small cohort with planted faults, and return its maps and its verdicts."""
    maps, faults = cohort(30)
    maps += 3 * BRAIN.smooth_field(25, faults.rng) * BRAIN.mask
    voxels = np.moveaxis(np.indices(BRAIN.mask.shape), 0, -1)
    distances = np.linalg.norm(nib.affines.apply_affine(BRAIN.affine, voxels) - LESION_AT, axis=-1)
    maps[NOISY] = faults.noise(maps[NOISY], 3)
    maps[CUT] = faults.cut_field_of_view(maps[CUT], 0.2)
    maps[LESION] += 30 * (distances < 12)
    maps[MOVED] = faults.misregistration(maps[MOVED], 10)
    maps[COPY] = maps[COPY - 1]

    save_maps(maps, out / "in")[NOISY].rename(out / "in" / f"{ODD}.nii.gz")
    table = run("images", out / "in", "--n-splits", 20, "--n-components", 2, *flags, out=out)
    # The table guards the odd id against spreadsheets.
    return maps, table.assign(id=table.id.str.removeprefix("'"))
