"""The report that the browser tests share, and the ways in which they read a page."""

import io
import re
from urllib.parse import quote

import nibabel as nib
import numpy as np
from PIL import Image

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


def open_report(page, out, scan=None):
    page.goto((out / "report.html").as_uri() + ("" if scan is None else f"#scan={quote(scan)}"))


def colours(element):
    """Return what an element looks like, as (height, width, 3)."""
    return np.array(Image.open(io.BytesIO(element.screenshot())).convert("RGB"), int)


def readout(page, title):
    """Wait for the viewer to show a map with this title, and return its value and the place."""
    caption = page.locator("#panes figcaption:visible", has_text=title).first.locator("span")
    value, place = re.fullmatch(r"(?:z = )?(\S+) at (.*)", caption.inner_text()).groups()
    return float(value), place
