"""The study design of a list of observations: their covariates, people, groups and exclusions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ours_neuro.errors import DataError, OursNeuroError, UsageError, listed
from ours_neuro.inputs.people.covariate_values import CATEGORY_SUFFIX
from ours_neuro.inputs.people.covariates import Covariates, MatchedSheet, read_covariates
from ours_neuro.inputs.people.decisions import EXCLUDE, read_decisions
from ours_neuro.inputs.people.matching import Names
from ours_neuro.options import DesignOptions, Limit
from ours_neuro.preparation.covariates import Study, design_terms, note_on_terms

# By default a person's scans stay in one half only if each half can then have two people.
_MIN_PEOPLE = 4
# A warning names up to so many ids, which is enough for most studies. inputs.tsv has all the
# excluded ones.
_MAX_NAMED_IDS = 200


@dataclass(frozen=True)
class StudyTable:
    """The covariates of some observations, and what they are to be used for.

    The table is read early, so that it can be refused before the long work. ``study`` gives the
    design once it is known which of the observations could be read.

    Attributes
    ----------
    names
        The observations to which the table's rows were matched.
    options
        Which columns to adjust for, to group by and so on.
    covariates
        All that is known about them.
    """

    names: Names
    options: DesignOptions
    covariates: Covariates

    @classmethod
    def read(
        cls,
        observations: Names,
        options: DesignOptions,
        limits: Sequence[Limit] = (),
        other_sheets: Sequence[MatchedSheet] = (),
        name_unused_rows: bool = True,
    ) -> "StudyTable":
        """Read the file of covariates, if ``options`` name one, and match it to the observations.

        ``other_sheets`` give the columns that the file lacks, such as an analysed table's own.
        ``name_unused_rows`` is as for `read_covariates`.
        """
        wanted = wanted_columns(options)
        covariates = Covariates(observations.ids)
        try:
            if options.covariates:
                covariates = read_covariates(
                    options.covariates,
                    observations,
                    wanted,
                    options.covariates_id,
                    limited=[limit.name for limit in limits],
                    name_unused_rows=name_unused_rows,
                )
        except OursNeuroError as problem:
            if wanted:
                raise
            # The fit does not depend on this table, so it goes on without it.
            covariates = replace(covariates, problem=str(problem))
            options = replace(options, covariates=None)

        covariates = replace(covariates, sheets=[*covariates.sheets, *other_sheets], wanted=wanted)
        if not options.covariates and not all(map(covariates.heading_of, wanted)):
            raise UsageError(
                "--adjust, --person, --group-by and --stratify-by name columns of --covariates. "
                "Give that table too."
            )
        return cls(observations, options, covariates)

    @property
    def notes(self) -> list[str]:
        """The notes on how the table was matched, and on a file that nothing is adjusted for."""
        if self.options.covariates and not self.options.adjust:
            note = "Nothing was adjusted for, since --adjust names no column."
            return [*self.covariates.notes, note]
        return self.covariates.notes

    def notes_before_fit(self) -> list[str]:
        """Return `notes`, and how each covariate will enter the model. Too many are refused."""
        columns = self.covariates.columns
        terms, _ = design_terms({name: columns[name] for name in self.options.adjust})
        return self.notes + note_on_terms(terms)

    def study(self, ids: Sequence[str]) -> tuple[Study, list[str]]:
        """Return the design of the observations ``ids``, and the warnings about it.

        ``ids`` are those of the table's observations that could be read, in the same order.
        """
        is_kept = np.isin(self.names.ids, ids)
        columns = {name: values[is_kept] for name, values in self.covariates.columns.items()}
        design_columns = _DesignColumns.of(self.options)

        people = np.array(self.names.people)[is_kept].tolist()
        if design_columns.person:
            # A scan without a label counts as a person by itself.
            labels = columns[design_columns.person].tolist()
            people = [label or id_ for label, id_ in zip(labels, ids, strict=True)]

        group_labels = list(columns[design_columns.group]) if design_columns.group else people
        groups, group_warnings = self._number_groups(group_labels, people, n_rows=len(ids))

        study = Study(
            covariates={name: columns[name] for name in self.options.adjust},
            groups=groups,
            strata=columns.get(design_columns.stratum),
            covariate_table=self.covariates.take(np.flatnonzero(is_kept).tolist()),
            notes=self.notes,
            people=people,
        )
        return study, self.covariates.warnings + group_warnings

    def _number_groups(
        self, labels: list[str], people: list[str], n_rows: int
    ) -> tuple[np.ndarray | None, list[str]]:
        """Return each row's group as a number, or None if rows are not grouped, and warnings."""
        # A row without a label is grouped by its person. The slash keeps that apart from a label.
        keys = [label or f"/{person}" for label, person in zip(labels, people, strict=True)]
        distinct_keys, groups = np.unique(keys, return_inverse=True)
        n_groups = len(distinct_keys)

        if self.options.group_by == "none" or n_groups >= n_rows:
            return None, []
        if n_groups < _MIN_PEOPLE and self.options.group_by is None:
            warning = (
                f"With only {n_groups} person(s), a person's scans could not be kept in one half."
            )
            return None, [warning]
        return groups, []


class _DesignColumns(NamedTuple):
    """The covariates that say each row's group, stratum and person, or "" where none does.

    Each name is marked as categorical, since labels may well look like numbers.
    """

    group: str
    stratum: str
    person: str

    @classmethod
    def of(cls, options: DesignOptions) -> "_DesignColumns":
        """Return the columns that the options name. ``sub`` and ``none`` are no columns."""
        group_by = None if options.group_by in ("sub", "none") else options.group_by
        return cls(
            group=_as_categorical(group_by),
            stratum=_as_categorical(options.stratify_by),
            person=_as_categorical(options.person),
        )


def _as_categorical(name: str | None) -> str:
    return f"{name}{CATEGORY_SUFFIX}" if name else ""


def wanted_columns(options: DesignOptions) -> list[str]:
    """Return the names of all the covariates that the design needs."""
    return [name for name in (*options.adjust, *_DesignColumns.of(options)) if name]


def read_exclusions(observations: Names, paths: Sequence[Path]) -> tuple[dict[int, str], list[str]]:
    """Return why the files exclude each observation that any of them does, and warnings.

    The reasons go by the observation's position. The warnings name the excluded observations, and
    any ids in the files that match none.
    """
    if not paths:
        return {}, []

    reasons: dict[int, str] = {}
    warnings = []
    unknown_ids: set[str] = set()
    for path in paths:
        decisions = read_decisions(path, observations, default_choice=EXCLUDE)
        for row, decision in decisions.excluded().items():
            note = f": {decision.note}" if decision.note else ""
            reasons.setdefault(row, f"line {decision.line} of {path.name}{note}")
        if len(reasons) == len(observations.ids):
            raise DataError(
                f"{path}: it excludes every observation. Give only the ids to leave out."
            )
        warnings += decisions.warnings
        unknown_ids.update(decisions.unknown)
    reasons = dict(sorted(reasons.items()))

    summary = f"{len(reasons)} observation(s) were excluded on request"
    if reasons:
        excluded_ids = [observations.ids[row] for row in reasons]
        summary += f": {listed(excluded_ids, _MAX_NAMED_IDS)}"
    warnings.append(f"{summary}.")

    if unknown_ids:
        warnings.append(
            f"The exclusion list names unknown ids: {listed(sorted(unknown_ids), _MAX_NAMED_IDS)}."
        )
    return reasons, warnings
