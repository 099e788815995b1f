"""1,000 splits at 109 x 32,768, beside a direct NumPy SVD of each half."""

import time

import numpy as np

from ours_neuro import split_half_pca

N_SPLITS, TIMED_SPLITS = 1000, 5


def best_of(repeats, function):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def direct_split(X, rng):
    """The same distances and R² matrices, from the voxels."""
    halves = np.split(rng.permutation(len(X)), [(len(X) + 1) // 2])
    fits = []
    for train, test in (halves, halves[::-1]):
        centre = X[train].mean(axis=0)
        V, d, Ut = np.linalg.svd((X[train] - centre).T, full_matrices=False)  # the faster way
        U, Vt = Ut.T, V.T
        scores = (X[test] - centre) @ Vt[:-1].T
        distances = np.linalg.norm(scores, axis=1), np.linalg.norm(scores / d[:-1], axis=1)
        fits.append((U[:, :10].T, Vt[:10], scores[:, :10].T, distances))
    (u1, v1, f2, _), (u2, v2, f1, _) = fits
    return np.corrcoef(u1, f1) ** 2, np.corrcoef(u2, f2) ** 2, np.corrcoef(v1, v2) ** 2


def main():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(109, 5)) @ rng.normal(size=(5, 32_768)) / 3
    X += rng.normal(size=X.shape)
    ours = best_of(7, lambda: split_half_pca(X, N_SPLITS))
    direct = best_of(3, lambda: [direct_split(X, rng) for _ in range(TIMED_SPLITS)])
    direct *= N_SPLITS / TIMED_SPLITS
    print(f"direct SVD {direct:.0f} s, split_half_pca {ours:.3f} s: {direct / ours:.0f}x")


if __name__ == "__main__":
    main()
