"""Every number and place in a sentence, against the planted truth, on several grids.

The faults are planted in world coordinates, and the figures are read back from the printed words.
"""

import re
from functools import cache

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine
from pytest import approx

from ours_neuro import SplitHalfDetector
from ours_neuro.simulation.cohorts import Brain, simulate_maps
from ours_neuro.simulation.faults import Faults

# By name: the number of voxels, how many of them along z are merged, and the stored orientation.
GRIDS = {
    "6.6 mm, RAS": (6000, 1, [[0, 1], [1, 1], [2, 1]]),
    "3 mm, PIL": (60_000, 1, [[2, -1], [0, -1], [1, -1]]),
    "4 x 4 x 8 mm, LAS": (27_000, 2, [[0, -1], [1, 1], [2, 1]]),
}
BLOB = np.array([-30, -50, 35])
HOLE = np.array([35, 15, 15])
ROWS = ["blob", "hole", "cap", "cut", "stripes", "wave", "shift", "turn", "slice", "ghost", "spike"]

every_grid = pytest.mark.parametrize("grid", GRIDS)


class Cohort:
    """Sixty contrast maps, whose first rows have the faults in ``ROWS``."""

    def __init__(self, grid):
        n_voxels, stride, orientation = GRIDS[grid]
        brain = Brain.with_voxels(n_voxels)
        self.brain = Brain(brain.mask[..., ::stride], brain.affine @ np.diag([1, 1, stride, 1]))
        rng = np.random.default_rng(0)
        maps = np.array(list(simulate_maps(self.brain, 60, rng)))
        self.faults = Faults.for_cohort(self.brain, maps, rng)
        self.voxels = np.indices(self.brain.mask.shape)
        self.world = apply_affine(self.brain.affine, np.moveaxis(self.voxels, 0, -1))
        self.clean = maps.copy()
        self.maps = self.plant(maps)

        images = [
            nib.Nifti1Image(values, self.brain.affine).as_reoriented(np.array(orientation))
            for values in self.maps
        ]
        self.detector = SplitHalfDetector(n_splits=10).fit(images)
        self.reasons = dict(zip(ROWS, self.detector.reasons_, strict=False))

    def ball(self, centre, radius):
        return np.linalg.norm(self.world - centre, axis=-1) <= radius

    def share(self, part):
        return part[self.brain.mask].mean()

    def plant(self, maps):
        faults = self.faults
        x, y, z = np.moveaxis(self.world, -1, 0)
        self.slice_y = y[0, y.shape[1] // 3, 0]
        self.lag = self.brain.mask.shape[1] // 3
        self.spike = self.world[tuple(np.argwhere(self.ball(HOLE, 8))[0])]
        angle = np.radians(9)
        turn = [[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]]

        maps[0] = faults.add(maps[0], 10 * self.ball(BLOB, 18))
        maps[1] *= np.where(self.ball(HOLE, 27), 0.1, 1)
        maps[2] *= np.where(z > 58, 7, 1)
        maps[3] *= y > -75
        maps[4] = faults.add(maps[4], 2 * (self.voxels[1] % 5 == 0))
        maps[5] = faults.add(maps[5], np.sin(2 * np.pi * (0.6 * x + 0.8 * y) / 25))
        maps[6] = faults.transform(maps[6], np.eye(3), shift=np.array([-10.0, 0, 0]))
        maps[7] = faults.transform(maps[7], np.array(turn), shift=np.zeros(3))
        maps[8] = faults.add(maps[8], 4 * (y == self.slice_y))
        maps[9] += 0.8 * np.roll(maps[9], self.lag, axis=1) * self.brain.mask
        maps[10] = faults.add(maps[10], 30 * self.ball(self.spike, 0.1))
        return maps

    def read(self, row, pattern):
        """Return the numbers that stand for each # of the pattern in the row's reason."""
        reason = self.reasons[row]
        match = re.search(re.escape(pattern).replace(r"\#", r"(-?[\d.]+)"), reason)
        assert match, reason
        numbers = [float(number) for number in match.groups()]
        return numbers[0] if len(numbers) == 1 else np.array(numbers)

    def location(self, row):
        """Return the one location in the row's reason, which is also where its ring is."""
        assert self.reasons[row].count(") mm") == 1
        location = self.read(row, "(#, #, #) mm")
        results = self.detector._outcome.results
        feature = results.rows.diagnoses[ROWS.index(row)][0].feature
        assert results.model.kind.layout.describe(feature) in self.reasons[row]
        return location


planted = cache(Cohort)


@every_grid
def test_a_blob_has_its_values_extent_and_place(grid):
    cohort = planted(grid)
    ball = cohort.ball(BLOB, 18) & cohort.brain.mask
    times, size, usual_size = cohort.read(
        "blob", "positive and # times the usual size (# against #)"
    )
    assert size == approx(np.abs(cohort.maps[0][ball]).mean(), rel=0.25)
    assert usual_size == approx(np.abs(cohort.clean[:, ball]).mean(), rel=0.2)
    assert times == approx(size / usual_size, rel=0.1)

    assert cohort.read("blob", "in #% of the mask") == approx(100 * cohort.share(ball), abs=0.7)
    assert np.linalg.norm(cohort.location("blob") - BLOB) < 9
    assert "towards the top back left" in cohort.reasons["blob"]


@every_grid
def test_a_hole_has_its_depth_extent_and_place(grid):
    cohort = planted(grid)
    true_extent = 100 * cohort.share(cohort.ball(HOLE, 27))
    assert cohort.read("hole", "about #% of their usual size") == approx(10, abs=7)
    assert cohort.read("hole", "in #% of the mask") == approx(true_extent, rel=0.4)
    assert np.linalg.norm(cohort.location("hole") - HOLE) < 14
    assert "front right" in cohort.reasons["hole"]


@every_grid
def test_a_bright_cap_is_at_the_top(grid):
    cohort = planted(grid)
    true_extent = 100 * cohort.share(cohort.world[..., 2] > 58)
    assert cohort.read("cap", "# times the usual size") == approx(7, rel=0.3)
    assert cohort.read("cap", "#% of the mask") == approx(true_extent, abs=1)
    assert cohort.location("cap")[2] > 58 and "the top" in cohort.reasons["cap"]


@every_grid
def test_a_cut_is_missing_data_at_the_back_and_no_slice_or_ghost(grid):
    cohort = planted(grid)
    true_share = 100 * cohort.share(cohort.world[..., 1] <= -75)
    assert cohort.read("cut", "#% of the mask has no data (usually 0%)") == approx(
        true_share, abs=0.6
    )
    assert cohort.location("cut")[1] <= -75 and "back" in cohort.reasons["cut"]
    assert "slice" not in cohort.reasons["cut"] and "ghost" not in cohort.reasons["cut"]


@every_grid
def test_stripes_have_their_period_direction_and_size(grid):
    cohort = planted(grid)
    period = 5 * cohort.brain.voxel_sizes[1]
    assert cohort.read("stripes", "# mm apart, across coronal slices") == approx(period, rel=0.05)
    assert cohort.read("stripes", "by # SD") == approx(2 * np.sqrt(0.2 * 0.8), rel=0.25)
    assert cohort.read("wave", "# mm apart, at an angle") == approx(25, rel=0.05)
    assert cohort.read("wave", "by # SD") == approx(np.sqrt(0.5), rel=0.25)


@every_grid
def test_a_movement_has_its_size_and_direction(grid):
    cohort = planted(grid)
    assert cohort.read("shift", "shifted about # mm to the left") == approx(10, rel=0.25)
    assert cohort.read("turn", "rotated about #° around the vertical axis") == approx(9, rel=0.25)


@every_grid
def test_a_slice_a_repetition_and_a_spike_are_where_they_were_put(grid):
    cohort = planted(grid)
    assert "coronal slice" in cohort.reasons["slice"]
    assert cohort.location("slice")[1] == approx(cohort.slice_y, abs=0.5)
    assert cohort.location("spike") == approx(cohort.spike, abs=0.5)
    assert "a single voxel" in cohort.reasons["spike"]

    lag = cohort.read("ghost", "# mm further along the front-back axis")
    assert lag == approx(cohort.lag * cohort.brain.voxel_sizes[1], abs=0.6)
    cohort.location("ghost")
