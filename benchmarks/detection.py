"""Recall, false alarms and AUC on planted faults, beside other methods. Needs R's rrcov."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from planting import STRENGTHS, judge, planted_cohorts, real
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score

# The rule was developed on seeds below 100.
SEEDS = {
    "simulated": range(100, 106),
    "wager2008": range(100, 103),
    "vbm20": [100],
    "sudmex": range(100, 103),
}
ROBPCA = """suppressMessages(library(rrcov)); set.seed(0)
for (file in commandArgs(TRUE)) {
  fit <- PcaHubert(as.matrix(read.table(file)))
  write(pmax(fit@sd / fit@cutoff.sd, fit@od / fit@cutoff.od), file, 1)
}"""


def rows_of(cohort, labels, grade, folder, number):
    model = cohort.fit()
    columns = {"kind": labels, "grade": grade, "cohort": number}
    for rule in "calibrated", "published":
        verdicts = judge(model, model.rows, rule)
        columns |= {rule: verdicts.category == "outlier", f"{rule} score": verdicts.score}
    X = np.nan_to_num(cohort.matrix())
    correlation = (np.corrcoef(X).sum(axis=1) - 1) / (len(X) - 1)
    low = (correlation.mean() - correlation) / correlation.std(ddof=1)
    forest = -IsolationForest(random_state=0).fit(X).decision_function(X)
    columns |= {"correlation": low > 2, "correlation score": low}
    columns |= {"forest": forest > 0, "forest score": forest}
    # ROBPCA starts by rotating into the rows' span, so it may as well be given that.
    centred = X - X.mean(axis=0, dtype=float)
    values, vectors = np.linalg.eigh(centred @ centred.T)
    np.savetxt(folder / str(number), (vectors * np.sqrt(np.abs(values)))[:, 1:])
    return pd.DataFrame(columns)


def measure(name):
    with tempfile.TemporaryDirectory() as folder:
        tables = [
            rows_of(cohort, labels, grade, Path(folder), number)
            for number, (grade, cohort, labels) in enumerate(planted_cohorts(name, SEEDS[name]))
        ]
        files = [f"{folder}/{number}" for number in range(len(tables))]
        subprocess.run(["Rscript", "-e", ROBPCA, *files], check=True)
        for table, file in zip(tables, files, strict=True):
            table["robpca score"] = np.loadtxt(file)
            table["robpca"] = table["robpca score"] > 1
    return pd.concat(tables)


def report(name, table):
    clean, faulty = table[table.kind == ""], table[table.kind != ""]
    counted = faulty[faulty.grade > 0]
    print(f"\n{name}: {len(clean)} untouched rows, {len(counted)} counted faults")
    summary = {}
    for method in "calibrated", "published", "correlation", "forest", "robpca":

        def auc(rows, score=f"{method} score"):
            return roc_auc_score([0] * len(clean) + [1] * len(rows), [*clean[score], *rows[score]])

        kinds = {kind: (rows[method].mean(), auc(rows)) for kind, rows in counted.groupby("kind")}
        kinds["mean of kinds"] = np.mean(list(kinds.values()), axis=0)
        summary[method] = {kind: "{:.2f} / {:.2f}".format(*both) for kind, both in kinds.items()}
        summary[method]["false alarms"] = f"{clean[method].mean():.1%}"
    print("recall / AUC\n" + pd.DataFrame(summary).to_string())
    for kind, rows in faulty.groupby("kind"):
        recalls = rows.groupby("grade").calibrated.mean().items()
        print(f"  {kind}:", ", ".join(f"{STRENGTHS[kind][g]} -> {r:.2f}" for g, r in recalls))
    if name != "simulated":
        model = real(name).fit()
        already = judge(model, model.rows).category != "regular"
        new = clean[~already[clean.index]].calibrated.mean()
        print(f"  {already.sum()} rows are flagged before planting; of the rest: {new:.1%}")


if __name__ == "__main__":
    import sys

    for each in sys.argv[1:] or SEEDS:
        report(each, measure(each))
