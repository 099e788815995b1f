"""Tell the rows that an estimator was fitted to from new ones.

scikit-learn expects ``predict`` to give a fitted row the verdict that it got in ``fit``. So the
rows that equal a fitted one are looked up, and only the others are measured against the cohort.
"""

import math
from dataclasses import replace

import numpy as np

from ours_neuro.analysis.steps import Data
from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.inputs.objects.frames import IN_MEMORY_PATH
from ours_neuro.outputs.results import Observations

# What ``match_fitted_rows`` gives, in place of a position, for a row that equals no fitted row.
NEW = -1
# What it gives for an empty row, if the cohort's own empty rows were skipped.
SKIPPED = -2
# Rows are first compared in at most so many columns, which cheaply rules out nearly every pair.
_N_PROBE_COLUMNS = 16


def match_fitted_rows(data: Data, cohort: Data, is_analysed: np.ndarray) -> np.ndarray:
    """Return the position of a fitted row that equals each row, or ``NEW``, ``(n_rows,)``.

    ``is_analysed`` is False for each row that was given to the fit, but skipped as empty.
    """
    rows = _values_of(data)
    fitted = _values_of(cohort)
    is_empty = np.isnan(rows).all(axis=1)
    # The cohort itself may hold equal rows, and each must then keep its own verdict.
    may_be_cohort = len(rows) == len(is_analysed) and is_empty[~is_analysed].all()
    if may_be_cohort and np.array_equal(rows[is_analysed], fitted, equal_nan=True):
        return np.where(is_analysed, np.cumsum(is_analysed) - 1, SKIPPED)

    step = math.ceil(rows.shape[1] / _N_PROBE_COLUMNS)
    fitted_probes = np.nan_to_num(fitted[:, ::step])
    matches = np.full(len(rows), NEW)
    for row, values in enumerate(rows):
        is_candidate = (fitted_probes == np.nan_to_num(values[::step])).all(axis=1)
        for candidate in np.flatnonzero(is_candidate):
            if np.array_equal(fitted[candidate], values, equal_nan=True):
                matches[row] = candidate
                break
    return matches if is_analysed.all() else np.where(is_empty, SKIPPED, matches)


def _values_of(data: Data) -> np.ndarray:
    """Return a table's cells as they were read, or else the whole matrix, as a 2D array."""
    if data.study.cells is not None:
        return data.study.cells
    return data.matrix.rows(np.arange(data.matrix.shape[0]))


def take_as_new(data: Data, rows: np.ndarray) -> Data:
    """Return some rows under fresh ids, so that none passes for a fitted scan given again."""
    study = data.study
    study = replace(
        study,
        covariates={name: values[rows] for name, values in study.covariates.items()},
        covariate_table=study.covariate_table.take(rows.tolist()),
        n_frames=None if study.n_frames is None else study.n_frames[rows],
        cells=None if study.cells is None else study.cells[rows],
        people=(),
    )
    observations = Observations(
        ids=[f"new row {row}" for row in rows], sources=[IN_MEMORY_PATH] * len(rows)
    )
    return Data(ArrayMatrix(data.matrix.rows(rows)), observations, data.kind, study)
