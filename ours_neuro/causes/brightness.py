"""A smooth gain field, such as a coil leaves. Only a map without signs has a brightness."""

from itertools import combinations_with_replacement

import numpy as np

from ours_neuro.causes.base import FAINTLY_SEEN_BELOW, Cause, Fit, stands_out
from ours_neuro.checks.base import roughly
from ours_neuro.checks.row import TINY
from ours_neuro.descriptions.places import place
from ours_neuro.descriptions.scan import Scan
from ours_neuro.diagnoses.diagnosis import Diagnosis
from ours_neuro.geometry.grid import Grid

# The log of the gain is a polynomial of this degree, which is fitted to about so many voxels.
_DEGREE = 3
_N_VOXELS = 5000
# The fit has settled after so many steps of Newton's method.
_N_STEPS = 6
# The log of the gain is kept within this, so that a wild scan overflows nothing.
_MOST_LOG_GAIN = 5
# The ends of the field are these quantiles of its gain, weighted by the usual signal.
_ENDS = (0.05, 0.95)

# The rest are judgements. The ratio of the two ends is at least this,
_LEAST_RATIO = 1.3
# and its log is so many times that of ordinary scans.
_TIMES_ORDINARY = 2.5
# No coil gives a larger ratio. Beyond it, the polynomial stands for something that is missing.
_MOST_RATIO = 10
# The field must remove this share of the mismatch that the scan has beyond an ordinary scan's. It
# removes up to a half for a brain of the wrong size, or for a lost region.
_LEAST_SHARE_REMOVED = 0.6


class Bias(Cause):
    """A polynomial gain, fitted by Poisson regression of the values' sizes on the usual ones."""

    seen_by = ("bias", "od", "md", "focal", "region", "gradient", "correlation")
    seen_below = FAINTLY_SEEN_BELOW
    must_lead = True
    is_flexible = True

    def fit(self, scan: Scan) -> Fit | None:
        if not scan.known.any() or scan.is_signed:
            return None

        sample = np.flatnonzero(scan.known)
        sample = sample[:: 1 + len(sample) // _N_VOXELS]
        sizes = scan.sizes[sample].astype(float)
        usual = scan.usual_sizes[sample].astype(float)
        terms = _polynomial_terms(scan.grid, sample)

        weights = np.zeros(len(terms))
        for _ in range(_N_STEPS):
            means = usual * _gains(weights, terms)
            weights += np.linalg.lstsq(terms * means @ terms.T, terms @ (sizes - means), 1e-6)[0]
        gains = _gains(weights, terms)

        dark, bright = np.quantile(gains, _ENDS, weights=usual + TINY, method="inverted_cdf")
        ratio = float(bright / dark)
        feature = _middle_of(scan.grid, sample[gains <= dark], weights=usual[gains <= dark])
        sentence = (
            f"its brightness is uneven: against the typical map, it is {roughly(ratio)} times "
            f"darker {place(scan, feature)}, than at its bright end"
        )

        def evened() -> np.ndarray:
            all_gains = _gains(weights, _polynomial_terms(scan.grid, slice(None)))
            return scan.values / (scan.gain * all_gains)

        return Fit(
            Diagnosis("bias", sentence, {"ratio": ratio}, feature),
            repair=evened,
            figures={
                "log gain ratio": float(np.log(ratio)),
                "mismatch": _mismatch(sizes, usual),
                "mismatch once evened": _mismatch(sizes / gains, usual),
            },
        )

    def is_evident(self, scan: Scan, fit: Fit) -> bool:
        before = fit.figures["mismatch"]
        after = fit.figures["mismatch once evened"]
        # Without the ordinary figure, any field that removes a fifth of the mismatch passes.
        ordinary_after = scan.ordinary.get("mismatch once evened", 2 / 3 * before)
        return (
            stands_out(
                scan, fit, "log gain ratio", times=_TIMES_ORDINARY, least=np.log(_LEAST_RATIO)
            )
            and fit.diagnosis.numbers["ratio"] <= _MOST_RATIO
            and before - after >= _LEAST_SHARE_REMOVED * (before - ordinary_after)
        )


def _mismatch(sizes: np.ndarray, usual: np.ndarray) -> float:
    """Return 1 less the squared cosine of the two, which no common gain changes."""
    return float(1 - (sizes @ usual) ** 2 / ((sizes @ sizes) * (usual @ usual) + TINY))


def _gains(weights: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(weights @ terms, -_MOST_LOG_GAIN, _MOST_LOG_GAIN))


def _polynomial_terms(grid: Grid, features: np.ndarray | slice) -> np.ndarray:
    """Return every product of up to three coordinates, as ``(n_terms, len(features))``."""
    coordinates = grid.positions[grid.axes][:, features] / np.float32(grid.brain_size / 2)
    factors = [np.ones_like(coordinates[0]), *coordinates]
    products = combinations_with_replacement(factors, _DEGREE)
    return np.array([np.prod(product, axis=0) for product in products])


def _middle_of(grid: Grid, features: np.ndarray, weights: np.ndarray) -> int:
    """Return the one of these features that lies nearest to their weighted centre."""
    positions = grid.positions[:, features]
    centre = np.average(positions, axis=1, weights=weights + TINY)
    return int(features[np.linalg.norm(positions - centre[:, None], axis=0).argmin()])
