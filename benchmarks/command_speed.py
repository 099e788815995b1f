"""The whole command on 109 .nii.gz files, beside a process that only loads them with nilearn."""

import subprocess
import sys
import tempfile
from pathlib import Path

from engine_speed import best_of

from ours_neuro.analysis.demo import write_demo_cohort

LOAD = """import sys
from nilearn.maskers import NiftiMasker
NiftiMasker(sys.argv[1]).fit_transform(sys.argv[2:])"""


def seconds(*words):
    return best_of(
        3, lambda: subprocess.run([sys.executable, *words], check=True, capture_output=True)
    )


with tempfile.TemporaryDirectory() as name:
    files, _ = write_demo_cohort(Path(name, "maps"), seed=0)
    command = "-m", "ours_neuro", "images", *files, "-o", f"{name}/out"
    bare, full = seconds(*command, "--no-report", "--maps", "none"), seconds(*command)
    load = seconds("-c", LOAD, f"{name}/out/group/desc-analysis_mask.nii.gz", *files)
print(f"nilearn's load {load:.2f} s; the command {bare:.2f} s ({bare / load:.2f}x)")
print(f"with flagged maps and the report {full:.2f} s ({full / bare:.2f}x the bare command)")
