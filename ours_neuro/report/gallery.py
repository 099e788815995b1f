"""A thumbnail of every scan, on one colour scale."""

from functools import partial
from typing import Any

import numpy as np

from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix, spans
from ours_neuro.compute.tasks import run_tasks
from ours_neuro.detection.maps import row_batches
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.outputs.results import Preview, Results
from ours_neuro.report.pictures import EMPTY, MISSING, colour_bar, is_signed, picture, to_shades
from ours_neuro.report.views import panels_of, view_of

_STRANGEST, _SAMPLED = 250, 100
_HEIGHT, _ROWS_AT_ONCE = 48, 16
_FOLDED = (32, 64)  # the pixels of a map that has no geometry


def gallery_of(results: Results, matrix: Matrix, budget: Budget) -> Preview:
    """What is saved: the rows shown, their pixels as shades, and the ends of the scale."""
    model = results.model
    if not isinstance(model.kind.layout, Layout):
        return {}
    ranked = np.argsort(-results.scores, kind="stable")
    rest = np.random.default_rng(0).permutation(ranked[_STRANGEST:])
    rows = np.sort(np.concatenate([ranked[:_STRANGEST], rest[:_SAMPLED]]))
    features = _pixel_features(results)
    inside = features >= 0
    shown = features[inside]
    read = partial(_values_at, matrix, shown)
    values = np.vstack(run_tasks(read, row_batches(matrix, rows, budget), budget, "Thumbnails"))
    values /= results.rows.gains[rows, None]
    if model.kind.in_time:  # frames look all the same until their typical one is taken away
        values -= model.preprocessing.centre[shown]
    low, high = _limits(values)
    signed = model.kind.in_time or is_signed(model.preprocessing.centre, model.preprocessing.spread)
    if signed:
        high = max(high, -low) * (2 if model.kind.in_time else 1)
        low = -high
    pixels = np.full((len(rows), *features.shape), EMPTY, np.uint8)
    pixels[:, inside] = np.where(np.isnan(values), MISSING, to_shades(values, low, high))
    return {
        "rows": rows,
        "pixels": pixels,
        "limits": np.array([low, high]),
        "signed": np.array(signed),
    }


def _values_at(matrix: Matrix, features: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.vstack([matrix.rows(rows[s])[:, features] for s in spans(len(rows), _ROWS_AT_ONCE)])


def _limits(values: np.ndarray) -> tuple[float, float]:
    """Those of the usual scan, so that a wild one does not black out the others."""
    values = np.nan_to_num(values)
    low, high = np.median(np.percentile(values, [1, 99], axis=1), axis=1)
    return (low, high) if low < high else (values.min(), values.max())


def _pixel_features(results: Results) -> np.ndarray:
    """The feature that each pixel shows, or -1."""
    count = results.model.embedding.n_features
    panels = panels_of(view_of(results, np.arange(count)[None], None), 0)
    if not panels:
        return np.linspace(0, count, np.prod(_FOLDED), endpoint=False).astype(int).reshape(_FOLDED)
    panels = [each for each in panels if len(panels) < 4 or "medial" not in each.label]
    height, parts = _HEIGHT * (2 if len(panels) == 1 and panels[0].ratio < 1.5 else 1), []
    for panel in panels:
        size = height, max(1, round(height * min(panel.ratio, 4)))
        picks = (
            (np.arange(n) + 0.5) * own // n for n, own in zip(size, panel.values.shape, strict=True)
        )
        parts.append(panel.values[np.ix_(*(each.astype(int) for each in picks))])
    return np.nan_to_num(np.hstack(parts), nan=-1).astype(int)


def gallery_content(results: Results) -> dict[str, Any] | None:
    """For the page. A table has none, and neither has a model of format 1."""
    if not (gallery := results.gallery):
        return None
    colours, pixels = (
        "signed" if gallery.get("signed", results.model.kind.in_time) else "grey",
        gallery["pixels"],
    )
    labels, subgroups = results.rows.subgroups, []
    for label in np.unique(labels) if len(set(labels)) > 1 else ():
        own = np.sort(pixels[labels[gallery["rows"]] == label], axis=0)
        uri = picture(own[len(own) // 2], colours) if len(own) else None
        subgroups.append({"label": label, "count": np.sum(labels == label), "uri": uri})
    low, high = gallery["limits"]
    pairs = zip(gallery["rows"].tolist(), pixels, strict=True)
    return {
        "thumbnails": {row: picture(each, colours) for row, each in pairs},
        "ratio": pixels.shape[2] / pixels.shape[1],
        "bar": colour_bar(low, high, colours),
        "has_gaps": (pixels == MISSING).any(),
        "divided": (results.rows.gains != 1).any(),
        "strangest": _STRANGEST,
        "subgroups": subgroups,
    }
