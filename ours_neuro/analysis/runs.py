"""Analyse one BOLD run: find its outlying frames, or make its feature maps.

The frames are analysed as a cohort, with each frame as a row. The ``volumes`` command does that for
one run. The BIDS App does both jobs for every run, and stores a digest of the inputs in each
sidecar, by which a rerun tells what is out of date.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ours_neuro import __version__
from ours_neuro.analysis import steps
from ours_neuro.analysis.images import estimate_fit_needs
from ours_neuro.bold import features
from ours_neuro.bold.carpet import carpet_of
from ours_neuro.bold.cleaning import BLOCK, Cleaned, clean, drifts
from ours_neuro.compute.budget import Budget, Needs
from ours_neuro.declaration import options_in
from ours_neuro.errors import DataError, UsageError
from ours_neuro.files import write_json
from ours_neuro.inputs.bids.companions import inherited_sidecar, is_skull_stripped, repetition_time
from ours_neuro.inputs.bids.names import parse_name
from ours_neuro.inputs.formats import files_of, stem_of
from ours_neuro.inputs.formats.nifti import VolumeSpace
from ours_neuro.inputs.formats.parcels import ParcelSpace
from ours_neuro.inputs.images.decoded import digest, state_of
from ours_neuro.inputs.images.masks import Layout, read_mask
from ours_neuro.inputs.images.meshes import meshes_for, read_mesh
from ours_neuro.inputs.images.runs import Run, header_tr, load_run, open_run
from ours_neuro.inputs.ledger import ANALYSED, Input, Reading
from ours_neuro.inputs.motion import Motion, read_confounds, read_motion
from ours_neuro.inputs.text import write_tsv
from ours_neuro.log import stage
from ours_neuro.model.kinds import Frames
from ours_neuro.options import FeatureOptions, MotionOptions, Settings
from ours_neuro.outputs.maps import write_map
from ours_neuro.outputs.motion import summarise_motion
from ours_neuro.outputs.names import FEATURE_MAP, RUN_OUTLIERS, RUN_SPIKES, sidecar_path, source_uri
from ours_neuro.outputs.results import FD_COLUMN, Observations, Origin, Outcome, Timeline
from ours_neuro.outputs.tables import column_sidecar, verdict_columns, write_spikes
from ours_neuro.preparation.covariates import Study

# The field of a sidecar that holds the digest of the output's inputs.
DIGEST_FIELD = "InputsDigest"
# The field that holds the digest of what only a run's page depends on.
PAGE_DIGEST_FIELD = "PageDigest"

# The most slow cosines that are removed before the frames are judged: a judgement of what is drift.
_MAX_DRIFT_COSINES = 4
# A short run gets fewer cosines, one for so many frames, to leave it enough degrees of freedom.
_FRAMES_PER_COSINE = 20
# The most neighbouring frames that stay in one half. This is a judgement.
_MAX_BLOCK_FRAMES = 10
# A short run gets shorter blocks, so that there are at least so many to split.
_MIN_BLOCKS = 10

# The features that need the repetition time.
_SPECTRAL_FEATURES = ("alff", "malff", "falff")
# Below this median tSNR, a run's mean is smaller than its noise.
_MIN_TSNR = 1.0
_MEAN_REMOVED_WARNING = (
    "The mean of some runs is smaller than their noise, as after denoising has removed it. Their "
    "tSNR then means nothing. Choose another --feature, or the runs from before denoising."
)
# An estimate of how many float32 maps are held while the features are made.
_MAPS_HELD = 32
# An estimate of how many float64 copies of a block of time series are held at once.
_BLOCK_COPIES = 6


def plan_volumes(bold: Path, settings: Settings, tr: float | None = None) -> steps.Job[Outcome]:
    """Open a run and its motion, and return the job that finds its outlying frames.

    ``tr`` overrules the repetition time of the run's sidecar and header.
    """
    file = open_run(bold, settings.inputs)
    space = file.space
    reading = Reading(
        f"a run of {file.n_maps:,} frames on {space.summary}",
        [Input(str(bold.absolute()), stem_of(bold), ANALYSED)],
        details=space.details,
    )

    # Without the parcels' names, nothing tells which way round a table of time series is.
    warnings = []
    if isinstance(space, ParcelSpace) and not space.is_named and not settings.inputs.rows:
        warnings.append("Its rows were taken as frames. If they are parcels, give --rows parcels.")

    notes: list[str] = []
    confounds = settings.motion.confounds
    if confounds:
        motion = read_motion(confounds, file.n_maps)
        if motion.mean_fd is None:
            raise DataError(
                f"{confounds}: no column holds motion. Give a table with framewise_displacement, "
                "or with trans_x, trans_y, trans_z, rot_x, rot_y and rot_z."
            )
        notes += motion.notes
        warnings += motion.warnings

    def run(out_dir: Path) -> Outcome:
        """Load the frames, judge them, and write the outputs."""
        with steps.work_folder(out_dir, settings) as work_dir:
            data = load_frames(bold, settings, work_dir, tr)
            data = replace(data, reading=reading, warnings=warnings, notes=notes + data.notes)
            return steps.analyse(data, out_dir, settings)

    return steps.Job(reading=reading, warnings=warnings, notes=notes, run=run)


def write_frame_verdicts(
    bold: Path, folder: Path, settings: Settings, dataset: Path | None, tr: float | None
) -> tuple[Path, Path | None]:
    """Judge a run's frames, and write the verdicts, spike regressors and report under ``sub-*/``.

    This returns the table of verdicts and the file of spike regressors, which is None if no frame
    is an outlier. ``dataset`` is the BIDS dataset that holds the run, for the sidecar's URIs.
    """
    table = RUN_OUTLIERS.at(folder, bold)
    # The digest is taken first, so that a file that changes meanwhile is read again next time.
    inputs_digest = frames_digest(bold, settings)
    entities, _ = parse_name(table.name)
    origin = Origin(entities, command=settings.command)

    with steps.work_folder(folder, settings) as work_dir:
        data = load_frames(bold, settings, work_dir, tr)
        results = steps.fit(data, settings, origin)
        outcome = steps.classify(results, settings.verdict)
        if settings.output.report:
            steps.write_report(steps.with_pictures(outcome, data.matrix, settings), table.parent)

    columns = verdict_columns(outcome)
    write_tsv(table, columns)
    provenance = {
        "Description": "A verdict for each frame.",
        "Sources": [source_uri(bold, dataset)],
        DIGEST_FIELD: inputs_digest,
    }
    if settings.output.report:
        provenance[PAGE_DIGEST_FIELD] = page_digest(bold, settings, tr)
    write_json(sidecar_path(table), column_sidecar(outcome, columns) | provenance)
    return table, write_spikes(outcome, RUN_SPIKES.at(folder, bold))


@stage("Loading")
def load_frames(
    bold: Path, settings: Settings, work_dir: Path, tr: float | None = None
) -> steps.Data:
    """Return a run without its slow drifts, as a cohort of shape ``(n_frames, n_features)``."""
    budget = Budget.of(settings.resources)
    meshes = [read_mesh(path) for path in settings.inputs.mesh]
    run = load_run(
        bold,
        settings.inputs,
        budget,
        work_dir,
        later_needs=partial(estimate_fit_needs, settings),
        spill=settings.resources.work_dir is not None,
    )

    n_frames = run.series.shape[0]
    n_cosines = min(_MAX_DRIFT_COSINES, n_frames // _FRAMES_PER_COSINE)
    detrended = clean(run.series, drifts(n_frames, n_cosines), keep_mean=True)

    # Neighbouring frames would hide each other's faults, so blocks of time stay in one half.
    frames_per_block = min(_MAX_BLOCK_FRAMES, n_frames // _MIN_BLOCKS)
    blocks = np.arange(n_frames) // frames_per_block

    ids = [str(frame) for frame in range(n_frames)]
    data = steps.Data(
        matrix=detrended,
        observations=Observations(ids, sources=[bold.absolute()] * n_frames, numbered=True),
        kind=Frames(run.layout),
        study=Study(groups=blocks),
        meshes=meshes_for(run.layout.space, bold, meshes),
    )
    return _with_timeline(data, settings.motion, repetition_time(bold, tr))


def _with_timeline(data: steps.Data, options: MotionOptions, tr: float | None) -> steps.Data:
    """Return a run's frames with their carpet plot, and with their motion if that is known."""
    n_frames = data.matrix.shape[0]
    motion = Motion(np.full(n_frames, np.nan), is_start_up=np.zeros(n_frames, bool))
    if options.confounds:
        motion = read_motion(options.confounds, n_frames)
    timeline = Timeline(carpet_of(data.matrix), motion.is_start_up, tr, options.fd_threshold)
    if motion.mean_fd is None:
        return replace(data, timeline=timeline)

    summary = summarise_motion("", motion, options.fd_threshold, tr, is_outlying=None)
    kept = f", which leaves {summary.minutes_kept:.1f} minutes" if tr else ""
    note = (
        f"Framewise displacement (FD) has a mean of {summary.mean_fd:.2f} mm and a maximum of "
        f"{summary.max_fd:.2f} mm. It is above {options.fd_threshold:g} mm in "
        f"{summary.frames_over} of the {n_frames} frames{kept}."
    )
    return replace(data, timeline=timeline, extras={FD_COLUMN: motion.fd}, notes=[note])


def feature_digest(
    bold: Path, feature: str, options: FeatureOptions, settings: Settings, confounds: Path | None
) -> str:
    """Return a digest of the files and options on which a feature map depends.

    A map whose sidecar holds another digest is out of date.
    """
    # Any option counts unless it is known not to, so that a new one cannot be overlooked.
    inputs = replace(settings.inputs, mesh=())
    options = replace(
        options,
        features=(feature,),
        seed_region=options.seed_region if feature == "seed" else None,
        tr=_stated_tr(bold, options) if feature in _SPECTRAL_FEATURES else None,
    )
    return digest(
        _digest_inputs(bold, inputs, options), _state_of_files(confounds), is_skull_stripped(bold)
    )


def frames_digest(bold: Path, settings: Settings) -> str:
    """Return a digest of the files and options on which the verdicts on a run's frames depend."""
    of_run = _digest_inputs(bold, settings.inputs, settings.fit, settings.verdict)
    return digest(of_run, _state_of_files(settings.motion.confounds))


def page_digest(bold: Path, settings: Settings, tr: float | None) -> str:
    """Return a digest of what a run's page shows beyond the verdicts on its frames."""
    threshold = settings.motion.fd_threshold if settings.motion.confounds else None
    return digest(threshold, repetition_time(bold, tr))


def _digest_inputs(bold: Path, *groups: Any) -> str:
    """Return a digest of the release, the run, and every option in these groups."""
    return digest(__version__, _state_of_files(bold), option_values(*groups))


def option_values(*groups: Any) -> dict[str, Any]:
    """Return a value to hash for every option in these groups, by its name.

    An option that names files counts by their state. Their folders are not part of that, because
    they differ inside a container.
    """
    values = {}
    for group in groups:
        for name, declared in options_in(group).items():
            value = getattr(group, name)
            values[name] = _state_of_files(value) if declared.value_type is Path else value
    return values


def _state_of_files(files: Path | tuple[Path, ...] | None) -> list[list[tuple]]:
    """Return a value to hash for one file, several or none, with the files that belong to them."""
    paths = files if isinstance(files, tuple) else [files]
    return [state_of(files_of(path)) for path in paths if path]


def _stated_tr(bold: Path, options: FeatureOptions) -> float | None:
    """Return the repetition time in seconds, if ``--tr`` or a sidecar gives it."""
    return options.tr or inherited_sidecar(bold).get("RepetitionTime")


def write_features(
    bold: Path,
    folder: Path,
    options: FeatureOptions,
    settings: Settings,
    confounds: Path | None = None,
    dataset: Path | None = None,
) -> list[Path]:
    """Write a run's feature maps, and return their paths in the order of ``options.features``.

    A linear trend is regressed out first, with the nuisance columns of any ``confounds`` table.
    ``dataset`` is the BIDS dataset that holds the run, for the sidecars' URIs.
    """
    # The digests are taken first, so that a file that changes meanwhile is read again next time.
    inputs_digests = {
        feature: feature_digest(bold, feature, options, settings, confounds=confounds)
        for feature in options.features
    }

    with steps.work_folder(folder, settings) as work_dir:
        budget = Budget.of(settings.resources)
        needs = partial(_estimate_feature_needs, bold, options)
        run = load_run(bold, settings.inputs, budget, work_dir, later_needs=needs)
        cleaned, mean_fd = _regress_nuisance(run, confounds)

        source = source_uri(bold, dataset)
        run_fields = {
            "Sources": [source],
            "SeedRegion": options.seed_region,
            "GivenTR": options.tr,
            "MeanFramewiseDisplacement": mean_fd,
            "SkullStripped": is_skull_stripped(bold),
        }

        paths = []
        for feature in options.features:
            values = _compute_feature(
                feature, run, cleaned, options, bold=bold, resample=settings.inputs.resample
            )
            sidecar = run_fields | {
                "Description": features.DESCRIPTIONS[feature],
                DIGEST_FIELD: inputs_digests[feature],
            }
            if feature == "tsnr" and np.median(np.abs(values)) < _MIN_TSNR:
                sidecar["Warning"] = _MEAN_REMOVED_WARNING
            stem = FEATURE_MAP.at(folder, bold, stat=feature)
            paths.append(write_map(run.layout, values, stem, sidecar=sidecar, source=source))
    return paths


def _estimate_feature_needs(
    bold: Path, options: FeatureOptions, n_frames: int, layout: Layout
) -> Needs:
    """Return the memory that making the feature maps needs. ReHo is refused except for volumes."""
    n_values_held = _MAPS_HELD * int(layout.mask.sum())
    if "reho" in options.features:
        if not isinstance(layout.space, VolumeSpace):
            raise UsageError(f"{bold}: ReHo needs a volume. Choose another --feature.")
        n_values_held += n_frames * features.neighbour_window(layout.space.volume(layout.mask))

    n_values_in_blocks = n_frames * BLOCK * _BLOCK_COPIES
    return Needs(
        model=np.dtype(np.float32).itemsize * n_values_held,
        task=np.dtype(np.float64).itemsize * n_values_in_blocks,
    )


def _regress_nuisance(run: Run, confounds: Path | None) -> tuple[Cleaned, float | None]:
    """Return the run without its mean, trend and confounds, and its mean framewise displacement.

    The displacement is None unless the table of confounds gives it.
    """
    n_frames = run.series.shape[0]
    trend = drifts(n_frames)
    if not confounds:
        return clean(run.series, trend), None

    nuisance, mean_fd = read_confounds(confounds, n_frames)
    return clean(run.series, np.column_stack([trend, nuisance])), mean_fd


def _compute_feature(
    feature: str,
    run: Run,
    cleaned: Cleaned,
    options: FeatureOptions,
    bold: Path,
    resample: bool,
) -> np.ndarray:
    """Return one feature map's values inside the run's mask, ``(n_features,)``.

    ``resample`` allows a seed region on another grid.
    """
    layout = run.layout
    if feature in _SPECTRAL_FEATURES:
        tr = _stated_tr(bold, options) or header_tr(bold)
        alff, falff = features.low_frequency_amplitudes(cleaned, tr)
        spectral_maps = {"alff": alff, "malff": alff / alff.mean(), "falff": falff}
        return spectral_maps[feature]

    if feature == "seed" and options.seed_region:
        in_seed = read_mask(options.seed_region, layout.space, resample)[layout.mask]
        if not in_seed.any():
            raise DataError(
                f"{options.seed_region}: the seed lies outside the brain of {bold}. Give a region "
                "that is inside it."
            )
        return features.seed_connectivity(cleaned, in_seed)

    if feature == "reho" and isinstance(layout.space, VolumeSpace):
        return features.regional_homogeneity(cleaned, layout.space.volume(layout.mask))
    if feature == "tsnr":
        return features.tsnr(cleaned, run.series)
    return features.global_connectivity(cleaned)
