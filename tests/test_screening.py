"""Python users get what the command gives, by the same path."""

import pickle
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import FirstLevelModel
from nilearn.plotting import plot_stat_map, view_img
from numpy.testing import assert_allclose

from ours_neuro import SplitHalfDetector, load_results
from ours_neuro.cli.main import main
from tests.naive import low_rank
from tests.support import (
    BRAIN,
    RELEASED,
    as_images,
    cohort,
    networks,
    run,
    save_maps,
    save_series,
    tiny_run,
)

IDS = [f"sub-{n:03}" for n in range(24)]
COVARIATES = pd.DataFrame(
    {"id": IDS, "age": np.arange(24) * 7 % 23 + 20, "who": np.arange(24) // 2}
)


def volumes(folder):
    maps, faults = cohort()
    maps[3] = faults.lesion(maps[3], 8)
    return "images", save_maps(maps, folder), dict(zip(IDS, as_images(maps), strict=True))


def paths(folder):
    command, files, _ = volumes(folder)
    return command, files, (path for path in files)


def surfaces(folder):
    values = np.float32(3 + low_rank(24, 300))
    images = [nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(each)]) for each in values]
    for id_, image in zip(IDS, images, strict=True):
        image.to_filename(folder / f"{id_}.func.gii")
    return "images", [folder], dict(zip(IDS, images, strict=True))


def connectomes(folder):
    files = save_series(networks(24), folder)
    return "connectomes", files, {path.stem: pd.read_csv(path, sep="\t") for path in files}


def table(folder):
    frame = pd.DataFrame(low_rank(24, 9) + 50, IDS, list("abcdefghi")).rename_axis("id")
    frame.iloc[3, 2], frame.iloc[5, 4] = 200, -9999
    frame.to_csv(folder / "t.csv")
    return "table", [folder / "t.csv"], frame


@pytest.mark.parametrize("kind", [volumes, paths, surfaces, connectomes, table])
def test_the_tables_are_the_same(tmp_path, kind):
    (tmp_path / "in").mkdir()
    command, files, X = kind(tmp_path / "in")
    COVARIATES[::-1].to_csv(tmp_path / "c.csv", index=False)
    flags = (
        "--covariates",
        tmp_path / "c.csv",
        "--adjust",
        "age",
        "--person",
        "who",
        "--flag-if",
        "age>41",
    )
    written = run(command, *files, *flags, "--n-splits", 10, "--no-report", out=tmp_path / "out")
    detector = SplitHalfDetector(
        n_splits=10, adjust="age", flag_if="age>41", as_table=kind is table
    )
    detector.fit(X, covariates=COVARIATES[::-1], people="who")
    detector.write_derivatives(tmp_path / "python", report=False)
    loaded = [load_results(tmp_path / name) for name in ("out", "python")]
    for each in detector, pickle.loads(pickle.dumps(detector)), *loaded:
        frame = each.to_frame().reset_index(drop=True).astype(written.dtypes)
        pd.testing.assert_frame_equal(frame, written, rtol=1e-4, atol=1e-6)
    assert (written.diagnosis == "limit").sum() == 1

    def as_array(map_):
        if hasattr(map_, "agg_data"):
            return map_.agg_data()
        return map_.get_fdata() if hasattr(map_, "get_fdata") else map_.to_numpy()

    for name, own in detector.distance_maps("sub-003").items():
        assert_allclose(as_array(own), as_array(loaded[0].distance_maps(3)[name]), atol=1e-3)


def test_the_maps_are_those_that_are_written_and_go_straight_into_nilearn(tmp_path):
    _, files, images = volumes(tmp_path / "in")
    run("images", *files, "--n-splits", 10, "--no-report", out=tmp_path)
    detector = SplitHalfDetector(n_splits=10).fit(images)
    shutil.rmtree(tmp_path / "in")
    for maps in detector.distance_maps(3), load_results(tmp_path).distance_maps("003"):
        assert list(maps) == ["sd", "od", "sdz", "odz"]
        for name, image in maps.items():
            written = nib.load(tmp_path / f"sub-003/func/sub-003_desc-{name}_statmap.nii.gz")
            assert_allclose(image.get_fdata(), written.get_fdata(), atol=1e-5)
    plot_stat_map(maps["odz"], bg_img=None).close()
    assert "<iframe" in view_img(maps["odz"], bg_img=False)._repr_html_()
    with pytest.raises(FileNotFoundError, match="sub-004"):
        load_results(tmp_path).distance_maps(4)
    report = detector.generate_report()
    report.save_as_html(tmp_path / "page.html")
    assert "Odd in one place" in (tmp_path / "page.html").read_text() == str(report)
    assert report._repr_html_().startswith("<iframe") and "<script" not in report._repr_html_()


def test_first_level_models_and_a_second_level_frame(tmp_path):
    design = pd.DataFrame({"task": np.arange(30) // 5 % 2 * 1.0, "constant": 1.0})
    models, rows = [], []
    for n in range(12):
        signal = tiny_run(n) + 30 * tiny_run(99)[..., :1] / 1000 * design.task.to_numpy() * (
            -1 if n == 4 else 1
        )
        model = FirstLevelModel(
            mask_img=False, noise_model="ols", subject_label=f"{n:02}", signal_scaling=False
        )
        models.append(model.fit(nib.Nifti1Image(signal, BRAIN.affine), design_matrices=design))
        model.compute_contrast("task", output_type="effect_size").to_filename(tmp_path / f"{n}.nii")
        rows += [(f"{n:02}", name, tmp_path / f"{n}.nii") for name in ("task", "other")]
    frame = pd.DataFrame(rows, columns=["subject_label", "map_name", "effects_map_path"])
    for X in models, frame:
        found = SplitHalfDetector(n_splits=10, contrast="task").fit(X).to_frame()
        assert found.id[found.diagnosis == "sign"].tolist() == ["sub-04"]
        with pytest.raises(ValueError, match="contrast"):
            SplitHalfDetector().fit(X)


def test_new_rows_need_their_covariates_and_novelty_recognises_no_row():
    rng, sites = np.random.default_rng(0), np.repeat([0, 1], 30)
    X = low_rank(62, 40) + 30 * np.append(sites, [0, 1])[:, None] * rng.normal(size=40)
    detector = SplitHalfDetector(n_splits=20, adjust="site").fit(X[:60], covariates={"site": sites})
    assert detector.predict(X[60:], covariates={"site": [0, 1]}).tolist() == [1, 1]
    assert detector.predict(X[60:], covariates={"site": [1, 0]}).tolist() == [-1, -1]
    assert_allclose(detector.score_samples(X[[7, 2]]), np.log10(detector.p_values_[[7, 2]]))
    with pytest.raises(ValueError, match="Give covariates="):
        detector.predict(X[60:])
    detector.set_params(novelty=True)
    assert detector.predict(X[[7]], covariates={"site": [0]}).tolist() == [
        -1
    ]  # a copy of a fitted row


def test_many_empty_rows_keep_their_places():
    frame = pd.DataFrame(low_rank(60, 5) + 50)
    frame.iloc[::3], frame.iloc[7, 2] = np.nan, 500
    with pytest.warns(UserWarning, match="20 rows have no value"):
        detector = SplitHalfDetector(n_splits=10, as_table=True).fit(frame)
    assert set(detector.categories_[::3]) == {"skipped"} and detector.categories_[7] == "outlier"
    assert detector.predict(frame).tolist() == detector.fit_predict(frame).tolist()
    assert detector.predict(frame[6:8]).tolist() == [1, -1]
    assert frame.join(detector.to_frame().category).category.isna().sum() == 20


def test_the_verdicts_join_back_with_the_decisions(tmp_path):
    frame = pd.DataFrame(low_rank(24, 5) + 50, pd.Index(IDS, name="id"))[::-1]
    detector = SplitHalfDetector(n_splits=10, as_table=True).fit(frame)
    assert "decision" not in detector.to_frame()
    detector.write_derivatives(tmp_path, report=False)
    (tmp_path / "decisions.tsv").write_text("id\tdecision\tnote\nsub-003\texclude\tghosting\n")

    joined = frame.join(detector.to_frame().sort_values("id"))
    assert joined.id.tolist() == frame.index.tolist()
    for table in joined, load_results(tmp_path).to_frame():
        decided = table.dropna(subset="decision")[["id", "decision", "note"]]
        assert decided.to_numpy().tolist() == [["sub-003", "exclude", "ghosting"]]


def test_a_frame_is_predicted_after_an_array_and_reasons_name_rows_beside_limits():
    X = low_rank(40, 12) + 50
    X[9] = X[7]
    detector = SplitHalfDetector(n_splits=10, as_table=True, flag_if="od>1e9").fit(X)
    assert detector.reasons_[9].endswith("row 7")
    new = pd.DataFrame([X[:30].mean(axis=0), 3 * X[0]], columns=list("abcdefghijkl"))
    assert detector.predict(new).tolist() == [1, -1]
    with pytest.raises(ValueError, match="11 columns, but 12"):
        detector.predict(new.drop(columns="a"))


def test_paths_and_images_may_be_mixed(tmp_path):
    _, files, images = volumes(tmp_path)
    mixed = files[:12] + list(images.values())[12:]
    assert SplitHalfDetector(n_splits=10).fit(mixed).categories_[3] == "outlier"


@pytest.mark.parametrize("dtype", [object, str])
def test_numbers_in_columns_of_objects_or_text(dtype):
    frame = pd.DataFrame(low_rank(24, 4) + 50, columns=list("abcd"))
    converted = frame.astype(dtype)
    converted.iloc[2, 1] = frame.iloc[2, 1] = None
    scores = [
        SplitHalfDetector(n_splits=6, as_table=True).fit(X).scores_ for X in (frame, converted)
    ]
    assert_allclose(*scores)
    converted.iloc[5, 2] = "failed"
    with pytest.raises(ValueError, match="row 5, column c: 'failed'"):
        SplitHalfDetector(as_table=True).fit(converted)


@pytest.mark.parametrize(
    "name",
    [
        "table_unlike_the_command",
        "frame_of_paths",
        "series_of_paths",
        "mask_as_array",
        "groups_with_gaps",
        "column_of_durations",
    ],
)
def test_what_users_hold(cases, tmp_path, name):
    flagged = cases("studies")[f"python_{name}"](tmp_path)()
    assert flagged.pop(6).startswith(("unusual v2", "focal"))
    assert len(flagged) <= 1 and not any("unusual" in each for each in flagged.values())


def test_a_repeated_column_is_named(cases, tmp_path):
    with pytest.raises(ValueError, match="v0 appears twice"):
        cases("studies")["python_repeated_column"](tmp_path)()


@pytest.mark.parametrize(
    "folder",
    sorted(RELEASED.parent.glob("format-*/*/group")),
    ids=lambda p: "/".join(p.parts[-3:-1]),
)
def test_every_released_result_loads(folder):
    stored, results = (
        pd.read_csv(folder / "outliers.tsv", sep="\t", dtype={"id": str}),
        load_results(folder.parent),
    )
    frame = results.to_frame()
    assert frame.id.tolist() == stored.id.tolist() and set(stored) <= set(frame)
    assert_allclose(frame.od, stored.od, rtol=1e-6)


def test_what_apply_saves_holds_nobody_of_the_cohort(tmp_path, capsys):
    maps, faults = cohort(27)
    maps[25] = faults.misregistration(maps[25], 12)
    ages = pd.DataFrame(
        {"id": [f"sub-{n:03}" for n in range(27)], "age": np.arange(27) * 1.37 + 20}
    )
    ages.to_csv(tmp_path / "c.csv", index=False)
    flags = "--covariates", tmp_path / "c.csv", "--no-report"
    run(
        "images",
        *save_maps(maps[:24], tmp_path / "theirs"),
        *flags,
        "--adjust",
        "age",
        "--n-splits",
        10,
        out=tmp_path / "fit",
    )
    new = save_maps(maps[24:], tmp_path / "mine", 24)
    first = run("apply", tmp_path / "fit", *new, *flags, "--maps", "all", out=tmp_path / "out")
    assert "without names" in capsys.readouterr().out
    with np.load(tmp_path / "out/group/model.npz") as archive:
        manifest, arrays = archive["manifest"].tobytes().decode(), dict(archive)
    assert "theirs" not in manifest and not any(id_ in manifest for id_ in IDS)
    for values in (each for each in arrays.values() if each.dtype.kind == "f" and 24 in each.shape):
        columns = np.moveaxis(values, values.shape.index(24), -1).reshape(-1, 24)
        assert len(columns) <= 30  # distances and p-values, but nothing that gives a map
        assert all(
            np.ptp(each) == 0 or abs(np.corrcoef(each, ages.age[:24])[0, 1]) < 0.99
            for each in columns
        )
    assert max(len(each) for each in arrays.values() if each.shape[1:] == (BRAIN.mask.sum(),)) <= 6
    written = nib.load(tmp_path / "out/sub-024/func/sub-024_desc-od_statmap.nii.gz").get_fdata()
    assert_allclose(
        load_results(tmp_path / "out").distance_maps(0)["od"].get_fdata(), written, atol=1e-4
    )
    assert main(["review", tmp_path / "out", "--show", "sub-025"]) == 0
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "out/group/outliers.tsv", sep="\t"), first, check_dtype=False
    )
    again = run("apply", tmp_path / "out", *new, *flags, out=tmp_path / "again")
    assert again.score.tolist() == first.score.tolist()
