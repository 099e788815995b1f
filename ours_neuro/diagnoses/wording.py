"""What each value of the column ``diagnosis`` is called, of one scan and of many."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple


class Wording(NamedTuple):
    """The words for one diagnosis."""

    headline: str  # of a card
    of_many: str  # said once of the scans that share it
    in_methods: str  # after the number that were flagged so, or "" if it is no cause


CAUSES = {
    "blank": Wording("Empty", "are empty or constant", "for being empty"),
    "duplicate": Wording("Duplicate", "are copies of other scans", "as a copy"),
    "mislabelled": Wording("Wrong person", "match another person", "for a wrong label"),
    "limit": Wording("Beyond a fixed limit", "are beyond a fixed limit", "for a fixed limit"),
    "coverage": Wording("Missing data", "lack data where the others have it", "for missing data"),
    "scale": Wording(
        "Wrong scale", "fit once rescaled, so they are in other units", "for a wrong scale"
    ),
    "sign": Wording(
        "Sign reversed", "fit once negated, so their sign is reversed", "for a reversed sign"
    ),
    "mirrored": Wording(
        "Left and right swapped",
        "fit once mirrored, so left and right are swapped",
        "for swapped sides",
    ),
    "misregistered": Wording(
        "Misregistered",
        "fit once moved or warped back, so their registration failed",
        "for poor registration",
    ),
    "bias": Wording(
        "Uneven brightness", "are brighter at one end than at the other", "for uneven brightness"
    ),
    "noise": Wording("Noisy", "are noisier than the others", "for noise"),
    "blur": Wording("Blurred", "are smoother than the others", "for blur"),
    "stripes": Wording("Stripes", "have stripes", "for stripes"),
    "signal-loss": Wording("Signal loss", "have lost signal in a region", "for signal loss"),
    "values": Wording("Odd values", "have odd values", "for odd values"),
    "focal": Wording("Odd in one place", "are odd in one place", "for a local oddity"),
    "quality": Wording("Poor quality", "have poor quality measures", "for poor quality measures"),
    "batch": Wording("Part of a batch", "", "as part of an odd batch"),
    "other": Wording("Unusual, cause unknown", "", ""),
    "": Wording("Not flagged", "", ""),
}
# The causes that a change of scanner may explain.
OF_SITES = ("scale", "noise", "blur", "bias")


def commonest_cause(causes: Sequence[str]) -> str:
    """Return the cause that at least half of these scans have, or "" if they share none."""
    if not causes:
        return ""
    cause, count = Counter(causes).most_common(1)[0]
    return cause if 2 * count >= len(causes) and CAUSES[cause].of_many else ""


def shared_cause(causes: Sequence[str]) -> str:
    """Return words such as "6 of these 9 have stripes", or "" if the scans share no cause."""
    cause = commonest_cause(causes)
    if not cause:
        return ""
    count = causes.count(cause)
    how_many = "All" if count == len(causes) else f"{count} of"
    return f"{how_many} these {len(causes)} {CAUSES[cause].of_many}"
