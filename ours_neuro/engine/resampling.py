"""Fit a PCA to one half of the rows and predict the other half, over many splits.

A row that takes part in a PCA can pull a component towards itself, and then looks normal. In the
split-half resampling of Beaton and others (2018), each row's score, Mahalanobis and orthogonal
distances (SD, MD and OD) therefore come from the half that it is not in. The agreement between
the two halves also shows which components are reproducible. docs/method.md has the formulas.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ours_neuro.compute.budget import MIB, Budget
from ours_neuro.compute.matrix import even_spans, spans
from ours_neuro.compute.stopping import raise_if_stopped
from ours_neuro.compute.tasks import run_tasks, worker_count
from ours_neuro.engine.decomposition import reciprocal
from ours_neuro.engine.halves import Halves, first_halves, partners, second_halves
from ours_neuro.engine.products import FLOAT64_BYTES
from ours_neuro.engine.solvers import Solver
from ours_neuro.engine.splits import smallest_halves

# A chunk of splits whose arrays take about this much stays in the processor's cache.
_CACHED_CHUNK_BYTES = 8 * MIB
# A chunk has at least this many splits if memory allows, as that many can share a pass over rows.
_EFFICIENT_CHUNK_SPLITS = 6
# With more tasks than workers, a slow worker holds the others up for less long.
_TASKS_PER_WORKER = 2
# An allowance, in copies of the embedding, for each task that returns centres and fitted parts.
_FITTED_TASK_COPIES = 8
# Fitted parts are added up this many rows at a time, which keeps the temporaries small.
_ROWS_AT_ONCE = 2048
# With more rows than this, the fitted parts are multiplied in float32. They only become float32
# maps, and for many rows they would take a third of the time.
_FLOAT32_ABOVE_ROWS = 2048
# A difference of squares below this share of the squares themselves is rounding error.
_ROUNDING = 1e-13
# The squared cosine from which a component is reproducible. It is an angle of 60 degrees.
_REPRODUCIBLE_FROM = 0.25


@dataclass(frozen=True)
class Request:
    """What to compute from each split.

    Attributes
    ----------
    support : boolean array of shape (n_rows,)
        The rows that the halves are trained on. The other rows are only predicted.
    n_components : int or None
        How many components the distances and the fitted parts use. None means all.
    n_compared : int
        How many components are compared between the halves, if the rank allows so many.
    with_fitted : bool
        Whether to compute the ``centres`` and ``fitted`` of `Resampled`.
    max_distances : int or None
        Distances are kept from only the first so many splits, to bound the memory.
    """

    support: np.ndarray
    n_components: int | None
    n_compared: int
    with_fitted: bool = False
    max_distances: int | None = None


@dataclass(frozen=True)
class Resampled:
    """The held-out distances, and the agreement between the halves, in each split.

    Attributes
    ----------
    sd, md, od : array of shape (n_splits, n_rows)
        Each row's distances from the half that it is not in. `Request.max_distances` may limit
        the number of splits.
    score_r2 : array of shape (n_splits, n_compared, n_compared)
        The squared correlations between a half's scores (rows) and those that the other half
        predicts for it (columns), averaged over the two halves.
    loading_r2, squared_cosines : array of shape (n_splits, n_compared, n_compared)
        The squared correlations and cosines between the two halves' loadings.
    centres : array of shape (n_rows, n_dimensions)
        For each row, the mean centre of the halves that held it out, in the embedding.
    fitted : array of shape (n_rows, n_dimensions)
        The mean of the row's projections on those halves' components, each from that half's
        centre. The row's held-out prediction is ``centres + fitted``. Unless `Request.with_fitted`
        was set, both arrays have no columns.
    """

    sd: np.ndarray
    md: np.ndarray
    od: np.ndarray
    score_r2: np.ndarray
    loading_r2: np.ndarray
    squared_cosines: np.ndarray
    centres: np.ndarray
    fitted: np.ndarray


@dataclass(frozen=True)
class _Plan:
    """The sizes that all the tasks share.

    Attributes
    ----------
    n_kept, n_compared : int
        The request's numbers of components, cut down to what the halves' ranks allow.
    n_fitted : int
        The larger of those two.
    chunk_size : int
        How many splits are fitted at once.
    """

    n_kept: int
    n_compared: int
    n_fitted: int
    chunk_size: int


def resample(
    solver: Solver, in_first_half: np.ndarray, request: Request, budget: Budget
) -> Resampled:
    """Fit both halves of every split, in parallel, and return what the request asks for.

    ``in_first_half`` has shape ``(n_splits, n_rows)``, and is True where a row is in a split's
    first half.
    """
    n_splits = len(in_first_half)
    n_tasks = _TASKS_PER_WORKER * worker_count(budget)
    if request.with_fitted:  # every task returns sums as large as the embedding
        task_bytes = _FITTED_TASK_COPIES * solver.embedding.coordinates.nbytes
        n_tasks = max(1, min(n_tasks, budget.share("model") // task_bytes))

    plan = _make_plan(solver, in_first_half, request, budget)
    task = partial(_run_task, solver, in_first_half, request, plan)
    parts = run_tasks(task, even_spans(n_splits, n_tasks), budget, "Splits")
    return _merge(parts, n_splits)


def _make_plan(
    solver: Solver, in_first_half: np.ndarray, request: Request, budget: Budget
) -> _Plan:
    """Return the numbers of components that the halves allow, and a chunk size that fits a task."""
    n_dimensions = solver.embedding.coordinates.shape[1]
    smallest_half = int(smallest_halves(in_first_half, request.support).min())
    largest_half = np.count_nonzero(request.support) - smallest_half

    # Centring costs a half one rank. A compared component must exist in every half.
    n_compared = max(1, min(request.n_compared, n_dimensions, smallest_half - 1))
    n_kept = min(n_dimensions, largest_half - 1)
    if request.n_components is not None:
        n_kept = min(request.n_components, n_kept)
    n_fitted = max(n_kept, n_compared)

    split_bytes = 2 * solver.bytes_per_half(n_fitted)
    best_size = max(_EFFICIENT_CHUNK_SPLITS, _CACHED_CHUNK_BYTES // split_bytes)
    chunk_size = max(1, min(budget.per_task // split_bytes, best_size))
    return _Plan(n_kept=n_kept, n_compared=n_compared, n_fitted=n_fitted, chunk_size=chunk_size)


def _merge(parts: list[Resampled], n_splits: int) -> Resampled:
    """Return the tasks' results as one, with their sums over the splits turned into means."""
    centres = np.zeros_like(parts[0].centres)
    fitted = np.zeros_like(parts[0].fitted)
    for part in parts:
        centres += part.centres
        fitted += part.fitted
    centres /= n_splits
    fitted /= n_splits

    return Resampled(
        sd=np.concatenate([part.sd for part in parts]),
        md=np.concatenate([part.md for part in parts]),
        od=np.concatenate([part.od for part in parts]),
        score_r2=np.concatenate([part.score_r2 for part in parts]),
        loading_r2=np.concatenate([part.loading_r2 for part in parts]),
        squared_cosines=np.concatenate([part.squared_cosines for part in parts]),
        centres=centres,
        fitted=fitted,
    )


def _run_task(
    solver: Solver, all_splits: np.ndarray, request: Request, plan: _Plan, span: slice
) -> Resampled:
    """Return the results of a span of the splits. Its ``centres`` and ``fitted`` are still sums."""
    splits = all_splits[span]
    embedding = solver.embedding
    n_rows = len(embedding.coordinates)
    n_splits_with_distances = request.max_distances or len(all_splits)

    distances = [np.zeros((3, 0, n_rows))]  # so that a task that keeps none has the right shape
    agreements = []
    projections = _ProjectionSum(embedding.coordinates) if request.with_fitted else None
    for chunk in spans(len(splits), plan.chunk_size):
        raise_if_stopped()
        in_half = _half_masks(splits[chunk])
        training = in_half & request.support

        n_distances_left = n_splits_with_distances - (span.start + chunk.start)
        if n_distances_left <= 0:
            solver = solver.with_lower_precision()
        halves = _fit_halves(solver, training, request, plan)

        if n_distances_left > 0:
            chunk_distances = _held_out_distances(halves, splits[chunk], plan.n_kept)
            distances.append(chunk_distances[:, :n_distances_left])
        agreements.append(_compare_halves(halves, training, plan.n_compared, embedding.n_features))
        if projections is not None and plan.n_kept > 0:
            projections.add(halves, is_held_out=~in_half, n_components=plan.n_kept)
        del halves  # or two chunks would be in memory during the next fit

    if projections is None:
        fitted = np.zeros((n_rows, 0))
        centres = np.zeros((n_rows, 0))
    else:
        fitted = projections.finish()
        centres = _sum_centres(embedding.coordinates, splits, request.support)

    sd, md, od = np.concatenate(distances, axis=1)
    score_r2, loading_r2, squared_cosines = np.concatenate(agreements, axis=1)
    return Resampled(
        sd=sd,
        md=md,
        od=od,
        score_r2=score_r2,
        loading_r2=loading_r2,
        squared_cosines=squared_cosines,
        centres=centres,
        fitted=fitted,
    )


def _half_masks(in_first_half: np.ndarray) -> np.ndarray:
    """Return masks of shape ``(2 * n_splits, n_rows)``: each split's first half, then its other."""
    n_rows = in_first_half.shape[1]
    return np.stack([in_first_half, ~in_first_half], axis=1).reshape(-1, n_rows)


def _fit_halves(solver: Solver, training: np.ndarray, request: Request, plan: _Plan) -> Halves:
    """Return the halves' PCAs, without fitting every component where the solver can avoid that."""
    if request.n_components is None and not request.with_fitted:
        halves = solver.fit_untruncated(training, plan.n_compared)
        if halves is not None:
            return halves
    return solver.fit(training, plan.n_fitted)


def _held_out_distances(halves: Halves, in_first_half: np.ndarray, n_kept: int) -> np.ndarray:
    """Return each row's SD, MD and OD from the half that it is not in, as (3, n_splits, n_rows)."""
    if halves.untruncated_squares is not None:
        squared_sd, squared_md = halves.untruncated_squares
    elif n_kept == 0:
        squared_sd = squared_md = np.zeros_like(halves.squared_deviations)
    else:
        # Both are weighted sums of the squared scores, so one product gives the two.
        md_weights = reciprocal(halves.eigenvalues[:, :n_kept])
        weights = np.stack([np.ones_like(md_weights), md_weights], axis=1)
        squared_sd, squared_md = (weights @ halves.scores[:, :n_kept] ** 2).transpose(1, 0, 2)

    squared_od = halves.squared_deviations - squared_sd
    squared_od[squared_od < _ROUNDING * np.abs(halves.squared_deviations)] = 0

    squares = np.stack([squared_sd, squared_md, squared_od])
    from_first_half = squares[:, 0::2]
    from_second_half = squares[:, 1::2]
    return np.sqrt(np.where(in_first_half, from_second_half, from_first_half))


class _ProjectionSum:
    """A running sum of each row's projections on the components of the halves that held it out.

    Projections whose axes come as row weights are summed in that form, and are turned into
    coordinates once, at the end.
    """

    def __init__(self, coordinates: np.ndarray) -> None:
        self._coordinates = coordinates
        self._total = np.zeros(coordinates.shape)
        self._row_weights: np.ndarray | None = None  # (n_rows, n_rows)

    def add(self, halves: Halves, is_held_out: np.ndarray, n_components: int) -> None:
        """Add a chunk's projections. ``is_held_out`` has shape ``(n_halves, n_rows)``."""
        n_rows = len(self._coordinates)
        dtype = np.float32 if n_rows > _FLOAT32_ABOVE_ROWS else np.float64

        # With the components of all the halves in one stack, a single product sums over both.
        scores = np.multiply(
            halves.scores[:, :n_components], is_held_out[:, None], dtype=dtype, casting="unsafe"
        ).reshape(-1, n_rows)
        axes = halves.axes[:, :n_components].reshape(len(scores), -1).astype(dtype, copy=False)

        if not halves.axes_are_row_weights:
            for rows in spans(n_rows, _ROWS_AT_ONCE):
                self._total[rows] += scores[:, rows].T @ axes
        elif self._row_weights is None:
            self._row_weights = scores.T @ axes
        else:
            self._row_weights += scores.T @ axes

    def finish(self) -> np.ndarray:
        """Return the sum, of shape ``(n_rows, n_dimensions)``. Call this only once."""
        if self._row_weights is not None:
            self._total += self._row_weights @ self._coordinates
        return self._total


def _sum_centres(
    coordinates: np.ndarray, in_first_half: np.ndarray, support: np.ndarray
) -> np.ndarray:
    """Return each row's sum of the means of the halves that held it out, in the embedding."""
    total = np.zeros(coordinates.shape)
    split_bytes = 2 * FLOAT64_BYTES * len(coordinates)  # the products cast its two masks to floats
    for chunk in spans(len(in_first_half), _CACHED_CHUNK_BYTES // split_bytes):
        in_half = _half_masks(in_first_half[chunk])
        training = in_half & support
        means = training @ coordinates / training.sum(axis=1, keepdims=True)
        total += (~in_half.T) @ means
    return total


def _compare_halves(
    halves: Halves, training: np.ndarray, n_compared: int, n_features: int
) -> np.ndarray:
    """Return score R², loading R² and squared cosines, as (3, n_splits, n_compared, n_compared)."""
    score_r2_by_half = _score_r2(halves, training, n_compared)
    score_r2 = (first_halves(score_r2_by_half) + second_halves(score_r2_by_half)) / 2

    cosines = halves.cosines[:, :n_compared, :n_compared]
    loading_r2 = _loading_r2(cosines, halves.loading_sums[:, :n_compared], n_features)
    return np.stack([score_r2, loading_r2, cosines**2])


def _score_r2(halves: Halves, training: np.ndarray, n_compared: int) -> np.ndarray:
    """Return the R² between each half's scores and those that its partner predicts for it.

    The result has shape ``(n_halves, n_compared, n_compared)``.
    """
    if halves.score_r2 is not None:
        return halves.score_r2[:, :n_compared, :n_compared]

    scores = halves.scores[:, :n_compared]
    in_half = training.astype(float)
    mean_weights = in_half / in_half.sum(axis=1, keepdims=True)

    # The partner's scores are centred on this half's rows, and are set to zero for the others.
    predicted = partners(scores)
    predicted -= predicted @ mean_weights[:, :, None]
    predicted *= in_half[:, None]

    # A half's scores are centred already, and their sums of squares are its eigenvalues.
    return _squared_correlations(
        products=scores @ predicted.transpose(0, 2, 1),
        row_squares=halves.eigenvalues[:, :n_compared],
        column_squares=np.vecdot(predicted, predicted),
    )


def _loading_r2(cosines: np.ndarray, loading_sums: np.ndarray, n_features: int) -> np.ndarray:
    """Return the R² between the two halves' loadings, in the shape of ``cosines``.

    The loadings have unit length, so their sums are enough to centre their products.
    """
    sum_products = first_halves(loading_sums)[:, :, None] * second_halves(loading_sums)[:, None]
    centred_squares = 1 - loading_sums**2 / n_features
    centred_squares[centred_squares < _ROUNDING] = 0  # a constant loading correlates with nothing
    return _squared_correlations(
        products=cosines - sum_products / n_features,
        row_squares=first_halves(centred_squares),
        column_squares=second_halves(centred_squares),
    )


def _squared_correlations(
    products: np.ndarray, row_squares: np.ndarray, column_squares: np.ndarray
) -> np.ndarray:
    """Return R² from a stack of centred products, and the sums of squares on their two sides."""
    r2 = products**2 * reciprocal(row_squares)[:, :, None] * reciprocal(column_squares)[:, None]
    return np.minimum(r2, 1)


def count_reproducible(squared_cosines: np.ndarray, n_features: int) -> int:
    """Return the number of reproducible components, which may be 0.

    That is the largest k for which each of one half's first k loadings lies near enough to the
    span of the other half's first k. A loading's squared cosines are summed over those k, so
    components with close eigenvalues may swap or mix.

    Parameters
    ----------
    squared_cosines : array of shape (n_splits, n_compared, n_compared)
        As `resample` returns them.
    n_features : int
        The number of features. Any k directions among them would catch ``k / n_dimensions`` of a
        loading by chance, and that share does not count.
    """
    mean_squares = squared_cosines.mean(axis=0)
    mean_squares = (mean_squares + mean_squares.T) / 2  # the order of the halves means nothing

    max_components = min(len(mean_squares), n_features - 1)
    for n_components in range(max_components, 0, -1):
        weakest = mean_squares[:n_components, :n_components].sum(axis=1).min()
        chance = n_components / n_features
        if (weakest - chance) / (1 - chance) >= _REPRODUCIBLE_FROM:
            return n_components
    return 0
