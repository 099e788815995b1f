"""Code a mixed table for correspondence analysis, as Beaton and others' generalised MCD does.

Each variable becomes a block of columns that sums to 1 in every row, whether it is categorical,
ordinal or continuous. The coded table can then be analysed as if it held counts. A missing cell
makes its whole block NaN.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ours_neuro.inputs.tables.categories import Category


def disjunctive(codes: np.ndarray) -> np.ndarray:
    """Return an indicator for each level that occurs, in an array of shape (n_rows, n_levels)."""
    is_missing = np.isnan(codes)
    levels = np.unique(codes[~is_missing])
    return np.where(is_missing[:, None], np.nan, codes[:, None] == levels)


def thermometer(ranks: np.ndarray, bounds: tuple[float, float] | None = None) -> np.ndarray:
    """Return two columns: how far each rank lies below the top, and how far above the bottom.

    Both are shares of the range, which is ``bounds`` or else that of the ranks themselves.
    """
    lowest, highest = bounds or (np.nanmin(ranks), np.nanmax(ranks))
    shares = (ranks - lowest) / (highest - lowest)
    return np.column_stack([1 - shares, shares])


def escofier(values: np.ndarray, scaled: bool = True) -> np.ndarray:
    """Return the two columns (1 - z) / 2 and (1 + z) / 2 of a continuous variable.

    z is the variable less its mean and, if ``scaled``, over its standard deviation.
    """
    z = values - np.nanmean(values)
    if scaled:
        z = z / np.nanstd(values, ddof=1)
    return np.column_stack([1 - z, 1 + z]) / 2


def mask_unranked(values: np.ndarray, category: Category | None) -> np.ndarray:
    """Return a variable's values, with NaN for any level that the user's order leaves out."""
    if category and category.n_ordered:
        return np.where(values < category.n_ordered, values, np.nan)
    return values


@dataclass(frozen=True)
class CodedTable:
    """A table in which each variable has become a block of columns.

    Attributes
    ----------
    values : array of shape (n_rows, n_columns)
        The coded cells, with NaN throughout the block of a missing cell.
    variable_of_column : array of shape (n_columns,)
        The index of the variable that each column comes from.
    """

    values: np.ndarray
    variable_of_column: np.ndarray

    @classmethod
    def of(
        cls, cells: np.ndarray, names: Sequence[str], categories: Mapping[str, Category]
    ) -> "CodedTable":
        """Code cells of shape ``(n_rows, n_variables)``. Names without a category are continuous.

        The columns are in the authors' order: categorical, then continuous, then ordinal. Within
        each of the last two, every variable's first column comes before any second column.
        """
        columns: list[np.ndarray] = []
        variables: list[int] = []
        continuous_pairs = {}
        ordinal_pairs = {}
        for variable, name in enumerate(names):
            category = categories.get(name)
            values = mask_unranked(cells[:, variable], category)
            if category is None:
                continuous_pairs[variable] = escofier(values)
            elif category.ordinal:
                ordinal_pairs[variable] = thermometer(values)
            else:
                for indicator in disjunctive(values).T:
                    columns.append(indicator)
                    variables.append(variable)

        for pairs in (continuous_pairs, ordinal_pairs):
            for side in (0, 1):
                columns.extend(pair[:, side] for pair in pairs.values())
                variables.extend(pairs.keys())
        return cls(np.column_stack(columns), np.array(variables))

    @property
    def imputed(self) -> np.ndarray:
        """The values, with each column's mean in its missing cells."""
        return np.where(np.isnan(self.values), np.nanmean(self.values, axis=0), self.values)

    def standardised(self) -> np.ndarray:
        """Return the scaled deviations from independence, whose SVD is correspondence analysis."""
        observed = self.imputed / self.imputed.sum()
        expected = np.outer(observed.sum(axis=1), observed.sum(axis=0))
        return (observed - expected) / np.sqrt(expected)
