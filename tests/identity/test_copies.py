"""Scans that are alike without being copies, beside true copies."""

import numpy as np
import pytest

from ours_neuro import SplitHalfDetector
from ours_neuro.checks.base import NOTABLE_BELOW
from tests.support import run


def duplicates(detector):
    return [row for row, cause in enumerate(detector.diagnoses_) if cause == "duplicate"]


@pytest.mark.parametrize("variation", [0.5, 0.001])
def test_in_a_table_with_a_tight_distant_study_only_the_copies_are_duplicates(variation):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        values = rng.normal(size=(150, 3)) @ rng.normal(size=(3, 24)) + rng.normal(size=(150, 24))
        values[:12] = 6 * rng.normal(size=24) + variation * rng.normal(size=(12, 24))
        values[1] = values[0]
        values[51] = values[50] + 0.05 * rng.normal(size=24)

        detector = SplitHalfDetector(n_splits=10, as_table=True).fit(50 + values)
        assert duplicates(detector) == [0, 1, 50, 51]


def test_among_maps_with_a_tight_distant_study_only_the_copies_are_duplicates():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        maps = rng.normal(size=(50, 2000))
        maps[:6] = 3 * rng.normal(size=2000) + 0.1 * maps[:6]
        maps[20:26] = maps[20]
        maps[31] = maps[30] + 0.3 * maps[31]

        detector = SplitHalfDetector(n_splits=10).fit(maps + 5 * rng.normal(size=2000))
        assert duplicates(detector) == [*range(20, 26), 30, 31]


@pytest.mark.usefixtures("no_causes")
def test_one_persons_two_real_contrasts_under_different_ids_are_no_duplicates(shared, tmp_path):
    folder = shared / "data/woo2014"
    paths = [*sorted(folder.glob("heat_*")), *sorted(folder.glob("warmth_*"))]
    # Plain numbers as names hide who is who.
    for number, path in enumerate(paths):
        (tmp_path / f"{number}.nii.gz").symlink_to(path)

    table = run("images", tmp_path, "--n-splits", 10, "--no-report", out=tmp_path / "out")
    assert "person" not in table and table.p_duplicate.min() > NOTABLE_BELOW
