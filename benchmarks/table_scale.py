"""How the time of `table` grows with ten times the rows, and with ten times the columns."""

import tempfile
from pathlib import Path

import numpy as np
from command_speed import seconds, write_table

with tempfile.TemporaryDirectory() as scratch:
    folder, times = Path(scratch), {}
    for shape in (5000, 20), (5000, 200), (50_000, 200):
        write_table(folder, np.random.default_rng(0), *shape)
        words = ["-m", "ours_neuro", "table", folder / "table.tsv", "-o", folder / "out"]
        times[shape] = seconds(words, folder / "out")[0]
for shape, each in times.items():
    print(f"{shape[0]:,} x {shape[1]}: {each:.0f} s, {each / times[5000, 200]:.1f}x")
