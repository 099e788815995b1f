"""Split-half outlier detection as a scikit-learn estimator. It takes the commands' own path."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, OutlierMixin, clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted, validate_data

from ours_neuro.analysis import apply, objects, steps
from ours_neuro.analysis.objects import Design, Given
from ours_neuro.analysis.record import require_limit_columns, with_record
from ours_neuro.analysis.steps import Data
from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.engine.split_half import seed_from
from ours_neuro.errors import DataError, listed
from ours_neuro.inputs.images.discovery import names_of
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.inputs.objects.frames import DATA, has_words, is_frame
from ours_neuro.inputs.objects.images import is_path, is_surface
from ours_neuro.inputs.tables.categories import Coder
from ours_neuro.inputs.tables.rows import Table
from ours_neuro.model.sizing import MIN_OBSERVATIONS
from ours_neuro.options import (
    FitOptions,
    InputOptions,
    OutputOptions,
    Resources,
    Settings,
    VerdictOptions,
)
from ours_neuro.outputs.results import Observations, Outcome
from ours_neuro.preparation.columns import Columns
from ours_neuro.report.notebook import HTMLReport
from ours_neuro.screening import Screening
from ours_neuro.verdicts.calibrated_rule import CalibratedRule

_OF_REGION_MASKERS = ("labels_img", "maps_img", "seeds")
_TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx", ".stats", ".json", "")


class SplitHalfDetector(OutlierMixin, BaseEstimator):
    """Find outlying images, connectomes, or rows of an array or table, with the default rule.

    Parameters
    ----------
    n_splits : int
        How many splits to draw.
    split_fraction : float
        The first half's share of the rows.
    n_components : int or None
        How many components to keep. None keeps the reproducible ones.
    scale : {"auto", "none", "robust", "half"}
        How the columns are scaled, as in `split_half_pca`. "auto" is "robust" where
        ``X`` is treated as a table, and otherwise "none".
    alpha : float
        The false discovery rate among the outliers.
    mask : image, path, array, nilearn masker or None
        The voxels or vertices to analyse; by default, those that most images cover. A masker
        also smooths or resamples as it was set up to. One of regions turns the images into a
        table.
    random_state : int, generator or None
        The seed of the splits.
    n_jobs : int or None
        Threads to use; None or -1 for every core.
    as_table : bool
        Treat ``X`` as the ``table`` command treats a file: each column has its own units,
        skewed columns are transformed, and text and constant columns are left out. A data
        frame with a column that holds no numbers is always a table. A column of dtype category
        is categorical, and an ordered one is ordinal.
    adjust : str or list of str
        The covariates whose effects are removed.
    flag_if : str or list of str
        Fixed limits, such as ``"fd_mean>0.2"``. A row that breaks one is an outlier.
    contrast : str, array or None
        What first-level models are to compute, or the ``map_name`` of a second-level frame.
    rows, values : str or None
        For connectomes, as the flags ``--rows`` and ``--values``. None: as the data show.
    novelty : bool
        Whether every row that is given to `predict` is new. If not, a row that equals one of the
        fitted rows keeps that row's verdict.

    Attributes
    ----------
    categories_ : array of str
        "regular", "extreme" or "outlier", for each row of the cohort. Where many rows of a table
        are empty, those are "skipped".
    scores_ : array
        Higher is stranger.
    p_values_ : array
        The checks' combined p-values.
    reasons_ : list of str
        What is odd about each row that is not regular. A data frame's columns and index are
        used as names.
    diagnoses_ : list of str
        The cause of each flag, "other" if none explains most of it, or "" for a regular row.
    subgroups_ : array of int
        1 for the rows of the largest subgroup, and so on.
    n_components_ : int
        How many components were kept.
    offset_ : float
        The value of `score_samples` below which a row is an outlier.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> values = np.random.default_rng(0).normal(50, 2, size=(60, 3))
    >>> table = pd.DataFrame(values, columns=["caudate", "putamen", "thalamus"])
    >>> table.loc[7, "putamen"] *= 2
    >>> detector = SplitHalfDetector(n_splits=50, as_table=True).fit(table)
    >>> print(detector.categories_[7], detector.reasons_[7].split(";")[0])
    outlier unusual putamen
    """

    def __init__(
        self,
        *,
        n_splits: int = FitOptions.n_splits,
        split_fraction: float = FitOptions.split_fraction,
        n_components: int | None = None,
        scale: str = "auto",
        alpha: float = VerdictOptions.alpha,
        mask: Any = None,
        random_state: Any = FitOptions.seed,
        n_jobs: int | None = None,
        as_table: bool = False,
        adjust: str | Sequence[str] | None = None,
        flag_if: str | Sequence[str] | None = None,
        contrast: Any = None,
        rows: str | None = None,
        values: str | None = None,
        novelty: bool = False,
    ) -> None:
        self.n_splits = n_splits
        self.split_fraction = split_fraction
        self.n_components = n_components
        self.scale = scale
        self.alpha = alpha
        self.mask = mask
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.as_table = as_table
        self.adjust = adjust
        self.flag_if = flag_if
        self.contrast = contrast
        self.rows = rows
        self.values = values
        self.novelty = novelty

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(
        self,
        X: Any,
        y: Any = None,
        groups: Any = None,
        *,
        covariates: Any = None,
        people: Any = None,
    ) -> "SplitHalfDetector":
        """Fit the cohort and classify its rows.

        Parameters
        ----------
        X : array, data frame, images, connectomes, or first-level models
            NaN is no data. Images are nibabel's, nilearn's ``SurfaceImage``, or paths: one stack,
            any sequence, or a dict by id. Connectomes are a sequence of matrices or time series.
            A frame with the column ``effects_map_path`` is nilearn's second-level input.
        y : ignored
        groups : array, str or None
            Rows with equal values, such as a family's scans, stay in one half. By default each
            person's scans do. A string names a covariate.
        covariates : data frame, dict, path or None
            Matched by their ids where both have any, and otherwise by their order. By default,
            the columns of ``X`` that ``adjust``, ``people`` or ``groups`` name.
        people : array, str or None
            Whose each row is, where the ids do not say. A string names a covariate.

        Returns
        -------
        self
        """
        given = Given.of(X, self.contrast)
        surface = next(filter(is_surface, given.items[:1]), None)
        self._masker = _fitted_masker(self.mask, given) if hasattr(self.mask, "transform") else None
        given, mask = self._through_masker(given)
        self._is_table = self._holds_a_table(given)
        self._settings = settings = self._settings_now()
        design = Design(_as_tuple(self.adjust), covariates, people, groups)
        if self._is_table:
            table = self._table(given, None)
            data, ids = objects.data_of_rows(table, given, design, settings), table.ids
        elif given.items:
            data = objects.data_of_items(given, mask, design, settings)
            ids = data.observations.ids
        else:
            table = objects.plain_table(self._array(given.rows, reset=True), given.rows)
            table = table.without_columns(design.columns if covariates is None else [])
            data, ids = objects.data_of_array(table, given, design), table.ids
        names = data.kind.layout.names if isinstance(data.kind.layout, Columns) else []
        require_limit_columns(settings.verdict, [*data.study.known, *names])
        self._outcome = steps.classify(steps.fit(data, settings), settings.verdict)
        self._data, self._screening = (
            data,
            Screening(self._outcome, settings, data.matrix, surface=surface),
        )
        for warning in with_record(self._outcome, None).warnings:
            warnings.warn(warning, stacklevel=2)
        self._set_attributes(self._outcome, np.isin(ids, data.observations.ids))
        return self

    def fit_predict(self, X: Any, y: Any = None, **kwargs: Any) -> np.ndarray:
        """Fit the cohort, and return -1 for its outliers and 1 for the rest."""
        return np.where(self.fit(X, **kwargs).categories_ == "outlier", -1, 1)

    def to_frame(self) -> Any:
        """Return the verdicts as a data frame, with the rows and columns of ``outliers.tsv``."""
        check_is_fitted(self)
        return self._screening.to_frame()

    def distance_maps(self, row: int | str) -> dict[str, Any]:
        """Return one observation's maps: ``sd``, ``od``, ``sdz`` and ``odz``.

        ``row`` is its position in `to_frame`, or its id. Each map has the form of the input: an
        image, a ``SurfaceImage``, a square matrix, an array, or a series by a table's columns.
        """
        check_is_fitted(self)
        return self._screening.distance_maps(row)

    def generate_report(self) -> HTMLReport:
        """Return the page. It shows itself in a notebook, and has ``save_as_html``."""
        check_is_fitted(self)
        return self._screening.generate_report()

    def write_derivatives(
        self, out_dir: str | PathLike, maps: str = OutputOptions.maps, report: bool = True
    ) -> None:
        """Write what the command would, for `review`, `apply` and `load_results`.

        ``maps`` says whose SD and OD maps are written: "flagged", "all" or "none".
        """
        check_is_fitted(self)
        self._screening._write(out_dir, OutputOptions(maps, report))

    def score_samples(self, X: Any, *, covariates: Any = None) -> np.ndarray:
        """Judge rows against the fitted cohort.

        Parameters
        ----------
        X : as for `fit`
        covariates : as for `fit`
            Those of these rows, if the detector adjusts for any.

        Returns
        -------
        array
            log10 of each row's p-value: lower is stranger, as scikit-learn has it.
        """
        check_is_fitted(self)
        given, results = self._through_masker(Given.of(X, self.contrast))[0], self._outcome.results
        # Whether the covariates are needed is known only once the rows are.
        can_adjust = (
            covariates is not None
            or given.about is not None
            or (
                is_frame(given.rows)
                and {*Design(_as_tuple(self.adjust), None, None, None).columns}
                <= {*given.rows.columns}
            )
        )
        data = self._new_data(given, covariates, can_adjust)
        fitted = (
            np.full(data.matrix.shape[0], -1) if self.novelty else _rows_among(data, self._data)
        )
        scores = self._log_p(self._outcome)[fitted]
        if len(new := np.flatnonzero(fitted < 0)):
            if results.model.terms and not can_adjust:
                raise DataError(
                    f"The detector adjusts for {listed(_as_tuple(self.adjust))}. Give covariates= "
                    "of the new rows."
                )
            measured = apply.measure(results, _only(data, new), self._settings)
            scores[new] = self._log_p(steps.classify(measured, self._settings.verdict))
        return scores

    def decision_function(self, X: Any, *, covariates: Any = None) -> np.ndarray:
        """`score_samples` less ``offset_``: negative for outliers."""
        return self.score_samples(X, covariates=covariates) - self.offset_

    def predict(self, X: Any, *, covariates: Any = None) -> np.ndarray:
        """-1 for outliers and 1 for the rest."""
        return np.where(self.decision_function(X, covariates=covariates) < 0, -1, 1)

    def _settings_now(self) -> Settings:
        scale = self.scale if self.scale != "auto" else "robust" if self._is_table else "none"
        return Settings(
            InputOptions(pool=True, rows=self.rows, values=self.values),
            fit=FitOptions(
                self.n_splits,
                self.split_fraction,
                self.n_components,
                scale,
                seed=seed_from(self.random_state),
            ),
            verdict=VerdictOptions(alpha=self.alpha, flag_if=_as_tuple(self.flag_if)),
            resources=Resources(nprocs=None if self.n_jobs == -1 else self.n_jobs),
        )

    def _holds_a_table(self, given: Given) -> bool:
        if given.items:
            return (
                self.as_table
                and is_path(given.items[0])
                and Path(given.items[0]).suffix.lower() in _TABLE_ENDINGS
            )
        return (
            self.as_table
            or self._masker is not None
            or (is_frame(given.rows) and has_words(given.rows))
        )

    def _set_attributes(self, outcome: Outcome, analysed: np.ndarray) -> None:
        results, verdicts, rule = outcome.results, outcome.verdicts, outcome.rule
        assert isinstance(rule, CalibratedRule)
        reasons = verdicts.reasons
        if results.observations.numbered and not verdicts.limits:
            reasons = rule.classify([f"row {id_}" for id_ in results.ids]).reasons

        def of_every_row(values: Any, skipped: Any) -> np.ndarray:
            return np.append(values, skipped)[np.where(analysed, np.cumsum(analysed) - 1, -1)]

        self.categories_, self.scores_ = (
            of_every_row(verdicts.category, "skipped"),
            of_every_row(verdicts.score, 0),
        )
        self.p_values_ = of_every_row(results.rows.significance.combined(), 1)
        self.reasons_, self.diagnoses_ = (
            of_every_row(each, "").tolist() for each in (reasons, verdicts.diagnosis)
        )
        self.subgroups_ = of_every_row(results.rows.subgroups, 1)
        self.n_components_ = results.model.n_components
        self.offset_ = float(np.log10(rule.threshold(self.alpha)))

    def _log_p(self, outcome: Outcome) -> np.ndarray:
        """A row beyond a fixed limit counts as an outlier, whatever its p-value."""
        scores = np.log10(outcome.results.rows.significance.combined())
        return np.where(
            np.equal(outcome.verdicts.diagnosis, "limit"),
            np.minimum(scores, self.offset_ - 1),
            scores,
        )

    def _new_data(self, given: Given, covariates: Any, can_adjust: bool) -> Data:
        model, settings = self._outcome.results.model, self._settings
        model = model if can_adjust else replace(model, terms=[])
        design = Design(apply.adjusted_by(model), covariates, None, None)
        if isinstance(places := model.kind.layout, Layout):
            cohort = objects.cohort_of_items(given, None, settings, places)
            study = design.table(names_of([each for each, _ in cohort.entries]), given)
            return apply.data_of_new_maps(model, cohort, study, settings, None)
        if self._is_table:
            table = self._table(given, places)
        else:
            table = objects.plain_table(self._array(given.rows, reset=False), given.rows)
            if len(table.columns) > len(places.names):  # the others are of the design
                table = table.without_columns({*table.columns} - {*places.names})
            table = replace(table, columns=places.names)
        return apply.data_of_new_rows(
            model, table, DATA, design.table(table.names, given), settings
        )

    def _through_masker(self, given: Given) -> tuple[Given, Any]:
        """The masker's images and its mask, or its table of regions and None."""
        masker = self._masker
        if masker is None:
            return given, self.mask
        signals = np.vstack([masker.transform(each) for each in given.items])
        if not any(hasattr(masker, name) for name in _OF_REGION_MASKERS):
            return replace(given, items=[masker.inverse_transform(signals)]), masker.mask_img_
        import pandas as pd

        index = given.ids if given.ids and len(given.ids) == len(signals) else None
        frame = pd.DataFrame(signals, index, list(map(str, masker.get_feature_names_out())))
        return replace(given, items=(), rows=frame), None

    def _table(self, given: Given, places: Columns | None) -> Table:
        """Of the cohort, or with ``places`` of new rows."""
        coder = Coder.like(places.categories) if places else Coder()
        if not given.items and not is_frame(given.rows):
            import pandas as pd

            values = self._array(given.rows, reset=places is None)
            known = getattr(self, "feature_names_in_", None)
            columns = [f"column {n}" for n in range(values.shape[1])] if known is None else known
            given = replace(given, rows=pd.DataFrame(values, columns=columns))
        table = objects.table_in(
            given, coder, self._settings, apply.wanted_of(places) if places else ()
        )
        if places and (lacking := [name for name in places.names if name not in table.columns]):
            raise DataError(f"These columns are missing, or hold no numbers: {listed(lacking)}.")
        if places is None and table.columns[:1] != ["column 0"]:
            self.feature_names_in_, self.n_features_in_ = (
                np.array(table.columns, object),
                len(table.columns),
            )
        return table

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


def _as_tuple(names: str | Sequence[str] | None) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(() if names is None else names)


def _fitted_masker(masker: Any, given: Given) -> Any:
    try:
        check_is_fitted(masker)
    except NotFittedError:
        return clone(masker).fit(given.items[0] if len(given.items) == 1 else list(given.items))
    return masker


def _rows_among(new: Data, cohort: Data) -> np.ndarray:
    """For each new row, the fitted row that has all the same values; or -1."""
    own, fitted = (
        each.matrix.rows(np.arange(each.matrix.shape[0]))
        if each.study.cells is None
        else each.study.cells
        for each in (new, cohort)
    )
    if np.array_equal(own, fitted, equal_nan=True):
        return np.arange(len(own))
    some, found = slice(None, None, -(-own.shape[1] // 16)), np.full(len(own), -1)
    for row, values in enumerate(own):
        alike = (np.nan_to_num(fitted[:, some]) == np.nan_to_num(values[some])).all(axis=1)
        equal = (
            n for n in np.flatnonzero(alike) if np.array_equal(fitted[n], values, equal_nan=True)
        )
        found[row] = next(equal, -1)
    return found


def _only(data: Data, rows: np.ndarray) -> Data:
    """Under names of their own, so that none is taken for a fitted scan that is given again."""
    study = data.study
    study = replace(
        study,
        covariates={name: values[rows] for name, values in study.covariates.items()},
        known={name: values[rows] for name, values in study.known.items()},
        n_frames=None if study.n_frames is None else study.n_frames[rows],
        cells=None if study.cells is None else study.cells[rows],
        people=(),
    )
    observations = Observations([f"new row {row}" for row in rows], [DATA] * len(rows))
    return Data(ArrayMatrix(data.matrix.rows(rows)), observations, data.kind, study)
