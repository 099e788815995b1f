"""Carry over what a page needs from the one that it replaces, so that no rating is lost.

The browser stores a reader's decisions under a key, by id. A rerun of the same study must keep that
key, and say which ids have changed. The earlier page is the only record of both. Scans are
recognised by the checksums of their values.
"""

import json
import re
from collections import Counter
from contextlib import suppress
from itertools import zip_longest
from pathlib import Path
from typing import Any

from ours_neuro.inputs.images.decoded import digest
from ours_neuro.inputs.paths import common_location
from ours_neuro.outputs.names import REPORT
from ours_neuro.outputs.results import Results

_DATA_SCRIPT = re.compile(r'<script id="data" type="application/json">(.*?)</script>', re.S)

# Each scan's checksum by its id, or None where an earlier release stored none.
Checksums = dict[str, int | None]


def history_of(results: Results, out_dir: Path | None, same_fit: bool) -> dict[str, Any]:
    """Return the part of the page's data that links it to an earlier page in `out_dir`.

    `same_fit` says that the earlier page was of this very run, so that its marks still hold.

    Returns
    -------
    dict
        - "key": the key under which the browser stores the decisions.
        - "home": a digest of the folder that holds the inputs.
        - "versions": each scan's checksum.
        - "marks": "new", "changed" or "" for each scan.
        - "former": the present id of each renamed scan, by its former id.
    """
    observations = results.observations
    history = _fresh_history(results, out_dir)
    earlier = _read_page_data(REPORT.at(out_dir, results.origin.prefix)) if out_dir else None
    if not earlier:
        return history

    earlier_ids = [cells[0] for cells in earlier["rows"]]
    earlier_checksums: Checksums = dict(zip_longest(earlier_ids, earlier.get("versions", ())))
    checksums: Checksums = dict(zip_longest(observations.ids, observations.checksums))

    renames = _find_renames(earlier_checksums, checksums)
    for former_id, id_ in renames.items():
        earlier_checksums[id_] = earlier_checksums[former_id]
    marks = [_mark(id_, checksum, earlier_checksums) for id_, checksum in checksums.items()]

    # Another study in the same output folder may well have the same ids.
    shares_no_id = all(mark == "new" for mark in marks)
    shares_no_scan = "" not in marks
    if shares_no_id or (shares_no_scan and earlier.get("home") != history["home"]):
        return history

    if same_fit and earlier_ids == observations.ids:
        marks = earlier.get("marks", marks)

    # The browser may still hold decisions under the ids of several runs ago.
    older_renames = {
        former_id: renames.get(id_, id_)
        for former_id, id_ in earlier.get("former", {}).items()
        if former_id not in checksums
    }
    return history | {"key": earlier["key"], "marks": marks, "former": renames | older_renames}


def storage_key_of(page: Path) -> str | None:
    """Return the key under which the browser stores a report's decisions, if it can be read."""
    return (_read_page_data(page) or {}).get("key")


def _fresh_history(results: Results, out_dir: Path | None) -> dict[str, Any]:
    """Return the history of a study that has no earlier page."""
    observations = results.observations
    home = digest(common_location(observations.sources))
    checksums = list(observations.checksums)
    # A page without a folder, as in a notebook, is told from others by its data.
    study = out_dir.resolve() if out_dir else checksums
    return {
        "key": f"ours-neuro-{digest(study, results.origin.prefix, home)}",
        "home": home,
        "versions": checksums,
        "marks": [""] * len(observations.ids),
        "former": {},
    }


def _find_renames(earlier: Checksums, present: Checksums) -> dict[str, str]:
    """Return the present id of each renamed scan, by its former id.

    A scan was renamed if a vanished id and a new one have a checksum that no other scan has.
    """
    n_with_checksum = Counter([*earlier.values(), *present.values()])
    vanished = {checksum: id_ for id_, checksum in earlier.items() if id_ not in present}
    return {
        vanished[checksum]: id_
        for id_, checksum in present.items()
        if id_ not in earlier and checksum in vanished and n_with_checksum[checksum] == 2
    }


def _mark(id_: str, checksum: int | None, earlier: Checksums) -> str:
    """Return "new", "changed", or "" for a scan that is not known to differ from before."""
    if id_ not in earlier:
        return "new"
    if checksum is None or earlier[id_] is None:
        return ""
    return "changed" if checksum != earlier[id_] else ""


def _read_page_data(page: Path) -> dict[str, Any] | None:
    """Return the data that is embedded in a report, or None if there is no usable report."""
    with suppress(OSError, ValueError):
        script = _DATA_SCRIPT.search(page.read_text("utf-8"))
        if script:
            data = json.loads(script[1])
            return data if {"key", "rows"} <= data.keys() else None
    return None
