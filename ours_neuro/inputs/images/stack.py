"""Decode a cohort of maps into one matrix, in memory or in the work directory."""

from collections.abc import Callable
from dataclasses import astuple, dataclass, replace
from functools import reduce
from itertools import chain
from pathlib import Path

import numpy as np

from ours_neuro.compute.budget import Budget, Needs, active_client
from ours_neuro.compute.matrix import Matrix, even_spans, spans
from ours_neuro.compute.tasks import run_tasks, worker_count
from ours_neuro.files import reading
from ours_neuro.inputs.archive import load_arrays, record_in, save_record
from ours_neuro.inputs.images.auto_mask import Tally, choose_layout
from ours_neuro.inputs.images.chunks import assemble
from ours_neuro.inputs.images.cohort import Cohort, Entry
from ours_neuro.inputs.images.decoded import BYTES_PER_VALUE, CHUNK_ROWS, StoredMatrix
from ours_neuro.inputs.images.decoder import Decoder, DecodeResult
from ours_neuro.inputs.images.discovery import Observation
from ours_neuro.inputs.images.masks import Layout
from ours_neuro.inputs.ledger import Reading

# The version of the index that a workflow hands from node to node. Raise it when that changes.
STACK_VERSION = 4
# An estimate of the memory that one map takes for each location while its chunk is decoded.
_BYTES_PER_LOCATION = 16
# A task is estimated to need the memory of this many maps, even with chunks of one.
_MIN_MAPS_PER_TASK = 3
# How many maps are decoded in advance to estimate the mask. A few allow for a blank or bad one.
_MAPS_FOR_LIKELY_MASK = 3
# More than one task for each worker evens out the load, but each task holds a tally of its own.
_TASKS_PER_WORKER = 2


@dataclass(frozen=True)
class Stack:
    """A cohort's maps as one matrix.

    Attributes
    ----------
    matrix
        ``(n_rows, n_features)`` in float32, with NaN for a missing value.
    observations
        The observation of each row. Bad files that were skipped have none.
    layout
        Which locations the features are.
    warnings
        What the user should be told about the inputs.
    reading
        How the inputs were read, and what became of each.
    """

    matrix: Matrix
    observations: list[Observation]
    layout: Layout
    warnings: list[str]
    reading: Reading


def load_stack(
    cohort: Cohort,
    budget: Budget,
    work_dir: Path | None,
    later_needs: Callable[[int, Layout], Needs],
    spill: bool = False,
) -> Stack:
    """Decode and mask the cohort's maps, and return them as a stack.

    The matrix goes into ``work_dir`` if it does not fit the budget, if a cluster does the work, or
    if ``spill`` asks for that. Otherwise, or without a ``work_dir``, it stays in memory.

    ``later_needs(n_rows, layout)`` returns the memory that the caller will need afterwards. It is
    asked with an estimate of the layout, so that too small a budget is refused before the maps are
    decoded.
    """
    entries = cohort.entries
    decoder = _decoder_for(cohort)
    first_entries = entries[:_MAPS_FOR_LIKELY_MASK]
    (likely_mask,) = run_tasks(decoder.likely_mask, [first_entries], budget, "Mask")
    likely_layout = Layout(cohort.space, likely_mask, zero_is_data=False)
    budget, chunk_rows = _plan_memory(entries, likely_layout, budget, later_needs)
    entry_chunks = [entries[span] for span in spans(len(entries), chunk_rows)]

    # A packed map has its values, and up to two bits for each location.
    packed_map_bytes = BYTES_PER_VALUE * int(likely_mask.sum()) + cohort.space.size // 4
    packed_bytes = len(entries) * packed_map_bytes
    if work_dir and (spill or active_client() or packed_bytes > budget.share("data")):
        decoder = replace(decoder, folder=work_dir / "decoded")
    decoder.require_disk(entry_chunks, 2 * packed_bytes)  # the masked rows take about as much

    results = _decode_in_tasks(decoder, entry_chunks, budget)
    cohort = cohort.without(chain.from_iterable(result.problems for result in results))
    cohort.require_usable()
    chunks = list(chain.from_iterable(result.chunks for result in results))
    observations = list(chain.from_iterable(chunk.observations for chunk in chunks))

    layout = cohort.saved_layout or choose_layout(
        cohort.space,
        cohort.mask,
        tally=reduce(Tally.join, (result.tally for result in results)),
        sizes=np.concatenate([chunk.sizes for chunk in chunks]),
        is_binary=np.concatenate([chunk.is_binary for chunk in chunks]),
    )
    layout = replace(layout, divides_by_mean=decoder.divides_by_mean)

    # Sparse maps may fit in memory while they are packed, and no longer once they are masked.
    folder = decoder.folder
    matrix_bytes = BYTES_PER_VALUE * len(observations) * layout.mask.sum()
    if work_dir and matrix_bytes > budget.share("data"):
        folder = work_dir / "decoded"
    return Stack(
        matrix=assemble(chunks, layout, folder, budget),
        observations=observations,
        layout=layout,
        warnings=cohort.warnings,
        reading=cohort.reading(),
    )


def _decoder_for(cohort: Cohort) -> Decoder:
    """Return a decoder that works in memory. New maps are decoded as the saved cohort's were."""
    if cohort.saved_layout:
        clears_background = cohort.saved_layout.clears_background
        divides_by_mean = cohort.saved_layout.divides_by_mean
    else:
        clears_background = True
        # ALFF follows the scanner's gain and the run's length, so it is compared over its mean.
        divides_by_mean = all("_stat-alff_" in file.path.name for _, file in cohort.entries)
    return Decoder(
        cohort.space,
        cohort.mask,
        clears_background=clears_background,
        divides_by_mean=divides_by_mean,
    )


def _plan_memory(
    entries: list[Entry],
    likely_layout: Layout,
    budget: Budget,
    later_needs: Callable[[int, Layout], Needs],
) -> tuple[Budget, int]:
    """Return the budget for decoding, and how many maps go into a chunk.

    A budget that is too small for decoding, or for the caller's later work, is refused.
    """
    # A file that is resampled may have a larger grid than the cohort has.
    n_locations = max(likely_layout.space.size, *(file.space.size for _, file in entries))
    map_bytes = _BYTES_PER_LOCATION * n_locations
    decoding_needs = Needs(task=_MIN_MAPS_PER_TASK * map_bytes)
    purpose = f"{len(entries)} maps of about {likely_layout.mask.sum()} values"

    # The later needs can refuse the budget, but should not limit the workers that decode.
    budget.admit(decoding_needs + later_needs(len(entries), likely_layout), purpose)
    budget = budget.admit(decoding_needs, purpose)
    chunk_rows = int(np.clip(budget.per_task // map_bytes - 1, 1, CHUNK_ROWS))
    return budget, chunk_rows


def _decode_in_tasks(
    decoder: Decoder, entry_chunks: list[list[Entry]], budget: Budget
) -> list[DecodeResult]:
    """Share the chunks among tasks, and return the tasks' results in order."""
    first_observation, _ = entry_chunks[0][0]
    # The maps of a 4D file are one task, since a compressed file can only be read from its start.
    is_one_file = first_observation.volume is not None
    n_tasks = 1 if is_one_file else _TASKS_PER_WORKER * worker_count(budget)
    tasks = [entry_chunks[span] for span in even_spans(len(entry_chunks), n_tasks)]
    return run_tasks(decoder.decode, tasks, budget, "Reading")


def save_stack(stack: Stack, path: Path) -> list[Path]:
    """Write an index of a stack whose matrix is in the work directory, for ``open_stack``.

    Return the index's path, followed by the files of the matrix.
    """
    matrix = stack.matrix
    assert isinstance(matrix, StoredMatrix)
    record = {
        "matrix": [matrix.paths, matrix.starts, matrix.n_columns],
        "observations": [astuple(observation) for observation in stack.observations],
        "layout": stack.layout.record(),
        "warnings": stack.warnings,
        "reading": stack.reading.record(),
    }
    return [save_record(path, record, STACK_VERSION), *matrix.paths]


def open_stack(path: Path) -> Stack:
    """Return the stack whose index ``save_stack`` wrote. Its values stay on the disk."""
    with reading(path, "a stack that this release made"):
        record = record_in(load_arrays(path))
        matrix_files, starts, n_columns = record["matrix"]
        return Stack(
            matrix=StoredMatrix([Path(file) for file in matrix_files], starts, n_columns),
            observations=[
                Observation(id_, Path(file), *other_fields)
                for id_, file, *other_fields in record["observations"]
            ],
            layout=Layout.from_record(record["layout"]),
            warnings=record["warnings"],
            reading=Reading.from_record(record["reading"]),
        )
