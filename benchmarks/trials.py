"""What the scoreboard runs. A trial yields samples, in which the truth of each row is known."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from cohorts import (
    CONTRASTS,
    DATA,
    REAL_MAPS,
    REAL_TABLES,
    Maps,
    connectome_sample,
    real_maps,
    real_series,
    real_table,
    simulated,
    sound,
    table_of,
    table_sample,
)
from planting import SETS, planted_maps, planted_series, planted_table

from ours_neuro.preparation.covariates import Study
from ours_neuro.simulation.cohorts import Brain, simulate_visits
from ours_neuro.simulation.faults import Faults

FIRST_SEED = int(os.environ.get("FIRST_SEED", 100))  # the rule was developed on seeds below 100
STRETCHED = "0010032|0021014|0021037|0021046|1435954|2297413|3679455|6206397|8415034"
SMALL = 4000  # voxels
SHARED_FAULTS = {
    "sign_flip": 1,
    "misregistration": 10,
    "cut_field_of_view": 0.25,
    "units": 100,
    "noise": 2,
}


@dataclass(frozen=True)
class Trial:
    section: str
    name: str
    point: object  # along a sweep, or the variant of a cohort
    samples: Callable


def rated_maps(name, adjust):
    """The truth lists the ratings that a scan has, such as "published=fail expert=pass"."""
    labels = pd.read_csv(DATA / "adhd200/labels.tsv", sep="\t", index_col=0).sort_index()
    stretched = np.where(labels.index.str.contains(STRETCHED), " stretched=fail", "")
    truth = "published=" + labels.published_qc.fillna("") + " expert=" + labels.expert_qc.fillna("")
    sample = real_maps(name).sample((truth + stretched).to_numpy(object))
    sample.study = Study({"site": labels.site.fillna("").to_numpy(str)} if adjust else {})
    yield sample


def rated_table(name, adjust):
    table = real_table(name)
    if name == "ABIDE MRIQC":
        rows = pd.read_csv(DATA / "rated/abide_mriqc_ratings.tsv", sep="\t", index_col=0)
        rows = rows.loc[table.ids]
        poor, sites = rows.filter(like="rater").mean(axis=1) < 0, rows.site
    else:
        rows = pd.read_csv(DATA / "rated/abide_phenotypes.csv", index_col="FILE_ID").loc[table.ids]
        poor, sites = rows.qc_anat_rater_3 == "fail", rows.SITE_ID
    truth = np.where(poor, "published=fail", "published=pass").astype(object)
    yield table_sample(table, truth, {"site": sites.to_numpy(str)} if adjust else {})


def untouched(name):
    if name in REAL_TABLES:
        yield table_sample(real_table(name))
    elif name in ("rpn_rest", "retest"):
        yield connectome_sample(real_series(name))
    else:
        yield real_maps(name).sample()


def clean(name, size, seed):
    rng = np.random.default_rng(seed)
    if name.startswith("plain table"):
        yield table_sample(table_of(_correlated(rng, size, 20 if name == "plain table" else 4)))
    elif name == "three visits":
        firsts = simulated("skewed", rng, size // 3, SMALL)
        maps = [each for own in firsts.maps for each in simulate_visits(own, firsts.brain, 3, rng)]
        sample, people = Maps(np.array(maps), firsts.brain).sample(), np.arange(len(maps)) // 3
        yield replace(sample, study=Study(groups=people, people=list(map(str, people))))
    elif name == "plain, finer":
        yield simulated("plain", rng, size, 8 * SMALL).sample()
    else:
        yield simulated(name, rng, size, SMALL).sample()


def _correlated(rng, n_rows, n_columns):
    shared = rng.normal(size=(n_rows, 3)) @ rng.normal(size=(3, n_columns))
    return 20 + 0.6 * shared + rng.normal(size=(n_rows, n_columns))


def _spoilt(cohort, kinds, rng, alike=True):
    """The first rows get these of the shared faults. If ``alike``, all are shifted the same way."""
    faults, truth = Faults.for_cohort(cohort.brain, cohort.maps, rng), sound(len(cohort.maps))
    for row, kind in enumerate(kinds):
        if alike and kind == "misregistration":
            faults = replace(faults, rng=np.random.default_rng(0))
        cohort.maps[row] = getattr(faults, kind)(cohort.maps[row], SHARED_FAULTS[kind])
        truth[row] = kind
    return cohort.sample(truth)


def by_faulty_share(kind, percent, seed):
    rng = np.random.default_rng(seed)
    cohort = simulated("plain" if kind in ("sign_flip", "noise") else "skewed", rng, 100, SMALL)
    if kind in SHARED_FAULTS:
        yield _spoilt(cohort, [kind] * percent, rng)
    elif kind == "each its own shift":
        yield _spoilt(cohort, ["misregistration"] * percent, rng, alike=False)
    else:
        faults = Faults.for_cohort(cohort.brain, cohort.maps, rng)
        cohort.maps[:percent] = faults.shared_artefact(cohort.maps[:percent], 2)
        yield cohort.sample(np.where(np.arange(100) < percent, kind, "").astype(object))


def by_sites(kind, count, seed):
    rng = np.random.default_rng(seed)
    yield _spoilt(simulated("multi-site", rng, 120, SMALL, count), [kind] * 6, rng)


def by_scans(count, seed):
    rng = np.random.default_rng(seed)
    for kind in "sign_flip", "cut_field_of_view", "units":
        yield _spoilt(simulated("plain", rng, count, SMALL), [kind], rng)


def by_voxels(count, seed):
    rng = np.random.default_rng(seed)
    yield _spoilt(simulated("skewed", rng, 50, count), list(SHARED_FAULTS), rng)


def by_lost_share(percent, seed):
    """Every mask lacks a few percent."""
    rng = np.random.default_rng(seed)
    cohort, truth = simulated("plain", rng, 40, SMALL), sound(40)
    mask = cohort.brain.mask
    depth = np.linalg.norm(np.indices(mask.shape).T / mask.shape - 0.5, axis=-1).T
    shares = [percent / 100, *np.minimum(rng.lognormal(-3.5, 0.7, 39), 0.1)]
    for values, share in zip(cohort.maps, shares, strict=True):
        edge = depth + 0.05 * cohort.brain.smooth_field(40, rng)
        values[edge > np.quantile(edge[mask], 1 - share)] = 0
    truth[0] = "cut_field_of_view"
    yield cohort.sample(truth)


def by_lesion_masks(count, seed):
    """Binary maps, of which one is empty and one is inverted."""
    rng, truth = np.random.default_rng(seed), sound(count)
    faults = Faults(Brain.with_voxels(SMALL), 1, rng)
    maps = np.float32([faults.ball(rng.uniform(15, 35)) & faults.brain.mask for _ in truth])
    maps[0], maps[1], truth[:2] = 0, faults.brain.mask * (1 - maps[1]), ("empty", "inverted")
    yield Maps(maps, faults.brain).sample(truth)


def by_columns(count, seed):
    """Thicknesses beside volumes."""
    rng, truth, thin = np.random.default_rng(seed), sound(60), max(3, 3 * count // 10)
    values = np.hstack(
        [rng.normal(2.5, 0.15, (60, thin)), rng.normal(5000, 500, (60, count - thin))]
    )
    values[7, 1] *= 3
    values[9, :thin] += 1
    truth[[7, 9]] = "slip", "failed part"
    yield table_sample(table_of(values), truth)


def by_level_share(percent, seed):
    """Hand and smoking are unrelated to the rest. Row 0 contradicts itself; row 1 has a slip."""
    rng, truth = np.random.default_rng(seed), sound(300)
    stage = np.append(0, rng.integers(3, size=299))
    columns = {
        "stage": np.array(["well", "mild", "severe"])[stage],
        "care": np.array(["home", "clinic", "ward"])[np.append(2, stage[1:])],
        "memory": 30 - 8 * stage + rng.normal(size=300),
        "hand": rng.choice(["left", "right"], 300, p=[percent / 100, 1 - percent / 100]),
    }
    columns["hand"] = np.where(np.arange(300) == 1, "rihgt", columns["hand"])
    columns["smoker"] = np.float64(rng.random(300) < percent / 100)
    truth[:2] = "contradiction", "misspelt"
    yield table_sample(table_of(columns), truth)


def _seeds(count):
    return range(FIRST_SEED, FIRST_SEED + count)


def _rated():
    for name in "adhd200 T1w", "adhd200 BOLD", "ABIDE MRIQC", "ABIDE FreeSurfer":
        for point in "as it is", "--adjust site":
            make = rated_maps if name in REAL_MAPS else rated_table
            yield Trial("rated", name, point, partial(make, name, point != "as it is"))


def _untouched():
    for name in *REAL_MAPS, "sudmex", "rpn_rest", "retest", *REAL_TABLES:
        if not name.startswith(("adhd200", "ABIDE")):
            yield Trial("untouched", name, "", partial(untouched, name))


def _clean():
    for name in (
        "plain",
        "plain table",
        "plain table of 4",
        "heavy-tailed",
        "skewed",
        "multi-site",
        "three visits",
    ):
        for size, count in {20: 20, 50: 8, 109: 4, 300: 2}.items():
            for seed in _seeds(count):
                yield Trial("clean", name, size, partial(clean, name, size, 1000 * seed + size))
    for seed in _seeds(8):
        yield Trial("clean", "plain, finer", 109, partial(clean, "plain, finer", 109, seed))


def _planted():
    repeats = {"plain": 3, "skewed": 2, "t1_slabs": 1, "sudmex": 2, "sudmex table": 1}
    repeats |= {"wager2008": 1, "vbm20": 1} | dict.fromkeys(CONTRASTS, 1)
    for number, (name, count) in enumerate(repeats.items()):
        title = "woo2014" if name in CONTRASTS else name
        for set_name in SETS:
            for seed in _seeds(count):
                make = partial(planted_maps, name, set_name, 100 * seed + number)
                yield Trial("planted", title, set_name, make)
    for seed in _seeds(4):
        for name in "AOMIC FreeSurfer", "AOMIC T1w", "AOMIC BOLD", "IXI":
            yield Trial("planted", name, "gross", partial(planted_table, name, seed))
        yield Trial("planted", "rpn_rest", "gross", partial(planted_series, "rpn_rest", seed))


def _sweeps():
    shares = 1, 5, 10, 15, 20, 25, 30, 35, 40, 45
    sweeps = {
        **{
            f"% {k}": (partial(by_faulty_share, k), shares, 1)
            for k in (*SHARED_FAULTS, "each its own shift", "batch")
        },
        **{
            f"sites, {kind}": (partial(by_sites, kind), (1, 2, 3, 4, 6, 12), 1)
            for kind in ("sign_flip", "misregistration", "units")
        },
        "scans": (by_scans, (8, 10, 14, 20, 30, 50, 100, 200), 2),
        "voxels": (by_voxels, (1000, 2000, 4000, 12_000, 40_000), 2),
        "% lost": (by_lost_share, (20, 25, 30, 40), 3),
        "lesion masks": (by_lesion_masks, (20, 50, 150), 2),
        "columns": (by_columns, (5, 20, 100, 500, 999, 1000, 3000), 3),
        "% left-handed": (by_level_share, (1, 2, 3, 5, 10, 20, 50), 3),
    }
    for name, (make, points, count) in sweeps.items():
        for point in points:
            for seed in _seeds(count):
                yield Trial("sweeps", name, point, partial(make, point, seed))


def all_trials():
    return [*_rated(), *_untouched(), *_planted(), *_clean(), *_sweeps()]
