"""Split-half outlier detection as a scikit-learn estimator."""

from hashlib import sha256
from os import PathLike
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, OutlierMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.detection.apply import measure_new
from ours_neuro.detection.covariates import Study
from ours_neuro.detection.fit import fit_cohort
from ours_neuro.detection.kinds import kind_of_maps, kind_of_table
from ours_neuro.detection.rules import CalibratedRule, newcomer_threshold
from ours_neuro.detection.sizing import MIN_OBSERVATIONS
from ours_neuro.engine.split_half import seed_from
from ours_neuro.inputs.in_memory import stack_in_memory
from ours_neuro.inputs.masks import Layout
from ours_neuro.options import FitOptions, Resources, VerdictOptions


class SplitHalfDetector(OutlierMixin, BaseEstimator):
    """Find outlying rows of an array, or outlying images, with the calibrated rule.

    ``X`` is an array (NaN for no data), a list of images or paths, or one 4D image. The
    parameters are those of ``split_half_pca``, but ``n_components=None`` keeps the reproducible
    components; ``alpha`` is the false discovery rate, and ``mask`` an image or a path.

    After ``fit``, the cohort's own verdicts are in ``categories_``, ``scores_`` (higher is
    stranger), ``p_values_`` and ``reasons_``, and ``n_components_`` were kept. ``predict`` judges
    new rows against that cohort; a row of the cohort keeps its verdict.
    """

    def __init__(
        self,
        *,
        n_splits: int = FitOptions.n_splits,
        split_fraction: float = FitOptions.split_fraction,
        n_components: int | None = None,
        scale: str = FitOptions.scale,
        alpha: float = VerdictOptions.alpha,
        mask: Any = None,
        random_state: Any = FitOptions.seed,
        n_jobs: int | None = None,
    ) -> None:
        self.n_splits = n_splits
        self.split_fraction = split_fraction
        self.n_components = n_components
        self.scale = scale
        self.alpha = alpha
        self.mask = mask
        self.random_state = random_state
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> "SplitHalfDetector":
        """Rows with equal ``groups``, such as one person's scans, stay in one half."""
        seed = seed_from(self.random_state)
        options = FitOptions(
            self.n_splits, self.split_fraction, self.n_components, self.scale, seed=seed
        )
        verdict_options = VerdictOptions(alpha=self.alpha)
        if _are_images(X):
            values, layout = stack_in_memory(X, self.mask)
            kind = kind_of_maps(layout)
        else:
            values = self._array(X, reset=True)
            kind = kind_of_table([f"column {n}" for n in range(values.shape[1])], values, False)
        study = Study(groups=None if groups is None else np.asarray(groups))
        self._model = model = fit_cohort(ArrayMatrix(values), kind, study, options, self._budget())
        self._known = {hash_: row for row, hash_ in enumerate(_digests(values))}

        ids = [f"row {row}" for row in range(len(values))]
        verdicts = CalibratedRule(verdict_options, model, model.rows).classify(ids)
        self.categories_, self.scores_ = verdicts.category, verdicts.score
        self.p_values_, self.reasons_ = model.rows.significance.combined(), verdicts.reasons
        self.n_components_ = model.n_components
        self.offset_ = float(np.log10(newcomer_threshold(self.p_values_, self.alpha)))
        return self

    def score_samples(self, X: Any) -> np.ndarray:
        """log10 of each row's p-value: lower is stranger, as scikit-learn has it."""
        check_is_fitted(self)
        model, layout = self._model, self._model.kind.places
        values = (
            stack_in_memory(X, like=layout)[0]
            if isinstance(layout, Layout)
            else self._array(X, reset=False)
        )
        known = np.array([self._known.get(each, -1) for each in _digests(values)])
        p_values = self.p_values_[known]
        if (known < 0).any():
            new = ArrayMatrix(values[known < 0])
            repeated = np.zeros(len(model.support), bool)
            rows = measure_new(model, new, Study(), repeated, self._budget())
            p_values[known < 0] = rows.significance.combined()
        return np.log10(p_values)

    def decision_function(self, X: Any) -> np.ndarray:
        """Negative for outliers."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> np.ndarray:
        """-1 for outliers and 1 for the rest."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def _array(self, X: Any, reset: bool) -> np.ndarray:
        least = MIN_OBSERVATIONS if reset else 1
        return validate_data(
            self,
            X,
            reset=reset,
            dtype=np.float64,
            ensure_all_finite="allow-nan",
            ensure_min_samples=least,
        )

    def _budget(self) -> Budget:
        return Budget.of(Resources(nprocs=None if self.n_jobs == -1 else self.n_jobs))


def _are_images(X: Any) -> bool:
    first = X[0] if isinstance(X, list | tuple) and X else X
    return isinstance(first, str | PathLike) or hasattr(first, "file_map")


def _digests(values: np.ndarray) -> list[bytes]:
    return [sha256(row.tobytes()).digest() for row in values]
