"""Find the columns that the user's fixed limits (``--flag-if``) name, and apply those limits."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ours_neuro.options import Limit, VerdictOptions
from ours_neuro.outputs.results import Outcome, Results
from ours_neuro.outputs.tables import verdict_columns
from ours_neuro.preparation.columns import Columns
from ours_neuro.verdicts.limits import require_known, with_limits

# The columns of outliers.tsv that are offered when a limit names an unknown one.
_COMMON_OUTPUT_COLUMNS = ("score", "sd", "md", "od", "p")
# The columns of outliers.tsv that a limit may name although no input holds them.
_OUTPUT_COLUMNS = (*_COMMON_OUTPUT_COLUMNS, "subgroup", "mean_fd", "dvars", "leverage", "n_methods")
# How the names of further such columns start, of which there is one for each check or method.
_OUTPUT_PREFIXES = ("p_", "score_", "category_", "sd_", "md_", "od_")


def limits_on_inputs(limits: Collection[Limit]) -> list[Limit]:
    """Return the limits that name no output, and so must name a covariate or a table's column."""
    return [
        limit
        for limit in limits
        if limit.name not in _OUTPUT_COLUMNS and not limit.name.startswith(_OUTPUT_PREFIXES)
    ]


def require_limit_columns(options: VerdictOptions, input_columns: Collection[str]) -> None:
    """Refuse, before the long work, a limit on a column that neither inputs nor outputs have."""
    require_known(limits_on_inputs(options.limits), [*input_columns, *_COMMON_OUTPUT_COLUMNS])


def apply_limits(outcome: Outcome) -> Outcome:
    """Return the outcome in which every row that breaks a limit is an outlier.

    Where columns share a name, a table's column wins over a covariate, and both win over ours.
    """
    limits = outcome.rule.options.limits
    if not limits:
        return outcome

    results = outcome.results
    # The covariates may go on past the analysed rows, with those that were excluded.
    n_rows = len(results.ids)
    covariates = {name: values[:n_rows] for name, values in results.all_covariates.items()}
    columns = verdict_columns(outcome) | results.extras | covariates | _table_columns(results)

    verdicts, warnings = with_limits(outcome.verdicts, limits, columns, results.ids)
    return replace(
        outcome, verdicts=verdicts, verdict_warnings=[*outcome.verdict_warnings, *warnings]
    )


def _table_columns(results: Results) -> dict[str, np.ndarray]:
    """Return a table's columns as they were read, with levels as text. Maps have no columns."""
    layout = results.model.kind.layout
    if results.cells is None or not isinstance(layout, Columns):
        return {}

    columns = {}
    for name, values in zip(layout.names, results.cells.T, strict=True):
        category = layout.categories.get(name)
        if category and category.has_levels:
            # A missing cell gets the code -1, which picks the empty text after the levels.
            codes = np.nan_to_num(values, nan=-1).astype(int)
            columns[name] = np.array([*category.levels, ""])[codes]
        else:
            columns[name] = values
    return columns
