"""What a fit leaves behind: enough to classify the cohort again, or new rows against it."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ours_neuro.calibration.significance import Significance, key_root
from ours_neuro.calibration.tail_null import Population
from ours_neuro.causes.base import Diagnosis
from ours_neuro.checks.base import Arrays, Check
from ours_neuro.checks.measuring import CheckStatistics, MapMoments, take_rows
from ours_neuro.checks.row import Moments, Reference
from ours_neuro.compute.matrix import Matrix
from ours_neuro.engine.columns import column_medians
from ours_neuro.engine.embedding import Embedding
from ours_neuro.engine.resampling import Resampled
from ours_neuro.model.kinds import Kind
from ours_neuro.options import FitOptions
from ours_neuro.preparation.covariates import Term
from ours_neuro.preparation.preprocessing import PreparedMatrix, Preprocessing
from ours_neuro.preparation.subgroups import Subgroups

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
    diagnoses: dict[int, list[Diagnosis]]  # of the suspect rows, the headline first
    are_new: bool = False
    people: np.ndarray | None = None  # numbered, where some have several scans
    identity: str = ""  # whether their labels could be checked, as a note

    @classmethod
    def of(
        cls,
        statistics: CheckStatistics,
        significance: Significance,
        resampled: Resampled,
        scores: np.ndarray,
        prepared: PreparedMatrix,
        subgroups: np.ndarray,
    ) -> "RowResults":
        """Without diagnoses yet. ``resampled`` may have the cohort's rows before new ones."""
        own = slice(-len(scores), None)
        return cls(
            statistics=statistics,
            significance=significance,
            distances=take_rows(distance_quantiles(resampled, prepared.preprocessing.unit), own),
            scores=scores,
            centres=resampled.centres[own],
            fitted=resampled.fitted[own],
            design=prepared.design,
            row_spreads=prepared.row_spreads,
            gains=prepared.gains,
            subgroups=subgroups,
            diagnoses={},
            are_new=len(resampled.fitted) > len(scores),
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
    subgroups: Subgroups | None  # looked for among dense maps
    support: np.ndarray  # True for the rows that the halves were trained on
    eligible: np.ndarray  # True for the rows that the nulls may be fitted to: those in no batch
    reference_rows: np.ndarray  # those of the support that made the moments
    levels: np.ndarray
    groups: np.ndarray | None
    moments: Moments
    map_moments: MapMoments
    loadings: np.ndarray
    loading_z: np.ndarray
    reproducibility: Reproducibility
    rows: RowResults
    published: PublishedDistances | None  # see ``published_of``
    warnings: list[str]
    strata: np.ndarray | None = None
    ordinary_improvements: dict[str, float] = field(default_factory=dict)  # by flexible repair

    @property
    def checks(self) -> list[Check]:
        """Those that both the fitting release and this one have."""
        stored = set(map(key_root, self.rows.statistics.values))
        return [check for check in self.kind.every_check if check.key in stored]

    @property
    def population(self) -> Population:
        return Population.of(
            self.rows.design,
            self.levels,
            self.eligible,
            self.kind.people(self.groups),
            len(self.terms),
        )

    def outside_batches(self, rows: RowResults) -> np.ndarray:
        """True for the rows that are in no batch."""
        return np.isin(rows.subgroups, self.subgroups.sites if self.subgroups else 1)

    def population_of(self, rows: RowResults) -> Population:
        """A level's column of the design is above 0 for its rows. A batch is in no site."""
        outside_batches, named = self.outside_batches(rows), len(self.terms)
        levels = (rows.design > 0) & self.levels.any(axis=0)
        levels[~outside_batches, named:] = False
        return Population(
            rows.design, levels if rows.are_new else self.levels, outside_batches, 1, named
        )

    def usual(self, key: str, subgroup: int) -> float:
        """A statistic's median in that subgroup; for a batch, in the scans of all the sites."""
        if (key, subgroup) not in self._usual:
            peers = self.eligible & (self.rows.subgroups == subgroup)
            values = self.rows.statistics.values[key][peers if peers.any() else self.eligible]
            self._usual[key, subgroup] = float(column_medians(values[:, None])[0])
        return self._usual[key, subgroup]

    @cached_property
    def _usual(self) -> dict[tuple[str, int], float]:
        return {}

    def prepared(self, rows: RowResults, matrix: Matrix) -> PreparedMatrix:
        return PreparedMatrix(matrix, self.preprocessing, rows.design, rows.row_spreads, rows.gains)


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
