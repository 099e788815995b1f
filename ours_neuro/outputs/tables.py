"""Write the tables of an analysis, with their sidecars.

A writer that is given a folder lays it out as the output folder is; see docs/outputs.md.
"""

from collections.abc import Collection, Sequence
from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ours_neuro.checks.retired import ALIASES
from ours_neuro.files import write_json
from ours_neuro.inputs.formats import stem_of
from ours_neuro.inputs.ledger import Reading
from ours_neuro.inputs.motion import Motion
from ours_neuro.inputs.people.labels import people_of
from ours_neuro.inputs.text import write_tsv
from ours_neuro.model.fitted import Model
from ours_neuro.outputs import names
from ours_neuro.outputs.model_file import save_model_file
from ours_neuro.outputs.motion import summarise_motion, write_motion
from ours_neuro.outputs.people import PEOPLE_COLUMNS, people_columns
from ours_neuro.outputs.results import FD_COLUMN, Outcome, Results

# The columns that the first release lacked. A covariate may already have one of these names, so
# here it is our column that gets a prefix.
_LATER_COLUMNS = ("diagnosis", "subgroup", "priority", "p_core", "person", "recurs")
OUR_COLUMN_PREFIX = "ours_"
# A covariate with the name of any other of our columns gets this prefix.
_COVARIATE_PREFIX = "covariate_"

# The descriptions of the columns that mean the same in every analysis.
_DESCRIPTIONS = {
    "id": "The file name without its extension, the table's id, or the 0-based volume number.",
    "category": "The verdict: regular, extreme (the milder flag) or outlier.",
    "score": "How bad the observation looks. Higher is worse, and flagged ones come first.",
    "reasons": "What is odd, and where.",
    "p": "The p-value of all the checks together, as a harmonic mean.",
    "p_core": "A rough p-value for how much worse than the cohort's sound scans it is.",
    "n_methods": "How many of the methods call it an outlier.",
    "diagnosis": "The cause that explains most of a flag, or else other. n/a for a regular row.",
    "subgroup": "1 for the largest subgroup of the cohort, and so on.",
    "person": "Whose scan it is, by its label.",
    "recurs": "Whether a flag shows in the person's other scans: trait, accident or mixed.",
    "priority": "Higher is more likely to be excluded, going by the ratings. n/a if it is rated.",
}
# The descriptions of the columns that are measured only for the frames of a run.
FRAME_COLUMNS = {
    FD_COLUMN: "How far the head has moved since the frame before, in mm.",
    "dvars": "DVARS: the root mean square of the change from the frame before.",
    "leverage": "The frame's leverage: how strongly it pulls on the run's components.",
}


def write_model(results: Results, folder: Path) -> Path:
    """Write the model file and the tables that no threshold changes. Return the model's path."""
    prefix = results.origin.prefix
    columns = _reproducibility_columns(results.model)
    table = write_tsv(names.REPRODUCIBILITY.at(folder, prefix), columns)
    write_json(names.sidecar_path(table), {"Description": names.REPRODUCIBILITY.description})

    if results.reading.inputs:
        write_inputs(results.reading, names.INPUTS.at(folder, prefix))
    return save_model_file(names.MODEL.at(folder, prefix), results)


def _reproducibility_columns(model: Model) -> dict[str, Any]:
    """Return the columns of `reproducibility.tsv`, which has a row for each component."""
    reproducibility = model.reproducibility
    components = np.arange(len(reproducibility.variance_explained)) + 1
    columns: dict[str, Any] = {"component": components}

    r2_quantiles = {"score_r2": reproducibility.score_r2, "loading_r2": reproducibility.loading_r2}
    for name, quantiles in r2_quantiles.items():
        # The diagonal compares each component with the same component of the other half.
        low, median, high = quantiles.diagonal(axis1=1, axis2=2)
        columns |= {name: median, f"{name}_low": low, f"{name}_high": high}

    columns["variance_explained"] = reproducibility.variance_explained
    columns["kept"] = np.where(components <= model.n_components, "true", "false")
    return columns


def write_inputs(reading: Reading, path: Path) -> None:
    """Write the ledger, which says what became of each input, and its sidecar."""
    columns = {
        "source": [entry.source for entry in reading.inputs],
        "id": [entry.id for entry in reading.inputs],
        "status": [entry.status for entry in reading.inputs],
        "reason": [entry.reason for entry in reading.inputs],
    }
    write_tsv(path, columns)
    write_json(names.sidecar_path(path), {"Description": names.INPUTS.description})


def verdict_columns(outcome: Outcome) -> dict[str, Any]:
    """Return the columns of `outliers.tsv` by name and in order, each with an entry per row."""
    results = outcome.results
    columns: dict[str, Any] = {
        "id": results.ids,
        "category": outcome.verdicts.category,
        "score": outcome.verdicts.score,
        "reasons": outcome.verdicts.reasons,
    }
    columns |= outcome.rule.distances
    for name, quantiles in outcome.rule.quantiles.items():
        _, lower_quartile, _, upper_quartile, _ = quantiles
        columns[f"{name}_iqr"] = upper_quartile - lower_quartile
    columns |= _p_value_columns(results)
    columns |= _method_columns(outcome)

    taken_names = set(columns)
    for name, values in results.extras.items():
        columns[_COVARIATE_PREFIX + name if name in taken_names else name] = values

    # These come last, so that every released column keeps its position.
    for name, values in _later_columns(outcome).items():
        columns[_our_column_name(name, results)] = values
    return columns


def _p_value_columns(results: Results) -> dict[str, np.ndarray]:
    """Return the combined p-value, and a column for each of the model's checks and aliases.

    A check that `apply` had to leave out keeps its column, which then holds NaN.
    """
    significance = results.rows.significance
    model_checks = results.model.rows.significance.p_values
    aliases = [name for name in results.model.kind.merged if ALIASES[name] in model_checks]

    columns = {"p": significance.combined()}
    for name in dict.fromkeys([*model_checks, *aliases]):
        check = name if name in significance.p_values else ALIASES.get(name, name)
        columns[f"p_{name}"] = significance.p_values.get(check, np.full(len(results.ids), np.nan))
    return columns


def _method_columns(outcome: Outcome) -> dict[str, Any]:
    """Return each method's categories and scores, or no columns if only one method ran."""
    by_method = outcome.by_method
    if not by_method:
        return {}

    columns: dict[str, Any] = {}
    for method, verdicts in by_method.items():
        columns[_method_column_name("category", method)] = verdicts.category
    for method, verdicts in by_method.items():
        columns[_method_column_name("score", method)] = verdicts.score
    columns["n_methods"] = sum(verdicts.category == "outlier" for verdicts in by_method.values())
    return columns


def method_column_names(methods: Sequence[str]) -> list[str]:
    """Return the names of the columns that these methods add. One method alone adds none."""
    if len(set(methods)) < 2:
        return []
    pairs = product(("category", "score"), methods)
    return [*(_method_column_name(quantity, method) for quantity, method in pairs), "n_methods"]


def _method_column_name(quantity: str, method: str) -> str:
    return f"{quantity}_{method.replace('-', '_')}"


def _later_columns(outcome: Outcome) -> dict[str, Any]:
    """Return those of the `_LATER_COLUMNS` that apply to this analysis."""
    results = outcome.results
    rows = results.rows
    columns: dict[str, Any] = {"diagnosis": outcome.verdicts.diagnosis, "subgroup": rows.subgroups}
    if outcome.priority is not None:
        columns["priority"] = outcome.priority
    if rows.significance.composite_p is not None:
        columns["p_core"] = rows.significance.composite_p

    persons = results.observations.persons
    ids_tell_persons = persons == people_of(results.ids)
    has_repeated_scans = rows.people is not None
    if has_repeated_scans or not ids_tell_persons:
        columns["person"] = persons
    if has_repeated_scans:
        columns["recurs"] = outcome.verdicts.recurs or [""] * len(persons)
    return columns


def decision_columns(outcome: Outcome) -> dict[str, list[str]]:
    """Return each row's decision, note and rater by name, or no columns if nobody has decided."""
    if not outcome.decisions:
        return {}
    results = outcome.results
    decisions = outcome.decisions.by_row()
    columns = {}
    for name, field in {"decision": "choice", "note": "note", "rater": "rater"}.items():
        heading = OUR_COLUMN_PREFIX + name if name in results.extras else name
        columns[heading] = [
            getattr(decisions.get(row), field, "") for row in range(len(results.ids))
        ]
    return columns


def _our_column_name(name: str, results: Results) -> str:
    """Return the heading of one of our columns, with a prefix if a covariate keeps its name."""
    if name in _LATER_COLUMNS and name in results.extras:
        return OUR_COLUMN_PREFIX + name
    return name


def covariate_columns(outcome: Outcome, columns: Collection[str]) -> dict[str, str]:
    """Return each covariate's original name, by its heading among the verdicts' `columns`."""
    name_by_heading = {}
    for name in outcome.results.extras:
        prefixed = _COVARIATE_PREFIX + name
        name_by_heading[prefixed if prefixed in columns else name] = name
    return name_by_heading


def describe_columns(outcome: Outcome, columns: Collection[str]) -> dict[str, str]:
    """Return a description of each of these columns, which come from `verdict_columns`."""
    ours = _describe_our_columns(outcome)
    covariates = covariate_columns(outcome, columns)

    descriptions = {}
    for name in columns:
        # A covariate may have the name of a column of ours that this analysis lacks. A run's
        # traces are stored beside the covariates, but are ours.
        if name in covariates and not outcome.results.model.kind.in_time:
            descriptions[name] = f"{covariates[name]}, as the inputs or covariates give it."
        elif name in ours:
            descriptions[name] = ours[name]
        else:
            descriptions[name] = "The p-value of a check that an earlier release had."
    return descriptions


def _describe_our_columns(outcome: Outcome) -> dict[str, str]:
    """Return a description of every column that this release may compute for this analysis."""
    results = outcome.results
    rule = outcome.rule
    kind = results.model.kind

    descriptions = {}
    for check in kind.every_check:
        descriptions[f"p_{check.name}"] = f"The p-value of the check of {check.about}."
    for alias in kind.merged:
        if alias not in results.rows.significance.p_values:
            descriptions[f"p_{alias}"] = f"The same as p_{ALIASES[alias]}."
    for name, text in _DESCRIPTIONS.items():
        descriptions[_our_column_name(name, results)] = text

    over_splits = f"over the splits, on {rule.components}."
    descriptions["sd"] = f"Predicted score distance: the median {over_splits}"
    descriptions["md"] = f"Predicted Mahalanobis distance: the median {over_splits}"
    descriptions["od"] = rule.od_formula
    for name in rule.quantiles:
        descriptions[f"{name}_iqr"] = (
            f"The interquartile range of the predicted {name.upper()} {over_splits}"
        )

    for method in outcome.by_method:
        category_column = _method_column_name("category", method)
        score_column = _method_column_name("score", method)
        descriptions[category_column] = f"The verdict of the method {method}."
        descriptions[score_column] = f"The score of the method {method}. Higher is stranger."
    if kind.in_time:
        descriptions |= FRAME_COLUMNS
    return descriptions


def column_sidecar(outcome: Outcome, columns: Collection[str]) -> dict[str, Any]:
    """Return the descriptions of these columns in the form of a BIDS sidecar."""
    descriptions = describe_columns(outcome, columns)
    return {name: {"Description": text} for name, text in descriptions.items()}


def write_verdicts(outcome: Outcome, folder: Path) -> Path:
    """Write `outliers.tsv` and the other tables of verdicts, and return the path of the first."""
    results = outcome.results
    prefix = results.origin.prefix
    columns = verdict_columns(outcome)
    table = write_tsv(names.OUTLIERS.at(folder, prefix), columns)
    write_json(names.sidecar_path(table), column_sidecar(outcome, columns) | _provenance(outcome))

    if results.rows.people is not None:
        _write_people(outcome, names.PEOPLE.at(folder, prefix))
    if results.model.kind.in_time:
        write_spikes(outcome, names.SPIKES.at(folder, prefix))
        _write_motion_of_run(outcome, folder)
    return table


def _write_motion_of_run(outcome: Outcome, folder: Path) -> None:
    """Write `motion.tsv` with the row of the analysed run, if its motion is known."""
    results = outcome.results
    timeline = results.timeline
    if timeline and FD_COLUMN in results.extras:
        row = summarise_motion(
            stem_of(results.observations.sources[0]),
            Motion(results.extras[FD_COLUMN], timeline.is_start_up),
            threshold=timeline.fd_threshold,
            tr=timeline.tr,
            is_outlying=outcome.verdicts.category == "outlier",
        )
        write_motion([row], timeline.fd_threshold, folder)


def _provenance(outcome: Outcome) -> dict[str, Any]:
    """Return the fields of `outliers.json` that say how the verdicts were made."""
    results = outcome.results
    model = results.model
    origin = results.origin
    sources = dict.fromkeys(results.observations.sources)
    fields = {
        "GeneratedBy": [{"Name": names.NAME, "Version": origin.version}],
        "Command": origin.command,
        "Options": asdict(model.options) | asdict(outcome.rule.options) | asdict(results.methods),
        "Seed": model.options.seed,
        "Solver": model.solver,
        "NumberOfComponents": model.n_components,
        "Adjusted": list(dict.fromkeys(term.name for term in model.terms)),
        "Warnings": outcome.warnings,
        "Notes": results.notes,
        "Sources": [names.source_uri(path, origin.dataset, origin.derivatives) for path in sources],
    }
    if results.covariates_file:  # `review` may need that file again for a limit
        fields["Covariates"] = {"File": results.covariates_file, "IdColumn": results.covariates_id}
    if outcome.link_patterns:
        fields["Links"] = list(outcome.link_patterns)
    if not outcome.has_viewer:
        fields["Viewer"] = False
    return fields


def _write_people(outcome: Outcome, path: Path) -> None:
    """Write the table with a row for each person, and its sidecar."""
    write_tsv(path, people_columns(outcome))
    column_fields = {name: {"Description": text} for name, text in PEOPLE_COLUMNS.items()}
    write_json(names.sidecar_path(path), {"Description": names.PEOPLE.description} | column_fields)


def write_spikes(outcome: Outcome, path: Path) -> Path | None:
    """Write a regressor for each outlying frame, and return the path.

    If no frame is an outlier, write nothing and return None, since a GLM takes no empty table.
    """
    frames = np.arange(len(outcome.results.ids))
    outlying = frames[outcome.verdicts.category == "outlier"]
    columns = {f"spike_{frame:04d}": (frames == frame).astype(int) for frame in outlying}
    return write_tsv(path, columns) if columns else None
