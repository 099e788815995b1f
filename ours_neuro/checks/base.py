"""What a check is: a statistic, its null, and the sentence that explains a flag."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import stdtrit

from ours_neuro.checks.grid import Grid
from ours_neuro.checks.nulls import Population, studentize, upper_tail
from ours_neuro.checks.row import Reference, Row
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix
from ours_neuro.engine.embedding import Embedding
from ours_neuro.engine.resampling import Resampled

NOTABLE_BELOW = 0.002  # a single check's p-value that is named and marked
CERTAIN = 1e-250

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class CohortFit:
    """What the split-half PCA knows of all the rows together."""

    matrix: Matrix
    embedding: Embedding
    resampled: Resampled
    unit: float  # one prepared unit, in the units in which distances are reported
    batches: np.ndarray  # directions in the embedding
    budget: Budget


@dataclass(frozen=True)
class Finding:
    """What one check measured of one row, for its sentence."""

    key: str  # of the check's strongest statistic
    high: bool  # whether that lies above the cohort's
    usual: float  # the cohort's median of it
    values: Mapping[str, float]  # all the row's statistics
    locations: Mapping[str, int]
    describe: Callable[[int], str]  # a feature's place
    ids: Sequence[str]  # of the cohort's rows, then of any new ones
    grid: Grid | None

    @property
    def value(self) -> float:
        return self.values[self.key]

    @property
    def part(self) -> int:
        """The number after the slash in a key such as ``shift/2``."""
        return int(self.key.partition("/")[2])

    @property
    def slices(self) -> str:
        assert self.grid
        return self.grid.slice_name(self.part)


class Check:
    """A subclass overrides one way of measuring, and says what high and low values mean.

    Its statistics are stored as ``key`` or ``key/part``. Their formulas are frozen under that
    key, since saved models hold them: a changed formula needs a new key.
    """

    name: ClassVar[str]  # its column is p_<name>
    about: ClassVar[str]  # what is measured, for the report
    high: ClassVar[str | None] = None  # what a high value means; None if that is no fault
    low: ClassVar[str | None] = None
    floor: ClassVar[float] = 0  # the least spread of the statistic, see ``studentize``
    max_degrees: ClassVar[float] = 20  # real cohorts have heavier tails than the normal
    needs_residual: ClassVar[bool] = False  # so it is left out where the components fit all
    # Among a row's reasons: "alone", "first", "always" (even if not notable), or by its "p".
    order: ClassVar[str] = "p"

    @property
    def key(self) -> str:
        return self.name

    def measure(self, row: Row) -> dict[str, float]:
        """Statistics of one row."""
        return {}

    def measure_fit(self, fit: CohortFit) -> Arrays:
        """Statistics of every row, from the split-half PCA."""
        return {}

    def fields(self, row: Row) -> Arrays:
        """Small maps of one row. ``peak`` turns each into a statistic."""
        return {}

    def peak(
        self, key: str, deviations: np.ndarray, variances: np.ndarray, reference: Reference
    ) -> tuple[float, int]:
        """A field's statistic and location, given its deviations from the reference rows'."""
        raise NotImplementedError

    def fingerprint(self, row: Row) -> np.ndarray | None:
        """A few numbers by which ``compare`` tells rows apart."""
        return None

    def compare(self, fingerprints: np.ndarray, groups: np.ndarray | None) -> tuple[Arrays, Arrays]:
        """Statistics of every row against the others, and which other row each refers to."""
        return {}, {}

    def test(self, values: np.ndarray, population: Population) -> tuple[np.ndarray, np.ndarray]:
        """The null: each row's t and p."""
        t, degrees = studentize(values, self.floor, population)
        t, degrees = np.nan_to_num(t), min(degrees, self.max_degrees)
        if self.high and self.low:
            return t, 2 * upper_tail(np.abs(t), degrees)
        return t, upper_tail(t if self.high else -t, degrees)

    def notable_from(self, values: np.ndarray, support: np.ndarray) -> float:
        """The high value of the statistic that would be notable, covariates aside."""
        probes = np.append(values, [0, 1])
        population = Population.plain(np.pad(support, (0, 2)))
        t, degrees = studentize(probes, self.floor, population)  # linear in a row outside the bulk
        tail = NOTABLE_BELOW / (2 if self.low else 1)
        return float((-stdtrit(min(degrees, self.max_degrees), tail) - t[-2]) / (t[-1] - t[-2]))

    def distance_limits(
        self, medians: Arrays, support: np.ndarray, unit_length: float
    ) -> dict[str, float]:
        """For the plots: the predicted distance from which this check would be notable.

        ``unit_length`` is the length of a row that is one prepared unit off in every feature.
        """
        return {}

    def sentence(self, finding: Finding) -> str:
        template = (self.high if finding.high else self.low) or self.high or self.low or ""
        return template.format(f=finding, **self.words(finding))

    def words(self, finding: Finding) -> dict[str, str]:
        """What fills the gaps in ``high`` and ``low``, beside the finding itself as ``f``."""
        return {}
