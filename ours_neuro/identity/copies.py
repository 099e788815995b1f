"""Confirm copies that were smoothed or processed again, from the two scans themselves."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ours_neuro.checks.base import NOTABLE_BELOW
from ours_neuro.checks.cells import DuplicateRow
from ours_neuro.checks.integrity import PROCESSED_R, SMOOTHED, Duplicate, copy_bar
from ours_neuro.checks.measuring import CheckStatistics
from ours_neuro.checks.row import TINY
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix
from ours_neuro.compute.tasks import run_tasks
from ours_neuro.engine.columns import centre_and_spread
from ours_neuro.identity.similarity import Similarity, without_shared_patterns
from ours_neuro.model.fitted import Model

_MOST_TRIED, _MOST_PATTERNS, _MOST_VALUES = 24, 4, 50_000
_STANDS_OUT = 4  # robust SDs above everyone's likeness to their nearest
_ORDINARY_ABOVE = 1e-4  # the p-value of each other check
_WIDTHS = (0.5, 1.0, 2.0)  # sigmas in the grid's steps; a mixture of them stands for any smoothing
_COPY_FROM = 0.75  # a correlation; twins reach about 0.5
_OWN_SMOOTHED_FROM = 0.99  # smoothing takes away the noise by which a person's scans differ
_SMOOTHED_BELOW = 0.7  # what a smoothing leaves unexplained, over what is left without one
_ROW_COPY_FROM, _FEWEST_COLUMNS = 0.9, 20
_MOST_ROWS = 20_000  # the search grows with their square
_CONFIRMED = -np.log(1e-3)  # as the check's statistic


def with_processed_copies(model: Model, matrix: Matrix, budget: Budget) -> CheckStatistics:
    """An ordinary scan has no artefact to share, so whatever repeats its own traits is its copy."""
    statistics, groups = model.rows.statistics, model.groups
    if Duplicate.key not in statistics.values:
        return statistics
    pairs = [*dict.fromkeys(_candidates(statistics, model.rows.significance.p_values))][
        :_MOST_TRIED
    ]
    bar = max(_COPY_FROM, copy_bar(statistics.sketches, groups, 0))
    fits = run_tasks(partial(_fit, model, matrix), pairs, budget, "Copies")
    similarity, partners = (
        each[Duplicate.key].copy() for each in (statistics.values, statistics.locations)
    )
    found, smoothed = np.zeros((2, len(similarity)))
    for (copy, source), (r, is_smoothed) in zip(pairs, fits, strict=True):
        related = groups is not None and groups[copy] == groups[source]
        if r >= max(bar, found[copy], _OWN_SMOOTHED_FROM * (related and is_smoothed)):
            both = [copy, source]
            found[both], partners[both], smoothed[both] = (
                r,
                both[::-1],
                (int(is_smoothed), -int(is_smoothed)),
            )
    if not found.any():
        return statistics
    similarity = np.maximum(similarity, np.where(found > 0, _CONFIRMED, -np.inf))
    values = statistics.values | {Duplicate.key: similarity, PROCESSED_R: found, SMOOTHED: smoothed}
    return replace(
        statistics, values=values, locations=statistics.locations | {Duplicate.key: partners}
    )


def with_processed_rows(model: Model) -> CheckStatistics:
    """The same for a table without repeated people: two rows that are far more alike than any."""
    statistics, prints = model.rows.statistics, model.rows.statistics.sketches
    if model.groups is not None or prints.shape[1] <= _FEWEST_COLUMNS or len(prints) > _MOST_ROWS:
        return statistics
    everyone, cells = np.arange(len(prints)), prints[:, :-1] / np.maximum(prints[:, -1:], TINY)
    similarity = Similarity(without_shared_patterns(cells, 2), everyone, everyone)
    (z, nearest), key = (each[:, 0] for each in similarity.foreign), DuplicateRow.key
    centre, spread = centre_and_spread(z)
    bar = centre + 2 * _STANDS_OUT * spread
    copies = (z > max(bar, np.arctanh(_ROW_COPY_FROM))) & prints.any(axis=1)
    if not (copies := copies & (statistics.values[key] < _CONFIRMED)).any():
        return statistics
    found = np.array([similarity.r(*pair) for pair in enumerate(nearest)]) * copies
    values = {
        key: np.where(copies, _CONFIRMED, statistics.values[key]),
        PROCESSED_R: found,
        SMOOTHED: 0 * found,
    }
    partners = {key: np.where(copies, nearest, statistics.locations[key])}
    return replace(
        statistics, values=statistics.values | values, locations=statistics.locations | partners
    )


def _candidates(
    statistics: CheckStatistics, p_values: dict[str, np.ndarray]
) -> Iterator[tuple[int, int]]:
    """Pairs of a possible copy and its source."""
    similarity, nearest = statistics.values[Duplicate.key], statistics.locations[Duplicate.key]
    ordinary = (
        np.min([p for name, p in p_values.items() if name != Duplicate.name], axis=0)
        > _ORDINARY_ABOVE
    )
    centre, spread = centre_and_spread(similarity)
    high = similarity > centre + _STANDS_OUT * spread
    for row in np.argsort(-similarity).tolist():
        if high[row] and similarity[row] < _CONFIRMED:
            pairs = (row, int(nearest[row])), (int(nearest[row]), row)
            yield from (pair for pair in pairs if ordinary[pair[1]])
    for row in np.flatnonzero(p_values.get("roughness", np.ones(1)) < NOTABLE_BELOW).tolist():
        alike = np.where(ordinary, statistics.sketches @ statistics.sketches[row], -1)
        closest = np.argsort(-alike)[:2].tolist()
        yield from ((row, other) for other in closest if ordinary[other] and other != row)


def _fit(model: Model, matrix: Matrix, pair: tuple[int, int]) -> tuple[float, bool]:
    """Their correlation beyond all that the cohort shares, and whether it takes a smoothing."""
    grid, preprocessing = model.kind.grid, model.preprocessing
    both = matrix.rows(np.array(pair))
    used = np.flatnonzero(~np.isnan(both).any(axis=0))[:: -(-both.shape[1] // _MOST_VALUES)]
    spread = np.maximum(preprocessing.spread, np.median(preprocessing.spread) / 4 + TINY)[used]

    def forms(values: np.ndarray) -> list[np.ndarray]:
        blurred = (
            [grid.blur(grid.box(values), width)[grid.inside] for width in _WIDTHS] if grid else []
        )
        return [each[used].astype(float) / spread for each in (values, *blurred)]

    typical = preprocessing.centre + np.float32(model.rows.design[pair[1]]) @ preprocessing.effects
    patterns = typical, *model.loadings[:_MOST_PATTERNS] * preprocessing.scale
    shared = [1 / spread, *(form for each in patterns for form in forms(each))]
    copy, source = both[0, used] / spread, forms(np.nan_to_num(both[1]))
    whole, plain, smoothed = (
        _unexplained(copy, [*shared, *more]) for more in ([], source[:1], source)
    )
    is_smoothed = smoothed < _SMOOTHED_BELOW * plain and plain > 1e-3 * whole
    left = (smoothed if is_smoothed else plain) / max(whole, 1e-300)
    return float(np.sqrt(max(1 - left, 0))), bool(is_smoothed)


def _unexplained(values: np.ndarray, predictors: list[np.ndarray]) -> float:
    design = np.array([each / (np.linalg.norm(each) or 1) for each in predictors])
    coefficients = np.linalg.lstsq(design @ design.T, design @ values, rcond=1e-12)[0]
    return float(np.sum((values - coefficients @ design) ** 2))
