"""Real and simulated cohorts in memory, as the rule takes them."""

from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from ours_neuro.compute.budget import Budget, Needs
from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.detection.explaining import with_causes
from ours_neuro.detection.fit import measure_cohort
from ours_neuro.inputs.formats.parcels import EdgeSpace
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.inputs.images.stack import load_stack
from ours_neuro.inputs.objects.images import open_items
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.tables.categories import Category
from ours_neuro.inputs.tables.reading import read_tables, without_useless_columns
from ours_neuro.inputs.tables.rows import Table
from ours_neuro.model.kinds import Kind, kind_of_maps, kind_of_table
from ours_neuro.options import FitOptions, InputOptions, Resources, TableOptions, VerdictOptions
from ours_neuro.preparation.covariates import Study
from ours_neuro.simulation.cohorts import Brain, simulate_anatomy, simulate_maps
from ours_neuro.verdicts.rules import rule_for

DATA = Path(__file__).resolve().parents[2] / "shared/data"
BUDGET = Budget.of(Resources(1))  # the benchmarks run a cohort per core
N_SPLITS = 50
CONTRASTS = ("friend", "heat", "rejection", "warmth")
REAL_MAPS = {
    **{name: f"woo2014/{name}_*" for name in CONTRASTS},
    "woo2014 pooled": "woo2014/*.gz",
    "t1_slabs": "t1_slabs/*.gz",
    "wager2008": "wager2008/*.hdr",
    "vbm20": "vbm20/*.gz",
    "faces": "faces/*.gz",
    "pain21 betas": "pain21/*_beta.nii.gz",
    "pain21 z": "pain21/*_z.nii.gz",
    "adhd200 T1w": "adhd200/t1w/*.gz",
    "adhd200 BOLD": "adhd200/bold/*.gz",
}
REAL_TABLES = {
    "AOMIC FreeSurfer": "aomic/data-*",
    "AOMIC T1w": "aomic/group_T1w.tsv",
    "AOMIC BOLD": "aomic/group_bold.tsv",
    "IXI": "ixi/IXI_asegstats.tsv",
    "sudmex table": "sudmex/caudate*",
    "ABIDE MRIQC": "rated/abide_mriqc.tsv",
    "ABIDE FreeSurfer": "rated/abide_*table*",
}


@dataclass
class Sample:
    """A matrix to judge. ``truth`` has each row's fault, or "" for a sound row."""

    values: np.ndarray
    kind: Kind
    truth: np.ndarray
    study: Study = field(default_factory=Study)
    scale: str = "none"

    def fit(self):
        options = FitOptions(N_SPLITS, scale=self.scale)
        matrix = ArrayMatrix(self.values)
        model, budget = measure_cohort(matrix, self.kind, self.study, options, BUDGET)
        return with_causes(model, matrix, budget)


def judge(model, rows, rule="calibrated"):
    ids = list(map(str, range(len(model.support) + len(rows.scores))))
    return rule_for(VerdictOptions(rule), model, rows).classify(ids)


def sound(count):
    return np.full(count, "", object)


@dataclass
class Maps:
    maps: np.ndarray
    brain: Brain

    @property
    def has_space(self):
        return self.maps.shape[2] > 1

    def stack(self, like=None):
        image_type = nib.Nifti1Image if self.has_space else nib.MGHImage
        images = [image_type(each, self.brain.affine) for each in self.maps]
        cohort = open_items(images, None, InputOptions(), BUDGET, 1, like)
        stack = load_stack(cohort, BUDGET, None, lambda *_: Needs())
        return stack.matrix.rows(np.arange(len(images))), stack.layout

    def sample(self, truth=None):
        values, layout = self.stack()
        return Sample(values, kind_of_maps(layout), sound(len(values)) if truth is None else truth)


def simulated(name, rng, n_maps=100, n_voxels=12_000, n_sites=4):
    """Contrast maps that are plain or heavy-tailed; or grey matter, from one site or several."""
    brain = Brain.with_voxels(n_voxels)
    if name in ("plain", "heavy-tailed"):
        maps = simulate_maps(brain, n_maps, rng, heavy_tails=name != "plain")
    else:
        maps = simulate_anatomy(brain, n_maps, rng, n_sites if name == "multi-site" else 1)
    return Maps(np.array(list(maps)), brain)


@cache
def real_maps(name):
    if name == "sudmex":
        values = np.float32(real_table("sudmex table").values)
        brain = Brain(np.ones((values.shape[1], 1, 1), bool), np.eye(4))
        return Maps(values[:, :, None, None], brain)
    images = [nib.load(file) for file in sorted(DATA.glob(REAL_MAPS[name]))]
    maps = np.nan_to_num([each.get_fdata(dtype="f4").reshape(each.shape[:3]) for each in images])
    cohort = Maps(maps, Brain(maps[0] != 0, images[0].affine))
    layout = cohort.stack()[1]
    return replace(cohort, brain=Brain(layout.space.volume(layout.mask), images[0].affine))


@cache
def real_table(name):
    return without_useless_columns(read_tables(sorted(DATA.glob(REAL_TABLES[name]))), name)


def table_of(columns):
    """Text is categorical."""
    frame, categories = pd.DataFrame(columns), {}
    for name in frame.select_dtypes(exclude="number"):
        frame[name], levels = pd.factorize(frame[name])
        categories[name] = Category(False, list(levels))
    ids = Names(list(map(str, frame.index)))
    return Table(ids, list(map(str, frame)), frame.to_numpy(float), categories=categories)


def table_sample(table, truth=None, covariates=None):
    study = Study(covariates or {}, cells=table.values)
    kind = kind_of_table(table, TableOptions(), True, study)
    truth = sound(len(table.ids)) if truth is None else truth
    return Sample(kind.layout.transform(table.values), kind, truth, study, "robust")


@cache
def real_series(name):
    """A row for each frame."""
    if name == "retest":  # the first sessions, so that the scans are of different people
        return [np.load(file).T for file in sorted(DATA.glob("retest/*ses-1.npy"))]
    files = sorted(DATA.glob("rpn_rest/timeseries/*.tsv"))
    return [pd.read_csv(file, sep="\t").to_numpy(float) for file in files]


def connectome_sample(series, truth=None):
    count = series[0].shape[1]
    with np.errstate(invalid="ignore", divide="ignore"):
        edges = np.array([np.corrcoef(each.T)[np.triu_indices(count, 1)] for each in series])
    space = EdgeSpace(edges.shape[1:], tuple(f"P{n}" for n in range(count)))
    kind = kind_of_maps(Layout(space, np.ones(edges.shape[1], bool), False))
    study = Study(n_frames=np.array([len(each) for each in series], float))
    values = np.arctanh(edges.clip(-0.9999, 0.9999)).astype(np.float32)
    return Sample(values, kind, sound(len(series)) if truth is None else truth, study)
