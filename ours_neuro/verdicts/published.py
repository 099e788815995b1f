"""The numbers of the published rule. The default rule needs none of them."""

import numpy as np

from ours_neuro.compute.budget import Budget
from ours_neuro.engine.resampling import Request, count_reproducible, resample
from ours_neuro.engine.solvers import EmbeddedSolver, Solver
from ours_neuro.engine.splits import draw_splits, usable_splits
from ours_neuro.engine.whole_sample import whole_sample_pca
from ours_neuro.model.fitted import Model, PublishedDistances, distance_quantiles
from ours_neuro.model.sizing import TRIAL_SPLITS, kept_splits
from ours_neuro.options import FitOptions

LEVEL = 0.75
_BOOTSTRAPS = 1000
_COMPONENTS_IF_LARGE, _SPLITS_IF_LARGE = 20, 100


def published_of(model: Model, budget: Budget) -> PublishedDistances:
    """The fit leaves them out where they can be made from its embedding."""
    if model.published:
        return model.published
    options, rng = model.options, np.random.default_rng(model.options.seed)
    draw = len(model.support), options.n_splits, options.split_fraction, rng
    first, solver = draw_splits(*draw, model.groups, model.strata), EmbeddedSolver(model.embedding)
    unit, is_exact = model.preprocessing.unit, model.solver == "exact"
    return published_distances(
        solver, is_exact, first, options, model.n_components, unit, rng, budget
    )


def published_distances(
    solver: Solver,
    is_exact: bool,
    first: np.ndarray,
    options: FitOptions,
    n_components: int | None,
    unit: float,
    rng: np.random.Generator,
    budget: Budget,
) -> PublishedDistances:
    """That rule trains on everyone, and keeps every component unless it is told not to.

    ``n_components`` are for its in-sample OD; None counts the reproducible ones.
    """
    everyone, count = np.ones(first.shape[1], bool), options.n_components
    first = usable_splits(first, everyone)[: kept_splits(len(everyone))]
    if n_components is None:
        trial = resample(
            solver, first[:TRIAL_SPLITS], Request(everyone, 0, _COMPONENTS_IF_LARGE), budget
        )
        n_components = count or count_reproducible(
            trial.squared_cosines, solver.embedding.n_features
        )
    if not is_exact:
        count, first = count or _COMPONENTS_IF_LARGE, first[:_SPLITS_IF_LARGE]
    resampled = resample(solver, first, Request(everyone, count, 1), budget)
    in_sample_od = whole_sample_pca(solver.embedding, everyone, max(1, n_components)).od
    distances = {"sd": resampled.sd * unit, "md": resampled.md, "od": in_sample_od[None] * unit}
    thresholds = {name: pooled_threshold(distances[name]) for name in ("sd", "md")}
    thresholds["od"] = _bootstrap_threshold(distances["od"][0], rng)
    shares = {name: exceedances(each, thresholds[name]) for name, each in distances.items()}
    quantiles = distance_quantiles(resampled, unit)
    return PublishedDistances(quantiles, distances["od"][0], thresholds, shares)


def pooled_threshold(distances: np.ndarray) -> float:
    """The round(0.75 N)-th smallest of all N distances."""
    position = round(LEVEL * distances.size) - 1
    return float(np.partition(distances, position, axis=None)[position])


def _bootstrap_threshold(distances: np.ndarray, rng: np.random.Generator) -> float:
    """The same point of the bootstrap distribution, drawn as counts so that it stays small."""
    n_draws = _BOOTSTRAPS * len(distances)
    counts = rng.multinomial(n_draws, np.full(len(distances), 1 / len(distances)))
    return float(np.sort(distances)[np.searchsorted(np.cumsum(counts), round(LEVEL * n_draws))])


def exceedances(distances: np.ndarray, threshold: float) -> np.ndarray:
    """The share of splits in which each row is at or above the threshold."""
    return np.mean((distances >= threshold) & (distances > 0), axis=0)
