"""Make a thumbnail of every scan, all on one colour scale.

`gallery_of` makes what is saved with the model, and `gallery_content` turns that into pictures.
"""

from functools import partial
from typing import Any

import numpy as np

from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix, spans
from ours_neuro.compute.tasks import run_tasks
from ours_neuro.detection.maps import row_chunks
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.outputs.results import Preview, Results
from ours_neuro.report.pictures import EMPTY, MISSING, colour_bar, is_signed, picture_uri, to_shades
from ours_neuro.report.views import panels_of, preview_of

# These numbers are judgements that keep the page small and quick.
# A large cohort's gallery has this many of its strangest scans,
_N_STRANGEST = 250
# and this many of the others, drawn at random.
_N_SAMPLED = 100
# The height of a thumbnail in pixels.
_HEIGHT = 64
# The most that a panel's width may be, over its height.
_MAX_RATIO = 4
# A lone panel with a smaller ratio than this is nearly square, and is drawn at twice the height.
_SQUARE_RATIO = 1.5
# The height and width of the thumbnail of a map without geometry, whose values fill it in order.
_FOLDED_SHAPE = (32, 64)
# How many whole rows are in memory while their pixels are picked out.
_ROWS_AT_ONCE = 16


def gallery_of(results: Results, matrix: Matrix, budget: Budget) -> Preview:
    """Return the thumbnails to save, or an empty dict for a table.

    Returns
    -------
    dict
        - "rows": the rows that are shown, in ascending order.
        - "pixels": their shades, of shape `(n_shown, height, width)`.
        - "limits": the two ends of the colour scale.
        - "signed": whether that scale is symmetric about zero.
    """
    model = results.model
    if not isinstance(model.kind.layout, Layout):
        return {}

    rows = _choose_rows(results.scores)
    panels = _feature_panels(results)
    features = np.concatenate([image[image >= 0] for image, _ in panels])

    task = partial(_read_features, matrix, features)
    values = np.vstack(run_tasks(task, row_chunks(matrix, rows, budget), budget, "Thumbnails"))
    values /= results.rows.gains[rows, None]
    if model.kind.in_time:  # frames all look the same until the typical one is taken away
        values -= model.preprocessing.centre[features]

    low, high = _usual_range(values)
    signed = model.kind.in_time or is_signed(model.preprocessing.centre, model.preprocessing.spread)
    if signed:
        high = max(high, -low)
        if model.kind.in_time:  # the usual frame is only noise, which should look faint
            high = 2 * high
        low = -high

    shades = np.where(np.isnan(values), MISSING, to_shades(values, low, high))
    pictures = []
    for image, shape in panels:
        panel_shades, shades = np.split(shades, [np.count_nonzero(image >= 0)], axis=1)
        picture = np.full((len(rows), *image.shape), EMPTY, np.uint8)
        picture[:, image >= 0] = panel_shades
        pictures.append(_resize(picture, shape))
    return {
        "rows": rows,
        "pixels": np.concatenate(pictures, axis=2),
        "limits": np.array([low, high]),
        "signed": np.array(signed),
    }


def _choose_rows(scores: np.ndarray) -> np.ndarray:
    """Return the strangest rows and a repeatable sample of the others, in ascending order."""
    ranking = np.argsort(-scores, kind="stable")
    shuffled_others = np.random.default_rng(0).permutation(ranking[_N_STRANGEST:])
    return np.sort(np.concatenate([ranking[:_N_STRANGEST], shuffled_others[:_N_SAMPLED]]))


def _read_features(matrix: Matrix, features: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the matrix at these rows and features, as `(len(rows), len(features))`."""
    blocks = [matrix.rows(rows[span])[:, features] for span in spans(len(rows), _ROWS_AT_ONCE)]
    return np.vstack(blocks)


def _usual_range(values: np.ndarray) -> tuple[float, float]:
    """Return the range of the usual scan, so that a wild one does not black out the others.

    `values` has shape `(n_shown, n_pixels)`. If the usual scan is nearly constant, as a lesion mask
    is, the full range is returned.
    """
    values = np.nan_to_num(values)
    ends_by_scan = np.percentile(values, [1, 99], axis=1)
    low, high = np.median(ends_by_scan, axis=1)
    if low < high:
        return low, high
    return values.min(), values.max()


def _feature_panels(results: Results) -> list[tuple[np.ndarray, tuple[int, int]]]:
    """Return a thumbnail's panels: the feature at each pixel or -1, and the shape to give it."""
    # The panels of a map whose values are its features' numbers say which feature goes where.
    n_features = results.model.embedding.n_features
    preview = preview_of(results, np.arange(n_features)[None], through=None)
    panels = panels_of(preview, layer=0)
    if not panels:
        features = np.linspace(0, n_features, np.prod(_FOLDED_SHAPE), endpoint=False)
        return [(features.astype(int).reshape(_FOLDED_SHAPE), _FOLDED_SHAPE)]

    if len(panels) >= 4:  # both sides of both hemispheres would make the thumbnail too wide
        panels = [panel for panel in panels if "medial" not in panel.label]
    is_one_square = len(panels) == 1 and panels[0].ratio < _SQUARE_RATIO
    height = 2 * _HEIGHT if is_one_square else _HEIGHT

    images = []
    for panel in panels:
        width = max(1, round(height * min(panel.ratio, _MAX_RATIO)))
        images.append((np.nan_to_num(panel.values, nan=-1).astype(int), (height, width)))
    return images


def _resize(pictures: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Return shades, `(n_shown, height, width)`, in another shape, without blending in a marker."""
    down = _interpolation_weights(pictures.shape[1], new_length=shape[0])
    across = _interpolation_weights(pictures.shape[2], new_length=shape[1]).T
    is_shade = pictures < EMPTY
    weights = down @ is_shade @ across
    sums = down @ (pictures * is_shade) @ across

    is_missing = weights + down @ (pictures == MISSING) @ across >= 0.5
    markers = np.where(is_missing, MISSING, EMPTY)
    shades = np.rint(sums / np.maximum(weights, 0.5))
    return np.where(weights >= 0.5, shades, markers).astype(np.uint8)


def _interpolation_weights(length: int, new_length: int) -> np.ndarray:
    """Return the matrix, `(new_length, length)`, that resamples an axis linearly."""
    positions = ((np.arange(new_length) + 0.5) * length / new_length - 0.5).clip(0, length - 1)
    distances = np.abs(positions[:, None] - np.arange(length))
    return np.maximum(1 - distances, 0).astype(np.float32)


def gallery_content(results: Results) -> dict[str, Any] | None:
    """Return the template's variable `gallery`. It is None for a table or a model of format 1."""
    gallery = results.gallery
    if not gallery:
        return None

    signed = gallery.get("signed", results.model.kind.in_time)  # an earlier file may lack the key
    colour_map = "signed" if signed else "grey"
    pixels = gallery["pixels"]
    _, height, width = pixels.shape
    low, high = gallery["limits"]
    thumbnails = {
        row: picture_uri(shades, colour_map)
        for row, shades in zip(gallery["rows"].tolist(), pixels, strict=True)
    }
    return {
        "thumbnails": thumbnails,
        "ratio": width / height,
        "bar": colour_bar(low, high, colour_map),
        "has_gaps": (pixels == MISSING).any(),
        "divided": (results.rows.gains != 1).any(),
        "strangest": _N_STRANGEST,
        "subgroups": _subgroup_tiles(results, colour_map),
    }


def _subgroup_tiles(results: Results, colour_map: str) -> list[dict[str, Any]]:
    """Return each subgroup's label, size and median thumbnail, if there are several subgroups."""
    labels = results.rows.subgroups
    if len(set(labels)) <= 1:
        return []

    gallery = results.gallery
    tiles = []
    for label in np.unique(labels):
        thumbnails = gallery["pixels"][labels[gallery["rows"]] == label]
        uri = None
        if len(thumbnails):  # the sample may have missed a small subgroup
            # A true median could average a shade with a marker.
            middle = np.sort(thumbnails, axis=0)[len(thumbnails) // 2]
            uri = picture_uri(middle, colour_map)
        tiles.append({"label": label, "count": np.sum(labels == label), "uri": uri})
    return tiles
