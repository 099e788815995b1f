"""One self-contained HTML page, filled from saved results alone."""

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
    LATER_COLUMNS,
    covariate_columns,
    describe_columns,
    verdict_columns,
)
from ours_neuro.report.cards import cards_of, check_labels
from ours_neuro.report.figure_files import Figures
from ours_neuro.report.gallery import gallery_content
from ours_neuro.report.methods_text import describe_methods
from ours_neuro.report.pictures import bars, view
from ours_neuro.report.templates import template
from ours_neuro.report.views import view_of

_COLUMNS = ("id", "category", "score", "reasons", "sd", "md", "od")
_PACKAGES = ("numpy", "scipy", "dask", "nibabel")
_COHORT_MAPS = {
    "sd": "Where the cohort varies in shared patterns (SD map)",
    "od": "Where observations differ in ways of their own (OD map)",
}


def write_page(
    outcome: Outcome, folder: Path, history: Mapping[str, Any], figures: Figures
) -> Path:
    results, category = outcome.results, outcome.verdicts.category
    prefix, gallery = results.origin.prefix, gallery_content(results)
    methods, citations = describe_methods(outcome)
    about_what = f"{results.origin.name} {prefix.replace('_', ' ')}".strip()
    about = {check.name: check.about for check in results.model.kind.every_check}
    content = {
        "title": "Outlier report" + f": {about_what}" * bool(about_what),
        "n_outliers": int(np.sum(category == "outlier")),
        "n_extreme": int(np.sum(category == "extreme")),
        "warnings": outcome.warnings,
        "notes": [results.reading.sentence()] * bool(results.reading.summary) + results.notes,
        "left_out": [each for each in results.reading.inputs if each.status != ANALYSED],
        "in_time": results.model.kind.in_time,
        "data": _table(outcome)
        | dict(history)
        | {"thumbnails": gallery["thumbnails"] if gallery else {}},
        "marks": Counter(filter(None, history["marks"])),
        "decisions": outcome.decisions,
        "comparisons": sorted(outcome.comparisons, key=lambda each: each.p),
        "gallery": gallery,
        "cards": cards_of(outcome),
        "checks": [(label, about.get(name, "")) for name, label in check_labels(results).items()],
        "notable_below": NOTABLE_BELOW,
        "maps": list(_cohort_maps(results)),
        "loadings": list(_loadings(results, figures.loadings)),
        "methods": methods,
        "citations": citations,
        "command": results.origin.command,
        "versions": ", ".join(
            [f"ours-neuro {results.origin.version}", *(f"{n} {version(n)}" for n in _PACKAGES)]
        ),
    }
    page, shown = template("page.html"), figures.write(folder, prefix)  # waits for them, so last
    content |= {name: shown.pop(name, None) for name in ("covariates", "traces")}
    return write_text(REPORT.at(folder, prefix), page.render(content, figures=[*shown.values()]))


def _table(outcome: Outcome) -> dict[str, Any]:
    results, columns = outcome.results, verdict_columns(outcome)
    names = [*_COLUMNS, *covariate_columns(outcome, columns)]
    later = [name for name in columns if name.removeprefix("ours_") in LATER_COLUMNS[:3]]
    names += [name for name in later if name not in names and len(set(columns[name])) > 1]
    names += ["n_methods"] if "n_methods" in columns else []
    cells = [[_short(value) for value in np.asarray(columns[name]).tolist()] for name in names]
    descriptions = describe_columns(outcome, columns)
    return {
        "files": list(map(str, results.observations.sources)),
        "diagnoses": outcome.verdicts.diagnosis,
        "filed": _filed(outcome),
        "export": DECISIONS.at(Path(), results.origin.prefix).name,
        "columns": names,
        "descriptions": [descriptions[name] for name in names],
        "rows": list(zip(*cells, strict=True)),
        "ranking": outcome.verdicts.ranking.tolist(),
        "subgroups": results.rows.subgroups.tolist(),
    }


def _filed(outcome: Outcome) -> list[list[str]]:
    """The loaded decisions, also of scans that are not in this run, which an export must keep."""
    if not (decisions := outcome.decisions):
        return []
    ids = outcome.results.names_with_excluded().ids
    named = [(id_, e) for e in decisions.entries for id_ in [ids[n] for n in e.rows] or [e.name]]
    final = dict(named) | {ids[row]: each for row, each in decisions.by_row().items()}
    return [
        [id_, e.choice, e.note, e.rater, e.diagnosis]
        for id_, e in final.items()
        if e.choice or e.note
    ]


def _short(value: Any) -> Any:
    """Enough digits to sort by."""
    if not isinstance(value, float):
        return value
    return float(f"{value:.7g}") if np.isfinite(value) else None


def _cohort_maps(results: Results) -> Iterator[dict[str, Any]]:
    for name, values in results.cohort_maps.items():
        if values.any():
            preview, limits = view_of(results, values[None], None), (0, np.percentile(values, 99.5))
            yield _one_map(results, preview, _COHORT_MAPS[name], limits, "heat")


def _loadings(results: Results, previews: list[Preview]) -> Iterator[dict[str, Any]]:
    for number, preview in enumerate(previews, start=1):
        yield _one_map(results, preview, f"Shared pattern {number}", (-1, 1), "signed")


def _one_map(
    results: Results, preview: Preview, title: str, limits: Sequence[float], colours: str
) -> dict[str, Any]:
    if "cells" not in preview:
        return view(preview, 0, title, limits, colours)
    names = [results.model.kind.layout.describe(cell) for cell in preview["cells"]]
    return bars(title, names, preview["bars"][0])
