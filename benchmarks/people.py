"""Measure how well the identity check finds wrong labels, in cohorts with repeated scans.

python people.py [WORD...] runs the cohorts that have one of the words in their name.

Each cohort is a function of a seed, which returns a sample and the person of each row. The real
cohorts ignore the seed. Each design then draws a trial's scans from the cohort.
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
from ours_neuro.identity.fingerprints import fingerprints_of
from ours_neuro.identity.identity_check import IdentityCheck, person_numbers
from ours_neuro.inputs.people.matching import Names
from ours_neuro.simulation.cohorts import Brain, simulate_anatomy, simulate_visits

# The rule was developed on the seeds below 100, so the published figures start there.
FIRST_SEED = int(os.environ.get("FIRST_SEED", 100))
# The number of trials on each cohort. It is a judgement: one trial moves a figure by under 2%.
N_SEEDS = 60


def _person_ids(n_people):
    return [f"sub-{person}" for person in range(n_people)]


@cache
def retest(n_frames, seed):
    """Return the real connectomes of people who were scanned twice, from the first frames."""
    files = sorted(DATA.glob("retest/*.npy"))
    series = [np.load(file).T[:n_frames].astype(float) for file in files]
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
    "retest": (partial(retest, None), 1),
    "retest, half of each run": (partial(retest, 117), 1),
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


def accused_scans(fingerprints, people, wrong_labels):
    """Return the rows that the identity check calls mislabelled.

    ``people`` has the true label of each row, and ``wrong_labels`` replaces some of them, by row.
    A scan that matches nobody is not accused here: that takes a whole fit, to show that the scan
    is sound.
    """
    labels = [wrong_labels.get(row, person) for row, person in enumerate(people)]
    return set(IdentityCheck.of_fingerprints(fingerprints, labels, groups=None).claims())


def everyone_repeated(people, rng):
    """Return the rows of a random four fifths of the people, one person after another."""
    ids = np.unique(people)
    chosen_ids = rng.permutation(ids)[: len(ids) * 4 // 5]
    return np.concatenate([np.flatnonzero(people == person) for person in chosen_ids])


def few_repeated(people, rng):
    """Return all the rows of 10 to 15 random people, and then one row each of up to 45 others."""
    ids, n_scans = np.unique(people, return_counts=True)
    repeated_ids = rng.permutation(ids[n_scans > 1])[: rng.integers(10, 16)]
    single_ids = rng.permutation(np.setdiff1d(ids, repeated_ids))[:45]

    repeated_rows = [np.flatnonzero(people == person) for person in repeated_ids]
    single_rows = [rng.choice(np.flatnonzero(people == person)) for person in single_ids]
    return np.concatenate([*repeated_rows, single_rows])


# Each design chooses a trial's rows from a cohort's.
DESIGNS = {"everyone repeated": everyone_repeated, "few repeated": few_repeated}


def run_trial(design, name, seed):
    """Mislabel some of a cohort's scans in several ways, one at a time, and return what is found.

    Each way changes the last scan of one, two or four people.
    """
    threadpool_limits(1)
    make_cohort, n_cohorts = COHORTS[name]
    sample, all_people = make_cohort(FIRST_SEED + seed % n_cohorts)
    rows = DESIGNS[design](all_people, np.random.default_rng(seed))
    people = all_people[rows].astype(object)

    # The labels only choose the scans from which the features' scales are learnt, so one set of
    # fingerprints serves the whole trial.
    matrix = ArrayMatrix(sample.values[rows])
    fingerprints, _ = fingerprints_of(matrix, sample.kind, person_numbers(people), BUDGET)
    accused = partial(accused_scans, fingerprints, people)

    def swap(one, other):
        return {one: people[other], other: people[one]}

    scans_by_person = [np.flatnonzero(people == person) for person in dict.fromkeys(people)]
    repeated = [scans for scans in scans_by_person if len(scans) > 1]
    first, second, third, fourth = [scans[-1] for scans in repeated[:4]]

    accused_in_swap = accused(swap(first, second))
    if len(repeated[0]) == len(repeated[1]) == 2:
        # With two scans each, it cannot be told which of the two sessions was swapped.
        rightly_accused = {*repeated[0], *repeated[1]}
    else:
        rightly_accused = {first, second}

    two_swaps = swap(first, second) | swap(third, fourth)
    findings = {
        "design": design,
        "cohort": name,
        "nobody accused": not accused({}),
        "swap": {first, second} <= accused_in_swap,
        "innocents beside it": bool(accused_in_swap - rightly_accused),
        "two swaps": set(two_swaps) <= accused(two_swaps),
        "one wrong label": first in accused({first: people[second]}),
        "enrolled twice": first in accused({first: "sub-new"}),
    }
    if design == "few repeated":
        only_scan = len(rows) - 1
        findings["swap with an only scan"] = {first, only_scan} <= accused(swap(first, only_scan))
    return findings


def _is_chosen(name, words):
    return not words or any(word in name for word in words)


def main(words):
    """Print the shares of the trials, for the cohorts that the words pick or for all of them."""
    chosen_names = [name for name in COHORTS if _is_chosen(name, words)]
    jobs = product(DESIGNS, chosen_names, range(FIRST_SEED, FIRST_SEED + N_SEEDS))
    designs, names, seeds = zip(*jobs, strict=True)
    with ProcessPoolExecutor(2) as pool:
        table = pd.DataFrame(pool.map(run_trial, designs, names, seeds, chunksize=N_SEEDS // 2))
    shares = table.set_index(["design", "cohort"]).astype(float)
    shares = shares.groupby(["design", "cohort"], sort=False).mean()
    print(shares.to_string(float_format="{:.0%}".format, na_rep=""))


if __name__ == "__main__":
    main(sys.argv[1:])
