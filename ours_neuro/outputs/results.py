"""The results of one analysis: the numbers that are saved, and the verdicts on them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ours_neuro import __version__
from ours_neuro.diagnoses.wording import shared_cause
from ours_neuro.inputs.bids.names import build_name
from ours_neuro.inputs.images.meshes import Mesh
from ours_neuro.inputs.ledger import EXCLUDED, Reading
from ours_neuro.inputs.people.covariate_values import CATEGORY_SUFFIX
from ours_neuro.inputs.people.covariates import Covariates
from ours_neuro.inputs.people.decisions import Decisions
from ours_neuro.inputs.people.ids import named_like_ids
from ours_neuro.inputs.people.labels import people_of
from ours_neuro.inputs.people.matching import Names
from ours_neuro.model.fitted import Model, RowResults
from ours_neuro.options import MethodOptions, VerdictOptions
from ours_neuro.preparation.columns import Columns
from ours_neuro.verdicts.calibrated_rule import MAX_FLAGGED_SHARE, CalibratedRule
from ours_neuro.verdicts.losses import Comparison, can_be_compared
from ours_neuro.verdicts.row_verdicts import RowVerdicts
from ours_neuro.verdicts.rules import Rule
from ours_neuro.verdicts.second_opinions import MethodResult

# The small arrays from which the report draws a picture. report/views.py lists the keys.
Preview = dict[str, np.ndarray]

# With more than this share flagged, the rows are probably not one cohort. It is a judgement, and
# lies above the share at which the list of extreme scans stops.
_MAX_EXPECTED_FLAG_SHARE = 0.2
# This many flags raise no such doubt, however small the cohort is.
_MAX_EXPECTED_FLAGS_IF_SMALL = 2
# From this share of flags, in a cohort with this many, the poor scans set part of the standard.
# Both are judgements. A cohort without faults has at most about 7% flagged.
_CROWDED_FLAG_SHARE = 0.1
_CROWDED_FLAGS = 20
# The names under which pipelines and users give mean framewise displacement.
MEAN_FD = re.compile(r"(func_)?(mean[_ .]?(fd|framewise_displacement)|fd([_ .]?mean)?)", re.I)
# The column that holds the framewise displacement of each frame of a run.
FD_COLUMN = "framewise_displacement"
_ADVICE_FOR_NEW_SCANS = (
    "the new scans and the model's are probably not one cohort. Check that they come from the "
    "same pipeline and are in the same units, or fit them as a cohort of their own."
)


class Link(NamedTuple):
    """A link from a row to its own report or picture. A relative URL starts at the page."""

    label: str
    url: str


@dataclass(frozen=True)
class Origin:
    """The dataset that the observations came from, and the command that analysed them.

    Attributes
    ----------
    entities : dict
        The BIDS entities that name the analysis. They may be empty.
    dataset : Path or None
        The BIDS dataset that holds the sources.
    derivatives : Path or None
        Our output dataset, if that holds the sources, as it does the feature maps of runs.
    command : str
        The command line that made the results.
    version : str
        The release that made them.
    name : str
        The name of the data set, for the report's title.
    """

    entities: dict[str, str] = field(default_factory=dict)
    dataset: Path | None = None
    derivatives: Path | None = None
    command: str = ""
    version: str = __version__
    name: str = ""

    @property
    def prefix(self) -> str:
        """The start of the analysis's file names, such as "task-rest_". It may be empty."""
        return build_name(self.entities, "")


@dataclass(frozen=True)
class Observations:
    """What the rows of a matrix are called, and where each came from.

    A model file of format 1 or 2 has only the first three fields.

    Attributes
    ----------
    ids : list of str
        Each row's id.
    sources : list of Path
        Each row's file. The rows of a stack or a table repeat the same one.
    numbered : bool
        Whether the ids are only positions in a stack or a table.
    people : sequence of str
        The label of each row's person. It may be empty, so read `persons`.
    entities : sequence of mappings
        Each row's entities from a table's columns, such as the session. It may be empty.
    n_numbered : int
        If the ids are positions, how many the stack or table has, including excluded ones.
    checksums : sequence of int
        A checksum of each row's values. It may be empty.
    """

    ids: list[str]
    sources: list[Path]
    numbered: bool = False
    people: Sequence[str] = ()
    entities: Sequence[Mapping[str, str]] = ()
    n_numbered: int = 0
    checksums: Sequence[int] = ()

    @cached_property
    def persons(self) -> list[str]:
        """The label of each row's person, which is taken from its id if none was stored."""
        if self.people:
            return list(self.people)
        return people_of(self.ids)

    @property
    def unique_names(self) -> list[str]:
        """A name for each row that is also unique across analyses, which a position is not."""
        if not self.numbered:
            return self.ids
        return [f"{source} {id_}" for source, id_ in zip(self.sources, self.ids, strict=True)]


@dataclass(frozen=True)
class Timeline:
    """What the page of a run shows beside its traces.

    Attributes
    ----------
    carpet : array of shape (n_lines, n_frames)
        The shades of the carpet plot; see `bold/carpet.py`.
    is_start_up : array of bool, of shape (n_frames,)
        Whether the confounds say that the frame was taken before the signal had become steady.
    tr : float or None
        The repetition time in seconds, if it is known.
    fd_threshold : float
        The displacement in mm above which a frame counts as moved.
    """

    carpet: np.ndarray
    is_start_up: np.ndarray
    tr: float | None
    fd_threshold: float


@dataclass(frozen=True)
class Results:
    """The numbers of one analysis before any threshold, which is what `model.npz` holds.

    Attributes
    ----------
    model : Model
        The fitted model.
    cohort : Observations
        The observations to which the model was fitted.
    observations : Observations
        The observations that the outputs are about: the cohort, or those given to `apply`.
    rows : RowResults
        The statistics, p-values and distances of `observations`.
    origin : Origin
        Where the observations came from.
    methods : MethodOptions
        Which methods give verdicts, and their options.
    table : array of shape (n_rows, n_columns), or None
        A table's values less the covariates' effects, if the second opinions need them.
    extras : dict of arrays of shape (n_rows,)
        The values that are shown beside each verdict, such as the covariates that were used.
    previews : dict of Preview
        The pictures for the report's cards, by id.
    gallery : Preview
        The thumbnails; see `report/gallery.py`.
    cohort_maps : dict of arrays of shape (n_features,)
        The root mean square of the rows' SD maps and of their OD maps, as "sd" and "od".
    warnings : list of str
        The warnings that do not depend on the verdicts.
    notes : list of str
        Remarks on what was done, where nothing is amiss.
    meshes : list of Mesh
        The meshes on which surface maps are drawn. Releases before 0.4 saved none.
    projections : dict of 2D arrays
        The location that each pixel of a surface's picture shows, or -1. The keys have the form
        "surface/side/viewpoint".
    reading : Reading
        How the inputs were read. It is empty in formats 1 and 2.
    cells : array of shape (n_rows, n_columns), or None
        A table as it was read, from which `review` tests fixed limits and makes cards.
    covariates_file : str
        The path of the covariates' table, or "" if there is none.
    covariates_id : str or None
        The column of ids in that table, if the user named one.
    covariate_table : Covariates
        All that is known about the observations, whether or not it was used. It is not saved. When
        it is read again from the file, it has an entry for each of `names_with_excluded`.
    timeline : Timeline or None
        The carpet plot of a run, and what goes with it. Releases before 0.4 saved none.
    """

    model: Model
    cohort: Observations
    observations: Observations
    rows: RowResults
    origin: Origin
    methods: MethodOptions = MethodOptions()
    table: np.ndarray | None = None
    extras: dict[str, np.ndarray] = field(default_factory=dict)
    previews: dict[str, Preview] = field(default_factory=dict)
    gallery: Preview = field(default_factory=dict)
    cohort_maps: dict[str, np.ndarray] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    meshes: list[Mesh] = field(default_factory=list)
    projections: dict[str, np.ndarray] = field(default_factory=dict)
    reading: Reading = field(default_factory=Reading)
    cells: np.ndarray | None = None
    covariates_file: str = ""
    covariates_id: str | None = None
    covariate_table: Covariates = Covariates()
    timeline: Timeline | None = None

    @property
    def ids(self) -> list[str]:
        return self.observations.ids

    @property
    def all_covariates(self) -> dict[str, np.ndarray]:
        """Every covariate that can be read, by its name."""
        return self.covariate_table.by_plain_name()

    @property
    def applied(self) -> bool:
        """Whether the observations are new ones, which `apply` judged against a saved cohort."""
        return self.rows.are_new

    @property
    def first_row_number(self) -> int:
        """The number by which a statistic or a diagnosis refers to the first observation.

        They number the cohort's rows first, and any new rows after them.
        """
        return len(self.cohort.ids) if self.applied else 0

    @property
    def row_names(self) -> list[str]:
        """The name that a reason gives to each of the cohort's rows, and then to each new one."""
        if not self.applied:
            return self.ids
        cohort_names = self.cohort.ids
        if self.cohort.numbered:
            cohort_names = [f"number {id_} of the cohort" for id_ in cohort_names]
        return [*cohort_names, *self.ids]

    @property
    def scores(self) -> np.ndarray:
        """Each row's score under the default rule, whatever options the user gave for verdicts."""
        return CalibratedRule(VerdictOptions(), self.model, self.rows).scores()

    @cached_property
    def excluded_ids(self) -> list[str]:
        """The ids that `--exclude` left out, each once."""
        return list(dict.fromkeys(entry.id for entry in self.reading.left_out(EXCLUDED)))

    def names_with_excluded(self) -> Names:
        """Return the names of the observations, followed by those that `--exclude` left out."""
        observations = self.observations
        ids = observations.ids + self.excluded_ids

        excluded_paths = [Path(entry.source) for entry in self.reading.left_out(EXCLUDED)]
        paths = observations.sources + excluded_paths
        one_file_per_id = len(set(paths)) == len(ids)

        entities: Sequence[Mapping[str, str]] = ()
        if observations.entities:
            entities = list(observations.entities) + [{} for _ in self.excluded_ids]

        n_numbered = observations.n_numbered
        if observations.numbered and not n_numbered:  # as in formats 1 and 2
            n_numbered = len(observations.ids)

        return Names(
            ids=ids,
            paths=paths if one_file_per_id else (),
            entities=entities,
            n_numbered=n_numbered,
        )

    def covariates(self) -> dict[str, np.ndarray]:
        """Return the covariates by which flagged scans can be compared with the rest.

        Those that were used come first. Ids, and the columns that were analysed, are not added.
        """
        layout = self.model.kind.layout
        analysed_columns = set(layout.names) if isinstance(layout, Columns) else set()

        covariates = {
            name.removesuffix(CATEGORY_SUFFIX): values for name, values in self.extras.items()
        }
        for name, values in self.all_covariates.items():
            if name not in analysed_columns and not named_like_ids(name):
                covariates[name] = values
        return {name: values for name, values in covariates.items() if can_be_compared(values)}

    def motion_columns(self) -> dict[str, np.ndarray]:
        """Return each column of mean framewise displacement, `(n_rows,)`, by its name."""
        columns = self.all_covariates | self.extras
        layout = self.model.kind.layout
        if isinstance(layout, Columns) and self.cells is not None:
            columns |= dict(zip(layout.names, self.cells.T, strict=True))
        # The values of excluded scans may follow those of the analysed ones.
        return {
            name: values[: len(self.ids)]
            for name, values in columns.items()
            if values.dtype.kind == "f" and MEAN_FD.fullmatch(name)
        }

    def made_by(self, command: str) -> "Results":
        """Return a copy that records this command line as its origin."""
        return replace(self, origin=replace(self.origin, command=command))


@dataclass(frozen=True)
class Outcome:
    """The results, with their verdicts under one rule and threshold.

    Attributes
    ----------
    results : Results
        The numbers that were judged.
    rule : Rule
        The rule of split-half PCA, with its options.
    verdicts : RowVerdicts
        The verdicts that count: those of the first method, with any fixed limits applied.
    second_opinions : dict of MethodResult
        The fit of each second opinion, by the method's name.
    by_method : dict of RowVerdicts
        The verdicts of every method if there are several. Otherwise it is empty.
    priority : array of shape (n_rows,), or None
        What `review --ratings` learnt. It is NaN for the rated rows.
    verdict_warnings : sequence of str
        The warnings that arose while the rows were classified.
    decisions : Decisions or None
        The raters' decisions. Their rows are positions in `results.names_with_excluded()`.
    comparisons : sequence of Comparison
        How the flagged or excluded scans differ from the rest in each covariate.
    requested_rows : sequence of int
        The rows that get a card because the user asked for one.
    links : mapping
        The links of each row that has any, by row.
    link_patterns : sequence of str
        The patterns of `--link`, which `review` uses again.
    has_viewer : bool
        Whether the report may hold a copy of every row. `review` remembers that it may not.
    """

    results: Results
    rule: Rule
    verdicts: RowVerdicts
    second_opinions: dict[str, MethodResult]
    by_method: dict[str, RowVerdicts]
    priority: np.ndarray | None = None
    verdict_warnings: Sequence[str] = ()
    decisions: Decisions | None = None
    comparisons: Sequence[Comparison] = ()
    requested_rows: Sequence[int] = ()
    links: Mapping[int, Sequence[Link]] = field(default_factory=dict)
    link_patterns: Sequence[str] = ()
    has_viewer: bool = True

    @property
    def choices(self) -> dict[int, str]:
        """The raters' choice for each analysed row that has one, by row."""
        rated = self.decisions.by_row() if self.decisions else {}
        n_rows = len(self.results.ids)
        return {row: decision.choice for row, decision in rated.items() if row < n_rows}

    @property
    def unrated_flags(self) -> set[int]:
        """The flagged rows on which nobody has decided."""
        return set(self.verdicts.flagged.tolist()) - self.choices.keys()

    @property
    def warnings(self) -> list[str]:
        """Every warning, in the order in which the user should read them."""
        return [*self._cohort_warnings(), *self.verdict_warnings]

    def _cohort_warnings(self) -> list[str]:
        """Return the results' warnings, with those about how many the default rule flagged."""
        results = self.results
        if not isinstance(self.rule, CalibratedRule) or results.methods.methods[0] != "split-half":
            return results.warnings

        warnings = list(results.warnings)
        n_unlisted = self.verdicts.n_unlisted
        if n_unlisted:
            warnings.append(
                f"More scans look poor than are flagged, since the list ends at "
                f"{MAX_FLAGGED_SHARE:.0%} of the cohort. Another {n_unlisted} would get the "
                "milder flag, extreme, so go on down the ranking until the scans look sound."
            )
        elif self._has_crowded_tail():
            warnings.append(
                "More scans may be poor than are flagged. So many are flagged that they lower the "
                "standard by which the rest are judged, so go on down the ranking until the scans "
                "look sound."
            )

        # This one goes first, since it changes how all the others are to be read.
        too_many_flags = self._too_many_flags_warning()
        if too_many_flags:
            warnings.insert(0, too_many_flags)
        return warnings

    def _has_crowded_tail(self) -> bool:
        """Return whether so much of the cohort is flagged that milder cases must be missed."""
        if self.results.applied or not self.results.model.ranks_by_severity:
            return False
        is_flagged = self.verdicts.category != "regular"
        is_flagged &= np.array(self.verdicts.diagnosis) != "limit"
        is_flagged &= self.results.model.outside_batches(self.results.rows)
        return is_flagged.sum() >= max(_CROWDED_FLAG_SHARE * len(is_flagged), _CROWDED_FLAGS)

    def _too_many_flags_warning(self) -> str | None:
        """Return a warning if so many rows are flagged that they are probably not one cohort."""
        results = self.results
        diagnosis = self.verdicts.diagnosis
        flagged = np.array([row for row in self.verdicts.flagged if diagnosis[row] != "limit"], int)

        if results.applied:
            n_unexplained = len(flagged)
            advice = _ADVICE_FOR_NEW_SCANS
        else:
            # The cohort's batches do not count, since they have a warning that says more.
            outside_batches = results.model.outside_batches(results.rows)
            n_unexplained = int(np.count_nonzero(outside_batches[flagged]))
            advice = results.model.kind.flood_advice

        n_rows = len(results.ids)
        if n_unexplained <= max(_MAX_EXPECTED_FLAG_SHARE * n_rows, _MAX_EXPECTED_FLAGS_IF_SMALL):
            return None

        warning = f"{len(flagged)} of {n_rows} are flagged, so {advice}"
        common_cause = shared_cause([diagnosis[row] for row in flagged])
        if common_cause:
            warning += f" {common_cause}."
        return warning
