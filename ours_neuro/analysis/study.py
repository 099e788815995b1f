"""The study design of a list of observations."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ours_neuro.detection.covariates import Study
from ours_neuro.errors import DataError, OursNeuroError, UsageError
from ours_neuro.inputs.bids_names import subject_of
from ours_neuro.inputs.covariates import CATEGORY, read_covariates, read_excluded
from ours_neuro.inputs.tables import listed
from ours_neuro.options import DesignOptions

_MIN_PEOPLE = 4


@dataclass(frozen=True)
class StudyTable:
    """The table of covariates. It is read early, to refuse it before the long work."""

    ids: Sequence[str]
    options: DesignOptions
    columns: dict[str, np.ndarray]
    warnings: list[str]

    @classmethod
    def read(cls, ids: Sequence[str], options: DesignOptions) -> "StudyTable":
        names = [name for name in (*options.adjust, *_design_columns(options)) if name]
        if names and options.covariates is None:
            raise UsageError("--adjust, --group-by and --stratify-by name columns of --covariates.")
        if options.covariates is None:
            return cls(ids, options, {}, [])
        if names:
            return cls(ids, options, *read_covariates(options.covariates, ids, names))
        columns: dict[str, np.ndarray] = {}
        with suppress(OursNeuroError):  # no verdict depends on it
            columns = read_covariates(options.covariates, ids, names)[0]
        return cls(ids, options, columns, ["Nothing was adjusted for: give --adjust as well."])

    def study(self, ids: Sequence[str]) -> tuple[Study, list[str]]:
        """The design of those of the observations that could be read, and warnings."""
        options, warnings, kept = self.options, list(self.warnings), np.isin(self.ids, ids)
        columns = {name: values[kept] for name, values in self.columns.items()}
        grouping, strata = _design_columns(options)
        labels = list(columns[grouping]) if grouping else [subject_of(id_) for id_ in ids]
        people, groups = np.unique(
            [label or f"/{n}" for n, label in enumerate(labels)], return_inverse=True
        )
        grouped = options.group_by != "none" and len(people) < len(ids)
        if grouped and len(people) < _MIN_PEOPLE and options.group_by is None:
            warnings.append(f"With only {len(people)} person(s), their scans were split freely.")
            grouped = False
        known = {name.removesuffix(CATEGORY): values for name, values in columns.items()}
        covariates = {name: columns[name] for name in options.adjust}
        return Study(covariates, groups if grouped else None, columns.get(strata), known), warnings


def _design_columns(options: DesignOptions) -> tuple[str, str]:
    """The columns to group by and to stratify by; "" for none."""
    by_column = options.group_by not in (None, "sub", "none")
    return (
        f"{options.group_by}{CATEGORY}" if by_column else "",
        f"{options.stratify_by}{CATEGORY}" if options.stratify_by else "",
    )


def without_excluded(ids: Sequence[str], path: Path | None) -> tuple[list[int], list[str]]:
    """The positions that ``path`` does not exclude, by id or by subject, and warnings."""
    excluded = read_excluded(path) if path else set()
    kept = [n for n, id_ in enumerate(ids) if not excluded & {id_, subject_of(id_)}]
    if ids and not kept:
        raise DataError(f"{path}: it excludes every observation. Give only the ids to leave out.")
    warnings = [f"{len(ids) - len(kept)} observation(s) were excluded on request."] if path else []
    if unknown := sorted(excluded - {*ids, *map(subject_of, ids)}):
        warnings.append(f"The exclusion list names unknown ids: {listed(unknown)}.")
    return kept, warnings
