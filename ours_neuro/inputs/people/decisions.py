"""Read lists of scans to leave out, and raters' decisions.

A file is either a bare list of names, or a table with a column of ids and perhaps one of decisions.
Such files remove data, so they are read strictly: a word or a column whose meaning is in doubt
stops the command. An unknown id does not, since one list often serves several analyses.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import chain
from pathlib import Path

from ours_neuro.errors import DataError, listed
from ours_neuro.files import require_file
from ours_neuro.inputs.bids.acquisitions import is_anatomy, is_run
from ours_neuro.inputs.bids.names import REPEAT_ENTITIES
from ours_neuro.inputs.delimited import MISSING, Delimited, Row, read_delimited
from ours_neuro.inputs.people import ids
from ours_neuro.inputs.people.labels import spelt_in_two_ways
from ours_neuro.inputs.people.matching import Names
from ours_neuro.inputs.tables.sheets import Sheet
from ours_neuro.inputs.text import unguarded

# The three choices, as the report exports them.
KEEP = "keep"
EXCLUDE = "exclude"
UNSURE = "unsure"

# The most lines, and the most names, in one file. That is more scans than any study has rated, and
# takes some seconds to look up.
MAX_NAMES = 200_000

# The lines of a file are counted in blocks of so many bytes, which bounds the memory.
_BLOCK_BYTES = 2**20

# The words that people write for each choice.
_KEEP_WORDS = "keep kept include included pass passed ok okay good accept accepted usable regular"
_EXCLUDE_WORDS = (
    "exclude excluded drop dropped remove removed fail failed bad reject rejected unusable"
)
_UNSURE_WORDS = "unsure maybe uncertain doubtful"
_CHOICES_BY_WORD = {
    **dict.fromkeys(_KEEP_WORDS.split(), KEEP),
    **dict.fromkeys(_EXCLUDE_WORDS.split(), EXCLUDE),
    **dict.fromkeys(_UNSURE_WORDS.split(), UNSURE),
}
_NO_DECISION = MISSING | {"undecided"}

# These answers get their meaning from the heading above them, such as "exclude" or "usable".
_YES = {"yes", "y", "true", "1", "1.0", "x"}
_NO = {"no", "n", "false", "0", "0.0"}

# With one of these words, a heading such as not_usable or n_excluded asks some other question.
_NEGATING_OR_COUNTING_WORDS = {"not", "no", "n", "num", "count"}

# A heading with one of these words suggests a judgement of quality.
_JUDGEMENT_WORDS = {
    "decision",
    "qc",
    "qa",
    "rating",
    "rater",
    "status",
    "verdict",
    "quality",
    "grade",
}

# The headings of a column of notes. If a table has several, the earliest here is used.
_NOTE_HEADINGS = ("note", "notes", "reason", "reasons", "comment", "comments")

# The headings that are expected beside a decision: those of notes and of the report's export.
_EXPECTED_HEADINGS = (*_NOTE_HEADINGS, "rater", "category", "score", "diagnosis")

_CURE_FOR_RATINGS = " For ratings on another scale, `review` takes --poor-if, as in 'score>=3'."

# An entity that narrows a person to some of their scans, such as ses-1 or task-rest.
_SCAN_ENTITY = re.compile(rf"({'|'.join(REPEAT_ENTITIES[1:])}|task)-[^\W_]+")


@dataclass(frozen=True)
class Decision:
    """What a file says about one name.

    Attributes
    ----------
    name
        The id or label, as the file has it.
    line
        The number of its line in the file.
    choice
        `KEEP`, `EXCLUDE`, `UNSURE`, or "" if nothing was decided.
    rows
        The observations that the name means. There are none if the name is unknown.
    note, rater
        The cells of the columns with those headings, or "".
    diagnosis
        The diagnosis that the report gave when the scan was rated, or "".
    scan
        What the row's other cells add to the name, such as "ses 2", or "".
    """

    name: str
    line: int
    choice: str
    rows: list[int]
    note: str = ""
    rater: str = ""
    diagnosis: str = ""
    scan: str = ""


@dataclass(frozen=True)
class Decisions:
    """The entries of one file of decisions, in its order, with any warnings from reading it.

    If the file held ratings, ``poor_if`` is the limit by which they became decisions.
    """

    path: Path
    entries: list[Decision]
    warnings: list[str] = field(default_factory=list)
    poor_if: str = ""

    @property
    def unknown(self) -> list[str]:
        """The names that have a decision but fit no observation."""
        names = (
            f"{entry.name} ({entry.scan})" if entry.scan else entry.name
            for entry in self.entries
            if entry.choice and not entry.rows
        )
        return list(dict.fromkeys(names))

    def by_row(self) -> dict[int, Decision]:
        """Return the decision that holds for each observation that has one, sorted by row.

        The entry that names the fewest observations wins, so a decision about one scan overrules
        one about all of a person's scans. It is an error if two equally narrow entries disagree.
        """
        decisions: dict[int, Decision] = {}
        for entry in sorted(self.entries, key=lambda entry: len(entry.rows)):
            if not entry.choice:
                continue
            for row in entry.rows:
                winner = decisions.setdefault(row, entry)
                if winner.choice != entry.choice and len(winner.rows) == len(entry.rows):
                    raise DataError(
                        f"{self.path}: line {entry.line} contradicts line {winner.line}. Keep one "
                        "of them."
                    )
        return dict(sorted(decisions.items()))

    def excluded(self) -> dict[int, Decision]:
        """Return the decisions of `by_row` that exclude their observation."""
        return {row: entry for row, entry in self.by_row().items() if entry.choice == EXCLUDE}


def read_decisions(path: Path, observations: Names, default_choice: str = "") -> Decisions:
    """Read a list of names or a table of decisions, and find the observations that it names.

    ``default_choice`` is the choice for every name if the file has no column of decisions. Without
    it, such a file is an error. An empty file holds no decisions.
    """
    if path.is_file() and not path.stat().st_size:
        return Decisions(path, [])

    text, reader = _open_list(path, observations)
    if not reader.header and default_choice and reader.is_a_list_of_names():
        entries = list(reader.read_as_list(default_choice))
        warnings: list[str] = []
    else:
        entries, warnings = reader.read_as_table(default_choice)
    return Decisions(
        path, list(_within_their_sort(entries, observations)), text.warnings + warnings
    )


def _within_their_sort(entries: list[Decision], observations: Names) -> Iterator[Decision]:
    """Yield the entries without the scans of another sort, which only share their person.

    So one list can serve a study's anatomy and its runs. A decision on a run says nothing of the
    anatomy. The exclusion of the anatomy does hold for the runs, but its approval does not.
    """
    for entry in entries:
        rows = entry.rows
        if is_run(entry.name):
            rows = [row for row in rows if not is_anatomy(observations.ids[row])]
        elif is_anatomy(entry.name) and entry.choice != EXCLUDE:
            rows = [row for row in rows if not is_run(observations.ids[row])]
        if rows or not entry.rows:  # a name that fits nobody stays, so that it is warned of
            yield replace(entry, rows=rows)


def read_named_rows(path: Path, observations: Names) -> tuple[Sheet, list[Decision]]:
    """Return a table as a sheet, and an entry without a choice for whom each of its rows names."""
    text, reader = _open_list(path, observations)
    if not reader.header or not reader.rows:
        raise DataError(f"{path}: no rows of data under a header. Check the file.")

    padding = [""] * len(reader.header)
    rows = [(line, (cells + padding)[: len(padding)]) for line, cells in reader.rows]
    sheet = Sheet(
        path, reader.header, iter(rows), decimal_comma=text.delimiter != ",", warnings=text.warnings
    )
    return sheet, reader.read_names()


def _open_list(path: Path, observations: Names) -> tuple[Delimited, "_DecisionReader"]:
    """Return a file's text and the reader of its rows, unless it is too long."""
    require_file(path)
    if path.suffix.lower() != ".xlsx":  # whose bytes are no lines
        _require_few_lines(path)

    text = read_delimited(path)
    all_rows = list(_rows_of(text, observations))
    _require_few_names(path, max([len(all_rows), *(len(cells) for _, cells in all_rows)]))
    header, rows = _split_header(all_rows, observations)
    if not header:
        _require_few_names(path, sum(len(cells) for _, cells in rows))
    return text, _DecisionReader(path, header, rows, observations)


def _require_few_lines(path: Path) -> None:
    """Refuse a file of too many lines, without reading more of it than shows that."""
    n_lines = 0
    with path.open("rb") as file:
        for block in iter(partial(file.read, _BLOCK_BYTES), b""):
            n_lines += max(block.count(b"\n"), block.count(b"\r"))
            _require_few_names(path, n_lines)


def _require_few_names(path: Path, n_names: int) -> None:
    if n_names > MAX_NAMES:
        raise DataError(
            f"{path}: it has more than {MAX_NAMES:,} lines or names, which is the limit. Keep only "
            "those of this study."
        )


def _rows_of(text: Delimited, observations: Names) -> Iterator[Row]:
    """Yield the rows of a file, without its comments.

    An id may hold a comma or a blank, so a line that is exactly an id or a path stays one cell. An
    id may also start with "#", and its line is then no comment.
    """
    known_ids = set(observations.ids)
    known_paths = set(observations.paths)
    uncommented = set(text.without_comments().lines)
    for line_number, line in text.lines:
        name = line.strip()
        is_one_name = name in known_ids or ("/" in line and Path(name) in known_paths)
        cells = [name] if is_one_name else text.cells(line)
        if (line_number, line) in uncommented or cells[0] in known_ids:
            yield line_number, cells


def _split_header(rows: list[Row], observations: Names) -> tuple[list[str], list[Row]]:
    """Return a file's header, which is empty if it has none, and the rows of data.

    The header lies below any title, and above the first row that names an observation. Repeats of
    it among the data, as in files that were concatenated, are dropped.
    """
    width = max((len(cells) for _, cells in rows), default=0)
    for position, (_, cells) in enumerate(rows):
        if any(map(observations.find, cells)):
            break

        has_known_heading = any(
            ids.named_like_ids(cell) or cell.lower() == "decision" for cell in cells
        )
        is_title = len(cells) < width or (cells[0] and not any(cells[1:]))
        may_be_unknown_id = any(map(str.isdigit, cells[0] or cells[-1]))
        is_last = position + 1 == len(rows)
        if has_known_heading or not (is_title or may_be_unknown_id or is_last):
            body = [(line, row) for line, row in rows[position + 1 :] if row != cells]
            return cells, body
    return [], rows


def _words_in(heading: str) -> set[str]:
    """Return the words of a heading in lower case. Both qc_pass and qcPass have two."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)
    return set(re.findall(r"[a-z]+", spaced.lower()))


def _id_pattern(name: str) -> str:
    """Return the name with each number replaced by 0, so that the ids of one study look alike."""
    return re.sub(r"\d+", "0", name)


def _remark(cells: list[str] | None, row: int) -> str:
    """Return a cell of a column such as the notes, or "" if it is n/a or there is no column."""
    if not cells or cells[row] == "n/a":
        return ""
    return unguarded(cells[row])


@dataclass(frozen=True)
class _DecisionReader:
    """Works out what the columns of a file of decisions mean, and reads its entries.

    Attributes
    ----------
    path
        The file, which messages name.
    header
        The headings. It is empty if the file has none.
    rows
        The rows of data, which may differ in length.
    observations
        The names of the observations.
    """

    path: Path
    header: list[str]
    rows: list[Row]
    observations: Names

    def is_a_list_of_names(self) -> bool:
        """Return whether every cell is a name, whether the lines have one name or several.

        The alternative is a table without a header, in which a name is followed by something else,
        such as a session, a count or a decision.
        """
        later_cells: list[str] = []
        for _, cells in self.rows:
            later_cells += filter(None, cells[1:])
        if any(map(_SCAN_ENTITY.fullmatch, later_cells)):
            return False

        if not later_cells:
            return True

        # A count beside a name may fit a numeric id by chance.
        if self._holds_only_integers(0) and not all(map(str.isdecimal, later_cells)):
            return False
        n_later_names = sum(
            bool(self.observations.find(cell)) for cell in later_cells if not cell.isdecimal()
        )
        if len(self.rows) == 1:
            _, cells = self.rows[0]
            pattern = _id_pattern(cells[0])
            return n_later_names > 0 or all(_id_pattern(cell) == pattern for cell in later_cells)
        return self._names_any_observation(0) and 2 * n_later_names >= len(later_cells)

    def read_as_list(self, choice: str) -> Iterator[Decision]:
        """Yield an entry with this choice for every cell of the file."""
        twins = spelt_in_two_ways(chain.from_iterable(cells for _, cells in self.rows))
        for line, cells in self.rows:
            entries = [
                Decision(unguarded(name), line, choice, self._rows_named(name, {}, line, twins))
                for name in cells
                if name
            ]
            is_one_line_of_words = len(self.rows) == 1 and len(entries) > 1
            if is_one_line_of_words and not any(entry.rows for entry in entries):
                raise DataError(
                    f"{self.path}: none of the {len(entries)} words on line {line} is an id such "
                    f"as {self.observations.ids[0]}. Give one id on each line."
                )
            yield from entries

    def read_as_table(self, default_choice: str) -> tuple[list[Decision], list[str]]:
        """Return an entry for each row, and a warning if some columns were not used.

        ``default_choice`` is the choice for every row if no column holds decisions.
        """
        if not self.rows:
            return [], []

        id_column, entity_columns = self._naming_columns
        naming_columns = {id_column, *entity_columns.values()}
        other_columns = [
            column
            for column in range(self._width)
            if column not in naming_columns and not self._counts_rows(column)
        ]

        decision_column = self._decision_column(other_columns)
        if decision_column is not None:
            choices = self._choices(decision_column)
            other_columns.remove(decision_column)
        elif default_choice:
            choices = [default_choice] * len(self.rows)
        else:
            raise DataError(
                f"{self.path}: no column holds decisions. Give a column decision with keep, "
                "exclude or unsure, as the report exports it." + _CURE_FOR_RATINGS
            )

        entries = self._entries(choices, other_columns)
        warnings = self._warn_of_unused(other_columns, has_decisions=decision_column is not None)
        return entries, warnings

    def read_names(self) -> list[Decision]:
        """Return an entry without a choice for each row."""
        return self._entries([""] * len(self.rows), other_columns=range(self._width))

    @cached_property
    def _naming_columns(self) -> tuple[int, dict[str, int]]:
        """The column of ids, and the columns that narrow a row to some scans by their entity."""
        id_column = self._id_column()
        entity_columns = self._entity_columns().items()
        return id_column, {key: column for key, column in entity_columns if column != id_column}

    def _entries(self, choices: list[str], other_columns: Sequence[int]) -> list[Decision]:
        """Return the entry of each row, with any note, rater and diagnosis in the other columns."""
        by_heading = {
            self._heading(column).lower(): self._cells(column) for column in other_columns
        }
        notes = next((by_heading[name] for name in _NOTE_HEADINGS if name in by_heading), None)
        padding = [""] * self._width
        id_column, entity_columns = self._naming_columns
        twins = spelt_in_two_ways(self._cells(id_column))

        entries = []
        for row, (line, cells) in enumerate(self.rows):
            padded_cells = cells + padding
            name = padded_cells[id_column]
            if not name and choices[row]:
                raise DataError(f"{self.path}: line {line} has no id. Add one, or remove the line.")
            entities = ids.entities_of(entity_columns, padded_cells)
            entries.append(
                Decision(
                    name=unguarded(name),
                    line=line,
                    choice=choices[row],
                    rows=self._rows_named(name, entities, line, twins),
                    note=_remark(notes, row),
                    rater=_remark(by_heading.get("rater"), row),
                    diagnosis=_remark(by_heading.get("diagnosis"), row),
                    scan=", ".join(f"{key} {value}" for key, value in entities.items()),
                )
            )
        return entries

    def _warn_of_unused(self, other_columns: list[int], has_decisions: bool) -> list[str]:
        """Return a warning that names those of the columns that are unexpected and not empty."""
        unused = [
            self._label(column)
            for column in other_columns
            if self._heading(column).lower() not in _EXPECTED_HEADINGS and any(self._cells(column))
        ]
        if not unused:
            return []
        effect = "" if has_decisions else ", so every row counts as an exclusion"
        return [f"These columns of {self.path.name} were not used{effect}: {listed(unused)}."]

    @cached_property
    def _width(self) -> int:
        return max([len(self.header), *(len(cells) for _, cells in self.rows)])

    def _cells(self, column: int) -> list[str]:
        """Return the cells of a column, with "" for a row that is too short to have one."""
        return [cells[column] if column < len(cells) else "" for _, cells in self.rows]

    def _heading(self, column: int) -> str:
        return self.header[column] if column < len(self.header) else ""

    def _label(self, column: int) -> str:
        """Return what a message calls the column: its heading, or else its number from 1."""
        return self._heading(column) or f"number {column + 1}"

    def _counts_rows(self, column: int) -> bool:
        return bool(self.header) and ids.counts_rows(self._heading(column), self._cells(column))

    def _names_any_observation(self, column: int) -> bool:
        return any(map(self.observations.find, self._cells(column)))

    def _holds_only_integers(self, column: int) -> bool:
        return all(cell.isdecimal() for cell in self._cells(column) if cell)

    def _id_column(self) -> int:
        """Return the index of the column of ids: the first candidate that names any observation.

        The candidates are the columns that are headed like ids, or else the first column, and then
        the columns of text. Other columns of numbers are none, as they may match ids by chance.
        """
        columns = [column for column in range(self._width) if not self._counts_rows(column)] or [0]
        candidates = [column for column in columns if ids.named_like_ids(self._heading(column))]
        if not candidates:
            candidates = columns[:1]
        usual_column = ids.id_position(self.header)
        candidates.sort(key=lambda column: column != usual_column)  # the usual one goes first
        text_columns = [column for column in columns if not self._holds_only_integers(column)]
        candidates += text_columns
        chosen = next(filter(self._names_any_observation, candidates), candidates[0])
        if chosen in text_columns or not text_columns:
            return chosen

        # Numbers that only count the rows give way to labels that name as many observations.
        best_text_column = max(text_columns, key=self._count_known_names)
        n_named_by_text = self._count_known_names(best_text_column)
        n_named_by_numbers = max(self._count_known_names(chosen), 1)
        return best_text_column if n_named_by_text >= n_named_by_numbers else chosen

    def _count_known_names(self, column: int) -> int:
        """Return how many cells name an observation, other than sentences that mention one."""
        cells = self._cells(column)
        return sum(" " not in cell and bool(self.observations.find(cell)) for cell in cells)

    def _entity_columns(self) -> dict[str, int]:
        """Return the indices of the columns that narrow a row to some scans, by their BIDS entity.

        A column is known by its heading, or by cells that all give one entity, as ses-1 and ses-2
        do. A column of dates is not taken for the session.
        """
        columns = {
            key: column
            for key, column in ids.entity_columns(self.header, visits=True).items()
            if "date" not in self._heading(column).lower()
        }
        for column in range(1, self._width):
            key = self._entity_in_cells(column)
            if key and column not in columns.values():
                columns.setdefault(key, column)
        return columns

    def _entity_in_cells(self, column: int) -> str | None:
        """Return the key of the entity that every filled cell of a column gives, or None."""
        matches = [_SCAN_ENTITY.fullmatch(cell) for cell in self._cells(column) if cell]
        keys = {match[1] if match else None for match in matches}
        return keys.pop() if len(keys) == 1 else None

    def _decision_column(self, columns: Sequence[int]) -> int | None:
        """Return which of these columns holds the decisions, or None if none of them may.

        A column that is headed "decision" wins. It is an error if several others are possible.
        """
        for column in columns:
            if self._heading(column).lower() == "decision":
                return column

        possible = [column for column in columns if self._may_hold_decisions(column)]
        not_notes = [
            column for column in possible if self._heading(column).lower() not in _NOTE_HEADINGS
        ]
        candidates = not_notes or possible
        if len(candidates) > 1:
            labels = [self._label(column) for column in candidates]
            raise DataError(
                f"{self.path}: the columns {listed(labels)} may each hold decisions. Call the one "
                "that counts decision."
            )
        return candidates[0] if candidates else None

    def _may_hold_decisions(self, column: int) -> bool:
        """Return whether a column may hold decisions, by its cells and its heading.

        This errs towards yes. If such a column were ignored, rows that are meant to stay would be
        excluded, whereas a column that is wrongly taken for decisions only stops the command.
        """
        heading = self._heading(column)
        values = {cell.lower() for cell in self._cells(column)}
        answers = values - _NO_DECISION
        if any(_CHOICES_BY_WORD.get(answer) in (KEEP, UNSURE) for answer in answers):
            return True
        if heading.lower() in _EXPECTED_HEADINGS or not answers:
            return False
        if answers <= _CHOICES_BY_WORD.keys():
            return True

        heading_words = _words_in(heading)
        choice_words = heading_words & _CHOICES_BY_WORD.keys()
        varies = len(values) > 1
        if answers <= _YES | _NO:
            return varies or bool(choice_words)

        suggests_judgement = bool(heading_words & _JUDGEMENT_WORDS)
        is_only_a_choice = bool(heading_words) and choice_words == heading_words
        return varies and (suggests_judgement or is_only_a_choice)

    def _choices(self, column: int) -> list[str]:
        """Return the choice of each row, or "" if it has none. An unknown word is an error."""
        meanings = _CHOICES_BY_WORD | _meanings_of_yes_and_no(self._heading(column))
        answers = [cell.lower() for cell in self._cells(column)]
        for (line, _), answer in zip(self.rows, answers, strict=True):
            if answer not in meanings and answer not in _NO_DECISION:
                raise DataError(
                    f"{self.path}: line {line} says {answer!r} in the column "
                    f"{self._label(column)}, which is no known decision. Write keep, exclude, "
                    "unsure or n/a; or list only the ids to leave out." + _CURE_FOR_RATINGS
                )
        return [meanings.get(answer, "") for answer in answers]

    def _rows_named(
        self, name: str, entities: dict[str, str], line: int, twins: set[str]
    ) -> list[int]:
        """Return the observations that a name means, together with the entities of its row.

        `Names` ignores an entity of which the ids say nothing. Here that would turn a decision
        about one session into one about any. So it is an error, unless the person has one scan and
        its id names no visit. ``twins`` are the file's names that must be taken as they are spelt.
        """
        observations = self.observations
        rows = observations.closest(name, entities, as_spelt=name in twins)
        for key, value in entities.items():
            if not rows or any(observations.has_value(row, name, key, value) for row in rows):
                continue
            if len(rows) > 1 or observations.visits_beside(rows[0], name, key):
                raise DataError(
                    f"{self.path}: line {line} names {key} {value} of {name}, but their ids "
                    f"do not tell it: {listed([observations.ids[row] for row in rows])}. "
                    "List those ids, or remove that column."
                )
        return rows


def _meanings_of_yes_and_no(heading: str) -> dict[str, str]:
    """Return the choices that yes and no mean under a heading such as "exclude" or "usable".

    The result is empty unless the heading clearly asks whether to keep, or whether to exclude.
    """
    words = _words_in(heading)
    if words & _NEGATING_OR_COUNTING_WORDS:
        return {}
    asked = {_CHOICES_BY_WORD[word] for word in words if word in _CHOICES_BY_WORD}
    if asked == {KEEP}:
        return dict.fromkeys(_YES, KEEP) | dict.fromkeys(_NO, EXCLUDE)
    if asked == {EXCLUDE}:
        return dict.fromkeys(_YES, EXCLUDE) | dict.fromkeys(_NO, KEEP)
    return {}
