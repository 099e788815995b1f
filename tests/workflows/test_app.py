import json
import shutil
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

from ours_neuro.cli.main import main
from tests.support import QUICK, RELEASED, assert_valid, outliers, read_outliers

SPACE = "space-MNI152NLin2009cAsym"
REST = f"task-rest_{SPACE}_stat-tsnr_"


def assert_sources_exist(out, source):
    description = json.loads((out / "dataset_description.json").read_text())
    assert description["GeneratedBy"][0]["Name"] == "ours-neuro"
    assert description["DatasetLinks"] == {"source": source.as_uri()}
    sidecars = [json.loads(path.read_text()) for path in out.rglob("*.json")]
    uris = [uri.split(":") for sidecar in sidecars for uri in sidecar.get("Sources", [])]
    assert uris
    for scheme, dataset, path in uris:
        assert scheme == "bids" and ({"source": source, "": out}[dataset] / path).exists()


def test_statmaps(examples, tmp_path):
    assert main([examples / "statmaps", tmp_path, "group"]) == 0
    for contrast, planted in ("faces", [3, 10]), ("houses", [20]):
        table = read_outliers(tmp_path, f"task-view_{SPACE}_contrast-{contrast}_stat-effect_")
        assert outliers(table) == planted
    assert list(tmp_path.glob("sub-21/func/*contrast-houses_stat-effect_desc-od_statmap.nii.gz"))
    assert_valid(examples / "statmaps")
    assert_valid(tmp_path)
    assert_sources_exist(tmp_path, examples / "statmaps")


def test_fmriprep_in_one_run_or_in_simultaneous_jobs(examples, tmp_path, capsys):
    source, one, many = examples / "fmriprep", tmp_path / "one", tmp_path / "many"
    command = [sys.executable, "-m", "ours_neuro", source, many, "participant", *map(str, QUICK)]
    labels = ["--participant-label", "01", "sub-02"], ["--participant_label", "03", "06"]
    jobs = [subprocess.Popen([*command, *each]) for each in labels]
    assert [job.wait() for job in jobs] == [0, 0]
    assert main([source, many, "group", "--adjust", "age", *QUICK]) == 0
    assert "8 BOLD run(s) to process" in capsys.readouterr().out
    assert main([source, one, "group", "--adjust", "age", *QUICK]) == 0

    table = read_outliers(one, REST)
    assert table.equals(read_outliers(many, REST))
    assert [table.id[row][:12] for row in outliers(table)] == ["sub-03_ses-2", "sub-06_ses-1"]
    assert table.mean_fd.between(0.1, 0.2).all()
    (spikes,) = one.glob("sub-06/ses-1/func/*desc-spikes_timeseries.tsv")
    assert {"spike_0020", "spike_0041"} <= set(spikes.read_text().split())
    assert all((one / name).exists() for name in (RELEASED / "app_files.txt").read_text().split())
    assert_valid(source)
    assert_valid(one)
    assert_sources_exist(one, source)


@pytest.mark.parametrize(("flags", "code"), [(["--dry-run"], 0), (["--task", "other"], 18)])
def test_nothing_is_written(examples, tmp_path, flags, code):
    assert main([examples / "fmriprep", tmp_path / "out", "group", *flags]) == code
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("plugin", ["Linear", "MultiProc"])
def test_an_error_in_a_node_stays_clear(examples, tmp_path, capsys, plugin):
    source = shutil.copytree(examples / "statmaps", tmp_path / "in")
    min(source.glob("sub-02/*/*.gz")).write_bytes(b"")
    (tmp_path / "p.yml").write_text(f"plugin: {plugin}")
    assert main([source, tmp_path / "out", "group", "--use-plugin", tmp_path / "p.yml"]) == 65
    message = capsys.readouterr().err
    assert "sub-02" in message and "--skip-bad-files" in message and "Traceback" not in message


def test_surface_runs_go_through_both_levels(tmp_path):
    rng, source, out = np.random.default_rng(0), tmp_path / "in", tmp_path / "out"
    for number in range(10):
        path = (
            source / f"sub-{number}/func/sub-{number}_task-a_hemi-L_space-fsaverage5_bold.func.gii"
        )
        path.parent.mkdir(parents=True)
        frames = 100 + rng.standard_normal((24, 10_242), np.float32) * (5 if number == 2 else 1)
        nib.GiftiImage(darrays=list(map(nib.gifti.GiftiDataArray, frames))).to_filename(path)
    assert main([source, out, "group", "--n-splits", 10]) == 0
    prefix = "task-a_hemi-L_space-fsaverage5_stat-tsnr_"
    assert outliers(read_outliers(out, prefix)) == [2]
    assert list(out.glob("sub-2/func/*desc-od_statmap.func.gii"))
    assert len(list(out.glob("sub-*/func/*_desc-volumes_report.html"))) == 10
    assert "left lateral" in (out / f"{prefix}report.html").read_text()
