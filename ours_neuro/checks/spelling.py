"""Tell a miscoded level from one that is merely rare.

A level is suspect only if a far commoner level shows what was meant: the same word in another
case, a word that is one typing error away, or a number where the level is a word. The thresholds
are judgements that lean towards silence, since a miscoded level makes its row an outlier.
"""

import re
import unicodedata
from collections.abc import Sequence
from itertools import combinations

import numpy as np

# A level shows what was meant only if at least so many rows have it.
_COMMON_FROM = 4
# It must also be so many times as common as the suspect.
_TIMES_AS_COMMON = 4
# Only so many of the commonest levels are tried, since every pair of them is compared.
_MOST_COMMON_LEVELS = 50
# The share of the rows up to which a level may be a typing error. A single row always may.
_MISSPELT_UP_TO_SHARE = 0.02
# Another case or punctuation is stronger evidence, so it counts up to this larger share.
_RESPELT_UP_TO_SHARE = 0.1
# A word among numbers, or the reverse, is a slip in up to so many rows. In more, it may be a code.
_WRONG_TYPE_UP_TO_ROWS = 2
# Words with fewer characters than this are too often one character apart by design.
_SHORTEST_MISSPELT_WORD = 4

_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?")
# Spaces and underscores, a dot or a hyphen after a letter within a word, and a final dot.
_PUNCTUATION = re.compile(r"[\s_]+|(?<=[^\W\d])[.-](?=\w)|\.$")
_NO_DIGIT_OR_SIGN = re.compile(r"[^\d+-]")


def slip_in(level: str, n_rows: int, levels: Sequence[str], counts: np.ndarray) -> str:
    """Return how a level looks miscoded, as the end of a sentence, or "" if it does not.

    ``n_rows`` of the cohort have this level. ``levels`` are all the column's levels, and ``counts``
    says how many rows have each.
    """
    least_count = max(_COMMON_FROM, _TIMES_AS_COMMON * n_rows)
    common = [levels[code] for code in np.argsort(-counts) if counts[code] >= least_count]
    common = common[:_MOST_COMMON_LEVELS]
    n_total = counts.sum()

    if n_rows <= _RESPELT_UP_TO_SHARE * n_total:
        for other in common:
            if _normalise(other) == _normalise(level):
                return f"looks like another spelling of {other}"

    if not common or n_rows > max(1, _MISSPELT_UP_TO_SHARE * n_total):
        return ""

    if len(common) > 1 and n_rows <= _WRONG_TYPE_UP_TO_ROWS:
        is_number = _is_number(level)
        if all(_is_number(other) != is_number for other in common):
            return "is a number among words" if is_number else "is a word among numbers"

    # Where sound levels differ by one letter, as genotypes do, so may a rare one.
    if any(_are_alike(first, second) for first, second in combinations(common, 2)):
        return ""
    for other in common:
        if _are_alike(level, other):
            return f"looks like a misspelling of {other}"
    return ""


def _is_number(level: str) -> bool:
    return _NUMBER.fullmatch(level) is not None


def _normalise(level: str) -> str:
    """Return the level without its case, its spaces and the punctuation that means nothing."""
    letters = unicodedata.normalize("NFKC", level).casefold()
    return _PUNCTUATION.sub("", letters)


def _are_alike(first: str, second: str) -> bool:
    """Return whether one level is the other's initial, or they are one typing error apart.

    Levels whose digits or signs differ, such as "visit1" and "visit2", are never alike.

    Two levels that both have fewer than four characters are never alike.
    """
    shorter, longer = sorted([_normalise(first), _normalise(second)], key=len)
    if _NO_DIGIT_OR_SIGN.sub("", shorter) != _NO_DIGIT_OR_SIGN.sub("", longer):
        return False
    if len(longer) < _SHORTEST_MISSPELT_WORD:
        return False
    if len(shorter) == 1:
        return longer.startswith(shorter)
    return _within_one_edit(shorter, longer)


def _within_one_edit(shorter: str, longer: str) -> bool:
    """Return whether dropping, changing or swapping once turns the longer word into the shorter."""
    n_shared = 0
    while n_shared < len(shorter) and shorter[n_shared] == longer[n_shared]:
        n_shared += 1
    shorter = shorter[n_shared:]
    longer = longer[n_shared:]

    one_dropped = shorter == longer[1:]
    one_changed = shorter[1:] == longer[1:]
    two_swapped = shorter[:2] == longer[:2][::-1] and shorter[2:] == longer[2:]
    return one_dropped or one_changed or two_swapped
