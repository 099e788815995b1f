"""The checks of the frames of one detrended run.

Each is a trace over time. The predicted OD comes from split-half PCA. Beside it stand two traces
that the field already uses: DVARS (Power and others, 2012) and PCA leverage (Mejia and others,
2017).
"""

from functools import partial

import numpy as np

from ours_neuro.checks.base import Arrays, Check, CohortFit, Tail
from ours_neuro.checks.row import TINY
from ours_neuro.compute.matrix import Matrix
from ours_neuro.compute.tasks import run_tasks
from ours_neuro.engine.decomposition import reciprocal
from ours_neuro.engine.products import column_spans
from ours_neuro.engine.whole_sample import whole_sample_pca

# The leverage takes at least so many components, after Mejia and others.
_FEWEST_COMPONENTS = 15
# It takes at most so many, after the same source.
_MOST_COMPONENTS = 50
# A short run gets one component for so many frames. With all of them, every leverage is the same.
_FRAMES_PER_COMPONENT = 3


class FrameCheck(Check):
    """A base class whose statistic is the log of a trace over time."""

    tail = Tail(floor=0.05)

    def trace(self, fit: CohortFit) -> np.ndarray:
        """Return a value of 0 or more for each frame, or NaN for a frame that has none."""
        raise NotImplementedError

    def measure_fit(self, fit: CohortFit) -> Arrays:
        return {self.key: np.log(np.maximum(self.trace(fit), TINY))}


class FrameResidual(FrameCheck):
    """The frame's predicted OD, as the median over the splits."""

    name = "residual"
    label = "Difference from the run"
    about = "the predicted OD: what the rest of the run leaves unexplained"
    high = "it differs from the rest of the run {f.ratio} times as much as usual"
    distance = "od"
    screens = True
    severity_weight = 1

    def trace(self, fit: CohortFit) -> np.ndarray:
        return np.median(fit.resampled.od, axis=0) * fit.unit


class Dvars(FrameCheck):
    """The root mean square change from the frame before."""

    name = "dvars"
    label = "Change from the frame before"
    about = "change from the frame before"
    high = "it changes from the frame before {f.ratio} times as much as usual"
    severity_weight = 3

    def trace(self, fit: CohortFit) -> np.ndarray:
        """Return DVARS in the units of the data. It is NaN for the first frame."""
        series = fit.matrix
        blocks = column_spans(series.shape, fit.budget)
        block_sums = run_tasks(partial(_squared_changes, series), blocks, fit.budget, "DVARS")
        mean_squares = np.sum(block_sums, axis=0) / series.shape[1]
        return np.sqrt([np.nan, *mean_squares])


def _squared_changes(series: Matrix, span: slice) -> np.ndarray:
    """Return the squared changes between frames, summed over these columns: (n_frames - 1,)."""
    changes = np.diff(series.columns(span).astype(float), axis=0)
    return np.sum(changes**2, axis=1)


class Leverage(FrameCheck):
    """The frame's leverage on the run's components of above-average variance."""

    name = "leverage"
    label = "Pull on the components"
    about = "pull on the run's components"
    high = "its PCA leverage is {f.ratio} times the usual"
    tail = Tail(floor=0.1)

    def trace(self, fit: CohortFit) -> np.ndarray:
        """Return the diagonal of the hat matrix of the component scores."""
        n_frames = fit.matrix.shape[0]
        affordable = n_frames // _FRAMES_PER_COMPONENT
        fewest = min(_FEWEST_COMPONENTS, affordable)
        most = min(_MOST_COMPONENTS, affordable)

        every_frame = np.ones(n_frames, bool)
        pca = whole_sample_pca(fit.embedding, every_frame, most)
        n_above_average = np.sum(pca.variance_explained > 1 / n_frames)
        n_components = max(fewest, n_above_average)

        squares = pca.scores[:, :n_components] ** 2
        return squares @ reciprocal(squares.sum(axis=0))
