"""The figures tell nobody's value of a covariate that the user did not name."""

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from ours_neuro import SplitHalfDetector
from ours_neuro.report.figure_files import _plan_covariates
from ours_neuro.report.figures import row_positions
from ours_neuro.report.group_summaries import summarise_by_group


def test_only_a_named_covariate_gets_a_mark_for_each_scan():
    rng = np.random.default_rng(0)
    covariates = pd.DataFrame(
        {"age": rng.uniform(20, 60, 30), "dx": ["a", "b"] * 15, "iq": rng.normal(100, 15, 30)}
    )
    detector = SplitHalfDetector(n_splits=4, adjust=["age"])
    detector.fit(rng.normal(size=(30, 4)), covariates=covariates)
    (planned,) = _plan_covariates(detector._outcome)
    figure = planned.drawing()

    assert [axes.get_title() for axes in figure.axes] == ["age", "dx", "iq"]
    assert len(row_positions(figure)) == 1
    for axes in figure.axes[1:]:
        assert max(len(line.get_xdata()) for line in axes.lines) <= 2


def test_groups_have_their_mean_percentile_and_small_ones_are_left_out():
    scores = np.random.default_rng(0).normal(size=44).round(1)
    levels = np.array(["a"] * 20 + ["b"] * 20 + ["rare"] * 4)
    percentiles = 100 * (rankdata(scores) - 0.5) / len(scores)
    assert [group[:3] for group in summarise_by_group(levels, scores)] == [
        (level, 20, round(percentiles[levels == level].mean())) for level in "ab"
    ]
    assert [group.size for group in summarise_by_group(np.arange(44.0), scores)] == [11] * 4
    assert summarise_by_group(levels[20:], scores[20:]) == []
