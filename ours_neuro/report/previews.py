"""Make previews of the strangest rows, which are saved so that a report needs no images.

A row's preview has the layers and the keys that `views.py` describes. Its "slices" are stored as
shades, and it adds these keys, which are frozen too:

"peak"
    The feature at which the OD z-map has its largest magnitude.
"place"
    The feature at which the diagnosis locates the fault, if it does.
"copy", "repaired"
    At most one is present, and says what the layer `COPY_OR_REPAIR` holds. "copy" is the
    duplicate's row.
"signed"
    Present if the maps lie on both sides of zero.
"as_given"
    For a table, the text of the "cells" in this row, in its copy and in the typical row, as
    `(3, n_cells)`.
"kin.*"
    A second preview, whose layers are this row and its related rows. "kin.rows" lists them.
"""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix
from ours_neuro.compute.tasks import run_tasks
from ours_neuro.detection.explaining import SUSPECT_BELOW, CauseSearch
from ours_neuro.detection.maps import RowMaps, cohort_maps, row_chunks, row_maps
from ours_neuro.diagnoses.diagnosis import NO_CAUSE, Diagnosis
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.model.sizing import row_needs
from ours_neuro.outputs.results import Outcome, Preview, Results
from ours_neuro.preparation.columns import Columns
from ours_neuro.report.gallery import gallery_of
from ours_neuro.report.pictures import is_signed, to_shades
from ours_neuro.report.views import OD_Z, SCAN, SD_Z, TYPICAL, preview_of

# The start of the keys of the related rows' preview.
RELATED_PREFIX = "kin."

# These numbers are judgements that weigh what a reader needs against the size of the page.
_MIN_CARDS = 5  # the strangest rows get a card even if none is flagged
_MAX_CARDS = 100  # not counting the cards that the user asks for
_TOTAL_SLICES = 200  # shared out between the previews, within the next two limits
_MIN_SLICES = 3  # in one preview
_MAX_SLICES = 20  # in one preview
_MAX_OTHER_SCANS = 2  # of the same person, shown beside a scan
_MAX_RELATED_CELLS = 8  # of a table, in which a row is compared with its related rows

# A z-map's scale reaches at least this far, so that an ordinary map looks pale.
MIN_Z_RANGE = 5.0
# A scan may stretch its colour scale to this many times the typical map's. It is a judgement:
# beyond it, the typical map would be too dark to compare with.
_MAX_SCALE_STRETCH = 4
# The related rows' z-scores are clipped here, far off their scale and well within float16.
_MAX_RELATED_Z = 99


def rows_with_cards(outcome: Outcome) -> np.ndarray:
    """Return the rows that get a card, in the page's order.

    Those that the user asked for come first. The flagged rows and the few strangest follow, with
    the strangest first.
    """
    ranking = outcome.verdicts.ranking
    is_flagged = outcome.verdicts.category[ranking] != "regular"
    is_among_strangest = np.arange(len(ranking)) < _MIN_CARDS
    chosen = ranking[is_flagged | is_among_strangest][:_MAX_CARDS].tolist()
    return np.array(list(dict.fromkeys([*outcome.requested_rows, *chosen])))


def with_previews(
    results: Results, matrix: Matrix, budget: Budget, rows: Sequence[int] | np.ndarray = ()
) -> Results:
    """Return the results with the cohort's maps, the gallery and previews added.

    Beside these `rows`, the strangest get a preview, since `review` may flag them later.
    """
    results = _with_cohort_maps(results, matrix, budget)

    n_suspects = np.count_nonzero(results.rows.significance.combined() <= SUSPECT_BELOW)
    n_strangest = np.clip(n_suspects, _MIN_CARDS, _MAX_CARDS)
    strangest = np.argsort(-results.scores)[:n_strangest]
    results = with_previews_of(results, matrix, budget, rows={*strangest, *rows})

    return replace(results, gallery=results.gallery or gallery_of(results, matrix, budget))


def _with_cohort_maps(results: Results, matrix: Matrix, budget: Budget) -> Results:
    """Return the results with the cohort's SD and OD maps, unless they are a table's or applied."""
    if results.cohort_maps or results.applied or not isinstance(results.model.kind.layout, Layout):
        return results
    return replace(results, cohort_maps=cohort_maps(results.model, matrix, budget))


def with_previews_of(
    results: Results, matrix: Matrix, budget: Budget, rows: Collection[int]
) -> Results:
    """Return the results with a preview of each of these rows. Existing previews are kept.

    `matrix` needs to hold only these rows, and the `related_rows` them.
    """
    previews = dict(results.previews)
    lacking = np.array(sorted(row for row in rows if results.ids[row] not in previews), int)
    budget = budget.admit(row_needs(matrix.shape[1]), "the report's pictures")
    n_slices = int(np.clip(_TOTAL_SLICES // len(rows), _MIN_SLICES, _MAX_SLICES))

    task = _PreviewTask(results=results, matrix=matrix, budget=budget, n_slices=n_slices)
    chunks = row_chunks(matrix, lacking, budget)
    for new_previews in run_tasks(task.run, chunks, budget, "Pictures"):
        previews |= new_previews
    return replace(results, previews=previews)


def related_rows(results: Results, row: int) -> list[int]:
    """Return the rows that are shown beside this one, which are called its related rows.

    They are a few of its person's other scans, and then the row that its diagnosis names or else
    its best match among other people. A row of a saved cohort is left out. A frame's related rows
    are the one before and the one after.
    """
    if results.model.kind.in_time:
        return [frame for frame in (row - 1, row + 1) if 0 <= frame < len(results.ids)]

    people = results.rows.people
    related = []
    if people is not None:
        same_person = np.flatnonzero(people == people[row]).tolist()
        related = [other for other in same_person if other != row][:_MAX_OTHER_SCANS]

    match = _main_diagnosis(results, row).other
    locations = results.rows.statistics.locations
    if match is None and "other_r" in locations:
        match = int(locations["other_r"][row])

    match_row = _observation_row(results, match)
    if match_row is not None and match_row not in related:
        related.append(match_row)
    return related


def located_finding(results: Results, row: int, maps: RowMaps) -> Preview:
    """Return the keys "peak" and, if the diagnosis has a location, "place" of a row's preview."""
    located = {"peak": np.array(np.abs(maps.od_z).argmax())}
    feature = _main_diagnosis(results, row).feature
    if feature is not None:
        located["place"] = np.array(feature)
    return located


def marked_feature(preview: Preview) -> tuple[int, bool]:
    """Return the feature that a row's pictures mark, and whether its diagnosis names that one."""
    fault = preview.get("place", preview.get("gap"))  # format 2 located only missing data
    return (int(preview["peak"]), False) if fault is None else (int(fault), True)


def _main_diagnosis(results: Results, row: int) -> Diagnosis:
    """Return the row's first diagnosis, or one without a cause if no cause was tested."""
    return results.rows.diagnoses.get(row, [Diagnosis(NO_CAUSE)])[0]


def _observation_row(results: Results, row_number: int | None) -> int | None:
    """Return the observation that a statistic or a diagnosis refers to by this number.

    Return None if it refers to none, or to a row of a saved cohort, whose images are not at hand.
    """
    if row_number is None or row_number < results.first_row_number:
        return None
    return row_number - results.first_row_number


@dataclass(frozen=True)
class _PreviewTask:
    """What a worker needs to make previews. It is pickled and sent to each worker once."""

    results: Results
    matrix: Matrix
    budget: Budget
    n_slices: int  # in the preview of a volume

    def run(self, rows: np.ndarray) -> dict[str, Preview]:
        """Return the previews of these rows, by id."""
        results = self.results
        search = CauseSearch(results.model, results.rows, self.matrix, self.budget)
        previews = {}
        for row, maps in zip(rows, self._maps_of(rows), strict=True):
            previews[results.ids[row]] = self._preview(row, maps, search)
        return previews

    def _maps_of(self, rows: np.ndarray) -> Iterator[RowMaps]:
        """Yield each row's maps, from the saved basis, which is exact enough for a picture."""
        results = self.results
        return row_maps(
            results.model, results.rows, self.matrix, rows=rows, budget=self.budget, exact=False
        )

    def _preview(self, row: int, maps: RowMaps, search: CauseSearch) -> Preview:
        """Return the preview of one row, with the keys that the module's docstring lists."""
        results = self.results
        layout = results.model.kind.layout
        preprocessing = results.model.preprocessing
        diagnosis = _main_diagnosis(results, row)

        preview = located_finding(results, row, maps)
        marked, _ = marked_feature(preview)

        layers = [maps.values, preprocessing.centre, self._shown_od_z(row, maps), maps.sd_z]
        copy_row = None
        if diagnosis.cause == "duplicate":
            copy_row = _observation_row(results, diagnosis.other)
        if copy_row is not None:
            layers.append(next(self._maps_of(np.array([copy_row]))).values)
            preview["copy"] = np.array(copy_row)
        elif not isinstance(layout, Columns):
            repaired = search.repaired(row)
            if repaired is not None:
                layers.append(repaired)
                preview["repaired"] = np.array(True)
        preview |= preview_of(results, np.array(layers), marked, self.n_slices, leading_layer=OD_Z)

        if isinstance(layout, Columns):
            row_and_copy = self.matrix.rows(np.array([row, row if copy_row is None else copy_row]))
            compared = [*row_and_copy, preprocessing.centre]
            preview["as_given"] = _cells_as_text(layout, compared, preview["cells"])

        # A wrong label has no location, so the related scans are then cut through the middle.
        through = None if diagnosis.cause == "mislabelled" else marked
        preview |= _related_preview(results, self.matrix, int(row), through)

        if "cells" not in preview and is_signed(preprocessing.centre, preprocessing.spread):
            preview["signed"] = np.array(True)
        if "slices" in preview:  # as floats they would be most of the model file
            low, high = colour_limits(preview).T[..., None, None, None]
            preview["slices"] = to_shades(preview["slices"], low, high)
        return preview

    def _shown_od_z(self, row: int, maps: RowMaps) -> np.ndarray:
        """Return the row's OD z-map, in a table without the levels that the row does not have.

        The indicator of such a level only mirrors the indicator of the level that the row has.
        """
        layout = self.results.model.kind.layout
        if not isinstance(layout, Columns):
            return maps.od_z
        has_level = self.matrix.rows(np.array([row]))[0] == 1
        is_shown = layout.is_numeric | has_level
        return maps.od_z * is_shown


def _cells_as_text(
    columns: Columns, rows: Iterable[np.ndarray], features: np.ndarray
) -> np.ndarray:
    """Return these features of each row as the table gave them, as `(n_rows, len(features))`."""
    texts = []
    for values in rows:
        texts.append([columns.format_cell(values, feature) for feature in features])
    return np.array(texts)


def _related_preview(results: Results, matrix: Matrix, row: int, through: int | None) -> Preview:
    """Return a preview of the row and its related rows, or nothing if nobody has several scans.

    Maps are shown as z-scores about the typical map, since that is where people differ. The keys
    start with `RELATED_PREFIX`.
    """
    if results.rows.people is None:
        return {}

    model = results.model
    rows = np.array([row, *related_rows(results, row)])
    deviations = matrix.rows(rows) / results.rows.gains[rows, None] - model.preprocessing.centre
    z_scores = deviations / model.kind.scaling.divisors(model.preprocessing.spread)

    layout = model.kind.layout
    if isinstance(layout, Layout):
        preview = preview_of(results, z_scores.clip(-_MAX_RELATED_Z, _MAX_RELATED_Z), through)
    else:
        # Show the numbers in which this row is most unusual. Indicators of levels count as 0.
        magnitudes = np.nan_to_num(np.abs(z_scores[0])) * layout.is_numeric
        features = np.argsort(-magnitudes)[:_MAX_RELATED_CELLS]
        texts = _cells_as_text(layout, matrix.rows(rows), features)
        preview = {"cells": features, "as_given": texts}
    preview["rows"] = rows

    # Half precision is enough for a picture, and keeps the model file small.
    return {
        RELATED_PREFIX + key: array.astype(np.float16) if array.dtype == np.float32 else array
        for key, array in preview.items()
    }


def colour_limits(preview: Preview) -> np.ndarray:
    """Return the ends of each layer's colour scale in a row's preview, as `(n_layers, 2)`.

    The scan shares one scale with the typical map and the copy or repair, so that wrong units show.
    """
    pictures = [
        array.reshape(len(array), -1)
        for key, array in preview.items()
        if key.startswith(("cut", "matrix", "profile", "surface"))
    ]
    pixels = np.hstack(pictures)  # (n_layers, n_pixels)
    in_mask = np.isfinite(pixels[TYPICAL])
    pixels = np.nan_to_num(pixels[:, in_mask])

    scan_limits = _shared_limits(pixels[SCAN], pixels[TYPICAL])
    if "signed" in preview:
        largest = np.abs(scan_limits).max()
        scan_limits = (-largest, largest)

    largest_z = np.abs(pixels[[OD_Z, SD_Z]]).max(axis=1)
    od_range, sd_range = np.ceil(np.maximum(MIN_Z_RANGE, largest_z))
    limits_by_layer = [
        scan_limits,
        scan_limits,
        (-od_range, od_range),
        (-sd_range, sd_range),
        scan_limits,
    ]
    return np.array(limits_by_layer[: len(pixels)])


def _shared_limits(scan: np.ndarray, typical: np.ndarray) -> tuple[float, float]:
    """Return the ends of a scale that covers most pixels of both the scan and the typical map."""
    typical_low, typical_high = np.percentile(typical, [1, 99])
    if typical_low < typical_high:
        floor = _MAX_SCALE_STRETCH * min(typical_low, -abs(typical_high))
        ceiling = _MAX_SCALE_STRETCH * max(abs(typical_low), abs(typical_high))
        scan = scan.clip(floor, ceiling)

    scan_low, scan_high = np.percentile(scan, [2, 98])
    low = min(typical_low, scan_low)
    high = max(typical_high, scan_high)
    if low == high:  # nearly every pixel is the same, as around a small lesion
        low = min(typical_low, scan.min())
        high = max(typical_high, scan.max())
    return low, high
