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


def test_fmriprep_in_simultaneous_jobs_and_then_as_a_group(eight_people, tmp_path, capsys):
    source, out = eight_people, tmp_path
    command = [sys.executable, "-m", "ours_neuro", source, out, "participant", *map(str, QUICK)]
    labels = ["--participant-label", "01", "sub-02"], ["--participant_label", "03", "06"]
    jobs = [subprocess.Popen([*command, *each], stdout=subprocess.PIPE) for each in labels]
    said = [job.communicate()[0].decode() for job in jobs]
    assert [job.returncode for job in jobs] == [0, 0]
    assert "of 60 frames: " + str(out / "sub-06/ses-1") in said[1]
    assert main([source, out, "group", "--adjust", "age", *QUICK]) == 0
    said = capsys.readouterr()
    assert "8 BOLD run(s) to process" in said.out and "Run 8 of 8: sub-08_ses-2" in said.err
    assert "`--suffix all` checks the whole study, with its T1w, boldref, probseg" in said.out

    assert [path.name for path in out.glob("group/*outliers.tsv")] == [f"{REST}outliers.tsv"]
    table = read_outliers(out, REST)
    assert [table.id[row][:12] for row in outliers(table)] == ["sub-03_ses-2", "sub-06_ses-1"]
    assert table.mean_fd.between(0.05, 0.3).all()
    (spikes,) = out.glob("sub-06/ses-1/func/*desc-spikes_timeseries.tsv")
    assert {"spike_0020", "spike_0041"} <= set(spikes.read_text().split())
    assert all((out / name).exists() for name in (RELEASED / "app_files.txt").read_text().split())
    assert_valid(source)
    assert_valid(out)
    assert_sources_exist(out, source)

    # The jobs gave what one process does.
    assert main([source, tmp_path / "one", "participant", *QUICK, *labels[1][:2]]) == 0
    made = list(tmp_path.glob("one/sub-03/*/*/*.[nt]*"))
    assert len(made) >= 4
    for path in made:
        assert path.read_bytes() == (out / path.relative_to(tmp_path / "one")).read_bytes()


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
