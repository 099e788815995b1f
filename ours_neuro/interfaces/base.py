"""What the interfaces share: traits that mirror the options, and the way back to them."""

from dataclasses import fields
from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    Directory,
    File,
    TraitedSpec,
    isdefined,
    traits,
)

from ours_neuro import options as o

_GROUPS = {
    "inputs": o.InputOptions,
    "design": o.DesignOptions,
    "fit": o.FitOptions,
    "verdict": o.VerdictOptions,
    "output": o.OutputOptions,
}
_FILES = ("mask", "exclude", "covariates", "seed_region", "mesh")


class ResourceSpec(BaseInterfaceInputSpec):
    num_threads = traits.Int(
        1, usedefault=True, nohash=True, desc="cores; a Node's n_procs sets it"
    )
    mem_gb = traits.Float(nohash=True, desc="memory budget in GB; default: most of what is free")


class FilesSpec(ResourceSpec):
    in_files = traits.List(File(), mandatory=True, desc="one per observation, or one 4D stack")
    pool = traits.Bool(desc="go on although the files hold different quantities")
    skip_bad_files = traits.Bool(desc="go on without files that cannot be read")
    exclude = File(exists=True, desc="ids to leave out")


class ImageSpec(FilesSpec):
    resample = traits.Bool(desc="bring other grids to the mask's or the commonest")
    volume = traits.Str(desc="the map to take from each file: a number from 0, or an AFNI label")


class FitSpec(ResourceSpec):
    n_splits = traits.Int(desc="number of splits")
    split_fraction = traits.Float(desc="the first half's share")
    n_components = traits.Int(desc="components kept; default: the reproducible ones")
    scale = traits.Enum(*o.SCALES, desc="column scaling")
    solver = traits.Enum(*o.SOLVERS, desc="default: by shape and memory")
    seed = traits.Int(desc="for the splits")


class VerdictSpec(BaseInterfaceInputSpec):
    rule = traits.Enum(*o.RULES, desc="the decision rule")
    alpha = traits.Float(desc="false discovery rate among outliers")


class FolderSpec(TraitedSpec):
    folder = Directory(exists=True, desc="what was written, laid out as in the output dataset")


def given(inputs: Any, name: str) -> Any:
    """A trait's value, or None if it is unset or the interface has no such trait."""
    value = getattr(inputs, name, None)
    return value if isdefined(value) else None


def given_path(inputs: Any, name: str) -> Path | None:
    return Path(value) if (value := given(inputs, name)) else None


def options_of(inputs: Any, kind: type) -> Any:
    def option(name: str, value: Any) -> Any:
        if isinstance(value, list):
            return tuple(option(name, each) for each in value)
        return Path(value) if name in _FILES else value

    values = {field.name: given(inputs, field.name) for field in fields(kind)}
    return kind(**{name: option(name, v) for name, v in values.items() if v is not None})


def settings_of(inputs: Any) -> o.Settings:
    memory = int((given(inputs, "mem_gb") or 0) * 2**30) or None
    resources = o.Resources(given(inputs, "num_threads"), memory)
    groups = {name: options_of(inputs, kind) for name, kind in _GROUPS.items()}
    return o.Settings(**groups, resources=resources, command=given(inputs, "command") or "")


def traits_of(*options: Any) -> dict[str, Any]:
    """The options' values in the form that traits take."""
    values = {field.name: getattr(each, field.name) for each in options for field in fields(each)}
    return {name: _trait(value) for name, value in values.items() if value is not None}


def _trait(value: Any) -> Any:
    if isinstance(value, tuple):
        return list(map(_trait, value))
    return str(value.absolute()) if isinstance(value, Path) else value
