"""The checks of a connectome, whose features are the edges between its parcels."""

from collections.abc import Mapping

import numpy as np

from ours_neuro.checks.base import (
    Arrays,
    Case,
    Check,
    CohortFit,
    Diagnosis,
    Field,
    Finding,
    Scores,
    roughly,
)
from ours_neuro.checks.distance import Correlation
from ours_neuro.checks.focal import PEAK_SKEW, peak_of
from ours_neuro.checks.grid import Network
from ours_neuro.checks.nulls import Tail
from ours_neuro.checks.row import TINY, Reference, Row, fisher_z
from ours_neuro.errors import listed

_RARELY_MISSING = 40  # a power of the share of the cohort that has the parcel
_NEARLY_ALL = 0.85
_SHORT_BELOW = 0.6  # of the usual length
_OUT_OF_ORDER_BELOW, _IN_ORDER_FROM = 0.4, 0.8  # of the usual correlation
_SEARCHES = 8


def _network(reference: Reference) -> Network:
    assert reference.network
    return reference.network


def _dead(row: Row) -> np.ndarray:
    """The parcels that have no edge in this row, though they do in the cohort."""
    network = _network(row.reference)
    return (network.sums(~row.gaps) == 0) & (network.degrees > 0)


def _parcel_coverage(reference: Reference) -> np.ndarray:
    network = _network(reference)
    shares = np.nan_to_num(np.fmax.reduce(network.square(reference.coverage), axis=0))
    count = reference.moments.count  # the row itself may be the only one that lacks it
    return np.minimum(shares * count / max(count - 1, 1), 1)


class DeadParcels(Check):
    name, key, about = "coverage", "dead_parcels", "constant or missing parcels"
    label = "Dead parcels"
    high = "it lacks parcels or edges that the others have"
    tail, order, turn = Tail(0.12, follows=False), "first", 4

    def measure(self, row: Row) -> dict[str, float]:
        """A parcel that one in twenty lacks, at the edge of the field of view, hardly counts."""
        weights = row.reference.once(_parcel_coverage) ** _RARELY_MISSING
        dead, network = row.once(_dead), _network(row.reference)
        loose = row.gaps & ~dead[network.ends].any(axis=0)
        edges = 5 * np.mean(loose * row.reference.coverage**_RARELY_MISSING)
        return {self.key: float(np.log1p(2 * (weights[dead].sum() + edges)))}

    def diagnose(self, case: Case) -> Diagnosis | None:
        if not case.notable(self.name):
            return None
        names = np.array(_network(case.row.reference).parcels)[case.row.once(_dead)].tolist()
        if not names:
            return Diagnosis("coverage", f"{case.row.gaps.mean():.0%} of its edges have no data")
        parcels = (
            f"the parcel {names[0]} is" if len(names) == 1 else f"the parcels {listed(names)} are"
        )
        return Diagnosis("coverage", f"{parcels} constant or missing")


class EdgeShift(Check):
    name, key, about = "shift", "mean_edge", "the mean of all edges"
    label = "Mean connectivity"
    high, low = (
        "its edges are higher than usual on average",
        "its edges are lower than usual on average",
    )
    tail, turn = Tail(0.02), 5

    def measure(self, row: Row) -> dict[str, float]:
        known = ~row.gaps
        spread = row.typical.std() + TINY
        return {self.key: float(np.mean(row.deviation[known]) / spread) if known.any() else 0.0}

    def diagnose(self, case: Case) -> Diagnosis | None:
        row, high = case.row, case.findings[self.name].high
        changes = row.known((row.own - row.expected) * row.reference.scale * row.gain)
        share = np.mean((changes > 0) == high)
        if not case.leads(self.name, 0.4) or share < _NEARLY_ALL:
            return None
        way, size = "higher" if high else "lower", roughly(abs(changes.mean()))
        return Diagnosis(
            "values",
            f"a shift of all edges: {share:.0%} are {way} than usual, by {size} on average",
        )


class RunLength(Check):
    name, about = "length", "the number of frames"
    label = "Length of the run"
    low = "the run is short: {frames} frames, where {usual} are usual"
    tail, turn = Tail(0.2, follows=False), 3

    def measure_fit(self, fit: CohortFit) -> Arrays:
        """NaN for a matrix, which does not say."""
        return {self.key: np.log(fit.n_frames)} if fit.n_frames is not None else {}

    def words(self, finding: Finding) -> dict[str, str]:
        return {"frames": f"{np.exp(finding.value):.0f}", "usual": f"{np.exp(finding.usual):.0f}"}

    def diagnose(self, case: Case) -> Diagnosis | None:
        finding = case.findings[self.name]
        noisy = any(map(case.leads, (self.name, "od", "correlation")))
        return (
            Diagnosis("noise")
            if noisy and finding.value - finding.usual < np.log(_SHORT_BELOW)
            else None
        )


class ParcelOrder(Correlation):
    label, about = "Likeness to the typical matrix", "correlation with the typical matrix"
    low = "correlates poorly with the typical matrix (r = {r}, usually {usual})"

    def diagnose(self, case: Case) -> Diagnosis | None:
        row, finding = case.row, case.findings[self.name]
        if found := super().diagnose(case):
            return found
        before, usual = np.tanh([finding.value, finding.usual])
        if not case.notable(self.name) or before > _OUT_OF_ORDER_BELOW * usual:
            return None
        # Any matrix correlates better once reordered, but a noisy one stays far from the cohort.
        after, reordered = _best_reordering(row)
        if after < _IN_ORDER_FROM * usual or not case.cured_by(reordered, (self.name, "od")):
            return None
        return Diagnosis(
            "misregistered",
            f"its parcels are in another order: r with the typical matrix is {before:.2f}, and "
            f"{after:.2f} once they are reordered",
        )


def _best_reordering(row: Row) -> tuple[float, np.ndarray]:
    """The highest correlation with the typical matrix that a search finds, and those edges."""
    from scipy.optimize import quadratic_assignment

    network, rng = _network(row.reference), np.random.default_rng(0)
    own = np.where(row.gaps, np.nan, row.own)
    own, typical = (np.nan_to_num(network.square(e - np.nanmean(e))) for e in (own, row.typical))
    found = []
    for start in ["barycenter"] + ["randomized"] * (_SEARCHES - 1):
        options = {"maximize": True, "P0": start, "rng": rng}
        order = quadratic_assignment(typical, own, options=options).col_ind
        ends = tuple(order[network.ends])
        found.append((np.tanh(fisher_z(own[ends], row.typical)), network.square(row.raw)[ends]))
    return max(found, key=lambda each: each[0])


class OddParcel(Check):
    """Each parcel's edges against the cohort's: their mean, their scatter and their pattern."""

    name, key, about = "focal", "parcel", "the parcel whose edges deviate most"
    label = "Odd parcel"
    high = "the edges of the parcel {parcel} are unusual"
    tail, turn, needs_residual = Tail(0.03, PEAK_SKEW), 11, True

    def fields(self, row: Row) -> Arrays:
        network, known = _network(row.reference), ~row.gaps
        counts = network.sums(known)

        def means(values: np.ndarray) -> np.ndarray:
            return network.sums(values * known) / np.where(counts > 2, counts, np.nan)

        def relative(values: np.ndarray) -> np.ndarray:
            finite = values[np.isfinite(values)]
            return (values - (np.median(finite) if len(finite) else 0)).astype(np.float32)

        own, typical = row.values, row.typical
        covariances = [
            means(a * b) - means(a) * means(b)
            for a, b in ((own, typical), (own, own), (typical, typical))
        ]
        r = covariances[0] / np.sqrt(np.maximum(covariances[1] * covariances[2], TINY))
        views = means(row.z), np.log(means(row.z**2) + TINY), np.arctanh(0.99 * r.clip(-1, 1))
        return {f"{self.key}/{number}": relative(each) for number, each in enumerate(views)}

    def score(self, fields: Mapping[str, Field], reference: Reference) -> Scores:
        mean, scatter, pattern = (field.z for field in fields.values())
        sizes = (
            np.abs(mean),
            np.maximum(scatter, -0.5 * scatter),
            np.maximum(-pattern, 0.5 * pattern),
        )
        return {key: peak_of(each, 1) for key, each in zip(fields, sizes, strict=True)}

    def words(self, finding: Finding) -> dict[str, str]:
        assert finding.network
        return {"parcel": finding.network.parcels[finding.locations[finding.key]]}

    def diagnose(self, case: Case) -> Diagnosis | None:
        finding = case.findings[self.name]
        edges = (_network(case.row.reference).ends == finding.locations[finding.key]).any(axis=0)
        if not case.notable(self.name, 0.01):
            return None
        if case.cured_by(np.where(edges, np.nan, case.row.raw), but=("coverage",)):
            return Diagnosis("focal", f"{self.sentence(finding)}; the rest fits")
        return None
