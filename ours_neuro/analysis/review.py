"""Set new thresholds on saved results, add decisions and cards, and make the report again."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ours_neuro.analysis.people import update_index
from ours_neuro.analysis.ratings import with_priority
from ours_neuro.analysis.record import with_record
from ours_neuro.analysis.reloading import rows_from_files
from ours_neuro.analysis.steps import Job, classify, write_report
from ours_neuro.compute.budget import Budget
from ours_neuro.errors import UsageError, listed
from ours_neuro.files import require_file
from ours_neuro.inputs.ledger import ANALYSED, Input, Reading
from ours_neuro.inputs.people.decisions import read_decisions
from ours_neuro.options import Settings, VerdictOptions
from ours_neuro.outputs import names
from ours_neuro.outputs.model_file import load_model_file, models_in
from ours_neuro.outputs.results import Outcome, Results
from ours_neuro.outputs.staging import staging
from ours_neuro.outputs.tables import write_verdicts
from ours_neuro.report.previews import rows_beside, with_previews_of


def plan_review(
    out_dir: Path,
    changes: Mapping[str, Any],
    settings: Settings,
    ratings: Path | None,
    show: Sequence[str],
) -> Job[list[Outcome]]:
    """``changes`` are the fields of VerdictOptions to set anew; the others stay as they were."""
    if show and not settings.output.report:
        raise UsageError("--show makes cards in the report. Leave out --no-report.")
    paths, outcomes, found = models_in(out_dir), [], set[str]()
    for path in paths:
        outcome = reopened(path, changes, settings)
        called, count = outcome.results.names_with_excluded(), len(outcome.results.ids)
        decisions = read_decisions(ratings, called) if ratings else None
        outcome = with_record(outcome, out_dir, decisions)
        outcome = with_priority(outcome, decisions, alone=len(paths) == 1) if decisions else outcome
        rows = {name: [row for row in called.closest(name) if row < count] for name in show}
        found |= {name for name in show if rows[name]}
        outcomes.append(replace(outcome, shown=[row for own in rows.values() for row in own]))
    if unknown := [name for name in show if name not in found]:
        raise UsageError(
            f"--show names {listed(unknown)}, but these results have ids such as "
            f"{outcomes[0].results.ids[0]}. Check the spelling."
        )
    inputs = [Input(str(path), path.name, ANALYSED) for path in paths]
    counts = " and ".join(f"{len(each.results.ids):,}" for each in outcomes)
    reading = Reading(f"the saved results of {counts} observations", inputs)
    return Job(reading, [], [], partial(_write, outcomes, settings))


def reopened(path: Path, changes: Mapping[str, Any], settings: Settings) -> Outcome:
    """A model's results under the rule, the alpha and the limits that were last used."""
    results, design = load_model_file(path), settings.design
    results = results.made_by(" && ".join(filter(None, [results.origin.command, settings.command])))
    last = _last_sidecar(results, path.absolute().parents[1])
    if table := last.get("Covariates"):
        results = replace(results, covariates_file=table["File"], covariates_id=table["IdColumn"])
    if design.covariates:
        require_file(design.covariates)
        results = replace(
            results,
            covariates_file=str(design.covariates.absolute()),
            covariates_id=design.covariates_id,
        )
    options = VerdictOptions(**_last_options(last) | dict(changes))
    return classify(results, options, settings.resources)


def _last_sidecar(results: Results, out_dir: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        sidecar = names.sidecar_path(names.OUTLIERS.at(out_dir, results.origin.prefix))
        return dict(json.loads(sidecar.read_text("utf-8")))
    return {}


def _last_options(sidecar: dict[str, Any]) -> dict[str, Any]:
    with suppress(KeyError):
        options = sidecar["Options"]
        limits = tuple(options.get("flag_if", ()))
        return {"rule": options["rule"], "alpha": options["alpha"], "flag_if": limits}
    return {}


def _write(outcomes: list[Outcome], settings: Settings, out_dir: Path) -> list[Outcome]:
    for outcome in outcomes:
        results = outcome.results
        if lacking := [row for row in outcome.shown if results.ids[row] not in results.previews]:
            needed = {each for row in lacking for each in (row, *rows_beside(results, row))}
            matrix = rows_from_files(results, sorted(needed), settings)
            results = with_previews_of(results, matrix, Budget.of(settings.resources), lacking)
        earlier = names.verdict_files(out_dir, results.origin.prefix)
        with staging(out_dir, results.origin.prefix, only=earlier) as folder:
            write_verdicts(outcome, folder)
            if settings.output.report:
                write_report(replace(outcome, results=results), folder, out_dir, again=True)
    if len(outcomes) > 1:
        update_index(out_dir, settings.output.report)
    return outcomes
