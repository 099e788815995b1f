"""What a check is: a statistic, its null, and the sentence that explains a flag."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import stdtr

from ours_neuro.checks.row import Reference, Row
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix
from ours_neuro.engine.embedding import Embedding
from ours_neuro.engine.resampling import Resampled
from ours_neuro.geometry.grid import Grid
from ours_neuro.geometry.network import Network

# The report names and marks a check whose p-value is below this. With some twenty checks, about
# one sound scan in 25 has such a mark.
NOTABLE_BELOW = 0.002
# The smallest p-value. It is not 0, so that its reciprocal and its logarithm stay finite.
CERTAIN = 1e-250

Arrays = dict[str, np.ndarray]


class Score(NamedTuple):
    """A statistic that was computed from feature maps."""

    value: float
    # The point of the map at which the value was found; 0 for a statistic of the whole map.
    location: int = 0


Scores = dict[str, Score]


class SeverityPart(NamedTuple):
    """One effect size that enters the severity; see ``calibration/severity.py``."""

    # One for each row. Higher is worse.
    effect_sizes: np.ndarray
    weight: float
    # The least spread, as in ``Tail``.
    floor: float


@dataclass(frozen=True)
class Tail:
    """What a check expects of its statistic among sound rows. It shapes the check's tail null.

    Attributes
    ----------
    floor : float
        The least spread of the null, in the statistic's units. A difference far below it is of no
        practical interest, however uniform the cohort is.
    skew : float
        The prior towards which the estimate of the cohort's skew is shrunk.
    corrects_skew : bool
        Whether a long tail in the cohort is accepted as normal.
    max_dof : float
        The most degrees of freedom that the null's t distribution gets. Real cohorts have heavier
        tails than the normal distribution, however large they are.
    """

    floor: float = 0
    skew: float = 0
    corrects_skew: bool = True
    max_dof: float = 60


@dataclass(frozen=True)
class FeatureMap:
    """One row's feature map, beside the same map of the reference rows other than itself.

    Attributes
    ----------
    values : array of shape (n_points,)
        The row's map. Where the row has no data, it holds ``mean``.
    known : array of shape (n_points,)
        True where the row has data.
    mean, variance : arrays of shape (n_points,)
        The winsorized mean and variance of the other reference rows.
    """

    values: np.ndarray
    known: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    @property
    def z(self) -> np.ndarray:
        """Return the row's z-score at each point."""
        return (self.values - self.mean) / np.sqrt(self.variance)


@dataclass(frozen=True)
class CohortFit:
    """What the split-half PCA and the search for subgroups know of all the rows together.

    Attributes
    ----------
    matrix : Matrix of shape (n_rows, n_features)
        The rows before they were prepared.
    embedding : Embedding
        The coordinates on which the halves were fitted.
    resampled : Resampled
        The distances of every row in every split.
    unit : float
        One prepared unit, in the units in which distances are reported.
    sizes : array of shape (n_rows,)
        Each dense map's mean absolute value, over the typical one.
    relative_sizes : array of shape (n_rows,)
        The relative size of each row's subgroup; see ``Subgroups``.
    budget : Budget
        The memory and the workers that a check may use.
    n_frames : array of shape (n_rows,) or None
        The length of the run behind each row, or NaN where that is not known.
    cells : array of shape (n_rows, n_columns) or None
        A table's rows as they were read, with each level as its code.
    of_new_rows : bool
        Whether the rows are new ones that are measured against a saved cohort. In ``embedding``
        and ``resampled``, they then come after the cohort's rows.
    """

    matrix: Matrix
    embedding: Embedding
    resampled: Resampled
    unit: float
    sizes: np.ndarray
    relative_sizes: np.ndarray
    budget: Budget
    n_frames: np.ndarray | None = None
    cells: np.ndarray | None = None
    of_new_rows: bool = False


@dataclass(frozen=True)
class Finding:
    """What one check measured of one row, with all that its sentence may need.

    Attributes
    ----------
    key : str
        The key of the check's strongest statistic in this row.
    high : bool
        Whether that statistic lies above the cohort's.
    usual_of : callable
        Takes a statistic's key, and returns its median in the row's site; for a row of a batch,
        in all the sites together.
    values : mapping
        The row's statistics from all the checks, by key.
    locations : mapping
        The location of each statistic that has one, by key.
    describe : callable
        Takes a feature's index, and returns words for where it lies.
    grid, network : Grid or None, Network or None
        The geometry of a volume and of a connectome.
    """

    key: str
    high: bool
    usual_of: Callable[[str], float]
    values: Mapping[str, float]
    locations: Mapping[str, int]
    describe: Callable[[int], str]
    grid: Grid | None
    network: Network | None

    @property
    def value(self) -> float:
        """Return the row's value of the strongest statistic."""
        return self.values[self.key]

    @property
    def usual(self) -> float:
        """Return the usual value of the strongest statistic."""
        return self.usual_of(self.key)

    def excess(self, key: str) -> float:
        """Return how far a statistic lies above its usual value.

        The result is NaN for a statistic that the model lacks, as one of an earlier release may.
        """
        if key not in self.values:
            return np.nan
        return self.values[key] - self.usual_of(key)

    @property
    def location(self) -> int:
        """Return the point of a feature map, or the other row, that the statistic refers to."""
        return self.locations[self.key]

    @property
    def ratio(self) -> str:
        """Return the ratio to the usual value as text, for a statistic that is a logarithm."""
        return roughly(np.exp(self.value - self.usual))

    @property
    def percent_change(self) -> str:
        """Return the difference from the usual value as a percentage, for a logarithm too."""
        return f"{roughly(100 * abs(np.expm1(self.value - self.usual)))}%"

    @property
    def peak_sd(self) -> str:
        """Return the height of a peak in SDs as text, for a statistic from ``peak_score``."""
        return roughly(np.expm1(self.value))

    @property
    def part(self) -> int:
        """Return the number after the slash in a key such as ``shift/2``."""
        return int(self.key.partition("/")[2])

    @property
    def slice_orientation(self) -> str:
        """Return "axial", "coronal" or "sagittal", for a finding of the ``Slice`` check."""
        assert self.grid
        return self.grid.slice_name(self.part % 3)


class Check:
    """One measurement of each row, which gives one or more statistics and one p-value.

    A subclass says what high and low values mean, and overrides one of three ways to measure:

    - ``measure``, for a statistic that needs only the row;
    - ``feature_maps`` and ``score``, for a map that is compared with the reference rows' maps;
    - ``measure_fit``, for a statistic of all the rows at once.

    The statistics that are stored as ``key`` or ``key/part`` are tested. Any other entry, such as
    ``agreement.mean``, is only kept for a sentence, a cause or an effect size. Saved models hold
    the statistics, so a formula is frozen under its key, and a changed formula needs a new key.

    Attributes
    ----------
    name : str
        The check's column in the verdicts is ``p_<name>``.
    key : str
        The key under which its statistics are stored. By default it is ``name``.
    label : str
        Its title in the report. If this is empty, the report shows ``name``.
    about : str
        What is measured, for the report and for the column's description.
    high, low : str or None
        The sentence for a high and for a low value, or None if that side is no fault. It says what
        was measured and claims no cause. ``sentence`` fills in its placeholders.
    tail : Tail or None
        The shape of the null. A check that has none overrides ``p_values``.
    screens : bool
        Whether rows that stand out in its ``estimate`` are left out of the support.
    centred_maps : bool
        Whether its feature maps lie about 0 in every cohort, so that they need no median.
    needs_residual : bool
        Whether it is skipped when the components fit the rows exactly, and leave only rounding.
    distance : str
        The plotted distance that it judges, "od" or "md". It is empty for most checks.
    severity_weight : float
        Its weight in the severity, by which rows are ranked. Most checks have none, since each
        further one dilutes the few that know which way is worse.
    absolute_threshold : float
        The ``effect_size``, beyond the majority's range, from which a row is a failure in any
        cohort. It is 0 if the check has none.
    excusable : bool
        Whether a whole site may differ by more than the absolute threshold.
    """

    name: ClassVar[str]
    key: ClassVar[str]
    label: ClassVar[str] = ""
    about: ClassVar[str]
    high: ClassVar[str | None] = None
    low: ClassVar[str | None] = None
    tail: Tail | None = Tail()
    screens: ClassVar[bool] = False
    centred_maps: ClassVar[bool] = False
    needs_residual: ClassVar[bool] = False
    distance: ClassVar[str] = ""
    severity_weight: float = 0
    absolute_threshold: ClassVar[float] = 0
    excusable: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls) and "key" not in vars(cls):
            cls.key = cls.name

    def measure(self, row: Row) -> dict[str, float]:
        """Return the statistics of one row, by key."""
        return {}

    def measure_fit(self, fit: CohortFit) -> Arrays:
        """Return the statistics of all the rows by key, each of shape (n_rows,).

        With ``fit.of_new_rows``, an array may cover the new rows alone, or the cohort's and then
        the new ones.
        """
        return {}

    def estimate(self, fit: CohortFit) -> Arrays:
        """Return the statistics, or stand-ins for them, without a pass over the data."""
        return self.measure_fit(fit)

    def feature_maps(self, row: Row) -> Arrays:
        """Return the row's feature maps by key, each of shape (n_points,).

        A map may hold NaN where the row has no data. Checks that use the same key share the map.
        """
        return {}

    def score(self, maps: Mapping[str, FeatureMap], reference: Reference) -> Scores:
        """Return the statistics of one row, from its ``feature_maps`` beside the cohort's."""
        return {}

    def p_values(self, values: np.ndarray, t: np.ndarray, dof: float) -> np.ndarray:
        """Return p-values of shape (n_tests, n_rows), whose harmonic mean is the check's p-value.

        ``values`` are the statistics and ``t`` their t-values, both of shape (n_parts, n_rows).
        ``dof`` are the null's degrees of freedom. Without a ``tail``, ``t`` equals ``values``.
        """
        if self.high and self.low:
            return 2 * stdtr(dof, -np.abs(t))
        if self.high:
            return stdtr(dof, -t)
        return stdtr(dof, t)

    def statistic_of_distances(self, distances: np.ndarray, unit_length: float) -> np.ndarray:
        """Convert plotted distances to this check's statistic, roughly, for a plot's threshold.

        ``distances`` are those of a whole cohort, each the median over the splits. ``unit_length``
        is the length of a row that is one prepared unit off in every feature.
        """
        return np.log(distances)

    def statistic_keys(self, values: Arrays) -> list[str]:
        """Return the keys of this check's tested statistics among ``values``."""
        return [key for key in values if key_root(key) == self.key]

    def severity_parts(self, values: Arrays) -> dict[str, SeverityPart]:
        """Return its parts of the severity by key. Its statistics share ``severity_weight``."""
        if not self.severity_weight:
            return {}
        keys = self.statistic_keys(values)
        sign = 1 if self.high else -1
        floor = self.tail.floor if self.tail else 0
        return {
            key: SeverityPart(sign * values[key], self.severity_weight / len(keys), floor)
            for key in keys
        }

    def prior_offsets(self, values: Arrays) -> np.ndarray | float:
        """Return what is added to each row's severity, in SDs."""
        return 0.0

    def effect_size(self, values: Arrays) -> np.ndarray:
        """Return what ``absolute_threshold`` applies to. Higher is worse, unless both sides are."""
        sign = 1 if self.high else -1
        return values[self.key] * sign

    def sentence(self, finding: Finding) -> str:
        """Return ``high`` or ``low``, filled in with ``placeholders`` and the finding as ``f``."""
        template = self.high if finding.high else self.low
        if not template:  # the row lies on the side that is no fault
            template = self.high or self.low or ""
        return template.format(f=finding, **self.placeholders(finding))

    def placeholders(self, finding: Finding) -> dict[str, str]:
        """Return the text for each placeholder in ``high`` and ``low``."""
        feature = self.feature(finding)
        if feature is None:  # an earlier release measured the statistic, and kept no location
            return {"place": "a location that was not saved"}
        return {"place": finding.describe(feature)}

    def feature(self, finding: Finding) -> int | None:
        """Return the feature at which the finding lies, or None if it has no single location."""
        return None


@dataclass(frozen=True)
class CheckResult:
    """What one check saw in one row, with the p-value ``p`` that the row got for it."""

    check: Check
    finding: Finding
    p: float

    @property
    def sentence(self) -> str:
        """Return the check's sentence, in which ``{other}`` may still stand for another row."""
        return self.check.sentence(self.finding)

    def sentence_with_ids(self, ids: Sequence[str]) -> str:
        """Return the sentence, with the id of the other row that it speaks of, if any."""
        sentence = self.sentence
        if "{other}" not in sentence:
            return sentence
        return sentence.replace("{other}", ids[self.finding.location])

    @property
    def feature(self) -> int | None:
        """Return the feature at which the finding lies, or None if it has no single location."""
        return self.check.feature(self.finding)


def key_root(key: str) -> str:
    """Return the key of the check to which a statistic belongs: "shift" for "shift/2"."""
    return key.partition("/")[0]


def roughly(number: float, digits: int = 2) -> str:
    """Return the number to a few significant digits, as "1,200" rather than "1.2e+03"."""
    rounded = float(f"{number:.{digits}g}") + 0  # adding 0 turns -0.0 into 0.0
    if 10 ** (digits - 1) <= abs(rounded) < 1e9:
        return f"{rounded:,.0f}"
    return f"{rounded:g}"
