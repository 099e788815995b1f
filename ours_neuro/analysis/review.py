"""Classify saved results again: the ``review`` command.

It sets new thresholds, adds raters' decisions and cards, and writes the tables and the report
again. Only a scan that ``--show`` names needs its input file.
"""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ours_neuro.analysis.links import with_links
from ours_neuro.analysis.motion import limits_on_motion, with_motion
from ours_neuro.analysis.overview import note_on_study_decisions, write_overview
from ours_neuro.analysis.ratings import read_ratings, with_priority
from ours_neuro.analysis.record import note_on_decisions, with_decisions_and_losses
from ours_neuro.analysis.reloading import rows_from_files
from ours_neuro.analysis.steps import Job, classify, write_report
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix
from ours_neuro.declaration import options_in
from ours_neuro.errors import OursNeuroError, UsageError, listed
from ours_neuro.files import require_file
from ours_neuro.inputs.ledger import ANALYSED, Input, Reading
from ours_neuro.options import Limit, Settings, VerdictOptions
from ours_neuro.outputs import names
from ours_neuro.outputs.model_file import load_model_file, models_in
from ours_neuro.outputs.results import Outcome, Results
from ours_neuro.outputs.staging import staging
from ours_neuro.outputs.study import read_record, write_record
from ours_neuro.outputs.tables import write_verdicts
from ours_neuro.report.methods_text import write_methods
from ours_neuro.report.previews import related_rows, with_previews_of
from ours_neuro.report.viewer.copies import write_viewer
from ours_neuro.report.viewer.plan import with_companions


def plan_review(
    out_dir: Path,
    changes: Mapping[str, Any],
    settings: Settings,
    ratings: Path | None,
    show: Sequence[str],
    poor_if: Sequence[str] = (),
) -> Job[list[Outcome]]:
    """Classify every analysis in an output folder again, and return the job that writes them.

    ``changes`` are the fields of ``VerdictOptions`` to set anew, and the others stay as they were.
    ``ratings`` is a file of decisions to learn a priority from, or of ratings that the limits in
    ``poor_if`` turn into decisions. ``show`` names the scans or people that are to get a card.
    """
    if show and not settings.output.report:
        raise UsageError("--show adds scans to the report. Leave out --no-report.")
    if poor_if and not ratings:
        raise UsageError("--poor-if names a column of --ratings. Give that table too.")
    poor_limits = [Limit.parse(text, "--poor-if") for text in poor_if]

    model_paths = _models_of_study(out_dir) if read_record(out_dir) else models_in(out_dir)
    if not model_paths:
        _require_only_motion(out_dir, changes, needs_scans=bool(show or ratings))
    outcomes = []
    matched_names = set()
    for path in model_paths:
        outcome = reopen(path, changes, settings)
        outcome = with_links(outcome, outcome.link_patterns, out_dir)
        observations = outcome.results.names_with_excluded()
        decisions = read_ratings(ratings, observations, poor_limits) if ratings else None
        outcome = with_decisions_and_losses(outcome, out_dir, decisions)
        if decisions:
            outcome = with_priority(outcome, decisions, is_only_analysis=len(model_paths) == 1)

        n_rows = len(outcome.results.ids)
        shown_rows = []
        for name in dict.fromkeys(show):
            # The rows after the analysed ones were left out by --exclude, and can have no card.
            rows = [row for row in observations.closest(name) if row < n_rows]
            if rows:
                matched_names.add(name)
                shown_rows += rows
        outcomes.append(replace(outcome, requested_rows=shown_rows))

    unknown_names = [name for name in show if name not in matched_names]
    if unknown_names:
        raise UsageError(
            f"--show names {listed(unknown_names)}, but these results have ids such as "
            f"{outcomes[0].results.ids[0]}. Check the spelling."
        )

    inputs = [Input(str(path), path.name, ANALYSED) for path in model_paths]
    sizes = " and ".join(f"{len(outcome.results.ids):,}" for outcome in outcomes)
    summary = f"the saved results of {sizes} observations" if outcomes else "the saved motion"
    return Job(
        reading=Reading(summary, inputs),
        warnings=[],
        notes=_notes_on_decisions(outcomes, out_dir),
        run=partial(_write_outcomes, outcomes, changes, settings),
    )


def _models_of_study(out_dir: Path) -> list[Path]:
    """Return the model files of a study, which may have only motion and so none."""
    return sorted(out_dir.glob(names.MODEL.pattern.format(prefix="*")))


def _require_only_motion(out_dir: Path, changes: Mapping[str, Any], needs_scans: bool) -> None:
    """Refuse what cannot be done for a study that has no analysis."""
    options = VerdictOptions(**changes)
    if needs_scans or options.limits != limits_on_motion(options):
        raise UsageError(
            f"{out_dir} holds no analysis of scans. Only --flag-if with the columns of motion.tsv "
            "applies to it."
        )


def reopen_all(out_dir: Path) -> list[Outcome]:
    """Return the verdicts of each of a study's analyses, as they were last written."""
    outcomes = [reopen(path, {}, Settings()) for path in _models_of_study(out_dir)]
    return [with_decisions_and_losses(outcome, out_dir) for outcome in outcomes]


def _notes_on_decisions(outcomes: list[Outcome], out_dir: Path) -> list[str]:
    """Return a note for each analysis on the decisions that were read, or on where none were."""
    record = read_record(out_dir)
    if record and (record.is_whole or not outcomes):
        return [note_on_study_decisions(out_dir, record)]

    notes = []
    for outcome in outcomes:
        expected = names.DECISIONS.at(out_dir, outcome.results.origin.prefix)
        lack = f"Read no decisions. To have yours counted, export them as {expected}."
        notes += note_on_decisions(outcome) or [lack]
    return notes


def reopen(path: Path, changes: Mapping[str, Any], settings: Settings) -> Outcome:
    """Return a model file's verdicts under the ``VerdictOptions`` that were last used.

    ``changes`` overrule those options, and any covariates or links in ``settings`` replace the
    last ones.
    """
    results = load_model_file(path)
    commands = [command for command in (results.origin.command, settings.command) if command]
    results = results.made_by(" && ".join(commands))

    # A review does not write the model file, so its choices are found in the table's sidecar.
    out_dir = path.absolute().parents[1]
    sidecar = _read_last_sidecar(results, out_dir)
    last_covariates = sidecar.get("Covariates")
    if last_covariates:
        results = replace(
            results,
            covariates_file=last_covariates["File"],
            covariates_id=last_covariates["IdColumn"],
        )

    design = settings.design
    if design.covariates:
        require_file(design.covariates)
        results = replace(
            results,
            covariates_file=str(design.covariates.absolute()),
            covariates_id=design.covariates_id,
        )

    options = _verdict_options_in(sidecar) | dict(changes)
    warnings = []
    lost_files = [file for file in options.get("atlas", ()) if not Path(file).is_file()]
    if lost_files and "atlas" not in changes:
        options["atlas"] = ()
        warnings.append(f"{lost_files[0]} is gone, so no regions are named. Give --atlas again.")

    results, verdict = with_motion(results, VerdictOptions(**options), names.MOTION.at(out_dir))
    outcome = classify(results, verdict, settings.resources)
    return replace(
        outcome,
        verdict_warnings=[*outcome.verdict_warnings, *warnings],
        link_patterns=settings.output.links or sidecar.get("Links", ()),
        has_viewer=settings.output.viewer and sidecar.get("Viewer", True),
    )


def _read_last_sidecar(results: Results, out_dir: Path) -> dict[str, Any]:
    """Return the sidecar of the results' outliers.tsv, which is empty if it cannot be read."""
    with suppress(OSError, ValueError):
        sidecar = names.sidecar_path(names.OUTLIERS.at(out_dir, results.origin.prefix))
        return dict(json.loads(sidecar.read_text("utf-8")))
    return {}


def _verdict_options_in(sidecar: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of ``VerdictOptions`` that a sidecar records, by name."""
    recorded = sidecar.get("Options", {})
    return {
        name: tuple(recorded[name]) if declared.is_list else recorded[name]
        for name, declared in options_in(VerdictOptions).items()
        if name in recorded
    }


def _write_outcomes(
    outcomes: list[Outcome], changes: Mapping[str, Any], settings: Settings, out_dir: Path
) -> list[Outcome]:
    """Replace each analysis's tables and report, and return the outcomes. Models and maps stay."""
    outcomes = [_write_outcome(outcome, settings, out_dir) for outcome in outcomes]
    record = read_record(out_dir)
    if record:
        record = replace(record, limits=changes.get("flag_if", record.limits))
        design = settings.design
        if design.covariates:
            covariates = str(design.covariates.absolute())
            record = replace(record, covariates=covariates, covariates_id=design.covariates_id)
        write_record(record, out_dir)
    if record or len(outcomes) > 1:
        write_overview(out_dir, outcomes, settings.output.report)
    return outcomes


def _write_outcome(outcome: Outcome, settings: Settings, out_dir: Path) -> Outcome:
    """Replace one analysis's tables and report, and return its outcome with any new warning."""
    prefix = outcome.results.origin.prefix
    removable = names.verdict_files(out_dir, prefix)
    earlier_copies = names.viewer_scans(out_dir, prefix)
    if not outcome.has_viewer:
        removable += [names.VIEWER_COHORT.at(out_dir, prefix), *earlier_copies.values()]
        earlier_copies = {}

    with staging(out_dir, prefix, only=removable) as folder:
        outcome, new_copies = _with_shown_rows(outcome, settings, folder)
        write_verdicts(outcome, folder)
        write_methods(outcome, folder)
        names.write_bidsignore(folder)  # that of an earlier release lacks the newer outputs
        if settings.output.report:
            copied_rows = {*earlier_copies, *new_copies}
            write_report(outcome, folder, out_dir, same_fit=True, copied_rows=copied_rows)
    return outcome


def _with_shown_rows(
    outcome: Outcome, settings: Settings, folder: Path
) -> tuple[Outcome, list[int]]:
    """Give each row that ``--show`` named a preview, and write its whole copy for the viewer.

    Return the outcome and the rows that were copied. Their files are read for this. A row whose
    preview was saved can do without them, so then their loss is only warned of.
    """
    if not outcome.requested_rows or not outcome.has_viewer:
        return _with_shown_previews(outcome, settings), []

    rows = sorted(with_companions(outcome, outcome.requested_rows))
    try:
        matrix = rows_from_files(outcome.results, rows, settings)
    except OursNeuroError as problem:
        warnings = [*outcome.verdict_warnings, f"The viewer got no new copies: {problem}"]
        return _with_shown_previews(replace(outcome, verdict_warnings=warnings), settings), []

    outcome = _with_shown_previews(outcome, settings, matrix)
    return outcome, write_viewer(outcome, matrix, Budget.of(settings.resources), folder, rows=rows)


def _with_shown_previews(
    outcome: Outcome, settings: Settings, matrix: Matrix | None = None
) -> Outcome:
    """Return the outcome with a preview of each row that ``--show`` named.

    The rows are read from their files, unless ``matrix`` holds them and their related rows.
    """
    results = outcome.results
    without_preview = [
        row for row in outcome.requested_rows if results.ids[row] not in results.previews
    ]
    if not without_preview:
        return outcome

    if matrix is None:
        needed_rows = set(without_preview)
        for row in without_preview:
            needed_rows.update(related_rows(results, row))
        matrix = rows_from_files(results, sorted(needed_rows), settings)
    results = with_previews_of(results, matrix, Budget.of(settings.resources), without_preview)
    return replace(outcome, results=results)
