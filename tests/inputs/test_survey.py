"""What `--suffix all` chooses in each pipeline's tree, and what a study is found to lack."""

import re
from pathlib import Path

import pytest

from ours_neuro.inputs.bids import missing
from ours_neuro.inputs.bids.acquisitions import acquisition_of
from ours_neuro.inputs.bids.companions import confounds_in, pipeline_reports, reports_showing
from ours_neuro.inputs.bids.survey import survey
from ours_neuro.inputs.bids.tree import BidsFile, files_in
from ours_neuro.inputs.people.decisions import read_decisions
from ours_neuro.inputs.people.matching import Names

MNI = "space-MNI152NLin2009cAsym"


def touch(root, names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    return root


def endings(files):
    """The distinct names of the files, without their person, task and run."""
    return {re.sub(r"(sub|task|run)-[^_]+_", "", file.path.name) for file in files}


@pytest.fixture(scope="module")
def fmriprep(shared, tmp_path_factory):
    names = (shared / "data/fmriprep_file_names.txt").read_text().split()
    return touch(tmp_path_factory.mktemp("fmriprep"), names)


def test_a_real_fmriprep_tree(fmriprep):
    chosen = survey(files_in(fmriprep), {"suffix": ["all"]})
    wanted = "desc-preproc_T1w", "label-GM_probseg", "boldref", "desc-preproc_bold"
    assert endings(chosen.files) == {f"{MNI}_res-2_{ending}.nii.gz" for ending in wanted}
    (note,) = chosen.notes
    assert f"For bold, chose {MNI}" in note and "space-fsaverage5" in note

    confounds = confounds_in(fmriprep, {"space": ["other"]})
    runs = {acquisition_of(file.path.name) for file in chosen.files if "task" in file.entities}
    assert confounds.keys() == runs and len(runs) == 12
    people = {run[:6] for run in runs}
    files = [*chosen.files, *map(BidsFile.at, confounds.values())]
    assert not [*missing.missing_scans(files, people), *missing.crash_logs(fmriprep, ())]
    assert reports_showing(min(runs), pipeline_reports(fmriprep)) == [fmriprep / "sub-10.html"]


def test_a_filter_keeps_the_files_that_lack_its_entity(fmriprep):
    files = files_in(fmriprep)
    assert len(survey(files, {"run": ["01"], "desc": ["preproc"]}).files) == 4 * 4
    surfaces = survey(files, {"space": ["fsaverage5"]}).files
    assert endings(surfaces) == {f"space-fsaverage5_hemi-{side}_bold.func.gii" for side in "LR"}


def test_the_simulated_study_has_fmripreps_names(fmriprep, examples):
    def forms(root):
        names = [path.name for path in root.rglob("sub-*") if path.is_file()]
        names = [name for name in names if not name.endswith(".json")]
        return {re.sub(r"(sub|ses|task|run|res)-[^_.]+_?", "", name) for name in names}

    assert len(forms(examples / "fmriprep")) == 7
    assert forms(examples / "fmriprep") <= forms(fmriprep)


@pytest.mark.parametrize(
    ("chosen", "left"),
    [
        (  # fMRIPrep 1.1
            [
                f"T1w_{MNI}_preproc.nii.gz",
                f"T1w_{MNI}_class-GM_probtissue.nii.gz",
                f"task-a_bold_{MNI}_preproc.nii.gz",
            ],
            [
                "T1w_preproc.nii.gz",
                f"T1w_{MNI}_class-WM_probtissue.nii.gz",
                f"task-a_bold_{MNI}_variant-smoothAROMAnonaggr_preproc.nii.gz",
            ],
        ),
        (
            [f"{MNI}_res-2_desc-preproc_T1w.nii.gz", "task-b_space-Other_boldref.nii.gz"],
            [
                f"{MNI}_res-1_desc-preproc_T1w.nii.gz",
                "space-MNI152NLin6Asym_res-2_desc-preproc_T1w.nii.gz",
                "task-a_desc-preproc_bold.nii.gz",
                "task-a_space-T1w_boldref.nii.gz",
            ],
        ),
        (  # XCP-D
            [
                f"task-a_{MNI}_stat-alff_boldmap.nii.gz",
                f"task-a_{MNI}_stat-reho_boldmap.nii.gz",
                f"task-a_{MNI}_seg-4S156Parcels_stat-pearsoncorrelation_relmat.tsv",
            ],
            [
                f"task-a_{MNI}_desc-denoised_bold.nii.gz",
                f"task-a_{MNI}_stat-alff_desc-smooth_boldmap.nii.gz",
                f"task-a_{MNI}_seg-Gordon_stat-pearsoncorrelation_relmat.tsv",
                f"task-a_{MNI}_seg-Gordon_stat-mean_timeseries.tsv",
            ],
        ),
        (  # ASLPrep
            [f"{MNI}_cbf.nii.gz", f"{MNI}_aslref.nii.gz"],
            ["cbf.nii.gz", f"{MNI}_desc-basil_cbf.nii.gz", f"{MNI}_desc-timeseries_cbf.nii.gz"],
        ),
        (  # QSIRecon
            [f"{MNI}_model-tensor_param-{name}_dwimap.nii.gz" for name in ("fa", "md")],
            ["space-ACPC_model-tensor_param-fa_dwimap.nii.gz"],
        ),
    ],
)
def test_each_pipelines_choice(tmp_path, chosen, left):
    touch(tmp_path, [f"sub-1/data/sub-1_{name}" for name in chosen + left])
    files = survey(files_in(tmp_path), {}).files
    assert {file.path.name.removeprefix("sub-1_") for file in files} == set(chosen)


def test_a_space_that_few_people_have_is_not_chosen(tmp_path):
    names = [f"sub-{n}/anat/sub-{n}_space-Other_T1w.nii" for n in range(4)]
    chosen = survey(files_in(touch(tmp_path, [*names, f"sub-0/anat/sub-0_{MNI}_T1w.nii"])), {})
    assert endings(chosen.files) == {"space-Other_T1w.nii"}


def test_the_scans_that_most_others_have():
    usual = ["ses-1_T1w", "ses-1_task-a_run-01_bold", "ses-1_task-a_run-02_bold"]
    usual += [f"ses-1_task-b_acq-x_{suffix}" for suffix in ("bold", "boldref")]
    held = dict.fromkeys("abcde", usual) | {
        "lone": [usual[0], "ses-1_task-a_bold", *usual[3:]],
        "otherwise": [name.replace("acq-x", "acq-y").replace("-02", "-3") for name in usual],
        "later": ["ses-2_T1w", *usual[1:], "ses-2_task-extra_bold"],
        "partly": usual[1:-1],
    }
    files = [
        BidsFile.at(Path(f"sub-{person}_{name}.nii"))
        for person, names in held.items()
        for name in names
    ]
    shortfalls = list(missing.missing_scans(files, [f"sub-{person}" for person in held]))
    assert [shortfall[:2] for shortfall in shortfalls] == [
        ("sub-lone", "no_scan"),
        ("sub-partly", "no_scan"),
        ("sub-partly", "no_file"),
    ]
    for shortfall, words in zip(shortfalls, ["task-a_run-02", "anat", "boldref"], strict=True):
        assert words in shortfall.details


def test_a_run_is_odd_only_against_its_like():
    lengths = {f"sub-{n}_task-a_run-{run}": 100 * run for n in range(4) for run in (1, 2)}
    lengths |= {f"sub-{n}_task-selfpaced": 90 + n for n in range(4)} | {"sub-2_task-a_run-2": 150}
    trs = dict.fromkeys(lengths, 2.0) | {"sub-0_task-a_run-1": 2.0001, "sub-1_task-a_run-1": 2.5}
    shortfalls = [shortfall[:2] for shortfall in missing.odd_runs(lengths, trs)]
    assert shortfalls == [("sub-2", "length"), ("sub-1", "tr")]


def test_people_without_output_and_their_crashes(tmp_path):
    touch(tmp_path, ["sub-03/log/20240101_a/crash-1.txt", "sub-03/log/20240202_b/fmriprep.toml"])
    table = tmp_path / "participants.tsv"
    table.write_text("age\tparticipant_id\n20\t1\n30\tsub-02\n")
    for wanted, people in ((), ["sub-02", "sub-03"]), (["sub-01", "sub-03"], ["sub-03"]):
        shortfalls = missing.people_without_output(tmp_path, table, ["sub-01"], wanted)
        assert [shortfall.person for shortfall in shortfalls] == people
    (crash,) = missing.crash_logs(tmp_path, ())
    assert "earlier" in crash.details and crash.file.endswith("crash-1.txt")


def test_one_list_serves_the_anatomy_and_the_runs(tmp_path):
    path = tmp_path / "decisions.tsv"
    lines = ["sub-1_anat\tkeep", "sub-1_task-a\texclude", "sub-2_anat\texclude", "sub-3_anat\tkeep"]
    path.write_text("\n".join(["id\tdecision", *lines]))
    for ending, choices in [
        (f"{MNI}_label-GM_probseg", {0: "keep", 1: "exclude", 2: "keep"}),
        (f"task-a_{MNI}_boldref", {0: "exclude", 1: "exclude"}),
    ]:
        decisions = read_decisions(path, Names([f"sub-{n}_{ending}" for n in (1, 2, 3)]))
        assert {row: entry.choice for row, entry in decisions.by_row().items()} == choices
