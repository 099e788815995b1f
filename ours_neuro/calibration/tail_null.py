"""The tail null of one statistic, by which scans are outliers.

An outlier lies beyond the cohort's own tail, however long that tail is. The null is therefore
fitted to the *inliers*, a set of rows that is found by iteration:

1. Start with the rows near the median.
2. Regress the inliers' statistic on the covariates, and give every row a t-value: its residual
   over the residual's standard error. An inlier is judged as if it had been left out of the fit
   (the externally studentised residual), so that it cannot hide by widening the spread.
3. Find the shifted logarithm that makes the inliers' t-values symmetric: the skew correction.
4. Take every row whose corrected t-value is plausible as an inlier, and go back to step 2.

Where the cohort has a long tail, each round takes in more of it, until the null covers all of it.
Rows that lie beyond a gap are never reached, so they do not widen the null and keep large t-values.
The corrected t-values of sound rows roughly follow Student's t, from which the checks take their
p-values.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from ours_neuro.checks.base import Tail
from ours_neuro.engine.columns import MAD_TO_SD

# With fewer rows than this, leaving one out leaves no spread to judge it by.
_MIN_ROWS = 3

# The first inliers lie within this many robust SDs of the median, a customary cut.
_FIRST_CUT = 2.5

# That robust SD is at least what this quantile of the absolute deviations implies. So whatever more
# than 23% of the cohort shows is among the first inliers, and never counts as rare.
_WIDE_QUANTILE = 0.77

# The same quantile of the absolute value of a standard normal variable.
_WIDE_QUANTILE_IN_SDS = 1.2

# A site gets a robust SD of its own from so many rows: enough for two studies of the least size.
_MIN_ROWS_FOR_OWN_SD = 20

# A row is an inlier unless its one-sided tail probability is below this. The value is a judgement.
_INLIER_TAIL = 0.002

# The set of inliers could alternate for ever, so the rounds are limited.
_MAX_REFITS = 12

# A spread from trimmed data is as uncertain as an ordinary one from about this share of the rows.
# The degrees of freedom are reduced to match.
_EFFICIENCY = 0.8

# In a site of this many rows, the site's variance and the whole cohort's count equally.
_POOLING_WEIGHT = 12

# With this many inliers, their estimated skew and the skew that the check expects count equally.
_SKEW_PRIOR_ROWS = 60

# The strengths of the skew correction that are tried. The best is interpolated between them.
_CANDIDATE_SKEWS = np.linspace(-1.5, 1.5, 31)

# To save time, the skew of more inliers than this is estimated from this many of their quantiles.
_MAX_SKEW_POINTS = 500

# The inliers' t-values have an SD of about 1. Below this SD, the check's floor has set their scale:
# they differ by too little to matter, and their shape says nothing.
_MIN_SD_FOR_SKEW = 0.5

# Larger t-values are clipped, so that a statistic without any spread gives finite numbers.
_LARGEST_T = 1e12

# A row that is alone in its level has a leverage of 1. This keeps 1 - leverage above zero.
_MIN_RESIDUAL_SHARE = 1e-6


@dataclass(frozen=True)
class Population:
    """What a null needs to know about a set of rows, apart from their statistics.

    Attributes
    ----------
    design : array of shape (n_rows, n_terms)
        The design matrix, without an intercept: the covariates first, then the sites found.
    levels : bool array of shape (n_rows, n_terms)
        True where a row belongs to that column's site or other level. The column of a numeric
        covariate is all False.
    eligible : bool array of shape (n_rows,)
        The rows that may be inliers, which are those in no batch.
    independence : float
        The number of people per row. One person's scans are not independent, so the degrees of
        freedom are multiplied by it.
    n_covariate_terms : int
        How many of the columns come from ``--adjust``. The others are subgroups.
    """

    design: np.ndarray
    levels: np.ndarray
    eligible: np.ndarray
    independence: float = 1.0
    n_covariate_terms: int = 0

    @classmethod
    def of(
        cls,
        design: np.ndarray,
        levels: np.ndarray,
        eligible: np.ndarray,
        groups: np.ndarray | None,
        n_covariate_terms: int,
    ) -> "Population":
        """Return a population whose independence is counted from each row's group, if any."""
        people_per_row = 1.0 if groups is None else len(np.unique(groups)) / len(groups)
        return cls(
            design,
            levels,
            eligible,
            independence=people_per_row,
            n_covariate_terms=n_covariate_terms,
        )

    @classmethod
    def without_covariates(cls, eligible: np.ndarray) -> "Population":
        """Return a population of independent rows that all share one mean."""
        shape = (len(eligible), 0)
        return cls(design=np.zeros(shape), levels=np.zeros(shape, bool), eligible=eligible)

    def take(self, rows: np.ndarray | list[int]) -> "Population":
        """Return the population of these rows alone."""
        return replace(
            self, design=self.design[rows], levels=self.levels[rows], eligible=self.eligible[rows]
        )


def with_intercept(design: np.ndarray) -> np.ndarray:
    """Return the design matrix with a column of ones in front."""
    return np.column_stack([np.ones(len(design)), design])


@dataclass(frozen=True)
class _Regression:
    """A least-squares fit of the inliers' statistic, with a variance for each site or other level.

    Attributes
    ----------
    inliers : bool array of shape (n_rows,)
        The rows that were fitted.
    coefficients : array of shape (1 + n_terms,)
        The intercept, then the effect of each term.
    inverse_gram : array of shape (1 + n_terms, 1 + n_terms)
        The pseudo-inverse of X'X for the inliers' predictors X, which gives any row's leverage.
    sum_of_squares : float
        The sum of the inliers' squared residuals.
    dof : float
        The residual degrees of freedom, 2 at least.
    level_squares : array of shape (n_terms,)
        The sum of the squared residuals in each level, each divided by 1 - leverage.
    level_counts : array of shape (n_terms,)
        The number of inliers in each level.
    floor : float
        The least spread, as in ``Tail``.
    """

    inliers: np.ndarray
    coefficients: np.ndarray
    inverse_gram: np.ndarray
    sum_of_squares: float
    dof: float
    level_squares: np.ndarray
    level_counts: np.ndarray
    floor: float

    @classmethod
    def fit(
        cls, values: np.ndarray, population: Population, inliers: np.ndarray, floor: float
    ) -> "_Regression":
        """Regress the inliers' ``values`` on the population's design."""
        predictors = with_intercept(population.design[inliers])
        # Every level has a column, so the predictors are collinear and have no ordinary inverse.
        inverse_gram = np.linalg.pinv(predictors.T @ predictors, rcond=1e-9, hermitian=True)
        coefficients = inverse_gram @ (predictors.T @ values[inliers])

        squares = (values[inliers] - predictors @ coefficients) ** 2
        leverages = _leverages(predictors, inverse_gram)
        unbiased_squares = squares / np.maximum(1 - leverages, _MIN_RESIDUAL_SHARE)

        levels = population.levels[inliers]
        return cls(
            inliers=inliers,
            coefficients=coefficients,
            inverse_gram=inverse_gram,
            sum_of_squares=squares.sum(),
            # The leverages add up to the rank of the predictors.
            dof=max(2.0, inliers.sum() - leverages.sum()),
            level_squares=unbiased_squares @ levels,
            level_counts=levels.sum(axis=0),
            floor=floor,
        )

    def t(self, values: np.ndarray, population: Population, was_fitted: np.ndarray) -> np.ndarray:
        """Return each row's residual over its standard error, of shape (n_rows,).

        ``was_fitted`` is True for the rows that took part in this fit. They get the t-value that
        a fit without them would give, from the deletion formulas, so nothing is fitted twice.
        """
        predictors = with_intercept(population.design)
        leverages = _leverages(predictors, self.inverse_gram)
        residuals = values - predictors @ self.coefficients

        # A fitted row has drawn the fit towards itself, so its residual varies less than the noise
        # does. Any other row's residual varies more, since it includes the error of the fit.
        relative_variances = np.where(
            was_fitted, np.maximum(1 - leverages, _MIN_RESIDUAL_SHARE), 1 + leverages
        )
        residuals /= np.sqrt(relative_variances)

        variances = self._noise_variances(residuals, population.levels, was_fitted)
        return residuals / np.sqrt(variances + self.floor**2 + 1e-300)

    def _noise_variances(
        self, residuals: np.ndarray, levels: np.ndarray, was_fitted: np.ndarray
    ) -> np.ndarray:
        """Return the variance by which each row is judged, estimated without that row.

        It is the whole cohort's, or that of the row's noisiest level if that is larger. So a noisy
        site excuses its rows, but a quiet site does not make the test stricter. ``residuals`` are
        already corrected for their leverage.
        """
        left_out_squares = np.where(was_fitted, residuals**2, 0)
        pooled = np.maximum(self.sum_of_squares - left_out_squares, 0) / (self.dof - was_fitted)

        # Shape (n_rows, n_terms). Each level loses the row itself, and is shrunk towards the pooled
        # variance by adding _POOLING_WEIGHT imaginary rows that have that variance.
        by_level = self.level_squares - (left_out_squares - _POOLING_WEIGHT * pooled)[:, None]
        by_level /= self.level_counts - was_fitted[:, None] + _POOLING_WEIGHT

        noisiest_level = (by_level * levels).max(axis=1, initial=0)
        return np.maximum(pooled, noisiest_level)


def _leverages(predictors: np.ndarray, inverse_gram: np.ndarray) -> np.ndarray:
    """Return x' (X'X)⁻¹ x for each row x: the fit's variance there, over that of the noise."""
    return np.sum((predictors @ inverse_gram) * predictors, axis=1)


@dataclass(frozen=True)
class TailNull:
    """The null of one statistic: Student's t about a fit to the inliers, with a skew correction.

    Attributes
    ----------
    regression : _Regression
        The fit to the inliers.
    dof : float
        The degrees of freedom of Student's t.
    skew : float
        The strength of the skew correction. It is positive if the upper tail is the long one,
        negative if the lower tail is, and 0 for no correction.
    centre, spread : float
        The mean of the inliers' t-values after the shifted logarithm, and the factor by which it
        changed their SD. The correction undoes both, so that only the shape changes.
    """

    regression: _Regression
    dof: float
    skew: float = 0.0
    centre: float = 0.0
    spread: float = 1.0

    @classmethod
    def fit(cls, values: np.ndarray, population: Population, tail: Tail) -> "TailNull | None":
        """Fit the null to a statistic of shape (n_rows,), in which NaN is a missing value.

        Return None if too few of the eligible rows have a value.
        """
        eligible = population.eligible & np.isfinite(values)
        if eligible.sum() < _MIN_ROWS:
            return None

        inliers = _first_inliers(values, tail.floor, eligible, population.levels)
        for _ in range(_MAX_REFITS):
            regression = _Regression.fit(values, population, inliers, tail.floor)
            t = regression.t(values, population, was_fitted=inliers)

            # Leaving a row out costs one degree of freedom.
            deleted_dof = regression.dof - 1
            effective_dof = deleted_dof * _EFFICIENCY * population.independence
            null = cls(regression, dof=float(np.clip(effective_dof, 1, tail.max_dof)))
            if tail.corrects_skew:
                null = null._with_skew_correction(t[inliers], expected_skew=tail.skew)

            largest_plausible_t = -stdtrit(min(deleted_dof, tail.max_dof), _INLIER_TAIL)
            plausible = eligible & (np.abs(null.skew_corrected(t)) < largest_plausible_t)
            # The inliers are never allowed to shrink to a minority.
            if np.array_equal(plausible, inliers) or 2 * plausible.sum() <= eligible.sum():
                break
            inliers = plausible
        return null

    def t(self, values: np.ndarray, population: Population, in_sample: bool) -> np.ndarray:
        """Return each row's t-value after the skew correction. A missing value gives 0.

        ``in_sample`` says that these are the rows that were given to ``fit``, and not new ones.
        """
        return self.skew_corrected(self.uncorrected_t(values, population, in_sample))

    def uncorrected_t(
        self, values: np.ndarray, population: Population, in_sample: bool
    ) -> np.ndarray:
        """Return the t-values before the skew correction. The arguments are as for ``t``."""
        was_fitted = self.regression.inliers if in_sample else np.zeros(len(values), bool)
        t = self.regression.t(values, population, was_fitted)
        return np.nan_to_num(np.clip(t, -_LARGEST_T, _LARGEST_T))

    def skew_corrected(self, t: np.ndarray) -> np.ndarray:
        """Return the t-values with their long tail shortened.

        The other side stays as it is. The logarithm would stretch it, and so make outliers there.
        """
        if not self.skew:
            return t
        corrected = (_shifted_log(t, self.skew) - self.centre) / self.spread
        in_long_tail = t * self.skew > 0
        return np.where(in_long_tail, corrected, t)

    def value_at(self, tail_probability: float) -> float:
        """Return the value of the statistic that a new, sound row exceeds with this probability.

        The null must have been fitted without covariates.
        """
        t = -stdtrit(self.dof, tail_probability)
        if self.skew > 0:
            # Undo the skew correction. With a negative skew, it leaves high values alone.
            t = np.expm1(self.skew * (t * self.spread + self.centre)) / self.skew

        # A new row's uncorrected t is a straight line in its value, so two points give the inverse.
        two_rows = Population.without_covariates(np.ones(2, bool))
        t_at_zero, t_at_one = self.regression.t(
            np.array([0.0, 1.0]), two_rows, was_fitted=np.zeros(2, bool)
        )
        return float((t - t_at_zero) / (t_at_one - t_at_zero))

    def _with_skew_correction(self, t: np.ndarray, expected_skew: float) -> "TailNull":
        """Return this null with the correction that makes the inliers' t-values symmetric.

        A few rows say little about skew, so the estimate is shrunk towards ``expected_skew``.
        """
        if t.std() < _MIN_SD_FOR_SKEW:
            return self

        n_inliers = len(t)
        if n_inliers > _MAX_SKEW_POINTS:
            t = np.quantile(t, np.linspace(0, 1, _MAX_SKEW_POINTS))

        weighted_sum = n_inliers * _symmetrising_skew(t) + _SKEW_PRIOR_ROWS * expected_skew
        skew = weighted_sum / (n_inliers + _SKEW_PRIOR_ROWS)
        transformed = _shifted_log(t, skew)
        return replace(
            self, skew=float(skew), centre=transformed.mean(), spread=transformed.std() / t.std()
        )


def _symmetrising_skew(t: np.ndarray) -> np.ndarray | float:
    """Return the ``skew`` for which ``_shifted_log(t, skew)`` has a skewness of zero."""
    centred = _shifted_log(t, _CANDIDATE_SKEWS[:, None])  # (n_candidates, n_inliers)
    centred -= centred.mean(axis=1, keepdims=True)
    third_moments = np.mean(centred * centred * centred, axis=1)
    variances = np.mean(centred * centred, axis=1)
    skewness = third_moments / variances**1.5

    # A stronger correction leaves less skewness. Interpolation needs a curve that never falls,
    # which the running maximum ensures.
    return np.interp(0, np.maximum.accumulate(-skewness), _CANDIDATE_SKEWS)


def _shifted_log(t: np.ndarray, skew: np.ndarray | float) -> np.ndarray:
    """Return log(1 + skew * t) / skew, which is close to ``t`` itself near zero.

    The logarithm ends where skew * t reaches -1. So from -0.5 downwards it is continued by its
    tangent, whose slope is 2.
    """
    skew = np.where(np.abs(skew) < 1e-6, 1e-6, skew)
    product = skew * t
    logarithm = np.log1p(np.maximum(product, -0.5))
    tangent = 2 * np.minimum(product + 0.5, 0)
    return (logarithm + tangent) / skew


def _first_inliers(
    values: np.ndarray, floor: float, eligible: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Return which eligible rows lie near the median, once each level's median is removed."""
    residuals = values - np.median(values[eligible])
    for in_level in levels.T:
        if (in_level & eligible).any():
            residuals[in_level] -= np.median(residuals[in_level & eligible])

    distances = np.abs(residuals)
    robust_sds = np.full(len(values), _robust_sd(distances[eligible]))
    # A site may really be two studies that were not told apart. What much of it shows is then no
    # rarer than if much of the cohort showed it.
    for in_level in levels.T:
        if (in_level & eligible).sum() >= _MIN_ROWS_FOR_OWN_SD:
            level_sd = _robust_sd(distances[in_level & eligible])
            robust_sds[in_level] = np.maximum(robust_sds[in_level], level_sd)
    return eligible & (distances <= _FIRST_CUT * np.hypot(robust_sds, floor))


def _robust_sd(distances: np.ndarray) -> float:
    """Return an SD from absolute deviations, wide enough for whatever 23% of them show."""
    median_distance, wide_distance = np.quantile(distances, [0.5, _WIDE_QUANTILE], method="lower")
    return max(MAD_TO_SD * median_distance, wide_distance / _WIDE_QUANTILE_IN_SDS)
