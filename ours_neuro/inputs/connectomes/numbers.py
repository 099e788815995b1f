"""One file's block of numbers, and the names of its rows and columns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ours_neuro.files import Unsupported
from ours_neuro.inputs.delimited import MISSING

# The fewest rows and columns of a block. Two parcels have one edge, and so no pattern to compare.
MIN_PARCELS = 3


@dataclass(frozen=True)
class LabelledBlock:
    """A time series, a connectivity matrix or a stack of matrices, as a file holds it.

    Attributes
    ----------
    values
        ``(n_rows, n_columns)``, or ``(n_maps, n_rows, n_columns)`` for a stack.
    row_names, column_names
        The names on each side, or an empty sequence if that side has none.
    form
        What the values are, as --values names it, if the file's format says so; else "".
    """

    values: np.ndarray
    row_names: Sequence[str] = ()
    column_names: Sequence[str] = ()
    form: str = ""

    def transposed(self) -> "LabelledBlock":
        """Return a time series with its rows and columns exchanged, names included."""
        return LabelledBlock(
            self.values.T, row_names=self.column_names, column_names=self.row_names
        )

    @property
    def rows_are(self) -> str:
        """What the names show the rows to be: "parcels", "frames", or "" if they do not tell.

        Only parcels have names, so they tell if exactly one side has them.
        """
        if bool(self.row_names) == bool(self.column_names):
            return ""
        return "parcels" if self.row_names else "frames"


def standardised_block(block: LabelledBlock) -> LabelledBlock:
    """Return the block in standard form, or raise ``Unsupported`` if its shape is of no use.

    The values become float64, a stack runs along the first axis, and names that do not identify
    parcels are dropped.
    """
    values = np.asarray(block.values, float)
    if values.ndim == 3 and values.shape[0] == values.shape[1] != values.shape[2]:
        values = np.moveaxis(values, 2, 0)  # MATLAB stacks matrices along the last axis

    is_stack = values.ndim == 3 and values.shape[1] == values.shape[2]
    if (values.ndim != 2 and not is_stack) or min(values.shape[-2:]) < MIN_PARCELS:
        raise Unsupported(
            f"its shape is {values.shape}. Give one square matrix, or one time series of at least "
            f"{MIN_PARCELS} parcels and frames."
        )

    n_rows, n_columns = values.shape[-2:]
    return LabelledBlock(
        values,
        row_names=_usable_names(block.row_names, n_rows),
        column_names=_usable_names(block.column_names, n_columns),
        form=block.form,
    )


def clean_name(cell: str) -> str:
    """Return a cell as a parcel's name: "12.0" becomes "12", and a missing value becomes ""."""
    return "" if cell.lower() in MISSING else cell.removesuffix(".0")


def _usable_names(names: Sequence[str], n_expected: int) -> Sequence[str]:
    """Return the names if so many are distinct and they are not mere positions, else ``()``."""
    if len(set(names)) == n_expected and not _are_default_names(names):
        return names
    return ()


def _are_default_names(names: Sequence[str]) -> bool:
    """Return whether the names only count from 0 or 1, as pandas' 0, 1, 2 and R's V1, V2, V3 do."""
    stripped = [clean_name(name).removeprefix("V") for name in names]
    from_zero = [str(position) for position in range(len(names) + 1)]
    return stripped in (from_zero[:-1], from_zero[1:])
