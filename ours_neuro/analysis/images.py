"""Analyse a cohort of maps."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ours_neuro.analysis.steps import Data, classify, fit, work_folder, write
from ours_neuro.analysis.study import StudyTable, without_excluded
from ours_neuro.compute.budget import Budget, Needs
from ours_neuro.detection.kinds import kind_of_maps
from ours_neuro.detection.sizing import MIN_OBSERVATIONS, plan_fit
from ours_neuro.inputs.bids import sidecar_of
from ours_neuro.inputs.discovery import Observation, find_observations
from ours_neuro.inputs.masks import Layout
from ours_neuro.inputs.meshes import MeshFile, meshes_for, read_mesh
from ours_neuro.inputs.stack import Stack, load_stack
from ours_neuro.log import stage
from ours_neuro.methods.verdicts import require_applicable
from ours_neuro.options import Settings
from ours_neuro.outputs.results import Observations, Outcome
from ours_neuro.report.previews import project_meshes


def run_images(inputs: Sequence[str | Path], out_dir: Path, settings: Settings) -> Outcome:
    with work_folder(out_dir, settings) as work_dir:
        data = _load(inputs, settings, work_dir)
        results = fit(data, settings)
        outcome = classify(results, settings.verdict)
        return write(outcome, data.matrix, out_dir, settings)


@stage("Loading")
def _load(inputs: Sequence[str | Path], settings: Settings, work_dir: Path) -> Data:
    """The small files come first, so that what is wrong with them is said at once."""
    require_applicable(settings.methods, 0, [])
    observations, warnings = chosen(find_observations(inputs), settings)
    study = StudyTable.read([each.id for each in observations], settings.design)
    meshes = list(map(read_mesh, settings.inputs.mesh))
    stack = stack_images(observations, warnings, settings, work_dir)
    return data_of(stack, study, meshes)


def chosen(found: list[Observation], settings: Settings) -> tuple[list[Observation], list[str]]:
    """Those that ``--exclude`` leaves, and warnings."""
    kept, warnings = without_excluded([each.id for each in found], settings.inputs.exclude)
    return [found[position] for position in kept], warnings


def stack_images(
    observations: list[Observation],
    warnings: list[str],
    settings: Settings,
    work_dir: Path,
    like: Layout | None = None,
    later_needs: Callable[[int, Layout], Needs] | None = None,
) -> Stack:
    stack = load_stack(
        observations,
        settings.inputs,
        Budget.of(settings.resources),
        work_dir,
        minimum=1 if like else MIN_OBSERVATIONS,
        like=like,
        spill=settings.resources.work_dir is not None,
        later_needs=later_needs or partial(likely_needs, settings),
    )
    return replace(stack, warnings=warnings + stack.warnings)


def likely_needs(settings: Settings, n_rows: int, layout: Layout) -> Needs:
    """Of the fit, estimated before the maps are decoded and their true mask is known."""
    shape = n_rows, int(layout.mask.sum())
    return plan_fit(shape, kind_of_maps(layout), settings.fit, Budget.of(settings.resources))[1]


def data_of(stack: Stack, table: StudyTable, meshes: Sequence[MeshFile]) -> Data:
    observations = observations_in(stack)
    study, warnings = table.study(observations.ids)
    return Data(
        stack.matrix,
        observations,
        kind_of_maps(stack.layout),
        study,
        stack.warnings + warnings,
        _motion(observations.sources),
        project_meshes(meshes_for(stack.layout.space, observations.sources[0], meshes)),
    )


def observations_in(stack: Stack) -> Observations:
    found = stack.observations
    return Observations([o.id for o in found], [o.path for o in found], found[0].volume is not None)


def _motion(paths: list[Path]) -> dict[str, np.ndarray]:
    """Mean framewise displacement, where the sidecars of feature maps give it."""
    sidecars = [sidecar_of(path) if "_boldmap" in path.name else {} for path in paths]
    values = np.array([each.get("MeanFramewiseDisplacement") for each in sidecars], float)
    return {"mean_fd": values} if np.isfinite(values).any() else {}
