"""Seeded damage to every kind of input: the command works or refuses, and never crashes."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from ours_neuro.cli.main import main
from tests.support import run

QUICKEST = "--n-splits", 2, "--no-report", "--maps", "none"
SIZE = 60


def damaged_copies(whole, rng):
    """Cut short, overwritten (mostly in the header), or with a piece left out."""
    for _ in range(8):
        yield whole[: rng.integers(len(whole))]
        for reach in min(600, len(whole)), len(whole):
            changed = np.frombuffer(whole, np.uint8).copy()
            changed[rng.integers(reach, size=4)] = rng.integers(256, size=4)
            yield changed.tobytes()
        start = rng.integers(len(whole))
        yield whole[:start] + whole[start + 9 :]


def save_map(values, path):
    if "dscalar" in path.name:
        models = nib.cifti2.BrainModelAxis.from_surface(np.arange(SIZE), SIZE, "CortexLeft")
        nib.Cifti2Image(values[None], (nib.cifti2.ScalarAxis(["a"]), models)).to_filename(path)
    elif path.suffix == ".gii":
        nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(values)]).to_filename(path)
    elif path.suffix == ".thickness":
        nib.freesurfer.write_morph_data(path, values)
    else:
        nib.save(nib.Nifti1Image(values.reshape(3, 4, 5), np.eye(4)), path)
    return path


def command_with(name, folder, rng):
    """A command that works, of which the file ``name`` is an input."""
    path, X = folder / name, rng.standard_normal((24, SIZE), np.float32) + 10
    table = pd.DataFrame(X[:, :4], [f"s{row}" for row in range(24)], list("abcd")).rename_axis("id")
    if name.startswith("s0"):
        return [
            "images",
            *(save_map(X[n], folder / f"s{n}{name[2:]}") for n in range(10)),
            *QUICKEST,
        ]
    if name.startswith("table"):
        (table.to_excel if path.suffix == ".xlsx" else table.to_csv)(path)
        return ["table", path, *QUICKEST]
    if name.startswith("bold"):
        nib.Nifti1Image(X.T.reshape(3, 4, 5, 24), np.eye(4)).to_filename(path)
        return ["volumes", path, *QUICKEST]
    extension = "thickness" if name == "lh.white" else "nii"
    maps = [save_map(X[n], folder / f"s{n}.{extension}") for n in range(12)]
    if name == "model.npz":
        run("images", *maps, *QUICKEST, out=folder / "cohort")
        (folder / "cohort/group/model.npz").rename(path)
        return ["apply", path, maps[0], "--no-report"]
    if name == "mask.nii":
        flags = ["--mask", save_map(np.ones(SIZE, np.float32), path)]
    elif name == "lh.white":
        nib.freesurfer.write_geometry(path, X[:3].T, rng.integers(SIZE, size=(99, 3)), "a mesh")
        flags = ["--mesh", path]
    elif name == "covariates.csv":
        table.to_csv(path)
        flags = ["--covariates", path, "--adjust", "a"]
    else:
        table.assign(decision="keep").to_csv(path, sep="\t")
        flags = ["--exclude", path]
    return ["images", *maps, *flags, *QUICKEST]


@pytest.mark.parametrize(
    "name",
    [
        *("s0.nii", "s0.nii.gz", "s0.mgz", "s0.hdr", "s0.dscalar.nii", "s0.func.gii"),
        *("s0.thickness", "table.csv", "table.xlsx", "bold.nii", "bold.nii.gz", "model.npz"),
        *("mask.nii", "lh.white", "covariates.csv", "decisions.tsv"),
    ],
)
def test_damage_gives_a_result_or_names_the_file(tmp_path, capsys, name):
    rng = np.random.default_rng(0)
    command = [*command_with(name, tmp_path, rng), "-o", tmp_path / "out"]
    assert main(command) == 0
    refusals = 0
    for content in damaged_copies((tmp_path / name).read_bytes(), rng):
        (tmp_path / name).write_bytes(content)
        capsys.readouterr()
        if code := main(command):
            message = capsys.readouterr().err
            assert code in (65, 66) and name.partition(".")[0] in message, message
            refusals += 1
    assert refusals
