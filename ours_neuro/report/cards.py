"""A card for each strange row: its diagnosis, and the pictures that are the evidence for it."""

from typing import Any

import numpy as np

from ours_neuro.causes.wording import CAUSES
from ours_neuro.checks.base import NOTABLE_BELOW
from ours_neuro.outputs.results import Outcome, Preview, Results
from ours_neuro.report.pictures import EMPTY, MISSING, OUTLINE, bars, to_shades, view
from ours_neuro.report.previews import (
    BESIDE,
    KIN,
    LEAST_Z_RANGE,
    OD_Z,
    SCAN,
    SD_Z,
    TYPICAL,
    limits_of,
    rows_with_cards,
)
from ours_neuro.report.views import panels_of

MOST_BYTES = 8_000_000  # of the cards' pictures, which keeps any page under 15 MB
_OUTLINE_ZOOM = 3
_KIN_LIMITS = (-3, 3)


def check_labels(results: Results) -> dict[str, str]:
    """By name, the plain name of each check that has p-values."""
    labels = {check.name: check.label for check in results.model.kind.every_check}
    return {name: labels.get(name) or name for name in results.rows.significance.p_values}


def cards_of(outcome: Outcome) -> list[dict[str, Any]]:
    cards, spent = [], 0
    for row in rows_with_cards(outcome):
        cards.append(card := _card(outcome, int(row)))
        views = card["views"] + (card["kin"] or {}).get("views", [])
        spent += sum(len(uri) for each in views for _, uri, _ in each.get("panels", ()))
        if spent > MOST_BYTES:
            break
    return cards


def _card(outcome: Outcome, row: int) -> dict[str, Any]:
    results, verdicts = outcome.results, outcome.verdicts
    preview, cause = results.previews.get(results.ids[row], {}), verdicts.diagnosis[row]
    p_values, labels = results.rows.significance.p_values, check_labels(results)
    checks = sorted((p_values[name][row], label) for name, label in labels.items())
    views = _views(results, preview, cause)
    return {
        "row": row,
        "id": "frame " * results.model.kind.in_time + results.ids[row],
        "category": verdicts.category[row],
        "headline": CAUSES[cause].headline,
        "reasons": verdicts.reasons[row],
        "views": views,
        "asked": row in outcome.shown,
        "about_people": any(
            p_values[n][row] < NOTABLE_BELOW for n in p_values.keys() & {"identity", "change"}
        ),
        "kin": _kin(results, preview),
        "legend": _legend(results, preview, cause) if len(views) > 1 else [],
        "slider": _slider(preview) if "slices" in preview else None,
        "notable": [label for p, label in checks if p < NOTABLE_BELOW],
        "checks": checks,
    }


def _views(results: Results, preview: Preview, cause: str) -> list[dict[str, Any]]:
    if not preview:
        return []
    if "cells" in preview:
        title = "Its most unusual values, as z-scores for their column or given the rest of the row"
        return [bars(title, _cell_names(results, preview), preview["bars"][OD_Z], LEAST_Z_RANGE)]
    noun = "frame" if results.model.kind.in_time else "matrix" if "matrix" in preview else "scan"
    titles = {SCAN: f"This {noun}"}
    if "copy" in preview:
        titles[BESIDE] = f"Its copy, {results.ids[int(preview['copy'])]}"
    if "repaired" in preview:
        titles[BESIDE] = "After the repair"
    titles |= {TYPICAL: f"The typical {noun}", OD_Z: "Where it differs (OD z-map)"}
    if results.model.n_components and BESIDE not in titles:
        titles[SD_Z] = "Its shared patterns (SD z-map)"
    return layer_views(preview, titles, outlined=_is_outlined(preview, cause))


def _kin(results: Results, preview: Preview) -> dict[str, Any] | None:
    """The person's other scans and the best match among the others', as pictures or as a table."""
    kin = {key.removeprefix(KIN): each for key, each in preview.items() if key.startswith(KIN)}
    if not kin:
        return None
    persons, (own, *others) = results.observations.persons, kin["rows"].tolist()
    titles = [results.ids[own]] + [
        f"{results.ids[row]} ({'same label' if persons[row] == persons[own] else 'best match'})"
        for row in others
    ]
    if "cells" not in kin:
        kin = {
            key: each.astype(np.float32) if each.dtype == np.float16 else each
            for key, each in kin.items()
        }
        return {
            "views": [view(kin, n, title, _KIN_LIMITS, "signed") for n, title in enumerate(titles)]
        }
    cells = kin["as_given"] if "as_given" in kin else np.char.mod("%+.1f", kin["bars"])
    names = map(results.model.kind.layout.describe, kin["cells"])
    return {"titles": titles, "rows": list(zip(names, cells.T.tolist(), strict=True))}


def _cell_names(results: Results, preview: Preview) -> list[str]:
    names = [results.model.kind.layout.describe(cell) for cell in preview["cells"]]
    copy = results.ids[int(preview["copy"])] if "copy" in preview else ""
    for number, (own, other, usual) in enumerate(zip(*preview.get("as_given", ()), strict=True)):
        beside = f"{other} in {copy}" if copy and other else usual and f"usually {usual}"
        names[number] += f" = {own}" * bool(own) + f" ({beside})" * bool(own and beside)
    return names


def layer_views(preview: Preview, titles: dict[int, str], outlined: bool) -> list[dict[str, Any]]:
    limits, views = limits_of(preview), []
    typical = _shades(preview, TYPICAL, limits[TYPICAL])
    level = _parting_level(typical) if outlined else None
    for layer, title in titles.items():
        shades, is_z = _shades(preview, layer, limits[layer]), layer in (OD_Z, SD_Z)
        for number, usual in enumerate(typical if not is_z else ()):
            own = np.where((shades[number] == EMPTY) & (usual != EMPTY), MISSING, shades[number])
            shades[number] = own if level is None else _with_outline(own, usual, level)
        views.append(
            view(
                preview,
                layer,
                title,
                limits[layer],
                "signed" if is_z or "signed" in preview else "grey",
                shades,
            )
        )
    return views


def _shades(preview: Preview, layer: int, limits: np.ndarray) -> list[np.ndarray]:
    """Per panel, its slices: one, unless the reader can step through them."""
    return [
        preview["slices"][layer].transpose(0, 2, 1)[:, ::-1]
        if "slices" in preview and panel.axis == preview["slice_start"][0]
        else to_shades(panel.values, *limits)[None]
        for panel in panels_of(preview, layer)
    ]


def _parting_level(typical: list[np.ndarray]) -> float:
    """The shade half-way between the typical map's bright part and its dark part."""
    shades = np.concatenate([each[each != EMPTY] for each in typical])
    level = shades.mean()
    for _ in range(10 * (shades.min() < shades.max())):
        level = (shades[shades > level].mean() + shades[shades <= level].mean()) / 2
    return level


def _with_outline(own: np.ndarray, typical: np.ndarray, level: float) -> np.ndarray:
    """Enlarged, so that the line hides little."""
    from scipy.ndimage import binary_erosion, gaussian_filter

    own, typical = (
        each.repeat(_OUTLINE_ZOOM, 1).repeat(_OUTLINE_ZOOM, 2) for each in (own, typical)
    )
    values = np.where(typical == EMPTY, 0, typical).astype(np.float32)
    bright = gaussian_filter(values, (0, _OUTLINE_ZOOM, _OUTLINE_ZOOM)) > level
    cross = np.array([[[0, 1, 0], [1, 1, 1], [0, 1, 0]]])
    return np.where(bright & ~binary_erosion(bright, cross, border_value=1), OUTLINE, own)


def _legend(results: Results, preview: Preview, cause: str) -> list[str]:
    feature = preview.get("place", preview.get("gap"))  # format 2 marked only a gap
    place = results.model.kind.layout.describe(int(preview["peak"] if feature is None else feature))
    if "profile" in preview:
        return [f"Look at {place}. Give --mesh to see these maps on the surface."]
    what = "where it differs most from the others" if feature is None else "the place of the fault"
    legend = [f"The ring marks {what}: {place}."]
    if results.rows.design.size:
        legend.append("It is shown without the effects of its covariates and its subgroup.")
    if _is_outlined(preview, cause):
        legend.append("The yellow line is the outline of the typical scan.")
    if _lacks_more(preview, SCAN, TYPICAL):
        legend.append("Pink shows where it has no data.")
    if "repaired" in preview and _lacks_more(preview, BESIDE, SCAN):
        legend.append("What no repair can bring back is cut out, in pink.")
    return legend


def _is_outlined(preview: Preview, cause: str) -> bool:
    return cause == "misregistered" and "matrix" not in preview


def _lacks_more(preview: Preview, layer: int, than: int) -> bool:
    pairs = zip(panels_of(preview, layer), panels_of(preview, than), strict=True)
    return any((np.isnan(own.values) > np.isnan(other.values)).any() for own, other in pairs)


def _slider(preview: Preview) -> dict[str, Any]:
    axis, start = preview["slice_start"]
    return {
        "start": start,
        "names": [f"{'xyz'[axis]} = {each:z.0f}" for each in preview["slice_positions"]],
    }
