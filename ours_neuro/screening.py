"""One analysis as Python users see it: its table, its maps and its report."""

import tempfile
import warnings
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ours_neuro.analysis import steps
from ours_neuro.analysis.limits import columns_to_save, table_columns
from ours_neuro.analysis.links import with_links
from ours_neuro.analysis.objects import are_numbered_columns
from ours_neuro.analysis.record import find_decisions, with_decisions_and_losses
from ours_neuro.analysis.reloading import rows_from_files
from ours_neuro.analysis.review import reopen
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
from ours_neuro.outputs.tables import decision_columns, verdict_columns
from ours_neuro.preparation.columns import Columns
from ours_neuro.report.notebook import HTMLReport

# A few ids are enough for an error to show what they look like.
_N_EXAMPLE_IDS = 4
# The user must choose among the analyses that an error lists, so it lists many.
_MAX_LISTED_ANALYSES = 20


class Screening:
    """The results of one analysis, as `load_results` returns them."""

    def __init__(
        self,
        outcome: Outcome,
        settings: Settings,
        matrix: Matrix | None = None,
        folder: Path | None = None,
        surface: Any = None,
        index: Any = None,
    ) -> None:
        """Wrap the outcome of a fit in memory, or one that was read from an output ``folder``.

        A fit gives its ``matrix``, ``(n_rows, n_features)``. If its inputs were ``SurfaceImage``
        objects, ``surface`` is one of them, whose mesh the distance maps get. If they had a
        pandas ``index``, it holds the label of each analysed row.
        """
        self._outcome = outcome
        self._settings = settings
        self._matrix = matrix
        self._folder = folder
        self._surface = surface
        self._index = index

    def to_frame(self) -> Any:
        """Return the verdicts as a data frame, with the rows and columns of ``outliers.tsv``.

        If the output folder holds a ``decisions.tsv``, the columns ``decision``, ``note`` and
        ``rater`` are added.
        """
        import pandas as pd

        decisions, problems = find_decisions(self._outcome.results, self._folder)
        for problem in problems:
            warnings.warn(problem, stacklevel=2)
        outcome = replace(self._outcome, decisions=decisions)
        frame = pd.DataFrame(verdict_columns(outcome) | decision_columns(outcome))

        if self._index is not None:
            # pandas refuses to sort or merge by a name that both a column and the index have.
            level_names = [None if name in frame.columns else name for name in self._index.names]
            frame.index = self._index.set_names(level_names)
        return frame.mask(frame == "")

    def distance_maps(self, row: int | str) -> dict[str, Any]:
        """Return one observation's maps: ``sd``, ``od``, ``sdz`` and ``odz``.

        ``sd`` is the part of its difference from the cohort that the components fit, and ``od`` is
        the rest, both in the data's units. ``sdz`` and ``odz`` are their z-scores. All are signed,
        and positive means above what is expected.

        ``row`` is its position or its id. Each map has the form of the input: an image, a
        ``SurfaceImage``, a square matrix, an array, or a series by a table's columns.
        """
        results = self._outcome.results
        position = self._position_of(row)

        matrix = self._matrix
        if matrix is None:
            try:
                matrix = rows_from_files(results, [position], self._settings)
            except OursNeuroError:
                # The input is gone or has changed, but the folder may hold the maps.
                written_maps = self._read_written_maps(position)
                if written_maps:
                    return written_maps
                raise

        # The exact maps take a pass over all the rows, which only a fit in memory has.
        maps_of_rows = row_maps(
            results.model,
            results.rows,
            matrix,
            rows=np.array([position]),
            budget=Budget.of(self._settings.resources),
            exact=self._matrix is not None,
        )
        maps = next(maps_of_rows)
        by_name = {"sd": maps.sd, "od": maps.od, "sdz": maps.sd_z, "odz": maps.od_z}
        return {name: self._in_form_of_input(values) for name, values in by_name.items()}

    def generate_report(self) -> HTMLReport:
        """Return the page. It shows itself in a notebook, and has ``save_as_html``."""
        # Add the raters' decisions, and compare the flagged scans' covariates with the rest's.
        outcome = with_decisions_and_losses(self._outcome, self._folder)
        outcome = with_links(outcome, outcome.link_patterns, page_folder=None)
        if self._matrix is not None:
            outcome = steps.with_pictures(outcome, self._matrix, self._settings)

        with tempfile.TemporaryDirectory() as folder:
            page = steps.write_report(outcome, Path(folder), self._folder, same_fit=True)
            return HTMLReport(page.read_text("utf-8"))

    def _write(self, out_dir: str | PathLike, output: OutputOptions) -> None:
        """Write the files that a command would. Only the estimator has the matrix to do so."""
        assert self._matrix is not None
        require_output_folder(Path(out_dir))

        outcome = self._outcome
        results = outcome.results
        # Covariates in memory cannot be read again, so those that have a limit are saved.
        limited = columns_to_save(results.covariate_table, outcome.rule.options.limits)
        analysed = table_columns(results.model.kind, results.cells)
        unsaved = {name: values for name, values in limited.items() if name not in analysed}
        results = replace(results, extras=results.extras | unsaved)

        settings = replace(self._settings, output=output)
        steps.write(replace(outcome, results=results), self._matrix, Path(out_dir), settings)
        self._folder = Path(out_dir).absolute()

    def _position_of(self, row: int | str) -> int:
        """Return the position, from 0, of the one observation that an index or a name means."""
        results = self._outcome.results
        n_rows = len(results.ids)
        if not isinstance(row, str):
            # A range resolves a negative index, and raises IndexError as a list would.
            return range(n_rows)[row]

        # The excluded observations follow the analysed ones, and have no maps.
        closest = results.names_with_excluded().closest(row)
        matches = [position for position in closest if position < n_rows]
        if len(matches) != 1:
            examples = [results.ids[position] for position in matches] or results.ids
            raise UsageError(
                f"{row!r} names {len(matches)} observations. Give one id, such as "
                f"{listed(examples, _N_EXAMPLE_IDS)}."
            )
        return matches[0]

    def _read_written_maps(self, row: int) -> dict[str, Any]:
        """Return a row's maps from the output folder by name, or none unless all are there."""
        results = self._outcome.results
        observations = results.observations
        layout = results.model.kind.layout
        if not self._folder or not isinstance(layout, Layout):
            return {}

        maps = {}
        for name in names.ROW_MAPS:
            stems = names.map_stems(
                observations.ids, observations.sources, name, results.origin.prefix
            )
            path = self._folder / f"{stems[row]}{extension_for(layout.space)}"
            if not path.is_file():
                return {}

            file = open_image(path, results.model.kind.formats)
            if isinstance(file.space, EdgeSpace):
                # These edges hold distances, which must not be transformed as correlations are.
                file = replace(file, space=replace(file.space, form="other"))
            values = np.nan_to_num(next(file.read([0])))
            maps[name] = self._in_form_of_input(values[layout.mask])
        return maps

    def _in_form_of_input(self, values: np.ndarray) -> Any:
        """Return a map, ``(n_features,)``, as the sort of object in which the data were given."""
        import pandas as pd

        layout = self._outcome.results.model.kind.layout
        if isinstance(layout, Columns):
            if are_numbered_columns(layout.names):
                return values
            return pd.Series(layout.by_column(values), index=layout.names)

        space = layout.space
        unmasked = layout.unmask(values.astype(np.float32))
        if isinstance(space, EdgeSpace):
            matrix = space.square(unmasked, diagonal=0)
            if not space.is_named:
                return matrix
            parcels = list(space.parcels)
            return pd.DataFrame(matrix, index=parcels, columns=parcels)

        if self._surface:
            return like_surface(self._surface, unmasked)
        return as_image(space, unmasked)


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
    models = [path] if path.is_file() else models_in(path)
    matches = [model for model in models if not analysis or analysis in model.name]
    if len(matches) != 1:
        analyses = [model.name.removesuffix("model.npz").strip("_") for model in models]
        raise UsageError(
            f"{out_dir}: choose one of its results with analysis=, from: "
            f"{listed(analyses, _MAX_LISTED_ANALYSES)}."
        )

    model_path = matches[0]
    settings = Settings()
    outcome = reopen(model_path, changes={}, settings=settings)
    return Screening(outcome, settings, folder=model_path.parents[1])
