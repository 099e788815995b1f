import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel import cifti2
from numpy.testing import assert_allclose

from ours_neuro.cli.main import main
from ours_neuro.errors import DataError
from ours_neuro.inputs.formats import OF_CONNECTOMES, open_image
from ours_neuro.inputs.text import write_tsv
from tests.support import QUICK, networks, outliers, read_outliers, run, save_series

SERIES = networks(1, n_parcels=12)[0]
R, NAMES = np.corrcoef(SERIES.T), [f"P{number}" for number in range(12)]


def edges_of(path, like=None):
    file = open_image(path, OF_CONNECTOMES)
    return file.space.move(next(file.read([0])), (like or file).space)


def save_cifti(path, values, rows):
    models = [cifti2.BrainModelAxis.from_surface([n], 12, "CortexLeft") for n in range(12)]
    parcels = cifti2.ParcelsAxis.from_brain_models(list(zip(NAMES, models, strict=True)))
    nib.Cifti2Image(values, (rows or parcels, parcels)).to_filename(path)


FORMS = {
    "series.csv": lambda p: pd.DataFrame(SERIES, columns=NAMES).to_csv(p),
    "numbered.csv": lambda p: pd.DataFrame(SERIES).to_csv(p, index=False),
    "rows.tsv": lambda p: pd.DataFrame(SERIES.T, NAMES).to_csv(p, sep="\t"),
    "censored.tsv": lambda p: pd.DataFrame([*SERIES, [np.nan] * 12], columns=NAMES).to_csv(
        p, sep="\t", index=False, na_rep="n/a"
    ),
    "series.1D": lambda p: np.savetxt(p, SERIES, header="\t".join(NAMES), delimiter="\t"),
    "series.npy": lambda p: np.save(p, SERIES),
    "series.ptseries.nii": lambda p: save_cifti(p, SERIES, cifti2.SeriesAxis(0, 1, len(SERIES))),
    "r.tsv": lambda p: pd.DataFrame(R, NAMES, NAMES).to_csv(p, sep="\t", index_label="Node"),
    "r.csv": lambda p: pd.DataFrame(R).to_csv(p, sep=";", decimal=","),
    "commas.tsv": lambda p: pd.DataFrame(SERIES).to_csv(p, sep="\t", decimal=","),
    "r.txt": lambda p: np.savetxt(p, R),
    "hollow.txt": lambda p: np.savetxt(p, R - np.eye(12)),
    "triangle.txt": lambda p: np.savetxt(p, np.triu(R)),
    "z.npy": lambda p: np.save(p, np.arctanh(R - np.eye(12)) + np.diag([np.inf] * 12)),
    "covariance.npy": lambda p: np.save(p, np.cov(SERIES.T)),
    "r.pconn.nii": lambda p: save_cifti(p, R, None),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_fisher_z_edges(tmp_path, name):
    FORMS[name](tmp_path / name)
    assert_allclose(edges_of(tmp_path / name), np.arctanh(R[np.triu_indices(12, 1)]), atol=1e-5)


@pytest.mark.parametrize("word", ["about 3", "#DIV/0!"])
def test_a_stray_word_drops_no_parcel_and_no_frame(tmp_path, word):
    frame = pd.DataFrame(SERIES, columns=NAMES, dtype=object)
    frame.iloc[4, 0] = word
    frame.to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(DataError, match=word):
        edges_of(tmp_path / "a.csv")


def test_named_parcels_may_be_reordered_or_absent(tmp_path):
    frame = pd.DataFrame(SERIES, columns=NAMES)
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame[NAMES[:0:-1]].to_csv(tmp_path / "b.csv", index=False)
    expected = edges_of(tmp_path / "a.csv")
    expected[:11] = np.nan
    assert_allclose(
        edges_of(tmp_path / "b.csv", open_image(tmp_path / "a.csv", OF_CONNECTOMES)),
        expected,
        atol=1e-6,
    )


def spoil(series, rng):
    """The first five, and what is then wrong with each."""
    series[0][:, 7] = 3.0
    series[1] = series[1][:, rng.permutation(series[1].shape[1])]
    series[2] = series[2] + 1.5 * series[2].std(axis=0) * rng.normal(size=(len(series[2]), 1))
    series[3] = series[3][:30]
    series[4][:, 9] *= -1
    return [
        ("coverage", "the parcel {7} is constant or missing"),
        ("misregistered", "its parcels are in another order"),
        ("values", "a shift of all edges"),
        ("noise", "the run is short: 30 frames"),
        ("focal", "the edges of the parcel {9} are unusual"),
    ]


def test_faults_are_found_named_drawn_and_found_again_by_apply(tmp_path):
    series, out = networks(50), tmp_path / "out"
    expected = spoil(series, np.random.default_rng(0))
    paths = save_series(series, tmp_path / "in")
    ids = [path.stem for path in paths]
    write_tsv(tmp_path / "participants.tsv", {"participant_id": ids, "mean_fd": np.arange(50) % 9})
    table = run("connectomes", tmp_path / "in", "--n-splits", 40, out=out)
    run("connectomes", *paths[5:], *QUICK, out=tmp_path / "clean")
    new = run("apply", tmp_path / "clean", *paths[:5], out=tmp_path / "new")
    for each in table, new:
        assert outliers(each) == [0, 1, 2, 3, 4]
        for row, (cause, words) in enumerate(expected):
            assert each.diagnosis[row] == cause
            assert words.format(*(f"P{n}" for n in range(60))) in each.reasons[row]
    od = pd.read_csv(out / "sub-004/func/sub-004_desc-od_statmap.tsv", sep="\t", index_col=0)
    assert od.shape == (60, 60) and od.abs().mean().idxmax() == "P9"
    assert main(["review", out]) == 0
    page = (out / "report.html").read_text()
    assert "The typical matrix" in page and "rank correlation with mean_fd" in page


@pytest.mark.large
def test_the_real_cohort_has_its_duplicates_and_shows_planted_faults(shared, tmp_path):
    folder = shared / "data/rpn_rest/timeseries"
    table = run("connectomes", folder, *QUICK, out=tmp_path / "out").set_index("id")
    assert table.index[table.diagnosis == "duplicate"].tolist() == ["essen-004", "essen-005"]
    assert (table.category != "regular").mean() < 0.1

    frames = [pd.read_csv(path, sep="\t") for path in sorted(folder.glob("*.tsv"))]
    series = [frame.to_numpy(copy=True) for frame in frames]
    expected = spoil(series, np.random.default_rng(0))
    table = run("connectomes", *save_series(series, tmp_path / "in"), *QUICK, out=tmp_path / "out")
    assert table.diagnosis[:4].tolist() == [cause for cause, _ in expected[:4]]
    assert set(table.category[:4]) == {"outlier"}


def test_volumes_takes_a_parcel_time_series(tmp_path):
    (series,) = networks(1)
    series[80] += 8 * np.random.default_rng(0).normal(size=60)
    table = run("volumes", *save_series([series], tmp_path), "--n-splits", 20, out=tmp_path / "out")
    assert table.score.idxmax() in (80, 81) and table.category[80] == "outlier"


def test_xcp_d_in_the_bids_app(tmp_path):
    for number, series in enumerate(networks(12)):
        stem = tmp_path / f"in/sub-{number:02}/func/sub-{number:02}_task-rest"
        write_tsv(
            stem.with_name(f"{stem.name}_motion.tsv"), {"framewise_displacement": [number, 0]}
        )
        r, names = np.corrcoef(series.T), [f"P{n}" for n in range(60)]
        r[5] = r[:, 5] = np.nan if number == 3 else r[5]
        for atlas in "AB":
            name = f"{stem}_space-fsLR_seg-{atlas}_stat-pearsoncorrelation_relmat.tsv"
            pd.DataFrame(r, names, names).to_csv(name, sep="\t", na_rep="n/a", index_label="Node")
    assert main([tmp_path / "in", tmp_path / "out", "group", "--suffix", "relmat", *QUICK]) == 0
    for atlas in "AB":
        table = read_outliers(
            tmp_path / "out", f"task-rest_space-fsLR_seg-{atlas}_stat-pearsoncorrelation_"
        )
        assert outliers(table) == [3] and "P5" in table.reasons[3] and table.mean_fd[4] == 2
