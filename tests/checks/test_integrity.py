"""Empty rows, missing values and copies."""

import numpy as np
import pytest
from pytest import approx

from ours_neuro.checks.integrity import Blank, Coverage, Duplicate, ExactDuplicate, MapCoverage
from tests.checks.cohorts import make_row, nearest_rows


class TestBlank:
    @pytest.mark.parametrize(
        ("values", "is_blank"),
        [
            ([5, 5, 5], True),
            ([5, np.nan, 5], True),
            ([np.nan, np.nan, np.nan], True),
            ([1000, 1000.0001, 1000], True),  # a difference of rounding
            ([1e-9, 2e-9, 1e-9], False),  # small units are no fault
        ],
    )
    def test_it_is_1_for_a_row_that_does_not_vary(self, values, is_blank):
        assert Blank().measure(make_row(values)) == {"blank": is_blank}


class TestCoverage:
    ORDINARY = 0.02  # added to the share before the log

    def test_it_counts_only_what_the_others_have(self):
        coverage = np.repeat([0.3, 1.0], [20, 80])  # most rows lack the first 20 features
        values = np.ones(100)
        values[:30] = np.nan

        statistics = Coverage().measure(make_row(values, coverage=coverage))
        assert statistics["coverage"] == approx(np.log(10 / 80 + self.ORDINARY))
        assert statistics["missing"] == 0.3


class TestMapCoverage:
    def test_its_second_part_counts_only_what_hardly_any_other_row_lacks(self):
        coverage = np.repeat([0.99, 0.85], 50)  # 0.99 is all the rows but this one
        rare, common = np.ones((2, 100))
        rare[:5] = common[-5:] = np.nan

        of_rare, of_common = (
            MapCoverage().measure(make_row(values, coverage=coverage)) for values in (rare, common)
        )
        assert np.exp(of_rare["lacking/1"]) == approx(0.01 + 5 / 50, rel=1e-3)
        assert np.exp(of_common["lacking/1"]) == approx(0.01, rel=1e-2)
        assert of_rare["missing"] == of_common["missing"] == 0.05


class TestDuplicate:
    def test_it_is_the_correlation_beyond_the_typical_map_whatever_the_gain(self):
        rng = np.random.default_rng(0)
        typical = 5 * rng.normal(size=5000)
        deviations = rng.normal(size=(6, 5000))
        deviations[4] = 0.9 * deviations[1] + np.sqrt(1 - 0.9**2) * deviations[4]
        maps = typical + deviations
        maps[4] *= 3

        r, partners = nearest_rows(Duplicate(), [make_row(row, centre=typical) for row in maps])
        assert partners[[1, 4]].tolist() == [4, 1]
        assert r[[1, 4]] == approx(0.9, abs=0.03)
        assert r[[0, 2, 3, 5]] == approx(0, abs=0.15)  # though the maps correlate at 0.96

    def test_one_persons_scans_count_only_if_they_are_nearly_identical(self):
        first, second, noise = np.random.default_rng(0).normal(size=(3, 5000))
        maps = [first, first + 0.4 * noise, second, second]

        r, _ = nearest_rows(Duplicate(), map(make_row, maps), groups=np.array([0, 0, 1, 1]))
        assert r == approx([0, 0, 1, 1], abs=0.15)


class TestExactDuplicate:
    def test_a_copy_counts_and_a_look_alike_does_not(self):
        lesions = np.zeros((3, 2000))
        lesions[0, 100:400] = 1
        lesions[1, 100:390] = 1
        lesions[2, 100:400] = 1

        r, partners = nearest_rows(ExactDuplicate(), map(make_row, lesions))
        assert r == approx([1, 0, 1], abs=1e-5)
        assert partners[[0, 2]].tolist() == [2, 0]
