"""A rerun never shows stale results, skips what is finished, and gets past bad runs."""

import json
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from ours_neuro.analysis.runs import feature_digest, frames_digest
from ours_neuro.cli.main import main
from ours_neuro.declaration import option
from ours_neuro.files import write_json
from ours_neuro.inputs.text import write_tsv
from ours_neuro.options import FeatureOptions, InputOptions, Settings
from tests.support import TINY, read_outliers, save_runs, save_volume, tiny_map, tiny_run

FAST = "--n-splits", 4, "--nprocs", 1


def app(folder, *flags, level="group", out="out"):
    fast = FAST[:2] if "--nprocs" in flags else FAST
    return main([folder / "in", folder / out, level, *fast, "--no-report", *flags])


def contents(out):
    """The model is a zip file, which holds its time of writing."""
    found = {}
    for path in out.rglob("*"):
        content = path.read_bytes() if path.is_file() and path.suffix != ".npz" else b""
        for flag in f"{out.name} group", f"{out}/", " -w " + str(out.with_name("work")):
            content = content.replace(flag.encode(), b"")
        found[str(path.relative_to(out))] = content
    return found


def with_spike(values):
    values[..., 12] += 300 * np.random.default_rng(0).normal(size=TINY.shape)
    return values


def rename(run, rng):
    old, new = run.parts[-3], f"sub-{rng.integers(100, 1000)}"
    for path in list(run.parent.iterdir()):
        path.rename(path.with_name(path.name.replace(old, new)))
    run.parents[1].rename(run.parents[2] / new)


def replace_content(run, rng):
    """In the same size and with the same time, as `cp -p` could."""
    before, values = run.stat(), nib.load(run, mmap=False).get_fdata()
    save_volume(run, values * (1 + 0.02 * rng.normal(size=values.shape)))
    os.utime(run, ns=(before.st_atime_ns, before.st_mtime_ns))


def mend_sidecar(run, rng):
    name = rng.choice([run.name.replace(".nii.gz", ".json"), f"../{run.parts[-3]}_bold.json"])
    write_json(run.parent / name, {"RepetitionTime": rng.uniform(1, 3), "SkullStripped": True})


def add_confounds(run, rng):
    table = run.with_name(f"{run.parts[-3]}_task-rest_desc-confounds_timeseries.tsv")
    write_tsv(table, {"trans_x": rng.normal(size=30), "framewise_displacement": rng.random(30)})


def remove(run, rng):
    shutil.rmtree(run.parents[1])


def change_option(run, rng):
    return [("--alpha", 0.3), ("--seed", 5), ("--tr", 1.5)][rng.integers(3)]


CHANGES = [rename, replace_content, mend_sidecar, add_confounds, remove, change_option]


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.stress)])
def test_after_any_one_change_a_rerun_equals_a_fresh_run(tmp_path, seed):
    """Each seed takes half of the changes, one after another."""
    rng, flags = np.random.default_rng(seed), ["--feature", "falff", "--maps", "all"]
    save_runs(tmp_path / "in", 9)
    assert app(tmp_path, *flags, "-w", tmp_path / "work") == 0
    for change in rng.permutation(CHANGES[seed::2]):
        before = contents(tmp_path / "out")
        flags += change(rng.choice(sorted(tmp_path.glob("in/*/*/*_bold.nii.gz"))), rng) or ()
        shutil.rmtree(tmp_path / "new", ignore_errors=True)
        assert app(tmp_path, *flags, "-w", tmp_path / "work") == 0
        assert app(tmp_path, *flags, out="new") == 0
        assert contents(tmp_path / "out") == contents(tmp_path / "new") != before, change.__name__


def test_a_cached_stack_of_maps_follows_names_and_content(tmp_path):
    for n in range(9):
        save_volume(tmp_path / f"in/sub-{n}/func/sub-{n}_statmap.nii", tiny_map(n))
    rng, tables = np.random.default_rng(0), []
    for change in (lambda *_: None), rename, replace_content:
        change(sorted(tmp_path.glob("in/*/*/*.nii"))[-1], rng)
        assert app(tmp_path, "-w", tmp_path / "work") == 0
        tables.append(read_outliers(tmp_path / "out"))
    assert "sub-8_statmap" in set(tables[0].id) - set(tables[1].id)
    assert not tables[1].od.equals(tables[2].od)


def test_the_sidecar_has_the_commands_that_made_it(tmp_path):
    def command():
        return json.loads((tmp_path / "out/group/outliers.json").read_text())["Command"]

    for n in range(9):
        save_volume(tmp_path / f"in/sub-{n}/func/sub-{n}_statmap.nii", tiny_map(n))
    for alpha in 0.2, 0.001:
        assert app(tmp_path, "-w", tmp_path / "work", "--alpha", alpha) == 0
        assert command().endswith(f"--alpha {alpha}")
    assert main(["review", tmp_path / "out", "--no-report", "--alpha", 0.3]) == 0
    assert "--alpha 0.001 && ours-neuro review" in command() and command().endswith("0.3")


def test_finished_work_is_skipped_and_a_mended_run_loses_its_spikes(tmp_path, capsys):
    first, _ = save_runs(tmp_path / "in", 2)
    save_volume(first, with_spike(tiny_run(0)))

    def made(*flags):
        before = {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/*/*/*")}
        assert app(tmp_path, *flags, level="participant") == 0
        paths = tmp_path.glob("out/*/*/*.[nt]*")
        return sorted(p.name for p in paths if before.get(p) != p.stat().st_mtime_ns)

    assert "sub-0_task-rest_desc-spikes_timeseries.tsv" in made()
    assert made() == [] and "0 BOLD run(s)" in capsys.readouterr().out
    assert all("gcor" in name for name in made("--feature", "tsnr", "gcor"))
    save_volume(first, tiny_run(0))
    assert {name[:5] for name in made()} == {"sub-0"} and not list(tmp_path.rglob("*spikes*"))


def test_a_newly_declared_option_makes_a_run_out_of_date(tmp_path):
    @dataclass(frozen=True)
    class MoreInputs(InputOptions):
        width: float = option(0.0, "a new number")
        template: Path | None = option(None, "a new file")

    def digests(**options):
        settings = Settings(inputs=MoreInputs(**options))
        of_map = feature_digest(bold, "tsnr", FeatureOptions(), settings, confounds=None)
        return of_map, frames_digest(bold, settings)

    (bold,) = save_runs(tmp_path, 1)
    template = save_volume(tmp_path / "template.nii", TINY)
    found = [digests(), digests(resample=True), digests(width=4.0), digests(template=template)]
    found.append(digests(template=save_volume(template, TINY[1:])))
    assert len(set(np.ravel(found))) == 10 and digests() == found[0]


@pytest.mark.parametrize("nprocs", [1, 2])
def test_bad_runs_are_all_named_and_may_be_skipped_or_excluded(tmp_path, capsys, nprocs):
    runs, flags = save_runs(tmp_path / "in", 10), ("--nprocs", nprocs)
    save_volume(runs[2], tiny_run(2, 5))
    save_volume(runs[4], np.ones((*TINY.shape, 30)))  # only reading it all shows this
    (listed := tmp_path / "exclude.txt").write_text("sub-2\n")
    assert app(tmp_path, *flags) == 65 and not (tmp_path / "out").exists()
    assert "sub-2" in capsys.readouterr().err

    assert app(tmp_path, *flags, "--exclude", listed) == 65
    said = capsys.readouterr().err
    assert "sub-4" in said and "--skip-bad-files" in said and "sub-2" not in said
    assert len(list(tmp_path.glob("out/*/*/*boldmap.nii.gz"))) == 8

    assert app(tmp_path, *flags, "--skip-bad-files") == 0
    assert len(read_outliers(tmp_path / "out", "task-rest_stat-tsnr_")) == 8
    assert main(["review", tmp_path / "out"]) == 0
    page = (tmp_path / "out/task-rest_stat-tsnr_report.html").read_text()
    assert page.count("Skipped") == 2 and runs[2].name in page and runs[4].name in page


def test_the_mask_bounds_each_runs_own(tmp_path):
    (run,) = save_runs(tmp_path / "in", 1)
    x, y, _ = np.indices(TINY.shape)
    save_volume(run.with_name("sub-0_task-rest_desc-brain_mask.nii.gz"), y > 2)
    assert app(tmp_path, "--mask", save_volume(tmp_path / "m.nii", x > 3), level="participant") == 0
    (made,) = tmp_path.glob("out/*/*/*boldmap.nii.gz")
    assert np.array_equal(nib.load(made).get_fdata() != 0, (x > 3) & (y > 2))


def test_a_seed_on_another_grid_is_resampled_on_request(tmp_path, capsys):
    save_runs(tmp_path / "in", 1)
    region = np.indices(TINY.shape)[0] < 2
    own, other = save_volume(tmp_path / "own.nii", region), tmp_path / "other.nii"
    save_volume(other, np.pad(region, (0, 3)))

    def seeded(*flags, out):
        return app(
            tmp_path, "--feature", "seed", "--seed-region", *flags, level="participant", out=out
        )

    assert seeded(other, out="a") == 65 and "--resample" in capsys.readouterr().err
    assert seeded(other, "--resample", out="a") == seeded(own, out="b") == 0
    a, b = (nib.load(*tmp_path.glob(f"{out}/*/*/*boldmap.nii.gz")).get_fdata() for out in "ab")
    assert a.any() and np.array_equal(a, b)
    capsys.readouterr()
    assert seeded(other, "--resample", out="a") == 0 and "0 BOLD run(s)" in capsys.readouterr().out
    assert seeded(other, out="a") == 65
