"""Decompose and solve many small symmetric matrices by calling LAPACK directly.

NumPy cannot find only a few eigenvectors, and SciPy's wrappers hold the interpreter's lock, which
would stop the tasks from running side by side. So SciPy's LAPACK is called through ctypes. NumPy
takes over where a routine is absent, does not take 32-bit integers, or reports a failure.

Every argument is passed as an address, and the short names of the addresses are those of LAPACK's
manual. An address does not keep its array alive, so each such array must have a name for as long
as the calls last. LAPACK stores matrices by columns, so its lower triangle is NumPy's upper one.
"""

import ctypes
import math
import re
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

# The block size of the reduction to tridiagonal form, which is the fastest at these sizes. It must
# be at least 5, because dstein shares the workspace and needs that many vectors.
_BLOCK_SIZE = 8
# Eigenvectors whose inner products are this far from the identity are found again by NumPy.
_ORTHOGONALITY_TOLERANCE = 1e-11
# For more than this share of the eigenvectors, the full decomposition is faster.
_LARGEST_PARTIAL_SHARE = 0.35
_DOUBLE_BYTES = 8  # of a float64
_CACHE_LINE_BYTES = 64  # on common processors

# For each letter, a regular expression for that C type as SciPy's signatures spell it.
_TYPES = {"c": "char", "i": "int", "d": r"(\w+_d|double)"}

# LAPACK's options are single letters.
_LOWER = ctypes.c_char_p(b"L")
_LEFT = ctypes.c_char_p(b"L")
_NO_TRANSPOSE = ctypes.c_char_p(b"N")


class _EigenRoutines(NamedTuple):
    """The four steps to a few eigenvectors, in the order in which they are taken."""

    dsytrd: Callable  # reduces a symmetric matrix to a tridiagonal one
    dsterf: Callable  # finds all the eigenvalues of that
    dstein: Callable  # finds the chosen eigenvectors, by inverse iteration
    dormtr: Callable  # turns them into eigenvectors of the original matrix


def leading_eigenvectors(matrices: np.ndarray, n_vectors: int) -> tuple[np.ndarray, np.ndarray]:
    """Return all the eigenvalues and the leading eigenvectors of a stack of symmetric matrices.

    Returns
    -------
    values : array of shape (n_matrices, size)
        The eigenvalues, largest first.
    vectors : array of shape (n_matrices, n_vectors, size)
        The first ``n_vectors`` eigenvectors, as rows.
    """
    routines = _eigen_routines()
    if routines is None or n_vectors > _LARGEST_PARTIAL_SHARE * matrices.shape[1]:
        return _by_full_decomposition(matrices, n_vectors)

    values = np.empty(matrices.shape[:2])
    vectors = np.empty((len(matrices), n_vectors, matrices.shape[1]))
    failed = _by_inverse_iteration(routines, matrices, out_values=values, out_vectors=vectors)
    values = values[:, ::-1].copy()
    vectors = vectors[:, ::-1].copy()

    # The comparison is written so that NaN also counts as a failure.
    errors = np.abs(vectors @ vectors.transpose(0, 2, 1) - np.eye(n_vectors)).max(axis=(1, 2))
    failed |= ~(errors < _ORTHOGONALITY_TOLERANCE)
    if failed.any():
        values[failed], vectors[failed] = _by_full_decomposition(matrices[failed], n_vectors)
    return values, vectors


def _by_inverse_iteration(
    routines: _EigenRoutines, matrices: np.ndarray, out_values: np.ndarray, out_vectors: np.ndarray
) -> np.ndarray:
    """Fill in the eigenvalues and the leading eigenvectors, both in ascending order.

    Return, for each matrix, whether any of the routines reported a failure.
    """
    dsytrd, dsterf, dstein, dormtr = routines
    n_matrices, n_vectors, size = out_vectors.shape

    padded_matrix = _aligned_rows(size)
    a = padded_matrix.ctypes.data
    dimensions = np.array([size, n_vectors, _BLOCK_SIZE * size, padded_matrix.shape[1]], np.intc)
    n, m, lwork, lda = _addresses(dimensions)

    # Four vectors, and then the workspace, which takes all the remaining rows.
    floats = np.empty((4 + _BLOCK_SIZE, size))
    diagonal, off_diagonal, _, off_diagonal_copy = floats[:4]
    d, e, tau, e_copy, work = _addresses(floats)[:5]

    # dstein is told that every eigenvalue lies in block 1, which ends where the matrix does.
    integers = np.ones((4, size), np.intc)
    integers[1] = size
    iblock, isplit, iwork, ifail = _addresses(integers)

    # A routine sets its status to 0 when it succeeds.
    statuses = np.ones((len(routines), n_matrices), np.intc)
    dsytrd_info, dsterf_info, dstein_info, dormtr_info = map(_addresses, statuses)

    outputs = zip(_addresses(out_values), _addresses(out_vectors), strict=True)
    for index, (w, z) in enumerate(outputs):
        padded_matrix[:, :size] = matrices[index]
        dsytrd(_LOWER, n, a, lda, d, e, tau, work, lwork, dsytrd_info[index])

        # dsterf overwrites the two diagonals, which dstein needs, so it gets copies.
        out_values[index] = diagonal
        off_diagonal_copy[:] = off_diagonal
        dsterf(n, w, e_copy, dsterf_info[index])

        w_largest = w + _DOUBLE_BYTES * (size - n_vectors)
        dstein(n, d, e, m, w_largest, iblock, isplit, z, n, work, iwork, ifail, dstein_info[index])
        dormtr(_LEFT, _LOWER, _NO_TRANSPOSE, n, m, a, lda, tau, z, n, work, m, dormtr_info[index])
    return np.count_nonzero(statuses, axis=0) > 0


def _by_full_decomposition(matrices: np.ndarray, n_vectors: int) -> tuple[np.ndarray, np.ndarray]:
    """Return what `leading_eigenvectors` does, from NumPy's full decomposition."""
    values, vectors = np.linalg.eigh(matrices)
    leading_columns = vectors[:, :, ::-1][:, :, :n_vectors]
    return values[:, ::-1].copy(), leading_columns.transpose(0, 2, 1).copy()


def solve_positive_definite(matrices: np.ndarray, right_sides: np.ndarray) -> np.ndarray:
    """Solve each matrix's system for several right-hand sides, by a Cholesky decomposition.

    A matrix that turns out not to be positive definite gets its pseudo-inverse.

    Parameters
    ----------
    matrices : C-contiguous float64 array of shape (n_matrices, size, size)
        The symmetric matrices. They are overwritten.
    right_sides : float64 array of shape (n_matrices, n_sides, size)
        The right-hand sides, as rows. The solutions are returned in the same shape.
    """
    solutions = np.array(right_sides, order="C")
    diagonals = np.einsum("bii->bi", matrices).copy()
    dimensions = np.array(solutions.shape[1:], np.intc)
    statuses = np.ones(len(solutions), np.intc)

    dposv = _routine("dposv", "ciididii")
    if dposv:
        nrhs, n = _addresses(dimensions)
        systems = zip(
            _addresses(matrices), _addresses(solutions), _addresses(statuses), strict=True
        )
        for a, b, info in systems:
            dposv(_LOWER, n, nrhs, a, n, b, n, info)

    for index in np.flatnonzero(statuses):
        # LAPACK leaves the other triangle alone, so the matrix can be put together again.
        triangle = np.tril(matrices[index], -1)
        matrix = triangle + triangle.T + np.diag(diagonals[index])
        solutions[index] = right_sides[index] @ np.linalg.pinv(matrix, hermitian=True)
    return solutions


def _eigen_routines() -> _EigenRoutines | None:
    """Return the routines that `_by_inverse_iteration` calls, or None if any is unusable."""
    dsytrd = _routine("dsytrd", "cididdddii")
    dsterf = _routine("dsterf", "iddi")
    dstein = _routine("dstein", "iddidiididiii")
    dormtr = _routine("dormtr", "ccciididdidii")
    if dsytrd and dsterf and dstein and dormtr:
        return _EigenRoutines(dsytrd, dsterf, dstein, dormtr)
    return None


@cache
def _routine(name: str, argument_types: str) -> Callable | None:
    """Return one of SciPy's LAPACK routines as a function of addresses.

    ``argument_types`` has a letter of `_TYPES` for each pointer that the routine should take.
    If SciPy lacks the routine or declares other types, None is returned.
    """
    from scipy.linalg import cython_lapack

    if name not in getattr(cython_lapack, "__pyx_capi__", {}):
        return None
    capsule = ctypes.py_object(cython_lapack.__pyx_capi__[name])

    # Cython names a function's capsule with the function's C signature.
    get_name_type = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get_name = get_name_type(("PyCapsule_GetName", ctypes.pythonapi))
    signature = get_name(capsule)
    expected = ", ".join(rf"{_TYPES[letter]} \*" for letter in argument_types)
    if not re.fullmatch(rf"void \({expected}\)", signature.decode()):
        return None

    get_pointer_type = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    get_pointer = get_pointer_type(("PyCapsule_GetPointer", ctypes.pythonapi))
    # Unlike a PYFUNCTYPE, a CFUNCTYPE releases the interpreter's lock during a call.
    pointer_types = [ctypes.c_void_p] * len(argument_types)
    routine_type = ctypes.CFUNCTYPE(None, *pointer_types)
    return routine_type(get_pointer(capsule, signature))


def _addresses(stack: np.ndarray) -> range:
    """Return the address of each item along the first axis of a C-contiguous array."""
    assert stack.flags.c_contiguous
    start = stack.ctypes.data
    return range(start, start + stack.nbytes, stack.nbytes // len(stack))


def _aligned_rows(size: int) -> np.ndarray:
    """Return an empty array of ``size`` rows, with room for a square matrix in its first columns.

    The rows are padded so that each starts a cache line, which makes the reduction faster.
    """
    doubles_per_line = _CACHE_LINE_BYTES // _DOUBLE_BYTES
    width = math.ceil(size / doubles_per_line) * doubles_per_line
    buffer = np.empty(size * width + doubles_per_line)

    bytes_to_next_line = -buffer.ctypes.data % _CACHE_LINE_BYTES
    start = bytes_to_next_line // _DOUBLE_BYTES
    return buffer[start : start + size * width].reshape(size, width)
