"""Link each row to its own reports and pictures, as ``--link`` asks.

MRIQC's reports need no flag, since they lie beside its tables and are named after their rows. Nor
do the page of a scan's run and its pipeline's own report, in an analysis of the BIDS App.
"""

import glob
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from urllib.parse import quote, urlsplit

from ours_neuro.inputs.bids.acquisitions import acquisition_of
from ours_neuro.inputs.bids.companions import pipeline_reports, reports_showing
from ours_neuro.inputs.bids.names import entities_in
from ours_neuro.options import LINK_PLACEHOLDER, is_web_address
from ours_neuro.outputs.names import RUN_REPORT
from ours_neuro.outputs.results import Link, Outcome, Results
from ours_neuro.preparation.columns import Columns
from ours_neuro.report.study_page import link_to

# A pattern with a * gives a row at most so many links, which still fit on one line of the page.
_MAX_MATCHES = 6
# MRIQC writes one report for all the echoes of a run.
_ECHO = re.compile(r"_echo-[A-Za-z0-9]+")


def with_links(outcome: Outcome, patterns: Sequence[str], page_folder: Path | None) -> Outcome:
    """Return the outcome with each row's links added to any that it has.

    A link to a file is relative to ``page_folder``, so that it still holds when both are copied to
    another machine. It is absolute if the page has no folder. The word "none" is no pattern.
    """
    results = outcome.results
    patterns = [pattern for pattern in patterns if pattern != "none"]
    targets_by_row = _reports_beside_table(results)
    warnings = []
    for pattern in patterns:
        n_linked = 0
        for row, targets in enumerate(targets_by_row):
            matches = _targets_of(pattern, _fields_of(results, row))
            targets += [match for match in matches if match not in targets]
            n_linked += bool(matches)
        if n_linked < len(targets_by_row):
            warnings.append(_warn_of_gaps(pattern, n_linked, results))

    links = dict(outcome.links) or _links_within_study(results, page_folder)
    for row, targets in enumerate(targets_by_row):
        if targets:
            links[row] = [
                *links.get(row, ()),
                *(_link_to(target, page_folder) for target in targets),
            ]
    return replace(
        outcome,
        links=links,
        link_patterns=patterns,
        verdict_warnings=[*outcome.verdict_warnings, *warnings],
    )


def _links_within_study(results: Results, out_dir: Path | None) -> dict[int, Sequence[Link]]:
    """Return each scan's links to the page of its run and to its pipeline's report, by row."""
    dataset = results.origin.dataset
    if dataset is None or out_dir is None:
        return {}
    run_pages = defaultdict(list)
    for page in sorted(out_dir.glob(RUN_REPORT.glob)):
        run_pages[acquisition_of(page.name)].append(page)

    reports = pipeline_reports(dataset)
    links: dict[int, Sequence[Link]] = {}
    for row, id_ in enumerate(results.ids):
        # A run has several pages if it was processed for each hemisphere, or in several spaces.
        pages = run_pages[acquisition_of(id_)]
        pairs = entities_in(id_).items()
        closest = max(
            pages, key=lambda page: len(entities_in(page.name).items() & pairs), default=None
        )
        row_links = [Link("the run's page", link_to(closest, out_dir))] if closest else []
        row_links += [_link_to(str(report), out_dir) for report in reports_showing(id_, reports)]
        if row_links:
            links[row] = row_links
    return links


def _reports_beside_table(results: Results) -> list[list[str]]:
    """Return, for each row of a table, a list with the path of the report of its name, if any."""
    observations = results.observations
    if observations.numbered or not isinstance(results.model.kind.layout, Columns):
        return [[] for _ in results.ids]

    @cache
    def reports_near(folder: Path) -> dict[str, str]:
        """Return the reports in a dataset's top folder, or in the one that early MRIQC had."""
        paths = [*folder.glob("reports/sub-*.html"), *folder.glob("sub-*.html")]
        return {path.stem: str(path) for path in paths}

    targets_by_row = []
    for id_, source in zip(results.ids, observations.sources, strict=True):
        # MRIQC's file of one scan lies below sub-*/, and its table of all scans beside that.
        subject_folders = [
            parent for parent in source.parents[:3] if parent.name.startswith("sub-")
        ]
        reports = reports_near((subject_folders or [source])[0].parent)
        report = reports.get(id_) or reports.get(_ECHO.sub("", id_))
        targets_by_row.append([report] if report and source.is_absolute() else [])
    return targets_by_row


def _fields_of(results: Results, row: int) -> dict[str, str]:
    """Return the row's id and its entities, by their names. Its person stands in for "sub"."""
    observations = results.observations
    id_ = results.ids[row]
    fields = {"sub": observations.persons[row].removeprefix("sub-")}
    fields |= results.origin.entities
    fields |= entities_in(observations.sources[row].name)
    fields |= entities_in(id_)
    if observations.entities:
        fields |= observations.entities[row]
    return fields | {"id": id_}


def _targets_of(pattern: str, fields: Mapping[str, str]) -> list[str]:
    """Return the web address, or the existing files, that a pattern gives for one row.

    ``{sub}`` is tried as "sub-01" and then as "01", and so is any other entity.
    """
    if not set(LINK_PLACEHOLDER.findall(pattern)) <= fields.keys():
        return []
    if is_web_address(pattern):
        quoted = {name: quote(value, safe="") for name, value in fields.items()}
        return [_filled(pattern, quoted, with_keys=True)]

    # Only the user's * is a wildcard, and nothing in an id is.
    wildcard_pattern = glob.escape(pattern).replace("[*]", "*")
    escaped = {name: glob.escape(value) for name, value in fields.items()}
    for with_keys in (True, False):
        matches = glob.glob(_filled(wildcard_pattern, escaped, with_keys))  # noqa: PTH207
        if matches:
            return [str(Path(match).absolute()) for match in sorted(matches)[:_MAX_MATCHES]]
    return []


def _filled(pattern: str, fields: Mapping[str, str], with_keys: bool) -> str:
    """Return the pattern filled in. ``with_keys`` puts "sub-" before a label that lacks it."""

    def fill(placeholder: re.Match) -> str:
        """Return the text for one placeholder."""
        name = placeholder[1]
        has_key = name == "id" or pattern[: placeholder.start()].endswith(f"{name}-")
        return f"{name}-{fields[name]}" if with_keys and not has_key else fields[name]

    return LINK_PLACEHOLDER.sub(fill, pattern)


def _link_to(target: str, page_folder: Path | None) -> Link:
    """Return the link to a web address or to an absolute path."""
    if is_web_address(target):
        return Link(label=urlsplit(target).netloc, url=target)

    path = Path(target)
    return Link(label=path.name, url=link_to(path, page_folder) if page_folder else path.as_uri())


def _warn_of_gaps(pattern: str, n_linked: int, results: Results) -> str:
    """Return the warning that a pattern leads nowhere for some rows, with what it may hold."""
    n_rows = len(results.ids)
    warning = f"--link {pattern} leads to nothing for {n_rows - n_linked} of the {n_rows}."
    if n_linked:
        return warning
    fields = ", ".join(f"{{{name}}} is {value}" for name, value in _fields_of(results, 0).items())
    return f"{warning} For the first, {fields}. Give `review` another --link."
