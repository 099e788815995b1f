"""Notice when a cohort's files hold several quantities, and give the user a glob for each.

One analysis holds one quantity, but a folder often mixes several: masks with maps, left with right,
or contrasts with t-maps. Headers and names show this in two ways. Known words, such as ``lh`` and
``rh``, show that files are plainly unlike, and the analysis is refused. Names that follow several
templates for the same people only suggest it, and give a warning.
"""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from ours_neuro.errors import DataError
from ours_neuro.inputs.bids.names import REPEAT_ENTITIES
from ours_neuro.inputs.formats import stem_of
from ours_neuro.inputs.formats.base import FreeSurferSpace, ImageFile
from ours_neuro.inputs.formats.gifti import GiftiSpace
from ours_neuro.inputs.images.name_words import side_in, with_words_apart, without_sides

# A difference in the names counts only if it recurs in this many people. It is a judgement.
_MIN_PEOPLE = 3
# How many quantities a message lists, which keeps it readable.
_MAX_LISTED_QUANTITIES = 12

# The borders of a word in a file name. Unlike \b, these take an underscore as a separator.
_START = r"(?<![A-Za-z0-9])"
_END = r"(?![A-Za-z0-9])"
# Short words such as FA or t count only at the end of a name, or before one of these suffixes.
_AT_END_OF_NAME = r"(?=$|_(?:to_target|skeletonised|map)$)"
# The names that SPM, FSL, FreeSurfer and other programs give to statistics and measures.
_STATISTICS = (
    r"con|beta|spm[TF]|ess|ResMS|RPV|(?:var)?cope|pe|[ztf]stat|zfstat|tdof_t|sigmasquareds"
    r"|thickness|curv|sulc|area|volume|gyrification|myelinmap|m?f?alff|reho|tsnr"
)
# The words that say what a file holds, by what a message calls their difference. What a pattern's
# groups capture is the label of the quantity.
_QUANTITY_WORDS = {
    "masks and maps": rf"(?i){_START}(?:brain_?)?(mask){_END}",
    "hemispheres": rf"{_START}(hemi-[LR]|[lr]h|[LR](?=\.|$)|[Ll]eft|[Rr]ight){_END}",
    "tissues": (
        r"^(?:s\d*)?(?:[mwr0]*(c[1-6])(?=[A-Za-z_])|[mwr]+(p[0-6]))"  # SPM's smwc1, CAT12's mwp1
        rf"|{_START}((?:label|class)-\w+?|pve_\d|(?i:gm|wm|csf)){_END}"
    ),
    "statistics or measures": (
        rf"{_START}(?:((?:stat|param|meas|measure)-[A-Za-z0-9]+)"
        rf"|((?i:{_STATISTICS}))_?\d*"
        rf"|([ztF]|se|FA|MD|RD|AD|L[123]|MO|T[12]w|FLAIR){_AT_END_OF_NAME}){_END}"
    ),
}
# The BIDS entities that tell apart people and their repeated scans, such as sub-01 and run-2.
_SCAN_ENTITY = re.compile(
    rf"(?:sub-[A-Za-z0-9]+|{_START}(?:{'|'.join(REPEAT_ENTITIES)})-[A-Za-z0-9]+)"
)
# The words whose digits say which map it is rather than whose, such as con_0002 and echo-2.
_MAP_WORD = re.compile(rf"{_START}(?i:{_STATISTICS})_?\d+{_END}|{_START}[a-z]+-[A-Za-z0-9]+")
# A name that is only a word and a number, such as control_07.
_WORD_AND_NUMBER = re.compile(r"[A-Za-z]+[-_]?\d*")

# The files of each quantity by its label, with the commonest quantity first.
Quantities = dict[str, list[Path]]


def check_quantities(files: Sequence[ImageFile], pool: bool) -> list[str]:
    """Return warnings if the files seem to hold several quantities.

    If they are plainly unlike, raise ``DataError`` instead, unless ``pool`` allows the mixture.
    """
    # An image that Python holds in memory has no path, and its name says nothing.
    if len({file.path.is_absolute() for file in files}) > 1:
        files = [file for file in files if file.path.is_absolute()]
    paths = list(dict.fromkeys(file.path for file in files))
    if len(paths) < 2:
        return []
    root = Path(os.path.commonpath([path.parent for path in paths]))
    names = {path: path.relative_to(root).with_name(stem_of(path)).as_posix() for path in paths}

    by_template = _quantities_by_template(names)
    plain_difference = (
        _difference_in_headers(files)
        or _difference_in_names(names)
        or _difference_in_sides(files, names)
        or _difference_inside_words(names)
    )
    if plain_difference:
        what_differs, quantities = plain_difference
        if len(by_template) > len(quantities):  # the finer division gives more useful globs
            quantities = by_template
        message = f"The files hold different {what_differs}:\n{_listing(quantities, paths)}"
        if not pool:
            raise DataError(f"{message}\nAnalyse each kind apart, or add --pool to go on as it is.")
        return [f"{message}\nThey were pooled on request."]

    if len(by_template) > 1:
        return [
            "By their names, each person has several kinds of map, which were pooled:\n"
            f"{_listing(by_template, paths)}\n"
            "If these are not the same quantity, analyse each kind apart."
        ]
    return []


def _by_label(labels: Mapping[Path, str]) -> Quantities:
    """Return the paths that have each label, with the commonest label first."""
    paths_of = defaultdict(list)
    for path, label in labels.items():
        paths_of[label].append(path)
    ordered_labels = sorted(paths_of, key=lambda label: (-len(paths_of[label]), label))
    return {label: paths_of[label] for label in ordered_labels}


def _difference_in_headers(files: Sequence[ImageFile]) -> tuple[str, Quantities] | None:
    """Return what the headers disagree on, and the files of each quantity; or None if nothing.

    A header that does not say is left out.
    """
    labels_by_topic = {
        "hemispheres": {file.path: file.space.side for file in files},
        "statistics": {file.path: file.statistic() for file in files},
    }
    for what_differs, labels in labels_by_topic.items():
        quantities = _by_label({path: label for path, label in labels.items() if label})
        if len(quantities) > 1:
            return what_differs, quantities
    return None


def _difference_in_names(names: dict[Path, str]) -> tuple[str, Quantities] | None:
    """Return what known words in the names differ in, and the files of each quantity; or None.

    Such a word may also be part of a person's id. So it counts only if the same people have files
    of more than one quantity.
    """
    for what_differs, pattern in _QUANTITY_WORDS.items():
        labels, people = _labels_and_people(names, pattern)
        quantities = _by_label(labels)
        if _share_people(quantities, people):
            return what_differs, quantities
    return None


def _difference_in_sides(
    files: Sequence[ImageFile], names: dict[Path, str]
) -> tuple[str, Quantities] | None:
    """Return the files of each hemisphere if the same people have a surface of both, or else None.

    A surface has a side, so here it also counts inside a word or in a folder's name. Among volumes,
    LH may as well be the left hand.
    """
    sides = {}
    for file in files:
        if isinstance(file.space, FreeSurferSpace | GiftiSpace):
            parts = names[file.path].split("/")[::-1]
            parts.append(with_words_apart(parts[0]))  # for the letter in s01L
            sides[file.path] = next(filter(None, map(side_in, parts)), "")

    quantities = _by_label({path: side for path, side in sides.items() if side})
    people = {path: _person_in(without_sides(names[path])) for path in sides}
    return ("hemispheres", quantities) if _share_people(quantities, people) else None


def _difference_inside_words(names: dict[Path, str]) -> tuple[str, Quantities] | None:
    """Return the same as `_difference_in_names`, for words that are run together, as in s01GM.

    Such a match may be chance. So it counts only against another known word, and not against none.
    """
    names = {path: with_words_apart(name) for path, name in names.items()}
    for what_differs in "tissues", "statistics or measures":
        labels, people = _labels_and_people(names, _QUANTITY_WORDS[what_differs])
        quantities = _by_label({path: label for path, label in labels.items() if label})
        if _share_people(quantities, people):
            return what_differs, quantities
    return None


def _labels_and_people(
    names: dict[Path, str], pattern: str
) -> tuple[dict[Path, str], dict[Path, str]]:
    """Return the words that a pattern finds in each stem, and the person in the rest of it."""
    labels = {}
    people = {}
    for path, name in names.items():
        folder, _, stem = name.rpartition("/")
        words = ["".join(match.groups(default="")) for match in re.finditer(pattern, stem)]
        labels[path] = " ".join(words)
        stem_without_words = re.sub(pattern, "", stem)
        people[path] = _person_in(f"{folder}/{stem_without_words}")
    return labels, people


def _person_in(name: str) -> str:
    """Return the part of a file's relative name that most likely says whose scan it is."""
    entities = _SCAN_ENTITY.findall(name)
    if entities:
        return " ".join(dict.fromkeys(entities))

    # A folder may be named after the person or after the quantity. With digits, it is the person.
    folder, _, stem = name.rpartition("/")
    for text in (folder, _MAP_WORD.sub("", stem), stem):
        digit_runs = re.findall(r"\d+", text)
        if digit_runs:
            return " ".join(digit_runs)
    return folder or stem.strip("._-")


def _share_people(quantities: Quantities, people: dict[Path, str]) -> bool:
    """Return whether at least half of the people with some quantity have the commonest one too."""
    if not quantities:
        return False
    commonest_paths, *other_quantities = quantities.values()
    commonest_people = {people[path] for path in commonest_paths}
    for paths in other_quantities:
        other_people = {people[path] for path in paths}
        if len(commonest_people & other_people) >= max(_MIN_PEOPLE, len(other_people) / 2):
            return True
    return False


def _quantities_by_template(names: dict[Path, str]) -> Quantities:
    """Return the files by the template of their names, if the same people have several templates.

    Otherwise return an empty dictionary.
    """
    if all(_WORD_AND_NUMBER.fullmatch(name) for name in names.values()):
        return {}  # these are sites or samples that each number their people from 1

    people = {path: _person_in(name) for path, name in names.items()}
    # If nearly every file has a template to itself, the maps' numbers were the people's after all.
    for keep_map_numbers in (True, False):
        templates = {path: _template_of(name, keep_map_numbers) for path, name in names.items()}
        quantities = _by_label(templates)
        if len(quantities) <= len(names) / _MIN_PEOPLE:
            return quantities if _share_people(quantities, people) else {}
    return {}


def _template_of(name: str, keep_map_numbers: bool) -> str:
    """Return a file's stem with * in place of what tells people and their repeated scans apart.

    That is the BIDS entities of a scan, and all digits. ``keep_map_numbers`` spares the digits of
    words such as con_0002.
    """
    _, _, stem = name.rpartition("/")
    stem = _SCAN_ENTITY.sub("*", stem)
    kept_spans = [word.span() for word in _MAP_WORD.finditer(stem)] if keep_map_numbers else []

    def replacement(digits: re.Match) -> str:
        is_kept = any(start <= digits.start() < stop for start, stop in kept_spans)
        return digits[0] if is_kept else "*"

    return re.sub(r"\d+", replacement, stem)


def _listing(quantities: Quantities, all_paths: list[Path]) -> str:
    """Return a line for each quantity, with its number of files and a glob or else an example."""
    lines = []
    for label, paths in list(quantities.items())[:_MAX_LISTED_QUANTITIES]:
        pattern = _glob_of(paths)
        n_matches = sum(fnmatchcase(str(path), pattern) for path in all_paths)
        if n_matches == len(paths):
            lines.append(f"  {len(paths)} of '{pattern}'")
        else:
            # The label is empty for the files that lack the word, such as the maps beside masks.
            example = f"{label}, such as {paths[0]}".removeprefix(", ")
            lines.append(f"  {len(paths)} of {example}")

    n_unlisted = len(quantities) - _MAX_LISTED_QUANTITIES
    if n_unlisted > 0:
        lines.append(f"  and {n_unlisted} more kinds")
    return "\n".join(lines)


def _glob_of(paths: list[Path]) -> str:
    """Return a glob of the folders and words that all the paths share, with * for the rest."""
    return _common_pattern([str(path) for path in paths], separators=["/", "[_.]"])


def _common_pattern(texts: Sequence[str], separators: Sequence[str]) -> str:
    """Return a glob that matches all the texts.

    If the first of the ``separators``, which are regular expressions, cuts every text into equally
    many pieces, these are compared one by one with the remaining separators. Otherwise the glob is
    the common start and end around a single *.
    """
    if len(set(texts)) == 1:
        return glob.escape(texts[0])

    if separators:
        pieces_by_text = [re.split(f"({separators[0]})", text) for text in texts]
        if len({len(pieces) for pieces in pieces_by_text}) == 1:
            aligned = zip(*pieces_by_text, strict=True)
            return "".join(_common_pattern(pieces, separators[1:]) for pieces in aligned)

    # Digits beside the * go into it, so that sub-01 to sub-09 give sub-* and not sub-0*.
    digits = "0123456789"
    start = os.path.commonprefix(list(texts)).rstrip(digits)
    reversed_rests = [text[len(start) :][::-1] for text in texts]
    end = os.path.commonprefix(reversed_rests)[::-1].lstrip(digits)
    return f"{glob.escape(start)}*{glob.escape(end)}"
