"""Plant faults in maps, tables and time series, and say which diagnosis each fault should get."""

import math
from dataclasses import replace

import numpy as np
from cohorts import (
    REAL_MAPS,
    Maps,
    all_sound,
    connectome_sample,
    real_maps,
    real_series,
    real_table,
    simulated,
    table_sample,
)

from ours_neuro.simulation.faults import Faults

# Each set lists its faults and their strengths. A fault has the name of its method in ``Faults``,
# except for "duplicate", "batch" and "other_statistic", which need several rows.
FAULT_SETS = {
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
    "broad": {"gradient": (0.5, 1), "other_statistic": (1,), "missing_lobe": (0.06,)},
}
# The right diagnosis of each fault. No cause is right for a ghost.
RIGHT_CAUSE = {
    "noise": "noise",
    "short run": "noise",
    "units": "scale",
    "sign_flip": "sign",
    "left_right_flip": "mirrored",
    "misregistration": "misregistered",
    "rotation": "misregistered",
    "zoom": "misregistered",
    "warp": "misregistered",
    "reordered": "misregistered",
    "bias_field": "bias",
    "cut_field_of_view": "coverage",
    "missing_lobe": "coverage",
    "dead parcel": "coverage",
    "lesion": "focal",
    "spikes": "focal",
    "slip": "focal",
    "odd parcel": "focal",
    "stripes": "stripes",
    "ripple": "stripes",
    "odd_slice": "stripes",
    "over_smoothing": "blur",
    "duplicate": "duplicate",
    "signal_loss": "signal-loss",
    "slice_dropout": "signal-loss",
    "clipping": "values",
    "rounding": "values",
    "thresholding": "values",
    "global signal": "values",
    "batch": "batch",
}
# For the faults whose strength a diagnosis estimates, the key of that estimate in its numbers.
SIZE_KEYS = {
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
# The faults that need no voxel grid, and so can be planted on a surface too.
_SURFACE_FAULTS = (
    "noise",
    "units",
    "sign_flip",
    "lesion",
    "duplicate",
    "batch",
    "clipping",
    "rounding",
    "thresholding",
    "over_smoothing",
)
# The share of a cohort that gets a fault at one time. It is a judgement: about an eighth.
_FAULTY_SHARE = 0.12
# The share of a cohort that is in a batch. It is too small to count as a site.
_BATCH_SHARE = 0.15
# A lesion on a surface covers the vertices whose numbers differ by less than this from its centre.
_SURFACE_LESION_RADIUS = 35


def plant(cohort, faults, rng):
    """Return a copy of the ``Maps`` with faults in random rows, and the truth of each row.

    ``faults`` lists pairs of a fault and a strength. A faulty row's truth is "fault@strength".
    """
    maps = cohort.maps.copy()
    truth = all_sound(len(maps))
    planter = Faults.for_cohort(cohort.brain, maps, rng)
    free_rows = iter(rng.permutation(len(maps)))

    for fault, strength in faults:
        row = next(free_rows)
        faulty_rows = [row]
        if fault == "batch":
            batch_size = round(_BATCH_SHARE * len(maps))
            faulty_rows += [next(free_rows) for _ in range(batch_size - 1)]
            maps[faulty_rows] = planter.shared_artefact(maps[faulty_rows], strength)
        elif fault == "duplicate":
            original = next(free_rows)
            maps[row] = maps[original]
            faulty_rows.append(original)
        elif fault == "other_statistic":
            maps[row] = _as_t_map(maps[row], cohort)
        elif fault == "lesion" and not cohort.are_volumes:
            n_vertices = maps.shape[1]
            distances = np.abs(np.arange(n_vertices) - rng.integers(n_vertices))
            in_lesion = distances < _SURFACE_LESION_RADIUS
            maps[row] = planter.lesion(maps[row], strength, ball=in_lesion[:, None, None])
        else:
            maps[row] = getattr(planter, fault)(maps[row], strength)
        truth[faulty_rows] = f"{fault}@{strength}"
    return Maps(maps, cohort.brain), truth


def _as_t_map(volume, cohort):
    """Return a map over the cohort's SD at each voxel, as a t-map is, but of its former size."""
    spreads = cohort.maps.std(axis=0)
    divided = volume / (spreads + 0.1 * np.median(spreads[cohort.brain.mask]))
    return divided * np.abs(volume).sum() / np.abs(divided).sum()


def _faults_of_set(set_name, cohort):
    """Return the set's pairs of a fault and a strength that suit the cohort."""
    faults = []
    for fault, strengths in FAULT_SETS[set_name].items():
        if cohort.are_volumes or fault in _SURFACE_FAULTS:
            faults += [(fault, strength) for strength in strengths]
    return faults


def planted_maps(name, set_name, seed):
    """Yield samples of a cohort, which between them hold each fault of a set at each strength.

    A sample holds faults in about an eighth of its rows at most, or else one batch. For "sudmex
    table", the faults are planted on the surface, and the result is given as a table.
    """
    rng = np.random.default_rng(seed)
    as_table = name == "sudmex table"
    if as_table or name == "sudmex":
        clean = real_maps("sudmex")
    elif name in REAL_MAPS:
        clean = real_maps(name)
    else:
        clean = simulated(name, rng)

    faults = _faults_of_set(set_name, clean)
    if not faults:
        return
    per_sample = 1 if set_name == "batch" else max(2, round(_FAULTY_SHARE * len(clean.maps)))
    n_samples = math.ceil(len(faults) / per_sample)

    for indices in np.array_split(rng.permutation(len(faults)), n_samples):
        cohort, truth = plant(clean, [faults[index] for index in indices], rng)
        if as_table:
            values = cohort.maps[:, :, 0, 0].astype(float)
            yield table_sample(replace(real_table("sudmex table"), values=values), truth)
        else:
            yield cohort.sample(truth)


def planted_table(name, seed):
    """Yield a real table with three each of slips of units, swapped cells and failed parts."""
    rng = np.random.default_rng(seed)
    table = real_table(name)
    values = table.values.copy()
    n_rows, n_columns = values.shape
    truth = all_sound(n_rows)
    quality = table_sample(table).kind.layout.quality
    quality_columns = quality.features if quality else ()

    for slip_row, swap_row, failed_row in rng.permutation(n_rows)[:9].reshape(3, 3):
        column = rng.integers(n_columns)
        values[slip_row, column] *= 10
        truth[slip_row] = "slip in quality" if column in quality_columns else "slip"

        pair = rng.choice(n_columns, 2, replace=False)
        values[swap_row, pair] = values[swap_row, pair[::-1]]
        truth[swap_row] = "swapped cells"

        # A failed segmentation halves a run of a tenth of the columns.
        start = rng.integers(n_columns * 9 // 10)
        values[failed_row, start : start + n_columns // 10] *= 0.5
        truth[failed_row] = "failed part"
    yield table_sample(replace(table, values=values), truth)


def planted_series(name, seed):
    """Yield a real cohort's connectomes, with a different fault in each of five time series."""
    rng = np.random.default_rng(seed)
    series = [run.copy() for run in real_series(name)]
    n_parcels = series[0].shape[1]
    truth = all_sound(len(series))
    dead_row, reordered_row, global_row, short_row, odd_row = rng.permutation(len(series))[:5]

    series[dead_row][:, rng.integers(n_parcels)] = 3.0
    truth[dead_row] = "dead parcel"

    series[reordered_row] = series[reordered_row][:, rng.permutation(n_parcels)]
    truth[reordered_row] = "reordered"

    global_signal = rng.normal(size=(len(series[global_row]), 1))
    series[global_row] += 1.5 * series[global_row].std(axis=0) * global_signal
    truth[global_row] = "global signal"

    # The seeds alternate between two lengths of the short run.
    n_frames = 30 if seed % 2 else len(series[short_row]) // 3
    series[short_row] = series[short_row][:n_frames]
    truth[short_row] = "short run"

    series[odd_row][:, rng.integers(n_parcels)] *= -1
    truth[odd_row] = "odd parcel"
    yield connectome_sample(series, truth)
