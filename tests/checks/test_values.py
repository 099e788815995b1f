"""The size of a map's values, and their ties."""

import numpy as np
from pytest import approx

from ours_neuro.checks.values import Size, Ties
from tests.checks.cohorts import make_row, volumes


class TestSize:
    def test_it_is_the_log_of_the_gain(self):
        cohort = volumes()
        assert cohort.value("size", "brighter") == approx(np.log(1.5), abs=0.01)
        assert cohort.clean("size") == approx(0, abs=0.01)
        assert cohort.result(Size, "brighter").sentence == (
            "its values are 1.5 times as large as usual"
        )


class TestTies:
    ORDINARY = 0.003  # added to both shares before the log

    def test_part_0_is_the_chance_that_two_values_are_equal(self):
        rounded = np.random.default_rng(0).normal(size=500).round()
        chance = np.mean(rounded[:, None] == rounded)
        assert Ties().measure(make_row(rounded))["ties/0"] == approx(np.log(chance + self.ORDINARY))

    def test_part_1_is_the_share_that_was_clipped(self):
        clipped = np.minimum(np.arange(1000), 800)
        assert Ties().measure(make_row(clipped))["ties/1"] == approx(np.log(0.2 + self.ORDINARY))
