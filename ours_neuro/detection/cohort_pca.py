"""Run split-half PCA on a prepared cohort, and choose the rows on which its halves are trained.

Holding a scan out protects its own prediction, but a bad scan in the training half still spoils
the components, and hides any scans with the same fault. So the halves train only on the *support*.
It is found by iteration: a few trial splits give each row's distances, the clear outliers leave,
and the number of reproducible components is counted again, until neither changes. A row outside
the support is still predicted and checked like any other.
"""

from dataclasses import dataclass

import numpy as np

from ours_neuro.calibration.significance import Calibration, discovery_threshold
from ours_neuro.calibration.tail_null import Population
from ours_neuro.checks.base import Arrays, CohortFit
from ours_neuro.compute.budget import Budget
from ours_neuro.engine.products import combine_rows
from ours_neuro.engine.resampling import Request, Resampled, count_reproducible, resample
from ours_neuro.engine.solvers import Solver
from ours_neuro.engine.splits import usable_splits
from ours_neuro.engine.whole_sample import loading_maps
from ours_neuro.log import stage
from ours_neuro.model.kinds import Kind
from ours_neuro.model.sizing import MIN_OBSERVATIONS, TRIAL_SPLITS, basis_rank, kept_splits
from ours_neuro.options import FitOptions
from ours_neuro.preparation.preprocessing import PreparedMatrix
from ours_neuro.preparation.subgroups import Membership

# These values are judgements.
# How many components a trial compares between the halves. It is therefore also the most that are
# kept, unless the user asks for more.
_TRIAL_COMPONENTS = 20
# The search for the support stops after this many rounds, even if it has not settled.
_MAX_ROUNDS = 5
# The false discovery rate at which rows leave the support.
_SUSPECT_RATE = 0.05
# The largest share of the cohort that may leave it.
_MAX_SUSPECTS = 0.35
# The fewest rows that stay in it, which is three to a half.
_MIN_SUPPORT = MIN_OBSERVATIONS - 2
# From how many splits the loadings' scatter is estimated. Each costs one set of maps.
_LOADING_SPLITS = 16


@dataclass(frozen=True)
class CohortPCA:
    """A cohort that is ready for split-half PCA on any support.

    Attributes
    ----------
    prepared : PreparedMatrix
        The rows, centred, freed of the design's effects and scaled.
    solver : Solver
        Fits the halves on the embedding of those rows.
    splits : ndarray of bool, shape (n_splits, n_rows)
        True for the rows in each split's first half.
    options : FitOptions
        The user's options.
    budget : Budget
        The workers and the memory.
    """

    prepared: PreparedMatrix
    solver: Solver
    splits: np.ndarray
    options: FitOptions
    budget: Budget

    def resample(
        self,
        support: np.ndarray,
        n_components: int,
        *,
        n_splits: int,
        n_compared: int,
        with_fitted: bool = False,
    ) -> Resampled:
        """Train each half on its rows of the support, and predict every row of the other half.

        The halves' agreement (both R² and the squared cosines) covers up to ``n_compared``
        components. Distances are kept from only the first ``kept_splits`` splits.

        If ``with_fitted`` is set, the result
        holds each row's mean prediction as well as its distances.
        """
        splits = usable_splits(self.splits, support)[:n_splits]
        request = Request(
            support=support,
            n_components=n_components,
            n_compared=n_compared,
            with_fitted=with_fitted,
            max_distances=kept_splits(len(support)),
        )
        return resample(self.solver, splits, request, self.budget)

    @stage("Finding the support")
    def find_support(
        self, kind: Kind, population: Population, membership: Membership
    ) -> tuple[np.ndarray, int]:
        """Return the support as a boolean array ``(n_rows,)``, and how many components to keep."""
        support = population.eligible
        n_components = self.options.n_components or 0
        for round_index in range(_MAX_ROUNDS):
            trial = self.resample(
                support, n_components, n_splits=TRIAL_SPLITS, n_compared=_TRIAL_COMPONENTS
            )
            new_support = _without_suspects(kind, self.cohort_fit(trial, membership), population)
            new_n_components = n_components
            if self.options.n_components is None:
                new_n_components = count_reproducible(trial.squared_cosines, self.prepared.shape[1])

            has_settled = np.array_equal(new_support, support) and new_n_components == n_components
            support = new_support
            n_components = new_n_components
            if has_settled and round_index > 0:
                break
        return support, n_components

    def cohort_fit(self, resampled: Resampled, membership: Membership) -> CohortFit:
        """Return the PCA's results in the form in which the checks take them.

        ``sizes`` is each map's mean absolute value over the typical one, and ``relative_sizes`` is
        the size of its subgroup.
        """
        return CohortFit(
            matrix=self.prepared.source,
            embedding=self.solver.embedding,
            resampled=resampled,
            unit=self.prepared.preprocessing.unit,
            sizes=membership.sizes,
            relative_sizes=membership.relative_sizes,
            budget=self.budget,
        )

    def loadings(self, support: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the loadings and their z-maps, both ``(n_components, n_features)``.

        ``axes``, ``(n_dimensions, n_components)``, are the components in the embedding. The
        loadings are those of the prepared rows. A z-map is the loading over its scatter
        between the halves.
        """
        splits = usable_splits(self.splits, support)[:_LOADING_SPLITS]
        return loading_maps(
            self.prepared, self.solver.embedding, splits, support, axes=axes, budget=self.budget
        )

    def basis(self) -> np.ndarray | None:
        """Return the embedding's leading directions as maps ``(basis_rank, n_features)``.

        Returns None if the embedding's coordinates are the features themselves.
        """
        row_weights = self.solver.embedding.row_weights
        if row_weights is None:
            return None
        rank = basis_rank(self.prepared.shape)
        return combine_rows(row_weights[:, :rank].T, self.prepared, self.budget)


def _without_suspects(kind: Kind, trial: CohortFit, population: Population) -> np.ndarray:
    """Return True for the rows that stay in the support after one trial.

    Clear outliers and batches (subgroups too small to be a site) leave, worst first, up to a limit.
    Milder rows stay. If a long tail were cut off, its rows would look stranger still.
    """
    # Only the checks that need no pass over the data take part.
    checks = [check for check in kind.checks if check.screens]
    estimates: Arrays = {}
    for check in checks:
        estimates.update(check.estimate(trial))
    _, significance = Calibration.fit(checks, estimates, population)
    measured_p = significance.combined()

    # The rows of a batch are not eligible, so their p-values become 0, and they leave first.
    p_values = measured_p * population.eligible
    threshold = max(discovery_threshold(p_values, _SUSPECT_RATE), kind.suspect_below)
    is_suspect = p_values <= threshold

    # If there are too many suspects, only the worst leave. Within the batches, where every
    # p-value is 0, the measured ones break the tie.
    n_rows = len(p_values)
    max_suspects = min(int(_MAX_SUSPECTS * n_rows), n_rows - _MIN_SUPPORT)
    ranks = np.argsort(np.lexsort((measured_p, p_values)))
    return ~is_suspect | (ranks >= max_suspects)
