"""Turn arrays into text that a page can load. `assets/viewer/copies.js` decodes it.

A map is stored with one byte for each point. Its values are companded, as in the μ-law of
telephony: the steps are fine near the map's median and grow with the distance from it. So nothing
is clipped, and one wild voxel does not flatten all the others.
"""

import base64
import json
from pathlib import Path
from typing import Any

import numpy as np
from isal import igzip

from ours_neuro.files import write_text

# The codes of a stored map. All those from `_FIRST_LEVEL` to 255 stand for values.
OUTSIDE = 0  # the point is not in the mask
MISSING = 1  # it is, but this scan has no value there
_FIRST_LEVEL = 2  # the lowest value
# The steps from the lowest value to the highest. Rounding each end may take one more.
_N_STEPS = 255 - _FIRST_LEVEL - 1

# The steps stay nearly even within this percentile of the distances from the median.
_EVEN_PERCENTILE = 90
# About so many values are enough to estimate the median and that percentile.
_N_SAMPLED = 5000
# Noise hardly compresses, so a higher level would only cost time.
_GZIP_LEVEL = 1


def packed(array: np.ndarray) -> str:
    """Return an array's bytes, gzipped and in base64."""
    compressed = igzip.compress(array.tobytes(), compresslevel=_GZIP_LEVEL, mtime=0)
    return base64.b64encode(compressed).decode()


def companded(values: np.ndarray) -> tuple[np.ndarray, dict[str, float]]:
    """Return a code for each value, and the scale by which the codes are read.

    With `t = (code + offset) * step`, the value is `centre + unit * sign(t) * (exp(|t|) - 1)`.
    """
    is_known = np.isfinite(values)
    known = values[is_known]
    codes = np.full(len(values), MISSING, np.uint8)
    if not len(known):
        return codes, {"centre": 0, "unit": 1, "step": 1, "offset": 0}

    sample = known[:: max(len(known) // _N_SAMPLED, 1)]
    centre = np.quantile(sample, 0.5, method="lower")
    deviations = known - centre
    distances = np.abs(deviations)
    unit = np.percentile(np.abs(sample - centre), _EVEN_PERCENTILE) or distances.max() or 1

    positions = np.copysign(np.log(1 + distances / unit), deviations)
    step = np.ptp(positions) / _N_STEPS or 1
    levels = np.rint(positions / step)
    offset = levels.min() - _FIRST_LEVEL
    codes[is_known] = levels - offset
    scale = {"centre": centre, "unit": unit, "step": step, "offset": offset}
    return codes, {name: float(number) for name, number in scale.items()}


def write_script(path: Path, content: dict[str, Any], notice: str = "") -> Path:
    """Write a script that hands the content to the page, after a comment with any `notice`."""
    comment = f"/* {notice} */\n" if notice else ""
    return write_text(path, f"{comment}receiveViewerFile({json.dumps(content)});\n")
