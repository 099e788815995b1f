"""Read the names of an atlas's regions: a BIDS dseg.tsv, a lookup table, or one name to a line."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

from ours_neuro.errors import DataError
from ours_neuro.files import reading, require_file

# The headings of the column of labels and of the column of names, the likeliest first.
_LABEL_HEADINGS = ("index", "id", "number", "value", "label")
_NAME_HEADINGS = ("name", "label", "region", "abbreviation")
# A line of a lookup table: a label and a name, and perhaps the three or four numbers of a colour.
_LOOKUP_LINE = re.compile(r"(\d+)[\s,]+(.+?)(([\s,]+[\d.]+){3,4})?")


def read_region_names(path: Path, labels: Sequence[int]) -> dict[int, str]:
    """Return the name of each region by its label. ``labels`` are those that the atlas holds."""
    require_file(path)
    with reading(path, "a list of regions"):
        lines = [line.strip() for line in path.read_text("utf-8-sig").splitlines()]
    lines = [line for line in lines if line and not line.startswith("#")]
    regions = [label for label in labels if label > 0]

    names = _from_table(path, lines) or _from_lookup(lines) or _from_list(path, lines, regions)
    if names.keys().isdisjoint(regions):
        raise DataError(f"{path} names none of the atlas's labels. Give that atlas's own list.")
    return {label: names.get(label) or f"region {label}" for label in regions}


def _from_table(path: Path, lines: list[str]) -> dict[int, str]:
    """Return the names in a table with headings, or nothing if the lines are no such table."""
    if not lines:
        return {}
    header, *rows = csv.reader(lines, delimiter="\t" if "\t" in lines[0] else ",")
    headings = [heading.strip().lower() for heading in header]

    label_heading = next((name for name in _LABEL_HEADINGS if name in headings), None)
    name_headings = [name for name in _NAME_HEADINGS if name in headings and name != label_heading]
    if label_heading is None or not name_headings:
        return {}

    label_column = headings.index(label_heading)
    name_column = headings.index(name_headings[0])
    with reading(path, "a table of whole-numbered labels and their names"):
        return {int(row[label_column]): row[name_column].strip() for row in rows}


def _from_lookup(lines: list[str]) -> dict[int, str]:
    """Return the names if every line starts with a label, as in FreeSurfer's lookup tables."""
    matches = [_LOOKUP_LINE.fullmatch(line) for line in lines]
    if not all(matches):
        return {}
    return {int(match[1]): match[2] for match in matches if match}


def _from_list(path: Path, names: list[str], regions: list[int]) -> dict[int, str]:
    """Return a plain list's names by label. It may start with a name for the background."""
    # A resampled atlas may have lost a small region, so labels count from 1 wherever that fits.
    for labels in range(1, max(regions, default=0) + 1), regions:
        if len(names) - len(labels) in (0, 1):
            return dict(zip(labels, names[len(names) - len(labels) :], strict=True))
    raise DataError(
        f"{path} lists {len(names):,} names, but the atlas has {len(regions):,} regions. Give one "
        "name to a line for each, or a table with the columns index and name."
    )
