"""Compare our two rules with other methods, on maps with the scoreboard's subtle faults.

ROBPCA needs R with the package rrcov. It is left out if there is no Rscript.
"""

import shutil
import subprocess
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from cohorts import judge
from planting import planted_maps
from sklearn.ensemble import IsolationForest
from sklearn.metrics import roc_auc_score
from threadpoolctl import threadpool_limits
from trials import FIRST_SEED

COHORTS = ("plain", "skewed", "friend", "t1_slabs", "sudmex", "wager2008", "vbm20")
# An R program that prints, for each row, the larger of its two distances over their cutoffs.
ROBPCA = """suppressMessages(library(rrcov)); set.seed(0)
fit <- PcaHubert(as.matrix(read.table(commandArgs(TRUE))))
cat(pmax(fit@sd / fit@cutoff.sd, fit@od / fit@cutoff.od))"""
# The least standard deviation of a feature, so that a constant feature has z-scores of 0.
_MIN_SD = 1e-30


def _beyond_two_sd(values):
    """Return by how many standard deviations each value exceeds the mean plus two of them."""
    return (values - values.mean()) / values.std(ddof=1) - 2


def _robpca_scores(centred):
    """Return ROBPCA's score of each row of a centred matrix, which is above 0 for an outlier."""
    # ROBPCA starts by rotating into the rows' span, so it may as well be given that. Centring has
    # emptied the dimension with the smallest eigenvalue.
    eigenvalues, eigenvectors = np.linalg.eigh(centred @ centred.T)
    coordinates = (eigenvectors * np.sqrt(np.abs(eigenvalues)))[:, 1:]

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scores")
        np.savetxt(path, coordinates)
        printed = subprocess.check_output(["Rscript", "-e", ROBPCA, path])
    return np.array(printed.split(), float) - 1


def peer_scores(X):
    """Return each other method's scores of the rows. A method flags the rows that score above 0."""
    centred = X - X.mean(axis=0, dtype=float)
    z_scores = centred / np.maximum(centred.std(axis=0, ddof=1), _MIN_SD)
    quartic_means = np.mean(np.square(z_scores * z_scores), axis=1) ** 0.25

    scores = {
        "correlation": _beyond_two_sd(-np.corrcoef(X).sum(axis=1)),
        "cat12": _beyond_two_sd(quartic_means),
        "forest": -IsolationForest(random_state=0).fit(X).decision_function(X),
    }
    if shutil.which("Rscript"):
        scores["robpca"] = _robpca_scores(centred)
    return scores


def run_methods(sample):
    """Return for each method the rows' scores, and a mask of the rows that are outliers."""
    model = sample.fit()
    results = {}
    for method, scores in peer_scores(np.nan_to_num(sample.values)).items():
        results[method] = (scores, scores > 0)
    for rule in "calibrated", "published":
        verdicts = judge(model, rule)
        results[rule] = (verdicts.score, verdicts.category == "outlier")
    return results


def evaluate(name):
    """Return each method's cell for a cohort: the AUC, and the share of false outliers."""
    threadpool_limits(1)
    records = []
    for sample in planted_maps(name, "subtle", FIRST_SEED):
        is_faulty = sample.truth != ""
        for method, (scores, is_outlier) in run_methods(sample).items():
            auc = roc_auc_score(is_faulty, scores)
            records.append({"method": method, "AUC": auc, "false": is_outlier[~is_faulty].mean()})

    means = pd.DataFrame(records).groupby("method", sort=False).mean()
    return means["AUC"].map("{:.2f}, ".format) + means["false"].map("{:.1%}".format)


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        print(pd.DataFrame(list(pool.map(evaluate, COHORTS)), index=COHORTS).to_string())
