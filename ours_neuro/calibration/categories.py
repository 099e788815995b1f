"""The three categories into which every method sorts its observations."""

import numpy as np


def categories(outlier: np.ndarray, extreme: np.ndarray) -> np.ndarray:
    """Return "outlier", "extreme" or "regular" for each row. Where both hold, "outlier" wins."""
    return np.where(outlier, "outlier", np.where(extreme, "extreme", "regular"))
