"""Errors that a user can mend. Each names the file, the cause and the cure.

The exit codes are those of the BIDS execution draft.
"""

from collections.abc import Sequence


class OursNeuroError(Exception):
    """Base class; the command line prints the message and exits with ``exit_code``."""

    exit_code = 1


class NothingMatchedError(OursNeuroError):
    """The filters left no file to analyse."""

    exit_code = 18


class UsageError(OursNeuroError, ValueError):
    """An option is out of range, or options contradict each other."""

    exit_code = 64


class DataError(OursNeuroError, ValueError):
    """An input exists but cannot be used."""

    exit_code = 65


class MissingInputError(OursNeuroError, FileNotFoundError):
    """An input does not exist or may not be read."""

    exit_code = 66


class WorkersLostError(OursNeuroError):
    """The workers never came, or ended before their work did."""

    exit_code = 69


class CannotWriteError(OursNeuroError):
    """An output cannot be created."""

    exit_code = 73


class InputOutputError(OursNeuroError):
    """Reading or writing failed part-way, as on a full disk."""

    exit_code = 74


def listed(names: Sequence[str], most: int = 8) -> str:
    """Return the first few names for a message, as in "a, b, c and 5 more"."""
    text = ", ".join(names[:most])
    if len(names) > most:
        text += f" and {len(names) - most} more"
    return text
