"""Write the group's maps and the observations' own, or a table's contributions."""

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
from ours_neuro.detection.maps import row_batches, row_maps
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

# What BIDS requires of a sidecar, by the entities in the name.
_GRID_FIELDS = {"res": "Resolution", "den": "Density"}
_STANDARD_SPACE = re.compile(
    r"ICBM452(Air|Warp5)Space|IXI549Space|fsaverage(Sym)?|fsLR|MNIColin27|MNI152Lin|MNI305|NIHPD"
    r"|MNI152NLin(2009[abc]|6)(Sym|Asym)|OASIS30(AntsOASISAnts|Atropos)|Talairach|UNCInfant"
)


def write_maps(outcome: Outcome, matrix: Matrix, settings: Settings, folder: Path) -> None:
    results, places = outcome.results, outcome.results.model.kind.layout
    budget = Budget.of(settings.resources).admit(row_needs(matrix.shape[1]), "the maps")
    if isinstance(places, Columns):
        _write_contributions(results, places, matrix, budget, folder)
        return
    if not results.applied:
        _write_group_maps(results, places, budget, folder)
    everyone = np.arange(len(results.ids))
    choices = {"all": everyone, "flagged": np.sort(outcome.verdicts.flagged), "none": everyone[:0]}
    rows = choices[settings.output.maps]
    task = partial(_write_row_maps, results, places, matrix, budget, folder.absolute())
    written = run_tasks(task, row_batches(matrix, rows, budget), budget, "Writing maps")
    require_written([path for paths in written for path in paths], folder.parent)


def _write_contributions(
    results: Results, columns: Columns, matrix: Matrix, budget: Budget, folder: Path
) -> None:
    maps = row_maps(results.model, results.rows, matrix, np.arange(len(results.ids)), budget)
    rows = zip(results.ids, (columns.by_column(each.od_z).round(4) for each in maps), strict=True)
    path = names.CONTRIBUTIONS.at(folder, results.origin.prefix)
    write_numbers(path, ["id", *columns.names], rows)
    write_json(names.sidecar_path(path), {"Description": names.CONTRIBUTIONS.description})


def _write_row_maps(
    results: Results, layout: Layout, matrix: Matrix, budget: Budget, folder: Path, rows: np.ndarray
) -> list[Path]:
    origin, sources, paths = results.origin, results.observations.sources, []
    stems = {d: names.map_stems(results.ids, sources, d, origin.prefix) for d in names.ROW_MAPS}
    made = row_maps(results.model, results.rows, matrix, rows, budget)
    for row, maps in zip(rows, made, strict=True):
        source = names.source_uri(sources[row], origin.dataset, origin.derivatives)
        shared = {"Sources": [source], "SkullStripped": is_skull_stripped(sources[row])}
        by_desc = {"sd": maps.sd, "od": maps.od, "sdz": maps.sd_z, "odz": maps.od_z}
        for desc, values in by_desc.items():
            sidecar = {"Description": names.ROW_MAPS[desc]} | shared
            paths.append(write_map(layout, values, folder / stems[desc][row], sidecar, source))
    return paths


def _write_group_maps(results: Results, layout: Layout, budget: Budget, folder: Path) -> None:
    model, preprocessing = results.model, results.model.preprocessing
    maps = {
        names.MASK: np.ones(len(preprocessing.centre), bool),
        names.CENTRE: preprocessing.centre,
        names.SPREAD: preprocessing.spread,
        names.COVERAGE: preprocessing.coverage,
    }
    maps |= {names.COHORT_MAPS[name]: each for name, each in results.cohort_maps.items()}
    if model.n_components:
        maps |= {names.LOADINGS: model.loadings, names.LOADING_Z: model.loading_z}
    origin, first = results.origin, results.observations.sources[0]
    source = names.source_uri(first, origin.dataset, origin.derivatives)

    def write(output: names.Output) -> None:
        sidecar = {"Description": output.description, "SkullStripped": is_skull_stripped(first)}
        write_map(layout, maps[output], output.at(folder, origin.prefix), sidecar, source)

    run_here(write, list(maps), budget)


def write_map(
    layout: Layout, values: np.ndarray, stem: Path, sidecar: Mapping[str, Any], source: str
) -> Path:
    """``source`` is the URI of an input in the same space."""
    path = save_maps(layout.space, layout.unmask(values), stem)
    entities, grid = parse_name(stem.name)[0], str(layout.space)
    required = {field: grid for key, field in _GRID_FIELDS.items() if key in entities}
    if "space" in entities and not _STANDARD_SPACE.fullmatch(entities["space"]):
        required["SpatialReference"] = source
    write_json(names.sidecar_path(stem), {**sidecar, **required})
    return path
