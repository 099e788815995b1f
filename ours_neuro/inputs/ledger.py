"""How the inputs were read, and what became of every file and table row that was given.

A reader opens a `Ledger` with all its sources, and every step that drops one records why. Closing
the ledger fails if a source has gone without a reason, so no input is ever lost silently. The
closed list is part of the `Reading`, which the results keep.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

# The status of an input. These words are written to inputs.tsv and to the model file.
ANALYSED = "analysed"
EXCLUDED = "excluded"  # the user asked to leave it out
SKIPPED = "skipped"  # it could not be used


@dataclass(frozen=True)
class Input:
    """One entry of the ledger: a source, and what became of it.

    Attributes
    ----------
    source
        A file's path, followed by ``:LINE`` for a row of a table or ``[N]`` for a map of a stack.
    id
        The ids of the observations that the source feeds, with commas between them. It is empty
        if the source never became an observation.
    status
        `ANALYSED`, `EXCLUDED` or `SKIPPED`.
    reason
        Why the source was left out, if it was.
    """

    source: str
    id: str
    status: str
    reason: str = ""


@dataclass(frozen=True)
class Ledger:
    """The sources that a reader was given, and the reasons for those that were dropped so far.

    Attributes
    ----------
    sources
        Every source, in the order in which it was given.
    left_out
        An entry for each source that was excluded or skipped.
    """

    sources: tuple[str, ...] = ()
    left_out: tuple[Input, ...] = ()

    @classmethod
    def of(cls, sources: Iterable[str]) -> "Ledger":
        """Open a ledger with these sources. A source that is repeated counts once."""
        return cls(tuple(dict.fromkeys(sources)))

    @classmethod
    def of_skipped(cls, reasons: Iterable[tuple[object, str]]) -> "Ledger":
        """Return a ledger of sources that never became observations, from (source, why) pairs."""
        skipped = tuple(
            Input(source=str(source), id="", status=SKIPPED, reason=reason)
            for source, reason in reasons
        )
        return cls(sources=tuple(entry.source for entry in skipped), left_out=skipped)

    def __add__(self, other: "Ledger") -> "Ledger":
        return Ledger(self.sources + other.sources, self.left_out + other.left_out)

    def without(self, inputs: Iterable[Input]) -> "Ledger":
        """Return a ledger in which these inputs are also recorded as left out."""
        return Ledger(self.sources, (*self.left_out, *inputs))

    def closed(self, analysed: Iterable[tuple[str, str]]) -> list[Input]:
        """Return one entry for each source, in the order in which the sources were given.

        ``analysed`` pairs a source with the id of an observation that it feeds. This is the one
        place that checks that no source was lost, or appeared from nowhere, on the way.
        """
        ids_by_source = defaultdict(list)
        for source, id_ in dict.fromkeys(analysed):
            ids_by_source[source].append(id_)

        entries = {entry.source: entry for entry in self.left_out}
        # A person's row may feed several scans, and counts as analysed if any of them is.
        for source, ids in ids_by_source.items():
            entries[source] = Input(source, ", ".join(ids), ANALYSED)

        unaccounted = entries.keys() ^ set(self.sources)
        if unaccounted:
            raise AssertionError(
                f"{min(unaccounted)} is not accounted for. Please report this bug."
            )
        return [entries[source] for source in dict.fromkeys(self.sources)]


@dataclass(frozen=True)
class Reading:
    """The account of how a command read its inputs.

    Attributes
    ----------
    summary
        What was read, such as "48 time series of 419 parcels and 234 frames, of 26 people".
    inputs
        The entries of the closed ledger.
    choices
        How the inputs were interpreted, by the name of the flag that settles each choice. With
        these, ``apply`` and ``review`` read their inputs in the same way.
    details
        A sentence that only someone who checks the inputs closely needs, or "".
    """

    summary: str = ""
    inputs: list[Input] = field(default_factory=list)
    choices: dict[str, str] = field(default_factory=dict)
    details: str = ""

    def left_out(self, status: str) -> list[Input]:
        """Return the inputs that have this status, such as `EXCLUDED` or `SKIPPED`."""
        return [entry for entry in self.inputs if entry.status == status]

    def sentence(self, with_details: bool = False) -> str:
        """Return the line that tells the user what was read, and how much was left out."""
        counts = Counter(entry.status for entry in self.inputs)
        losses = [
            f"{counts[status]:,} {status}" for status in (EXCLUDED, SKIPPED) if counts[status]
        ]
        text = f"Read {self.summary}."
        if with_details and self.details:
            text += f" {self.details}"
        if losses:
            text += f" Of {len(self.inputs):,} files or rows that were given: {', '.join(losses)}."
        return text

    def record(self) -> dict[str, Any]:
        """Return the reading as the model file stores it. The keys must never change."""
        inputs = [[entry.source, entry.id, entry.status, entry.reason] for entry in self.inputs]
        return {
            "summary": self.summary,
            "inputs": inputs,
            "choices": self.choices,
            "details": self.details,
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Reading":
        """Return the reading that `record` turned into this dictionary."""
        return cls(
            summary=record["summary"],
            inputs=[Input(*fields) for fields in record["inputs"]],
            choices=record["choices"],
            details=record.get("details", ""),
        )


def paths_as_choice(paths: Iterable[Path]) -> str:
    """Return the files of a flag as one of a reading's choices, with a path on each line."""
    return "\n".join(str(path.absolute()) for path in paths)


def people_clause(people: Sequence[str]) -> str:
    """Return a clause for a summary, such as ", of 26 people", or "" if nobody has two scans.

    ``people`` holds the person of each observation.
    """
    n_people = len(set(people))
    if n_people == len(people):
        return ""
    noun = "person" if n_people == 1 else "people"
    return f", of {n_people:,} {noun}"
