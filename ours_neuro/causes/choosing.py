"""Choose a scan's diagnoses among the causes, and make the repair that a card shows."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ours_neuro.causes.base import Cause, diagnosis_of
from ours_neuro.checks.row import rms
from ours_neuro.descriptions.base import Description
from ours_neuro.descriptions.scan import Scan
from ours_neuro.diagnoses.diagnosis import NO_CAUSE, Diagnosis

# An empty scan or a copy needs no second cause, whatever its subgroup or its label.
CERTAIN_CAUSES = ("blank", "duplicate")

# A repair is shown if it leaves at most this share of the scan's distance from the typical map, on
# the coarse grid. A smaller change is hard to see. It is a judgement.
_VISIBLE_BELOW = 0.85
# A check is among the strongest if the log of its p-value is this share of the lowest one's. Beyond
# the second p-value, all are as good as certain. Both are judgements.
_LEADING_SHARE = 0.6
_SURE_BELOW = 1e-10


def diagnose(
    scan: Scan, causes: Sequence[Cause], describe: Callable[[Scan], Description]
) -> list[Diagnosis]:
    """Return the first cause that is evident and any second one, or else the scan's description."""
    diagnoses: list[Diagnosis] = []
    for cause in causes:
        if not _is_seen(scan, cause) or (diagnoses and not cause.can_follow):
            continue
        fit = cause.fit(scan)
        if fit is None or not cause.is_evident(scan, fit):
            continue

        if diagnoses and fit.diagnosis.cause == diagnoses[0].cause:
            continue
        diagnoses.append(replace(fit.diagnosis, repair=cause.name if fit.repair else ""))
        if len(diagnoses) == 2 or fit.diagnosis.cause in CERTAIN_CAUSES:
            break
    return diagnoses or [diagnosis_of(NO_CAUSE, describe(scan))]


def _is_seen(scan: Scan, cause: Cause) -> bool:
    """Return whether one of the cause's checks is the row's main reason, or has a low p-value."""
    seen_below = cause.seen_below
    if cause.must_lead:
        # The checks without a null, such as that of batches, give a verdict and no strength.
        p_values = [result.p for result in scan.checks.values() if result.check.tail]
        lowest_p = min(p_values, default=1.0)
        seen_below = min(seen_below, max(lowest_p, _SURE_BELOW) ** _LEADING_SHARE)

    for name in cause.seen_by:
        if name not in scan.checks:
            continue
        if name in scan.leading[:1] or scan.checks[name].p < seen_below:
            return True
    return False


def ordinary_figures(scan: Scan, causes: Sequence[Cause]) -> dict[str, float]:
    """Return what the flexible causes' fits achieve in this scan, by the figure's name."""
    figures: dict[str, float] = {}
    for cause in causes:
        fit = cause.fit(scan) if cause.is_flexible else None
        if fit:
            figures |= fit.figures
    return figures


def visible_repair(scan: Scan, cause: Cause) -> np.ndarray | None:
    """Return the scan's values with this fault undone, or None unless that visibly helps."""
    fit = cause.fit(scan)
    if fit is None or fit.repair is None:
        return None

    repaired = fit.repair()
    in_both = scan.known & ~np.isnan(repaired)

    def distance(values: np.ndarray) -> float:
        return rms(scan.pool(np.where(in_both, values - scan.expected, 0)))

    return repaired if distance(repaired) < _VISIBLE_BELOW * distance(scan.values) else None
