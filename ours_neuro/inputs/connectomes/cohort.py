"""Decide once for all the files which way their time series lie, and what their values are.

One file often cannot show either. A table of 200 by 400 numbers may have its frames as rows or as
columns, and values within -1 and 1 may be correlations or Fisher's z. Guessing file by file would
make the files that were guessed differently look like outliers.
"""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from ours_neuro.errors import OursNeuroError, UsageError, listed
from ours_neuro.files import reading, require_file
from ours_neuro.inputs.connectomes import edges
from ours_neuro.inputs.connectomes.numbers import LabelledBlock
from ours_neuro.inputs.connectomes.reading import read_numbers
from ours_neuro.inputs.formats.parcels import Connectome

# The sizes and thresholds here are judgements.
# About this many files are read to see which way the time series lie.
_SAMPLED_FILES = 12
# At most this many of each file's columns are correlated for that, which keeps it quick.
_SAMPLED_COLUMNS = 150
# An agreement between people counts only above this correlation.
_MIN_AGREEMENT = 0.05
# It must also be this many standard errors above zero.
_MIN_AGREEMENT_Z = 5
# One orientation wins if its agreement is over this many times the other's.
_MIN_AGREEMENT_RATIO = 2
# Up to this share of the files may have unbounded values in a cohort of correlations.
_MAX_STRAY_SHARE = 0.1

# The least norm by which a pattern is divided, so that one of zeros stays zero.
_MIN_NORM = 1e-12

# For each form of a cohort, the apparent forms that its files may have without a warning.
_COMPATIBLE_FORMS = {
    "correlation": ("correlation", "covariance", "bounded", edges.SERIES),
    "covariance": ("correlation", "covariance", edges.SERIES),
    "fisher-z": ("fisher-z", "bounded", "other", edges.SERIES),
    "counts": ("counts", "other"),
    "other": ("fisher-z", "bounded", "other", "counts"),
}
_FORM_WORDS = {
    "correlation": "correlations",
    "covariance": "covariances",
    "fisher-z": "Fisher's z",
    "counts": "counts or other skewed weights",
    "other": "values that are analysed as they are",
}


def read_sample(paths: Sequence[Path], matrix_name: str | None) -> list[LabelledBlock]:
    """Return the numbers of a few files that are spread evenly over the sorted paths.

    A bad file is passed over here, since it is reported when all the files are opened.
    """
    step = max(1, len(paths) // _SAMPLED_FILES)
    sample = []
    for path in sorted(set(paths))[::step]:
        with suppress(OursNeuroError), reading(path):
            require_file(path)
            sample.append(read_numbers(path, matrix_name))
    return sample


def what_rows_are(sample: Sequence[LabelledBlock], n_parcels: int | None) -> tuple[str, list[str]]:
    """Return what the rows of the time series are, "frames" or "parcels", and any warnings.

    Only the series whose names do not already tell are considered. ``n_parcels`` is the number of
    parcels in a saved cohort, if there is one. If nothing settles the question, tall files are
    taken to have frames as rows, with a warning, and other files raise ``UsageError``.
    """
    all_series = [
        block.values
        for block in sample
        if not block.rows_are and block.values.ndim == 2 and _is_series(block.values)
    ]
    if not all_series:
        return "frames", []

    heights = [series.shape[0] for series in all_series]
    widths = [series.shape[1] for series in all_series]
    if n_parcels in heights and n_parcels not in widths:
        return "parcels", []
    if n_parcels in widths and n_parcels not in heights:
        return "frames", []

    agreement_if_frames = _agreement(all_series)
    agreement_if_parcels = _agreement([series.T for series in all_series])
    if agreement_if_frames > _MIN_AGREEMENT_RATIO * agreement_if_parcels:
        return "frames", []
    if agreement_if_parcels > _MIN_AGREEMENT_RATIO * agreement_if_frames:
        return "parcels", []

    # Runs may differ in length, but an atlas has one size.
    if len(set(heights)) > 1 and len(set(widths)) == 1:
        return "frames", []

    height = int(np.median(heights))
    width = int(np.median(widths))
    problem = (
        f"The files have {height:,} rows and {width:,} columns, and do not show which are parcels."
    )
    if height > width:
        return "frames", [f"{problem} The rows were taken as frames. If not, give --rows parcels."]
    message = f"{problem} Give --rows frames or --rows parcels."
    if width > edges.MAX_PARCELS:
        message += f" The limit is {edges.MAX_PARCELS:,} parcels."
    raise UsageError(message)


def _is_series(values: np.ndarray) -> bool:
    """Return whether a 2D block is a time series, rather than a whole or ragged matrix."""
    with suppress(ValueError):
        edges.refuse_ragged_matrix(values)
        return not edges.is_matrix(values)
    return False


def _agreement(all_series: list[np.ndarray]) -> float:
    """Return how alike the scans' correlations between columns are, or 0 if within chance.

    This is the mean correlation between the patterns of two scans. It is high if the columns are
    parcels, since people share which parcels go together. If the columns are frames, people share
    only that near frames are alike, and ``_correlation_pattern`` removes that.
    """
    n_columns = min(_SAMPLED_COLUMNS, *(series.shape[1] for series in all_series))
    patterns = [_correlation_pattern(series, n_columns) for series in all_series]
    products = np.array(patterns) @ np.transpose(patterns)
    n_scan_pairs = len(all_series) * (len(all_series) - 1) / 2
    agreement = np.triu(products, 1).sum() / max(n_scan_pairs, 1)

    # Unrelated patterns correlate with a variance of about 1 / dof. Each lag's mean takes one.
    dof = len(patterns[0]) - n_columns
    is_beyond_chance = dof > 0 and agreement * np.sqrt(n_scan_pairs * dof) > _MIN_AGREEMENT_Z
    return float(agreement) if is_beyond_chance and agreement > _MIN_AGREEMENT else 0.0


def _correlation_pattern(series: np.ndarray, n_columns: int) -> np.ndarray:
    """Return the correlations between the first columns, less their mean at each lag.

    The lag of two columns is the difference of their indices. The result has one value for each
    pair of columns, and is scaled to unit length.
    """
    first, second = np.triu_indices(n_columns, 1)
    columns = edges.zero_filled(series - np.median(series))[:, :n_columns]
    with np.errstate(invalid="ignore"):
        pattern = np.nan_to_num(edges.correlations(columns)[first, second])

    lags = second - first
    mean_by_lag = np.bincount(lags, weights=pattern) / np.maximum(np.bincount(lags), 1)
    pattern -= mean_by_lag[lags]
    return pattern / max(np.linalg.norm(pattern), _MIN_NORM)


def what_values_are(files: Sequence[Connectome]) -> str:
    """Return the cohort's form, a choice of --values, from the apparent forms of its files."""
    n_files = len(files)
    votes = Counter(file.apparent_form for file in files)
    for form in ("counts", "covariance"):
        if 2 * votes[form] > n_files:
            return form

    # A few files of z beyond 1 show that the bounded ones hold z too. One ruined file does not.
    max_strays = min(max(1, _MAX_STRAY_SHARE * n_files), n_files - 1)
    n_not_correlations = votes["fisher-z"] + votes["other"]
    n_correlations = votes["correlation"] + votes[edges.SERIES]
    if n_not_correlations > max(max_strays, n_correlations):
        return "fisher-z" if votes["fisher-z"] > votes["other"] else "other"
    return "correlation"


def value_warnings(
    files: Sequence[Connectome], ids: Sequence[str], form: str, form_was_stated: bool
) -> list[str]:
    """Return warnings about files that do not fit the cohort's form, and about directed matrices.

    The first warning is left out if the user stated the form with --values.
    """
    ids_and_files = list(zip(ids, files, strict=True))
    warnings = []

    compatible = _COMPATIBLE_FORMS[form]
    unlike_ids = [id_ for id_, file in ids_and_files if file.apparent_form not in compatible]
    if unlike_ids and not form_was_stated:
        warnings.append(
            f"The cohort holds {_FORM_WORDS[form]}, but these do not seem to: "
            f"{listed(unlike_ids)}. Check them, or say what the values are with --values."
        )

    directed_ids = [id_ for id_, file in ids_and_files if file.is_directed]
    if directed_ids:
        all_are_directed = len(directed_ids) == len(ids)
        subject = "The matrices are" if all_are_directed else f"{listed(directed_ids)}:"
        warnings.append(
            f"{subject} not symmetric. The two triangles were averaged, so a fault in one "
            "direction only may be missed."
        )
    return warnings


def describe(files: Sequence[Connectome], rows: str, form: str) -> str:
    """Return what was read, such as "48 time series of 419 parcels and 234 frames"."""
    n_parcels, _ = Counter(len(file.space.parcels) for file in files).most_common(1)[0]
    of_parcels = f"of {n_parcels:,} parcels"
    lengths = [file.series_length for file in files if file.series_length]
    phrases = []

    if lengths:
        length_range = f"{min(lengths):,}"
        if max(lengths) > min(lengths):
            length_range += f" to {max(lengths):,}"
        phrase = f"{len(lengths):,} time series {of_parcels} and {length_range} frames"
        if rows == "parcels":
            phrase += " (a row for each parcel)"
        phrases.append(phrase)

    n_matrices = len(files) - len(lengths)
    if n_matrices:
        noun = "matrix" if n_matrices == 1 else "matrices"
        phrases.append(f"{n_matrices:,} {noun} {of_parcels} ({_FORM_WORDS[form]})")
    return " and ".join(phrases)
