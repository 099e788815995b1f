import json

import pytest

from ours_neuro.errors import NothingMatchedError, UsageError
from ours_neuro.inputs.bids import tree as bids
from ours_neuro.inputs.bids.analyses import by_analysis
from ours_neuro.inputs.bids.companions import inherited_sidecar, mask_and_confounds
from ours_neuro.inputs.bids.names import build_name
from ours_neuro.inputs.motion import read_confounds


def tree(root, names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    return root


def select(root, filters):
    return bids.select(root, bids.files_in(root), filters)


def analyses_of(root, **filters):
    return by_analysis(select(root, {k: [v] for k, v in filters.items()}), bids.files_in(root))


def names_of(root, **filters):
    return [build_name(each.entities, "") for each in analyses_of(root, **filters)]


def of_two_people(root, *ends):
    return tree(root, [f"sub-{n}/func/sub-{n}_{end}" for n in "12" for end in ends])


@pytest.mark.parametrize("entity", ["space", "cohort", "res", "desc"])
def test_ambiguity_lists_the_choices_and_names_the_flag(tmp_path, entity):
    tree(tmp_path, [f"sub-1/func/sub-1_{entity}-{value}_bold.nii" for value in "ab"])
    with pytest.raises(UsageError, match=f"a, b. Choose one with --{entity}"):
        select(tmp_path, {})
    assert len(select(tmp_path, {entity: ["a"]})) == 1


def test_one_analysis_per_task_and_echo_among_thousands(tmp_path):
    names = [
        f"sub-{sub:03d}/ses-1/func/sub-{sub:03d}_ses-1_task-{task}_run-0{run}_echo-{echo}_bold.nii"
        for sub in range(300)
        for task in "ab"
        for run in "12"
        for echo in "12"
    ]
    analyses = analyses_of(tree(tmp_path, names))
    assert [len(each.files) for each in analyses] == [600] * 4
    (tmp_path / "f.json").write_text('{"bold": {"subject": "007", "run": 1, "acquisition": null}}')
    assert len(select(tmp_path, bids.read_filter_file(tmp_path / "f.json"))) == 4
    with pytest.raises(NothingMatchedError):
        select(tmp_path, {"sub": ["7"]})


def test_names_from_before_fmriprep_1_2(tmp_path):
    ends = "space-MNI_preproc.nii.gz", "space-MNI_brainmask.nii.gz", "confounds.tsv"
    names = [f"sub-1/func/sub-1_task-a_bold_{end}" for end in ends]
    (run,) = select(tree(tmp_path, names), {})
    assert [run.path, *mask_and_confounds(run.path)] == [tmp_path / name for name in names]


def test_a_newer_fmriprep_tree(shared, tmp_path):
    tree(tmp_path, (shared / "data/fmriprep_file_names.txt").read_text().splitlines())
    with pytest.raises(UsageError, match="fsaverage5.*--space"):
        select(tmp_path, {})
    runs = select(tmp_path, {"space": ["MNI152NLin2009cAsym"]})
    assert len(runs) == 12
    for run in runs:
        mask, confounds = mask_and_confounds(run.path)
        assert mask.name == run.path.name.replace("preproc_bold", "brain_mask")
        assert confounds.name.startswith(run.path.name.partition("_space")[0])
    assert len(analyses_of(tmp_path, space="fsaverage5")) == 2


def test_real_masks_and_confounds(shared):
    masks = select(shared / "data/ds003_fmriprep", {"suffix": ["mask"]})
    assert len(masks) == 13
    bold = masks[0].path.with_name(masks[0].path.name.replace("brain_mask", "preproc_bold"))
    mask, confounds = mask_and_confounds(bold)
    regressors, displacement = read_confounds(confounds, 160)
    assert mask == masks[0].path and regressors.shape[1] >= 8 and 0.01 < displacement < 1


@pytest.mark.parametrize(
    ("ends", "filters", "names"),
    [
        (
            ["model-dki_param-fa_dwimap.nii", "model-dki_param-md_dwimap.nii"],
            {},
            ["param-fa_", "param-md_"],
        ),
        (["trc-a_run-1_statmap.nii", "trc-a_dir-AP_statmap.nii"], {}, [""]),
        (["acq-a_statmap.nii", "acq-b_statmap.nii"], {}, ["acq-a_", "acq-b_"]),
        (
            ["den-91k_curv.dscalar.nii", "den-91k_sulc.dscalar.nii"],
            {"suffix": "curv"},
            ["desc-curv_"],
        ),
        (["res-1_statmap.nii", "res-2_statmap.nii"], {"res": "2"}, ["res-2_"]),
        (["ses-1_statmap.nii", "ses-2_statmap.nii"], {"ses": "2"}, ["ses-2_"]),
        (["desc-smooth_boldmap.nii", "boldmap.nii"], {"desc": "smooth"}, ["desc-smooth_"]),
        (["res-2_desc-preproc_T1w.nii", "res-2_desc-brain_mask.nii"], {"suffix": "T1w"}, [""]),
        (
            ["stat-reho_boldmap.dscalar.nii", "seg-a_stat-reho_boldmap.pscalar.nii"],
            {},
            ["stat-reho_"],
        ),
        (["seg-a_stat-r_relmat.tsv", "seg-a_stat-r_boldmap.pconn.nii"], {}, ["seg-a_stat-r_"]),
    ],
)
def test_names_hold_just_what_tells_analyses_apart(tmp_path, ends, filters, names):
    assert names_of(of_two_people(tmp_path, *ends), **filters) == names


def test_an_acquisition_per_site_is_no_other_quantity(tmp_path):
    tree(tmp_path, [f"sub-{n}/func/sub-{n}_acq-{'ab'[n % 2]}_statmap.nii" for n in range(6)])
    assert names_of(tmp_path) == [""]


def test_fitlins_levels_are_analysed_apart(tmp_path):
    tree(tmp_path, [f"node-{level}/sub-1/sub-1_statmap.nii" for level in ("run", "subject")])
    assert names_of(tmp_path) == ["node-run_", "node-subject_"]


def test_surface_runs_without_a_suffix(tmp_path):
    (run,) = select(
        tree(tmp_path, ["sub-1/func/sub-1_task-a_space-fsaverage5_hemi-L.func.gii"]), {}
    )
    assert run.entities["suffix"] == "bold"


def test_a_companion_contradicts_no_entity(tmp_path):
    ends = ["cohort-1_desc-brain_mask.nii", "cohort-2_desc-brain_mask.nii"]
    ends += ["echo-1_desc-confounds_timeseries.tsv", "part-mag_desc-confounds_timeseries.tsv"]
    folder = of_two_people(tmp_path, *ends) / "sub-1/func"
    mask, confounds = mask_and_confounds(folder / "sub-1_echo-2_cohort-2_bold.nii")
    assert "cohort-2" in mask.name and confounds is None


def test_sidecars_are_inherited_from_every_level(tmp_path):
    sidecars = {
        "task-a_bold.json": {"RepetitionTime": 2, "Root": 1},
        "task-b_bold.json": {"Other": 1},
        "sub-1/sub-1_bold.json": {"RepetitionTime": 0.8},
        "sub-1/ses-1/func/sub-1_ses-1_run-2_bold.json": {"RepetitionTime": 3},
    }
    for name, content in sidecars.items():
        (tree(tmp_path, [name]) / name).write_text(json.dumps(content))
    run = tmp_path / "sub-1/ses-1/func/sub-1_ses-1_task-a_run-1_desc-preproc_bold.nii.gz"
    assert inherited_sidecar(run) == {"RepetitionTime": 0.8, "Root": 1}


@pytest.mark.parametrize("extension", ["null", '"*"', '[null, "nii.gz"]'])
def test_a_filter_file_may_leave_the_extension_open(tmp_path, extension):
    (tmp_path / "f.json").write_text(f'{{"extension": {extension}}}')
    root = tree(tmp_path, ["sub-1/func/sub-1_statmap.nii"])
    assert len(select(root, bids.read_filter_file(tmp_path / "f.json"))) == 1


def test_a_filter_file_is_applied_or_refused(tmp_path):
    path = tmp_path / "f.json"
    path.write_text('{"asl": {"session": "ses-1"}, "t1w": {"session": "2"}}')
    assert bids.read_filter_file(path, ["cbf"]) == {"ses": ["1"]}
    assert bids.read_filter_file(path, ["T1w"]) == {"ses": ["2"]}
    with pytest.raises(UsageError, match="none of its sections"):
        bids.read_filter_file(path)
