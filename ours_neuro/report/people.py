"""One table and one page of each person's verdicts across several analyses."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

from ours_neuro.errors import UsageError
from ours_neuro.files import write_text
from ours_neuro.inputs.bids.names import REPEATS, entities_in
from ours_neuro.inputs.text import write_tsv
from ours_neuro.outputs import names
from ours_neuro.outputs.people import worst
from ours_neuro.report.templates import template

_TITLE = "Verdicts across the analyses"
_FIRST_COLUMNS = ("person", "n_analyses", "n_flagged", "n_outliers", "n_extreme")


@dataclass(frozen=True)
class PersonScan:
    row: int
    id: str
    person: str
    category: str
    diagnosis: str
    reasons: str

    @property
    def which(self) -> str:
        """What tells it from the person's other scans."""
        found = [f"{k}-{v}" for k, v in entities_in(self.id).items() if k in REPEATS[1:]]
        return " ".join(found) or self.id


@dataclass(frozen=True)
class PeopleColumn:
    name: str
    table: Path
    page: Path | None
    scans: list[PersonScan]


People = Mapping[str, Mapping[int, list[PersonScan]]]  # by person, then by the analysis


def is_ours(folder: Path) -> bool:
    """Whether the two files may be replaced. A user may have an index.html of their own."""
    marks = {names.INDEX.at(folder): _TITLE, names.EVERYONE.at(folder): "\t".join(_FIRST_COLUMNS)}
    return all(
        not p.exists() or mark in p.read_text("utf-8", errors="replace")
        for p, mark in marks.items()
    )


def write_people(
    analyses: Sequence[PeopleColumn], people: People, folder: Path, report: bool
) -> tuple[Path, Path | None]:
    if not is_ours(folder):
        raise UsageError(
            f"{folder} has an index.html or people.tsv of its own. Give another folder."
        )
    counts = {person: _counts(scans) for person, scans in sorted(people.items())}
    ranked = sorted(counts, key=lambda person: counts[person][1:], reverse=True)
    rows = [(person, *counts[person]) for person in ranked]
    columns: dict[str, Any] = dict(zip(_FIRST_COLUMNS, zip(*rows, strict=True), strict=True))
    for number, analysis in enumerate(analyses):
        own = [people[person].get(number, []) for person in ranked]
        name = analysis.name.replace(" ", "_")
        columns[f"category_{name}"] = [
            worst(s.category for s in each) if each else "" for each in own
        ]
        columns[f"diagnosis_{name}"] = [
            ", ".join(sorted({s.diagnosis for s in each} - {""})) for each in own
        ]
    table, page = write_tsv(names.EVERYONE.at(folder), columns), names.INDEX.at(folder)
    if not report:
        page.unlink(missing_ok=True)
        return table, None
    links = [
        each.page and quote(Path(os.path.relpath(each.page, folder)).as_posix())
        for each in analyses
    ]
    content = {
        "title": _TITLE,
        "analyses": [
            {"name": each.name, "link": link} for each, link in zip(analyses, links, strict=True)
        ],
        "people": [(person, *counts[person][2:], people[person]) for person in ranked],
    }
    return table, write_text(page, template("index.html").render(content))


def _counts(scans: Mapping[int, list[PersonScan]]) -> tuple[int, int, int, int]:
    """As in the first columns."""
    categories = [scan.category for own in scans.values() for scan in own]
    flagged = sum(any(scan.category != "regular" for scan in own) for own in scans.values())
    return len(scans), flagged, categories.count("outlier"), categories.count("extreme")
