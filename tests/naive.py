"""Split-half PCA the slow way: an SVD of each half in feature space."""

from types import SimpleNamespace

import numpy as np


def _squared_correlations(a, b):
    return np.corrcoef(a.T, b.T)[: a.shape[1], a.shape[1] :] ** 2


def _pca(X, rows, scale):
    centre = X[rows].mean(axis=0)
    spread = X[rows].std(axis=0, ddof=1) if scale == "half" else 1.0
    U, d, Vt = np.linalg.svd((X[rows] - centre) / spread, full_matrices=False)
    real = d > 1e-10 * d[0]
    return SimpleNamespace(
        rows=rows, centre=centre, spread=spread, U=U[:, real], d=d[real], V=Vt[real].T
    )


def naive_split_half(X, splits, n_components=None, scale="none", n_compared=3, trains=None):
    X = np.asarray(X, float)
    everyone = np.arange(len(X))
    trains = np.ones(len(X), bool) if trains is None else trains
    if scale == "robust":
        X = X / (np.median(np.abs(X - np.median(X, axis=0)), axis=0) / 0.6744897501960817)
    sd, md, od = np.zeros((3, len(splits), len(X)))
    sd_maps, od_maps = np.zeros((2, *X.shape))
    score_r2, loading_r2 = [], []
    for number, first in enumerate(splits):
        sides = np.asarray(first), np.setdiff1d(everyone, first)
        fits = [_pca(X, rows[trains[rows]], scale) for rows in sides]
        both = []
        for fit, other, held_out in zip(fits, fits[::-1], sides[::-1], strict=True):
            centred = (X - fit.centre) / fit.spread
            V = fit.V[:, :n_components]
            scores = centred[held_out] @ V
            residual = centred[held_out] - scores @ V.T
            sd[number, held_out] = np.linalg.norm(scores, axis=1)
            md[number, held_out] = np.linalg.norm(scores / fit.d[:n_components], axis=1)
            od[number, held_out] = np.linalg.norm(residual, axis=1)
            sd_maps[held_out] += scores @ V.T * fit.spread / len(splits)
            od_maps[held_out] += residual * fit.spread / len(splits)
            predicted = centred[other.rows] @ fit.V[:, :n_compared]
            both.append(_squared_correlations(other.U[:, :n_compared], predicted))
        score_r2.append(np.mean(both, axis=0))
        loading_r2.append(_squared_correlations(*(fit.V[:, :n_compared] for fit in fits)))
    return SimpleNamespace(
        sd=sd,
        md=md,
        od=od,
        sd_maps=sd_maps,
        od_maps=od_maps,
        score_r2=np.median(score_r2, axis=0),
        loading_r2=np.median(loading_r2, axis=0),
    )


def low_rank(n_rows, n_features, strengths=(6, 4, 2), seed=0):
    """Unit noise plus shared patterns; a strength is a pattern's length over the noise's, x 10."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(n_rows, len(strengths))) * np.asarray(strengths) / 10
    patterns = rng.normal(size=(len(strengths), n_features))
    return scores @ patterns + rng.normal(size=(n_rows, n_features))
