"""A table's columns, and the features that they become."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ours_neuro.checks.levels import Counts, Variable
from ours_neuro.checks.quality import NOT_COMPUTED, QualityMeasures
from ours_neuro.checks.quality_measures import HIGHER, LOWER, Measure, known_measures
from ours_neuro.engine.columns import column_medians
from ours_neuro.errors import UsageError
from ours_neuro.inputs.tables.categories import Category, matches, names_in
from ours_neuro.options import TableOptions
from ours_neuro.preparation.covariates import MIN_LEVEL, without_effects
from ours_neuro.preparation.preprocessing import ColumnScaling
from ours_neuro.preparation.skew import learn_skew, reskew, unskew


@dataclass(frozen=True)
class Columns:
    """A column is one feature; a categorical one is an indicator for each of its common levels.

    The indicators are then scaled as any tied column is, so that no level weighs more than another.
    A row with a rare level gets their means: no half could learn what goes with that level.
    """

    names: list[str]
    skew: np.ndarray | None = None  # of the features, from ``learn_skew``
    categories: dict[str, Category] = field(default_factory=dict)
    counts: Counts | None = None  # if there are categories
    quality: QualityMeasures | None = None
    yes_or_no: Sequence[int] = ()  # the columns that hold only two numbers, each in several rows

    @classmethod
    def learn(
        cls,
        names: list[str],
        values: np.ndarray,
        categories: dict[str, Category],
        options: TableOptions,
        skewed: bool,
        design: np.ndarray,
    ) -> "Columns":
        """With ``skewed``, continuous columns that have a long tail get a transform."""
        lowest, highest = (
            np.sum(values == end.reduce(values), axis=0) for end in (np.fmin, np.fmax)
        )
        two = (lowest + highest == np.sum(~np.isnan(values), axis=0)) & (
            np.minimum(lowest, highest) >= MIN_LEVEL
        )
        yes_or_no = np.flatnonzero(two).tolist()
        columns = cls(names, None, categories, _count(names, values, categories), None, yes_or_no)
        quality = columns._quality(columns.transform(values), options, design)
        columns = replace(columns, quality=quality)
        if not skewed:
            return columns
        skew = learn_skew(features := columns.transform(values))
        if design.size:  # unequal sites make a column lopsided too
            skew[0] *= learn_skew(without_effects(features, design))[0] == skew[0]
        skew[0] *= columns.continuous
        return replace(columns, skew=skew)

    @cached_property
    def _features(self) -> list[tuple[int, int | None]]:
        """Each one's column, and its level if it is an indicator."""
        features: list[tuple[int, int | None]] = []
        for column, name in enumerate(self.names):
            nominal = self.counts and name in self.categories and not self.categories[name].ordinal
            levels = self.counts.variables[column].common if self.counts and nominal else [None]
            features += [(column, level) for level in levels]
        return features

    @cached_property
    def owners(self) -> np.ndarray:
        return np.array([column for column, _ in self._features])

    @cached_property
    def of_numbers(self) -> np.ndarray:
        """True for the features that are no indicators."""
        return np.array([level is None for _, level in self._features])

    @cached_property
    def graded(self) -> np.ndarray:
        """True for the features that have more than two values."""
        return self.of_numbers & ~np.isin(self.owners, self.yes_or_no)

    @cached_property
    def continuous(self) -> np.ndarray:
        return np.array([self.names[column] not in self.categories for column in self.owners])

    def describe(self, feature: int) -> str:
        column, level = self._features[feature]
        name = self.names[column]
        return name if level is None else f"{name} = {self.categories[name].levels[level]}"

    def transform(self, values: np.ndarray) -> np.ndarray:
        features = values[:, self.owners] if self.categories else values
        for number, (column, level) in enumerate(self._features if self.categories else ()):
            own, category = features[:, number], self.categories.get(self.names[column])
            if self.counts and level is not None:
                variable = self.counts.variables[column]
                share = variable.counts[level] / variable.counts[variable.common].sum()
                coded = np.where(np.isin(own, variable.common), own == level, share)
                own[:] = np.where(np.isnan(own), np.nan, coded)
            elif category and category.n_ordered:
                own[own >= category.n_ordered] = np.nan  # a stray level has no rank
        if self.quality and self.quality.softens:
            features = self.quality.without_excellence(features)
        return features if self.skew is None else unskew(features, self.skew)

    def untransform(self, features: np.ndarray) -> np.ndarray:
        return features if self.skew is None else reskew(features, self.skew)

    def as_given(self, row: np.ndarray, feature: int) -> str:
        """One of a row's transformed values as the table has it; "" if that cannot be told."""
        row, category = self.untransform(row[None])[0], self.categories.get(self.describe(feature))
        if np.isnan(row[feature]):
            return "missing"
        if not self.of_numbers[feature]:
            return ""
        if category and category.n_ordered:
            return category.levels[round(row[feature])]
        return f"{round(row[feature], 9) + 0:.5g}"

    def by_column(self, z: np.ndarray) -> np.ndarray:
        """Of each column's features, the one that is largest in size."""
        if not self.categories:
            return z
        parts = np.split(z, np.flatnonzero(np.diff(self.owners)) + 1)
        return np.array([each[np.abs(each).argmax()] for each in parts])

    def with_levels(self, categories: Mapping[str, Category]) -> "Columns":
        """Knowing the names of the levels that new rows brought."""
        if not self.counts:
            return self
        variables = [
            replace(each, levels=categories[each.name].levels) if each.levels else each
            for each in self.counts.variables
        ]
        return replace(
            self, categories={**categories}, counts=replace(self.counts, variables=variables)
        )

    def _quality(
        self, features: np.ndarray, options: TableOptions, design: np.ndarray
    ) -> QualityMeasures | None:
        own = _directions(self.names, options)
        numbers = {self.describe(n): n for n in np.flatnonzero(self.of_numbers).tolist()}
        known = known_measures({name: features[:, n] for name, n in numbers.items()}) | own
        found = {number: known[name] for name, number in numbers.items() if name in known}
        if lacking := own.keys() - set(map(self.describe, found)):
            raise UsageError(f"{min(lacking)} is categorical, so it has no bad direction.")
        if not found:
            return None
        directions, families, words = zip(*found.values(), strict=True)
        values = features[:, list(found)]
        has_code = np.array([self.describe(n) not in own for n in found])
        has_code &= ~np.any((values < 0) & (values != NOT_COMPUTED), axis=0)
        values[has_code & (values == NOT_COMPUTED)] = np.nan

        def centres_and_steps(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            centres, scaling = column_medians(values), ColumnScaling()
            return centres, scaling.divisors(
                scaling.spreads(values - centres, centres)
            ) * directions

        return QualityMeasures(
            np.array([*found]),
            *centres_and_steps(values),
            *centres_and_steps(without_effects(values, design)),
            [*families],
            [*words],
            has_code,
        )


def _count(names: list[str], values: np.ndarray, categories: dict[str, Category]) -> Counts | None:
    if not categories:
        return None
    variables = []
    for name, column in zip(names, values.T, strict=True):
        own = categories.get(name, Category(False, []))
        variables.append(Variable.learn(name, column, own.levels, own.n_ordered, own.ordinal))
    return Counts.learn(variables, values)


def _directions(names: Sequence[str], options: TableOptions) -> dict[str, Measure]:
    """The measures that the user named."""
    found: dict[str, Measure] = {}
    for flag, entries, direction, word in (
        ("--higher-is-worse", options.higher_is_worse, HIGHER, "high"),
        ("--lower-is-worse", options.lower_is_worse, LOWER, "low"),
    ):
        for pattern in names_in(entries, names):
            if not (chosen := [name for name in names if matches(name, pattern)]):
                raise UsageError(f"{flag} {pattern}: no analysed column matches. Check the name.")
            for name in chosen:
                if found.setdefault(name, (direction, name, f"{word} {name}"))[0] != direction:
                    raise UsageError(f"{name} is given both bad directions. Choose one.")
    return found
