"""Take each part of the rule away in turn, and see what the scoreboard loses.

python ablation.py [WORD...] runs the variants that have one of the words in their name. All of
them take about two hours. No causes are tried, since they change no verdict.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
from scoreboard import joined, rows_of, without_causes
from sklearn.metrics import roc_auc_score
from threadpoolctl import threadpool_limits
from trials import all_trials

from ours_neuro.calibration.significance import Calibration

CHECKS = (
    *("blank", "coverage", "duplicate", "od", "md", "batch", "correlation", "size", "ties"),
    *("focal", "roughness", "slice", "mirror", "detail", "shift", "patch", "spikes", "spectrum"),
    *("bias", "ghost", "length", "level", "combination", "quality"),
)


def never(*_, **__):
    return None


def tails(**fields):
    return lambda check: {"tail": check.tail and replace(check.tail, **fields)}


# What changes in every check.
OF_CHECKS = {
    "the core": lambda check: {"core_weight": 0},
    "unequal weights in the misfit": lambda check: {"core_weight": check.composite_weight > 0},
    "the core's skew": lambda check: {"core_skew": 1e-6},
    "plain sizes": lambda check: {"plain": 0},
    "least spreads": tails(floor=1e-4),
    "expected skews": tails(skew=0),
    "following a long tail": tails(follows=False),
    "not following it in tables and shifts": tails(follows=True),
    "heavier tails in tables": tails(max_dof=60),
}
# What is set where. The first need only new nulls, and the others a new fit.
OF_NULLS = {
    "a spread for each site": {"verdicts.nulls._POOLING_WEIGHT": 1e9},
    "the lost efficiency of trimming": {"verdicts.nulls._EFFICIENCY": 1},
    "refitting the bulk": {"verdicts.nulls._MAX_REFITS": 1},
    "a wide start for the bulk": {"verdicts.nulls._LARGEST_MINORITY": (0.5, 1)},
    "the core's good side": {"verdicts.core._PRIOR_ROWS": 1e9},
    "both sides in small cohorts": {"verdicts.core._PRIOR_ROWS": 0},
    "a crowded tail": {"verdicts.core._CHANCE_SHARE": 0},
    "spare rows in that tail": {"verdicts.core._SPARE_ROWS": 0},
    "the head start of small subgroups": {"checks.distance._HEAD_START": 0},
    "the ordinary range of plain sizes": {"verdicts.plain._ORDINARY_WITHIN": 0},
}
OF_THE_FIT = {
    "keeping suspects from the halves": {"detection.fit._MAX_SUSPECTS": 0},
    "gaps in size, roughness and coverage": {"verdicts.subgroups.gap_in_numbers": never},
    "gaps in patterns": {"verdicts.subgroups.gap_in_patterns": never},
    "batches of three or four": {"verdicts.subgroups._smallest_batch": lambda n_rows: 5},
    "wider gaps for small sides": {"verdicts.gaps._EMPTY_BY_CHANCE": 0},
    "wider gaps for unequal sides": {"verdicts.gaps._EMPTY_BY_CHOICE": 0},
    "shrinking wild rows in gaps": {"verdicts.gaps._LONGEST_ROW": 1e9},
    "causes of subgroups": {"causes.centres._failure": never},
    "dividing by size in mixed units": {"verdicts.subgroups._MIXED_UNITS_FROM": np.inf},
    "clipping the reference rows": {
        "checks.measuring._WINSORIZE_AT": 1e9,
        "checks.measuring._CLIP_RESIDUALS_AT": 1e9,
    },
    "fading at the rim": {"checks.focal._fade": lambda shares: 1 + 0 * shares},
    "each peak's own spread": {"checks.focal._POINTS_FOR_OWN_SPREAD": np.inf},
    "more suspects in tables": {"detection.kinds.Table.suspect_below": 0},
}
VARIANTS = ("nothing", *(f"check {name}" for name in CHECKS), *OF_CHECKS, *OF_NULLS, *OF_THE_FIT)


def judged_without(variant, sample, model):
    checks = [check for check in model.checks if f"check {check.name}" != variant]
    with ExitStack() as changes:
        for name, value in (OF_NULLS | OF_THE_FIT).get(variant, {}).items():
            changes.enter_context(patch(f"ours_neuro.{name}", value))
        for check in checks if variant in OF_CHECKS else ():
            changes.enter_context(patch.dict(vars(check), OF_CHECKS[variant](check)))
        if variant in OF_THE_FIT:
            model = sample.fit()
            checks = model.checks
        significance = Calibration.fit(checks, model.rows.statistics.values, model.population)[1]
        yield replace(model, rows=replace(model.rows, significance=significance))


def run(job):
    trial, variants = job
    threadpool_limits(1)
    tables = []
    with (
        without_causes(),
        patch("ours_neuro.verdicts.rules.CalibratedRule._observed", lambda *_: ""),
    ):
        for sample in trial.samples():
            whole = sample.fit()
            for variant in variants:
                for model in judged_without(variant, sample, whole):
                    table = rows_of(trial, sample, model).drop(
                        columns=["diagnosis", "reason", "size_ratio"]
                    )
                    tables.append(table.assign(variant=variant))
    return tables


def figures(table):
    rated, real, clean, planted, sweeps = (
        table[table.section == name]
        for name in ("rated", "untouched", "clean", "planted", "sweeps")
    )
    rated = rated[rated.truth.str.contains("published=[fp]")]
    rated = rated.assign(poor=rated.truth.str.contains("published=fail"))
    by_cohort = rated.groupby(["name", "point"])
    return {
        "AUC": round(by_cohort.apply(lambda r: roc_auc_score(r.poor, r.score)).mean(), 3),
        "fails flagged": (rated.flagged & rated.poor).sum(),
        "planted found": (planted.outlier & (planted.kind != "") & (planted.kind != "batch")).sum(),
        "batches found": (planted.outlier & (planted.kind == "batch")).sum(),
        "swept found": (sweeps.flagged & (sweeps.kind != "")).sum(),
        "false outliers": sum((t.outlier & (t.kind == "")).sum() for t in (clean, sweeps)),
        "plain flagged": clean.flagged[clean.name.str.startswith("plain")].sum(),
        "real outliers": real.outlier.sum(),
    }


if __name__ == "__main__":
    variants = [v for v in VARIANTS if v == "nothing" or any(w in v for w in sys.argv[1:] or [""])]
    with ProcessPoolExecutor(2) as pool:
        jobs = [(trial, variants) for trial in all_trials()]
        table = joined(each for tables in pool.map(run, jobs) for each in tables)
    found = pd.DataFrame({v: figures(rows) for v, rows in table.groupby("variant", sort=False)}).T
    found.iloc[1:] -= found.iloc[0]
    print("Without each part, as changes from the first row")
    print(found.to_string(float_format="{:.4g}".format))
