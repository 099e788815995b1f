"""Views of the strangest rows, saved with the model so that a report needs no images."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix
from ours_neuro.compute.tasks import run_tasks
from ours_neuro.detection.columns import Columns
from ours_neuro.detection.diagnosis import SUSPECT_BELOW
from ours_neuro.detection.maps import RowMaps, row_batches, row_maps
from ours_neuro.detection.rules import Verdicts
from ours_neuro.detection.sizing import row_needs
from ours_neuro.outputs.results import Preview, Results
from ours_neuro.report.gallery import gallery_of
from ours_neuro.report.pictures import to_shades
from ours_neuro.report.views import view_of

SCAN, TYPICAL, OD_Z, SD_Z, COPY = range(5)  # a preview's layers; only a duplicate has the last
_FEWEST_CARDS, _MOST_CARDS = 5, 100
_SLICES_IN_ALL, _SLICES_EACH = 200, (3, 20)
LEAST_Z_RANGE = 5.0


def rows_with_cards(verdicts: Verdicts) -> np.ndarray:
    """The flagged rows and the few strangest, strangest first."""
    ranked = verdicts.ranking
    wanted = (verdicts.category[ranked] != "regular") | (np.arange(len(ranked)) < _FEWEST_CARDS)
    return ranked[wanted][:_MOST_CARDS]


def with_previews(
    results: Results, matrix: Matrix, budget: Budget, rows: Sequence[int] | np.ndarray = ()
) -> Results:
    """Add the gallery, and previews of these rows and of those that another alpha might flag."""
    p_values = results.rows.significance.combined()
    n_likely = np.clip(np.count_nonzero(p_values <= SUSPECT_BELOW), _FEWEST_CARDS, _MOST_CARDS)
    wanted, previews = {*np.argsort(p_values)[:n_likely], *rows}, dict(results.previews)
    lacking = np.array(sorted(row for row in wanted if results.ids[row] not in previews), int)
    budget = budget.admit(row_needs(matrix.shape[1]), "the report's pictures")
    n_slices = int(np.clip(_SLICES_IN_ALL // len(wanted), *_SLICES_EACH))
    task = partial(_previews, results, matrix, budget, n_slices)
    for made in run_tasks(task, row_batches(matrix, lacking, budget), budget, "Pictures"):
        previews |= made
    return replace(
        results, previews=previews, gallery=results.gallery or gallery_of(results, matrix, budget)
    )


def _previews(
    results: Results, matrix: Matrix, budget: Budget, n_slices: int, rows: np.ndarray
) -> dict[str, Preview]:
    maps_of = partial(row_maps, results.model, results.rows, matrix, budget=budget, exact=False)
    previews, places = {}, results.model.kind.places
    for row, maps in zip(rows, maps_of(rows), strict=True):
        layers = [maps.values, results.model.preprocessing.centre, maps.od_z, maps.sd_z]
        if isinstance(places, Columns):  # a level that the row lacks only mirrors the one it has
            layers[OD_Z] = maps.od_z * (places.of_numbers | (matrix.rows(row[None])[0] == 1))
        preview = {"peak": np.array(np.abs(maps.od_z).argmax())}
        cause, check, _ = results.rows.diagnoses.get(row, ("", "", ""))
        if cause == "coverage" and np.isnan(maps.values).any():
            preview["gap"] = np.array(_deepest_gap(results, maps))
        if cause == "duplicate" and (copy := _copy_of(results, row, check)) >= 0:
            layers.append(next(maps_of(np.array([copy]))).values)
            preview["copy"] = np.array(copy)
        through = int(preview.get("gap", preview["peak"]))
        preview |= view_of(results, np.array(layers), through, n_slices)
        if isinstance(places, Columns):
            shown = matrix.rows(np.array([row, preview.get("copy", row)]))
            preview["as_given"] = np.array(
                [
                    [places.as_given(each, cell) for cell in preview["cells"]]
                    for each in (*shown, layers[TYPICAL])
                ]
            )
        if "slices" in preview:  # as numbers they would be most of the model file
            low, high = limits_of(preview).T[..., None, None, None]
            preview["slices"] = to_shades(preview["slices"], low, high)
        previews[results.ids[row]] = preview
    return previews


def _deepest_gap(results: Results, maps: RowMaps) -> int:
    gaps, grid = np.isnan(maps.values), results.model.kind.grid
    depth = gaps * results.model.preprocessing.coverage**4
    if grid:
        from scipy.ndimage import distance_transform_cdt

        depth *= distance_transform_cdt(np.pad(grid.box(gaps), 1))[1:-1, 1:-1, 1:-1][grid.inside]
        # All of a lost slice is equally deep, and its rim would make a poor view.
        deepest = np.flatnonzero(depth >= 0.99 * depth.max())
        places = np.argwhere(grid.inside)[deepest]
        return int(deepest[np.sum((places - places.mean(axis=0)) ** 2, axis=1).argmin()])
    return int(depth.argmax())


def _copy_of(results: Results, row: int, check: str) -> int:
    """Negative if it is one of a saved cohort, whose images are not at hand."""
    key = str(results.rows.significance.strongest[check][row])
    return int(results.rows.statistics.locations[key][row]) - results.applied * len(
        results.cohort.ids
    )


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
    od, sd = np.ceil(np.maximum(LEAST_Z_RANGE, np.abs(layers[[OD_Z, SD_Z]]).max(axis=1)))
    return np.array([shared, shared, (-od, od), (-sd, sd), shared][: len(layers)])
