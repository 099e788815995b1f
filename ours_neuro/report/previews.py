"""Views of the strangest rows, saved with the model so that a report needs no images."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ours_neuro.causes.base import NO_CAUSE, Diagnosis
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix
from ours_neuro.compute.tasks import run_tasks
from ours_neuro.detection.explaining import SUSPECT_BELOW, CauseSearch
from ours_neuro.detection.maps import cohort_maps, row_batches, row_maps
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.model.sizing import row_needs
from ours_neuro.outputs.results import Outcome, Preview, Results
from ours_neuro.preparation.columns import Columns
from ours_neuro.report.gallery import gallery_of
from ours_neuro.report.pictures import is_signed, to_shades
from ours_neuro.report.views import view_of

SCAN, TYPICAL, OD_Z, SD_Z, BESIDE = range(5)  # a preview's layers; the last is a copy or a repair
_FEWEST_CARDS, _MOST_CARDS = 5, 100
_SLICES_IN_ALL, _SLICES_EACH = 200, (3, 20)
LEAST_Z_RANGE = 5.0
KIN, _MOST_KIN, _KIN_CELLS = "kin.", 2, 8


def rows_with_cards(outcome: Outcome) -> np.ndarray:
    """Any that were asked for; then the flagged rows and the few strangest, strangest first."""
    ranked, category = outcome.verdicts.ranking, outcome.verdicts.category
    wanted = (category[ranked] != "regular") | (np.arange(len(ranked)) < _FEWEST_CARDS)
    return np.array([*dict.fromkeys([*outcome.shown, *ranked[wanted][:_MOST_CARDS].tolist()])])


def with_previews(
    results: Results, matrix: Matrix, budget: Budget, rows: Sequence[int] | np.ndarray = ()
) -> Results:
    """Add the cohort's pictures, and previews of these rows and of any that may be flagged."""
    results, p_values = (
        with_cohort_maps(results, matrix, budget),
        results.rows.significance.combined(),
    )
    n_likely = np.clip(np.count_nonzero(p_values <= SUSPECT_BELOW), _FEWEST_CARDS, _MOST_CARDS)
    results = with_previews_of(
        results, matrix, budget, {*np.argsort(-results.scores)[:n_likely], *rows}
    )
    return replace(results, gallery=results.gallery or gallery_of(results, matrix, budget))


def with_cohort_maps(results: Results, matrix: Matrix, budget: Budget) -> Results:
    if results.cohort_maps or results.applied or not isinstance(results.model.kind.layout, Layout):
        return results
    return replace(results, cohort_maps=cohort_maps(results.model, matrix, budget))


def with_previews_of(
    results: Results, matrix: Matrix, budget: Budget, rows: Collection[int]
) -> Results:
    """``matrix`` needs only these rows, and the ``rows_beside`` them."""
    previews = dict(results.previews)
    lacking = np.array(sorted(row for row in rows if results.ids[row] not in previews), int)
    budget = budget.admit(row_needs(matrix.shape[1]), "the report's pictures")
    n_slices = int(np.clip(_SLICES_IN_ALL // len(rows), *_SLICES_EACH))
    task = partial(_previews, results, matrix, budget, n_slices)
    for made in run_tasks(task, row_batches(matrix, lacking, budget), budget, "Pictures"):
        previews |= made
    return replace(results, previews=previews)


def rows_beside(results: Results, row: int) -> list[int]:
    """Its person's other scans, and its best match or copy unless that is a saved cohort's."""
    rows, first = results.rows, len(results.model.support) * results.applied
    match = rows.diagnoses.get(row, [Diagnosis(NO_CAUSE)])[0].other
    own = [] if rows.people is None else np.flatnonzero(rows.people == rows.people[row]).tolist()
    if match is None and "other_r" in rows.statistics.locations:
        match = int(rows.statistics.locations["other_r"][row])
    others = [n for n in own if n != row][:_MOST_KIN]
    return [
        *dict.fromkeys(others + ([match - first] if match is not None and match >= first else []))
    ]


def _previews(
    results: Results, matrix: Matrix, budget: Budget, n_slices: int, rows: np.ndarray
) -> dict[str, Preview]:
    maps_of = partial(row_maps, results.model, results.rows, matrix, budget=budget, exact=False)
    previews, places = {}, results.model.kind.layout
    search = CauseSearch(results.model, results.rows, matrix, budget)
    first_row = len(results.cohort.ids) * results.applied
    for row, maps in zip(rows, maps_of(rows), strict=True):
        layers = [maps.values, results.model.preprocessing.centre, maps.od_z, maps.sd_z]
        if isinstance(places, Columns):  # a level that the row lacks only mirrors the one it has
            layers[OD_Z] = maps.od_z * (places.of_numbers | (matrix.rows(row[None])[0] == 1))
        preview = {"peak": np.array(np.abs(maps.od_z).argmax())}
        diagnosis = results.rows.diagnoses.get(row, [Diagnosis(NO_CAUSE)])[0]
        if diagnosis.feature is not None:
            preview["place"] = np.array(diagnosis.feature)
        # The images of a saved cohort are not at hand.
        if (
            diagnosis.cause == "duplicate"
            and diagnosis.other is not None
            and (copy := diagnosis.other - first_row) >= 0
        ):
            layers.append(next(maps_of(np.array([copy]))).values)
            preview["copy"] = np.array(copy)
        elif not isinstance(places, Columns) and (repaired := search.repaired(row)) is not None:
            layers.append(repaired)
            preview["repaired"] = np.array(True)
        through = int(preview.get("place", preview["peak"]))
        preview |= view_of(results, np.array(layers), through, n_slices)
        if isinstance(places, Columns):
            shown = matrix.rows(np.array([row, preview.get("copy", row)]))
            preview["as_given"] = np.array(
                [
                    [places.as_given(each, cell) for cell in preview["cells"]]
                    for each in (*shown, layers[TYPICAL])
                ]
            )
        preview |= _kin(
            results, matrix, int(row), None if diagnosis.cause == "mislabelled" else through
        )
        if "cells" not in preview and is_signed(
            layers[TYPICAL], results.model.preprocessing.spread
        ):
            preview["signed"] = np.array(True)
        if "slices" in preview:  # as numbers they would be most of the model file
            low, high = limits_of(preview).T[..., None, None, None]
            preview["slices"] = to_shades(preview["slices"], low, high)
        previews[results.ids[row]] = preview
    return previews


def _kin(results: Results, matrix: Matrix, row: int, through: int | None) -> Preview:
    """This scan, its person's others and its best match, each less the typical map.

    That is where people differ. Their keys start with ``KIN``.
    """
    rows, model = results.rows, results.model
    if rows.people is None:
        return {}
    shown = [row, *rows_beside(results, row)]
    preprocessing = model.preprocessing
    values = matrix.rows(np.array(shown)) / rows.gains[shown, None] - preprocessing.centre
    z = values / model.kind.scaling.divisors(preprocessing.spread)
    if not isinstance(places := model.kind.layout, Layout):
        cells = np.argsort(-np.nan_to_num(np.abs(z[0])) * places.of_numbers)[:_KIN_CELLS]
        given = [
            [places.as_given(each, cell) for cell in cells] for each in matrix.rows(np.array(shown))
        ]
        view = {"cells": cells, "as_given": np.array(given)}
    else:
        view = view_of(results, z.clip(-99, 99), through)
    view = {k: v.astype(np.float16) if v.dtype == np.float32 else v for k, v in view.items()}
    return {KIN + key: each for key, each in (view | {"rows": np.array(shown)}).items()}


def limits_of(preview: Preview) -> np.ndarray:
    """Each layer's colour scale. The scan shares the typical map's, so that wrong units show."""
    parts = [v for k, v in preview.items() if k.startswith(("cut", "matrix", "profile", "surface"))]
    layers = np.hstack([part.reshape(len(part), -1) for part in parts])
    layers = np.nan_to_num(layers[:, np.isfinite(layers[TYPICAL])])
    low, high = np.percentile(layers[TYPICAL], [1, 99])
    own = layers[SCAN]
    if low < high:
        own = own.clip(4 * min(low, -abs(high)), 4 * max(abs(low), abs(high)))
    own_low, own_high = np.percentile(own, [2, 98])
    shared = min(low, own_low), max(high, own_high)
    if shared[0] == shared[1]:  # as for a small lesion
        shared = min(low, own.min()), max(high, own.max())
    if "signed" in preview:
        shared = -np.abs(shared).max(), np.abs(shared).max()
    od, sd = np.ceil(np.maximum(LEAST_Z_RANGE, np.abs(layers[[OD_Z, SD_Z]]).max(axis=1)))
    return np.array([shared, shared, (-od, od), (-sd, sd), shared][: len(layers)])
