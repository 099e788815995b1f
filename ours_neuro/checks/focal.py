"""The strongest local deviation of a map."""

from collections.abc import Mapping

import numpy as np

from ours_neuro.checks import views
from ours_neuro.checks.base import Arrays, Case, Check, Diagnosis, Field, Finding, Scores
from ours_neuro.checks.grid import Grid, neighbours, slice_sums
from ours_neuro.checks.nulls import Tail
from ours_neuro.checks.row import TINY, Reference, Row
from ours_neuro.checks.slabs import (
    PATCH_WIDTHS,
    SLICE_VOXELS,
    lost_slices,
    slab_beside,
    slice_of,
    slice_place,
)
from ours_neuro.engine.columns import MAD_TO_SD, column_medians

_POINTS_FOR_OWN_SPREAD = 100
_BRIGHT_WEIGHT = 0.7
PEAK_SKEW = 0.12  # the highest of many values has a long tail in any cohort
_LOSS_OVER = 1.0  # a sigma, in steps
_LOST_BELOW, _LEAST_LOST = 0.55, 10  # of the usual size; features
_FAINT_COPY_FROM = 0.3  # a cosine
_LARGEST_BLOB, _LARGEST_LOSS = 0.1, 0.55  # shares of the map


class Peak(Check):
    """The highest z of a field, over the field's own spread."""

    needs_residual = centred_fields = True

    def weights(self, reference: Reference) -> Arrays:
        """Per field, how far each of its points counts."""
        return {}

    def score(self, fields: Mapping[str, Field], reference: Reference) -> Scores:
        weights = reference.once(self.weights)
        return {key: peak_of(np.abs(f.z), weights.get(key, 1)) for key, f in fields.items()}


def peak_of(sizes: np.ndarray, weights: np.ndarray | float) -> tuple[float, int]:
    own_spread = 1.0
    if len(sizes) >= _POINTS_FOR_OWN_SPREAD:
        own_spread = max(MAD_TO_SD * column_medians(sizes[:, None])[0], 0.5 * sizes.mean(), TINY)
    sizes = sizes * weights
    return float(np.log(1 + sizes.max() / own_spread)), int(sizes.argmax())


class Focal(Peak):
    """On a surface, vertex by vertex."""

    name, about = "focal", "the strongest local deviation"
    label = "Local deviation"
    high = "focal deviation at {place}"
    tail, turn = Tail(0.02, PEAK_SKEW), 11

    def fields(self, row: Row) -> Arrays:
        return {f"{self.key}/0": row.z}

    def words(self, finding: Finding) -> dict[str, str]:
        return {"place": finding.describe(self.feature(finding))}

    def feature(self, finding: Finding) -> int:
        return finding.locations[finding.key]

    def diagnose(self, case: Case) -> Diagnosis | None:
        """Without a grid, the region is all that deviates half as much as the peak."""
        if not case.notable(self.name):
            return None
        sizes = np.abs(case.row.z)
        region = sizes >= max(
            sizes[self.feature(case.findings[self.name])] / 2, 3 * np.median(sizes)
        )
        return _local_cause(case, self.feature(case.findings[self.name]), region, region)


class SmoothedFocal(Focal):
    """In a volume, at several scales."""

    def fields(self, row: Row) -> Arrays:
        fine, surround, *coarser = (smoother(row.z_box) for smoother in row.grid.smoothers)
        scales = enumerate([fine, fine - surround, *coarser])
        return {f"{self.key}/{scale}": field for scale, field in scales}

    def weights(self, reference: Reference) -> Arrays:
        assert reference.grid
        core, scales = reference.once(solid_core), enumerate(reference.grid.smoothers)
        return {f"{self.key}/{scale}": fade(smoother(core)) for scale, smoother in scales}

    def feature(self, finding: Finding) -> int:
        assert finding.grid
        return int(finding.grid.smoothers[finding.part].features[finding.locations[finding.key]])

    def diagnose(self, case: Case) -> Diagnosis | None:
        if not case.notable(self.name, 0.01):
            return None
        return _cause_around(case, self.feature(case.findings[self.name]))


def _cause_around(case: Case, feature: int) -> Diagnosis | None:
    """Signal loss if the values about that voxel have shrunk; else a blob."""
    row, grid = case.row, case.row.grid
    own, usual = (grid.blur(grid.box(each), _LOSS_OVER)[grid.inside] for each in row.once(_sizes))
    shares = own / np.maximum(usual, TINY * usual.max() + TINY)
    near = _grown(grid, np.arange(len(own)) == feature, 1.5) & ~row.gaps
    if (
        near.any()
        and shares[lowest := int(np.argmin(np.where(near, shares, np.inf)))] < _LOST_BELOW
    ):
        core = _connected(grid, (shares < (shares[lowest] + 1) / 2) & ~row.gaps, lowest)
        if found := _local_cause(case, lowest, core, _grown(grid, core, 1), only_loss=True):
            return found
    z = grid.blur(row.z_box, 0.75)[grid.inside]
    peak = int(np.argmax(np.abs(z) * near))
    core = _connected(grid, z * z[peak] >= z[peak] ** 2 / 2, peak)
    return _local_cause(case, peak, core, _grown(grid, core, 1))


def _sizes(row: Row) -> tuple[np.ndarray, np.ndarray]:
    """Each value's size, and the size that this row would have there if it were sound."""
    known = ~row.gaps
    noise = row.spread * np.median(np.abs((row.own - row.expected) / row.spread)[known]) / 0.675
    usual = np.hypot(row.expected, 0.8 * noise) * known
    own = np.abs(row.own)
    return own, usual * np.median(own[known]) / max(np.median(usual[known]), TINY)


def _local_cause(
    case: Case, feature: int, core: np.ndarray, region: np.ndarray, only_loss: bool = False
) -> Diagnosis | None:
    """The rest of the row must fit once the region is left out."""
    row, place = case.row, next(iter(case.findings.values())).describe(feature)
    own, usual = (each[core].sum() for each in row.once(_sizes))
    lost = own < _LOST_BELOW * usual and core.sum() >= _LEAST_LOST
    if core.mean() > (_LARGEST_LOSS if lost else _LARGEST_BLOB) or (only_loss and not lost):
        return None
    if not case.cured_by(
        np.where(region, np.nan, row.raw), but=("coverage", "slice", "ghost", "mirror")
    ):
        return None
    if lost:
        return Diagnosis(
            "signal-loss",
            f"signal loss at {place}: {core.mean():.1%} of the map has about {own / usual:.0%} "
            "of its usual size",
        )
    return Diagnosis("focal", f"focal deviation at {place}; the rest fits")


def _connected(grid: Grid, features: np.ndarray, start: int) -> np.ndarray:
    from scipy.ndimage import label

    parts = label(grid.box(features))[0][grid.inside]
    return features & (parts == parts[start])


def _grown(grid: Grid, features: np.ndarray, width: float) -> np.ndarray:
    """By about two sigmas of ``width`` steps."""
    blurred = grid.blur(grid.box(features.astype(np.float32)), width)[grid.inside]
    return features | (blurred > 0.05 * blurred.max())


def solid_core(reference: Reference) -> np.ndarray:
    """A box that is 1 inside the brain, and 0 at its ragged rim, where peaks are ordinary."""
    grid = reference.grid
    assert grid
    return grid.box(reference.coverage.astype(np.float32) ** 8) * grid.core


def slice_weights(reference: Reference) -> dict[int, np.ndarray]:
    """Per axis, for the inner slices. The small ones at the ends count less."""
    assert reference.grid
    core = reference.once(solid_core)
    others = {axis: tuple({0, 1, 2} - {axis}) for axis in reference.grid.axes}
    return {axis: fade(neighbours(core, axis)[1].sum(axis=rest)) for axis, rest in others.items()}


def fade(shares: np.ndarray) -> np.ndarray:
    return np.sqrt(np.minimum(shares / max(np.median(shares), TINY), 1))


class Patch(Check):
    """The local amplitude against the cohort's: in patches of two sizes, and slice by slice."""

    name, about = "patch", "regions that vary far less or more than elsewhere"
    label = "Flat or noisy region"
    high = "its local amplitude is unusual {where}"
    tail, turn = Tail(0.05, PEAK_SKEW), 11

    def fields(self, row: Row) -> Arrays:
        coarse, (box, known) = row.grid.coarse.grid, row.once(views.amplitude)
        fields = {}
        for number, width in enumerate(PATCH_WIDTHS):
            means = np.where(known, coarse.local_mean(box, known, width), np.nan)
            fields[f"{self.key}/{number}"] = means[::2, ::2, ::2][coarse.inside[::2, ::2, ::2]]
        sizes = row.grid.box(np.fmax(np.abs(row.raw), 0))
        known = row.known_shares
        for axis in row.grid.axes:
            counts, sums = slice_sums(known, axis), slice_sums(sizes, axis)
            means = sums / np.where(counts >= SLICE_VOXELS, counts, np.nan)
            if row.gaps.any():
                means[lost_slices(known, row.grid.inside, axis)] = 0
            before, here, after = neighbours(
                np.log(means + 0.02 * sums.sum() / max(counts.sum(), 1)), 0
            )
            fields[f"{self.key}/{len(PATCH_WIDTHS) + axis}"] = here - (before + after) / 2
        return fields

    def score(self, fields: Mapping[str, Field], reference: Reference) -> Scores:
        weights = reference.once(self.weights)
        # Sound maps have bright spots more often than silent ones.
        sizes = {key: np.maximum(-f.z, _BRIGHT_WEIGHT * f.z) for key, f in fields.items()}
        return {key: peak_of(each, weights.get(key, 1)) for key, each in sizes.items()}

    def weights(self, reference: Reference) -> Arrays:
        first = len(PATCH_WIDTHS)
        return {f"{self.key}/{first + axis}": w**2 for axis, w in slice_weights(reference).items()}

    def words(self, finding: Finding) -> dict[str, str]:
        if place := slice_of(finding):
            return {"where": f"in {slice_place(finding, *place)}"}
        return {"where": f"at {finding.describe(self._feature(finding))}"}

    def _feature(self, finding: Finding) -> int:
        assert finding.grid
        fine, coarse = finding.grid, finding.grid.coarse
        voxel = 2 * np.argwhere(coarse.grid.inside[::2, ::2, ::2])[finding.locations[finding.key]]
        centre = [kernel[at].argmax() for kernel, at in zip(coarse.kernels, voxel, strict=True)]
        return int(np.argmin(np.sum((np.argwhere(fine.inside) - centre) ** 2, axis=1)))

    def diagnose(self, case: Case) -> Diagnosis | None:
        finding = case.findings[self.name]
        if not (found := slice_of(finding)):
            notable = case.notable(self.name, 0.01)
            return _cause_around(case, self._feature(finding)) if notable else None
        (axis, number), grid = found, case.row.grid
        present = grid.box((case.row.own != 0).astype(np.float32))
        lost = np.flatnonzero(lost_slices(present, grid.inside, axis))
        if len(lost) and np.abs(lost - number).min() <= 1:
            more = f" and {len(lost) - 1} more have" if len(lost) > 1 else " has"
            return Diagnosis("coverage", f"{slice_place(finding, axis, lost[0])}{more} no data")
        if slab_beside(case.row, axis, number):
            return None
        at = number - 1  # the field has the inner slices only
        field = case.field(finding.key, self.fields(case.row)[finding.key])
        changes = field.values - field.mean
        at = max(at - 1, 0) + int(changes[max(at - 1, 0) : at + 2].argmin())
        whole = case.row.reference.once(self.weights)[finding.key][at] > 0.5
        share = np.exp(changes[at])
        if not (whole and case.leads(self.name, 0.3) and share < _LOST_BELOW):
            return None
        if _slice_likeness(case.row, axis, at + 1) < _FAINT_COPY_FROM:
            return None
        place = slice_place(finding, axis, at + 1)
        return Diagnosis(
            "signal-loss", f"signal loss: {place} has about {share:.0%} of its usual size"
        )


def _slice_likeness(row: Row, axis: int, number: int) -> float:
    """A slice's cosine with its neighbours' sum. One that lost signal is a faint copy of them."""
    box = row.grid.box(row.own.astype(float))
    before, here, after = (box.take(number + step, axis).ravel() for step in (-1, 0, 1))
    around = before + after
    return float(here @ around / (np.linalg.norm(here) * np.linalg.norm(around) or 1))
