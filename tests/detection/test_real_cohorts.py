"""Public cohorts, untouched. What is expected of single scans is model-labelled."""

import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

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
    assert table.diagnosis["ilist13"] == "bias"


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


@pytest.mark.large
@pytest.mark.parametrize(("kind", "fewest", "auc"), [("t1w", 12, 0.8), ("bold", 22, 0.88)])
def test_real_failures_are_flagged(verdicts, shared, kind, fewest, auc):
    """The ratings are the Preprocessed Connectomes Project's."""
    table = verdicts(f"adhd200/{kind}")
    labels = pd.read_csv(shared / "data/adhd200/labels.tsv", sep="\t", index_col=0)
    rating = labels.published_qc[table.index.str[:11]].set_axis(table.index).dropna()
    flagged, stretched = table.category != "regular", table.index.str.contains(STRETCHED)
    assert flagged[stretched].all() and set(table.diagnosis[stretched]) == {"misregistered"}
    assert flagged[rating.index[rating == "fail"]].sum() >= fewest
    assert roc_auc_score(rating == "fail", table.score[rating.index]) >= auc
    assert flagged.mean() <= 0.15 and (table.category == "outlier").mean() <= 0.08
    assert not table.reasons.str.contains("rounded").any()
