"""Plan a BIDS App run: which BOLD runs to process, and which maps make each analysis."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from ours_neuro.analysis.runs import feature_provenance
from ours_neuro.analysis.study import StudyTable
from ours_neuro.detection.sizing import MIN_OBSERVATIONS
from ours_neuro.errors import DataError, OursNeuroError, UsageError, listed
from ours_neuro.inputs import bids
from ours_neuro.inputs.bids_analyses import Analysis, by_analysis
from ours_neuro.inputs.bids_companions import sidecar_of
from ours_neuro.inputs.bids_names import build_name
from ours_neuro.inputs.covariates import session_tables
from ours_neuro.inputs.formats import extension_for, open_image, stem_of
from ours_neuro.inputs.matching import Names
from ours_neuro.options import FeatureOptions, Settings
from ours_neuro.outputs.names import FEATURE_MAP


@dataclass(frozen=True)
class Plan:
    runs: list[Path]
    analyses: list[Analysis]
    settings: Settings
    warnings: list[str]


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
    everything = bids.files_in(dataset, filters.get("sub"))
    files = bids.select(dataset, everything, filters)
    runs = [file.path for file in files if file.entities["suffix"] == "bold"]
    if level == "participant":
        return Plan(runs, [], settings, [])
    if runs:
        made = {run: _feature_maps(run, out_dir, features) for run in runs}
        runs = [run for run in runs if not _up_to_date(run, made[run], features, dataset)]
        files = [bids.BidsFile.at(path) for paths in made.values() for path in paths]
        others = [file.path for file in everything if file.entities["suffix"] == "bold"]
        stems = (FEATURE_MAP.at(out_dir, r, stat=f) for r in others for f in features.features)
        everything = [bids.BidsFile.at(Path(f"{stem}.nii")) for stem in stems]

    design = settings.design
    if design.covariates is None and (
        design.adjust or design.stratify_by or design.group_by not in (None, "sub", "none")
    ):
        design = replace(design, covariates=_participants_table(dataset))
    analyses, problems = [], []
    for analysis in by_analysis(files, everything):
        paths, name = [file.path for file in analysis.files], build_name(analysis.entities, "")[:-1]
        if _holds_several_maps(analysis.files[0]):
            problems.append(f"{name} has several maps in each file")
        elif len(paths) < MIN_OBSERVATIONS:
            problems.append(f"{name} has {len(paths)} map(s) and needs {MIN_OBSERVATIONS}".strip())
        else:
            StudyTable.read(Names(list(map(stem_of, paths)), paths), design)  # to refuse it early
            analyses.append(analysis)
    if not analyses:
        raise DataError(f"{dataset}: {listed(problems)}. Add participants, or change the filters.")
    warnings = [f"Not analysed: {problem}." for problem in problems]
    return Plan(runs, analyses, replace(settings, design=design), warnings)


def _holds_several_maps(file: bids.BidsFile) -> bool:
    """As a model's residuals do."""
    with suppress(OursNeuroError):  # a bad file is named when it is read
        return not file.is_connectome and open_image(file.path).n_maps > 1
    return False


def _feature_maps(run: Path, out_dir: Path, options: FeatureOptions) -> list[Path]:
    extension = extension_for(open_image(run).space)
    stems = (FEATURE_MAP.at(out_dir, run, stat=feature) for feature in options.features)
    return [Path(f"{stem}{extension}") for stem in stems]


def feature_warnings(runs: list[Path], out_dir: Path, options: FeatureOptions) -> list[str]:
    sidecars = (sidecar_of(path) for run in runs for path in _feature_maps(run, out_dir, options))
    return list(dict.fromkeys(each["Warning"] for each in sidecars if "Warning" in each))


def _up_to_date(run: Path, maps: list[Path], options: FeatureOptions, dataset: Path) -> bool:
    expected = feature_provenance(run, options, dataset)
    return all(
        path.exists()
        and path.stat().st_mtime >= run.stat().st_mtime
        and expected.items() <= sidecar_of(path).items()
        for path in maps
    )


def _participants_table(dataset: Path) -> Path:
    """The dataset's own, or that of the raw dataset in whose derivatives/ it lies."""
    raw = [folder.parent for folder in dataset.parents if folder.name == "derivatives"]
    tables = [folder / "participants.tsv" for folder in (dataset, *raw)]
    return next((each for each in tables if each.exists() or session_tables(each)), tables[0])
