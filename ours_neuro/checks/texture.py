"""Noise, blur and stripes in a volume."""

import numpy as np

from ours_neuro.checks.base import Arrays, Check
from ours_neuro.checks.focal import Peak, fade, solid_core
from ours_neuro.checks.grid import neighbours
from ours_neuro.checks.row import Reference, Row


class Roughness(Check):
    name, about = "roughness", "noise or blur"
    high, low = "noisier than the others", "smoother than the others"
    floor = 0.01

    def measure(self, row: Row) -> dict[str, float]:
        return {self.key: float(np.mean(row.curvature_ratios))}


class Grain(Check):
    name, about = "grain", "noise or blur along one axis"
    high, low = "striped between {f.slices} slices", "blurred across {f.slices} slices"
    floor = 0.005

    def measure(self, row: Row) -> dict[str, float]:
        ratios = zip(row.grid.axes, row.curvature_ratios, strict=True)
        mean = float(np.mean(row.curvature_ratios))
        return {f"{self.key}/{axis}": ratio - mean for axis, ratio in ratios}


class Slice(Peak):
    name, about = "slice", "single slices against their neighbours"
    high, floor = "single {f.slices} slices stand out", 0.2

    def fields(self, row: Row) -> Arrays:
        fields = {}
        for axis in row.grid.axes:
            before, here, after = (
                np.einsum(f"ijk,ijk->{'ijk'[axis]}", each, row.grid.triples[axis])
                for each in neighbours(row.z_box, axis)
            )
            fields[f"{self.key}/{axis}"] = after + before - 2 * here
        return fields

    def weights(self, reference: Reference) -> Arrays:
        assert reference.grid
        core, weights = reference.once(solid_core), {}
        for axis in reference.grid.axes:
            areas = neighbours(core, axis)[1].sum(axis=tuple({0, 1, 2} - {axis}))
            weights[f"{self.key}/{axis}"] = fade(areas)
        return weights
