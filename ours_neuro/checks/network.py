"""The checks of a connectome, whose features are the edges between its parcels."""

from collections.abc import Mapping

import numpy as np

from ours_neuro.checks.base import (
    Arrays,
    Check,
    CohortFit,
    FeatureMap,
    Finding,
    Scores,
    Tail,
)
from ours_neuro.checks.distance import Correlation
from ours_neuro.checks.focal import PEAK_SKEW, peak_of
from ours_neuro.checks.row import TINY, Reference, Row
from ours_neuro.geometry.network import Network

_RARELY_MISSING = 40  # a power of the share of the cohort that has the parcel


def _network(reference: Reference) -> Network:
    assert reference.network
    return reference.network


def dead_parcels(row: Row) -> np.ndarray:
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
    tail = Tail(0.12, corrects_skew=False)

    def measure(self, row: Row) -> dict[str, float]:
        """A parcel that one in twenty lacks, at the edge of the field of view, hardly counts."""
        weights = row.reference.once(_parcel_coverage) ** _RARELY_MISSING
        dead, network = row.once(dead_parcels), _network(row.reference)
        loose = row.gaps & ~dead[network.ends].any(axis=0)
        edges = 5 * np.sum(row.reference.coverage[loose] ** _RARELY_MISSING) / len(loose)
        return {self.key: float(np.log1p(2 * (weights[dead].sum() + edges)))}


class EdgeShift(Check):
    name, key, about = "shift", "mean_edge", "the mean of all edges"
    label = "Mean connectivity"
    high, low = (
        "its edges are higher than usual on average",
        "its edges are lower than usual on average",
    )
    tail = Tail(0.02)

    def measure(self, row: Row) -> dict[str, float]:
        known = ~row.gaps
        spread = row.typical.std() + TINY
        return {self.key: float(np.mean(row.deviation[known]) / spread) if known.any() else 0.0}


class RunLength(Check):
    name, about = "length", "the number of frames"
    label = "Length of the run"
    low = "the run is short: {frames} frames, where {usual} are usual"
    tail = Tail(0.2, corrects_skew=False)

    def measure_fit(self, fit: CohortFit) -> Arrays:
        """NaN for a matrix, which does not say."""
        return {self.key: np.log(fit.n_frames)} if fit.n_frames is not None else {}

    def words(self, finding: Finding) -> dict[str, str]:
        return {"frames": f"{np.exp(finding.value):.0f}", "usual": f"{np.exp(finding.usual):.0f}"}


class MatrixCorrelation(Correlation):
    label, about = "Likeness to the typical matrix", "correlation with the typical matrix"
    low = "it correlates poorly with the typical matrix (r = {r}, usually {usual})"


class OddParcel(Check):
    """Each parcel's edges against the cohort's: their mean, their scatter and their pattern."""

    name, key, about = "focal", "parcel", "the parcel whose edges deviate most"
    label = "Odd parcel"
    high = "the edges of the parcel {parcel} are unusual"
    tail, composite_weight, needs_residual = Tail(0.03, PEAK_SKEW), 1, True

    def feature_maps(self, row: Row) -> Arrays:
        network, known = _network(row.reference), ~row.gaps
        counts = network.sums(known)

        def means(values: np.ndarray) -> np.ndarray:
            return network.sums(values * known) / np.where(counts > 2, counts, np.nan)

        def relative(values: np.ndarray) -> np.ndarray:
            finite = values[np.isfinite(values)]
            return (values - (np.median(finite) if len(finite) else 0)).astype(np.float32)

        own, typical = row.values, row.typical
        both = (own, means(own)), (typical, means(typical))
        covariances = [
            means(a * b) - mean_a * mean_b
            for (a, mean_a), (b, mean_b) in (both, both[:1] * 2, both[1:] * 2)
        ]
        r = covariances[0] / np.sqrt(np.maximum(covariances[1] * covariances[2], TINY))
        views = means(row.z), np.log(means(row.z**2) + TINY), np.arctanh(0.99 * r.clip(-1, 1))
        return {f"{self.key}/{number}": relative(each) for number, each in enumerate(views)}

    def score(self, fields: Mapping[str, FeatureMap], reference: Reference) -> Scores:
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
