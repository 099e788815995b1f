"""What a check is: a statistic, its null, and the sentence that explains a flag."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import stdtr

from ours_neuro.checks.row import Reference, Row
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix
from ours_neuro.engine.embedding import Embedding
from ours_neuro.engine.resampling import Resampled
from ours_neuro.geometry.grid import Grid
from ours_neuro.geometry.network import Network

NOTABLE_BELOW = 0.002  # a single check's p-value that is named and marked
CERTAIN = 1e-250

Arrays = dict[str, np.ndarray]
Scores = dict[str, tuple[float, int]]


@dataclass(frozen=True)
class Tail:
    """What a check expects of its statistic among sound rows."""

    floor: float = 0  # the least spread: a difference far below it is of no practical interest
    skew: float = 0  # where the estimate of the cohort's own skew starts from
    corrects_skew: bool = True  # whether a long tail among the cohort is taken as normal
    max_degrees: float = 60  # real cohorts have heavier tails than the normal, however large


@dataclass(frozen=True)
class FeatureMap:
    """One row's small map, beside those of the reference rows other than itself."""

    values: np.ndarray  # the others' mean where the row has no data
    known: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    @property
    def z(self) -> np.ndarray:
        return (self.values - self.mean) / np.sqrt(self.variance)


@dataclass(frozen=True)
class CohortFit:
    """What the split-half PCA knows of all the rows together."""

    matrix: Matrix
    embedding: Embedding
    resampled: Resampled
    unit: float  # one prepared unit, in the units in which distances are reported
    sizes: np.ndarray  # of dense maps, over the typical size
    relative_sizes: np.ndarray  # of each row's subgroup, as in ``Subgroups``
    budget: Budget
    n_frames: np.ndarray | None = None  # of the runs behind the rows; NaN where it is not known
    cells: np.ndarray | None = None  # a table's rows as they were read, with levels as codes
    of_new_rows: bool = False  # then ``resampled`` has the cohort's rows before them


@dataclass(frozen=True)
class Finding:
    """What one check measured of one row, for its sentence."""

    key: str  # of the check's strongest statistic
    high: bool  # whether that lies above the cohort's
    usual_of: Callable[[str], float]  # a statistic's median in the row's subgroup
    values: Mapping[str, float]  # all the row's statistics
    locations: Mapping[str, int]
    describe: Callable[[int], str]  # a feature's place
    grid: Grid | None
    network: Network | None

    @property
    def value(self) -> float:
        return self.values[self.key]

    @property
    def usual(self) -> float:
        return self.usual_of(self.key)

    def change(self, key: str) -> float:
        """Of any statistic, from the usual. NaN for one that an earlier release lacked."""
        return self.values[key] - self.usual_of(key) if key in self.values else np.nan

    @property
    def location(self) -> int:
        return self.locations[self.key]

    @property
    def ratio(self) -> str:
        """To the usual, of a statistic that is a logarithm."""
        return roughly(np.exp(self.value - self.usual))

    @property
    def part(self) -> int:
        """The number after the slash in a key such as ``shift/2``."""
        return int(self.key.partition("/")[2])

    @property
    def slices(self) -> str:
        assert self.grid
        return self.grid.slice_name(self.part % 3)


class Check:
    """A subclass overrides one way of measuring, and says what high and low values mean.

    Its statistics are stored as ``key`` or ``key/part``. Their formulas are frozen under that
    key, since saved models hold them: a changed formula needs a new key.
    """

    name: ClassVar[str]  # its column is p_<name>
    key: ClassVar[str]  # by default its name
    label: ClassVar[str] = ""  # its plain name in the report; by default its name
    about: ClassVar[str]  # what is measured, for the report and the column's description
    # What a high or a low value shows, claiming no cause; None if that side is no fault.
    high: ClassVar[str | None] = None
    low: ClassVar[str | None] = None
    tail: Tail | None = Tail()
    screens: ClassVar[bool] = False  # whether its ``estimate`` keeps rows from the training halves
    centred_maps: ClassVar[bool] = False  # whether its fields lie about 0 in every cohort
    needs_residual: ClassVar[bool] = False  # so it is left out where the components fit all
    distance: ClassVar[str] = ""  # the plotted distance that it judges, if any
    composite_weight: ClassVar[float] = 0  # in the misfit, by which scans are extreme
    composite_skew: float = 0.06  # of the misfit, whose parts are the worst of many places
    # So much worse than usual, by ``effect_size``, is a failure in any cohort.
    absolute_threshold: ClassVar[float] = 0
    excusable: ClassVar[bool] = False  # whether a subgroup may differ by that much, as sites do

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls) and "key" not in vars(cls):
            cls.key = cls.name

    def measure(self, row: Row) -> dict[str, float]:
        """Statistics of one row."""
        return {}

    def measure_fit(self, fit: CohortFit) -> Arrays:
        """Statistics of every row, from the split-half PCA."""
        return {}

    def estimate(self, fit: CohortFit) -> Arrays:
        """The statistics, or nearly, without a pass over the data."""
        return self.measure_fit(fit)

    def feature_maps(self, row: Row) -> Arrays:
        """Small maps of one row, which ``score`` gets beside the reference rows'. NaN in gaps."""
        return {}

    def score(self, fields: Mapping[str, FeatureMap], reference: Reference) -> Scores:
        """Statistics from the fields, each with the point of its field that it refers to."""
        return {}

    def p_values(self, values: np.ndarray, t: np.ndarray, degrees: float) -> np.ndarray:
        """From its statistics and their t, both (parts, rows). These are then combined."""
        if self.high and self.low:
            return 2 * stdtr(degrees, -np.abs(t))
        return stdtr(degrees, -t if self.high else t)

    def of_distances(self, distances: np.ndarray, unit_length: float) -> np.ndarray:
        """The statistic, or nearly, from the cohort's medians of its ``distance``.

        ``unit_length`` is the length of a row that is one prepared unit off in every feature.
        """
        return np.log(distances)

    def prior_offsets(self, values: Arrays) -> np.ndarray | float:
        """How much nearer to being extreme it brings each row, beside its ``composite_weight``."""
        return 0.0

    def effect_size(self, values: Arrays) -> np.ndarray:
        """Return what ``absolute_threshold`` applies to. Higher is worse, unless both sides are."""
        return values[self.key] * (1 if self.high else -1)

    def sentence(self, finding: Finding) -> str:
        template = (self.high if finding.high else self.low) or self.high or self.low or ""
        return template.format(f=finding, **self.words(finding))

    def words(self, finding: Finding) -> dict[str, str]:
        """What fills the gaps in ``high`` and ``low``, beside the finding itself as ``f``."""
        feature = self.feature(finding)
        return {} if feature is None else {"place": finding.describe(feature)}

    def feature(self, finding: Finding) -> int | None:
        """Where it found what it found, if that is one place."""
        return None


@dataclass(frozen=True)
class CheckResult:
    """What one check saw in one row."""

    check: Check
    finding: Finding
    p: float

    @property
    def sentence(self) -> str:
        return self.check.sentence(self.finding)

    def naming(self, ids: Sequence[str]) -> str:
        """The sentence, with the id of the other row that it speaks of."""
        sentence = self.sentence
        return (
            sentence.replace("{other}", ids[self.finding.location])
            if "{other}" in sentence
            else sentence
        )

    @property
    def feature(self) -> int | None:
        return self.check.feature(self.finding)


def roughly(number: float, digits: int = 2) -> str:
    """To a few digits, without an exponent where people would write none."""
    rounded = float(f"{number:.{digits}g}") + 0
    return f"{rounded:,.0f}" if 10 ** (digits - 1) <= abs(rounded) < 1e9 else f"{rounded:g}"
