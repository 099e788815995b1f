"""One analysis as Python users see it: its table, its maps and its report."""

import tempfile
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ours_neuro.analysis import steps
from ours_neuro.analysis.record import with_record
from ours_neuro.analysis.reloading import rows_from_files
from ours_neuro.analysis.review import reopened
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import Matrix
from ours_neuro.detection.maps import row_maps
from ours_neuro.errors import OursNeuroError, UsageError, listed
from ours_neuro.inputs.formats import as_image, extension_for, open_image
from ours_neuro.inputs.formats.parcels import EdgeSpace
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.inputs.objects.images import like_surface
from ours_neuro.options import OutputOptions, Settings
from ours_neuro.outputs import names
from ours_neuro.outputs.model_file import models_in
from ours_neuro.outputs.results import Outcome
from ours_neuro.outputs.staging import require_output_folder
from ours_neuro.outputs.tables import verdict_columns
from ours_neuro.preparation.columns import Columns
from ours_neuro.report.notebook import HTMLReport


class Screening:
    """The results of one analysis, as `load_results` returns them."""

    def __init__(
        self,
        outcome: Outcome,
        settings: Settings,
        matrix: Matrix | None = None,
        folder: Path | None = None,
        surface: Any = None,
    ) -> None:
        """Of a fit, with its ``matrix`` and any one ``SurfaceImage`` of it; or of a ``folder``."""
        self._outcome, self._settings, self._matrix = outcome, settings, matrix
        self._folder, self._surface = folder, surface

    def to_frame(self) -> Any:
        """Return the verdicts as a data frame, with the rows and columns of ``outliers.tsv``."""
        import pandas as pd

        frame = pd.DataFrame(verdict_columns(self._outcome))
        return frame.mask(frame == "")

    def distance_maps(self, row: int | str) -> dict[str, Any]:
        """Return one observation's maps: ``sd``, ``od``, ``sdz`` and ``odz``.

        ``row`` is its position or its id. Each map has the form of the input: an image, a
        ``SurfaceImage``, a square matrix, an array, or a series by a table's columns.
        """
        results, row = self._outcome.results, self._position(row)
        try:
            matrix = self._matrix or rows_from_files(results, [row], self._settings)
        except OursNeuroError:
            if written := self._written_maps(row):
                return written
            raise
        budget, whole = Budget.of(self._settings.resources), self._matrix is not None
        maps = next(row_maps(results.model, results.rows, matrix, np.array([row]), budget, whole))
        by_name = {"sd": maps.sd, "od": maps.od, "sdz": maps.sd_z, "odz": maps.od_z}
        return {name: self._in_the_inputs_form(values) for name, values in by_name.items()}

    def generate_report(self) -> HTMLReport:
        """Return the page. It shows itself in a notebook, and has ``save_as_html``."""
        outcome = with_record(self._outcome, self._folder)
        if self._matrix:
            outcome = steps.with_pictures(outcome, self._matrix, self._settings)
        with tempfile.TemporaryDirectory() as folder:
            page = steps.write_report(outcome, Path(folder), self._folder, again=True)
            return HTMLReport(page.read_text("utf-8"))

    def _write(self, out_dir: str | PathLike, output: OutputOptions) -> None:
        assert self._matrix
        require_output_folder(Path(out_dir))
        results = self._outcome.results
        # Covariates in memory cannot be read again, so those that have a limit are saved.
        limited = {each.name for each in self._outcome.rule.options.limits} & results.known.keys()
        kept = {
            name: results.known[name] for name in sorted(limited) if not results.covariates_file
        }
        outcome = replace(self._outcome, results=replace(results, extras=results.extras | kept))
        steps.write(outcome, self._matrix, Path(out_dir), replace(self._settings, output=output))

    def _position(self, row: int | str) -> int:
        results = self._outcome.results
        if not isinstance(row, str):
            return range(len(results.ids))[row]
        found = [n for n in results.names_with_excluded().closest(row) if n < len(results.ids)]
        if len(found) != 1:
            some = listed([results.ids[n] for n in found] or results.ids, 4)
            raise UsageError(
                f"{row!r} names {len(found)} observations. Give one id, such as {some}."
            )
        return found[0]

    def _written_maps(self, row: int) -> dict[str, Any]:
        """Those in the output folder, for when the inputs are gone."""
        results, found = self._outcome.results, {}
        layout, own = results.model.kind.layout, results.observations
        if not (self._folder and isinstance(layout, Layout)):
            return {}
        for name in names.ROW_MAPS:
            stem = names.map_stems(own.ids, own.sources, name, results.origin.prefix)[row]
            if not (path := self._folder / f"{stem}{extension_for(layout.space)}").is_file():
                return {}
            file = open_image(path, results.model.kind.formats)
            if isinstance(file.space, EdgeSpace):
                file = replace(file, space=replace(file.space, form="other"))
            found[name] = self._in_the_inputs_form(np.nan_to_num(next(file.read([0])))[layout.mask])
        return found

    def _in_the_inputs_form(self, values: np.ndarray) -> Any:
        import pandas as pd

        kind = self._outcome.results.model.kind
        if isinstance(places := kind.layout, Columns):
            is_array = places.names[0] == "column 0"
            return values if is_array else pd.Series(places.by_column(values), places.names)
        space, values = places.space, places.unmask(values.astype(np.float32))
        if isinstance(space, EdgeSpace):
            matrix, parcels = space.square(values, 0), list(space.parcels)
            return pd.DataFrame(matrix, parcels, parcels) if space.is_named else matrix
        return like_surface(self._surface, values) if self._surface else as_image(space, values)


def load_results(out_dir: str | PathLike, analysis: str | None = None) -> Screening:
    """Open the results that any release wrote.

    Parameters
    ----------
    out_dir : path
        An output folder, or one of its ``model.npz``.
    analysis : str or None
        Where the folder holds several: a part of the name of one, such as ``"task-rest"``.

    Returns
    -------
    Screening
        With ``to_frame()``, ``distance_maps(row)`` and ``generate_report()``, under the rule,
        the alpha and the limits that were last used. The maps are made from the input files, or
        else are those that the folder holds.

    Examples
    --------
    >>> from ours_neuro import SplitHalfDetector
    >>> values = np.random.default_rng(0).normal(size=(30, 5))
    >>> SplitHalfDetector(n_splits=10).fit(values).write_derivatives("qc", report=False)
    >>> load_results("qc").to_frame().columns[:3].tolist()
    ['id', 'category', 'score']
    """
    path = Path(out_dir).absolute()
    everything = [path] if path.is_file() else models_in(path)
    models = [each for each in everything if (analysis or "") in each.name]
    if len(models) != 1:
        known = listed([each.name.removesuffix("model.npz").strip("_") for each in everything], 20)
        raise UsageError(f"{out_dir}: choose one of its results with analysis=, from: {known}.")
    return Screening(reopened(models[0], {}, Settings()), Settings(), folder=models[0].parents[1])
