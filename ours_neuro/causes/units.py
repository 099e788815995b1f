"""Faults that change every value alike: a reversed sign, a wrong scale, or an offset."""

from typing import ClassVar

import numpy as np

from ours_neuro.causes.base import FAINTLY_SEEN_BELOW, Cause, Fit
from ours_neuro.checks.base import NOTABLE_BELOW, roughly
from ours_neuro.checks.row import TINY, correlation_z, safe_log
from ours_neuro.descriptions.places import percent
from ours_neuro.descriptions.scan import MEAN_SIZE_OF_NOISE, Scan
from ours_neuro.diagnoses.diagnosis import Diagnosis

# These are judgements. A cohort has a sign only if its scans usually correlate this well with their
# mean. Residual maps and tangent connectomes do not.
_LEAST_USUAL_R = 0.1
# A reversed scan must reach this share of that correlation once it is negated.
_LEAST_SHARE_OF_USUAL_R = 1 / 3
# It must then deviate at most so many times as much as usual, or so many times less than before. A
# scan with a global artefact may correlate negatively too, but its negative is no better.
_MOST_DEVIATION = 2.0
# A smaller factor than this is no mistake of units.
_LEAST_FACTOR = 1.3
# From this factor on, the scale is wrong whatever else is.
_SURE_FACTOR = 10
# A true gain changes every measure of size alike: to within this share, on a log scale.
_ALIKE_WITHIN = 0.5
# An offset moves at least this share of the values to one side of the typical map.
_NEARLY_ALL = 0.85


class Sign(Cause):
    """The map correlates with the typical one about as well as usual, but negatively."""

    seen_by = ("correlation", "detail", "od")
    seen_below = FAINTLY_SEEN_BELOW

    def fit(self, scan: Scan) -> Fit:
        r = float(np.tanh(correlation_z(scan.values[scan.known], scan.expected[scan.known])))
        sentence = (
            f"its sign is reversed: its correlation with the typical map is {r:.2f}, so it fits "
            "once negated"
        )
        return Fit(Diagnosis("sign", sentence, {"r": r}), repair=lambda: -scan.values)

    def is_evident(self, scan: Scan, fit: Fit) -> bool:
        if "correlation" not in scan.checks:
            return False
        usual_r = np.tanh(scan.checks["correlation"].finding.usual)
        negated_r = -fit.diagnosis.numbers["r"]
        deviation = np.abs(-scan.values - scan.expected)[scan.known].mean()
        usual_deviation = MEAN_SIZE_OF_NOISE * scan.spread[scan.known].mean()
        deviation_as_it_is = np.abs(scan.deviation)[scan.known].mean()
        return bool(
            usual_r >= _LEAST_USUAL_R
            and negated_r >= _LEAST_SHARE_OF_USUAL_R * usual_r
            and deviation
            <= max(_MOST_DEVIATION * usual_deviation, deviation_as_it_is / _MOST_DEVIATION)
        )


class Gain(Cause):
    """The map is ordinary but for one factor, as if it were in other units."""

    seen_by = ("size",)
    seen_below = FAINTLY_SEEN_BELOW
    must_lead = True

    def fit(self, scan: Scan) -> Fit | None:
        finding = scan.checks["size"].finding
        log_factor = finding.value - finding.usual
        if abs(log_factor) < np.log(_LEAST_FACTOR):
            return None

        # An artefact or an offset also changes the mean size. Only a gain changes the typical
        # value, the variation between values and the finest detail by as much.
        known = scan.known
        usual_variation = np.hypot(scan.expected[known].std(), scan.spread[known].mean())
        other_log_factors = [
            safe_log(scan.gain),
            safe_log(scan.values[known].std(dtype=float) / usual_variation),
            finding.excess("finest_detail"),
        ]
        if np.nanmax(np.abs(np.divide(other_log_factors, log_factor) - 1)) > _ALIKE_WITHIN:
            return None

        factor = float(np.exp(log_factor))
        times = roughly(max(factor, 1 / factor))
        way = "larger" if factor > 1 else "smaller"
        sentence = f"its values are about {times} times {way} than the others' throughout"
        diagnosis = Diagnosis("scale", sentence, {"factor": factor})
        return Fit(diagnosis, repair=lambda: scan.values / factor)

    def is_evident(self, scan: Scan, fit: Fit) -> bool:
        """Return whether the map's pattern is ordinary, or the factor beyond any artefact's."""
        factor = fit.diagnosis.numbers["factor"]
        if max(factor, 1 / factor) >= _SURE_FACTOR:
            return True
        return "correlation" not in scan.checks or scan.checks["correlation"].p >= NOTABLE_BELOW


class Offset(Cause):
    """Nearly all the values are higher than usual, or lower, and by about the same amount."""

    seen_by: ClassVar[tuple[str, ...]] = ("size", "od", "md", "region")
    seen_below = FAINTLY_SEEN_BELOW
    must_lead = True
    wording = "{share} of its values are {way} than usual, by about {size}"

    def fit(self, scan: Scan) -> Fit | None:
        deviations = scan.deviation[scan.known]
        offset = float(np.median(deviations))
        share = float(np.mean((deviations > 0) == (offset > 0)))
        if share < _NEARLY_ALL:
            return None

        # In a map without signs, a modest gain also moves every value to one side.
        values = scan.values[scan.known].astype(float)
        expected = scan.expected[scan.known].astype(float)
        gain = values @ expected / (expected @ expected + TINY)
        if np.abs(values - gain * expected).mean() < np.abs(deviations - offset).mean():
            return None

        way = "higher" if offset > 0 else "lower"
        sentence = self.wording.format(share=percent(share), way=way, size=roughly(abs(offset)))
        diagnosis = Diagnosis("values", sentence, {"offset": offset})
        return Fit(diagnosis, repair=lambda: scan.values - offset)
