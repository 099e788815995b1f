"""Measure how far a volume's anatomy lies from the cohort's, by a coarse affine fit."""

from typing import NamedTuple

import numpy as np

from ours_neuro.checks.anatomy import precision_weights
from ours_neuro.checks.base import CheckResult, roughly
from ours_neuro.checks.row import TINY
from ours_neuro.descriptions.base import Description, as_checked
from ours_neuro.descriptions.scan import Scan
from ours_neuro.geometry.affine import Affine, rms_displacement
from ours_neuro.geometry.grid import Grid
from ours_neuro.geometry.registration import ViewPair, agreement, fit_affine

# In a smaller patch of the coarse grid, some movement always fits better. It is a judgement.
_POINTS_TO_REGISTER = 1500
# Where scans usually agree less than this, as contrast maps do, a stretch or a warp gains more from
# their noise than a true one could take away. It is a judgement.
_ANATOMY_FROM = 0.6


class Alignment(NamedTuple):
    """The affine transform that best fits the template to a scan, and what it achieves."""

    affine: Affine
    displacement: float  # the root mean square over the mask, in mm
    before: float  # the agreement of the views as they lie, which is a mean cosine
    after: float  # their agreement after the transform

    @classmethod
    def fit(cls, grid: Grid, pair: ViewPair, may_stretch: bool) -> "Alignment":
        """Fit the pair of views, which lie on this coarse grid."""
        affine = fit_affine(grid, pair, may_stretch)
        positions = affine(grid.positions)
        return cls(
            affine=affine,
            displacement=rms_displacement(grid, positions),
            before=agreement(grid, pair, grid.positions),
            after=agreement(grid, pair, positions),
        )


def can_register(scan: Scan) -> bool:
    """Return whether there is a template, and the mask is large enough to fit."""
    is_large = scan.grid.coarse.grid.inside.sum() >= _POINTS_TO_REGISTER
    return bool(is_large and has_template(scan))


def has_template(scan: Scan) -> bool:
    """Return whether the model has the cohort's views, and they show a pattern."""
    # A subgroup's centre has no checks at all.
    has_pattern = "shift" in scan.checks or not scan.checks
    return has_pattern and bool(scan.feature_maps("shift"))


def usual_agreement(scan: Scan) -> float:
    """Return how well the cohort's views usually agree with the template. A copy of it has 1."""
    if "shift" not in scan.checks:
        return 1.0
    return max(scan.checks["shift"].finding.usual_of("overall_agreement"), TINY)


def shows_anatomy(scan: Scan) -> bool:
    """Return whether the cohort's maps are alike enough for more than a rigid fit with a zoom."""
    return usual_agreement(scan) >= _ANATOMY_FROM


def view_pair(scan: Scan) -> ViewPair:
    """Return the scan's views of its anatomy, beside the cohort's."""
    views = scan.feature_maps("shift").values()
    return ViewPair(
        observed=np.array([view.values * view.known for view in views]),
        template=np.array([view.mean for view in views]),
        weights=np.array([precision_weights(view) for view in views]),
    )


def alignment_of(scan: Scan) -> Alignment:
    """Return the scan's best affine fit. Call it through ``scan.once``, since it takes a while."""
    return Alignment.fit(scan.grid.coarse.grid, scan.once(view_pair), shows_anatomy(scan))


def describe_alignment(scan: Scan, result: CheckResult) -> Description:
    """Return how far the scan's fine structure lies from the typical map's."""
    if not can_register(scan) or "displacement" not in scan.ordinary:
        return as_checked(scan, result)

    displacement = scan.once(alignment_of).displacement
    sentence = (
        f"its fine structure fits the typical map best about {roughly(displacement)} mm from where "
        f"it lies (usually {roughly(scan.ordinary['displacement'])} mm)"
    )
    return Description(sentence, numbers={"displacement": displacement})
