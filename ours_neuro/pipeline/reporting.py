"""Fill the report from saved results alone."""

from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ours_neuro.detection.verdicts import published_flags
from ours_neuro.io.atomic import atomic_path, write_text
from ours_neuro.io.decoded import digest
from ours_neuro.options import VerdictOptions
from ours_neuro.pipeline.outputs import Outcome, verdict_columns
from ours_neuro.pipeline.previews import view_of
from ours_neuro.pipeline.results import Results
from ours_neuro.report import figures, method_figures, views
from ours_neuro.report.methods_text import describe_methods
from ours_neuro.report.page import render

_MAX_CARDS, _MAX_LOADINGS, _MAX_EXTRAS = 100, 4, 3
_HIT_BELOW = 0.002
_DPI = 130
_COLUMNS = ("id", "category", "score", "reasons", "sd", "md", "od")


def write_report(outcome: Outcome, options: VerdictOptions, folder: Path) -> Path:
    results, category = outcome.results, outcome.verdicts.category
    prefix = results.origin.prefix
    saved = []
    for name, caption, figure in _figures(outcome, options):
        path = folder / "figures" / f"{prefix}{name}.png"
        with atomic_path(path) as partial:
            figure.savefig(partial, format="png", dpi=_DPI, pil_kwargs={"compress_level": 3})
        saved.append({"caption": caption, "uri": views.data_uri(path.read_bytes())})

    columns = verdict_columns(outcome, options)
    names = [*_COLUMNS, *(name for name in results.extras if name not in _COLUMNS)]
    names += ["n_methods"] if "n_methods" in columns else []
    cells = [[None if v != v else v for v in np.asarray(columns[name]).tolist()] for name in names]
    n_new = len(results.ids) if results.new else 0
    methods, citations = describe_methods(results.model, options, results.kind, n_new)
    packages = ("numpy", "scipy", "dask", "nibabel")
    content = {
        "title": f"Outlier report {prefix.replace('_', ' ')}".strip(),
        "n_outliers": int(np.sum(category == "outlier")),
        "n_extreme": int(np.sum(category == "extreme")),
        "warnings": results.warnings,
        "data": {
            "key": f"ours-neuro-{digest(results.ids, results.sources[0])}",
            "columns": names,
            "rows": list(zip(*cells, strict=True)),
        },
        "cards": [_card(outcome, int(row)) for row in outcome.verdicts.flagged[:_MAX_CARDS]],
        "hit_below": _HIT_BELOW,
        "figures": saved,
        "loadings": list(_loadings(results)),
        "methods": methods + _opinions_text(outcome),
        "citations": citations,
        "command": results.origin.command,
        "versions": ", ".join(
            [f"ours-neuro {results.origin.version}", *(f"{n} {version(n)}" for n in packages)]
        ),
    }
    return write_text(folder / f"{prefix}report.html", render(content))


def _card(outcome: Outcome, row: int) -> dict[str, Any]:
    results = outcome.results
    preview = results.previews.get(results.ids[row], {})
    cells = []
    if "cells" in preview:
        z = preview["bars"][2]
        shares = np.abs(z) / (np.abs(z).max() or 1)
        cells = list(zip(map(results.place, preview["cells"]), z, shares, strict=True))
    pictured = preview and not cells
    return {
        "row": row,
        "id": results.ids[row],
        "category": outcome.verdicts.category[row],
        "reasons": outcome.reasons[row],
        "peak": results.place(int(preview["peak"])) if pictured else "",
        "views": views.card_views(preview) if pictured else [],
        "cells": cells,
        "checks": [(name, p[row]) for name, p in results.findings.evidence.p_values.items()],
    }


def _loadings(results: Results) -> Iterator[dict[str, Any]]:
    for number, loading in enumerate(
        results.model.loadings[: _MAX_LOADINGS if results.layout else 0]
    ):
        peak = int(np.abs(loading).argmax())
        preview, limit = view_of(results, loading[None], peak), abs(float(loading[peak]))
        yield views.view(preview, 0, f"Loadings of component {number + 1}", -limit, limit)


def _figures(outcome: Outcome, options: VerdictOptions) -> Iterator[tuple[str, str, Figure]]:
    results, category = outcome.results, outcome.verdicts.category
    findings, model = results.findings, results.model
    od = findings.distances["od_quantiles"][2]
    names: tuple[str, ...]
    if results.kind == "volumes":
        series = {"Predicted OD": od} | results.extras
        yield "traces", "The run over time.", figures.traces(series, category)
    elif extras := dict(list(results.extras.items())[:_MAX_EXTRAS]):
        caption = "Predicted OD by site, motion or other covariates."
        yield "covariates", caption, figures.by_covariates(od, extras, category)

    caption = "Each observation's median, middle half and 95% range over the splits."
    if options.rule == "published":
        numbers, names, flags = findings.published, ("sd", "md"), published_flags(findings)
        thresholds = dict(zip(names, numbers["thresholds"], strict=False))
        caption += " Dashed: the pooled 75% point."
    else:
        numbers, thresholds = findings.distances, {}
        names = ("sd", "md", "od") if model.n_components else ("od",)
        flags = {name: p < _HIT_BELOW for name, p in findings.evidence.p_values.items()}
    quantiles = {name: numbers[f"{name}_quantiles"] for name in names}
    yield "distances", caption, figures.ranked_distances(quantiles, thresholds, category)

    caption = (
        f"Agreement between the halves. The box holds the {model.n_components} kept component(s)."
    )
    yield "reproducibility", caption, figures.r2_matrices(model.reproducibility, model.n_components)
    flags = {name: hit & (category != "regular") for name, hit in flags.items()}
    flags = {name: hit for name, hit in flags.items() if hit.any()}
    if len(flags) > 1:
        yield (
            "overlap",
            "How many flagged observations each pair of checks shares.",
            figures.flag_overlap(flags),
        )
    for name, opinion in outcome.opinions.items():
        for number, (caption, figure) in enumerate(opinion.draw(method_figures).items(), start=1):
            yield f"{name}-{number}", caption, figure
    if len(outcome.opinions) > 1:
        flags = {
            name: each.verdicts.category == "outlier" for name, each in outcome.opinions.items()
        }
        yield (
            "agreement",
            "How many outliers each pair of methods shares.",
            figures.flag_overlap(flags),
        )


def _opinions_text(outcome: Outcome) -> str:
    if not outcome.opinions:
        return ""
    main = outcome.results.methods.methods[0]
    return f" The methods {', '.join(outcome.opinions)} were run; the verdicts shown are {main}'s."
