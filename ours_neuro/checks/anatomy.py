"""Whether a volume's anatomy lies where the cohort's does.

These checks work on the coarse views of ``geometry/views.py``. A view is high-passed and freed of
the scan's amplitude, so it shows the anatomy and hardly changes with a site's gain or contrast.
The checks ask whether it agrees with the typical view in every region, whether left and right
differ in the usual way, and whether a small movement would make it fit better.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import fdtrc

from ours_neuro.checks.base import Arrays, Check, FeatureMap, Finding, Score, Scores, Tail, roughly
from ours_neuro.checks.row import TINY, Reference, Row
from ours_neuro.geometry.registration import TEMPLATE_BLUR, cosine, movement_derivatives

# The sigma over which the agreement is averaged, in the grid's steps of about 4 mm. It is a
# compromise between a noisy map and one that blurs a local failure away.
_AGREEMENT_SIGMA = 2.0
# So smooth a map loses little if only every second voxel of the coarse grid is kept.
_AGREEMENT_SPACING = 2
# The share of the brain over which the lowest agreement is averaged. The single lowest value is
# too noisy, and a tenth of the brain hides a local failure.
_WORST_SHARE = 0.02
# The share of the mean variance that is added to each point's, so that the quietest points do not
# get all the weight. The share is a judgement.
_VARIANCE_FLOOR = 0.1
# Three shifts, three turns and one zoom, in the order of ``movement_derivatives``.
_N_MOVEMENTS = 7


class Agreement(Check):
    """How well the scan's detail agrees with the typical map's, where it agrees least.

    The feature map is the smoothed product of the two maps' detail, which is much like a local
    correlation. The statistic is the mean of that map's lowest z-scores.
    """

    name = "detail"
    key = "agreement"
    label = "Agreement of anatomy"
    about = "how well its anatomy agrees where it agrees least"
    low = "its fine structure matches the typical map's {sd} SD less well than usual near {place}"
    tail = Tail(floor=0.03, skew=-0.3)
    severity_weight = 2
    absolute_threshold = 0.35

    def feature_maps(self, row: Row) -> Arrays:
        """Return the local agreement at each point.

        It is 0 for none, negative for opposite detail, and somewhat above 1 for identical maps.
        """
        views = row.views
        typical_views = row.views_of(row.typical)
        product = views.detail * typical_views.detail
        return {self.key: views.smoothed_points(product, _AGREEMENT_SIGMA, _AGREEMENT_SPACING)}

    def score(self, maps: Mapping[str, FeatureMap], reference: Reference) -> Scores:
        """Return the mean of the lowest z-scores, and the mean agreement over the brain."""
        agreement = maps[self.key]
        z = agreement.z
        n_worst = max(1, int(_WORST_SHARE * len(z)))
        lowest = np.sort(z)[:n_worst]
        return {
            self.key: Score(float(lowest.mean()), location=int(z.argmin())),
            "agreement.mean": Score(float(agreement.values.mean())),
        }

    def effect_size(self, values: Arrays) -> np.ndarray:
        """Return the mean agreement, negated so that higher is worse."""
        return -values["agreement.mean"]

    def placeholders(self, finding: Finding) -> dict[str, str]:
        return super().placeholders(finding) | {"sd": roughly(abs(finding.value))}

    def feature(self, finding: Finding) -> int:
        """Return the voxel at which the agreement has its lowest z-score."""
        assert finding.grid
        return finding.grid.feature_at_coarse_point(finding.locations[self.key], _AGREEMENT_SPACING)


def precision_weights(view: FeatureMap) -> np.ndarray:
    """Return about the inverse of each point's variance, and 0 where the row has no data."""
    return view.known / (view.variance + _VARIANCE_FLOOR * view.variance.mean())


class Mirror(Check):
    """Whether the scan's left and right differ in the way that the cohort's do.

    A view's asymmetry is the view less its mirror image. The statistic is the weighted cosine
    between the scan's asymmetry and the cohort's, averaged over the views. Mirroring a scan
    reverses its sign.
    """

    name = "mirror"
    key = "sidedness"
    label = "Left and right"
    about = "left-right asymmetry against the cohort's"
    low = (
        "its left-right asymmetry correlates at {f.value:.2f} with the cohort's (usually "
        "{f.usual:.2f})"
    )
    tail = Tail(floor=0.02)

    def feature_maps(self, row: Row) -> Arrays:
        """Return the detail view and the noise view, each of shape (n_points,)."""
        return row.views.anatomy

    def score(self, maps: Mapping[str, FeatureMap], reference: Reference) -> Scores:
        """Return the mean cosine between the scan's asymmetry and the cohort's."""
        assert reference.grid
        mirror = reference.grid.coarse.grid.mirror

        cosines = []
        for view in maps.values():
            asymmetry = view.values - view.values[mirror]
            usual_asymmetry = view.mean - view.mean[mirror]
            known_on_both_sides = view.known & view.known[mirror]
            weights = known_on_both_sides / (view.variance + view.variance[mirror])
            cosines.append(float(cosine(asymmetry, usual_asymmetry, weights)))
        return {self.key: Score(float(np.mean(cosines)))}


class Shift(Check):
    """Whether the scan looks shifted, turned or zoomed against the typical map.

    A small movement changes a view by about its derivative along that movement. So each of the
    seven statistics is the weighted cosine between one such derivative of the typical view, and
    what the typical view leaves unexplained of the scan's. Parts 0 to 2 are the shifts along the
    box's axes, 3 to 5 the turns about them, and 6 is the zoom.
    """

    name = "shift"
    key = "displacement"
    label = "Alignment"
    about = "displacement against the typical map"
    high = "its deviation correlates at {r} with that which a small movement would give"
    low = high
    tail = Tail(floor=0.002, corrects_skew=False)

    def feature_maps(self, row: Row) -> Arrays:
        """Return the detail view and the noise view, each of shape (n_points,)."""
        return row.views.anatomy

    def score(self, maps: Mapping[str, FeatureMap], reference: Reference) -> Scores:
        """Return the cosine for each movement, and the overall agreement with the typical views."""
        assert reference.grid
        grid = reference.grid.coarse.grid
        n_views = len(maps)

        cosines = np.zeros(_N_MOVEMENTS)
        agreement = 0.0
        for view in maps.values():
            weights = precision_weights(view)
            template = grid.blur(grid.box(view.mean), TEMPLATE_BLUR)[grid.inside]
            agreement += float(cosine(view.values, template, weights)) / n_views
            cosines += (
                _cosines_with_residual(movement_derivatives(grid, template), view, weights)
                / n_views
            )

        scores = {f"{self.key}/{part}": Score(float(value)) for part, value in enumerate(cosines)}
        # This one is not tested. The causes use it as the level that a movement should restore.
        scores["overall_agreement"] = Score(agreement)
        return scores

    def placeholders(self, finding: Finding) -> dict[str, str]:
        return {"r": f"{abs(finding.value):.2f}"}

    def p_values(self, values: np.ndarray, t: np.ndarray, dof: float) -> np.ndarray:
        """Return p-values of shape (3, n_rows): for a shift, for a turn and for a zoom.

        A shift or a turn may be about any axis, so an F test takes its three parts together.
        """
        shifts, turns, zoom = np.split(t, [3, 6])
        p_values = []
        for parts in (shifts, turns, zoom):
            n_parts = len(parts)
            f_ratio = np.mean(parts**2, axis=0)
            p_values.append(fdtrc(n_parts, dof * n_parts**0.5, f_ratio))
        return np.array(p_values)


def _cosines_with_residual(
    derivatives: np.ndarray, view: FeatureMap, weights: np.ndarray
) -> np.ndarray:
    """Return the weighted cosine of each derivative with what the mean view leaves of this one.

    ``derivatives`` has the shape (n_movements, n_points).
    """
    slope = (view.mean * weights) @ view.values / (view.mean**2 @ weights + TINY)
    residual = view.values - slope * view.mean
    lengths = np.sqrt((derivatives**2 @ weights) * (residual**2 @ weights) + TINY)
    return derivatives @ (residual * weights) / lengths
