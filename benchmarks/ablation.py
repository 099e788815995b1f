"""Take each part of the rule away in turn, and print what the scoreboard loses.

python ablation.py [WORD...] runs the variants that have one of the words in their name. All of
them take about two hours. No causes are tried, since they change no verdict.

A *variant* is the rule without one part, and is named after that part. It leaves out a check,
changes an attribute of every check, or patches something in the package. The tables below name
private things as text, so ``require_targets`` first makes sure that they all still exist.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain
from pkgutil import resolve_name
from unittest.mock import patch

import numpy as np
import pandas as pd
from scoreboard import joined, rows_of, without_causes
from sklearn.metrics import roc_auc_score
from threadpoolctl import threadpool_limits
from trials import all_trials

from ours_neuro.calibration.significance import Calibration
from ours_neuro.checks.base import Check

# The variant that takes nothing away, with which the others are compared.
BASELINE = "nothing"
# A weight or a limit that is as good as infinite, but keeps the arithmetic finite.
_HUGE = 1e9

# The checks that are left out, one at a time.
CHECK_NAMES = (
    *("blank", "coverage", "duplicate", "od", "md", "batch", "correlation", "size", "ties"),
    *("focal", "roughness", "slice", "mirror", "detail", "shift", "patch", "spikes", "spectrum"),
    *("bias", "ghost", "gradient", "profile", "region", "length", "level", "combination"),
    "quality",
)


def _find_nothing(*_, **__):
    return None


def _tail_with(**fields):
    """Return a change of a check that sets these fields of its tail, if it has a tail."""
    return lambda check: {"tail": replace(check.tail, **fields) if check.tail else None}


# The variants that change every check. Each function gives one check's new attributes.
CHECK_CHANGES = {
    "the severity": lambda check: {"severity_weight": 0},
    "unequal weights in the severity": lambda check: {
        "severity_weight": min(check.severity_weight, 1)
    },
    "absolute thresholds": lambda check: {"absolute_threshold": 0},
    "floors": _tail_with(floor=1e-4),
    "expected skews": _tail_with(skew=0),
    "the skew correction": _tail_with(corrects_skew=False),
    "uncorrected skew in tables and shifts": _tail_with(corrects_skew=True),
    "heavier tails in tables": _tail_with(max_dof=60),
}

# The variants that need only new nulls. Each gives new values, by their paths within ours_neuro.
NULL_PATCHES = {
    "a spread for each site": {"calibration.tail_null._POOLING_WEIGHT": _HUGE},
    "the lost efficiency of trimming": {"calibration.tail_null._EFFICIENCY": 1},
    "refitting the inliers": {"calibration.tail_null._MAX_REFITS": 1},
    "a wide start for the inliers": {
        "calibration.tail_null._WIDE_QUANTILE": 0.5,
        "calibration.tail_null._WIDE_QUANTILE_IN_SDS": 1,
    },
    "the severity's good side": {"calibration.severity._PRIOR_ROWS": _HUGE},
    "both sides in small cohorts": {"calibration.severity._PRIOR_ROWS": 0},
    "the softness of the maximum": {"calibration.severity.SOFTNESS": 100.0},
    "a lower threshold in a crowded tail": {"calibration.severity._FALL_PER_LOG_SHARE": 0},
    "the prior offset of small subgroups": {"checks.distance._LARGEST_PRIOR_OFFSET": 0},
    "the majority range": {"calibration.absolute_thresholds._RANGE_IN_SDS": 0},
}

# The variants that need a new fit, in the same form.
FIT_PATCHES = {
    "keeping suspects from the halves": {"detection.cohort_pca._MAX_SUSPECTS": 0},
    "gaps in size, roughness and coverage": {"preparation.subgroups.gap_in_numbers": _find_nothing},
    "gaps in patterns": {"preparation.subgroups.gap_in_patterns": _find_nothing},
    "batches of three or four": {"preparation.subgroups._smallest_batch": lambda n_people: 5},
    "wider gaps for small sides": {"preparation.gaps._EMPTINESS_FOR_SMALL_SIDES": 0},
    "wider gaps for unequal sides": {"preparation.gaps._EMPTINESS_FOR_UNEQUAL_SIDES": 0},
    "shrinking wild rows in gaps": {"preparation.gaps._LONGEST_ROW": _HUGE},
    "causes of subgroups": {"causes.centres._failure": _find_nothing},
    "dividing by size in mixed units": {"preparation.subgroups._MIXED_UNITS_FROM": np.inf},
    "clipping the reference rows": {
        "checks.map_moments._WINSORIZE_AT": _HUGE,
        "checks.measuring._CLIP_RESIDUALS_AT": _HUGE,
    },
    "fading at the rim": {"checks.focal._fade": lambda amounts: 1 + 0 * amounts},
    "each peak's own spread": {"checks.focal._FEWEST_POINTS_FOR_A_SPREAD": np.inf},
    "more suspects in tables": {"model.kinds.TableRows.suspect_below": 0},
}

# This is patched in every variant. Writing the reasons takes time, and no figure needs them.
_NO_REASONS = {"verdicts.reasons._describe_measurements": lambda *_, **__: ""}

VARIANTS = (
    BASELINE,
    *(f"check {name}" for name in CHECK_NAMES),
    *CHECK_CHANGES,
    *NULL_PATCHES,
    *FIT_PATCHES,
)


def require_targets():
    """Exit with a message if a variant names a check, an attribute or a path that is not there."""
    existing_checks = set(_check_names_below(Check))
    missing = [f"the check {name}" for name in CHECK_NAMES if name not in existing_checks]

    for variant, new_attributes in CHECK_CHANGES.items():
        try:
            names = new_attributes(Check())
        except (AttributeError, TypeError) as error:
            missing.append(f"what '{variant}' changes ({error})")
        else:
            missing += [f"Check.{name}" for name in names if not hasattr(Check, name)]

    for path in chain(_NO_REASONS, *NULL_PATCHES.values(), *FIT_PATCHES.values()):
        try:
            resolve_name(f"ours_neuro.{path}")
        except AttributeError:
            missing.append(f"ours_neuro.{path}")

    if missing:
        sys.exit(f"Not found: {'; '.join(missing)}. Update the tables in ablation.py.")


def _check_names_below(base):
    """Yield the name of every check that derives from ``base``, at any depth."""
    for subclass in base.__subclasses__():
        if hasattr(subclass, "name"):
            yield subclass.name
        yield from _check_names_below(subclass)


@contextmanager
def _patched(new_values):
    """Set new values within ours_neuro, by their paths, for the length of the context."""
    with ExitStack() as patches:
        for path, value in new_values.items():
            patches.enter_context(patch(f"ours_neuro.{path}", value))
        yield


@contextmanager
def model_without(variant, sample, full_model):
    """Yield the sample's model under the variant, whose changes last as long as the context.

    Judge the model within the context, since some of the changes act only on the verdicts.
    """
    with ExitStack() as patches:
        patches.enter_context(_patched((NULL_PATCHES | FIT_PATCHES).get(variant, {})))
        model = sample.fit() if variant in FIT_PATCHES else full_model

        checks = [check for check in model.checks if f"check {check.name}" != variant]
        if variant in CHECK_CHANGES:
            for check in checks:
                patches.enter_context(patch.multiple(check, **CHECK_CHANGES[variant](check)))

        _, significance = Calibration.fit(checks, model.rows.statistics.values, model.population)
        yield replace(model, rows=replace(model.rows, significance=significance))


def run_trial(trial, variants):
    """Return a table of verdicts for each of the trial's samples under each variant."""
    threadpool_limits(1)
    tables = []
    with without_causes(), _patched(_NO_REASONS):
        for sample in trial.samples():
            full_model = sample.fit()
            for variant in variants:
                with model_without(variant, sample, full_model) as model:
                    table = rows_of(trial, sample, model)
                table = table.drop(columns=["diagnosis", "reason", "size_ratio"])
                tables.append(table.assign(variant=variant))
    return tables


def figures_of(table):
    """Return the scoreboard's main figures by name, from the verdicts under one variant."""
    is_rated = (table.section == "rated") & table.truth.str.contains("published=[fp]")
    rated = table[is_rated].assign(is_poor=table.truth.str.contains("published=fail")[is_rated])
    aucs = [roc_auc_score(rows.is_poor, rows.score) for _, rows in rated.groupby(["name", "point"])]

    is_faulty = table.kind != ""
    in_batch = table.kind == "batch"
    is_planted = table.section == "planted"
    is_swept = table.section == "sweeps"
    is_clean = table.section == "clean"
    is_gaussian = is_clean & table.name.str.startswith("plain")  # as trials.py names them
    return {
        "AUC": round(np.mean(aucs), 3),
        "fails flagged": rated.flagged[rated.is_poor].sum(),
        "planted found": table.outlier[is_planted & is_faulty & ~in_batch].sum(),
        "batches found": table.outlier[is_planted & in_batch].sum(),
        "swept found": table.flagged[is_swept & is_faulty].sum(),
        "false outliers": table.outlier[(is_clean | is_swept) & ~is_faulty].sum(),
        "Gaussian flagged": table.flagged[is_gaussian].sum(),
        "real outliers": table.outlier[table.section == "untouched"].sum(),
    }


def _is_chosen(variant, words):
    return variant == BASELINE or not words or any(word in variant for word in words)


def main(words):
    """Run the variants that the words pick, or all of them, on two cores."""
    require_targets()
    variants = [variant for variant in VARIANTS if _is_chosen(variant, words)]
    with ProcessPoolExecutor(2) as pool:
        tables_by_trial = pool.map(partial(run_trial, variants=variants), all_trials())
        table = joined(chain.from_iterable(tables_by_trial))

    by_variant = table.groupby("variant", sort=False)
    figures = pd.DataFrame({variant: figures_of(rows) for variant, rows in by_variant}).T
    figures.iloc[1:] -= figures.iloc[0]
    print("Without each part, as changes from the first row")
    print(figures.to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main(sys.argv[1:])
