"""Summarise the scores by a covariate, without telling any one person's value.

A covariates' table often holds far more than the analysis needs, such as diagnoses. The page lists
every scan's score, so a plot with a mark for each scan would give those values away. So would a
median or a range, since each is some scan's own score. A mean over a group is not.
"""

from typing import NamedTuple

import numpy as np

# A smaller group is not shown. Five is a usual least count in published tables of health data.
MIN_GROUP_SIZE = 5
# A numeric covariate with more distinct values than this is cut into so many ranges.
_MAX_RANGES = 4
# A 95% interval reaches so many standard errors to each side.
_STANDARD_ERRORS = 1.96


class GroupSummary(NamedTuple):
    """The scores of the scans that share a level, or a range of values."""

    label: str
    size: int
    percentile: float  # the mean percentile of its scores in the whole cohort
    margin: float  # half the width of that mean's 95% interval


def summarise_by_group(values: np.ndarray, scores: np.ndarray) -> list[GroupSummary]:
    """Return a summary of each large enough group, or none unless there are two to compare.

    Both arguments have the shape `(n_rows,)`.
    """
    in_order = np.sort(scores)
    mid_ranks = (in_order.searchsorted(scores, "left") + in_order.searchsorted(scores, "right")) / 2
    percentiles = 100 * mid_ranks / len(scores)

    summaries = []
    for label, in_group in _groups_of(values).items():
        size = int(in_group.sum())
        if size >= MIN_GROUP_SIZE:
            # The cohort's spread is used, since the group's own would tell more of its members.
            margin = _STANDARD_ERRORS * percentiles.std() / np.sqrt(size)
            mean = round(percentiles[in_group].mean())
            summaries.append(GroupSummary(label, size, percentile=mean, margin=margin))
    return summaries if len(summaries) > 1 else []


def _groups_of(values: np.ndarray) -> dict[str, np.ndarray]:
    """Return which rows are in each group, by its label. A row without a value is in none."""
    if values.dtype.kind != "f":
        return {str(level): values == level for level in np.unique(values) if level}

    known = values[np.isfinite(values)]
    levels = np.unique(known)
    if len(levels) <= _MAX_RANGES:
        return {f"{level:g}": values == level for level in levels}

    n_ranges = int(np.clip(len(known) // (2 * MIN_GROUP_SIZE), 2, _MAX_RANGES))
    quantiles = np.quantile(known, np.arange(1, n_ranges) / n_ranges)
    cuts = sorted({float(f"{quantile:.3g}") for quantile in quantiles})
    groups = {f"≤ {cuts[0]:g}": values <= cuts[0]}
    for low, high in zip(cuts, cuts[1:], strict=False):
        groups[f"{low:g} to {high:g}"] = (values > low) & (values <= high)
    groups[f"> {cuts[-1]:g}"] = values > cuts[-1]
    return groups
