"""Open a cohort of maps, refuse what cannot be used, and stack the rest."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from pathlib import Path

import numpy as np

from ours_neuro.compute.budget import Budget, Needs, active_client
from ours_neuro.compute.matrix import Matrix, even_spans, spans
from ours_neuro.compute.tasks import run_tasks, worker_count
from ours_neuro.errors import DataError, MissingInputError, OursNeuroError
from ours_neuro.files import reading
from ours_neuro.inputs import decoded
from ours_neuro.inputs.archive import load_arrays, record_in, save_record
from ours_neuro.inputs.decoded import Decoder, Entry, assemble
from ours_neuro.inputs.discovery import Observation
from ours_neuro.inputs.formats import open_image
from ours_neuro.inputs.formats.base import ImageFile
from ours_neuro.inputs.masks import Layout, Tally, choose_layout, common_space, read_mask
from ours_neuro.options import InputOptions

_BYTES_PER_LOCATION = 16  # while a batch is decoded
_TASKS_PER_WORKER = 4
STACK_VERSION = 2  # of the index that a workflow hands from node to node


@dataclass(frozen=True)
class Stack:
    matrix: Matrix  # observations by masked locations; NaN where there is no data
    observations: list[Observation]
    layout: Layout
    warnings: list[str]


def load_stack(
    observations: Sequence[Observation],
    options: InputOptions,
    budget: Budget,
    work_dir: Path,
    *,
    minimum: int = 1,
    like: Layout | None = None,
    spill: bool = False,
    later_needs: Callable[[int, Layout], Needs],
) -> Stack:
    """Into memory if the budget allows and nobody asks to ``spill``, else into ``work_dir``.

    ``like`` reads new maps on a saved cohort's layout. ``later_needs`` says what the caller will
    need for so many maps on a likely layout, so that a budget is refused before they are decoded.
    """
    entries, problems = _open_all(observations, budget)
    if len(entries) < minimum:
        _refuse(problems, len(entries), minimum, options.skip_bad_files)
    wanted = like.space if like else None
    if options.mask and options.resample and not like:
        wanted = open_image(options.mask).space
    space = common_space([file for _, file in entries], wanted, options.resample)
    mask = like.mask if like else read_mask(options.mask, space) if options.mask else None

    decoder = Decoder(space, mask, like is None or like.clears_background, None)
    likely = Layout(space, run_tasks(decoder.likely_mask, [entries[:3]], budget, "Mask")[0], False)
    row_bytes = _BYTES_PER_LOCATION * max(space.size, *(file.space.size for _, file in entries))
    needs = Needs(task=3 * row_bytes)
    purpose = f"{len(entries)} maps of about {likely.mask.sum()} values"
    budget.admit(needs + later_needs(len(entries), likely), purpose)
    budget = budget.admit(needs, purpose)
    batch_rows = int(np.clip(budget.per_task // row_bytes - 1, 1, decoded.BATCH_ROWS))
    needed = len(entries) * (4 * int(likely.mask.sum()) + space.size // 4)
    if spill or active_client() or needed > budget.share("data"):
        decoder = replace(decoder, folder=work_dir / "decoded")
    batches = [entries[span] for span in spans(len(entries), batch_rows)]
    decoder.require_disk(batches, 2 * needed)

    # A stack is one task: a compressed file can only be read from its start.
    n_tasks = 1 if entries[0][0].volume is not None else _TASKS_PER_WORKER * worker_count(budget)
    tasks = [batches[span] for span in even_spans(len(batches), n_tasks)]
    results = run_tasks(decoder.decode, tasks, budget, "Reading")
    parts = [part for _, task_parts, _ in results for part in task_parts]
    problems += [problem for _, _, task_problems in results for problem in task_problems]
    kept = [observation for part in parts for observation in part.observations]
    _refuse(problems, len(kept), minimum, options.skip_bad_files)

    layout = like or choose_layout(
        space,
        mask,
        reduce(Tally.join, (tally for tally, _, _ in results)),
        np.concatenate([part.sizes for part in parts]),
        np.concatenate([part.binary for part in parts]),
    )
    if 4 * len(kept) * layout.mask.sum() > budget.share("data"):  # sparse maps grow when masked
        decoder = replace(decoder, folder=work_dir / "decoded")
    matrix = assemble(parts, layout, decoder.folder, budget)
    return Stack(matrix, kept, layout, [f"Skipped {problem}" for problem in problems])


def save_stack(stack: Stack, path: Path) -> list[Path]:
    """Write a spilled stack's index. Returns it, and the files that it points to."""
    matrix = stack.matrix
    assert isinstance(matrix, decoded.StoredMatrix)
    record = {
        "matrix": [matrix.paths, matrix.starts, matrix.n_columns],
        "observations": [[each.id, each.path, each.volume] for each in stack.observations],
        "layout": stack.layout.record(),
        "warnings": stack.warnings,
    }
    return [save_record(path, record, STACK_VERSION), *matrix.paths]


def open_stack(path: Path) -> Stack:
    with reading(path, "a stack that this release made"):
        record = record_in(load_arrays(path))
        paths, starts, n_columns = record["matrix"]
        return Stack(
            decoded.StoredMatrix(list(map(Path, paths)), starts, n_columns),
            [Observation(id_, Path(file), volume) for id_, file, volume in record["observations"]],
            Layout.from_record(record["layout"]),
            record["warnings"],
        )


def _open_all(
    observations: Sequence[Observation], budget: Budget
) -> tuple[list[Entry], list[OursNeuroError]]:
    if observations and observations[0].volume is not None:
        stack = open_image(observations[0].path)
        return [(observation, stack) for observation in observations], []
    # Parsing headers holds the interpreter's lock, so only a cluster gains from several tasks.
    n_tasks = worker_count(budget) if active_client() else 1
    tasks = [observations[span] for span in even_spans(len(observations), n_tasks)]
    opened = [*chain(*run_tasks(_open_single_maps, tasks, budget, "Headers"))]
    entries = [
        (o, f) for o, f in zip(observations, opened, strict=True) if isinstance(f, ImageFile)
    ]
    return entries, [each for each in opened if isinstance(each, OursNeuroError)]


def _open_single_maps(observations: Sequence[Observation]) -> list[ImageFile | OursNeuroError]:
    opened: list[ImageFile | OursNeuroError] = []
    for observation in observations:
        try:
            file = open_image(observation.path)
            if file.n_maps > 1:
                raise DataError(
                    f"{file.path}: holds {file.n_maps} maps. Give one map per file, or one stack "
                    "alone."
                )
            opened.append(file)
        except OursNeuroError as problem:
            opened.append(problem)
    return opened


def _refuse(problems: list[OursNeuroError], n_good: int, minimum: int, skip: bool) -> None:
    lines = list(dict.fromkeys(map(str, problems)))
    if n_good < minimum:
        lines.append(f"{n_good} usable map(s) are too few: give at least {minimum}.")
    elif skip or not problems:
        return
    else:
        lines.append(f"To go on without the {len(problems)} bad file(s), add --skip-bad-files.")
    missing = problems and all(isinstance(each, MissingInputError) for each in problems)
    raise (MissingInputError if missing else DataError)("\n".join(lines))
