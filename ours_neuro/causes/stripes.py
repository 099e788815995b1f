"""Stripes at any angle: a wave that stands out sharply from the frequencies beside it."""

import numpy as np

from ours_neuro.causes.base import FAINTLY_SEEN_BELOW, Cause, Fit
from ours_neuro.checks.base import roughly
from ours_neuro.checks.row import rms
from ours_neuro.descriptions.scan import Scan
from ours_neuro.diagnoses.diagnosis import Diagnosis
from ours_neuro.geometry.texture import (
    laplacian,
    power_spectrum,
    second_differences,
    spectrum_shape,
)

# These are judgements. Fewer waves than this across the brain are no stripes.
_FEWEST_WAVES = 3
# A sharp peak has so many times the power of the frequencies beside it, along its own direction.
# One odd slice has no such peak, since it spreads its power evenly along that direction.
# Among some ten thousand frequencies, the highest of pure noise has about 15 times.
_SHARP_FROM = 25
# Those frequencies lie so many bins away, on either side.
_BESIDE_A_PEAK = np.array([2, 2.5, 3, 4])
# The highest peak may be an overtone, of up to this multiple, as it is of every fourth slice.
_MOST_OVERTONES = 5
# A slower wave counts as its fundamental if it is sharp too, and has this share of its height.
_LEAST_FUNDAMENTAL = 0.6
# Stripes that vary the values by less than so many SDs cannot be seen.
_LEAST_SIZE = 0.08
# Stripes lie across an axis if the cosine of their direction with it is this, which is 14°.
_ALONG_AN_AXIS = 0.97


class Wave(Cause):
    """The scan's deviation holds a plane wave, with or without overtones."""

    seen_by = ("spectrum", "slice")
    seen_below = FAINTLY_SEEN_BELOW
    must_lead = True

    def fit(self, scan: Scan) -> Fit | None:
        grid = scan.grid
        deviation = grid.box(scan.deviation.astype(np.float32))
        # The Laplacian evens out the spectrum, in which the slow waves of anatomy would lead.
        curvature = laplacian(grid, second_differences(grid, deviation), grid.box(scan.known))

        peak = _highest_peak(curvature)
        if not _is_sharp(curvature, peak):
            return None
        peak = _refined(curvature, peak)
        multiple = _multiple_of_fundamental(deviation, curvature, peak)
        fundamental = peak / multiple

        # From bins of the padded box to cycles per mm.
        frequency = fundamental / spectrum_shape(deviation.shape) / grid.voxel_sizes
        period = float(1 / np.linalg.norm(frequency))
        wave = _fitted_wave(scan, frequency, n_overtones=max(multiple, 2))
        size = rms(wave[scan.known]) / rms(scan.spread[scan.known])
        if size < _LEAST_SIZE:
            return None

        axis = int(np.abs(frequency).argmax())
        is_along_axis = abs(frequency[axis]) * period > _ALONG_AN_AXIS
        direction = f"across {grid.slice_name(axis)} slices" if is_along_axis else "at an angle"
        sentence = (
            f"stripes about {roughly(period)} mm apart, {direction}, vary its values by "
            f"{roughly(size)} SD"
        )
        diagnosis = Diagnosis("stripes", sentence, {"period": period, "size": size})
        return Fit(diagnosis, repair=lambda: scan.values - wave)


def _highest_peak(box: np.ndarray) -> np.ndarray:
    """Return the frequency ``(3,)`` of the box's highest power, in whole bins of its spectrum."""
    power = power_spectrum(box)
    shape = np.array(spectrum_shape(box.shape))
    bins = np.array(np.unravel_index(power.argmax(), power.shape), float)
    is_negative = bins > shape / 2
    return np.where(is_negative, bins - shape, bins)


def _height(box: np.ndarray, bins: np.ndarray) -> float:
    """Return the size of the box's Fourier coefficient at any frequency ``(3,)``, in bins."""
    first, second, third = (
        np.exp(2j * np.pi * axis_bins * np.arange(length) / padded_length)
        for axis_bins, length, padded_length in zip(
            bins, box.shape, spectrum_shape(box.shape), strict=True
        )
    )
    # Two real products spare a complex copy of the box.
    plane = box @ third.real.astype(np.float32) + 1j * (box @ third.imag.astype(np.float32))
    return float(abs(first @ plane @ second))


def _is_sharp(box: np.ndarray, bins: np.ndarray) -> bool:
    """Return whether this frequency has far more power than those beside it, in its direction."""
    n_waves = np.abs(bins).max()
    if n_waves < _FEWEST_WAVES:
        return False

    def height_beside(side: int) -> float:
        offsets = side * _BESIDE_A_PEAK
        return float(np.median([_height(box, bins * (1 + offset / n_waves)) for offset in offsets]))

    # The spectrum may slope steeply, so the peak must stand above its higher side.
    return _height(box, bins) ** 2 >= _SHARP_FROM * max(height_beside(-1), height_beside(1)) ** 2


def _refined(box: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """Return the top of a peak to a small part of a bin, by a parabola along each axis in turn."""
    bins = peak.copy()
    for width in 0.5, 0.15:
        for axis in np.flatnonzero(np.array(box.shape) > 1):
            offset = width * np.eye(3)[axis]
            below, here, above = (_height(box, bins + side * offset) for side in (-1, 0, 1))
            curvature = below - 2 * here + above
            if curvature < 0:
                bins += offset * np.clip((below - above) / (2 * curvature), -1, 1)
    return bins


def _multiple_of_fundamental(deviation: np.ndarray, curvature: np.ndarray, bins: np.ndarray) -> int:
    """Return which overtone the peak is, or 1 if it is the slowest wave of its stripes.

    Anatomy alone gives slow waves much power, so a fundamental must be a sharp peak of its own.
    """
    least_height = _LEAST_FUNDAMENTAL * _height(deviation, bins)
    for multiple in range(_MOST_OVERTONES, 1, -1):
        slower = bins / multiple
        if _height(deviation, slower) >= least_height and _is_sharp(curvature, slower):
            return multiple
    return 1


def _fitted_wave(scan: Scan, frequency: np.ndarray, n_overtones: int) -> np.ndarray:
    """Return the least-squares fit ``(n_features,)`` of a wave and its first few multiples."""
    multiples = np.arange(1, n_overtones + 1)
    phases = np.float32(2 * np.pi * np.outer(multiples, frequency)) @ scan.grid.positions
    waves = np.vstack([np.cos(phases), np.sin(phases), np.ones_like(phases[:1])]) * scan.known
    # An overtone may be aliased onto another, so the fit must allow for collinear waves.
    amounts = np.linalg.lstsq(waves @ waves.T, waves @ scan.deviation, rcond=1e-3)[0]
    wave = amounts @ waves
    return wave - wave[scan.known].mean() * scan.known
