"""Choose a solver for a matrix's shape and the memory at hand, and set it up.

"exact" keeps every direction of the data. "randomized" holds the Gram matrix and finds only each
half's leading components. "sketch" never forms the Gram matrix, and works within a randomized
embedding. docs/clusters.md compares them.
"""

from functools import partial

import numpy as np

from ours_neuro.compute.budget import Budget, Needs
from ours_neuro.compute.matrix import ColumnSource
from ours_neuro.engine.embedding import Embedding, embed_features, embed_gram, embed_randomized
from ours_neuro.engine.half_scaled_solver import HalfScaledSolver
from ours_neuro.engine.products import (
    FLOAT64_BYTES,
    gram_and_sums,
    gram_times,
    squared_norms_and_sums,
)
from ours_neuro.engine.randomized_solver import RandomizedSolver
from ours_neuro.engine.solvers import EmbeddedSolver, Solver
from ours_neuro.errors import UsageError
from ours_neuro.options import FitOptions

# The exact solver's limit on the matrix's shorter side. Past it, each half takes over 10 ms.
_EXACT_MAX_SIDE = 600
# Past this many rows, the products with the Gram matrix take longer than all else.
_RANDOMIZED_MAX_ROWS = 8_000
# The dimensions of the randomized embeddings. The sketch has more, since nothing refines it later.
_EMBEDDING_RANKS = {"randomized": 128, "sketch": 200}
# Where many components are asked for, the embedding grows to this many dimensions for each.
_DIMENSIONS_PER_COMPONENT = 4

# An allowance for the arrays of the embedding's size that a fit holds at once.
_EMBEDDING_COPIES = 7
# A tall matrix is its own embedding and needs no decomposition to make it, so it is allowed fewer.
_TALL_EMBEDDING_COPIES = 4
# An allowance for each task, in copies of the embedding and of any data that the solver holds.
_TASK_COPIES = 4

# While no variance is below this share of the largest, float32 gives the weakest to three digits.
_FLOAT32_LEAST_RATIO = 1e-4
# Variances within these bounds are far from float32's underflow and overflow.
_FLOAT32_SAFE_RANGE = (1e-20, 1e20)


def choose_solver(shape: tuple[int, int], options: FitOptions, model_bytes: int) -> str:
    """Return the solver's name for a matrix of this shape, whose model may take ``model_bytes``.

    A solver that the options name is taken, unless it cannot scale the data as they ask.
    """
    name = options.solver
    if options.scale == "half":
        if name not in ("auto", "exact"):
            raise UsageError(f"scale 'half' needs the exact solver, not {name!r}. Use 'robust'.")
        return "exact"
    if name != "auto":
        return name

    if min(shape) <= _EXACT_MAX_SIDE:
        return "exact"
    gram_fits = solver_needs("randomized", shape, options).model <= model_bytes
    if shape[0] <= _RANDOMIZED_MAX_ROWS and gram_fits:
        return "randomized"
    return "sketch"


def solver_needs(name: str, shape: tuple[int, int], options: FitOptions) -> Needs:
    """Return an estimate of the memory that the named solver needs for a matrix of this shape."""
    n_rows, n_features = shape
    n_dimensions = min(shape) if name == "exact" else _embedding_rank(name, shape, options)
    embedding_bytes = FLOAT64_BYTES * n_rows * n_dimensions

    is_tall_and_exact = name == "exact" and n_rows > n_features
    n_copies = _TALL_EMBEDDING_COPIES if is_tall_and_exact else _EMBEDDING_COPIES
    model_bytes = n_copies * embedding_bytes
    task_bytes = _TASK_COPIES * embedding_bytes

    if name == "randomized":
        gram_bytes = FLOAT64_BYTES * n_rows**2
        model_bytes += gram_bytes + gram_bytes // 2  # and its copy in float32
    if options.scale == "half":
        data_bytes = FLOAT64_BYTES * n_rows * n_features
        model_bytes += 2 * data_bytes  # as read, and the solver's copy
        task_bytes += _TASK_COPIES * data_bytes
    return Needs(model=model_bytes, task=task_bytes)


def _embedding_rank(name: str, shape: tuple[int, int], options: FitOptions) -> int:
    """Return how many dimensions the embedding of the "randomized" or "sketch" solver is given."""
    rank = _EMBEDDING_RANKS[name]
    if options.n_components:
        rank = max(rank, _DIMENSIONS_PER_COMPONENT * options.n_components)
    return min(*shape, rank)


def build_solver(centred: ColumnSource, name: str, options: FitOptions, budget: Budget) -> Solver:
    """Return the named solver, after making the passes over the features that it needs.

    The columns must be roughly centred. A large mean would cost the products their precision.
    """
    if name == "exact":
        return _build_exact(centred, options, budget)
    if name == "sketch":
        return _build_sketch(centred, options, budget)
    return _build_randomized(centred, options, budget)


def _build_exact(centred: ColumnSource, options: FitOptions, budget: Budget) -> Solver:
    """Return a solver on an exact embedding, whose size is the matrix's shorter side."""
    n_rows, n_features = centred.shape
    all_columns = slice(0, n_features)
    if n_rows > n_features:
        embedding = embed_features(centred.columns(all_columns))
    else:
        gram, row_sums = gram_and_sums(centred, budget)
        embedding = embed_gram(gram, row_sums, n_features)
        del gram

    if options.scale == "half":
        return HalfScaledSolver(embedding, centred.columns(all_columns).astype(np.float64))
    return EmbeddedSolver(embedding)


def _build_sketch(centred: ColumnSource, options: FitOptions, budget: Budget) -> Solver:
    """Return a solver on a randomized embedding, made in a few passes without the Gram matrix."""
    squared_norms, row_sums = squared_norms_and_sums(centred, budget)
    embedding = embed_randomized(
        partial(gram_times, centred, budget),
        squared_norms,
        row_sums,
        n_features=centred.shape[1],
        rank=_embedding_rank("sketch", centred.shape, options),
        rng=np.random.default_rng(options.seed),
    )
    return EmbeddedSolver(embedding)


def _build_randomized(centred: ColumnSource, options: FitOptions, budget: Budget) -> Solver:
    """Return a solver that holds the Gram matrix, and a randomized embedding to start from."""
    gram, row_sums = gram_and_sums(centred, budget)
    embedding = embed_randomized(
        partial(np.matmul, gram),
        np.diag(gram),
        row_sums,
        n_features=centred.shape[1],
        rank=_embedding_rank("randomized", centred.shape, options),
        rng=np.random.default_rng(options.seed),
    )
    if _fits_float32(embedding):
        gram = gram.astype(np.float32)  # halves the time of every split
    return RandomizedSolver(embedding, gram, row_sums)


def _fits_float32(embedding: Embedding) -> bool:
    """Return whether float32 has the precision and the range for the embedding's variances."""
    variances = np.linalg.eigvalsh(embedding.coordinates.T @ embedding.coordinates)
    lowest, highest = _FLOAT32_SAFE_RANGE
    resolution = _FLOAT32_LEAST_RATIO * variances[-1]
    return bool(max(resolution, lowest) < variances[0] < highest)
