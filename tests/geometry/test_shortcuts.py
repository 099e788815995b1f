"""The fast forms of plain operations give what the plain ones do."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage
from scipy.spatial.transform import Rotation

from ours_neuro.checks.texture import _local_medians
from ours_neuro.engine.columns import median_of
from ours_neuro.geometry.grid import Grid
from ours_neuro.geometry.registration import interpolate, movement_derivatives
from ours_neuro.geometry.views import Views
from ours_neuro.simulation.cohorts import Brain

AFFINE = np.diag([2.0, 3, 4, 1])


@pytest.mark.parametrize("shape", [(9, 8, 7), (9, 1, 7), (2, 8, 1)])
def test_sampling_is_scipys_also_beyond_the_box(shape):
    rng, grid = np.random.default_rng(0), Grid(np.ones(shape, bool), AFFINE)
    boxes = rng.standard_normal((2, *grid.inside.shape), np.float32)
    places = np.hstack([grid.positions, rng.uniform(-20, 20, (3, 500))]).astype(np.float32)
    voxels = places / grid.voxel_sizes[:, None] + grid.middle[:, None]
    expected = [ndimage.map_coordinates(each, voxels, order=1, mode="nearest") for each in boxes]
    assert_allclose(interpolate(grid, boxes, places), expected, atol=1e-5)


def test_the_derivatives_by_a_movement_are_its_finite_differences():
    grid = Grid(np.ones((9, 8, 7), bool), AFFINE)

    def quadratic(places):
        x, y, z = places.astype(float)
        return x * y - 2 * z**2 + 3 * y * z + 5 * x

    def after(movement):
        matrix = np.exp(movement[6]) * Rotation.from_rotvec(movement[3:6]).as_matrix()
        return quadratic(matrix @ grid.positions + movement[:3, None])

    expected = np.array([(after(step) - after(-step)) / 2e-2 for step in 1e-2 * np.eye(7)])
    interior = grid.interior[grid.inside] > 0
    found = movement_derivatives(grid, quadratic(grid.positions).astype(np.float32))
    assert_allclose(found[:, interior], expected[:, interior], rtol=1e-3, atol=0.05)


@pytest.mark.parametrize("n_voxels", [4000, 120_000])
@pytest.mark.parametrize("spacing", [2, 3])
def test_views_are_the_same_without_their_shortcuts(n_voxels, spacing):
    brain = Brain.with_voxels(n_voxels)
    grid = Grid(brain.mask, brain.affine)
    values = np.random.default_rng(0).standard_normal(grid.inside.sum(), np.float32)
    short, plain = Views(grid, values, None), Views(grid, values, grid.ones.copy())
    whole = plain.smoothed(plain.amplitude, 2)[::spacing, ::spacing, ::spacing]
    expected = whole[grid.coarse.grid.inside[::spacing, ::spacing, ::spacing]]
    assert_allclose(short.smoothed_points(short.amplitude, 2, spacing), expected, atol=1e-6)


def test_medians():
    rng = np.random.default_rng(0)
    for count in 1, 2, 101, 5000:
        for values in rng.normal(size=count), rng.integers(3, size=count).astype(float):
            assert median_of(values) == pytest.approx(np.median(values))
    cube = rng.normal(size=(5, 1, 6))
    assert np.array_equal(_local_medians(cube), ndimage.median_filter(cube, 3, mode="nearest"))
