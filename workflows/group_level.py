"""Check a folder of maps: python group_level.py MAPS OUT"""

import sys
from pathlib import Path

from ours_neuro.workflows import init_group_wf

if __name__ == "__main__":
    maps, out = (Path(argument).absolute() for argument in sys.argv[1:])
    workflow = init_group_wf(out_dir=out / "derivatives", n_procs=2)
    workflow.base_dir = out / "work"
    workflow.inputs.inputnode.in_files = sorted(map(str, maps.glob("*.nii*")))
    workflow.run()
