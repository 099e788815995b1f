"""The checks of a map's values, wherever they lie: their size and their ties."""

import numpy as np

from ours_neuro.checks.base import Arrays, Check, CohortFit, Finding, Tail, roughly
from ours_neuro.checks.row import Row

# This share of ties is added before the log, so that storage in 16 bits is no fault.
_ORDINARY_TIES = 0.003
# A large map is thinned to about so many values, which tell a share of that size to within a tenth.
_SAMPLED_VALUES = 2**16


class Size(Check):
    """The log of the map's mean absolute value over the typical one."""

    name = "size"
    label = "Size of the values"
    about = "the mean size of its values"
    high = "its values are {f.ratio} times as large as usual"
    low = high
    tail = Tail(floor=0.03)
    screens = True
    absolute_threshold = np.log(10)
    excusable = True

    def measure_fit(self, fit: CohortFit) -> Arrays:
        return {self.key: np.log(fit.sizes)}


class Ties(Check):
    """The log of how many of the map's values are equal.

    Part 0 is the chance that two values drawn at random are equal, which rounding raises. Part 1
    is the share of the values at the minimum or at the maximum, whichever is larger, which
    clipping raises.
    """

    name = "ties"
    label = "Repeated values"
    about = "equal values, as after clipping or rounding"
    high = "{what} (usually {usual})"
    tail = Tail(floor=0.1)

    def measure(self, row: Row) -> dict[str, float]:
        """Return both parts, from the values as they were read."""
        values = row.drop_missing(row.raw)
        stride = len(values) // _SAMPLED_VALUES
        if stride % 2 == 0:  # an even stride would keep in step with a grid of even width
            stride += 1
        shares = tie_shares(np.sort(values[::stride]))

        chance_of_a_tie = shares @ shares
        share_at_an_end = max(shares[0], shares[-1])
        return {
            f"{self.key}/0": float(np.log(chance_of_a_tie + _ORDINARY_TIES)),
            f"{self.key}/1": float(np.log(share_at_an_end + _ORDINARY_TIES)),
        }

    def placeholders(self, finding: Finding) -> dict[str, str]:
        """Return the whole sentence for the strongest part, and that part's usual share."""
        shares = np.maximum(np.exp([finding.value, finding.usual]) - _ORDINARY_TIES, 0)
        share, usual = (f"{roughly(round(100 * share, 2))}%" for share in shares)
        if finding.key.endswith("/1"):
            what = f"{share} of its values equal its lowest or its highest"
        else:
            what = f"{share} of all pairs of its values are equal"
        return {"what": what, "usual": usual}


def tie_shares(ordered: np.ndarray) -> np.ndarray:
    """Return the share of each distinct value in a sorted vector, from the lowest to the highest.

    An empty vector counts as constant, and gives the single share 1.
    """
    n_values = len(ordered)
    if n_values == 0:
        return np.ones(1)
    run_ends = np.flatnonzero(ordered[1:] != ordered[:-1])
    run_lengths = np.diff(run_ends, prepend=-1, append=n_values - 1)
    return run_lengths / n_values
