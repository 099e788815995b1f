"""What a cause is: one kind of fault, which can be fitted to a scan and judged."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from ours_neuro.checks.base import NOTABLE_BELOW
from ours_neuro.descriptions.base import Description
from ours_neuro.descriptions.scan import Scan
from ours_neuro.diagnoses.diagnosis import Diagnosis

# A cause whose own fit is decisive is tried from this p-value of its checks. It is a judgement:
# about one sound scan in fifty passes it, and then fails the fit.
FAINTLY_SEEN_BELOW = 0.02


@dataclass(frozen=True)
class Fit:
    """What one cause found in one scan.

    Attributes
    ----------
    diagnosis : Diagnosis
        What is said if the fit is evident.
    repair : callable or None
        Returns the scan's values with the fault undone. None if what was lost cannot come back.
    figures : dict
        What the fit achieved, by name, for a cause that is held against ordinary scans.
    """

    diagnosis: Diagnosis
    repair: Callable[[], np.ndarray] | None = None
    figures: dict[str, float] = field(default_factory=dict)


class Cause:
    """One kind of fault. A subclass overrides ``fit``, and a flexible one ``is_evident`` too.

    Attributes
    ----------
    seen_by : tuple of str
        The cause is tried only if one of these checks leads the row's reasons, or has a p-value
        below ``seen_below``. So a cause is always about what flagged the row.
    must_lead : bool
        Whether that check must also be among the strongest. Many a scan has a mild form of such a
        fault beside the one that flagged it.
    is_flexible : bool
        Whether the fit finds something in every scan. It is then run on ordinary scans too, and the
        medians of their ``Fit.figures`` are in ``Scan.ordinary``.
    can_follow : bool
        Whether no other fault can feign this one, so that it may be named as a second cause.
    """

    seen_by: ClassVar[tuple[str, ...]]
    seen_below: ClassVar[float] = NOTABLE_BELOW
    must_lead: ClassVar[bool] = False
    is_flexible: ClassVar[bool] = False
    can_follow: ClassVar[bool] = False

    @property
    def name(self) -> str:
        return type(self).__name__

    def fit(self, scan: Scan) -> Fit | None:
        """Return the fault as it fits this scan, or None if the scan does not have its marks."""
        raise NotImplementedError

    def is_evident(self, scan: Scan, fit: Fit) -> bool:
        """Return whether the fit is far beyond what it finds in ordinary scans, and plausible."""
        return True


def diagnosis_of(cause: str, description: Description, prefix: str = "") -> Diagnosis:
    """Return the diagnosis whose sentence is the description, after an optional prefix."""
    return Diagnosis(
        cause=cause,
        sentence=prefix + description.sentence,
        numbers=description.numbers,
        feature=description.feature,
        other=description.other,
    )


def stands_out(scan: Scan, fit: Fit, figure: str, times: float, least: float) -> bool:
    """Return whether one of the fit's figures is ``times`` the ordinary one, and ``least`` too.

    A model of an earlier release has no ordinary figures, so there only ``least`` counts.
    """
    return fit.figures[figure] >= max(times * scan.ordinary.get(figure, 0), least)
