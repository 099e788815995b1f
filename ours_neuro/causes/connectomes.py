"""The causes that only a connectome can have."""

import numpy as np

from ours_neuro.causes.base import FAINTLY_SEEN_BELOW, Cause, Fit, diagnosis_of
from ours_neuro.causes.units import Offset
from ours_neuro.checks.base import roughly
from ours_neuro.checks.row import TINY, correlation_z
from ours_neuro.descriptions.base import as_checked
from ours_neuro.descriptions.connectomes import describe_odd_parcel, parcel_deviations
from ours_neuro.descriptions.scan import Scan
from ours_neuro.diagnoses.diagnosis import Diagnosis

# These are judgements. Another order is sought below this share of the usual correlation,
_OUT_OF_ORDER_BELOW = 0.4
# and must reach this share of it. Any matrix gains from reordering, but a noisy one stays far off.
_IN_ORDER_FROM = 0.8
# The search for that order starts so many times, since each start may end in a local optimum.
_N_SEARCHES = 8
# The yield is judged on the edges above this quantile, whose counts are not noisy,
_STRONG_FROM = 0.8
# and this share of them must lie on one side of the typical matrix.
_NEARLY_ALL = 0.85
# An edge with fewer expected counts than this may well have none.
_SEEN_FROM = 3
# An odd parcel deviates at least so many times as much as the median parcel of its matrix.
_LEAST_CONTRAST = 1.3


class EdgeOffset(Offset):
    """Nearly all the edges are raised, as they are by a signal that all the parcels share."""

    seen_by = ("shift", "size", "od", "md")
    wording = "a shift of all edges: {share} are {way} than usual, by about {size}"


class Yield(Cause):
    """All the counts are higher or lower by one factor. The values are their cube roots."""

    seen_by = ("size", "shift")
    seen_below = FAINTLY_SEEN_BELOW

    def fit(self, scan: Scan) -> Fit | None:
        is_strong = scan.known & (scan.expected >= np.quantile(scan.expected, _STRONG_FROM))
        if not is_strong.any():
            return None
        ratios = scan.values[is_strong] / np.maximum(scan.expected[is_strong], TINY)
        root = float(np.median(ratios))
        if root in (0, 1) or np.mean((ratios > 1) == (root > 1)) < _NEARLY_ALL:
            return None

        factor = root**3
        size = f"{roughly(100 * factor)}% of" if factor < 1 else f"{roughly(factor)} times"
        sentence = f"its counts are about {size} the usual ones"

        is_lost = (scan.values == 0) & (factor * scan.expected**3 < _SEEN_FROM)
        return Fit(
            Diagnosis("scale", sentence, {"factor": factor}),
            repair=lambda: np.where(is_lost, np.nan, scan.values / root),
        )


class ShortRun(Cause):
    """The run has far fewer frames than the others, which makes every edge noisy."""

    seen_by = ("length",)
    seen_below = FAINTLY_SEEN_BELOW

    def fit(self, scan: Scan) -> Fit:
        return Fit(diagnosis_of("noise", as_checked(scan, scan.checks["length"])))


class Reordered(Cause):
    """The matrix is unlike the typical one, but ordinary once its parcels are in another order."""

    seen_by = ("correlation",)
    seen_below = FAINTLY_SEEN_BELOW

    def fit(self, scan: Scan) -> Fit | None:
        finding = scan.checks["correlation"].finding
        before = float(np.tanh(finding.value))
        usual = np.tanh(finding.usual)
        if usual <= 0 or before > _OUT_OF_ORDER_BELOW * usual:
            return None

        after, reordered = _best_reordering(scan)
        if after < _IN_ORDER_FROM * usual:
            return None
        sentence = (
            f"its parcels are in another order: r with the typical matrix is {before:.2f}, and "
            f"{after:.2f} once they are reordered"
        )
        diagnosis = Diagnosis("misregistered", sentence, {"r": before, "after": after})
        return Fit(diagnosis, repair=lambda: reordered)


def _best_reordering(scan: Scan) -> tuple[float, np.ndarray]:
    """Return the highest correlation with the typical matrix that a search finds, and its edges."""
    from scipy.optimize import quadratic_assignment

    network = scan.network
    matrix = np.nan_to_num(network.square(scan.values - np.nanmean(scan.values)))
    typical = np.nan_to_num(network.square(scan.expected - scan.expected.mean()))
    rng = np.random.default_rng(0)

    candidates = []
    for search in range(_N_SEARCHES):
        options = {"maximize": True, "P0": "randomized" if search else "barycenter", "rng": rng}
        order = quadratic_assignment(typical, matrix, options=options).col_ind
        edges = tuple(order[network.ends])
        r = float(np.tanh(correlation_z(matrix[edges], scan.expected)))
        candidates.append((r, network.square(scan.values)[edges]))
    return max(candidates, key=lambda candidate: candidate[0])


class OddParcel(Cause):
    """The edges of one parcel deviate far more than those of the others."""

    seen_by = ("focal",)

    def fit(self, scan: Scan) -> Fit | None:
        result = scan.checks["focal"]
        deviations = scan.once(parcel_deviations)
        if deviations[result.finding.location] < _LEAST_CONTRAST * np.median(deviations):
            return None
        return Fit(diagnosis_of("focal", describe_odd_parcel(scan, result)))
