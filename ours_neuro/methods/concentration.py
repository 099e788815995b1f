"""Search for the subset of rows with the smallest scatter (Rousseeuw and Van Driessen, 1999)."""

from dataclasses import dataclass, replace

import numpy as np

from ours_neuro.compute.stopping import raise_if_stopped

_NULL_BELOW = 1e-12  # of the largest eigenvalue
_FIRST_STEPS, _FEW_FIRST_STEPS, _LAST_STEPS = 20, 2, 100
_CHEAP_STEP = 2e6  # rows times columns squared
_ROWS_FOR_STARTS, _FINALISTS, _POLISHED = 1500, 25, 10
_CANDIDATES, _LOSES_RANK = 50, 1e-8


@dataclass(frozen=True)
class Scatter:
    """That of a subset, within the span of its rows."""

    subset: np.ndarray
    location: np.ndarray
    covariance: np.ndarray
    variances: np.ndarray  # along its axes
    axes: np.ndarray

    @property
    def objective(self) -> float:
        """The mean logarithm of the variances; with full rank, the log determinant over that."""
        return float(np.log(self.variances).mean()) if len(self.variances) else -np.inf

    def squared_distances(self, X: np.ndarray) -> np.ndarray:
        white = (X - self.location) @ (self.axes / np.sqrt(self.variances))
        return np.einsum("ij,ij->i", white, white)


@dataclass(frozen=True)
class Concentration:
    X: np.ndarray
    centred: bool = True  # False for the authors' form: sums of squares about the origin
    floors: np.ndarray | float = 0.0  # the least variance of each column
    ridge: np.ndarray | float = 0.0

    def scatter(self, subset: np.ndarray) -> Scatter:
        rows = self.X[subset]
        location = rows.mean(axis=0) * self.centred
        rows = rows - location
        covariance = rows.T @ rows / (len(rows) - 1 if self.centred else 1)
        diagonal = np.maximum(covariance.diagonal(), self.floors) + self.ridge
        np.fill_diagonal(covariance, diagonal)
        variances, axes = np.linalg.eigh(covariance)
        real = variances > _NULL_BELOW * variances[-1]
        return Scatter(subset, location, covariance, variances[real], axes[:, real])

    def nearest(self, scatter: Scatter, size: int) -> np.ndarray:
        """One concentration step. Ties go to the earlier row."""
        distances = scatter.squared_distances(self.X)
        rounded = np.round(distances / (np.median(distances) or 1), 11)
        return np.sort(np.argsort(rounded, kind="stable")[:size])

    def concentrate(self, subset: np.ndarray, n_steps: int = _LAST_STEPS) -> Scatter:
        """Until the subset repeats, or its objective would rise."""
        scatter = self.scatter(subset)
        for _ in range(n_steps):
            subset = self.nearest(scatter, len(subset))
            if np.array_equal(subset, scatter.subset):
                break
            if (following := self.scatter(subset)).objective > scatter.objective:
                break
            scatter = following
        return scatter

    def search(self, size: int, n_starts: int, rng: np.random.Generator) -> Scatter:
        """In a large table, the starts are tried on a sample of the rows."""
        n_rows, n_columns = self.X.shape
        count = min(n_rows, max(_ROWS_FOR_STARTS, 5 * n_columns))
        trial = replace(self, X=self.X[np.sort(rng.permutation(n_rows)[:count])])
        n_steps = _FIRST_STEPS if count * n_columns**2 < _CHEAP_STEP else _FEW_FIRST_STEPS
        rank, found = len(trial.scatter(np.arange(count)).variances), {}
        for _ in range(n_starts):
            raise_if_stopped()
            start = trial.nearest(trial._draw(rank, rng), size * count // n_rows)
            scatter = trial.concentrate(start, n_steps)
            found[scatter.subset.tobytes()] = scatter
            if len(found) > _FINALISTS:
                del found[max(found, key=lambda key: found[key].objective)]
        subsets = (e.subset if count == n_rows else self.nearest(e, size) for e in found.values())
        finalists = sorted(map(self.concentrate, subsets), key=lambda each: each.objective)
        return min(map(self._exchanged, finalists[:_POLISHED]), key=lambda each: each.objective)

    def _exchanged(self, scatter: Scatter) -> Scatter:
        """Swap one row at a time (Hawkins, 1994), where concentration steps are stuck."""
        for _ in range(_LAST_STEPS):
            subset, count = scatter.subset, len(scatter.subset) - 1 if self.centred else 1
            white = (self.X - scatter.location) @ (
                scatter.axes / np.sqrt(count * scatter.variances)
            )
            leverages = np.einsum("ij,ij->i", white, white)
            outside = np.setdiff1d(np.arange(len(white)), subset)
            going = subset[np.argsort(-leverages[subset])[:_CANDIDATES]]
            coming = outside[np.argsort(leverages[outside])[:_CANDIDATES]]
            # By this factor, each swap would change the determinant.
            ratios = np.outer(1 - leverages[going], 1 + leverages[coming])
            ratios += (white[going] @ white[coming].T) ** 2
            ratios[ratios < _LOSES_RANK] = np.inf
            if ratios.min(initial=1) >= 1:
                break
            out, new = np.unravel_index(ratios.argmin(), ratios.shape)
            following = self.scatter(np.sort(np.append(subset[subset != going[out]], coming[new])))
            if following.objective >= scatter.objective:
                break
            scatter = following
        return scatter

    def _draw(self, rank: int, rng: np.random.Generator) -> Scatter:
        """One row more than there are columns; for a centred scatter, as many as span them."""
        order, count = rng.permutation(len(self.X)), self.X.shape[1] + 1
        scatter = self.scatter(order[:count])
        while self.centred and len(scatter.variances) < rank and count < len(order):
            count += 1 + count // 10
            scatter = self.scatter(order[:count])
        return scatter


def subset_size(n_rows: int, n_columns: int, support: float) -> int:
    half = (n_rows + n_columns + 1) // 2
    return min(n_rows, int(2 * half - n_rows + 2 * (n_rows - half) * support))
