"""Plant contradictions and miscoded levels in two mixed tables, and compare three methods.

The tables' own categories hardly depend on each other, so they cannot contradict each other. Each
table therefore gets two categorical columns that are derived from its other columns.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from cohorts import DATA
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score

from ours_neuro import SplitHalfDetector, mcd
from ours_neuro.calibration.significance import discovery_threshold

# The rule was developed on the seeds below 100.
SEEDS = range(100, 110)
# How many rows get each fault. It is a judgement, which keeps the faulty rows a small minority.
N_ROWS_PER_FAULT = 3


class MixedTable(NamedTuple):
    """A real table, and the columns in which faults are planted."""

    # The table as it was read.
    table: pd.DataFrame
    # The derived columns, by name. Each has two levels.
    derived: dict
    # The name of the column whose levels are miscoded.
    miscoded_column: str


def load_ondri():
    """Return the ``MixedTable`` of the synthetic ONDRI data."""
    table = pd.read_csv(DATA / "tables/ondri_synthetic.tsv", sep="\t", index_col=0)
    derived = {
        "stroke": np.where(table.NIHSS > 0, "deficit", "none"),
        "age_group": np.where(table.AGE >= 68, "older", "younger"),
    }
    return MixedTable(table, derived, miscoded_column="SEX")


def load_aomic():
    """Return the ``MixedTable`` of AOMIC's participants."""
    table = pd.read_csv(DATA / "aomic/participants.tsv", sep="\t", index_col=0)
    derived = {
        "school": table.education_category.map({"academic": "university", "applied": "college"}),
        "weight": np.where(table.BMI > 22, "heavier", "lighter"),
    }
    return MixedTable(table, derived, miscoded_column="sex")


def miscodings(level):
    """Return four ways to get a level wrong: its case, a stray dot, a number and a typing slip."""
    # The slip swaps the last two letters. A level of one letter gets a stray letter instead.
    mistyped = level[:-2] + level[-1] + level[-2] if len(level) >= 2 else level + "x"
    return [level.swapcase(), level + ".", "1", mistyped]


def plant(source, rng):
    """Return the table with its derived columns and planted faults, and the truth of each row.

    The truth is the name of the derived column that was falsified, or "miscoded", or else "".
    """
    table = source.table.assign(**source.derived)
    truth = pd.Series("", table.index)
    free_rows = iter(rng.permutation(table.dropna().index))

    for _ in range(N_ROWS_PER_FAULT):
        for column in source.derived:
            row = next(free_rows)
            other_levels = set(table[column].dropna()) - {table.loc[row, column]}
            table.loc[row, column] = min(other_levels)
            truth[row] = column

        row = next(free_rows)
        level = table.loc[row, source.miscoded_column]
        table.loc[row, source.miscoded_column] = rng.choice(miscodings(level))
        truth[row] = "miscoded"
    return table, truth


def run_methods(table):
    """Return for each method the rows' scores, and a mask of the rows that are outliers."""
    table = table.astype(dict.fromkeys(table.select_dtypes(exclude="number"), "category"))
    detector = SplitHalfDetector(n_splits=100).fit(table)
    mcd_p_values = mcd(table, n_starts=100).p_values

    one_hot = pd.get_dummies(table.fillna(table.median(numeric_only=True)))
    forest_scores = -IsolationForest(random_state=0).fit(one_hot).decision_function(one_hot)
    return {
        "default": (detector.scores_, detector.categories_ == "outlier"),
        "mcd": (-mcd_p_values, mcd_p_values <= discovery_threshold(mcd_p_values, 0.05)),
        "forest": (forest_scores, forest_scores > 0),
    }


def evaluate(table, truth):
    """Yield a record of each method's false alarms, and of its recall and AUC for each fault."""
    for method, (scores, is_outlier) in run_methods(table).items():
        yield {"method": method, "kind": "clean", "flagged": is_outlier[truth == ""].mean()}
        for fault in set(truth) - {""}:
            # Each fault is ranked against the sound rows alone.
            compared = truth.isin(["", fault]).to_numpy()
            auc = roc_auc_score(truth[compared] == fault, scores[compared])
            recall = is_outlier[truth == fault].mean()
            yield {"method": method, "kind": fault, "flagged": recall, "AUC": auc}


def report(name, source):
    """Print the methods' outliers in the untouched table, and their means over the seeds."""
    outlier_shares = {
        method: f"{is_outlier.mean():.1%}"
        for method, (_, is_outlier) in run_methods(source.table).items()
    }
    print(f"\n{name}: outliers as it is: {outlier_shares}")

    records = []
    for seed in SEEDS:
        table, truth = plant(source, np.random.default_rng(seed))
        records.extend(evaluate(table, truth))
    print(pd.DataFrame(records).pivot_table(index="kind", columns="method").round(3))


if __name__ == "__main__":
    report("ondri", load_ondri())
    report("aomic", load_aomic())
