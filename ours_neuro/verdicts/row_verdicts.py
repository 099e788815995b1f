"""The verdicts on a set of rows, in the form that every rule and method gives them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ours_neuro.calibration.categories import categories
from ours_neuro.diagnoses.diagnosis import NO_CAUSE


@dataclass(frozen=True)
class RowVerdicts:
    """The category, score and reason of each row.

    Attributes
    ----------
    category : array of shape (n_rows,)
        "regular", "extreme" or "outlier".
    score : array of shape (n_rows,)
        The number by which the rows are ranked. Higher is worse.
    reasons : list of str
        Why each row is flagged, or "" for a regular row.
    diagnosis : list of str
        Each flagged row's cause, "other" if none was found, or "" for a regular row.
    n_unlisted : int
        How many more rows would be extreme if the list of flagged rows were not full.
    recurs : sequence of str
        Whether each flag is a "trait", an "accident" or "mixed", or "" if that is not known. Only
        the default rule fills it in.
    limits : mapping
        How many rows break each fixed limit, by the limit's text.
    """

    category: np.ndarray
    score: np.ndarray
    reasons: list[str]
    diagnosis: list[str]
    n_unlisted: int = 0
    recurs: Sequence[str] = ()
    limits: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def with_one_reason(
        cls, outlier: np.ndarray, extreme: np.ndarray, score: np.ndarray, reason: str
    ) -> "RowVerdicts":
        """Return verdicts in which every flagged row has the same reason, and no cause."""
        reasons = [reason if is_flagged else "" for is_flagged in outlier | extreme]
        return cls.without_causes(categories(outlier, extreme), score, reasons)

    @classmethod
    def without_causes(
        cls, category: np.ndarray, score: np.ndarray, reasons: list[str]
    ) -> "RowVerdicts":
        """Return verdicts in which every row that has a reason gets the diagnosis "other"."""
        diagnosis = [NO_CAUSE if reason else "" for reason in reasons]
        return cls(category, score, reasons, diagnosis)

    @property
    def ranking(self) -> np.ndarray:
        """The indices of all the rows, from the highest score to the lowest."""
        return np.argsort(-self.score, kind="stable")

    @property
    def flagged(self) -> np.ndarray:
        """The indices of the outliers and the extreme rows, from the highest score down."""
        ranking = self.ranking
        return ranking[self.category[ranking] != "regular"]
