"""Faults of whole slices: a run of them that is faint or bright, or one that is odd."""

from typing import NamedTuple

import numpy as np

from ours_neuro.causes.base import FAINTLY_SEEN_BELOW, Cause, Fit
from ours_neuro.causes.regions import LARGEST_BLOB, LOST_BELOW, MOST_LOST, usually_has_signal
from ours_neuro.checks.base import roughly
from ours_neuro.checks.row import TINY, safe_log
from ours_neuro.descriptions.base import as_checked
from ours_neuro.descriptions.places import part_of_mask, percent
from ours_neuro.descriptions.scan import Scan
from ours_neuro.descriptions.slices import data_end_at, name_slice, slice_contrast
from ours_neuro.diagnoses.diagnosis import NO_CAUSE, Diagnosis

# These are judgements. A slab holds at least this share of the map's summed size.
_SMALLEST_SLAB = 0.005
# At each of its faces, the size steps by at least this share of its factor, on a log scale.
_SHARP_FROM = 0.5
# Its median voxel shows at least this share of that factor too. A blob's slices would not.
_EVEN_FROM = 0.7
# From so many times the usual change between slices, a slice's sentence gives that ratio.
_PLAIN_CONTRAST = 1.5


class _Run(NamedTuple):
    """Adjacent slices whose values have another size than those of the rest."""

    merit: float  # how much of the variation in the log size it explains
    axis: int
    first: int
    last: int
    factor: float


class Slab(Cause):
    """The values of some adjacent slices are far smaller or larger, and step at each end."""

    seen_by = ("slice", "patch", "od", "focal", "region", "bias")
    seen_below = FAINTLY_SEEN_BELOW
    must_lead = True

    def fit(self, scan: Scan) -> Fit | None:
        grid = scan.grid
        run = max(_best_run(scan, axis) for axis in grid.axes)
        if LOST_BELOW <= run.factor <= 1 / LOST_BELOW:
            return None

        # The slice at the mask's end has one neighbour, and is often only partly in the brain.
        if run.first == run.last and run.first in (0, grid.inside.shape[run.axis] - 1):
            return None

        slice_numbers = grid.slice_numbers[run.axis]
        is_within = (run.first <= slice_numbers) & (slice_numbers <= run.last)
        ratios = scan.sizes / (scan.usual_sizes + TINY)
        median_factor = np.median(ratios[is_within & scan.known]) / (
            np.median(ratios[~is_within & scan.known]) + TINY
        )
        if safe_log(median_factor) / np.log(run.factor) < _EVEN_FROM:
            return None

        expected = scan.expected[is_within].mean()
        if run.factor < 1 and not usually_has_signal(scan, expected, scan.spread[is_within].mean()):
            return None

        diagnosis = _diagnose_run(scan, run, share=float(is_within.mean()))
        if run.factor > 1 and scan.is_signed:
            return Fit(diagnosis)  # something was added there, which no factor takes away
        return Fit(diagnosis, lambda: np.where(is_within, scan.values / run.factor, scan.values))


def _diagnose_run(scan: Scan, run: _Run, share: float) -> Diagnosis:
    """Return the diagnosis of a run of slices, which holds this share of the mask."""
    words, feature = name_slice(scan, run.axis, (run.first + run.last) // 2)
    where = part_of_mask(scan.grid, feature)
    if run.first == run.last:
        subject = f"{words}, {where}, has"
    else:
        n_slices = run.last - run.first + 1
        thickness = n_slices * scan.grid.voxel_sizes[run.axis]
        subject = (
            f"{n_slices} slices ({roughly(thickness)} mm, {percent(share)} of the mask) {where}, "
            f"around {words}, have"
        )

    sentence = f"{subject} about {roughly(run.factor)} times the usual size"
    if run.factor < 1:
        cause = "signal-loss"
        sentence = f"signal loss: {subject} about {run.factor:.0%} of the usual size"
    elif run.first == run.last:
        cause = "stripes"
    elif share <= LARGEST_BLOB:
        cause = "focal"
    else:
        cause = NO_CAUSE  # no diagnosis stands for a thick, bright slab, so its sentence must do
    numbers = {"axis": run.axis, "first": run.first, "last": run.last, "factor": run.factor}
    return Diagnosis(cause, sentence, numbers, feature)


def _best_run(scan: Scan, axis: int) -> _Run:
    """Return the run along this axis that explains most, or one with a factor of 1 if none fits."""
    sizes = np.bincount(scan.grid.slice_numbers[axis], scan.sizes)
    usual = np.bincount(scan.grid.slice_numbers[axis], scan.usual_sizes)

    def run_sums(values: np.ndarray) -> np.ndarray:
        """Return the sum over each run, by its first and its last slice."""
        totals = np.append(0, values.cumsum())
        return totals[None, 1:] - totals[:-1, None]

    sizes_within = run_sums(sizes)
    shares = run_sums(usual) / usual.sum()
    # Empty slices, and pairs whose first slice comes after the last, give NaN and are left out.
    with np.errstate(all="ignore"):
        log_factors = np.log(sizes_within / shares * (1 - shares) / (sizes.sum() - sizes_within))
        steps = np.pad(np.diff(np.log(sizes / usual)), 1, constant_values=np.nan)
        sharpness = np.fmin(steps[:-1, None] / log_factors, -steps[None, 1:] / log_factors)
        fits = (sharpness > _SHARP_FROM) & (shares >= _SMALLEST_SLAB) & (shares <= MOST_LOST)
        merits = np.where(
            fits & np.isfinite(log_factors), log_factors**2 * shares * (1 - shares), 0
        )

    first, last = np.unravel_index(merits.argmax(), merits.shape)
    factor = np.exp(log_factors[first, last]) if merits.any() else 1
    return _Run(float(merits.max()), axis, int(first), int(last), float(factor))


class OddSlice(Cause):
    """One slice differs from both of its neighbours, which resemble each other."""

    seen_by = ("slice",)

    def fit(self, scan: Scan) -> Fit | None:
        result = scan.checks["slice"]
        contrast = slice_contrast(scan, result)
        if contrast.is_step or contrast.is_local:
            return None
        if data_end_at(scan, contrast.axis, contrast.number):
            return None

        numbers = {"axis": contrast.axis, "slice": contrast.number, "times": contrast.to_nearer}
        if contrast.to_nearer < _PLAIN_CONTRAST:
            description = as_checked(scan, result)
            numbers["slice"] = result.finding.location + 1
            return Fit(Diagnosis("stripes", description.sentence, numbers, description.feature))

        words, feature = name_slice(scan, contrast.axis, contrast.number)
        sentence = (
            f"{words} differs from both of its neighbours {roughly(contrast.to_nearer)} times as "
            "much as its other slices do"
        )
        return Fit(Diagnosis("stripes", sentence, numbers, feature))
