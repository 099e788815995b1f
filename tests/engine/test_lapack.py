"""The direct calls of LAPACK, against NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ours_neuro.engine.lapack import leading_eigenvectors, solutions

SPECTRA = {
    "spread": np.geomspace(1e3, 1e-3, 37),
    "tied": np.repeat([5.0, 1.0], [6, 31]),
    "of low rank": np.r_[3.0, 2.0, np.zeros(35)],
    "zero": np.zeros(37),
}


@pytest.mark.parametrize("count", [1, 8, 30])
@pytest.mark.parametrize("spectrum", SPECTRA.values(), ids=SPECTRA)
def test_leading_eigenvectors(spectrum, count):
    turns = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 37, 37)))[0]
    turns[0] = np.eye(37)  # a diagonal matrix falls apart into blocks
    matrices = turns * spectrum @ turns.transpose(0, 2, 1)
    values, vectors = leading_eigenvectors(matrices, count)
    assert_allclose(values, [spectrum] * 3, atol=1e-10)
    assert_allclose(vectors @ matrices, vectors * values[:, :count, None], atol=1e-10)
    assert_allclose(vectors @ vectors.transpose(0, 2, 1), [np.eye(count)] * 3, atol=1e-10)


def test_solutions():
    rng = np.random.default_rng(0)
    roots, sides = rng.normal(size=(3, 9, 20)), rng.normal(size=(3, 4, 9))
    matrices = roots @ roots.transpose(0, 2, 1)
    assert_allclose(solutions(matrices.copy(), sides) @ matrices, sides, atol=1e-10)
