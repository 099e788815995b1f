"""Test who is lost: whether the flagged or excluded scans differ from the rest in a covariate.

Exclusion is rarely random. Patients and children move more, for example, so leaving out poor scans
can change whom a study is about. A numeric covariate is compared by the Wilcoxon rank-sum test, and
a categorical one by Fisher's exact test.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, ndtr

# A text column with more levels than this is taken for names, dates or notes. It is a judgement.
_MAX_LEVELS = 25

# With fewer scans than this among the lost or among the rest, no comparison is made.
_MIN_SCANS = 3

# A difference gets a warning below this p-value, after Bonferroni's correction for the number of
# covariates. It is stricter than 0.05 so that few studies get a false warning.
CLEAR_BELOW = 0.02


@dataclass(frozen=True)
class Comparison:
    """How the lost scans differ from the rest in one covariate.

    Attributes
    ----------
    who : str
        Which scans are lost: "flagged" or "excluded".
    name : str
        The covariate's name.
    lost : str
        A summary of the lost scans, such as "a median of 9.1" or "70% have patient".
    rest : str
        The matching number for the other scans, such as "12.4" or "40%".
    p : float
        The p-value. It is corrected for the covariate's number of levels and for repeated scans,
        but not for the number of covariates.
    is_clear : bool
        Whether the difference deserves a warning.
    """

    who: str
    name: str
    lost: str
    rest: str
    p: float
    is_clear: bool

    @property
    def warning(self) -> str:
        """The warning that is given if the difference is clear."""
        return (
            f"The {self.who} scans differ from the rest in {self.name}: {self.lost}, against "
            f"{self.rest} (p = {self.p:.1g}). Leaving them out changes whom the study is about."
        )


class _TestResult(NamedTuple):
    """The two summaries of a ``Comparison``, and the test's p-value, which may exceed 1."""

    lost: str
    rest: str
    p: float


def can_be_compared(values: np.ndarray) -> bool:
    """Return whether a column varies, and is either numeric or has a few repeated levels."""
    if values.dtype.kind == "f":
        return len(set(values[np.isfinite(values)].tolist())) > 1
    n_levels = len(set(values.tolist()) - {""})
    return 1 < n_levels <= min(_MAX_LEVELS, len(values) // 2)


def compare_lost_with_rest(
    who: str, lost: np.ndarray, covariates: Mapping[str, np.ndarray], independence: float
) -> Iterator[Comparison]:
    """Yield a comparison for each covariate that enough scans on both sides have.

    ``lost`` is True for the scans that are flagged or excluded, and ``who`` says which of the two.
    ``independence`` is the number of people per scan.
    """
    for name, column in covariates.items():
        is_numeric = column.dtype.kind == "f"
        known = np.isfinite(column) if is_numeric else column != ""
        values = column[known]
        is_lost = lost[known]
        if min(is_lost.sum(), (~is_lost).sum()) < _MIN_SCANS:
            continue

        # Two distinct numbers are only codes for two levels.
        if is_numeric and len(set(values.tolist())) > 2:
            result = _rank_sum_test(values, is_lost)
        else:
            result = _fisher_test(values, is_lost)

        # Repeated scans of one person are no new evidence. As log p grows about in proportion to
        # the sample's size, this power gives roughly the p-value of one scan for each person.
        p = min(result.p, 1.0) ** independence
        yield Comparison(
            who=who,
            name=name,
            lost=result.lost,
            rest=result.rest,
            p=p,
            is_clear=p * len(covariates) < CLEAR_BELOW,
        )


def _rank_sum_test(values: np.ndarray, is_lost: np.ndarray) -> _TestResult:
    """Compare the two sides by the two-sided rank-sum test, in its normal approximation."""
    _, codes, n_tied = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(n_tied) - (n_tied - 1) / 2)[codes]  # tied values share their mean rank

    # The variance of a sum of ranks that are drawn without replacement. It allows for ties.
    n_scans = len(values)
    n_lost = is_lost.sum()
    variance = n_lost * (n_scans - n_lost) / (n_scans - 1) * ranks.var()
    z = (ranks[is_lost].sum() - n_lost * ranks.mean()) / np.sqrt(variance)

    return _TestResult(
        lost=f"a median of {np.median(values[is_lost]):.3g}",
        rest=f"{np.median(values[~is_lost]):.3g}",
        p=float(2 * ndtr(-abs(z))),
    )


def _fisher_test(values: np.ndarray, is_lost: np.ndarray) -> _TestResult:
    """Report the level that is most clearly over-represented among the lost scans.

    Each level is tested against all the others by the one-sided Fisher's exact test. The smallest
    p-value gets Bonferroni's correction for the number of levels.
    """
    levels = np.unique(values)
    p_values = [
        hypergeometric_tail(
            n_lost_in_level=int(np.sum(is_lost & (values == level))),
            n_in_level=int(np.sum(values == level)),
            n_lost=int(is_lost.sum()),
            n_scans=len(is_lost),
        )
        for level in levels
    ]

    worst = levels[np.argmin(p_values)]
    label = f"{worst:g}" if values.dtype.kind == "f" else worst
    return _TestResult(
        lost=f"{np.mean(values[is_lost] == worst):.0%} have {label}",
        rest=f"{np.mean(values[~is_lost] == worst):.0%}",
        p=min(p_values) * len(levels),
    )


def hypergeometric_tail(n_lost_in_level: int, n_in_level: int, n_lost: int, n_scans: int) -> float:
    """Return the probability that a level loses at least so many scans, if losses are random."""
    possible_losses = np.arange(n_lost_in_level, min(n_in_level, n_lost) + 1)
    log_probabilities = (
        _log_binomial(n_in_level, possible_losses)
        + _log_binomial(n_scans - n_in_level, n_lost - possible_losses)
        - _log_binomial(n_scans, n_lost)
    )
    return float(np.exp(log_probabilities).sum())


def _log_binomial(n: int, k: int | np.ndarray) -> np.ndarray:
    """Return the logarithm of the number of ways to choose k things out of n."""
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)
