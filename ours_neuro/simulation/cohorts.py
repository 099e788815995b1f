"""Simulate clean cohorts of contrast maps and of grey-matter maps.

Everything is built from Gaussian random fields, which are white noise smoothed to a given width,
in a mask of ellipsoids that is shaped roughly like a brain. The sizes and widths here are
judgements, and are not estimated from any data set.

The demo, the tests and the published benchmarks depend on the values that a seed gives, and so on
the order of the random draws.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter, map_coordinates
from scipy.special import expit

# A Gaussian's full width at half maximum (FWHM) over its standard deviation.
FWHM_PER_SIGMA = 2.355

# The centre and the radii, in mm, of each ellipsoid on the right side. The left side mirrors them.
_LOBES = (
    ((18, -17, 22), (50, 87, 54)),  # hemisphere
    ((42, -18, -14), (27, 46, 27)),  # temporal lobe
    ((20, -62, -34), (34, 30, 24)),  # cerebellum
)
# Two opposite corners of the grid, in mm. They leave a small margin around the lobes.
_GRID_CORNERS = np.array([[-76, -112, -66], [76, 78, 84]])
# The volume of the union of the lobes, in mm³.
_BRAIN_VOLUME = 1.727e6
# The sizes of the patterns along which people's contrast maps differ, beside a noise of about 1.
_PATTERN_STRENGTHS = (0.6, 0.45, 0.35, 0.25)
# The degrees of freedom of the heavy tails: the fewest whole ones that give a finite kurtosis.
_TAIL_DOF = 5


@dataclass(frozen=True)
class Brain:
    """A brain mask on a voxel grid.

    Attributes
    ----------
    mask : ndarray of bool, of shape (nx, ny, nz)
        Which voxels are brain.
    affine : ndarray of shape (4, 4)
        The transform from voxel indices to mm.
    """

    mask: np.ndarray
    affine: np.ndarray

    @classmethod
    def with_voxels(cls, n_voxels: int) -> "Brain":
        """Return the simulated brain, at the voxel size that gives it about ``n_voxels`` voxels."""
        voxel_size = round((_BRAIN_VOLUME / n_voxels) ** (1 / 3), 2)
        shape = np.ceil((_GRID_CORNERS[1] - _GRID_CORNERS[0]) / voxel_size).astype(int)
        affine = np.diag([voxel_size, voxel_size, voxel_size, 1.0])
        affine[:3, 3] = _GRID_CORNERS.mean(axis=0) - voxel_size * (shape - 1) / 2

        points = np.moveaxis(np.indices(shape), 0, -1) * voxel_size + affine[:3, 3]
        points[..., 0] = np.abs(points[..., 0])  # folds the left side onto the right
        lobes = [(((points - centre) / radii) ** 2).sum(axis=-1) <= 1 for centre, radii in _LOBES]
        return cls(np.logical_or.reduce(lobes), affine)

    @property
    def voxel_sizes(self) -> np.ndarray:
        """Return a voxel's length along each of the three axes, in mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def smooth_field(self, fwhm: float, rng: np.random.Generator) -> np.ndarray:
        """Return white noise that is smoothed by ``fwhm`` mm, with unit variance in the mask.

        The result is a float32 volume that fills the whole grid.
        """
        noise = rng.standard_normal(self.mask.shape, np.float32)
        sigmas = fwhm / FWHM_PER_SIGMA / self.voxel_sizes
        smoothed = gaussian_filter(noise, sigmas, mode="wrap", truncate=3)
        return smoothed / smoothed[self.mask].std()


class _Site(NamedTuple):
    """What a site does to its grey-matter maps."""

    # A smooth volume that is added to the tissue before it is segmented.
    contrast: np.ndarray
    # The smoothing of the finished maps, in mm.
    fwhm: float


def simulate_anatomy(
    brain: Brain, n_maps: int, rng: np.random.Generator, n_sites: int = 1
) -> Iterator[np.ndarray]:
    """Yield clean grey-matter maps, as float32 volumes.

    All are made from one folded ribbon, which is warped and thinned for each person. The amount
    of both has a long tail, as it has with age. The maps are dealt to the sites in turn, and the
    sites differ in their contrast and their smoothness.
    """
    # The folds are partly symmetric, and grey matter is likeliest near the surface. The padding
    # makes the grid's edge count as surface.
    depth = distance_transform_edt(np.pad(brain.mask, 1), brain.voxel_sizes)[1:-1, 1:-1, 1:-1]
    folds = brain.smooth_field(14, rng)
    ribbon = (folds + 0.5 * folds[::-1] + 1.2 * np.exp(-depth / 15)) * brain.mask
    atrophy_pattern = 1 + 0.7 * brain.smooth_field(30, rng)
    sites = [
        _Site(contrast=0.15 * brain.smooth_field(40, rng), fwhm=rng.uniform(5, 6))
        for _ in range(n_sites)
    ]

    for row in range(n_maps):
        site = sites[row % n_sites]
        ageing = rng.lognormal(0, 0.7)

        warp = [brain.smooth_field(20, rng) / voxel_size for voxel_size in brain.voxel_sizes]
        coordinates = np.indices(brain.mask.shape) + (1 + 0.3 * ageing) * np.array(warp)
        tissue = map_coordinates(ribbon, coordinates, order=1) + 0.4 * brain.smooth_field(8, rng)

        # A soft threshold stands for the segmentation.
        atrophy = 0.15 * ageing * atrophy_pattern
        grey_matter = expit(3 * (tissue + site.contrast - atrophy - 0.3)) * brain.mask
        smoothed = gaussian_filter(grey_matter, site.fwhm / FWHM_PER_SIGMA / brain.voxel_sizes)

        gain = np.exp(0.08 * rng.normal())
        yield (gain * smoothed).astype(np.float32)


def simulate_maps(
    brain: Brain, n_maps: int, rng: np.random.Generator, heavy_tails: bool = False
) -> Iterator[np.ndarray]:
    """Yield clean contrast maps, as float32 volumes that are zero outside the mask.

    A map is the sum of a group effect, four shared patterns and the person's noise. People differ
    in gain, and a little in smoothness. With ``heavy_tails``, those two traits, the patterns'
    scores and the white part of the noise come from Student's t in place of the normal, and each
    person's noise is stronger in different regions.
    """

    def draw(size: int | tuple[int, ...] | None = None) -> np.ndarray:
        """Return random values with a mean of zero and unit variance."""
        if heavy_tails:
            return rng.standard_t(_TAIL_DOF, size) * np.sqrt(1 - 2 / _TAIL_DOF)
        return rng.standard_normal(size)

    effect = brain.smooth_field(24, rng)
    effect = 0.9 * effect + 0.6 * effect[::-1] + 0.3  # partly symmetric, as brains are
    patterns = np.stack(
        [strength * brain.smooth_field(28, rng) for strength in _PATTERN_STRENGTHS], axis=-1
    )
    noise_level = np.exp(0.25 * brain.smooth_field(40, rng))

    for _ in range(n_maps):
        noise_fwhm = 10 * float(np.exp(0.04 * draw()))
        noise = brain.smooth_field(noise_fwhm, rng) + 0.15 * draw(effect.shape)
        if heavy_tails:
            noise *= np.exp(0.25 * brain.smooth_field(20, rng))

        pattern_scores = draw(len(_PATTERN_STRENGTHS))
        values = effect + patterns @ pattern_scores + noise_level * noise
        gain = np.exp(0.15 * draw())
        yield (gain * values * brain.mask).astype(np.float32)


def simulate_visits(
    first: np.ndarray, brain: Brain, n_visits: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield one person's grey-matter maps at yearly visits, as float32 volumes.

    ``first`` is the person's anatomy in the first year, from ``simulate_anatomy``. People lose
    about 1% a year, and a few lose three times that. Every scan, the first one too, gets a small
    error of registration, a gain and noise.
    """
    yearly_loss = 0.01 * rng.lognormal(0, 0.6) * (1 + 0.5 * brain.smooth_field(30, rng))
    spatial_sd = first[brain.mask].std()

    for year in range(n_visits):
        warp = [0.4 * brain.smooth_field(30, rng) / voxel_size for voxel_size in brain.voxel_sizes]
        coordinates = np.indices(first.shape) + np.array(warp)
        moved = map_coordinates(first, coordinates, order=1, mode="nearest")

        noise_sd = 0.12 * spatial_sd * rng.lognormal(0, 0.2)
        noise = noise_sd * brain.smooth_field(8, rng) * brain.mask
        gain = np.exp(0.02 * rng.normal())
        yield (gain * (moved * (1 - year * yearly_loss) + noise)).astype(np.float32)
