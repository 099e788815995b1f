"""Noise, blur and stripes, in a volume or on a surface."""

from collections.abc import Mapping

import numpy as np

from ours_neuro.checks import views
from ours_neuro.checks.base import (
    AMOUNTS,
    Arrays,
    Case,
    Check,
    Diagnosis,
    Field,
    Scores,
    roughly,
)
from ours_neuro.checks.focal import PEAK_SKEW, Peak, slice_weights, solid_core
from ours_neuro.checks.grid import Grid, slice_sums
from ours_neuro.checks.nulls import Tail
from ours_neuro.checks.row import TINY, Reference, Row, safe_log, unit_spread
from ours_neuro.checks.slabs import is_step, slab_beside, slice_place

_SPECTRUM_BLOCKS = 3000
_FEWEST_WAVES = 3  # across the brain
_BESIDE_PEAK, _SHARP_PEAK = (-4, -3, -2, 2, 3, 4), 12
_DISPLACED_BELOW = 1e-4  # a p-value
_LEAST_CHANGE = 0.05  # in the log of the finest detail
_WIDESPREAD = 0.6  # the median over the mean; 0.85 for even noise
_SPIKE_FROM, _MOST_SPIKES = 5, 0.01  # times the mean curvature; a share of the voxels
_SPIKE_CANDIDATES, _SHARP_SPIKE = 0.4, 0.6  # shares of the highest curvature, and of its own
_NEAREST_GHOST = 5  # steps


def _curvature_ratios(row: Row) -> list[float]:
    """Per axis, the log of curvature over slope: high for noise, and low for blur."""
    return [bend - slope for bend, slope in row.once(_bends_and_slopes)]


def _bends_and_slopes(row: Row) -> list[tuple[float, float]]:
    """Per axis, the logs of the mean second and first difference."""
    box, sizes = row.grid.box(row.values).ravel(), []
    known, twice, room = row.known_box.ravel(), 2 * box, np.empty_like(box)
    for axis, whole in row.grid.triples.items():
        # In the flat box, every axis is one long run. ``whole`` leaves out what wraps round.
        step, whole = row.grid.inside.strides[axis], whole.ravel()
        before, here, after = slice(-2 * step), slice(step, -step), slice(2 * step, None)
        whole, own = whole[here], room[here]
        if row.gaps.any():
            whole = whole * (known[before] & known[here] & known[after])
        slopes = np.abs(np.subtract(box[after], box[before], out=own), out=own) @ whole
        np.subtract(np.add(box[after], box[before], out=own), twice[here], out=own)
        count = safe_log(whole @ whole)
        sizes.append((safe_log(np.abs(own, out=own) @ whole) - count, safe_log(slopes) - count))
    return sizes


class Roughness(Check):
    name, about = "roughness", "noise or blur"
    label = "Noise or blur"
    high = "rougher than the others from voxel to voxel"
    low = "smoother than the others, for how much it varies"
    tail, given, turn = Tail(0.005), AMOUNTS, 13

    def measure(self, row: Row) -> dict[str, float]:
        return {self.key: float(np.mean(row.once(_curvature_ratios)))}

    def diagnose(self, case: Case) -> Diagnosis | None:
        """A smooth artefact lowers the roughness too, so the finest detail must agree."""
        if "noise" not in case.findings or not any(map(case.leads, (self.name, "noise"))):
            return None
        if case.p_values.get("shift", 1) < _DISPLACED_BELOW:  # resampling changes the texture
            return None
        noise, rough = case.findings["noise"], case.findings[self.name]
        # Against the map's own size, so that a faint map is not called a smooth one.
        size = case.findings.get("size")
        change = noise.value - noise.usual
        fainter = min(size.value - size.usual, 0) if size else 0
        if rough.high and change > _LEAST_CHANGE and self.is_widespread(case.row):
            return Diagnosis(
                "noise",
                f"noisier than the others: its finest detail is {noise.ratio} times as strong",
            )
        if not rough.high and case.notable(self.name, 0.02) and change - fainter < -_LEAST_CHANGE:
            return Diagnosis("blur", "smoother than the others: it lacks their finest detail")
        return None

    def is_widespread(self, row: Row) -> bool:
        """Whether most of the map, and not a few voxels or slices, holds the fine detail."""
        box, known = row.once(views.curvature)
        sizes = np.abs(box[known > 0])
        return bool(len(sizes) and np.median(sizes) > _WIDESPREAD * sizes.mean())


def _usual_step(row: Row) -> float:
    """Most meshes number neighbours in runs, so the smaller steps are between true neighbours."""
    return _small_step(row.known(row.values))


def _small_step(values: np.ndarray) -> float:
    steps = np.abs(np.diff(values))
    return safe_log(np.quantile(steps, 0.3)) if len(steps) else 0.0


class SurfaceRoughness(Roughness):
    key = "step"
    high = "rougher than the others from vertex to vertex"

    def measure(self, row: Row) -> dict[str, float]:
        values = row.known(row.values)
        spread = np.abs(values - values.mean()).mean() if len(values) else 1
        return {self.key: row.once(_usual_step) - safe_log(spread)}

    def is_widespread(self, row: Row) -> bool:
        return True  # or a quantile would not show it


class Grain(Check):
    name, about = "grain", "noise or blur along one axis"
    label = "Directional noise or blur"
    high, low = (
        "rougher across {f.slices} slices than within them",
        "smoother across {f.slices} slices than within them",
    )
    tail = Tail(0.005)

    def measure(self, row: Row) -> dict[str, float]:
        ratios = zip(row.grid.axes, row.once(_curvature_ratios), strict=True)
        mean = float(np.mean(row.once(_curvature_ratios)))
        return {f"{self.key}/{axis}": ratio - mean for axis, ratio in ratios}


class SurfaceGrain(Check):
    """Faint noise hides among the anatomy's own steps, but not among those of the residual."""

    name, key, about = "grain", "residual_step", "the roughness of its residual"
    label = "Faint noise"
    high = "its difference from the cohort is rough from vertex to vertex"
    tail, given, needs_residual = Tail(0.005), AMOUNTS, True

    def measure(self, row: Row) -> dict[str, float]:
        z = row.known(row.z)
        return {self.key: _small_step(z) - safe_log(np.median(np.abs(z)) if len(z) else 1)}


class Slice(Peak):
    name, about = "slice", "single slices against their neighbours"
    label = "Odd slice"
    high, tail, turn = "single {f.slices} slices stand out", Tail(0.1, PEAK_SKEW), 12

    def fields(self, row: Row) -> Arrays:
        fields, bends = {}, row.once(views.bends)
        for axis, whole in row.grid.triples.items():
            fields[f"{self.key}/{axis}"] = slice_sums(bends[axis] * whole, axis)[1:-1]
        return fields

    def weights(self, reference: Reference) -> Arrays:
        return {f"{self.key}/{axis}": each for axis, each in slice_weights(reference).items()}

    def diagnose(self, case: Case) -> Diagnosis | None:
        finding, grain = case.findings[self.name], case.findings["grain"]
        across = case.leads("grain") and grain.high and grain.part == finding.part
        if not (case.leads(self.name) or (across and case.notable(self.name))):
            return None
        axis, number = finding.part, finding.locations[finding.key] + 1
        place = slice_place(finding, axis, number)
        if slab_beside(case.row, axis, number) or is_step(case.row, axis, number):
            return Diagnosis("other", f"its values change abruptly at {place}")
        return Diagnosis("stripes", f"{place} stands out from its neighbours")


class Noise(Check):
    """The mean size of the map's second differences."""

    name, about = "noise", "the size of the finest detail"
    label = "Fine noise"
    high = low = "its finest detail is {f.ratio} times as strong as usual"
    tail, given = Tail(0.01), AMOUNTS

    def measure(self, row: Row) -> dict[str, float]:
        return {self.key: float(np.mean([bend for bend, _ in row.once(_bends_and_slopes)]))}


class SurfaceNoise(Noise):
    key = "step_size"

    def measure(self, row: Row) -> dict[str, float]:
        return {self.key: row.once(_usual_step)}


class Spikes(Check):
    name, about = "spikes", "single voxels against their neighbours"
    label = "Spikes"
    high = "single voxels stand out from their neighbours"
    tail, given, needs_residual, turn = Tail(0.05, PEAK_SKEW), AMOUNTS, True, 12

    def measure(self, row: Row) -> dict[str, float]:
        height = row.once(_highest_spike)[0]
        return {self.key: float(np.log1p(height / row.once(views.mean_curvature)))}

    def diagnose(self, case: Case) -> Diagnosis | None:
        if not case.leads(self.name):
            return None
        row, (height, feature) = case.row, case.row.once(_highest_spike)
        sizes = np.abs(row.once(views.curvature)[0])[row.grid.inside]
        spikes = sizes > max(height / 4, _SPIKE_FROM * row.once(views.mean_curvature))
        if height < _SHARP_SPIKE * sizes[feature] or not 0 < spikes.mean() < _MOST_SPIKES:
            return None
        if not case.cured_by(np.where(spikes, np.nan, row.raw), but=("coverage",)):
            return None
        place = case.findings[self.name].describe(feature)
        return Diagnosis("focal", f"single voxels stand out, most of all at {place}; the rest fits")


def _highest_spike(row: Row) -> tuple[float, int]:
    """Its curvature and its feature. A smooth peak does not count: its neighbours bend with it."""
    box = row.once(views.curvature)[0]
    bends, weights = box.ravel(), row.reference.once(solid_core).ravel()
    sizes = np.abs(bends) * weights
    tops = np.flatnonzero(sizes > _SPIKE_CANDIDATES * sizes.max())
    if not len(tops):
        return 0.0, 0
    strides = np.array(box.strides)[row.grid.axes] // box.itemsize
    around = bends[tops + np.concatenate([strides, -strides])[:, None]] * np.sign(bends[tops])
    shared = np.maximum(np.sort(around, axis=0)[-2:].mean(axis=0), 0)
    heights = np.maximum(sizes[tops] - shared * weights[tops], 0)
    return float(heights.max()), int(row.grid.inside.ravel()[: tops[heights.argmax()]].sum())


class Spectrum(Check):
    """The highest peak of the power spectrum, over the cohort's and over its surroundings."""

    name, about = "spectrum", "periodic patterns at any angle"
    label = "Stripes"
    high = "one spatial frequency is far stronger than in the others"
    tail, needs_residual, turn = Tail(0.03, PEAK_SKEW), True, 10

    def fields(self, row: Row) -> Arrays:
        tops = np.log(_block_tops(row.once(views.power), _block_width(row.grid)) + TINY)
        return {self.key: (tops - tops.mean()).ravel()}

    def score(self, fields: Mapping[str, Field], reference: Reference) -> Scores:
        assert reference.grid
        field, width = fields[self.key], _block_width(reference.grid)
        *shape, last = views.spectrum_shape(reference.grid)
        excess = (field.values - field.mean).reshape(
            [-(-n // width) for n in (*shape, last // 2 + 1)]
        )
        excess -= _local_medians(excess)
        excess = excess.ravel() / np.sqrt(np.maximum(field.variance / np.median(field.variance), 1))
        return {self.key: (float(excess.max()), int(excess.argmax()))}

    def diagnose(self, case: Case) -> Diagnosis | None:
        """A wave is a peak along its own direction too. One odd slice is a ridge there."""
        if not case.notable(self.name):
            return None
        grid, power = case.row.grid, case.row.once(views.power)
        shape, width = np.array(views.spectrum_shape(grid)), _block_width(grid)
        blocks = [-(-length // width) for length in power.shape]
        corner = width * np.array(
            np.unravel_index(case.findings[self.name].locations[self.key], blocks)
        )
        block = power[tuple(slice(each, each + width) for each in corner)]
        peak = corner + np.unravel_index(block.argmax(), block.shape)
        peak[:2] = (peak[:2] + shape[:2] // 2) % shape[:2] - shape[:2] // 2
        if np.abs(peak).max() < _FEWEST_WAVES:
            return None
        along = peak + np.outer(_BESIDE_PEAK, peak / np.abs(peak).max())
        along = np.rint(along).astype(int) % shape
        along = np.where(along[:, 2:] >= power.shape[2], -along % shape, along)
        # In the map itself, so that nothing of the cohort's can pass for a wave.
        bends = views.bends_of(grid, grid.box(unit_spread(case.row.own)))
        own = views.power_of(grid, views.laplacian(case.row, bends)[0])
        if own[tuple(peak)] < _SHARP_PEAK * np.median(own[tuple(along.T)]):
            return None
        frequency = (peak + _between_bins(own, peak)) / shape / grid.voxel_sizes
        axis, length = int(np.abs(frequency).argmax()), float(np.linalg.norm(frequency))
        way = (
            f"across {grid.slice_name(axis)} slices"
            if abs(frequency[axis]) > 0.97 * length
            else "at an angle"
        )
        return Diagnosis("stripes", f"stripes about {roughly(1 / length)} mm apart, {way}")


def _local_medians(values: np.ndarray) -> np.ndarray:
    """Of each cube of 27. A vectorised sort is several times faster than SciPy's filter."""
    cubes = np.lib.stride_tricks.sliding_window_view(np.pad(values, 1, "edge"), (3, 3, 3))
    return np.sort(cubes.reshape(*values.shape, -1))[..., 13]


def _between_bins(power: np.ndarray, peak: np.ndarray) -> np.ndarray:
    """How far from its bin a wave's frequency lies, along each axis."""
    offsets = np.zeros(3)
    for axis, step in enumerate(np.eye(3, dtype=int)):
        if axis < 2 or 0 < peak[2] < power.shape[2] - 1:
            places = (peak + np.outer([-1, 0, 1], step)) % power.shape
            before, here, after = power[tuple(places.T)]
            offsets[axis] = (after - before) / (before + here + after)
    return offsets


def _block_width(grid: Grid) -> int:
    return max(2, round((grid.inside.size / 2 / _SPECTRUM_BLOCKS) ** (1 / 3)))


def _block_tops(values: np.ndarray, width: int) -> np.ndarray:
    for axis in range(3):
        values = np.moveaxis(values, axis, 0)
        tops = values[::width].copy()
        for start in range(1, width):
            part = values[start::width]
            np.maximum(tops[: len(part)], part, out=tops[: len(part)])
        values = np.moveaxis(tops, 0, axis)
    return values


class Ghost(Peak):
    """The autocorrelation along each axis, at which a shifted copy of the map shows."""

    name, about = "ghost", "repetition at a distance"
    label = "Ghosting"
    high, tail = (
        "{f.slices} slices that lie far apart are unusually alike or opposite",
        Tail(0.05, PEAK_SKEW),
    )
    centred_fields = False

    def fields(self, row: Row) -> Arrays:
        power, shape, fields = row.once(views.power), views.spectrum_shape(row.grid), {}
        for axis in row.grid.axes:
            profile = slice_sums(power, axis)
            lags = np.fft.irfft(profile, shape[2]) if axis == 2 else np.fft.ifft(profile).real
            nearest = max(4, round(_NEAREST_GHOST * row.grid.step / row.grid.voxel_sizes[axis]))
            if len(lags) // 2 > nearest:
                fields[f"{self.key}/{axis}"] = lags[nearest : len(lags) // 2 + 1] / (lags[0] + TINY)
        return fields
