"""Write one table and one page of each person's verdicts across several analyses.

For a study of the BIDS App, a person's row also has their motion and what they lack.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

from ours_neuro.errors import UsageError
from ours_neuro.files import write_text
from ours_neuro.inputs.bids.acquisitions import acquisition_of, person_of
from ours_neuro.inputs.bids.missing import NO_OUTPUT, NO_SCAN, Shortfall
from ours_neuro.inputs.bids.names import REPEAT_ENTITIES, entities_in
from ours_neuro.inputs.ledger import EXCLUDED
from ours_neuro.inputs.text import write_tsv
from ours_neuro.outputs import names
from ours_neuro.outputs.people import worst_category
from ours_neuro.outputs.study import Overview, RunVerdict
from ours_neuro.report.history import storage_key_of
from ours_neuro.report.study_page import link_to, study_content
from ours_neuro.report.templates import load_template

# `may_replace_people_files` recognises the page by this title and the table by these columns, so
# neither may change.
_TITLE = "Verdicts across the analyses"
_FIRST_COLUMNS = ("person", "n_analyses", "n_flagged", "n_outliers", "n_extreme")


@dataclass(frozen=True)
class PersonScan:
    """One row of an analysis's `outliers.tsv`: its position there, and the cells of these names.

    A scan that was left out has no position, and its category is "excluded" or "skipped".
    """

    row: int | None
    id: str
    person: str
    category: str
    diagnosis: str
    reasons: str

    @property
    def is_analysed(self) -> bool:
        return self.row is not None

    @property
    def is_flagged(self) -> bool:
        return self.is_analysed and self.category != "regular"

    @property
    def which(self) -> str:
        """A label that tells the scan from its person's others, such as "ses-2 run-1"."""
        entities = entities_in(self.id)
        parts = [
            f"{key}-{value}"
            for key, value in entities.items()
            if key in REPEAT_ENTITIES and key != "sub"
        ]
        return " ".join(parts) or self.id


@dataclass(frozen=True)
class AnalysisVerdicts:
    """One analysis, which makes one column of the page.

    Attributes
    ----------
    name : str
        Its name in the table's headings.
    heading : str
        The column's heading in the page, which may be shorter.
    table : Path
        The analysis's `outliers.tsv`.
    page : Path or None
        Its report, if it has one.
    scans : list of PersonScan
        The rows of its table, and then the scans that were left out.
    is_numbered : bool
        Whether its people are known only by their positions in a stack or a table.
    """

    name: str
    heading: str
    table: Path
    page: Path | None
    scans: list[PersonScan]
    is_numbered: bool


# One person's scans, by the position of their analysis.
ScansByAnalysis = Mapping[int, list[PersonScan]]


@dataclass(frozen=True)
class PersonRow:
    """All that is known of one person. Only a study of the BIDS App gives runs and shortfalls."""

    person: str
    scans: ScansByAnalysis = field(default_factory=dict)
    runs: Sequence[RunVerdict] = ()
    shortfalls: Sequence[Shortfall] = ()

    @property
    def all_scans(self) -> list[PersonScan]:
        return list(chain.from_iterable(self.scans.values()))

    @property
    def n_analyses(self) -> int:
        """How many analyses analysed a scan of this person."""
        return sum(any(scan.is_analysed for scan in scans) for scans in self.scans.values())

    @property
    def n_flagged(self) -> int:
        """How many analyses flagged one of those scans."""
        return sum(any(scan.is_flagged for scan in scans) for scans in self.scans.values())

    def count(self, category: str) -> int:
        return sum(scan.category == category for scan in self.all_scans)

    @property
    def motion_category(self) -> str:
        """The worst verdict on the person's motion, or "" if none of it is known."""
        known = [run.category for run in self.runs if not math.isnan(run.motion.mean_fd)]
        return worst_category(known) if known else ""

    @property
    def highest_mean_fd(self) -> float:
        means = [run.motion.mean_fd for run in self.runs]
        return max((mean for mean in means if not math.isnan(mean)), default=math.nan)

    @property
    def needs_a_look(self) -> bool:
        """Whether anything of this person is flagged or missing."""
        return bool(
            self.n_flagged or self.shortfalls or self.motion_category in ("extreme", "outlier")
        )

    @property
    def acquisitions(self) -> list[str]:
        """The ids of the person's anatomical scans and runs."""
        of_scans = {acquisition_of(scan.id) for scan in self.all_scans}
        return sorted(of_scans | {run.motion.id for run in self.runs})

    @property
    def subject(self) -> str:
        """The person's label in the names of files, which `--person` may have replaced."""
        return person_of(self.acquisitions[0]) if self.acquisitions else self.person

    def badness(self) -> tuple:
        """Return the key by which people are ordered. Motion counts as one more analysis.

        One outlier weighs more than any number of milder flags, which add up by chance where
        there are many analyses.
        """
        categories = [*map(_category_of, self.scans.values()), self.motion_category]
        return (
            categories.count("outlier"),
            categories.count("extreme"),
            self.count("outlier"),
            self.count("extreme"),
            any(shortfall.problem in (NO_OUTPUT, NO_SCAN) for shortfall in self.shortfalls),
            bool(self.shortfalls),
            0 if math.isnan(self.highest_mean_fd) else self.highest_mean_fd,
        )


def rows_of_people(
    people: Mapping[str, ScansByAnalysis], overview: Overview | None = None
) -> list[PersonRow]:
    """Return a row for each person who has a scan, a run or a shortfall, with the worst first."""
    # With --person, an analysis calls people otherwise than the files' names do.
    labels = {
        person_of(scan.id): person
        for person, scans in people.items()
        for scan in chain.from_iterable(scans.values())
    }
    runs = defaultdict(list)
    shortfalls = defaultdict(list)
    for run in overview.runs if overview else ():
        subject = person_of(run.motion.id)
        runs[labels.get(subject, subject)].append(run)
    for shortfall in overview.shortfalls if overview else ():
        shortfalls[labels.get(shortfall.person, shortfall.person)].append(shortfall)

    rows = [
        PersonRow(person, people.get(person, {}), runs[person], shortfalls[person])
        for person in sorted({*people, *runs, *shortfalls})
    ]
    return sorted(rows, key=PersonRow.badness, reverse=True)


def may_replace_people_files(folder: Path) -> bool:
    """Return whether the folder's `index.html` and `people.tsv` are absent or were written by us.

    Only then may they be replaced, since a user may have other files with such common names.
    """
    expected_text = {
        names.INDEX.at(folder): _TITLE,
        names.PEOPLE_ACROSS_ANALYSES.at(folder): "\t".join(_FIRST_COLUMNS),
    }
    return all(
        not path.exists() or text in path.read_text("utf-8", errors="replace")
        for path, text in expected_text.items()
    )


def write_people(
    analyses: Sequence[AnalysisVerdicts],
    rows: Sequence[PersonRow],
    folder: Path,
    report: bool,
    overview: Overview | None = None,
    methods: tuple[str, list[str]] = ("", []),
) -> tuple[Path, Path | None]:
    """Write the table and the page, and return their paths.

    A study's page also has its `overview`, and its `methods` with their references. Without
    `report`, an earlier page is removed and None is returned for it.
    """
    if not may_replace_people_files(folder):
        raise UsageError(
            f"{folder} has an index.html or people.tsv of its own. Give another folder."
        )
    columns = _table_columns(analyses, rows) | (_study_columns(rows) if overview else {})
    table = write_tsv(names.PEOPLE_ACROSS_ANALYSES.at(folder), columns)

    page = names.INDEX.at(folder)
    if not report:
        page.unlink(missing_ok=True)
        return table, None

    study = None
    if overview:
        stored = [_where_decisions_are_stored(analysis) for analysis in analyses if analysis.page]
        study = study_content(overview, methods, stored, folder)
    html = load_template("index.html").render(
        title=_TITLE,
        analyses=analyses,
        links=[link_to(analysis.page, folder) if analysis.page else None for analysis in analyses],
        people=rows,
        study=study,
    )
    return table, write_text(page, html)


def _where_decisions_are_stored(analysis: AnalysisVerdicts) -> dict[str, Any]:
    """Return the "key" under which a report stores decisions, and its "scans" with their runs."""
    assert analysis.page
    scans = [(scan.id, acquisition_of(scan.id)) for scan in analysis.scans if scan.is_analysed]
    return {"key": storage_key_of(analysis.page), "scans": scans}


def _table_columns(
    analyses: Sequence[AnalysisVerdicts], rows: Sequence[PersonRow]
) -> dict[str, Any]:
    """Return the columns that every `people.tsv` has."""
    first_columns = (
        [row.person for row in rows],
        [row.n_analyses for row in rows],
        [row.n_flagged for row in rows],
        [row.count("outlier") for row in rows],
        [row.count("extreme") for row in rows],
    )
    columns: dict[str, Any] = dict(zip(_FIRST_COLUMNS, first_columns, strict=True))
    for position, analysis in enumerate(analyses):
        scans_by_person = [row.scans.get(position, []) for row in rows]
        name = analysis.name.replace(" ", "_")
        columns[f"category_{name}"] = [_category_of(scans) for scans in scans_by_person]
        columns[f"diagnosis_{name}"] = [_join_diagnoses(scans) for scans in scans_by_person]
    columns["n_excluded"] = [row.count(EXCLUDED) for row in rows]
    return columns


def _study_columns(rows: Sequence[PersonRow]) -> dict[str, Any]:
    """Return the columns that a study of the BIDS App adds."""
    return {
        "motion": [row.motion_category for row in rows],
        "highest_mean_fd": [row.highest_mean_fd for row in rows],
        "missing": [
            ", ".join(dict.fromkeys(shortfall.problem for shortfall in row.shortfalls))
            for row in rows
        ],
    }


def _category_of(scans: Sequence[PersonScan]) -> str:
    """Return the worst verdict on a person's scans, or else why none was analysed, or else ""."""
    verdicts = [scan.category for scan in scans if scan.is_analysed]
    if verdicts:
        return worst_category(verdicts)
    return scans[0].category if scans else ""


def _join_diagnoses(scans: Iterable[PersonScan]) -> str:
    return ", ".join(sorted({scan.diagnosis for scan in scans if scan.diagnosis}))
