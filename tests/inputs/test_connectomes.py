import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nibabel import cifti2
from numpy.testing import assert_allclose
from scipy.io import savemat
from scipy.ndimage import gaussian_filter1d

from ours_neuro.cli.main import main
from ours_neuro.compute.budget import Budget
from ours_neuro.errors import DataError
from ours_neuro.inputs.formats import CONNECTOME_FORMATS, open_image
from ours_neuro.inputs.images.cohort import open_cohort
from ours_neuro.inputs.images.discovery import find_observations
from ours_neuro.inputs.text import write_tsv
from ours_neuro.options import InputOptions, Resources
from ours_neuro.outputs.model_file import load_model_file
from tests.support import QUICK, networks, outliers, read_outliers, run, save_series

SERIES = networks(1, n_parcels=12)[0]
R, NAMES = np.corrcoef(SERIES.T), [f"P{number}" for number in range(12)]


def edges_of(path, like=None):
    file = open_image(path, CONNECTOME_FORMATS)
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
        edges_of(tmp_path / "b.csv", open_image(tmp_path / "a.csv", CONNECTOME_FORMATS)),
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
        ("focal", "edges of the parcel {9} deviate"),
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


def test_real_series_with_a_row_for_each_parcel_run_unedited(shared, capsys):
    assert main(["connectomes", shared / "data/retest", "--dry-run"]) == 0
    said = capsys.readouterr().out
    assert said.startswith("Read 48 time series of 419 parcels and 234 frames")
    assert "of 26 people" in said


@pytest.mark.parametrize("n_frames", [40, 60, 200])
@pytest.mark.parametrize("transposed", [False, True])
def test_the_cohort_shows_which_way_its_series_lie(tmp_path, capsys, n_frames, transposed):
    for number, series in enumerate(networks(10, n_frames, seed=n_frames)):
        slow = gaussian_filter1d(series, 1, axis=0) + 100 * np.arange(60)
        np.save(tmp_path / f"{number}.npy", slow.T if transposed else slow)
    assert main(["connectomes", tmp_path, "--dry-run"]) == 0
    said, warnings = capsys.readouterr()
    assert f"of 60 parcels and {n_frames} frames" in said and not warnings
    assert ("a row for each parcel" in said) == transposed


def test_where_the_files_do_not_settle_it_the_flag_is_named(tmp_path, capsys):
    for number, noise in enumerate(np.random.default_rng(0).normal(size=(10, 30, 50))):
        np.save(tmp_path / f"{number}.npy", noise)
    assert main(["connectomes", tmp_path, "--dry-run"]) == 64
    assert "--rows frames or --rows parcels" in capsys.readouterr().err
    assert main(["connectomes", tmp_path, "--dry-run", "--rows", "parcels"]) == 0
    assert "of 30 parcels and 50 frames" in capsys.readouterr().out


def test_z_within_one_is_not_transformed_again_where_other_files_exceed_it(tmp_path):
    z = [np.corrcoef(each.T) * (1 - np.eye(60)) for each in networks(12)]
    z = [each / each.max() * (0.98 + 0.04 * (number % 2)) for number, each in enumerate(z)]
    for number, each in enumerate(z):
        np.savetxt(tmp_path / f"{number:02}.txt", each)
    budget = Budget.of(Resources())
    cohort = open_cohort(
        find_observations([tmp_path], CONNECTOME_FORMATS),
        InputOptions(),
        budget,
        CONNECTOME_FORMATS,
    )
    read = [next(file.read([0])) for _, file in cohort.entries]
    assert_allclose(read, [each[np.triu_indices(60, 1)] for each in z], atol=1e-6)


def streamlines(seed, n_people=30, n_parcels=40):
    """Skewed, with many zeros, and with a total that differs between people."""
    rng = np.random.default_rng(seed)
    usual = np.triu(rng.lognormal(2, 2, (n_parcels, n_parcels)), 1)
    means = usual * rng.lognormal(0, 0.3, (n_people, *usual.shape))
    return rng, means * rng.lognormal(0, 0.1, (n_people, 1, 1))


@pytest.mark.parametrize("share", [0.42, 0.03])
def test_counts_scale_as_a_whole(tmp_path, share):
    n_false = 0
    for seed in range(3):
        rng, means = streamlines(seed)
        means[4] *= share * np.median(means.sum(axis=(1, 2))) / means[4].sum()
        counts = rng.poisson(means)
        np.save(tmp_path / "stack.npy", counts + counts.transpose(0, 2, 1))
        table = run("connectomes", tmp_path / "stack.npy", *QUICK, out=tmp_path / "out")
        assert (table.category[4], table.diagnosis[4]) == ("outlier", "scale")
        (diagnosis, *_) = load_model_file(tmp_path / "out/group/model.npz").rows.diagnoses[4]
        assert diagnosis.numbers["factor"] == pytest.approx(share, rel=0.25)
        n_false += len(outliers(table)) - 1
    assert n_false <= 1


def test_qsirecon_keeps_several_matrices_in_a_file(tmp_path, capsys):
    rng, means = streamlines(0, 9)
    for number, counts in enumerate(rng.poisson(means)):
        content = {
            "atlas_A_count_connectivity": counts,
            "atlas_A_meanlength_connectivity": counts > 0,
        }
        content["atlas_A_region_labels"] = np.array([f"P{n}" for n in range(40)], object)
        savemat(tmp_path / f"sub-{number}_connectivity.mat", content)
    assert main(["connectomes", tmp_path, "--dry-run"]) == 64
    assert "--matrix: atlas_A_count_connectivity, atlas_A_mean" in capsys.readouterr().err
    run("connectomes", tmp_path, "--matrix", "count", *QUICK, out=tmp_path / "out")
    assert "P39" in (tmp_path / "out/group/desc-centre_statmap.tsv").read_text()
    run(
        "apply",
        tmp_path / "out",
        tmp_path / "sub-0_connectivity.mat",
        "--no-report",
        out=tmp_path / "new",
    )


def test_conn_has_more_targets_than_sources(tmp_path, capsys):
    z = np.arctanh(R - np.eye(12)) + np.diag([np.nan] * 12)
    names = {"names": np.array(NAMES, object), "names2": np.array(["Grey Matter", *NAMES], object)}
    wide = np.c_[np.ones(12), z]
    savemat(one := tmp_path / "resultsROI_Subject001_Condition001.mat", names | {"Z": wide})
    assert_allclose(edges_of(one), z[np.triu_indices(12, 1)], atol=1e-6)
    savemat(
        everyone := tmp_path / "resultsROI_Condition001.mat", names | {"Z": np.dstack([wide] * 9)}
    )
    assert main(["connectomes", everyone, "--dry-run"]) == 0
    assert "Read 9 matrices of 12 parcels (Fisher's z)" in capsys.readouterr().out


def test_a_missing_parcel_may_be_a_line_of_empty_cells(tmp_path):
    r = R.copy()
    r[5] = r[:, 5] = np.nan
    pd.DataFrame(r, columns=NAMES).to_csv(tmp_path / "r.csv", index=False)
    assert_allclose(edges_of(tmp_path / "r.csv"), np.arctanh(r[np.triu_indices(12, 1)]), atol=1e-5)
