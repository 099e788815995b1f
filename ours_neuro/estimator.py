"""Split-half outlier detection as a scikit-learn estimator.

The estimator loads its inputs through ``analysis/objects.py``, and then takes the same steps as the
commands, so it gives the same verdicts. It judges new rows as the ``apply`` command does.
"""

import os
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
from ours_neuro.analysis.limits import apply_limits
from ours_neuro.analysis.novelty import NEW, SKIPPED, match_fitted_rows, take_as_new
from ours_neuro.analysis.objects import DesignArguments, PythonInput
from ours_neuro.analysis.record import with_decisions_and_losses
from ours_neuro.analysis.steps import Data
from ours_neuro.engine.split_half import seed_from
from ours_neuro.errors import DataError, UsageError, listed
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.inputs.objects.frames import IN_MEMORY_PATH, has_non_numeric_columns, is_frame
from ours_neuro.inputs.objects.images import is_path, is_surface
from ours_neuro.inputs.people.covariates import columns_named
from ours_neuro.inputs.tables.categories import Coder
from ours_neuro.inputs.tables.rows import Table
from ours_neuro.model.sizing import MIN_OBSERVATIONS, require_few_observations
from ours_neuro.options import (
    FitOptions,
    InputOptions,
    OutputOptions,
    Resources,
    Settings,
    VerdictOptions,
)
from ours_neuro.outputs.results import Outcome
from ours_neuro.preparation.columns import Columns
from ours_neuro.report.notebook import HTMLReport
from ours_neuro.screening import Screening
from ours_neuro.verdicts.calibrated_rule import CalibratedRule

# A nilearn masker that has one of these attributes gives a value for each region, not each voxel.
_REGION_MASKER_ATTRIBUTES = ("labels_img", "maps_img", "seeds")
# The endings of the paths that ``as_table`` reads as tables. A folder has none.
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
    atlas : path, or a pair of paths
        A label image, and perhaps a file of its regions' names, by which reasons name locations.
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
        "regular", "extreme" (the milder flag) or "outlier", for each row of the cohort.
        Where many rows of a table are empty, those are "skipped".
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
    >>> print(detector.categories_[7], detector.reasons_[7].split(" (")[0])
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
        atlas: str | Path | Sequence[str | Path] | None = None,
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
        self.atlas = atlas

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
            Matched by their ids where both have any, or else by the index that they share with
            ``X``, or else by their order. A column that they lack is looked for in ``X``.
        people : array, str or None
            Whose each row is, where the ids do not say. A string names a covariate. A series
            is matched as the covariates are, here and in ``groups``.

        Returns
        -------
        self
        """
        inputs = PythonInput.of(X, self.contrast)
        surface = inputs.items[0] if inputs.items and is_surface(inputs.items[0]) else None
        is_masker = hasattr(self.mask, "transform")
        self._masker = _fitted_masker(self.mask, inputs) if is_masker else None
        inputs, mask = self._apply_masker(inputs)
        self._is_table = self._holds_a_table(inputs)
        settings = self._build_settings()
        self._settings = settings

        design = DesignArguments(
            _as_tuple(self.adjust), covariates, people, groups, limited=self._limited()
        )
        data, input_ids = self._load_cohort(inputs, mask, design)
        self._outcome = steps.classify(steps.fit(data, settings), settings.verdict)
        self._data = data
        self._is_analysed = np.isin(input_ids, data.observations.ids)

        index = inputs.index_for(len(input_ids))
        self._screening = Screening(
            self._outcome,
            settings,
            matrix=data.matrix,
            surface=surface,
            index=None if index is None else index[self._is_analysed],
        )
        for warning in with_decisions_and_losses(self._outcome, out_dir=None).warnings:
            warnings.warn(warning, stacklevel=2)
        self._set_attributes(self._outcome, self._is_analysed)
        return self

    def fit_predict(self, X: Any, y: Any = None, **kwargs: Any) -> np.ndarray:
        """Fit the cohort, and return -1 for its outliers and 1 for the rest."""
        return np.where(self.fit(X, **kwargs).categories_ == "outlier", -1, 1)

    def to_frame(self) -> Any:
        """Return the verdicts as a data frame, with the rows and columns of ``outliers.tsv``.

        If ``X`` was a data frame or a series, the verdicts have its index and join back onto it.
        After `write_derivatives`, the decisions in that folder's ``decisions.tsv`` are added.
        """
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
        self,
        out_dir: str | PathLike,
        maps: str = OutputOptions.maps,
        report: bool = True,
        viewer: bool = True,
    ) -> None:
        """Write what the command would, for `review`, `apply` and `load_results`.

        ``maps`` says whose SD and OD maps are written: "flagged", "all" or "none". Without
        ``viewer``, the report gets no copy of every scan, and shows still pictures.
        """
        check_is_fitted(self)
        self._screening._write(out_dir, OutputOptions(maps, report, viewer))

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
        inputs, _ = self._apply_masker(PythonInput.of(X, self.contrast))
        # Only new rows need covariates, and which rows are new is known once they are loaded.
        can_adjust = covariates is not None or self._holds_covariates(inputs)
        data = self._load_rows_to_judge(inputs, covariates, can_adjust)

        if self.novelty:
            fitted_rows = np.full(data.matrix.shape[0], NEW)
        else:
            fitted_rows = match_fitted_rows(data, self._data, self._is_analysed)
        # As an index, NEW picks a fitted row from the end. Those scores are replaced below.
        scores = np.where(fitted_rows == SKIPPED, 0, self._log_p_values(self._outcome)[fitted_rows])

        new_rows = np.flatnonzero(fitted_rows == NEW)
        if len(new_rows):
            fitted = self._outcome.results
            if fitted.model.terms and not can_adjust:
                raise DataError(
                    f"The detector adjusts for {listed(_as_tuple(self.adjust))}. Give covariates= "
                    "of the new rows."
                )
            settings = self._settings
            results = apply.measure_against_cohort(fitted, take_as_new(data, new_rows), settings)
            scores[new_rows] = self._log_p_values(steps.classify(results, settings.verdict))
        return scores

    def decision_function(self, X: Any, *, covariates: Any = None) -> np.ndarray:
        """Return `score_samples` less ``offset_``, which is negative for outliers."""
        return self.score_samples(X, covariates=covariates) - self.offset_

    def predict(self, X: Any, *, covariates: Any = None) -> np.ndarray:
        """Judge rows against the fitted cohort, and return -1 for outliers and 1 for the rest."""
        return np.where(self.decision_function(X, covariates=covariates) < 0, -1, 1)

    def _limited(self) -> list[str]:
        return [limit.name for limit in self._settings.verdict.limits]

    def _build_settings(self) -> Settings:
        """Return the parameters as the settings that a command would have."""
        scale = self.scale
        if scale == "auto":
            scale = "robust" if self._is_table else "none"

        return Settings(
            inputs=InputOptions(pool=True, rows=self.rows, values=self.values),
            fit=FitOptions(
                n_splits=self.n_splits,
                split_fraction=self.split_fraction,
                n_components=self.n_components,
                scale=scale,
                seed=seed_from(self.random_state),
            ),
            verdict=VerdictOptions(
                alpha=self.alpha, flag_if=_as_tuple(self.flag_if), atlas=_as_paths(self.atlas)
            ),
            resources=Resources(nprocs=None if self.n_jobs == -1 else self.n_jobs),
        )

    def _apply_masker(self, inputs: PythonInput) -> tuple[PythonInput, Any]:
        """Return the inputs as any masker transforms them, and the mask to analyse them in.

        A masker of voxels gives images and its mask. One of regions gives a table, and no mask.
        """
        masker = self._masker
        if masker is None:
            return inputs, self.mask

        signals = np.vstack([masker.transform(image) for image in inputs.items])
        is_of_regions = any(hasattr(masker, name) for name in _REGION_MASKER_ATTRIBUTES)
        if not is_of_regions:
            return replace(inputs, items=[masker.inverse_transform(signals)]), masker.mask_img_

        import pandas as pd

        index = inputs.ids if inputs.ids and len(inputs.ids) == len(signals) else None
        regions = [str(name) for name in masker.get_feature_names_out()]
        frame = pd.DataFrame(signals, index=index, columns=regions)
        return replace(inputs, items=(), rows=frame), None

    def _holds_a_table(self, inputs: PythonInput) -> bool:
        """Return whether the inputs are to be treated as the ``table`` command treats a file."""
        if inputs.items:
            first = inputs.items[0]
            return self.as_table and is_path(first) and Path(first).suffix.lower() in _TABLE_ENDINGS

        # A masker that has left no images has turned them into a table of regions.
        if self.as_table or self._masker is not None:
            return True
        return is_frame(inputs.rows) and has_non_numeric_columns(inputs.rows)

    def _holds_covariates(self, inputs: PythonInput) -> bool:
        """Return whether ``X`` itself can give the covariates that are adjusted for."""
        if inputs.item_covariates is not None:
            return True
        if not is_frame(inputs.rows):
            return False
        header = list(map(str, inputs.rows.columns))
        return all(columns_named(header, [name]) for name in _as_tuple(self.adjust))

    def _load_cohort(
        self, inputs: PythonInput, mask: Any, design: DesignArguments
    ) -> tuple[Data, list[str]]:
        """Return the data to fit, and the id of each input row, including any that are skipped."""
        if hasattr(inputs.rows, "shape") and inputs.rows.shape:
            require_few_observations(inputs.rows.shape[0])  # naming so many would take minutes
        if self._is_table:
            table = self._read_cohort_table(inputs)
            return objects.data_of_rows(table, inputs, design, self._settings), table.ids

        if inputs.items:
            data = objects.data_of_items(inputs, mask, design, self._settings)
            return data, data.observations.ids

        table = objects.table_of_array(self._validate_array(inputs.rows, reset=True), inputs.rows)
        return objects.data_of_array(table, inputs, design), table.ids

    def _load_rows_to_judge(self, inputs: PythonInput, covariates: Any, can_adjust: bool) -> Data:
        """Return rows in the fitted layout. They have no covariates unless ``can_adjust``."""
        settings = self._settings
        model = self._outcome.results.model
        if not can_adjust:
            model = replace(model, terms=[])
        design = DesignArguments(
            apply.covariates_to_read(model), covariates, limited=self._limited()
        )

        layout = model.kind.layout
        if isinstance(layout, Layout):
            maps = objects.cohort_of_items(
                inputs, mask=None, settings=settings, saved_layout=layout
            )
            study_table, _ = design.study_table(objects.names_in_cohort(maps), inputs)
            return apply.data_of_new_maps(model, maps, study_table, settings, work_dir=None)

        if self._is_table:
            table = self._read_new_table(inputs, layout)
        else:
            table = self._read_new_array(inputs, layout)
        study_table, _ = design.study_table(table.names, inputs, table)
        return apply.data_of_new_rows(
            model, table, source=IN_MEMORY_PATH, study_table=study_table, settings=settings
        )

    def _read_cohort_table(self, inputs: PythonInput) -> Table:
        """Return the table to fit, and record the names of its columns if it has any."""
        self._has_numbered_columns = not inputs.items and not is_frame(inputs.rows)
        inputs = self._with_array_as_frame(inputs, reset=True)
        table = objects.read_table(inputs, Coder(), self._settings)
        if not objects.are_numbered_columns(table.columns):
            self.feature_names_in_ = np.array(table.columns, object)
            self.n_features_in_ = len(table.columns)
        return table

    def _read_new_table(self, inputs: PythonInput, layout: Columns) -> Table:
        """Return a table of rows to judge, which must have all the fitted columns."""
        coder = Coder.like(layout.categories)
        if self._has_numbered_columns and is_frame(inputs.rows):
            # The cohort's columns had no names, so a frame's are taken in their order.
            n_columns = inputs.rows.shape[1]
            if n_columns != self.n_features_in_:
                raise DataError(
                    f"X has {n_columns} columns, but {self.n_features_in_} were fitted."
                )
            frame = inputs.rows.set_axis(objects.numbered_columns(n_columns), axis=1)
            inputs = replace(inputs, rows=frame)
        inputs = self._with_array_as_frame(inputs, reset=False)
        table = objects.read_table(inputs, coder, self._settings, apply.columns_to_read(layout))

        missing = [name for name in layout.names if name not in table.columns]
        if missing:
            raise DataError(f"These columns are missing, or hold no numbers: {listed(missing)}.")
        return table

    def _read_new_array(self, inputs: PythonInput, layout: Columns) -> Table:
        """Return an array of rows to judge as a table with the fitted columns' names."""
        table = objects.table_of_array(self._validate_array(inputs.rows, reset=False), inputs.rows)
        if len(table.columns) > len(layout.names):
            # The further columns are covariates, or the labels of people or groups.
            table = table.without_columns(set(table.columns) - set(layout.names))
        return replace(table, columns=layout.names)

    def _with_array_as_frame(self, inputs: PythonInput, reset: bool) -> PythonInput:
        """Return the inputs with a data frame in place of an array, so that they can be a table."""
        if inputs.items or is_frame(inputs.rows):
            return inputs

        import pandas as pd

        values = self._validate_array(inputs.rows, reset=reset)
        columns = getattr(self, "feature_names_in_", None)
        if columns is None:
            columns = objects.numbered_columns(values.shape[1])
        return replace(inputs, rows=pd.DataFrame(values, columns=columns))

    def _validate_array(self, X: Any, reset: bool) -> np.ndarray:
        """Return ``X`` as floats, ``(n_rows, n_columns)``, after scikit-learn's checks.

        With ``reset``, it is a cohort, whose columns are recorded. Otherwise they must match.
        """
        return validate_data(
            self,
            X,
            reset=reset,
            dtype=np.float64,
            ensure_all_finite="allow-nan",
            ensure_min_samples=MIN_OBSERVATIONS if reset else 1,
        )

    def _set_attributes(self, outcome: Outcome, is_analysed: np.ndarray) -> None:
        """Set the fitted attributes. ``is_analysed`` is False for each skipped input row."""
        results = outcome.results
        verdicts = outcome.verdicts
        rule = outcome.rule
        assert isinstance(rule, CalibratedRule)

        # A reason may name another row, and "row 7" reads better than a bare 7.
        reasons = verdicts.reasons
        if results.observations.numbered:
            renamed = rule.classify([f"row {id_}" for id_ in results.ids])
            reasons = apply_limits(replace(outcome, verdicts=renamed)).verdicts.reasons

        # A skipped row takes the last value, which is the filler that is appended below.
        positions = np.where(is_analysed, np.cumsum(is_analysed) - 1, -1)

        def for_every_row(values: Any, if_skipped: Any) -> np.ndarray:
            return np.append(values, if_skipped)[positions]

        self.categories_ = for_every_row(verdicts.category, if_skipped="skipped")
        self.scores_ = for_every_row(verdicts.score, if_skipped=0)
        self.p_values_ = for_every_row(results.rows.significance.combined(), if_skipped=1)
        self.reasons_ = for_every_row(reasons, if_skipped="").tolist()
        self.diagnoses_ = for_every_row(verdicts.diagnosis, if_skipped="").tolist()
        self.subgroups_ = for_every_row(results.rows.subgroups, if_skipped=1)
        self.n_components_ = results.model.n_components
        self.offset_ = float(np.log10(rule.threshold(self.alpha)))

    def _log_p_values(self, outcome: Outcome) -> np.ndarray:
        """Return log10 of each row's p-value, ``(n_rows,)``.

        A row with the diagnosis ``limit`` is an outlier whatever its p-value, so it is put at least
        1 below ``offset_``.
        """
        log_p = np.log10(outcome.results.rows.significance.combined())
        breaks_a_limit = np.equal(outcome.verdicts.diagnosis, "limit")
        return np.where(breaks_a_limit, np.minimum(log_p, self.offset_ - 1), log_p)


def _as_tuple(names: str | Sequence[str] | None) -> tuple[str, ...]:
    """Return a parameter that is None, one string or several as a tuple of strings."""
    if names is None:
        return ()
    if isinstance(names, str):
        return (names,)
    return tuple(names)


def _as_paths(files: Any) -> tuple[Path, ...]:
    """Return the parameter ``atlas``, which is None, one path or several, as a tuple of paths."""
    if files is None:
        return ()
    listed_files = files if isinstance(files, list | tuple) else [files]
    if not all(isinstance(file, str | os.PathLike) for file in listed_files):
        raise UsageError(
            "atlas must be a path, or a pair of paths. Save the atlas to a file first."
        )
    return tuple(map(Path, listed_files))


def _fitted_masker(masker: Any, inputs: PythonInput) -> Any:
    """Return the masker if it is fitted, or else a copy that is fitted to the images."""
    try:
        check_is_fitted(masker)
    except NotFittedError:
        images = inputs.items[0] if len(inputs.items) == 1 else list(inputs.items)
        return clone(masker).fit(images)
    return masker
