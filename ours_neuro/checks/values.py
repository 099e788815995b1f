"""A map's values, wherever they lie: their size and their ties."""

import numpy as np

from ours_neuro.checks.base import Arrays, Check, CohortFit, Tail
from ours_neuro.checks.row import Row

_ORDINARY_TIES = 0.003  # added before the log: 16-bit storage is no fault
_MOST_SORTED = 2**16  # values; so many tell a share of that size to within a tenth


class Size(Check):
    name, about = "size", "the mean size of its values"
    label = "Size of the values"
    high = low = "its values are {f.ratio} times as large as usual"
    tail, screens = Tail(0.03), True
    absolute_threshold, excusable = np.log(10), True

    def measure_fit(self, fit: CohortFit) -> Arrays:
        return {self.key: np.log(fit.sizes)}


def tie_shares(ordered: np.ndarray) -> np.ndarray:
    """The share of each distinct value, from the lowest to the highest."""
    ends = np.flatnonzero(ordered[1:] != ordered[:-1])
    return np.diff(ends, prepend=-1, append=len(ordered) - 1) / max(len(ordered), 1) + (
        not len(ordered)
    )


class Ties(Check):
    name, about = "ties", "equal values, as after clipping or rounding"
    label = "Repeated values"
    high = "more of its values are equal than in the others"
    tail = Tail(0.1)

    def measure(self, row: Row) -> dict[str, float]:
        values = row.known(row.raw)
        shares = tie_shares(np.sort(values[:: len(values) // _MOST_SORTED | 1]))
        ties = shares @ shares, max(shares[0], shares[-1])
        return {
            f"{self.key}/{n}": float(np.log(each + _ORDINARY_TIES)) for n, each in enumerate(ties)
        }
