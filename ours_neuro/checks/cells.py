"""The checks of a table, whose columns each have their own units.

They are the checks of maps, adapted to a few features of which some may be missing or categorical.
The distances and the odd cell get no skew correction, because in a table of quality measures the
long tail is made of the poor scans.

A feature is *graded* if it is a number that takes more than two values. The other features are
yes-or-no columns, and the indicators of a categorical column's levels.
"""

from collections.abc import Mapping

import numpy as np

from ours_neuro.checks.base import (
    Arrays,
    CohortFit,
    FeatureMap,
    Finding,
    Score,
    Scores,
    SeverityPart,
    Tail,
    roughly,
)
from ours_neuro.checks.distance import LongTailedMahalanobisDistance, OrthogonalDistance
from ours_neuro.checks.focal import Focal
from ours_neuro.checks.integrity import MIN_FEATURES, Coverage, ExactDuplicate, Neighbours
from ours_neuro.checks.row import TINY, Reference, Row, rms

# In prepared units, and added in quadrature to a residual's size or spread. Collinear columns
# leave next to no residual, and its size then means little.
SLACK = 0.5
# The residual's null gets so many degrees of freedom for each graded column. With this value,
# clean tables of 3 to 8 columns get as many flags as wide ones.
_DOF_PER_COLUMN = 2.5
# A wide table gets no more than this, which is what its Mahalanobis distance gets.
_MAX_DOF = 20
# With so many graded columns, the severity takes the square root of the residual's mean square.
# Clean tables then get about as many flags whatever their width.
_COLUMNS_FOR_A_SQUARE_ROOT = 20
# The least spread of that part, as a share of the slack. Collinear columns leave no residual.
_LEAST_SPREAD = 0.08
# The z-score from which a cell is wild: the customary three SDs.
WILD_Z = 3.0
# A row counts as at least so complete, which means that its distance is at most doubled.
_LEAST_PRESENT_SHARE = 0.25
# A row that lacks more than this share of its numbers is mostly filled in, and so is no copy.
_MOST_MISSING_IN_A_COPY = 0.5
# Two cells of sketches are tied if they agree to this share of their size: a few steps of float32.
_TIED_WITHIN = 1e-6


class MissingCells(Coverage):
    """The share of a row's cells that are missing where other rows have them.

    A few missing cells are ordinary in a table, so the share counts only from 40%.

    Parameters
    ----------
    column_of_feature : array of shape (n_features,)
        The table's column from which each feature comes.
    """

    label = "Missing cells"
    least_share = 0.4
    absolute_threshold = 0

    def __init__(self, column_of_feature: np.ndarray) -> None:
        self.column_shares = 1 / np.bincount(column_of_feature)[column_of_feature]

    def feature_weights(self, reference: Reference) -> np.ndarray:
        """Return weights under which a column counts once, however many levels it has."""
        weights = super().feature_weights(reference) * self.column_shares
        return weights / max(weights.sum(), TINY)


class DuplicateRow(ExactDuplicate):
    """Whether another row's numbers agree with this one's to about 2% of each column's spread.

    They must also agree far better than with the row's other neighbours.

    Parameters
    ----------
    features : array of int
        The continuous features. Only they are compared, since people may share all their levels.
    """

    key = "row_sameness"
    # Rows in far too small a unit differ by no more than rounding, and are no copies for that.
    equal_within = 0.0

    def __init__(self, features: np.ndarray) -> None:
        self.features = features

    def count_sketch(self, row: Row) -> np.ndarray:
        """Return the row's numbers and one constant, as a vector of length 1.

        A table is narrow enough to need no hashing. The vector is empty if the table has too few
        numbers, and all zero if the row lacks most of them.
        """
        n_numbers = len(self.features)
        if n_numbers < MIN_FEATURES:
            return np.zeros(0, np.float32)
        if row.missing[self.features].mean() > _MOST_MISSING_IN_A_COPY:
            return np.zeros(n_numbers + 1, np.float32)

        # The arcsinh keeps one wild cell from outweighing the rest. The constant tells a row from
        # one that deviates in the same way, but further.
        numbers = np.arcsinh(row.deviation[self.features])
        vector = np.append(numbers, np.sqrt(n_numbers))
        return (vector / np.linalg.norm(vector)).astype(np.float32)

    def similarity(self, sketches: np.ndarray, neighbours: Neighbours) -> np.ndarray:
        """Return each row's relative similarity, or 0 unless most of its columns show it too."""
        similarity = super().similarity(sketches, neighbours)
        for row in np.flatnonzero((similarity > 0) & ~neighbours.is_equal):
            rows = [row, neighbours.partners[row], neighbours.backgrounds[row]]
            if columnwise_similarity(sketches[rows]) < self.least_relative_similarity:
                similarity[row] = 0
        return similarity


def cells_of(sketches: np.ndarray) -> np.ndarray:
    """Return the numbers ``(n_rows, n_numbers)`` in a table's sketches, at their own size."""
    return sketches[:, :-1] / np.maximum(sketches[:, -1:], TINY)


def columnwise_similarity(sketches: np.ndarray) -> float:
    """Return the relative similarity in the median column, from three sketches ``(3, width)``.

    They are a row's, its partner's and its background's. One wide column can decide the distances
    between whole rows, so that two people who happen to agree in it seem close. A copy is close in
    most columns. Those in which all three rows are tied say nothing, and are left out.
    """
    row, partner, background = cells_of(sketches).astype(float)
    to_partner = np.abs(row - partner)
    to_background = np.abs(row - background)
    varies = np.maximum(to_partner, to_background) > _TIED_WITHIN * np.abs(row)
    if not varies.any():
        return 0.0

    ratios = to_partner[varies] / np.maximum(to_background[varies], TINY)
    return float(1 - np.median(ratios) ** 2)


class RowDistance(LongTailedMahalanobisDistance):
    """The Mahalanobis distance of a row, scaled up for its missing cells.

    A missing cell is filled with the usual value, which must not make its row look typical.
    """

    def estimate(self, fit: CohortFit) -> Arrays:
        """Return the statistic without the allowance for missing cells."""
        return super().measure_fit(fit)

    def measure_fit(self, fit: CohortFit) -> Arrays:
        """Return log(1 + the scaled distance over the median), or nothing without components."""
        distances = np.median(fit.resampled.md, axis=0)
        median_distance = np.median(distances)
        if median_distance <= 0:
            return {}

        assert fit.cells is not None
        present_shares = np.maximum(np.mean(~np.isnan(fit.cells), axis=1), _LEAST_PRESENT_SHARE)
        distances = distances[-len(present_shares) :]  # new rows come after the cohort's
        return {self.key: np.log1p(distances / median_distance / np.sqrt(present_shares))}


class RowResidual(OrthogonalDistance):
    """The size of a row's residual. Only a large one is a fault.

    Parameters
    ----------
    graded : array of shape (n_features,)
        True for the graded features.
    in_severity : bool
        Whether it has a part in the severity.
    """

    about = "the root mean square of the row's mean residual over the splits"
    low = None
    slack = SLACK
    needs_residual = False

    def __init__(self, graded: np.ndarray, in_severity: bool = True) -> None:
        self.graded = graded
        self.severity_weight = 1 if in_severity else 0
        # The length of a few values is skewed by nature, so a narrow table needs a heavier tail.
        max_dof = min(_DOF_PER_COLUMN * _n_graded(graded), _MAX_DOF)
        self.tail = Tail(floor=0.03, corrects_skew=False, max_dof=max_dof)

    def severity_parts(self, values: Arrays) -> dict[str, SeverityPart]:
        """Return a power of the residual's mean square, without the slack.

        The mean of a few squares is skewed by nature, and its cube root is nearly normal (Wilson
        and Hilferty). The mean of many needs no such help, which would only hide the poor rows.
        """
        if not self.severity_weight:
            return {}
        n_columns = _n_graded(self.graded)
        power = max(1 / 3, n_columns / (n_columns + _COLUMNS_FOR_A_SQUARE_ROOT))
        mean_squares = np.maximum(np.exp(2 * values[self.key]) - SLACK**2, 0)
        floor = _LEAST_SPREAD * SLACK ** (2 * power)
        return {self.key: SeverityPart(mean_squares**power, self.severity_weight, floor)}

    def p_values(self, values: np.ndarray, t: np.ndarray, dof: float) -> np.ndarray:
        """Return p-values that are about doubled where they are small, as in a two-sided test.

        They still never pass 1, so the rows with small residuals keep their order.
        """
        one_sided = super().p_values(values, t, dof)
        return 2 * one_sided / (1 + one_sided)


class NumbersResidual(RowResidual):
    """The size of the residual in the graded features alone, for a table that also has others.

    A level sets its rows apart from the other rows however common it is, so it must not count.
    """

    key = "od_of_numbers"

    def measure(self, row: Row) -> dict[str, float]:
        return {self.key: _log_size(row.residual[self.graded & ~row.missing])}


class NumbersDistance(RowDistance):
    """The size of what the components predict of the graded features.

    It takes the place of ``RowDistance`` wherever ``NumbersResidual`` is used.
    """

    key = "md_of_numbers"

    def __init__(self, graded: np.ndarray) -> None:
        self.graded = graded

    def measure_fit(self, fit: CohortFit) -> Arrays:
        return {}

    def ratio_to_usual(self, finding: Finding) -> float:
        return float(np.exp(finding.value - finding.usual))

    def measure(self, row: Row) -> dict[str, float]:
        """Return the log size of the prediction, in the graded cells that the row has."""
        prediction = row.deviation - row.residual
        return {self.key: _log_size(prediction[self.graded & ~row.missing])}


class OddCell(Focal):
    """A row's most unusual cell, as log(1 + its absolute z-score).

    Part 0 finds a cell that is odd for its column. Part 1 finds one that is odd given the rest of
    its row.

    Parameters
    ----------
    is_numeric : array of shape (n_features,)
        False for the indicators of levels, which have other checks.
    graded : array of shape (n_features,)
        True for the graded features.
    in_severity : bool
        Whether it has a part in the severity. That part is half the residual's, since one odd cell
        says less about how poor a scan is.
    """

    label = "Unusual cell"
    about = "its most unusual cell"
    high = "unusual {place}, by {sd} SD"
    tail = Tail(floor=0.1, corrects_skew=False, max_dof=10)
    needs_residual = False

    def __init__(
        self, is_numeric: np.ndarray, graded: np.ndarray, in_severity: bool = True
    ) -> None:
        self.severity_weight = 0.5 if in_severity else 0
        self.is_numeric = is_numeric
        self.graded = graded

    def feature_maps(self, row: Row) -> Arrays:
        """Return the deviation and the residual, with 0 in the cells that cannot be odd."""
        if not self.is_numeric.any():
            return {}

        # Neither value of a yes-or-no column is odd, but a third value is.
        is_wild_number = self.is_numeric & (np.abs(row.deviation) > WILD_Z)
        can_be_odd = self.graded | is_wild_number
        return {
            f"{self.key}/0": row.deviation * can_be_odd,
            f"{self.key}/1": row.residual * can_be_odd,
        }

    def score(self, maps: Mapping[str, FeatureMap], reference: Reference) -> Scores:
        """Return the largest absolute z-score of each map, on a log scale, with its feature."""
        scores = {}
        for key, cells in maps.items():
            z = np.abs(cells.values - cells.mean) / np.sqrt(cells.variance + SLACK**2)
            scores[key] = Score(float(np.log(1 + z.max())), location=int(z.argmax()))
        return scores

    def placeholders(self, finding: Finding) -> dict[str, str]:
        sd = roughly(np.expm1(finding.values[self._strongest_key(finding)]))
        return super().placeholders(finding) | {"sd": sd}

    def feature(self, finding: Finding) -> int:
        return finding.locations[self._strongest_key(finding)]

    def _strongest_key(self, finding: Finding) -> str:
        """Return the part with the largest z-score if it is wild, or else the most significant one.

        A wild cell spills into the other columns' residuals, which must not be named in its stead.
        """
        keys = [f"{self.key}/0", f"{self.key}/1"]
        largest = max(keys, key=lambda key: finding.values[key])
        if np.expm1(finding.values[largest]) >= WILD_Z:
            return largest
        return finding.key


def _n_graded(graded: np.ndarray) -> int:
    """Return the number of graded features, but at least 2."""
    return max(int(graded.sum()), 2)


def _log_size(cells: np.ndarray) -> float:
    """Return the log of the cells' root mean square, with ``SLACK`` added in quadrature."""
    size = rms(cells) if len(cells) else 0
    return float(np.log(np.hypot(size, SLACK)))
