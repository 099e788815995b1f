#!/usr/bin/env bash
# Install every dependency at its lower bound, and run the demo, the BIDS App and the format tests.
set -euo pipefail
repository=$PWD
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
"${PYTHON:-python3}" -m venv env
env/bin/python - "$repository/pyproject.toml" >oldest.txt <<'END'
import sys, tomllib
with open(sys.argv[1], "rb") as file:
    print("\n".join(tomllib.load(file)["project"]["dependencies"]).replace(">=", "=="))
END
git clone -q "$repository" source
env/bin/pip install -q -r oldest.txt ./source
env/bin/ours-neuro demo out --scheduler processes | grep "Found 7 of 7"
env/bin/python source/bids_examples/make_examples.py examples
env/bin/ours-neuro examples/fmriprep app group --n-splits 20 --participant-label 0{1..8} | grep -P "sub-03_ses-2\S+ +outlier"
env/bin/pip install -q pytest
(cd source && ../env/bin/pytest -q tests/inputs/test_formats.py tests/inputs/test_images.py)
env/bin/python -c "from ours_neuro import SplitHalfDetector; import nilearn.maskers, dask_jobqueue, h5py"
