"""Compare the solvers for large cohorts with the exact one, on 1,000 maps with planted faults."""

import tempfile
import time
from pathlib import Path

import nibabel as nib
import numpy as np

from ours_neuro.analysis.images import plan_images
from ours_neuro.options import FitOptions, OutputOptions, Settings
from ours_neuro.simulation.cohorts import Brain, simulate_maps
from ours_neuro.simulation.faults import Faults

STRENGTHS = {
    "noise": 1,
    "units": 10,
    "sign_flip": 1,
    "lesion": 6,
    "stripes": 1,
    "misregistration": 8,
}
# The fault and the strength of each of the first rows. Every fault is planted four times.
PLANTED = 4 * list(STRENGTHS.items())


def write_cohort(path):
    """Write the simulated maps, with their faults, as one 4D image."""
    rng = np.random.default_rng(1)
    brain = Brain.with_voxels(32_768)
    maps = np.array(list(simulate_maps(brain, 1000, rng)))
    faults = Faults.for_cohort(brain, maps, rng)
    for row, (fault, strength) in enumerate(PLANTED):
        maps[row] = getattr(faults, fault)(maps[row], strength)
    nib.Nifti1Image(np.moveaxis(maps, 0, -1), brain.affine).to_filename(path)


def timed_analysis(path, solver, out_dir):
    """Return the outcome of analysing the image with this solver, and the seconds that it took."""
    settings = Settings(
        fit=FitOptions(n_splits=200, solver=solver),
        output=OutputOptions(maps="none", report=False),
    )
    start = time.perf_counter()
    outcome = plan_images([path], settings).run(out_dir)
    return outcome, time.perf_counter() - start


def _r2_matrices(model, n_components):
    """Return the median R² of the scores and the loadings, ``(2, n_components, n_components)``."""
    reproducibility = model.reproducibility
    _, score_medians, _ = reproducibility.score_r2
    _, loading_medians, _ = reproducibility.loading_r2
    return np.array([score_medians, loading_medians])[:, :n_components, :n_components]


def describe_agreement(outcome, exact):
    """Return in words how near an outcome is to that of the exact solver, and what it found."""
    model = outcome.results.model
    exact_model = exact.results.model
    n_shared = min(model.n_components, exact_model.n_components)
    r2_error = np.abs(_r2_matrices(model, n_shared) - _r2_matrices(exact_model, n_shared)).max()

    od = model.rows.medians["od"]
    exact_od = exact_model.rows.medians["od"]
    rank_correlation = np.corrcoef(od.argsort().argsort(), exact_od.argsort().argsort())[0, 1]

    is_outlier = outcome.verdicts.category == "outlier"
    n_different = np.sum(is_outlier != (exact.verdicts.category == "outlier"))
    n_faults = len(PLANTED)
    return (
        f"{model.n_components} kept, R² within {r2_error:.4f}; "
        f"OD ranks {rank_correlation:.4f}, ratio {np.median(od / exact_od):.3f}; "
        f"{is_outlier[:n_faults].sum()} of {n_faults} faults, "
        f"{is_outlier[n_faults:].sum()} false alarms, {n_different} verdicts differ"
    )


def main():
    """Print a line for each solver."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "stack.nii")
        write_cohort(path)
        analyses = {
            solver: timed_analysis(path, solver, Path(folder, solver))
            for solver in ("exact", "randomized", "sketch")
        }

    exact, exact_seconds = analyses["exact"]
    for solver, (outcome, seconds) in analyses.items():
        agreement = describe_agreement(outcome, exact)
        print(f"{solver}: {seconds / exact_seconds:.2f}x the time; {agreement}")


if __name__ == "__main__":
    main()
