"""The BIDS App's command line: ``ours-neuro BIDS_DIR OUT_DIR {participant,group}``."""

import argparse
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from ours_neuro import __version__
from ours_neuro.cli import flags, help_text
from ours_neuro.cli.summary import (
    print_reading,
    print_warnings,
    printable,
)
from ours_neuro.errors import OursNeuroError, UsageError
from ours_neuro.log import is_verbose
from ours_neuro.options import FeatureOptions, InputOptions, MotionOptions, Settings

if TYPE_CHECKING:
    from ours_neuro.analysis.bids import Plan
    from ours_neuro.inputs.bids.tree import Filters
    from ours_neuro.workflows.plugins import Plugin

# Each filter's flag, and the BIDS entity that it selects by.
_FILTERS = {
    "participant-label": "sub",
    "session-label": "ses",
    "task": "task",
    "space": "space",
    "cohort": "cohort",
    "res": "res",
    "suffix": "suffix",
    "desc": "desc",
}
_ALL_SUFFIXES = ", or all for every analysis that the dataset allows"
_EXAMPLES = {
    "see what would be analysed": "fmriprep/ qc group --dry-run",
    "check a whole study, and then open qc/index.html": "fmriprep/ qc group --suffix all",
    "check only its BOLD runs": "fmriprep/ qc group",
    "check its normalised anatomy": "fmriprep/ qc group --suffix T1w --space MNI152NLin2009cAsym",
    "do one person's share, as a job": "fmriprep/ qc participant --participant-label 01",
}


def build_parser() -> flags.Parser:
    """Return the parser of the BIDS App."""
    parser = flags.Parser("ours-neuro")
    help_text.lead_with_examples(
        parser,
        usage="bids_dir out_dir {participant,group} [FLAGS]",
        about=f"Find bad or unusual scans in BIDS derivatives. {help_text.VERDICTS}",
        examples=_EXAMPLES,
    )
    parser.set_defaults(run=_run)
    parser.add_argument("bids_dir", type=Path, help="fMRIPrep's output, or a dataset of maps")
    parser.add_argument("out_dir", type=Path, help="folder for the results")
    parser.add_argument(
        "analysis_level", choices=("participant", "group"), help="features per run, or verdicts"
    )
    parser.add_argument("--version", action="version", version=f"ours-neuro {__version__}")
    parser.add_argument(
        "--dry-run", action="store_true", help="say what would be done, and write nothing"
    )
    parser.add_argument(
        "--use-plugin", type=Path, metavar="FILE", help="YAML with Nipype's plugin and plugin_args"
    )
    _add_filter_flags(parser)
    flags.add_options(parser.add_argument_group("BOLD features"), FeatureOptions)
    flags.add_option(parser.add_argument_group("motion"), MotionOptions, "fd_threshold")
    flags.add_image_flags(parser)
    flags.add_option(parser, InputOptions, "mesh")
    flags.add_connectome_flags(parser)
    flags.add_design_flags(parser)
    flags.add_fit_flags(parser)
    flags.add_verdict_flags(parser)
    flags.add_run_flags(parser)
    help_text.lead_with_everyday_flags(parser)
    return parser


def _add_filter_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each entity by which files can be chosen."""
    group = parser.add_argument_group("filters")
    for flag, entity in _FILTERS.items():
        spellings = [f"--{flag}"]
        if "-" in flag:  # BIDS Apps spell these flags in both ways
            spellings.append(f"--{flag.replace('-', '_')}")
        group.add_argument(
            *spellings,
            dest=entity,
            nargs="+",
            action="extend",
            metavar="LABEL",
            help=f"only these values of {entity}" + (_ALL_SUFFIXES if entity == "suffix" else ""),
        )
    group.add_argument(
        "--bids-filter-file", type=Path, metavar="FILE", help="JSON of entities and their values"
    )


def _run(arguments: argparse.Namespace, settings: Settings) -> None:
    """Plan the level that was asked for, and run it unless this is a dry run."""
    from ours_neuro.analysis.bids import plan_level

    plan = plan_level(
        dataset=arguments.bids_dir.resolve(),
        out_dir=arguments.out_dir.resolve(),
        level=arguments.analysis_level,
        filters=_filters_from(arguments),
        features=flags.options_from(arguments, FeatureOptions),
        settings=settings,
    )
    if arguments.use_plugin or not arguments.dry_run:
        _require_nipype()
    plugin = None
    if arguments.use_plugin:
        from ours_neuro.workflows.plugins import read_plugin

        plugin = read_plugin(arguments.use_plugin, plan)

    print(f"{len(plan.runs.work)} BOLD run(s) to process, and {len(plan.analyses)} analyses.")
    if plan.is_whole or not plan.analyses or arguments.dry_run:
        _print_notes(plan)
    if arguments.dry_run:
        _print_plan(plan)
    else:
        _carry_out(plan, plugin)


def _filters_from(arguments: argparse.Namespace) -> "Filters":
    """Return the wanted labels of each entity. A flag overrules the filter file."""
    from ours_neuro.inputs.bids.tree import read_filter_file

    filters = {}
    if arguments.bids_filter_file:
        filters = read_filter_file(arguments.bids_filter_file, arguments.suffix or ())
    for entity in _FILTERS.values():
        labels = getattr(arguments, entity)
        if labels:
            # The label "none" chooses the files that lack this entity.
            filters[entity] = [
                None if label == "none" else label.removeprefix(f"{entity}-") for label in labels
            ]
    return filters


def _print_notes(plan: "Plan") -> None:
    for note in plan.notes:
        print(printable(note), flush=True)


def _print_plan(plan: "Plan") -> None:
    """List the runs and analyses, and raise any error that they are already known to end in."""
    from ours_neuro.analysis.bids import plan_analysis

    print_warnings(plan.warnings + plan.runs.warnings())
    for run in plan.runs.work:
        print(f"  {run.bold}")
    if plan.inventory and plan.inventory.confounds:
        print(f"  {len(plan.inventory.confounds)} tables of motion")
    for analysis in plan.analyses:
        entities = " ".join(f"{key}-{label}" for key, label in analysis.entities.items())
        print(f"  {len(analysis.files)} maps: {entities}")
        job = plan_analysis(analysis, plan)
        if job:
            print_reading(job, in_full=True)
            job.check()
    _raise_failures(plan.failures)


def _carry_out(plan: "Plan", plugin: "Plugin | None") -> None:
    """Process the runs, then the analyses, and print the findings."""
    from ours_neuro.cli.study_summary import print_results, print_runs
    from ours_neuro.workflows.app import App

    sys.stdout.flush()  # so that a log has the plan before the progress
    is_submitted = plugin is not None and plugin.only_submits
    with App.started(plan, plugin) as app:
        plan = app.process_runs()
        print_warnings(plan.warnings)
        if plan.inventory is None:
            print_warnings(plan.runs.warnings())
            print_runs([] if is_submitted else list(plan.runs.maps), plan.out_dir)
            return
        outcomes, failures = app.check_group(plan)

    for outcome in [] if plan.is_whole else outcomes:
        print(printable(outcome.results.reading.sentence(with_details=is_verbose())))
    if not plan.analyses or (not is_submitted and (outcomes or plan.is_whole)):
        print_results(outcomes, plan.out_dir, plan.settings, already_said=plan.warnings)
    if outcomes and not plan.is_whole:
        _print_notes(plan)
    _raise_failures(failures)


def _raise_failures(failures: Mapping[str, OursNeuroError]) -> None:
    """Raise one error that names every analysis that failed, with the exit code of the first."""
    messages = [
        f"the analysis {name} failed: {error}" if name else str(error)
        for name, error in failures.items()
    ]
    for error in failures.values():
        raise type(error)("\n".join(messages))


def _require_nipype() -> None:
    """Refuse a system on which Nipype cannot be imported, as it needs the ``pwd`` module."""
    try:
        import pwd  # noqa: F401
    except ImportError:
        raise UsageError(
            "The BIDS App runs on Nipype, which does not run on Windows. Use the container or WSL, "
            "or give the files to `ours-neuro images`, `volumes` or `connectomes`, which run here."
        ) from None
