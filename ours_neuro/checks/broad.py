"""Faults that are spread so evenly over a volume that no peak and no distance shows them.

People differ so much in a contrast map that a ramp across the brain, or a t-map among effect
sizes, hardly lengthens its distance from the cohort. Each lies along one known direction, though,
in which people differ little. These checks measure the map along those directions alone.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import fdtrc

from ours_neuro.checks.base import Arrays, Check, FeatureMap, Finding, Score, Scores, Tail, roughly
from ours_neuro.checks.focal import Patch
from ours_neuro.checks.row import TINY, Reference, Row


def _unit_ramps(reference: Reference) -> np.ndarray:
    """Return a ramp along each thick axis of the grid, with a mean of 0 and a length of 1.

    The shape is (n_axes, n_features).
    """
    assert reference.grid
    positions = reference.grid.positions[reference.grid.axes]
    centred = positions - positions.mean(axis=1, keepdims=True)
    return (centred / np.linalg.norm(centred, axis=1, keepdims=True)).astype(np.float32)


class Gradient(Check):
    """Fisher's z of the correlation between the map's deviation and a ramp along each axis."""

    name = "gradient"
    label = "Gradient"
    about = "a steady rise of its deviation from one end of the brain to the other"
    high = "its deviation rises along the {axis} axis (r = {r} with the position)"
    low = high
    tail = Tail(floor=0.05, corrects_skew=False)

    def measure(self, row: Row) -> dict[str, float]:
        """Return one part for each axis of the grid that is more than a few voxels thick."""
        deviation = row.zero_missing((row.deviation - row.others.mean) / row.spread)
        deviation = deviation.astype(float) - deviation.mean(dtype=float)
        correlations = row.reference.once(_unit_ramps) @ deviation
        correlations /= np.linalg.norm(deviation) + TINY
        z = np.arctanh(correlations.clip(-0.999, 0.999))
        return {f"{self.key}/{axis}": float(z[n]) for n, axis in enumerate(row.grid.axes)}

    def p_values(self, values: np.ndarray, t: np.ndarray, dof: float) -> np.ndarray:
        """Return the p-value of an F test, since the ramp may run in any direction."""
        n_axes = len(t)
        return fdtrc(n_axes, dof * n_axes**0.5, np.mean(t**2, axis=0))[None]

    def placeholders(self, finding: Finding) -> dict[str, str]:
        """Return the axis along which it rises most, and that correlation without its sign."""
        assert finding.grid
        r = abs(np.tanh(finding.value))
        return {"axis": finding.grid.axis_name(finding.part), "r": f"{r:.2f}"}


class AmplitudeProfile(Check):
    """The slope of the map's log amplitude on the cohort's, over the brain. It is usually about 1.

    Effect sizes vary most at vessels and at the brain's edge. Dividing them by their standard
    error evens that out, so a t-map among them has a low slope, and the reverse gives a high one.
    """

    name = "profile"
    label = "Where it varies"
    about = "whether it varies most in the regions in which the others do"
    high = "its amplitude differs between regions {ratio} times as much as the others' does"
    low = "its amplitude differs between regions only {ratio} times as much as the others' does"
    tail = Tail(floor=0.1, corrects_skew=False)

    def feature_maps(self, row: Row) -> Arrays:
        return Patch().feature_maps(row)

    def score(self, maps: Mapping[str, FeatureMap], reference: Reference) -> Scores:
        """Return the slope, in which the points that vary least between people count most."""
        amplitude = maps[Patch.key]
        weights = amplitude.known / amplitude.variance
        usual = amplitude.mean - weights @ amplitude.mean / (weights.sum() + TINY)
        slope = (weights * usual) @ amplitude.values / (weights @ usual**2 + TINY)
        return {self.key: Score(float(slope))}

    def placeholders(self, finding: Finding) -> dict[str, str]:
        return {"ratio": roughly(max(finding.value, 0) / max(finding.usual, TINY))}
