"""Split-half PCA of an array: the engine's public face."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import ArrayMatrix, ColumnSource
from ours_neuro.engine.columns import column_medians, column_spreads
from ours_neuro.engine.planning import build_solver, choose_solver, solver_needs
from ours_neuro.engine.resampling import Request, count_reproducible, resample
from ours_neuro.engine.splits import MIN_HALF, draw_splits, smallest_halves, splits_from_indices
from ours_neuro.errors import DataError
from ours_neuro.options import FitOptions, Resources, require

_COMPARED_BY_DEFAULT = 10
_ROWS_FOR_A_CENTRE = 7


@dataclass(frozen=True)
class SplitHalfResult:
    """Predicted distances, and how well the halves' components agree.

    Attributes
    ----------
    sd, md, od : array of shape (n_splits, n_rows)
        Each row's predicted score, Mahalanobis and orthogonal distance in each split.
    score_r2, loading_r2 : array of shape (L, L)
        The squared correlations between the halves' components: medians over the splits.
    n_reproducible : int
        How many of those L components are reproducible.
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
    options = FitOptions(n_splits, split_fraction, n_components, scale, solver, seed)
    budget = Budget.of(Resources(nprocs=None if n_jobs == -1 else n_jobs))
    matrix = _Centred(ArrayMatrix(_as_array(X)), scale == "robust")
    n_rows = matrix.shape[0]

    if splits is None:
        first = draw_splits(n_rows, n_splits, split_fraction, np.random.default_rng(seed))
    else:
        first = splits_from_indices(splits, n_rows)
    everyone = np.ones(n_rows, bool)
    if smallest_halves(first, everyone).min() < MIN_HALF:
        raise DataError(f"Each half needs at least {MIN_HALF} rows; X has {n_rows} in all.")

    name = choose_solver(matrix.shape, options, budget.share("model"))
    budget = budget.admit(solver_needs(name, matrix.shape, options), f"the {name} solver")
    built = build_solver(matrix, name, options, budget)
    request = Request(everyone, n_components, n_components or _COMPARED_BY_DEFAULT)
    result = resample(built, first, request, budget)
    return SplitHalfResult(
        result.sd,
        result.md,
        result.od,
        np.median(result.score_r2, axis=0),
        np.median(result.loading_r2, axis=0),
        count_reproducible(result.squared_cosines, matrix.shape[1]),
        name,
    )


def seed_from(random_state: int | np.random.Generator | np.random.RandomState | None) -> int:
    if isinstance(random_state, int | np.integer):
        return int(random_state)
    return int(np.random.default_rng(random_state).integers(2**32))


def _as_array(X: Any) -> Any:
    array = X if hasattr(X, "dask") else np.asarray(X)
    if array.ndim != 2 or array.dtype.kind not in "biuf" or 0 in array.shape:
        raise DataError(
            "X must be a real matrix of observations by features; got shape "
            f"{array.shape} and type {array.dtype}."
        )
    return array


@dataclass(frozen=True)
class _Centred:
    """Any point inside the cloud keeps the products precise; a mean would follow a wild row."""

    source: ColumnSource
    robust_scale: bool

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    def columns(self, span: slice) -> np.ndarray:
        block = self.source.columns(span)
        step = 1 if self.robust_scale else max(1, len(block) // _ROWS_FOR_A_CENTRE)
        centred = block - column_medians(block[::step].astype(np.float64))
        if self.robust_scale:
            spreads = column_spreads(centred)
            centred /= np.where(spreads > 0, spreads, 1)
        return centred
