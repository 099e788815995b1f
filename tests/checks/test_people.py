"""The checks of a scan against its person's other scans."""

from functools import cache

import numpy as np
from pytest import approx

from ours_neuro.checks.people import Change, Identity
from ours_neuro.preparation.covariates import Study
from tests.checks.cohorts import map_kind, measure

N_VERTICES = 600
CHANGED_VERTEX = 321
# Each person has two rows, one after the other.
PLANTED = {"swapped": 1, "also swapped": 3, "noisier": 5, "brighter": 7, "local change": 9}


@cache
def two_visits():
    """Return 30 people with two scans each, which differ by noise with an SD of 0.2."""
    rng = np.random.default_rng(0)
    people = np.repeat(np.arange(30), 2)
    noise = 0.2 * rng.normal(size=(60, N_VERTICES))
    noise[PLANTED["noisier"]] *= np.sqrt(7)  # the difference has 8 times the variance, and not 2
    scans = 10 + rng.normal(size=(30, N_VERTICES))[people] + noise

    scans[[1, 3]] = scans[[3, 1]]
    scans[PLANTED["brighter"]] *= 1.5
    scans[PLANTED["local change"], CHANGED_VERTEX] += 4
    study = Study(people=[f"sub-{person:02}" for person in people], groups=people)
    return measure(scans, map_kind(N_VERTICES), PLANTED, study)


class TestIdentity:
    def test_it_is_1_for_the_scans_of_two_people_whose_labels_were_swapped(self):
        is_mislabelled = two_visits().statistic(Identity.key)
        # With two scans each, either visit may be the swapped one.
        assert {1, 3} <= set(np.flatnonzero(is_mislabelled)) <= {0, 1, 2, 3}
        assert set(is_mislabelled) == {0, 1}


class TestChange:
    def test_the_whole_is_the_log_size_of_the_difference(self):
        sizes = two_visits().statistic(f"change/{Change.WHOLE}")
        ratio = np.exp(sizes[PLANTED["noisier"]] - np.nanmedian(sizes))
        assert ratio == approx(2, rel=0.15)

    def test_the_peak_lies_where_the_scan_changed(self):
        result = two_visits().result(Change, "local change")
        assert result.finding.part == Change.PEAK
        assert result.feature == CHANGED_VERTEX
        assert result.finding.location == PLANTED["local change"] - 1  # the other scan

    def test_the_gain_is_the_log_of_the_ratio_of_the_two_scans(self):
        gain = two_visits().value(f"change/{Change.GAIN}", "brighter")
        assert gain == approx(np.log(1.5), abs=0.01)
