"""How often clean cohorts and clean new scans are flagged, and where lesions' z-maps peak."""

import numpy as np
from planting import BUDGET, Cohort, judge, simulated

from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.detection.apply import measure_new
from ours_neuro.detection.covariates import Study
from ours_neuro.detection.maps import row_maps
from ours_neuro.simulation.faults import Faults

COHORTS = {20: 100, 50: 60, 109: 40, 500: 8}
N_NEW, N_VOXELS, FIRST_SEED = 10, 6000, 1000


def outliers(model, findings):
    return judge(model, findings).category == "outlier"


def clean_rates(size, heavy_tails):
    own, new = [], []
    for seed in range(FIRST_SEED, FIRST_SEED + COHORTS[size] // (1 + heavy_tails)):
        both = simulated(np.random.default_rng(seed), size + N_NEW, N_VOXELS, heavy_tails)
        model = Cohort(both.maps[:size], both.brain).fit(n_splits=50)
        own.append(outliers(model, model.rows))
        matrix = ArrayMatrix(both.matrix()[size:])
        new.append(
            outliers(model, measure_new(model, matrix, Study(), np.zeros(size, bool), BUDGET))
        )
    print(
        f"I = {size}, heavy tails {heavy_tails}: {np.any(own, axis=1).sum()} of {len(own)} cohorts "
        f"have an outlier; {np.mean(own):.2%} of their scans, {np.mean(new):.2%} of new scans"
    )


def localisation():
    inside = []
    for seed in range(FIRST_SEED, FIRST_SEED + 20):
        rng = np.random.default_rng(seed)
        cohort = simulated(rng)
        faults = Faults.for_cohort(cohort.brain, cohort.maps, rng)
        balls = [faults.ball() for _ in range(6)]
        for row, ball in enumerate(balls):
            cohort.maps[row] = faults.lesion(cohort.maps[row], 3 + row, ball)
        model = cohort.fit()
        found = np.flatnonzero(outliers(model, model.rows)[: len(balls)])
        maps = row_maps(model, model.rows, ArrayMatrix(cohort.matrix()), found, BUDGET)
        for row, each in zip(found, maps, strict=True):
            inside.append(balls[row].T[cohort.brain.mask.T][np.abs(each.od_z).argmax()])
    print(f"The OD z-map peaks inside {sum(inside)} of the {len(inside)} lesions found")


if __name__ == "__main__":
    for heavy_tails in False, True:
        for size in COHORTS:
            clean_rates(size, heavy_tails)
    localisation()
