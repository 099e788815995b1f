"""Give verdicts on a fitted cohort by the other methods that ``--method`` can name.

The methods themselves, with their sources, are in the ``methods`` package. This module chooses the
variables that each one sees, and turns its result into categories, scores and reasons.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import chdtrc, chdtri

from ours_neuro.calibration.categories import categories
from ours_neuro.calibration.significance import discovery_threshold
from ours_neuro.engine.columns import column_medians
from ours_neuro.errors import UsageError
from ours_neuro.inputs.tables.categories import Category
from ours_neuro.methods.forward_search import forward_search
from ours_neuro.methods.inputs import require_size
from ours_neuro.methods.limits import critical_limits
from ours_neuro.methods.mcd import MCDProblem
from ours_neuro.methods.ogk import ogk
from ours_neuro.methods.tls import tls_influence
from ours_neuro.model.fitted import Model
from ours_neuro.options import MethodOptions
from ours_neuro.verdicts.calibrated_rule import EXTREME_SHARE_OF_ALPHA
from ours_neuro.verdicts.row_verdicts import RowVerdicts

# A robust covariance needs about this many rows for each column, by a common rule of thumb. With
# fewer, the component scores stand in for a table's columns.
_ROWS_PER_COLUMN = 5

# From this condition number of their correlation matrix, a table's columns count as collinear.
_COLLINEAR_FROM = 1e10

# An MCD reason names the variables that contribute at least this share of the squared distance.
_NAMED_SHARE = 0.1

# It names no more variables than this, so that it stays short.
_MAX_NAMED = 3

# A row is extreme if its TLS influence index is over this many times the index that equally
# influential rows would have. This is a rule of thumb, as the method's paper gives none.
TLS_EXTREME_ABOVE = 2

# A row is an outlier above this multiple, by the same rule of thumb.
TLS_OUTLIER_ABOVE = 3


@dataclass(frozen=True)
class Variables:
    """The columns that a method is given.

    Attributes
    ----------
    values : array of shape (n_rows, n_variables)
        The values, with NaN for a missing cell and a code for each level.
    names : list of str
        The columns' names. It is empty for the coordinates of an embedding.
    categories : mapping
        The categorical and ordinal columns, by name.
    from_pca : bool
        Whether they are component scores or an embedding's coordinates, and no table's columns.
    """

    values: np.ndarray
    names: list[str]
    categories: Mapping[str, Category] = field(default_factory=dict)
    from_pca: bool = False

    def continuous(self) -> "Variables | None":
        """Return the continuous columns, with medians for missing cells; None if there are none."""
        columns = [index for index, name in enumerate(self.names) if name not in self.categories]
        if not columns:
            return None
        values = self.values[:, columns]
        filled = np.where(np.isnan(values), column_medians(values), values)
        return Variables(filled, [self.names[index] for index in columns])


@dataclass(frozen=True)
class MethodResult:
    """What one method made of the cohort.

    Attributes
    ----------
    verdicts : RowVerdicts
        Its verdicts.
    variables : Variables
        The columns that it saw.
    fit : object
        What the method's function returned, from which its figures are drawn.
    """

    verdicts: RowVerdicts
    variables: Variables
    fit: Any


def require_applicable(options: MethodOptions, n_rows: int, columns: list[str]) -> None:
    """Raise an error, before the long fit, if one of the methods could not run on these data.

    ``columns`` are the names of a table's columns. For images the list is empty.
    """
    if "tls" in options.methods and options.response not in columns:
        raise UsageError(
            f"--method tls needs --response, a column of a table; got {options.response}."
        )
    # A wide table is replaced by a few component scores, so its size is no problem.
    if n_rows >= _ROWS_PER_COLUMN * len(columns):
        for method in options.methods:
            require_size(method, (n_rows, len(columns)))


def run_methods(
    model: Model, table: Variables | None, options: MethodOptions, alpha: float
) -> dict[str, MethodResult]:
    """Run each of the chosen methods but split-half PCA, and return the results by name.

    ``table`` holds a table's columns in their own units, and is None for maps.
    """
    continuous = table.continuous() if table else None
    runners = {
        "limits": lambda: _run_critical_limits(model, continuous, options, alpha),
        "ogk": lambda: _run_ogk(model, continuous, options, alpha),
        "mcd": lambda: _run_mcd(model, table, options, alpha),
        "forward-search": lambda: _run_forward_search(model, continuous),
        "tls": lambda: _run_tls(continuous, options),
    }
    return {name: runners[name]() for name in options.methods if name != "split-half"}


def _few_variables(model: Model, table: Variables | None) -> Variables:
    """Return variables whose covariance can be estimated robustly.

    They are ``table`` itself if it is suitable, and otherwise the leading component scores.
    """
    n_rows = len(model.support)
    if table and n_rows >= _ROWS_PER_COLUMN * len(table.names) and _is_nonsingular(table.values):
        return table

    n_components = max(2, min(model.n_components, n_rows // _ROWS_PER_COLUMN))
    scores = model.rows.scores[:, :n_components]
    names = [f"component {index + 1}" for index in range(scores.shape[1])]
    return Variables(scores, names, from_pca=True)


def _is_nonsingular(values: np.ndarray) -> bool:
    """Return whether no column is mostly tied and the columns are not collinear."""
    median_deviations = np.median(np.abs(values - np.median(values, axis=0)), axis=0)
    if not median_deviations.all():
        return False
    correlations = np.atleast_2d(np.corrcoef(values.T))
    return bool(np.linalg.cond(correlations) < _COLLINEAR_FROM)


def _run_critical_limits(
    model: Model, table: Variables | None, options: MethodOptions, alpha: float
) -> MethodResult:
    """Judge the rows by the critical limits of a PCA's score and orthogonal distances."""
    if table is None:
        # The embedding keeps the distances between the maps in far fewer columns. One more column
        # holds the length of what it leaves out.
        embedding = model.embedding
        points = np.column_stack([embedding.coordinates, np.sqrt(embedding.leftover)])
        variables = Variables(points, names=[], from_pca=True)
        scale = False
    else:
        variables = table
        scale = model.options.scale != "none"

    # One dimension is left over for the orthogonal distance.
    n_components = max(1, min(model.n_components, variables.values.shape[1] - 1))
    limits = critical_limits(
        variables.values,
        n_components,
        kind=options.limit_type,
        alpha=alpha,
        gamma=options.gamma,
        scale=scale,
    )

    over_extreme_limit, over_outlier_limit = limits.excess(variables.values)
    verdicts = RowVerdicts.with_one_reason(
        outlier=over_outlier_limit > 1,
        extreme=over_extreme_limit > 1,
        score=over_extreme_limit,
        reason="beyond the critical limits",
    )
    return MethodResult(verdicts, variables, limits)


def _run_ogk(
    model: Model, table: Variables | None, options: MethodOptions, alpha: float
) -> MethodResult:
    """Judge the rows by their robust distance from the OGK estimate.

    A row that the reweighting rejects is extreme. It is an outlier if its distance is also
    significant at a false discovery rate of ``alpha``.
    """
    variables = _few_variables(model, table)
    fit = ogk(variables.values, scale=options.ogk_scale, cutoff=options.ogk_cutoff)
    p_values = _chi_squared_p_values(fit.squared_distances, dof=len(variables.names))

    verdicts = RowVerdicts.with_one_reason(
        outlier=~fit.kept & (p_values <= discovery_threshold(p_values, alpha)),
        extreme=~fit.kept,
        score=np.sqrt(fit.squared_distances),
        reason="far from the OGK centre",
    )
    return MethodResult(verdicts, variables, fit)


def _chi_squared_p_values(squared_distances: np.ndarray, dof: int) -> np.ndarray:
    """Return χ² tail probabilities, after scaling the squared distances to have χ²'s median."""
    return chdtrc(dof, squared_distances * chdtri(dof, 0.5) / np.median(squared_distances))


def _run_mcd(
    model: Model, table: Variables | None, options: MethodOptions, alpha: float
) -> MethodResult:
    """Judge the rows by their distance from the minimum covariance determinant estimate."""
    continuous = table.continuous() if table else None
    variables = _few_variables(model, continuous)
    if table and (table.categories or variables is continuous):
        # The MCD deals with levels and missing cells itself, so it gets the table as it is.
        variables = table

    problem = MCDProblem.of(
        variables.values, variables.names, variables.categories, options.mcd_centre
    )
    fit = problem.result(problem.search(options.mcd_support, model.options.seed))

    outlier = fit.p_values <= discovery_threshold(fit.p_values, alpha)
    extreme = fit.p_values <= EXTREME_SHARE_OF_ALPHA * alpha
    reasons = [""] * len(outlier)
    for row in np.flatnonzero(outlier | extreme):
        reasons[row] = _mcd_reason(fit.contributions[row], variables.names)

    verdicts = RowVerdicts.without_causes(
        category=categories(outlier, extreme),
        score=-np.log10(fit.p_values.clip(1e-300)),
        reasons=reasons,
    )
    return MethodResult(verdicts, variables, fit)


def _mcd_reason(contributions: np.ndarray, names: list[str]) -> str:
    """Return a reason that names the variables which contribute most to one row's distance."""
    shares = contributions / contributions.sum()
    n_named = np.clip(np.count_nonzero(shares >= _NAMED_SHARE), 1, _MAX_NAMED)
    largest = np.argsort(-shares)[:n_named]
    parts = ", ".join(f"{shares[index]:.0%} from {names[index]}" for index in largest)
    return f"far from the MCD centre: {parts}"


def _run_forward_search(model: Model, table: Variables | None) -> MethodResult:
    """Judge the rows by the forward search, which calls no row extreme."""
    variables = _few_variables(model, table)
    fit = forward_search(variables.values)

    outlier = np.isin(np.arange(len(model.support)), fit.outliers)
    verdicts = RowVerdicts.with_one_reason(
        outlier=outlier,
        extreme=outlier,
        score=np.sqrt(fit.squared_distances),
        reason="left out by the forward search",
    )
    return MethodResult(verdicts, variables, fit)


def _run_tls(table: Variables | None, options: MethodOptions) -> MethodResult:
    """Judge the rows by their influence on a total least squares fit of the response."""
    assert table and options.response
    response_column = table.names.index(options.response)
    predictors = np.delete(table.values, response_column, axis=1)
    response = table.values[:, response_column]
    fit = tls_influence(
        predictors, response, intercept=options.intercept, weights=options.tls_weights
    )

    # The indices form a unit vector, so equally influential rows would each have 1 / sqrt(n_rows).
    influence = np.abs(fit.indices)
    relative_influence = influence * np.sqrt(len(response))
    verdicts = RowVerdicts.with_one_reason(
        outlier=relative_influence > TLS_OUTLIER_ABOVE,
        extreme=relative_influence > TLS_EXTREME_ABOVE,
        score=influence,
        reason=f"sways the TLS fit of {options.response}",
    )
    return MethodResult(verdicts, table, fit)
