"""Fill `assets/influence.html`, the self-contained page of the ``influence`` command."""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ours_neuro.files import write_text
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.methods.group_model import GroupFit
from ours_neuro.outputs import names
from ours_neuro.report.drawing import Drawing, start_drawing
from ours_neuro.report.figure_files import save_figure
from ours_neuro.report.figures import influence_figure
from ours_neuro.report.phrases import counted, locations_noun
from ours_neuro.report.t_map_figure import TMap, pictures_of, t_map_figure, t_profile_figure
from ours_neuro.report.templates import load_template

# The page lists so many of the most influential scans, and then the other excluded ones.
_N_LISTED = 10


@dataclass(frozen=True)
class InfluenceFindings:
    """All that the page shows.

    Attributes
    ----------
    ids, is_kept
        Each scan's id, and whether it is not excluded, both of shape ``(n_rows,)``.
    fit
        The two t-maps, and each scan's influence.
    thresholds
        The critical t of the model of all the scans, and of the kept ones.
    active_below
        The two-sided p-value that those thresholds stand for.
    layout, projections
        Where the features lie, and the projections of their meshes as in ``Results``.
    model, sentences, warnings
        The sentences on what was tested, on what was found, and on what is amiss.
    command
        The command line, or "".
    """

    ids: list[str]
    is_kept: np.ndarray
    fit: GroupFit
    thresholds: Sequence[float]
    active_below: float
    layout: Layout
    projections: Mapping[str, np.ndarray]
    model: list[str]
    sentences: list[str]
    warnings: list[str]
    command: str


def write_influence_page(findings: InfluenceFindings, folder: Path) -> Path:
    """Write the page and its two figures, and return the page's path."""
    fit = findings.fit
    maps_drawing, maps_caption = _plan_maps(findings)
    in_common = np.isfinite(fit.t_all)
    scans_drawing = partial(
        influence_figure,
        findings.ids,
        fit.influence,
        ~findings.is_kept,
        fit.t_all[in_common],
        fit.t_kept[in_common],
    )

    pngs = []
    drawn = start_drawing([maps_drawing, scans_drawing])()
    for name, (files, _) in zip(names.INFLUENCE_FIGURES, drawn, strict=True):
        save_figure(files, folder, prefix="", name=name)
        pngs.append(b64encode(files["png"]).decode())

    page = load_template("influence.html").render(
        findings=findings,
        maps_png=pngs[0],
        maps_caption=maps_caption,
        scans_png=pngs[1],
        rows=_listed_rows(findings),
        locations=locations_noun(findings.layout.space),
    )
    return write_text(names.INFLUENCE_PAGE.at(folder), page)


def _plan_maps(findings: InfluenceFindings) -> tuple[Drawing, str]:
    """Return the drawing of the t-maps, and its caption. Without exclusions there is one map."""
    fit = findings.fit
    of_all, of_kept = findings.thresholds
    maps = [TMap(f"t with all {counted(len(findings.ids), 'scan')}", fit.t_all, of_all)]
    n_excluded = np.count_nonzero(~findings.is_kept)
    if n_excluded:
        maps.append(TMap(f"t without the {n_excluded:,} excluded", fit.t_kept, of_kept))
        maps.append(TMap("The change in t, where both maps have a value", fit.t_kept - fit.t_all))

    threshold = f"p < {findings.active_below}, two-sided and uncorrected"
    pictures, about = pictures_of(findings.layout, findings.projections)
    if not pictures:
        drawing = partial(t_profile_figure, maps, locations_noun(findings.layout.space))
        return drawing, f"Beyond the dashed lines, {threshold}. {about}"
    caption = (
        f"Outlined: {threshold}. Weaker values fade, and a map is empty wherever one of its scans "
        f"has no data. {about}"
    )
    return partial(t_map_figure, maps, pictures), caption


def _listed_rows(findings: InfluenceFindings) -> list[int]:
    """Return the most influential rows and all the excluded ones, in the order of influence."""
    ranking = np.argsort(-findings.fit.influence, kind="stable")
    is_listed = (np.arange(len(ranking)) < _N_LISTED) | ~findings.is_kept[ranking]
    return ranking[is_listed].tolist()
