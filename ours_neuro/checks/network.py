"""The checks of a connectome, whose features are the edges between its parcels.

A fault in one parcel's signal touches all of that parcel's edges and few others. So the parcel
takes the place that a region has in a volume, and local faults are sought parcel by parcel.
"""

from collections.abc import Mapping

import numpy as np

from ours_neuro.checks.base import Arrays, Check, CohortFit, FeatureMap, Finding, Scores, Tail
from ours_neuro.checks.distance import Correlation
from ours_neuro.checks.focal import PEAK_SKEW, peak_score
from ours_neuro.checks.row import TINY, Reference, Row
from ours_neuro.geometry.network import Network

# A missing parcel or edge is weighted by its coverage to this power. One that a twentieth of the
# cohort lacks, as at the edge of the field of view, then counts for only an eighth.
_COVERAGE_POWER = 40
# Missing edges between living parcels count too: a fifth of all the edges as one dead parcel.
_PARCELS_FOR_ALL_EDGES = 5
# With fewer edges than this, a parcel's correlation means nothing, and it is not measured.
_FEWEST_EDGES = 3
# Correlations are shrunk by this factor before Fisher's z, which is infinite at ±1.
_CORRELATION_SHRINKAGE = 0.99
# A parcel that is unusually quiet or unusually typical is seldom faulty, so that side counts half.
_GOOD_SIDE_WEIGHT = 0.5


def _network(reference: Reference) -> Network:
    assert reference.network
    return reference.network


def _dead_parcels(row: Row) -> np.ndarray:
    """Return True for each parcel that has no edge in this row, though it has in the cohort."""
    network = _network(row.reference)
    n_known_edges = network.sums(~row.missing)
    return (n_known_edges == 0) & (network.degrees > 0)


def _parcel_coverage(reference: Reference) -> np.ndarray:
    """Return the share of the other rows that have each parcel, going by its best-covered edge."""
    edge_coverage = _network(reference).square(reference.coverage)
    coverage = np.nan_to_num(np.fmax.reduce(edge_coverage, axis=0))

    # The row that is being judged may be the only one that lacks the parcel.
    n_rows = reference.moments.n_rows
    return np.minimum(coverage * n_rows / max(n_rows - 1, 1), 1)


class DeadParcels(Check):
    """The number n of parcels that the row lacks though the others have them, as log(1 + 2n)."""

    name = "coverage"
    key = "dead_parcels"
    label = "Dead parcels"
    about = "constant or missing parcels"
    high = "it lacks parcels or edges that the others have"
    tail = Tail(floor=0.12, corrects_skew=False)

    def measure(self, row: Row) -> dict[str, float]:
        """Return the statistic, in which other missing edges count as parts of a parcel."""
        reference = row.reference
        is_dead = _dead_parcels(row)
        parcel_weights = reference.once(_parcel_coverage) ** _COVERAGE_POWER
        n_dead = parcel_weights[is_dead].sum()

        touches_dead_parcel = is_dead[_network(reference).ends].any(axis=0)
        is_missing_alone = row.missing & ~touches_dead_parcel
        n_missing_edges = np.sum(reference.coverage[is_missing_alone] ** _COVERAGE_POWER)
        edges_as_parcels = _PARCELS_FOR_ALL_EDGES * n_missing_edges / len(row.missing)

        return {self.key: float(np.log1p(2 * (n_dead + edges_as_parcels)))}


class EdgeShift(Check):
    """The mean deviation of the row's edges, over the SD of the typical matrix's edges."""

    name = "shift"
    key = "mean_edge"
    label = "Mean connectivity"
    about = "the mean of all edges"
    high = "its edges are higher than usual on average"
    low = "its edges are lower than usual on average"
    tail = Tail(floor=0.02)
    # Motion and breathing raise all edges together, so only a high mean adds to the severity.
    severity_weight = 1

    def measure(self, row: Row) -> dict[str, float]:
        """Return the statistic over the edges that the row has, or 0 if it has none."""
        known = ~row.missing
        if not known.any():
            return {self.key: 0.0}
        spread = row.typical.std() + TINY
        return {self.key: float(np.mean(row.deviation[known]) / spread)}


class RunLength(Check):
    """The log of the number of frames from which the connectome was computed."""

    name = "length"
    label = "Length of the run"
    about = "the number of frames"
    low = "the run is short: {frames} frames, where {usual} are usual"
    tail = Tail(floor=0.2, corrects_skew=False)

    def measure_fit(self, fit: CohortFit) -> Arrays:
        """Return the statistic, which is NaN for a row that was given as a finished matrix."""
        if fit.n_frames is None:
            return {}
        return {self.key: np.log(fit.n_frames)}

    def placeholders(self, finding: Finding) -> dict[str, str]:
        return {"frames": f"{np.exp(finding.value):.0f}", "usual": f"{np.exp(finding.usual):.0f}"}


class MatrixCorrelation(Correlation):
    """The same check as ``Correlation``, in the words of a connectome.

    It weighs more in the severity, since a connectome has no anatomy whose agreement could lead.
    """

    severity_weight = 5
    # Connectomes correlate far below 1, where a root would widen the good side and hide the worst.
    distance_power = 1.0
    label = "Likeness to the typical matrix"
    about = "correlation with the typical matrix"
    low = "its correlation with the typical matrix is {r} (usually {usual})"


class OddParcel(Check):
    """The parcel whose edges differ most from the cohort's.

    Part 0 looks at the mean of a parcel's residuals, and part 1 at their size. Part 2 looks at the
    correlation of the parcel's edges with its edges in the typical matrix.
    """

    name = "focal"
    key = "parcel"
    label = "Odd parcel"
    about = "the parcel whose edges deviate most"
    high = "the edges of the parcel {parcel} stand out from its others by {f.peak_sd} SD"
    tail = Tail(floor=0.03, skew=PEAK_SKEW)
    severity_weight = 1
    needs_residual = True

    def feature_maps(self, row: Row) -> Arrays:
        """Return the three maps, each of shape (n_parcels,) and less its median parcel."""
        network = _network(row.reference)
        known = ~row.missing
        n_edges = network.sums(known)
        divisors = np.where(n_edges >= _FEWEST_EDGES, n_edges, np.nan)

        def parcel_means(edges: np.ndarray) -> np.ndarray:
            return network.sums(edges * known) / divisors

        values = row.values
        typical = row.typical
        mean = parcel_means(values)
        typical_mean = parcel_means(typical)
        covariance = parcel_means(values * typical) - mean * typical_mean
        variance = parcel_means(values * values) - mean * mean
        typical_variance = parcel_means(typical * typical) - typical_mean * typical_mean
        r = covariance / np.sqrt(np.maximum(variance * typical_variance, TINY))

        return {
            f"{self.key}/0": _less_median(parcel_means(row.z)),
            f"{self.key}/1": _less_median(np.log(parcel_means(row.z**2) + TINY)),
            f"{self.key}/2": _less_median(np.arctanh(_CORRELATION_SHRINKAGE * r.clip(-1, 1))),
        }

    def score(self, maps: Mapping[str, FeatureMap], reference: Reference) -> Scores:
        """Return the peak of each map. Large residuals and a low correlation count most."""
        mean_z, size_z, correlation_z = [parcels.z for parcels in maps.values()]
        oddities = [
            np.abs(mean_z),
            np.maximum(size_z, -_GOOD_SIDE_WEIGHT * size_z),
            np.maximum(-correlation_z, _GOOD_SIDE_WEIGHT * correlation_z),
        ]
        return {key: peak_score(oddity) for key, oddity in zip(maps, oddities, strict=True)}

    def placeholders(self, finding: Finding) -> dict[str, str]:
        """Return the parcel's name."""
        assert finding.network
        return {"parcel": finding.network.parcels[finding.location]}


def _less_median(values: np.ndarray) -> np.ndarray:
    """Return the values less the median of the finite ones, as float32."""
    finite = values[np.isfinite(values)]
    median = np.median(finite) if len(finite) else 0
    return (values - median).astype(np.float32)
