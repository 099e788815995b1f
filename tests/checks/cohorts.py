"""Known inputs for the checks: single rows made by hand, and small cohorts with planted faults.

Each cohort is built and measured once, however many tests look at it.
"""

from dataclasses import MISSING, dataclass, fields
from functools import cache

import numpy as np
from scipy import ndimage

from ours_neuro.checks.base import CohortFit
from ours_neuro.checks.row import Moments, Others, Reference, Row
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.detection.fit import measure_cohort
from ours_neuro.inputs.formats.nifti import VolumeSpace
from ours_neuro.inputs.formats.parcels import EdgeSpace
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.model.fitted import Model
from ours_neuro.model.kinds import Connectomes, Surfaces, Volumes
from ours_neuro.options import FitOptions, Resources
from ours_neuro.preparation.columns import Columns
from ours_neuro.preparation.covariates import Study
from ours_neuro.verdicts.findings import check_results_of

BUDGET = Budget.of(Resources(nprocs=1))
N_CLEAN = 40  # the first rows of each cohort; the planted faults come after them


def make_row(values, *, centre=0.0, residual=None, coverage=1.0, grid=None, network=None):
    """Return a row with these values, in a cohort whose typical row is ``centre``.

    NaN is a missing value. Every feature has the same spread, and one prepared unit is 1. Unless
    a ``residual`` is given, the components predict nothing of the row.
    """
    values = np.asarray(values, float)
    ones = np.ones(len(values))
    missing = np.isnan(values)
    deviation = np.where(missing, 0, values - centre)

    n_rows = 100
    moments = Moments(n_rows, 0 * ones, squares=n_rows * ones, smooth_squares=n_rows * ones)
    return Row(
        raw=values,
        deviation=deviation,
        residual=deviation if residual is None else np.where(missing, 0, residual),
        missing=missing,
        gain=1.0,
        inflation=1.0,
        covariate_effects=0.0,
        reference=Reference(
            centre * ones, coverage * ones, moments, scale=ones, grid=grid, network=network
        ),
        others=Others(moments),
    )


def make_fit(**known):
    """Return a ``CohortFit`` that has only these fields, so a check can use no other."""
    absent = {field.name: None for field in fields(CohortFit) if field.default is MISSING}
    return CohortFit(**absent | known)


def nearest_rows(check, rows, groups=None):
    """Return each row's highest correlation and its partner, as a duplicate check finds them."""
    sketches = np.array([check.count_sketch(row) for row in rows])
    statistics, partners = check.compare(sketches, groups)
    return 1 - np.exp(-statistics[check.key]), partners[check.key]


@dataclass(frozen=True)
class Cohort:
    """A measured cohort. ``planted`` gives the row of each fault by its name."""

    model: Model
    planted: dict[str, int]

    def statistic(self, key):
        """Return a statistic of every row."""
        return self.model.rows.statistics.values[key]

    def clean(self, key):
        """Return a statistic of the clean rows."""
        return self.statistic(key)[:N_CLEAN]

    def value(self, key, fault):
        """Return a statistic of the row that has this fault."""
        return self.statistic(key)[self.planted[fault]]

    def result(self, check, fault):
        """Return what a check, or its class, found in the row that has this fault."""
        rows = self.model.rows
        row = self.planted[fault]
        results = check_results_of(
            self.model, rows.statistics, rows.significance, row, rows.subgroups[row]
        )
        return results[check.name]


def measure(values, kind, planted=None, study=None, **options):
    """Return the measured cohort of a matrix of shape (n_rows, n_features)."""
    fit_options = FitOptions(n_splits=20, **options)
    model, _ = measure_cohort(ArrayMatrix(values), kind, study or Study(), fit_options, BUDGET)
    return Cohort(model, planted or {})


def with_faults(make_clean_row, faults):
    """Return the clean rows and then one row for each fault, and the row of each fault by name."""
    rows = [make_clean_row() for _ in range(N_CLEAN)]
    planted = {}
    for name, spoil in faults.items():
        planted[name] = len(rows)
        rows.append(spoil(make_clean_row()))
    return rows, planted


def map_kind(n_features):
    """Return the kind of dense maps that have no grid."""
    return Surfaces(Columns([f"V{index + 1}" for index in range(n_features)]))


# Volumes fill a box of 4 mm voxels, whose axes run to the right, to the front and upwards.
SHAPE = (28, 32, 24)
SPOT = (8, 20, 14)  # the voxel about which the local faults are planted
DIM_SLICE = 9  # an axial one
STRIPE_CYCLES = (8, 10, 6)  # across the box, along each axis
GHOST_LAG = 11  # voxels from back to front


def volume_kind():
    """Return the kind of those volumes, with the midline in the middle of the box."""
    affine = np.diag([4.0, 4, 4, 1])
    affine[:3, 3] = -2 * (np.array(SHAPE) - 1)
    space = VolumeSpace(SHAPE, affine.tolist(), code=4)
    return Volumes(Layout(space, np.ones(np.prod(SHAPE), bool), zero_is_data=False))


def features_of(volume):
    return volume.ravel(order="F")


def voxel_of(feature):
    return np.unravel_index(feature, SHAPE, order="F")


def voxels_from_spot(feature):
    return np.linalg.norm(np.subtract(voxel_of(feature), SPOT))


def smooth_noise(rng, sigma):
    """Return a volume of noise with an SD of 1, smoothed by ``sigma`` voxels."""
    noise = ndimage.gaussian_filter(rng.normal(size=SHAPE), sigma, mode="wrap")
    return noise / noise.std()


def stripes(cycles):
    """Return a volume of a unit sine wave that has so many cycles along each axis."""
    phases = np.tensordot(np.divide(cycles, SHAPE), np.indices(SHAPE), axes=1)
    return np.sin(2 * np.pi * phases)


@cache
def volumes():
    """Return a cohort of volumes that share their anatomy, with one fault in each of the last."""
    rng = np.random.default_rng(0)
    level = 10
    anatomy = level + smooth_noise(rng, 1.5)
    x, y, z = np.indices(SHAPE)
    from_spot = np.sqrt((x - SPOT[0]) ** 2 + (y - SPOT[1]) ** 2 + (z - SPOT[2]) ** 2)

    def scan():
        return anatomy + 0.2 * smooth_noise(rng, 1) + 0.1 * rng.normal(size=SHAPE)

    def blob(sigma):
        return np.exp(-((from_spot / sigma) ** 2) / 2)

    def moved(volume, matrix=None, shift=0):
        """Return the volume moved by ``matrix`` about its middle, and by ``shift`` voxels."""
        inverse = np.eye(3) if matrix is None else np.linalg.inv(matrix)
        middle = (np.array(SHAPE) - 1) / 2
        offset = middle - inverse @ (middle + shift)
        return ndimage.affine_transform(volume, inverse, offset, mode="nearest")

    turn = np.array([[1, -0.05, 0], [0.05, 1, 0], [0, 0, 1]])  # 3 degrees about the vertical
    faults = {
        "blob": lambda volume: volume + 3 * blob(2),
        "spike": lambda volume: np.where(from_spot == 0, volume + 4, volume),
        "dim slice": lambda volume: np.where(z == DIM_SLICE, 0.9 * volume, volume),
        "flat patch": lambda volume: np.where(from_spot < 5, level, volume),
        "wrong patch": lambda volume: np.where(from_spot < 5, 2 * level - volume, volume),
        "gain field": lambda volume: level + (volume - level) * np.exp(y / SHAPE[1] - 0.5),
        "mirrored": lambda volume: volume[::-1],
        "moved forwards": lambda volume: moved(volume, shift=[0, 0.5, 0]),
        "moved backwards": lambda volume: moved(volume, shift=[0, -0.5, 0]),
        "turned": lambda volume: moved(volume, matrix=turn),
        "enlarged": lambda volume: moved(volume, matrix=1.04 * np.eye(3)),
        "stripes": lambda volume: volume + 0.1 * stripes(STRIPE_CYCLES),
        "ghost": lambda volume: volume + 0.3 * np.roll(volume - level, GHOST_LAG, axis=1),
        "brighter": lambda volume: 1.5 * volume,
    }
    rows, planted = with_faults(scan, faults)
    values = np.array([features_of(volume) for volume in rows], np.float32)
    return measure(values, volume_kind(), planted)


N_PARCELS = 30
ODD_PARCEL = 7


def connectome_kind():
    """Return the kind of connectomes whose parcels are named P0, P1 and so on."""
    n_edges = N_PARCELS * (N_PARCELS - 1) // 2
    space = EdgeSpace((n_edges,), tuple(f"P{parcel}" for parcel in range(N_PARCELS)))
    return Connectomes(Layout(space, np.ones(n_edges, bool), zero_is_data=False))


def edges_of(parcel):
    """Return True for each edge that touches the parcel."""
    first, second = np.triu_indices(N_PARCELS, 1)
    return (first == parcel) | (second == parcel)


@cache
def connectomes():
    """Return a cohort of connectomes from runs of 200 frames, but for the short one."""
    rng = np.random.default_rng(0)
    is_odd = edges_of(ODD_PARCEL)
    typical = rng.normal(0.3, 0.3, len(is_odd))

    def noise(size):
        return rng.normal(0, size, len(is_odd))

    faults = {
        "raised parcel": lambda edges: edges + 0.2 * is_odd,
        "noisy parcel": lambda edges: edges + noise(0.5) * is_odd,
        "reversed parcel": lambda edges: np.where(is_odd, 0.6 - edges, edges),
        "short run": lambda edges: edges,
    }
    rows, planted = with_faults(lambda: typical + noise(0.1), faults)
    n_frames = np.full(len(rows), 200.0)
    n_frames[planted["short run"]] = 50
    return measure(np.array(rows), connectome_kind(), planted, Study(n_frames=n_frames))
