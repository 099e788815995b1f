"""The study design of a list of observations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ours_neuro.errors import DataError, OursNeuroError, UsageError, listed
from ours_neuro.inputs.people.covariates import CATEGORY, Covariates, read_covariates
from ours_neuro.inputs.people.decisions import EXCLUDE, read_decisions
from ours_neuro.inputs.people.matching import Names
from ours_neuro.options import DesignOptions
from ours_neuro.preparation.covariates import Study

_MIN_PEOPLE = 4
_MOST_NAMED = 200  # inputs.tsv has any more


@dataclass(frozen=True)
class StudyTable:
    """The table of covariates. It is read early, to refuse it before the long work."""

    names: Names
    options: DesignOptions
    covariates: Covariates

    @classmethod
    def read(cls, observations: Names, options: DesignOptions) -> "StudyTable":
        wanted = wanted_columns(options)
        if wanted and options.covariates is None:
            raise UsageError(
                "--adjust, --person, --group-by and --stratify-by name columns of --covariates. "
                "Give "
                "that table too."
            )
        found = Covariates({}, [], [])
        if options.covariates:
            try:
                found = read_covariates(
                    options.covariates, observations, wanted, options.covariates_id
                )
            except OursNeuroError as problem:
                if wanted:
                    raise
                found = Covariates({}, [f"Not used: {problem}"], [])  # no verdict depends on it
            if not options.adjust:
                note = "Nothing was adjusted for, since --adjust names no column."
                found = replace(found, notes=[*found.notes, note])
        return cls(observations, options, found)

    def study(self, ids: Sequence[str]) -> tuple[Study, list[str]]:
        """The design of those of the observations that could be read, and warnings."""
        options, warnings = self.options, list(self.covariates.warnings)
        kept = np.isin(self.names.ids, ids)
        columns = {name: values[kept] for name, values in self.covariates.columns.items()}
        grouping, strata, person = _design_columns(options)
        persons = np.array(self.names.people)[kept].tolist()
        if person:
            persons = [
                label or own for label, own in zip(columns[person].tolist(), ids, strict=True)
            ]
        labels = list(columns[grouping]) if grouping else persons
        people, groups = np.unique(
            [label or f"/{own}" for label, own in zip(labels, persons, strict=True)],
            return_inverse=True,
        )
        grouped = options.group_by != "none" and len(people) < len(ids)
        if grouped and len(people) < _MIN_PEOPLE and options.group_by is None:
            warnings.append(
                f"With only {len(people)} person(s), a person's scans could not be "
                "kept in one half."
            )
            grouped = False
        known = {name.removesuffix(CATEGORY): values for name, values in columns.items()}
        covariates = {name: columns[name] for name in options.adjust}
        strata_of, notes = columns.get(strata), self.covariates.notes
        return Study(
            covariates, groups if grouped else None, strata_of, known, notes=notes, people=persons
        ), warnings


def _design_columns(options: DesignOptions) -> list[str]:
    """The columns to group by, to stratify by and of the people; "" for none."""
    grouping = options.group_by if options.group_by not in ("sub", "none") else None
    return [
        f"{name}{CATEGORY}" if name else ""
        for name in (grouping, options.stratify_by, options.person)
    ]


def wanted_columns(options: DesignOptions) -> list[str]:
    return [name for name in (*options.adjust, *_design_columns(options)) if name]


def exclusions(observations: Names, path: Path | None) -> tuple[dict[int, str], list[str]]:
    """By position, why ``path`` excludes an observation; and warnings, which name them all."""
    if path is None:
        return {}, []
    decisions = read_decisions(path, observations, unstated=EXCLUDE)
    reasons = {
        row: f"line {each.line} of {path.name}" + f": {each.note}" * bool(each.note)
        for row, each in decisions.excluded().items()
    }
    if len(reasons) == len(observations.ids):
        raise DataError(f"{path}: it excludes every observation. Give only the ids to leave out.")
    named = f": {listed([observations.ids[row] for row in reasons], _MOST_NAMED)}" * bool(reasons)
    warnings = [
        *decisions.warnings,
        f"{len(reasons)} observation(s) were excluded on request{named}.",
    ]
    if unknown := decisions.unknown:
        warnings.append(
            f"The exclusion list names unknown ids: {listed(sorted(unknown), _MOST_NAMED)}."
        )
    return reasons, warnings
