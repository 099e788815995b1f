"""The checks of a table's rows."""

from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from pytest import approx

from ours_neuro.checks.cells import (
    SLACK,
    DuplicateRow,
    MissingCells,
    NumbersDistance,
    NumbersResidual,
    OddCell,
    RowDistance,
    RowResidual,
)
from ours_neuro.model.kinds import TableRows
from ours_neuro.preparation.columns import Columns
from ours_neuro.preparation.covariates import Study
from tests.checks.cohorts import make_fit, make_row, measure, nearest_rows

# Two numbers, and the indicator of a level. The components predict 6, 8 and 1 of this row.
GRADED = np.array([True, True, False])
MIXED_ROW = make_row([9, 12, 8], residual=[3, 4, 7])


def log_size(*cells):
    return np.log(np.sqrt(np.mean(np.square(cells)) + SLACK**2))


class TestMissingCells:
    ORDINARY = 0.02  # added to the share before the log

    @pytest.mark.parametrize(
        ("missing_features", "share"),
        [
            ([0, 1], 0.5),  # two columns of four
            ([0, 3, 4, 5], 0.5),  # as many, though one of them has three levels
            ([3, 4, 5], 0),  # a quarter is ordinary in a table
        ],
    )
    def test_it_is_the_log_of_the_share_of_missing_columns(self, missing_features, share):
        check = MissingCells(column_of_feature=np.array([0, 1, 2, 3, 3, 3]))
        values = np.ones(6)
        values[missing_features] = np.nan
        assert check.measure(make_row(values))["coverage"] == approx(np.log(share + self.ORDINARY))


class TestDuplicateRow:
    def test_rows_are_copies_if_their_numbers_agree_to_about_2_percent_of_the_spread(self):
        original, noise = np.random.default_rng(0).normal(size=(2, 21))
        copy = original + 0.01 * noise
        copy[20] += 5  # a level, which is not compared
        table = [original, copy, original + 0.05 * noise, 1.5 * original, -original]

        r, partners = nearest_rows(DuplicateRow(features=np.arange(20)), map(make_row, table))
        assert r == approx([1, 1, 0, 0, 0], abs=1e-4)
        assert partners[:2].tolist() == [1, 0]

    def test_two_people_who_agree_only_in_the_one_wide_column_are_no_copies(self):
        table = 0.005 * np.random.default_rng(0).normal(size=(10, 20))
        table[:, 0] = [0, 0, *range(1, 9)]
        r, _ = nearest_rows(DuplicateRow(features=np.arange(20)), map(make_row, table))
        assert not r.any()


class TestRowDistance:
    def test_it_is_scaled_up_by_the_root_of_the_share_of_cells_that_are_present(self):
        cells = np.ones((3, 4))
        cells[2, :2] = np.nan
        one_split = SimpleNamespace(md=np.array([[2.0, 6, 6]]))

        statistics = RowDistance().measure_fit(make_fit(resampled=one_split, cells=cells))
        assert statistics["md"] == approx(np.log1p([1 / 3, 1, np.sqrt(2)]))


class TestRowResidual:
    def test_it_is_the_log_size_of_the_residual_with_some_slack(self):
        assert RowResidual(GRADED).measure(MIXED_ROW) == {"od": approx(log_size(3, 4, 7))}

    def test_only_a_large_residual_is_a_fault(self):
        t = np.array([-3.29, 3.29])  # two-sided, either has a p-value of 0.001
        assert RowResidual(GRADED).p_values(t, t, 1e6) == approx([1, 0.001], rel=0.01)


class TestNumbersResidual:
    def test_it_is_the_log_size_of_the_residual_without_the_levels(self):
        statistics = NumbersResidual(GRADED).measure(MIXED_ROW)
        assert statistics == {"od_of_numbers": approx(log_size(3, 4))}


class TestNumbersDistance:
    def test_it_is_the_log_size_of_the_prediction_without_the_levels(self):
        statistics = NumbersDistance(GRADED).measure(MIXED_ROW)
        assert statistics == {"md_of_numbers": approx(log_size(6, 8))}


@cache
def correlated_table():
    """Return a table whose eight columns, a to h, have an SD of 1 and measure much the same."""
    rng = np.random.default_rng(0)
    cells = 0.98 * rng.normal(size=(200, 1)) + 0.2 * rng.normal(size=(200, 8))
    cells[0] = [0, 0, 9, 0, 0, 0, 0, 0]
    cells[1] = [1.5, 1.5, 1.5, 1.5, 1.5, -1.5, 1.5, 1.5]
    kind = TableRows(Columns(list("abcdefgh")))
    planted = {"wild cell": 0, "contrary cell": 1}
    return measure(cells, kind, planted, Study(cells=cells), scale="robust")


class TestOddCell:
    def test_part_0_is_the_z_score_of_a_cell_in_its_column(self):
        result = correlated_table().result(OddCell, "wild cell")
        assert np.expm1(result.finding.values["focal/0"]) == approx(9 / np.hypot(1, SLACK), rel=0.1)
        assert result.sentence == "unusual c, by 15 SD"

    def test_part_1_finds_an_ordinary_value_that_contradicts_its_row(self):
        result = correlated_table().result(OddCell, "contrary cell")
        assert np.expm1(result.finding.values["focal/0"]) < 2
        # The other seven cells predict about 1.1, which is 2.6 away.
        z = 2.6 / np.hypot(0.2, SLACK)
        assert np.expm1(result.finding.values["focal/1"]) == approx(z, rel=0.15)
        assert result.sentence == "unusual f, by 4.8 SD"
