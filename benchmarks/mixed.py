"""Impossible combinations and miscoded levels in two mixed tables, beside isolation forest."""

import numpy as np
import pandas as pd
from cohorts import DATA
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score

from ours_neuro import SplitHalfDetector, mcd
from ours_neuro.calibration.significance import discovery_threshold

N_SEEDS, N_EACH = 10, 3


def ondri():
    """The tables' own categories hardly depend on each other, so some that do are derived."""
    table = pd.read_csv(DATA / "tables/ondri_synthetic.tsv", sep="\t", index_col=0)
    derived = {
        "stroke": np.where(table.NIHSS > 0, "deficit", "none"),
        "age_group": np.where(table.AGE >= 68, "older", "younger"),
    }
    return table, derived, "SEX"


def aomic():
    table = pd.read_csv(DATA / "aomic/participants.tsv", sep="\t", index_col=0)
    derived = {
        "school": table.education_category.map({"academic": "university", "applied": "college"}),
        "weight": np.where(table.BMI > 22, "heavier", "lighter"),
    }
    return table, derived, "sex"


def planted(table, derived, miscoded, rng):
    table, kinds = table.assign(**derived), pd.Series("", table.index)
    rows = iter(rng.permutation(table.dropna().index))
    for _ in range(N_EACH):
        for name in derived:
            row, levels = next(rows), set(table[name].dropna())
            table.loc[row, name], kinds[row] = min(levels - {table.loc[row, name]}), name
        row = next(rows)
        level = table.loc[row, miscoded]
        slips = (
            level.swapcase(),
            level + ".",
            "1",
            level[:-2] + level[:-3:-1] + "x" * (len(level) < 2),
        )
        table.loc[row, miscoded], kinds[row] = rng.choice(slips), "miscoded"
    return table, kinds


def judged(table):
    """By method: the score, and who is an outlier."""
    table = table.astype(dict.fromkeys(table.select_dtypes(exclude="number"), "category"))
    ours, robust = SplitHalfDetector(n_splits=100).fit(table), mcd(table, n_starts=100).p_values
    one_hot = pd.get_dummies(table.fillna(table.median(numeric_only=True)))
    forest = -IsolationForest(random_state=0).fit(one_hot).decision_function(one_hot)
    return {
        "default": (ours.scores_, ours.categories_ == "outlier"),
        "mcd": (-robust, robust <= discovery_threshold(robust, 0.05)),
        "forest": (forest, forest > 0),
    }


if __name__ == "__main__":
    for source in ondri, aomic:
        untouched = {name: f"{hit.mean():.1%}" for name, (_, hit) in judged(source()[0]).items()}
        print(f"\n{source.__name__}: outliers as it is: {untouched}")
        rows = []
        for seed in range(100, 100 + N_SEEDS):
            table, kinds = planted(*source(), np.random.default_rng(seed))
            for method, (score, hit) in judged(table).items():
                rows.append({"method": method, "kind": "clean", "flagged": hit[kinds == ""].mean()})
                for kind in set(kinds) - {""}:
                    some = kinds.isin(["", kind]).to_numpy()
                    auc = roc_auc_score(kinds[some] == kind, score[some])
                    flagged = hit[kinds == kind].mean()
                    rows.append({"method": method, "kind": kind, "flagged": flagged, "AUC": auc})
        print(pd.DataFrame(rows).pivot_table(index="kind", columns="method").round(3))
