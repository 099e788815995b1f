"""Read a matrix or time series from a file of any supported format."""

from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from ours_neuro.inputs.connectomes.matlab_files import read_matlab_file
from ours_neuro.inputs.connectomes.numbers import LabelledBlock, standardised_block
from ours_neuro.inputs.connectomes.text_files import read_text_file


def read_numbers(path: Path, matrix_name: str | None = None) -> LabelledBlock:
    """Return the file's block of numbers, in the standard form that ``standardised_block`` gives.

    The suffix decides the format, and an unknown one is read as text. ``matrix_name`` chooses among
    the matrices of a .mat file.
    """
    suffix = path.suffix.lower()
    if suffix == ".npy":
        block = LabelledBlock(np.squeeze(np.load(path, allow_pickle=False)))
    elif suffix == ".nii":  # a pconn or a ptseries
        image: Any = nib.load(path)
        block = LabelledBlock(
            image.get_fdata(), column_names=image.header.get_axis(1).name.tolist()
        )
    elif suffix == ".mat":
        block = read_matlab_file(path, matrix_name)
    else:
        block = read_text_file(path)
    return standardised_block(block)
