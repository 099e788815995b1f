"""Make a card for each strange row: the still pictures that the page shows without its viewer.

`views.py` and `previews.py` describe the previews from which the pictures are made.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ours_neuro.checks.base import NOTABLE_BELOW
from ours_neuro.outputs.results import Outcome, Preview, Results
from ours_neuro.report.pictures import EMPTY, MISSING, OUTLINE, View, bar_view, map_view, to_shades
from ours_neuro.report.previews import (
    MIN_Z_RANGE,
    RELATED_PREFIX,
    colour_limits,
    marked_feature,
    related_rows,
    rows_with_cards,
)
from ours_neuro.report.views import COPY_OR_REPAIR, OD_Z, SCAN, SD_Z, TYPICAL, panels_of

# No card is added once the cards' pictures take more than this, which keeps a page under 15 MB.
MAX_PICTURE_BYTES = 8_000_000
# A picture with an outline is enlarged this many times, so that the line hides little.
_OUTLINE_ZOOM = 3
# How often the outline's threshold is refined. A picture needs no exact convergence.
_THRESHOLD_ITERATIONS = 10
# The colour scale of the related scans, in z-scores: the range that the page calls ordinary.
_RELATED_LIMITS = (-3, 3)
# The checks that compare a scan with its person's other scans.
_PERSON_CHECKS = ("identity", "change")


@dataclass(frozen=True)
class Card:
    """The still pictures of one row. The template uses these attributes by name.

    Attributes
    ----------
    row : int
        The row's position among the observations.
    views : list of View
        Its pictures. There are none if no preview of it was saved.
    about_people : bool
        Whether a comparison with its person's other scans is notable. `kin` then starts open.
    kin : dict or None
        The row beside its related rows, as "views" or as a table's "titles" and "rows".
    legend : list of str
        The sentences that explain the pictures.
    slider : dict or None
        The "names" of a volume's slices, and the index of the one to "start" at.
    """

    row: int
    views: list[View]
    about_people: bool
    kin: dict[str, Any] | None
    legend: list[str]
    slider: dict[str, Any] | None


def check_labels(results: Results) -> dict[str, str]:
    """Return the label for readers of each check that has p-values, by the check's name."""
    labels = {check.name: check.label for check in results.model.kind.every_check}
    return {name: labels.get(name) or name for name in results.rows.significance.p_values}


def cards_of(outcome: Outcome) -> list[Card]:
    """Return the cards in the page's order, stopping once their pictures take too much room."""
    cards = []
    n_bytes = 0
    for row in rows_with_cards(outcome):
        card = _card(outcome, int(row))
        cards.append(card)
        n_bytes += _picture_bytes(card)
        if n_bytes > MAX_PICTURE_BYTES:
            break
    return cards


def _picture_bytes(card: Card) -> int:
    """Return how many bytes the card's PNGs add to the page."""
    related_views = card.kin.get("views", []) if card.kin else []
    n_bytes = 0
    for view in card.views + related_views:
        n_bytes += sum(len(picture.uri) for picture in view.get("panels", ()))
    return n_bytes


def _card(outcome: Outcome, row: int) -> Card:
    """Return the card of one row."""
    results = outcome.results
    verdicts = outcome.verdicts
    id_ = results.ids[row]
    preview = results.previews.get(id_, {})
    cause = verdicts.diagnosis[row]
    views = _row_views(results, preview, cause)

    p_values = results.rows.significance.p_values
    person_p_values = [p_values[name][row] for name in _PERSON_CHECKS if name in p_values]

    return Card(
        row=row,
        views=views,
        about_people=any(p < NOTABLE_BELOW for p in person_p_values),
        kin=_related_content(results, preview),
        legend=_legend(results, preview, cause) if len(views) > 1 else [],  # bars need none
        slider=_slider(preview) if "slices" in preview else None,
    )


def _row_views(results: Results, preview: Preview, cause: str) -> list[View]:
    """Return the card's main pictures: a bar chart, or a view of each layer worth showing."""
    if not preview:
        return []
    if "cells" in preview:
        title = "Its most unusual values, as z-scores for their column or given the rest of the row"
        labels = _bar_labels(results, preview)
        return [bar_view(title, labels, preview["bars"][OD_Z], min_range=MIN_Z_RANGE)]
    titles = _layer_titles(results, preview)
    return _layer_views(preview, titles, outlined=_is_outlined(preview, cause))


def _bar_labels(results: Results, preview: Preview) -> list[str]:
    """Return a label for each bar, such as "age = 212 (usually 34)", or just the feature's name."""
    labels = [results.model.kind.layout.describe(feature) for feature in preview["cells"]]
    if "as_given" not in preview:
        return labels

    copy_id = results.ids[int(preview["copy"])] if "copy" in preview else ""
    for index, (value, value_in_copy, usual_value) in enumerate(preview["as_given"].T):
        if not value:  # the indicator of a level, whose name already says the value
            continue
        labels[index] += f" = {value}"
        if copy_id and value_in_copy:
            labels[index] += f" ({value_in_copy} in {copy_id})"
        elif usual_value:
            labels[index] += f" (usually {usual_value})"
    return labels


def _layer_titles(results: Results, preview: Preview) -> dict[int, str]:
    """Return the title of each layer that the card shows, in the order in which it shows them."""
    if results.model.kind.in_time:
        noun = "frame"
    elif "matrix" in preview:
        noun = "matrix"
    else:
        noun = "scan"

    titles = {SCAN: f"This {noun}"}
    if "copy" in preview:
        titles[COPY_OR_REPAIR] = f"Its copy, {results.ids[int(preview['copy'])]}"
    if "repaired" in preview:
        titles[COPY_OR_REPAIR] = "After the repair"
    titles[TYPICAL] = f"The typical {noun}"
    titles[OD_Z] = "Where it differs (OD z-map)"
    # A card has at most four views, so a copy or a repair displaces the SD map.
    if results.model.n_components and COPY_OR_REPAIR not in titles:
        titles[SD_Z] = "Its shared patterns (SD z-map)"
    return titles


def _layer_views(preview: Preview, titles: dict[int, str], outlined: bool) -> list[View]:
    """Return a view of each layer in `titles`.

    The layers other than z-maps show where they lack data. If `outlined`, they also get the outline
    of the typical scan.
    """
    limits = colour_limits(preview)
    typical_shades = _shades_by_panel(preview, TYPICAL, limits[TYPICAL])
    outline_threshold = _bright_threshold(typical_shades) if outlined else None

    views = []
    for layer, title in titles.items():
        shades = _shades_by_panel(preview, layer, limits[layer])
        is_z_map = layer in (OD_Z, SD_Z)
        if not is_z_map:
            shades = [
                _with_markers(panel_shades, typical, outline_threshold)
                for panel_shades, typical in zip(shades, typical_shades, strict=True)
            ]
        colour_map = "signed" if is_z_map or "signed" in preview else "grey"
        views.append(
            map_view(preview, layer, title, limits[layer], colour_map=colour_map, shades=shades)
        )
    return views


def _shades_by_panel(preview: Preview, layer: int, limits: np.ndarray) -> list[np.ndarray]:
    """Return the shades of each of a layer's panels, as `(n_slices, height, width)`.

    Only the panel that the reader can step through has more than one slice.
    """
    low, high = limits
    shades = []
    for panel in panels_of(preview, layer):
        if "slices" in preview and panel.axis == preview["slice_start"][0]:
            # The slices are saved as shades already, but not yet with the top row first.
            shades.append(preview["slices"][layer].transpose(0, 2, 1)[:, ::-1])
        else:
            shades.append(to_shades(panel.values, low, high)[None])
    return shades


def _bright_threshold(shades_by_panel: list[np.ndarray]) -> float:
    """Return the shade half-way between the mean of a map's bright part and that of its dark part.

    The parts depend on the threshold in turn, so it is found by iteration, as in two-means.
    """
    shades = np.concatenate([panel[panel != EMPTY] for panel in shades_by_panel])
    threshold = shades.mean()
    if shades.min() < shades.max():
        for _ in range(_THRESHOLD_ITERATIONS):
            bright_mean = shades[shades > threshold].mean()
            dark_mean = shades[shades <= threshold].mean()
            threshold = (bright_mean + dark_mean) / 2
    return threshold


def _with_markers(
    shades: np.ndarray, typical: np.ndarray, outline_threshold: float | None
) -> np.ndarray:
    """Return a panel's shades with missing data marked, and outlined if there is a threshold."""
    is_missing = (shades == EMPTY) & (typical != EMPTY)
    shades = np.where(is_missing, MISSING, shades)
    if outline_threshold is None:
        return shades
    return _with_outline(shades, typical, outline_threshold)


def _with_outline(shades: np.ndarray, typical: np.ndarray, threshold: float) -> np.ndarray:
    """Return a panel's shades enlarged, with a line around the typical map's bright part."""
    from scipy.ndimage import binary_erosion, gaussian_filter

    typical = _enlarge(typical)
    brightness = np.where(typical == EMPTY, 0, typical).astype(np.float32)
    # The smoothing and the erosion both stay within each slice.
    is_bright = gaussian_filter(brightness, sigma=(0, _OUTLINE_ZOOM, _OUTLINE_ZOOM)) > threshold
    cross = np.array([[[0, 1, 0], [1, 1, 1], [0, 1, 0]]])
    is_interior = binary_erosion(is_bright, structure=cross, border_value=1)
    return np.where(is_bright & ~is_interior, OUTLINE, _enlarge(shades))


def _enlarge(slices: np.ndarray) -> np.ndarray:
    return slices.repeat(_OUTLINE_ZOOM, axis=1).repeat(_OUTLINE_ZOOM, axis=2)


def _is_outlined(preview: Preview, cause: str) -> bool:
    return cause == "misregistered" and "matrix" not in preview


def related_titles(results: Results, row: int) -> dict[int, str]:
    """Return what each of a row's related rows is to it, such as "Same label", by row."""
    persons = results.observations.persons
    diagnoses = results.rows.diagnoses.get(row)
    copy = diagnoses[0].other if diagnoses and diagnoses[0].cause == "duplicate" else None

    titles = {}
    for other in related_rows(results, row):
        if results.model.kind.in_time:
            titles[other] = "Before" if other < row else "After"
        elif other + results.first_row_number == copy:
            titles[other] = "Its copy"
        else:
            titles[other] = "Same label" if persons[other] == persons[row] else "Best match"
    return titles


def _related_content(results: Results, preview: Preview) -> dict[str, Any] | None:
    """Return the row beside its person's other scans and its best match, if they were saved.

    Maps give "views". Cells give a table, with "titles" for its columns and its "rows".
    """
    related = {
        key.removeprefix(RELATED_PREFIX): array
        for key, array in preview.items()
        if key.startswith(RELATED_PREFIX)
    }
    if not related:
        return None

    persons = results.observations.persons
    row, *other_rows = related["rows"].tolist()
    titles = [results.ids[row]]
    for other in other_rows:
        relation = "same label" if persons[other] == persons[row] else "best match"
        titles.append(f"{results.ids[other]} ({relation})")

    if "cells" in related:
        if "as_given" in related:
            texts = related["as_given"]
        else:
            texts = np.char.mod("%+.1f", related["bars"])
        names = [results.model.kind.layout.describe(feature) for feature in related["cells"]]
        return {"titles": titles, "rows": list(zip(names, texts.T.tolist(), strict=True))}

    related = {
        key: array.astype(np.float32) if array.dtype == np.float16 else array
        for key, array in related.items()
    }
    views = [
        map_view(related, layer, title, limits=_RELATED_LIMITS, colour_map="signed")
        for layer, title in enumerate(titles)
    ]
    return {"views": views}


def _legend(results: Results, preview: Preview, cause: str) -> list[str]:
    """Return the sentences that explain the ring and the colours in a card's pictures."""
    feature, is_fault = marked_feature(preview)
    meaning = "the place of the fault" if is_fault else "where it differs most from the others"
    location = results.model.kind.layout.describe(feature)
    if "profile" in preview:
        return [f"Look at {location}. Give --mesh to see these maps on the surface."]

    legend = [f"The ring marks {meaning}: {location}."]
    is_on_mesh = any(key.startswith("surface") for key in preview)
    if is_on_mesh and "ringed" not in preview:
        legend = [f"Look at {location}. The ring marks the largest difference that is in view."]
    if results.rows.design.size:
        legend.append("It is shown without the effects of its covariates and its subgroup.")
    if _is_outlined(preview, cause):
        legend.append("The yellow line is the outline of the typical scan.")
    if _lacks_data(preview, SCAN, reference_layer=TYPICAL):
        legend.append("Pink shows where it has no data.")
    if "repaired" in preview and _lacks_data(preview, COPY_OR_REPAIR, reference_layer=SCAN):
        legend.append("What no repair can bring back is cut out, in pink.")
    return legend


def _lacks_data(preview: Preview, layer: int, reference_layer: int) -> bool:
    """Return whether a layer's panels lack data at any pixel where the reference layer has some."""
    pairs = zip(panels_of(preview, layer), panels_of(preview, reference_layer), strict=True)
    return any(
        (np.isnan(panel.values) & ~np.isnan(reference.values)).any() for panel, reference in pairs
    )


def _slider(preview: Preview) -> dict[str, Any]:
    """Return the index of the first slice to show, and a name such as "z = 12" for each slice."""
    axis, start = preview["slice_start"]
    names = [f"{'xyz'[axis]} = {position:z.0f}" for position in preview["slice_positions"]]
    return {"start": start, "names": names}
