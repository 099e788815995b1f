"""Other programs' trees, through the BIDS App."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from ours_neuro.cli.main import main
from tests.support import QUICK, TINY, outliers, read_outliers, save_runs, save_volume, tiny_map


def app(folder, *flags, level="group"):
    assert main([folder / "in", folder / "out", level, *flags, *QUICK, "--nprocs", 1]) == 0
    return folder / "out"


def test_one_suffix_leaves_the_results_of_another(tmp_path):
    for n in range(10):
        for suffix, gain in ("cbf", 3 if n == 4 else 1), ("att", 1):
            save_volume(tmp_path / f"in/sub-{n}/perf/sub-{n}_{suffix}.nii", gain * tiny_map(n))
    app(tmp_path, "--suffix", "cbf")
    out = app(tmp_path, "--suffix", "att")
    assert outliers(read_outliers(out, "desc-cbf_")) == [4] and list(out.glob("sub-4/*/*cbfod*"))
    assert outliers(read_outliers(out, "desc-att_")) == []


def test_the_gain_of_a_scanner_makes_no_outlier_of_alff(tmp_path):
    paths = save_runs(tmp_path / "in", 8)
    save_volume(paths[4], 1.5 * nib.load(paths[4]).get_fdata())
    out = app(tmp_path, "--feature", "alff", "malff")
    assert outliers(read_outliers(out, "task-rest_stat-alff_")) == []
    alff, malff = (
        nib.load(out / f"sub-4/func/sub-4_task-rest_stat-{name}_boldmap.nii.gz").get_fdata()
        for name in ("alff", "malff")
    )
    assert malff == pytest.approx(alff / alff.mean(), rel=1e-5) and alff.mean() > 2


def test_tsnr_without_a_mean_gets_a_warning(tmp_path, capsys):
    (path,) = save_runs(tmp_path / "in", 1)
    app(tmp_path, level="participant")
    assert "tSNR" not in capsys.readouterr().err
    values = nib.load(path).get_fdata()
    save_volume(path, values - values.mean(axis=-1, keepdims=True))
    app(tmp_path, level="participant")
    assert "tSNR then means nothing" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore")
def test_a_tree_from_nilearn(tmp_path, capsys):
    from nilearn.glm import save_glm_to_bids
    from nilearn.glm.first_level import FirstLevelModel

    mask = save_volume(tmp_path / "mask.nii", np.ones(TINY.shape))
    model = FirstLevelModel(t_r=2, mask_img=mask, minimize_memory=False, subject_label="0")
    events = pd.DataFrame({"onset": [10, 30], "duration": 10, "trial_type": "go"})
    model.fit(save_runs(tmp_path / "runs", 1), events)
    save_glm_to_bids(model, "go", out_dir=tmp_path / "in")
    for made in list((tmp_path / "in").rglob("sub-0*statmap.nii.gz")):
        values = nib.load(made).get_fdata()
        for n in range(1, 8):
            name = str(made.relative_to(tmp_path)).replace("sub-0", f"sub-{n}")
            save_volume(tmp_path / name, (values.T * tiny_map(n).T).T)
    tables = [path.name for path in app(tmp_path).glob("group/*outliers.tsv")]
    assert "task-rest_contrast-go_stat-z_outliers.tsv" in tables and len(tables) > 3
    assert "stat-errorts has several maps" in capsys.readouterr().err
