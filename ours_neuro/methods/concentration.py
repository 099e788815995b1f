"""Search for the subset of rows whose covariance has the smallest determinant.

This is the FAST-MCD of Rousseeuw and Van Driessen (1999). A *concentration step* replaces a subset
by the rows that are nearest to it, which lowers the determinant until the subset repeats. Many
random starts get a few steps, and the best of them get more. The very best are then polished by
exchanging single rows (Hawkins, 1994).
"""

from dataclasses import dataclass, replace

import numpy as np

from ours_neuro.compute.stopping import raise_if_stopped

# An eigenvalue below this share of the largest is taken for rounding error.
_NULL_EIGENVALUE_RATIO = 1e-12
# Distances that agree to this many decimals, in units of their median, are tied.
_TIE_DECIMALS = 11

# These three are the numbers of Beaton and others' program.
_STEPS_PER_START = 20  # the most steps that each start gets
_N_FINALISTS = 25  # how many distinct subsets go on from there
_MAX_STEPS = 100  # the most steps that a finalist gets, and also the most exchanges

# Where steps are costly, each start gets only this many, as in FAST-MCD.
_COSTLY_STEPS_PER_START = 2
# A step is judged costly from this many rows times columns squared.
_COSTLY_FROM = 2e6
# The starts are tried on a sample of this many rows, as in FAST-MCD.
_SAMPLE_ROWS = 1500
# A wide table gets a larger sample, so that a subset of it still has more rows than columns.
_SAMPLE_ROWS_PER_COLUMN = 5

# How many of the finalists are polished. It is a judgement.
_N_POLISHED = 10
# Only this many of the farthest rows inside, and of the nearest outside, are tried for an exchange.
_EXCHANGE_CANDIDATES = 50
# An exchange that would multiply the determinant by less than this makes the subset singular.
_SINGULAR_RATIO = 1e-8


@dataclass(frozen=True)
class Scatter:
    """The location and covariance of a subset of the rows.

    Attributes
    ----------
    subset : array of int
        The indices of those rows.
    location : array of shape (n_columns,)
        Their centre.
    covariance : array of shape (n_columns, n_columns)
        Their covariance, as `Concentration.scatter` defines it.
    variances : array of shape (rank,)
        Its eigenvalues, smallest first, without those that are zero.
    axes : array of shape (n_columns, rank)
        The matching eigenvectors.
    """

    subset: np.ndarray
    location: np.ndarray
    covariance: np.ndarray
    variances: np.ndarray
    axes: np.ndarray

    @property
    def rank(self) -> int:
        return len(self.variances)

    @property
    def objective(self) -> float:
        """The mean log variance. At full rank, it is the log determinant divided by the rank."""
        if self.rank == 0:
            return -np.inf
        return float(np.log(self.variances).mean())

    def squared_distances(self, X: np.ndarray) -> np.ndarray:
        """Return each row's squared Mahalanobis distance, within the span of the axes."""
        whitened = (X - self.location) @ (self.axes / np.sqrt(self.variances))
        return np.einsum("ij,ij->i", whitened, whitened)


@dataclass(frozen=True)
class Concentration:
    """A table, and the search for its tightest subset.

    Attributes
    ----------
    X : array of shape (n_rows, n_columns)
        The table, without missing cells.
    centred : bool
        Whether each subset is centred on its mean. If not, its "covariance" is the sums of
        products about the origin, as in Beaton and others' generalised MCD.
    floors : array of shape (n_columns,), or float
        The least variance that each column is given in any subset.
    ridge : array of shape (n_columns,), or float
        What is then added to each column's variance.
    """

    X: np.ndarray
    centred: bool = True
    floors: np.ndarray | float = 0.0
    ridge: np.ndarray | float = 0.0

    def scatter(self, subset: np.ndarray) -> Scatter:
        """Return the location and covariance of the rows with these indices."""
        rows = self.X[subset]
        location = rows.mean(axis=0)
        if not self.centred:
            location *= 0
        rows = rows - location

        covariance = rows.T @ rows / self._divisor(len(rows))
        diagonal = np.maximum(covariance.diagonal(), self.floors) + self.ridge
        np.fill_diagonal(covariance, diagonal)

        variances, axes = np.linalg.eigh(covariance)
        is_nonzero = variances > _NULL_EIGENVALUE_RATIO * variances[-1]
        return Scatter(
            subset=subset,
            location=location,
            covariance=covariance,
            variances=variances[is_nonzero],
            axes=axes[:, is_nonzero],
        )

    def nearest(self, scatter: Scatter, size: int) -> np.ndarray:
        """Return the sorted indices of the ``size`` nearest rows. Ties go to the earlier row."""
        distances = scatter.squared_distances(self.X)
        median = np.median(distances)
        if median != 0:
            distances = distances / median
        order = np.argsort(np.round(distances, _TIE_DECIMALS), kind="stable")
        return np.sort(order[:size])

    def concentrate(self, subset: np.ndarray, n_steps: int = _MAX_STEPS) -> Scatter:
        """Return the scatter after at most ``n_steps`` concentration steps from this subset.

        The steps end early if the subset repeats, or if its objective would rise.
        """
        scatter = self.scatter(subset)
        for _ in range(n_steps):
            subset = self.nearest(scatter, len(subset))
            if np.array_equal(subset, scatter.subset):
                break
            candidate = self.scatter(subset)
            if candidate.objective > scatter.objective:
                break
            scatter = candidate
        return scatter

    def search(self, size: int, n_starts: int, rng: np.random.Generator) -> Scatter:
        """Return the scatter of the tightest subset of ``size`` rows that the search finds.

        In a large table, the starts are tried on a sample of the rows.
        """
        n_rows, n_columns = self.X.shape
        n_sampled = min(n_rows, max(_SAMPLE_ROWS, _SAMPLE_ROWS_PER_COLUMN * n_columns))
        sampled_rows = np.sort(rng.permutation(n_rows)[:n_sampled])
        sample = replace(self, X=self.X[sampled_rows])

        finalists = []
        for start in sample._best_starts(size * n_sampled // n_rows, n_starts, rng):
            subset = start.subset if n_sampled == n_rows else self.nearest(start, size)
            finalists.append(self.concentrate(subset))
        finalists.sort(key=lambda scatter: scatter.objective)

        polished = (self._exchange_rows(scatter) for scatter in finalists[:_N_POLISHED])
        return min(polished, key=lambda scatter: scatter.objective)

    def _divisor(self, n_rows: int) -> int:
        """Return what a subset's sums of products are divided by to give its covariance."""
        return n_rows - 1 if self.centred else 1

    def _best_starts(self, size: int, n_starts: int, rng: np.random.Generator) -> list[Scatter]:
        """Return the best distinct subsets that a few steps reach from random starts."""
        n_rows, n_columns = self.X.shape
        is_costly = n_rows * n_columns**2 >= _COSTLY_FROM
        n_steps = _COSTLY_STEPS_PER_START if is_costly else _STEPS_PER_START
        table_rank = self.scatter(np.arange(n_rows)).rank

        best_by_subset = {}
        for _ in range(n_starts):
            raise_if_stopped()
            subset = self.nearest(self._draw_start(table_rank, rng), size)
            scatter = self.concentrate(subset, n_steps)
            best_by_subset[scatter.subset.tobytes()] = scatter
            if len(best_by_subset) > _N_FINALISTS:
                worst = max(best_by_subset, key=lambda key: best_by_subset[key].objective)
                del best_by_subset[worst]
        return list(best_by_subset.values())

    def _draw_start(self, table_rank: int, rng: np.random.Generator) -> Scatter:
        """Return the scatter of a few random rows: one more than there are columns.

        A centred scatter takes further rows, about a tenth at a time, until it has the table's
        rank.
        """
        n_rows, n_columns = self.X.shape
        order = rng.permutation(n_rows)
        n_drawn = n_columns + 1
        scatter = self.scatter(order[:n_drawn])
        while self.centred and scatter.rank < table_rank and n_drawn < n_rows:
            n_drawn += 1 + n_drawn // 10
            scatter = self.scatter(order[:n_drawn])
        return scatter

    def _exchange_rows(self, scatter: Scatter) -> Scatter:
        """Return the scatter after exchanging one row at a time, for as long as that tightens it.

        An exchange can improve on a subset at which the concentration steps are stuck.
        """
        for _ in range(_MAX_STEPS):
            subset = self._best_exchange(scatter)
            if subset is None:
                break
            candidate = self.scatter(subset)
            if candidate.objective >= scatter.objective:
                break
            scatter = candidate
        return scatter

    def _best_exchange(self, scatter: Scatter) -> np.ndarray | None:
        """Return the subset after its most promising exchange, or None if none promises to help."""
        subset = scatter.subset
        sums_of_squares = self._divisor(len(subset)) * scatter.variances
        whitened = (self.X - scatter.location) @ (scatter.axes / np.sqrt(sums_of_squares))
        leverages = np.einsum("ij,ij->i", whitened, whitened)

        outside = np.setdiff1d(np.arange(len(self.X)), subset)
        leaving = subset[np.argsort(-leverages[subset])[:_EXCHANGE_CANDIDATES]]
        entering = outside[np.argsort(leverages[outside])[:_EXCHANGE_CANDIDATES]]

        # The factor by which each exchange would change the determinant, if the centre stayed.
        ratios = np.outer(1 - leverages[leaving], 1 + leverages[entering])
        ratios += (whitened[leaving] @ whitened[entering].T) ** 2
        ratios[ratios < _SINGULAR_RATIO] = np.inf
        if ratios.min(initial=1) >= 1:
            return None

        best_leaving, best_entering = np.unravel_index(ratios.argmin(), ratios.shape)
        staying = subset[subset != leaving[best_leaving]]
        return np.sort(np.append(staying, entering[best_entering]))


def subset_size(n_rows: int, n_columns: int, support: float) -> int:
    """Return the number of rows in the MCD's subset, by the formula of R's robustbase.

    It rises linearly from the most robust size, at a ``support`` of 0.5, to every row at 1.
    """
    most_robust = (n_rows + n_columns + 1) // 2
    return min(n_rows, int(2 * most_robust - n_rows + 2 * (n_rows - most_robust) * support))
