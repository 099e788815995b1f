import json

import dask.array as da
import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import spearmanr

from ours_neuro import split_half_pca
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.engine.embedding import embed_features
from ours_neuro.engine.planning import build_solver
from ours_neuro.engine.products import column_spans, gram_and_sums
from ours_neuro.engine.resampling import Request, resample
from ours_neuro.engine.splits import draw_splits
from ours_neuro.engine.whole_sample import whole_sample_pca
from ours_neuro.options import FitOptions, Resources
from ours_neuro.verdicts import published
from tests.naive import low_rank, naive_split_half


def some_splits(n_rows, count=6, fraction=0.5):
    rng = np.random.default_rng(1)
    return [rng.permutation(n_rows)[: int(np.ceil(n_rows * fraction))] for _ in range(count)]


def assert_like_naive(X, splits, rtol=1e-8, **options):
    ours, naive = (
        split_half_pca(X, splits=splits, **options),
        naive_split_half(X, splits, **options),
    )
    assert_allclose(ours.sd, naive.sd, rtol=rtol)
    assert_allclose(ours.md, naive.md, rtol=rtol)
    assert np.all(np.abs(ours.od - naive.od) <= 1e-6 * naive.sd + rtol * naive.od)
    assert_allclose(ours.score_r2[:3, :3], naive.score_r2, atol=rtol)
    assert_allclose(ours.loading_r2[:3, :3], naive.loading_r2, atol=rtol)


@pytest.mark.parametrize(
    "name", ["philips", "philips_scaled_75", "wager", "wager_k3", "wager_scaled"]
)
def test_matches_the_reference_program(shared, name):
    expected = json.loads((shared / f"expected/split_half_{name}.json").read_text())
    if name.startswith("philips"):
        X = np.loadtxt(shared / "data/tables/philips.tsv", skiprows=1, usecols=range(1, 10))
    else:
        files = sorted((shared / "data/wager2008").glob("*.hdr"))
        X = np.array([nib.load(file).get_fdata().ravel() for file in files])
        X = X[:, np.isfinite(X).all(axis=0)]
    result = split_half_pca(
        X,
        splits=expected["first_half"],
        n_components=expected["max_components"] or None,
        scale="half" if expected["scale"] else "none",
    )
    for distance in ("sd", "md"):
        values = getattr(result, distance)
        assert_allclose(values, expected[distance], rtol=1e-8)
        threshold = published.pooled_threshold(values)
        assert threshold == pytest.approx(expected[f"{distance}_threshold"], rel=1e-8)
        flagged = published.often_exceeds(published.exceedances(values, threshold))
        assert np.flatnonzero(flagged).tolist() == expected[f"{distance}_flagged"]
    size = len(expected["score_r2_median"])
    assert_allclose(result.score_r2[:size, :size], expected["score_r2_median"], atol=1e-8)
    assert_allclose(result.loading_r2[:size, :size], expected["loading_r2_median"], atol=1e-8)

    scaled = X / X.std(axis=0, ddof=1) if expected["scale"] else X
    whole = whole_sample_pca(
        embed_features(scaled), np.ones(len(X), bool), expected["od_components"]
    )
    assert_allclose(whole.od, expected["od_in_sample"], rtol=1e-8)


@pytest.mark.parametrize("shape", [(21, 300), (60, 7), (30, 20)])
@pytest.mark.parametrize("scale", ["none", "robust", "half"])
@pytest.mark.parametrize(("n_components", "fraction"), [(None, 0.5), (3, 0.5), (None, 0.75)])
def test_matches_an_svd_of_each_half(shape, scale, n_components, fraction):
    splits = some_splits(shape[0], fraction=fraction)
    assert_like_naive(low_rank(*shape), splits, scale=scale, n_components=n_components)


@pytest.mark.parametrize("n_components", [None, 3])
@pytest.mark.parametrize("shape", [(24, 500), (50, 8)])
@pytest.mark.parametrize("case", ["offset", "bright", "duplicates", "collinear", "units"])
def test_ill_conditioned_data(case, shape, n_components):
    X = low_rank(*shape)
    if case == "offset":
        X += 1e4
    elif case == "bright":
        X[0] *= 1e6
    elif case == "duplicates":
        X[1:4] = X[0]
    elif case == "collinear":
        X[:, 5:] = X[:, :5] @ np.random.default_rng(2).normal(size=(5, shape[1] - 5))
    else:
        X[:, 0] *= 1e3 if shape[1] > shape[0] else 1e6
    assert_like_naive(X, some_splits(len(X)), rtol=1e-7, n_components=n_components)


def test_workers_chunks_and_array_kinds_do_not_matter(tmp_path):
    X = low_rank(40, 30_000)
    np.save(tmp_path / "x.npy", X)
    expected = split_half_pca(X, 30, n_components=3, n_jobs=1)
    arrays = np.load(tmp_path / "x.npy", mmap_mode="r"), da.from_array(X, chunks=(7, 4000))
    for n_jobs, array in enumerate(arrays, start=2):
        result = split_half_pca(array, 30, n_components=3, n_jobs=n_jobs)
        assert_allclose(result.od, expected.od, rtol=1e-10)
        assert_allclose(result.loading_r2, expected.loading_r2, atol=1e-10)
    assert not np.allclose(split_half_pca(X, 30, n_components=3, random_state=1).od, expected.od)


def test_gram_matrix_from_many_small_blocks():
    X = low_rank(700, 900)
    tight = Budget(workers=2, memory=280 * 2**20)
    assert len(column_spans(X.shape, tight)) > 3
    gram, sums = gram_and_sums(ArrayMatrix(X), tight)
    assert_allclose(gram, X @ X.T, atol=1e-9)
    assert_allclose(sums, X.sum(axis=1), atol=1e-9)


@pytest.mark.parametrize("shape", [(80, 3000), (600, 12)])
@pytest.mark.parametrize("strengths", [(), (12,), (12, 12, 12, 12)])
def test_counts_reproducible_components_even_when_they_swap(shape, strengths):
    assert split_half_pca(low_rank(*shape, strengths), 100).n_reproducible == len(strengths)


@pytest.mark.parametrize("solver", ["randomized", "sketch"])
def test_large_cohort_solvers_agree_with_the_exact_one(solver):
    X = low_rank(500, 2000, strengths=(6, 4, 3, 2, 1.5))
    X *= np.exp(np.random.default_rng(3).normal(0, 0.1, (500, 1)))
    exact = split_half_pca(X, 10, n_components=5, solver="exact")
    rough = split_half_pca(X, 10, n_components=5, solver=solver)
    assert rough.solver == solver
    assert_allclose(rough.score_r2, exact.score_r2, atol=0.02)
    assert_allclose(rough.loading_r2, exact.loading_r2, atol=0.02)
    assert spearmanr(np.median(rough.od, axis=0), np.median(exact.od, axis=0)).statistic > 0.99


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (np.ones(5), {}, "real matrix"),
        (np.eye(3), {}, "at least 2 rows"),
        (np.full((6, 9), np.nan), {}, "NaN"),
        (np.full((9, 6), np.nan), {}, "NaN"),
        (np.ones((6, 9)), {}, "identical"),
        (np.eye(6), {"splits": [[0, 6]]}, "0 to 5"),
        (np.eye(6), {"splits": [[0, 0, 1]]}, "distinct"),
        (np.eye(6), {"scale": "unit"}, "none, robust, half"),
        (np.eye(6), {"split_fraction": 1}, "split_fraction"),
        (np.eye(6), {"solver": "sketch"}, "n_components"),
    ],
)
def test_bad_arguments_are_explained(X, options, message):
    with pytest.raises(ValueError, match=message):
        split_half_pca(X, **options)


def test_fitted_parts_of_many_rows_hardly_depend_on_their_precision():
    X = low_rank(2100, 12)
    budget, everyone = Budget.of(Resources(1)), np.ones(len(X), bool)
    first = draw_splits(len(X), 14, 0.5, np.random.default_rng(0))
    solver = build_solver(ArrayMatrix(X), "exact", FitOptions(), budget)
    result = resample(solver, first, Request(everyone, 2, 3, True, max_distances=2), budget)
    expected = np.zeros_like(X)
    for half in np.vstack([first, ~first]):
        centred = X - X[half].mean(axis=0)
        axes = np.linalg.svd(centred[half], full_matrices=False)[2][:2]
        expected[~half] += centred[~half] @ axes.T @ axes / len(first)
    assert len(result.od) == 2
    assert_allclose(result.fitted, expected, atol=1e-6 * np.abs(expected).max())
