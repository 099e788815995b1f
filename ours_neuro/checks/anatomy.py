"""Whether a volume's anatomy lies where the cohort's does."""

from collections.abc import Mapping

import numpy as np
from scipy.special import fdtrc

from ours_neuro.checks.base import Arrays, Check, FeatureMap, Finding, Scores, Tail
from ours_neuro.checks.row import TINY, Reference, Row
from ours_neuro.geometry.registration import TEMPLATE_BLUR, changes, cosine

_AGREEMENT_OVER = 2.0  # a sigma, in steps
_WORST_SHARE = 0.02  # of the brain; its least value is too noisy, and a tenth hides a local failure
_VARIANCE_FLOOR = 0.1


class Agreement(Check):
    """The low end of the z-map of its detail times the typical map's, smoothed."""

    name, key, about = "detail", "agreement", "how well its anatomy agrees where it agrees least"
    label = "Agreement of anatomy"
    low = "its detail agrees poorly with the others', most of all near {place}"
    tail, composite_weight, absolute_threshold = Tail(0.03, skew=-0.3), 3, 0.35

    def feature_maps(self, row: Row) -> Arrays:
        views, typical = row.views, row.views_of(row.typical)
        return {self.key: views.smoothed_points(views.detail * typical.detail, _AGREEMENT_OVER, 2)}

    def score(self, fields: Mapping[str, FeatureMap], reference: Reference) -> Scores:
        z = fields[self.key].z
        lowest = np.sort(z)[: max(1, int(_WORST_SHARE * len(z)))]
        mean = float(
            fields[self.key].values.mean()
        )  # 0 for no agreement, and about 1 for a full one
        return {self.key: (float(lowest.mean()), int(z.argmin())), "agreement.mean": (mean, 0)}

    def effect_size(self, values: Arrays) -> np.ndarray:
        return -values["agreement.mean"]

    def feature(self, finding: Finding) -> int:
        assert finding.grid
        return finding.grid.from_coarse(finding.locations[self.key], 2)


def weights_of(field: FeatureMap) -> np.ndarray:
    return field.known / (field.variance + _VARIANCE_FLOOR * field.variance.mean())


class Mirror(Check):
    name, key, about = "mirror", "sidedness", "left-right asymmetry against the cohort's"
    label = "Left and right"
    low = "its left and right sides do not differ in the usual way"
    tail = Tail(0.02)

    def feature_maps(self, row: Row) -> Arrays:
        return row.views.anatomy

    def score(self, fields: Mapping[str, FeatureMap], reference: Reference) -> Scores:
        assert reference.grid
        mirror, cosines = reference.grid.coarse.grid.mirror, []
        for field in fields.values():
            both = field.known & field.known[mirror]
            own, usual = (each - each[mirror] for each in (field.values, field.mean))
            weights = both / (field.variance + field.variance[mirror])
            cosines.append(float(cosine(own, usual, weights)))
        return {self.key: (float(np.mean(cosines)), 0)}


class Shift(Check):
    """The residual's cosine with the typical view's change under a small shift, turn or zoom."""

    name, key, about = "shift", "displacement", "displacement against the typical map"
    label = "Alignment"
    high = low = "it lines up with the typical map less well than the others do"
    tail = Tail(0.002, corrects_skew=False)

    def feature_maps(self, row: Row) -> Arrays:
        return row.views.anatomy

    def score(self, fields: Mapping[str, FeatureMap], reference: Reference) -> Scores:
        assert reference.grid
        grid, cosines, agreement = reference.grid.coarse.grid, np.zeros(7), 0.0
        for field in fields.values():
            weights = weights_of(field)
            template = grid.blur(grid.box(field.mean), TEMPLATE_BLUR)[grid.inside]
            slopes = changes(grid, template)
            agreement += float(cosine(field.values, template, weights)) / len(fields)
            share = field.mean * weights @ field.values / (field.mean**2 @ weights + TINY)
            residual = field.values - share * field.mean
            lengths = np.sqrt((slopes**2 @ weights) * (residual**2 @ weights) + TINY)
            cosines += slopes @ (residual * weights) / lengths / len(fields)
        parts = {f"{self.key}/{number}": (float(each), 0) for number, each in enumerate(cosines)}
        return parts | {"overall_agreement": (agreement, 0)}  # what a movement should restore

    def p_values(self, values: np.ndarray, t: np.ndarray, degrees: float) -> np.ndarray:
        """A shift or a turn may be about any axis, so each takes its three parts together."""
        kinds = t[:3], t[3:6], t[6:]
        return np.array(
            [fdtrc(len(k), degrees * len(k) ** 0.5, np.mean(k**2, axis=0)) for k in kinds]
        )
