"""Compute the distances and thresholds of the published rule (Beaton and others, 2018).

The default rule's distances will not do. Its halves are trained without the suspect rows and keep
only the reproducible components. The published rule trains on every row, keeps every component for
SD and MD, and takes the OD from a PCA of the whole cohort. So it needs a resampling of its own.
"""

import numpy as np

from ours_neuro.compute.budget import Budget
from ours_neuro.engine.resampling import Request, count_reproducible, resample
from ours_neuro.engine.solvers import EmbeddedSolver, Solver
from ours_neuro.engine.splits import draw_splits, usable_splits
from ours_neuro.engine.whole_sample import whole_sample_pca
from ours_neuro.model.fitted import Model, PublishedDistances, distance_quantiles
from ours_neuro.model.sizing import TRIAL_SPLITS, kept_splits
from ours_neuro.options import FitOptions

# The published rule's 75%. It is both the quantile that serves as a threshold, and the share of the
# splits in which a row must reach that threshold.
_LEVEL = 0.75

# The number of bootstrap samples of the in-sample OD, a customary one.
_N_BOOTSTRAPS = 1000

# The most components that can be found reproducible, as in the default rule. A large-cohort solver
# cannot give every component, so it also uses this many for SD and MD.
_MAX_COMPONENTS = 20

# A large-cohort solver uses only this many splits, to save time.
MAX_SPLITS_IF_LARGE = 100


def published_of(model: Model, budget: Budget) -> PublishedDistances:
    """Return the published rule's numbers for a fitted cohort.

    The fit stores them only if they cannot be computed later from its embedding. Otherwise they
    are computed here, on the same splits, which the model's seed gives again.
    """
    if model.published:
        return model.published

    options = model.options
    rng = np.random.default_rng(options.seed)
    in_first_half = draw_splits(
        len(model.support),
        options.n_splits,
        options.split_fraction,
        rng,
        groups=model.groups,
        strata=model.strata,
    )
    return published_distances(
        solver=EmbeddedSolver(model.embedding),
        is_exact=model.solver == "exact",
        in_first_half=in_first_half,
        options=options,
        n_components=model.n_components,
        unit=model.preprocessing.unit,
        rng=rng,
        budget=budget,
    )


def published_distances(
    solver: Solver,
    is_exact: bool,
    in_first_half: np.ndarray,
    options: FitOptions,
    n_components: int | None,
    unit: float,
    rng: np.random.Generator,
    budget: Budget,
) -> PublishedDistances:
    """Resample the cohort as the published rule does, and return its distances and thresholds.

    Parameters
    ----------
    solver : Solver
        The solver, which holds the cohort's embedding.
    is_exact : bool
        False for a large-cohort solver, which gets fewer components and splits.
    in_first_half : bool array of shape (n_splits, n_rows)
        True for the rows in the first half of each split.
    options : FitOptions
        SD and MD use ``options.n_components`` components, or all of them if that is None.
    n_components : int or None
        The number of components for the in-sample OD. None means ``options.n_components`` if
        that is given, and otherwise the number that reproduce.
    unit : float
        One prepared unit, in the units in which distances are reported.
    rng : Generator
        The source of the bootstrap samples.
    budget : Budget
        The memory and the workers that the resampling may use.
    """
    n_rows = in_first_half.shape[1]
    everyone = np.ones(n_rows, bool)
    splits = usable_splits(in_first_half, everyone)[: kept_splits(n_rows)]

    if n_components is None:
        trial_request = Request(support=everyone, n_components=0, n_compared=_MAX_COMPONENTS)
        trial = resample(solver, splits[:TRIAL_SPLITS], trial_request, budget)
        n_components = options.n_components or count_reproducible(
            trial.squared_cosines, solver.embedding.n_features
        )

    n_split_components = options.n_components
    if not is_exact:
        n_split_components = options.n_components or _MAX_COMPONENTS
        splits = splits[:MAX_SPLITS_IF_LARGE]
    request = Request(support=everyone, n_components=n_split_components, n_compared=1)
    resampled = resample(solver, splits, request, budget)

    # Each has the shape (n_splits, n_rows). The in-sample OD counts as a single split.
    in_sample_od = whole_sample_pca(solver.embedding, everyone, max(1, n_components)).od * unit
    distances = {"sd": resampled.sd * unit, "md": resampled.md, "od": in_sample_od[None]}
    thresholds = {
        "sd": pooled_threshold(distances["sd"]),
        "md": pooled_threshold(distances["md"]),
        "od": _bootstrap_threshold(in_sample_od, rng),
    }
    return PublishedDistances(
        quantiles=distance_quantiles(resampled, unit),
        in_sample_od=in_sample_od,
        thresholds=thresholds,
        exceedances={name: exceedances(distances[name], thresholds[name]) for name in distances},
    )


def pooled_threshold(distances: np.ndarray) -> float:
    """Return the 75% point of all n distances together: the round(0.75 * n)-th smallest."""
    position = round(_LEVEL * distances.size) - 1
    return float(np.partition(distances, position, axis=None)[position])


def _bootstrap_threshold(distances: np.ndarray, rng: np.random.Generator) -> float:
    """Return the 75% point of the pooled bootstrap samples of ``distances``, of shape (n_rows,).

    Only how often each value is drawn matters, so those counts are drawn instead of the samples.
    """
    n_rows = len(distances)
    n_draws = _N_BOOTSTRAPS * n_rows
    times_drawn = rng.multinomial(n_draws, np.full(n_rows, 1 / n_rows))
    position = np.searchsorted(np.cumsum(times_drawn), round(_LEVEL * n_draws))
    return float(np.sort(distances)[position])


def exceedances(distances: np.ndarray, threshold: float) -> np.ndarray:
    """Return the share of the splits in which each row is at or above the threshold.

    ``distances`` has the shape (n_splits, n_rows). A distance of 0 never counts, or else a
    threshold of 0 would flag every row.
    """
    return np.mean((distances >= threshold) & (distances > 0), axis=0)


def often_exceeds(shares: np.ndarray) -> np.ndarray:
    """Return which rows reach their threshold in enough splits, given their ``exceedances``."""
    return shares >= _LEVEL
