"""The participant and group workflows."""

from pathlib import Path
from typing import Any

from nipype import Node, Workflow
from nipype.interfaces.utility import IdentityInterface, Merge

from ours_neuro import interfaces
from ours_neuro.errors import UsageError
from ours_neuro.inputs.bids.names import build_name


def init_group_wf(
    name: str = "group_wf",
    *,
    out_dir: str | Path | None = None,
    report: bool = True,
    connectomes: bool = False,
    n_procs: int = 1,
    mem_gb: float | None = None,
    **inputs: Any,
) -> Workflow:
    """Build the workflow that takes a cohort of maps to verdicts, maps and a report.

    Parameters
    ----------
    name : str
        The workflow's name.
    out_dir : path or None
        A BIDS derivatives dataset to which the results are copied.
    report : bool
        Whether the HTML report is made.
    connectomes : bool
        Whether the files are connectivity matrices or parcel time series, in place of maps.
    n_procs : int
        The cores of each node.
    mem_gb : float or None
        The memory budget of each node; by default, most of what is free.
    **inputs
        Set the nodes' traits of these names, such as ``alpha`` or ``mask``.

    Returns
    -------
    nipype.Workflow

    Inputs
    ------
    in_files
        The maps, or one 4D stack.

    Outputs
    -------
    outliers
        The table of verdicts.
    kept_files, outlier_files
        The inputs that are no outliers, and those that are.
    model
        The saved model, for ``ApplyModel``.
    report
        The HTML page.

    Examples
    --------
    >>> workflow = init_group_wf(out_dir="derivatives", alpha=0.01)
    >>> workflow.inputs.inputnode.in_files = ["sub-01.nii.gz", "sub-02.nii.gz"]
    >>> workflow.get_node("verdicts").inputs.alpha
    0.01
    """
    stages = {
        "stack": interfaces.StackConnectomes if connectomes else interfaces.StackImages,
        "fit": interfaces.SplitHalfPCA,
        "verdicts": interfaces.Verdicts,
        "maps": interfaces.DistanceMaps,
    }
    if report:
        stages["report"] = interfaces.Report
    if out_dir:
        inputs.setdefault("derivatives", str(Path(out_dir).absolute()))
    stack, fit, verdicts, maps, *reports = _nodes(stages, n_procs, mem_gb, inputs)

    verdict_fields = ["outliers", "kept_files", "outlier_files"]
    workflow = Workflow(name)
    inputnode = _identity_node("inputnode", ["in_files"])
    outputnode = _identity_node("outputnode", [*verdict_fields, "model", "report"])
    workflow.connect(inputnode, "in_files", stack, "in_files")
    for node in fit, maps, *reports:
        workflow.connect(stack, "stack", node, "stack")
    for node in verdicts, maps, *reports, outputnode:
        workflow.connect(fit, "model", node, "model")
    for field in verdict_fields:
        workflow.connect(verdicts, field, outputnode, field)
    for node in reports:
        workflow.connect(node, "report", outputnode, "report")
    if out_dir:
        writer = _connect_writer(workflow, [fit, verdicts, maps, *reports], out_dir, inputs)
        writer.inputs.prefix = build_name(inputs.get("entities", {}), "")
    return workflow


def init_participant_wf(
    name: str = "participant_wf",
    *,
    out_dir: str | Path | None = None,
    n_procs: int = 1,
    mem_gb: float | None = None,
    **inputs: Any,
) -> Workflow:
    """Build the workflow that takes one BOLD run to its feature maps and its bad frames.

    Parameters
    ----------
    name : str
        The workflow's name.
    out_dir : path or None
        A BIDS derivatives dataset to which the results are copied.
    n_procs : int
        The cores of each node.
    mem_gb : float or None
        The memory budget of each node; by default, most of what is free.
    **inputs
        Set the nodes' traits of these names, such as ``features`` or ``tr``.

    Returns
    -------
    nipype.Workflow

    Inputs
    ------
    bold
        A preprocessed run.
    mask, confounds
        Its brain mask and fMRIPrep's confounds table. Either may be left unset.

    Outputs
    -------
    feature_maps
        One map per feature.
    outliers
        A verdict per frame.
    spikes
        Spike regressors; undefined if no frame is an outlier.

    Examples
    --------
    >>> workflow = init_participant_wf(features=["tsnr", "reho"])
    >>> workflow.inputs.inputnode.bold = "sub-01_task-rest_bold.nii.gz"
    >>> workflow.get_node("features").inputs.features
    ['tsnr', 'reho']
    """
    stages = {"features": interfaces.BoldFeatures, "volumes": interfaces.VolumeOutliers}
    features, volumes = _nodes(stages, n_procs, mem_gb, inputs)

    workflow = Workflow(name)
    inputnode = _identity_node("inputnode", ["bold", "mask", "confounds"])
    outputnode = _identity_node("outputnode", ["feature_maps", "outliers", "spikes"])
    run = [("bold", "bold"), ("mask", "mask"), ("confounds", "confounds")]
    workflow.connect(
        [
            (inputnode, features, run),
            (inputnode, volumes, run),
            (features, outputnode, [("feature_maps", "feature_maps")]),
            (volumes, outputnode, [("outliers", "outliers"), ("spikes", "spikes")]),
        ]
    )
    if out_dir:
        _connect_writer(workflow, [features, volumes], out_dir, inputs)
    return workflow


def _identity_node(name: str, fields: list[str]) -> Node:
    """Return a node that hands on these fields, any of which may stay unset."""
    return Node(IdentityInterface(fields, mandatory_inputs=False), name)


def _nodes(
    stages: dict[str, Any], n_procs: int, mem_gb: float | None, inputs: dict[str, Any]
) -> list[Node]:
    """Return a node for each named interface, with those of the inputs for which it has traits.

    An input that no interface takes is refused.
    """
    nodes = []
    unused = set(inputs)
    for name, interface in stages.items():
        trait_names = interface.input_spec().trait_names()
        node_inputs = {key: value for key, value in inputs.items() if key in trait_names}
        unused -= set(node_inputs)

        resources: dict[str, Any] = {}
        if "num_threads" in trait_names:
            resources["n_procs"] = n_procs
            if mem_gb:
                resources["mem_gb"] = mem_gb
                node_inputs["mem_gb"] = mem_gb
        node = Node(interface(**node_inputs), name, **resources)
        # Nipype would otherwise delete the outputs that only the outputnode takes.
        node.config = {"execution": {"remove_unnecessary_outputs": False}}
        nodes.append(node)
    if unused:
        raise UsageError(f"No node takes {', '.join(sorted(unused))}. See the interfaces' help().")
    return nodes


def _connect_writer(
    workflow: Workflow, nodes: list[Node], out_dir: str | Path, inputs: dict[str, Any]
) -> Node:
    """Add a node that copies these nodes' folders into the output dataset, and return it."""
    folders = Node(Merge(len(nodes)), "folders", run_without_submitting=True)
    for number, node in enumerate(nodes, start=1):
        workflow.connect(node, "folder", folders, f"in{number}")
    writer = Node(interfaces.WriteDerivatives(), "write", run_without_submitting=True)
    writer.inputs.trait_set(
        out_dir=str(Path(out_dir).absolute()), dataset=inputs.get("dataset", "")
    )
    workflow.connect(folders, "out", writer, "folders")
    return writer
