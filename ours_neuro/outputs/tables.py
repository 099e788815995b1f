"""Write an analysis's tables. Each writer fills a folder that is laid out as OUT is."""

from collections.abc import Collection
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ours_neuro.checks.retired import ALIASES
from ours_neuro.files import write_json
from ours_neuro.inputs.ledger import Reading
from ours_neuro.inputs.people.ids import person_in
from ours_neuro.inputs.text import write_tsv
from ours_neuro.outputs import names
from ours_neuro.outputs.model_file import save_model_file
from ours_neuro.outputs.people import PEOPLE_COLUMNS, people_columns
from ours_neuro.outputs.results import Outcome, Results

LATER_COLUMNS = ("diagnosis", "subgroup", "priority", "p_core", "person", "recurs")
_RENAMED = "covariate_"  # before a covariate that is called as one of our columns
_COLUMNS = {
    "id": "The file name without its extension, the table's id, or the 0-based volume number.",
    "category": "The verdict: regular, extreme (worth a look) or outlier.",
    "score": "How strange the observation is. Higher is stranger.",
    "reasons": "What is odd, and where.",
    "p": "The p-value of all the checks together, as a harmonic mean.",
    "p_core": "The p-value of its overall misfit, against the tight core of the cohort.",
    "n_methods": "How many of the methods call it an outlier.",
    "diagnosis": "The cause that explains most of a flag, or else other. n/a for a regular row.",
    "subgroup": "1 for the largest subgroup of the cohort, and so on.",
    "person": "Whose scan it is, by its label.",
    "recurs": "Whether a flag shows in the person's other scans: trait, accident or mixed.",
    "priority": "Higher is more likely to be excluded, going by the ratings. n/a if it is rated.",
}
_MEASURED = {
    "dvars": "DVARS: the root mean square of the change from the frame before.",
    "leverage": "The frame's leverage: how strongly it pulls on the run's components.",
}


def write_model(results: Results, folder: Path) -> Path:
    model = results.model
    columns: dict[str, Any] = {
        "component": np.arange(len(model.reproducibility.variance_explained)) + 1
    }
    for name in "score_r2", "loading_r2":
        low, median, high = getattr(model.reproducibility, name).diagonal(axis1=1, axis2=2)
        columns |= {name: median, f"{name}_low": low, f"{name}_high": high}
    columns["variance_explained"] = model.reproducibility.variance_explained
    columns["kept"] = np.where(columns["component"] <= model.n_components, "true", "false")
    table = write_tsv(names.REPRODUCIBILITY.at(folder, results.origin.prefix), columns)
    write_json(names.sidecar_path(table), {"Description": names.REPRODUCIBILITY.description})
    if results.reading.inputs:
        write_inputs(results.reading, names.INPUTS.at(folder, results.origin.prefix))
    return save_model_file(names.MODEL.at(folder, results.origin.prefix), results)


def write_inputs(reading: Reading, path: Path) -> None:
    keys = "source", "id", "status", "reason"
    write_tsv(path, {key: [getattr(each, key) for each in reading.inputs] for key in keys})
    write_json(names.sidecar_path(path), {"Description": names.INPUTS.description})


def verdict_columns(outcome: Outcome) -> dict[str, Any]:
    results, rule, significance = outcome.results, outcome.rule, outcome.results.rows.significance
    columns: dict[str, Any] = {
        "id": results.ids,
        "category": outcome.verdicts.category,
        "score": outcome.verdicts.score,
        "reasons": outcome.verdicts.reasons,
    }
    columns |= rule.distances
    columns |= {f"{name}_iqr": each[3] - each[1] for name, each in rule.quantiles.items()}
    columns["p"] = significance.combined()
    # A check that was merged into another, or that `apply` had to leave out, keeps its column.
    model, p_values = results.model, significance.p_values
    for name in dict.fromkeys([*model.rows.significance.p_values, *_merged(results)]):
        unknown = p_values.get(ALIASES.get(name, name), np.full(len(results.ids), np.nan))
        columns[f"p_{name}"] = p_values.get(name, unknown)
    if verdicts := {name.replace("-", "_"): each for name, each in outcome.by_method.items()}:
        columns |= {f"category_{name}": each.category for name, each in verdicts.items()}
        columns |= {f"score_{name}": each.score for name, each in verdicts.items()}
        columns["n_methods"] = sum(each.category == "outlier" for each in verdicts.values())
    columns |= {_RENAMED * (name in columns) + name: each for name, each in results.extras.items()}
    # Last, so that every released column keeps its place.
    tested = {"diagnosis": outcome.verdicts.diagnosis, "subgroup": results.rows.subgroups}
    if outcome.priority is not None:
        tested["priority"] = outcome.priority
    if significance.composite_p is not None:
        tested["p_core"] = significance.composite_p
    if (persons := results.observations.persons) != [
        *map(person_in, results.ids)
    ] or results.rows.people is not None:
        tested["person"] = persons
    if results.rows.people is not None:
        tested["recurs"] = outcome.verdicts.recurs or [""] * len(persons)
    return columns | {_own_name(name, outcome): each for name, each in tested.items()}


def covariate_columns(outcome: Outcome, columns: Collection[str]) -> dict[str, str]:
    """By its name among the ``columns``, each covariate's own name."""
    return {_RENAMED * (_RENAMED + n in columns) + n: n for n in outcome.results.extras}


def _merged(results: Results) -> list[str]:
    checks = results.model.rows.significance.p_values
    return [name for name in results.model.kind.merged if ALIASES[name] in checks]


def _own_name(name: str, outcome: Outcome) -> str:
    """A covariate that is called as one of our later columns keeps its own."""
    taken = name in LATER_COLUMNS and name in outcome.results.extras
    return f"ours_{name}" if taken else name


def describe_columns(outcome: Outcome, columns: Collection[str]) -> dict[str, str]:
    """Of those of ``verdict_columns``."""
    rule, kind = outcome.rule, outcome.results.model.kind
    over = f"over the splits, on {rule.components}."
    texts = {
        f"p_{check.name}": f"The p-value of the check of {check.about}."
        for check in kind.every_check
    }
    texts |= {
        f"p_{name}": f"The same as p_{ALIASES[name]}."
        for name in kind.merged
        if name not in outcome.results.rows.significance.p_values
    }
    texts |= {_own_name(name, outcome): text for name, text in _COLUMNS.items()}
    texts["sd"] = f"Predicted score distance: the median {over}"
    texts["md"] = f"Predicted Mahalanobis distance: the median {over}"
    texts["od"] = rule.od_formula
    for name in rule.quantiles:
        texts[f"{name}_iqr"] = f"The interquartile range of the predicted {name.upper()} {over}"
    for method in outcome.by_method:
        name = method.replace("-", "_")
        texts[f"category_{name}"] = f"The verdict of the method {method}."
        texts[f"score_{name}"] = f"The score of the method {method}. Higher is stranger."
    texts |= _MEASURED if kind.in_time else {}
    given = {
        column: f"{name}, as the inputs or covariates give it."
        for column, name in covariate_columns(outcome, columns).items()
    }
    earlier = "The p-value of a check that an earlier release had."
    return {name: texts.get(name) or given.get(name, earlier) for name in columns}


def column_sidecar(outcome: Outcome, columns: Collection[str]) -> dict[str, Any]:
    return {n: {"Description": text} for n, text in describe_columns(outcome, columns).items()}


def write_verdicts(outcome: Outcome, folder: Path) -> Path:
    results, model, origin = outcome.results, outcome.results.model, outcome.results.origin
    columns = verdict_columns(outcome)
    table = write_tsv(names.OUTLIERS.at(folder, origin.prefix), columns)
    sources = dict.fromkeys(results.observations.sources)
    sidecar = column_sidecar(outcome, columns) | {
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
    if results.covariates_file:  # `review` may need it again for a limit
        sidecar["Covariates"] = {"File": results.covariates_file, "IdColumn": results.covariates_id}
    write_json(names.sidecar_path(table), sidecar)
    if results.rows.people is not None:
        people = write_tsv(names.PEOPLE.at(folder, origin.prefix), people_columns(outcome))
        described = {name: {"Description": text} for name, text in PEOPLE_COLUMNS.items()}
        write_json(
            names.sidecar_path(people), {"Description": names.PEOPLE.description} | described
        )
    if model.kind.in_time:
        write_spikes(outcome, names.SPIKES.at(folder, origin.prefix))
    return table


def write_spikes(outcome: Outcome, path: Path) -> Path | None:
    """One regressor per outlying frame. No file if there is none: a GLM takes no empty table."""
    frames = np.arange(len(outcome.results.ids))
    outlying = frames[outcome.verdicts.category == "outlier"]
    columns = {f"spike_{frame:04d}": (frames == frame).astype(int) for frame in outlying}
    return write_tsv(path, columns) if columns else None
