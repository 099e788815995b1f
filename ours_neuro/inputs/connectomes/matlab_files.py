"""Find the connectivity matrix or time series in a .mat file, such as CONN's or QSIRecon's."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from ours_neuro.errors import UsageError, listed
from ours_neuro.files import Unsupported
from ours_neuro.inputs.connectomes.numbers import LabelledBlock

# The variables of CONN's results: Fisher's z, and the names of its sources and its targets.
_CONN_VARIABLES = {"Z", "names", "names2"}
# QSIRecon keeps the labels for atlas_X_..._connectivity in the variable atlas_X_region_labels.
_LABELS_SUFFIX = "region_labels"
# How many matrices a message lists. It is generous, since the user must pick one of them.
_MAX_LISTED_MATRICES = 40


def read_matlab_file(path: Path, matrix_name: str | None) -> LabelledBlock:
    """Return the one matrix that is meant, with its parcels' names if the file has them.

    ``matrix_name`` is a variable's name or a part of it. Without it, the file must hold just one
    square matrix, or else just one matrix of any shape.
    """
    variables = _load_variables(path)
    if variables.keys() >= _CONN_VARIABLES and matrix_name in (None, "Z"):
        return _from_conn(variables)

    matrices = {name: value for name, value in variables.items() if _is_numeric_matrix(value)}
    if not matrices:
        raise Unsupported("it holds no matrix of numbers. Leave it out.")
    square_names = [name for name, value in matrices.items() if value.shape[0] == value.shape[1]]

    candidates = _candidates(matrix_name, matrices, square_names)
    if len(candidates) != 1:
        problem = "it holds several matrices" if candidates else f"it has no matrix {matrix_name}"
        choices = listed(candidates or list(matrices), _MAX_LISTED_MATRICES)
        raise UsageError(f"{path}: {problem}. Choose one with --matrix: {choices}.")

    (name,) = candidates
    labels = _region_labels(variables, name)
    row_names = labels if name in square_names else []
    return LabelledBlock(matrices[name], row_names=row_names, column_names=labels)


def _load_variables(path: Path) -> dict[str, Any]:
    """Return the file's variables by name, with sparse matrices made dense."""
    from scipy.io import loadmat

    try:
        variables = loadmat(path, simplify_cells=True)
    except NotImplementedError:
        raise Unsupported("MATLAB's format 7.3 is not read. Save it with the option -v7.") from None
    return {
        name: value.toarray() if hasattr(value, "toarray") else value
        for name, value in variables.items()
    }


def _is_numeric_matrix(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.ndim > 1


def _candidates(
    matrix_name: str | None, all_names: Collection[str], square_names: list[str]
) -> list[str]:
    """Return the names of the matrices that the user may mean."""
    if matrix_name is None:
        return square_names or list(all_names)
    if matrix_name in all_names:
        return [matrix_name]
    return [name for name in all_names if matrix_name in name]


def _region_labels(variables: dict[str, Any], matrix_name: str) -> list[str]:
    """Return QSIRecon's parcel names for this matrix, or an empty list if there are none."""
    label_variables = [
        name
        for name in variables
        if name.endswith(_LABELS_SUFFIX)
        and matrix_name.startswith(name.removesuffix(_LABELS_SUFFIX))
    ]
    if not label_variables:
        return []
    # One atlas's name may begin with another's, so the longest match is the right one.
    return _as_strings(variables[max(label_variables, key=len)])


def _from_conn(variables: dict[str, Any]) -> LabelledBlock:
    """Return CONN's matrix or stack, cut to the regions that are both sources and targets."""
    sources = _as_strings(variables["names"])
    targets = _as_strings(variables["names2"])
    regions = [name for name in sources if name in targets]

    rows = [sources.index(name) for name in regions]
    columns = [targets.index(name) for name in regions]
    values = variables["Z"][np.ix_(rows, columns)]
    if values.ndim == 3:  # one matrix for each person, along the last axis
        values = np.moveaxis(values, 2, 0)
    return LabelledBlock(values, row_names=regions, column_names=regions, form="fisher-z")


def _as_strings(cells: Any) -> list[str]:
    """Return the items of a MATLAB cell or character array, without their padding."""
    return [str(cell).strip() for cell in np.ravel(cells)]
