"""Rare and miscoded levels, and unexpected pairs of values."""

import numpy as np
from pytest import approx
from scipy.stats import chi2

from ours_neuro.checks.levels import SLIP, Combination, Counts, Level, Variable
from tests.checks.cohorts import make_fit


def counts_and_cells(**columns):
    """Return the counts and the cells of a table, each of whose columns holds words or numbers."""
    variables = []
    cells = []
    for name, values in columns.items():
        levels = []
        if isinstance(values[0], str):
            levels = list(dict.fromkeys(values))
            values = [levels.index(value) for value in values]
        cells.append(np.array(values, float))
        variables.append(Variable.learn(name, cells[-1], levels, n_ordered=0, ordinal=False))

    cells = np.column_stack(cells)
    return Counts.learn(variables, cells), cells


def poisson_upper_limit(count):
    """Return the upper 95% confidence limit of a Poisson mean."""
    return chi2.ppf(0.95, 2 * count + 2) / 2


class TestLevel:
    def p_values(self, hands):
        counts, cells = counts_and_cells(hand=hands)
        return np.exp(-Level(counts).measure_fit(make_fit(cells=cells))["level"])

    def test_a_level_gets_the_share_of_the_rows_whose_level_is_as_rare(self):
        p_values = self.p_values(np.repeat(["right", "left", "both"], [85, 12, 3]))
        assert p_values == approx(np.repeat([1, 0.15, 0.03], [85, 12, 3]))

    def test_a_misspelt_level_gets_far_less_than_one_that_is_as_rare(self):
        p_values = self.p_values(np.repeat(["right", "left", "both", "rihgt"], [85, 13, 1, 1]))
        assert p_values[-2:] == approx([0.02, SLIP])


class TestCombination:
    def test_it_is_the_log_of_the_expected_count_over_a_bound_on_the_other_rows(self):
        # The last row is the only one that is well and on a ward.
        stage = np.repeat(["ill", "well"], [40, 60])
        care = np.repeat(["ward", "home", "ward"], [40, 59, 1])
        counts, cells = counts_and_cells(stage=stage, care=care)

        statistics = Combination(counts).measure_fit(make_fit(cells=cells))["combination"]
        expected = 60 * 41 / 100
        assert statistics[-1] == approx(np.log(expected / poisson_upper_limit(0)))
        assert statistics[:-1] == approx(0)

    def test_a_level_can_be_unexpected_with_a_number(self):
        age = np.linspace(5, 85, 400)
        work = np.where(age < 45, "works", "retired")
        work[3] = "retired"
        counts, cells = counts_and_cells(age=age, work=work)

        statistics = Combination(counts).measure_fit(make_fit(cells=cells))
        assert np.flatnonzero(statistics["combination"]).tolist() == [3]
        assert statistics["pair.second.value"][3] == age[3]
