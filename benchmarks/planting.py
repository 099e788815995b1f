"""Real and simulated cohorts with planted faults, for the detection benchmarks."""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np

from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.detection.covariates import Study
from ours_neuro.detection.fit import fit_cohort
from ours_neuro.detection.kinds import kind_of_maps
from ours_neuro.detection.rules import rule_for
from ours_neuro.inputs.in_memory import stack_in_memory
from ours_neuro.options import FitOptions, Resources, VerdictOptions
from ours_neuro.simulation.cohorts import Brain, simulate_anatomy, simulate_maps
from ours_neuro.simulation.faults import Faults

DATA = Path(__file__).resolve().parents[2] / "shared/data"
BUDGET = Budget.of(Resources(1))  # the benchmarks run a cohort per core
CONTRASTS = ("friend", "heat", "rejection", "warmth")
REAL = {
    **{name: f"woo2014/{name}_*" for name in CONTRASTS},
    "t1_slabs": "t1_slabs/*.gz",
    "wager2008": "wager2008/*.hdr",
    "vbm20": "vbm20/*.gz",
}
# By the name of its method in Faults: the strengths, and the right diagnosis.
GROSS = {
    "noise": ((0.5, 1, 2), "noise"),
    "units": ((3, 10, 100), "scale"),
    "sign_flip": ((1,), "sign"),
    "left_right_flip": ((1,), "mirrored"),
    "misregistration": ((4, 6, 10), "misregistered"),
    "cut_field_of_view": ((0.05, 0.15, 0.3), "coverage"),
    "lesion": ((4, 6, 8), "focal"),
    "stripes": ((0.5, 1, 2), "stripes"),
    "over_smoothing": ((8, 10, 14), "blur"),
    "duplicate": ((1,), "duplicate"),
}
SUBTLE = {
    "misregistration": ((6,), "misregistered"),
    "rotation": ((8,), "misregistered"),
    "zoom": ((0.1,), "misregistered"),
    "left_right_flip": ((1,), "mirrored"),
    "signal_loss": ((0.2,), "signal-loss"),
    "slice_dropout": ((0.2,), "signal-loss"),
    "ripple": ((0.3,), "stripes"),
    "spikes": ((8,), "focal"),
    "ghost": ((0.3,), "other"),
    "clipping": ((0.03,), "values"),
    "rounding": ((0.5,), "values"),
    "thresholding": ((0.3,), "values"),
    "noise": ((0.3,), "noise"),
    "over_smoothing": ((6,), "blur"),
}
BATCH = {"batch": ((0.5, 1, 2), "batch")}
SETS = {"gross": GROSS, "subtle": SUBTLE, "batch": BATCH}
WITHOUT_SPACE = (
    "noise",
    "units",
    "sign_flip",
    "lesion",
    "duplicate",
    "batch",
    "clipping",
    "rounding",
    "thresholding",
)
FAULTY_SHARE, BATCH_SHARE = 0.12, 0.15


@dataclass
class Cohort:
    maps: np.ndarray
    brain: Brain

    @property
    def has_space(self):
        return self.maps.shape[2] > 1

    def stack(self, like=None):
        image_type = nib.Nifti1Image if self.has_space else nib.MGHImage
        return stack_in_memory(
            [image_type(each, self.brain.affine) for each in self.maps], like=like
        )

    def fit(self, n_splits=100):
        values, layout = self.stack()
        kind = kind_of_maps(layout)
        return fit_cohort(ArrayMatrix(values), kind, Study(), FitOptions(n_splits), BUDGET)


def judge(model, rows, rule="calibrated"):
    ids = list(map(str, range(len(model.support) + len(rows.scores))))
    return rule_for(VerdictOptions(rule), model, rows).classify(ids)


def simulated(name, rng, n_maps=100, n_voxels=12_000):
    """Contrast maps that are plain or heavy-tailed; or grey matter, skewed or from four sites."""
    brain = Brain.with_voxels(n_voxels)
    if name in ("plain", "heavy-tailed"):
        maps = simulate_maps(brain, n_maps, rng, heavy_tails=name != "plain")
    else:
        maps = simulate_anatomy(brain, n_maps, rng, {"skewed": 1, "multi-site": 4}[name])
    return Cohort(np.array(list(maps)), brain)


@cache
def real(name):
    if name == "sudmex":
        file = DATA / "sudmex/caudate_thickness.csv"
        values = np.loadtxt(file, np.float32, delimiter=",", skiprows=1, usecols=range(1, 6941))
        return Cohort(values[:, :, None, None], Brain(np.ones((6940, 1, 1), bool), np.eye(4)))
    images = [nib.squeeze_image(nib.load(file)) for file in sorted(DATA.glob(REAL[name]))]
    maps = np.nan_to_num([image.get_fdata(dtype=np.float32) for image in images])
    cohort = Cohort(maps, Brain(maps[0] != 0, images[0].affine))
    layout = cohort.stack()[1]
    return replace(cohort, brain=Brain(layout.space.volume(layout.mask), images[0].affine))


def plant(cohort, faults, rng):
    """A copy of the cohort with these (kind, strength) planted, and each row's kind or ""."""
    maps, labels = cohort.maps.copy(), np.full(len(cohort.maps), "", object)
    spoil, rows = Faults.for_cohort(cohort.brain, maps, rng), iter(rng.permutation(len(maps)))
    for kind, strength in faults:
        row = next(rows)
        if kind == "batch":
            row = [row, *(next(rows) for _ in range(round(BATCH_SHARE * len(maps)) - 1))]
            maps[row] = spoil.shared_artefact(maps[row], strength)
        elif kind == "duplicate":
            row = [row, next(rows)]
            maps[row[0]] = maps[row[1]]
        elif kind == "lesion" and not cohort.has_space:
            distances = np.abs(np.arange(maps.shape[1]) - rng.integers(maps.shape[1]))
            maps[row] = spoil.lesion(maps[row], strength, (distances < 35)[:, None, None])
        else:
            maps[row] = getattr(spoil, kind)(maps[row], strength)
        labels[row] = kind
    return Cohort(maps, cohort.brain), labels


def planted_cohorts(name, set_name, seed):
    """Every kind of the set at every strength once, with faults in about an eighth of the rows."""
    rng = np.random.default_rng(seed)
    clean = real(name) if name in (*REAL, "sudmex") else simulated(name, rng)
    kinds = {k: v for k, v in SETS[set_name].items() if clean.has_space or k in WITHOUT_SPACE}
    faults = [(kind, strength) for kind, (strengths, _) in kinds.items() for strength in strengths]
    at_once = 1 if set_name == "batch" else max(2, round(FAULTY_SHARE * len(clean.maps)))
    for some in np.array_split(rng.permutation(len(faults)), -(-len(faults) // at_once)):
        yield plant(clean, [faults[number] for number in some], rng)
