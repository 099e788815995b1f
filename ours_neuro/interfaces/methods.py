"""Interfaces for tables: the default rule, and the second opinions."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, traits

from ours_neuro.analysis.tables import plan_table
from ours_neuro.interfaces.base import (
    FolderSpec,
    Interface,
    ResourceSpec,
)
from ours_neuro.interfaces.specs import (
    given,
    options_of,
    settings_of,
    trait_for,
)
from ours_neuro.options import (
    DesignOptions,
    FitOptions,
    MethodOptions,
    TableOptions,
    VerdictOptions,
)
from ours_neuro.outputs.names import MODEL, OUTLIERS


class _TableInputs(ResourceSpec):
    in_files = traits.List(File(exists=True), mandatory=True, desc="tables, joined on their ids")
    id_column = traits.Str(desc="default: detected")
    columns = traits.List(traits.Str, desc="names or patterns; default: all numeric")
    observation = trait_for(TableOptions, "observation")
    combine = trait_for(TableOptions, "combine")
    categorical = trait_for(TableOptions, "categorical")
    ordinal = trait_for(TableOptions, "ordinal")
    scale = traits.Enum("robust", "none", usedefault=True, desc="column scaling")
    n_components = trait_for(FitOptions, "n_components")
    alpha = trait_for(VerdictOptions, "alpha", desc="significance level")


class _TableOutputs(FolderSpec):
    outliers = File(exists=True, desc="outliers.tsv")
    model = File(exists=True, desc="model.npz, for ApplyModel")


class _Method(Interface):
    """An interface that runs the ``table`` command with the one method that ``_method`` names."""

    output_spec = _TableOutputs
    _method: str

    def _work(self, cwd: Path) -> dict[str, Any]:
        """Analyse the tables, and return the paths of the verdicts and the model."""
        folder = cwd / "out"
        methods = replace(options_of(self.inputs, MethodOptions), methods=(self._method,))
        settings = replace(settings_of(self.inputs), methods=methods)
        paths = [Path(file) for file in self.inputs.in_files]
        columns = given(self.inputs, "columns") or ()
        plan_table(paths, settings, given(self.inputs, "id_column"), columns).run(folder)
        outputs = {"folder": folder, "outliers": OUTLIERS.at(folder), "model": MODEL.at(folder)}
        return {name: str(path) for name, path in outputs.items()}


class _SplitHalfInputs(_TableInputs):
    higher_is_worse = trait_for(TableOptions, "higher_is_worse")
    lower_is_worse = trait_for(TableOptions, "lower_is_worse")
    covariates = trait_for(DesignOptions, "covariates")
    adjust = trait_for(DesignOptions, "adjust")
    person = trait_for(DesignOptions, "person")
    group_by = trait_for(DesignOptions, "group_by")
    flag_if = trait_for(VerdictOptions, "flag_if")
    n_splits = trait_for(FitOptions, "n_splits")
    seed = trait_for(FitOptions, "seed")


class TableOutliers(_Method):
    """Split-half PCA and the default rule, as the ``table`` command runs them.

    Examples
    --------
    >>> result = TableOutliers(in_files=[table], n_splits=20).run()
    >>> Path(result.outputs.model).name
    'model.npz'
    """

    input_spec = _SplitHalfInputs
    _method = "split-half"


class _MCDInputs(_TableInputs):
    mcd_centre = trait_for(MethodOptions, "mcd_centre")
    mcd_support = trait_for(MethodOptions, "mcd_support")


class MCD(_Method):
    """Robust distances by the minimum covariance determinant, also of mixed tables.

    Examples
    --------
    >>> result = MCD(in_files=[table]).run()
    >>> Path(result.outputs.outliers).name
    'outliers.tsv'
    """

    input_spec = _MCDInputs
    _method = "mcd"


class _LimitInputs(_TableInputs):
    limit_type = trait_for(MethodOptions, "limit_type")
    gamma = trait_for(MethodOptions, "gamma")


class CriticalLimits(_Method):
    """Critical limits for PCA's score and orthogonal distances.

    Examples
    --------
    >>> result = CriticalLimits(in_files=[table], limit_type="ddrobust").run()
    >>> Path(result.outputs.outliers).name
    'outliers.tsv'
    """

    input_spec = _LimitInputs
    _method = "limits"


class _OGKInputs(_TableInputs):
    ogk_scale = trait_for(MethodOptions, "ogk_scale")
    ogk_cutoff = trait_for(MethodOptions, "ogk_cutoff")


class OGK(_Method):
    """Robust distances by the orthogonalised Gnanadesikan-Kettenring estimator.

    Examples
    --------
    >>> result = OGK(in_files=[table], ogk_cutoff=0.975).run()
    >>> Path(result.outputs.outliers).name
    'outliers.tsv'
    """

    input_spec = _OGKInputs
    _method = "ogk"


class ForwardSearch(_Method):
    """The forward search.

    Examples
    --------
    >>> result = ForwardSearch(in_files=[table]).run()
    >>> Path(result.outputs.outliers).name
    'outliers.tsv'
    """

    input_spec = _TableInputs
    _method = "forward-search"


class _TLSInputs(_TableInputs):
    response = trait_for(MethodOptions, "response", mandatory=True)
    intercept = trait_for(MethodOptions, "intercept")
    tls_weights = trait_for(MethodOptions, "tls_weights")


class TLSInfluence(_Method):
    """Each row's influence on a total least squares fit.

    Examples
    --------
    >>> result = TLSInfluence(in_files=[table], response="m0").run()
    >>> Path(result.outputs.outliers).name
    'outliers.tsv'
    """

    input_spec = _TLSInputs
    _method = "tls"
