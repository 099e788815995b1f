"""Would a volume fit the cohort's detail better if it were mirrored, or moved?"""

import numpy as np

from ours_neuro.checks.base import Check
from ours_neuro.checks.grid import neighbours
from ours_neuro.checks.row import Row, fisher_z, unit_spread


class Mirror(Check):
    name, about = "mirror", "left-right asymmetry against the cohort's"
    low = "lacks the cohort's asymmetry: left and right may be swapped"
    floor = 0.02

    def measure(self, row: Row) -> dict[str, float]:
        mirror = row.grid.mirror
        weights = 1 / np.sqrt(row.spread**2 + row.spread[mirror] ** 2)
        return {self.key: fisher_z(*((each - each[mirror]) * weights for each in row.details))}


class Detail(Check):
    name, about = "detail", "agreement with the cohort's fine detail"
    low = "fine detail does not line up with the cohort's"
    floor = 0.02

    def measure(self, row: Row) -> dict[str, float]:
        return {self.key: fisher_z(*_weighted_details(row))}


class Shift(Check):
    name, about = "shift", "displacement against the typical map"
    high = low = "shifted across {f.slices} slices"
    floor = 0.005

    def measure(self, row: Row) -> dict[str, float]:
        own, usual = map(row.grid.box, _weighted_details(row))
        statistics = {}
        for axis in row.grid.axes:
            before, _, after = neighbours(usual, axis)
            product = np.einsum("ijk,ijk->", neighbours(own, axis)[1], after - before)
            statistics[f"{self.key}/{axis}"] = float(product / len(row.gaps))
        return statistics


def _weighted_details(row: Row) -> list[np.ndarray]:
    return [unit_spread(each / row.spread) for each in row.details]
