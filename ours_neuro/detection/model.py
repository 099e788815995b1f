"""What a fit leaves behind: enough to classify the cohort again, or new rows against it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ours_neuro.checks.base import Arrays, Check
from ours_neuro.checks.measuring import CheckStatistics, FieldMoments
from ours_neuro.checks.nulls import Population
from ours_neuro.checks.row import Moments, Reference
from ours_neuro.checks.significance import Findings, Significance, key_root
from ours_neuro.detection.covariates import Term
from ours_neuro.detection.diagnosis import Diagnoses
from ours_neuro.detection.kinds import Kind
from ours_neuro.detection.preprocessing import Preprocessing
from ours_neuro.detection.subgroups import Subgroups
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
    gains: np.ndarray
    subgroups: np.ndarray  # 1 for the largest, and so on
    diagnoses: Diagnoses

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
    subgroups: Subgroups | None  # looked for among dense maps
    support: np.ndarray  # True for the rows that the halves were trained on
    eligible: np.ndarray  # True for the rows that the nulls may be fitted to: those in no batch
    reference_rows: np.ndarray  # those of the support that made the moments
    levels: np.ndarray
    groups: np.ndarray | None
    moments: Moments
    field_moments: FieldMoments
    loadings: np.ndarray
    loading_z: np.ndarray
    reproducibility: Reproducibility
    rows: RowResults
    published: PublishedDistances | None  # see ``published_of``
    warnings: list[str]
    strata: np.ndarray | None = None

    @property
    def checks(self) -> list[Check]:
        """Those that both the fitting release and this one have."""
        stored = set(map(key_root, self.rows.statistics.values))
        return [check for check in (*self.kind.checks, *self.kind.retired) if check.key in stored]

    @property
    def population(self) -> Population:
        return Population.of(self.rows.design, self.levels, self.eligible, self.groups)

    def findings(self, rows: RowResults, ids: Sequence[str] = ()) -> Findings:
        """Of the cohort's own rows, or of new ones."""
        separate = self.subgroups is not None and self.subgroups.separate
        labels, cohort_labels = (each.subgroups * separate for each in (rows, self.rows))
        return Findings(
            rows.statistics,
            rows.significance,
            labels,
            self.rows.statistics.values,
            cohort_labels,
            self.kind.places.describe,
            self.kind.grid,
            self.kind.network,
            ids,
        )


def reference_of(kind: Kind, preprocessing: Preprocessing, moments: Moments) -> Reference:
    centre = preprocessing.centre / preprocessing.scale
    return Reference(
        centre, preprocessing.coverage, moments, preprocessing.scale, kind.grid, kind.network
    )


def distance_quantiles(resampled: Resampled, unit: float) -> Arrays:
    units = {"sd": unit, "md": 1.0, "od": unit}
    return {
        name: np.quantile(getattr(resampled, name), QUANTILES, axis=0) * factor
        for name, factor in units.items()
    }
