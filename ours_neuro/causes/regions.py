"""Faults of one region, in a map that is otherwise sound: lost signal, or a blob."""

import numpy as np

from ours_neuro.causes.base import FAINTLY_SEEN_BELOW, Cause, Fit, diagnosis_of
from ours_neuro.checks.row import TINY
from ours_neuro.descriptions.regions import (
    Region,
    describe_deviation,
    deviating_region,
    point_at,
    region_of_peak,
)
from ours_neuro.descriptions.scan import MEAN_SIZE_OF_NOISE, Scan
from ours_neuro.diagnoses.diagnosis import Diagnosis

# All of these are judgements. Signal is lost below this share of its usual size,
LOST_BELOW = 0.55
# in at most this share of the map.
MOST_LOST = 0.55
# In a signed map, a larger region than this may be quiet by nature, unless it has sharp faces.
_MOST_LOST_IF_SIGNED = 0.15
# The sizes are blurred by this sigma, in steps, before they are compared.
_SIZE_WIDTH = 0.8
# Lost signal is a solid region. Blurred by this share of the brain's size, which is 8 mm in an
# adult human, it keeps the height below somewhere. A displaced scalp leaves only a thin shell.
_DEPTH_WIDTH = 1 / 15
_SOLID_FROM = 0.6
# In a map without signs, the region's usual value is at least so many SDs above 0. Otherwise, as
# around the scalp, some sound scans have no signal there either.
_RELIABLE_FROM = 2.5
# A blob is at most this share of the map,
LARGEST_BLOB = 0.1
# and deviates at least so many times as much as the rest of that map does.
_LEAST_CONTRAST = 3.0
# A region's spread counts as at least this share of the mean one, so that a blob can be seen.
_LEAST_SPREAD = 0.5
# The rest of the map is sound if it deviates at most so many times as much as usual,
_SOUND_WITHIN = 1.3
# or if the region holds this share of the squared deviation that the map has beyond the usual.
_LEAST_SHARE_OF_EXCESS = 0.5


def _strongest_location(scan: Scan, check_names: tuple[str, ...]) -> int | None:
    """Return the location of the check with the lowest p-value, among those that have one."""
    results = [scan.checks[name] for name in check_names if name in scan.checks]
    located = [result for result in results if result.feature is not None]
    return min(located, key=lambda result: result.p).feature if located else None


def usually_has_signal(scan: Scan, expected: float, spread: float) -> bool:
    """Return whether sound scans all have signal in a part with this mean value and spread."""
    return scan.is_signed or expected >= _RELIABLE_FROM * spread


def _rest_is_sound(scan: Scan, region: Region) -> bool:
    """Return whether the map deviates about as much as usual, once the region is left out."""
    if "od" not in scan.checks:
        return True
    finding = scan.checks["od"].finding
    whole = np.exp(2 * (finding.value - finding.usual))  # the mean square over the usual one

    # The region ends at half its height, so its flanks are left out with it.
    is_left_out = region.points | (scan.blur(region.points, _SIZE_WIDTH) > 0.1)
    if is_left_out.all():
        return False
    squares = scan.pool((scan.residual / scan.spread.mean()) ** 2)
    rest = whole * squares[~is_left_out].mean() / (squares.mean() + TINY)
    return bool(rest <= max(_SOUND_WITHIN**2, 1 + (1 - _LEAST_SHARE_OF_EXCESS) * (whole - 1)))


class SignalLoss(Cause):
    """In a solid region that usually has signal, the values have shrunk towards 0."""

    seen_by = ("focal", "patch", "region", "spikes", "detail")
    seen_below = FAINTLY_SEEN_BELOW
    must_lead = True

    def fit(self, scan: Scan) -> Fit | None:
        # A signed map is near 0 in many a sound region. Only a loss takes its noise away too.
        is_flat = "patch" in scan.checks and scan.checks["patch"].p < self.seen_below
        if scan.on_grid and scan.is_signed and not is_flat:
            return None

        sizes = scan.blur(scan.pool(scan.sizes), _SIZE_WIDTH)
        usual = scan.blur(scan.pool(scan.usual_sizes), _SIZE_WIDTH)
        # Where little is expected, a small share of it is no loss.
        has_signal = usual > np.median(usual) / 4
        losses = np.where(has_signal, 1 - sizes / (usual + TINY), 0)
        seen_at = _strongest_location(scan, self.seen_by)
        if seen_at is not None and losses[point_at(scan, seen_at)] < 0:
            return None  # what the checks saw is a blob, and any faint region only lies beside it
        region = region_of_peak(scan, losses, near=seen_at)

        # The region's rim is partly sound, so its deeper half gives the factor.
        width = _DEPTH_WIDTH * scan.grid.brain_size / scan.grid.step if scan.on_grid else 0
        depths = scan.blur(region.points, width) / scan.blur(np.ones(len(losses)), width)
        core = Region(region.points & (depths >= np.median(depths[region.points])), region.feature)
        factor = core.mean(scan, scan.sizes) / (core.mean(scan, scan.usual_sizes) + TINY)

        # Without a grid the region is merely the lowest values, so they must be lower still.
        is_solid = depths.max() >= _SOLID_FROM if scan.on_grid else factor < LOST_BELOW / 2
        most_lost = _MOST_LOST_IF_SIGNED if scan.is_signed else MOST_LOST
        if factor >= LOST_BELOW or region.share > most_lost or not is_solid:
            return None
        if not usually_has_signal(
            scan, core.mean(scan, scan.expected), core.mean(scan, scan.spread)
        ):
            return None
        if region.is_one_of_many or not _rest_is_sound(scan, region):
            return None

        sentence = (
            f"signal loss: its values have about {factor:.0%} of their usual size "
            f"{region.in_words(scan)}"
        )
        numbers = {"extent": region.share, "factor": factor}
        return Fit(Diagnosis("signal-loss", sentence, numbers, region.feature))


class Blob(Cause):
    """One small region deviates far, and the rest of the map does not."""

    seen_by = ("focal", "region", "spikes", "patch")
    must_lead = True

    def fit(self, scan: Scan) -> Fit | None:
        region = deviating_region(scan, near=_strongest_location(scan, self.seen_by))
        if region.share > LARGEST_BLOB or region.is_one_of_many:
            return None

        def deviation_in(part: Region) -> float:
            """Return it as a multiple of the usual, which is never far below the map's mean."""
            spread = max(part.mean(scan, scan.spread), _LEAST_SPREAD * scan.spread.mean())
            return part.mean(scan, np.abs(scan.deviation)) / (MEAN_SIZE_OF_NOISE * spread)

        rest = Region(~region.points, region.feature)
        if deviation_in(region) < _LEAST_CONTRAST * max(deviation_in(rest), 1):
            return None
        if not _rest_is_sound(scan, region):
            return None
        return Fit(diagnosis_of("focal", describe_deviation(scan, region), "focal deviation: "))
