"""One self-contained HTML page, filled from saved results alone."""

from collections.abc import Iterator, Mapping
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ours_neuro.checks.base import NOTABLE_BELOW
from ours_neuro.files import write_text
from ours_neuro.inputs.decoded import digest
from ours_neuro.outputs.names import REPORT
from ours_neuro.outputs.results import Outcome, Results
from ours_neuro.outputs.tables import LATER_COLUMNS, verdict_columns
from ours_neuro.report.figure_files import loading_previews, write_figures
from ours_neuro.report.methods_text import describe_methods
from ours_neuro.report.pictures import card_views, data_uri, view

_MAX_CARDS = 100
_COLUMNS = ("id", "category", "score", "reasons", "sd", "md", "od")


def write_report(outcome: Outcome, folder: Path) -> Path:
    results, category = outcome.results, outcome.verdicts.category
    prefix = results.origin.prefix
    columns, loadings = verdict_columns(outcome), loading_previews(results)
    figures = write_figures(outcome, loadings, folder)
    shown = {
        name: {"caption": caption, "uri": data_uri(path.read_bytes())}
        for name, (caption, path) in figures.items()
    }

    names = [*_COLUMNS, *(name for name in results.extras if name not in _COLUMNS)]
    later = [name for name in columns if name.removeprefix("ours_") in LATER_COLUMNS]
    names += [name for name in later if name not in names and _tells(columns[name])]
    names += ["n_methods"] if "n_methods" in columns else []
    cells = [[None if v != v else v for v in np.asarray(columns[name]).tolist()] for name in names]
    methods, citations = describe_methods(outcome)
    about = {check.name: check.about for check in results.model.kind.checks}
    packages = ("numpy", "scipy", "dask", "nibabel")
    content = {
        "title": f"Outlier report {prefix.replace('_', ' ')}".strip(),
        "n_outliers": int(np.sum(category == "outlier")),
        "n_extreme": int(np.sum(category == "extreme")),
        "warnings": outcome.warnings,
        "notes": results.notes,
        "data": {
            "key": f"ours-neuro-{digest(results.ids, results.observations.sources[0])}",
            "columns": names,
            "odLabel": outcome.rule.od_label,
            "rows": list(zip(*cells, strict=True)),
        },
        "cards": [_card(outcome, int(row)) for row in outcome.verdicts.flagged[:_MAX_CARDS]],
        "checks": [(name, about.get(name, "")) for name in results.rows.significance.p_values],
        "od_formula": outcome.rule.od_formula,
        "hit_below": NOTABLE_BELOW,
        "traces": shown.pop("traces", None),
        "figures": list(shown.values()),
        "loadings": list(_loadings(results, loadings)),
        "methods": methods,
        "citations": citations,
        "command": results.origin.command,
        "versions": ", ".join(
            [f"ours-neuro {results.origin.version}", *(f"{n} {version(n)}" for n in packages)]
        ),
    }
    return write_text(REPORT.at(folder, prefix), _render(content))


def _tells(values: Any) -> bool:
    return len(set(values)) > 1


def _card(outcome: Outcome, row: int) -> dict[str, Any]:
    results = outcome.results
    preview = results.previews.get(results.ids[row], {})
    pictures = []
    if "cells" in preview:
        pictures = [
            {"title": "Largest contributions", "range": "as z", "bars": _bars(results, preview, 2)}
        ]
    elif preview:
        pictures = card_views(preview)
    return {
        "row": row,
        "id": results.ids[row],
        "category": outcome.verdicts.category[row],
        "reasons": outcome.verdicts.reasons[row],
        "peak": results.model.kind.places.describe(int(preview["peak"]))
        if len(pictures) > 1
        else "",
        "views": pictures,
        "checks": [(name, p[row]) for name, p in results.rows.significance.p_values.items()],
    }


def _loadings(results: Results, previews: list[dict[str, np.ndarray]]) -> Iterator[dict[str, Any]]:
    for number, preview in enumerate(previews, start=1):
        title = f"Loadings of component {number}"
        if "cells" in preview:
            yield {"title": title, "range": "the largest is 1", "bars": _bars(results, preview, 0)}
        else:
            yield view(preview, 0, title, -1, 1)


def _bars(results: Results, preview: dict[str, np.ndarray], layer: int) -> list[tuple]:
    values = preview["bars"][layer]
    shares = values / (np.abs(values).max() or 1)
    names = map(results.model.kind.places.describe, preview["cells"])
    return list(zip(names, values, shares, strict=True))


def _render(content: Mapping[str, Any]) -> str:
    assets = files("ours_neuro.report") / "assets"
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string((assets / "page.html").read_text("utf-8"))
    style, script = ((assets / name).read_text("utf-8") for name in ("page.css", "page.js"))
    return template.render(content, style=style, script=script)
