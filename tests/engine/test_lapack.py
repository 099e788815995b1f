"""The direct calls of LAPACK, against NumPy."""

import ctypes

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ours_neuro.engine import lapack

SPECTRA = {
    "spread": np.geomspace(1e3, 1e-3, 37),
    "tied": np.repeat([5.0, 1.0], [6, 31]),
    "of low rank": np.r_[3.0, 2.0, np.zeros(35)],
    "zero": np.zeros(37),
}
ROUTINES = "dsytrd", "dsterf", "dstein", "dormtr", "dposv"


def assert_decomposed(spectrum, count, diagonal=False):
    turns = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 37, 37)))[0]
    if diagonal:
        turns[0] = np.eye(37)  # such a matrix falls apart into blocks
    matrices = turns * spectrum @ turns.transpose(0, 2, 1)
    values, vectors = lapack.leading_eigenvectors(matrices, count)
    assert_allclose(values, [spectrum] * 3, atol=1e-10)
    assert_allclose(vectors @ matrices, vectors * values[:, :count, None], atol=1e-10)
    assert_allclose(vectors @ vectors.transpose(0, 2, 1), [np.eye(count)] * 3, atol=1e-10)


def assert_solved(rank=20):
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(3, 9, rank))
    matrices = roots @ roots.transpose(0, 2, 1)
    if rank < 9:
        matrices[:, -1] = matrices[:, :, -1] = 0
    sides = rng.normal(size=(3, 4, 9)) @ matrices
    assert_allclose(
        lapack.solve_positive_definite(matrices.copy(), sides) @ matrices, sides, atol=1e-9
    )


@pytest.mark.parametrize("count", [1, 8])
@pytest.mark.parametrize("name", ["spread", "tied", "of low rank"])
def test_lapack_alone_is_right(name, count, monkeypatch):
    monkeypatch.setattr(lapack, "_by_full_decomposition", None)
    assert_decomposed(SPECTRA[name], count)
    monkeypatch.setattr(np.linalg, "pinv", None)
    assert_solved()


@pytest.mark.parametrize("count", [1, 8, 30])
@pytest.mark.parametrize("spectrum", SPECTRA.values(), ids=SPECTRA)
def test_hard_matrices_and_many_vectors(spectrum, count):
    assert_decomposed(spectrum, count, diagonal=True)


def test_a_singular_matrix_is_solved_within_its_range():
    assert_solved(rank=8)


@pytest.mark.parametrize("name", ROUTINES)
def test_numpy_takes_over_from_a_routine_that_reports_a_failure(name, monkeypatch):
    real, taken_over = lapack._routine, []

    def failing(asked, arguments):
        def call(*pointers):
            real(asked, arguments)(*pointers)
            ctypes.c_int.from_address(pointers[-1]).value = asked == name

        return call

    eigh, pinv = np.linalg.eigh, np.linalg.pinv
    monkeypatch.setattr(lapack, "_routine", failing)
    monkeypatch.setattr(np.linalg, "eigh", lambda a: taken_over.append(a) or eigh(a))
    monkeypatch.setattr(np.linalg, "pinv", lambda a, **_: taken_over.append(a) or pinv(a))
    assert_solved() if name == "dposv" else assert_decomposed(SPECTRA["spread"], 8)
    assert taken_over


def test_a_build_with_other_integers_is_never_called(monkeypatch):
    monkeypatch.setitem(lapack._TYPES, "i", "int64_t")  # so that this build is the other kind
    monkeypatch.setattr(lapack, "_routine", lapack._routine.__wrapped__)
    assert lapack._routine("dsterf", "iddi") is None
    assert_decomposed(SPECTRA["spread"], 8)
    assert_solved()
