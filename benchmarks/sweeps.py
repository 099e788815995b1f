"""The scoreboard's sweeps, each of which varies one property of a cohort with planted faults.

They show whether the rule breaks down suddenly somewhere along that property. Each function takes
a point along its sweep and a seed, and yields samples.
"""

from dataclasses import replace

import numpy as np
from cohorts import Maps, all_sound, simulated, table_of, table_sample

from ours_neuro.simulation.cohorts import Brain
from ours_neuro.simulation.faults import Faults

# The size of most simulated brains on the scoreboard. It is small, because there are hundreds of
# fits.
N_VOXELS = 4000
# The strength of each fault in the sweeps. All are gross, so that a miss is due to what is swept.
SWEPT_FAULTS = {
    "sign_flip": 1,
    "misregistration": 10,
    "cut_field_of_view": 0.25,
    "units": 100,
    "noise": 2,
}


def _with_faults(cohort, faults, rng, same_shift=True):
    """Plant the named faults in the cohort's first rows, in place, and return its sample.

    With ``same_shift``, all the misregistered maps are shifted in the same direction.
    """
    planter = Faults.for_cohort(cohort.brain, cohort.maps, rng)
    truth = all_sound(len(cohort.maps))
    for row, fault in enumerate(faults):
        if same_shift and fault == "misregistration":
            planter = replace(planter, rng=np.random.default_rng(0))
        cohort.maps[row] = getattr(planter, fault)(cohort.maps[row], SWEPT_FAULTS[fault])
        truth[row] = fault
    return cohort.sample(truth)


def by_faulty_share(fault, percent, seed):
    """Yield 100 maps, of which ``percent`` have the same fault.

    ``fault`` is one of ``SWEPT_FAULTS``, "each its own shift" or "batch".
    """
    rng = np.random.default_rng(seed)
    name = "plain" if fault in ("sign_flip", "noise") else "skewed"
    cohort = simulated(name, rng, n_maps=100, n_voxels=N_VOXELS)

    if fault in SWEPT_FAULTS:
        yield _with_faults(cohort, [fault] * percent, rng)
    elif fault == "each its own shift":
        yield _with_faults(cohort, ["misregistration"] * percent, rng, same_shift=False)
    else:
        planter = Faults.for_cohort(cohort.brain, cohort.maps, rng)
        cohort.maps[:percent] = planter.shared_artefact(cohort.maps[:percent], strength=2)
        truth = all_sound(len(cohort.maps))
        truth[:percent] = fault
        yield cohort.sample(truth)


def by_sites(fault, n_sites, seed):
    """Yield 120 grey-matter maps from ``n_sites`` sites, of which six have the fault."""
    rng = np.random.default_rng(seed)
    cohort = simulated("multi-site", rng, n_maps=120, n_voxels=N_VOXELS, n_sites=n_sites)
    yield _with_faults(cohort, [fault] * 6, rng)


def by_scans(n_maps, seed):
    """Yield three cohorts of ``n_maps`` contrast maps, with one fault in each cohort."""
    rng = np.random.default_rng(seed)
    for fault in "sign_flip", "cut_field_of_view", "units":
        cohort = simulated("plain", rng, n_maps=n_maps, n_voxels=N_VOXELS)
        yield _with_faults(cohort, [fault], rng)


def by_voxels(n_voxels, seed):
    """Yield 50 grey-matter maps of ``n_voxels`` voxels, with each of ``SWEPT_FAULTS`` once."""
    rng = np.random.default_rng(seed)
    cohort = simulated("skewed", rng, n_maps=50, n_voxels=n_voxels)
    yield _with_faults(cohort, list(SWEPT_FAULTS), rng)


def by_lost_share(percent, seed):
    """Yield 40 maps that each lack a little of the brain's edge. The first lacks ``percent``."""
    rng = np.random.default_rng(seed)
    n_maps = 40
    cohort = simulated("plain", rng, n_maps=n_maps, n_voxels=N_VOXELS)
    mask = cohort.brain.mask
    radii = np.linalg.norm(np.indices(mask.shape).T / mask.shape - 0.5, axis=-1).T

    # A sound map lacks about 3%, and at most 10%.
    sound_shares = np.minimum(rng.lognormal(-3.5, 0.7, n_maps - 1), 0.1)
    for values, lost_share in zip(cohort.maps, [percent / 100, *sound_shares], strict=True):
        uneven_radii = radii + 0.05 * cohort.brain.smooth_field(40, rng)
        values[uneven_radii > np.quantile(uneven_radii[mask], 1 - lost_share)] = 0

    truth = all_sound(n_maps)
    truth[0] = "cut_field_of_view"
    yield cohort.sample(truth)


def by_lesion_masks(n_maps, seed):
    """Yield ``n_maps`` binary lesion masks, of which one is empty and one is inverted."""
    rng = np.random.default_rng(seed)
    brain = Brain.with_voxels(N_VOXELS)
    planter = Faults(brain, spread=1, rng=rng)
    maps = np.float32([planter.ball(rng.uniform(15, 35)) & brain.mask for _ in range(n_maps)])
    truth = all_sound(n_maps)

    maps[0] = 0
    truth[0] = "empty"
    maps[1] = brain.mask * (1 - maps[1])
    truth[1] = "inverted"
    yield Maps(maps, brain).sample(truth)


def by_columns(n_columns, seed):
    """Yield a table of thicknesses and volumes, with two faults among the small thicknesses."""
    rng = np.random.default_rng(seed)
    n_rows = 60
    n_thicknesses = max(3, 3 * n_columns // 10)
    thicknesses = rng.normal(2.5, 0.15, (n_rows, n_thicknesses))
    volumes = rng.normal(5000, 500, (n_rows, n_columns - n_thicknesses))
    truth = all_sound(n_rows)

    thicknesses[7, 1] *= 3
    truth[7] = "slip"
    thicknesses[9] += 1
    truth[9] = "failed part"
    yield table_sample(table_of(np.hstack([thicknesses, volumes])), truth)


def by_level_share(percent, seed):
    """Yield a mixed table, in which about ``percent`` are left-handed and as many smoke.

    Those two columns are unrelated to the rest. In row 0 the care contradicts the stage of the
    illness, and in row 1 the hand is misspelt.
    """
    rng = np.random.default_rng(seed)
    n_rows = 300
    share = percent / 100
    stage = np.append(0, rng.integers(3, size=n_rows - 1))
    columns = {
        "stage": np.array(["well", "mild", "severe"])[stage],
        "care": np.array(["home", "clinic", "ward"])[stage],
        "memory": 30 - 8 * stage + rng.normal(size=n_rows),
        "hand": rng.choice(["left", "right"], n_rows, p=[share, 1 - share]),
        "smoker": np.float64(rng.random(n_rows) < share),
    }
    truth = all_sound(n_rows)

    columns["care"][0] = "ward"
    truth[0] = "contradiction"
    columns["hand"][1] = "rihgt"
    truth[1] = "misspelt"
    yield table_sample(table_of(columns), truth)
