import json

import numpy as np
import pandas as pd
import pytest
from nipype import Node
from numpy.testing import assert_allclose

from ours_neuro import critical_limits, forward_search, interfaces, ogk, tls_influence
from ours_neuro.inputs.text import write_tsv
from tests.naive import low_rank
from tests.support import cohort, outliers, run, save_maps


def table(shared, name):
    return pd.read_csv(shared / f"data/tables/{name}.tsv", sep="\t", index_col=0).to_numpy(float)


def expected_in(shared, name):
    return json.loads((shared / f"expected/{name}.json").read_text())


@pytest.mark.parametrize("name", ["philips", "banknotes_forged"])
@pytest.mark.parametrize("n_iter", [1, 2])
def test_ogk_matches_the_reference(shared, name, n_iter):
    expected = expected_in(shared, "ogk")[f"{name}_iter{n_iter}"]
    result = ogk(table(shared, name), n_iter=n_iter)
    assert np.flatnonzero(~result.kept).tolist() == expected.pop("rejected")
    for field, values in expected.items():
        assert_allclose(getattr(result, field), values, rtol=1e-6)


@pytest.mark.parametrize("kind", ["ddmoments", "ddrobust", "chisq", "jm"])
def test_limits_match_the_reference(shared, kind):
    expected, X = expected_in(shared, "limits_people"), table(shared, "people")
    sets = {
        "training": np.delete(X, expected["test_rows"], axis=0),
        "test": X[expected["test_rows"]],
    }
    limits = critical_limits(sets["training"], 4, kind=kind, scale=True)
    rows = 4 if kind.startswith("dd") else 3  # the others' limits use no fitted degrees of freedom
    assert_allclose(limits.h_limits[:rows], expected[kind]["h_limits"][:rows], rtol=1e-6)
    assert_allclose(limits.q_limits[:rows], expected[kind]["q_limits"][:rows], rtol=1e-6)
    for name, values in sets.items():
        assert_allclose(
            limits.distances(values), [expected[f"{name}_{d}"] for d in "hq"], rtol=1e-6
        )
        assert limits.categorize(values).tolist() == expected[kind][f"{name}_categories"]


def test_forward_search_matches_the_reference(shared):
    expected = expected_in(shared, "forward_search_banknotes")
    X = table(shared, "banknotes_forged")
    result = forward_search(X)
    assert (result.signal, result.outliers.tolist()) == (84, expected["outliers"])
    # Searches from different cores merge at m = 73, and the reference does not give its core.
    assert_allclose(result.curve.distances[13:], np.array(expected["mmd"])[13:, 1], rtol=1e-6)
    rng = np.random.default_rng(0)
    curves = (forward_search(X, core=rng.permutation(100)[:7]).curve for _ in range(60))
    curve = next(each for each in curves if np.isclose(each.distances[0], expected["mmd"][0][1]))
    assert_allclose(np.column_stack([curve.steps, curve.distances]), expected["mmd"], rtol=1e-6)
    envelopes = [curve.envelope(level) for level in expected["probabilities"]]
    assert_allclose(envelopes, np.transpose(expected["envelopes_n100_v6"])[1:], rtol=1e-6)
    for name, n in ("confidence", 100), ("confidence_n85", 85):
        _, confidence, normal = np.array(expected[name], float)[: n - 60].T
        assert_allclose(curve.confidence(n), confidence, atol=1e-6)
        assert_allclose(curve.normal_coordinates(n), normal, rtol=1e-6)


def test_the_papers_tls_examples(shared):
    first, second = (table(shared, f"tls_example{number}") for number in (1, 2))
    result = tls_influence(first[:, :2], first[:, 2])
    assert_allclose(result.estimate, [1.16950, 3.69362], atol=1e-5)
    assert result.indices[25] == pytest.approx(0.62, abs=0.005)
    result = tls_influence(second[:, :2], second[:, 2])
    assert_allclose(result.estimate, [1.23867, 2.21834], atol=1e-5)
    assert (np.argsort(-np.abs(result.indices))[:5] + 1).tolist() == [25, 19, 15, 20, 24]


@pytest.mark.parametrize("intercept", [False, True])
def test_tls_sensitivities_are_finite_differences(intercept):
    Z = low_rank(15, 3, strengths=(30, 20)) + 2

    def fit(weights):
        scaled = Z * weights[:, None]
        result = tls_influence(scaled[:, :2], scaled[:, 2], intercept=intercept)
        return np.append(result.estimate, result.intercept or 0)

    slopes = np.transpose([(fit(1 + step) - fit(1 - step)) / 2e-6 for step in 1e-6 * np.eye(15)])
    result = tls_influence(Z[:, :2], Z[:, 2], intercept=intercept, weights="identity")
    assert_allclose(result.sensitivity, slopes[:2], atol=1e-6)
    assert abs(result.indices @ np.linalg.eigh(slopes[:2].T @ slopes[:2])[1][:, -1]) > 1 - 1e-8
    if intercept:
        assert abs(result.intercept_indices @ slopes[2]) == pytest.approx(np.linalg.norm(slopes[2]))
    with pytest.raises(ValueError, match="not unique"):
        tls_influence(Z[:, [0, 0]], Z[:, 2], intercept=intercept)


def test_a_far_cluster_neither_hides_nor_overflows():
    X = np.random.default_rng(0).normal(size=(300, 4))
    X[:40] += 1e4
    result = forward_search(X)
    assert result.outliers.tolist() == list(range(40))
    assert np.isfinite(result.curve.normal_coordinates()).all()
    assert np.abs(ogk(X, scale="mad").location).max() < 0.2


@pytest.fixture
def measures(tmp_path):
    X = low_rank(80, 4, strengths=(30, 20))
    X[6] += [12, -12, 12, 12]
    return write_tsv(tmp_path / "t.tsv", {"id": range(80)} | dict(zip("abcd", X.T, strict=True)))


def test_repeated_methods_show_agreement(measures, tmp_path):
    methods = [f"--method={name}" for name in ("ogk", "limits", "forward-search", "split-half")]
    found = run("table", measures, *methods, "--n-splits", 30, out=tmp_path / "out")
    assert found.n_methods[6] == 4 and found.category.equals(found.category_ogk)
    assert (tmp_path / "out/figures/forward-search-1.png").exists()
    maps = cohort(40)[0]
    maps[3] *= 20
    assert 3 in outliers(
        run(
            "images",
            *save_maps(maps, tmp_path / "maps"),
            *methods,
            "--no-report",
            out=tmp_path / "out",
        )
    )


@pytest.mark.parametrize("name", ["CriticalLimits", "OGK", "ForwardSearch", "TLSInfluence"])
def test_interfaces(measures, tmp_path, name):
    inputs = {"response": "d"} if name == "TLSInfluence" else {}
    node = Node(getattr(interfaces, name)(in_files=[measures], **inputs), name, base_dir=tmp_path)
    scores = pd.read_csv(node.run().outputs.outliers, sep="\t").score
    if inputs:
        X = pd.read_csv(measures, sep="\t", index_col=0).to_numpy()
        assert_allclose(scores, np.abs(tls_influence(X[:, :3], X[:, 3]).indices), rtol=1e-6)
    else:
        assert scores.argmax() == 6


@pytest.mark.parametrize(("method", "shape"), [(ogk, (1100, 1001)), (forward_search, (50_001, 20))])
def test_what_would_take_hours_is_refused(method, shape):
    with pytest.raises(ValueError, match="takes 1,000"):
        method(np.zeros(shape))
