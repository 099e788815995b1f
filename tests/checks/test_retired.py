"""The formulas that only the models of earlier releases still use."""

import numpy as np
from pytest import approx

from ours_neuro.checks.retired import (
    AbsoluteDuplicate,
    AbsoluteDuplicateRow,
    AbsoluteExactDuplicate,
    ClippedDuplicateRow,
    ResidualDuplicate,
    SpectrumAsStored,
    WithoutBackground,
)
from ours_neuro.checks.texture import Spectrum
from ours_neuro.geometry.grid import Grid
from tests.checks.cohorts import SHAPE, features_of, make_row, nearest_rows, stripes


def tight_cluster(variation):
    """Return eight rows of 300 values, which differ by this share of their common pattern."""
    common, *individual = np.random.default_rng(0).normal(size=(9, 300))
    return common + variation * np.array(individual)


class TestWithoutBackground:
    def test_it_is_the_highest_cosine_although_the_other_neighbours_are_as_close(self):
        maps = tight_cluster(0.3)
        units = maps / np.linalg.norm(maps, axis=1, keepdims=True)
        r, _ = nearest_rows(WithoutBackground(), map(make_row, maps))
        assert r == approx((units @ units.T - np.eye(8)).max(axis=1), abs=1e-5)


class TestAbsoluteDuplicate:
    def test_it_is_the_correlation_beyond_the_typical_map_also_in_a_tight_cluster(self):
        typical = 5 * np.random.default_rng(1).normal(size=300)
        rows = [make_row(typical + values, centre=typical) for values in tight_cluster(0.5)]
        r, _ = nearest_rows(AbsoluteDuplicate(), rows)
        assert r == approx(1 / (1 + 0.5**2), abs=0.05)


class TestAbsoluteExactDuplicate:
    def test_all_the_maps_of_a_very_tight_cluster_count(self):
        for variation, expected in (0.005, 1), (0.05, 0):
            r, _ = nearest_rows(AbsoluteExactDuplicate(), map(make_row, tight_cluster(variation)))
            assert r == approx(expected, abs=1e-4)


class TestAbsoluteDuplicateRow:
    def test_all_the_rows_of_a_very_tight_cluster_count(self):
        check = AbsoluteDuplicateRow(features=np.arange(300))
        for variation, expected in (0.005, 1), (0.05, 0):
            r, _ = nearest_rows(check, map(make_row, tight_cluster(variation)))
            assert r == approx(expected, abs=1e-4)


class TestResidualDuplicate:
    def test_it_is_the_cosine_of_the_residuals_so_two_faint_maps_are_alike(self):
        typical, *noise = np.random.default_rng(0).normal(size=(3, 300))
        faint_maps = 0.1 * (typical + noise)
        first, second = faint_maps - typical
        cosine = first @ second / np.linalg.norm(first) / np.linalg.norm(second)

        rows = [make_row(values, centre=typical) for values in faint_maps]
        r, _ = nearest_rows(ResidualDuplicate(), rows)
        assert r == approx(cosine, abs=1e-5)
        assert cosine > 0.98


class TestClippedDuplicateRow:
    def test_rows_that_differ_only_in_a_large_cell_are_copies_unless_most_cells_are_large(self):
        cells = np.linspace(-1, 1, 9)
        table = [[*cells, 2], [*cells, 7], [4] * 10, [4] * 10]
        r, _ = nearest_rows(ClippedDuplicateRow(), map(make_row, table))
        assert r == approx([1, 1, 0, 0], abs=1e-5)


class TestSpectrumAsStored:
    def test_its_axes_are_those_of_the_file_and_not_of_the_head(self):
        # The stripes run along the file's second axis, which here is the head's vertical one.
        grid = Grid(np.ones(SHAPE, bool), np.eye(4)[[0, 2, 1, 3]])
        row = make_row(features_of(stripes((0, 10, 0))), grid=grid)

        def peak_of(check):
            power = check.power(row)[:12, :12]  # without the negative frequencies
            return np.unravel_index(power.argmax(), power.shape)

        assert peak_of(SpectrumAsStored()) == (0, 10, 0)
        assert peak_of(Spectrum()) == (10, 0, 0)
