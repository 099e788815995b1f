"""What a fit leaves behind: enough to classify the cohort again, or new rows against it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ours_neuro.checks.base import Arrays, Check
from ours_neuro.checks.measuring import CheckStatistics, FieldMoments, Significance, take_rows
from ours_neuro.checks.nulls import Population
from ours_neuro.checks.row import Moments, Reference
from ours_neuro.detection.covariates import Term
from ours_neuro.detection.kinds import Kind
from ours_neuro.detection.preprocessing import PreparedMatrix, Preprocessing
from ours_neuro.engine.embedding import Embedding
from ours_neuro.engine.resampling import Resampled
from ours_neuro.options import FitOptions

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


@dataclass(frozen=True)
class Reproducibility:
    score_r2: np.ndarray  # (3, L, L): the 2.5%, 50% and 97.5% points over the splits
    loading_r2: np.ndarray
    variance_explained: np.ndarray

    @classmethod
    def of(cls, result: Resampled, variance_explained: np.ndarray) -> "Reproducibility":
        score, loading = (
            np.quantile(r2, QUANTILES[::2], axis=0) for r2 in (result.score_r2, result.loading_r2)
        )
        return cls(score, loading, variance_explained)


@dataclass(frozen=True)
class PublishedDistances:
    """What the published rule needs. Everyone trains, and every component counts."""

    quantiles: Arrays  # as RowResults.distances
    in_sample_od: np.ndarray
    thresholds: dict[str, float]
    exceedances: Arrays  # the share of splits in which each row reaches the threshold


@dataclass(frozen=True)
class RowResults:
    """The numbers for each row of the cohort, or for each new row. No threshold is applied yet."""

    statistics: CheckStatistics  # other rows are numbered cohort first, and new ones after
    significance: Significance
    distances: Arrays  # predicted sd, md and od: (QUANTILES, rows)
    scores: np.ndarray  # on the support's leading components
    centres: np.ndarray  # as in Resampled
    fitted: np.ndarray
    design: np.ndarray
    row_spreads: np.ndarray

    @classmethod
    def of(
        cls,
        prepared: PreparedMatrix,
        checks: Sequence[Check],
        statistics: CheckStatistics,
        population: Population,
        resampled: Resampled,
        scores: np.ndarray,
    ) -> "RowResults":
        """For the ``prepared`` rows, which are the last ones of all the other arguments."""
        own = slice(-prepared.shape[0], None)
        return cls(
            statistics=statistics.take(own),
            significance=Significance.of(checks, statistics.values, population).take(own),
            distances=take_rows(distance_quantiles(resampled, prepared.preprocessing.unit), own),
            scores=scores[own],
            centres=resampled.centres[own],
            fitted=resampled.fitted[own],
            design=prepared.design,
            row_spreads=prepared.row_spreads,
        )

    @property
    def medians(self) -> Arrays:
        return {name: quantiles[2] for name, quantiles in self.distances.items()}


@dataclass(frozen=True)
class Model:
    options: FitOptions
    solver: str
    n_components: int
    kind: Kind
    check_keys: list[str]  # of every check that the fitting release had for this kind
    terms: list[Term]
    preprocessing: Preprocessing
    embedding: Embedding
    basis: np.ndarray | None  # (r, J), the embedding's leading directions
    axes: np.ndarray  # the support's leading components, in the embedding
    batches: np.ndarray  # directions in the embedding
    support: np.ndarray  # True for the rows that the halves were trained on
    reference_rows: np.ndarray  # those of them that made the moments
    levels: np.ndarray
    groups: np.ndarray | None
    moments: Moments
    field_moments: FieldMoments
    loadings: np.ndarray
    loading_z: np.ndarray
    reproducibility: Reproducibility
    rows: RowResults
    published: PublishedDistances
    warnings: list[str]


def reference_of(kind: Kind, preprocessing: Preprocessing, moments: Moments) -> Reference:
    centre = preprocessing.centre / preprocessing.scale
    return Reference(centre, preprocessing.coverage, moments, kind.grid)


def distance_quantiles(resampled: Resampled, unit: float) -> Arrays:
    units = {"sd": unit, "md": 1.0, "od": unit}
    return {
        name: np.quantile(getattr(resampled, name), QUANTILES, axis=0) * factor
        for name, factor in units.items()
    }
