"""Turn a table's columns into the features that the PCA sees, and back.

- A numeric column is one feature. If it has a long tail, it gets a skew correction.
- An ordinal column is one feature, which holds the rank of each level.
- A categorical column becomes an indicator for each of its common levels, or for its commonest if
  none is common. The indicators are later scaled as any tied column is, so that no level weighs
  more than another. A row with a rare level gets the indicators' means, since no half could learn
  what goes with that level.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ours_neuro.checks.levels import Counts, Variable
from ours_neuro.checks.quality import QualityMeasures
from ours_neuro.inputs.tables.categories import Category
from ours_neuro.options import TableOptions
from ours_neuro.preparation.covariates import MIN_LEVEL, without_effects
from ours_neuro.preparation.quality import learn_quality_measures
from ours_neuro.preparation.skew import learn_skew, reskew, unskew

# The share of quality measures from which a table is about quality. MRIQC's tables have from a
# sixth to over a half, and FreeSurfer's have a few in a hundred.
_QUALITY_TABLE_SHARE = 0.1


class _Feature(NamedTuple):
    """The source of one feature."""

    # The index of its column in the table.
    column: int
    # The code of the level that it indicates, or None if it holds the column's own values.
    level: int | None


@dataclass(frozen=True)
class Columns:
    """The layout of a table: its columns, and how they become features.

    Attributes
    ----------
    names : list of str
        The columns' names.
    skew : array of shape (3, n_features) or None
        The features' skew correction, from ``learn_skew``. None means that there is none.
    categories : dict
        The categorical and ordinal columns, by name.
    counts : Counts or None
        How often the levels, and pairs of values, occur. It is None if there are no categories.
    quality : QualityMeasures or None
        The columns that have a bad direction, if any do.
    yes_or_no : sequence of int
        The indices of the columns that hold only two values, each of them in several rows.
    """

    names: list[str]
    skew: np.ndarray | None = None
    categories: dict[str, Category] = field(default_factory=dict)
    counts: Counts | None = None
    quality: QualityMeasures | None = None
    yes_or_no: Sequence[int] = ()

    @classmethod
    def learn(
        cls,
        names: list[str],
        values: np.ndarray,
        categories: dict[str, Category],
        options: TableOptions,
        correct_skew: bool,
        design: np.ndarray,
    ) -> "Columns":
        """Learn the layout from a cohort's table.

        ``values`` has the shape (n_rows, n_columns), with NaN for a missing cell and a code for
        each level. With ``correct_skew``, the continuous columns that have a long tail get a
        correction.
        """
        columns = cls(
            names,
            categories=categories,
            counts=_count_levels(names, values, categories),
            yes_or_no=_two_valued_columns(values),
        )
        columns = replace(columns, quality=columns._learn_quality(values, options, design))
        if correct_skew:
            columns = replace(columns, skew=columns._learn_skew(values, design))
        return columns

    def _learn_quality(
        self, values: np.ndarray, options: TableOptions, design: np.ndarray
    ) -> QualityMeasures | None:
        """Return the quality measures among the features, or None if there are none."""
        numeric_features = {
            self.describe(feature): feature for feature in np.flatnonzero(self.is_numeric).tolist()
        }
        return learn_quality_measures(
            self.transform(values),
            numeric_features,
            column_names=self.names,
            options=options,
            design=design,
        )

    def _learn_skew(self, values: np.ndarray, design: np.ndarray) -> np.ndarray:
        """Return the skew correction of the features, as ``learn_skew`` gives it."""
        features = self.transform(values)
        skew = learn_skew(features)

        # The first row holds the side of each long tail. Setting it to 0 turns a correction off.
        if design.size:
            # Unequal sites make a column lopsided too, so the skew must remain without them.
            adjusted_skew = learn_skew(without_effects(features, design))
            remains_skewed = adjusted_skew[0] == skew[0]
            skew[0] *= remains_skewed
        skew[0] *= self.continuous
        return skew

    @property
    def is_quality_table(self) -> bool:
        """Whether so many of the columns are quality measures that the table is about quality."""
        if self.quality is None:
            return False
        return len(self.quality.features) >= _QUALITY_TABLE_SHARE * len(self.names)

    @cached_property
    def _features(self) -> list[_Feature]:
        """The source of each feature. A column's features are adjacent, in the table's order."""
        features = []
        for column, name in enumerate(self.names):
            category = self.categories.get(name)
            if self.counts and category and not category.ordinal:
                common_levels = self.counts.variables[column].common
                features += [_Feature(column, level) for level in common_levels]
            else:
                features.append(_Feature(column, level=None))
        return features

    @cached_property
    def column_of_feature(self) -> np.ndarray:
        """The index of each feature's column, of shape (n_features,)."""
        return np.array([feature.column for feature in self._features])

    @cached_property
    def is_numeric(self) -> np.ndarray:
        """Which features hold numbers or ranks, and are not the indicator of a level."""
        return np.array([feature.level is None for feature in self._features])

    @cached_property
    def graded(self) -> np.ndarray:
        """Which features are neither an indicator nor a yes-or-no column."""
        return self.is_numeric & ~np.isin(self.column_of_feature, self.yes_or_no)

    @cached_property
    def continuous(self) -> np.ndarray:
        """Which features come from a column that is neither categorical nor ordinal."""
        return np.array(
            [self.names[column] not in self.categories for column in self.column_of_feature]
        )

    def describe(self, feature: int) -> str:
        """Return a feature's name, such as "age", or "hand = left" for an indicator."""
        column, level = self._features[feature]
        name = self.names[column]
        return name if level is None else f"{name} = {self.categories[name].levels[level]}"

    def transform(self, values: np.ndarray) -> np.ndarray:
        """Return the features, of shape (n_rows, n_features), for cells as ``learn`` takes them.

        If nothing needs to change, the result is ``values`` itself and not a copy.

        Only models of format 2 soften excellent values. A new fit never does.
        """
        features = self._code_levels(values) if self.categories else values
        if self.quality and self.quality.softens:
            features = self.quality.without_excellence(features)
        return features if self.skew is None else unskew(features, self.skew)

    def _code_levels(self, values: np.ndarray) -> np.ndarray:
        """Return a copy of the cells, with the categorical columns expanded into indicators."""
        features = values[:, self.column_of_feature]
        for index, (column, level) in enumerate(self._features):
            codes = features[:, index]
            category = self.categories.get(self.names[column])
            if self.counts and level is not None:
                features[:, index] = _indicator(codes, level, self.counts.variables[column])
            elif category and category.n_ordered:
                # A level that the user did not put in order has no rank.
                features[codes >= category.n_ordered, index] = np.nan
        return features

    def untransform(self, features: np.ndarray) -> np.ndarray:
        """Return the features with the skew correction undone. Indicators stay indicators."""
        return features if self.skew is None else reskew(features, self.skew)

    def format_cell(self, row: np.ndarray, feature: int) -> str:
        """Return one feature of a transformed row as text, in the table's units.

        A number gets five significant digits and at most nine decimals. A rank gives its level's
        name, NaN gives "missing", and an indicator gives "".
        """
        value = self.untransform(row[None])[0, feature]
        if np.isnan(value):
            return "missing"
        if not self.is_numeric[feature]:
            return ""

        category = self.categories.get(self.describe(feature))
        if category and category.n_ordered:
            return category.levels[round(value)]
        # Rounding removes the error of the round trip, and adding 0 turns -0.0 into 0.0.
        return f"{round(value, 9) + 0:.5g}"

    def by_column(self, z: np.ndarray) -> np.ndarray:
        """Return one value for each column: that of its feature which is largest in size.

        ``z`` has the shape (n_features,), and the result the shape (n_columns,).
        """
        if not self.categories:
            return z
        column_starts = np.flatnonzero(np.diff(self.column_of_feature)) + 1
        return np.array([part[np.abs(part).argmax()] for part in np.split(z, column_starts)])

    def with_levels(self, categories: Mapping[str, Category]) -> "Columns":
        """Return a layout that also knows the names of the levels which new rows brought.

        The cohort's counts stay as they are, and so do the features.
        """
        if not self.counts:
            return self
        variables = []
        for variable in self.counts.variables:
            if variable.levels:
                variable = replace(variable, levels=categories[variable.name].levels)
            variables.append(variable)
        return replace(
            self, categories=dict(categories), counts=replace(self.counts, variables=variables)
        )


def _indicator(codes: np.ndarray, level: int, variable: Variable) -> np.ndarray:
    """Return 1 for the rows with this level, and 0 for the rows with another common level.

    A row with a rare level gets the mean of the others, and a missing cell stays NaN.
    """
    mean = variable.counts[level] / variable.counts[variable.common].sum()
    indicator = np.where(np.isin(codes, variable.common), codes == level, mean)
    return np.where(np.isnan(codes), np.nan, indicator)


def _two_valued_columns(values: np.ndarray) -> list[int]:
    """Return the indices of the columns that hold only two values, each of them in several rows."""
    n_lowest = np.sum(values == np.fmin.reduce(values), axis=0)
    n_highest = np.sum(values == np.fmax.reduce(values), axis=0)
    n_present = np.sum(~np.isnan(values), axis=0)

    has_two_values = n_lowest + n_highest == n_present
    both_are_common = np.minimum(n_lowest, n_highest) >= MIN_LEVEL
    return np.flatnonzero(has_two_values & both_are_common).tolist()


def _count_levels(
    names: list[str], values: np.ndarray, categories: dict[str, Category]
) -> Counts | None:
    """Return the counts of levels and of pairs of values, or None if there are no categories."""
    if not categories:
        return None

    no_levels = Category(ordinal=False, levels=[])
    variables = []
    for name, column in zip(names, values.T, strict=True):
        category = categories.get(name, no_levels)
        variable = Variable.learn(
            name, column, category.levels, n_ordered=category.n_ordered, ordinal=category.ordinal
        )
        variables.append(variable)
    return Counts.learn(variables, values)
