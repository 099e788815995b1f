"""Confirm copies that were smoothed or processed again, from the two scans themselves.

The check ``duplicate`` compares count sketches, which finds exact copies. Processing lowers a
copy's correlation with its source, to where two scans that share an artefact may lie too. So a few
suspicious pairs are read again, and the possible copy is regressed on its possible source, beside
the patterns that the whole cohort shares. The source must be an ordinary scan. It then has no
artefact to share, and whatever repeats its individual traits is a copy of it.

That fails where people have several scans under different ids, since those repeat the traits too.
But then many pairs fit nearly as well. So the *runners-up*, which are the closest unsuspected
pairs, get the same fit, and an unsmoothed copy must fit far better than they do.

A confirmed pair gets a high statistic in the check ``duplicate``. The statistics ``PROCESSED_R``
and ``SMOOTHED`` give the numbers for its diagnosis.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ours_neuro.checks.base import NOTABLE_BELOW
from ours_neuro.checks.cells import DuplicateRow, cells_of, columnwise_similarity
from ours_neuro.checks.integrity import (
    ALIKE_FROM,
    BACKGROUND_RANK,
    PROCESSED_R,
    SMOOTHED,
    Duplicate,
    copy_threshold,
    relative_similarity,
)
from ours_neuro.checks.measuring import CheckStatistics
from ours_neuro.checks.row import TINY
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix
from ours_neuro.compute.tasks import run_tasks
from ours_neuro.engine.columns import centre_and_spread
from ours_neuro.identity.similarity import Matches, Similarity, without_shared_patterns
from ours_neuro.model.fitted import Model

# The check's statistic is -log(1 - r). A confirmed copy gets that of a similarity of 0.999.
_CONFIRMED = -np.log(1e-3)

# These five bound the time that the search takes.
_MAX_PAIRS = 24  # that are read and fitted
_N_RUNNERS_UP = 8  # unsuspected pairs that are fitted beside them
_MAX_SHARED_PATTERNS = 4  # loadings among the predictors
_MAX_FEATURES = 50_000  # in one fit
_MAX_TABLE_ROWS = 20_000  # the search in a table grows with their square

# The thresholds from here on are judgements.
# A scan is suspected if the check's statistic stands this many robust SDs above everyone else's.
_SUSPECT_SPREADS = 4
# A scan is ordinary if every other check gives it a p-value above this.
_ORDINARY_P_VALUE = 1e-4
# How many of the most similar ordinary scans are tried as the source of an oddly smooth or rough
# scan.
_SOURCES_TRIED = 2
# Sigmas, in the grid's steps. A mixture of these three stands in for any smoothing.
_SMOOTHING_WIDTHS = (0.5, 1.0, 2.0)
# The least partial correlation of a copy. Twins reach about 0.5.
_MIN_COPY_R = 0.75
# An unsmoothed copy must also lie halfway from this quantile of the runners-up's correlations to 1.
_RUNNERS_UP_QUANTILE = 0.75
# The least partial correlation of a smoothed copy within one person or family. Smoothing takes away
# the noise by which a person's scans differ, so even two true scans then fit closely.
_MIN_RELATED_SMOOTHED_R = 0.99
# A copy is smoothed if smoothing its source cuts what is unexplained to below this share.
_SMOOTHED_SHARE = 0.7
# If the source as it is leaves no more than this share unexplained, no smoothing is needed.
_EXACT_SHARE = 1e-3

# A table's row has few values, so two rows are more often alike by chance. Its bars are higher.
_TABLE_SUSPECT_SPREADS = 2 * _SUSPECT_SPREADS
_MIN_TABLE_CONCORDANCE = 0.9  # of a copy with its source
_MIN_TABLE_COLUMNS = 20  # continuous ones; with fewer, no search is made


class _Pair(NamedTuple):
    """The rows of a possible copy and of its possible source."""

    copy: int
    source: int


class _CopyFit(NamedTuple):
    """How well a source explains its possible copy."""

    # The root of the share that the source explains of what the cohort's patterns leave of the
    # copy. It is a partial correlation without its sign, so a negated copy also gets 1.
    r: float
    is_smoothed: bool  # whether the source had to be smoothed for that


def with_processed_copies(model: Model, matrix: Matrix, budget: Budget) -> CheckStatistics:
    """Read and fit the suspicious pairs of dense maps, and return the statistics with the copies.

    Both scans of a confirmed pair are marked alike. Their statistic in the check ``duplicate`` is
    raised to at least ``_CONFIRMED``, each becomes the other's partner, and ``PROCESSED_R`` holds
    the fit's r. Only ``SMOOTHED`` tells them apart: it is 1 for a smoothed copy, -1 for its source,
    and otherwise 0. No p-value is computed here.

    The model is not changed. If no pair is confirmed, its statistics are returned as the very same
    object, by which the caller knows that the p-values still hold.
    """
    statistics = model.rows.statistics
    if Duplicate.key not in statistics.values:
        return statistics

    candidates = _candidates(statistics, model.rows.significance.p_values)
    pairs = list(dict.fromkeys(candidates))[:_MAX_PAIRS]
    # Where people have several scans, a copy must also be far more alike than those are.
    groups = model.groups
    min_r = max(_MIN_COPY_R, copy_threshold(statistics.sketches, groups, without_groups=0))
    fit_pair = partial(_fit_copy, model, matrix)
    fits = run_tasks(fit_pair, pairs, budget, "Copies")

    # The runners-up are read only if there is an unsmoothed copy that they could rule out.
    min_unsmoothed_r = min_r
    runners_up = _runners_up(statistics, pairs)
    if runners_up and any(fit.r >= min_r and not fit.is_smoothed for fit in fits):
        their_r = [fit.r for fit in run_tasks(fit_pair, runners_up, budget, "Ordinary pairs")]
        min_unsmoothed_r = (1 + float(np.quantile(their_r, _RUNNERS_UP_QUANTILE))) / 2

    partners = statistics.locations[Duplicate.key].copy()
    copy_r = np.zeros(len(partners))
    smoothed = np.zeros(len(partners))
    for (copy, source), fit in zip(pairs, fits, strict=True):
        # A pair may be tried both ways round, and a copy with several sources. The best fit stays.
        required_r = max(min_r, copy_r[copy])
        are_related = groups is not None and groups[copy] == groups[source]
        if not fit.is_smoothed:
            required_r = max(required_r, min_unsmoothed_r)
        elif are_related:
            required_r = max(required_r, _MIN_RELATED_SMOOTHED_R)

        if fit.r >= required_r:
            copy_r[[copy, source]] = fit.r
            partners[[copy, source]] = [source, copy]
            smoothed[[copy, source]] = [1, -1] if fit.is_smoothed else [0, 0]
    if not copy_r.any():
        return statistics

    at_least = np.where(copy_r > 0, _CONFIRMED, -np.inf)
    values = {
        Duplicate.key: np.maximum(statistics.values[Duplicate.key], at_least),
        PROCESSED_R: copy_r,
        SMOOTHED: smoothed,
    }
    return replace(
        statistics,
        values=statistics.values | values,
        locations=statistics.locations | {Duplicate.key: partners},
    )


def _candidates(statistics: CheckStatistics, p_values: dict[str, np.ndarray]) -> Iterator[_Pair]:
    """Yield the pairs that are worth fitting, from two searches. A pair may come more than once.

    First come the scans that are unusually like their nearest scan, the most alike first. Then
    come the oddly smooth or rough scans, in the order of their rows, each with the ordinary scans
    that are most like it. So if the caller cuts the list short, it loses those first.
    """
    other_p_values = [p for name, p in p_values.items() if name != Duplicate.name]
    is_ordinary = np.min(other_p_values, axis=0) > _ORDINARY_P_VALUE

    # An exact copy needs no fit. In any other pair, either scan may be the source.
    similarities = statistics.values[Duplicate.key]
    stands_out = _stands_out(similarities)
    for row in np.argsort(-similarities).tolist():
        if stands_out[row] and similarities[row] < _CONFIRMED:
            nearest = int(statistics.locations[Duplicate.key][row])
            if is_ordinary[nearest]:
                yield _Pair(copy=row, source=nearest)
            if is_ordinary[row]:
                yield _Pair(copy=nearest, source=row)

    # A heavy smoothing may leave a copy's correlation unremarkable, but it shows in the roughness.
    if "roughness" not in p_values:
        return
    for row in np.flatnonzero(p_values["roughness"] < NOTABLE_BELOW).tolist():
        correlations = np.where(is_ordinary, statistics.sketches @ statistics.sketches[row], -1)
        for source in np.argsort(-correlations)[:_SOURCES_TRIED].tolist():
            if is_ordinary[source] and source != row:
                yield _Pair(copy=row, source=source)


def _stands_out(similarities: np.ndarray) -> np.ndarray:
    """Return True for each row whose statistic in the check ``duplicate`` is suspiciously high."""
    centre, spread = centre_and_spread(similarities)
    return similarities > centre + _SUSPECT_SPREADS * spread


def _runners_up(statistics: CheckStatistics, suspected_pairs: list[_Pair]) -> list[_Pair]:
    """Return the closest pairs of unsuspected scans. No scan is in two of them."""
    similarities = statistics.values[Duplicate.key]
    is_taken = _stands_out(similarities)
    is_taken[np.array(suspected_pairs, int)] = True

    pairs: list[_Pair] = []
    for row in np.argsort(-similarities).tolist():
        nearest = int(statistics.locations[Duplicate.key][row])
        if len(pairs) < _N_RUNNERS_UP and not is_taken[[row, nearest]].any():
            pairs.append(_Pair(copy=row, source=nearest))
            is_taken[[row, nearest]] = True
    return pairs


def _fit_copy(model: Model, matrix: Matrix, pair: _Pair) -> _CopyFit:
    """Regress a possible copy on the shared patterns and its source, smoothed and unsmoothed."""
    grid = model.kind.grid
    preprocessing = model.preprocessing
    scans = matrix.rows(np.array(pair))
    copy, source = scans

    # The fit uses an even sample of the features that both scans have, each over its spread. The
    # floor keeps the features that hardly vary from dominating it.
    features = np.flatnonzero(~np.isnan(scans).any(axis=0))
    features = features[:: math.ceil(len(copy) / _MAX_FEATURES)]
    spread_floor = np.median(preprocessing.spread) / 4 + TINY
    spread = np.maximum(preprocessing.spread, spread_floor)[features]

    def as_predictors(values: np.ndarray) -> list[np.ndarray]:
        """Return a map as it is and, on a grid, at each smoothing, ready for the regression."""
        versions = [values]
        if grid:
            versions += [
                grid.blur(grid.box(values), width)[grid.inside] for width in _SMOOTHING_WIDTHS
            ]
        return [version[features].astype(float) / spread for version in versions]

    # Any two scans share an offset, the typical map and the leading components.
    effects = np.float32(model.rows.design[pair.source]) @ preprocessing.effects
    shared = [1 / spread, *as_predictors(preprocessing.centre + effects)]
    for loading in model.loadings[:_MAX_SHARED_PATTERNS] * preprocessing.scale:
        shared += as_predictors(loading)

    target = copy[features] / spread
    sources = as_predictors(np.nan_to_num(source))
    left_by_shared = _residual_squares(target, shared)
    left_by_source = _residual_squares(target, [*shared, sources[0]])
    left_by_smoothed = _residual_squares(target, [*shared, *sources])

    is_smoothed = (
        left_by_smoothed < _SMOOTHED_SHARE * left_by_source
        and left_by_source > _EXACT_SHARE * left_by_shared
    )
    left = left_by_smoothed if is_smoothed else left_by_source
    unexplained_share = left / max(left_by_shared, 1e-300)
    return _CopyFit(r=float(np.sqrt(max(1 - unexplained_share, 0))), is_smoothed=is_smoothed)


def _residual_squares(target: np.ndarray, predictors: list[np.ndarray]) -> float:
    """Return the sum of squares that a least-squares fit on the predictors leaves unexplained."""
    # At unit length, the predictors' units do not decide which of them `rcond` drops. One that is
    # all zero stays so.
    design = np.array([predictor / (np.linalg.norm(predictor) or 1) for predictor in predictors])
    coefficients = np.linalg.lstsq(design @ design.T, design @ target, rcond=1e-12)[0]
    return float(np.sum((target - coefficients @ design) ** 2))


def with_processed_rows(model: Model) -> CheckStatistics:
    """Return a table's statistics, with the rows marked that are far more alike than any others.

    Rows are judged by their concordance, which is high only if they agree in both pattern and size.
    The r that is stored for users is their cosine, which ignores size, and so is at least as high.

    The search is made only in a table without groups, since one person's rows are rightly alike.
    If it finds nothing, the model's statistics are returned as the very same object.
    """
    statistics = model.rows.statistics
    sketches = statistics.sketches
    # A table's sketch is its continuous cells and then one constant, all scaled to unit length.
    n_rows = len(sketches)
    n_columns = sketches.shape[1] - 1
    if model.groups is not None or n_columns < _MIN_TABLE_COLUMNS or n_rows > _MAX_TABLE_ROWS:
        return statistics

    # Each row is a person of its own, and a copy would make a pattern that two rows share.
    rows = np.arange(n_rows)
    fingerprints = without_shared_patterns(cells_of(sketches), max_scans=2)
    similarity = Similarity(fingerprints, people=rows, families=rows)
    neighbours = similarity.closest_strangers(BACKGROUND_RANK)
    similarities = neighbours.similarities[:, 0]
    nearest = neighbours.rows[:, 0]

    key = DuplicateRow.key
    centre, spread = centre_and_spread(similarities)
    threshold = max(centre + _TABLE_SUSPECT_SPREADS * spread, np.arctanh(_MIN_TABLE_CONCORDANCE))
    has_sketch = sketches.any(axis=1)  # a row that is mostly missing has none
    is_not_exact = statistics.values[key] == 0
    is_close = (similarities > threshold) & has_sketch & is_not_exact
    is_copy = _is_apart_from_background(neighbours, sketches, is_close, np.tanh(threshold))
    if not is_copy.any():
        return statistics

    cosines = [similarity.correlation(row, match) for row, match in enumerate(nearest)]
    copy_r = np.array(cosines) * is_copy
    values = {
        key: np.where(is_copy, _CONFIRMED, statistics.values[key]),
        PROCESSED_R: copy_r,
        SMOOTHED: 0 * copy_r,  # a row of a table cannot be smoothed
    }
    partners = np.where(is_copy, nearest, statistics.locations[key])
    return replace(
        statistics,
        values=statistics.values | values,
        locations=statistics.locations | {key: partners},
    )


def _is_apart_from_background(
    neighbours: Matches, sketches: np.ndarray, is_close: np.ndarray, min_concordance: float
) -> np.ndarray:
    """Return True for each row of ``is_close`` that is far nearer its partner than its background.

    Those are the first and the last of its ``neighbours``. It must hold for the whole rows, and in
    most columns. Within a tight study it does not, although all its rows pass ``min_concordance``.
    """
    to_partner, *_, to_background = np.tanh(neighbours.similarities).T
    # The bar is put in relative terms, as it stands for a row with the usual background.
    bar = relative_similarity(np.array(min_concordance), np.median(to_background))
    is_apart = is_close & (relative_similarity(to_partner, to_background) >= bar)

    for row in np.flatnonzero(is_apart).tolist():
        partner, *_, background = neighbours.rows[row]
        is_apart[row] = columnwise_similarity(sketches[[row, partner, background]]) >= ALIKE_FROM
    return is_apart
