"""Fill `assets/page.html`, from the saved results alone. The page works without other files.

The template and its scripts use the keys of the dicts in this package by name.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ours_neuro.files import write_text
from ours_neuro.inputs.ledger import ANALYSED
from ours_neuro.outputs.names import REPORT
from ours_neuro.outputs.results import Outcome, Preview, Results
from ours_neuro.report.cards import cards_of
from ours_neuro.report.distributions import table_content
from ours_neuro.report.figure_files import Figures
from ours_neuro.report.gallery import gallery_content
from ours_neuro.report.methods_text import describe_methods
from ours_neuro.report.page_data import script_data
from ours_neuro.report.pictures import View, bar_view, map_view
from ours_neuro.report.templates import load_template
from ours_neuro.report.views import preview_of

# The dependencies whose versions the page records.
_PACKAGES = ("numpy", "scipy", "dask", "nibabel")
_COHORT_MAP_TITLES = {
    "sd": "Where the cohort varies in shared patterns (SD map)",
    "od": "Where observations differ in ways of their own (OD map)",
}
# The top of a cohort map's colour scale, so that a few high voxels do not darken all the rest.
_COHORT_MAP_PERCENTILE = 99.5


def write_page(
    outcome: Outcome,
    folder: Path,
    history: Mapping[str, Any],
    figures: Figures,
    copied_rows: Collection[int],
) -> Path:
    """Write the report and its figures, and return the report's path.

    `history` comes from `history_of`. `copied_rows` are those that `viewer/` holds.
    """
    prefix = outcome.results.origin.prefix
    data = script_data(outcome, copied_rows) | dict(history)
    data["table"] = table_content(outcome)
    content = _page_content(outcome, data, figures.loadings)
    template = load_template("page.html")

    # This waits for the figures to be drawn, so everything else is done first.
    plots = figures.write(folder, prefix)
    for name in ("covariates", "traces"):  # these two stand apart from the others on the page
        content[name] = plots.pop(name, None)
    content["figures"] = list(plots.values())
    return write_text(REPORT.at(folder, prefix), template.render(content))


def _page_content(
    outcome: Outcome, data: dict[str, Any], loadings: list[Preview]
) -> dict[str, Any]:
    """Return all the template's variables except for the figures."""
    results = outcome.results
    category = outcome.verdicts.category
    gallery = gallery_content(results)
    methods, citations = describe_methods(outcome)

    notes = results.notes
    if results.reading.summary:
        notes = [results.reading.sentence(), *notes]

    return {
        "title": _title(results),
        "n_outliers": int(np.sum(category == "outlier")),
        "n_extreme": int(np.sum(category == "extreme")),
        "warnings": outcome.warnings,
        "notes": notes,
        "left_out": [entry for entry in results.reading.inputs if entry.status != ANALYSED],
        "in_time": results.model.kind.in_time,
        "data": data | {"thumbnails": gallery["thumbnails"] if gallery else {}},
        "marks": Counter(mark for mark in data["marks"] if mark),
        "decisions": outcome.decisions,
        "comparisons": sorted(outcome.comparisons, key=lambda comparison: comparison.p),
        "gallery": gallery,
        "cards": cards_of(outcome),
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


def _software_versions(results: Results) -> str:
    """Return the release that made the results, and the installed versions of `_PACKAGES`."""
    dependencies = [f"{package} {version(package)}" for package in _PACKAGES]
    return ", ".join([f"ours-neuro {results.origin.version}", *dependencies])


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
