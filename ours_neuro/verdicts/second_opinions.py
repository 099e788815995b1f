"""Verdicts on a fitted cohort by the methods that ``--method`` names."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import chdtrc, chdtri

from ours_neuro.calibration.significance import discovery_threshold
from ours_neuro.engine.columns import column_medians
from ours_neuro.errors import UsageError
from ours_neuro.inputs.tables.categories import Category
from ours_neuro.methods.forward_search import forward_search
from ours_neuro.methods.inputs import require_size
from ours_neuro.methods.limits import critical_limits
from ours_neuro.methods.mcd import Problem
from ours_neuro.methods.ogk import ogk
from ours_neuro.methods.tls import tls_influence
from ours_neuro.model.fitted import Model
from ours_neuro.options import MethodOptions
from ours_neuro.verdicts.rules import EXTREME_SHARE_OF_ALPHA, RowVerdicts

_ROWS_PER_COLUMN = 5  # with fewer, a table is wide and its scores stand in
_NAMED_SHARE = 0.1  # of a distance
_TLS_EXTREME, _TLS_OUTLIER = 2, 3  # times the index that all rows would have alike


@dataclass(frozen=True)
class Variables:
    values: np.ndarray
    names: list[str]
    categories: Mapping[str, Category] = field(default_factory=dict)

    def numbers(self) -> "Variables | None":
        """The continuous columns, with the median in their gaps."""
        kept = [n for n, name in enumerate(self.names) if name not in self.categories]
        values = self.values[:, kept]
        filled = np.where(np.isnan(values), column_medians(values), values)
        return Variables(filled, [self.names[n] for n in kept]) if kept else None


@dataclass(frozen=True)
class MethodResult:
    verdicts: RowVerdicts
    variables: Variables  # what the method saw
    fit: Any  # what its function returned


def require_applicable(options: MethodOptions, n_rows: int, columns: list[str]) -> None:
    """Before the fit. Images have no ``columns``."""
    if "tls" in options.methods and options.response not in columns:
        raise UsageError(
            f"--method tls needs --response, a column of a table; got {options.response}."
        )
    for method in options.methods if n_rows >= _ROWS_PER_COLUMN * len(columns) else ():
        require_size(method, (n_rows, len(columns)))


def run_methods(
    model: Model, table: Variables | None, options: MethodOptions, alpha: float
) -> dict[str, MethodResult]:
    """``table`` holds a table's own values; maps have none."""
    methods = {"limits": _limits, "ogk": _ogk, "forward-search": _search, "tls": _tls}
    numbers = table.numbers() if table else None
    return {
        name: _mcd(model, table, options, alpha)
        if name == "mcd"
        else methods[name](model, numbers, options, alpha)
        for name in options.methods
        if name != "split-half"
    }


def _few_variables(model: Model, table: Variables | None) -> Variables:
    """A tall table of independent, untied columns as it is; otherwise the leading scores."""
    n_rows = len(model.support)
    if table and n_rows >= _ROWS_PER_COLUMN * len(table.names):
        X = table.values
        untied = np.median(np.abs(X - np.median(X, axis=0)), axis=0).all()
        if untied and np.linalg.cond(np.atleast_2d(np.corrcoef(X.T))) < 1e10:
            return table
    scores = model.rows.scores[:, : max(2, min(model.n_components, n_rows // _ROWS_PER_COLUMN))]
    return Variables(scores, [f"component {number + 1}" for number in range(scores.shape[1])])


def _limits(
    model: Model, table: Variables | None, options: MethodOptions, alpha: float
) -> MethodResult:
    scale = table is not None and model.options.scale != "none"
    if table is None:  # the embedding keeps every distance between the maps
        points = np.column_stack([model.embedding.coordinates, np.sqrt(model.embedding.leftover)])
        table = Variables(points, [])
    X = table.values
    count = max(1, min(model.n_components, X.shape[1] - 1))
    limits = critical_limits(
        X, count, kind=options.limit_type, alpha=alpha, gamma=options.gamma, scale=scale
    )
    extreme, outlier = limits.excess(X)
    verdicts = RowVerdicts.of(outlier > 1, extreme > 1, extreme, "beyond the critical limits")
    return MethodResult(verdicts, table, limits)


def _ogk(
    model: Model, table: Variables | None, options: MethodOptions, alpha: float
) -> MethodResult:
    variables = _few_variables(model, table)
    fit = ogk(variables.values, scale=options.ogk_scale, cutoff=options.ogk_cutoff)
    p_values = _tail(fit.squared_distances, len(variables.names))
    outlier = ~fit.kept & (p_values <= discovery_threshold(p_values, alpha))
    score = np.sqrt(fit.squared_distances)
    verdicts = RowVerdicts.of(outlier, ~fit.kept, score, "far from the OGK centre")
    return MethodResult(verdicts, variables, fit)


def _tail(squares: np.ndarray, degrees: int) -> np.ndarray:
    """χ² tail probabilities, with the median distance put at the median."""
    return chdtrc(degrees, squares * chdtri(degrees, 0.5) / np.median(squares))


def _mcd(
    model: Model, table: Variables | None, options: MethodOptions, alpha: float
) -> MethodResult:
    numbers = table.numbers() if table else None
    variables = _few_variables(model, numbers)
    if table and (table.categories or variables is numbers):
        variables = table
    problem = Problem.of(
        variables.values, variables.names, variables.categories, options.mcd_centre
    )
    fit = problem.result(problem.search(options.mcd_support, model.options.seed))
    outlier = fit.p_values <= discovery_threshold(fit.p_values, alpha)
    extreme = fit.p_values <= EXTREME_SHARE_OF_ALPHA * alpha
    verdicts = RowVerdicts.of(outlier, extreme, -np.log10(fit.p_values.clip(1e-300)), "far")
    for row in np.flatnonzero(outlier | extreme):
        shares = fit.contributions[row] / fit.contributions[row].sum()
        largest = np.argsort(-shares)[: np.clip(np.count_nonzero(shares >= _NAMED_SHARE), 1, 3)]
        parts = ", ".join(f"{shares[n]:.0%} from {variables.names[n]}" for n in largest)
        verdicts.reasons[row] = f"far from the MCD centre: {parts}"
    return MethodResult(verdicts, variables, fit)


def _search(
    model: Model, table: Variables | None, options: MethodOptions, alpha: float
) -> MethodResult:
    variables = _few_variables(model, table)
    fit = forward_search(variables.values)
    outlier = np.isin(np.arange(len(model.support)), fit.outliers)
    score = np.sqrt(fit.squared_distances)
    verdicts = RowVerdicts.of(outlier, outlier, score, "left out by the forward search")
    return MethodResult(verdicts, variables, fit)


def _tls(
    model: Model, table: Variables | None, options: MethodOptions, alpha: float
) -> MethodResult:
    assert table and options.response
    at = table.names.index(options.response)
    A, b = np.delete(table.values, at, axis=1), table.values[:, at]
    fit = tls_influence(A, b, intercept=options.intercept, weights=options.tls_weights)
    size, reason = np.abs(fit.indices) * np.sqrt(len(b)), f"sways the TLS fit of {options.response}"
    verdicts = RowVerdicts.of(size > _TLS_OUTLIER, size > _TLS_EXTREME, np.abs(fit.indices), reason)
    return MethodResult(verdicts, table, fit)
