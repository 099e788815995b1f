"""Choose the cohort's figures, and save each as PNG and PDF."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ours_neuro.files import atomic_path
from ours_neuro.outputs.names import FIGURE, FIGURE_NAMES
from ours_neuro.outputs.results import Outcome, Preview, Results
from ours_neuro.report import figures
from ours_neuro.report.cards import check_labels
from ours_neuro.report.drawing import Drawing, Drawn, start_drawing
from ours_neuro.report.method_figures import figures_of
from ours_neuro.report.pictures import data_uri
from ours_neuro.report.views import panels_of, view_of
from ours_neuro.verdicts.calibrated_rule import CalibratedRule

_MAX_LOADINGS, _MAX_COVARIATES = 4, 9


@dataclass(frozen=True)
class Figures:
    """Those of one report, which may still be being drawn."""

    loadings: list[Preview]
    captions: dict[str, str]  # by name; empty for a figure that the page does not show
    finish: Callable[[], list[Drawn]]

    @classmethod
    def start(cls, outcome: Outcome) -> "Figures":
        loadings, chosen = _loading_previews(outcome.results), list(_shown(outcome))
        components = [panels_of(preview, 0) for preview in loadings]
        if components and all(components):
            chosen.append(("loadings", "", partial(figures.loadings_figure, components)))
        captions = {name: caption for name, caption, _ in chosen}
        return cls(loadings, captions, start_drawing([drawing for *_, drawing in chosen]))

    def write(self, folder: Path, prefix: str) -> dict[str, dict[str, Any]]:
        """By name, those that the page shows: the caption, the picture and each row's place."""
        shown = {}
        for (name, caption), (files, points) in zip(
            self.captions.items(), self.finish(), strict=True
        ):
            assert name in FIGURE_NAMES, "`review` could not remove it"
            save_figure(files, folder, prefix, name)
            if caption:
                shown[name] = {"caption": caption, "uri": data_uri(files["png"]), "points": points}
        return shown


def save_figure(files: Mapping[str, bytes], folder: Path, prefix: str, name: str) -> None:
    for extension, content in files.items():
        with atomic_path(FIGURE.at(folder, prefix, name=name, extension=extension)) as path:
            path.write_bytes(content)


def _loading_previews(results: Results) -> list[Preview]:
    """The first loadings, each scaled to a peak of 1."""
    sizes = np.abs(loadings := results.model.loadings[:_MAX_LOADINGS])
    return [
        view_of(results, loading[None] / (size.max() or 1), int(size.argmax()))
        for loading, size in zip(loadings, sizes, strict=True)
    ]


def _shown(outcome: Outcome) -> Iterator[tuple[str, str, Drawing]]:
    results, rule, category = outcome.results, outcome.rule, outcome.verdicts.category
    model, od = results.model, results.rows.medians["od"]
    if model.kind.in_time:
        series = {"Predicted OD": od} | results.extras
        yield "traces", "The run over time.", partial(figures.traces, series, category)
    elif covariates := results.covariates():
        p_values = {each.name: each.p for each in sorted(outcome.comparisons, key=lambda e: -e.p)}
        names = sorted(covariates, key=lambda name: p_values.get(name, 1))[:_MAX_COVARIATES]
        shown = {name: each[: len(od)] for name, each in covariates.items() if name in names}
        caption = "The score by each covariate."
        caption += f" These are the {len(names)} in which the flagged differ most." * (
            len(covariates) > len(names)
        )
        yield (
            "covariates",
            caption,
            partial(figures.by_covariates, outcome.verdicts.score, shown, category),
        )
    cohort = model.rows.medians if results.applied else {}

    if (distances := rule.distances)["sd"].any() and distances["od"].any():
        caption = f"{rule.od_label} against SD, which is what the shared patterns explain. "
        drawing = partial(
            figures.sd_against_od, distances["sd"], distances["od"], rule.od_label, category, cohort
        )
        yield "sd-od", caption + rule.od_formula, drawing

    caption = (
        "The predicted distances: each one's median, middle half and 95% range over the splits. "
    )
    quantiles = {name: rule.quantiles[name] for name in rule.ranked}
    quantiles = {name: each for name, each in quantiles.items() if each.any()} or quantiles
    drawing = partial(figures.ranked_distances, quantiles, rule.thresholds(), category, cohort)
    yield "distances", caption + rule.threshold_note, drawing

    of_scores, of_loadings = model.reproducibility.score_r2[1], model.reproducibility.loading_r2[1]
    kept = "The box holds the kept components." if model.n_components else "None was kept."
    caption = f"How well the halves agree on each component. {kept}"
    yield (
        "reproducibility",
        caption,
        partial(figures.r2_matrices, of_scores, of_loadings, model.n_components),
    )
    flags = {name: hit & (category != "regular") for name, hit in rule.flags().items()}
    labels = check_labels(results) if isinstance(rule, CalibratedRule) else {}
    flags = {labels.get(name, name.upper()): hit for name, hit in flags.items() if hit.any()}
    if len(flags) > 1:
        caption = "How many flagged observations each pair of checks shares."
        yield "overlap", caption, partial(figures.flag_overlap, flags)
    for name, result in outcome.methods.items():
        for number, (caption, own) in enumerate(figures_of(name, result), start=1):
            yield f"{name}-{number}", caption, own
    if flags := {name: each.category == "outlier" for name, each in outcome.by_method.items()}:
        caption = "How many outliers each pair of methods shares."
        yield "agreement", caption, partial(figures.flag_overlap, flags)
