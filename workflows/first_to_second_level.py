"""Screen first-level maps before the second level: python first_to_second_level.py FMRIPREP OUT

The first and second levels stand for your own nodes; only the `screen` workflow is ours. Nipype
runs each of the two functions from its source alone, so each imports what it needs.
"""

import sys
from pathlib import Path

from nipype import Function, MapNode, Node, Workflow

from ours_neuro.workflows import init_group_wf


def first_level(bold: str) -> str:
    """Fit a block design to one run, and return the path of the task's effect map."""
    from pathlib import Path

    import pandas as pd
    from nilearn.glm.first_level import FirstLevelModel

    events = pd.DataFrame({"onset": [10, 50, 90], "duration": 20, "trial_type": "task"})
    mask = bold.replace("desc-preproc_bold", "desc-brain_mask")
    model = FirstLevelModel(t_r=2, mask_img=mask, noise_model="ols").fit(bold, events)

    path = Path(Path(bold).name.replace("_bold", "_statmap")).absolute()
    model.compute_contrast("task", output_type="effect_size").to_filename(path)
    return str(path)


def second_level(maps: list[str], out: str) -> None:
    """Write the z-map of a one-sample test of the maps into the folder ``out``."""
    import pandas as pd
    from nilearn.glm.second_level import SecondLevelModel
    from nilearn.image import math_img

    model = SecondLevelModel(mask_img=math_img("a != 0", a=maps[0]))
    model.fit(maps, design_matrix=pd.DataFrame({"mean": [1] * len(maps)}))
    model.compute_contrast("mean").to_filename(f"{out}/group_z_of_{len(maps)}_maps.nii.gz")


if __name__ == "__main__":
    fmriprep, out = (Path(argument).absolute() for argument in sys.argv[1:])

    first = MapNode(
        Function(function=first_level, output_names="effect"), iterfield="bold", name="first_level"
    )
    first.inputs.bold = sorted(map(str, fmriprep.glob("sub-*/**/*desc-preproc_bold.nii.gz")))
    screen = init_group_wf("screen", out_dir=out / "quality")
    second = Node(Function(function=second_level), name="second_level")
    second.inputs.out = str(out)

    workflow = Workflow("analysis", base_dir=out / "work")
    workflow.connect(first, "effect", screen, "inputnode.in_files")
    workflow.connect(screen, "outputnode.kept_files", second, "maps")
    workflow.run()
