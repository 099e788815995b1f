"""Cohorts with faults of graded strength, for the detection benchmarks."""

from dataclasses import dataclass
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np

from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.detection.covariates import Study
from ours_neuro.detection.fit import fit_cohort
from ours_neuro.detection.kinds import Columns, Surfaces, kind_of_maps
from ours_neuro.detection.rules import rule_for
from ours_neuro.inputs.formats.nifti import VolumeSpace
from ours_neuro.inputs.masks import Layout
from ours_neuro.options import FitOptions, Resources, VerdictOptions
from ours_neuro.simulation.cohorts import Brain, simulate_maps
from ours_neuro.simulation.faults import Faults

DATA = Path(__file__).resolve().parents[2] / "shared/data"
BUDGET = Budget.of(Resources())
# Four strengths each. The first is meant to be too weak, and is left out of the totals.
STRENGTHS = {
    "noise": (0.1, 0.5, 1, 2),
    "units": (1.5, 3, 10, 100),
    "sign_flip": (None, 1, 1, 1),
    "left_right_flip": (None, 1, 1, 1),
    "misregistration": (2, 4, 6, 10),
    "cut_field_of_view": (0.01, 0.05, 0.15, 0.3),
    "lesion": (2, 4, 6, 8),
    "stripes": (0.1, 0.5, 1, 2),
    "over_smoothing": (4, 8, 10, 14),
    "duplicate": (None, 1, 1, 1),
    "batch": (0.25, 0.5, 1, 2),
}
WITHOUT_SPACE = ("noise", "units", "sign_flip", "lesion", "duplicate", "batch")
BATCH_SHARE = 0.15


@dataclass
class Cohort:
    maps: np.ndarray
    brain: Brain
    has_space: bool = True

    def matrix(self):
        values = self.maps.transpose(0, 3, 2, 1)[:, self.brain.mask.T]
        return np.where(values == 0, np.nan, values)

    def fit(self, n_splits=100):
        space = VolumeSpace(self.brain.mask.shape, self.brain.affine.tolist(), 2)
        kind = kind_of_maps(Layout(space, self.brain.mask.ravel("F"), False))
        if not self.has_space:
            kind = Surfaces(Columns([f"vertex {n}" for n in range(space.size)]))
        return fit_cohort(ArrayMatrix(self.matrix()), kind, Study(), FitOptions(n_splits), BUDGET)


def judge(model, rows, rule="calibrated"):
    ids = list(map(str, range(len(model.support) + len(rows.scores))))
    return rule_for(VerdictOptions(rule), model, rows).classify(ids)


def simulated(rng, n_maps=100, n_voxels=12_000, heavy_tails=False):
    brain = Brain.with_voxels(n_voxels)
    return Cohort(np.array(list(simulate_maps(brain, n_maps, rng, heavy_tails))), brain)


@cache
def real(name):
    if name == "sudmex":
        file = DATA / "sudmex/caudate_thickness.csv"
        values = np.loadtxt(file, np.float32, delimiter=",", skiprows=1, usecols=range(1, 6941))
        brain = Brain(np.ones((values.shape[1], 1, 1), bool), np.eye(4))
        return Cohort(values[:, :, None, None], brain, has_space=False)
    files = sorted(file for file in (DATA / name).iterdir() if file.suffix in (".hdr", ".gz"))
    images = [nib.squeeze_image(nib.load(file)) for file in files]
    maps = np.nan_to_num([image.get_fdata(dtype=np.float32) for image in images])
    return Cohort(maps, Brain((maps != 0).mean(axis=0) > 0.5, images[0].affine))


def plant(cohort, kinds, grade, rng):
    """A copy of the cohort with one fault of each kind, and each row's kind ("" if untouched)."""
    maps, labels = cohort.maps.copy(), np.full(len(cohort.maps), "", object)
    faults = Faults.for_cohort(cohort.brain, maps, rng)
    rows = iter(rng.permutation(len(maps)))
    for kind in kinds:
        strength = STRENGTHS[kind][grade]
        if strength is None:
            continue
        row = next(rows)
        if kind == "batch":
            row = [row, *(next(rows) for _ in range(round(BATCH_SHARE * len(maps)) - 1))]
            maps[row] = faults.shared_artefact(maps[row], strength)
        elif kind == "duplicate":
            row = [row, next(rows)]
            maps[row[0]] = maps[row[1]]
        elif kind == "lesion" and not cohort.has_space:
            distances = np.abs(np.arange(maps.shape[1]) - rng.integers(maps.shape[1]))
            maps[row] = faults.lesion(maps[row], strength, (distances < 35)[:, None, None])
        else:
            maps[row] = getattr(faults, kind)(maps[row], strength)
        labels[row] = kind
    return Cohort(maps, cohort.brain, cohort.has_space), labels


def planted_cohorts(name, seeds, grades=range(4)):
    """Every kind at every grade once per seed, with faults in about a tenth of the rows."""
    for seed in seeds:
        rng = np.random.default_rng(seed)
        clean = simulated(rng) if name == "simulated" else real(name)
        kinds = [
            kind for kind in (STRENGTHS if clean.has_space else WITHOUT_SPACE) if kind != "batch"
        ]
        n_cohorts = -(-len(kinds) // max(3, len(clean.maps) // 10))
        for grade in grades:
            for some in [*np.array_split(rng.permutation(kinds), n_cohorts), ["batch"]]:
                yield grade, *plant(clean, list(map(str, some)), grade, rng)
