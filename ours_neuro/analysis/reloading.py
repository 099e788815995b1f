"""Read a few of the scans of saved results again, to draw them or to make their maps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ours_neuro.checks.measuring import in_features
from ours_neuro.compute.budget import Budget, Needs
from ours_neuro.compute.matrix import ArrayMatrix, Matrix
from ours_neuro.errors import DataError, listed
from ours_neuro.inputs.images.cohort import open_cohort
from ours_neuro.inputs.images.discovery import Found, Observation
from ours_neuro.inputs.images.stack import load_stack
from ours_neuro.inputs.ledger import Ledger
from ours_neuro.options import InputOptions, Settings
from ours_neuro.outputs.results import Results
from ours_neuro.preparation.columns import Columns


@dataclass(frozen=True)
class _SomeRows:
    """Stands for the whole matrix, where only these rows are asked for."""

    matrix: Matrix
    numbers: np.ndarray  # ascending
    shape: tuple[int, int]

    def rows(self, indices: np.ndarray) -> np.ndarray:
        assert np.isin(indices, self.numbers).all()
        return self.matrix.rows(np.searchsorted(self.numbers, indices))

    def columns(self, span: slice) -> np.ndarray:
        raise NotImplementedError("a column needs every row")


def rows_from_files(results: Results, rows: Sequence[int], settings: Settings) -> Matrix:
    """``rows`` ascend. A table needs no files, since its model holds its values."""
    model, own, choices = results.model, results.observations, results.reading.choices
    if isinstance(places := model.kind.layout, Columns):
        return ArrayMatrix(_values_of_table(results, places))
    if model.kind.in_time:
        raise DataError("A frame cannot be read by itself. Run `volumes` again with --maps all.")
    found = [_observation(results, row) for row in rows]
    options = InputOptions(
        resample=True, pool=True, rows=choices.get("rows"), matrix=choices.get("matrix")
    )
    budget, ledger = Budget.of(settings.resources), Ledger.of(each.source for each in found)
    cohort = open_cohort(Found(found, ledger), options, budget, model.kind.formats, like=places)
    stack = load_stack(cohort, budget, None, lambda *_: Needs())
    pairs = zip(stack.observations, rows, strict=True) if own.versions else ()
    if changed := [str(each.path) for each, row in pairs if each.version != own.versions[row]]:
        raise DataError(
            f"{listed(changed)}: changed since it was analysed. Run the analysis again."
        )
    return _SomeRows(stack.matrix, np.array(rows), (len(own.ids), stack.matrix.shape[1]))


def _observation(results: Results, row: int) -> Observation:
    id_, path = results.ids[row], results.observations.sources[row]
    if results.observations.numbered:
        return Observation(id_, path, int(id_), source=id_)
    chosen = (
        id_[id_.rindex("[") + 1 : -1]
        if id_.endswith("]")
        else results.reading.choices.get("volume")
    )
    return Observation(id_, path, chosen=chosen, source=id_)


def _values_of_table(results: Results, columns: Columns) -> np.ndarray:
    if results.cells is not None:
        return columns.transform(results.cells)
    if results.applied:
        raise DataError("These results hold no values of the new rows. Run `apply` again.")
    model, rows, preprocessing = results.model, results.rows, results.model.preprocessing
    prepared = in_features(model.embedding.coordinates, model.basis) * rows.row_spreads[:, None]
    values = (
        prepared * preprocessing.scale + preprocessing.centre + rows.design @ preprocessing.effects
    )
    return values * rows.gains[:, None]
