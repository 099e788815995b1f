"""One picture of a map. It stands alone so that the drawing process need load nothing else."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Panel:
    """One cut through a volume, one side of a surface, or a connectivity matrix."""

    values: np.ndarray  # as an image: rows from the top
    ratio: float  # width over height
    sides: tuple[str, str]
    label: str = ""
    mark: tuple[float, float] | None = None  # the peak, in percent from the left and the bottom
    axis: int | None = None  # that a cut lies across
