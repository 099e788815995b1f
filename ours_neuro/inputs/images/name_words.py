"""Find the words in a file's name, and the hemisphere that they give."""

import re

# Where two words meet without a separator: at a digit, or at a capital as in lhArea and LHArea.
_JOINT = re.compile(
    r"(?<=\d)(?=[A-Za-z])|(?<=[A-Za-z])(?=\d)|(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])"
)
# The words beside which a side is known even without a joint, as in lhthickness.
_SURFACE_WORDS = "thickness|thick|curv|sulc|area|volume|myelin|pial|white|cortex|hemi|fsaverage"
_SIDE = "lh|rh|left|right"
_SIDE_WORD = re.compile(
    rf"(?<![a-z\d])(?:{_SURFACE_WORDS})?({_SIDE})(?:{_SURFACE_WORDS})?(?![a-z\d])", re.IGNORECASE
)
_SIDE_LETTER = re.compile(r"(?<![A-Za-z\d])([LR])(?![A-Za-z\d])")


def with_words_apart(name: str) -> str:
    """Return the name with an underscore at each joint, so that s1lhArea gives s_1_lh_Area."""
    return _JOINT.sub("_", name)


def side_in(name: str) -> str:
    """Return "left" or "right" if the name of a surface's file gives a side, and otherwise "".

    A word that stands apart comes first, since lh.RightHand.mgh is of the left hemisphere. A single
    letter counts only if it stands apart.
    """
    matches = [*_SIDE_WORD.finditer(name), *_SIDE_LETTER.finditer(name)]
    matches = matches or list(_SIDE_WORD.finditer(with_words_apart(name)))
    if not matches:
        return ""
    # The words left and right may also be about a task or a lesion, so the shorter ones come first.
    word = min((match[1] for match in matches), key=lambda word: len(word) > len("lh"))
    return "left" if word.lower().startswith("l") else "right"


def without_sides(name: str) -> str:
    """Return the name without the words and letters that give a side."""
    return _SIDE_LETTER.sub("", _SIDE_WORD.sub("", with_words_apart(name)))
