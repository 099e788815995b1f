"""The closing summary: who was flagged, why, and where the results are."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

from ours_neuro.options import Settings
from ours_neuro.outputs.names import OUTLIERS, REPORT

if TYPE_CHECKING:
    from ours_neuro.outputs.results import Outcome

_SHOWN = 25


def print_summary(outcome: "Outcome", out_dir: Path, settings: Settings) -> None:
    results, category = outcome.results, outcome.verdicts.category.tolist()
    for warning in outcome.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    print(
        f"{len(results.ids)} analysed, {results.model.n_components} component(s) kept: "
        f"{category.count('outlier')} outlier(s), {category.count('extreme')} extreme."
    )
    flagged = outcome.verdicts.flagged
    width = max((len(results.ids[row]) for row in flagged[:_SHOWN]), default=0)
    for row in flagged[:_SHOWN]:
        print(f"  {results.ids[row]:{width}}  {category[row]}  {outcome.verdicts.reasons[row]}")
    if len(flagged) > _SHOWN:
        print(f"  and {len(flagged) - _SHOWN} more")
    prefix = results.origin.prefix
    print(f"Table:  {OUTLIERS.at(out_dir, prefix)}")
    if settings.output.report:
        print(f"Report: {REPORT.at(out_dir, prefix)}")
