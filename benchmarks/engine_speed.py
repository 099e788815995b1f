"""Time 1,000 splits of a 109 x 32,768 matrix, beside a direct NumPy SVD of each half."""

import time
from typing import NamedTuple

import numpy as np

from ours_neuro import split_half_pca

# The default number of splits.
N_SPLITS = 1000
# The direct way would take minutes, so it is timed on this many splits and scaled up.
N_DIRECT_SPLITS = 5
# The direct way compares this many leading components of the two halves.
N_COMPARED = 10


def best_of(repeats, function):
    """Call the function ``repeats`` times, and return the shortest time in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


class HalfFit(NamedTuple):
    """The PCA of one half, and its prediction of the other half."""

    # The leading components' scores of this half, (N_COMPARED, n_train).
    scores: np.ndarray
    # Their loadings, (N_COMPARED, n_features).
    loadings: np.ndarray
    # Their scores of the other half, (N_COMPARED, n_test).
    predicted_scores: np.ndarray
    # The other half's score distances and Mahalanobis distances, each (n_test,).
    sd: np.ndarray
    md: np.ndarray


def fit_half(X, train, test):
    """Return the ``HalfFit`` of the rows ``train``, from an SVD of their voxels."""
    centre = X[train].mean(axis=0)
    # The SVD of the tall transpose is the faster one.
    loadings, singular_values, scores = np.linalg.svd((X[train] - centre).T, full_matrices=False)

    # Centring leaves the last component without any variance.
    predicted = (X[test] - centre) @ loadings[:, :-1]
    return HalfFit(
        scores=scores[:N_COMPARED],
        loadings=loadings[:, :N_COMPARED].T,
        predicted_scores=predicted[:, :N_COMPARED].T,
        sd=np.linalg.norm(predicted, axis=1),
        md=np.linalg.norm(predicted / singular_values[:-1], axis=1),
    )


def direct_split(X, rng):
    """Do one split's work from the voxels, and return the R² of the scores and of the loadings."""
    first_rows, second_rows = np.split(rng.permutation(len(X)), [(len(X) + 1) // 2])
    first = fit_half(X, train=first_rows, test=second_rows)
    second = fit_half(X, train=second_rows, test=first_rows)
    return [
        np.corrcoef(first.scores, second.predicted_scores) ** 2,
        np.corrcoef(second.scores, first.predicted_scores) ** 2,
        np.corrcoef(first.loadings, second.loadings) ** 2,
    ]


def main():
    """Print both times, for a matrix of five components and white noise."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(109, 5)) @ rng.normal(size=(5, 32_768)) / 3
    X += rng.normal(size=X.shape)

    ours = best_of(7, lambda: split_half_pca(X, N_SPLITS))
    direct = best_of(3, lambda: [direct_split(X, rng) for _ in range(N_DIRECT_SPLITS)])
    direct *= N_SPLITS / N_DIRECT_SPLITS
    print(f"direct SVD {direct:.0f} s, split_half_pca {ours:.3f} s: {direct / ours:.0f}x")


if __name__ == "__main__":
    main()
