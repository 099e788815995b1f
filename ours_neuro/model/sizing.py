"""Before any long work: whether a cohort can be fitted, by which solver, in how much memory.

The estimates are upper bounds, which benchmarks/memory.py holds against measured peaks.
"""

import numpy as np

from ours_neuro.compute.budget import Budget, Needs
from ours_neuro.engine.planning import choose_solver, solver_needs
from ours_neuro.errors import DataError
from ours_neuro.model.kinds import Kind
from ours_neuro.options import FitOptions, require
from ours_neuro.preparation.subgroups import sampled_pairs

MIN_OBSERVATIONS = 8
MAX_REFERENCE_ROWS = 200
TRIAL_SPLITS = 50
_KEPT_DISTANCES = 2**22
_MAX_OBSERVATIONS = 1_000_000  # the search for duplicates grows with its square
_BASIS_VALUES, _BASIS_RANKS = 2**22, (32, 200)
_MAPS_HELD = 48  # the centre, spreads, moments, loadings and the grid's tables
_MAPS_PER_TASK = 96  # a batch of rows, their predictions and the checks' temporaries
_VIEWS, _COARSE_VOXELS = 4, 40_000
_SAMPLE_COPIES = 6
_BYTES_PER_ROW = 8_000  # its fingerprint, statistics and line of the outputs
_BYTES_PER_SPLIT = 8_000  # its R² matrices


def plan_fit(
    shape: tuple[int, int], kind: Kind, options: FitOptions, budget: Budget
) -> tuple[str, Needs]:
    n_rows, n_features = shape
    if n_rows < MIN_OBSERVATIONS:
        raise DataError(f"{n_rows} observations are too few: give at least {MIN_OBSERVATIONS}.")
    if n_rows > _MAX_OBSERVATIONS:
        raise DataError(
            f"{n_rows:,} observations are too many: give at most {_MAX_OBSERVATIONS:,}."
        )
    smaller = min(options.split_fraction, 1 - options.split_fraction)
    most = max(0, min(int(n_rows * smaller) - 1, n_features))
    wanted = options.n_components or 0
    require(wanted <= most, "n_components", f"at most {most} for this cohort", wanted)

    n_maps = 2 * basis_rank(shape) + _MAPS_HELD + 4 * wanted
    # Without a grid, each reference row's z-map is held whole; with one, a few coarse views.
    field_values = (
        _VIEWS * kind.dense * min(n_features, _COARSE_VOXELS) if kind.grid else n_features
    )
    distances = 2 * 3 * 8 * min(options.n_splits, kept_splits(n_rows))
    held = n_rows * (distances + 2 * options.n_splits + min(_BYTES_PER_ROW, 10 * n_features + 2000))
    held += 4 * n_features * n_maps + _BYTES_PER_SPLIT * options.n_splits
    held += 4 * field_values * min(n_rows, MAX_REFERENCE_ROWS)
    if kind.dense:  # the search for subgroups ends before the rest begins
        held = max(held, 4 * _SAMPLE_COPIES * n_rows * 2 * sampled_pairs(shape))
    name = choose_solver(shape, options, budget.share("model") - held)
    return name, row_needs(n_features) + Needs(held) + solver_needs(name, shape, options)


def row_needs(n_features: int) -> Needs:
    """To check rows or make their maps, once the cohort is fitted."""
    return Needs(task=4 * n_features * _MAPS_PER_TASK)


def basis_rank(shape: tuple[int, int]) -> int:
    """How many of the embedding's directions are kept as maps."""
    return min(shape[0], int(np.clip(_BASIS_VALUES // shape[1], *_BASIS_RANKS)))


def kept_splits(n_rows: int) -> int:
    """From how many splits the distances are kept."""
    return max(TRIAL_SPLITS, _KEPT_DISTANCES // n_rows)
