"""What each subcommand does. Each imports its analysis only when it runs."""

from argparse import Namespace
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ours_neuro.cli.flags import given_options, options_from
from ours_neuro.cli.summary import (
    print_files,
    print_findings,
    print_influence,
    print_next_step,
    print_reading,
    print_summaries,
    print_summary,
)
from ours_neuro.errors import UsageError
from ours_neuro.options import FeatureOptions, Settings, VerdictOptions

if TYPE_CHECKING:
    from ours_neuro.analysis.people import PeopleFiles
    from ours_neuro.analysis.steps import Job
    from ours_neuro.outputs.results import Outcome

# It takes a job's result, the output folder, the settings, and the messages already printed.
PrintResult = Callable[[Any, Path, Settings, Collection[str]], None]


def _carry_out(
    plan: "Callable[[], Job[Any]]",
    arguments: Namespace,
    settings: Settings,
    print_result: PrintResult = print_summary,
) -> None:
    """Plan a job and say how its inputs are read. Then run it, unless this is a dry run."""
    if not (arguments.out_dir or arguments.dry_run):
        raise UsageError("Give a folder for the results with -o/--out, or add --dry-run.")

    job = plan()
    already_said = print_reading(job, in_full=arguments.dry_run)
    if arguments.dry_run:
        job.check()
        return
    result = job.run(arguments.out_dir)
    print_result(result, arguments.out_dir, settings, already_said)


def images(arguments: Namespace, settings: Settings) -> None:
    """Analyse a cohort of maps."""
    from ours_neuro.analysis.images import plan_images

    plan = partial(plan_images, arguments.inputs, settings, out_dir=arguments.out_dir)
    _carry_out(plan, arguments, settings)


def connectomes(arguments: Namespace, settings: Settings) -> None:
    """Analyse a cohort of connectivity matrices or parcel time series."""
    from ours_neuro.analysis.images import plan_images
    from ours_neuro.inputs.formats import CONNECTOME_FORMATS

    plan = partial(
        plan_images,
        arguments.inputs,
        settings,
        formats=CONNECTOME_FORMATS,
        out_dir=arguments.out_dir,
    )
    _carry_out(plan, arguments, settings)


def table(arguments: Namespace, settings: Settings) -> None:
    """Analyse the rows of one or more tables."""
    from ours_neuro.analysis.tables import plan_table

    plan = partial(plan_table, arguments.inputs, settings, arguments.id_column, arguments.columns)
    _carry_out(plan, arguments, settings)


def volumes(arguments: Namespace, settings: Settings) -> None:
    """Analyse the frames of one BOLD run."""
    from ours_neuro.analysis.runs import plan_volumes

    tr = options_from(arguments, FeatureOptions).tr
    _carry_out(partial(plan_volumes, arguments.bold, settings, tr), arguments, settings)


def apply(arguments: Namespace, settings: Settings) -> None:
    """Judge new observations against a saved model."""
    from ours_neuro.analysis.apply import plan_apply

    plan = partial(
        plan_apply,
        arguments.model,
        arguments.inputs,
        settings,
        id_column=arguments.id_column,
        out_dir=arguments.out_dir,
    )
    _carry_out(plan, arguments, settings)


def review(arguments: Namespace, settings: Settings) -> None:
    """Classify saved results again. A verdict option that is not given keeps its last value."""
    from ours_neuro.analysis.review import plan_review

    changes = given_options(arguments, VerdictOptions)
    plan = partial(
        plan_review,
        arguments.out_dir,
        changes,
        settings,
        ratings=arguments.ratings,
        show=arguments.show,
        poor_if=arguments.poor_if,
    )
    _carry_out(plan, arguments, settings, _print_review)


def _print_review(
    outcomes: "list[Outcome]", out_dir: Path, settings: Settings, already_said: Collection[str]
) -> None:
    """Print a review's findings. Those of a study are printed as the BIDS App printed them."""
    from ours_neuro.cli.study_summary import print_results
    from ours_neuro.outputs.study import read_record

    if read_record(out_dir):
        print_results(outcomes, out_dir, settings, already_said)
    else:
        print_summaries(outcomes, out_dir, settings, already_said)


def influence(arguments: Namespace, settings: Settings) -> None:
    """Fit the group model with and without the excluded scans, and without each scan in turn."""
    from ours_neuro.analysis.influence import plan_influence

    plan = partial(
        plan_influence,
        arguments.inputs,
        arguments.effect,
        settings,
        arguments.out_dir,
        levels=arguments.levels or (),
    )
    _carry_out(plan, arguments, settings, print_influence)


def people(arguments: Namespace, settings: Settings) -> None:
    """Join earlier analyses into one table and page, by person."""
    from ours_neuro.analysis.people import plan_people

    plan = partial(plan_people, arguments.folders, settings.output.report)
    _carry_out(plan, arguments, settings, _print_people)


def _print_people(files: "PeopleFiles", *_: object) -> None:
    print_files({"Page": files.page, "Table": files.table})


def demo(arguments: Namespace, settings: Settings) -> None:
    """Simulate a cohort with planted faults, analyse it, and compare the two."""
    from ours_neuro.analysis.demo import write_demo_cohort
    from ours_neuro.analysis.images import plan_images
    from ours_neuro.outputs.staging import require_output_folder

    require_output_folder(arguments.out_dir)
    files, planted = write_demo_cohort(arguments.out_dir / "sourcedata", settings.fit.seed)
    outcome = plan_images(files, settings).run(arguments.out_dir)
    print_findings(outcome, arguments.out_dir, settings)

    verdicts = zip(outcome.results.ids, outcome.verdicts.category, strict=True)
    outliers = {id_ for id_, category in verdicts if category == "outlier"}
    print(f"\nFound {len(outliers & set(planted))} of {len(planted)} planted faults:")
    for id_, fault in sorted(planted.items()):
        print(f"  {id_}  {'found ' if id_ in outliers else 'MISSED'}  {fault}")
    n_clean = len(files) - len(planted)
    print(f"False outliers: {len(outliers - set(planted))} of {n_clean} clean maps.")
    print_next_step([outcome], arguments.out_dir, settings)
