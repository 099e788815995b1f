"""Measure the agreement with the raters of ABIDE's tables, without and with some of the ratings."""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from cohorts import DATA
from sklearn.ensemble import IsolationForest, RandomForestClassifier
from sklearn.metrics import roc_auc_score

from ours_neuro.cli.main import main as ours_neuro_main

# The folder of ABIDE's tables and their ratings.
RATED = DATA / "rated"
# How many ratings the methods learn from. It is a judgement: about a tenth of each table.
N_RATINGS = 100
# Each seed draws one set of rated scans. The rule was developed on the seeds below 100.
SEEDS = range(100, 120)
# The simple alternative adds up the robust z-scores of these measures of MRIQC. Each gets the sign
# that makes a higher value worse.
SIGNS = {
    **dict.fromkeys(["cjv", "efc", "qi_1", "qi_2", "fwhm_avg", "inu_range"], 1),
    **dict.fromkeys(["cnr", "fber", "snr_wm", "snr_gm", "snr_total", "snrd_total"], -1),
    "tpm_overlap_wm": -1,
}


def run_command(*arguments):
    """Run one of our commands in this process, silently and without its report."""
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        status = ours_neuro_main([*arguments, "--no-report"])
    assert status == 0


def read_verdicts(out):
    return pd.read_csv(out / "group/outliers.tsv", sep="\t", index_col=0)


def print_agreement(title, verdicts, is_poor):
    """Print the score's AUC, and the recall and false alarms of the outliers and of all flags."""
    parts = [f"  {title}: AUC {roc_auc_score(is_poor, verdicts.score):.3f}"]
    selections = {"outliers": verdicts.category == "outlier", "flags": verdicts.reasons.notna()}
    for name, is_selected in selections.items():
        recall = is_selected[is_poor].mean()
        false_alarms = is_selected[~is_poor].mean()
        parts.append(f"{name}: recall {recall:.2f}, false {false_alarms:.1%}")
    print("; ".join(parts))


def print_alternatives(measures, is_poor):
    """Print the AUC of isolation forest, and of the signed z-scores if the table is MRIQC's."""
    forest_scores = -IsolationForest(random_state=0).fit(measures).score_samples(measures)
    print(f"  isolation forest: AUC {roc_auc_score(is_poor, forest_scores):.3f}")

    if set(SIGNS) <= set(measures):
        deviations = measures[list(SIGNS)] - measures[list(SIGNS)].median()
        # Where most values are equal, the median deviation is zero and the mean stands in for it.
        median_deviations = deviations.abs().median()
        spreads = median_deviations.where(median_deviations > 0, deviations.abs().mean())
        scores = (deviations / spreads) @ pd.Series(SIGNS)
        print(f"  mean of 13 z-scores: AUC {roc_auc_score(is_poor, scores):.3f}")


def print_learning(measures, is_poor, out):
    """Print the AUCs on the unrated scans, after `review` and a random forest learn from the rest.

    ``out`` holds the results of our analysis of the table.
    """
    aucs = {"priority": [], "random forest": []}
    for seed in SEEDS:
        rated = is_poor.sample(N_RATINGS, random_state=seed)
        unrated = is_poor.drop(rated.index)

        decisions = rated.map({True: "exclude", False: "keep"}).rename("decision")
        decisions.rename_axis("id").to_csv(out / "ratings.tsv", sep="\t")
        run_command("review", out, "--ratings", out / "ratings.tsv")
        priorities = read_verdicts(out).priority[unrated.index]
        aucs["priority"].append(roc_auc_score(unrated, priorities))

        forest = RandomForestClassifier(n_estimators=300, random_state=0)
        forest.fit(measures.loc[rated.index], rated)
        probabilities = forest.predict_proba(measures.loc[unrated.index])[:, 1]
        aucs["random forest"].append(roc_auc_score(unrated, probabilities))

    for title, values in aucs.items():
        summary = f"AUC {np.mean(values):.3f}, at worst {min(values):.3f}"
        print(f"  {title}, {N_RATINGS} ratings: {summary}")


def compare(name, files, is_poor, site_flags, out):
    """Print every figure for one cohort. ``site_flags`` are the flags that adjust for its sites."""
    tables = [pd.read_csv(file, sep="\t", index_col=0) for file in files]
    measures = pd.concat(tables, axis=1).fillna(0)
    is_poor = is_poor.loc[measures.index]
    print(f"{name}: {is_poor.sum()} poor of {len(is_poor)}")

    run_command("table", *files, "-o", out, *site_flags)
    print_agreement("--adjust site", read_verdicts(out), is_poor)
    # The default analysis comes last, since `review` learns from what is left in the folder.
    run_command("table", *files, "-o", out)
    print_agreement("default", read_verdicts(out), is_poor)

    print_alternatives(measures, is_poor)
    print_learning(measures, is_poor, out)


def main():
    """Compare the methods on the MRIQC table, and then on the FreeSurfer tables."""
    ratings = RATED / "abide_mriqc_ratings.tsv"
    phenotypes = RATED / "abide_phenotypes.csv"
    mean_ratings = pd.read_csv(ratings, sep="\t", index_col=0).filter(like="rater").mean(axis=1)

    with tempfile.TemporaryDirectory() as folder:
        compare(
            "MRIQC",
            files=[RATED / "abide_mriqc.tsv"],
            is_poor=mean_ratings < 0,
            site_flags=["--covariates", ratings, "--adjust", "site"],
            out=Path(folder),
        )
        compare(
            "FreeSurfer",
            files=sorted(RATED.glob("abide_*table*")),
            is_poor=pd.read_csv(phenotypes, index_col="FILE_ID").qc_anat_rater_3 == "fail",
            site_flags=["--covariates", phenotypes, "--adjust", "SITE_ID"],
            out=Path(folder),
        )


if __name__ == "__main__":
    main()
