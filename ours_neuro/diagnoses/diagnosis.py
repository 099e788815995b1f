"""One row's diagnosis, as the causes give it and as the model file stores it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ours_neuro.diagnoses.wording import CAUSES

NO_CAUSE = "other"


@dataclass(frozen=True)
class Diagnosis:
    """The cause of one row's flag, or "other", with the sentence that explains it.

    Attributes
    ----------
    cause : str
        The value of the column ``diagnosis``, as ``wording.CAUSES`` lists them.
    sentence : str
        What was measured, in which ``{other}`` stands for the id of the row ``other``. If it is
        empty, the sentence of ``check`` is used.
    numbers : dict
        The sentence's figures before they were rounded, by name.
    feature : int or None
        The one location of which the sentence speaks.
    other : int or None
        Another row. The cohort's rows are numbered first, and any new rows after them.
    check : str
        Only in results of format 2: the name of the check that speaks, or "" for the strongest.
    repair : str
        The name of the ``Cause``, if it can undo the fault.
    """

    cause: str
    sentence: str = ""
    numbers: dict[str, float] = field(default_factory=dict)
    feature: int | None = None
    other: int | None = None
    check: str = ""
    repair: str = ""

    def __post_init__(self) -> None:
        if self.cause not in CAUSES:
            raise ValueError(f"The cause {self.cause!r} has no words in diagnoses/wording.py.")

    def words(self, ids: Sequence[str]) -> str:
        """Return the sentence, with the id of the other row that it speaks of, if any."""
        if self.other is None:
            return self.sentence
        return self.sentence.replace("{other}", ids[self.other])
