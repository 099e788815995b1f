"""Wrong labels, copies and changes in real and simulated longitudinal cohorts.

python people.py [WORD...] runs the cohorts that have one of the words in their name.
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
from cohorts import BUDGET, DATA, Maps, connectome_sample, real_maps, real_table, table_sample
from threadpoolctl import threadpool_limits

from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.identity.identity_check import IdentityCheck
from ours_neuro.inputs.people.matching import Names
from ours_neuro.preparation.covariates import Study
from ours_neuro.simulation.cohorts import Brain, simulate_anatomy, simulate_visits

FIRST_SEED, N_SEEDS = int(os.environ.get("FIRST_SEED", 100)), 60


@cache
def retest(seed):
    files = sorted(DATA.glob("retest/*.npy"))
    series = [np.load(file).T.astype(float) for file in files]
    return connectome_sample(series), np.array([file.name[:7] for file in files])


@cache
def contrasts(names, seed):
    maps = [real_maps(name) for name in names]
    sample = Maps(np.concatenate([each.maps for each in maps]), maps[0].brain).sample()
    return sample, np.tile([f"sub-{n}" for n in range(59)], len(names))


@cache
def anatomy(n_visits, seed):
    rng, brain = np.random.default_rng(seed), Brain.with_voxels(4000)
    firsts = list(simulate_anatomy(brain, 30, rng, 2))
    maps = [each for first in firsts for each in simulate_visits(first, brain, n_visits, rng)]
    return Maps(np.array(maps), brain).sample(), np.repeat(
        [f"sub-{n}" for n in range(30)], n_visits
    )


@cache
def volumes(n_columns, seed):
    """Real people's FreeSurfer volumes at three visits: 1% lost a year, and errors of 2 to 8%."""
    rng, table = np.random.default_rng(seed), real_table("IXI")
    columns = np.flatnonzero(np.nanmin(table.values, axis=0) > 100)
    columns = rng.permutation(columns)[:n_columns]
    first = table.values[rng.choice(len(table.ids), 60, replace=False)][:, None, columns]
    errors = np.clip(0.02 * (8000 / np.median(first, axis=0)) ** 0.4, 0.02, 0.08)
    loss = 0.01 * rng.lognormal(0, 0.6, (60, 1, 1)) * np.arange(3)[:, None]
    values = first * (1 - loss + errors * rng.standard_t(6, (60, 3, len(columns))) / 1.22)
    names = Names(list(map(str, range(180)))), [table.columns[n] for n in columns]
    sample = table_sample(
        replace(table, names=names[0], columns=names[1], values=values.reshape(180, -1))
    )
    return sample, np.repeat([f"sub-{n}" for n in range(60)], 3)


@cache
def quality(seed):
    return table_sample(table := real_table("AOMIC BOLD")), np.array(table.names.people)


# Each is a function of a seed, and how many different cohorts it can give.
COHORTS = {
    "retest": (retest, 1),
    "woo2014 friend, rejection": (partial(contrasts, ("friend", "rejection")), 1),
    "woo2014 heat, warmth": (partial(contrasts, ("heat", "warmth")), 1),
    "woo2014 friend, heat": (partial(contrasts, ("friend", "heat")), 1),
    "woo2014 all four": (partial(contrasts, ("friend", "rejection", "heat", "warmth")), 1),
    "anatomy, 2 visits": (partial(anatomy, 2), 10),
    "anatomy, 3 visits": (partial(anatomy, 3), 10),
    "40 volumes, 3 visits": (partial(volumes, 40), N_SEEDS),
    "12 volumes, 3 visits": (partial(volumes, 12), N_SEEDS),
    "AOMIC BOLD quality": (quality, 1),
}


def accused(sample, rows, people):
    """A scan that matches nobody is accused only in a whole fit, where it is known to be sound."""
    matrix, study = ArrayMatrix(sample.values[rows]), Study(people=list(people))
    return set(IdentityCheck.of_cohort(matrix, sample.kind, study, BUDGET).claims())


def trial(name, seed):
    """On a random four fifths of the people."""
    threadpool_limits(1)
    rng, (make, n_cohorts) = np.random.default_rng(seed), COHORTS[name]
    sample, everyone = make(FIRST_SEED + seed % n_cohorts)
    chosen = rng.permutation(np.unique(everyone))[: len(set(everyone)) * 4 // 5]
    rows = np.flatnonzero(np.isin(everyone, chosen))
    people = everyone[rows].astype(object)
    scans = [own for each in chosen if len(own := np.flatnonzero(people == each)) > 1]
    first, second = scans[0], scans[1]

    def found(changes, among=rows):
        labels = people.copy()
        labels[list(changes)] = list(changes.values())
        return accused(sample, among, labels)

    swap = found({first[-1]: people[second[0]], second[-1]: people[first[0]]})
    allowed = {*first, *second} if len(first) == len(second) == 2 else {first[-1], second[-1]}
    return {
        "cohort": name,
        "nobody accused": not found({}),
        "swap": {first[-1], second[-1]} <= swap,
        "innocents beside it": bool(swap - allowed),
        "one wrong label": first[-1] in found({first[-1]: people[second[0]]}),
        "enrolled twice": first[-1] in found({first[-1]: "sub-new"}),
    }


if __name__ == "__main__":
    names = [name for name in COHORTS if any(word in name for word in sys.argv[1:] or [""])]
    jobs = [(name, seed) for name in names for seed in range(FIRST_SEED, FIRST_SEED + N_SEEDS)]
    with ProcessPoolExecutor(2) as pool:
        table = pd.DataFrame(pool.map(trial, *zip(*jobs, strict=True), chunksize=N_SEEDS // 2))
    print(table.groupby("cohort", sort=False).mean().to_string(float_format="{:.0%}".format))
