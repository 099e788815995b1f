"""The one way to find observations by what a user calls them.

Covariates, joined tables, ratings and lists of exclusions all use it. A name can fit an observation
in six ways, which are called tiers. From the closest to the loosest, the name is:

1. the observation's id, its file's name or its path;
2. the time point of a FreeSurfer ``.long.`` id;
3. the label of its person;
4. a part of its id, as ``0051`` is of ``smwc1_0051_T1``;
5. its person's label or its id with other punctuation, as ``NDAR_INV01`` is for ``sub-NDARINV01``;
6. one of those with other zeros or capitals, as ``7`` is for ``sub-007``.

In every tier, the name must not contradict what the observation's id says of its session or run.
`row_matching` builds on this to match whole tables.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from ours_neuro.inputs.bids.names import entities_in, without_entities
from ours_neuro.inputs.formats import without_ending
from ours_neuro.inputs.people.labels import (
    WORD,
    has_digit,
    people_of,
    plain_label,
    visits_in,
    without_point,
    without_subject_prefix,
)
from ours_neuro.inputs.text import unguarded

# The tiers, from the closest to the loosest.
_EXACT, _TIME_POINT, _PERSON, _PART, _LOOSE, RESPELT = range(6)

# How closely a name fits an observation: its tier, and then a tie-breaker. Lower is closer. The
# tie-breaker is minus the name's length for a part of an id, and otherwise minus the number of
# entities that agree.
Rank = tuple[int, int]

# The rank of an observation that is found by its number or by its position.
RANK_BY_NUMBER: Rank = (_EXACT, 0)

# The entities that need not agree. The person is what the tiers match, and desc differs between
# the forms of one scan.
_UNCOMPARED_ENTITIES = ("sub", "desc", "person")

# A visit or a run that is called by its position, such as tp2, and so may also be called 2.
_COUNTED_VISIT = re.compile(r"(?:ses|session|visit|tp|timepoint|time|wave|run|scan|[tvw])0*(\d+)")

# A word that more than this share of the ids have at one position names no person. It is a
# judgement that allows for a few sessions, runs or contrasts.
_MAX_SHARE_OF_PERSON = 0.25

# The most words in the name of a visit, as in ABCD's baseline_year_1_arm_1.
_MAX_VISIT_WORDS = 7

# The prefixes that SPM and CAT12 put before a file's name, such as s8, w, mwc1 or mwp1.
_TOOL_PREFIX = re.compile(r"(?:s\d*|[mrwua]|[cp]\d)+?")

# The most characters in such a prefix. It is a judgement that leaves room for one such as s12mwc1.
_MAX_PREFIX_LENGTH = 8

# The most words in a part of an id. It is a judgement that keeps the index of parts small.
_MAX_PART_WORDS = 4

# A prefix is cut off before a digit only if at least this many characters of the word remain. That
# is a judgement of what is long enough to be an id, and not the tail of a number.
_MIN_LENGTH_AFTER_PREFIX = 4

# The rows of the observations that go by each key.
_Index = dict[str, list[int]]

_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Names:
    """All that the observations may be called, with the means to find them by it.

    Attributes
    ----------
    ids
        The id of each observation.
    paths
        The file of each observation, if each has its own. Otherwise it is empty.
    entities
        What a table's columns add to each id, such as the session. It may be empty.
    n_numbered
        If the ids are only positions in a stack or a table, the length of that stack or table
        before any observation was left out. Otherwise 0.
    """

    ids: Sequence[str]
    paths: Sequence[Path] = ()
    entities: Sequence[Mapping[str, str]] = ()
    n_numbered: int = 0

    def take(self, rows: Sequence[int]) -> "Names":
        """Return the names of only these observations, in this order."""
        return replace(
            self,
            ids=_take(self.ids, rows),
            paths=_take(self.paths, rows),
            entities=_take(self.entities, rows),
        )

    def find(
        self, name: str, entities: Mapping[str, str] | None = None, as_spelt: bool = False
    ) -> dict[int, Rank]:
        """Return the row of every observation that the name fits, with how closely it fits.

        ``entities`` come from the other cells of the name's row in a table, such as its session.
        With ``as_spelt``, the name's zeros and capitals count, and the last tier is not tried.
        """
        name = unguarded(name)
        if name not in self._by_id:
            name = without_point(name)
        if self.n_numbered:
            return dict.fromkeys(self._by_id.get(name, ()), RANK_BY_NUMBER)

        stem = without_ending(name.replace("\\", "/"))
        name_entities = entities_in(stem) | dict(entities or {})
        person = name_entities.get("sub", stem)

        ranks: dict[int, Rank] = {}

        def add(tier: int, rows: Iterable[int]) -> None:
            """Rank those of the rows that have no rank yet, and that no entity contradicts."""
            for row in rows:
                if row in ranks:
                    continue
                answers = [self.has_value(row, stem, *entity) for entity in name_entities.items()]
                if False not in answers:
                    ranks[row] = (tier, -(len(stem) if tier == _PART else answers.count(True)))

        for tier, rows in self._candidates(name, stem, person).items():
            add(tier, rows)
        if not ranks:
            add(_LOOSE, self._find_loosely([person, stem]))
        if not ranks and not as_spelt:
            add(RESPELT, self._find_respelt([person, stem]))
        return ranks

    def closest(
        self, name: str, entities: Mapping[str, str] | None = None, as_spelt: bool = False
    ) -> list[int]:
        """Return the rows of the observations that the name fits in its closest tier.

        So an id names that one scan, and a person's label names all of that person's scans.
        """
        ranks = self.find(name, entities, as_spelt) if name else {}
        closest_tier = min((tier for tier, _ in ranks.values()), default=_EXACT)
        return sorted(row for row, (tier, _) in ranks.items() if tier == closest_tier)

    @cached_property
    def people(self) -> list[str]:
        """The person of each observation, as far as its id or its row of a table says."""
        return [
            entities.get("person") or person
            for person, entities in zip(people_of(self.ids), self.entities_by_row(), strict=True)
        ]

    def entities_by_row(self) -> Sequence[Mapping[str, str]]:
        """Return `entities`, or an empty mapping for each observation if there are none."""
        return self.entities or [{}] * len(self.ids)

    def has_value(self, row: int, name: str, key: str, value: str) -> bool | None:
        """Return whether an observation is of this session, run or task, or None if unknown.

        Where it lacks the entity ``key``, the words of its id may tell, as tp2 does in P03_tp2.
        Those that belong to the ``name`` by which it was found tell nothing.
        """
        if key in _UNCOMPARED_ENTITIES:
            return None
        value = _normalised_value(value)
        known = self._all_entities[row]
        if key in known:
            return _is_same_value(value, _normalised_value(known[key]))

        if value in self._phrases[row]:
            return True
        visits = self.visits_beside(row, name, key)
        if any(_is_same_value(value, visit) for visit in visits):
            return True
        is_another_visit = any(_are_counted_alike(value, visit) for visit in visits)
        is_whole_id = name == self.ids[row]
        if is_another_visit or (value in self._all_phrases and not is_whole_id):
            return False
        return None

    def visits_beside(self, row: int, name: str, key: str) -> list[str]:
        """Return the words of an id, beyond ``name``, that may give its ses or its run."""
        if key not in ("ses", "run"):
            return []
        visits = [
            _normalised_value(visit)
            for visit in self._visits[row]
            if visit not in name and visit.lower().startswith("run") == (key == "run")
        ]
        # A small number after the person's label counts their scans, as in s01_2.
        _, _, rest = self.ids[row].partition(name)
        number = re.match(r"[-_](\d{1,2})(?![^\W_])", rest)
        return visits or ([_normalised_value(number[1])] if number else [])

    def _candidates(self, name: str, stem: str, person: str) -> dict[int, list[int]]:
        """Return the rows that a name may mean in each tier but the loosest, whatever the entities.

        ``stem`` is the name with forward slashes and without a file's ending. ``person`` is its
        sub label, or the stem if it has none.
        """
        parts = stem.split("/")
        tails = ["/".join(parts[-depth:]) for depth in self._tail_depths]
        time_point = stem.partition(".long.")[0]
        folders = parts[:-1]  # one of them may be named after an observation
        return {
            _EXACT: _look_up(self._by_id, [name, *tails]),
            _TIME_POINT: _look_up(self._by_time_point, [time_point]),
            _PERSON: _look_up(self._by_person, [person]),
            _PART: _look_up(self._by_part, [stem]) + _look_up(self._by_id, folders),
        }

    def _find_loosely(self, labels: Sequence[str]) -> list[int]:
        """Return the rows for the first label that is known apart from its punctuation.

        BIDS forbids punctuation, so NDAR_INV01 becomes sub-NDARINV01. Only one known spelling may
        fit. If both spellings have punctuation, it must part the digits alike: 1_12 is not 11_2.
        """
        for prefixed_label in labels:
            label = prefixed_label.removeprefix("sub-")
            spellings = self._spellings.get(_without_punctuation(label), {})
            if len(spellings) != 1:
                continue
            spelling, rows = next(iter(spellings.items()))
            same_numbers = re.findall(r"\d+", spelling) == re.findall(r"\d+", label)
            if same_numbers or spelling.isalnum() or label.isalnum():
                return rows
        return []

    def _find_respelt(self, labels: Sequence[str]) -> list[int]:
        """Return the rows for the first label that is known apart from its zeros and capitals.

        Only one known spelling may fit, since 7 and 07 are two people where both occur.
        """
        for label in labels:
            spellings = self._plain_spellings.get(plain_label(label), {})
            if len(spellings) == 1:
                return next(iter(spellings.values()))
        return []

    @cached_property
    def _visits(self) -> list[list[str]]:
        """The labels of visits in each id, other than its entities."""
        visits = visits_in([without_entities(id_, keep="sub") for id_ in self.ids])
        # T1 or T2 without any other label is a contrast, and no time point.
        is_a_contrast = set().union(*visits) in ({"T1"}, {"T2"})
        return [[] for _ in visits] if is_a_contrast else visits

    @cached_property
    def _phrases(self) -> list[set[str]]:
        """The runs of words in each id that may name a visit or a task, made ready to compare."""
        phrases = []
        for id_ in self.ids:
            words = WORD.findall(without_entities(id_))
            runs = {
                _normalised_value("".join(words[start : start + length]))
                for start in range(len(words))
                for length in range(1, min(_MAX_VISIT_WORDS, len(words) - start) + 1)
            }
            phrases.append({run for run in runs if not run.isdecimal()})
        return phrases

    @cached_property
    def _all_phrases(self) -> set[str]:
        return set().union(*self._phrases)

    @cached_property
    def _all_entities(self) -> list[dict[str, str]]:
        """The entities of each observation, both from its id and from its row of a table."""
        return [
            entities_in(id_) | dict(entities)
            for id_, entities in zip(self.ids, self.entities_by_row(), strict=True)
        ]

    @cached_property
    def _tails(self) -> list[str]:
        """The end of each observation's path: as much of it as is needed to tell the files apart.

        A tail is the file's name without its ending. If the id starts with a folder, the tail
        starts with that folder too.
        """
        tails = []
        for id_, path in zip(self.ids, self.paths, strict=False):  # there may be no paths
            parts = without_ending(path.as_posix()).split("/")
            folders_upwards = list(reversed(parts[:-1]))
            first_folder = id_.split("/")[0]
            n_folders = 0
            if "/" in id_ and first_folder in folders_upwards:
                n_folders = folders_upwards.index(first_folder) + 1
            tails.append("/".join(parts[-(n_folders + 1) :]))
        return tails

    @cached_property
    def _tail_depths(self) -> set[int]:
        """The numbers of parts that the tails have, to which a user's path is cut for comparing."""
        return {tail.count("/") + 1 for tail in self._tails} or {1}

    @cached_property
    def _by_id(self) -> _Index:
        return _build_index([*enumerate(self.ids), *enumerate(self._tails)])

    @cached_property
    def _by_time_point(self) -> _Index:
        """The index of time points. FreeSurfer calls a longitudinal scan TIMEPOINT.long.BASE."""
        return _build_index(enumerate(id_.partition(".long.")[0] for id_ in self.ids))

    @cached_property
    def _by_person(self) -> _Index:
        """The index of sub labels. An id without such a label stands for its person."""
        labels = [
            entities.get("sub", id_)
            for id_, entities in zip(self.ids, self._all_entities, strict=True)
        ]
        return _build_index(enumerate(labels))

    @cached_property
    def _by_part(self) -> _Index:
        """The index of the parts of each id that may name its person.

        These are its first folder and its entry in `people`. If the id has no sub label, any run
        of its words may name the person too.
        """
        pairs = [(row, id_.split("/")[0]) for row, id_ in enumerate(self.ids)]
        pairs += enumerate(self.people)
        for row, (id_, entities) in enumerate(zip(self.ids, self._all_entities, strict=True)):
            if "sub" not in entities:
                pairs += [(row, part) for part in _parts_of(id_)]
        return _build_index(pairs)

    @cached_property
    def _spellings(self) -> dict[str, _Index]:
        """The index of the spellings of each label, by that label without its punctuation."""
        spellings: dict[str, _Index] = defaultdict(lambda: defaultdict(list))
        for row, (id_, entities) in enumerate(zip(self.ids, self._all_entities, strict=True)):
            for label in {entities.get("sub", id_), id_.removeprefix("sub-"), id_.split("/")[0]}:
                spellings[_without_punctuation(label)][label].append(row)
        return dict(spellings)  # the lambda could not be pickled

    @cached_property
    def _plain_spellings(self) -> dict[str, _Index]:
        """The index of the spellings of each label, by its `plain_label`."""
        pairs = list(enumerate(self.people))
        for spellings in self._spellings.values():
            for label, rows in spellings.items():
                pairs += [(row, label) for row in rows]

        # Not any number in an id will do, or 1 would find every con_0001.
        for row, start in enumerate(_up_to_person(self.ids)):
            if "sub" not in self._all_entities[row]:
                pairs += [(row, part) for part in _parts_of(start) if start.endswith(part)]

        plain: dict[str, _Index] = defaultdict(dict)
        spelt_pairs = ((row, without_subject_prefix(label)) for row, label in pairs)
        for spelling, rows in _build_index(spelt_pairs).items():
            plain[plain_label(spelling)][spelling] = rows
        return plain


def _up_to_person(ids: Sequence[str]) -> list[str]:
    """Return each id up to its first word with a digit that few others share, or else ""."""
    words_by_row = [list(enumerate(WORD.finditer(id_))) for id_ in ids]
    counts = Counter((position, word[0]) for words in words_by_row for position, word in words)
    max_count = max(_MAX_SHARE_OF_PERSON * len(ids), 1)

    starts = []
    for id_, words in zip(ids, words_by_row, strict=True):
        ends = [
            word.end()
            for position, word in words
            if has_digit(word[0]) and counts[position, word[0]] <= max_count
        ]
        starts.append(id_[: ends[0]] if ends else "")
    return starts


def _take(items: Sequence[_Item], rows: Sequence[int]) -> Sequence[_Item]:
    """Return the items at these rows. An empty sequence, which means "not known", stays empty."""
    return [items[row] for row in rows] if items else ()


def _build_index(pairs: Iterable[tuple[int, str]]) -> _Index:
    """Return the rows of each key, from (row, key) pairs. A repeated pair counts once."""
    index = defaultdict(list)
    for row, key in dict.fromkeys(pairs):
        index[key].append(row)
    return dict(index)


def _look_up(index: _Index, keys: Iterable[str]) -> list[int]:
    """Return the rows that go by any of the keys."""
    rows: list[int] = []
    for key in keys:
        rows += index.get(key, ())
    return rows


def _without_punctuation(text: str) -> str:
    return "".join(WORD.findall(text))


def _normalised_value(value: str) -> str:
    """Return an entity's value without punctuation, capitals or leading zeros, for comparing.

    ABCD's baseline_year_1_arm_1 is then ses-baselineYear1Arm1, and run 01 is run 1.
    """
    text = _without_punctuation(without_point(value)).lower()
    return re.sub(r"(?<!\d)0+(?=\d)", "", text)


def _is_same_value(first: str, second: str) -> bool:
    """Return whether two normalised values are equal, or are one visit's name and its number."""
    return first == second or _number_of(first) == second or _number_of(second) == first


def _number_of(visit: str) -> str | None:
    match = _COUNTED_VISIT.fullmatch(visit)
    return match[1] if match else None


def _are_counted_alike(first: str, second: str) -> bool:
    """Return whether two normalised values are of one series, as tp1 is with tp2 and with 2."""
    forms = {re.sub(r"\d+", "0", value) for value in (first, second)}
    return len(forms) == 1 or ("0" in forms and bool(_number_of(first) or _number_of(second)))


def _parts_of(id_: str) -> Iterator[str]:
    """Yield the parts of an id that could be a person's label: runs of words that hold a digit.

    A run that begins the name of a file or a folder is also yielded without any tool's prefix.
    """
    words = list(WORD.finditer(id_))
    for position, first_word in enumerate(words):
        offset = first_word.start()
        starts = [offset]
        if offset == 0 or id_[offset - 1] == "/":
            starts += [offset + length for length in _prefix_lengths(first_word[0])]

        for start in starts:
            for last_word in words[position : position + _MAX_PART_WORDS]:
                part = id_[start : last_word.end()]
                # A lone digit is a visit or a run more often than a person.
                if len(part) > 1 and has_digit(part):
                    yield part


def _prefix_lengths(word: str) -> Iterator[int]:
    """Yield the length of each start of the word that could be a prefix of SPM or CAT12."""
    for length in range(1, min(_MAX_PREFIX_LENGTH, len(word) - 1) + 1):
        rest = word[length:]
        # A short number must stay whole and keep its letter: ws12 is s12, and neither 12 nor 2.
        may_be_label = rest[0].isalpha() or len(rest) >= _MIN_LENGTH_AFTER_PREFIX
        if may_be_label and _TOOL_PREFIX.fullmatch(word[:length]):
            yield length
