"""Work on one BOLD run: its outlying volumes, and its feature maps."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ours_neuro.detection.frames import fit_frames
from ours_neuro.engine.budget import Budget
from ours_neuro.engine.matrix import ArrayMatrix
from ours_neuro.errors import DataError, UsageError
from ours_neuro.features import maps
from ours_neuro.features.cleaning import drifts, remove
from ours_neuro.io.atomic import write_json
from ours_neuro.io.bids import sidecar_tr
from ours_neuro.io.bids_names import build_name, parse_name
from ours_neuro.io.derivatives import require_output_folder, source_uri, subject_folder
from ours_neuro.io.layout import read_mask
from ours_neuro.io.runs import header_tr, load_run, read_confounds
from ours_neuro.io.spaces import VolumeSpace
from ours_neuro.io.text import write_tsv
from ours_neuro.options import FeatureOptions, Settings
from ours_neuro.pipeline.images import features_of
from ours_neuro.pipeline.outputs import Outcome, verdict_columns, write_outputs, write_spikes
from ours_neuro.pipeline.previews import with_previews
from ours_neuro.pipeline.results import Origin, Results

_DRIFT_COSINES = 4


def run_volumes(bold: Path, out_dir: Path, settings: Settings) -> Outcome:
    require_output_folder(out_dir)
    results, matrix = _fit_run(bold, settings)
    results = with_previews(results, matrix, Budget.of(settings.resources))
    return write_outputs(results, matrix, out_dir, settings)


def write_volume_outliers(
    bold: Path, folder: Path, settings: Settings, dataset: Path | None
) -> tuple[Path, Path | None]:
    """The run's table of verdicts and its spike regressors, under ``sub-*/``."""
    outcome = Outcome.of(_fit_run(bold, settings)[0], settings.verdict, folder)
    table = folder / f"{derived_stem(bold, 'outliers', desc='volumes')}.tsv"
    write_tsv(table, verdict_columns(outcome, settings.verdict))
    write_json(table.with_suffix(".json"), {"Sources": [source_uri(bold, dataset)]})
    spikes = folder / f"{derived_stem(bold, 'timeseries', desc='spikes')}.tsv"
    return table, write_spikes(outcome, spikes)


def _fit_run(bold: Path, settings: Settings) -> tuple[Results, ArrayMatrix]:
    run = load_run(bold, settings.inputs.mask)
    series, n_frames = run.series, len(run.series)
    series += remove(series, drifts(n_frames, min(_DRIFT_COSINES, n_frames // 20))).astype(
        np.float32
    )
    # The spatial checks are for cohorts; ``sparse`` leaves them out.
    features = replace(features_of(run.layout), sparse=True)
    model, traces = fit_frames(series, features, settings.fit, Budget.of(settings.resources))
    ids, origin = list(map(str, range(n_frames))), Origin(command=settings.command)
    sources = [bold.absolute()] * n_frames
    results = Results("volumes", ids, sources, model, origin, run.layout, extras=traces)
    return results, ArrayMatrix(series)


def derived_stem(bold: Path, suffix: str, **entities: str) -> Path:
    """Where a derivative of the run goes within a dataset, without its extension."""
    own = {key: value for key, value in parse_name(bold.name)[0].items() if key != "desc"}
    return subject_folder(own, bold) / build_name(own | entities, suffix)


def feature_provenance(bold: Path, options: FeatureOptions, dataset: Path | None) -> dict:
    """What a feature map was made from; a map whose sidecar says otherwise is out of date."""
    region = str(options.seed_region) if options.seed_region else None
    return {"Sources": [source_uri(bold, dataset)], "SeedRegion": region, "GivenTR": options.tr}


def write_features(
    bold: Path,
    folder: Path,
    options: FeatureOptions,
    mask: Path | None = None,
    confounds: Path | None = None,
    dataset: Path | None = None,
) -> list[Path]:
    run = load_run(bold, mask)
    series, layout = run.series, run.layout
    regressors, displacement = drifts(len(series)), None
    if confounds:
        nuisance, displacement = read_confounds(confounds, len(series))
        regressors = np.column_stack([regressors, nuisance])
    mean = remove(series, regressors)

    def compute(feature: str) -> np.ndarray:
        if feature in ("alff", "falff"):
            tr = options.tr or sidecar_tr(bold, dataset) or header_tr(bold)
            return maps.low_frequency_amplitudes(series, tr)[int(feature == "falff")]
        if feature == "seed" and options.seed_region:
            region = read_mask(options.seed_region, layout.space)[layout.mask]
            if not region.any():
                raise DataError(f"{options.seed_region}: outside the brain of {bold}. Move it.")
            return maps.seed_connectivity(series, region)
        if feature == "reho":
            if not isinstance(layout.space, VolumeSpace):
                raise UsageError(f"{bold}: ReHo needs a volume. Choose another --feature.")
            return maps.regional_homogeneity(series, layout.space.volume(layout.mask))
        return maps.tsnr(series, mean) if feature == "tsnr" else maps.global_connectivity(series)

    paths = {}
    for feature in sorted(set(options.features), key="reho".__eq__):  # ReHo spends the series
        stem = folder / derived_stem(bold, "boldmap", stat=feature)
        paths[feature] = layout.space.save(layout.unmask(compute(feature)), stem)
        sidecar = feature_provenance(bold, options, dataset)
        write_json(Path(f"{stem}.json"), sidecar | {"MeanFramewiseDisplacement": displacement})
    return [paths[feature] for feature in options.features]
