"""The MCD, its codings and corr-max, against OuRS and robustbase."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ours_neuro import SplitHalfDetector, corrmax, mcd
from ours_neuro.cli.main import main
from ours_neuro.errors import DataError, UsageError
from ours_neuro.inputs.objects.frames import table_of_frame
from ours_neuro.inputs.tables.categories import Coder
from ours_neuro.methods.coding import CodedTable, disjunctive, escofier, thermometer
from ours_neuro.methods.mcd import MCDProblem
from ours_neuro.options import TableOptions
from tests.support import outliers, run

GENERALISED = ["ondri_mixed", "aomic_mixed", "aomic_ordinal", "snps"]


def same(found, expected):
    expected = np.array(expected, float)
    assert_allclose(found, expected, rtol=0, atol=1e-8 * np.nanmax(np.abs(expected)))


def reference(shared, name):
    """The numbers, the table, and its kinds of column."""
    numbers = json.loads((shared / f"expected/{name}.json").read_text())
    path = numbers["table"].replace("aomic_", "aomic/", 1)
    frame = pd.read_csv(shared / "data" / (path if "/" in path else f"tables/{path}"), sep="\t")
    types = numbers.get("types", dict.fromkeys(frame.columns[1:]))
    kinds = {
        kind: tuple(name for name in types if types[name] == letter)
        for kind, letter in (("categorical", "n"), ("ordinal", "o"))
    }
    return numbers, frame[list(types)], kinds


def cells_of(frame, kinds):
    coder = Coder(TableOptions(**kinds))
    table = table_of_frame(frame, coder)
    return table.values, table.columns, table.categories


def test_codings(shared):
    numbers, frame, kinds = reference(shared, "codings")
    cells, names, categories = cells_of(frame, kinds)

    def sides(pairs):
        return np.stack(pairs, axis=2).reshape(len(cells), -1)

    ranks, values = cells[:, 2:4].T, cells[:, 4:].T
    for name, found in {
        "disjunctive": np.hstack([disjunctive(each) for each in cells[:, :2].T]),
        "thermometer": sides([thermometer(each) for each in ranks]),
        "thermometer_given_range": sides(list(map(thermometer, ranks, [(0, 6), (0, 4)]))),
        "escofier": sides([escofier(each) for each in values]),
        "escofier_unscaled": sides([escofier(each, scaled=False) for each in values]),
        "mixed_imputed": CodedTable.of(cells, names, categories).imputed,
    }.items():
        same(found, numbers[name]["values"])
        if f"{name}_imputed" in numbers:
            same(CodedTable(found, None).imputed, numbers[f"{name}_imputed"]["values"])


@pytest.mark.parametrize("name", GENERALISED)
def test_fixed_subsets_steps_and_halves(shared, name):
    numbers, frame, kinds = reference(shared, f"gmcd_{name}")
    steps, n_rows = MCDProblem.of(*cells_of(frame, kinds), "mean").concentration, len(frame)

    def sd2(scatter):
        return n_rows * np.sum((steps.X @ scatter.axes) ** 2, axis=1)

    whole = steps.scatter(np.arange(n_rows))
    same(np.sqrt(whole.variances[::-1]), numbers["ca"]["singular_values"])
    same(whole.squared_distances(steps.X), numbers["ca"]["md2"])
    for part in {"fixed", "rank_deficient"} & set(numbers):
        expected, shares = numbers[part], numbers[part]["corrmax"]
        result = mcd(frame, **kinds, centre="mean", subset=expected["subset"])
        same(result.objective, expected["objective"])
        same(result.squared_distances, expected["robust_md2"])
        same(sd2(steps.scatter(result.subset)), expected["robust_sd2"])
        same(result.contributions.sum(axis=1), shares["row_totals"])
        parts = corrmax(steps.X, result.location, result.covariance)
        same(parts[shares["rows"]], shares["contributions"])

    fixed = np.array(numbers["fixed"]["subset"])
    assert steps.concentrate(fixed, 1).subset.tolist() == numbers["fixed"]["after_one_c_step"]
    same(np.exp(steps.concentrate(fixed).objective), numbers["fixed"]["converged_objective"])

    halves = numbers["split_half"]
    for split, rows in enumerate(halves["first_half"]):
        in_first = np.isin(np.arange(n_rows), rows)
        first, second = (steps.scatter(np.flatnonzero(each)) for each in (in_first, ~in_first))
        same(np.exp([first.objective, second.objective]), halves["objectives"][split])
        md2 = [each.squared_distances(steps.X) for each in (second, first)]
        same(np.where(in_first, *md2), halves["predicted_md2"][split])
        same(np.where(in_first, sd2(second), sd2(first)), halves["predicted_sd2"][split])


@pytest.mark.parametrize("name", GENERALISED)
def test_the_generalised_search_is_as_good(shared, name):
    numbers, frame, kinds = reference(shared, f"gmcd_{name}")
    result = mcd(frame, **kinds, centre="mean")
    assert len(result.subset) == numbers["search"]["h"]
    assert result.objective <= max(numbers["search"]["objective_by_seed"]) * (1 + 1e-8)


@pytest.mark.parametrize("number", [0, 1])
def test_the_ordinary_mcd(shared, number):
    numbers, frame, _ = reference(shared, "mcd_philips")
    expected, X = numbers["fits"][number], frame.to_numpy()
    factors = expected["raw_factors"][1], expected["factors"][1]
    result = mcd(X, subset=expected["best"], corrections=factors)
    for ours, theirs in ("location", "center"), ("covariance", "cov"), ("squared_distances", "md2"):
        same(getattr(result, ours), expected[theirs])
        same(getattr(result, f"raw_{ours}"), expected[f"raw_{theirs}"])
    same(result.objective, expected["log_det"])
    assert np.flatnonzero(~result.kept).tolist() == expected["raw_rejected"]
    best = X[expected["best"]]
    parts = corrmax(X, best.mean(axis=0), np.cov(best.T) * (len(best) - 1))
    same(parts[expected["corrmax"]["rows"]], expected["corrmax"]["contributions"])

    found = mcd(X, support=expected["alpha"])
    assert len(found.subset) == expected["h"] and found.p_values[490:565].max() < 1e-6
    assert found.objective <= max(expected["log_det_seeds_1_to_10"]) + 1e-8


def test_the_p_values_hold_in_small_tables():
    rng = np.random.default_rng(0)
    p_values = np.array([mcd(rng.normal(size=(40, 8)), n_starts=5).p_values for _ in range(50)])
    assert 0.003 < np.mean(p_values < 0.01) < 0.02


def test_the_default_centre_is_robust_and_a_rare_level_is_not_far():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(200, 4)), columns=list("abcd"))
    frame.iloc[:30] += 20
    frame["hand"] = pd.Categorical([*rng.choice(["left", "right"], 199), "both"])
    robust, theirs = (mcd(frame, centre=each, n_starts=30) for each in ("robust", "mean"))
    assert robust.p_values[:30].max() < 1e-6 < 1e-3 < robust.p_values[199]
    assert np.abs(robust.location[:4]).max() < 0.3 and not theirs.location.any()


def test_a_gap_leaves_the_distance_of_the_rest():
    X = np.random.default_rng(0).normal(size=(80, 4)) @ np.triu(np.ones((4, 4)))
    X[0, 1] = np.nan
    result, known = mcd(X, n_starts=20), [0, 2, 3]
    rest = (X[0] - result.location)[known]
    expected = rest @ np.linalg.solve(result.covariance[np.ix_(known, known)], rest)
    assert result.squared_distances[0] == pytest.approx(expected)


def test_the_command_names_the_shares_and_draws_the_distances(tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 3)), columns=list("abc"))
    frame.loc[5, "b"] += 12
    frame.assign(sex=["f", "m"] * 40).to_csv(tmp_path / "t.csv", index_label="id")
    flags = "--method", "mcd", "--categorical", "sex", "--n-splits", 10
    table = run("table", tmp_path / "t.csv", *flags, out=tmp_path)
    assert outliers(table) == [5] and table.reasons[5].endswith("% from b")
    assert (tmp_path / "figures/mcd-1.png").exists()


@pytest.mark.parametrize("subset", [[], [3], [0, 1, 99], [1, 1, 2], [0.5, 2], [True] * 3, "all"])
def test_a_bad_subset_is_named(subset):
    with pytest.raises(UsageError, match="subset must be"):
        mcd(np.random.default_rng(0).normal(size=(20, 2)), subset=subset)


def test_corrmax_takes_a_number_as_the_covariance_of_one_column_only():
    assert np.allclose(corrmax([1.0, 5.0], location=1, covariance=2.0), [[0], [8]])
    with pytest.raises(DataError, match="covariance for 3 columns"):
        corrmax(np.eye(3), covariance=2.0)


@pytest.mark.parametrize(
    ("call", "shape", "limit"),
    [
        (mcd, (10, 1001), "1,000 columns"),
        (mcd, (1_000_001, 2), "1,000,000 rows"),
        (SplitHalfDetector().fit, (1_000_001, 2), "at most 1,000,000"),
        (SplitHalfDetector(as_table=True).fit, (8, 500_001), "limit is 500,000"),
    ],
)
def test_a_huge_frame_is_refused_unread(monkeypatch, call, shape, limit):
    monkeypatch.delattr("ours_neuro.inputs.objects.frames._cells_of")
    monkeypatch.delattr("ours_neuro.analysis.objects.table_of_array")
    with pytest.raises(DataError, match=limit):
        call(pd.DataFrame(np.zeros(shape)))


def test_too_many_categorical_columns_are_refused_before_the_fit(tmp_path, capsys):
    genotypes = np.random.default_rng(0).choice(["AA", "Aa"], size=(30, 1001))
    pd.DataFrame(genotypes).add_prefix("snp").to_csv(tmp_path / "t.csv")
    words = ["table", tmp_path / "t.csv", "--method", "mcd", "-o", tmp_path / "out", "--dry-run"]
    assert main(words) == 65 and "mcd takes 1,000 columns" in capsys.readouterr().err
