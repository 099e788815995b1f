"""The checks of a table, whose columns each have their own units.

Their nulls do not follow a long tail: in tables of quality measures, the poor scans are that tail.
"""

from collections.abc import Mapping

import numpy as np

from ours_neuro.checks.base import Arrays, CohortFit, FeatureMap, Finding, Scores, Tail
from ours_neuro.checks.distance import LongTailedMahalanobisDistance, OrthogonalDistance
from ours_neuro.checks.focal import Focal
from ours_neuro.checks.integrity import MIN_FEATURES, Coverage, ExactDuplicate
from ours_neuro.checks.row import TINY, Reference, Row, rms

SLACK = 0.5  # collinear columns leave next to no residual, and its size then means little
_DEGREES_PER_COLUMN = 2.5  # with it, plain tables of 3 to 8 columns get as many flags as wide ones
_SKEW_OF_ONE_COLUMN = 1.5  # the same, for their misfit
_WILD = 3.0  # a cell's z


class MissingCells(Coverage):
    label, counts_from, absolute_threshold = "Missing cells", 0.4, 0

    def __init__(self, owners: np.ndarray) -> None:
        self.shares = 1 / np.bincount(owners)[owners]  # a column counts once, whatever its levels

    def gap_weights(self, reference: Reference) -> np.ndarray:
        weights = super().gap_weights(reference) * self.shares
        return weights / max(weights.sum(), TINY)


class DuplicateRow(ExactDuplicate):
    """Two rows whose measures agree to within about 2% of each column's spread."""

    key = "copy"

    def __init__(self, features: np.ndarray) -> None:
        self.features = features  # the continuous ones, since people may share all their levels

    def count_sketch(self, row: Row) -> np.ndarray:
        traits = np.arcsinh(row.deviation[self.features])
        if len(traits) < MIN_FEATURES or row.gaps[self.features].mean() > 0.5:
            return np.zeros(len(traits) + 1 if len(traits) >= MIN_FEATURES else 0, np.float32)
        # The constant tells a row from one that deviates in the same way, but further.
        traits = np.append(traits, np.sqrt(len(traits)))
        return (traits / np.linalg.norm(traits)).astype(np.float32)


class RowDistance(LongTailedMahalanobisDistance):
    """A missing cell is filled with the usual value, which must not make its row look typical."""

    def estimate(self, fit: CohortFit) -> Arrays:
        return super().measure_fit(fit)

    def measure_fit(self, fit: CohortFit) -> Arrays:
        md = np.median(fit.resampled.md, axis=0)
        if np.median(md) <= 0:
            return {}
        assert fit.cells is not None
        present = np.maximum(np.mean(~np.isnan(fit.cells), axis=1), 0.25)
        return {self.key: np.log1p(md[-len(present) :] / np.median(md) / np.sqrt(present))}


class RowResidual(OrthogonalDistance):
    about = "the root mean square of the row's mean residual over the splits"
    low = None  # a row that fits unusually well is a good one
    slack, needs_residual = SLACK, False

    def __init__(self, graded: np.ndarray) -> None:
        """The length of a few values is skewed by nature."""
        self.graded, count = graded, max(int(graded.sum()), 2)
        self.tail = Tail(
            0.03, corrects_skew=False, max_degrees=min(_DEGREES_PER_COLUMN * count, 20)
        )

    def p_values(self, values: np.ndarray, t: np.ndarray, degrees: float) -> np.ndarray:
        """The bar stays as high as for two sides, and the low rows still keep their order."""
        above = super().p_values(values, t, degrees)
        return 2 * above / (1 + above)


class NumbersResidual(RowResidual):
    """Beside levels. A level sets its rows apart from the others, however common it is."""

    key = "od_of_numbers"

    def measure(self, row: Row) -> dict[str, float]:
        return {self.key: _size_of(row.residual[self.graded & ~row.gaps])}


class NumbersDistance(RowDistance):
    """The same for the part that the components fit."""

    key = "md_of_numbers"

    def __init__(self, graded: np.ndarray) -> None:
        self.graded = graded

    def measure_fit(self, fit: CohortFit) -> Arrays:
        return {}

    def measure(self, row: Row) -> dict[str, float]:
        return {self.key: _size_of((row.deviation - row.residual)[self.graded & ~row.gaps])}


def _size_of(cells: np.ndarray) -> float:
    return float(np.log(np.hypot(rms(cells) if len(cells) else 0, SLACK)))


class OddCell(Focal):
    """A cell can be odd for its column, or given the rest of its row."""

    label, about = "Unusual cell", "its most unusual cell"
    high, composite_weight, needs_residual = "unusual {place}", 1, False
    tail = Tail(0.1, corrects_skew=False, max_degrees=10)

    def __init__(self, of_numbers: np.ndarray, graded: np.ndarray) -> None:
        self.of_numbers = of_numbers  # False for the features of levels, which have other checks
        self.graded = graded
        self.composite_skew = _SKEW_OF_ONE_COLUMN / max(int(graded.sum()), 2)

    def feature_maps(self, row: Row) -> Arrays:
        # Neither value of a yes-or-no column is odd, but a third one is.
        counts = self.graded | self.of_numbers & (np.abs(row.deviation) > _WILD)
        parts = enumerate((row.deviation, row.residual)) if self.of_numbers.any() else ()
        return {f"{self.key}/{number}": each * counts for number, each in parts}

    def score(self, fields: Mapping[str, FeatureMap], reference: Reference) -> Scores:
        sizes = {
            k: np.abs(f.values - f.mean) / np.sqrt(f.variance + SLACK**2) for k, f in fields.items()
        }
        return {key: (float(np.log(1 + z.max())), int(z.argmax())) for key, z in sizes.items()}

    def feature(self, finding: Finding) -> int:
        # A wild cell spills into the other columns' residuals, so it is named before those.
        key = max((f"{self.key}/0", f"{self.key}/1"), key=finding.values.__getitem__)
        return finding.locations[key if np.expm1(finding.values[key]) >= _WILD else finding.key]
