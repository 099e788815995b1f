"""An option is declared once, and reaches every way of running the product."""

import inspect
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest

from ours_neuro import SplitHalfDetector, interfaces, options
from ours_neuro.analysis import review
from ours_neuro.analysis.participant import settings_for_run
from ours_neuro.cli import bids, commands, flags
from ours_neuro.declaration import option, options_in
from ours_neuro.errors import UsageError
from ours_neuro.interfaces.specs import options_of, spec_for
from ours_neuro.outputs.model_file import Schema, load_model_file, save_model_file

OF_THE_MACHINE = (options.Resources, options.ClusterOptions)  # Nipype's plugins stand in for them
OF_THE_ANALYSIS = (
    options.InputOptions,
    options.TableOptions,
    options.DesignOptions,
    options.FitOptions,
    options.VerdictOptions,
    options.MethodOptions,
    options.OutputOptions,
    options.FeatureOptions,
    options.MotionOptions,
)


def declared_in(*groups):
    return [declared for group in groups for declared in options_in(group).values()]


def changed(group):
    """Return the group with every option away from its default."""
    values = {}
    for name, declared in options_in(group).items():
        if declared.choices:
            value = declared.choices[-1]
        elif declared.value_type is bool:
            value = not declared.default
        elif declared.value_type is float:
            value = 0.625
        else:
            value = declared.value_type("7")
        values[name] = (value,) if declared.is_list else value
    if group is options.VerdictOptions:
        values["flag_if"] = ("fd>1",)
    return group(**values)


def test_every_option_has_its_flag_in_a_command():
    (subparsers,) = commands.build_parser()._subparsers._group_actions
    offered = set()
    for parser in bids.build_parser(), *subparsers.choices.values():
        offered |= set(parser._option_string_actions)
    wanted = {declared.flag for declared in declared_in(*OF_THE_ANALYSIS, *OF_THE_MACHINE)} - {None}
    assert wanted - offered == set()


def test_every_option_is_a_trait_of_an_interface():
    offered = {"methods"}  # each method has an interface of its own
    for name in interfaces.__all__:
        offered |= set(getattr(interfaces, name).input_spec().trait_names())
    assert {declared.name for declared in declared_in(*OF_THE_ANALYSIS)} - offered == set()


def test_the_estimator_takes_the_options_of_the_fit_and_the_verdicts():
    offered = set(inspect.signature(SplitHalfDetector).parameters)
    # It has random_state, only the default rule can predict, and it chooses its own solver.
    offered |= {"seed", "rule", "solver"}
    wanted = {declared.name for declared in declared_in(options.FitOptions, options.VerdictOptions)}
    assert wanted - offered == set()


def test_every_saved_option_comes_back(tmp_path):
    X = np.random.default_rng(0).normal(size=(20, 4))
    results = SplitHalfDetector(n_splits=4).fit(X)._outcome.results
    results = replace(
        results,
        model=replace(results.model, options=changed(options.FitOptions)),
        methods=changed(options.MethodOptions),
    )
    loaded = load_model_file(save_model_file(tmp_path / "model.npz", results))
    assert loaded.model.options == results.model.options
    assert loaded.methods == results.methods


def test_a_run_gets_every_option_that_is_not_for_the_cohort_alone():
    given = options.Settings(
        inputs=changed(options.InputOptions),
        fit=changed(options.FitOptions),
        verdict=changed(options.VerdictOptions),
    )
    of_run = settings_for_run(given, Path("brain_mask.nii"))
    special = {"mask": Path("brain_mask.nii"), "within": given.inputs.mask, "scale": "robust"}
    offered = interfaces.VolumeOutliers.input_spec().trait_names()
    for group in "inputs", "fit", "verdict":
        for name, declared in options_in(getattr(given, group)).items():
            passed_on = getattr(getattr(given, group), name)
            expected = declared.default if declared.cohort_only else passed_on
            assert getattr(getattr(of_run, group), name) == special.get(name, expected)
            assert declared.cohort_only or name in offered


@dataclass(frozen=True)
class MoreFitOptions(options.FitOptions):
    taper: str = option("hann", "the window (default: {default})", choices=("hann", "none"))
    cut_offs: tuple[float, ...] = option((), "in Hz")


def test_one_declaration_gives_the_flag_the_trait_the_saved_key_and_the_check():
    wanted = MoreFitOptions(taper="none", cut_offs=(0.1, 0.2))

    parser = flags.Parser()
    flags.add_options(parser, MoreFitOptions)
    arguments = parser.parse_args(["--taper", "none", "--cut-offs", "0.1", "0.2"])
    assert flags.options_from(arguments, MoreFitOptions) == wanted
    assert "the window (default: hann)" in parser.format_help()

    inputs = spec_for(MoreFitOptions)(taper="none", cut_offs=[0.1, 0.2])
    assert options_of(inputs, MoreFitOptions) == wanted

    schema = Schema.of_options(MoreFitOptions)
    assert schema.read(schema.write(wanted)) == wanted

    with pytest.raises(UsageError, match="taper must be one of hann, none"):
        MoreFitOptions(taper="hamming")


def test_a_field_that_its_schema_lacks_is_refused():
    with pytest.raises(TypeError, match="differ in: alpha, atlas, flag_if"):
        Schema(options.VerdictOptions, rule="rule")


def test_review_remembers_every_option_of_the_verdicts(tmp_path, monkeypatch):
    @dataclass(frozen=True)
    class MoreVerdictOptions(options.VerdictOptions):
        cut_offs: tuple[float, ...] = option((), "in Hz")

    monkeypatch.setattr(review, "VerdictOptions", MoreVerdictOptions)
    X = np.random.default_rng(0).normal(size=(20, 4))
    SplitHalfDetector(n_splits=4).fit(X).write_derivatives(tmp_path, report=False)
    settings = options.Settings(output=options.OutputOptions(report=False))
    changes = {"alpha": 0.2, "flag_if": ("od>9",), "cut_offs": (0.1, 0.2)}
    review.plan_review(tmp_path, changes, settings, ratings=None, show=()).run(tmp_path)
    outcome = review.reopen(tmp_path / "group/model.npz", {}, settings)
    assert outcome.rule.options == MoreVerdictOptions(**changes)


def test_the_trait_of_the_exclusions_takes_one_file_or_several():
    for given, paths in (__file__, (Path(__file__),)), ([__file__] * 2, (Path(__file__),) * 2):
        inputs = interfaces.StackImages(exclude=given).inputs
        assert options_of(inputs, options.InputOptions).exclude == paths
