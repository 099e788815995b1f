"""Fill `assets/page.html`, one self-contained page, from the saved results alone.

The template and its scripts use the keys of the dicts in this package by name.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ours_neuro.checks.base import NOTABLE_BELOW
from ours_neuro.files import write_text
from ours_neuro.inputs.ledger import ANALYSED
from ours_neuro.outputs.names import DECISIONS, REPORT
from ours_neuro.outputs.results import Outcome, Preview, Results
from ours_neuro.outputs.tables import (
    OUR_COLUMN_PREFIX,
    covariate_columns,
    describe_columns,
    verdict_columns,
)
from ours_neuro.report.cards import cards_of, check_labels
from ours_neuro.report.figure_files import Figures
from ours_neuro.report.gallery import gallery_content
from ours_neuro.report.methods_text import describe_methods
from ours_neuro.report.pictures import View, bar_view, map_view
from ours_neuro.report.templates import load_template
from ours_neuro.report.views import preview_of

# The columns that the page's table starts with. page.js relies on the order of the first four.
_FIRST_COLUMNS = ("id", "category", "score", "reasons", "sd", "md", "od")
# The columns that it shows only if they differ between rows.
_COLUMNS_IF_VARIED = ("diagnosis", "subgroup", "priority")
# The dependencies whose versions the page records.
_PACKAGES = ("numpy", "scipy", "dask", "nibabel")
_COHORT_MAP_TITLES = {
    "sd": "Where the cohort varies in shared patterns (SD map)",
    "od": "Where observations differ in ways of their own (OD map)",
}
# The top of a cohort map's colour scale, so that a few high voxels do not darken all the rest.
_COHORT_MAP_PERCENTILE = 99.5


def write_page(
    outcome: Outcome, folder: Path, history: Mapping[str, Any], figures: Figures
) -> Path:
    """Write the report and its figures, and return the report's path.

    `history` comes from `history_of`.
    """
    prefix = outcome.results.origin.prefix
    content = _page_content(outcome, history, figures.loadings)
    template = load_template("page.html")

    # This waits for the figures to be drawn, so everything else is done first.
    plots = figures.write(folder, prefix)
    for name in ("covariates", "traces"):  # these two stand apart from the others on the page
        content[name] = plots.pop(name, None)
    content["figures"] = list(plots.values())
    return write_text(REPORT.at(folder, prefix), template.render(content))


def _page_content(
    outcome: Outcome, history: Mapping[str, Any], loadings: list[Preview]
) -> dict[str, Any]:
    """Return all the template's variables except for the figures."""
    results = outcome.results
    category = outcome.verdicts.category
    gallery = gallery_content(results)
    methods, citations = describe_methods(outcome)

    notes = results.notes
    if results.reading.summary:
        notes = [results.reading.sentence(), *notes]

    script_data = _table_data(outcome) | dict(history)
    script_data["thumbnails"] = gallery["thumbnails"] if gallery else {}

    return {
        "title": _title(results),
        "n_outliers": int(np.sum(category == "outlier")),
        "n_extreme": int(np.sum(category == "extreme")),
        "warnings": outcome.warnings,
        "notes": notes,
        "left_out": [entry for entry in results.reading.inputs if entry.status != ANALYSED],
        "in_time": results.model.kind.in_time,
        "data": script_data,
        "marks": Counter(mark for mark in history["marks"] if mark),
        "decisions": outcome.decisions,
        "comparisons": sorted(outcome.comparisons, key=lambda comparison: comparison.p),
        "gallery": gallery,
        "cards": cards_of(outcome),
        "checks": _check_explanations(results),
        "notable_below": NOTABLE_BELOW,
        "maps": list(_cohort_map_views(results)),
        "loadings": list(_loading_views(results, loadings)),
        "methods": methods,
        "citations": citations,
        "command": results.origin.command,
        "versions": _software_versions(results),
    }


def _title(results: Results) -> str:
    """Return the page's title, with the names of the data set and the analysis if there are any."""
    origin = results.origin
    subtitle = f"{origin.name} {origin.prefix.replace('_', ' ')}".strip()
    return f"Outlier report: {subtitle}" if subtitle else "Outlier report"


def _check_explanations(results: Results) -> list[tuple[str, str]]:
    """Return the label of each check that ran, paired with what it measures."""
    about = {check.name: check.about for check in results.model.kind.every_check}
    return [(label, about.get(name, "")) for name, label in check_labels(results).items()]


def _software_versions(results: Results) -> str:
    """Return the release that made the results, and the installed versions of `_PACKAGES`."""
    dependencies = [f"{package} {version(package)}" for package in _PACKAGES]
    return ", ".join([f"ours-neuro {results.origin.version}", *dependencies])


def _table_data(outcome: Outcome) -> dict[str, Any]:
    """Return the data from which the page's scripts build the table and load the decisions."""
    results = outcome.results
    columns = verdict_columns(outcome)
    shown = _shown_columns(outcome, columns)
    cells_by_column = [_json_cells(columns[name]) for name in shown]
    descriptions = describe_columns(outcome, columns)
    return {
        "files": [str(source) for source in results.observations.sources],
        "diagnoses": outcome.verdicts.diagnosis,
        "filed": _loaded_decisions(outcome),
        "export": DECISIONS.at(Path(), results.origin.prefix).name,
        "columns": shown,
        "descriptions": [descriptions[name] for name in shown],
        "rows": list(zip(*cells_by_column, strict=True)),
        "ranking": outcome.verdicts.ranking.tolist(),
        "subgroups": results.rows.subgroups.tolist(),
    }


def _shown_columns(outcome: Outcome, columns: Mapping[str, Any]) -> list[str]:
    """Return the names of those columns of `outliers.tsv` that the page's table shows."""
    shown = [*_FIRST_COLUMNS, *covariate_columns(outcome, columns)]
    for name, values in columns.items():
        is_optional = name.removeprefix(OUR_COLUMN_PREFIX) in _COLUMNS_IF_VARIED
        if is_optional and name not in shown and len(set(values)) > 1:
            shown.append(name)
    if outcome.by_method:
        shown.append("n_methods")
    return shown


def _json_cells(column: Any) -> list[Any]:
    """Return a column as values for JSON, with None for a number that is not finite.

    Floats keep seven digits, which is enough to sort by and keeps the page small.
    """
    cells = []
    for value in np.asarray(column).tolist():
        if isinstance(value, float):
            value = float(f"{value:.7g}") if np.isfinite(value) else None
        cells.append(value)
    return cells


def _loaded_decisions(outcome: Outcome) -> list[list[str]]:
    """Return the decisions from `decisions.tsv`, each as [id, choice, note, rater, diagnosis].

    Decisions about scans that are not in this run are included, since an export must keep them.
    """
    decisions = outcome.decisions
    if not decisions:
        return []

    ids = outcome.results.names_with_excluded().ids
    decision_by_id = {}
    for decision in decisions.entries:
        for row in decision.rows:
            decision_by_id[ids[row]] = decision
        if not decision.rows:
            decision_by_id[decision.name] = decision
    # Where several lines name one scan, `by_row` knows which of them counts.
    for row, decision in decisions.by_row().items():
        decision_by_id[ids[row]] = decision

    return [
        [id_, decision.choice, decision.note, decision.rater, decision.diagnosis]
        for id_, decision in decision_by_id.items()
        if decision.choice or decision.note
    ]


def _cohort_map_views(results: Results) -> Iterator[View]:
    """Yield a view of the cohort's SD map and of its OD map, unless that map is all zero."""
    for distance, values in results.cohort_maps.items():
        if values.any():
            yield _single_map_view(
                results,
                preview_of(results, values[None], through=None),
                title=_COHORT_MAP_TITLES[distance],
                limits=(0, np.percentile(values, _COHORT_MAP_PERCENTILE)),
                colour_map="heat",
            )


def _loading_views(results: Results, previews: list[Preview]) -> Iterator[View]:
    """Yield a view of each of these loadings, which are scaled to lie between -1 and 1."""
    for component, preview in enumerate(previews, start=1):
        title = f"Shared pattern {component}"
        yield _single_map_view(results, preview, title, limits=(-1, 1), colour_map="signed")


def _single_map_view(
    results: Results, preview: Preview, title: str, limits: Sequence[float], colour_map: str
) -> View:
    """Return the view of a preview that has one layer, as bars if it has no geometry."""
    if "cells" not in preview:
        return map_view(preview, layer=0, title=title, limits=limits, colour_map=colour_map)
    names = [results.model.kind.layout.describe(feature) for feature in preview["cells"]]
    return bar_view(title, names, preview["bars"][0])
