"""How often clean cohorts and clean new scans are flagged, and where lesions' z-maps peak."""

import os
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from planting import BUDGET, Cohort, judge, simulated
from threadpoolctl import threadpool_limits

from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.detection.apply import measure_new
from ours_neuro.detection.covariates import Study
from ours_neuro.detection.maps import row_maps
from ours_neuro.simulation.faults import Faults

COHORTS = {20: 60, 50: 30, 109: 20, 300: 6}  # by size, how many
N_NEW, N_VOXELS = 10, 6000
FIRST_SEED = 10 * int(os.environ.get("FIRST_SEED", 100))


def clean_cohort(job):
    name, size, seed = job
    threadpool_limits(1)
    both = simulated(name, np.random.default_rng(seed), size + N_NEW, N_VOXELS)
    model = Cohort(both.maps[:size], both.brain).fit(n_splits=50)
    matrix = ArrayMatrix(Cohort(both.maps[size:], both.brain).stack(model.kind.places)[0])
    new = measure_new(model, matrix, Study(), np.zeros(size, bool), BUDGET)
    return judge(model, model.rows).category, judge(model, new).category, model.rows.subgroups.max()


def localisation():
    inside = []
    for seed in range(FIRST_SEED, FIRST_SEED + 10):
        rng = np.random.default_rng(seed)
        cohort = simulated("plain", rng)
        faults = Faults.for_cohort(cohort.brain, cohort.maps, rng)
        balls = [faults.ball() for _ in range(6)]
        for row, ball in enumerate(balls):
            cohort.maps[row] = faults.lesion(cohort.maps[row], 3 + row, ball)
        model, (values, layout) = cohort.fit(), cohort.stack()
        found = np.flatnonzero(judge(model, model.rows).category[: len(balls)] == "outlier")
        maps = row_maps(model, model.rows, ArrayMatrix(values), found, BUDGET)
        for row, each in zip(found, maps, strict=True):
            inside.append(balls[row].ravel("F")[layout.mask][np.abs(each.od_z).argmax()])
    print(f"The OD z-map peaks inside {sum(inside)} of the {len(inside)} lesions found")


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        for name in "plain", "heavy-tailed", "skewed", "multi-site":
            for size, count in COHORTS.items():
                jobs = [(name, size, FIRST_SEED + seed) for seed in range(count)]
                own, new, subgroups = map(np.array, zip(*pool.map(clean_cohort, jobs), strict=True))
                print(
                    f"{name}, {size} maps: {np.mean(own == 'outlier'):.1%} outliers and "
                    f"{np.mean(own == 'extreme'):.1%} extreme; {(own == 'outlier').any(1).sum()} "
                    f"of {count} cohorts have an outlier and {np.sum(subgroups > 1)} subgroups; "
                    f"{np.mean(new == 'outlier'):.1%} of new scans are outliers"
                )
    localisation()
