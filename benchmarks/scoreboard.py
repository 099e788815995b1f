"""Print the rule's scoreboard: python scoreboard.py [WORD...]

A word picks the trials that have it in their section or name. If the environment variable
ROWS_FILE is set, every row's verdict is saved to that file.

The verdicts of all trials are joined in one table, with the columns of ``rows_of`` and ``joined``.
Each section of the scoreboard summarises its part of that table.
"""

import os
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from itertools import chain
from unittest.mock import patch

import numpy as np
import pandas as pd
from cohorts import judge
from planting import RIGHT_CAUSE, SIZE_KEYS
from sklearn.metrics import roc_auc_score
from threadpoolctl import threadpool_limits
from trials import all_trials


def rows_of(trial, sample, model):
    """Return a data frame with the trial, the truth and the verdict of each row of the sample."""
    verdicts = judge(model)
    size_ratios = [
        size_ratio(truth, model.rows.diagnoses.get(row)) for row, truth in enumerate(sample.truth)
    ]
    return pd.DataFrame(
        {
            "section": trial.section,
            "name": trial.name,
            "point": trial.point,
            "truth": sample.truth,
            "score": verdicts.score,
            "baseline": np.nan if sample.baseline is None else sample.baseline,
            "subgroup": model.rows.subgroups,
            "diagnosis": verdicts.diagnosis,
            "reason": verdicts.reasons,
            "outlier": verdicts.category == "outlier",
            "size_ratio": size_ratios,
            "flagged": verdicts.category != "regular",
        }
    )


def size_ratio(truth, diagnoses):
    """Return the size in a row's first diagnosis over the planted size, or NaN without both."""
    fault, _, strength = truth.partition("@")
    if not diagnoses or not strength:
        return np.nan
    size = diagnoses[0].numbers.get(SIZE_KEYS.get(fault))
    if size is None:
        return np.nan

    if fault == "zoom":
        # A zoom is diagnosed as a factor, but planted as a share in either direction.
        size = max(size, 1 / size) - 1
    return size / float(strength)


def run_trial(trial):
    """Fit each of the trial's samples, and return their tables of verdicts."""
    threadpool_limits(1)
    with nullcontext() if trial.section in ("planted", "steadiness") else without_causes():
        return [rows_of(trial, sample, sample.fit()) for sample in trial.samples()]


def without_causes():
    """Return a context in which fits skip the causes, which are slow and change no verdict."""
    return patch("cohorts.with_causes", lambda model, *_: model)


def joined(tables):
    """Return the samples' tables as one, with two more columns.

    "row" is the row's number in its sample. "kind" is its truth without the strength, and so names
    the fault, or is "" for a sound row.
    """
    table = pd.concat(tables).rename_axis("row").reset_index()
    return table.assign(kind=table.truth.str.partition("@")[0])


def _grouped(table, *columns):
    """Group the table by the columns, and keep the groups in the order of the trials."""
    return table.groupby(list(columns), sort=False)


def _shares(rows):
    """Return the shares of the rows that are outliers and that are flagged, as text."""
    return {"outliers": f"{rows.outlier.mean():.1%}", "flagged": f"{rows.flagged.mean():.1%}"}


def _shares_in_one_cell(rows):
    return " / ".join(_shares(rows).values())


def _agreement_with_ratings(rows):
    """Return how many of each rating's fails are flagged, and the AUC for the published rating."""
    figures = {}
    for rating in "stretched", "expert", "published":
        failed = rows.truth.str.contains(f"{rating}=fail")
        figures[rating] = f"{rows.flagged[failed].sum()}/{failed.sum()}"

    rated = rows[rows.truth.str.contains("published=[fp]")]
    is_poor = rated.truth.str.contains("published=fail")
    figures["AUC"] = f"{roc_auc_score(is_poor, rated.score):.3f}"
    figures["baseline"] = f"{roc_auc_score(is_poor, rated.baseline):.3f}"
    return pd.Series(figures | _shares(rows))


def summarise_rated(table):
    """Return the table of the rated cohorts, with and without the adjustment for site."""
    figures = _grouped(table, "name", "point").apply(_agreement_with_ratings)
    return figures.replace("0/0", "").to_string()


def summarise_untouched(table):
    """Return the table of what is found in each real cohort that has no ratings."""
    counts = _grouped(table, "name").agg(
        scans=("row", "size"),
        subgroups=("subgroup", "max"),
        outliers=("outlier", "sum"),
        flagged=("flagged", "sum"),
    )
    return counts.to_string()


def summarise_steadiness(table):
    """Return how many flags and named causes last, by cohort, when some other scans leave."""
    lasting = {}
    for name, rows in _grouped(table, "name"):
        # Each sample's rows count from 0, and the first sample is the whole cohort.
        sample_numbers = (rows.row == 0).cumsum()
        whole = rows[sample_numbers == 1].set_index("truth")
        later = rows[sample_numbers > 1].join(whole.add_suffix("_before"), on="truth")
        was_named = later.flagged_before & (later.diagnosis_before != "other")
        lasting[name[0]] = {
            "flags": later.flagged_before.sum(),
            "flags last": (later.flagged_before & later.flagged).sum(),
            "new flags": (~later.flagged_before & later.flagged).sum(),
            "causes": (was_named & later.flagged).sum(),
            "causes last": (was_named & (later.diagnosis == later.diagnosis_before)).sum(),
        }
    counts = pd.DataFrame(lasting).T
    flags = (counts["flags last"] / counts["flags"]).rename("share")
    pooled = counts["flags last"].sum() / counts["flags"].sum()
    causes = counts["causes last"].sum() / counts["causes"].sum()
    return (
        f"{counts.join(flags.round(2)).to_string()}\n"
        f"{pooled:.2f} of all the flags last, and {flags.mean():.2f} as a mean over the cohorts. "
        f"{causes:.2f} of the named causes of lasting flags do."
    )


def summarise_clean(table):
    """Return the table of false alarms, by clean cohort and size."""
    return _grouped(table, "name", "point").apply(_shares_in_one_cell).unstack().to_string()


def _recalls(table, verdict):
    """Return the recall by cohort and set of faults, as a mean over the faults.

    ``verdict`` is the column that says whether a row counts as found: "outlier" or "flagged".
    """
    faulty = table[table.kind != ""]
    by_fault = _grouped(faulty, "name", "point", "kind")[verdict].mean()
    return by_fault.groupby(["name", "point"], sort=False).mean().unstack()


def summarise_planted(table):
    """Return the table of recalls and false alarms, followed by the summary of the causes."""
    as_outliers = _recalls(table, "outlier").map("{:.2f} / ".format)
    as_flagged = _recalls(table, "flagged").map("{:.2f}".format)
    recalls = (as_outliers + as_flagged).replace("nan / nan", "")

    false_alarms = _grouped(table[table.kind == ""], "name").apply(_shares_in_one_cell)
    return recalls.assign(sound=false_alarms).to_string() + "\n" + _summarise_causes(table)


def _summarise_causes(table):
    """Return the flagged faults against their diagnoses, and how often those are right."""
    flagged = table[table.flagged & table.kind.isin(RIGHT_CAUSE)]
    confusion = pd.crosstab(flagged.kind, flagged.diagnosis).replace(0, "").to_string()

    diagnosed = flagged[flagged.diagnosis != "other"]
    is_right = diagnosed.diagnosis == diagnosed.kind.map(RIGHT_CAUSE)
    sized = diagnosed[is_right].dropna(subset="size_ratio")
    is_near = (sized.size_ratio - 1).abs() <= 0.25
    return (
        f"{confusion}\n"
        f"{len(diagnosed) / len(flagged):.1%} get a cause, "
        f"and {is_right.mean():.1%} of those are right. "
        f"{is_near.mean():.1%} of the sizes are within a quarter of the truth:\n"
        f"{is_near.groupby(sized.kind).mean().round(2).to_dict()}"
    )


def summarise_sweeps(table):
    """Return two lines for each sweep: its largest step in recall, and each point's percentages."""
    lines = []
    for (name,), rows in _grouped(table, "name"):
        recalls = _grouped(rows[rows.kind != ""], "point")[["outlier", "flagged"]].mean()
        false_alarms = _grouped(rows[rows.kind == ""], "point").flagged.mean()

        largest_step = np.abs(np.diff(recalls.flagged)).max()
        lines.append(f"{name} (largest step {largest_step:.0%})")
        cells = [
            f"{point}: {as_outliers:.0%}/{as_flagged:.0%}/{false_alarms[point]:.0%}"
            for point, as_outliers, as_flagged in recalls.itertuples()
        ]
        lines.append("  " + "  ".join(cells).replace("%", ""))
    return "\n".join(lines)


# Each section's summary, and the legend that is printed beside its title.
_SECTIONS = {
    "rated": (summarise_rated, ""),
    "untouched": (summarise_untouched, ""),
    "steadiness": (summarise_steadiness, "Summed over the draws."),
    "clean": (summarise_clean, "Outliers / flagged."),
    "planted": (
        summarise_planted,
        "Recall as outliers / as flagged; and the same of the sound rows.",
    ),
    "sweeps": (
        summarise_sweeps,
        "At each point: the faulty rows that are outliers / flagged, and the sound rows flagged.",
    ),
}


def report(table):
    """Print each section of which the table has any rows."""
    for section, (summarise, legend) in _SECTIONS.items():
        rows = table[table.section == section]
        if len(rows):
            print(f"\n{section.upper()}  {legend}")
            print(summarise(rows))


def _is_chosen(trial, words):
    return not words or any(word in f"{trial.section} {trial.name}" for word in words)


def main(words):
    """Run the trials that the words pick, or all of them, on two cores."""
    trials = [trial for trial in all_trials() if _is_chosen(trial, words)]
    with ProcessPoolExecutor(2) as pool:
        table = joined(chain.from_iterable(pool.map(run_trial, trials)))

    rows_file = os.environ.get("ROWS_FILE")
    if rows_file:
        table.to_csv(rows_file, sep="\t", index=False)
    report(table)


if __name__ == "__main__":
    main(sys.argv[1:])
