"""Tell whether a group analysis is up to date, so that a rerun can leave it alone.

With a work folder, Nipype's cache does that node by node. Without one, the digest of all that the
analysis read is compared with the one in its `outliers.json`. `review` writes that file without a
digest, so what it has changed is made again.
"""

import os
from contextlib import suppress

from ours_neuro import __version__
from ours_neuro.analysis.bids import Plan
from ours_neuro.analysis.runs import DIGEST_FIELD, option_values
from ours_neuro.errors import OursNeuroError
from ours_neuro.inputs.bids.acquisitions import acquisition_of
from ours_neuro.inputs.bids.analyses import Analysis
from ours_neuro.inputs.bids.companions import files_read_with, sidecar_of
from ours_neuro.inputs.bids.names import build_name
from ours_neuro.inputs.bids.tree import read_json
from ours_neuro.inputs.images.decoded import digest, state_of
from ours_neuro.inputs.people.covariates import session_tables
from ours_neuro.outputs import names
from ours_neuro.outputs.motion import read_motion_table


def analysis_digest(analysis: Analysis, plan: Plan) -> str:
    """Return a digest of the release, the options and the files on which an analysis depends."""
    settings = plan.settings
    groups = settings.inputs, settings.design, settings.fit, settings.verdict, settings.output
    covariates = settings.design.covariates

    # Our own feature maps are known by their sidecars, which hold the digest of their inputs.
    paths = [file.path for file in analysis.files]
    is_ours = plan.is_of_runs(analysis)
    maps = [sidecar_of(path) if is_ours else state_of(files_read_with(path)) for path in paths]

    out_dir = plan.out_dir
    runs = {acquisition_of(path.name, path.parent.name) for path in paths}
    table = names.MOTION.at(out_dir)
    motion = read_motion_table(table) if table.is_file() else []
    pages = out_dir.glob(names.RUN_REPORT.glob)
    return digest(
        __version__,
        option_values(*groups),
        state_of(session_tables(covariates) if covariates else []),
        [path.name for path in paths],
        maps,
        sorted(plan.left_out.items()),
        [run for run in motion if run.id in runs],
        [(path.name, path.read_bytes()) for path in names.decision_files(out_dir)],
        # The report links to these.
        sorted(page.name for page in pages if acquisition_of(page.name) in runs),
        sorted(os.path.relpath(path, out_dir) for path in plan.dataset.glob("sub-*.html")),
        str(plan.dataset),
    )


def is_up_to_date(analysis: Analysis, plan: Plan) -> bool:
    """Return whether an analysis's outputs are all there, and were made of the present inputs."""
    if plan.settings.output.links:  # what they lead to may have come or gone
        return False
    prefix = build_name(analysis.entities, "")
    with suppress(OursNeuroError):
        sidecar = read_json(names.sidecar_path(names.OUTLIERS.at(plan.out_dir, prefix)))
        outputs = read_json(names.FILE_LIST.at(plan.out_dir, prefix)).get("Files", [])
        is_whole = all((plan.out_dir / name).is_file() for name in outputs)
        return is_whole and sidecar.get(DIGEST_FIELD) == analysis_digest(analysis, plan)
    return False
