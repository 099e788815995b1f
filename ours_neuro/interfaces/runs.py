"""Interfaces for one BOLD run."""

from pathlib import Path
from typing import Any

from nipype.interfaces.base import File, traits
from threadpoolctl import threadpool_limits

from ours_neuro.analysis.runs import write_features, write_volume_outliers
from ours_neuro.interfaces.base import (
    FitSpec,
    FolderSpec,
    Interface,
    ResourceSpec,
    VerdictSpec,
    given_path,
    options_of,
    settings_of,
)
from ours_neuro.options import FEATURES, FeatureOptions


class _RunInputs(ResourceSpec):
    bold = File(exists=True, mandatory=True, desc="a preprocessed run")
    mask = traits.Union(None, File(exists=True), desc="default: the bright voxels that vary")
    within = File(exists=True, desc="a further mask, which bounds the run's own")
    resample = traits.Bool(desc="bring masks on other grids to the run's")
    dataset = traits.Str(desc="the source BIDS dataset, for BIDS URIs")


class _FeatureInputs(_RunInputs):
    confounds = traits.Union(None, File(exists=True), desc="fMRIPrep's confounds table")
    features = traits.List(traits.Enum(*FEATURES), desc="the maps to make")
    seed_region = File(exists=True, desc="a mask, for the seed feature")
    tr = traits.Float(desc="seconds; default: from the sidecar or the header")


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

    input_spec, output_spec = _FeatureInputs, _FeatureOutputs

    def _work(self, cwd: Path) -> dict[str, Any]:
        # Nipype deletes what no later node asks for, such as the sidecars, except in _nipype.
        folder, options = cwd / "_nipype", options_of(self.inputs, FeatureOptions)
        more = {name: given_path(self.inputs, name) for name in ("confounds", "dataset")}
        with threadpool_limits(self.inputs.num_threads):
            paths = write_features(
                Path(self.inputs.bold), folder, options, settings_of(self.inputs), **more
            )
        return {"feature_maps": list(map(str, paths)), "folder": str(folder)}


class _VolumeInputs(_RunInputs, FitSpec, VerdictSpec):
    scale = traits.Enum("robust", "none", "half", usedefault=True, desc="voxel scaling")
    report = traits.Bool(desc="write an HTML report beside the table; the default")
    mesh = traits.List(File(exists=True), desc="to draw a surface run on, left before right")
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

    input_spec, output_spec = _VolumeInputs, _VolumeOutputs

    def _work(self, cwd: Path) -> dict[str, Any]:
        folder, dataset = cwd / "out", given_path(self.inputs, "dataset")
        table, spikes = write_volume_outliers(
            Path(self.inputs.bold), folder, settings_of(self.inputs), dataset
        )
        outputs = {"outliers": table, "spikes": spikes, "folder": folder}
        return {name: str(path) for name, path in outputs.items() if path}
