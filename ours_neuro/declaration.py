"""Declare an option once, as a field of a dataclass in ``options.py``.

The command-line flag, the Nipype trait, the check of its choices and its way to each BOLD run
are all derived from that declaration. This module imports nothing heavy, so that ``--help`` is
instant.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

from ours_neuro.errors import UsageError

Options = TypeVar("Options")


@dataclass(frozen=True)
class Option:
    """One option, with all that is needed to offer it to users.

    Attributes
    ----------
    name
        The dataclass field, which is also the name of the Nipype trait and of the saved key.
    value_type
        The type of one value: bool, int, float, str or Path.
    is_list
        Whether it takes several values, which it holds as a tuple.
    flag
        The command-line flag, or None if only programs set this option.

    The other attributes are the arguments of ``option``.
    """

    name: str
    value_type: type
    is_list: bool
    default: Any
    help: str
    flag: str | None
    metavar: str | None
    choices: Sequence[str]
    parse: Callable[[str], Any] | None
    one_per_flag: bool
    cohort_only: bool


def option(
    default: Any,
    help: str,
    *,
    flag: str | None = "",
    metavar: str | None = None,
    choices: Sequence[str] = (),
    parse: Callable[[str], Any] | None = None,
    one_per_flag: bool = False,
    cohort_only: bool = False,
) -> Any:
    """Return the dataclass field for an option. The field's annotation gives its type.

    Parameters
    ----------
    default
        The value where the user gives none.
    help
        The words for ``--help`` and for the trait. ``{default}`` stands for the default.
    flag
        The flag, if it is not the field's name with hyphens. None gives it no flag.
    metavar
        The placeholder for its value in ``--help``.
    choices
        The allowed values, if only a few are.
    parse
        Turns the flag's text into a value, if the field's type cannot.
    one_per_flag
        Whether the flag of a list takes one value at a time, and is repeated for more.
    cohort_only
        Whether the BIDS App keeps it from the analyses of single BOLD runs.
    """
    declared = {
        "help": help.format(default=default),
        "flag": flag,
        "metavar": metavar,
        "choices": choices,
        "parse": parse,
        "one_per_flag": one_per_flag,
        "cohort_only": cohort_only,
    }
    return field(default=default, metadata=declared)


def options_in(group: Any) -> dict[str, Option]:
    """Return the options of one of the dataclasses in ``options.py``, by name and in order."""
    options = {}
    for declared in fields(group):
        # Both ``Path | None`` and ``tuple[Path, ...]`` name the type of one value first.
        value_type: Any = next(iter(get_args(declared.type)), declared.type)
        details = dict(declared.metadata)
        if details["flag"] == "":
            details["flag"] = "--" + declared.name.replace("_", "-")
        options[declared.name] = Option(
            name=declared.name,
            value_type=value_type,
            is_list=get_origin(declared.type) is tuple,
            default=declared.default,
            **details,
        )
    return options


def for_one_run(options: Options) -> Options:
    """Return a copy in which the options that concern only a cohort have their defaults."""
    defaults = {
        name: declared.default
        for name, declared in options_in(options).items()
        if declared.cohort_only
    }
    return replace(options, **defaults)  # type: ignore[type-var]


def files_named_in(*groups: Any) -> list[Path]:
    """Return the files that the options of these groups name."""
    paths: list[Path] = []
    for group in groups:
        for name, declared in options_in(group).items():
            value = getattr(group, name)
            if declared.value_type is Path and value:
                paths += value if declared.is_list else [value]
    return paths


def require(holds: bool, name: str, allowed: str, value: object) -> None:
    """Refuse an option unless the condition holds, naming it, what is allowed and what came."""
    if not holds:
        raise UsageError(f"{name} must be {allowed}; got {value!r}.")


def require_choice(name: str, value: str, choices: Sequence[str]) -> None:
    """Refuse an option whose value is none of the choices."""
    require(value in choices, name, "one of " + ", ".join(choices), value)


def require_declared_choices(options: Any) -> None:
    """Refuse any of these options whose value is none of its declared choices."""
    for name, declared in options_in(options).items():
        value = getattr(options, name)
        is_unset = value is None and declared.default is None
        if not declared.choices or is_unset:
            continue
        for chosen in value if declared.is_list else [value]:
            require_choice(name, chosen, declared.choices)
