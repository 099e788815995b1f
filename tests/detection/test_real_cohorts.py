"""Public cohorts, untouched. What is expected of single scans is model-labelled."""

import numpy as np
import pandas as pd
import pytest

from tests.support import run


@pytest.fixture
def verdicts(shared, tmp_path):
    def of(pattern):
        flags = "--n-splits", 100, "--no-report", "--maps", "none"
        table = run("images", shared / "data" / pattern, *flags, out=tmp_path)
        return table.sort_values("score", ascending=False).set_index("id")

    return of


def test_the_bad_t1_slab_is_among_few(verdicts):
    table = verdicts("t1_slabs")
    assert table.category["ilist13"] == "outlier" and (table.category != "regular").sum() <= 6
    assert table.diagnosis["ilist13"] == "misregistered"


def test_a_map_that_is_negative_throughout_is_neither_reversed_nor_misregistered(verdicts):
    table = verdicts("wager2008")
    assert table.diagnosis["con_00810016"] == "values"
    assert "lower than usual" in table.reasons["con_00810016"]


def test_one_odd_slice_is_found(verdicts):
    table = verdicts("faces")
    assert table.index[table.category == "outlier"].tolist() == ["subject_03"]
    assert "axial slice" in table.reasons["subject_03"]


def test_differing_units_are_named_as_the_cause(verdicts, capsys):
    assert (verdicts("pain21/*_beta.nii.gz").category == "outlier").sum() <= 2
    assert "not in the same units" in capsys.readouterr().err
    verdicts("pain21/*_z.nii.gz")
    assert "units" not in capsys.readouterr().err


@pytest.mark.usefixtures("no_causes")
def test_noisy_contrast_maps_are_no_flood(verdicts):
    assert (verdicts("woo2014/heat_*").category == "outlier").sum() <= 2


STRETCHED = "0010032|0021014|0021037|0021046|1435954|2297413|3679455|6206397|8415034"


def resampled_aucs(failed, scores, n_resamples=2000):
    """Return the AUC in each bootstrap sample of the rated scans, drawn within each rating."""
    differences = scores[failed][:, None] - scores[~failed]
    wins = (1 + np.sign(differences)) / 2  # (n_fails, n_passes); a tie is half a win

    rng = np.random.default_rng(0)
    fail_weights, pass_weights = (
        rng.multinomial(n_scans, np.full(n_scans, 1 / n_scans), n_resamples) / n_scans
        for n_scans in wins.shape
    )
    return np.sum((fail_weights @ wins) * pass_weights, axis=1)


@pytest.mark.large
@pytest.mark.parametrize(("kind", "fewest", "auc"), [("t1w", 12, 0.83), ("bold", 22, 0.88)])
def test_real_failures_are_flagged(verdicts, shared, kind, fewest, auc):
    """The ratings are the Preprocessed Connectomes Project's."""
    table = verdicts(f"adhd200/{kind}")
    labels = pd.read_csv(shared / "data/adhd200/labels.tsv", sep="\t", index_col=0)
    rating = labels.published_qc[table.index.str[:11]].set_axis(table.index).dropna()
    flagged, stretched = table.category != "regular", table.index.str.contains(STRETCHED)
    assert flagged[stretched].all() and set(table.diagnosis[stretched]) == {"misregistered"}
    assert flagged[rating.index[rating == "fail"]].sum() >= fewest

    # ``auc`` is the measured value, so about half of the resamples reach it. With only 31 fails
    # their SD is 0.04, and fewer than a quarter reach it once the AUC has fallen by 0.03.
    # Another seed moves BOLD's AUC by up to 0.01. Losing the detail check costs 0.04 to 0.05.
    aucs = resampled_aucs((rating == "fail").to_numpy(), table.score[rating.index].to_numpy())
    assert np.mean(aucs >= auc) >= 0.25

    assert flagged.mean() <= 0.15 and (table.category == "outlier").mean() <= 0.08
    assert not table.reasons.str.contains("rounded").any()
