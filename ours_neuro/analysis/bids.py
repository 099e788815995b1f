"""Plan a BIDS App run: which BOLD runs to process, and which maps make each analysis."""

from dataclasses import dataclass, replace
from pathlib import Path

from ours_neuro.analysis.runs import feature_provenance
from ours_neuro.analysis.study import StudyTable
from ours_neuro.detection.sizing import MIN_OBSERVATIONS
from ours_neuro.errors import DataError, UsageError
from ours_neuro.inputs import bids
from ours_neuro.inputs.formats import extension_for, open_image, stem_of
from ours_neuro.options import FeatureOptions, Settings
from ours_neuro.outputs.names import FEATURE_MAP


@dataclass(frozen=True)
class Plan:
    runs: list[Path]
    analyses: list[tuple[dict[str, str], list[Path]]]
    settings: Settings


def plan_level(
    dataset: Path,
    out_dir: Path,
    level: str,
    filters: bids.Filters,
    features: FeatureOptions,
    settings: Settings,
) -> Plan:
    if out_dir.resolve() == dataset.resolve():
        raise UsageError(f"{out_dir} is the input dataset. Give another folder for the outputs.")
    files = bids.select(dataset, filters)
    runs = [file.path for file in files if file.entities["suffix"] == "bold"]
    if level == "participant":
        return Plan(runs, [], settings)
    if runs:
        made = {run: _feature_maps(run, out_dir, features) for run in runs}
        runs = [run for run in runs if not _up_to_date(run, made[run], features, dataset)]
        files = [bids.BidsFile.at(path) for paths in made.values() for path in paths]

    design = settings.design
    if design.covariates is None and (
        design.adjust or design.stratify_by or design.group_by not in (None, "sub", "none")
    ):
        design = replace(design, covariates=_participants_table(dataset))
    analyses = bids.by_analysis(files)
    for entities, paths in analyses:
        if len(paths) < MIN_OBSERVATIONS:
            raise DataError(
                f"{dataset}: {entities} has {len(paths)} map(s) and needs {MIN_OBSERVATIONS}. "
                "Add participants, or leave it out with --task or --bids-filter-file."
            )
        StudyTable.read(list(map(stem_of, paths)), design)  # to refuse it early
    return Plan(runs, analyses, replace(settings, design=design))


def _feature_maps(run: Path, out_dir: Path, options: FeatureOptions) -> list[Path]:
    extension = extension_for(open_image(run).space)
    stems = (FEATURE_MAP.at(out_dir, run, stat=feature) for feature in options.features)
    return [Path(f"{stem}{extension}") for stem in stems]


def _up_to_date(run: Path, maps: list[Path], options: FeatureOptions, dataset: Path) -> bool:
    expected = feature_provenance(run, options, dataset)
    return all(
        path.exists()
        and path.stat().st_mtime >= run.stat().st_mtime
        and expected.items() <= bids.sidecar_of(path).items()
        for path in maps
    )


def _participants_table(dataset: Path) -> Path:
    """The dataset's own, or that of the raw dataset in whose derivatives/ it lies."""
    raw = [folder.parent for folder in dataset.parents if folder.name == "derivatives"]
    tables = [folder / "participants.tsv" for folder in (dataset, *raw)]
    return next((table for table in tables if table.exists()), tables[0])
