"""Find each row's most similar other row: a scan filed twice."""

import numpy as np

from ours_neuro.engine.matrix import spans

MIN_FEATURES = 8  # with fewer, rows are alike by chance
IDENTICAL_FROM = 0.98
_PAIRS_AT_ONCE = 2**22


def nearest_rows(
    fingerprints: np.ndarray, groups: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The best correlation and its partner, for each row.

    Scans of one person are expected to be alike, and count only when nearly identical.
    """
    rows = np.arange(len(fingerprints))
    best, partners = np.empty(len(rows)), np.empty(len(rows), int)
    for span in spans(len(rows), _PAIRS_AT_ONCE // len(fingerprints)):
        similarity = fingerprints[rows[span]] @ fingerprints.T
        if groups is not None:
            similarity[(groups[rows[span], None] == groups) & (similarity < IDENTICAL_FROM)] = -1
        similarity[np.arange(len(similarity)), rows[span]] = -1
        best[span], partners[span] = similarity.max(axis=1), similarity.argmax(axis=1)
    return best, partners
