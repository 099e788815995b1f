"""The stages of a cohort's analysis."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    Directory,
    File,
    TraitedSpec,
    traits,
)

from ours_neuro.analysis import steps
from ours_neuro.analysis.apply import plan_apply
from ours_neuro.analysis.images import (
    data_of,
    find_inputs,
    open_found,
    stack_cohort,
    without_excluded,
)
from ours_neuro.analysis.influence import plan_influence
from ours_neuro.analysis.record import with_record
from ours_neuro.analysis.study import StudyTable
from ours_neuro.compute.budget import Budget
from ours_neuro.inputs.formats import FORMATS, OF_CONNECTOMES
from ours_neuro.inputs.images.discovery import names_of
from ours_neuro.inputs.images.meshes import read_mesh
from ours_neuro.inputs.images.stack import STACK_VERSION, open_stack, save_stack
from ours_neuro.inputs.ledger import Ledger
from ours_neuro.interfaces.base import (
    FilesSpec,
    FitSpec,
    FolderSpec,
    ImageSpec,
    Interface,
    ResourceSpec,
    VerdictSpec,
    given,
    given_path,
    settings_of,
)
from ours_neuro.options import MAP_CHOICES, ROWS, VALUES, Settings
from ours_neuro.outputs.maps import write_maps
from ours_neuro.outputs.model_file import load_model_file
from ours_neuro.outputs.names import INFLUENCE, OUTLIERS, T_MAPS, describe_dataset
from ours_neuro.outputs.results import Origin, Outcome
from ours_neuro.outputs.staging import publish
from ours_neuro.outputs.tables import write_model, write_verdicts
from ours_neuro.report.previews import with_previews


class _CohortInputs(FilesSpec):
    left_out = traits.Dict(traits.Str, traits.Str, desc="files that were left out earlier, and why")
    stack_version = traits.Int(
        STACK_VERSION, usedefault=True, desc="so that a stack cached in another format is not used"
    )


class _ConnectomeInputs(_CohortInputs):
    rows = traits.Enum(*ROWS, desc="what a time series' rows are; default: as the files show")
    values = traits.Enum(*VALUES, desc="what the matrices hold; default: as the files show")
    matrix = traits.Str(desc="which matrix of each .mat file")


class _StackInputs(_CohortInputs, ImageSpec):
    mask = File(exists=True, desc="default: the voxels that most maps cover")


class _StackOutputs(TraitedSpec):
    # All are listed, or Nipype would delete them as unnecessary.
    stack = traits.List(File(exists=True), desc="an index, then the decoded and masked maps")


class StackImages(Interface):
    """Decode and mask a cohort of maps.

    Examples
    --------
    >>> result = StackImages(in_files=maps).run()
    >>> Path(result.outputs.stack[0]).name
    'stack.npz'
    """

    input_spec: Any = _StackInputs
    output_spec, _formats = _StackOutputs, FORMATS
    _can_resume = True  # after a kill, the finished batches are reused

    def _work(self, cwd: Path) -> dict[str, Any]:
        settings, folder = settings_of(self.inputs), cwd
        settings = replace(settings, resources=replace(settings.resources, work_dir=folder))
        found = find_inputs(self.inputs.in_files, self._formats, settings)
        left_out = Ledger.of_skipped((given(self.inputs, "left_out") or {}).items())
        found = without_excluded(replace(found, ledger=found.ledger + left_out), settings)
        stack = stack_cohort(open_found(found, self._formats, settings), settings, folder)
        return {"stack": list(map(str, save_stack(stack, folder / "stack.npz")))}


class StackConnectomes(StackImages):
    """Read a cohort of connectivity matrices or parcel time series, as Fisher-z edges.

    Examples
    --------
    >>> result = StackConnectomes(in_files=time_series).run()
    >>> Path(result.outputs.stack[0]).name
    'stack.npz'
    """

    input_spec, _formats = _ConnectomeInputs, OF_CONNECTOMES


class _FitInputs(FitSpec):
    stack = traits.List(File(exists=True), mandatory=True, desc="from StackImages")
    covariates = File(exists=True, desc="a table such as participants.tsv")
    covariates_id = traits.Str(desc="its column of ids; default: the one that matches")
    adjust = traits.List(traits.Str, desc="covariates whose effects are removed")
    person = traits.Str(desc="the covariate that says who is who; default: the sub- entity")
    group_by = traits.Str(desc="a covariate whose levels stay in one half; default: sub-")
    stratify_by = traits.Str(desc="a covariate whose levels are shared evenly")
    mesh = traits.List(File(exists=True), desc="to draw surface maps on, left before right")
    entities = traits.Dict(traits.Str, traits.Str, desc="BIDS entities for the output names")
    dataset = traits.Str(desc="the source BIDS dataset, for BIDS URIs")
    derivatives = traits.Str(desc="the output dataset, if it holds the maps")
    skipped = traits.List(traits.Str, desc="what was left out earlier and why, for the report")
    command = traits.Str(nohash=True, desc="for the record")


class _FitOutputs(FolderSpec):
    model = File(exists=True, desc="model.npz")


class SplitHalfPCA(Interface):
    """Fit split-half PCA and measure every map. No threshold is applied yet.

    Examples
    --------
    >>> result = SplitHalfPCA(stack=stack, n_splits=20).run()
    >>> Path(result.outputs.model).name
    'model.npz'
    """

    input_spec, output_spec = _FitInputs, _FitOutputs

    def _work(self, cwd: Path) -> dict[str, Any]:
        settings, folder = settings_of(self.inputs), cwd / "out"
        roots = (given_path(self.inputs, name) for name in ("dataset", "derivatives"))
        origin = Origin(
            dict(given(self.inputs, "entities") or {}), next(roots), next(roots), settings.command
        )
        stack = open_stack(Path(self.inputs.stack[0]))
        study = StudyTable.read(names_of(stack.observations), settings.design)
        data = data_of(stack, study, list(map(read_mesh, settings.inputs.mesh)))
        skipped = [f"Skipped {each}" for each in given(self.inputs, "skipped") or ()]
        results = steps.fit(replace(data, warnings=data.warnings + skipped), settings, origin)
        results = with_previews(results, data.matrix, Budget.of(settings.resources))
        return {"model": str(write_model(results, folder)), "folder": str(folder)}


class _ModelInputs(VerdictSpec):
    model = File(exists=True, mandatory=True, desc="model.npz")


class _RecordInputs(_ModelInputs, ResourceSpec):
    command = traits.Str(desc="for the record; default: the model's")
    derivatives = traits.Str(desc="the output dataset, for its decisions.tsv and its earlier page")

    def _files(self) -> list[Path]:
        folder, patterns = (
            given_path(self, "derivatives"),
            ("*decisions.tsv", "group/*decisions.tsv"),
        )
        decisions = [path for each in patterns for path in folder.glob(each)] if folder else []
        return super()._files() + sorted(decisions)


def _classify(inputs: Any, cwd: Path) -> tuple[Outcome, Settings, Path]:
    settings, folder = settings_of(inputs), cwd / "out"
    folder.mkdir(exist_ok=True)
    results = load_model_file(Path(inputs.model))
    results = results.made_by(settings.command or results.origin.command)
    outcome = steps.classify(results, settings.verdict, settings.resources)
    return with_record(outcome, given_path(inputs, "derivatives")), settings, folder


class _VerdictOutputs(FolderSpec):
    outliers = File(exists=True, desc="outliers.tsv")
    kept_files = traits.List(traits.Str, desc="the inputs that are not outliers")
    outlier_files = traits.List(traits.Str, desc="those that are")


def _verdict_outputs(outcome: Outcome, folder: Path) -> dict[str, Any]:
    pairs = list(zip(outcome.results.observations.sources, outcome.verdicts.category, strict=True))
    return {
        "folder": str(folder),
        "outliers": str(OUTLIERS.at(folder, outcome.results.origin.prefix)),
        "kept_files": [str(path) for path, category in pairs if category != "outlier"],
        "outlier_files": [str(path) for path, category in pairs if category == "outlier"],
    }


class Verdicts(Interface):
    """Apply a rule and a threshold to a fitted cohort.

    Examples
    --------
    >>> result = Verdicts(model=model, alpha=0.01).run()
    >>> Path(result.outputs.outliers).name
    'outliers.tsv'
    """

    input_spec, output_spec = _RecordInputs, _VerdictOutputs

    def _work(self, cwd: Path) -> dict[str, Any]:
        outcome, settings, folder = _classify(self.inputs, cwd)
        if settings.command:  # a cached fit holds an earlier one, which `review` would show
            write_model(outcome.results, folder)
        write_verdicts(outcome, folder)
        return _verdict_outputs(outcome, folder)


class _MapInputs(_ModelInputs, ResourceSpec):
    stack = traits.List(File(exists=True), mandatory=True, desc="from StackImages")
    maps = traits.Enum(*MAP_CHOICES, desc="whose SD and OD maps are written")


class DistanceMaps(Interface):
    """Write the group's maps, and the predicted SD and OD maps.

    Examples
    --------
    >>> result = DistanceMaps(model=model, stack=stack, maps="all").run()
    >>> Path(result.outputs.folder).name
    'out'
    """

    input_spec, output_spec = _MapInputs, FolderSpec

    def _work(self, cwd: Path) -> dict[str, Any]:
        outcome, settings, folder = _classify(self.inputs, cwd)
        matrix = open_stack(Path(self.inputs.stack[0])).matrix
        write_maps(outcome, matrix, settings, folder)
        return {"folder": str(folder)}


class _ReportInputs(_RecordInputs):
    stack = traits.List(
        File(exists=True), desc="from StackImages, for pictures that the model lacks"
    )


class _ReportOutputs(FolderSpec):
    report = File(exists=True, desc="the HTML page")


class Report(Interface):
    """Write the HTML report and its figures.

    Examples
    --------
    >>> result = Report(model=model).run()
    >>> Path(result.outputs.report).name
    'report.html'
    """

    input_spec, output_spec = _ReportInputs, _ReportOutputs

    def _work(self, cwd: Path) -> dict[str, Any]:
        outcome, settings, folder = _classify(self.inputs, cwd)
        if stack := given(self.inputs, "stack"):
            outcome = steps.with_pictures(outcome, open_stack(Path(stack[0])).matrix, settings)
        report = steps.write_report(outcome, folder, given_path(self.inputs, "derivatives"))
        return {"report": str(report), "folder": str(folder)}


class _ApplyInputs(_ModelInputs, ImageSpec):
    covariates = File(exists=True, desc="the new scans' covariates, if the model adjusts for any")
    person = traits.Str(desc="the covariate that says who is who; default: the sub- entity")
    covariates_id = traits.Str(desc="their column of ids; default: the one that matches")


class ApplyModel(Interface):
    """Judge new maps against a saved cohort.

    Examples
    --------
    >>> result = ApplyModel(model=model, in_files=maps[:1]).run()
    >>> Path(result.outputs.outliers).name
    'outliers.tsv'
    """

    input_spec, output_spec = _ApplyInputs, _VerdictOutputs

    def _work(self, cwd: Path) -> dict[str, Any]:
        inputs, folder = self.inputs, cwd / "out"
        outcome = plan_apply(Path(inputs.model), inputs.in_files, settings_of(inputs)).run(folder)
        return _verdict_outputs(outcome, folder)


class _InfluenceInputs(ImageSpec):
    mask = File(exists=True, desc="default: the voxels that most maps cover")
    covariates = File(exists=True, desc="a table such as participants.tsv")
    covariates_id = traits.Str(desc="its column of ids; default: the one that matches")
    effect = traits.Str(desc="the covariate to test; default: the mean")
    adjust = traits.List(traits.Str, desc="the other covariates")


class _InfluenceOutputs(FolderSpec):
    influence = File(exists=True, desc="influence.tsv")
    t_all = File(exists=True, desc="the t-map of every scan")
    t_kept = File(exists=True, desc="the t-map without the excluded scans")


class Influence(Interface):
    """Fit the group model with and without the excluded scans, and without each scan in turn.

    Examples
    --------
    >>> result = Influence(in_files=maps).run()
    >>> Path(result.outputs.t_kept).name
    'stat-t_desc-kept_statmap.nii.gz'
    """

    input_spec, output_spec = _InfluenceInputs, _InfluenceOutputs

    def _work(self, cwd: Path) -> dict[str, Any]:
        inputs, folder = self.inputs, cwd / "out"
        plan_influence(inputs.in_files, given(inputs, "effect"), settings_of(inputs)).run(folder)
        outputs = {"folder": folder, "influence": INFLUENCE.at(folder)}
        for name, output in T_MAPS.items():
            files = folder.glob(f"{output.pattern}.*")
            outputs[f"t_{name}"] = next(path for path in files if path.suffix != ".json")
        return {name: str(path) for name, path in outputs.items()}


class _WriteInputs(BaseInterfaceInputSpec):
    folders = traits.List(Directory(exists=True), mandatory=True, desc="the nodes' `folder`s")
    out_dir = traits.Str(mandatory=True, desc="the derivatives dataset")
    dataset = traits.Str(desc="the source BIDS dataset, for DatasetLinks")
    prefix = traits.Str(desc="of an analysis whose earlier files these replace")


class _WriteOutputs(TraitedSpec):
    out_files = traits.List(traits.Str, desc="the files in the dataset")


class WriteDerivatives(Interface):
    """Copy the nodes' files into a BIDS derivatives dataset.

    Examples
    --------
    >>> result = WriteDerivatives(folders=[folder], out_dir="qc").run()
    >>> [Path(each).name for each in result.outputs.out_files[:2]]
    ['inputs.tsv', 'model.npz']
    """

    input_spec, output_spec = _WriteInputs, _WriteOutputs
    _always_run = True  # the dataset may have been removed since

    def _work(self, cwd: Path) -> dict[str, Any]:
        out_dir, folders = Path(self.inputs.out_dir), list(map(Path, self.inputs.folders))
        describe_dataset(out_dir, given_path(self.inputs, "dataset"))
        files = publish(folders, out_dir, given(self.inputs, "prefix"))
        return {"out_files": list(map(str, files))}
