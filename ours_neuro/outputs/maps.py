"""Write the maps of the cohort and of single observations, or a table's contributions."""

import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix
from ours_neuro.compute.sharing import require_written
from ours_neuro.compute.tasks import run_here, run_tasks
from ours_neuro.detection.maps import row_chunks, row_maps
from ours_neuro.files import write_json
from ours_neuro.inputs.bids.companions import is_skull_stripped
from ours_neuro.inputs.bids.names import parse_name
from ours_neuro.inputs.formats import save_maps
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.inputs.text import write_numbers
from ours_neuro.model.sizing import row_needs
from ours_neuro.options import Settings
from ours_neuro.outputs import names
from ours_neuro.outputs.results import Outcome, Results
from ours_neuro.preparation.columns import Columns

# The field that BIDS requires in the sidecar of a file whose name has this entity.
_GRID_FIELDS = {"res": "Resolution", "den": "Density"}
# The spaces that BIDS lists. A map in any other space needs a SpatialReference.
_STANDARD_SPACE = re.compile(
    r"ICBM452(Air|Warp5)Space|IXI549Space|fsaverage(Sym)?|fsLR|MNIColin27|MNI152Lin|MNI305|NIHPD"
    r"|MNI152NLin(2009[abc]|6)(Sym|Asym)|OASIS30(AntsOASISAnts|Atropos)|Talairach|UNCInfant"
)


def write_maps(outcome: Outcome, matrix: Matrix, settings: Settings, folder: Path) -> None:
    """Write the cohort's maps, and the maps of the observations that `--maps` picks.

    A table gets its contributions instead. `apply` writes no maps of the cohort.
    """
    results = outcome.results
    layout = results.model.kind.layout
    budget = Budget.of(settings.resources).admit(row_needs(matrix.shape[1]), "the maps")
    if isinstance(layout, Columns):
        _write_contributions(results, matrix, budget, columns=layout, folder=folder)
        return

    if not results.applied:
        _write_cohort_maps(results, layout, budget, folder)

    rows_by_choice = {
        "all": np.arange(len(results.ids)),
        "flagged": np.sort(outcome.verdicts.flagged),
        "none": np.zeros(0, int),
    }
    chunks = row_chunks(matrix, rows_by_choice[settings.output.maps], budget)
    # The path is absolute because a cluster's worker may have another working directory.
    task = partial(_write_row_maps, results, layout, matrix, budget, folder.absolute())
    written = []
    for paths in run_tasks(task, chunks, budget, "Writing maps"):
        written.extend(paths)
    require_written(written, folder.parent)


def _write_contributions(
    results: Results, matrix: Matrix, budget: Budget, columns: Columns, folder: Path
) -> None:
    """Write each cell of a table as a z-score, without holding all the rows in memory."""
    all_rows = np.arange(len(results.ids))
    maps_by_row = row_maps(results.model, results.rows, matrix, rows=all_rows, budget=budget)
    z_scores = (columns.by_column(maps.od_z).round(4) for maps in maps_by_row)

    path = names.CONTRIBUTIONS.at(folder, results.origin.prefix)
    write_numbers(path, ["id", *columns.names], zip(results.ids, z_scores, strict=True))
    write_json(names.sidecar_path(path), {"Description": names.CONTRIBUTIONS.description})


def _write_row_maps(
    results: Results, layout: Layout, matrix: Matrix, budget: Budget, folder: Path, rows: np.ndarray
) -> list[Path]:
    """Write the SD and OD maps of these rows, and their z-maps. Return the maps' paths."""
    origin = results.origin
    sources = results.observations.sources
    stems = {
        desc: names.map_stems(results.ids, sources, desc, origin.prefix) for desc in names.ROW_MAPS
    }

    paths = []
    maps_by_row = row_maps(results.model, results.rows, matrix, rows=rows, budget=budget)
    for row, maps in zip(rows, maps_by_row, strict=True):
        source = names.source_uri(sources[row], origin.dataset, origin.derivatives)
        source_fields = {"Sources": [source], "SkullStripped": is_skull_stripped(sources[row])}
        values_by_desc = {"sd": maps.sd, "od": maps.od, "sdz": maps.sd_z, "odz": maps.od_z}
        for desc, values in values_by_desc.items():
            stem = folder / stems[desc][row]
            sidecar = {"Description": names.ROW_MAPS[desc]} | source_fields
            paths.append(write_map(layout, values, stem, sidecar=sidecar, source=source))
    return paths


def _write_cohort_maps(results: Results, layout: Layout, budget: Budget, folder: Path) -> None:
    """Write the mask, the maps that summarise the cohort, and any loadings."""
    model = results.model
    preprocessing = model.preprocessing
    maps = {
        names.MASK: np.ones(len(preprocessing.centre), bool),
        names.CENTRE: preprocessing.centre,
        names.SPREAD: preprocessing.spread,
        names.COVERAGE: preprocessing.coverage,
    }
    for distance, values in results.cohort_maps.items():
        maps[names.COHORT_MAPS[distance]] = values
    if model.n_components:
        maps[names.LOADINGS] = model.loadings
        maps[names.LOADING_Z] = model.loading_z

    # The first input stands for the whole cohort in the sidecars.
    origin = results.origin
    first_input = results.observations.sources[0]
    source = names.source_uri(first_input, origin.dataset, origin.derivatives)

    def write(output: names.Output) -> None:
        """Write one of the cohort's maps, with its sidecar."""
        stem = output.at(folder, origin.prefix)
        sidecar = {
            "Description": output.description,
            "SkullStripped": is_skull_stripped(first_input),
        }
        write_map(layout, maps[output], stem, sidecar=sidecar, source=source)

    run_here(write, list(maps), budget)


def write_map(
    layout: Layout, values: np.ndarray, stem: Path, sidecar: Mapping[str, Any], source: str
) -> Path:
    """Write a map and its sidecar, and return the map's path.

    `values` is `(n_features,)` or `(n_maps, n_features)`. The format adds its extension to `stem`,
    and the fields that BIDS requires are added to `sidecar`. `source` is the URI of an input in the
    same space.
    """
    path = save_maps(layout.space, layout.unmask(values), stem)

    entities, _ = parse_name(stem.name)
    grid = str(layout.space)
    required = {field: grid for entity, field in _GRID_FIELDS.items() if entity in entities}
    if "space" in entities and not _STANDARD_SPACE.fullmatch(entities["space"]):
        required["SpatialReference"] = source
    write_json(names.sidecar_path(stem), {**sidecar, **required})
    return path
