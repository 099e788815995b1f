"""Gather what the index of a study shows beyond the analyses' verdicts.

`assets/index.html`, and the files in `assets/study/`, use the keys of these dicts by name.
"""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from urllib.parse import quote

from ours_neuro.inputs.bids.acquisitions import acquisition_of, person_of
from ours_neuro.inputs.bids.companions import pipeline_reports
from ours_neuro.inputs.images.decoded import digest
from ours_neuro.inputs.paths import dataset_name
from ours_neuro.options import Limit, VerdictOptions
from ours_neuro.outputs import names
from ours_neuro.outputs.motion import (
    MAX_FD_MM,
    MAX_RATIO_TO_MEDIAN,
    MAX_SHARE_OVER,
    MOTION_COLUMNS,
)
from ours_neuro.outputs.study import Overview

# The columns of motion whose distributions are shown, each with its label and the test of a limit.
_MEASURES = {
    "mean_fd": ("Mean FD (mm)", ">"),
    "max_fd": ("Largest FD (mm)", ">"),
    "frames_over": ("Frames above {threshold:g} mm", ">"),
    "minutes_kept": ("Minutes kept", "<"),
    "outlying_frames": ("Outlying frames", ">"),
    "n_frames": ("Frames", "<"),
}
# Without a limit of the user's, the page starts by trying a strict one that is often used.
_TRIAL_LIMIT = "mean_fd>0.25"


def link_to(path: Path, folder: Path) -> str:
    """Return the URL of a file for a page in `folder`. It is relative, unless on another drive."""
    if path.absolute().anchor != folder.absolute().anchor:
        return path.absolute().as_uri()
    return "./" + quote(os.fsencode(Path(os.path.relpath(path, folder)).as_posix()))


def study_content(
    overview: Overview, methods: tuple[str, list[str]], stored: Sequence[Any], folder: Path
) -> dict[str, Any]:
    """Return the template's variable `study`.

    `stored` says where in the browser each analysis's report keeps its decisions.
    """
    record = overview.record
    dataset = Path(record.dataset)
    run_pages = {
        acquisition_of(page.name): link_to(page, folder)
        for page in sorted(folder.glob(names.RUN_REPORT.glob), reverse=True)
    }
    reports = {}
    for person, paths in pipeline_reports(dataset).items():
        reports[person] = [(path.name, link_to(path, folder)) for path in paths]

    paragraph, citations = methods
    return {
        "name": dataset_name([dataset]),
        "record": record,
        "warnings": overview.warnings,
        "has_motion": bool(overview.runs),
        "criteria": {"ratio": MAX_RATIO_TO_MEDIAN, "share": MAX_SHARE_OVER, "mm": MAX_FD_MM},
        "run_pages": run_pages,
        "short_names": _short_names([run.motion.id for run in overview.runs]),
        "reports": reports,
        "shortfalls": overview.shortfalls,
        "logs": {
            shortfall.file: link_to(Path(shortfall.file), folder)
            for shortfall in overview.shortfalls
            if shortfall.file
        },
        "methods": paragraph,
        "citations": citations,
        "data": {
            "key": f"ours-neuro-study-{digest(folder.resolve(), record.dataset)}",
            "export": names.DECISIONS.at(Path()).name,
            "anatomyOf": overview.acquisitions,
            "filed": {
                id_: {"choice": decision.choice, "note": decision.note, "rater": decision.rater}
                for id_, decision in overview.decisions.items()
            },
            "others": [
                [entry.name, entry.choice, entry.note, entry.rater]
                for entry in overview.other_decisions
            ],
            "reports": stored,
            "runs": [
                {"id": id_, "person": person_of(id_), "page": run_pages.get(id_)}
                for id_ in (run.motion.id for run in overview.runs)
            ],
            "measures": _measures(overview),
            "groups": list(overview.groups.items()),
        },
    }


def _short_names(ids: list[str]) -> dict[str, str]:
    """Return what tells each run from its person's others, such as "ses-1 run-2", by its id."""
    words = [id_.split("_")[1:] for id_ in ids]
    shared = set.intersection(*map(set, words)) if words else set()
    return {
        id_: " ".join(word for word in of_run if word not in shared)
        for id_, of_run in zip(ids, words, strict=True)
    }


def _measures(overview: Overview) -> list[dict[str, Any]]:
    """Return each column of motion that is known, with the user's limit on it if there is one."""
    record = overview.record
    limits = {
        limit.name.lower(): limit
        for limit in VerdictOptions(flag_if=tuple(record.limits)).limits
        if limit.is_ordering and limit.name.lower() in _MEASURES
    }
    limits = limits or {"mean_fd": Limit.parse(_TRIAL_LIMIT)}
    measures = []
    for name, (label, test) in _MEASURES.items():
        values = [getattr(run.motion, name) for run in overview.runs]
        known = {value for value in values if not math.isnan(value)}
        limit = limits.get(name)
        # A length that all the runs share has no distribution to show.
        if len(known) > (name == "n_frames" and not limit):
            measures.append(
                {
                    "name": name,
                    "label": label.format(threshold=record.fd_threshold),
                    "about": MOTION_COLUMNS[name],
                    "values": [None if math.isnan(value) else value for value in values],
                    "test": limit.test if limit else test,
                    "limit": limit.number if limit else None,
                }
            )
    return measures
