"""Measure how well the identity check finds wrong labels, in cohorts with repeated scans.

python people.py [WORD...] runs the cohorts that have one of the words in their name.

Each cohort is a function of a seed, which returns a sample and the person of each row. The real
cohorts ignore the seed.
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd
from cohorts import BUDGET, DATA, Maps, connectome_sample, real_maps, real_table, table_sample
from threadpoolctl import threadpool_limits

from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.identity.identity_check import IdentityCheck
from ours_neuro.inputs.people.matching import Names
from ours_neuro.preparation.covariates import Study
from ours_neuro.simulation.cohorts import Brain, simulate_anatomy, simulate_visits

# The rule was developed on the seeds below 100, so the published figures start there.
FIRST_SEED = int(os.environ.get("FIRST_SEED", 100))
# The number of trials on each cohort. It is a judgement: one trial moves a figure by under 2%.
N_SEEDS = 60


def _person_ids(n_people):
    return [f"sub-{person}" for person in range(n_people)]


@cache
def retest(seed):
    """Return the real connectomes of people who were scanned twice."""
    files = sorted(DATA.glob("retest/*.npy"))
    series = [np.load(file).T.astype(float) for file in files]
    people = np.array([file.name[:7] for file in files])  # a name starts with the person's id
    return connectome_sample(series), people


@cache
def contrasts(names, seed):
    """Return the named contrasts of woo2014, as if they were repeated scans of its 59 people."""
    cohorts = [real_maps(name) for name in names]
    maps = np.concatenate([cohort.maps for cohort in cohorts])
    return Maps(maps, cohorts[0].brain).sample(), np.tile(_person_ids(59), len(names))


@cache
def anatomy(n_visits, seed):
    """Return the simulated grey matter of 30 people from two sites, at yearly visits."""
    rng = np.random.default_rng(seed)
    brain = Brain.with_voxels(4000)
    n_people = 30
    # The generator is emptied first, so that its draws are not mixed with those of the visits.
    anatomies = list(simulate_anatomy(brain, n_people, rng, n_sites=2))

    maps = []
    for first in anatomies:
        maps.extend(simulate_visits(first, brain, n_visits, rng))
    return Maps(np.array(maps), brain).sample(), np.repeat(_person_ids(n_people), n_visits)


@cache
def volumes(n_columns, seed):
    """Return the FreeSurfer volumes of 60 of IXI's people, at three simulated yearly visits.

    People lose about 1% a year. The error of a measurement is 2% for the largest structures, and
    grows to 8% for the smallest.
    """
    rng = np.random.default_rng(seed)
    table = real_table("IXI")
    n_people = 60
    n_visits = 3

    # Only structures that have over 100 mm³ in everyone are used.
    candidates = np.flatnonzero(np.nanmin(table.values, axis=0) > 100)
    columns = rng.permutation(candidates)[:n_columns]
    rows = rng.choice(len(table.ids), n_people, replace=False)
    first = table.values[rows][:, None, columns]  # (n_people, 1, n_columns)

    error_sds = np.clip(0.02 * (8000 / np.median(first, axis=0)) ** 0.4, 0.02, 0.08)
    losses = 0.01 * rng.lognormal(0, 0.6, (n_people, 1, 1)) * np.arange(n_visits)[:, None]
    # Student's t with 6 degrees of freedom has a standard deviation of 1.22.
    errors = error_sds * rng.standard_t(6, (n_people, n_visits, len(columns))) / 1.22
    values = first * (1 - losses + errors)

    n_rows = n_people * n_visits
    visits = replace(
        table,
        names=Names([str(row) for row in range(n_rows)]),
        columns=[table.columns[column] for column in columns],
        values=values.reshape(n_rows, -1),
    )
    return table_sample(visits), np.repeat(_person_ids(n_people), n_visits)


@cache
def quality(seed):
    """Return MRIQC's measures of AOMIC's BOLD runs, of which each person has several."""
    table = real_table("AOMIC BOLD")
    return table_sample(table), np.array(table.names.people)


# Each cohort's function of a seed, and how many different cohorts are made with it.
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


def accused_scans(sample, rows, people, wrong_labels):
    """Return the scans that the identity check calls mislabelled, as positions in ``rows``.

    ``people`` has the true label of each of the rows, and ``wrong_labels`` replaces some of them,
    by position. A scan that matches nobody is not accused here: that takes a whole fit, to show
    that the scan is sound.
    """
    labels = list(people)
    for position, label in wrong_labels.items():
        labels[position] = label

    matrix = ArrayMatrix(sample.values[rows])
    identity_check = IdentityCheck.of_cohort(matrix, sample.kind, Study(people=labels), BUDGET)
    return set(identity_check.claims())


def run_trial(name, seed):
    """Mislabel a random four fifths of a cohort's people in three ways, and return what is found.

    Each way changes the last scan of one person, or those of two people.
    """
    threadpool_limits(1)
    rng = np.random.default_rng(seed)
    make_cohort, n_cohorts = COHORTS[name]
    sample, all_people = make_cohort(FIRST_SEED + seed % n_cohorts)

    ids = np.unique(all_people)
    chosen_ids = rng.permutation(ids)[: len(ids) * 4 // 5]
    rows = np.flatnonzero(np.isin(all_people, chosen_ids))
    people = all_people[rows].astype(object)
    accused = partial(accused_scans, sample, rows, people)

    scans_by_person = [np.flatnonzero(people == person) for person in chosen_ids]
    first_scans, second_scans, *_ = [scans for scans in scans_by_person if len(scans) > 1]
    first = first_scans[-1]
    second = second_scans[-1]

    accused_in_swap = accused({first: people[second], second: people[first]})
    if len(first_scans) == len(second_scans) == 2:
        # With two scans each, it cannot be told which of the two sessions was swapped.
        rightly_accused = {*first_scans, *second_scans}
    else:
        rightly_accused = {first, second}

    return {
        "cohort": name,
        "nobody accused": not accused({}),
        "swap": {first, second} <= accused_in_swap,
        "innocents beside it": bool(accused_in_swap - rightly_accused),
        "one wrong label": first in accused({first: people[second]}),
        "enrolled twice": first in accused({first: "sub-new"}),
    }


def _is_chosen(name, words):
    return not words or any(word in name for word in words)


def main(words):
    """Print the shares of the trials, for the cohorts that the words pick or for all of them."""
    chosen_names = [name for name in COHORTS if _is_chosen(name, words)]
    jobs = product(chosen_names, range(FIRST_SEED, FIRST_SEED + N_SEEDS))
    names, seeds = zip(*jobs, strict=True)
    with ProcessPoolExecutor(2) as pool:
        table = pd.DataFrame(pool.map(run_trial, names, seeds, chunksize=N_SEEDS // 2))
    print(table.groupby("cohort", sort=False).mean().to_string(float_format="{:.0%}".format))


if __name__ == "__main__":
    main(sys.argv[1:])
