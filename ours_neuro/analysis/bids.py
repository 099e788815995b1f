"""Plan a BIDS App run: which BOLD runs to process, and which maps make each analysis."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from ours_neuro.analysis.images import plan_images
from ours_neuro.analysis.participant import RunPlan, plan_runs
from ours_neuro.analysis.record import of_the_inputs, require_limit_columns
from ours_neuro.analysis.steps import Job
from ours_neuro.analysis.study import StudyTable, wanted_columns
from ours_neuro.errors import DataError, OursNeuroError, UsageError, listed
from ours_neuro.inputs.bids import tree as bids
from ours_neuro.inputs.bids.analyses import Analysis, by_analysis, joined_runs
from ours_neuro.inputs.bids.names import build_name
from ours_neuro.inputs.formats import FORMATS, OF_CONNECTOMES, open_image, stem_of
from ours_neuro.inputs.people.covariates import session_tables
from ours_neuro.inputs.people.matching import Names
from ours_neuro.model.sizing import MIN_OBSERVATIONS
from ours_neuro.options import FeatureOptions, Settings
from ours_neuro.outputs.names import FEATURE_MAP
from ours_neuro.outputs.results import Outcome

_JOINED = "it joins runs that are analysed one by one"


@dataclass(frozen=True)
class Plan:
    dataset: Path
    out_dir: Path
    settings: Settings
    runs: RunPlan
    analyses: list[Analysis]  # none at the participant level
    warnings: list[str]
    left_out: dict[str, str] = field(default_factory=dict)  # the files in no analysis, and why

    def without(self, failed: Mapping[Path, OursNeuroError]) -> "Plan":
        """Once these runs have turned out to be bad."""
        runs = self.runs.without(failed, self.settings)
        analyses, problems = _large_enough(self.analyses, runs)
        if self.analyses:
            _require_any(analyses, problems, self.dataset)
        warnings = self.warnings + [f"Not analysed: {problem}." for problem in problems]
        left_out = self.left_out | _of_dropped(self.analyses, analyses)
        left_out |= {
            str(run): str(error).removeprefix(f"{run}: ") for run, error in runs.bad.items()
        }
        return replace(self, runs=runs, analyses=analyses, warnings=warnings, left_out=left_out)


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
    joined = sorted(joined_runs(files))
    files, left_out = (
        [f for f in files if f.path not in joined],
        dict.fromkeys(map(str, joined), _JOINED),
    )
    warnings = [
        f"{len(joined)} file(s) were left out, as each joins runs that are analysed apart, such as "
        f"{path.name}."
        for path in joined[:1]
    ]
    paths = [file.path for file in files if file.entities["suffix"] == "bold"]
    runs = plan_runs(paths, out_dir, features, settings)
    if level == "participant":
        return Plan(dataset, out_dir, settings, runs, [], warnings)
    if paths:
        files = [bids.BidsFile.at(path) for made in runs.maps.values() for path in made]
        others = [file.path for file in everything if file.entities["suffix"] == "bold"]
        stems = (FEATURE_MAP.at(out_dir, r, stat=f) for r in others for f in features.features)
        everything = [bids.BidsFile.at(Path(f"{stem}.nii")) for stem in stems]

    design = settings.design
    if design.covariates is None and (
        wanted_columns(design) or of_the_inputs(settings.verdict.limits)
    ):
        design = replace(design, covariates=_participants_table(dataset))
    found = by_analysis(files, everything)
    stacked = [each for each in found if not paths and _holds_several_maps(each.files[0])]
    analyses, problems = _large_enough([each for each in found if each not in stacked], runs)
    problems += [f"{_name_of(each)} has several maps in each file" for each in stacked]
    _require_any(analyses, problems, dataset)
    for analysis in analyses:  # to refuse the covariates before the long work
        paths = [file.path for file in analysis.files]
        study = StudyTable.read(Names(list(map(stem_of, paths)), paths), design)
        require_limit_columns(settings.verdict, study.covariates.columns)
    warnings += [f"Not analysed: {problem}." for problem in problems]
    left_out |= _of_dropped(found, analyses)
    return Plan(
        dataset, out_dir, replace(settings, design=design), runs, analyses, warnings, left_out
    )


def _of_dropped(before: Sequence[Analysis], after: Sequence[Analysis]) -> dict[str, str]:
    names = [each.entities for each in after]
    reason = "its analysis has too few files, or several maps in each"
    return {
        str(file.path): reason
        for each in before
        if each.entities not in names
        for file in each.files
    }


def _large_enough(analyses: Sequence[Analysis], runs: RunPlan) -> tuple[list[Analysis], list[str]]:
    """Each without the maps of the bad runs; and what is wrong with those that are too small."""
    lacking, kept, problems = {path for run in runs.bad for path in runs.maps[run]}, [], []
    for analysis in analyses:
        files = [file for file in analysis.files if file.path not in lacking]
        if len(files) >= MIN_OBSERVATIONS:
            kept.append(replace(analysis, files=files))
        else:
            name = _name_of(analysis)
            problems.append(f"{name} has {len(files)} map(s) and needs {MIN_OBSERVATIONS}".strip())
    return kept, problems


def _require_any(analyses: list[Analysis], problems: list[str], dataset: Path) -> None:
    if not analyses:
        raise DataError(f"{dataset}: {listed(problems)}. Add participants, or change the filters.")


def _name_of(analysis: Analysis) -> str:
    return build_name(analysis.entities, "")[:-1]


def _holds_several_maps(file: bids.BidsFile) -> bool:
    """As a model's residuals do."""
    with suppress(OursNeuroError):  # a bad file is named when it is read
        return not file.is_connectome and open_image(file.path).n_maps > 1
    return False


def _participants_table(dataset: Path) -> Path:
    """The dataset's own, or that of the raw dataset in whose derivatives/ it lies."""
    raw = [folder.parent for folder in dataset.parents if folder.name == "derivatives"]
    tables = [folder / "participants.tsv" for folder in (dataset, *raw)]
    return next((each for each in tables if each.exists() or session_tables(each)), tables[0])


def plan_analysis(analysis: Analysis, plan: Plan) -> Job[Outcome] | None:
    """How its files would be read; None while some are still to be made."""
    if not all(os.path.lexists(file.path) for file in analysis.files):
        return None
    formats = OF_CONNECTOMES if analysis.files[0].is_connectome else FORMATS
    settings = plan.settings
    if formats == OF_CONNECTOMES:
        settings = replace(settings, inputs=replace(settings.inputs, mask=None))
    return plan_images([file.path for file in analysis.files], settings, formats)
