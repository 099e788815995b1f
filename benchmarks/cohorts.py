"""Load real cohorts and simulate others, in memory and in the form that the rule takes."""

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
from ours_neuro.inputs.tables.protocol import without_acquisition_settings
from ours_neuro.inputs.tables.reading import read_tables, without_useless_columns
from ours_neuro.inputs.tables.rows import Table
from ours_neuro.model.kinds import Kind, kind_of_maps, kind_of_table
from ours_neuro.options import FitOptions, InputOptions, Resources, TableOptions, VerdictOptions
from ours_neuro.preparation.covariates import Study
from ours_neuro.simulation.cohorts import Brain, simulate_anatomy, simulate_maps
from ours_neuro.verdicts.rules import rule_for

# The real cohorts lie beside the checkout. docs/contributing.md gives their sources.
DATA = Path(__file__).resolve().parents[2] / "shared/data"
# Each fit gets one core, because the benchmarks run one cohort on each core.
BUDGET = Budget.of(Resources(nprocs=1))
# The fits use far fewer splits than the default, so that the scoreboard takes minutes.
N_SPLITS = 50
# Correlations are clipped to this magnitude, which keeps Fisher's z finite.
_MAX_CORRELATION = 0.9999

# The four contrasts of woo2014, which are of the same people.
CONTRASTS = ("friend", "heat", "rejection", "warmth")
# The files of each real cohort, as a glob under DATA.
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
    "MR-ART": "rated/mrart/group_T1w.tsv",
    "HCPh T1w": "rated/hcph/group_T1w.tsv",
    "HCPh BOLD": "rated/hcph/group_bold.tsv",
    "HCPh DWI": "rated/hcph/group_dwi.tsv",
}


@dataclass
class Sample:
    """A cohort that is ready to be fitted, with the truth about each row.

    Attributes
    ----------
    values : ndarray of shape (n_rows, n_features)
        The matrix to fit.
    kind : Kind
        The sort of data.
    truth : ndarray of shape (n_rows,)
        Each row's fault or ratings as text, or "" for a sound row.
    study : Study
        What is known about the rows, such as their covariates.
    scale : str
        The scaling of the columns, as ``--scale`` names it.
    baseline : ndarray of shape (n_rows,) or None
        What the field's one line of code ranks a rated cohort by. Higher is worse.
    """

    values: np.ndarray
    kind: Kind
    truth: np.ndarray
    study: Study = field(default_factory=Study)
    scale: str = "none"
    baseline: np.ndarray | None = None

    def fit(self):
        """Return the fitted model, with the causes of its suspect rows."""
        options = FitOptions(n_splits=N_SPLITS, scale=self.scale)
        matrix = ArrayMatrix(self.values)
        model, budget = measure_cohort(matrix, self.kind, self.study, options, budget=BUDGET)
        return with_causes(model, matrix, budget)


def judge(model, rule="calibrated"):
    """Return the rule's verdicts on the model's cohort. A row's id is its number."""
    rows = model.rows
    ids = [str(row) for row in range(len(model.support) + len(rows.scores))]
    return rule_for(VerdictOptions(rule=rule), model, rows).classify(ids)


def all_sound(n_rows):
    """Return the truth of a cohort without faults, as an array that can take longer text."""
    return np.full(n_rows, "", object)


@dataclass
class Maps:
    """A cohort of maps, in which faults can be planted before it becomes a ``Sample``.

    Attributes
    ----------
    maps : ndarray of shape (n_maps, nx, ny, nz)
        The volumes. Values on a surface have the shape ``(n_maps, n_vertices, 1, 1)``.
    brain : Brain
        The maps' mask and grid.
    """

    maps: np.ndarray
    brain: Brain

    @property
    def are_volumes(self):
        return self.maps.shape[2] > 1

    def load(self):
        """Read the maps as the product does, and return the masked matrix and its layout."""
        image_type = nib.Nifti1Image if self.are_volumes else nib.MGHImage
        images = [image_type(values, self.brain.affine) for values in self.maps]
        cohort = open_items(images, ids=None, options=InputOptions(), budget=BUDGET, min_maps=1)
        stack = load_stack(cohort, BUDGET, work_dir=None, later_needs=lambda *_: Needs())
        return stack.matrix.rows(np.arange(len(images))), stack.layout

    def sample(self, truth=None):
        """Return the maps as a ``Sample``. Without ``truth``, every row counts as sound."""
        values, layout = self.load()
        if truth is None:
            truth = all_sound(len(values))
        return Sample(values, kind_of_maps(layout), truth)


def simulated(name, rng, n_maps=100, n_voxels=12_000, n_sites=4):
    """Return the ``Maps`` of a clean simulated cohort.

    "plain" names Gaussian contrast maps, and "heavy-tailed" contrast maps with heavy tails.
    "skewed" names grey matter from one site, and "multi-site" grey matter from ``n_sites``.
    """
    brain = Brain.with_voxels(n_voxels)
    if name in ("plain", "heavy-tailed"):
        maps = simulate_maps(brain, n_maps, rng, heavy_tails=name == "heavy-tailed")
    else:
        maps = simulate_anatomy(brain, n_maps, rng, n_sites=n_sites if name == "multi-site" else 1)
    return Maps(np.array(list(maps)), brain)


@cache
def real_maps(name):
    """Return the ``Maps`` of a cohort in ``REAL_MAPS``, or of "sudmex", which is on a surface."""
    if name == "sudmex":
        thicknesses = np.float32(real_table("sudmex table").values)
        n_vertices = thicknesses.shape[1]
        surface = Brain(np.ones((n_vertices, 1, 1), bool), np.eye(4))
        return Maps(thicknesses[:, :, None, None], surface)

    images = [nib.load(file) for file in sorted(DATA.glob(REAL_MAPS[name]))]
    maps = np.nan_to_num([image.get_fdata(dtype="f4").reshape(image.shape[:3]) for image in images])
    affine = images[0].affine

    # The maps are loaded once with a provisional mask, to learn the mask that the product chooses.
    cohort = Maps(maps, Brain(maps[0] != 0, affine))
    _, layout = cohort.load()
    return replace(cohort, brain=Brain(layout.space.volume(layout.mask), affine))


@cache
def real_table(name):
    """Return the ``Table`` of a cohort in ``REAL_TABLES``."""
    files = sorted(DATA.glob(REAL_TABLES[name]))
    return without_useless_columns(without_acquisition_settings(read_tables(files)), name)


def table_of(columns):
    """Return a ``Table`` of an array or a dict of columns. Columns of text become categorical."""
    frame = pd.DataFrame(columns)
    categories = {}
    for name in frame.select_dtypes(exclude="number"):
        frame[name], levels = pd.factorize(frame[name])
        categories[name] = Category(ordinal=False, levels=list(levels))

    ids = Names(list(map(str, frame.index)))
    column_names = list(map(str, frame))
    return Table(ids, column_names, frame.to_numpy(float), categories=categories)


def table_sample(table, truth=None, covariates=None):
    """Return a ``Table`` as a ``Sample``. Without ``truth``, every row counts as sound."""
    study = Study(covariates or {}, cells=table.values)
    kind = kind_of_table(table, TableOptions(), correct_skew=True, study=study)
    if truth is None:
        truth = all_sound(len(table.ids))
    return Sample(kind.layout.transform(table.values), kind, truth, study=study, scale="robust")


@cache
def real_series(name):
    """Return the time series of "retest" or "rpn_rest", each ``(n_frames, n_parcels)``."""
    if name == "retest":
        # Only the first sessions are used, so that the scans are of different people.
        return [np.load(file).T for file in sorted(DATA.glob("retest/*ses-1.npy"))]
    files = sorted(DATA.glob("rpn_rest/timeseries/*.tsv"))
    return [pd.read_csv(file, sep="\t").to_numpy(float) for file in files]


def connectome_sample(series, truth=None):
    """Return the connectomes of a list of time series as a ``Sample``, in Fisher's z."""
    n_parcels = series[0].shape[1]
    upper_triangle = np.triu_indices(n_parcels, 1)
    with np.errstate(invalid="ignore", divide="ignore"):  # a constant parcel's edges are NaN
        correlations = np.array([np.corrcoef(run.T)[upper_triangle] for run in series])
    values = np.arctanh(correlations.clip(-_MAX_CORRELATION, _MAX_CORRELATION)).astype(np.float32)

    n_edges = values.shape[1]
    space = EdgeSpace((n_edges,), tuple(f"P{parcel}" for parcel in range(n_parcels)))
    kind = kind_of_maps(Layout(space, np.ones(n_edges, bool), zero_is_data=False))
    study = Study(n_frames=np.array([len(run) for run in series], float))
    if truth is None:
        truth = all_sound(len(series))
    return Sample(values, kind, truth, study)
