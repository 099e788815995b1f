"""Set a quality table's acquisition settings aside.

MRIQC and QSIPrep write a scan's matrix and voxel size beside its quality measures. A scan that was
acquired differently is worth a note, but it is not poor for that.
"""

import re
from dataclasses import replace

import numpy as np

from ours_neuro.errors import listed
from ours_neuro.inputs.tables.rows import Table

# Any name may come after that of a joined file.
_PREFIX = r"(.*:)?"
# The settings as MRIQC names them, and then as QSIPrep does.
_SETTING = re.compile(
    _PREFIX + r"(size_[xyzt]|spacing_([xyz]|tr)|NumberOfShells"
    r"|(raw|t1|t1post|mni)_((dimension|voxel_size)_[xyz]|max_b|num_directions))"
)
# MRIQC's counts of voxels. They follow from the settings, and so would repeat the same news.
_VOXEL_COUNT = re.compile(_PREFIX + r"summary_(bg|fg|csf|gm|wm)_n")
# Settings that differ by less than this share are the same, but for rounding in the headers.
_SAME_WITHIN = 0.01


def without_acquisition_settings(table: Table) -> Table:
    """Return the table without its settings, and with notes on the scans whose settings differ.

    A table that would keep fewer columns than it loses is not a quality table, and stays whole.
    """
    settings = [name for name in table.columns if _SETTING.fullmatch(name)]
    left_out = settings + [name for name in table.columns if _VOXEL_COUNT.fullmatch(name)]
    if not settings or 2 * len(left_out) > len(table.columns):
        return table

    notes = [f"Acquisition settings flag no scan, so these were left out: {listed(left_out)}."]
    differences = {name: _differences(table, name) for name in settings}
    differing_rows = sorted(set().union(*differences.values()))
    if differing_rows:
        varying = [name for name in settings if differences[name]]
        examples = []
        for row in differing_rows:
            words = next(differences[name][row] for name in varying if row in differences[name])
            examples.append(f"{table.ids[row]} ({words})")
        notes.append(
            f"The protocol of {len(differing_rows)} scan(s) differs from the commonest, in "
            f"{listed(varying)}: {listed(examples, most=3)}."
        )
    return replace(table.without_columns(left_out), notes=[*table.notes, *notes])


def _differences(table: Table, name: str) -> dict[int, str]:
    """Return words such as "size_z is 192, not 176" for each row that lacks the commonest value."""
    values = table.values[:, table.columns.index(name)]
    is_known = np.isfinite(values)
    if not is_known.any():
        return {}
    distinct, counts = np.unique(values[is_known], return_counts=True)
    usual = distinct[counts.argmax()]
    differs = is_known & ~np.isclose(values, usual, rtol=_SAME_WITHIN)
    return {
        row: f"{name} is {values[row]:g}, not {usual:g}" for row in np.flatnonzero(differs).tolist()
    }
