"""Plant faults in maps, tables and time series."""

from dataclasses import replace

import numpy as np
from cohorts import (
    REAL_MAPS,
    Maps,
    connectome_sample,
    real_maps,
    real_series,
    real_table,
    simulated,
    sound,
    table_sample,
)

from ours_neuro.simulation.faults import Faults

# By the name of its method in Faults, the strengths.
SETS = {
    "gross": {
        "noise": (0.5, 1, 2),
        "units": (3, 10, 100),
        "sign_flip": (1,),
        "left_right_flip": (1,),
        "misregistration": (4, 6, 10),
        "cut_field_of_view": (0.05, 0.15, 0.3),
        "lesion": (4, 6, 8),
        "stripes": (0.5, 1, 2),
        "over_smoothing": (8, 10, 14),
        "duplicate": (1,),
    },
    "subtle": {
        "misregistration": (6,),
        "rotation": (8,),
        "zoom": (0.1,),
        "left_right_flip": (1,),
        "signal_loss": (0.2,),
        "slice_dropout": (0.2,),
        "odd_slice": (1.5,),
        "ripple": (0.3,),
        "spikes": (8,),
        "ghost": (0.3,),
        "clipping": (0.03,),
        "rounding": (0.5,),
        "thresholding": (0.3,),
        "noise": (0.3,),
        "over_smoothing": (6,),
    },
    "smooth": {"warp": (5, 8), "bias_field": (2, 4)},
    "batch": {"batch": (0.5, 1, 2)},
}
# The right diagnosis of each. A ghost has none.
CAUSES = {
    "noise": ("noise", "short run"),
    "scale": ("units",),
    "sign": ("sign_flip",),
    "mirrored": ("left_right_flip",),
    "misregistered": ("misregistration", "rotation", "zoom", "warp", "reordered"),
    "bias": ("bias_field",),
    "coverage": ("cut_field_of_view", "dead parcel"),
    "focal": ("lesion", "spikes", "slip", "odd parcel"),
    "stripes": ("stripes", "ripple", "odd_slice"),
    "blur": ("over_smoothing",),
    "duplicate": ("duplicate",),
    "signal-loss": ("signal_loss", "slice_dropout"),
    "values": ("clipping", "rounding", "thresholding", "global signal"),
    "batch": ("batch",),
}
RIGHT = {kind: cause for cause, kinds in CAUSES.items() for kind in kinds}
# Where the strength is a size that the diagnosis gives, the name of that number.
SIZES = {
    "units": "factor",
    "misregistration": "shift",
    "rotation": "degrees",
    "zoom": "zoom",
    "warp": "warp",
    "bias_field": "ratio",
    "cut_field_of_view": "share",
    "slice_dropout": "factor",
    "clipping": "share",
}
WITHOUT_SPACE = (
    *("noise", "units", "sign_flip", "lesion", "duplicate", "batch"),
    *("clipping", "rounding", "thresholding", "over_smoothing"),
)
FAULTY_SHARE, BATCH_SHARE = 0.12, 0.15


def plant(cohort, faults, rng):
    """A copy of the cohort with these (kind, strength) planted, and each row's "kind strength"."""
    maps, truth = cohort.maps.copy(), sound(len(cohort.maps))
    spoil, rows = Faults.for_cohort(cohort.brain, maps, rng), iter(rng.permutation(len(maps)))
    for kind, strength in faults:
        row = next(rows)
        if kind == "batch":
            row = [row, *(next(rows) for _ in range(round(BATCH_SHARE * len(maps)) - 1))]
            maps[row] = spoil.shared_artefact(maps[row], strength)
        elif kind == "duplicate":
            row = [row, next(rows)]
            maps[row[0]] = maps[row[1]]
        elif kind == "lesion" and not cohort.has_space:
            distances = np.abs(np.arange(maps.shape[1]) - rng.integers(maps.shape[1]))
            maps[row] = spoil.lesion(maps[row], strength, (distances < 35)[:, None, None])
        else:
            maps[row] = getattr(spoil, kind)(maps[row], strength)
        truth[row] = f"{kind}@{strength}"
    return Maps(maps, cohort.brain), truth


def planted_maps(name, set_name, seed):
    """Every kind of the set at every strength once, with faults in about an eighth of the rows."""
    rng, as_table = np.random.default_rng(seed), name == "sudmex table"
    name = "sudmex" if as_table else name
    clean = real_maps(name) if name in (*REAL_MAPS, "sudmex") else simulated(name, rng)
    kinds = {k: v for k, v in SETS[set_name].items() if clean.has_space or k in WITHOUT_SPACE}
    faults = [(kind, strength) for kind, strengths in kinds.items() for strength in strengths]
    at_once = 1 if set_name == "batch" else max(2, round(FAULTY_SHARE * len(clean.maps)))
    parts = np.array_split(rng.permutation(len(faults)), -(-len(faults) // at_once) or 1)
    for some in filter(len, parts):
        cohort, truth = plant(clean, [faults[number] for number in some], rng)
        if as_table:
            values = cohort.maps[:, :, 0, 0].astype(float)
            yield table_sample(replace(real_table("sudmex table"), values=values), truth)
        else:
            yield cohort.sample(truth)


def planted_table(name, seed):
    """Slips of units, swapped columns and failed segmentations."""
    rng, table = np.random.default_rng(seed), real_table(name)
    X, truth = table.values.copy(), sound(len(table.ids))
    quality = table_sample(table).kind.layout.quality
    of_quality = quality.features if quality else ()
    for slip, swap, failure in rng.permutation(len(X))[:9].reshape(3, 3):
        X[slip, (column := rng.integers(X.shape[1]))] *= 10
        pair = rng.choice(X.shape[1], 2, replace=False)
        X[swap, pair] = X[swap, pair[::-1]]
        start = rng.integers(X.shape[1] * 9 // 10)
        X[failure, start : start + X.shape[1] // 10] *= 0.5
        truth[[slip, swap, failure]] = (
            "slip" + " in quality" * (column in of_quality),
            "swapped cells",
            "failed part",
        )
    yield table_sample(replace(table, values=X), truth)


def planted_series(name, seed):
    rng, series = np.random.default_rng(seed), [each.copy() for each in real_series(name)]
    rows, truth = rng.permutation(len(series))[:5], sound(len(series))
    dead, reordered, shifted, short, odd = rows
    count = series[0].shape[1]
    series[dead][:, rng.integers(count)] = 3.0
    series[reordered] = series[reordered][:, rng.permutation(count)]
    signal = rng.normal(size=(len(series[shifted]), 1))
    series[shifted] += 1.5 * series[shifted].std(axis=0) * signal
    series[short] = series[short][: 30 if seed % 2 else len(series[short]) // 3]
    series[odd][:, rng.integers(count)] *= -1
    truth[rows] = "dead parcel", "reordered", "global signal", "short run", "odd parcel"
    yield connectome_sample(series, truth)
