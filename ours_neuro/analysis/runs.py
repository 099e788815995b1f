"""Analyse one BOLD run: find its outlying volumes, or make its feature maps."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ours_neuro import __version__
from ours_neuro.analysis import steps
from ours_neuro.analysis.images import likely_needs
from ours_neuro.bold import features
from ours_neuro.bold.cleaning import BLOCK, Cleaned, clean, drifts
from ours_neuro.compute.budget import Budget, Needs
from ours_neuro.errors import DataError, UsageError
from ours_neuro.files import write_json
from ours_neuro.inputs.bids.companions import inherited_sidecar, is_skull_stripped
from ours_neuro.inputs.bids.names import parse_name
from ours_neuro.inputs.formats import files_of, stem_of
from ours_neuro.inputs.formats.nifti import VolumeSpace
from ours_neuro.inputs.formats.parcels import ParcelSpace
from ours_neuro.inputs.images.decoded import digest, state_of
from ours_neuro.inputs.images.masks import Layout, read_mask
from ours_neuro.inputs.images.meshes import meshes_for, read_mesh
from ours_neuro.inputs.images.runs import Run, header_tr, load_run, open_run, read_confounds
from ours_neuro.inputs.ledger import ANALYSED, Input, Reading
from ours_neuro.inputs.text import write_tsv
from ours_neuro.log import stage
from ours_neuro.model.kinds import Frames
from ours_neuro.options import FeatureOptions, Settings
from ours_neuro.outputs.maps import write_map
from ours_neuro.outputs.names import FEATURE_MAP, RUN_OUTLIERS, RUN_SPIKES, sidecar_path, source_uri
from ours_neuro.outputs.results import Observations, Origin, Outcome
from ours_neuro.outputs.tables import column_sidecar, verdict_columns, write_spikes
from ours_neuro.preparation.covariates import Study
from ours_neuro.report.views import project_meshes

KEY_FIELD = "InputsDigest"  # in a sidecar
_SPECTRAL = ("alff", "malff", "falff")
_DRIFT_COSINES = 4
_BLOCK_FRAMES, _FEWEST_BLOCKS = 10, 10
_LEAST_TSNR = 1.0
_MEAN_REMOVED = (
    "The mean of some runs is smaller than their noise, as after denoising has removed it. Their "
    "tSNR then means nothing. Choose another --feature, or the runs from before denoising."
)
_MAPS_HELD, _BLOCK_COPIES = 32, 6


def plan_volumes(bold: Path, settings: Settings) -> steps.Job[Outcome]:
    file = open_run(bold, settings.inputs)
    space, given = file.space, Input(str(bold.absolute()), stem_of(bold), ANALYSED)
    reading = Reading(f"a run of {file.n_maps:,} frames on {space}", [given])
    unsure = isinstance(space, ParcelSpace) and not (space.is_named or settings.inputs.rows)
    warnings = ["Its rows were taken as frames. If they are parcels, give --rows parcels."] * unsure

    def run(out_dir: Path) -> Outcome:
        with steps.work_folder(out_dir, settings) as work_dir:
            data = replace(_load(bold, settings, work_dir), reading=reading, warnings=warnings)
            return steps.analyse(data, out_dir, settings)

    return steps.Job(reading, warnings, [], run)


def write_volume_outliers(
    bold: Path, folder: Path, settings: Settings, dataset: Path | None
) -> tuple[Path, Path | None]:
    """The run's table of verdicts and its spike regressors, under ``sub-*/`` with its report."""
    table, key = RUN_OUTLIERS.at(folder, bold), frames_key(bold, settings)
    origin = Origin(parse_name(table.name)[0], command=settings.command)
    with steps.work_folder(folder, settings) as work_dir:
        data = _load(bold, settings, work_dir)
        results = steps.fit(data, settings, origin)
        outcome = steps.classify(results, settings.verdict)
        if settings.output.report:
            steps.write_report(steps.with_pictures(outcome, data.matrix, settings), table.parent)
    write_tsv(table, columns := verdict_columns(outcome))
    sidecar = {"Description": "A verdict for each frame.", "Sources": [source_uri(bold, dataset)]}
    write_json(sidecar_path(table), column_sidecar(outcome, columns) | sidecar | {KEY_FIELD: key})
    return table, write_spikes(outcome, RUN_SPIKES.at(folder, bold))


@stage("Loading")
def _load(bold: Path, settings: Settings, work_dir: Path) -> steps.Data:
    budget, meshes = Budget.of(settings.resources), list(map(read_mesh, settings.inputs.mesh))
    needs, spill = partial(likely_needs, settings), settings.resources.work_dir is not None
    run = load_run(bold, settings.inputs, budget, work_dir, needs, spill)
    n_frames = run.series.shape[0]
    slow = drifts(n_frames, min(_DRIFT_COSINES, n_frames // 20))
    # Neighbouring frames would hide each other's faults, so blocks of time stay in one half.
    blocks = np.arange(n_frames) // min(_BLOCK_FRAMES, n_frames // _FEWEST_BLOCKS)
    return steps.Data(
        clean(run.series, slow, keep_mean=True),
        Observations(list(map(str, range(n_frames))), [bold.absolute()] * n_frames, numbered=True),
        Frames(run.layout),
        Study(groups=blocks),
        projections=project_meshes(meshes_for(run.layout.space, bold, meshes)),
    )


def features_key(
    bold: Path, feature: str, options: FeatureOptions, settings: Settings, confounds: Path | None
) -> str:
    """Of all that a feature map depends on. A map whose sidecar has another is out of date."""
    region = options.seed_region if feature == "seed" else None
    tr = _given_tr(bold, options) if feature in _SPECTRAL else None
    return _key(bold, settings, [confounds, region], tr, is_skull_stripped(bold))


def frames_key(bold: Path, settings: Settings) -> str:
    """The same, of a run's verdicts."""
    meshes = list(settings.inputs.mesh)
    return _key(bold, settings, meshes, settings.fit, settings.verdict)


def _key(bold: Path, settings: Settings, files: Sequence[Path | None], *options: object) -> str:
    """Without the folders, which differ inside a container."""
    paths = bold, settings.inputs.mask, settings.inputs.within, *files
    states = [state_of(files_of(path)) if path else None for path in paths]
    return digest(__version__, states, options)


def _given_tr(bold: Path, options: FeatureOptions) -> float | None:
    return options.tr or inherited_sidecar(bold).get("RepetitionTime")


def write_features(
    bold: Path,
    folder: Path,
    options: FeatureOptions,
    settings: Settings,
    confounds: Path | None = None,
    dataset: Path | None = None,
) -> list[Path]:
    def needs(n_frames: int, layout: Layout) -> Needs:
        held = _MAPS_HELD * int(layout.mask.sum())
        if "reho" in options.features:
            if not isinstance(layout.space, VolumeSpace):
                raise UsageError(f"{bold}: ReHo needs a volume. Choose another --feature.")
            held += n_frames * features.neighbour_window(layout.space.volume(layout.mask))
        return Needs(4 * held, 8 * n_frames * BLOCK * _BLOCK_COPIES)

    # Taken first, so that a file that changes meanwhile is read again next time.
    keys = {f: features_key(bold, f, options, settings, confounds) for f in options.features}
    with steps.work_folder(folder, settings) as work_dir:
        run = load_run(bold, settings.inputs, Budget.of(settings.resources), work_dir, needs)
        regressors, displacement = drifts(run.series.shape[0]), None
        if confounds:
            nuisance, displacement = read_confounds(confounds, len(regressors))
            regressors = np.column_stack([regressors, nuisance])
        cleaned = clean(run.series, regressors)
        sidecar = {
            "Sources": [source_uri(bold, dataset)],
            "SeedRegion": options.seed_region,
            "GivenTR": options.tr,
            "MeanFramewiseDisplacement": displacement,
            "SkullStripped": is_skull_stripped(bold),
        }
        paths = []
        for feature in options.features:
            values = _feature_map(feature, run, cleaned, options, bold, settings.inputs.resample)
            own = sidecar | {
                "Description": features.DESCRIPTIONS[feature],
                KEY_FIELD: keys[feature],
            }
            if feature == "tsnr" and np.median(np.abs(values)) < _LEAST_TSNR:
                own["Warning"] = _MEAN_REMOVED
            stem = FEATURE_MAP.at(folder, bold, stat=feature)
            paths.append(write_map(run.layout, values, stem, own, source_uri(bold, dataset)))
    return paths


def _feature_map(
    feature: str,
    run: Run,
    cleaned: Cleaned,
    options: FeatureOptions,
    bold: Path,
    resample: bool,
) -> np.ndarray:
    layout = run.layout
    if feature in _SPECTRAL:
        tr = _given_tr(bold, options) or header_tr(bold)
        alff, falff = features.low_frequency_amplitudes(cleaned, tr)
        return {"alff": alff, "malff": alff / alff.mean(), "falff": falff}[feature]
    if feature == "seed" and options.seed_region:
        region = read_mask(options.seed_region, layout.space, resample)[layout.mask]
        if not region.any():
            raise DataError(
                f"{options.seed_region}: the seed lies outside the brain of {bold}. Give a region "
                "that is inside it."
            )
        return features.seed_connectivity(cleaned, region)
    if feature == "reho" and isinstance(layout.space, VolumeSpace):
        return features.regional_homogeneity(cleaned, layout.space.volume(layout.mask))
    if feature == "tsnr":
        return features.tsnr(cleaned, run.series)
    return features.global_connectivity(cleaned)
