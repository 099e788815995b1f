"""Interfaces for one BOLD run."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, traits
from threadpoolctl import threadpool_limits

from ours_neuro.analysis.runs import write_features, write_frame_verdicts
from ours_neuro.declaration import options_in
from ours_neuro.interfaces.base import (
    FitSpec,
    FolderSpec,
    Interface,
    ResourceSpec,
    VerdictSpec,
)
from ours_neuro.interfaces.specs import (
    given,
    given_path,
    options_of,
    settings_of,
    spec_for,
    trait_for,
)
from ours_neuro.options import (
    FeatureOptions,
    InputOptions,
    MotionOptions,
    OutputOptions,
)

# The options for reading a run. The mesh serves only the report, so only VolumeOutliers has it.
_INPUT_OPTIONS_OF_A_RUN = [
    name
    for name, declared in options_in(InputOptions).items()
    if not declared.cohort_only and name != "mesh"
]


class _RunInputs(ResourceSpec, spec_for(InputOptions, _INPUT_OPTIONS_OF_A_RUN)):  # type: ignore[misc]
    bold = File(exists=True, mandatory=True, desc="a preprocessed run")
    # A workflow's inputnode hands on None for a run that has no mask.
    mask = traits.Union(None, File(exists=True), desc="default: the bright voxels that vary")
    dataset = traits.Str(desc="the source BIDS dataset, for BIDS URIs")


class _FeatureInputs(_RunInputs, spec_for(FeatureOptions)):  # type: ignore[misc]
    confounds = traits.Union(None, File(exists=True), desc="fMRIPrep's confounds table")


class _FeatureOutputs(FolderSpec):
    feature_maps = traits.List(File(exists=True), desc="one per feature")


class BoldFeatures(Interface):
    """Regress confounds out of a run and make its feature maps.

    Examples
    --------
    >>> result = BoldFeatures(bold=bold, features=["tsnr"]).run()
    >>> Path(result.outputs.feature_maps[0]).name
    'sub-01_stat-tsnr_boldmap.nii.gz'
    """

    input_spec = _FeatureInputs
    output_spec = _FeatureOutputs

    def _work(self, cwd: Path) -> dict[str, Any]:
        """Write the run's feature maps, and return their paths."""
        # Nipype deletes what no later node asks for, such as the sidecars, except in _nipype.
        folder = cwd / "_nipype"
        with threadpool_limits(self.inputs.num_threads):
            paths = write_features(
                Path(self.inputs.bold),
                folder,
                options_of(self.inputs, FeatureOptions),
                settings_of(self.inputs),
                confounds=given_path(self.inputs, "confounds"),
                dataset=given_path(self.inputs, "dataset"),
            )
        return {"feature_maps": list(map(str, paths)), "folder": str(folder)}


class _VolumeInputs(_RunInputs, FitSpec, VerdictSpec):
    scale = traits.Enum("robust", "none", "half", usedefault=True, desc="voxel scaling")
    report = trait_for(OutputOptions, "report")
    mesh = trait_for(InputOptions, "mesh")
    confounds = traits.Union(None, File(exists=True), desc="the run's motion, for its page")
    fd_threshold = trait_for(MotionOptions, "fd_threshold")
    tr = trait_for(FeatureOptions, "tr")
    command = traits.Str(desc="for the record")


class _VolumeOutputs(FolderSpec):
    outliers = File(exists=True, desc="a verdict per frame")
    spikes = File(exists=True, desc="spike regressors; undefined if no frame is an outlier")


class VolumeOutliers(Interface):
    """Find the bad frames of a run.

    Examples
    --------
    >>> result = VolumeOutliers(bold=bold, n_splits=20, report=False).run()
    >>> Path(result.outputs.outliers).name
    'sub-01_desc-volumes_outliers.tsv'
    """

    input_spec = _VolumeInputs
    output_spec = _VolumeOutputs

    def _work(self, cwd: Path) -> dict[str, Any]:
        folder = cwd / "out"
        dataset = given_path(self.inputs, "dataset")
        table, spikes = write_frame_verdicts(
            Path(self.inputs.bold),
            folder,
            settings_of(self.inputs),
            dataset,
            given(self.inputs, "tr"),
        )
        outputs = {"outliers": table, "spikes": spikes, "folder": folder}
        return {name: str(path) for name, path in outputs.items() if path}
