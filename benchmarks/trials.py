"""List the scoreboard's trials. A trial yields samples, in which the truth of each row is known."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import sweeps
from cohorts import (
    CONTRASTS,
    REAL_MAPS,
    REAL_TABLES,
    Maps,
    connectome_sample,
    real_maps,
    real_series,
    real_table,
    simulated,
    table_of,
    table_sample,
)
from planting import FAULT_SETS, planted_maps, planted_series, planted_table
from rated import BASELINES, WITH_SITES, rated_samples
from steadiness import many_studies, without_some
from sweeps import N_VOXELS, SWEPT_FAULTS

from ours_neuro.preparation.covariates import Study
from ours_neuro.simulation.cohorts import simulate_visits

# The rule was developed on the seeds below 100, so the published figures start there.
FIRST_SEED = int(os.environ.get("FIRST_SEED", 100))
# The real cohorts whose verdicts are compared after 5% of their scans have left, and how often.
_N_DRAWS_BY_COHORT = {
    **dict.fromkeys([*CONTRASTS, "t1_slabs", "wager2008", "sudmex", "rpn_rest"], 6),
    **dict.fromkeys(["AOMIC FreeSurfer", "AOMIC T1w", "IXI", "MR-ART"], 6),
    "adhd200 BOLD": 1,
}

# The clean simulated cohorts, as ``clean_samples`` names them.
_CLEAN_COHORTS = (
    "plain",
    "plain table",
    "plain table of 4",
    "heavy-tailed",
    "skewed",
    "multi-site",
    "three visits",
)
# How many clean cohorts of each size are simulated. Each size gets 400 to 600 scans in all.
_N_SEEDS_BY_SIZE = {20: 20, 50: 8, 109: 4, 300: 2}
# The cohorts of maps in which faults are planted, and how many seeds each gets. A cohort's
# position here is part of its seeds, so add new ones at the end.
_N_SEEDS_BY_COHORT = {
    "plain": 3,
    "skewed": 2,
    "t1_slabs": 1,
    "sudmex": 2,
    "sudmex table": 1,
    "wager2008": 1,
    "vbm20": 1,
    **dict.fromkeys(CONTRASTS, 1),
}


@dataclass(frozen=True)
class Trial:
    """One job of the scoreboard. Trials that differ only in their seed are pooled in its tables.

    Attributes
    ----------
    section : str
        The table of the scoreboard that the trial belongs to.
    name : str
        The cohort or the sweep, as it is printed.
    point : str or int
        The point along the sweep, or the variant of the cohort, such as its size.
    samples : callable
        Yields the trial's samples. It is sent to a worker, so it must pickle.
    """

    section: str
    name: str
    point: object
    samples: Callable


def untouched_samples(name):
    """Yield a real cohort as it is."""
    if name in REAL_TABLES:
        yield table_sample(real_table(name))
    elif name in ("rpn_rest", "retest"):
        yield connectome_sample(real_series(name))
    else:
        yield real_maps(name).sample()


def clean_samples(name, n_rows, seed):
    """Yield a simulated cohort without faults. The "plain" cohorts are the Gaussian ones."""
    rng = np.random.default_rng(seed)
    if name == "plain table":
        yield _gaussian_table(rng, n_rows, n_columns=20)
    elif name == "plain table of 4":
        yield _gaussian_table(rng, n_rows, n_columns=4)
    elif name == "three visits":
        yield _three_visits(rng, n_people=n_rows // 3)
    elif name == "plain, finer":
        yield simulated("plain", rng, n_maps=n_rows, n_voxels=8 * N_VOXELS).sample()
    else:
        yield simulated(name, rng, n_maps=n_rows, n_voxels=N_VOXELS).sample()


def _gaussian_table(rng, n_rows, n_columns):
    """Return the sample of a table whose columns share three factors."""
    shared = rng.normal(size=(n_rows, 3)) @ rng.normal(size=(3, n_columns))
    values = 20 + 0.6 * shared + rng.normal(size=(n_rows, n_columns))
    return table_sample(table_of(values))


def _three_visits(rng, n_people):
    """Return the sample of three grey-matter maps of each person, with who is who."""
    anatomies = simulated("skewed", rng, n_maps=n_people, n_voxels=N_VOXELS)
    maps = []
    for anatomy in anatomies.maps:
        maps.extend(simulate_visits(anatomy, anatomies.brain, n_visits=3, rng=rng))

    sample = Maps(np.array(maps), anatomies.brain).sample()
    people = np.arange(len(maps)) // 3
    return replace(sample, study=Study(groups=people, people=list(map(str, people))))


def _seeds(n_seeds):
    return range(FIRST_SEED, FIRST_SEED + n_seeds)


def _rated_trials():
    for name in BASELINES:
        yield Trial("rated", name, "as it is", partial(rated_samples, name))
        if name in WITH_SITES:
            samples = partial(rated_samples, name, adjust_site=True)
            yield Trial("rated", name, "--adjust site", samples)


def _untouched_trials():
    for name in *REAL_MAPS, "sudmex", "retest", *REAL_TABLES:
        if name not in BASELINES:
            yield Trial("untouched", name, "", partial(untouched_samples, name))


def _steadiness_trials():
    for name, n_draws in _N_DRAWS_BY_COHORT.items():
        samples = partial(without_some, name, untouched_samples, n_draws, seed=FIRST_SEED)
        yield Trial("steadiness", name, "", samples)


def _clean_trials():
    """Yield the trials of the clean cohorts. Each size has different seeds."""
    for name, (n_rows, n_seeds) in product(_CLEAN_COHORTS, _N_SEEDS_BY_SIZE.items()):
        for seed in _seeds(n_seeds):
            samples = partial(clean_samples, name, n_rows, seed=1000 * seed + n_rows)
            yield Trial("clean", name, n_rows, samples)

    for seed in _seeds(8):
        yield Trial("clean", "plain, finer", 109, partial(clean_samples, "plain, finer", 109, seed))
    for (stride, words), seed in product([(2, "second"), (3, "third")], _seeds(3)):
        name = f"13 studies, every {words} voxel"
        yield Trial("clean", name, 300, partial(many_studies, stride, seed))


def _planted_trials():
    """Yield the trials with planted faults. The four contrasts of woo2014 are pooled."""
    for position, (name, n_seeds) in enumerate(_N_SEEDS_BY_COHORT.items()):
        printed_name = "woo2014" if name in CONTRASTS else name
        for set_name, seed in product(FAULT_SETS, _seeds(n_seeds)):
            samples = partial(planted_maps, name, set_name, seed=100 * seed + position)
            yield Trial("planted", printed_name, set_name, samples)

    for seed in _seeds(4):
        for name in "AOMIC FreeSurfer", "AOMIC T1w", "AOMIC BOLD", "IXI":
            yield Trial("planted", name, "gross", partial(planted_table, name, seed))
        yield Trial("planted", "rpn_rest", "gross", partial(planted_series, "rpn_rest", seed))


class _Sweep(NamedTuple):
    """A function of sweeps.py, and where it is run."""

    # The name that is printed.
    name: str
    # Takes a point and a seed, and yields samples.
    samples: Callable
    # The values of what is swept.
    points: tuple
    # How many times each point is run.
    n_seeds: int


def _sweeps():
    """Yield the sweeps, in the order in which they are printed."""
    percents = (1, 5, 10, 15, 20, 25, 30, 35, 40, 45)
    for fault in *SWEPT_FAULTS, "each its own shift", "batch":
        yield _Sweep(f"% {fault}", partial(sweeps.by_faulty_share, fault), percents, n_seeds=1)
    for fault in "sign_flip", "misregistration", "units":
        samples = partial(sweeps.by_sites, fault)
        yield _Sweep(f"sites, {fault}", samples, (1, 2, 3, 4, 6, 12), n_seeds=1)

    yield _Sweep("scans", sweeps.by_scans, (8, 10, 14, 20, 30, 50, 100, 200), n_seeds=2)
    yield _Sweep("voxels", sweeps.by_voxels, (1000, 2000, 4000, 12_000, 40_000), n_seeds=2)
    yield _Sweep("% lost", sweeps.by_lost_share, (20, 25, 30, 40), n_seeds=3)
    yield _Sweep("lesion masks", sweeps.by_lesion_masks, (20, 50, 150), n_seeds=2)
    yield _Sweep("columns", sweeps.by_columns, (5, 20, 100, 500, 999, 1000, 3000), n_seeds=3)
    yield _Sweep("% left-handed", sweeps.by_level_share, (1, 2, 3, 5, 10, 20, 50), n_seeds=3)


def _sweep_trials():
    for sweep in _sweeps():
        for point, seed in product(sweep.points, _seeds(sweep.n_seeds)):
            yield Trial("sweeps", sweep.name, point, partial(sweep.samples, point, seed))


def all_trials():
    """Return every trial of the scoreboard. No data are made until a trial's samples are read."""
    return [
        *_rated_trials(),
        *_untouched_trials(),
        *_steadiness_trials(),
        *_planted_trials(),
        *_clean_trials(),
        *_sweep_trials(),
    ]
