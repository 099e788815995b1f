"""Plan a BIDS App run: which BOLD runs to process, and which maps make each analysis."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from ours_neuro.analysis.images import knows_motion, plan_images, require_limits_on_files
from ours_neuro.analysis.inventory import Inventory
from ours_neuro.analysis.limits import LimitSources, our_columns_of_files
from ours_neuro.analysis.motion import limits_on_motion, without_limits_on_motion
from ours_neuro.analysis.participant import RunPlan, plan_runs, refusal_of
from ours_neuro.analysis.steps import Job
from ours_neuro.analysis.study import StudyTable, read_exclusions, wanted_columns
from ours_neuro.declaration import require
from ours_neuro.errors import DataError, NothingMatchedError, OursNeuroError, UsageError, listed
from ours_neuro.inputs.bids import tree as bids
from ours_neuro.inputs.bids.acquisitions import ACQUISITION_ENTITIES, person_of
from ours_neuro.inputs.bids.analyses import Analysis, by_analysis, joined_runs
from ours_neuro.inputs.bids.companions import confounds_in
from ours_neuro.inputs.bids.survey import ALL, survey
from ours_neuro.inputs.formats import CONNECTOME_FORMATS, FORMATS, open_image, stem_of
from ours_neuro.inputs.people.covariates import session_tables
from ours_neuro.inputs.people.matching import Names
from ours_neuro.model.sizing import MIN_OBSERVATIONS
from ours_neuro.options import FeatureOptions, Settings
from ours_neuro.outputs.motion import MOTION_COLUMNS
from ours_neuro.outputs.names import FEATURE_MAP
from ours_neuro.outputs.results import Outcome
from ours_neuro.outputs.study import StudyRecord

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
    inventory
        What the dataset holds. It is None at the participant level.
    is_whole
        Whether the whole study is checked, so that a bad run stops only its own analyses.
    notes
        What was chosen for the user, and what more could be.
    failures
        The error of each analysis that is already known to fail, by its name.
    """

    dataset: Path
    out_dir: Path
    settings: Settings
    runs: RunPlan
    analyses: list[Analysis]
    warnings: list[str]
    left_out: dict[str, str] = field(default_factory=dict)
    inventory: Inventory | None = None
    is_whole: bool = False
    notes: list[str] = field(default_factory=list)
    failures: dict[str, OursNeuroError] = field(default_factory=dict)

    def without(self, failed: Mapping[Path, OursNeuroError]) -> "Plan":
        """Return the plan without the runs that failed, and the analyses that they spoil.

        This raises if bad files may not be skipped, or if nothing is left of what was planned.
        """
        may_skip = self.settings.inputs.skip_bad_files
        runs = self.runs.without(failed, may_skip or self.is_whole)
        failures = {} if may_skip else _spoilt_by_bad_runs(self.analyses, runs)
        sound = [analysis for analysis in self.analyses if analysis.name not in failures]
        analyses, problems = _keep_large_enough(sound, runs)

        left_out = self.left_out | _files_of_dropped(sound, analyses)
        for run, error in runs.bad.items() if may_skip else ():
            left_out[str(run)] = str(error).removeprefix(f"{run}: ")

        plan = replace(
            self,
            runs=runs,
            analyses=analyses,
            warnings=self.warnings + _warn_of_dropped(problems),
            left_out=left_out,
            failures=self.failures | failures,
        )
        if problems:
            plan.require_work(problems)
        return plan

    def require_work(self, problems: list[str]) -> None:
        """Refuse a plan that these problems have left without an analysis.

        A whole study still has its runs' pages and its motion.
        """
        has_runs = bool(self.runs.maps or (self.inventory and self.inventory.confounds))
        if self.analyses or (self.is_whole and has_runs):
            return
        cure = "Add participants, or change the filters."
        if has_runs:
            cure += " With --suffix all, the runs are checked however few they are."
        raise DataError(f"{self.dataset}: {listed(problems)}. {cure}")

    def is_of_runs(self, analysis: Analysis) -> bool:
        """Return whether an analysis is of the feature maps that we make of the runs."""
        return any(analysis.files[0].path in maps for maps in self.runs.maps.values())

    def record(self) -> StudyRecord:
        """Return what the index must know of this command."""
        assert self.inventory
        settings = self.settings
        covariates = settings.design.covariates or self.inventory.participants
        has_skipped = settings.inputs.skip_bad_files
        return StudyRecord(
            dataset=str(self.dataset),
            is_whole=self.is_whole,
            fd_threshold=settings.motion.fd_threshold,
            limits=settings.verdict.flag_if,
            participants=str(self.inventory.participants or ""),
            covariates=str(covariates.absolute()) if covariates else "",
            covariates_id=settings.design.covariates_id,
            exclude=[str(path.absolute()) for path in settings.inputs.exclude],
            notes=self.notes,
            warnings=self.warnings + (self.runs.warnings() if has_skipped else []),
            failures={name: str(error) for name, error in self.failures.items()},
        )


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
    confounds = confounds_in(dataset, filters) if level == "group" else {}
    files, notes = _choose_files(dataset, all_files, filters, has_motion=bool(confounds))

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
        return Plan(dataset, out_dir, settings, runs, [], warnings, notes=notes).without({})

    is_whole = ALL in filters.get("suffix", ())
    maps = [file for file in files if file.entities["suffix"] != "bold"]
    candidates = by_analysis(maps if is_whole or not bold_runs else [], all_files)
    stacked = [analysis for analysis in candidates if _holds_several_maps(analysis.files[0])]
    # The group level analyses the runs' feature maps, which may not have been made yet.
    possible_maps = _possible_feature_maps(_bold_runs(all_files), out_dir, features)
    candidates += by_analysis(_planned_feature_maps(runs), possible_maps)

    problems = [f"{analysis.name} has several maps in each file" for analysis in stacked]
    plan = Plan(
        dataset=dataset,
        out_dir=out_dir,
        settings=_with_dataset_covariates(settings, dataset),
        runs=runs,
        analyses=[analysis for analysis in candidates if analysis not in stacked],
        warnings=warnings + _warn_of_dropped(problems),
        left_out={str(path): _JOINS_RUNS for path in joined} | _files_of_dropped(stacked, []),
        inventory=_inventory(dataset, all_files, files, confounds, filters, features),
        is_whole=is_whole,
        notes=notes if is_whole else notes + _suggest_all(all_files, files, filters),
    ).without({})
    if problems:
        plan.require_work(problems)
    _require_usable_limits(plan)
    return plan


def _choose_files(
    dataset: Path, all_files: list[bids.BidsFile], filters: bids.Filters, has_motion: bool
) -> tuple[list[bids.BidsFile], list[str]]:
    """Return the files to analyse, and notes on that choice. With motion, there may be none."""
    if ALL in filters.get("suffix", ()):
        chosen = survey(all_files, filters)
        if chosen.files:
            bids.require_all_subjects(dataset, chosen.files, filters)
        elif chosen.notes and not has_motion:
            raise NothingMatchedError(f"{dataset}: nothing can be analysed. {chosen.notes[0]}")
        if chosen.files or chosen.notes:
            return chosen.files, chosen.notes
        # The tree holds none of the known quantities, but perhaps one that is taken by default.
        filters = {key: values for key, values in filters.items() if key != "suffix"}

    # A filter that is not about runs asks for images, and must not be answered with motion alone.
    if has_motion and filters.keys() <= {*ACQUISITION_ENTITIES}:
        try:
            bids.select(dataset, all_files, {**filters, "sub": ["*"]})
        except NothingMatchedError:
            return [], ["There are no images to analyse, only the runs' motion."]
    return bids.select(dataset, all_files, filters), []


def _suggest_all(
    all_files: list[bids.BidsFile], files: list[bids.BidsFile], filters: bids.Filters
) -> list[str]:
    """Return a note on what ``--suffix all`` would analyse beyond these files, if anything."""
    further = {file.entities["suffix"] for file in survey(all_files, filters).files}
    further -= {file.entities["suffix"] for file in files}
    if not further:
        return []
    return [f"`--suffix all` checks the whole study, with its {', '.join(sorted(further))} files."]


def _inventory(
    dataset: Path,
    all_files: list[bids.BidsFile],
    files: list[bids.BidsFile],
    confounds: dict[str, Path],
    filters: bids.Filters,
    features: FeatureOptions,
) -> Inventory:
    """Return what the dataset holds, of which ``files`` were chosen."""
    labels = filters.get("sub", ())
    people = {person_of(file.path.name) for file in all_files} | set(map(person_of, confounds))
    participants = _participants_table(dataset)
    return Inventory(
        files=[file.path for file in files],
        confounds=confounds,
        people=sorted(people),
        wanted_people=[] if "*" in labels else [f"sub-{label}" for label in labels],
        participants=participants if participants.exists() else None,
        tr=features.tr,
    )


def _spoilt_by_bad_runs(analyses: Sequence[Analysis], runs: RunPlan) -> dict[str, OursNeuroError]:
    """Return the error of each analysis that needs a map of a bad run, by its name."""
    failures = {}
    for analysis in analyses:
        paths = {file.path for file in analysis.files}
        errors = [error for run, error in runs.bad.items() if paths.intersection(runs.maps[run])]
        if errors:
            failures[analysis.name] = refusal_of(errors)
    return failures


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


def _settings_of_fit(plan: Plan) -> Settings:
    """Return the settings without the limits that the study's motion answers after the fit."""
    if plan.inventory and plan.inventory.confounds:
        return replace(plan.settings, verdict=without_limits_on_motion(plan.settings.verdict))
    return plan.settings


def _require_usable_limits(plan: Plan) -> None:
    """Refuse, before the long work, covariates that do not serve the analyses or the limits."""
    settings = _settings_of_fit(plan)
    for limit in limits_on_motion(plan.settings.verdict):
        require(limit.number is not None, f"--flag-if {limit.name}", "a number", limit.value)
    if not plan.analyses:
        LimitSources(ours=MOTION_COLUMNS).require(settings.verdict.limits)

    for analysis in plan.analyses:
        paths = [file.path for file in analysis.files]
        observations = Names([stem_of(path) for path in paths], paths)
        excluded, _ = read_exclusions(observations, settings.inputs.exclude)
        included = observations.take([row for row in range(len(paths)) if row not in excluded])
        study_table = StudyTable.read(included, settings.design, settings.verdict.limits)
        study_table.notes_before_fit()

        formats = CONNECTOME_FORMATS if analysis.files[0].is_connectome else FORMATS
        require_limits_on_files(study_table, formats, settings, partial(knows_motion, paths))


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
            problem = f"{analysis.name} has {len(files)} map(s) and needs {MIN_OBSERVATIONS}"
            problems.append(problem.strip())  # the name may be empty
    return kept, problems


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


def plan_analysis(analysis: Analysis, plan: Plan) -> Job[Outcome] | None:
    """Return the job that shows how an analysis's files would be read, for a dry run.

    The result is None while some of the files are still to be made.
    """
    paths = [file.path for file in analysis.files]
    if not all(os.path.lexists(path) for path in paths):
        return None

    settings = _settings_of_fit(plan)
    if not analysis.files[0].is_connectome:
        return plan_images(paths, settings, FORMATS)

    # The App's --mask is meant for images.
    settings = replace(settings, inputs=replace(settings.inputs, mask=None))
    return plan_images(paths, settings, CONNECTOME_FORMATS)
