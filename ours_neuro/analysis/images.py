"""Analyse a cohort of maps."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ours_neuro.analysis.record import require_limit_columns
from ours_neuro.analysis.steps import Data, Job, analyse, work_folder
from ours_neuro.analysis.study import StudyTable, exclusions
from ours_neuro.compute.budget import Budget, Needs
from ours_neuro.errors import DataError
from ours_neuro.inputs.bids.companions import mean_displacement, sidecar_of
from ours_neuro.inputs.formats import FORMATS, OF_CONNECTOMES, Formats, open_image
from ours_neuro.inputs.images.cohort import Cohort, open_cohort
from ours_neuro.inputs.images.discovery import (
    Found,
    find_observations,
    hint_for_few,
    names_of,
)
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.inputs.images.meshes import MeshFile, meshes_for, read_mesh
from ours_neuro.inputs.images.stack import Stack, load_stack
from ours_neuro.inputs.ledger import EXCLUDED, Input
from ours_neuro.log import stage
from ours_neuro.model.kinds import kind_of_maps
from ours_neuro.model.sizing import MIN_OBSERVATIONS, plan_fit
from ours_neuro.options import DesignOptions, Settings
from ours_neuro.outputs.results import Observations, Outcome
from ours_neuro.report.views import project_meshes
from ours_neuro.verdicts.second_opinions import require_applicable


def plan_images(
    inputs: Sequence[str | Path],
    settings: Settings,
    formats: Formats = FORMATS,
    out_dir: Path | None = None,
) -> Job[Outcome]:
    """The small files come first, so that what is wrong with them is said at once."""
    require_applicable(settings.methods, 0, [])
    found = find_inputs(inputs, formats, settings, out_dir)
    observations = found.observations
    if len(observations) < MIN_OBSERVATIONS and all(each.path.is_file() for each in observations):
        for each in observations[:1]:
            open_image(each.path, formats, settings.inputs)  # what it is may be the better message
        raise DataError(
            f"{len(observations)} usable map(s) are too few: give at least {MIN_OBSERVATIONS}. "
            + hint_for_few(inputs, observations, formats)
        )
    found, design = without_excluded(found, settings), settings.design
    if formats == OF_CONNECTOMES and design.covariates is None:
        design = replace(design, covariates=_participants_near(observations[0].path))
    study = StudyTable.read(names_of(found.observations), design)
    require_limit_columns(settings.verdict, study.covariates.columns)
    meshes = list(map(read_mesh, settings.inputs.mesh))
    cohort = open_found(found, formats, settings)

    def run(out_dir: Path) -> Outcome:
        with work_folder(out_dir, settings) as work_dir:
            with stage("Loading"):
                data = data_of(stack_cohort(cohort, settings, work_dir), study, meshes)
            return analyse(data, out_dir, settings)

    warnings, notes = cohort.warnings + study.covariates.warnings, study.covariates.notes
    return Job(cohort.reading(), warnings, notes, run, cohort.require_usable)


def _participants_near(path: Path) -> Path | None:
    """For the mean FD and the sites that it may give."""
    tables = (folder / "participants.tsv" for folder in path.parents[:2])
    return next((table for table in tables if table.is_file()), None)


def find_inputs(
    inputs: Sequence[str | Path], formats: Formats, settings: Settings, out_dir: Path | None = None
) -> Found:
    given = settings.inputs
    others = given.mask, given.exclude, *given.mesh, settings.design.covariates, out_dir
    return find_observations(inputs, formats, given, others)


def without_excluded(found: Found, settings: Settings) -> Found:
    everyone = found.observations
    reasons, warnings = exclusions(names_of(everyone), settings.inputs.exclude)
    gone = (Input(everyone[n].source, everyone[n].id, EXCLUDED, why) for n, why in reasons.items())
    kept = [each for row, each in enumerate(everyone) if row not in reasons]
    return Found(kept, found.ledger.without(gone), found.warnings + warnings)


@stage("Opening")
def open_found(
    found: Found, formats: Formats, settings: Settings, like: Layout | None = None
) -> Cohort:
    budget, minimum = Budget.of(settings.resources), 1 if like else MIN_OBSERVATIONS
    return open_cohort(found, settings.inputs, budget, formats, minimum, like)


def stack_cohort(
    cohort: Cohort,
    settings: Settings,
    work_dir: Path | None,
    later_needs: Callable[[int, Layout], Needs] | None = None,
) -> Stack:
    needs, spill = (
        later_needs or partial(likely_needs, settings),
        settings.resources.work_dir is not None,
    )
    return load_stack(cohort, Budget.of(settings.resources), work_dir, needs, spill)


def likely_needs(settings: Settings, n_rows: int, layout: Layout) -> Needs:
    """Of the fit, estimated before the maps are decoded and their true mask is known."""
    shape = n_rows, int(layout.mask.sum())
    return plan_fit(shape, kind_of_maps(layout), settings.fit, Budget.of(settings.resources))[1]


def data_of(stack: Stack, table: StudyTable, meshes: Sequence[MeshFile]) -> Data:
    observations = observations_in(stack)
    study, warnings = table.study(observations.ids)
    sidecars = [
        sidecar_of(path) if "_boldmap" in path.name else {} for path in observations.sources
    ]
    warnings += dict.fromkeys(each["Warning"] for each in sidecars if each.get("Warning"))
    return Data(
        stack.matrix,
        observations,
        kind_of_maps(stack.layout),
        replace(study, n_frames=frames_in(stack)),
        stack.warnings + warnings,
        _motion(observations.sources, sidecars),
        project_meshes(meshes_for(stack.layout.space, observations.sources[0], meshes)),
        notes=["Each ALFF map was divided by its mean."] * stack.layout.over_mean,
        reading=stack.reading,
        design=table.options if table.covariates.columns else DesignOptions(),
    )


def frames_in(stack: Stack) -> np.ndarray | None:
    counts = np.array([each.n_frames for each in stack.observations], float)
    return counts if np.isfinite(counts).any() else None


def observations_in(stack: Stack) -> Observations:
    found = stack.observations
    return Observations(
        [each.id for each in found],
        [each.path for each in found],
        numbered=found[0].n_volumes > 0,
        n_numbered=found[0].n_volumes,
        versions=[each.version for each in found],
    )


def _motion(paths: list[Path], sidecars: list[dict]) -> dict[str, np.ndarray]:
    """Mean framewise displacement, from the sidecars of our feature maps or from XCP-D's tables."""
    pairs = zip(paths, sidecars, strict=True)
    found = [own.get("MeanFramewiseDisplacement") or mean_displacement(path) for path, own in pairs]
    values = np.array(found, float)
    return {"mean_fd": values} if np.isfinite(values).any() else {}
