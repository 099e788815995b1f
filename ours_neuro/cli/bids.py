"""The BIDS App."""

import argparse
from pathlib import Path

from ours_neuro import __version__
from ours_neuro.cli import flags
from ours_neuro.cli.summary import print_reading, print_summary, print_warnings, printable
from ours_neuro.errors import UsageError
from ours_neuro.options import FEATURES, FeatureOptions, Settings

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


def build_parser() -> flags.Parser:
    parser = flags.Parser(
        "ours-neuro", description="Find bad or unusual scans in BIDS derivatives."
    )
    parser.set_defaults(run=_run)
    add = parser.add_argument
    add("bids_dir", type=Path, help="fMRIPrep's output, or a dataset of maps")
    add("out_dir", type=Path, help="folder for the results")
    add("analysis_level", choices=("participant", "group"), help="features per run, or verdicts")
    add("--version", action="version", version=f"ours-neuro {__version__}")
    add("--dry-run", action="store_true", help="say what would be done, and write nothing")
    add("--use-plugin", type=Path, metavar="FILE", help="YAML with Nipype's plugin and plugin_args")
    add = parser.add_argument_group("filters").add_argument
    for flag, entity in _FILTERS.items():
        spellings = dict.fromkeys([f"--{flag}", f"--{flag.replace('-', '_')}"])
        add(
            *spellings,
            dest=entity,
            nargs="+",
            action="extend",
            metavar="LABEL",
            help=f"only these values of {entity}",
        )
    add("--bids-filter-file", type=Path, metavar="FILE", help="JSON of entities and their values")
    add = parser.add_argument_group("BOLD features").add_argument
    add(
        "--feature",
        dest="features",
        nargs="+",
        action="extend",
        type=str.lower,
        choices=FEATURES,
        help=f"default: {FeatureOptions.features[0]}",
    )
    add("--seed-region", type=Path, metavar="MASK", help="for the seed feature")
    add("--tr", type=float, metavar="SECONDS", help="default: from the sidecar or the header")
    flags.add_image_flags(parser)
    flags.add_mesh_flag(parser)
    flags.add_connectome_flags(parser)
    flags.add_design_flags(parser)
    flags.add_fit_flags(parser)
    flags.add_verdict_flags(parser)
    flags.add_run_flags(parser)
    return parser


def _run(arguments: argparse.Namespace, settings: Settings) -> None:
    from ours_neuro.analysis.bids import plan_analysis, plan_level
    from ours_neuro.inputs.bids.tree import read_filter_file

    path = arguments.bids_filter_file
    filters = read_filter_file(path, arguments.suffix or ()) if path else {}
    for entity in _FILTERS.values():
        if labels := getattr(arguments, entity):
            filters[entity] = [
                None if v == "none" else v.removeprefix(f"{entity}-") for v in labels
            ]
    dataset, out_dir = arguments.bids_dir.resolve(), arguments.out_dir.resolve()
    features = flags.options_from(arguments, FeatureOptions)
    plan = plan_level(dataset, out_dir, arguments.analysis_level, filters, features, settings)
    plugin = None
    if arguments.use_plugin or not arguments.dry_run:
        _require_nipype()
    if arguments.use_plugin:
        from ours_neuro.workflows.plugins import read_plugin

        plugin = read_plugin(arguments.use_plugin, plan)
    print(f"{len(plan.runs.work)} BOLD run(s) to process, and {len(plan.analyses)} analyses.")
    if arguments.dry_run:
        print_warnings(plan.warnings + plan.runs.warnings())
        for run in plan.runs.work:
            print(f"  {run.bold}")
        for each in plan.analyses:
            print(f"  {len(each.files)} maps: {' '.join(map('-'.join, each.entities.items()))}")
            if job := plan_analysis(each, plan):
                print_reading(job, in_full=True)
                job.check()
        return

    from ours_neuro.analysis.people import update_index
    from ours_neuro.workflows.app import App

    with App.started(plan, plugin) as app:
        plan = app.process_runs()
        print_warnings(plan.warnings + ([] if plan.analyses else plan.runs.warnings()))
        for outcome in app.analyse(plan):
            print(printable(outcome.results.reading.sentence()))
            print_summary(outcome, out_dir, settings)
    if plan.analyses and (index := update_index(out_dir, settings.output.report)):
        print(f"All analyses: {index}")


def _require_nipype() -> None:
    try:
        import pwd  # noqa: F401
    except ImportError:
        raise UsageError(
            "The BIDS App runs on Nipype, which does not run on Windows. Use the container or WSL, "
            "or give the files to `ours-neuro images`, `volumes` or `connectomes`, which run here."
        ) from None
