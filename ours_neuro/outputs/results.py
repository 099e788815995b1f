"""All that one analysis found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ours_neuro import __version__
from ours_neuro.calibration.empirical_null import MOST_FLAGGED
from ours_neuro.causes.wording import shared_cause
from ours_neuro.inputs.bids.names import build_name
from ours_neuro.inputs.ledger import EXCLUDED, Reading
from ours_neuro.inputs.people.covariates import CATEGORY
from ours_neuro.inputs.people.decisions import Decisions
from ours_neuro.inputs.people.ids import named_like_ids, person_in
from ours_neuro.inputs.people.matching import Names
from ours_neuro.model.fitted import Model, RowResults
from ours_neuro.options import MethodOptions, VerdictOptions
from ours_neuro.preparation.columns import Columns
from ours_neuro.verdicts.calibrated_rule import CalibratedRule
from ours_neuro.verdicts.losses import Comparison, can_be_compared
from ours_neuro.verdicts.row_verdicts import RowVerdicts
from ours_neuro.verdicts.rules import Rule
from ours_neuro.verdicts.second_opinions import MethodResult

Preview = dict[str, np.ndarray]

_FLOOD, _FEWEST_IN_A_FLOOD = 0.2, 2
_NEW_ARE_UNLIKE = (
    "the new scans and the model's are probably not one cohort. Check that they come from the "
    "same pipeline and are in the same units, or fit them as a cohort of their own."
)


@dataclass(frozen=True)
class Origin:
    """Where the observations came from."""

    entities: dict[str, str] = field(default_factory=dict)  # that name the analysis
    dataset: Path | None = None  # the BIDS dataset that holds the sources
    derivatives: Path | None = None  # our own dataset, if it holds them
    command: str = ""
    version: str = __version__
    name: str = ""  # of the data set, for the title

    @property
    def prefix(self) -> str:
        return build_name(self.entities, "")


@dataclass(frozen=True)
class Observations:
    ids: list[str]
    sources: list[Path]  # one per observation
    numbered: bool = False  # the ids are only positions in a stack or a table
    people: Sequence[str] = ()  # whose each is; empty in formats 1 and 2, as are the next
    entities: Sequence[Mapping[str, str]] = ()  # as in Names
    n_numbered: int = 0
    versions: Sequence[int] = ()  # a checksum of each one's values

    @cached_property
    def persons(self) -> list[str]:
        return list(self.people or map(person_in, self.ids))

    @property
    def identities(self) -> list[str]:
        """What tells these from the observations of another run."""
        if not self.numbered:
            return self.ids
        return [f"{source} {id_}" for source, id_ in zip(self.sources, self.ids, strict=True)]


@dataclass(frozen=True)
class Results:
    """The numbers, before any threshold: the content of ``model.npz``."""

    model: Model
    cohort: Observations  # to which the model was fitted
    # What the outputs are about: the cohort and the model's rows, or what `apply` was given.
    observations: Observations
    rows: RowResults
    origin: Origin
    methods: MethodOptions = MethodOptions()
    table: np.ndarray | None = None  # less the covariates' effects, if other methods need it
    extras: dict[str, np.ndarray] = field(default_factory=dict)  # shown beside each verdict
    previews: dict[str, Preview] = field(default_factory=dict)  # by id
    gallery: Preview = field(default_factory=dict)  # see report/gallery.py
    cohort_maps: dict[str, np.ndarray] = field(default_factory=dict)  # "sd" and "od"
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what was done, where nothing is amiss
    # By "surface/side/viewpoint": the location that each pixel shows, or -1.
    projections: dict[str, np.ndarray] = field(default_factory=dict)
    reading: Reading = field(default_factory=Reading)  # empty in formats 1 and 2
    cells: np.ndarray | None = None  # a table as it was read, for limits and cards
    covariates_file: str = ""
    covariates_id: str | None = None
    # All its columns, for ``names_with_excluded``. They are not saved.
    known: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def ids(self) -> list[str]:
        return self.observations.ids

    @cached_property
    def excluded_ids(self) -> list[str]:
        return [*dict.fromkeys(each.id for each in self.reading.left_out(EXCLUDED))]

    def names_with_excluded(self) -> Names:
        """The observations, and after them those that --exclude left out."""
        own, gone = self.observations, self.excluded_ids
        paths = own.sources + [Path(each.source) for each in self.reading.left_out(EXCLUDED)]
        return Names(
            own.ids + gone,
            paths if len(set(paths)) == len(own.ids + gone) else (),
            [*own.entities, *[{}] * len(gone)] if own.entities else (),
            own.n_numbered or len(own.ids) * own.numbered,
        )

    def covariates(self) -> dict[str, np.ndarray]:
        """Those by which scans can be compared: the ones that were used, then the others."""
        places, used = (
            self.model.kind.layout,
            {n.removesuffix(CATEGORY): v for n, v in self.extras.items()},
        )
        measures = set(places.names) if isinstance(places, Columns) else set()
        others = {
            n: v for n, v in self.known.items() if n not in measures and not named_like_ids(n)
        }
        return {name: values for name, values in (used | others).items() if can_be_compared(values)}

    @property
    def scores(self) -> np.ndarray:
        """Of the default rule. No threshold changes them."""
        return CalibratedRule(VerdictOptions(), self.model, self.rows).scores()

    def made_by(self, command: str) -> "Results":
        return replace(self, origin=replace(self.origin, command=command))

    @property
    def applied(self) -> bool:
        return self.rows.are_new

    @property
    def row_names(self) -> list[str]:
        """How a reason names each of the cohort's rows, then each new one."""
        if not self.applied:
            return self.ids
        form = "number {} of the cohort" if self.cohort.numbered else "{}"
        return [*map(form.format, self.cohort.ids), *self.ids]


@dataclass(frozen=True)
class Outcome:
    """The results under one rule and threshold."""

    results: Results
    rule: Rule
    verdicts: RowVerdicts  # of the first method
    methods: dict[str, MethodResult]  # of the second opinions
    by_method: dict[str, RowVerdicts]  # of every method, if there are several
    priority: np.ndarray | None = None  # learnt from ratings; NaN for the rated rows
    remarks: Sequence[str] = ()  # warnings that depend on the verdicts
    decisions: Decisions | None = None  # of raters, by the results' ``names_with_excluded``
    comparisons: Sequence[Comparison] = ()
    shown: Sequence[int] = ()  # the rows that get a card on request

    @property
    def warnings(self) -> list[str]:
        return [*self._of_the_cohort(), *self.remarks]

    def _of_the_cohort(self) -> list[str]:
        """A flood of flags is said first, since it changes how all the rest is to be read."""
        results, verdicts = self.results, self.verdicts
        if not isinstance(self.rule, CalibratedRule) or results.methods.methods[0] != "split-half":
            return results.warnings
        flagged = np.array(
            [row for row in verdicts.flagged if verdicts.diagnosis[row] != "limit"], int
        )
        warnings = list(results.warnings)
        if verdicts.n_unlisted:
            warnings.append(
                f"No more were called extreme once {MOST_FLAGGED:.0%} were flagged. Another "
                f"{verdicts.n_unlisted} would be extreme, so go on down the ranking if the last "
                "flags still look poor."
            )
        # The cohort's own batches have a message that says more.
        unexplained = np.count_nonzero(
            results.model.outside_batches(results.rows)[flagged] | results.applied
        )
        if unexplained <= max(_FLOOD * len(results.ids), _FEWEST_IN_A_FLOOD):
            return warnings
        advice = _NEW_ARE_UNLIKE if results.applied else results.model.kind.flood_advice
        flood = f"{len(flagged)} of {len(results.ids)} are flagged, so {advice}"
        if shared := shared_cause([verdicts.diagnosis[row] for row in flagged]):
            flood += f" {shared}."
        return [flood, *warnings]
