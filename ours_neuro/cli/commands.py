"""The subcommands and their flags. ``handlers.py`` has what each of them does."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ours_neuro import __version__
from ours_neuro.cli import flags, handlers
from ours_neuro.options import DesignOptions, InputOptions, Settings


class Command(NamedTuple):
    """A subcommand: its line in ``--help``, the function that adds its flags, and its work."""

    summary: str
    add_flags: Callable[[argparse.ArgumentParser], None]
    run: Callable[[argparse.Namespace, Settings], None]


def build_parser() -> flags.Parser:
    """Return the parser of all the subcommands. The BIDS App has its own."""
    parser = flags.Parser(
        "ours-neuro",
        description="Find bad or unusual brain scans with split-half PCA.",
        epilog="As a BIDS App: ours-neuro BIDS_DIR OUT_DIR {participant,group} [--help]",
    )
    parser.add_argument("--version", action="version", version=f"ours-neuro {__version__}")
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        subparser = subparsers.add_parser(name, help=command.summary, description=command.summary)
        subparser.set_defaults(run=command.run)
        command.add_flags(subparser)
    return parser


def _add_inputs(parser: argparse.ArgumentParser, help: str) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help=help)


def _add_map_reading_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags of every subcommand that reads a cohort of maps."""
    flags.add_image_flags(parser)
    flags.add_option(parser, InputOptions, "volume")
    flags.add_option(parser, InputOptions, "pool")


def _images_flags(parser: argparse.ArgumentParser) -> None:
    _add_inputs(parser, "files, a folder, a glob, a text list or a 4D stack")
    flags.add_output_folder(parser)
    flags.add_design_flags(parser)
    flags.add_method_flags(parser)
    _add_map_reading_flags(parser)
    flags.add_option(parser, InputOptions, "mesh")
    flags.add_fit_flags(parser)
    flags.add_verdict_flags(parser)
    flags.add_run_flags(parser)


def _connectomes_flags(parser: argparse.ArgumentParser) -> None:
    _add_inputs(parser, "square matrices or parcel time series: files, a folder, a glob or a list")
    flags.add_option(parser, InputOptions, "skip_bad_files")
    flags.add_output_folder(parser)
    flags.add_design_flags(parser)
    flags.add_connectome_flags(parser)
    flags.add_option(parser, InputOptions, "pool")
    flags.add_fit_flags(parser)
    flags.add_verdict_flags(parser)
    flags.add_run_flags(parser)


def _table_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "inputs",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="TSV, CSV, xlsx, or FreeSurfer's or MRIQC's files per scan; several are combined",
    )
    parser.add_argument(
        "--columns",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME",
        help="names or patterns (default: all numeric)",
    )
    flags.add_column_flags(parser)
    flags.add_output_folder(parser)
    flags.add_design_flags(parser)
    flags.add_table_flags(parser)
    flags.add_method_flags(parser)
    flags.add_fit_flags(parser, scale="robust")
    flags.add_verdict_flags(parser)
    flags.add_run_flags(parser)


def _volumes_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "bold", type=Path, metavar="BOLD", help="a 4D image, CIFTI, GIFTI or parcel time series"
    )
    flags.add_option(parser, InputOptions, "mask", help="default: the bright voxels that vary")
    flags.add_option(parser, InputOptions, "resample", help="bring the mask to the run's grid")
    flags.add_option(parser, InputOptions, "rows")
    flags.add_output_folder(parser)
    flags.add_option(parser, InputOptions, "mesh")
    flags.add_fit_flags(parser, scale="robust")
    flags.add_verdict_flags(parser)
    flags.add_run_flags(parser)


def _apply_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", type=Path, metavar="MODEL", help="a model.npz")
    _add_inputs(parser, "maps or tables, as the model's")
    flags.add_output_folder(parser)
    flags.add_design_flags(parser)
    flags.add_table_flags(parser)
    flags.add_connectome_flags(parser)
    _add_map_reading_flags(parser)
    flags.add_verdict_flags(parser)
    flags.add_run_flags(parser)


def _review_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("out_dir", type=Path, metavar="OUT", help="an earlier run's folder")
    parser.add_argument(
        "--ratings",
        type=Path,
        metavar="FILE",
        help="the report's export, from which the unrated rows' priority is learnt",
    )
    parser.add_argument(
        "--poor-if",
        action="append",
        default=[],
        metavar="LIMIT",
        help="which ratings are poor, if they are on a scale of your own, as 'score>=3'",
    )
    parser.add_argument(
        "--show",
        nargs="+",
        action="extend",
        default=[],
        metavar="ID",
        help="scans that get a card, for which their files are read",
    )
    flags.add_covariate_flags(parser)
    flags.add_dry_run_flag(parser)
    flags.add_verdict_flags(parser)


def _influence_flags(parser: argparse.ArgumentParser) -> None:
    _add_inputs(parser, "all the maps, as for images")
    flags.add_output_folder(parser)
    flags.add_option(parser, InputOptions, "exclude")
    flags.add_covariate_flags(parser)
    parser.add_argument(
        "--effect", metavar="COLUMN", help="the covariate to test (default: the mean)"
    )
    parser.add_argument(
        "--levels",
        nargs=2,
        metavar=("FIRST", "SECOND"),
        help="the two levels of --effect to compare, the first minus the second",
    )
    flags.add_option(parser, DesignOptions, "adjust", help="the other covariates")
    flags.add_report_flags(parser)
    flags.add_run_flags(parser, maps=False)
    _add_map_reading_flags(parser)


def _people_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folders", nargs="+", type=Path, metavar="OUT", help="earlier runs' folders"
    )
    flags.add_output_folder(parser)
    flags.add_report_flags(parser)


def _demo_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "out_dir",
        type=Path,
        nargs="?",
        default="demo-output",
        metavar="OUT",
        help="default: demo-output",
    )
    flags.add_fit_flags(parser)
    flags.add_verdict_flags(parser)
    flags.add_run_flags(parser)


COMMANDS = {
    "images": Command(
        "Analyse a cohort of maps, one observation per map.", _images_flags, handlers.images
    ),
    "connectomes": Command(
        "Analyse connectivity, one observation per file.", _connectomes_flags, handlers.connectomes
    ),
    "table": Command(
        "Analyse tables of measures, one observation per row.", _table_flags, handlers.table
    ),
    "volumes": Command("Find bad frames within a BOLD run.", _volumes_flags, handlers.volumes),
    "apply": Command(
        "Judge new observations against a saved cohort.", _apply_flags, handlers.apply
    ),
    "review": Command(
        "Set new thresholds and redo the report, without the inputs.",
        _review_flags,
        handlers.review,
    ),
    "influence": Command(
        "Say what exclusions, and each scan, do to the group's t-map.",
        _influence_flags,
        handlers.influence,
    ),
    "people": Command(
        "Join separate analyses into one table and page, by person.", _people_flags, handlers.people
    ),
    "demo": Command(
        "Simulate a cohort with known faults, and say which were found.", _demo_flags, handlers.demo
    ),
}
