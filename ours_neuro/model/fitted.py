"""What a fit leaves behind: enough to classify the cohort again, or new rows against it.

``outputs/model_file.py`` saves these classes, and names their fields as strings.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ours_neuro.calibration.significance import Significance
from ours_neuro.calibration.tail_null import Population
from ours_neuro.checks.base import Arrays, Check, key_root
from ours_neuro.checks.measuring import CheckStatistics, MapMoments, take_rows
from ours_neuro.checks.row import Moments, Reference
from ours_neuro.compute.matrix import Matrix
from ours_neuro.diagnoses.diagnosis import Diagnosis
from ours_neuro.engine.columns import column_medians
from ours_neuro.engine.embedding import Embedding
from ours_neuro.engine.resampling import Resampled
from ours_neuro.model.kinds import Kind
from ours_neuro.options import FitOptions
from ours_neuro.preparation.covariates import Term
from ours_neuro.preparation.preprocessing import PreparedMatrix, Preprocessing
from ours_neuro.preparation.subgroups import Subgroups

# How a distance is summarised over the splits: its median, its quartiles and a 95% interval.
QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
_MEDIAN_INDEX = QUANTILES.index(0.5)
# An R² gets only the median and the interval.
_R2_QUANTILES = (0.025, 0.5, 0.975)


@dataclass(frozen=True)
class Reproducibility:
    """How well the leading components repeat from one half to the other.

    Attributes
    ----------
    score_r2, loading_r2 : ndarray of shape (3, n_compared, n_compared)
        The R² between each component of one half and each of the other, at its 2.5%, 50% and
        97.5% points over the splits.
    variance_explained : ndarray of shape (n_compared,)
        Each component's share of the variance, in one PCA of the whole support.
    """

    score_r2: np.ndarray
    loading_r2: np.ndarray
    variance_explained: np.ndarray

    @classmethod
    def of(cls, resampled: Resampled, variance_explained: np.ndarray) -> "Reproducibility":
        """Summarise the R² matrices of all the splits."""
        return cls(
            score_r2=np.quantile(resampled.score_r2, _R2_QUANTILES, axis=0),
            loading_r2=np.quantile(resampled.loading_r2, _R2_QUANTILES, axis=0),
            variance_explained=variance_explained,
        )


@dataclass(frozen=True)
class PublishedDistances:
    """What the published rule needs. It trains on every row, and by default keeps every component.

    Each dictionary has the keys ``sd``, ``md`` and ``od``.

    Attributes
    ----------
    quantiles : dict of ndarray
        The predicted distances, laid out as ``RowResults.distances``.
    in_sample_od : ndarray of shape (n_rows,)
        Each row's OD in one PCA of the whole cohort.
    thresholds : dict of float
        The 75% point of each distance. For OD it is that of ``in_sample_od``.
    exceedances : dict of ndarray of shape (n_rows,)
        The share of the splits in which each row reaches the threshold. For OD it is 0 or 1.
    """

    quantiles: Arrays
    in_sample_od: np.ndarray
    thresholds: dict[str, float]
    exceedances: Arrays


@dataclass(frozen=True)
class RowResults:
    """The numbers for each row of the cohort, or for each new row. No threshold is applied yet.

    Where a statistic or a diagnosis points to another row, the cohort's rows are numbered first
    and any new rows after them.

    Attributes
    ----------
    statistics : CheckStatistics
        What the checks measured.
    significance : Significance
        The p-values of those measurements.
    distances : dict of ndarray of shape (n_quantiles, n_rows)
        The predicted ``sd``, ``md`` and ``od``, at the ``QUANTILES`` over the splits.
    scores : ndarray of shape (n_rows, n_compared)
        The component scores on ``Model.axes``.
    centres, fitted : ndarray of shape (n_rows, rank)
        The two parts of each row's held-out prediction, in the embedding: the centre of the
        training half, and the row's projection on that half's components. Both are means over
        the splits.
    design : ndarray of shape (n_rows, n_columns)
        The design matrix: the covariates' terms, and then one column for each site.
    row_spreads : ndarray of shape (n_rows,)
        The factor by which removing the design's effects changes each row's spread.
    gains : ndarray of shape (n_rows,)
        What each row was divided by. It is 1 unless the cohort's units are mixed.
    subgroups : ndarray of shape (n_rows,)
        Each row's subgroup, numbered from 1 for the largest.
    diagnoses : dict
        For each suspect row, its diagnoses, with the main one first.
    are_new : bool
        Whether these rows were measured against a saved cohort, and are not that cohort.
    people : ndarray of shape (n_rows,) or None
        A number for each row's person. None if nobody has several scans.
    identity : str
        A note for the user on whether the people's labels could be checked.
    """

    statistics: CheckStatistics
    significance: Significance
    distances: Arrays
    scores: np.ndarray
    centres: np.ndarray
    fitted: np.ndarray
    design: np.ndarray
    row_spreads: np.ndarray
    gains: np.ndarray
    subgroups: np.ndarray
    diagnoses: dict[int, list[Diagnosis]]
    are_new: bool = False
    people: np.ndarray | None = None
    identity: str = ""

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
        """Collect the results of the rows of ``prepared``, without any diagnoses yet.

        If those rows are new, ``resampled`` has the cohort's rows before them.
        """
        n_rows = len(scores)
        last_rows = slice(-n_rows, None)
        distances = distance_quantiles(resampled, prepared.preprocessing.unit)
        return cls(
            statistics=statistics,
            significance=significance,
            distances=take_rows(distances, last_rows),
            scores=scores,
            centres=resampled.centres[last_rows],
            fitted=resampled.fitted[last_rows],
            design=prepared.design,
            row_spreads=prepared.row_spreads,
            gains=prepared.gains,
            subgroups=subgroups,
            diagnoses={},
            are_new=len(resampled.fitted) > n_rows,
        )

    @property
    def medians(self) -> Arrays:
        """Return each row's median ``sd``, ``md`` and ``od`` over the splits."""
        return {name: quantiles[_MEDIAN_INDEX] for name, quantiles in self.distances.items()}


@dataclass(frozen=True)
class Model:
    """A fitted cohort. It holds no nulls, since those are fitted again from ``rows.statistics``.

    Attributes
    ----------
    options : FitOptions
        The options as they were given.
    solver : str
        The name of the solver that was used.
    n_components : int
        How many components were kept.
    kind : Kind
        The sort of data, with its layout.
    check_keys : list of str
        The key of every check that the fitting release had for this kind, whether it ran or not.
    terms : list of Term
        The covariates' columns of the design matrix.
    preprocessing : Preprocessing
        How a row is centred, freed of the design's effects and scaled.
    embedding : Embedding
        The coordinates of the prepared rows.
    basis : ndarray of shape (basis_rank, n_features) or None
        The embedding's leading directions, as maps. None if its coordinates are the features.
    axes : ndarray of shape (rank, n_compared)
        The leading components of one PCA of the whole support, in the embedding.
    subgroups : Subgroups or None
        The sites and batches. None unless the rows are dense maps.
    support : ndarray of bool, shape (n_rows,)
        The rows on which the halves were trained.
    eligible : ndarray of bool, shape (n_rows,)
        The rows to which a null may be fitted, which are those in no batch.
    reference_rows : ndarray of int
        The rows of the support that made the moments, in ascending order.
    levels : ndarray of bool, shape (n_rows, n_columns)
        True where a row belongs to the site, or other level, of that column of the design.
    groups : ndarray of shape (n_rows,) or None
        A label for each set of rows that stayed in one half.
    moments : Moments
        Sums of the reference rows' deviations and squared residuals.
    map_moments : dict of ndarray
        Sums and sums of squares of the reference rows' feature maps.
    loadings, loading_z : ndarray of shape (n_components, n_features)
        The kept components as maps, and those maps over their scatter between the halves.
    reproducibility : Reproducibility
        How well the components repeat between the halves.
    rows : RowResults
        The cohort's results.
    published : PublishedDistances or None
        The published rule's numbers. None if they can be made later, as ``published_of`` does.
    warnings : list of str
        What the user should know about covariates that could not be adjusted for.
    strata : ndarray of shape (n_rows,) or None
        A label for each set of rows that was shared out in proportion between the halves.
    ordinary_figures : dict of float
        What the fits of the flexible causes achieve in an ordinary scan of this cohort, by name.
    """

    options: FitOptions
    solver: str
    n_components: int
    kind: Kind
    check_keys: list[str]
    terms: list[Term]
    preprocessing: Preprocessing
    embedding: Embedding
    basis: np.ndarray | None
    axes: np.ndarray
    subgroups: Subgroups | None
    support: np.ndarray
    eligible: np.ndarray
    reference_rows: np.ndarray
    levels: np.ndarray
    groups: np.ndarray | None
    moments: Moments
    map_moments: MapMoments
    loadings: np.ndarray
    loading_z: np.ndarray
    reproducibility: Reproducibility
    rows: RowResults
    published: PublishedDistances | None
    warnings: list[str]
    strata: np.ndarray | None = None
    ordinary_figures: dict[str, float] = field(default_factory=dict)

    @property
    def checks(self) -> list[Check]:
        """Return the checks that this release has, and whose statistics the model holds."""
        stored_keys = {key_root(key) for key in self.rows.statistics.values}
        return [check for check in self.kind.every_check if check.key in stored_keys]

    @property
    def ranks_by_severity(self) -> bool:
        """Return False for a model of a release before 0.4, which keeps that release's ranking."""
        return self.rows.significance.severity is not None

    @property
    def population(self) -> Population:
        """Return the cohort as the nulls see it. Repeated scans lower their degrees of freedom."""
        return Population.of(
            design=self.rows.design,
            levels=self.levels,
            eligible=self.eligible,
            groups=self.kind.independent_units(self.groups),
            n_covariate_terms=len(self.terms),
        )

    def outside_batches(self, rows: RowResults) -> np.ndarray:
        """Return a boolean array ``(n_rows,)`` that is True for the rows that are in no batch."""
        sites = self.subgroups.sites if self.subgroups else [1]
        return np.isin(rows.subgroups, sites)

    def usual(self, key: str, subgroup: int) -> float:
        """Return a statistic's median in a subgroup; for a batch, in all the sites together.

        NaN is ignored, and the result is 0 if no row has a value.
        """
        if (key, subgroup) not in self._usual_cache:
            peers = self.eligible & (self.rows.subgroups == subgroup)
            if not peers.any():
                peers = self.eligible
            values = self.rows.statistics.values[key][peers]
            self._usual_cache[key, subgroup] = float(column_medians(values[:, None])[0])
        return self._usual_cache[key, subgroup]

    @cached_property
    def _usual_cache(self) -> dict[tuple[str, int], float]:
        return {}

    def prepared(self, rows: RowResults, matrix: Matrix) -> PreparedMatrix:
        """Return the raw matrix of these rows, wrapped so that it is prepared as it is read."""
        return PreparedMatrix(
            source=matrix,
            preprocessing=self.preprocessing,
            design=rows.design,
            row_spreads=rows.row_spreads,
            gains=rows.gains,
        )


def reference_of(kind: Kind, preprocessing: Preprocessing, moments: Moments) -> Reference:
    """Return what the checks need to know of the cohort, in prepared units."""
    return Reference(
        centre=preprocessing.centre / preprocessing.scale,
        coverage=preprocessing.coverage,
        moments=moments,
        scale=preprocessing.scale,
        grid=kind.grid,
        network=kind.network,
    )


def distance_quantiles(resampled: Resampled, unit: float) -> Arrays:
    """Return the ``QUANTILES`` of each distance over the splits, as ``(n_quantiles, n_rows)``.

    ``unit`` converts SD and OD from prepared units to those that are reported. MD has no units.
    """
    return {
        "sd": np.quantile(resampled.sd, QUANTILES, axis=0) * unit,
        "md": np.quantile(resampled.md, QUANTILES, axis=0),
        "od": np.quantile(resampled.od, QUANTILES, axis=0) * unit,
    }
