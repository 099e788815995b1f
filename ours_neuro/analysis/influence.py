"""Tell whether the exclusions matter to the group's result: the ``influence`` command.

An ordinary least-squares model is fitted at every voxel, once to all the scans and once without the
excluded ones, and the two t-maps are compared. Each scan's influence is the change in t when that
scan alone is left out. ``group_design.py`` builds the designs, ``methods/group_model.py`` does the
fitting, and this module reports the result.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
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
from ours_neuro.inputs.images.meshes import meshes_for, read_mesh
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
from ours_neuro.report.influence_page import InfluenceFindings, write_influence_page
from ours_neuro.report.phrases import locations_noun
from ours_neuro.report.views import project_meshes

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

    mesh_files = [read_mesh(path) for path in settings.inputs.mesh]
    cohort = open_observations(_without_incomplete(discovered, design), FORMATS, settings)
    meshes = meshes_for(cohort.space, cohort.entries[0][0].path, mesh_files)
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
        findings = InfluenceFindings(
            ids=_ids_in(stack),
            is_kept=is_kept,
            fit=fit,
            thresholds=[_critical_t(matrix) for matrix in designs],
            active_below=_ACTIVE_BELOW,
            layout=stack.layout,
            projections=project_meshes(meshes),
            model=[stack.reading.sentence(), *notes],
            sentences=_describe_effects(stack, fit, is_kept, summary),
            warnings=list(dict.fromkeys(warnings + stack.warnings)),
            command=settings.command,
        )
        _write_outputs(stack, findings, summary, out_dir, with_page=settings.output.report)
        return InfluenceSummary(findings.sentences, stack.warnings)

    # Building the designs already here refuses a bad one before the maps are decoded.
    planned_rows = np.array([row_of_id[observation.id] for observation, _ in cohort.entries])
    designs_of(planned_rows)
    notes = [*table.notes, f"The model tests {design.tested}."]
    if design.covariates:
        notes.append(f"It has {design.describe(planned_rows)}.")
    warnings = cohort.warnings + table.warnings + warnings
    warnings += design.warnings(planned_rows, scans.people)
    return Job(
        reading=cohort.reading(),
        warnings=warnings,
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
    active_all = np.abs(t_all) > _critical_t(design_of_all)
    active_kept = np.abs(t_kept) > _critical_t(design_of_kept)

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


def _critical_t(design: np.ndarray) -> float:
    """Return the size of t beyond which the two-sided p-value is below ``_ACTIVE_BELOW``."""
    return float(-stdtrit(residual_dof(design), _ACTIVE_BELOW / 2))


def _describe_effects(
    stack: Stack, fit: GroupFit, is_kept: np.ndarray, summary: dict[str, Any]
) -> list[str]:
    """Return sentences on what the exclusions change, and on the scans that matter most."""
    ids = _ids_in(stack)
    locations = locations_noun(stack.layout.space)
    peak = stack.layout.describe(int(np.nanargmax(np.abs(fit.t_all - fit.t_kept))))
    sentences = _describe_exclusions(is_kept, summary, locations, peak)

    top_rows = np.argsort(-fit.influence)[:_N_NAMED_SCANS]
    top_scans = ", ".join(f"{ids[row]} ({fit.influence[row]:.2f})" for row in top_rows)
    sentences.append(f"The most influential, by the root mean square change in t: {top_scans}.")

    costliest_row = fit.lost_voxels.argmax()
    n_lost = fit.lost_voxels[costliest_row]
    if n_lost:
        sentences.append(
            f"{ids[costliest_row]} alone costs the common mask {n_lost:,} {locations}."
        )
    return sentences


def _describe_exclusions(
    is_kept: np.ndarray, summary: dict[str, Any], locations: str, peak: str
) -> list[str]:
    """Return sentences on how the t-map, its active voxels and the common mask change.

    ``locations`` is the word for the voxels, and ``peak`` says where t changes most.
    """
    voxels = summary["Voxels"]
    if is_kept.all():
        return [
            f"Nobody is excluded, so both t-maps are the same, with {voxels['all']:,} {locations}."
        ]

    active = summary["ActiveVoxels"]
    mask_change = (
        f"goes from {voxels['all']:,} to" if voxels["kept"] > voxels["all"] else "keeps its"
    )
    overlap = ""
    if summary["Dice"] is not None:
        overlap = f", with a Dice overlap of {summary['Dice']:.2f}"
    return [
        f"Without the {np.sum(~is_kept)} excluded of {len(is_kept)}, the t-map correlates at "
        f"{summary['Correlation']:.3f} with that of all, and t changes by up to "
        f"{summary['LargestChange']:.2f}, at {peak}.",
        f"The {locations} at p < {_ACTIVE_BELOW} go from {active['all']:,} to "
        f"{active['kept']:,}{overlap}.",
        f"The common mask {mask_change} {voxels['kept']:,} {locations}.",
    ]


def _write_outputs(
    stack: Stack,
    findings: InfluenceFindings,
    summary: dict[str, Any],
    out_dir: Path,
    with_page: bool,
) -> None:
    """Write the table, the t-maps and the page. The files of any analysis in the folder stay."""
    fit = findings.fit
    with staging(out_dir, prefix=None, only=names.influence_report_files(out_dir)) as folder:
        if names.DATASET_DESCRIPTION.at(out_dir).exists():
            names.write_bidsignore(folder)  # that of an earlier release lacks the page
        else:
            names.describe_dataset(folder, dataset=None)

        columns: dict[str, Any] = {
            "id": findings.ids,
            "influence": fit.influence,
            "lost_voxels": fit.lost_voxels,
            "excluded": np.where(findings.is_kept, "false", "true"),
        }
        table = write_tsv(names.INFLUENCE.at(folder), columns)
        descriptions = {name: {"Description": _COLUMN_DESCRIPTIONS[name]} for name in columns}
        write_json(names.sidecar_path(table), descriptions | summary)
        write_inputs(stack.reading, names.INFLUENCE_INPUTS.at(folder))

        _write_t_maps(stack, fit, summary["Tested"], folder)
        if with_page:
            write_influence_page(findings, folder)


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
