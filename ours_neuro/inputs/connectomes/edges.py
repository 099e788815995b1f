"""Tell a matrix from a time series, and turn either into the edges that are analysed.

Files rarely say what their numbers are, so that is inferred from the numbers. A *form* is one of
the choices of --values. Each file has an *apparent form*, which is what it alone suggests. One form
is then decided for the whole cohort, in ``connectomes.cohort``, and the two together choose the
transform: Fisher's z for correlations, the cube root for counts, and none for anything else.
"""

from dataclasses import dataclass

import numpy as np

from ours_neuro.files import Unsupported

# The apparent form of a time series.
SERIES = "series"
# With more parcels, the edges would outnumber ``formats.MAX_LOCATIONS``.
MAX_PARCELS = 23_170
# With two frames, every correlation is 1 or -1.
_MIN_FRAMES = 3
# Correlations are clipped to this size, which keeps Fisher's z finite (below 5).
_MAX_CORRELATION = 0.9999

# These tolerances allow for values that were rounded to a few digits when they were saved.
_SYMMETRY_TOLERANCE = 2e-3  # between the triangles, as a share of the largest value
_CORNER_TOLERANCE = 1e-3  # the same in a block that is not square, as a share of the values' SD
_DIAGONAL_TOLERANCE = 1e-3  # between variances that count as equal, as a share of their size
_COVARIANCE_SLACK = 1.001  # the factor by which a covariance may exceed the product of its two SDs

# The thresholds from here on are judgements.
# Weights are skewed like counts if their positive values' mean exceeds their median by this factor.
_MIN_SKEW_RATIO = 1.5
# A square block is a directed matrix if its triangles correlate by more than this.
_MIN_TRIANGLE_CORRELATION = 0.5
# In a smaller block, the triangles of a time series could correlate so well by chance.
_MIN_DIRECTED_PARCELS = 9
# A smaller corner of a block is not tested for symmetry.
_MIN_CORNER_SIZE = 5
# A corner is plainly not symmetric if its first row and column differ by this share of its peak.
_CLEAR_ASYMMETRY = 0.1


@dataclass(frozen=True)
class Edges:
    """One connectivity matrix in the file's own units, before any transform.

    Attributes
    ----------
    upper
        The upper triangle row by row, ``(n_edges,)``. For a time series, these are correlations.
    diagonal
        The diagonal, ``(n_parcels,)``.
    """

    upper: np.ndarray
    diagonal: np.ndarray

    def as_features(self, apparent_form: str, form: str) -> np.ndarray:
        """Return the ``(n_edges,)`` values that are analysed, with NaN for missing parcels.

        ``apparent_form`` is what this file shows its values to be, and ``form`` is what was decided
        for the cohort.
        """
        if apparent_form == SERIES:
            return fisher_z(self.upper)

        # A parcel without any edge is missing, but a single edge of 0 is a value.
        n_parcels = len(self.diagonal)
        first, second = np.triu_indices(n_parcels, 1)
        is_edge = np.isfinite(self.upper) & (self.upper != 0)
        edge_counts = np.bincount(first, weights=is_edge, minlength=n_parcels)
        edge_counts += np.bincount(second, weights=is_edge, minlength=n_parcels)
        is_present = edge_counts > 0
        values = np.where(is_present[first] & is_present[second], self.upper, np.nan)

        if form == "counts":
            # The cube root shortens the long tail. It keeps 0, and a common factor stays a factor.
            return np.cbrt(values)
        if form == "covariance" or (form == "correlation" and apparent_form == "covariance"):
            sds = np.sqrt(np.where(self.diagonal > 0, self.diagonal, np.nan))
            return fisher_z(values / (sds[first] * sds[second]))
        if form == "correlation" and apparent_form in ("correlation", "bounded"):
            return fisher_z(values)
        return values


def fisher_z(correlations: np.ndarray) -> np.ndarray:
    """Return Fisher's z of the correlations, clipped so that 1 and -1 stay finite."""
    return np.arctanh(correlations.clip(-_MAX_CORRELATION, _MAX_CORRELATION))


def zero_filled(values: np.ndarray) -> np.ndarray:
    """Return a copy with 0 in place of every NaN and infinity."""
    return np.nan_to_num(values, posinf=0, neginf=0)


def is_matrix(values: np.ndarray) -> bool:
    """Return whether a 2D block is a connectivity matrix, rather than a time series.

    It must be square. Then it is a matrix if its diagonal is constant apart from zeros, if it is
    symmetric or triangular, or if its two triangles resemble each other.
    """
    if values.shape[0] != values.shape[1]:
        return False
    filled = zero_filled(values)
    has_constant_diagonal = len(set(filled.diagonal()) - {0}) <= 1
    if has_constant_diagonal or not is_directed(values):
        return True

    # The parcels of a time series may differ in their means, whichever way the series lies.
    filled = filled - filled.mean(axis=0)
    filled -= filled.mean(axis=1, keepdims=True)
    if len(values) < _MIN_DIRECTED_PARCELS:
        return False
    upper = np.triu_indices(len(values), 1)
    with np.errstate(invalid="ignore"):
        return np.corrcoef(filled[upper], filled.T[upper])[0, 1] > _MIN_TRIANGLE_CORRELATION


def is_directed(matrix: np.ndarray) -> bool:
    """Return whether both triangles of a square matrix hold values, and these differ."""
    filled = zero_filled(matrix)
    if _is_triangular(filled):
        return False
    return not np.allclose(filled, filled.T, atol=_SYMMETRY_TOLERANCE * np.abs(filled).max())


def _is_triangular(filled: np.ndarray) -> bool:
    """Return whether a matrix without NaN is all zero on at least one side of its diagonal."""
    return not (np.triu(filled, 1).any() and np.tril(filled, -1).any())


def refuse_ragged_matrix(values: np.ndarray) -> None:
    """Raise ``Unsupported`` if a 2D block is a matrix with rows or columns too many or too few.

    Such a block would otherwise pass for a time series. Its first or its last square corner gives
    it away.
    """
    size = min(values.shape)
    if size < _MIN_CORNER_SIZE:
        return
    if _is_matrix_corner(values[:size, :size]) or _is_matrix_corner(values[-size:, -size:]):
        raise Unsupported(
            f"it is a matrix, but not square: it has {values.shape[0]} rows and "
            f"{values.shape[1]} columns. Give each parcel one row and one column."
        )


def _is_matrix_corner(corner: np.ndarray) -> bool:
    """Return whether a square block is symmetric, or has NaN on its diagonal and few elsewhere."""
    # This cheap test settles most time series.
    if np.abs(corner[0] - corner[:, 0]).max() > _CLEAR_ASYMMETRY * np.abs(corner).max():
        return False

    is_missing = np.isnan(corner)
    if is_missing.diagonal().all() and is_missing.sum() < 2 * len(corner):
        return True

    first_row_varies = np.nanstd(corner[0]) > 0
    return first_row_varies and np.allclose(
        corner, corner.T, atol=_CORNER_TOLERANCE * np.nanstd(corner), equal_nan=True
    )


def without_censored_frames(series: np.ndarray) -> np.ndarray:
    """Return the frames of ``(n_frames, n_parcels)`` that have no missing value.

    A parcel that lacks half of its frames or more is itself missing, and censors no frame.
    """
    is_known = np.isfinite(series)
    if is_known.all():
        return series
    is_usable_parcel = is_known.mean(axis=0) > 0.5
    is_whole_frame = is_known[:, is_usable_parcel].all(axis=1)
    return series[is_whole_frame]


def correlations(series: np.ndarray) -> np.ndarray:
    """Return Pearson's correlations between the columns, with NaN for a constant or missing one."""
    varies = np.ptp(series, axis=0) > 0
    centred = np.where(varies, series - series.mean(axis=0), np.nan)
    centred /= np.linalg.norm(centred, axis=0)
    return centred.T @ centred


def edges_of_series(series: np.ndarray) -> Edges:
    """Return the correlations between the parcels of an ``(n_frames, n_parcels)`` series."""
    n_frames, n_parcels = series.shape
    if n_parcels > MAX_PARCELS:
        raise Unsupported(
            f"it has {n_parcels:,} parcels, and the limit is {MAX_PARCELS:,}. Average them "
            "within an atlas, or give --rows parcels if it has a row for each."
        )
    if n_frames < _MIN_FRAMES:
        raise Unsupported(f"it has only {n_frames} whole frame(s). Leave it out.")

    matrix = correlations(series)
    # The diagonal is copied, since a view would keep the whole matrix in memory.
    return Edges(matrix[np.triu_indices(n_parcels, 1)], matrix.diagonal().copy())


def edges_of_matrix(matrix: np.ndarray) -> Edges:
    """Return a square matrix's edges: its only filled triangle, or else the mean of the two."""
    filled = zero_filled(matrix)
    symmetric = filled + filled.T if _is_triangular(filled) else (matrix + matrix.T) / 2
    return Edges(symmetric[np.triu_indices(len(matrix), 1)], matrix.diagonal().copy())


def apparent_form_of(edges: Edges) -> str:
    """Return what one matrix shows its values to be: a choice of --values, or "bounded".

    "bounded" values lie within -1 and 1, under a diagonal that does not tell what they are. They
    are taken as correlations, unless the cohort's other files go beyond that range.
    """
    diagonal = edges.diagonal
    values = edges.upper[np.isfinite(edges.upper)]
    positives = values[values > 0]
    is_bounded = not (np.abs(values) > 1).any()
    are_weights = len(positives) > 0 and values.min() >= 0

    if are_weights and (positives == np.rint(positives)).all():
        return "other" if is_bounded else "counts"  # only zeros and ones make a binary graph

    variances = np.nan_to_num(diagonal, posinf=0).clip(0)
    if _could_be_covariances(edges.upper, variances):
        known_variances = variances[variances > 0]
        if np.allclose(known_variances, 1, atol=_DIAGONAL_TOLERANCE):
            return "correlation"
        variances_differ = np.ptp(known_variances) > _DIAGONAL_TOLERANCE * known_variances.max()
        are_sparse_weights = are_weights and len(positives) < len(values)
        if variances_differ and not are_sparse_weights:
            return "covariance"

    if are_weights and positives.mean() > _MIN_SKEW_RATIO * np.median(positives):
        return "counts"

    # Fisher's z of the diagonal's ones is infinite, or one large number if they were clipped.
    if (diagonal > 1).all():
        is_constant = np.isinf(diagonal).all() or np.ptp(diagonal) == 0
        return "fisher-z" if is_constant else "other"
    return "bounded" if is_bounded else "other"


def _could_be_covariances(upper: np.ndarray, variances: np.ndarray) -> bool:
    """Return whether some variance is positive and every edge obeys the Cauchy-Schwarz bound."""
    first, second = np.triu_indices(len(variances), 1)
    bounds = _COVARIANCE_SLACK * np.sqrt(variances[first] * variances[second])
    return bool((variances > 0).any()) and not (np.abs(zero_filled(upper)) > bounds).any()
