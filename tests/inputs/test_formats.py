"""Each format gives the values that were stored, or is called unsupported with a cure."""

import gzip
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nibabel import cifti2
from numpy.testing import assert_allclose

from ours_neuro.cli.main import main
from ours_neuro.errors import DataError
from ours_neuro.inputs.formats import open_image
from ours_neuro.inputs.images.discovery import find_observations
from ours_neuro.inputs.images.meshes import MeshFile, meshes_for
from tests.support import BRAIN, QUICK, cohort, outliers, run, save_maps

SAMPLES = Path(nib.__file__).parent / "tests/data"  # real files that come with nibabel
VERTICES = 3 + np.random.default_rng(0).normal(size=(12, 400)).astype("f4")


def maps_in(path):
    file = open_image(path)
    return np.array(list(file.read(range(file.n_maps))))


def save_brik(volumes, stem, labels):
    """In int16, with a scale factor for each sub-brick."""
    factors = [float(np.abs(each).max()) / 32767 for each in volumes]
    stored = [
        np.rint(v / f).astype("<i2").tobytes("F") for v, f in zip(volumes, factors, strict=True)
    ]
    Path(f"{stem}.BRIK.gz").write_bytes(gzip.compress(b"".join(stored)))
    attributes = {
        "DATASET_RANK": ("integer", [3, len(volumes)]),
        "DATASET_DIMENSIONS": ("integer", volumes[0].shape),
        "BRICK_TYPES": ("integer", [1] * len(volumes)),
        "BRICK_FLOAT_FACS": ("float", factors),
        "DELTA": ("float", BRAIN.voxel_sizes),
        "IJK_TO_DICOM_REAL": ("float", (np.diag([-1, -1, 1, 1]) @ BRAIN.affine)[:3].ravel()),
        "BYTEORDER_STRING": ("string", ["'LSB_FIRST~"]),
        "BRICK_LABS": ("string", ["'" + "~".join(labels) + "~"]),
    }
    Path(f"{stem}.HEAD").write_text(
        "".join(
            f"\ntype = {kind}-attribute\nname = {name}\ncount = {len(values)}\n"
            f"{' '.join(map(str, values))}\n"
            for name, (kind, values) in attributes.items()
        )
    )


def test_afni_pairs_count_once_with_their_factors_and_a_chosen_sub_brick(tmp_path, capsys):
    maps = cohort(12)[0]
    maps[6] *= 100
    for number, values in enumerate(maps):
        save_brik([values**2, values], tmp_path / f"s{number:02}+tlrc", ["F", "faces#0_Coef"])
    assert_allclose(maps_in(tmp_path / "s06+tlrc.HEAD")[1], maps[6].ravel("F"), atol=0.05)
    assert main(["images", tmp_path, "-o", tmp_path / "out"]) == 65
    assert capsys.readouterr().err.count("2 maps (F, faces#0_Coef). Choose one with --volume") == 1
    tables = [
        run("images", *given, *QUICK, out=tmp_path / "out")
        for given in (
            [tmp_path / "*+tlrc*", "--volume", "faces#0_Coef"],
            [tmp_path / "*.HEAD[1]"],
            [tmp_path / f"s{number:02}+tlrc[1]" for number in range(12)],
        )
    ]
    assert outliers(tables[0]) == [6] and tables[0].id[6] == "s06"
    assert all(each.equals(tables[0]) for each in tables)


@pytest.mark.parametrize(
    "name", ["scaled+tlrc.HEAD", "example4d+orig.BRIK.gz", "tiny.mnc", "minc1_4d.mnc", "small.mnc"]
)
def test_real_afni_and_minc_files_agree_with_nibabel(name):
    expected = nib.load(SAMPLES / name).get_fdata()
    if expected.ndim == 4:
        expected = expected if ".mnc" in name else np.moveaxis(expected, -1, 0)
    expected = [each.ravel("F") for each in expected.reshape(-1, *expected.shape[-3:])]
    assert_allclose(maps_in(SAMPLES / name), expected, rtol=1e-5)


def test_lists_as_tables_and_as_spm_or_windows_write_them(tmp_path):
    paths = save_maps(cohort(3)[0], tmp_path / "maps")
    lists = {
        "a.csv": "site,PATH\n" + "".join(f"x,{path}\n" for path in paths),
        "b.csv": "".join(f"{path}\n" for path in paths),
        "c.txt": "".join(f"{path},1\n" for path in paths),
        "d.txt": "".join(f"maps\\{path.name}\r\n" for path in paths),
        "e.tsv": "path\n" + "".join(f"maps/{path.name}\n" for path in paths),
    }
    for name, text in lists.items():
        (tmp_path / name).write_text(text)
        found = find_observations([tmp_path / name]).observations
        assert [(each.path, each.chosen_map or "0") for each in found] == [
            (p, "0") for p in paths
        ], name


def test_parcellated_cifti_in_and_out(tmp_path):
    models = [cifti2.BrainModelAxis.from_surface([n], 400, "CortexLeft") for n in range(400)]
    parcels = cifti2.ParcelsAxis.from_brain_models(
        [(f"p{n}", each) for n, each in enumerate(models)]
    )
    for number, values in enumerate(VERTICES):
        image = nib.Cifti2Image(
            values[None] + 30 * (number == 5) * (np.arange(400) == 70),
            (cifti2.ScalarAxis(["x"]), parcels),
        )
        image.nifti_header.set_intent("ConnParcelScalr")
        image.to_filename(tmp_path / f"s{number:02}.pscalar.nii")
    table = run("images", tmp_path, "--n-splits", 20, out=tmp_path / "out")
    assert outliers(table) == [5] and "parcel p70" in table.reasons[5]
    written = nib.load(tmp_path / "out/maps/s05_desc-od_statmap.pscalar.nii")
    assert written.header.get_axis(1) == parcels and written.get_fdata().argmax() == 70


def test_gifti_with_its_mesh_or_in_one_array(tmp_path):
    array = nib.gifti.GiftiDataArray
    mesh = [array(np.ones((400, 3), "f4"), "pointset"), array(np.ones((9, 3), "i4"), "triangle")]
    for arrays, expected in (
        ([*mesh, array(VERTICES[0])], VERTICES[:1]),
        ([array(VERTICES.T)], VERTICES),
    ):
        nib.GiftiImage(darrays=arrays).to_filename(tmp_path / "a.gii")
        assert np.array_equal(maps_in(tmp_path / "a.gii"), expected)
    nib.GiftiImage(darrays=mesh).to_filename(tmp_path / "a.gii")
    with pytest.raises(DataError, match="gii: it is a mesh.*--mesh"):
        open_image(tmp_path / "a.gii")


def save_gifti(path, values, n_listed=None):
    """With ``n_listed``, only so many vertices are stored, in a list as AFNI writes it."""
    arrays = [nib.gifti.GiftiDataArray(values[:n_listed])]
    if n_listed:
        arrays.append(nib.gifti.GiftiDataArray(np.arange(n_listed, dtype="i4"), "node index"))
    path.parent.mkdir(exist_ok=True)
    nib.GiftiImage(darrays=arrays).to_filename(path)
    return path


@pytest.mark.parametrize(
    "lengths", [[399] + [None] * 11, [399] * 11 + [None], [397, 400, 398] + [399] * 9]
)
def test_a_sparse_gifti_may_lack_the_last_vertices(tmp_path, lengths):
    for number, (values, n_listed) in enumerate(zip(VERTICES, lengths, strict=True)):
        save_gifti(tmp_path / f"sparse/s{number:02}.gii", values, n_listed)
        with_gaps = np.where(np.arange(400) < (n_listed or 400), values, np.nan)
        save_gifti(tmp_path / f"dense/s{number:02}.gii", with_gaps)
    sparse, dense = (
        run("images", tmp_path / name, *QUICK, out=tmp_path / f"{name}-out")
        for name in ("sparse", "dense")
    )
    assert np.array_equal(sparse.score, dense.score)
    assert maps_in(tmp_path / "sparse-out/group/desc-centre_statmap.func.gii").shape == (1, 400)


def test_a_cohort_of_sparse_giftis_takes_a_whole_mask_mesh_and_new_map(tmp_path):
    for number, values in enumerate(VERTICES):
        path = save_gifti(tmp_path / f"in/s{number:02}.gii", values, n_listed=398)
    whole = save_gifti(tmp_path / "whole.gii", VERTICES.mean(axis=0))
    run("images", tmp_path / "in", *QUICK, "--mask", whole, out=tmp_path / "masked")
    assert maps_in(tmp_path / "masked/group/desc-centre_statmap.func.gii").shape == (1, 400)

    run("images", tmp_path / "in", *QUICK, out=tmp_path / "out")
    assert len(run("apply", tmp_path / "out", whole, "--no-report", out=tmp_path / "new")) == 1

    mesh_file = MeshFile(whole, np.ones((400, 3)), np.ones((9, 3)))
    (mesh,) = meshes_for(open_image(path).space, path, [mesh_file])
    assert mesh.locations.tolist() == [*range(398), -1, -1]


def test_a_dense_gifti_that_is_short_is_on_another_surface(tmp_path, capsys):
    for number, values in enumerate(VERTICES):
        save_gifti(tmp_path / f"s{number:02}.gii", values[: 399 if number == 3 else 400])
    assert main(["images", tmp_path, "-o", tmp_path / "out"]) == 65
    assert "1 on gifti surface of 399 locations" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("step", "unit", "tr"),
    [(0.72, "second", 0.72), (720, "second", None), (0, "second", None), (2, "hertz", None)],
)
def test_only_a_believable_step_in_seconds_is_a_ciftis_tr(tmp_path, step, unit, tr):
    vertices = cifti2.BrainModelAxis.from_surface(range(400), 400, "CortexLeft")
    image = nib.Cifti2Image(VERTICES, (cifti2.SeriesAxis(0, step, 12, unit), vertices))
    image.nifti_header.set_intent("ConnDenseSeries")
    image.to_filename(tmp_path / "a.dtseries.nii")
    assert open_image(tmp_path / "a.dtseries.nii").repetition_time() == tr


def test_an_empty_choice_of_volume_is_no_choice(tmp_path, capsys):
    save_maps(np.ones((8, 4, 4, 4, 2), "f4"), tmp_path)
    assert main(["images", tmp_path, "--volume", "", "-o", tmp_path / "out"]) == 65
    assert "Choose one with --volume N" in capsys.readouterr().err


def test_a_nifti_of_one_column_is_a_surface_and_stays_nifti(tmp_path):
    for number, values in enumerate(VERTICES):
        values = values + 30 * (number == 5) * (np.arange(400) == 70)
        nib.Nifti1Image(values[:, None, None], np.eye(4)).to_filename(
            tmp_path / f"s{number:02}.nii"
        )
    assert "vertex 70" in run("images", tmp_path, *QUICK, out=tmp_path / "out").reasons[5]
    assert nib.load(tmp_path / "out/maps/s05_desc-od_statmap.nii.gz").shape == (400, 1, 1)


@pytest.mark.parametrize(
    ("name", "cure"),
    [("a.dcm", "dcm2niix"), ("a.mif", "mrconvert"), ("a.npy", "connectomes"), ("a.xyz", "NIfTI")],
)
def test_an_unsupported_file_is_not_called_damaged(tmp_path, name, cure):
    (tmp_path / name).write_bytes(bytes(range(200)))
    with pytest.raises(DataError, match=f"{name}: this format is not supported.*{cure}"):
        open_image(tmp_path / name)


def test_a_short_file_with_a_large_header_is_truncated(tmp_path):
    header = nib.Nifti1Header()
    header.set_data_shape((640, 640, 640))
    (tmp_path / "a.nii").write_bytes(header.binaryblock + bytes(300_000))
    with pytest.raises(DataError, match="truncated"):
        open_image(tmp_path / "a.nii")


def test_units_are_kept_and_a_missing_orientation_is_said(tmp_path, capsys):
    for number, values in enumerate(cohort(10)[0]):
        image = nib.Nifti1Image(values, None)
        image.header.set_zooms((150, 150, 150))
        image.header.set_xyzt_units("micron")
        if number != 3:
            image.set_sform(image.header.get_base_affine(), 2)
        image.to_filename(tmp_path / f"s{number}.nii")
    run("images", tmp_path, *QUICK, out=tmp_path / "out")
    assert "No orientation is stored in the header of s3," in capsys.readouterr().err
    header = nib.load(tmp_path / "out/group/desc-centre_statmap.nii.gz").header
    assert header.get_xyzt_units()[0] == "micron" and header.get_zooms() == (150, 150, 150)
