"""Turn the declared options into Nipype traits, and the traits' values back into options."""

from collections.abc import Collection
from dataclasses import fields
from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, File, InputMultiObject, isdefined, traits

from ours_neuro import options
from ours_neuro.declaration import Options, options_in

_TRAIT_TYPES = {bool: traits.Bool, int: traits.Int, float: traits.Float, str: traits.Str}


def trait_for(group: type, name: str, **metadata: Any) -> Any:
    """Return the trait of one declared option. ``metadata`` may give it another ``desc``."""
    declared = options_in(group)[name]
    metadata.setdefault("desc", declared.help)

    def one_value(**keywords: Any) -> Any:
        """Return the trait of the option's value, or of one item if the option is a list."""
        if declared.choices:
            return traits.Enum(*declared.choices, **keywords)
        if declared.value_type is Path:
            return File(exists=True, **keywords)
        return _TRAIT_TYPES[declared.value_type](**keywords)

    if declared.one_per_flag and declared.value_type is Path:  # one file needs no list around it
        return InputMultiObject(one_value(), **metadata)
    if declared.is_list:
        return traits.List(one_value(), **metadata)
    return one_value(**metadata)


def spec_for(group: type, names: Collection[str] | None = None) -> Any:
    """Return a base class for input specs, with a trait for each option or for the named ones."""
    namespace = {name: trait_for(group, name) for name in names or options_in(group)}
    return type(f"{group.__name__}Spec", (BaseInterfaceInputSpec,), namespace)


def given(inputs: Any, name: str) -> Any:
    """Return a trait's value, or None if it is unset or the interface has no such trait."""
    value = getattr(inputs, name, None)
    return value if isdefined(value) else None


def given_path(inputs: Any, name: str) -> Path | None:
    """Return a trait's value as a path, or None if it has none."""
    value = given(inputs, name)
    return Path(value) if value else None


def options_of(inputs: Any, group: type[Options]) -> Options:
    """Return a group of options from an interface's inputs. An unset one keeps its default."""
    values = {}
    for name, declared in options_in(group).items():
        value = given(inputs, name)
        if value is None:
            continue
        convert = declared.value_type
        values[name] = tuple(map(convert, value)) if declared.is_list else convert(value)
    return group(**values)


def settings_of(inputs: Any) -> options.Settings:
    """Return all the options of a run from an interface's inputs."""
    mem_gb = given(inputs, "mem_gb")
    memory = int(mem_gb * 2**30) if mem_gb else None
    return options.Settings(
        inputs=options_of(inputs, options.InputOptions),
        design=options_of(inputs, options.DesignOptions),
        fit=options_of(inputs, options.FitOptions),
        verdict=options_of(inputs, options.VerdictOptions),
        output=options_of(inputs, options.OutputOptions),
        resources=options.Resources(nprocs=given(inputs, "num_threads"), memory=memory),
        command=given(inputs, "command") or "",
        table=options_of(inputs, options.TableOptions),
        motion=options_of(inputs, options.MotionOptions),
    )


def traits_of(*groups: Any) -> dict[str, Any]:
    """Return the values of these groups of options by name, in the form that traits take."""
    values = {}
    for group in groups:
        for field in fields(group):
            value = getattr(group, field.name)
            if value is not None:
                values[field.name] = _as_trait(value)
    return values


def _as_trait(value: Any) -> Any:
    """Return a tuple as a list, and a path as absolute text, since a node works in its folder."""
    if isinstance(value, tuple):
        return [_as_trait(item) for item in value]
    return str(value.absolute()) if isinstance(value, Path) else value


def file_options() -> list[str]:
    """Return the names of the options that name input files."""
    names = []
    for group in options.InputOptions, options.DesignOptions, options.FeatureOptions:
        for name, declared in options_in(group).items():
            if declared.value_type is Path:
                names.append(name)
    return names
