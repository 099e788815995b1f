"""A map's values, wherever they lie: their size, their ties and their histogram."""

import numpy as np

from ours_neuro.checks.base import Arrays, Case, Check, CohortFit, Diagnosis, roughly
from ours_neuro.checks.nulls import Tail
from ours_neuro.checks.row import TINY, Row
from ours_neuro.checks.slabs import slab_cause

_ORDINARY_TIES = 0.003  # added before the log: 16-bit storage is no fault
_LEAST_FACTOR = 1.15
_ORDINARY_SHAPE = 0.02  # a p-value
_ABRUPT_EDGE, _LEAST_THRESHOLD = 0.01, 0.03
_LEVELS = np.array([0.005, 0.25, 0.5, 0.75, 0.995])


class Size(Check):
    name, about = "size", "the mean size of its values"
    label = "Size of the values"
    high = low = "its values are {f.ratio} times as large as usual"
    tail, screens, turn = Tail(0.03), True, 6

    def measure_fit(self, fit: CohortFit) -> Arrays:
        return {self.key: np.log(fit.sizes)}

    def diagnose(self, case: Case) -> Diagnosis | None:
        # A slab is tried this early, since it can also pass for a shift or for stripes.
        return self._scale(case) or slab_cause(case)

    def _scale(self, case: Case) -> Diagnosis | None:
        finding = case.findings[self.name]
        factor = np.exp(finding.value - finding.usual)
        if not case.notable(self.name, 0.02) or abs(np.log(factor)) < np.log(_LEAST_FACTOR):
            return None
        if case.row.in_batch and not case.leads(self.name):  # a repair cannot retest the batch
            return None
        # Any odd map comes nearer once it is shrunk, so its shape must be ordinary as it is.
        shape = min(case.p_values.get(name, 1) for name in ("correlation", "histogram"))
        if shape < min(_ORDINARY_SHAPE, case.p_values[self.name] ** 0.5):
            return None
        if not case.cured_by(case.row.raw / case.row.raw.dtype.type(factor)):
            return None
        way = "larger" if factor > 1 else "smaller"
        times = roughly(max(factor, 1 / factor))
        return Diagnosis("scale", f"its values are about {times} times {way} than the others'")


def _ordered(row: Row) -> np.ndarray:
    ordered = np.sort(row.known(row.raw))
    return ordered if len(ordered) else np.zeros(1)


def _tie_shares(row: Row) -> np.ndarray:
    """The share of each distinct value, from the lowest to the highest."""
    ordered = row.once(_ordered)
    ends = np.flatnonzero(ordered[1:] != ordered[:-1])
    return np.diff(ends, prepend=-1, append=len(ordered) - 1) / len(ordered)


class Ties(Check):
    name, about = "ties", "equal values, as after clipping or rounding"
    label = "Repeated values"
    high = "more of its values are equal than in the others"
    tail, turn = Tail(0.1), 3

    def measure(self, row: Row) -> dict[str, float]:
        shares = row.once(_tie_shares)
        ties = shares @ shares, max(shares[0], shares[-1])
        return {
            f"{self.key}/{n}": float(np.log(each + _ORDINARY_TIES)) for n, each in enumerate(ties)
        }

    def diagnose(self, case: Case) -> Diagnosis | None:
        ordered, shares = case.row.once(_ordered), case.row.once(_tie_shares)
        if case.leads(self.name, 0.3):
            return Diagnosis("values", _describe_ties(ordered, shares))
        if case.notable("coverage") and (least := _threshold(case.row)):
            return Diagnosis("values", f"thresholded: no value is nearer to zero than {least:.3g}")
        return None


def _describe_ties(ordered: np.ndarray, shares: np.ndarray) -> str:
    steps = np.diff(np.unique(ordered)) if len(shares) > 1 else np.ones(1)
    step = np.median(steps)
    regular = np.mean(np.abs(steps / step - np.maximum(np.rint(steps / step), 1)) < 0.02) > 0.9
    if regular and max(shares[0], shares[-1]) < 2 * max(shares[1:-1], default=1):
        return f"rounded to steps of {step:.3g}, which leaves {len(shares):,} distinct values"
    ends = [(share, ordered[at]) for at in (0, -1) if (share := shares[at]) > _ORDINARY_TIES]
    if ends and max(shares[0], shares[-1]) >= shares.max() / 2:
        return "clipped: " + " and ".join(f"{s:.1%} of its values are {v:.3g}" for s, v in ends)
    commonest = np.unique(ordered)[shares.argmax()]
    return f"{shares.max():.1%} of its values are exactly {commonest:.3g}"


def _threshold(row: Row) -> float:
    """The least size of a value, if values of about that size are common and none is smaller."""
    sizes = np.abs(row.once(_ordered))
    least = sizes.min()
    # Where zero lies far below the values, as in cortical thickness, their own tail is thin.
    abrupt = np.mean(sizes < least + 0.1 * np.std(row.once(_ordered))) > _ABRUPT_EDGE
    return float(least) if abrupt and least > _LEAST_THRESHOLD * np.median(sizes) else 0.0


class Histogram(Check):
    name, about = "histogram", "the shape of its values' histogram"
    label = "Shape of the histogram"
    high = low = "its values are distributed unlike the others'"
    tail, turn = Tail(0.03), 14

    def measure(self, row: Row) -> dict[str, float]:
        ordered = row.once(_ordered)
        low, first, median, third, high = ordered[(_LEVELS * len(ordered)).astype(int)].astype(
            float
        )
        least = 0.01 * (high - low) + TINY * abs(median) or 1.0
        location = np.arcsinh(median / (third - first + least))
        skew = np.log((high - median + least) / (median - low + least))
        tails = np.log((high - low + least) / (third - first + least))
        return {f"{self.key}/{n}": float(each) for n, each in enumerate((location, skew, tails))}

    def diagnose(self, case: Case) -> Diagnosis | None:
        """An added constant."""
        row, known = case.row, ~case.row.gaps
        if not case.notable(self.name) or case.findings[self.name].part != 0:
            return None
        offset = np.median(((row.own - row.expected) * row.reference.scale * row.gain)[known])
        if not case.cured_by(row.raw - offset):
            return None
        way = "higher" if offset > 0 else "lower"
        return Diagnosis(
            "values", f"all its values are about {roughly(abs(offset))} {way} than the others'"
        )
