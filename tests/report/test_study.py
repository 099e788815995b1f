"""One command checks a whole study, and one index leads to everything and keeps the decisions."""

import shutil

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

from ours_neuro.analysis.motion import judge_runs
from ours_neuro.cli.main import main
from ours_neuro.inputs.text import write_tsv
from ours_neuro.options import Limit
from ours_neuro.outputs.motion import RunMotion
from tests.support import outliers, read_outliers, save_runs, save_volume, tiny_map

SPACE = "space-MNI152NLin2009cAsym"
FAST = "--n-splits", 10, "--maps", "none", "--no-viewer"


def read(path, index="id"):
    return pd.read_csv(path, sep="\t", index_col=index)


@pytest.fixture(scope="module")
def study(examples, tmp_path_factory):
    """The simulated study's results. Only the restless person's runs have their pages."""
    out = tmp_path_factory.mktemp("study")
    words = examples / "fmriprep", out, "--suffix", "all", *FAST
    assert main([*words[:2], "participant", *words[2:], "--participant-label", 12]) == 0
    assert main([*words[:2], "group", *words[2:], "--no-report"]) == 0
    assert main(["review", out]) == 0
    return out


def test_every_planted_fault_is_found(study, examples):
    people = read(study / "people.tsv", "person")
    for name, planted in {
        SPACE: ["sub-09"],
        f"{SPACE}_label-GM": ["sub-09"],
        f"task-rest_{SPACE}_desc-boldref": ["sub-09", "sub-11"],
        f"task-rest_{SPACE}_stat-tsnr": ["sub-03", "sub-06", "sub-09", "sub-11", "sub-12"],
    }.items():
        assert sorted(people.index[people[f"category_{name}"] == "outlier"]) == planted
    assert people.index[0] == "sub-09" and len(people) == 21
    assert people.index[people.motion == "extreme"].tolist() == ["sub-12"]
    assert people.missing.dropna().to_dict() == {
        "sub-14": "no_scan, crash",
        "sub-15": "length",
        "sub-21": "no_output",
    }

    motion = read(study / "group/motion.tsv")
    assert len(motion) == 39 and motion.outlying_frames["sub-06_ses-1_task-rest"] >= 2
    for id_, row in motion.iterrows():
        (path,) = examples.glob(f"fmriprep/*/*/func/{id_}_desc-confounds_timeseries.tsv")
        fd = read(path, None).framewise_displacement
        n_over = sum(fd > 0.5)
        expected = [len(fd), fd.mean(), fd.max(), n_over, (len(fd) - n_over) / 30]
        assert row.tolist()[:5] == pytest.approx(expected)


def test_a_cell_leads_to_the_scan_and_on_to_its_run_and_to_fmriprep(study, page):
    page.goto((study / "index.html").as_uri())
    page.locator("tr", has_text="sub-12").locator("a.outlier").first.click()
    assert "stat-tsnr_report.html#scan=sub-12_ses-1" in page.url
    expect(page.locator("#facts a")).to_have_count(2)
    links = page.locator("#facts a").evaluate_all("links => links.map((link) => link.href)")
    run_page, report = links
    page.goto(run_page)
    assert "sub-12_ses-1" in page.url and "carpet" in page.inner_text("#summary-tab")
    page.goto(report)
    assert "report on sub-12" in page.inner_text("body")


def test_what_a_limit_would_cost_by_group(study, page):
    page.goto((study / "index.html").as_uri())
    page.fill("[name=mean_fd]", "")
    page.fill("[name=minutes_kept]", "1.75")
    lost = read(study / "group/motion.tsv").query("minutes_kept < 1.75").index
    assert [id_[:12] for id_ in lost] == ["sub-12_ses-1", "sub-12_ses-2", "sub-15_ses-2"]
    rows = [row.locator("th, td").all_inner_texts() for row in page.locator("#cost tbody tr").all()]
    assert rows == [
        ["everyone", "3 of 39 (8%)", "2 of 20 (10%)", "1 of 20 (5%)"],
        ["control", "1 of 20 (5%)", "1 of 10 (10%)", "0 of 10 (0%)"],
        ["patient", "2 of 19 (11%)", "1 of 10 (10%)", "1 of 10 (10%)"],
    ]
    assert "'minutes_kept<1.75'" in page.inner_text("#command")


def test_one_list_of_decisions_feeds_the_methods_and_the_exclusions(
    study, examples, page, tmp_path, capsys
):
    out = shutil.copytree(study, tmp_path / "out")
    page.goto((out / "index.html").as_uri())
    page.get_by_label("Decision on sub-12", exact=True).select_option("exclude")
    page.get_by_label("Decision on sub-06", exact=True).select_option("keep")
    for person in "sub-09", "sub-11":  # an anatomical scan and a run, each in its own report
        page.locator("tr", has_text=person).locator("a.outlier").first.click()
        expect(page.locator("#facts")).to_contain_text("Rank")
        page.keyboard.press("x")
        page.goto((out / "index.html").as_uri())
    expect(page.locator("#tally")).to_have_text("10 of 59 scans decided, 7 excluded")
    with page.expect_download() as download:
        page.click("#export")
    download.value.save_as(out / "decisions.tsv")

    assert main(["review", out, "--no-report", "--flag-if", "n_frames<55"]) == 0
    methods = (out / "methods.md").read_text()
    assert "excluded 2 anatomical scans and 5 runs, and retained 1 anatomical scan and 2" in methods
    assert "comprised 18 anatomical scans and 34 runs of 18 participants" in methods
    table = read_outliers(out, f"task-rest_{SPACE}_desc-boldref_").set_index("id")
    assert [id_[:12] for id_ in table.index[table.diagnosis == "limit"]] == ["sub-15_ses-2"]
    assert read(out / "people.tsv", "person").motion["sub-15"] == "outlier"

    capsys.readouterr()
    flags = "--suffix", "all", *FAST, "--exclude", out / "decisions.tsv", "--dry-run"
    assert main([examples / "fmriprep", out, "group", *flags]) == 0
    said = capsys.readouterr().out
    assert said.count("18 analysed") == 2 and "34 analysed" in said


def test_a_broken_analysis_stops_no_other_and_a_rerun_does_only_the_rest(tmp_path, capsys):
    def app(*flags):
        words = "group", "--suffix", "all", *FAST, "--no-report", *flags
        return main([tmp_path / "in", tmp_path / "out", *words]), capsys.readouterr().err

    for n in range(8):
        for name in "T1w", "label-GM_probseg":
            path = tmp_path / f"in/sub-{n}/anat/sub-{n}_space-A_{name}.nii"
            save_volume(path, tiny_map(n) * (30 if n == 5 else 1))
    path.write_bytes(b"")
    (run,) = save_runs(tmp_path / "in", 1, "task-a_space-A")
    run.write_bytes(b"")
    code, said = app()
    assert code == 65 and path.name in said and run.name in said and "Traceback" not in said
    assert outliers(read_outliers(tmp_path / "out", "space-A_")) == [5]
    assert read(tmp_path / "out/people.tsv", "person").index[0] == "sub-5"

    save_volume(path, tiny_map(7))
    run.unlink()
    code, said = app()
    assert code == 0 and "T1w files), up to date" in said and "probseg files), done" in said
    assert main(["review", tmp_path / "out", "--no-report", "--alpha", 0.2]) == 0
    assert "up to date" not in app()[1]


def test_motion_without_any_bold_file(shared, tmp_path, capsys):
    source = shared / "data/ds003_fmriprep"
    assert main([source, tmp_path, "group", "--flag-if", "minutes_kept<5"]) == 0
    assert "Give --tr" in capsys.readouterr().err
    assert "minutes_kept" not in (tmp_path / "methods.md").read_text()

    flags = "--tr", 2, "--fd-threshold", 0.2, "--suffix", "all"
    assert main([source, tmp_path, "group", *flags]) == 0
    assert main(["review", tmp_path, "--flag-if", "minutes_kept<4"]) == 0
    tables = [read(path, None) for path in sorted(source.glob("*/func/*.tsv"))]
    steady = [table[table.filter(like="non_steady").sum(axis=1) == 0] for table in tables]
    assert sum(map(len, steady)) < sum(map(len, tables))
    minutes = np.array([sum(~(table.framewise_displacement > 0.2)) for table in steady]) / 30
    assert read(tmp_path / "group/motion.tsv").minutes_kept.tolist() == pytest.approx(minutes)
    people = read(tmp_path / "people.tsv", "person").sort_index()
    assert (people.motion == "outlier").tolist() == (minutes < 4).tolist() and any(minutes < 4)
    assert people.missing.dropna().to_dict() == {"sub-11": "length"}
    assert main([source, tmp_path, "group", "--flag-if", "minutes_kep<5"]) == 64


def test_a_bad_table_of_confounds_costs_only_its_row(tmp_path, capsys):
    for n, fd in enumerate([[None, 0.1, 0.3], [None, "oops", 0.3]]):
        path = tmp_path / f"in/sub-{n}/func/sub-{n}_task-a_bold_confounds.tsv"
        write_tsv(path, {"CSF": [1, 2, 3], "FramewiseDisplacement": fd})
    (tmp_path / "in/task-a_bold.json").write_text('{"RepetitionTime": 20}')
    assert main([tmp_path / "in", tmp_path / "out", "group", "--no-report"]) == 0
    assert path.name in capsys.readouterr().err
    motion = read(tmp_path / "out/group/motion.tsv")
    assert motion.minutes_kept.tolist() == pytest.approx([1, np.nan], nan_ok=True)


def test_too_few_runs_without_confounds_are_still_listed(tmp_path, capsys):
    save_runs(tmp_path / "in", 2)
    words = tmp_path / "in", tmp_path / "out", "group", *FAST, "--no-report"
    assert main(words) == 65 and "--suffix all" in capsys.readouterr().err
    assert main([*words, "--suffix", "all"]) == 0 and "of the 2 people" in capsys.readouterr().out
    motion = read(tmp_path / "out/group/motion.tsv")
    assert motion.n_frames.tolist() == [30, 30] and motion.outlying_frames.notna().all()
    assert motion.mean_fd.isna().all()


def test_the_criteria_of_motion():
    calm = RunMotion("", 100, mean_fd=0.1, max_fd=0.4, frames_over=0)
    changes = [{"mean_fd": 0.31}, {"frames_over": 21}, {"max_fd": 5.1}, {"n_frames": 50}]
    changes += [{"mean_fd": 0.29, "frames_over": 20, "max_fd": 5}, {}, {}, {}]
    runs = [calm._replace(id=f"sub-{n}_task-a", **change) for n, change in enumerate(changes)]
    verdicts, _ = judge_runs(runs, 0.5, [Limit.parse("n_frames<60")])
    assert [run.category for run in verdicts] == [*["extreme"] * 3, "outlier", *["regular"] * 4]
