"""Shorten a cohort's ids to what tells them apart."""

import re
from collections.abc import Sequence

# A word of an id, and the sign that ends it, if any.
_WORD = re.compile(r"([^_/]+)([_/]?)")


def short_ids(ids: Sequence[str]) -> list[str]:
    """Return the ids without the words that all of them have, such as "task-rest" and "bold".

    A word stays if it says what the bare number after it counts, as "sub" does in "sub_07". If
    the shorter ids would not all differ, the ids are returned whole.
    """
    words_by_id = [_WORD.findall(id_) for id_ in ids]
    shared = set.intersection(*({word for word, _ in words} for words in words_by_id))

    shortened = []
    for words in words_by_id:
        kept = []
        following_words = [word for word, _ in words[1:]] + [""]
        for (word, sign), following in zip(words, following_words, strict=False):
            names_a_number = following.isdecimal() and following not in shared
            if word not in shared or names_a_number:
                kept.append(word + sign)
        shortened.append("".join(kept).rstrip("_/"))

    are_usable = all(shortened) and len(set(shortened)) == len(ids)
    return shortened if are_usable else list(ids)
