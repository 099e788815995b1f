"""Read a few of the scans of saved results again, to draw them or to make their maps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ours_neuro.analysis.images import no_later_needs
from ours_neuro.checks.measuring import in_features
from ours_neuro.compute.budget import Budget
from ours_neuro.compute.matrix import ArrayMatrix, Matrix
from ours_neuro.errors import DataError, listed
from ours_neuro.inputs.images.cohort import open_cohort
from ours_neuro.inputs.images.discovery import Discovery, Observation
from ours_neuro.inputs.images.stack import Stack, load_stack
from ours_neuro.inputs.ledger import Ledger
from ours_neuro.options import InputOptions, Settings
from ours_neuro.outputs.results import Results
from ours_neuro.preparation.columns import Columns


@dataclass(frozen=True)
class _PartialMatrix:
    """A stand-in for the whole matrix, of which only some rows may be asked for.

    Attributes
    ----------
    loaded
        The rows that were read, of shape ``(n_loaded, n_features)``.
    loaded_rows
        The position of each in the whole matrix, in ascending order.
    shape
        That of the whole matrix, ``(n_rows, n_features)``.
    """

    loaded: Matrix
    loaded_rows: np.ndarray
    shape: tuple[int, int]

    def rows(self, indices: np.ndarray) -> np.ndarray:
        assert np.isin(indices, self.loaded_rows).all()
        return self.loaded.rows(np.searchsorted(self.loaded_rows, indices))

    def columns(self, span: slice) -> np.ndarray:
        raise NotImplementedError("a column needs every row")


def rows_from_files(results: Results, rows: Sequence[int], settings: Settings) -> Matrix:
    """Return a matrix, ``(n_rows, n_features)``, from which at least ``rows`` can be read.

    ``rows`` must ascend. A table needs no files, since its model holds its values.
    """
    kind = results.model.kind
    layout = kind.layout
    if isinstance(layout, Columns):
        return ArrayMatrix(_table_features(results, layout))
    if kind.in_time:
        raise DataError("A frame cannot be read by itself. Run `volumes` again with --maps all.")

    observations = [_observation_at(results, row) for row in rows]
    ledger = Ledger.of(observation.source for observation in observations)
    # These files were accepted once, so whatever they needed then is allowed again.
    choices = results.reading.choices
    options = InputOptions(
        resample=True, pool=True, rows=choices.get("rows"), matrix=choices.get("matrix")
    )
    budget = Budget.of(settings.resources)
    cohort = open_cohort(
        Discovery(observations, ledger), options, budget, kind.formats, saved_layout=layout
    )
    stack = load_stack(cohort, budget, work_dir=None, later_needs=no_later_needs)
    _require_unchanged(stack, rows, results.observations.checksums)

    shape = (len(results.ids), stack.matrix.shape[1])
    return _PartialMatrix(loaded=stack.matrix, loaded_rows=np.array(rows), shape=shape)


def _observation_at(results: Results, row: int) -> Observation:
    """Return the file of a row, and which of its maps the row is."""
    id_ = results.ids[row]
    path = results.observations.sources[row]
    if results.observations.numbered:
        return Observation(id_, path, volume=int(id_), source=id_)

    # Where several maps of one file were analysed, each id ends in its selector, as in name[2].
    if id_.endswith("]"):
        return Observation(id_, path, chosen_map=id_[id_.rindex("[") + 1 : -1], source=id_)
    return Observation(id_, path, chosen_map=results.reading.choices.get("volume"), source=id_)


def _require_unchanged(stack: Stack, rows: Sequence[int], checksums: Sequence[int]) -> None:
    """Refuse maps whose values are not those that were analysed. Early models have no checksums."""
    if not checksums:
        return

    changed = [
        str(observation.path)
        for observation, row in zip(stack.observations, rows, strict=True)
        if observation.checksum != checksums[row]
    ]
    if changed:
        raise DataError(
            f"{listed(changed)}: changed since it was analysed. Run the analysis again."
        )


def _table_features(results: Results, columns: Columns) -> np.ndarray:
    """Return a table's transformed values, ``(n_rows, n_features)``, from its saved results."""
    if results.cells is not None:
        return columns.transform(results.cells)
    if results.applied:
        raise DataError("These results hold no values of the new rows. Run `apply` again.")

    # The cells were not saved, so the rows are rebuilt from the embedding and their preparation
    # is undone.
    model = results.model
    rows = results.rows
    preprocessing = model.preprocessing
    prepared = in_features(model.embedding.coordinates, model.basis) * rows.row_spreads[:, None]
    values = (
        prepared * preprocessing.scale + preprocessing.centre + rows.design @ preprocessing.effects
    )
    return values * rows.gains[:, None]
