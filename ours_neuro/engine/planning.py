"""Choose a solver for a matrix's shape and the memory at hand, and set it up."""

from functools import partial

import numpy as np

from ours_neuro.engine.budget import Budget
from ours_neuro.engine.embedding import embed_features, embed_gram, embed_randomized
from ours_neuro.engine.matrix import Columns
from ours_neuro.engine.products import energies_and_sums, gram_and_sums, gram_times
from ours_neuro.engine.solvers import EmbeddedSolver, HalfScaledSolver, RandomizedSolver, Solver
from ours_neuro.errors import UsageError
from ours_neuro.options import FitOptions

_EXACT_UP_TO = 600  # on the shorter side; past it, a half's eigenproblem takes over 10 ms
_GRAM_UP_TO = 8_000  # rows; past it, products with the Gram matrix take longer than all else
_RANKS = {"randomized": 128, "sketch": 200}


def choose_solver(shape: tuple[int, int], options: FitOptions, budget: Budget) -> str:
    """The solver's name. Refuses at once if the budget cannot hold it."""
    name = options.solver
    if options.scale == "half":
        if name not in ("auto", "exact"):
            raise UsageError(f"scale 'half' needs the exact solver, not {name!r}. Use 'robust'.")
        name = "exact"
    elif name == "auto":
        name = "exact" if min(shape) <= _EXACT_UP_TO else "randomized"
        gram_fits = _bytes_needed(name, shape, options) <= budget.share("model")
        if name == "randomized" and (shape[0] > _GRAM_UP_TO or not gram_fits):
            name = "sketch"
    purpose = f"the {name} solver at {shape[0]} x {shape[1]}"
    budget.require("model", _bytes_needed(name, shape, options), purpose)
    return name


def _bytes_needed(name: str, shape: tuple[int, int], options: FitOptions) -> int:
    n_rows, n_features = shape
    if name == "exact":
        scaled_copies = 6 * n_features if options.scale == "half" else 0
        return 8 * n_rows * (6 * min(shape) + scaled_copies)
    gram = 2 * n_rows if name == "randomized" else 0
    return 8 * n_rows * (8 * _rank(name, shape, options) + gram)


def _rank(name: str, shape: tuple[int, int], options: FitOptions) -> int:
    return min(*shape, max(_RANKS[name], 4 * (options.n_components or 0)))


def build_solver(centred: Columns, name: str, options: FitOptions, budget: Budget) -> Solver:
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
    return RandomizedSolver(embedding, gram, sums)
