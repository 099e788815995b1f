"""The strongest local deviation of a map."""

import numpy as np

from ours_neuro.checks.base import Arrays, Check, Finding
from ours_neuro.checks.row import TINY, Reference, Row
from ours_neuro.engine.columns import MAD_TO_SD, column_medians

_POINTS_FOR_OWN_SPREAD = 100


class Peak(Check):
    """The highest z of a field, over the field's own spread."""

    needs_residual = True

    def weights(self, reference: Reference) -> Arrays:
        """Per field, how far each of its points counts."""
        return {}

    def peak(
        self, key: str, deviations: np.ndarray, variances: np.ndarray, reference: Reference
    ) -> tuple[float, int]:
        z, own_spread = np.abs(deviations) / np.sqrt(variances), 1.0
        if len(z) >= _POINTS_FOR_OWN_SPREAD:
            own_spread = max(MAD_TO_SD * column_medians(z[:, None])[0], 0.5 * z.mean(), TINY)
        z *= reference.once(self.weights).get(key, 1)
        return float(np.log(1 + z.max() / own_spread)), int(z.argmax())


class Focal(Peak):
    """On a surface, vertex by vertex."""

    name, about = "focal", "the strongest local deviation"
    high = "focal deviation at {place}"
    floor, max_degrees = 0.02, 10

    def fields(self, row: Row) -> Arrays:
        return {f"{self.key}/0": row.z}

    def words(self, finding: Finding) -> dict[str, str]:
        return {"place": finding.describe(finding.locations[finding.key])}


class SmoothedFocal(Focal):
    """In a volume, at several scales."""

    def fields(self, row: Row) -> Arrays:
        fine, surround, *coarser = (smoother(row.z_box) for smoother in row.grid.smoothers)
        scales = enumerate([fine, fine - surround, *coarser])
        return {f"{self.key}/{scale}": field for scale, field in scales}

    def weights(self, reference: Reference) -> Arrays:
        assert reference.grid
        core, scales = reference.once(solid_core), enumerate(reference.grid.smoothers)
        return {f"{self.key}/{scale}": fade(smoother(core)) for scale, smoother in scales}

    def words(self, finding: Finding) -> dict[str, str]:
        assert finding.grid
        features = finding.grid.smoothers[finding.part].features
        return {"place": finding.describe(int(features[finding.locations[finding.key]]))}


def solid_core(reference: Reference) -> np.ndarray:
    """A box that is 1 inside the brain, and 0 at its ragged rim, where peaks are ordinary."""
    grid = reference.grid
    assert grid
    core = grid.box(reference.coverage.astype(np.float32) ** 8)
    for axis in grid.axes:
        core *= np.pad(grid.triples[axis], [(int(each == axis),) * 2 for each in range(3)])
    return core


def fade(shares: np.ndarray) -> np.ndarray:
    return np.sqrt(np.minimum(shares / max(np.median(shares), TINY), 1))
