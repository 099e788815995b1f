"""Choose a solver for a matrix's shape and the memory at hand, and set it up."""

from functools import partial

import numpy as np

from ours_neuro.compute.budget import Budget, Needs
from ours_neuro.compute.matrix import ColumnSource
from ours_neuro.engine.embedding import Embedding, embed_features, embed_gram, embed_randomized
from ours_neuro.engine.products import energies_and_sums, gram_and_sums, gram_times
from ours_neuro.engine.solvers import EmbeddedSolver, HalfScaledSolver, RandomizedSolver, Solver
from ours_neuro.errors import UsageError
from ours_neuro.options import FitOptions

_EXACT_UP_TO = 600  # on the shorter side; past it, a half's eigenproblem takes over 10 ms
_GRAM_UP_TO = 8_000  # rows; past it, products with the Gram matrix take longer than all else
_RANKS = {"randomized": 128, "sketch": 200}


def choose_solver(shape: tuple[int, int], options: FitOptions, room: int) -> str:
    """The solver's name, given ``room`` bytes for it."""
    name = options.solver
    if options.scale == "half":
        if name not in ("auto", "exact"):
            raise UsageError(f"scale 'half' needs the exact solver, not {name!r}. Use 'robust'.")
        return "exact"
    if name != "auto":
        return name
    if min(shape) <= _EXACT_UP_TO:
        return "exact"
    gram_fits = solver_needs("randomized", shape, options).model <= room
    return "randomized" if shape[0] <= _GRAM_UP_TO and gram_fits else "sketch"


def solver_needs(name: str, shape: tuple[int, int], options: FitOptions) -> Needs:
    """In copies of the embedding, of the Gram matrix and of the data."""
    n_rows, n_features = shape
    embedding = 8 * n_rows * (min(shape) if name == "exact" else _rank(name, shape, options))
    gram = 8 * n_rows**2 if name == "randomized" else 0
    data = 8 * n_rows * n_features if options.scale == "half" else 0
    copies = 4 if name == "exact" and n_rows > n_features else 7
    return Needs(copies * embedding + 3 * gram // 2 + 2 * data, 4 * embedding + 4 * data)


def _rank(name: str, shape: tuple[int, int], options: FitOptions) -> int:
    return min(*shape, max(_RANKS[name], 4 * (options.n_components or 0)))


def build_solver(centred: ColumnSource, name: str, options: FitOptions, budget: Budget) -> Solver:
    """Make the passes over the features that the solver needs. Columns must be near zero mean."""
    n_rows, n_features = centred.shape
    if name == "exact":
        everything = slice(0, n_features)
        if n_rows > n_features:
            embedding = embed_features(centred.columns(everything))
        else:
            embedding = embed_gram(*gram_and_sums(centred, budget), n_features)
        if options.scale == "half":
            return HalfScaledSolver(embedding, centred.columns(everything).astype(np.float64))
        return EmbeddedSolver(embedding)

    rank, rng = _rank(name, centred.shape, options), np.random.default_rng(options.seed)
    if name == "sketch":
        energies, sums = energies_and_sums(centred, budget)
        multiply = partial(gram_times, centred, budget)
        return EmbeddedSolver(embed_randomized(multiply, energies, sums, n_features, rank, rng))
    gram, sums = gram_and_sums(centred, budget)
    embedding = embed_randomized(gram.__matmul__, np.diag(gram), sums, n_features, rank, rng)
    if _well_conditioned(embedding):
        gram = gram.astype(np.float32)  # halves the time of every split
    return RandomizedSolver(embedding, gram, sums)


def _well_conditioned(embedding: Embedding) -> bool:
    """Whether float32 still resolves the weakest direction to three digits, and is in range."""
    variances = np.linalg.eigvalsh(embedding.coordinates.T @ embedding.coordinates)
    return bool(max(1e-4 * variances[-1], 1e-20) < variances[0] < 1e20)
