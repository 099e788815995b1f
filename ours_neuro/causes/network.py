"""The causes that only a connectome can have."""

import numpy as np

from ours_neuro.causes.base import COMPOSITE, AsSeen, Cause, Diagnosis, Repair, Scan
from ours_neuro.causes.whole import Offset
from ours_neuro.checks.base import roughly
from ours_neuro.checks.row import correlation_z
from ours_neuro.errors import listed

_OUT_OF_ORDER_BELOW = 0.4  # of the usual correlation
_IN_ORDER_FROM = 0.8  # of the usual correlation
_SEARCHES = 8
_STRONG_FROM = 0.8  # a quantile of the edges
_NEARLY_ALL = 0.85  # of those
_SEEN_FROM = 3  # an edge with fewer expected counts may well have none


class DeadParcels(Cause):
    seen_by = explains = ("coverage",)

    def fit(self, scan: Scan) -> Repair:
        network, share = scan.network, float(np.mean(~scan.known))
        dead = (network.sums(scan.known) == 0) & (network.degrees > 0)
        names = np.array(network.parcels)[dead].tolist()
        sentence = f"{share:.0%} of its edges have no data"
        if names:
            parcels = f"parcel {names[0]} is" if len(names) == 1 else f"parcels {listed(names)} are"
            sentence = f"the {parcels} constant or missing"
        numbers = {"share": share, "parcels": len(names)}
        return Repair(Diagnosis("coverage", sentence, numbers, int(scan.known.argmin())))


class EdgeOffset(Offset):
    """A signal that all parcels share raises every edge, and evens out their differences."""

    seen_by, explains = ("shift",), ("shift", "size", "correlation")
    sentence = "a shift of all edges: {share:.0%} are {way} than usual, by about {size}"


class Yield(Cause):
    """Counts scale as a whole. The values are their cube roots."""

    seen_by = "size", "shift"
    brings = "od", "correlation", "focal", "coverage", COMPOSITE  # few counts are noisy, or none

    def fit(self, scan: Scan) -> Repair | None:
        strong = scan.known & (scan.expected >= np.quantile(scan.expected, _STRONG_FROM))
        ratios = scan.values[strong] / np.maximum(scan.expected[strong], 1e-30)
        root = float(np.median(ratios)) if strong.any() else 1.0
        if root in (0, 1) or np.mean((ratios > 1) == (root > 1)) < _NEARLY_ALL:
            return None
        size = f"{roughly(100 * root**3)}% of" if root < 1 else f"{roughly(root**3)} times"
        diagnosis = Diagnosis(
            "scale", f"its counts are about {size} the usual ones", {"factor": root**3}
        )
        lost = (scan.values == 0) & ((root * scan.expected) ** 3 < _SEEN_FROM)
        return Repair(diagnosis, lambda: np.where(lost, scan.expected, scan.values / root))


class ShortRun(AsSeen):
    cause, seen_by, freedom = "noise", ("length",), 0.1
    explains = "length", "od", "md", "correlation", "size", COMPOSITE


class Reordered(Cause):
    seen_by, freedom = ("correlation",), 0.1

    def fit(self, scan: Scan) -> Repair | None:
        finding = scan.seen["correlation"].finding
        before, usual = np.tanh([finding.value, finding.usual])
        if before > _OUT_OF_ORDER_BELOW * usual:
            return None
        # Any matrix correlates better once reordered, but a noisy one stays far from the cohort.
        after, reordered = _best_reordering(scan)
        if after < _IN_ORDER_FROM * usual:
            return None
        sentence = (
            f"its parcels are in another order: r with the typical matrix is {before:.2f}, and "
            f"{after:.2f} once they are reordered"
        )
        return Repair(
            Diagnosis("misregistered", sentence, {"r": before, "after": after}), lambda: reordered
        )


def _best_reordering(scan: Scan) -> tuple[float, np.ndarray]:
    """The highest correlation with the typical matrix that a search finds, and those edges."""
    from scipy.optimize import quadratic_assignment

    network, rng, found = scan.network, np.random.default_rng(0), []
    own, typical = (
        np.nan_to_num(network.square(e - np.nanmean(e))) for e in (scan.values, scan.expected)
    )
    for start in ["barycenter"] + ["randomized"] * (_SEARCHES - 1):
        options = {"maximize": True, "P0": start, "rng": rng}
        ends = tuple(quadratic_assignment(typical, own, options=options).col_ind[network.ends])
        found.append(
            (np.tanh(correlation_z(own[ends], scan.expected)), network.square(scan.values)[ends])
        )
    return max(found, key=lambda each: each[0])


class OddParcel(Cause):
    seen_by, freedom = ("focal",), 0.05

    def fit(self, scan: Scan) -> Repair:
        seen = scan.seen["focal"]
        edges = (scan.network.ends == seen.finding.location).any(axis=0)
        feature = int(np.argmax(np.abs(scan.z) * edges))
        diagnosis = Diagnosis("focal", seen.sentence, {"parcel": seen.finding.location}, feature)
        return Repair(diagnosis, lambda: np.where(edges, np.nan, scan.values))
