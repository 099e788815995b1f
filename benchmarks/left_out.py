"""Choose the severity's weights with one rated cohort left out: python left_out.py

For each cohort, every set of weights on a small grid is tried on the other cohorts of its sort.
The best set is then scored on the cohort that was left out. That AUC is what new data of that sort
can expect, and it is printed beside the baseline's and that of the weights that the product has.
"""

from itertools import product

import numpy as np
import pandas as pd
from rated import rated_samples
from scipy.special import logsumexp
from scoreboard import without_causes
from sklearn.metrics import roc_auc_score
from threadpoolctl import threadpool_limits

from ours_neuro.calibration.severity import SOFTNESS, SeverityScale

# The cohorts of each sort, the part that the field already uses, and the other parts.
SORTS = (
    (("ABIDE MRIQC", "MR-ART", "HCPh T1w"), "quality: cjv", ("white matter", "background", "cnr")),
    (("adhd200 T1w", "adhd200 BOLD"), "correlation", ("agreement", "focal", "region", "od")),
)
# The weights that are tried. The field's own measure never gets 0.
WEIGHTS = (0, 1, 2, 3)


class RatedCohort:
    """The rated rows of one fitted cohort, with the z-score of each part of the severity."""

    def __init__(self, name):
        (sample,) = rated_samples(name)
        with without_causes():
            model = sample.fit()
        truth = pd.Series(sample.truth)
        is_rated = truth.str.contains("published=[fp]").to_numpy()
        self.is_poor = truth.str.contains("published=fail").to_numpy()[is_rated]
        self.baseline = sample.baseline[is_rated]
        self.severity = model.rows.significance.severity[is_rated]

        values = model.rows.statistics.values
        scale = SeverityScale.fit(model.checks, values, model.population)
        self.z_scores = {}
        for check in model.checks:
            for key, part in check.severity_parts(values).items():
                z = scale.standardisers[key].z_scores(part.effect_sizes, model.population)
                self.z_scores[key] = z[is_rated]

    def auc(self, weights):
        """Return the AUC of the severity with these weights, by the name of each part."""
        terms = []
        for name, weight in weights.items():
            keys = [key for key in self.z_scores if _is_named(key, name)] if weight else []
            for key in keys:
                terms.append(np.log(weight / len(keys)) + self.z_scores[key] / SOFTNESS)
        return roc_auc_score(self.is_poor, logsumexp(terms, axis=0))


def _is_named(key, name):
    return key.partition("/")[0] in (name, f"quality: {name}")


def _weight_sets(leading, others):
    for weights in product(WEIGHTS[1:], *[WEIGHTS] * len(others)):
        yield dict(zip((leading, *others), weights, strict=True))


def main():
    """Print a line for each cohort."""
    threadpool_limits(1)
    lines = {}
    for names, leading, others in SORTS:
        cohorts = {name: RatedCohort(name) for name in names}
        weight_sets = list(_weight_sets(leading, others))
        aucs = pd.DataFrame(index=range(len(weight_sets)))
        for name, cohort in cohorts.items():
            aucs[name] = [cohort.auc(weights) for weights in weight_sets]

        for name, cohort in cohorts.items():
            best = aucs.drop(columns=name).mean(axis=1).idxmax()
            lines[name] = {
                "left out": aucs[name][best],
                "product": roc_auc_score(cohort.is_poor, cohort.severity),
                "baseline": roc_auc_score(cohort.is_poor, cohort.baseline),
                "weights chosen on the others": weight_sets[best],
            }
    print(pd.DataFrame(lines).T.to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
