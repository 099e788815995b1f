"""The rule's scoreboard: python scoreboard.py [WORD...]

A word picks the trials that have it in their section or name. ROWS_FILE saves every verdict.
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np
import pandas as pd
from cohorts import judge
from planting import RIGHT, SIZES
from sklearn.metrics import roc_auc_score
from threadpoolctl import threadpool_limits
from trials import all_trials


def rows_of(trial, sample, model):
    verdicts = judge(model, model.rows)
    columns = {"section": trial.section, "name": trial.name, "point": trial.point}
    columns |= {"truth": sample.truth, "score": verdicts.score, "subgroup": model.rows.subgroups}
    columns |= {"diagnosis": verdicts.diagnosis, "reason": verdicts.reasons}
    columns |= {"outlier": verdicts.category == "outlier"}
    columns["size_ratio"] = [
        size_ratio(truth, model.rows.diagnoses.get(row)) for row, truth in enumerate(sample.truth)
    ]
    return pd.DataFrame(columns | {"flagged": verdicts.category != "regular"})


def size_ratio(truth, diagnoses):
    """The size that the headline gives, over the planted one."""
    kind, _, strength = truth.partition("@")
    size = diagnoses[0].numbers.get(SIZES.get(kind)) if diagnoses and strength else None
    if size is None:
        return np.nan
    return (max(size, 1 / size) - 1 if kind == "zoom" else size) / float(strength)


def run(trial):
    threadpool_limits(1)
    with nullcontext() if trial.section == "planted" else without_causes():
        return [rows_of(trial, sample, sample.fit()) for sample in trial.samples()]


def without_causes():
    """They change no verdict, and take half of the time."""
    return patch("cohorts.with_causes", lambda model, *_: model)


def joined(tables):
    table = pd.concat(tables).rename_axis("row").reset_index()
    return table.assign(kind=table.truth.str.partition("@")[0])


def _by(table, *columns):
    return table.groupby(list(columns), sort=False)


def rated(table):
    def figures(rows):
        fails = {by: rows.truth.str.contains(f"{by}=fail") for by in ("stretched", "expert")}
        fails["published"] = poor = rows.truth.str.contains("published=fail")
        known = poor | rows.truth.str.contains("published=pass")
        found = {by: f"{rows.flagged[each].sum()}/{each.sum()}" for by, each in fails.items()}
        auc = roc_auc_score(poor[known], rows.score[known])
        return pd.Series(found | {"AUC": f"{auc:.3f}"} | _shares(rows))

    return _by(table, "name", "point").apply(figures).replace("0/0", "")


def _shares(rows):
    return {"outliers": f"{rows.outlier.mean():.1%}", "flagged": f"{rows.flagged.mean():.1%}"}


def untouched(table):
    sums = {"outliers": ("outlier", "sum"), "flagged": ("flagged", "sum")}
    return _by(table, "name").agg(scans=("row", "size"), subgroups=("subgroup", "max"), **sums)


def clean(table):
    """Outliers / flagged."""
    shares = _by(table, "name", "point").apply(lambda rows: " / ".join(_shares(rows).values()))
    return shares.unstack()


def recalls(table, column="outlier"):
    """By cohort and set, the mean over the kinds."""
    by_kind = _by(table[table.kind != ""], "name", "point", "kind")[column].mean()
    return by_kind.groupby(["name", "point"], sort=False).mean().unstack()


def planted(table):
    """Recall as outliers / as flagged; and the same of the sound rows."""
    cells = recalls(table).map("{:.2f} / ".format) + recalls(table, "flagged").map("{:.2f}".format)
    false = _by(table[table.kind == ""], "name").apply(lambda r: " / ".join(_shares(r).values()))
    return cells.replace("nan / nan", "").assign(sound=false)


def causes(table):
    found = table[table.flagged & table.kind.isin(RIGHT)]
    named = found[found.diagnosis != "other"]
    right = (named.diagnosis == named.kind.map(RIGHT)).mean()
    cross = pd.crosstab(found.kind, found.diagnosis).replace(0, "").to_string()
    sized = named[named.diagnosis == named.kind.map(RIGHT)].dropna(subset="size_ratio")
    near = (sized.size_ratio - 1).abs() <= 0.25
    return (
        f"{cross}\n{len(named) / len(found):.1%} get a cause, and {right:.1%} of those are right. "
        f"{near.mean():.1%} of the sizes are within a quarter of the truth:\n"
        f"{near.groupby(sized.kind).mean().round(2).to_dict()}"
    )


def sweeps(table):
    """At each point: the faulty rows that are outliers / flagged, and the sound rows flagged."""
    lines = []
    for (name,), rows in _by(table, "name"):
        faulty = _by(rows[rows.kind != ""], "point")[["outlier", "flagged"]].mean()
        false = _by(rows[rows.kind == ""], "point").flagged.mean()
        cells = (f"{at}: {o:.0%}/{f:.0%}/{false[at]:.0%}" for at, o, f in faulty.itertuples())
        step = np.abs(np.diff(faulty.flagged)).max()
        lines.append(f"{name} (largest step {step:.0%})\n  " + "  ".join(cells).replace("%", ""))
    return "\n".join(lines)


def report(table):
    for section in rated, untouched, clean, planted, sweeps:
        if len(rows := table[table.section == section.__name__]):
            shown = section(rows)
            print(f"\n{section.__name__.upper()}  {section.__doc__ or ''}")
            print(shown if isinstance(shown, str) else shown.to_string())
            if section is planted:
                print(causes(rows))


if __name__ == "__main__":
    words = sys.argv[1:] or [""]
    chosen = [t for t in all_trials() if any(word in f"{t.section} {t.name}" for word in words)]
    with ProcessPoolExecutor(2) as pool:
        table = joined(each for tables in pool.map(run, chosen) for each in tables)
    if path := os.environ.get("ROWS_FILE"):
        table.to_csv(path, sep="\t", index=False)
    report(table)
