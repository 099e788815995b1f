"""Plan a BIDS App run: which BOLD runs to process, and which maps make each analysis."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from ours_neuro.analysis.images import knows_motion, plan_images, require_limits_on_files
from ours_neuro.analysis.limits import our_columns_of_files
from ours_neuro.analysis.participant import RunPlan, plan_runs
from ours_neuro.analysis.steps import Job
from ours_neuro.analysis.study import StudyTable, read_exclusions, wanted_columns
from ours_neuro.errors import DataError, OursNeuroError, UsageError, listed
from ours_neuro.inputs.bids import tree as bids
from ours_neuro.inputs.bids.analyses import Analysis, by_analysis, joined_runs
from ours_neuro.inputs.bids.companions import mask_and_confounds
from ours_neuro.inputs.bids.names import build_name
from ours_neuro.inputs.formats import CONNECTOME_FORMATS, FORMATS, open_image, stem_of
from ours_neuro.inputs.people.covariates import session_tables
from ours_neuro.inputs.people.matching import Names
from ours_neuro.model.sizing import MIN_OBSERVATIONS
from ours_neuro.options import FeatureOptions, Settings
from ours_neuro.outputs.names import FEATURE_MAP
from ours_neuro.outputs.results import Outcome

# The reasons that the ledger gives for files that are in no analysis.
_JOINS_RUNS = "it joins runs that are analysed one by one"
_ANALYSIS_DROPPED = "its analysis has too few files, or several maps in each"


@dataclass(frozen=True)
class Plan:
    """All that one call of the BIDS App is to do.

    Attributes
    ----------
    dataset, out_dir
        The input dataset and the output folder.
    settings
        The user's settings, with the dataset's participants.tsv if covariates are needed.
    runs
        The BOLD runs, and the work that each still needs.
    analyses
        The cohorts to analyse. There are none at the participant level.
    warnings
        What was left out, as the user is told it.
    left_out
        Why a file is in no analysis, by its path.
    """

    dataset: Path
    out_dir: Path
    settings: Settings
    runs: RunPlan
    analyses: list[Analysis]
    warnings: list[str]
    left_out: dict[str, str] = field(default_factory=dict)

    def without(self, failed: Mapping[Path, OursNeuroError]) -> "Plan":
        """Return the plan without the runs that failed, and the analyses that they leave too small.

        This raises if bad files may not be skipped, or if no analysis is left of those planned.
        """
        runs = self.runs.without(failed, self.settings)
        analyses, problems = _keep_large_enough(self.analyses, runs)
        if self.analyses:
            _require_an_analysis(analyses, problems, self.dataset)

        left_out = self.left_out | _files_of_dropped(self.analyses, analyses)
        for run, error in runs.bad.items():
            left_out[str(run)] = str(error).removeprefix(f"{run}: ")

        warnings = self.warnings + _warn_of_dropped(problems)
        return replace(self, runs=runs, analyses=analyses, warnings=warnings, left_out=left_out)


def plan_level(
    dataset: Path,
    out_dir: Path,
    level: str,
    filters: bids.Filters,
    features: FeatureOptions,
    settings: Settings,
) -> Plan:
    """Return the plan for the files that pass the filters, at the participant or group level."""
    if out_dir.resolve() == dataset.resolve():
        raise UsageError(f"{out_dir} is the input dataset. Give another folder for the outputs.")

    all_files = bids.files_in(dataset, filters.get("sub"))
    files = bids.select(dataset, all_files, filters)

    joined = sorted(joined_runs(files))
    files = [file for file in files if file.path not in joined]
    warnings = []
    if joined:
        warnings.append(
            f"{len(joined)} file(s) were left out, as each joins runs that are analysed apart, "
            f"such as {joined[0].name}."
        )

    bold_runs = _bold_runs(files)
    runs = plan_runs(bold_runs, out_dir, features, settings)
    if level == "participant":
        return Plan(dataset, out_dir, settings, runs, analyses=[], warnings=warnings)

    settings = _with_dataset_covariates(settings, dataset)
    if bold_runs:
        # The group level analyses the runs' feature maps, which may not have been made yet.
        possible_maps = _possible_feature_maps(_bold_runs(all_files), out_dir, features)
        candidates = by_analysis(_planned_feature_maps(runs), possible_maps)
        stacked = []
    else:
        candidates = by_analysis(files, all_files)
        stacked = [analysis for analysis in candidates if _holds_several_maps(analysis.files[0])]

    unstacked = [analysis for analysis in candidates if analysis not in stacked]
    analyses, problems = _keep_large_enough(unstacked, runs)
    problems += [f"{_name_of(analysis)} has several maps in each file" for analysis in stacked]
    _require_an_analysis(analyses, problems, dataset)
    for analysis in analyses:
        _require_usable_covariates(analysis, bold_runs, settings)

    left_out = {str(path): _JOINS_RUNS for path in joined}
    return Plan(
        dataset=dataset,
        out_dir=out_dir,
        settings=settings,
        runs=runs,
        analyses=analyses,
        warnings=warnings + _warn_of_dropped(problems),
        left_out=left_out | _files_of_dropped(candidates, analyses),
    )


def _bold_runs(files: Sequence[bids.BidsFile]) -> list[Path]:
    return [file.path for file in files if file.entities["suffix"] == "bold"]


def _planned_feature_maps(runs: RunPlan) -> list[bids.BidsFile]:
    """Return the feature maps of the chosen runs, whether they have been made or not."""
    maps = []
    for paths in runs.maps.values():
        maps += [bids.BidsFile.at(path) for path in paths]
    return maps


def _possible_feature_maps(
    bold_runs: Sequence[Path], out_dir: Path, features: FeatureOptions
) -> list[bids.BidsFile]:
    """Return the feature maps that these runs would give.

    Other filters could choose any of them, so the analyses are named apart from them all.
    """
    maps = []
    for bold in bold_runs:
        for feature in features.features:
            stem = FEATURE_MAP.at(out_dir, bold, stat=feature)
            maps.append(bids.BidsFile.at(Path(f"{stem}.nii")))
    return maps


def _with_dataset_covariates(settings: Settings, dataset: Path) -> Settings:
    """Return the settings with participants.tsv, if covariates are needed and none were given."""
    design = settings.design
    if design.covariates is not None:
        return settings

    # A limit on mean_fd may be about the table or about our own column, and so needs no table.
    ours = our_columns_of_files(FORMATS, settings.methods)
    has_other_limits = any(limit.name not in ours for limit in settings.verdict.limits)
    table = _participants_table(dataset)
    if wanted_columns(design) or (has_other_limits and (table.exists() or session_tables(table))):
        return replace(settings, design=replace(design, covariates=table))
    return settings


def _participants_table(dataset: Path) -> Path:
    """Return the dataset's participants.tsv, or that of a raw dataset above its derivatives/.

    A table that does not exist still serves if sessions.tsv files do. If none serves, the dataset's
    own is returned, for the error to name.
    """
    raw_datasets = [folder.parent for folder in dataset.parents if folder.name == "derivatives"]
    tables = [folder / "participants.tsv" for folder in (dataset, *raw_datasets)]
    for table in tables:
        if table.exists() or session_tables(table):
            return table
    return tables[0]


def _require_usable_covariates(
    analysis: Analysis, bold_runs: Sequence[Path], settings: Settings
) -> None:
    """Refuse, before the long work, covariates that do not serve this analysis or the limits."""
    paths = [file.path for file in analysis.files]
    observations = Names([stem_of(path) for path in paths], paths)
    excluded, _ = read_exclusions(observations, settings.inputs.exclude)
    included = observations.take([row for row in range(len(paths)) if row not in excluded])
    study_table = StudyTable.read(included, settings.design, settings.verdict.limits)
    study_table.notes_before_fit()

    def has_motion() -> bool:
        """Return whether motion is known. The maps of BOLD runs get it from their confounds."""
        return any(mask_and_confounds(run)[1] for run in bold_runs) or knows_motion(paths)

    formats = CONNECTOME_FORMATS if analysis.files[0].is_connectome else FORMATS
    require_limits_on_files(study_table, formats, settings, has_motion)


def _holds_several_maps(file: bids.BidsFile) -> bool:
    """Return whether an image holds several maps, as a file of a model's residuals does."""
    with suppress(OursNeuroError):  # a bad file is reported when it is read
        return not file.is_connectome and open_image(file.path).n_maps > 1
    return False


def _keep_large_enough(
    analyses: Sequence[Analysis], runs: RunPlan
) -> tuple[list[Analysis], list[str]]:
    """Return the analyses that have enough maps without the bad runs', and what the others lack."""
    maps_of_bad_runs: set[Path] = set()
    for run in runs.bad:
        maps_of_bad_runs.update(runs.maps[run])

    kept = []
    problems = []
    for analysis in analyses:
        files = [file for file in analysis.files if file.path not in maps_of_bad_runs]
        if len(files) >= MIN_OBSERVATIONS:
            kept.append(replace(analysis, files=files))
        else:
            problem = f"{_name_of(analysis)} has {len(files)} map(s) and needs {MIN_OBSERVATIONS}"
            problems.append(problem.strip())  # the name may be empty
    return kept, problems


def _require_an_analysis(analyses: list[Analysis], problems: list[str], dataset: Path) -> None:
    if not analyses:
        raise DataError(f"{dataset}: {listed(problems)}. Add participants, or change the filters.")


def _warn_of_dropped(problems: list[str]) -> list[str]:
    return [f"Not analysed: {problem}." for problem in problems]


def _files_of_dropped(candidates: Sequence[Analysis], kept: Sequence[Analysis]) -> dict[str, str]:
    """Return the ledger's reason for each file of the analyses that were not kept, by its path."""
    kept_entities = [analysis.entities for analysis in kept]
    reasons = {}
    for analysis in candidates:
        if analysis.entities not in kept_entities:
            for file in analysis.files:
                reasons[str(file.path)] = _ANALYSIS_DROPPED
    return reasons


def _name_of(analysis: Analysis) -> str:
    """Return the prefix of the analysis's outputs, without its last underscore."""
    return build_name(analysis.entities, "")[:-1]


def plan_analysis(analysis: Analysis, plan: Plan) -> Job[Outcome] | None:
    """Return the job that shows how an analysis's files would be read, for a dry run.

    The result is None while some of the files are still to be made.
    """
    paths = [file.path for file in analysis.files]
    if not all(os.path.lexists(path) for path in paths):
        return None

    settings = plan.settings
    if not analysis.files[0].is_connectome:
        return plan_images(paths, settings, FORMATS)

    # The App's --mask is meant for images.
    settings = replace(settings, inputs=replace(settings.inputs, mask=None))
    return plan_images(paths, settings, CONNECTOME_FORMATS)
