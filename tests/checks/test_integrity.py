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

    def test_it_is_counted_from_the_fourth_neighbour_in_a_cohort_of_several_blocks(self):
        rng = np.random.default_rng(0)
        sketches = rng.normal(size=(2100, 12)) + 1
        sketches /= np.linalg.norm(sketches, axis=1, keepdims=True)
        correlations = sketches @ sketches.T - 2 * np.eye(2100)
        ordered = np.sort(correlations, axis=1)

        statistics, partners = Duplicate().compare(sketches, groups=None)
        expected = np.log((1 - ordered[:, -4]) / (1 - ordered[:, -1]))
        assert statistics[Duplicate.key] == approx(expected)
        assert np.array_equal(partners[Duplicate.key], correlations.argmax(axis=1))

    @pytest.mark.parametrize("variation", [0.1, 1e-4])
    def test_in_a_tight_study_only_a_copy_counts(self, variation):
        rng = np.random.default_rng(0)
        maps = rng.normal(size=(20, 2000))
        maps[1] = maps[0] + 0.1 * maps[1]
        maps[:8] = rng.normal(size=2000) + variation * maps[:8]

        r, _ = nearest_rows(Duplicate(), map(make_row, maps))
        assert r[:2].min() > 0.99 and r[2:].max() < 0.2

    @pytest.mark.parametrize("gains", [np.ones(8), np.linspace(0.7, 1.3, 8)])
    def test_equal_or_rescaled_maps_count_however_many_they_are(self, gains):
        maps = np.random.default_rng(0).normal(size=(20, 2000))
        maps[:8] = gains[:, None] * maps[0]
        r, _ = nearest_rows(Duplicate(), map(make_row, maps))
        assert np.flatnonzero(r > 0.999).tolist() == list(range(8))

    def test_the_repeated_scans_of_a_tight_study_are_no_copies(self):
        rng = np.random.default_rng(0)
        people = np.arange(40) // 2
        maps = rng.normal(size=(20, 2000))[people] + 0.3 * rng.normal(size=(40, 2000))
        maps[:10] = rng.normal(size=2000) + 0.1 * maps[:10]
        r, _ = nearest_rows(Duplicate(), map(make_row, maps), groups=people)
        assert r.max() < 0.2

    def test_where_two_of_each_persons_four_scans_are_alike_only_a_copy_counts(self):
        rng = np.random.default_rng(0)
        people = np.tile(np.arange(20), 4)
        pairs = np.r_[np.arange(40), np.arange(40)]  # a person's first and third scan, and so on
        noise_levels = rng.uniform(0.35, 0.8, size=(40, 1))[pairs]
        maps = rng.normal(size=(40, 2000))[pairs] + noise_levels * rng.normal(size=(80, 2000))
        maps[20] = maps[0] + 0.05 * rng.normal(size=2000)

        r, _ = nearest_rows(Duplicate(), map(make_row, maps), groups=people)
        assert np.flatnonzero(r > 0.5).tolist() == [0, 20]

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
