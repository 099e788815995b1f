"""Tell whether the exclusions matter to the group's result: the ``influence`` command.

An ordinary least-squares model is fitted at every voxel, once to all the scans and once without the
excluded ones, and the two t-maps are compared. Each scan's influence is the change in t when that
scan alone is left out. This module builds the designs and reports the result, and
``methods/group_model.py`` does the fitting.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import stdtrit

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

# The fewest residual degrees of freedom of a model. Leaving a scan out takes one more away.
_MIN_DOF = 3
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

# Each covariate's value for every scan, by its name.
_Covariates = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class InfluenceSummary:
    """What ``influence`` tells the user: its findings, and the warnings from reading the maps."""

    sentences: list[str]
    warnings: list[str]


@dataclass(frozen=True)
class _GroupModel:
    """The group model of some scans.

    Attributes
    ----------
    designs
        The design matrix of all the scans, and that of the scans that are not excluded.
    is_kept
        Whether each scan is among the latter, of shape ``(n_rows,)``.
    tested
        What the t-maps test, in words such as "the mean".
    """

    designs: Designs
    is_kept: np.ndarray
    tested: str


def plan_influence(
    inputs: Sequence[str | Path],
    effect: str | None,
    settings: Settings,
    out_dir: Path | None = None,
) -> Job[InfluenceSummary]:
    """Open the maps, and return the job that fits the group model with and without exclusions.

    ``effect`` is the covariate to test, or None to test the mean. ``out_dir`` is only kept out of
    the search for inputs.
    """
    discovered = find_inputs(inputs, FORMATS, settings, out_dir)
    # The tested covariate comes first, as its column must in the design matrix.
    wanted = tuple(dict.fromkeys(name for name in (effect, *settings.design.adjust) if name))
    if wanted and not settings.design.covariates:
        raise UsageError("--effect and --adjust name columns of --covariates. Give that table too.")

    scans = names_of(discovered.observations)
    table = StudyTable.read(scans, replace(settings.design, adjust=wanted)).covariates
    covariates = {name: table.columns[name] for name in wanted}
    exclusions, warnings = read_exclusions(scans, settings.inputs.exclude)
    if len(set(scans.people)) < len(scans.ids):
        warnings.append("Some people have several scans, but this model takes all as independent.")

    cohort = open_observations(_without_incomplete(discovered, covariates), FORMATS, settings)
    row_of_id = {id_: row for row, id_ in enumerate(scans.ids)}

    def model_of(ids: list[str]) -> _GroupModel:
        rows = np.array([row_of_id[id_] for id_ in ids])
        return _build_model(covariates, rows, excluded_rows=exclusions, effect=effect)

    def run(out_dir: Path) -> InfluenceSummary:
        """Fit the model to the maps that can be decoded, and write the outputs."""
        with work_folder(out_dir, settings) as work_dir:
            stack = stack_cohort(cohort, settings, work_dir, no_later_needs)
            model = model_of(_ids_in(stack))
            budget = Budget.of(settings.resources)
            fit = fit_group(stack.matrix, model.designs, model.is_kept, budget)

        summary = {"Tested": model.tested, "Command": settings.command}
        summary |= _compare_t_maps(fit, model.designs)
        _write_outputs(stack, fit, model.is_kept, summary, out_dir=out_dir, settings=settings)
        return InfluenceSummary(
            _describe_effects(stack, fit, model.is_kept, summary), stack.warnings
        )

    # Building the model already here refuses a bad design before the maps are decoded.
    planned_model = model_of([observation.id for observation, _ in cohort.entries])
    return Job(
        reading=cohort.reading(),
        warnings=cohort.warnings + table.warnings + warnings,
        notes=[*table.notes[:1], f"The model tests {planned_model.tested}."],
        run=run,
        check=cohort.require_usable,
    )


def _ids_in(stack: Stack) -> list[str]:
    return [observation.id for observation in stack.observations]


def _without_incomplete(discovered: Discovery, covariates: _Covariates) -> Discovery:
    """Return the scans that have every covariate. Any group analysis would drop the others too."""
    kept = []
    skipped = []
    for row, observation in enumerate(discovered.observations):
        missing = [name for name, values in covariates.items() if str(values[row]) in ("", "nan")]
        if missing:
            reason = f"it has no {listed(missing)}"
            skipped.append(Input(observation.source, observation.id, SKIPPED, reason))
        else:
            kept.append(observation)
    return Discovery(kept, discovered.ledger.without(skipped), discovered.warnings)


def _build_model(
    covariates: _Covariates, rows: np.ndarray, excluded_rows: Collection[int], effect: str | None
) -> _GroupModel:
    """Return the model of the scans at ``rows``. Both sets of rows index the covariates."""
    is_kept = ~np.isin(rows, list(excluded_rows))
    design_of_all, tested = _design_matrix(covariates, rows, effect)
    design_of_kept, _ = _design_matrix(covariates, rows[is_kept], effect)
    return _GroupModel(designs=(design_of_all, design_of_kept), is_kept=is_kept, tested=tested)


def _design_matrix(
    covariates: _Covariates, rows: np.ndarray, effect: str | None
) -> tuple[np.ndarray, str]:
    """Return the design of these rows, ``(n_rows, n_terms)``, and what its first column tests.

    The covariates are centred, so that the intercept is the mean. The intercept comes first if
    there is no ``effect``, and last otherwise.
    """
    tested = "the mean"
    terms: list[np.ndarray] = []
    for name, all_values in covariates.items():
        values = all_values[rows]
        is_categorical = values.dtype.kind != "f"
        levels = np.unique(values).tolist() if is_categorical else []
        if name == effect:
            if is_categorical and len(levels) != 2:
                raise UsageError(
                    f"--effect {name} has the levels {listed(levels)}. "
                    "Give a number, or two levels."
                )
            tested = f"{name} {levels[1]} against {levels[0]}" if levels else f"the slope of {name}"

        if levels:
            # The first level is the baseline, and each other one gets an indicator.
            terms += [values == level for level in levels[1:]]
        else:
            terms.append(values)

    standardised = [_standardise(term) for term in np.array(terms, float)]
    intercept = np.ones(len(rows))
    design = np.column_stack([*standardised, intercept] if effect else [intercept, *standardised])

    if residual_dof(design) < _MIN_DOF:
        raise DataError(f"{len(rows)} scans are too few for a model of {design.shape[1]} terms.")
    if effect and residual_dof(design[:, 1:]) == residual_dof(design):
        raise DataError(
            f"{effect} is constant, or the other covariates determine it. Name another."
        )
    return design, tested


def _standardise(values: np.ndarray) -> np.ndarray:
    """Return the values as z-scores. Values without any spread are only centred."""
    centred = values - values.mean()
    spread = values.std()
    return centred if spread == 0 else centred / spread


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
