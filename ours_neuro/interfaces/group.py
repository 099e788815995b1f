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
    data_of_stack,
    find_inputs,
    open_observations,
    stack_cohort,
    without_excluded,
)
from ours_neuro.analysis.influence import plan_influence
from ours_neuro.analysis.links import with_links
from ours_neuro.analysis.motion import with_motion
from ours_neuro.analysis.record import with_decisions_and_losses
from ours_neuro.analysis.runs import DIGEST_FIELD
from ours_neuro.analysis.study import StudyTable
from ours_neuro.compute.budget import Budget
from ours_neuro.files import write_json
from ours_neuro.inputs.bids.tree import read_json
from ours_neuro.inputs.formats import CONNECTOME_FORMATS, FORMATS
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
)
from ours_neuro.interfaces.specs import (
    given,
    given_path,
    settings_of,
    spec_for,
    trait_for,
)
from ours_neuro.options import (
    DesignOptions,
    InputOptions,
    OutputOptions,
    Settings,
)
from ours_neuro.outputs.maps import write_maps
from ours_neuro.outputs.model_file import load_model_file
from ours_neuro.outputs.names import (
    INFLUENCE,
    OUTLIERS,
    T_MAPS,
    decision_files,
    describe_dataset,
    sidecar_path,
)
from ours_neuro.outputs.results import Origin, Outcome
from ours_neuro.outputs.staging import publish
from ours_neuro.outputs.tables import write_model, write_verdicts
from ours_neuro.report.methods_text import write_methods
from ours_neuro.report.previews import with_previews


class _CohortInputs(FilesSpec):
    left_out = traits.Dict(traits.Str, traits.Str, desc="files that were left out earlier, and why")
    stack_version = traits.Int(
        STACK_VERSION, usedefault=True, desc="so that a stack cached in another format is not used"
    )


class _ConnectomeInputs(_CohortInputs):
    rows = trait_for(InputOptions, "rows")
    values = trait_for(InputOptions, "values")
    matrix = trait_for(InputOptions, "matrix")


class _StackInputs(_CohortInputs, ImageSpec):
    mask = trait_for(InputOptions, "mask")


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
    output_spec = _StackOutputs
    _formats = FORMATS
    _can_resume = True  # after a kill, the finished chunks are reused

    def _work(self, cwd: Path) -> dict[str, Any]:
        """Decode the files into the node's folder, and return the stack's files."""
        settings = settings_of(self.inputs)
        settings = replace(settings, resources=replace(settings.resources, work_dir=cwd))
        inputs = find_inputs(self.inputs.in_files, self._formats, settings)
        left_out = Ledger.of_skipped((given(self.inputs, "left_out") or {}).items())
        inputs = without_excluded(replace(inputs, ledger=inputs.ledger + left_out), settings)

        cohort = open_observations(inputs, self._formats, settings)
        stack = stack_cohort(cohort, settings, cwd)
        return {"stack": [str(path) for path in save_stack(stack, cwd / "stack.npz")]}


class StackConnectomes(StackImages):
    """Read a cohort of connectivity matrices or parcel time series, as Fisher-z edges.

    Examples
    --------
    >>> result = StackConnectomes(in_files=time_series).run()
    >>> Path(result.outputs.stack[0]).name
    'stack.npz'
    """

    input_spec = _ConnectomeInputs
    _formats = CONNECTOME_FORMATS


class _FitInputs(FitSpec, spec_for(DesignOptions)):  # type: ignore[misc]
    stack = traits.List(File(exists=True), mandatory=True, desc="from StackImages")
    mesh = trait_for(InputOptions, "mesh")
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

    input_spec = _FitInputs
    output_spec = _FitOutputs

    def _work(self, cwd: Path) -> dict[str, Any]:
        """Fit the stack, and write the model with the pictures that the report will need."""
        settings = settings_of(self.inputs)
        folder = cwd / "out"
        origin = Origin(
            entities=dict(given(self.inputs, "entities") or {}),
            dataset=given_path(self.inputs, "dataset"),
            derivatives=given_path(self.inputs, "derivatives"),
            command=settings.command,
        )
        stack = open_stack(Path(self.inputs.stack[0]))
        study = StudyTable.read(names_of(stack.observations), settings.design)
        meshes = [read_mesh(path) for path in settings.inputs.mesh]
        data = data_of_stack(stack, study, meshes)
        skipped = [f"Skipped {problem}" for problem in given(self.inputs, "skipped") or ()]

        results = steps.fit(replace(data, warnings=data.warnings + skipped), settings, origin)
        results = with_previews(results, data.matrix, Budget.of(settings.resources))
        return {"model": str(write_model(results, folder)), "folder": str(folder)}


class _ModelInputs(VerdictSpec):
    model = File(exists=True, mandatory=True, desc="model.npz")


class _ClassifyingInputs(_ModelInputs, ResourceSpec):
    motion = File(exists=True, desc="the BIDS App's motion.tsv, whose columns a limit may name")


class _RecordInputs(_ClassifyingInputs):
    """The inputs of a node whose output also depends on the raters' decisions."""

    command = traits.Str(desc="for the record; default: the model's")
    derivatives = traits.Str(desc="the output dataset, for its decisions.tsv and its earlier page")
    links = trait_for(OutputOptions, "links")
    viewer = trait_for(OutputOptions, "viewer")

    def _files(self) -> list[Path]:
        """Return the input files, and the raters' decisions that lie in the output dataset."""
        folder = given_path(self, "derivatives")
        if folder is None:
            return super()._files()
        return super()._files() + decision_files(folder)


def _classify(inputs: Any, cwd: Path) -> tuple[Outcome, Settings, Path]:
    """Return the saved model's verdicts, the node's settings, and its new folder for outputs."""
    settings = settings_of(inputs)
    folder = cwd / "out"
    folder.mkdir(exist_ok=True)
    results = load_model_file(Path(inputs.model))
    results = results.made_by(settings.command or results.origin.command)
    results, options = with_motion(results, settings.verdict, given_path(inputs, "motion"))
    outcome = steps.classify(results, options, settings.resources)
    out_dir = given_path(inputs, "derivatives")
    outcome = with_links(outcome, settings.output.links, out_dir)
    outcome = replace(outcome, has_viewer=settings.output.viewer)
    return with_decisions_and_losses(outcome, out_dir), settings, folder


class _VerdictInputs(_RecordInputs):
    inputs_digest = traits.Str(desc="for outliers.json, by which the BIDS App skips finished work")


class _VerdictOutputs(FolderSpec):
    outliers = File(exists=True, desc="outliers.tsv")
    kept_files = traits.List(traits.Str, desc="the inputs that are not outliers")
    outlier_files = traits.List(traits.Str, desc="those that are")


def _verdict_outputs(outcome: Outcome, folder: Path) -> dict[str, Any]:
    """Return the values of ``_VerdictOutputs``."""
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

    input_spec = _VerdictInputs
    output_spec = _VerdictOutputs

    def _work(self, cwd: Path) -> dict[str, Any]:
        outcome, settings, folder = _classify(self.inputs, cwd)
        if settings.command:  # a cached fit holds an earlier one, which `review` would show
            write_model(outcome.results, folder)
        sidecar = sidecar_path(write_verdicts(outcome, folder))
        if self.inputs.inputs_digest:
            write_json(sidecar, read_json(sidecar) | {DIGEST_FIELD: self.inputs.inputs_digest})
        write_methods(outcome, folder)
        return _verdict_outputs(outcome, folder)


class _MapInputs(_ClassifyingInputs):
    stack = traits.List(File(exists=True), mandatory=True, desc="from StackImages")
    maps = trait_for(OutputOptions, "maps")


class DistanceMaps(Interface):
    """Write the group's maps, and the predicted SD and OD maps.

    Examples
    --------
    >>> result = DistanceMaps(model=model, stack=stack, maps="all").run()
    >>> Path(result.outputs.folder).name
    'out'
    """

    input_spec = _MapInputs
    output_spec = FolderSpec

    def _work(self, cwd: Path) -> dict[str, Any]:
        outcome, settings, folder = _classify(self.inputs, cwd)
        matrix = open_stack(Path(self.inputs.stack[0])).matrix
        write_maps(outcome, matrix, settings, folder)
        return {"folder": str(folder)}


class _ReportInputs(_RecordInputs):
    stack = traits.List(
        File(exists=True),
        desc="from StackImages, for the viewer and for pictures that the model lacks",
    )


class _ReportOutputs(FolderSpec):
    report = File(exists=True, desc="the HTML page")


class Report(Interface):
    """Write the HTML report, its figures and the copies for its viewer.

    Examples
    --------
    >>> result = Report(model=model).run()
    >>> Path(result.outputs.report).name
    'report.html'
    """

    input_spec = _ReportInputs
    output_spec = _ReportOutputs

    def _work(self, cwd: Path) -> dict[str, Any]:
        outcome, settings, folder = _classify(self.inputs, cwd)
        stack = given(self.inputs, "stack")
        copied_rows = []
        if stack:
            matrix = open_stack(Path(stack[0])).matrix
            outcome = steps.with_pictures(outcome, matrix, settings)
            copied_rows = steps.copy_for_viewer(outcome, matrix, settings, folder)
        out_dir = given_path(self.inputs, "derivatives")
        report = steps.write_report(outcome, folder, out_dir, copied_rows=copied_rows)
        return {"report": str(report), "folder": str(folder)}


class _ApplyInputs(_ModelInputs, ImageSpec):
    covariates = trait_for(
        DesignOptions, "covariates", desc="the new scans' covariates, if the model adjusts for any"
    )
    person = trait_for(DesignOptions, "person")
    covariates_id = trait_for(DesignOptions, "covariates_id")
    viewer = trait_for(OutputOptions, "viewer")


class ApplyModel(Interface):
    """Judge new maps against a saved cohort.

    Examples
    --------
    >>> result = ApplyModel(model=model, in_files=maps[:1]).run()
    >>> Path(result.outputs.outliers).name
    'outliers.tsv'
    """

    input_spec = _ApplyInputs
    output_spec = _VerdictOutputs

    def _work(self, cwd: Path) -> dict[str, Any]:
        inputs = self.inputs
        folder = cwd / "out"
        outcome = plan_apply(Path(inputs.model), inputs.in_files, settings_of(inputs)).run(folder)
        return _verdict_outputs(outcome, folder)


class _InfluenceInputs(ImageSpec):
    mask = trait_for(InputOptions, "mask")
    covariates = trait_for(DesignOptions, "covariates")
    covariates_id = trait_for(DesignOptions, "covariates_id")
    effect = traits.Str(desc="the covariate to test; default: the mean")
    levels = traits.List(
        traits.Str, minlen=2, maxlen=2, desc="the levels of effect to compare, first minus second"
    )
    adjust = trait_for(DesignOptions, "adjust", desc="the other covariates")
    mesh = trait_for(InputOptions, "mesh")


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

    input_spec = _InfluenceInputs
    output_spec = _InfluenceOutputs

    def _work(self, cwd: Path) -> dict[str, Any]:
        inputs = self.inputs
        folder = cwd / "out"
        effect = given(inputs, "effect")
        levels = given(inputs, "levels") or ()
        plan_influence(inputs.in_files, effect, settings_of(inputs), levels=levels).run(folder)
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
    >>> [Path(file).name for file in result.outputs.out_files[:2]]
    ['inputs.tsv', 'model.npz']
    """

    input_spec = _WriteInputs
    output_spec = _WriteOutputs
    _always_run = True  # the dataset may have been removed since

    def _work(self, cwd: Path) -> dict[str, Any]:
        out_dir = Path(self.inputs.out_dir)
        folders = [Path(folder) for folder in self.inputs.folders]
        describe_dataset(out_dir, given_path(self.inputs, "dataset"))
        files = publish(folders, out_dir, given(self.inputs, "prefix"))
        return {"out_files": list(map(str, files))}
