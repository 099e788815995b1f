"""Find the columns that the user's fixed limits (``--flag-if``) name, and apply those limits."""

import difflib
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ours_neuro.errors import DataError, UsageError, listed
from ours_neuro.inputs.formats import Formats
from ours_neuro.inputs.people.covariate_values import CATEGORY_SUFFIX
from ours_neuro.inputs.people.covariates import Covariates
from ours_neuro.inputs.tables.sheets import heading_among
from ours_neuro.model.kinds import KINDS, PEOPLE_CHECKS, Kind
from ours_neuro.options import Limit, MethodOptions
from ours_neuro.outputs.results import Outcome
from ours_neuro.outputs.tables import FRAME_COLUMNS, method_column_names, verdict_columns
from ours_neuro.preparation.columns import Columns
from ours_neuro.verdicts.limits import LimitedColumn, breaches, with_limits

# The columns of numbers that every outliers.tsv has.
_COMMON_COLUMNS = (
    "score",
    "sd",
    "md",
    "od",
    "sd_iqr",
    "md_iqr",
    "od_iqr",
    "p",
    "p_core",
    "subgroup",
)

# The column in which mean framewise displacement is given, where the inputs show it.
MOTION_COLUMN = "mean_fd"

# An error offers so many columns, which is about as many as outliers.tsv has.
_MAX_OFFERED_COLUMNS = 20


def our_columns(kind: Kind, methods: MethodOptions) -> list[str]:
    """Return the columns of outliers.tsv that a fit of this kind may give, and a limit may name."""
    checks = [*(check.name for check in kind.every_check), *kind.merged]
    frame_columns = FRAME_COLUMNS if kind.in_time else ()
    return [*_columns_beside(checks, methods), *frame_columns]


def our_columns_of_files(formats: Formats, methods: MethodOptions) -> list[str]:
    """Return `our_columns` for any kind that files of these formats may turn out to hold."""
    checks = [check.name for check in PEOPLE_CHECKS]
    for kind in KINDS.values():
        # The checks of a table depend on its columns, and so are no tuple of the class.
        if kind.formats == formats and not kind.in_time and isinstance(kind.checks, tuple):
            checks += [*(check.name for check in kind.checks), *kind.merged]
    return _columns_beside(checks, methods)


def _columns_beside(checks: Iterable[str], methods: MethodOptions) -> list[str]:
    p_values = [f"p_{name}" for name in dict.fromkeys(checks)]
    return [*_COMMON_COLUMNS, *p_values, *method_column_names(methods.methods)]


@dataclass(frozen=True)
class LimitSources:
    """All the columns that a limit may name. Where they share a name, the first here wins.

    Attributes
    ----------
    table
        The columns of the analysed table, each of shape (n_rows,).
    covariates
        The covariates of the same rows.
    extras
        Further values that came with the inputs, such as their motion.
    ours
        The names of our own columns. These are found only as they are spelt, since MD is no md.
    """

    table: Mapping[str, np.ndarray] = field(default_factory=dict)
    covariates: Covariates = Covariates()
    extras: Mapping[str, np.ndarray] = field(default_factory=dict)
    ours: Collection[str] = ()

    def require(self, limits: Iterable[Limit]) -> None:
        """Refuse a limit whose column is unknown, cannot be read or cannot be compared with it."""
        for limit in limits:
            column = self.input_column(limit)
            if column is not None:
                breaches(limit, column.values)

    def input_column(self, limit: Limit) -> LimitedColumn | None:
        """Return the column that a limit names, or None if that is one of ours."""
        name = limit.name.removesuffix(CATEGORY_SUFFIX)
        headings = list(dict.fromkeys([*self.table, *self.covariates.headings, *self.extras]))
        if name not in headings and name in self.ours:
            return None

        heading = heading_among(headings, name)
        if heading is None:
            raise self._unknown(limit, [*headings, *self.ours])
        if heading in self.table:
            return LimitedColumn.of(self.table[heading])
        if heading not in self.covariates.headings:
            return LimitedColumn.of(self.extras[heading])

        cells, owners = self.covariates.every_cell(heading)
        values, warnings = cells.as_limited(needs_numbers=limit.is_ordering)
        return LimitedColumn(values, owners, warnings)

    def _unknown(self, limit: Limit, names: list[str]) -> UsageError | DataError:
        """Return the error for a limit on a column that is not among ``names``."""
        if self.covariates.problem:
            return DataError(f"--flag-if {limit} needs the covariates: {self.covariates.problem}")
        similar = difflib.get_close_matches(limit.name, names, n=3, cutoff=0.6)
        if similar:
            hint = f"Did you mean {' or '.join(similar)}?"
        else:
            hint = f"Choose from: {listed(names, _MAX_OFFERED_COLUMNS)}."
        return UsageError(
            f"--flag-if {limit}: there is no column {limit.name!r}. {hint} Covariates come "
            "from --covariates."
        )


def columns_to_save(covariates: Covariates, limits: Sequence[Limit]) -> dict[str, np.ndarray]:
    """Return the covariates that have a limit by their headings, each of shape (n_rows,).

    These are saved where they cannot be read again. Of an observation's several values, one that
    breaks a limit is kept.
    """
    sources = LimitSources(covariates=covariates)
    saved = {}
    for heading in dict.fromkeys(covariates.heading_of(limit.name) for limit in limits):
        on_column = [limit for limit in limits if covariates.heading_of(limit.name) == heading]
        if heading is None:
            continue
        column = sources.input_column(on_column[0])
        assert column is not None
        breaks = np.any([breaches(limit, column.values) for limit in on_column], axis=0)
        saved[heading] = column.values[column.worst_cells(breaks)]
    return saved


def apply_limits(outcome: Outcome) -> Outcome:
    """Return the outcome in which every row that breaks a limit is an outlier."""
    limits = outcome.rule.options.limits
    if not limits:
        return outcome

    results = outcome.results
    n_rows = len(results.ids)
    measured = verdict_columns(outcome)
    sources = LimitSources(
        table=table_columns(results.model.kind, results.cells),
        # The covariates may go on past the analysed rows, with those that were excluded.
        covariates=results.covariate_table.take(range(n_rows)),
        extras=results.extras,
        ours=[*measured, *our_columns(results.model.kind, results.methods)],
    )

    columns = []
    for limit in limits:
        # A check may not have run, as the identity check does not without repeated scans.
        our_values = np.asarray(measured.get(limit.name, np.full(n_rows, np.nan)))
        columns.append(sources.input_column(limit) or LimitedColumn.of(our_values))

    verdicts, warnings = with_limits(outcome.verdicts, limits, columns, results.ids)
    return replace(
        outcome, verdicts=verdicts, verdict_warnings=[*outcome.verdict_warnings, *warnings]
    )


def table_columns(kind: Kind, cells: np.ndarray | None) -> dict[str, np.ndarray]:
    """Return a table's columns as they were read, with levels as text. Maps have no columns."""
    layout = kind.layout
    if cells is None or kind.dense or not isinstance(layout, Columns):
        return {}

    columns = {}
    for name, values in zip(layout.names, cells.T, strict=True):
        category = layout.categories.get(name)
        if category and category.has_levels:
            # A missing cell gets the code -1, which picks the empty text after the levels.
            codes = np.nan_to_num(values, nan=-1).astype(int)
            columns[name] = np.array([*category.levels, ""])[codes]
        else:
            columns[name] = values
    return columns
