"""Fit the group's least-squares model at every voxel, and measure each scan's influence on it.

A scan's influence is how much the t-map would change if that scan were left out. The deletion
formulas of Belsley, Kuh and Welsch (1980) give that from the scan's residual and leverage, so the
model is not fitted again for each scan.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix, spans
from ours_neuro.compute.tasks import run_tasks
from ours_neuro.engine.products import column_spans

# A block is fitted in chunks of this many values, since the formulas make many temporaries.
_VALUES_AT_ONCE = 2**18
# A design's singular values below this share of the largest are taken for rounding error.
_NULL_SINGULAR_RATIO = 1e-10
# A leverage this close to 1 is taken to be 1.
_LEVERAGE_ROUNDING = 1e-9
# A standard error below this share of the effect is taken for rounding error.
_NULL_ERROR_RATIO = 1e-7

# The design matrix of all the rows, and that of the kept rows. The first column is tested.
Designs = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class GroupFit:
    """The group's t-maps, and what each scan does to them.

    Attributes
    ----------
    t_all, t_kept : array of shape (n_features,)
        The t-values from all the scans, and from the kept scans. Each is NaN wherever one of its
        scans has no data.
    influence : array of shape (n_rows,)
        The root mean square change in ``t_all`` if that scan were left out. It is NaN for a scan
        without which the effect cannot be estimated.
    lost_voxels : array of shape (n_rows,)
        The number of voxels that this scan alone lacks.
    """

    t_all: np.ndarray
    t_kept: np.ndarray
    influence: np.ndarray
    lost_voxels: np.ndarray


def fit_group(matrix: Matrix, designs: Designs, kept: np.ndarray, budget: Budget) -> GroupFit:
    """Fit the model to all the rows, and to the rows that the mask ``kept`` marks."""
    task = partial(_fit_block, matrix, designs, kept)
    fit = _join(run_tasks(task, column_spans(matrix.shape, budget), budget, "Group model"))

    n_voxels = max(np.isfinite(fit.t_all).sum(), 1)
    is_indispensable = _LinearModel.of(designs[0]).indispensable()
    influence = np.where(is_indispensable, np.nan, np.sqrt(fit.influence / n_voxels))
    return replace(fit, influence=influence)


def residual_dof(design: np.ndarray) -> int:
    """Return the residual degrees of freedom of a design of shape ``(n_rows, n_terms)``."""
    return len(design) - int(np.linalg.matrix_rank(design))


def _fit_block(matrix: Matrix, designs: Designs, kept: np.ndarray, span: slice) -> GroupFit:
    """Return the fit to a span of the features. Its ``influence`` is still a sum of squares."""
    block = matrix.columns(span)
    design_all, design_kept = designs
    model_all = _LinearModel.of(design_all)
    model_kept = _LinearModel.of(design_kept)

    parts = []
    for chunk in spans(block.shape[1], max(1, _VALUES_AT_ONCE // len(block))):
        values = block[:, chunk].astype(float)
        t_all = model_all.t_values(values)
        is_missing = np.isnan(values)
        is_missing_once = is_missing.sum(axis=0) == 1
        part = GroupFit(
            t_all=t_all,
            t_kept=model_kept.t_values(values[kept]),
            influence=np.nansum((model_all.leave_one_out_t_values(values) - t_all) ** 2, axis=1),
            lost_voxels=is_missing[:, is_missing_once].sum(axis=1),
        )
        parts.append(part)
    return _join(parts)


def _join(parts: list[GroupFit]) -> GroupFit:
    """Return the fits to consecutive features as one. Their influences must be sums of squares."""
    return GroupFit(
        t_all=np.concatenate([part.t_all for part in parts]),
        t_kept=np.concatenate([part.t_kept for part in parts]),
        influence=np.sum([part.influence for part in parts], axis=0),
        lost_voxels=np.sum([part.lost_voxels for part in parts], axis=0),
    )


class _LeastSquares(NamedTuple):
    """A model's fit to each of many voxels."""

    effect: np.ndarray  # (n_voxels,) the tested coefficient
    residuals: np.ndarray  # (n_rows, n_voxels)
    residual_squares: np.ndarray  # (n_voxels,) summed over the rows


@dataclass(frozen=True)
class _LinearModel:
    """A least-squares model whose first coefficient is tested.

    Its methods take values of shape ``(n_rows, n_voxels)``.

    Attributes
    ----------
    design : array of shape (n_rows, n_terms)
        The design matrix.
    pseudo_inverse : array of shape (n_terms, n_rows)
        Its first row holds each scan's weight in the tested effect.
    dof : int
        The residual degrees of freedom.
    """

    design: np.ndarray
    pseudo_inverse: np.ndarray
    dof: int

    @classmethod
    def of(cls, design: np.ndarray) -> "_LinearModel":
        pseudo_inverse = np.linalg.pinv(design, rcond=_NULL_SINGULAR_RATIO)
        return cls(design, pseudo_inverse, residual_dof(design))

    @property
    def tests_the_mean(self) -> bool:
        return bool(np.ptp(self.design[:, 0]) == 0)

    @property
    def leverages(self) -> np.ndarray:
        return np.einsum("ij,ji->i", self.design, self.pseudo_inverse)

    def indispensable(self) -> np.ndarray:
        """Return a mask of the scans that alone give the effect, as a group's only member does."""
        weights = np.abs(self.pseudo_inverse[0])
        has_weight = weights > _NULL_ERROR_RATIO * weights.max()
        return (1 - self.leverages < _LEVERAGE_ROUNDING) & has_weight & (not self.tests_the_mean)

    def t_values(self, values: np.ndarray) -> np.ndarray:
        """Return the tested effect's t-value at each voxel."""
        fit = self._fit(values)
        variance_factor = np.sum(self.pseudo_inverse[0] ** 2)
        return _t_ratio(fit.effect, fit.residual_squares / self.dof * variance_factor)

    def leave_one_out_t_values(self, values: np.ndarray) -> np.ndarray:
        """Return, in each row, the t-values that the model would give without that scan.

        A scan with a leverage of 1, such as the only one of its site, takes its term away with it,
        and so leaves the residuals as they are. If the first column is constant, the mean is
        tested. The covariates are then centred anew, so it is the mean of the other scans.
        """
        effect, residuals, residual_squares = self._fit(values)
        weights = self.pseudo_inverse[0][:, None]
        leverages = self.leverages[:, None]
        is_alone = 1 - leverages < _LEVERAGE_ROUNDING
        # A residual times this factor is the residual from a fit to the other scans.
        inflation = np.where(is_alone, 0, 1 / np.maximum(1 - leverages, _LEVERAGE_ROUNDING))

        dof = np.where(is_alone, self.dof, self.dof - 1)
        error_variances = (residual_squares - residuals**2 * inflation) / dof
        if self.tests_the_mean:
            n_others = len(values) - 1
            return _t_ratio(effect + (effect - values) / n_others, error_variances / n_others)

        variance_factors = np.sum(weights**2) + weights**2 * inflation
        effects = effect - weights * residuals * inflation
        return _t_ratio(effects, error_variances * variance_factors)

    def _fit(self, values: np.ndarray) -> _LeastSquares:
        coefficients = self.pseudo_inverse @ values
        residuals = values - self.design @ coefficients
        residual_squares = np.einsum("ij,ij->j", residuals, residuals)
        return _LeastSquares(coefficients[0], residuals, residual_squares)


def _t_ratio(effect: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the effect over its standard error.

    It is 0 where the model fits without error, as it does where every scan has the same value.
    """
    is_exact = variance <= (_NULL_ERROR_RATIO * effect) ** 2
    return np.where(is_exact, 0, effect / np.sqrt(np.where(is_exact, 1, variance)))
