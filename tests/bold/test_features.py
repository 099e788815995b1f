import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import make_first_level_design_matrix
from numpy.testing import assert_allclose
from scipy import signal, stats

from ours_neuro.analysis.runs import write_features
from ours_neuro.errors import DataError
from ours_neuro.inputs.text import write_tsv
from ours_neuro.options import FEATURES, FeatureOptions, Settings
from tests.support import outliers, run


def save(values, path):
    nib.Nifti1Image(np.float32(values), np.eye(4)).to_filename(path)
    return path


@pytest.mark.parametrize(("shape", "block"), [((5, 4, 3), 1024), ((2, 3, 10), 2)])
def test_each_feature_matches_a_direct_calculation(tmp_path, monkeypatch, shape, block):
    for module in "cleaning", "features":
        monkeypatch.setattr(f"ours_neuro.bold.{module}.BLOCK", block)
    rng = np.random.default_rng(0)
    motion = rng.normal(size=80)
    data = np.float32(100 + rng.normal(size=(*shape, 80)) + rng.normal(size=80) + 3 * motion)
    region = np.arange(60).reshape(shape) < 4
    options = FeatureOptions(FEATURES, save(region, tmp_path / "seed.nii"), tr=2)
    confounds = write_tsv(tmp_path / "c.tsv", {"trans_x": motion, "dvars": rng.normal(size=80)})
    bold = save(data, tmp_path / "sub-1_bold.nii.gz")
    paths = write_features(bold, tmp_path, options, Settings(), confounds=confounds)

    series = data.reshape(60, 80).astype(float)
    design = np.column_stack([np.ones(80), np.arange(80), motion])
    clean = series - (design @ np.linalg.lstsq(design, series.T)[0]).T
    frequencies, power = signal.periodogram(clean, 0.5, scaling="spectrum", return_onesided=False)
    amplitude = 2 * np.sqrt(power)
    band = amplitude[:, (frequencies >= 0.01) & (frequencies <= 0.08)]
    homogeneity = []
    for x, y, z in np.ndindex(shape):
        cube = clean.reshape(data.shape)[
            max(x - 1, 0) : x + 2, max(y - 1, 0) : y + 2, max(z - 1, 0) : z + 2
        ].reshape(-1, 80)
        homogeneity.append(stats.friedmanchisquare(*cube.T).statistic / (len(cube) * 79))
    expected = {
        "tsnr": series.mean(axis=1) / clean.std(axis=1),
        "alff": band.mean(axis=1),
        "malff": band.mean(axis=1) / band.mean(),
        "falff": band.sum(axis=1) / amplitude[:, 1:41].sum(axis=1),
        "reho": homogeneity,
        "gcor": (np.corrcoef(clean).sum(axis=1) - 1) / 59,
        "seed": np.arctanh(np.corrcoef(clean[:4].mean(axis=0), clean)[0, 1:]),
    }
    for feature, path in zip(FEATURES, paths, strict=True):
        assert_allclose(nib.load(path).get_fdata().ravel(), expected[feature], rtol=1e-4)
    with pytest.raises(DataError, match="--tr"):
        write_features(bold, tmp_path, FeatureOptions(("alff",)), Settings())


def test_spikes_in_a_drifting_run_go_into_a_glm(tmp_path):
    rng = np.random.default_rng(0)
    data = signal.lfilter([1], [1, -0.5], rng.normal(size=(12, 12, 6, 120))) + np.linspace(
        100, 110, 120
    )
    data[..., 50] += 2 * rng.normal(size=(12, 12, 6))
    table = run(
        "volumes", save(data, tmp_path / "bold.nii"), "--n-splits", 50, out=tmp_path / "out"
    )
    assert outliers(table) == [50, 51]  # DVARS sees the way back too
    spikes = pd.read_csv(tmp_path / "out/group/spikes.tsv", sep="\t")
    design = make_first_level_design_matrix(np.arange(120.0), add_regs=spikes)
    assert design["spike_0050"].to_numpy().argmax() == 50


@pytest.mark.parametrize(
    ("number", "known", "most"), [(1, {59, 60, 149, 150}, 0.15), (2, set(), 0.05)]
)
def test_real_runs(shared, tmp_path, number, known, most):
    bold = shared / f"data/bold/abide_slice{number}.nii.gz"
    table = run("volumes", bold, "--n-splits", 200, "--no-report", "--maps", "none", out=tmp_path)
    assert known <= set(outliers(table)) and len(outliers(table)) < most * len(table)


def test_a_dtseries_gives_a_dscalar_and_its_bad_frames(tmp_path):
    data = np.float32(100 + np.random.default_rng(0).normal(size=(60, 400)))
    data[30, :200] += 5
    models = nib.cifti2.BrainModelAxis.from_surface(np.arange(400), 400, "CortexLeft")
    bold = tmp_path / "sub-1_bold.dtseries.nii"
    nib.Cifti2Image(data, (nib.cifti2.SeriesAxis(0, 2, 60), models)).to_filename(bold)
    (path,) = write_features(bold, tmp_path, FeatureOptions(("falff",)), Settings())
    assert path.name.endswith(".dscalar.nii") and nib.load(path).header.get_axis(1) == models
    assert outliers(run("volumes", bold, "--n-splits", 20, out=tmp_path / "out")) == [30, 31]
