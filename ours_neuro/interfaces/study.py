"""The interfaces that the BIDS App runs before and after a study's analyses. None is public.

Both are cheap and read much of a tree, so they always run, and write straight to the output folder.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterfaceInputSpec, TraitedSpec, traits

from ours_neuro.analysis.inventory import Inventory, take_stock
from ours_neuro.analysis.overview import write_overview
from ours_neuro.analysis.review import reopen_all
from ours_neuro.interfaces.base import Interface
from ours_neuro.outputs.study import StudyRecord, read_record, write_record


class _StockInputs(BaseInterfaceInputSpec):
    inventory = traits.Instance(Inventory, mandatory=True, nohash=True, desc="the dataset's files")
    record = traits.Instance(StudyRecord, mandatory=True, nohash=True, desc="for the index")
    out_dir = traits.Str(mandatory=True, desc="the derivatives dataset")


class TakeStock(Interface):
    """Write each run's motion, and what the study lacks."""

    input_spec = _StockInputs
    output_spec = TraitedSpec
    _always_run = True

    def _work(self, cwd: Path) -> dict[str, Any]:
        take_stock(self.inputs.inventory, self.inputs.record, Path(self.inputs.out_dir))
        return {}


class _IndexInputs(BaseInterfaceInputSpec):
    out_dir = traits.Str(mandatory=True, desc="the derivatives dataset")
    report = traits.Bool(True, usedefault=True, desc="whether the page is written")
    failures = traits.Dict(traits.Str, traits.Str, desc="the error of each analysis that failed")
    after = traits.List(traits.Str, desc="files that must have been published first")


class IndexStudy(Interface):
    """Write the index, the table of people and the methods of all the analyses in a folder."""

    input_spec = _IndexInputs
    output_spec = TraitedSpec
    _always_run = True

    def _work(self, cwd: Path) -> dict[str, Any]:
        out_dir = Path(self.inputs.out_dir)
        record = read_record(out_dir)
        if record and self.inputs.failures:
            write_record(replace(record, failures=dict(self.inputs.failures)), out_dir)
        write_overview(out_dir, reopen_all(out_dir), self.inputs.report)
        return {}
