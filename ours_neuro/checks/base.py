"""What a check is: a statistic, its null, and the sentence that explains a flag."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import stdtr

from ours_neuro.checks.grid import Grid, Network
from ours_neuro.checks.nulls import Null, Population, Tail
from ours_neuro.checks.row import Reference, Row
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix
from ours_neuro.engine.embedding import Embedding
from ours_neuro.engine.resampling import Resampled

NOTABLE_BELOW = 0.002  # a single check's p-value that is named and marked
CERTAIN = 1e-250
_FITS_BELOW, _SHARE_LEFT, _MOST_LEFT = 2.0, 0.35, 6.0  # in -log10 p, after a repair

AMOUNTS = ("od", "size", "md")  # they vary among sound scans, and signatures are judged given them

Arrays = dict[str, np.ndarray]
Scores = dict[str, tuple[float, int]]


@dataclass(frozen=True)
class Field:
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
    batches: np.ndarray  # (batches, rows): 0 in the bulk, and 1 in that batch
    budget: Budget
    n_frames: np.ndarray | None = None  # of the runs behind the rows; NaN where it is not known
    cells: np.ndarray | None = None  # a table's rows as they were read, with levels as codes

    @property
    def is_of_new_rows(self) -> bool:
        """Then ``resampled`` has the cohort's rows before them."""
        return self.resampled.od.shape[1] > self.matrix.shape[0]


@dataclass(frozen=True)
class Finding:
    """What one check measured of one row, for its sentence."""

    key: str  # of the check's strongest statistic
    high: bool  # whether that lies above the cohort's
    usual: float  # its median in the row's subgroup
    values: Mapping[str, float]  # all the row's statistics
    locations: Mapping[str, int]
    describe: Callable[[int], str]  # a feature's place
    ids: Sequence[str]  # of the cohort's rows, then of any new ones
    grid: Grid | None
    network: Network | None

    @property
    def value(self) -> float:
        return self.values[self.key]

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
        return self.grid.slice_name(self.part)


@dataclass(frozen=True)
class Diagnosis:
    cause: str  # for the column; the causes are listed in docs/results.md
    sentence: str = ""  # "" for the check's own; {other} stands for a duplicate's id


@dataclass(frozen=True)
class Case:
    """A suspect row, on which the checks try their causes."""

    row: Row
    p_values: Mapping[str, float]  # by check
    findings: Mapping[str, Finding]
    field: Callable[[str, np.ndarray], Field]  # a field of this row, by its key
    retest: Callable[[np.ndarray], dict[str, float]]  # the p-values of the row, once repaired
    other_row: Callable[[int], Row | None]  # None for a saved cohort's

    def notable(self, name: str, below: float = NOTABLE_BELOW) -> bool:
        least = min(self.p_values.values())
        return name in self.p_values and self.p_values[name] <= max(below, least)

    def leads(self, name: str, share: float = 0.5) -> bool:
        """Whether that check gives this share of the strongest one's surprise."""
        return self.notable(name) and self.p_values[name] <= min(self.p_values.values()) ** share

    def cured_by(
        self, repaired: np.ndarray, only: Sequence[str] = (), but: Sequence[str] = ()
    ) -> bool:
        """Whether the row fits the cohort once it is repaired, by ``only`` or all ``but`` those."""
        after = self.retest(repaired)
        names = [name for name in after if name in (only or after) and name not in but]
        before, left = (
            np.log10(np.sum([1 / max(each[name], CERTAIN) for name in names]) / len(after))
            for each in (self.p_values, after)
        )
        # A second, milder oddity may be left, but the repair must remove most of the surprise.
        fits = np.clip(before / 2, _FITS_BELOW / 2, _FITS_BELOW)
        return bool(left <= max(fits, min(_SHARE_LEFT * before, _MOST_LEFT)))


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
    tail: ClassVar[Tail | None] = Tail()
    given: ClassVar[tuple[str, ...]] = ()  # the keys of amounts, at which it is judged
    screens: ClassVar[bool] = False  # whether its ``estimate`` keeps rows from the training halves
    centred_fields: ClassVar[bool] = False  # whether its fields lie about 0 in every cohort
    needs_residual: ClassVar[bool] = False  # so it is left out where the components fit all
    # Among a row's reasons: "alone", "first", "always" (even if not notable), or by its "p".
    order: ClassVar[str] = "p"
    leads_ranking: ClassVar[bool] = False  # whether it outweighs all others in the combined p-value
    turn: ClassVar[int] = 0  # causes are tried from the lowest turn; 0 for a check without any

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

    def fields(self, row: Row) -> Arrays:
        """Small maps of one row, which ``score`` gets beside the reference rows'. NaN in gaps."""
        return {}

    def score(self, fields: Mapping[str, Field], reference: Reference) -> Scores:
        """Statistics from the fields, each with the point of its field that it refers to."""
        return {}

    def fingerprint(self, row: Row) -> np.ndarray | None:
        """A few numbers by which ``compare`` tells rows apart."""
        return None

    def compare(self, fingerprints: np.ndarray, groups: np.ndarray | None) -> tuple[Arrays, Arrays]:
        """Statistics of every row against the others, and which other row each refers to."""
        return {}, {}

    def compared_with(self, population: Population) -> Population:
        return population

    @property
    def sides(self) -> int:
        return 2 if self.low else 1

    def p_values(self, values: np.ndarray, t: np.ndarray, degrees: float) -> np.ndarray:
        """From its statistics and their t, both (parts, rows). These are then combined."""
        if self.high and self.low:
            return 2 * stdtr(degrees, -np.abs(t))
        return stdtr(degrees, -t if self.high else t)

    def notable_from(self, values: np.ndarray, eligible: np.ndarray) -> float:
        """The high value that would be notable, covariates aside."""
        assert self.tail
        null = Null.fit(values, Population.plain(eligible), self.tail)
        return null.value_at(NOTABLE_BELOW / self.sides) if null else np.inf

    def distance_limits(
        self, medians: Arrays, eligible: np.ndarray, unit_length: float
    ) -> dict[str, float]:
        """For the plots: the predicted distance from which this check would be notable.

        ``unit_length`` is the length of a row that is one prepared unit off in every feature.
        """
        return {}

    def sentence(self, finding: Finding) -> str:
        if self.given and finding.high != (finding.value > finding.usual):
            return f"unusual for a map like it in {self.about}"  # the plain sentence would be false
        template = (self.high if finding.high else self.low) or self.high or self.low or ""
        return template.format(f=finding, **self.words(finding))

    def words(self, finding: Finding) -> dict[str, str]:
        """What fills the gaps in ``high`` and ``low``, beside the finding itself as ``f``."""
        return {}

    def diagnose(self, case: Case) -> Diagnosis | None:
        """This check's cause, if it passes its test."""
        return None


def roughly(number: float, digits: int = 2) -> str:
    """To a few digits, without an exponent where people would write none."""
    rounded = float(f"{number:.{digits}g}") + 0
    return f"{rounded:,.0f}" if 10 ** (digits - 1) <= abs(rounded) < 1e9 else f"{rounded:g}"
