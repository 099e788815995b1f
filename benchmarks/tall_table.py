"""Time and peak memory of `table` on 50,000 x 200: python tall_table.py [flags]"""

import resource
import subprocess
import sys
import tempfile
import time

import numpy as np

rng = np.random.default_rng(0)
X = rng.normal(size=(50_000, 5)) @ rng.normal(size=(5, 200)) + rng.normal(size=(50_000, 200))
with tempfile.TemporaryDirectory() as folder:
    header = "\t".join(f"m{number}" for number in range(200))
    np.savetxt(f"{folder}/t.tsv", X, "%.5g", "\t", header=header, comments="")
    start = time.perf_counter()
    command = [
        sys.executable,
        "-m",
        "ours_neuro",
        "table",
        f"{folder}/t.tsv",
        "-o",
        f"{folder}/out",
    ]
    subprocess.run([*command, *sys.argv[1:]], check=True)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024
print(f"{time.perf_counter() - start:.0f} s, peak {peak:.0f} MiB")
