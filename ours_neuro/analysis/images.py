"""Analyse a cohort of maps or connectomes: the ``images`` and ``connectomes`` commands.

The files are loaded in three stages, so that the cheap refusals come first. They are found, then
their headers are opened, and only when the job runs are they decoded and stacked into one matrix.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ours_neuro.analysis.limits import MOTION_COLUMN, LimitSources, our_columns_of_files
from ours_neuro.analysis.steps import Data, Job, analyse, work_folder
from ours_neuro.analysis.study import StudyTable, read_exclusions
from ours_neuro.compute.budget import Budget, Needs
from ours_neuro.declaration import files_named_in
from ours_neuro.errors import DataError
from ours_neuro.inputs.bids.companions import mean_displacement, sidecar_of
from ours_neuro.inputs.formats import CONNECTOME_FORMATS, FORMATS, Formats, open_image
from ours_neuro.inputs.images.cohort import Cohort, open_cohort
from ours_neuro.inputs.images.discovery import (
    Discovery,
    Observation,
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
from ours_neuro.options import Settings
from ours_neuro.outputs.results import Observations, Outcome
from ours_neuro.verdicts.second_opinions import require_applicable


def plan_images(
    inputs: Sequence[str | Path],
    settings: Settings,
    formats: Formats = FORMATS,
    out_dir: Path | None = None,
) -> Job[Outcome]:
    """Open a cohort's files, and return the job that analyses them.

    ``formats`` says whether they are maps or connectomes. ``out_dir`` is only kept out of the
    search for inputs. The small files are read first, so that their faults are reported at once.
    """
    require_applicable(settings.methods, n_rows=0, columns=[])
    discovered = find_inputs(inputs, formats, settings, out_dir)
    _require_enough(discovered.observations, inputs, formats, settings)
    included = without_excluded(discovered, settings)

    design = settings.design
    if formats == CONNECTOME_FORMATS and design.covariates is None:
        design = replace(design, covariates=_participants_near(discovered.observations[0].path))
    study_table = StudyTable.read(names_of(included.observations), design, settings.verdict.limits)
    notes = study_table.notes_before_fit()
    paths = [observation.path for observation in included.observations]
    require_limits_on_files(study_table, formats, settings, partial(knows_motion, paths))

    meshes = [read_mesh(path) for path in settings.inputs.mesh]
    cohort = open_observations(included, formats, settings)

    def run(out_dir: Path) -> Outcome:
        """Decode the maps, analyse them, and write the outputs."""
        with work_folder(out_dir, settings) as work_dir:
            with stage("Loading"):
                data = data_of_stack(stack_cohort(cohort, settings, work_dir), study_table, meshes)
            return analyse(data, out_dir, settings)

    return Job(
        reading=cohort.reading(),
        warnings=cohort.warnings + study_table.covariates.warnings,
        notes=notes,
        run=run,
        check=cohort.require_usable,
    )


def require_limits_on_files(
    study_table: StudyTable, formats: Formats, settings: Settings, has_motion: Callable[[], bool]
) -> None:
    """Refuse, before any file is decoded, a limit that could not be applied.

    ``has_motion`` tells whether the files show their motion. It is asked only if that matters.
    """
    limits = settings.verdict.limits
    ours = our_columns_of_files(formats, settings.methods)
    if any(limit.name.lower() == MOTION_COLUMN for limit in limits) and has_motion():
        ours.append(MOTION_COLUMN)
    LimitSources(covariates=study_table.covariates, ours=ours).require(limits)


def _require_enough(
    observations: list[Observation],
    inputs: Sequence[str | Path],
    formats: Formats,
    settings: Settings,
) -> None:
    """Refuse a cohort that is too small, unless a missing file will give the better message."""
    if len(observations) >= MIN_OBSERVATIONS:
        return
    if not all(observation.path.is_file() for observation in observations):
        return

    if observations:
        # If the file is no map at all, the error from opening it says more than the count does.
        open_image(observations[0].path, formats, settings.inputs)
    raise DataError(
        f"{len(observations)} usable map(s) are too few: give at least {MIN_OBSERVATIONS}. "
        + hint_for_few(inputs, observations, formats)
    )


def _participants_near(path: Path) -> Path | None:
    """Return the participants.tsv in a file's folder or in the one above, if there is one.

    It may give the mean framewise displacement and the sites.
    """
    for folder in path.parents[:2]:
        table = folder / "participants.tsv"
        if table.is_file():
            return table
    return None


def find_inputs(
    inputs: Sequence[str | Path], formats: Formats, settings: Settings, out_dir: Path | None = None
) -> Discovery:
    """Return the observations that the user's files, folders, globs and lists name.

    The mask, the other files that options name, and the output folder are never taken for scans.
    """
    not_scans = (*files_named_in(settings.inputs, settings.design, settings.verdict), out_dir)
    return find_observations(inputs, formats, settings.inputs, not_scans)


def without_excluded(discovered: Discovery, settings: Settings) -> Discovery:
    """Return the observations that ``--exclude`` leaves, with the others entered in the ledger."""
    observations = discovered.observations
    reasons, warnings = read_exclusions(names_of(observations), settings.inputs.exclude)
    excluded = [
        Input(observations[row].source, observations[row].id, EXCLUDED, reason)
        for row, reason in reasons.items()
    ]
    kept = [observation for row, observation in enumerate(observations) if row not in reasons]
    return Discovery(kept, discovered.ledger.without(excluded), discovered.warnings + warnings)


@stage("Opening")
def open_observations(
    discovered: Discovery, formats: Formats, settings: Settings, saved_layout: Layout | None = None
) -> Cohort:
    """Open the observations' files without decoding them, and return them as a cohort.

    ``saved_layout`` is the layout of a saved cohort, against which even one map can be judged.
    """
    budget = Budget.of(settings.resources)
    min_maps = 1 if saved_layout else MIN_OBSERVATIONS
    return open_cohort(
        discovered, settings.inputs, budget, formats, min_maps=min_maps, saved_layout=saved_layout
    )


def stack_cohort(
    cohort: Cohort,
    settings: Settings,
    work_dir: Path | None,
    later_needs: Callable[[int, Layout], Needs] | None = None,
) -> Stack:
    """Decode a cohort's maps, and return them as one matrix with its layout.

    ``later_needs`` estimates the memory of the next step from the number of rows and the layout.
    By default that step is a fit. The matrix always goes to disk if the user gave a work folder.
    """
    return load_stack(
        cohort,
        Budget.of(settings.resources),
        work_dir,
        later_needs=later_needs or partial(estimate_fit_needs, settings),
        spill=settings.resources.work_dir is not None,
    )


def estimate_fit_needs(settings: Settings, n_rows: int, layout: Layout) -> Needs:
    """Return the memory that a fit needs. Before the maps are decoded, ``layout`` is a guess."""
    shape = (n_rows, int(layout.mask.sum()))
    return plan_fit(shape, kind_of_maps(layout), settings.fit, Budget.of(settings.resources))[1]


def no_later_needs(n_rows: int, layout: Layout) -> Needs:
    """Reserve no memory. This is the ``later_needs`` of maps that will not be fitted."""
    return Needs()


def data_of_stack(stack: Stack, table: StudyTable, meshes: Sequence[MeshFile]) -> Data:
    """Return the decoded maps with their study design, their motion and the meshes to draw on."""
    observations = observations_in(stack)
    study, study_warnings = table.study(observations.ids)

    # Our own feature maps pass on their warnings and their run's motion in their sidecars.
    sidecars = _our_sidecars(observations.sources)
    sidecar_warnings = dict.fromkeys(
        sidecar["Warning"] for sidecar in sidecars if sidecar.get("Warning")
    )

    return Data(
        matrix=stack.matrix,
        observations=observations,
        kind=kind_of_maps(stack.layout),
        study=replace(study, n_frames=frame_counts(stack)),
        warnings=[*stack.warnings, *study_warnings, *sidecar_warnings],
        extras=_motion_column(observations.sources, sidecars),
        meshes=meshes_for(stack.layout.space, observations.sources[0], meshes),
        notes=["Each ALFF map was divided by its mean."] if stack.layout.divides_by_mean else [],
        reading=stack.reading,
        design=table.options,
    )


def frame_counts(stack: Stack) -> np.ndarray | None:
    """Return the length of the run behind each row, ``(n_rows,)``, with NaN where it is unknown.

    The result is None if no length is known.
    """
    n_frames = np.array([observation.n_frames for observation in stack.observations], float)
    return n_frames if np.isfinite(n_frames).any() else None


def observations_in(stack: Stack) -> Observations:
    """Return the id, the file and the checksum of each of the stack's rows."""
    # This is 0 unless the maps are the volumes of one 4D file, whose ids are only positions.
    n_volumes = stack.observations[0].n_volumes
    return Observations(
        ids=[observation.id for observation in stack.observations],
        sources=[observation.path for observation in stack.observations],
        numbered=n_volumes > 0,
        n_numbered=n_volumes,
        checksums=[observation.checksum for observation in stack.observations],
    )


def _our_sidecars(paths: Sequence[Path]) -> list[dict]:
    return [sidecar_of(path) if "_boldmap" in path.name else {} for path in paths]


def knows_motion(paths: list[Path]) -> bool:
    """Return whether the mean framewise displacement of any of these files is known."""
    return bool(_motion_column(paths, _our_sidecars(paths)))


def _motion_column(paths: list[Path], sidecars: list[dict]) -> dict[str, np.ndarray]:
    """Return the column ``mean_fd`` by its name, or no column if no file's motion is known.

    Mean framewise displacement comes from our feature maps' sidecars, or from XCP-D's tables.
    """
    displacements = [
        sidecar.get("MeanFramewiseDisplacement") or mean_displacement(path)
        for path, sidecar in zip(paths, sidecars, strict=True)
    ]
    mean_fd = np.array(displacements, float)
    return {MOTION_COLUMN: mean_fd} if np.isfinite(mean_fd).any() else {}
