import pytest

from ours_neuro.errors import NothingMatchedError, UsageError
from ours_neuro.inputs import bids
from ours_neuro.inputs.runs import read_confounds


def tree(root, names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    return root


@pytest.mark.parametrize("entity", ["space", "res", "desc"])
def test_ambiguity_lists_the_choices_and_names_the_flag(tmp_path, entity):
    tree(tmp_path, [f"sub-1/func/sub-1_{entity}-{value}_bold.nii" for value in "ab"])
    with pytest.raises(UsageError, match=f"a, b. Choose one with --{entity}"):
        bids.select(tmp_path, {})
    assert len(bids.select(tmp_path, {entity: ["a"]})) == 1


def test_one_analysis_per_task_and_echo_among_thousands(tmp_path):
    names = [
        f"sub-{sub:03d}/ses-1/func/sub-{sub:03d}_ses-1_task-{task}_run-0{run}_echo-{echo}_bold.nii"
        for sub in range(300)
        for task in "ab"
        for run in "12"
        for echo in "12"
    ]
    analyses = bids.by_analysis(bids.select(tree(tmp_path, names), {}))
    assert [len(paths) for _, paths in analyses] == [600] * 4
    (tmp_path / "f.json").write_text('{"bold": {"subject": "007", "run": 1, "acquisition": null}}')
    assert len(bids.select(tmp_path, bids.read_filter_file(tmp_path / "f.json"))) == 4
    with pytest.raises(NothingMatchedError):
        bids.select(tmp_path, {"sub": ["7"]})


def test_names_from_before_fmriprep_1_2(tmp_path):
    ends = "space-MNI_preproc.nii.gz", "space-MNI_brainmask.nii.gz", "confounds.tsv"
    names = [f"sub-1/func/sub-1_task-a_bold_{end}" for end in ends]
    (run,) = bids.select(tree(tmp_path, names), {})
    assert [run.path, *bids.companions(run.path)] == [tmp_path / name for name in names]


def test_a_newer_fmriprep_tree(shared, tmp_path):
    tree(tmp_path, (shared / "data/fmriprep_file_names.txt").read_text().splitlines())
    with pytest.raises(UsageError, match="fsaverage5.*--space"):
        bids.select(tmp_path, {})
    runs = bids.select(tmp_path, {"space": ["MNI152NLin2009cAsym"]})
    assert len(runs) == 12
    for run in runs:
        mask, confounds = bids.companions(run.path)
        assert mask.name == run.path.name.replace("preproc_bold", "brain_mask")
        assert confounds.name.startswith(run.path.name.partition("_space")[0])
    assert len(bids.by_analysis(bids.select(tmp_path, {"space": ["fsaverage5"]}))) == 2


def test_real_masks_and_confounds(shared):
    masks = bids.select(shared / "data/ds003_fmriprep", {"suffix": ["mask"]})
    assert len(masks) == 13
    bold = masks[0].path.with_name(masks[0].path.name.replace("brain_mask", "preproc_bold"))
    mask, confounds = bids.companions(bold)
    regressors, displacement = read_confounds(confounds, 160)
    assert mask == masks[0].path and regressors.shape[1] >= 8 and 0.01 < displacement < 1
