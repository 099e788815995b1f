"""Turn what a Python user holds into the ``Data`` that every command analyses.

The estimator's ``X`` is first sorted into a ``PythonInput``. Images and connectomes then take the
path of the ``images`` command, and tables that of ``table``. Other arrays are taken as they are.
"""

from collections.abc import Iterator, Mapping, Sequence, ValuesView
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ours_neuro.analysis.images import data_of_stack, stack_cohort
from ours_neuro.analysis.steps import Data
from ours_neuro.analysis.study import StudyTable, wanted_columns
from ours_neuro.analysis.tables import (
    columns_beside,
    data_of_table,
    load_table,
    observations_of,
    without_covariates,
)
from ours_neuro.checks.integrity import MIN_FEATURES
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.errors import DataError, UsageError, listed
from ours_neuro.inputs.bids.names import subject_of
from ours_neuro.inputs.images.cohort import Cohort
from ours_neuro.inputs.images.discovery import names_of
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.inputs.ledger import Ledger
from ours_neuro.inputs.objects.covariates import (
    columns_in_order,
    match_columns,
    match_file,
    names_in_frame,
)
from ours_neuro.inputs.objects.frames import (
    IN_MEMORY_PATH,
    index_of,
    is_frame,
    table_of_frame,
    texts_of,
    with_numeric_dtypes,
)
from ours_neuro.inputs.objects.images import is_image, is_path, mask_on, open_items
from ours_neuro.inputs.people.covariate_values import CATEGORY_SUFFIX
from ours_neuro.inputs.people.covariates import Covariates, MatchedSheet
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.tables.categories import Coder
from ours_neuro.inputs.tables.rows import Table
from ours_neuro.model.kinds import Surfaces, kind_of_table
from ours_neuro.model.sizing import MIN_OBSERVATIONS
from ours_neuro.options import DesignOptions, Settings, TableOptions
from ours_neuro.preparation.columns import Columns

# The column of maps by which nilearn's second-level data frame is recognised.
_MAP_COLUMN = "effects_map_path"
# Columns whose ranges differ by more than this factor probably have different units. This is a
# judgement, and gives only a warning.
_MAX_RANGE_RATIO = 100


@dataclass(frozen=True)
class PythonInput:
    """The estimator's ``X``, sorted into either ``items`` or ``rows``.

    Attributes
    ----------
    items
        Images, paths, connectivity matrices or time series.
    ids
        A distinct name for each item, if they came with names.
    rows
        An array or a data frame with one observation in each row.
    item_covariates
        A data frame with a row for each item, if one came with them.
    people
        Whose each item is, if they came with subject labels.
    index
        The pandas index of ``X``, if it has one.
    """

    items: Sequence[Any] = ()
    ids: Sequence[str] | None = None
    rows: Any = None
    item_covariates: Any = None
    people: Sequence[str] = ()
    index: Any = None

    @classmethod
    def of(cls, X: Any, contrast: Any) -> "PythonInput":
        """Sort ``X``. ``contrast`` chooses the maps of nilearn's models or second-level frame."""
        if is_frame(X):
            if _MAP_COLUMN in X.columns:
                return cls._of_second_level(X, contrast)
            return cls(rows=with_numeric_dtypes(X), index=X.index)
        if is_path(X) or is_image(X):
            return cls(items=[X])
        if not _may_hold_items(X):
            return cls(rows=X)

        ids = _ids_of_collection(X)
        items = list(X.values() if isinstance(X, Mapping) else X)
        index = X.index if _is_series(X) else None
        if items and hasattr(items[0], "compute_contrast"):
            return replace(cls._of_first_level_models(items, ids, contrast), index=index)
        if items and (is_path(items[0]) or is_image(items[0]) or np.ndim(items[0]) == 2):
            are_distinct = ids and len(set(ids)) == len(ids)
            return cls(items=items, ids=ids if are_distinct else None, index=index)

        # These are rows of numbers after all. A dict is no array, and an iterator is used up.
        return cls(rows=items if isinstance(X, Mapping | Iterator) else X)

    @classmethod
    def _of_first_level_models(
        cls, models: list[Any], ids: list[str] | None, contrast: Any
    ) -> "PythonInput":
        """Return each model's map of the contrast, named by ``ids`` or else by its subject."""
        if contrast is None:
            raise UsageError("First-level models need a contrast. Give one, as contrast='faces'.")

        maps = [model.compute_contrast(contrast, output_type="effect_size") for model in models]
        subjects = [_as_subject(model.subject_label) for model in models if model.subject_label]
        if not ids:
            ids = subjects if len(set(subjects)) == len(models) else None
        return cls(items=maps, ids=ids, people=subjects if len(subjects) == len(models) else [])

    @classmethod
    def _of_second_level(cls, frame: Any, contrast: Any) -> "PythonInput":
        """Return the maps of one ``map_name``, with the frame's further columns as covariates."""
        map_names = list(dict.fromkeys(frame["map_name"])) if "map_name" in frame.columns else []
        if contrast is not None and contrast in map_names:
            frame = frame[frame["map_name"] == contrast]
        elif len(map_names) > 1 or (map_names and contrast is not None):
            choices = listed([str(name) for name in map_names])
            raise UsageError(f"Choose the maps with contrast=, from: {choices}.")

        people = []
        if "subject_label" in frame.columns:
            people = [_as_subject(label) for label in frame["subject_label"]]
        covariates = frame.drop(columns=[_MAP_COLUMN, "map_name", "subject_label"], errors="ignore")
        return cls(
            items=list(frame[_MAP_COLUMN]),
            ids=people if len(set(people)) == len(frame) else None,
            item_covariates=covariates,
            people=people,
            index=frame.index,
        )

    def index_for(self, n_rows: int) -> Any:
        """Return the index if it has a label for each of so many observations, or else None."""
        return self.index if self.index is not None and len(self.index) == n_rows else None


def _is_series(X: Any) -> bool:
    """Return whether something that is no data frame is a pandas series, without importing it."""
    return hasattr(X, "iloc")


def _may_hold_items(X: Any) -> bool:
    """Return whether ``X`` is a collection whose members may be images, paths or matrices."""
    # One of SciPy's sparse matrices is a dict.
    if hasattr(X, "toarray"):
        return False
    if isinstance(X, np.ndarray):
        holds_objects_or_text = X.ndim == 1 and X.dtype.kind in "OU"
        if X.ndim == 3 or holds_objects_or_text:
            return True
    return _is_series(X) or isinstance(X, Mapping | Sequence | Iterator | ValuesView)


def _ids_of_collection(X: Any) -> list[str] | None:
    """Return a series' index unless it holds integers, or a dict's keys, or else None."""
    if _is_series(X) and X.index.dtype.kind not in "iu":
        return index_of(X)
    if isinstance(X, Mapping):
        return [str(key) for key in X]
    return None


def _as_subject(label: Any) -> str:
    """Return a subject's label in the form ``sub-01``."""
    return subject_of(str(label)) or f"sub-{label}"


@dataclass(frozen=True)
class DesignArguments:
    """The study design as the estimator's arguments give it.

    Attributes
    ----------
    adjust
        The covariates whose effects are removed.
    covariates
        A data frame, a dict of columns or a path. With None, ``X`` may hold the covariates.
    people, groups
        A label for each observation, the name of a covariate, or None.
    limited
        The columns that limits name.
    """

    adjust: tuple[str, ...]
    covariates: Any = None
    people: Any = None
    groups: Any = None
    limited: Sequence[str] = ()

    @property
    def columns(self) -> list[str]:
        """The names of the covariates that the design uses."""
        arguments = (*self.adjust, self.people, self.groups)
        return [name.removesuffix(CATEGORY_SUFFIX) for name in arguments if isinstance(name, str)]

    def study_table(
        self, names: Names, inputs: PythonInput, table: Table | None = None
    ) -> tuple[StudyTable, list[str]]:
        """Return the covariates matched to the observations, as a command would read them.

        ``table`` is what was read from ``X``, if that names files of measures. The names of the
        covariates that only ``X`` gives are returned too, since those are not to be analysed.
        """
        asked = [*self.columns, *self.limited]
        given_sheets = self._sheets_of_covariates(names, inputs, asked)
        sheets = given_sheets + _sheets_in_data(names, inputs, asked, table)

        # The options can only name covariates, so an array of labels becomes one.
        people = inputs.people if self.people is None and inputs.people else self.people
        columns = {}
        for argument, labels in {"people": people, "groups": self.groups}.items():
            columns[argument] = labels
            if labels is not None and not isinstance(labels, str):
                columns[argument] = f"{argument} id"
                sheets.append(_sheet_of_labels(labels, argument, names, inputs))

        options = DesignOptions(
            adjust=self.adjust, person=columns["people"], group_by=columns["groups"]
        )
        covariates = Covariates(names.ids, sheets, wanted_columns(options))
        for name in covariates.wanted:
            if not given_sheets and not covariates.heading_of(name):
                name = name.removesuffix(CATEGORY_SUFFIX)
                raise UsageError(f"{name} is no covariate. Give covariates= to fit.")

        given = Covariates(sheets=given_sheets)
        in_data = [name for name in self.columns if not given.heading_of(name)]
        return StudyTable(names, options, covariates), in_data

    def _sheets_of_covariates(
        self, names: Names, inputs: PythonInput, asked: list[str]
    ) -> list[MatchedSheet]:
        """Return the argument ``covariates`` as a list of one matched sheet, or of none."""
        if self.covariates is None:
            return []
        index = inputs.index_for(len(names.ids))
        if is_frame(inputs.rows):
            names = names_in_frame(inputs.rows, names)
        if is_path(self.covariates):
            return [match_file(Path(self.covariates), names, index, asked)]
        return [match_columns(self.covariates, "covariates", names, index=index, asked=asked)]


def _sheets_in_data(
    names: Names, inputs: PythonInput, asked: list[str], table: Table | None
) -> list[MatchedSheet]:
    """Return the columns within ``X`` that may be covariates. A long frame gives none by itself."""
    if inputs.items and table is not None:
        return columns_beside(table, [Path(item) for item in inputs.items], asked)

    sheets = []
    if inputs.item_covariates is not None and len(inputs.item_covariates) == len(names.ids):
        sheets.append(columns_in_order(inputs.item_covariates, "X", asked, with_others=True))
    elif is_frame(inputs.rows) and asked:
        frame = inputs.rows
        if len(frame) == len(names.ids):
            sheets.append(columns_in_order(frame, "X", asked, with_others=False))
        else:
            sheets.append(match_columns(frame, "X", names, index=None, asked=asked))
    return sheets


def _sheet_of_labels(labels: Any, argument: str, names: Names, inputs: PythonInput) -> MatchedSheet:
    """Return the labels of people or groups as a sheet of one column, named after the argument.

    A series or a dict is matched by its index, as covariates are. The labels themselves name no
    observation, and any other collection of them is in the observations' order.
    """
    import pandas as pd

    heading = f"{argument} id"
    n_rows = len(names.ids)
    if is_frame(labels) and labels.shape[1] == 1:
        labels = labels.iloc[:, 0]
    if _is_series(labels) or isinstance(labels, Mapping):
        series = pd.Series(labels)
        blank = pd.DataFrame({heading: ""}, series.index)
        sheet = match_columns(blank, argument, names, inputs.index_for(n_rows), asked=())
        return replace(sheet, header=[heading], rows=[[text] for text in texts_of(series)])

    texts = texts_of(np.ravel(np.asarray(labels, object)))
    if len(texts) != n_rows:
        raise DataError(f"{len(texts)} {argument} were given for {n_rows} observations.")
    return columns_in_order(pd.DataFrame({heading: texts}), argument, [heading], with_others=False)


def cohort_of_items(
    inputs: PythonInput, mask: Any, settings: Settings, saved_layout: Layout | None = None
) -> Cohort:
    """Open images or connectomes without decoding them, and return them as a cohort.

    ``saved_layout`` is the layout of a fitted cohort. It overrules ``mask``, and one item is then
    enough.
    """
    budget = Budget.of(settings.resources)
    min_maps = 1 if saved_layout else MIN_OBSERVATIONS
    cohort = open_items(
        inputs.items,
        inputs.ids,
        settings.inputs,
        budget,
        min_maps=min_maps,
        saved_layout=saved_layout,
    )
    if saved_layout or mask is None:
        return cohort
    return replace(cohort, mask=mask_on(cohort.space, mask))


def names_in_cohort(cohort: Cohort) -> Names:
    return names_of([observation for observation, _ in cohort.entries])


def data_of_items(
    inputs: PythonInput, mask: Any, design: DesignArguments, settings: Settings
) -> Data:
    """Return images or connectomes as the data of a cohort, decoded into memory."""
    cohort = cohort_of_items(inputs, mask, settings)
    study_table, _ = design.study_table(names_in_cohort(cohort), inputs)
    return data_of_stack(stack_cohort(cohort, settings, work_dir=None), study_table, meshes=[])


def read_table(
    inputs: PythonInput, coder: Coder, settings: Settings, columns: Sequence[str] = ()
) -> Table:
    """Return a data frame, or some files, read as the ``table`` command reads them."""
    if inputs.items:
        paths = [Path(item) for item in inputs.items]
        return load_table(paths, settings, id_column=None, columns=columns, coder=coder)
    return table_of_frame(inputs.rows, coder, columns)


def data_of_rows(
    table: Table, inputs: PythonInput, design: DesignArguments, settings: Settings
) -> Data:
    """Return the table from ``read_table`` as the data of a cohort, without its covariates."""
    source = Path(inputs.items[0]).absolute() if inputs.items else IN_MEMORY_PATH
    study_table, in_data = design.study_table(table.names, inputs, table)
    return data_of_table(without_covariates(table, in_data), source, settings, study_table)


def table_of_array(values: np.ndarray, X: Any) -> Table:
    """Return numbers, ``(n_rows, n_columns)``, as a table in which nothing is changed or dropped.

    If they came from a data frame ``X``, it names the columns, and the rows if its index can.
    """
    n_rows, n_columns = values.shape
    if is_frame(X):
        ids = index_of(X)
        columns = [str(name) for name in X.columns]
    else:
        ids = None
        columns = numbered_columns(n_columns)

    if ids and len(set(ids)) == n_rows:
        names = Names(ids)
    else:
        names = Names([str(row) for row in range(n_rows)], n_numbered=n_rows)

    sources = [f"row {row}" for row in range(n_rows)]
    return Table(
        names, columns, values, sources=[[source] for source in sources], ledger=Ledger.of(sources)
    )


def numbered_columns(n_columns: int) -> list[str]:
    """Return the names that the columns of an array are given."""
    return [f"column {position}" for position in range(n_columns)]


def are_numbered_columns(names: Sequence[str]) -> bool:
    """Return whether these names come from ``numbered_columns``, going by the first."""
    return list(names[:1]) == numbered_columns(1)


def data_of_array(table: Table, inputs: PythonInput, design: DesignArguments) -> Data:
    """Return the table from ``table_of_array`` as the data of a cohort, less its covariates.

    Columns without names are taken for the vertices of one map, unless they are too few for that.
    """
    study_table, in_data = design.study_table(table.names, inputs)
    study, warnings = study_table.study(table.ids)
    table = without_covariates(table, in_data)
    if is_frame(inputs.rows) or len(table.columns) < MIN_FEATURES:
        kind = kind_of_table(table, TableOptions(), correct_skew=False, study=study)
        if _units_seem_to_differ(table.values):
            warnings.append(
                "The columns differ widely in size, but were taken to share their units. If they "
                "do not, give as_table=True."
            )
    else:
        kind = Surfaces(Columns(table.columns))

    assert isinstance(kind.layout, Columns)
    return Data(
        matrix=ArrayMatrix(kind.layout.transform(table.values)),
        observations=observations_of(table, IN_MEMORY_PATH),
        kind=kind,
        study=replace(study, cells=table.values),
        warnings=warnings,
        reading=table.reading(),
    )


def _units_seem_to_differ(values: np.ndarray) -> bool:
    """Return whether the 90th percentile of the columns' ranges is far above the 10th."""
    ranges = np.ptp(np.nan_to_num(values), axis=0)
    narrow, wide = np.quantile(ranges, [0.1, 0.9])
    return narrow > 0 and wide > _MAX_RANGE_RATIO * narrow
