"""Write one file for what all the scans share, and one with each scan's copy.

The cohort's file has the "parts", the "typical" scan, the usual "window" of values, whether they
are "signed", and any "anatomy". A scan's file has its "maps", its "gain" and its "finding". A map
is a list with an entry for each part. Both sorts of file name their "fit", so that a page never
shows the scans of another.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix
from ours_neuro.compute.sharing import require_written
from ours_neuro.compute.tasks import run_tasks
from ours_neuro.detection.explaining import CauseSearch
from ours_neuro.detection.maps import RowMaps, row_chunks, row_maps
from ours_neuro.inputs.images.decoded import digest
from ours_neuro.model.kinds import SparseMaps
from ours_neuro.model.sizing import row_needs
from ours_neuro.outputs import names
from ours_neuro.outputs.results import Outcome, Results
from ours_neuro.report.pictures import is_signed
from ours_neuro.report.previews import located_finding, marked_feature
from ours_neuro.report.viewer.anatomy import TEMPLATE_NOTICE, anatomy_for
from ours_neuro.report.viewer.encoding import write_script
from ours_neuro.report.viewer.parts import Part, parts_of
from ours_neuro.report.viewer.plan import Thinning, finest_thinning, plan_copies

# A signed map's window is this much wider than a usual scan's values, which then leave the anatomy
# visible and leave a wild value room to stand out. It is a judgement.
_SIGNED_STRETCH = 1.6


def fit_digest(results: Results) -> str:
    """Return a digest that tells these results from those of any other fit."""
    checksums = [int(checksum) for checksum in results.observations.checksums]
    return digest(results.ids, checksums, results.rows.medians["od"].tobytes())


def write_viewer(
    outcome: Outcome,
    matrix: Matrix,
    budget: Budget,
    folder: Path,
    rows: Sequence[int] | None = None,
) -> list[int]:
    """Write the viewer's files below the output `folder`, and return the rows that got a copy.

    By default the rows are chosen to fit the budget. Any `rows` that are given get whole copies,
    and `matrix` then needs to hold only those.
    """
    results = outcome.results
    parts = parts_of(results)
    if not parts:
        return []

    plan = (
        plan_copies(outcome, parts) if rows is None else dict.fromkeys(rows, finest_thinning(parts))
    )
    _write_cohort(results, parts, folder)

    budget = budget.admit(row_needs(matrix.shape[1]), "the viewer's copies")
    # The path is absolute because a cluster's worker may have another working directory.
    task = _CopyTask(results, matrix, budget, parts=parts, plan=plan, folder=folder.absolute())
    chunks = row_chunks(matrix, np.array(sorted(plan), int), budget)
    for paths in run_tasks(task.run, chunks, budget, "Copies for the viewer"):
        require_written(paths, folder.parent)
    return sorted(plan)


def _write_cohort(results: Results, parts: Sequence[Part], folder: Path) -> None:
    """Write the file of what all the scans share."""
    preprocessing = results.model.preprocessing
    # Lesion masks are drawn as signed maps are, since they too show no anatomy of their own.
    signed = isinstance(results.model.kind, SparseMaps) or is_signed(
        preprocessing.centre, preprocessing.spread
    )
    anatomy = None
    for part in parts:
        if signed and part.form == "voxels":
            anatomy = anatomy_for(results, part)

    content = {
        "fit": fit_digest(results),
        "parts": [{"form": part.form, **part.geometry} for part in parts],
        "typical": [part.encode(preprocessing.centre) for part in parts],
        "window": _usual_window(results, signed),
        "signed": signed,
        "anatomy": anatomy,
    }
    path = names.VIEWER_COHORT.at(folder, results.origin.prefix)
    write_script(path, content, notice=TEMPLATE_NOTICE if anatomy else "")


def _usual_window(results: Results, signed: bool) -> list[float]:
    """Return the range of values that suits a usual scan."""
    # A run's gallery shows differences, and that of `apply` may have no usual scan.
    if results.gallery and not results.model.kind.in_time and not results.applied:
        low, high = results.gallery["limits"]
    else:
        preprocessing = results.model.preprocessing
        low = np.percentile(preprocessing.centre - preprocessing.spread, 1)
        high = np.percentile(preprocessing.centre + preprocessing.spread, 99)
    if signed:
        high = _SIGNED_STRETCH * max(high, -low)
        low = -high
    return [float(low), float(high if high > low else low + 1)]


@dataclass(frozen=True)
class _CopyTask:
    """What a worker needs to write copies. It is pickled and sent to each worker once."""

    results: Results
    matrix: Matrix
    budget: Budget
    parts: Sequence[Part]
    plan: dict[int, Thinning]
    folder: Path

    def run(self, rows: np.ndarray) -> list[Path]:
        """Write the copies of these rows, and return their paths."""
        results = self.results
        search = CauseSearch(results.model, results.rows, self.matrix, self.budget)
        maps_by_row = row_maps(
            results.model, results.rows, self.matrix, rows=rows, budget=self.budget, exact=False
        )

        fit = fit_digest(results)
        paths = []
        for row, maps in zip(rows.tolist(), maps_by_row, strict=True):
            content = {
                "fit": fit,
                "maps": self._encoded_maps(row, maps, search),
                "gain": float(results.rows.gains[row]),
                "finding": self._finding(row, maps),
            }
            path = names.VIEWER_SCAN.at(self.folder, results.origin.prefix, row=str(row))
            paths.append(write_script(path, content))
        return paths

    def _encoded_maps(self, row: int, maps: RowMaps, search: CauseSearch) -> dict[str, Any]:
        """Return the scan, its z-maps, and its repair if its card shows one."""
        thinning = self.plan[row]
        chosen = {"scan": (maps.as_read, thinning.scan), "od": (maps.od_z, thinning.z_maps)}
        if self.results.model.n_components:
            chosen["sd"] = maps.sd_z, thinning.z_maps
        if "repaired" in self.results.previews.get(self.results.ids[row], {}):
            repaired = search.repaired(row)
            if repaired is not None:
                chosen["repaired"] = repaired, thinning.scan
        return {
            name: [part.encode(values, map_thinning) for part in self.parts]
            for name, (values, map_thinning) in chosen.items()
        }

    def _finding(self, row: int, maps: RowMaps) -> dict[str, Any]:
        """Return where the viewer starts: the "part" and its "point", with "words" for it.

        The point is None for a vertex that the mesh lacks, as fsaverage5 lacks most of fsaverage.
        """
        results = self.results
        saved = results.previews.get(results.ids[row], {})
        located = saved if "peak" in saved else located_finding(results, row, maps)
        feature, is_fault = marked_feature(located)
        finding = {"words": results.model.kind.layout.describe(feature), "isFault": is_fault}
        for index, part in enumerate(self.parts):
            point = part.point_of(feature)
            if point is not None:
                return finding | {"part": index, "point": point}
        return finding | {"part": 0, "point": None}
