"""Choose the cohort's figures, and save each as PNG and PDF."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ours_neuro.files import atomic_path
from ours_neuro.inputs.people.covariate_values import CATEGORY_SUFFIX
from ours_neuro.outputs.names import FIGURE, FIGURE_NAMES
from ours_neuro.outputs.results import Outcome, Preview, Results
from ours_neuro.report import figures
from ours_neuro.report.cards import check_labels
from ours_neuro.report.drawing import Drawing, Drawn, start_drawing
from ours_neuro.report.group_summaries import MIN_GROUP_SIZE, summarise_by_group
from ours_neuro.report.method_figures import method_drawings
from ours_neuro.report.pictures import data_uri
from ours_neuro.report.run_figure import run_figure
from ours_neuro.report.views import panels_of, preview_of
from ours_neuro.verdicts.calibrated_rule import CalibratedRule

# How many components' loadings are shown. It is a judgement of what a reader will look at.
_MAX_LOADINGS = 4
# How many covariates are plotted. They fill a grid of three by three.
_MAX_COVARIATES = 9


class _PlannedFigure(NamedTuple):
    """A figure that has been chosen but not yet drawn."""

    name: str  # one of FIGURE_NAMES
    caption: str  # empty if the figure is only saved, and the page does not show it
    drawing: Drawing


@dataclass(frozen=True)
class Figures:
    """The figures of one report, which another process may still be drawing.

    Attributes
    ----------
    loadings : list of Preview
        The first components' loadings, of which the page makes pictures itself.
    captions : dict of str
        Each figure's caption by its name. It is empty for a figure that the page does not show.
    finish : callable
        Waits for the figures, and returns them in the order of `captions`.
    """

    loadings: list[Preview]
    captions: dict[str, str]
    finish: Callable[[], list[Drawn]]

    @classmethod
    def start(cls, outcome: Outcome) -> "Figures":
        """Choose the figures that suit this outcome, and start drawing them."""
        loadings = _loading_previews(outcome.results)
        planned = list(_plan_page_figures(outcome))

        panels_by_component = [panels_of(preview, layer=0) for preview in loadings]
        if panels_by_component and all(panels_by_component):  # bars and profiles have no panels
            drawing = partial(figures.loadings_figure, panels_by_component)
            planned.append(_PlannedFigure("loadings", caption="", drawing=drawing))

        return cls(
            loadings=loadings,
            captions={figure.name: figure.caption for figure in planned},
            finish=start_drawing([figure.drawing for figure in planned]),
        )

    def write(self, folder: Path, prefix: str) -> dict[str, dict[str, Any]]:
        """Wait for the figures and save them. Return those that the page shows, by name.

        Each has its "caption", the "uri" of its PNG, and the rows' positions in it as "points".
        """
        shown = {}
        for name, (files, points) in zip(self.captions, self.finish(), strict=True):
            assert name in FIGURE_NAMES, "`review` could not remove it"
            save_figure(files, folder, prefix, name)
            caption = self.captions[name]
            if caption:
                shown[name] = {"caption": caption, "uri": data_uri(files["png"]), "points": points}
        return shown


def save_figure(files: Mapping[str, bytes], folder: Path, prefix: str, name: str) -> None:
    """Write a figure's files, whose content is given by extension, below the output `folder`."""
    for extension, content in files.items():
        with atomic_path(FIGURE.at(folder, prefix, name=name, extension=extension)) as path:
            path.write_bytes(content)


def _loading_previews(results: Results) -> list[Preview]:
    """Return previews of the first loadings, each scaled so that its largest magnitude is 1."""
    previews = []
    for loading in results.model.loadings[:_MAX_LOADINGS]:
        magnitudes = np.abs(loading)
        largest = magnitudes.max()
        scaled = loading / largest if largest else loading
        previews.append(preview_of(results, scaled[None], through=int(magnitudes.argmax())))
    return previews


def _plan_page_figures(outcome: Outcome) -> Iterator[_PlannedFigure]:
    """Yield the figures that the page shows, in its order."""
    results = outcome.results
    if results.model.kind.in_time:
        yield _plan_traces(outcome)
    else:
        yield from _plan_covariates(outcome)
    yield from _plan_distances(outcome)
    yield _plan_reproducibility(results)
    yield from _plan_check_overlap(outcome)
    yield from _plan_second_opinions(outcome)


def _plan_traces(outcome: Outcome) -> _PlannedFigure:
    """Return the figure of a run's traces and carpet plot."""
    results = outcome.results
    traces = {"od": results.rows.medians["od"]} | results.extras
    drawing = partial(run_figure, traces, outcome.verdicts.category, results.timeline)
    caption = (
        "The run over time. DVARS is the change from the frame before, and OD is what the rest of "
        "the run leaves unexplained. Click a mark to see that frame."
    )
    if results.timeline:
        caption += (
            " Each line of the carpet is one location without its slow drift, from the start of "
            "the file upwards. A vertical band is a change in many at once."
        )
    return _PlannedFigure("traces", caption, drawing)


def _plan_covariates(outcome: Outcome) -> Iterator[_PlannedFigure]:
    """Yield the figure of the score by covariate, if there are any covariates to compare by."""
    covariates = outcome.results.covariates()
    if not covariates:
        return

    # A covariate may be compared for both the flagged and the excluded. Its smaller p comes last.
    comparisons = sorted(outcome.comparisons, key=lambda comparison: -comparison.p)
    smallest_p = {comparison.name: comparison.p for comparison in comparisons}
    chosen = sorted(covariates, key=lambda name: smallest_p.get(name, 1))[:_MAX_COVARIATES]

    # The values of excluded scans may follow those of the analysed ones.
    n_rows = len(outcome.results.ids)
    plotted = {name: values[:n_rows] for name, values in covariates.items() if name in chosen}

    # A mark for each scan would tell its value to anyone who knows its score.
    named = {name.removesuffix(CATEGORY_SUFFIX).lower() for name in outcome.results.extras}
    named |= {limit.name.lower() for limit in outcome.rule.options.limits}
    verdicts = outcome.verdicts
    by_row = {name: values for name, values in plotted.items() if name.lower() in named}
    summaries = {
        name: summarise_by_group(values, verdicts.score)
        for name, values in plotted.items()
        if name not in by_row
    }
    summaries = {name: groups for name, groups in summaries.items() if groups}
    if not by_row and not summaries:
        return

    caption = "The score by each covariate."
    if len(covariates) > len(chosen):
        caption += f" These are the {len(chosen)} in which the flagged differ most."
    if summaries:
        caption += (
            f" A covariate that you did not name is shown only in groups of {MIN_GROUP_SIZE} scans "
            "or more, each with the mean percentile of its scores and a 95% interval."
        )
    drawing = partial(
        figures.score_by_covariates, verdicts.score, by_row, summaries, verdicts.category
    )
    yield _PlannedFigure("covariates", caption, drawing)


def _plan_distances(outcome: Outcome) -> Iterator[_PlannedFigure]:
    """Yield the figure of OD against SD, unless one is all zero, and that of ranked distances."""
    results = outcome.results
    rule = outcome.rule
    category = outcome.verdicts.category
    saved_cohort = results.model.rows.medians if results.applied else {}

    distances = rule.distances
    if distances["sd"].any() and distances["od"].any():
        caption = f"{rule.od_label} against SD, which is what the shared patterns explain. "
        drawing = partial(
            figures.sd_against_od,
            sd=distances["sd"],
            od=distances["od"],
            od_label=rule.od_label,
            category=category,
            cohort=saved_cohort,
        )
        yield _PlannedFigure("sd-od", caption + rule.od_formula, drawing)

    caption = (
        "The predicted distances: each one's median, middle half and 95% range over the splits. "
    )
    quantiles = {name: rule.quantiles[name] for name in rule.plotted_distances}
    nonzero_quantiles = {name: values for name, values in quantiles.items() if values.any()}
    drawing = partial(
        figures.ranked_distances,
        quantiles=nonzero_quantiles or quantiles,
        thresholds=rule.thresholds(),
        category=category,
        cohort=saved_cohort,
    )
    yield _PlannedFigure("distances", caption + rule.threshold_note, drawing)


def _plan_reproducibility(results: Results) -> _PlannedFigure:
    """Return the figure of the median R² between the halves."""
    model = results.model
    _, score_r2, _ = model.reproducibility.score_r2
    _, loading_r2, _ = model.reproducibility.loading_r2
    about_box = "The box holds the kept components." if model.n_components else "None was kept."
    caption = f"How well the halves agree on each component. {about_box}"
    drawing = partial(figures.r2_matrices, score_r2, loading_r2, model.n_components)
    return _PlannedFigure("reproducibility", caption, drawing)


def _plan_check_overlap(outcome: Outcome) -> Iterator[_PlannedFigure]:
    """Yield the figure of which checks point at the same flagged rows, if several point at any."""
    rule = outcome.rule
    is_flagged = outcome.verdicts.category != "regular"
    # The published rule's flags are named after the distances, such as SD.
    labels = check_labels(outcome.results) if isinstance(rule, CalibratedRule) else {}

    flags = {}
    for name, stands_out in rule.flags().items():
        flagged_here = stands_out & is_flagged
        if flagged_here.any():
            flags[labels.get(name, name.upper())] = flagged_here

    if len(flags) > 1:
        caption = "How many flagged observations each pair of checks shares."
        yield _PlannedFigure("overlap", caption, partial(figures.flag_overlap, flags))


def _plan_second_opinions(outcome: Outcome) -> Iterator[_PlannedFigure]:
    """Yield each second opinion's figures, and one of their agreement if several methods ran."""
    for method, result in outcome.second_opinions.items():
        for ordinal, (caption, drawing) in enumerate(method_drawings(method, result), start=1):
            yield _PlannedFigure(f"{method}-{ordinal}", caption, drawing)

    outliers = {
        method: verdicts.category == "outlier" for method, verdicts in outcome.by_method.items()
    }
    if outliers:
        caption = "How many outliers each pair of methods shares."
        yield _PlannedFigure("agreement", caption, partial(figures.flag_overlap, outliers))
