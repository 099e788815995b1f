"""Causes that touch every value alike: no scan at all, a copy, a sign, a gain or an offset."""

from typing import ClassVar

import numpy as np

from ours_neuro.causes.base import COMPOSITE, Cause, Diagnosis, Repair, Scan
from ours_neuro.checks.base import roughly
from ours_neuro.checks.integrity import IDENTICAL_FROM, PROCESSED_R, SMOOTHED
from ours_neuro.checks.row import correlation_z, rms, unit_spread

_LEAST_FACTOR = 1.3
_DETAIL_WITHIN = 0.5
_COPY_FROM = 0.95  # a correlation
_COPY_WITHIN = 0.3  # of the spread between people
_SAME_STEPS = 0.8  # the share of the steps between features in which two copies go the same way
_ROW_COPY_WITHIN = 0.05  # spreads
_NEARLY_ALL = 0.85  # of the values


class Blank(Cause):
    seen_by, settles = ("blank",), True

    def fit(self, scan: Scan) -> Repair:
        if scan.on_grid and not scan.known.all() and scan.values[scan.known].any():
            return Repair(
                Diagnosis("blank", "it has one value wherever it has data, as a mask does")
            )
        return Repair(Diagnosis("blank", "empty or constant"))


class Copy(Cause):
    """The check says only that two rows deviate alike, so the rows themselves are compared."""

    seen_by, settles = ("duplicate",), True

    def fit(self, scan: Scan) -> Repair | None:
        finding = scan.seen["duplicate"].finding
        if r := finding.values.get(PROCESSED_R):
            return Repair(_of_a_processed_copy(r, finding.values[SMOOTHED], finding.location))
        similarity = 1 - np.exp(-finding.value)
        if similarity < _COPY_FROM:
            return None
        other = scan.other(finding.location)
        if not (self.are_copies(scan, other) if other else similarity >= IDENTICAL_FROM):
            return None
        return Repair(Diagnosis("duplicate", "nearly identical to {other}", other=finding.location))

    def are_copies(self, scan: Scan, other: Scan) -> bool:
        both = scan.known & other.known
        own, copy = scan.values[both], unit_spread(other.values[both])
        if np.tanh(correlation_z(own, copy)) < _COPY_FROM:
            return False
        # Two rows with one large artefact correlate too, but differ as any two people do.
        difference = rms(own - copy * (own @ copy / len(own)))
        # So do two faint rows, in the steps between their neighbouring features.
        typical = unit_spread(scan.expected[both])
        steps = (np.diff(each - typical * (each @ typical / len(each))) > 0 for each in (own, copy))
        alike = np.mean(np.equal(*steps)) >= _SAME_STEPS
        return bool(alike and difference <= _COPY_WITHIN * rms(scan.spread[both]))


def _of_a_processed_copy(r: float, smoothed: float, other: int) -> Diagnosis:
    sentence = "nearly identical to {other}" if r >= _COPY_FROM else "it has the traits of {other}"
    if smoothed:
        sentence = (
            "it is a smoothed copy of {other}"
            if smoothed > 0
            else "{other} is a smoothed copy of it"
        )
    return Diagnosis("duplicate", f"{sentence} (r = {r:.2f})", {"r": r}, other=other)


class RowCopy(Copy):
    """In a table. The check has compared the rows' cells one by one."""

    def are_copies(self, scan: Scan, other: Scan) -> bool:
        own, copy = (
            np.arcsinh(np.nan_to_num((e.values - e.expected) / e.spread)) for e in (scan, other)
        )
        return rms((own - copy)[scan.seen["duplicate"].check.features]) < _ROW_COPY_WITHIN  # type: ignore[attr-defined]


class Sign(Cause):
    seen_by = "correlation", "detail", "od"

    def fit(self, scan: Scan) -> Repair | None:
        r = float(np.tanh(correlation_z(scan.values[scan.known], scan.expected[scan.known])))
        usual = np.tanh(scan.seen["correlation"].finding.usual) if "correlation" in scan.seen else 0
        if r >= -abs(usual) / 3:
            return None
        sentence = f"its sign is reversed: it fits once negated (r = {r:.2f})"
        return Repair(Diagnosis("sign", sentence, {"r": r}), lambda: -scan.values)


class Gain(Cause):
    seen_by = ("size",)

    def fit(self, scan: Scan) -> Repair | None:
        finding = scan.seen["size"].finding
        factor = float(np.exp(finding.value - finding.usual))
        if (times := max(factor, 1 / factor)) < _LEAST_FACTOR:
            return None
        # Any odd map comes nearer once it is shrunk. A true gain changes its finest detail as much.
        if abs(finding.excess("finest_detail") / np.log(factor) - 1) > _DETAIL_WITHIN:
            return None
        way = "larger" if factor > 1 else "smaller"
        sentence = f"its values are about {roughly(times)} times {way} than the others'"
        return Repair(
            Diagnosis("scale", sentence, {"factor": factor}), lambda: scan.values / factor
        )


class Offset(Cause):
    seen_by: ClassVar[tuple[str, ...]] = "size", "od", "md", COMPOSITE
    freedom = 0.05
    sentence = "all its values are about {size} {way} than the others'"

    def fit(self, scan: Scan) -> Repair | None:
        changes = (scan.values - scan.expected)[scan.known]
        offset = float(np.median(changes))
        share = float(np.mean((changes > 0) == (offset > 0)))
        if share < _NEARLY_ALL:
            return None
        way = "higher" if offset > 0 else "lower"
        sentence = self.sentence.format(size=roughly(abs(offset)), way=way, share=share)
        return Repair(
            Diagnosis("values", sentence, {"offset": offset}), lambda: scan.values - offset
        )
