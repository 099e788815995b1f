"""Write one table and one page of each person's verdicts across several analyses."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

from ours_neuro.errors import UsageError
from ours_neuro.files import write_text
from ours_neuro.inputs.bids.names import REPEAT_ENTITIES, entities_in
from ours_neuro.inputs.ledger import EXCLUDED
from ours_neuro.inputs.text import write_tsv
from ours_neuro.outputs import names
from ours_neuro.outputs.people import worst_category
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
        The column's heading.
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
    table: Path
    page: Path | None
    scans: list[PersonScan]
    is_numbered: bool


# One person's scans, by the position of their analysis.
ScansByAnalysis = Mapping[int, list[PersonScan]]
# The same for everyone, by the person's label.
People = Mapping[str, ScansByAnalysis]


class _Summary(NamedTuple):
    """One person's cells in the `_FIRST_COLUMNS`."""

    person: str
    n_analyses: int  # that analysed a scan of this person
    n_flagged: int  # analyses that flagged one of those scans
    n_outliers: int  # scans, over all the analyses
    n_extreme: int  # scans, over all the analyses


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
    analyses: Sequence[AnalysisVerdicts], people: People, folder: Path, report: bool
) -> tuple[Path, Path | None]:
    """Write the table and the page, with the most often flagged first, and return their paths.

    Without `report`, an earlier page is removed and None is returned for it.
    """
    if not may_replace_people_files(folder):
        raise UsageError(
            f"{folder} has an index.html or people.tsv of its own. Give another folder."
        )

    summaries = [_summarise(person, people[person]) for person in sorted(people)]
    summaries.sort(
        key=lambda summary: (summary.n_flagged, summary.n_outliers, summary.n_extreme),
        reverse=True,
    )
    table = write_tsv(
        names.PEOPLE_ACROSS_ANALYSES.at(folder), _table_columns(analyses, people, summaries)
    )

    page = names.INDEX.at(folder)
    if not report:
        page.unlink(missing_ok=True)
        return table, None
    headings = [
        {"name": analysis.name, "link": _link_to_report(analysis, folder)} for analysis in analyses
    ]
    rows = [
        (summary.person, summary.n_outliers, summary.n_extreme, people[summary.person])
        for summary in summaries
    ]
    html = load_template("index.html").render(title=_TITLE, analyses=headings, people=rows)
    return table, write_text(page, html)


def _summarise(person: str, scans_by_analysis: ScansByAnalysis) -> _Summary:
    """Count one person's analyses and flags."""
    categories: list[str] = []
    n_analyses = 0
    n_flagged = 0
    for scans in scans_by_analysis.values():
        verdicts = [scan.category for scan in scans if scan.is_analysed]
        categories += verdicts
        n_analyses += bool(verdicts)
        n_flagged += any(verdict != "regular" for verdict in verdicts)
    return _Summary(
        person=person,
        n_analyses=n_analyses,
        n_flagged=n_flagged,
        n_outliers=categories.count("outlier"),
        n_extreme=categories.count("extreme"),
    )


def _table_columns(
    analyses: Sequence[AnalysisVerdicts], people: People, summaries: Sequence[_Summary]
) -> dict[str, Any]:
    """Return the columns of `people.tsv`, with the people in the order of `summaries`."""
    summary_columns = zip(*summaries, strict=True)
    columns: dict[str, Any] = dict(zip(_FIRST_COLUMNS, summary_columns, strict=True))
    for position, analysis in enumerate(analyses):
        categories = []
        diagnoses = []
        for summary in summaries:
            scans = people[summary.person].get(position, [])
            categories.append(_category_of(scans))
            diagnoses.append(_join_diagnoses(scans))

        name = analysis.name.replace(" ", "_")
        columns[f"category_{name}"] = categories
        columns[f"diagnosis_{name}"] = diagnoses

    columns["n_excluded"] = [
        sum(scan.category == EXCLUDED for scan in chain(*people[summary.person].values()))
        for summary in summaries
    ]
    return columns


def _category_of(scans: Sequence[PersonScan]) -> str:
    """Return the worst verdict on a person's scans, or else why none was analysed, or else ""."""
    verdicts = [scan.category for scan in scans if scan.is_analysed]
    if verdicts:
        return worst_category(verdicts)
    return scans[0].category if scans else ""


def _join_diagnoses(scans: Iterable[PersonScan]) -> str:
    return ", ".join(sorted({scan.diagnosis for scan in scans if scan.diagnosis}))


def _link_to_report(analysis: AnalysisVerdicts, folder: Path) -> str | None:
    """Return the URL of the analysis's report relative to `folder`, or None if it has none."""
    if analysis.page is None:
        return None
    return quote(Path(os.path.relpath(analysis.page, folder)).as_posix())
