"""From what a Python user holds to the data that every command analyses."""

from collections.abc import Iterator, Mapping, Sequence, ValuesView
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ours_neuro.analysis.images import data_of, stack_cohort
from ours_neuro.analysis.steps import Data
from ours_neuro.analysis.study import StudyTable, wanted_columns
from ours_neuro.analysis.tables import data_of_table, load_table, observations_of
from ours_neuro.checks.integrity import MIN_FEATURES
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import ArrayMatrix
from ours_neuro.errors import DataError, UsageError, listed
from ours_neuro.inputs.bids.names import subject_of
from ours_neuro.inputs.images.cohort import Cohort
from ours_neuro.inputs.images.discovery import names_of
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.inputs.ledger import Ledger
from ours_neuro.inputs.objects.frames import (
    DATA,
    index_of,
    is_frame,
    sheet_of,
    table_of_frame,
    texts_of,
)
from ours_neuro.inputs.objects.images import is_image, is_path, mask_on, open_items
from ours_neuro.inputs.people.covariates import CATEGORY, Covariates, covariates_in, read_covariates
from ours_neuro.inputs.people.ids import id_position
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.tables.categories import Coder
from ours_neuro.inputs.tables.rows import Table
from ours_neuro.model.kinds import Surfaces, kind_of_table
from ours_neuro.model.sizing import MIN_OBSERVATIONS
from ours_neuro.options import DesignOptions, Settings, TableOptions
from ours_neuro.preparation.columns import Columns

_MAP_COLUMN = "effects_map_path"  # of nilearn's second-level frame

_ONE_UNIT_WITHIN = 100  # times


@dataclass(frozen=True)
class Given:
    """Either ``items`` (images, paths or connectivity arrays) or ``rows`` (an array or a frame)."""

    items: Sequence[Any] = ()
    ids: Sequence[str] | None = None
    rows: Any = None
    about: Any = None  # a frame with a row for each item, that came with them
    people: Sequence[str] = ()

    @classmethod
    def of(cls, X: Any, contrast: Any) -> "Given":
        if is_frame(X):
            return cls._of_second_level(X, contrast) if _MAP_COLUMN in X.columns else cls(rows=X)
        if is_path(X) or is_image(X):
            return cls([X])
        is_array = isinstance(X, np.ndarray) and (
            X.ndim == 3 or (X.ndim == 1 and X.dtype.kind in "OU")
        )
        is_series = hasattr(X, "iloc")
        is_sparse = hasattr(X, "toarray")  # one kind is a dict
        if is_sparse or not (
            is_array or is_series or isinstance(X, Mapping | Sequence | Iterator | ValuesView)
        ):
            return cls(rows=X)
        ids = list(map(str, X)) if isinstance(X, Mapping) else None
        if is_series and X.index.dtype.kind not in "iu":
            ids = index_of(X)
        items = list(X.values() if isinstance(X, Mapping) else X)
        if items and hasattr(items[0], "compute_contrast"):
            return cls._of_models(items, ids, contrast)
        if items and (is_path(items[0]) or is_image(items[0]) or np.ndim(items[0]) == 2):
            return cls(items, ids if ids and len(set(ids)) == len(ids) else None)
        return cls(rows=items if isinstance(X, Mapping | Iterator) else X)

    @classmethod
    def _of_models(cls, models: list[Any], ids: list[str] | None, contrast: Any) -> "Given":
        if contrast is None:
            raise UsageError("First-level models need a contrast. Give one, as contrast='faces'.")
        maps = [each.compute_contrast(contrast, output_type="effect_size") for each in models]
        labels = [_as_subject(each.subject_label) for each in models if each.subject_label]
        people = labels if len(labels) == len(models) else []
        return cls(
            maps, ids or (labels if len(set(labels)) == len(models) else None), people=people
        )

    @classmethod
    def _of_second_level(cls, frame: Any, contrast: Any) -> "Given":
        kinds = list(dict.fromkeys(frame["map_name"])) if "map_name" in frame.columns else []
        if contrast is not None and contrast in kinds:
            frame = frame[frame["map_name"] == contrast]
        elif len(kinds) > 1 or (kinds and contrast is not None):
            raise UsageError(
                f"Choose the maps with contrast=, from: {listed(list(map(str, kinds)))}."
            )
        people = (
            list(map(_as_subject, frame["subject_label"]))
            if "subject_label" in frame.columns
            else []
        )
        about = frame.drop(columns=[_MAP_COLUMN, "map_name", "subject_label"], errors="ignore")
        ids = people if len(set(people)) == len(frame) else None
        return cls(list(frame[_MAP_COLUMN]), ids, about=about, people=people)


def _as_subject(label: Any) -> str:
    return subject_of(str(label)) or f"sub-{label}"


@dataclass(frozen=True)
class Design:
    """What is said of the observations beside their data."""

    adjust: tuple[str, ...]
    covariates: Any  # a frame, a dict of columns, or a path
    people: Any  # a label for each, or the name of a covariate; as is the next
    groups: Any

    def table(self, names: Names, given: Given) -> StudyTable:
        people = self.people if self.people is not None else given.people or None
        labels = {"person": people, "group_by": self.groups}
        named = {key: each for key, each in labels.items() if isinstance(each, str)}
        options = DesignOptions(adjust=self.adjust, **named)  # type: ignore[arg-type]
        found = self._covariates(names, given, wanted_columns(options))
        for key, each in labels.items():
            if each is not None and key not in named:
                if len(texts := texts_of(np.ravel(np.asarray(each, object)))) != len(names.ids):
                    raise DataError(
                        f"{len(texts)} people or groups were given for {len(names.ids)} "
                        "observations."
                    )
                found.columns[f"{key} id{CATEGORY}"] = np.array(texts)
                options = replace(options, **{key: f"{key} id"})  # type: ignore[arg-type]
        return StudyTable(names, options, found)

    def _covariates(self, names: Names, given: Given, wanted: list[str]) -> Covariates:
        import pandas as pd

        if is_path(self.covariates):
            return read_covariates(Path(self.covariates), names, wanted)
        own = (
            given.about
            if given.about is not None
            else given.rows
            if wanted and is_frame(given.rows)
            else None
        )
        if self.covariates is None and (own is None or not own.shape[1]):
            if wanted:
                raise UsageError(
                    f"{wanted[0].removesuffix(CATEGORY)} is no covariate. Give covariates= to fit."
                )
            return Covariates({}, [], [])
        frame: Any = own if self.covariates is None else pd.DataFrame(self.covariates)
        has_ids = (
            id_position(list(map(str, frame.columns))) is not None
            or index_of(frame)
            or "subject_label" in frame
        )
        in_order = self.covariates is None or names.n_numbered or not has_ids
        if in_order and len(frame) == len(names.ids):
            return replace(
                covariates_in(
                    sheet_of(frame, names.ids), Names(names.ids), wanted, "participant_id"
                ),
                notes=[],
            )
        return covariates_in(sheet_of(frame), names, wanted)

    @property
    def columns(self) -> list[str]:
        names = (*self.adjust, self.people, self.groups)
        return [each.removesuffix(CATEGORY) for each in names if isinstance(each, str)]


def cohort_of_items(
    given: Given, mask: Any, settings: Settings, like: Layout | None = None
) -> Cohort:
    budget, minimum = Budget.of(settings.resources), 1 if like else MIN_OBSERVATIONS
    cohort = open_items(given.items, given.ids, settings.inputs, budget, minimum, like)
    return cohort if like or mask is None else replace(cohort, mask=mask_on(cohort.space, mask))


def data_of_items(given: Given, mask: Any, design: Design, settings: Settings) -> Data:
    cohort = cohort_of_items(given, mask, settings)
    study = design.table(names_of([each for each, _ in cohort.entries]), given)
    return data_of(stack_cohort(cohort, settings, None), study, [])


def table_in(given: Given, coder: Coder, settings: Settings, columns: Sequence[str] = ()) -> Table:
    """A frame or files, read as the command reads them."""
    if given.items:
        return load_table(list(map(Path, given.items)), settings, None, columns, coder)
    return table_of_frame(given.rows, coder, columns)


def data_of_rows(table: Table, given: Given, design: Design, settings: Settings) -> Data:
    source = Path(given.items[0]).absolute() if given.items else DATA
    own = design.columns if design.covariates is None else []
    return data_of_table(
        table.without_columns(own), source, settings, design.table(table.names, given)
    )


def plain_table(values: np.ndarray, X: Any) -> Table:
    """Of numbers that are to be taken as they are."""
    ids, count = index_of(X) if is_frame(X) else None, len(values)
    names = (
        Names(ids)
        if ids and len(set(ids)) == count
        else Names([*map(str, range(count))], n_numbered=count)
    )
    columns = (
        [*map(str, X.columns)] if is_frame(X) else [f"column {n}" for n in range(values.shape[1])]
    )
    sources = [[f"row {row}"] for row in range(count)]
    return Table(
        names, columns, values, sources=sources, ledger=Ledger.of(own[0] for own in sources)
    )


def data_of_array(table: Table, given: Given, design: Design) -> Data:
    """Columns without names are the vertices of one map, unless they are too few for that."""
    study, warnings = design.table(table.names, given).study(table.ids)
    if is_frame(given.rows) or len(table.columns) < MIN_FEATURES:
        kind = kind_of_table(table, TableOptions(), False, study)
        low, high = np.quantile(np.ptp(np.nan_to_num(table.values), axis=0), [0.1, 0.9])
        if high > _ONE_UNIT_WITHIN * low > 0:
            warnings.append(
                "The columns differ widely in size, but were taken to share their units. If they "
                "do not, give as_table=True."
            )
    else:
        kind = Surfaces(Columns(table.columns))
    assert isinstance(kind.layout, Columns)
    matrix, study = (
        ArrayMatrix(kind.layout.transform(table.values)),
        replace(study, cells=table.values),
    )
    return Data(
        matrix, observations_of(table, DATA), kind, study, warnings, reading=table.reading()
    )
