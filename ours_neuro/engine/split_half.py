"""Run split-half PCA on an array, without the checks and verdicts that the commands add.

The method is that of Beaton and others (2018). The rows are split in two at random, each half
gets a PCA, and each half predicts the other's rows. This is repeated over many splits.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import ArrayMatrix, ColumnSource
from ours_neuro.declaration import require
from ours_neuro.engine.columns import column_medians, column_spreads
from ours_neuro.engine.planning import build_solver, choose_solver, solver_needs
from ours_neuro.engine.resampling import Request, count_reproducible, resample
from ours_neuro.engine.splits import MIN_HALF, draw_splits, smallest_halves, splits_from_indices
from ours_neuro.errors import DataError
from ours_neuro.options import FitOptions, Resources

# How many components are compared when the distances use all of them. Later ones seldom reproduce.
_COMPARED_BY_DEFAULT = 10
# A rough centre is the median of about this many rows, enough to outvote a few wild ones.
_ROWS_FOR_A_CENTRE = 7


@dataclass(frozen=True)
class SplitHalfResult:
    """Predicted distances, and how well the halves' components agree.

    Attributes
    ----------
    sd, md, od : array of shape (n_splits, n_rows)
        Each row's predicted score, Mahalanobis and orthogonal distance in each split.
    score_r2, loading_r2 : array of shape (n_compared, n_compared)
        The squared correlations between the halves' components: medians over the splits.
        The first ``n_components`` are compared, or else 10, as far as the halves' ranks allow.
    n_reproducible : int
        How many of the compared components are reproducible.
    solver : str
        The solver that was used.

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(20, 300))
    >>> split_half_pca(X, n_splits=10).od.shape
    (10, 20)
    """

    sd: np.ndarray
    md: np.ndarray
    od: np.ndarray
    score_r2: np.ndarray
    loading_r2: np.ndarray
    n_reproducible: int
    solver: str


def split_half_pca(
    X: Any,
    n_splits: int = FitOptions.n_splits,
    split_fraction: float = FitOptions.split_fraction,
    splits: Sequence[Sequence[int]] | None = None,
    n_components: int | None = None,
    scale: str = FitOptions.scale,
    random_state: int | np.random.Generator | np.random.RandomState | None = FitOptions.seed,
    *,
    solver: str = FitOptions.solver,
    n_jobs: int | None = None,
) -> SplitHalfResult:
    """Fit PCA on half the rows of ``X``, predict the other half's distances, and repeat.

    Parameters
    ----------
    X : NumPy, memory-mapped or Dask array
        Observations by features, all finite.
    n_splits : int
        How many splits to draw.
    split_fraction : float
        The first half's share of the rows.
    splits : sequence of sequences of int, or None
        Each split's first half as row indices, in place of drawing them.
    n_components : int or None
        How many components the distances use. None keeps every one.
    scale : {"none", "robust", "half"}
        "robust" divides each column once by its MAD. "half" divides each training half by its
        own standard deviations, which is much slower.
    random_state : int, generator or None
        The seed of the splits.
    solver : {"auto", "exact", "randomized", "sketch"}
        The last two are for large cohorts, and need ``n_components``.
    n_jobs : int or None
        Threads to use; None or -1 for every core. An active Dask ``Client`` takes over.

    Returns
    -------
    SplitHalfResult
        The distances in every split, and the reproducibility of the components.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 500)) + rng.normal(size=(40, 500))
    >>> X[7] += 3 * rng.normal(size=500)
    >>> result = split_half_pca(X, n_splits=50, n_components=2)
    >>> print(np.median(result.od, axis=0).argmax(), result.n_reproducible)
    7 2
    """
    if n_components is None:
        require(solver in ("auto", "exact"), "solver", "exact without n_components", solver)
        solver = "exact"
    seed = seed_from(random_state)
    options = FitOptions(
        n_splits=n_splits,
        split_fraction=split_fraction,
        n_components=n_components,
        scale=scale,
        solver=solver,
        seed=seed,
    )
    budget = Budget.of(Resources(nprocs=None if n_jobs == -1 else n_jobs))
    matrix = _CentredColumns(ArrayMatrix(_as_real_matrix(X)), robust_scale=scale == "robust")
    n_rows, n_features = matrix.shape

    if splits is None:
        in_first_half = draw_splits(n_rows, n_splits, split_fraction, np.random.default_rng(seed))
    else:
        in_first_half = splits_from_indices(splits, n_rows)
    all_rows = np.ones(n_rows, bool)
    if smallest_halves(in_first_half, all_rows).min() < MIN_HALF:
        raise DataError(f"Each half needs at least {MIN_HALF} rows; X has {n_rows} in all.")

    solver_name = choose_solver(matrix.shape, options, budget.share("model"))
    needs = solver_needs(solver_name, matrix.shape, options)
    budget = budget.admit(needs, f"the {solver_name} solver")
    built_solver = build_solver(matrix, solver_name, options, budget)

    request = Request(all_rows, n_components, n_compared=n_components or _COMPARED_BY_DEFAULT)
    resampled = resample(built_solver, in_first_half, request, budget)
    return SplitHalfResult(
        sd=resampled.sd,
        md=resampled.md,
        od=resampled.od,
        score_r2=np.median(resampled.score_r2, axis=0),
        loading_r2=np.median(resampled.loading_r2, axis=0),
        n_reproducible=count_reproducible(resampled.squared_cosines, n_features),
        solver=solver_name,
    )


def seed_from(random_state: int | np.random.Generator | np.random.RandomState | None) -> int:
    """Return an integer seed: the one given, one drawn from a generator, or a fresh one."""
    if isinstance(random_state, int | np.integer):
        return int(random_state)
    return int(np.random.default_rng(random_state).integers(2**32))


def _as_real_matrix(X: Any) -> Any:
    """Return X as a 2D array of real numbers, or raise a `DataError`. A Dask array stays lazy."""
    array = X if hasattr(X, "dask") else np.asarray(X)
    if array.ndim != 2 or array.dtype.kind not in "biuf" or 0 in array.shape:
        raise DataError(
            "X must be a real matrix of observations by features; got shape "
            f"{array.shape} and type {array.dtype}."
        )
    return array


@dataclass(frozen=True)
class _CentredColumns:
    """A matrix whose columns are centred on a median as they are read.

    Each half is centred again on its mean, so this centre only keeps the products precise. Any
    point inside the cloud of rows does that, but a mean would follow one wild row out of it.

    Attributes
    ----------
    source : ColumnSource
        The matrix as it was given.
    robust_scale : bool
        Whether each column is also divided by its MAD. That needs the median of all the rows;
        otherwise a few rows are enough.
    """

    source: ColumnSource
    robust_scale: bool

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    def columns(self, span: slice) -> np.ndarray:
        """Return the centred and perhaps scaled columns, in float64."""
        block = self.source.columns(span)
        step = 1 if self.robust_scale else max(1, len(block) // _ROWS_FOR_A_CENTRE)
        centred = block - column_medians(block[::step].astype(np.float64))

        if self.robust_scale:
            spreads = column_spreads(centred)
            centred /= np.where(spreads > 0, spreads, 1)
        return centred
