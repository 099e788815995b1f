"""The one way to find observations by what a user calls them.

Covariates, joined tables, ratings and lists of exclusions all use it. A name can fit an observation
in five ways, which are called tiers. From the closest to the loosest, the name is:

1. the observation's id, its file's name or its path;
2. the time point of a FreeSurfer ``.long.`` id;
3. the label of its person;
4. a part of its id, as ``0051`` is of ``smwc1_0051_T1``;
5. its person's label or its id with other punctuation, as ``NDAR_INV01`` is for ``sub-NDARINV01``.

In every tier, the name must not contradict the observation's BIDS entities, such as its session.
`row_matching` builds on this to match whole tables.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TypeVar

from ours_neuro.inputs.bids.names import entities_in
from ours_neuro.inputs.formats import without_ending
from ours_neuro.inputs.people.ids import person_in
from ours_neuro.inputs.text import unguarded

# The tiers, from the closest to the loosest.
_EXACT, _TIME_POINT, _PERSON, _PART, _LOOSE = range(5)

# How closely a name fits an observation: its tier, and then a tie-breaker. Lower is closer. The
# tie-breaker is minus the name's length for a part of an id, and otherwise minus the number of
# entities that agree.
Rank = tuple[int, int]

# The rank of an observation that is found by its number or by its position.
RANK_BY_NUMBER: Rank = (_EXACT, 0)

# The entities that need not agree. The person is what the tiers match, and desc differs between
# the forms of one scan.
_UNCOMPARED_ENTITIES = ("sub", "desc", "person")

# A run of letters and digits.
_WORD = re.compile(r"[^\W_]+")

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

    def find(self, name: str, entities: Mapping[str, str] | None = None) -> dict[int, Rank]:
        """Return the row of every observation that the name fits, with how closely it fits.

        ``entities`` come from the other cells of the name's row in a table, such as its session.
        """
        name = unguarded(name)
        if self.n_numbered:
            return dict.fromkeys(self._by_id.get(name, ()), RANK_BY_NUMBER)

        stem = without_ending(name.replace("\\", "/"))
        name_entities = entities_in(stem) | dict(entities or {})
        person = name_entities.get("sub", stem)

        ranks: dict[int, Rank] = {}
        for tier, rows in self._candidates(name, stem, person).items():
            for row in rows:
                if row in ranks:
                    continue
                n_agreeing = self._count_agreeing(row, name_entities)
                if n_agreeing is not None:
                    specificity = len(stem) if tier == _PART else n_agreeing
                    ranks[row] = (tier, -specificity)

        if not ranks:
            for row in self._find_loosely([person, stem]):
                n_agreeing = self._count_agreeing(row, name_entities)
                if n_agreeing is not None:
                    ranks[row] = (_LOOSE, -n_agreeing)
        return ranks

    def closest(self, name: str, entities: Mapping[str, str] | None = None) -> list[int]:
        """Return the rows of the observations that the name fits in its closest tier.

        So an id names that one scan, and a person's label names all of that person's scans.
        """
        ranks = self.find(name, entities) if name else {}
        closest_tier = min((tier for tier, _ in ranks.values()), default=_EXACT)
        return sorted(row for row, (tier, _) in ranks.items() if tier == closest_tier)

    @cached_property
    def people(self) -> list[str]:
        """The person of each observation, as far as its id or its row of a table says."""
        return [
            entities.get("person") or person_in(id_)
            for id_, entities in zip(self.ids, self.entities_by_row(), strict=True)
        ]

    def entities_by_row(self) -> Sequence[Mapping[str, str]]:
        """Return `entities`, or an empty mapping for each observation if there are none."""
        return self.entities or [{}] * len(self.ids)

    def has_entity(self, row: int, key: str) -> bool:
        """Return whether an observation's id, or its row of a table, gives this entity."""
        return key in self._all_entities[row]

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

    def _count_agreeing(self, row: int, entities: Mapping[str, str]) -> int | None:
        """Return how many of the entities an observation shares, or None if it contradicts one."""
        known = self._all_entities[row]
        shared = [key for key in entities if key in known and key not in _UNCOMPARED_ENTITIES]
        if all(_normalised_value(entities[key]) == _normalised_value(known[key]) for key in shared):
            return len(shared)
        return None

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
    return "".join(_WORD.findall(text))


def _normalised_value(value: str) -> str:
    """Return an entity's value without punctuation, capitals or leading zeros, for comparing.

    ABCD's baseline_year_1_arm_1 is then ses-baselineYear1Arm1, and run 01 is run 1.
    """
    return _without_punctuation(value).lower().lstrip("0")


def _parts_of(id_: str) -> Iterator[str]:
    """Yield the parts of an id that could be a person's label: runs of words that hold a digit.

    A run that begins the name of a file or a folder is also yielded without any tool's prefix.
    """
    words = list(_WORD.finditer(id_))
    for position, first_word in enumerate(words):
        offset = first_word.start()
        starts = [offset]
        if offset == 0 or id_[offset - 1] == "/":
            starts += [offset + length for length in _prefix_lengths(first_word[0])]

        for start in starts:
            for last_word in words[position : position + _MAX_PART_WORDS]:
                part = id_[start : last_word.end()]
                # A lone digit is a visit or a run more often than a person.
                if len(part) > 1 and any(map(str.isdigit, part)):
                    yield part


def _prefix_lengths(word: str) -> Iterator[int]:
    """Yield the length of each start of the word that could be a prefix of SPM or CAT12."""
    for length in range(1, min(_MAX_PREFIX_LENGTH, len(word) - 1) + 1):
        rest = word[length:]
        # A short number must stay whole and keep its letter: ws12 is s12, and neither 12 nor 2.
        may_be_label = rest[0].isalpha() or len(rest) >= _MIN_LENGTH_AFTER_PREFIX
        if may_be_label and _TOOL_PREFIX.fullmatch(word[:length]):
            yield length
