import gc
import subprocess
import sys
from pathlib import Path

import pytest
from nipype import MapNode, Node, Workflow
from nipype.interfaces.utility import Merge

from ours_neuro.interfaces import ApplyModel, BoldFeatures, SplitHalfPCA, StackImages, Verdicts
from ours_neuro.workflows import init_group_wf
from tests.support import cohort, outliers, read_outliers, save_maps, save_runs

EXAMPLES = Path(__file__).resolve().parents[2] / "workflows"


@pytest.fixture
def files(tmp_path):
    maps, faults = cohort(22)
    maps[[2, 21]] = faults.units(maps[[2, 21]], 50)
    return list(map(str, save_maps(maps, tmp_path / "maps")))


@pytest.fixture(autouse=True)
def quick_polls():
    gc.freeze()  # MultiProc collects garbage at every poll, and would search all earlier tests'


@pytest.mark.parametrize("plugin", ["Linear", "MultiProc"])
def test_only_what_a_change_touches_is_rerun(files, tmp_path, plugin):
    def run(alpha):
        workflow = init_group_wf(out_dir=tmp_path / "out", n_splits=20, alpha=alpha)
        workflow.base_dir = tmp_path / "work"
        workflow.config["execution"]["poll_sleep_duration"] = 0.1
        workflow.inputs.inputnode.in_files = files[:20]
        workflow.run(plugin)
        made = (tmp_path / "work/group_wf").glob("*/**/*.*")
        kinds = (".npz", ".gz", ".html", ".tsv")
        return {p: p.stat().st_mtime_ns for p in made if p.suffix in kinds}

    first = run(0.05)
    assert outliers(read_outliers(tmp_path / "out")) == [2]
    assert run(0.05) == first
    rerun = {path for path, time in run(0.01).items() if first.get(path) != time}
    nodes = {path.relative_to(tmp_path / "work/group_wf").parts[0] for path in rerun}
    assert nodes == {"verdicts", "maps", "report"}


def test_group_example_then_a_map_node_of_new_scans(files, tmp_path):
    new = [str(Path(file).rename(tmp_path / Path(file).name)) for file in files[20:]]
    subprocess.run(
        [sys.executable, EXAMPLES / "group_level.py", tmp_path / "maps", tmp_path], check=True
    )
    interface = ApplyModel(model=tmp_path / "derivatives/group/model.npz")
    node = MapNode(interface, "in_files", "apply", base_dir=tmp_path)
    node.inputs.in_files = [[file] for file in new]
    assert node.run().outputs.outlier_files == [[], new[1:]]


def test_kept_images_go_on_to_the_second_level(eight_people, tmp_path):
    script = EXAMPLES / "first_to_second_level.py"
    subprocess.run([sys.executable, script, eight_people, tmp_path], check=True)
    table = read_outliers(tmp_path / "quality")
    assert table.id[table.score.argmax()].startswith(("sub-03_ses-2", "sub-06_ses-1"))
    assert outliers(table)
    assert (tmp_path / f"group_z_of_{16 - len(outliers(table))}_maps.nii.gz").exists()


def test_interfaces_wired_by_hand_need_no_configuration(files, tmp_path):
    stack, fit = Node(StackImages(in_files=files), "stack"), Node(SplitHalfPCA(n_splits=20), "fit")
    workflow = Workflow("own", tmp_path)
    workflow.connect(stack, "stack", fit, "stack")
    workflow.connect(fit, "model", Node(Verdicts(), "verdicts"), "model")
    workflow.run()
    assert outliers(read_outliers(tmp_path / "own/verdicts/out")) == [2, 21]


def test_sidecars_of_feature_maps_survive_in_a_workflow_wired_by_hand(tmp_path):
    (tmp_path / "c.tsv").write_text("framewise_displacement\n" + "0.25\n" * 30)
    features = MapNode(BoldFeatures(confounds=str(tmp_path / "c.tsv")), "bold", "features")
    features.inputs.bold = list(map(str, save_runs(tmp_path, 8)))
    merge, stack = Node(Merge(1, ravel_inputs=True), "merge"), Node(StackImages(), "stack")
    fit, workflow = Node(SplitHalfPCA(n_splits=10), "fit"), Workflow("own", tmp_path)
    workflow.connect(features, "feature_maps", merge, "in1")
    workflow.connect(merge, "out", stack, "in_files")
    workflow.connect(stack, "stack", fit, "stack")
    workflow.connect(fit, "model", Node(Verdicts(), "verdicts"), "model")
    workflow.run()
    assert set(read_outliers(tmp_path / "own/verdicts/out").mean_fd) == {0.25}


def test_a_misspelt_input_is_refused():
    with pytest.raises(ValueError, match="alhpa"):
        init_group_wf(alhpa=0.1)


def test_the_report_has_pictures_of_all_that_the_published_rule_flags(tmp_path):
    workflow = init_group_wf(out_dir=tmp_path / "out", n_splits=20, rule="published")
    workflow.base_dir = tmp_path / "work"
    workflow.inputs.inputnode.in_files = list(map(str, save_maps(cohort(40)[0], tmp_path)))
    workflow.run()
    page = (tmp_path / "out/report.html").read_text()
    assert page.count("<figcaption>This scan") == len(outliers(read_outliers(tmp_path / "out"))) > 8
