"""The checks of categorical and ordinal columns: odd levels, and unexpected combinations."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammaincinv

from ours_neuro.checks.base import Arrays, Check, CohortFit, Finding, Tail
from ours_neuro.checks.spelling import slip_in

_MOST_LEVELS = 30  # of a column; any rarer ones are in no combination
_COMMON_FROM, _COMMON_SHARE = 6, 0.03
_FEW_VALUES, _BINS = 10, 20
_WINDOW = 0.35  # the share of the rows whose value counts as near a row's own
_PLAINLY_POSSIBLE = 20  # rows; a pair that so many share is no slip, however large the cohort
_ON_A_CONTINUUM = 0.6  # of the expected count: every level has a thin tail of its own there
SLIP = 1e-8  # the p-value of a miscoded level


@dataclass(frozen=True)
class Variable:
    """A column in classes: its commonest levels, its few values, or bins of its numbers."""

    name: str
    levels: Sequence[str]  # none for numbers
    n_ordered: int  # as in Category
    discrete: bool
    points: np.ndarray  # the classes' values if it is discrete, else the edges between the bins
    counts: np.ndarray  # of the levels in the cohort

    @classmethod
    def learn(
        cls, name: str, values: np.ndarray, levels: Sequence[str], n_ordered: int, ordinal: bool
    ) -> "Variable":
        known = values[~np.isnan(values)]
        counts = np.bincount(known.astype(int), minlength=len(levels)) if levels else np.zeros(0)
        if levels:
            points = np.sort(np.argsort(-counts, kind="stable")[:_MOST_LEVELS])
            return cls(name, levels, n_ordered, True, points[counts[points] > 0], counts)
        if ordinal and len(distinct := np.unique(known)) <= _FEW_VALUES:
            return cls(name, (), 0, True, distinct, counts)
        edges = np.unique(np.quantile(known, np.arange(1, _BINS) / _BINS, method="lower"))
        return cls(name, (), 0, False, edges, counts)

    @cached_property
    def common(self) -> np.ndarray:
        """The levels that every half is likely to hold several of; failing that, the commonest."""
        counts = self.counts[self.points]
        least = max(_COMMON_FROM, _COMMON_SHARE * self.counts.sum())
        return self.points[counts >= min(least, counts.max())]

    @property
    def n_classes(self) -> int:
        return len(self.points) + (not self.discrete)

    def classes(self, values: np.ndarray) -> np.ndarray:
        """-1 for a missing cell, or a value that is in no class."""
        found = np.searchsorted(self.points, values)
        known = np.isin(values, self.points) if self.discrete else ~np.isnan(values)
        return np.where(known, found, -1)

    def window(self, sizes: np.ndarray) -> np.ndarray:
        """(classes, classes): which are near each, given how many rows they hold."""
        if self.discrete:
            return np.eye(len(sizes))
        ranks = (np.cumsum(sizes) - sizes / 2) / max(sizes.sum(), 1)
        centres = ranks.clip(_WINDOW / 2, 1 - _WINDOW / 2)
        return (np.abs(ranks[:, None] - centres) <= _WINDOW / 2) | np.eye(len(sizes), dtype=bool)

    def count_of(self, codes: np.ndarray) -> np.ndarray:
        """0 for a level that the cohort lacks."""
        return np.append(self.counts, 0)[np.minimum(codes, len(self.counts)).astype(int)]

    def words(self, value: float) -> str:
        return f"{self.name} = {self.levels[int(value)] if self.levels else f'{value:.4g}'}"


@dataclass(frozen=True)
class Counts:
    """What a cohort's categorical columns hold, alone and with every other column."""

    variables: list[Variable]
    pairs: np.ndarray  # the discrete variables' classes, by every variable's
    rarest: np.ndarray  # each row's smallest count of a level, in order

    @classmethod
    def learn(cls, variables: list[Variable], cells: np.ndarray) -> "Counts":
        classes = [each.classes(values) for each, values in zip(variables, cells.T, strict=True)]
        spans = _spans(variables)
        places = np.column_stack(
            [np.where(own < 0, -1, own + at.start) for own, at in zip(classes, spans, strict=True)]
        )
        pairs = [
            np.bincount(places[own == number].ravel() + 1, minlength=spans[-1].stop + 1)[1:]
            for each, own in zip(variables, classes, strict=True)
            for number in range(each.n_classes * each.discrete)
        ]
        rarest = _level_counts(variables, cells).min(axis=1)
        return cls(variables, np.array(pairs).reshape(-1, spans[-1].stop), np.sort(rarest))


def _spans(variables: Sequence[Variable]) -> list[slice]:
    ends = np.cumsum([each.n_classes for each in variables]).tolist()
    return [slice(end - each.n_classes, end) for each, end in zip(variables, ends, strict=True)]


def _level_counts(variables: Sequence[Variable], cells: np.ndarray) -> np.ndarray:
    """How many of the cohort share each cell's level; infinite for a number or a gap."""
    counts = np.full(cells.shape, np.inf)
    for column, each in enumerate(variables):
        if each.levels:
            known = ~np.isnan(cells[:, column])
            counts[known, column] = each.count_of(cells[known, column])
    return counts


class Level(Check):
    """A rare level has the p-value of its rarity, which never makes an outlier. A slip does."""

    name, about = "level", "its rarest level, and any that looks miscoded"
    label = "Rare or miscoded level"
    high, tail = "{sentence}", None

    def __init__(self, counts: Counts) -> None:
        self.counts = counts

    def measure_fit(self, fit: CohortFit) -> Arrays:
        assert fit.cells is not None
        variables, rarest, cells = self.counts.variables, self.counts.rarest, fit.cells
        counts = _level_counts(variables, cells) + fit.of_new_rows
        as_rare = np.searchsorted(rarest, counts, side="right") + fit.of_new_rows
        p_values = np.minimum(as_rare / len(rarest), 1)
        for column, each in enumerate(variables):
            codes = np.unique(cells[np.isfinite(counts[:, column]), column]).astype(int)
            slips = [code for code in codes if _slip(each, code)]
            p_values[np.isin(cells[:, column], slips), column] = SLIP
        rows, worst = np.arange(len(cells)), p_values.argmin(axis=1)
        where = {"level.column": worst.astype(float), "level.code": cells[rows, worst]}
        return {self.key: -np.log(p_values[rows, worst])} | where

    def p_values(self, values: np.ndarray, t: np.ndarray, degrees: float) -> np.ndarray:
        return np.exp(-values)

    def words(self, finding: Finding) -> dict[str, str]:
        variable = self.counts.variables[int(finding.values["level.column"])]
        code = int(finding.values["level.code"])
        count = variable.count_of(np.array([code]))[0]
        rare = f"is rare ({count} of {variable.counts.sum()})" if count else "is new to the cohort"
        return {"sentence": f"{variable.words(code)} {_slip(variable, code) or rare}"}


def _slip(variable: Variable, code: int) -> str:
    if 0 < variable.n_ordered <= code:
        return "is none of the levels that were put in order"
    if variable.n_ordered:
        return ""
    count = variable.count_of(np.array([code]))[0]
    return slip_in(variable.levels[code], count, variable.levels, variable.counts)


class Combination(Check):
    """How much rarer a pair of the row's values is than it would be if they were unrelated.

    The statistic is the logarithm of the expected count over an upper 95% bound on the count of
    other rows. Few rows are expected with a rare level, so such a level cannot make it large.
    """

    name, about = "combination", "its least expected pair of values"
    label = "Unexpected combination"
    high = "{first} is unexpected with {second}"
    tail = Tail(0.3, corrects_skew=False)

    def __init__(self, counts: Counts) -> None:
        self.counts = counts

    @cached_property
    def _tables(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """By discrete variable: the counts that are seen and expected, for its classes by all."""
        variables, spans, tables, start = (
            self.counts.variables,
            _spans(self.counts.variables),
            {},
            0,
        )
        for number, own in enumerate(variables):
            if not own.discrete:
                continue
            block, start = self.counts.pairs[start : start + own.n_classes], start + own.n_classes
            seen, expected = np.zeros((2, *block.shape))
            for other, span in zip(variables, spans, strict=True):
                if other is not own and (total := block[:, span].sum()):
                    seen[:, span] = block[:, span] @ other.window(block[:, span].sum(axis=0))
                    expected[:, span] = (
                        np.outer(block[:, span].sum(1), seen[:, span].sum(0)) / total
                    )
                    expected[:, span] *= 1 if other.discrete else _ON_A_CONTINUUM
            tables[number] = seen, expected
        return tables

    def measure_fit(self, fit: CohortFit) -> Arrays:
        assert fit.cells is not None
        variables, cells, rows = self.counts.variables, fit.cells, np.arange(len(fit.cells))
        classes = np.array([v.classes(each) for v, each in zip(variables, cells.T, strict=True)]).T
        places = np.where(classes < 0, -1, classes + [span.start for span in _spans(variables)])
        best, (first, second) = np.zeros(len(cells)), np.zeros((2, len(cells)), int)
        for number, (seen, expected) in self._tables.items():
            others = np.maximum(seen - (not fit.of_new_rows), 0)
            bound = gammaincinv(others + 1, 0.95) + others**2 / _PLAINLY_POSSIBLE
            ratios = np.maximum(expected / bound, 1)
            # The last row and column serve the cells that are in no class.
            surprises = np.pad(np.log(ratios), (0, 1))[classes[:, [number]], places]
            partners = surprises.argmax(axis=1)
            better = surprises[rows, partners] > best
            best[better] = surprises[rows, partners][better]
            first[better], second[better] = number, partners[better]
        values = {self.key: best} if self._tables else {}
        for side, columns in ("first", first), ("second", second):
            values |= {f"pair.{side}": columns * 1.0, f"pair.{side}.value": cells[rows, columns]}
        return values

    def words(self, finding: Finding) -> dict[str, str]:
        return {
            side: self.counts.variables[int(finding.values[f"pair.{side}"])].words(
                finding.values[f"pair.{side}.value"]
            )
            for side in ("first", "second")
        }
