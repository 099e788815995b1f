"""Decide before any long work whether a cohort can be fitted, by which solver, in how much memory.

The estimates are upper bounds, which benchmarks/memory.py compares with measured peaks. The
counts of maps and bytes below are therefore allowances, and not exact tallies.
"""

import numpy as np

from ours_neuro.compute.budget import Budget, Needs
from ours_neuro.declaration import require
from ours_neuro.engine.planning import choose_solver, solver_needs
from ours_neuro.errors import DataError
from ours_neuro.model.kinds import Kind
from ours_neuro.options import FitOptions
from ours_neuro.preparation.sampler import sampled_pairs

# The smallest cohort, which leaves four rows to each half.
MIN_OBSERVATIONS = 8
# The largest cohort. The search for duplicates grows with the square of its size.
_MAX_OBSERVATIONS = 1_000_000
# The most rows with which each check compares a row. Their feature maps are all held at once.
MAX_REFERENCE_ROWS = 200
# The splits of a quick trial run, such as those that choose the support.
TRIAL_SPLITS = 50
# About how many values of each distance are kept, over all rows and splits: 32 MiB.
_KEPT_DISTANCES = 2**22

# The saved basis has about this many values, which is 16 MiB, within the two limits on its rank.
_BASIS_VALUES = 2**22
_MIN_BASIS_RANK = 32  # above the 20 components that are kept at most by default
_MAX_BASIS_RANK = 200  # the rank of the sketch solver's embedding

_FLOAT32_BYTES = 4  # maps are held in single precision
_FLOAT64_BYTES = 8  # and distances in double precision
_MAPS_HELD = 48  # the centre, spreads, moments, loadings and the grid's tables
_MAPS_PER_COMPONENT = 4  # beyond those, for each component that the user asks for
_MAPS_PER_TASK = 96  # a chunk of rows, their predictions and the checks' temporaries
_COARSE_MAPS_PER_ROW = 4  # the feature maps of a dense volume, counted in coarse maps
_MAX_COARSE_VOXELS = 40_000  # the size of one such coarse map
_SAMPLE_COPIES = 6  # of the sampled voxels, while subgroups are looked for
_BYTES_PER_SPLIT = 8_000  # its R² matrices

# Each row has a count sketch, statistics and a line in the outputs. They take this much at most,
_MAX_BYTES_PER_ROW = 8_000
# and in a narrow table, a fixed part
_MIN_BYTES_PER_ROW = 2000
# plus this much for each column.
_BYTES_PER_CELL = 10


def plan_fit(
    shape: tuple[int, int], kind: Kind, options: FitOptions, budget: Budget
) -> tuple[str, Needs]:
    """Return the solver's name and the memory needed to fit ``(n_rows, n_features)`` values.

    Raises if the cohort is too small or too large, or cannot give the components that are asked
    for. Whether the memory is there is left to ``Budget.admit``.
    """
    _require_fittable(shape, options)
    held_bytes = _held_bytes(shape, kind, options)
    solver_name = choose_solver(shape, options, budget.share("model") - held_bytes)
    needs = row_needs(shape[1]) + Needs(held_bytes) + solver_needs(solver_name, shape, options)
    return solver_name, needs


def require_few_observations(n_rows: int) -> None:
    """Refuse a cohort that is too large."""
    if n_rows > _MAX_OBSERVATIONS:
        raise DataError(
            f"{n_rows:,} observations are too many: give at most {_MAX_OBSERVATIONS:,}."
        )


def _require_fittable(shape: tuple[int, int], options: FitOptions) -> None:
    """Raise if the number of rows is out of range, or too small for ``options.n_components``."""
    n_rows, n_features = shape
    if n_rows < MIN_OBSERVATIONS:
        raise DataError(f"{n_rows} observations are too few: give at least {MIN_OBSERVATIONS}.")
    require_few_observations(n_rows)

    # The smaller half limits the rank, and centring it takes away one dimension.
    smaller_fraction = min(options.split_fraction, 1 - options.split_fraction)
    max_components = max(0, min(int(n_rows * smaller_fraction) - 1, n_features))
    n_components = options.n_components or 0
    require(
        n_components <= max_components,
        "n_components",
        f"at most {max_components} for this cohort",
        n_components,
    )


def _held_bytes(shape: tuple[int, int], kind: Kind, options: FitOptions) -> int:
    """Return the most bytes that a fit holds, apart from its data, its solver and its tasks."""
    n_rows, n_features = shape

    # The factors of 2 allow for one copy. There are three distances, and a split takes one byte.
    distances = 2 * 3 * _FLOAT64_BYTES * min(options.n_splits, kept_splits(n_rows))
    splits = 2 * options.n_splits
    results = min(_MAX_BYTES_PER_ROW, _BYTES_PER_CELL * n_features + _MIN_BYTES_PER_ROW)
    held = n_rows * (distances + splits + results)

    n_components = options.n_components or 0
    n_maps = 2 * basis_rank(shape) + _MAPS_HELD + _MAPS_PER_COMPONENT * n_components
    held += _FLOAT32_BYTES * n_features * n_maps
    held += _BYTES_PER_SPLIT * options.n_splits

    n_reference_rows = min(n_rows, MAX_REFERENCE_ROWS)
    held += _FLOAT32_BYTES * _feature_map_values(kind, n_features) * n_reference_rows

    if kind.dense:
        # The search for subgroups ends before the rest begins, so the two do not add up.
        n_sampled = 2 * sampled_pairs(shape)
        held = max(held, _FLOAT32_BYTES * _SAMPLE_COPIES * n_rows * n_sampled)
    return held


def _feature_map_values(kind: Kind, n_features: int) -> int:
    """Return how many values the feature maps of one reference row hold."""
    if not kind.grid:
        return n_features  # its z-map, whole
    if not kind.dense:
        return 0  # the checks of sparse maps make none
    return _COARSE_MAPS_PER_ROW * min(n_features, _MAX_COARSE_VOXELS)


def row_needs(n_features: int) -> Needs:
    """Return the memory that a task needs to check rows or make their maps, after the PCA."""
    return Needs(task=_FLOAT32_BYTES * n_features * _MAPS_PER_TASK)


def basis_rank(shape: tuple[int, int]) -> int:
    """Return how many of the embedding's directions are kept as maps, at most."""
    n_rows, n_features = shape
    return min(n_rows, int(np.clip(_BASIS_VALUES // n_features, _MIN_BASIS_RANK, _MAX_BASIS_RANK)))


def kept_splits(n_rows: int) -> int:
    """Return from how many splits the distances are kept, so that their memory stays bounded."""
    return max(TRIAL_SPLITS, _KEPT_DISTANCES // n_rows)
