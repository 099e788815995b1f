"""Turn the declared options into flags, and the parsed flags back into options."""

import argparse
import shlex
import sys
from collections.abc import Collection
from pathlib import Path
from typing import Any, NoReturn

from ours_neuro import options
from ours_neuro.declaration import Option, Options, options_in
from ours_neuro.errors import UsageError

# A parser, or one of its groups of flags.
Container = argparse._ActionsContainer

_SHORT_FLAGS = {"--work-dir": "-w"}
_AS_THE_FILES_SHOW = "The default is what the files show."
_TABLE_LAYOUT = ("observation", "combine")


class _StoreOnce(argparse.Action):
    """Stores the value of a flag, and refuses another value, which would drop the first."""

    def __call__(
        self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None
    ) -> None:
        first = vars(namespace).setdefault("first_values", {}).setdefault(self.dest, values)
        if values != first:
            parser.error(f"{option_string} is given twice, with {first} and {values}. Give one.")
        setattr(namespace, self.dest, values)


class Parser(argparse.ArgumentParser):
    """A parser that raises our own error, and takes no abbreviated or contradictory flags."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        # Abbreviations would break whenever a flag is added.
        kwargs["allow_abbrev"] = False
        super().__init__(*args, **kwargs)
        self.register("action", None, _StoreOnce)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}\nSee `{self.prog} --help`.")


def add_option(container: Container, group: type, name: str, help: str | None = None) -> None:
    """Add the flag of one declared option. ``help`` replaces its words for this command."""
    declared = options_in(group)[name]
    assert declared.flag, f"{name} is declared to have no flag"
    spellings = [declared.flag]
    if declared.flag in _SHORT_FLAGS:
        spellings.insert(0, _SHORT_FLAGS[declared.flag])

    if help is None:
        turns_off = declared.default is True
        help = f"do not {declared.help}" if turns_off else declared.help
    container.add_argument(*spellings, dest=name, help=help, **_how_to_parse(declared))


def add_options(container: Container, group: type, but: Collection[str] = ()) -> None:
    """Add the flags of all the options in a group, except those named in ``but``."""
    for name, declared in options_in(group).items():
        if declared.flag and name not in but:
            add_option(container, group, name)


def _how_to_parse(declared: Option) -> dict[str, Any]:
    """Return the arguments of ``add_argument`` that follow from an option's type."""
    if declared.value_type is bool:
        return {"action": "store_false" if declared.default else "store_true"}

    arguments: dict[str, Any] = {
        "type": declared.parse or declared.value_type,
        "choices": declared.choices or None,
        "metavar": declared.metavar,
    }
    if declared.one_per_flag:
        arguments["action"] = "append"
    elif declared.is_list:
        arguments["action"] = "extend"
        arguments["nargs"] = "+"
    return arguments


def add_output_folder(parser: argparse.ArgumentParser) -> None:
    """Add -o, and --dry-run, which makes it unnecessary."""
    parser.add_argument(
        "-o",
        "--out",
        "--output",
        dest="out_dir",
        type=Path,
        metavar="OUT",
        help="folder for the results",
    )
    add_dry_run_flag(parser)


def add_dry_run_flag(parser: argparse.ArgumentParser) -> None:
    """Add --dry-run."""
    parser.add_argument(
        "--dry-run", action="store_true", help="say how the inputs would be read, and write nothing"
    )


def add_image_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say which voxels and files of a cohort of maps are used."""
    group = parser.add_argument_group("images")
    for name in "mask", "resample", "skip_bad_files":
        add_option(group, options.InputOptions, name)


def add_connectome_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how matrices and parcel time series are read."""
    group = parser.add_argument_group("layout of connectomes", _AS_THE_FILES_SHOW)
    for name in "rows", "values", "matrix":
        add_option(group, options.InputOptions, name)


def add_table_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how tables are laid out."""
    group = parser.add_argument_group("layout of tables", _AS_THE_FILES_SHOW)
    group.add_argument("--id-column", metavar="NAME", help="the column of ids")
    for name in _TABLE_LAYOUT:
        add_option(group, options.TableOptions, name)


def add_column_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say what a table's columns hold."""
    group = parser.add_argument_group("kinds of column", "Each takes names or patterns.")
    add_options(group, options.TableOptions, but=_TABLE_LAYOUT)


def add_covariate_flags(container: Container) -> None:
    """Add the flags that name the table of covariates and its column of ids."""
    for name in "covariates", "covariates_id":
        add_option(container, options.DesignOptions, name)


def add_design_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags of the study design, and --exclude."""
    group = parser.add_argument_group("study design")
    add_option(group, options.InputOptions, "exclude")
    add_options(group, options.DesignOptions)


def add_fit_flags(parser: argparse.ArgumentParser, scale: str = options.FitOptions.scale) -> None:
    """Add the flags of the split-half PCA. ``scale`` is this command's default for --scale."""
    add_options(parser.add_argument_group("split-half PCA"), options.FitOptions)
    parser.set_defaults(scale=scale)


def add_verdict_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags of the rule, and those of the report that shows its verdicts."""
    add_options(parser.add_argument_group("verdicts"), options.VerdictOptions)
    add_report_flags(parser)
    add_option(parser, options.OutputOptions, "viewer")
    add_option(parser, options.OutputOptions, "links")


def add_report_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags of the report and the log."""
    add_option(parser, options.OutputOptions, "report")
    parser.add_argument(
        "-v", "--verbose", action="store_true", help="log each stage, and give more detail"
    )


def add_method_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags of the second opinions."""
    add_options(parser.add_argument_group("second opinions"), options.MethodOptions)


def add_run_flags(parser: argparse.ArgumentParser, maps: bool = True) -> None:
    """Add the flags for cores, memory and clusters, and --maps if the command writes any."""
    running = parser.add_argument_group("running")
    if maps:
        add_option(running, options.OutputOptions, "maps")
    add_options(running, options.Resources)
    add_options(parser.add_argument_group("clusters"), options.ClusterOptions)


def given_options(arguments: argparse.Namespace, group: type) -> dict[str, Any]:
    """Return the values of those options of a group whose flags this command line has."""
    values = {}
    for name in options_in(group):
        value = getattr(arguments, name, None)
        if isinstance(value, list):
            values[name] = tuple(value)
        elif value is not None:
            values[name] = value
    return values


def options_from(arguments: argparse.Namespace, group: type[Options], **fixed: Any) -> Options:
    """Return a group of options from the parsed flags. What was not given keeps its default."""
    return group(**given_options(arguments, group) | fixed)


def settings_from(arguments: argparse.Namespace) -> options.Settings:
    """Return all the options of a run from the parsed flags."""
    return options.Settings(
        inputs=options_from(arguments, options.InputOptions),
        design=options_from(arguments, options.DesignOptions),
        fit=options_from(arguments, options.FitOptions),
        verdict=options_from(arguments, options.VerdictOptions),
        output=options_from(arguments, options.OutputOptions),
        resources=options_from(arguments, options.Resources, progress=sys.stderr.isatty()),
        methods=options_from(arguments, options.MethodOptions),
        motion=options_from(arguments, options.MotionOptions),
        command=shlex.join(["ours-neuro", *arguments.words]),
        table=options_from(arguments, options.TableOptions),
    )
