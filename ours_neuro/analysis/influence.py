"""Tell whether the exclusions matter to the group's result: the ``influence`` command.

An ordinary least-squares model is fitted at every voxel, once to all the scans and once without the
excluded ones, and the two t-maps are compared. Each scan's influence is the change in t when that
scan alone is left out. ``group_design.py`` builds the designs, ``methods/group_model.py`` does the
fitting, and this module reports the result.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ours_neuro.analysis.group_design import GroupDesign
from ours_neuro.analysis.images import find_inputs, no_later_needs, open_observations, stack_cohort
from ours_neuro.analysis.steps import Job, work_folder
from ours_neuro.analysis.study import StudyTable, read_exclusions
from ours_neuro.compute.budget import Budget
from ours_neuro.errors import DataError, UsageError, listed
from ours_neuro.files import write_json
from ours_neuro.inputs.formats import FORMATS
from ours_neuro.inputs.images.discovery import Discovery, names_of
from ours_neuro.inputs.images.stack import Stack
from ours_neuro.inputs.ledger import SKIPPED, Input
from ours_neuro.inputs.people.covariate_values import CATEGORY_SUFFIX
from ours_neuro.inputs.people.covariates import Covariates
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.text import write_tsv
from ours_neuro.methods.group_model import Designs, GroupFit, fit_group, residual_dof
from ours_neuro.options import Settings
from ours_neuro.outputs import names
from ours_neuro.outputs.maps import write_map
from ours_neuro.outputs.staging import staging
from ours_neuro.outputs.tables import write_inputs
from ours_neuro.report import figures
from ours_neuro.report.drawing import start_drawing
from ours_neuro.report.figure_files import save_figure

# The two-sided p-value below which a voxel counts as active: a customary uncorrected threshold.
_ACTIVE_BELOW = 0.001
# So many of the most influential scans are named in the terminal. The table has them all.
_N_NAMED_SCANS = 3
_COLUMN_DESCRIPTIONS = {
    "id": "As in outliers.tsv.",
    "influence": "The root mean square change in t over the common mask, without this scan alone.",
    "lost_voxels": "The voxels that every other scan has, and that this one costs the common mask.",
    "excluded": "Whether --exclude names it.",
}


@dataclass(frozen=True)
class InfluenceSummary:
    """What ``influence`` tells the user: its findings, and the warnings from reading the maps."""

    sentences: list[str]
    warnings: list[str]


def plan_influence(
    inputs: Sequence[str | Path],
    effect: str | None,
    settings: Settings,
    out_dir: Path | None = None,
    levels: Sequence[str] = (),
) -> Job[InfluenceSummary]:
    """Open the maps, and return the job that fits the group model with and without exclusions.

    ``effect`` is the covariate to test, or None to test the mean. ``levels`` are the two of its
    levels to compare. ``out_dir`` is only kept out of the search for inputs.
    """
    discovered = find_inputs(inputs, FORMATS, settings, out_dir)
    scans = names_of(discovered.observations)
    design, table = _read_design(scans, effect, levels, settings)
    exclusions, warnings = read_exclusions(scans, settings.inputs.exclude)

    cohort = open_observations(_without_incomplete(discovered, design), FORMATS, settings)
    row_of_id = {id_: row for row, id_ in enumerate(scans.ids)}

    def designs_of(rows: np.ndarray) -> tuple[Designs, np.ndarray]:
        """Return the design of these scans and that of the kept ones, and a mask of the latter."""
        is_kept = ~np.isin(rows, list(exclusions))
        matrices = design.matrix(rows, "scans"), design.matrix(rows[is_kept], "kept scans")
        return matrices, is_kept

    def run(out_dir: Path) -> InfluenceSummary:
        """Fit the model to the maps that can be decoded, and write the outputs."""
        with work_folder(out_dir, settings) as work_dir:
            stack = stack_cohort(cohort, settings, work_dir, no_later_needs)
            rows = np.array([row_of_id[id_] for id_ in _ids_in(stack)])
            designs, is_kept = designs_of(rows)
            fit = fit_group(stack.matrix, designs, is_kept, Budget.of(settings.resources))

        summary = {
            "Tested": design.tested,
            "Covariates": design.describe(rows),
            "Command": settings.command,
        }
        summary |= _compare_t_maps(fit, designs)
        _write_outputs(stack, fit, is_kept, summary, out_dir=out_dir, settings=settings)
        return InfluenceSummary(_describe_effects(stack, fit, is_kept, summary), stack.warnings)

    # Building the designs already here refuses a bad one before the maps are decoded.
    planned_rows = np.array([row_of_id[observation.id] for observation, _ in cohort.entries])
    designs_of(planned_rows)
    notes = [*table.notes, f"The model tests {design.tested}."]
    if design.covariates:
        notes.append(f"It has {design.describe(planned_rows)}.")
    warnings += design.warnings(planned_rows, scans.people)
    return Job(
        reading=cohort.reading(),
        warnings=cohort.warnings + table.warnings + warnings,
        notes=notes,
        run=run,
        check=cohort.require_usable,
    )


def _read_design(
    scans: Names, effect: str | None, levels: Sequence[str], settings: Settings
) -> tuple[GroupDesign, Covariates]:
    """Return the model's design, and the table that it was read from."""
    if levels and not effect:
        raise UsageError("--levels names two levels of --effect. Give that too.")
    wanted = tuple(dict.fromkeys(name for name in (effect, *settings.design.adjust) if name))
    if wanted and not settings.design.covariates:
        raise UsageError("--effect and --adjust name columns of --covariates. Give that table too.")

    table = StudyTable.read(scans, replace(settings.design, adjust=wanted)).covariates
    if effect and levels and table.columns[effect].dtype.kind == "f":
        # Numbers that are named as levels are codes.
        effect += CATEGORY_SUFFIX
        table = replace(table, wanted=(effect, *wanted[1:]))

    # A column that is named twice, as the effect and again with --adjust, enters once.
    names_by_heading = {table.heading_of(name): name for name in reversed(table.wanted)}
    covariates = {
        name: table.columns[name] for name in table.wanted if name in names_by_heading.values()
    }
    design = GroupDesign.of(covariates, effect, levels)
    design.require_complete_scans()
    return design, table


def _ids_in(stack: Stack) -> list[str]:
    return [observation.id for observation in stack.observations]


def _without_incomplete(discovered: Discovery, design: GroupDesign) -> Discovery:
    """Return the scans that have every covariate. Any group analysis would drop the others too."""
    kept = []
    skipped = []
    for row, observation in enumerate(discovered.observations):
        missing = design.lacking(row)
        if missing:
            reason = f"it has no {listed(missing)}"
            skipped.append(Input(observation.source, observation.id, SKIPPED, reason))
        else:
            kept.append(observation)
    return Discovery(kept, discovered.ledger.without(skipped), discovered.warnings)


def _compare_t_maps(fit: GroupFit, designs: Designs) -> dict[str, Any]:
    """Return how well the two t-maps agree where every scan has data, as fields of the sidecar."""
    common_mask = np.isfinite(fit.t_all)
    if common_mask.sum() < 2:
        raise DataError(
            "No voxel has data in every scan. Find the empty ones with `ours-neuro images`, and do "
            "not give their files."
        )

    design_of_all, design_of_kept = designs
    t_all = fit.t_all[common_mask]
    t_kept = fit.t_kept[common_mask]
    active_all = _is_active(t_all, design_of_all)
    active_kept = _is_active(t_kept, design_of_kept)

    total_active = active_all.sum() + active_kept.sum()
    dice = None
    if total_active:
        dice = round(float(2 * np.sum(active_all & active_kept) / total_active), 4)

    return {
        "Correlation": round(float(np.corrcoef(t_all, t_kept)[0, 1]), 4),
        "LargestChange": round(float(np.abs(t_all - t_kept).max()), 3),
        "Voxels": {"all": int(common_mask.sum()), "kept": int(np.isfinite(fit.t_kept).sum())},
        "ActiveVoxels": {
            "all": int(active_all.sum()),
            "kept": int(active_kept.sum()),
            "p": _ACTIVE_BELOW,
        },
        "Dice": dice,
    }


def _is_active(t_values: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Return whether each t-value's two-sided p-value is below ``_ACTIVE_BELOW``."""
    critical_t = -stdtrit(residual_dof(design), _ACTIVE_BELOW / 2)
    return np.abs(t_values) > critical_t


def _describe_effects(
    stack: Stack, fit: GroupFit, is_kept: np.ndarray, summary: dict[str, Any]
) -> list[str]:
    """Return sentences on what the exclusions change, and on the scans that matter most."""
    ids = _ids_in(stack)
    sentences = _describe_exclusions(is_kept, summary)

    top_rows = np.argsort(-fit.influence)[:_N_NAMED_SCANS]
    top_scans = ", ".join(f"{ids[row]} ({fit.influence[row]:.2f})" for row in top_rows)
    sentences.append(f"The most influential, by the root mean square change in t: {top_scans}.")

    costliest_row = fit.lost_voxels.argmax()
    n_lost = fit.lost_voxels[costliest_row]
    if n_lost:
        sentences.append(f"{ids[costliest_row]} alone costs the common mask {n_lost:,} voxels.")
    return sentences


def _describe_exclusions(is_kept: np.ndarray, summary: dict[str, Any]) -> list[str]:
    """Return sentences on how the t-map, its active voxels and the common mask change."""
    voxels = summary["Voxels"]
    if is_kept.all():
        return [f"Nobody is excluded, so both t-maps are the same, with {voxels['all']:,} voxels."]

    active = summary["ActiveVoxels"]
    overlap = ""
    if summary["Dice"] is not None:
        overlap = f", with a Dice overlap of {summary['Dice']:.2f}"
    return [
        f"Without the {np.sum(~is_kept)} excluded of {len(is_kept)}, the t-map correlates at "
        f"{summary['Correlation']:.3f} with that of all, and t changes by up to "
        f"{summary['LargestChange']:.2f}.",
        f"The voxels at p < {_ACTIVE_BELOW} go from {active['all']:,} to "
        f"{active['kept']:,}{overlap}.",
        f"The common mask goes from {voxels['all']:,} to {voxels['kept']:,} voxels.",
    ]


def _write_outputs(
    stack: Stack,
    fit: GroupFit,
    is_kept: np.ndarray,
    summary: dict[str, Any],
    out_dir: Path,
    settings: Settings,
) -> None:
    """Write the table, the t-maps and the figure. The files of any analysis in the folder stay."""
    ids = _ids_in(stack)
    earlier_figures = [
        names.FIGURE.at(out_dir, name="influence", extension=extension)
        for extension in ("png", "pdf")
    ]
    with staging(out_dir, prefix=None, only=earlier_figures) as folder:
        if not names.DATASET_DESCRIPTION.at(out_dir).exists():
            names.describe_dataset(folder, dataset=None)

        columns: dict[str, Any] = {
            "id": ids,
            "influence": fit.influence,
            "lost_voxels": fit.lost_voxels,
            "excluded": np.where(is_kept, "false", "true"),
        }
        table = write_tsv(names.INFLUENCE.at(folder), columns)
        descriptions = {name: {"Description": _COLUMN_DESCRIPTIONS[name]} for name in columns}
        write_json(names.sidecar_path(table), descriptions | summary)
        write_inputs(stack.reading, names.INFLUENCE_INPUTS.at(folder))

        _write_t_maps(stack, fit, summary["Tested"], folder)
        if settings.output.report:
            _write_figure(ids, fit, is_kept, folder)


def _write_t_maps(stack: Stack, fit: GroupFit, tested: str, folder: Path) -> None:
    """Write both t-maps, with 0 at the voxels that any of a map's scans lacks."""
    source = stack.observations[0].path.as_uri()
    for output, t_values in zip(names.T_MAPS.values(), (fit.t_all, fit.t_kept), strict=True):
        sidecar = {
            "Description": f"{output.description} It tests {tested}.",
            "SkullStripped": False,
        }
        write_map(
            stack.layout, np.nan_to_num(t_values), output.at(folder), sidecar=sidecar, source=source
        )


def _write_figure(ids: list[str], fit: GroupFit, is_kept: np.ndarray, folder: Path) -> None:
    """Draw one t-map against the other, beside each scan's influence, and save the figure."""
    common_mask = np.isfinite(fit.t_all)
    t_all = fit.t_all[common_mask]
    t_kept = fit.t_kept[common_mask]
    drawing = partial(figures.influence_figure, ids, fit.influence, ~is_kept, t_all, t_kept)

    finish_drawing = start_drawing([drawing])
    files, _ = finish_drawing()[0]
    save_figure(files, folder, prefix="", name="influence")
