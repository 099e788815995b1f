"""Thin Nipype interfaces over the analyses. ``help()`` on each lists its inputs and outputs.

In the examples, ``maps`` is a list of files, and ``bold`` and ``table`` are one file each.
``stack``, ``model`` and ``folder`` are outputs of ``StackImages`` and ``SplitHalfPCA``.
"""

from ours_neuro.interfaces.group import (
    ApplyModel,
    DistanceMaps,
    Report,
    SplitHalfPCA,
    StackImages,
    Verdicts,
    WriteDerivatives,
)
from ours_neuro.interfaces.methods import OGK, CriticalLimits, ForwardSearch, TLSInfluence
from ours_neuro.interfaces.runs import BoldFeatures, VolumeOutliers

__all__ = [
    "ApplyModel",
    "BoldFeatures",
    "CriticalLimits",
    "DistanceMaps",
    "ForwardSearch",
    "OGK",
    "Report",
    "SplitHalfPCA",
    "StackImages",
    "TLSInfluence",
    "Verdicts",
    "VolumeOutliers",
    "WriteDerivatives",
]
