"""One picture of a map.

It has a file to itself so that the drawing process can unpickle it without loading the analysis.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Panel:
    """One cut through a volume, one side of a surface, or a connectivity matrix.

    Attributes
    ----------
    values : array of shape (height, width)
        The pixels, with the top row first. They are NaN where there is nothing to show.
    ratio : float
        The width over the height at which the picture is to be shown.
    sides : tuple of two str
        The letters for its left and right edge, such as "L" and "R".
    label : str
        Which side of a surface it shows, such as "left lateral".
    mark : tuple of two floats, or None
        Where the ring goes, in percent from the left and from the bottom.
    axis : int or None
        For a cut, the axis of the volume to which it is perpendicular.
    """

    values: np.ndarray
    ratio: float
    sides: tuple[str, str]
    label: str = ""
    mark: tuple[float, float] | None = None
    axis: int | None = None
