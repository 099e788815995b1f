"""Tell a miscoded level from one that is merely rare."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import combinations

import numpy as np

_COMMON_FROM, _TIMES_RARER = 4, 4
_RARE, _RARE_IN_ANOTHER_CASE = 0.02, 0.1  # shares of the rows
_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?")


def slip_in(level: str, count: int, levels: Sequence[str], counts: np.ndarray) -> str:
    """What is wrong with a level, given the cohort's and their counts; "" if nothing shows."""
    least = max(_COMMON_FROM, _TIMES_RARER * count)
    common = [levels[n] for n in np.argsort(-counts) if counts[n] >= least][:50]
    if count <= _RARE_IN_ANOTHER_CASE * counts.sum():
        for other in common:
            if _bare(other) == _bare(level):
                return f"looks like another spelling of {other}"
    if not common or count > max(1, _RARE * counts.sum()):
        return ""
    is_number = {bool(_NUMBER.fullmatch(each)) for each in common}
    if len(common) > 1 and is_number == {not _NUMBER.fullmatch(level)} and count <= 2:
        return "is a word among numbers" if True in is_number else "is a number among words"
    # Where sound levels differ by one letter, as genotypes do, so may a rare one.
    if not any(_alike(*pair) for pair in combinations(common, 2)):
        for other in common:
            if _alike(level, other):
                return f"looks like a misspelling of {other}"
    return ""


def _bare(level: str) -> str:
    letters = unicodedata.normalize("NFKC", level).casefold()
    return re.sub(r"[\s_]+|(?<=[^\W\d])[.-](?=\w)|\.$", "", letters)


def _alike(first: str, second: str) -> bool:
    """One is the other's initial, or they are one slip of a finger apart."""
    short, long = sorted(map(_bare, (first, second)), key=len)
    if re.sub(r"[^\d+-]", "", short) != re.sub(r"[^\d+-]", "", long) or len(long) < 4:
        return False
    if len(short) == 1:
        return long.startswith(short)
    same = next(
        (n for n, (a, b) in enumerate(zip(short, long, strict=False)) if a != b), len(short)
    )
    short, long = short[same:], long[same:]
    swapped = short[:2] == long[1::-1] and short[2:] == long[2:]
    return short == long[1:] or short[1:] == long[1:] or swapped
