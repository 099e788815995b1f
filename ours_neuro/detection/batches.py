"""Find a minority of rows that share one artefact, and so pass for a component."""

import numpy as np
from scipy.special import stdtrit

_SMALLEST_SHARE, _LARGEST_SHARE = 0.06, 0.25  # fewer rows than this do not hide each other
_FIRST_GUESS = 0.2
_SMALLEST_BATCH = 5
_ROWS_PER_DIMENSION = 4
_SEPARATION_TAIL = 1e-9
_STEPS, _STARTS = 25, 60
_LOOSEST_BATCH = 0.35


def batch_direction(scores: np.ndarray) -> np.ndarray | None:
    """The direction in the leading ``scores`` along which a minority stands clear of the rest.

    Such a minority skews the scores, so many rows each start a search for the most skewed direction
    (the fixed-point iteration of Hyvärinen, 1999). It is scaled to put the minority at 1, and is
    None if no minority stands clear.
    """
    n_rows, n_given = scores.shape
    scores = scores[:, : n_rows // _ROWS_PER_DIMENSION]
    scores = scores - scores.mean(axis=0)
    variances, axes = np.linalg.eigh(scores.T @ scores / n_rows)
    real = variances > 1e-10 * variances.max(initial=0)
    whitening = axes[:, real] / np.sqrt(variances[real])
    white = scores @ whitening
    if _LARGEST_SHARE * n_rows < _SMALLEST_BATCH or not real.any():
        return None

    directions = white[np.linspace(0, n_rows - 1, min(n_rows, _STARTS)).astype(int)].T
    for _ in range(_STEPS):
        directions = white.T @ (white @ directions) ** 2 + 1e-9 * directions
        directions /= np.linalg.norm(directions, axis=0) + 1e-300
    # The components themselves are good guesses too.
    components = np.linalg.pinv(whitening)
    directions = np.hstack([np.unique(directions.round(2), axis=1), components, -components])
    separation, best = max((_separate(white, each) for each in directions.T), key=lambda x: x[0])
    # Searching many directions finds some separation in any small sample.
    spare = max(2, (1 - _LARGEST_SHARE) * n_rows - 2 * white.shape[1])
    if separation < -stdtrit(spare, _SEPARATION_TAIL):
        return None
    return np.pad(whitening @ best, (0, n_given - len(whitening)))


def _separate(white: np.ndarray, direction: np.ndarray) -> tuple[float, np.ndarray]:
    """Split the rows in two along a direction, turn it to suit that split, and repeat."""
    smallest = max(_SMALLEST_BATCH, _SMALLEST_SHARE * len(white))
    positions = white @ direction
    batch = positions > np.quantile(positions, 1 - _FIRST_GUESS)
    for _ in range(_STEPS):
        if not smallest <= batch.sum() <= _LARGEST_SHARE * len(white):
            return 0.0, direction
        direction = white[batch].mean(axis=0)  # Fisher's discriminant, as the rows are white
        positions = white @ direction
        centre, far = np.median(positions[~batch]), np.median(positions[batch])
        cut = max((centre + far) / 2, np.quantile(positions, 1 - _LARGEST_SHARE, method="higher"))
        previous, batch = batch, positions > cut
        if np.array_equal(previous, batch):
            if positions[batch].std() > _LOOSEST_BATCH * (far - centre):
                break  # stray outliers, not one artefact
            separation = (far - centre) / (positions[~batch].std() + 1e-12)
            return float(separation), direction / (far - centre)
    return 0.0, direction
