"""The checks of connectomes."""

import numpy as np
import pytest
from pytest import approx

from ours_neuro.checks.network import (
    DeadParcels,
    EdgeShift,
    MatrixCorrelation,
    OddParcel,
    RunLength,
)
from tests.checks.cohorts import ODD_PARCEL, connectome_kind, connectomes, edges_of, make_row

NETWORK = connectome_kind().network
TYPICAL = np.random.default_rng(0).normal(0.3, 0.2, NETWORK.ends.shape[1])


class TestDeadParcels:
    def n_dead(self, is_missing, coverage=1.0):
        """Return the number of parcels for which the statistic stands."""
        row = make_row(np.where(is_missing, np.nan, TYPICAL), coverage=coverage, network=NETWORK)
        return np.expm1(DeadParcels().measure(row)["dead_parcels"]) / 2

    def test_it_counts_the_parcels_without_an_edge(self):
        assert self.n_dead(edges_of(3) | edges_of(11)) == approx(2)

    def test_a_parcel_that_a_fifth_of_the_cohort_lacks_does_not_count(self):
        coverage = np.where(edges_of(3), 0.8, 1)
        assert self.n_dead(edges_of(3) | edges_of(11), coverage) == approx(1, abs=0.001)

    def test_a_fifth_of_the_edges_count_as_one_parcel(self):
        assert self.n_dead(np.arange(len(TYPICAL)) % 5 == 0) == approx(1)


class TestEdgeShift:
    def test_it_is_the_mean_shift_in_sds_of_the_typical_edges(self):
        row = make_row(TYPICAL - 0.1, centre=TYPICAL)
        assert EdgeShift().measure(row) == {"mean_edge": approx(-0.1 / TYPICAL.std())}


class TestRunLength:
    def test_it_is_the_log_of_the_number_of_frames(self):
        result = connectomes().result(RunLength, "short run")
        assert result.finding.value == approx(np.log(50))
        assert result.sentence == "the run is short: 50 frames, where 200 are usual"


class TestMatrixCorrelation:
    def test_it_is_fishers_z_with_the_typical_edges(self):
        edges = TYPICAL + np.random.default_rng(1).normal(0, 0.2, len(TYPICAL))
        r = np.corrcoef(edges, TYPICAL)[0, 1]
        statistics = MatrixCorrelation().measure(make_row(edges, centre=TYPICAL))
        assert statistics == {"correlation": approx(np.arctanh(r))}


class TestOddParcel:
    def test_its_maps_are_each_parcels_mean_size_and_correlation(self):
        residual = np.random.default_rng(1).normal(0, 0.1, len(TYPICAL))
        edges = TYPICAL + residual
        row = make_row(edges, centre=TYPICAL, network=NETWORK)

        naive = []
        for parcel in range(len(NETWORK.parcels)):
            touches = edges_of(parcel)
            z = row.z[touches]
            r = np.corrcoef(edges[touches], TYPICAL[touches])[0, 1]
            naive.append([z.mean(), np.log(np.mean(z**2)), np.arctanh(0.99 * r)])

        maps = np.column_stack(list(OddParcel().feature_maps(row).values()))
        assert maps == approx(naive - np.median(naive, axis=0), abs=1e-6)

    @pytest.mark.parametrize(
        ("fault", "key"),
        [
            ("raised parcel", "parcel/0"),
            ("noisy parcel", "parcel/1"),
            ("reversed parcel", "parcel/2"),
        ],
    )
    def test_each_part_finds_the_parcel_with_its_fault(self, fault, key):
        cohort = connectomes()
        result = cohort.result(OddParcel, fault)
        assert result.finding.locations[key] == ODD_PARCEL
        assert result.finding.values[key] > cohort.clean(key).max()
        assert result.sentence.startswith(f"the edges of the parcel P{ODD_PARCEL} stand out")
