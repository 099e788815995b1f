"""Does it matter? Fit the group model with and without the excluded scans."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ours_neuro.analysis.images import find_inputs, open_found, stack_cohort
from ours_neuro.analysis.steps import Job, work_folder
from ours_neuro.analysis.study import StudyTable, exclusions
from ours_neuro.compute.budget import Budget, Needs
from ours_neuro.errors import DataError, UsageError, listed
from ours_neuro.files import write_json
from ours_neuro.inputs.formats import FORMATS
from ours_neuro.inputs.images.discovery import Found, names_of
from ours_neuro.inputs.images.stack import Stack
from ours_neuro.inputs.ledger import SKIPPED, Input
from ours_neuro.inputs.text import write_tsv
from ours_neuro.methods.group_model import Designs, GroupFit, degrees_of, fit_group
from ours_neuro.options import Settings
from ours_neuro.outputs import names
from ours_neuro.outputs.maps import write_map
from ours_neuro.outputs.staging import staging
from ours_neuro.outputs.tables import write_inputs
from ours_neuro.report import figures
from ours_neuro.report.drawing import start_drawing
from ours_neuro.report.figure_files import save_figure

_SPARE_ROWS = 3
_ACTIVE_BELOW = 0.001  # a two-sided p-value
_COLUMNS = {
    "id": "As in outliers.tsv.",
    "influence": "The root mean square change in t over the common mask, without this scan alone.",
    "lost_voxels": "The voxels that every other scan has, and that this one costs the common mask.",
    "excluded": "Whether --exclude names it.",
}

Covariates = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Effects:
    sentences: list[str]
    warnings: list[str]


def plan_influence(
    inputs: Sequence[str | Path],
    effect: str | None,
    settings: Settings,
    out_dir: Path | None = None,
) -> Job[Effects]:
    found = find_inputs(inputs, FORMATS, settings, out_dir)
    wanted = tuple(dict.fromkeys(filter(None, [effect, *settings.design.adjust])))
    if wanted and not settings.design.covariates:
        raise UsageError("--effect and --adjust name columns of --covariates. Give that table too.")
    called = names_of(found.observations)
    table = StudyTable.read(called, replace(settings.design, adjust=wanted)).covariates
    reasons, warnings = exclusions(called, settings.inputs.exclude)
    if len(set(called.people)) < len(called.ids):
        warnings.append("Some people have several scans, but this model takes all as independent.")
    cohort = open_found(
        _with_covariates(found, {n: table.columns[n] for n in wanted}), FORMATS, settings
    )
    position = {id_: row for row, id_ in enumerate(called.ids)}

    def model_of(ids: list[str]) -> tuple[Designs, np.ndarray, str]:
        rows = np.array([position[id_] for id_ in ids])
        kept = ~np.isin(rows, list(reasons))
        (every, tested), (some, _) = (
            _design({name: table.columns[name][own] for name in wanted}, len(own), effect)
            for own in (rows, rows[kept])
        )
        return (every, some), kept, tested

    def run(out_dir: Path) -> Effects:
        with work_folder(out_dir, settings) as work_dir:
            stack = stack_cohort(cohort, settings, work_dir, lambda *_: Needs())
            designs, kept, tested = model_of([each.id for each in stack.observations])
            fit = fit_group(stack.matrix, designs, kept, Budget.of(settings.resources))
        summary = {"Tested": tested, "Command": settings.command} | _agreement(fit, designs)
        _write(stack, fit, kept, summary, out_dir, settings)
        return Effects(_sentences(stack, fit, kept, summary), stack.warnings)

    notes = [
        *table.notes[:1],
        f"The model tests {model_of([each.id for each, _ in cohort.entries])[2]}.",
    ]
    return Job(
        cohort.reading(),
        cohort.warnings + table.warnings + warnings,
        notes,
        run,
        cohort.require_usable,
    )


def _with_covariates(found: Found, covariates: Covariates) -> Found:
    """Without the scans that lack one, as any group analysis would be."""
    kept, gone = [], []
    for row, each in enumerate(found.observations):
        if lacking := [name for name, v in covariates.items() if str(v[row]) in ("", "nan")]:
            gone.append(Input(each.source, each.id, SKIPPED, f"it has no {listed(lacking)}"))
        else:
            kept.append(each)
    return Found(kept, found.ledger.without(gone), found.warnings)


def _design(covariates: Covariates, count: int, effect: str | None) -> tuple[np.ndarray, str]:
    """With the tested column first; and what that is. The intercept is the mean."""
    columns, tested = list[np.ndarray](), "the mean"
    for name, values in covariates.items():
        levels = np.unique(values).tolist() if values.dtype.kind != "f" else []
        if name == effect and values.dtype.kind != "f" and len(levels) != 2:
            raise UsageError(
                f"--effect {name} has the levels {listed(levels)}. Give a number, or two levels."
            )
        if name == effect:
            tested = f"{name} {levels[1]} against {levels[0]}" if levels else f"the slope of {name}"
        columns += [values == level for level in levels[1:]] if levels else [values]
    centred = [(each - each.mean()) / (each.std() or 1) for each in np.array(columns, float)]
    design = np.column_stack([*centred, np.ones(count)] if effect else [np.ones(count), *centred])
    if degrees_of(design) < _SPARE_ROWS:
        raise DataError(f"{count} scans are too few for a model of {design.shape[1]} terms.")
    if effect and degrees_of(design[:, 1:]) == degrees_of(design):
        raise DataError(
            f"{effect} is constant, or the other covariates determine it. Name another."
        )
    return design, tested


def _agreement(fit: GroupFit, designs: Designs) -> dict[str, Any]:
    common = np.isfinite(fit.t_all)
    if common.sum() < 2:
        raise DataError(
            "No voxel has data in every scan. Find the empty ones with `ours-neuro images`, and do "
            "not give their files."
        )
    bars = (-stdtrit(degrees_of(each), _ACTIVE_BELOW / 2) for each in designs)
    before, after = (
        np.abs(t[common]) > bar for t, bar in zip((fit.t_all, fit.t_kept), bars, strict=True)
    )
    total = before.sum() + after.sum()
    return {
        "Correlation": round(float(np.corrcoef(fit.t_all[common], fit.t_kept[common])[0, 1]), 4),
        "LargestChange": round(float(np.abs(fit.t_all - fit.t_kept)[common].max()), 3),
        "Voxels": {"all": int(common.sum()), "kept": int(np.isfinite(fit.t_kept).sum())},
        "ActiveVoxels": {"all": int(before.sum()), "kept": int(after.sum()), "p": _ACTIVE_BELOW},
        "Dice": round(float(2 * np.sum(before & after) / total), 4) if total else None,
    }


def _sentences(stack: Stack, fit: GroupFit, kept: np.ndarray, summary: dict[str, Any]) -> list[str]:
    ids, voxels, active = (
        [each.id for each in stack.observations],
        summary["Voxels"],
        summary["ActiveVoxels"],
    )
    sentences = [f"Nobody is excluded, so both t-maps are the same, with {voxels['all']:,} voxels."]
    if not kept.all():
        overlap = (
            f", with a Dice overlap of {summary['Dice']:.2f}" if summary["Dice"] is not None else ""
        )
        sentences = [
            f"Without the {np.sum(~kept)} excluded of {len(ids)}, the t-map correlates at "
            f"{summary['Correlation']:.3f} with that of all, and t changes by up to "
            f"{summary['LargestChange']:.2f}.",
            f"The voxels at p < {_ACTIVE_BELOW} go from {active['all']:,} to "
            f"{active['kept']:,}{overlap}.",
            f"The common mask goes from {voxels['all']:,} to {voxels['kept']:,} voxels.",
        ]
    leading = [f"{ids[row]} ({fit.influence[row]:.2f})" for row in np.argsort(-fit.influence)[:3]]
    sentences.append(
        f"The most influential, by the root mean square change in t: {', '.join(leading)}."
    )
    if cost := fit.lost_voxels.max():
        sentences.append(
            f"{ids[fit.lost_voxels.argmax()]} alone costs the common mask {cost:,} voxels."
        )
    return sentences


def _write(
    stack: Stack,
    fit: GroupFit,
    kept: np.ndarray,
    summary: dict[str, Any],
    out_dir: Path,
    settings: Settings,
) -> None:
    """Beside any analysis in that folder, whose files stay."""
    ids, source = [each.id for each in stack.observations], stack.observations[0].path.as_uri()
    earlier = [names.FIGURE.at(out_dir, name="influence", extension=end) for end in ("png", "pdf")]
    with staging(out_dir, None, only=earlier) as folder:
        if not names.DATASET_DESCRIPTION.at(out_dir).exists():
            names.describe_dataset(folder, None)
        values = ids, fit.influence, fit.lost_voxels, np.where(kept, "false", "true")
        table = write_tsv(names.INFLUENCE.at(folder), dict(zip(_COLUMNS, values, strict=True)))
        write_json(
            names.sidecar_path(table),
            {n: {"Description": t} for n, t in _COLUMNS.items()} | summary,
        )
        write_inputs(stack.reading, names.INFLUENCE_INPUTS.at(folder))
        for output, t in zip(names.T_MAPS.values(), (fit.t_all, fit.t_kept), strict=True):
            sidecar = {
                "Description": f"{output.description} It tests {summary['Tested']}.",
                "SkullStripped": False,
            }
            write_map(stack.layout, np.nan_to_num(t), output.at(folder), sidecar, source)
        if settings.output.report:
            common = np.isfinite(fit.t_all)
            shown = ids, fit.influence, ~kept, fit.t_all[common], fit.t_kept[common]
            ((files, _),) = start_drawing([partial(figures.influence, *shown)])()
            save_figure(files, folder, "", "influence")
