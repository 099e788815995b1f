"""Time OGK beside R's robustbase, and time the forward search. This needs Rscript."""

import subprocess

import numpy as np
from engine_speed import best_of

from ours_neuro import forward_search, ogk

# An R program that prints the seconds that covOGK takes on a matrix of the same size as ours.
COVOGK = """library(robustbase); X <- matrix(rnorm(50000), 1000)
cat(system.time(covOGK(X, sigmamu = scaleTau2))[["elapsed"]])"""


def main():
    """Print the times of both methods."""
    rng = np.random.default_rng(100)
    ours = best_of(3, lambda: ogk(rng.normal(size=(1000, 50))))
    theirs = float(subprocess.check_output(["Rscript", "-e", COVOGK]))
    print(f"OGK at 1,000 x 50: {ours:.2f} s, covOGK {theirs:.2f} s ({theirs / ours:.1f}x)")

    seconds = best_of(1, lambda: forward_search(rng.normal(size=(5000, 10))))
    print(f"Forward search at 5,000 x 10: {seconds:.1f} s")


if __name__ == "__main__":
    main()
