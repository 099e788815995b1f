"""Recall, false alarms, AUC and causes on planted faults: python detection.py [COHORT...]

ROBPCA needs R's rrcov, and is left out without Rscript. FIRST_SEED sets other seeds.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from planting import CONTRASTS, SETS, judge, planted_cohorts, real
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score
from threadpoolctl import threadpool_limits

FIRST_SEED = int(os.environ.get("FIRST_SEED", 100))  # the rule was developed on seeds below 100
N_SEEDS = {"plain": 6, "skewed": 3, "woo2014": 2, "t1_slabs": 3, "sudmex": 3}
# Nothing was planted in these until the rule was final.
HELD_OUT = {"wager2008": 3, "vbm20": 2}
PEERS = ("published", "correlation", "cat12", "forest", "robpca")
ROBPCA = """suppressMessages(library(rrcov)); set.seed(0)
fit <- PcaHubert(as.matrix(read.table(commandArgs(TRUE))))
cat(pmax(fit@sd / fit@cutoff.sd, fit@od / fit@cutoff.od))"""


def peer_scores(X):
    """Each is above 0 where that method flags a row."""

    def beyond_two_sd(values):
        return (values - values.mean()) / values.std(ddof=1) - 2

    centred = X - X.mean(axis=0, dtype=float)
    z = centred / np.maximum(centred.std(axis=0, ddof=1), 1e-30)
    scores = {
        "correlation": beyond_two_sd(-np.corrcoef(X).sum(axis=1)),
        "cat12": beyond_two_sd(np.mean(np.square(z * z), axis=1) ** 0.25),
        "forest": -IsolationForest(random_state=0).fit(X).decision_function(X),
    }
    if shutil.which("Rscript"):
        # ROBPCA starts by rotating into the rows' span, so it may as well be given that.
        values, vectors = np.linalg.eigh(centred @ centred.T)
        with tempfile.TemporaryDirectory() as folder:
            np.savetxt(file := Path(folder, "scores"), (vectors * np.sqrt(np.abs(values)))[:, 1:])
            printed = subprocess.check_output(["Rscript", "-e", ROBPCA, file])
        scores["robpca"] = np.array(printed.split(), float) - 1
    return scores


def rows_of(job):
    name, set_name, seed = job
    threadpool_limits(1)
    tables = []
    for cohort, labels in planted_cohorts(name, set_name, seed):
        model = cohort.fit()
        ours, published = (judge(model, model.rows, rule) for rule in ("calibrated", "published"))
        right = [SETS[set_name][kind][1] if kind else "" for kind in labels]
        columns = {"cohort": name, "set": set_name, "kind": labels, "right": right}
        columns |= {"diagnosis": ours.diagnosis, "reason": ours.reasons}
        for method, verdicts in ("default", ours), ("published", published):
            columns |= {method: verdicts.category == "outlier", f"{method} score": verdicts.score}
        if FIRST_SEED >= 100:
            for method, scores in peer_scores(np.nan_to_num(cohort.stack()[0])).items():
                columns |= {method: scores > 0, f"{method} score": scores}
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables)


def report(name, table):
    print(f"\n{name}: recall / AUC, as means over the kinds")
    methods = [method for method in ("default", *PEERS) if method in table]
    clean, summary = table[table.kind == ""], {}
    for method in methods:
        summary[method], score = {}, f"{method} score"
        for set_name, faulty in table[table.kind != ""].groupby("set"):
            figures = {
                kind: (
                    rows[method].mean(),
                    roc_auc_score(
                        [0] * len(clean) + [1] * len(rows), [*clean[score], *rows[score]]
                    ),
                )
                for kind, rows in faulty.groupby("kind")
            }
            summary[method][set_name] = "{:.2f} / {:.2f}".format(*np.mean([*figures.values()], 0))
            if method == "default":
                print(f"  {set_name}:", ", ".join(f"{k} {r:.2f}" for k, (r, _) in figures.items()))
        summary[method]["false alarms"] = f"{clean[method].mean():.1%}"
    print(pd.DataFrame(summary).to_string())
    if name not in ("plain", "skewed"):
        models = {each: real(each).fit() for each in set(table.cohort)}
        flagged = {n: judge(m, m.rows).category != "regular" for n, m in models.items()}
        new = [not flagged[each][row] for row, each in clean.cohort.items()]
        print(f"  of the rows that are regular before planting: {clean.default[new].mean():.1%}")


def report_causes(title, table):
    found = table[(table.kind != "") & (table.diagnosis != "")]
    named = found[found.diagnosis != "other"]
    print(f"\n{title}: planted against diagnosed cause")
    print(pd.crosstab(found.kind, found.diagnosis).replace(0, "").to_string())
    right = named.diagnosis == named.right
    print(
        f"{len(named)} of {len(found)} get a cause, and {right.mean():.1%} of those the right one"
    )
    print(f"Without the batches: {right[named.set != 'batch'].mean():.1%}")


if __name__ == "__main__":
    counts, tables = N_SEEDS | HELD_OUT, {}
    with ProcessPoolExecutor(2) as pool:
        for name in sys.argv[1:] or counts:
            parts = CONTRASTS if name == "woo2014" else [name]
            jobs = [
                (part, set_name, FIRST_SEED + len(parts) * seed + number)
                for number, part in enumerate(parts)
                for set_name in SETS
                for seed in range(counts[name])
            ]
            tables[name] = pd.concat(pool.map(rows_of, jobs))
            report(name, tables[name])
    for title, names in ("Developed on", N_SEEDS), ("Held out", HELD_OUT):
        if chosen := [tables[name] for name in names if name in tables]:
            report_causes(title, pd.concat(chosen))
    if path := os.environ.get("ROWS_FILE"):
        pd.concat(tables.values()).to_csv(path, sep="\t")
