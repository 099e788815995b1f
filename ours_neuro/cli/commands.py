"""The subcommands and their flags. ``handlers.py`` has what each of them does."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ours_neuro import __version__
from ours_neuro.cli import flags, handlers, help_text
from ours_neuro.options import DesignOptions, FeatureOptions, InputOptions, MotionOptions, Settings


class Command(NamedTuple):
    """A subcommand.

    Attributes
    ----------
    summary, usage, examples
        The start of its ``--help``; see ``lead_with_examples``.
    add_flags
        Adds its arguments and flags to its parser.
    run
        Does its work.
    """

    summary: str
    usage: str
    examples: dict[str, str]
    add_flags: Callable[[argparse.ArgumentParser], None]
    run: Callable[[argparse.Namespace, Settings], None]


_EXAMPLES = {
    "try it on simulated maps": "demo",
    "check a folder of maps, and then open qc/report.html": "images maps/ -o qc",
    "check a table, such as MRIQC's or FreeSurfer's": "table group_T1w.tsv -o qc",
    "check a study, as a BIDS App": "fmriprep/ qc group",
    "count the decisions that you exported from the report": "review qc",
}


def build_parser() -> flags.Parser:
    """Return the parser of all the subcommands. The BIDS App has its own."""
    parser = flags.Parser(
        "ours-neuro",
        epilog="`ours-neuro COMMAND --help` has each command's examples and flags.\n"
        "The BIDS App's are in `ours-neuro BIDS_DIR OUT_DIR group --help`.",
    )
    parser.add_argument("--version", action="version", version=f"ours-neuro {__version__}")
    subparsers = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        _set_up(subparsers.add_parser(name, help=command.summary), command)

    # This comes last, since argparse would build the subcommands' names from this usage.
    help_text.lead_with_examples(
        parser,
        usage="COMMAND ...\n       %(prog)s BIDS_DIR OUT_DIR {participant,group} ...",
        about=f"Find bad or unusual brain scans with split-half PCA. {help_text.VERDICTS}",
        examples=_EXAMPLES,
    )
    return parser


def _set_up(parser: argparse.ArgumentParser, command: Command) -> None:
    """Give a subcommand's parser its flags, its work and its help."""
    parser.set_defaults(run=command.run)
    command.add_flags(parser)

    gives_verdicts = "--alpha" in parser._option_string_actions
    about = f"{command.summary} {help_text.VERDICTS}" if gives_verdicts else command.summary
    help_text.lead_with_examples(parser, f"{command.usage} [FLAGS]", about, command.examples)
    help_text.lead_with_everyday_flags(parser)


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
    motion = parser.add_argument_group("motion")
    flags.add_options(motion, MotionOptions)
    flags.add_option(motion, FeatureOptions, "tr")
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
        help="scans to show in full, for which their files are read",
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
    flags.add_option(parser, InputOptions, "mesh")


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
        summary="Analyse a cohort of maps, one observation per map.",
        usage="INPUT [INPUT ...] -o OUT",
        examples={
            "check a folder of maps, and then open qc/report.html": "images maps/ -o qc",
            "see how the files would be read": "images 'sub-*/con_0001.nii' --dry-run",
            "take no difference of site or age for a fault": (
                "images maps/ -o qc --covariates participants.tsv --adjust site age"
            ),
        },
        add_flags=_images_flags,
        run=handlers.images,
    ),
    "connectomes": Command(
        summary="Analyse connectivity, one observation per file.",
        usage="INPUT [INPUT ...] -o OUT",
        examples={
            "check a folder of matrices or time series": "connectomes timeseries/ -o qc",
            "judge each site by its own standard": (
                "connectomes fc/ -o qc --covariates participants.tsv --adjust site"
            ),
        },
        add_flags=_connectomes_flags,
        run=handlers.connectomes,
    ),
    "table": Command(
        summary="Analyse tables of measures, one observation per row.",
        usage="FILE [FILE ...] -o OUT",
        examples={
            "check MRIQC's table": "table group_T1w.tsv -o qc",
            "add a fixed limit": "table group_bold.tsv -o qc --flag-if 'fd_mean>0.2'",
            "check some columns of two tables": "table lh.tsv rh.tsv -o qc --columns '*_thickness'",
        },
        add_flags=_table_flags,
        run=handlers.table,
    ),
    "volumes": Command(
        summary="Find bad frames within a BOLD run.",
        usage="BOLD -o OUT",
        examples={
            "find the frames, and write a regressor for each": "volumes bold.nii.gz -o qc",
            "show the head's motion too": "volumes bold.nii.gz -o qc --confounds bold_mcf.par",
        },
        add_flags=_volumes_flags,
        run=handlers.volumes,
    ),
    "apply": Command(
        summary="Judge new observations against a saved cohort.",
        usage="MODEL INPUT [INPUT ...] -o OUT",
        examples={"judge today's scan": "apply qc/group/model.npz sub-101.nii.gz -o qc-new"},
        add_flags=_apply_flags,
        run=handlers.apply,
    ),
    "review": Command(
        summary="Count your decisions or set new thresholds, without the inputs.",
        usage="OUT",
        examples={
            "count qc/decisions.tsv, as the report exported it, in the methods": "review qc",
            "flag fewer": "review qc --alpha 0.01",
            "learn from your ratings what to look at next": "review qc --ratings qc/decisions.tsv",
        },
        add_flags=_review_flags,
        run=handlers.review,
    ),
    "influence": Command(
        summary="Say what exclusions, and each scan, do to the group's t-map.",
        usage="INPUT [INPUT ...] -o OUT",
        examples={
            "test the mean, with and without the excluded scans": (
                "influence maps/ -o qc --exclude qc/decisions.tsv"
            ),
            "see which scans a difference between groups rests on": (
                "influence maps/ -o qc --covariates participants.tsv --effect group"
            ),
        },
        add_flags=_influence_flags,
        run=handlers.influence,
    ),
    "people": Command(
        summary="Join separate analyses into one table and page, by person.",
        usage="OUT [OUT ...] -o OUT",
        examples={"see who is flagged in several": "people qc-anat qc-func -o everyone"},
        add_flags=_people_flags,
        run=handlers.people,
    ),
    "demo": Command(
        summary="Simulate a cohort with known faults, and say which were found.",
        usage="[OUT]",
        examples={"run it, and then open demo-output/report.html": "demo"},
        add_flags=_demo_flags,
        run=handlers.demo,
    ),
}
