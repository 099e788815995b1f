"""Open a cohort's files without decoding their maps, and refuse what cannot be used.

A bad file does not stop the work at once. It becomes a ``Problem``, so that one error can name all
the bad files, or so that --skip-bad-files can go on without them.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from ours_neuro.compute.budget import Budget, active_client
from ours_neuro.compute.matrix import even_spans
from ours_neuro.compute.sharing import require_seen
from ours_neuro.compute.tasks import run_tasks, worker_count
from ours_neuro.errors import DataError, MissingInputError, OursNeuroError, UsageError, listed
from ours_neuro.inputs.connectomes import cohort as connectomes
from ours_neuro.inputs.formats import CONNECTOME_FORMATS, FORMATS, Formats, open_image
from ours_neuro.inputs.formats.base import ImageFile, Space
from ours_neuro.inputs.formats.parcels import Connectome, EdgeSpace
from ours_neuro.inputs.images.discovery import Discovery, Observation, names_of
from ours_neuro.inputs.images.masks import Layout, common_space, read_mask
from ours_neuro.inputs.images.quantities import check_quantities
from ours_neuro.inputs.ledger import SKIPPED, Input, Ledger, Reading, paths_as_choice, people_clause
from ours_neuro.options import InputOptions

# How many files with the same fault an error names, which keeps it readable.
_MAX_NAMED_FILES = 12
# How many files are named where each of them holds several maps. Usually all of them do.
_MAX_NAMED_STACKS = 3
# Connectomes keep their edges from the first reading while these take at most one part in so many
# of the memory for data. It is a judgement that leaves room for the matrix.
_CACHE_DIVISOR = 4
# Cached edges are float64.
_BYTES_PER_CACHED_EDGE = 8

# An observation with its opened file, and an observation with the error that its file gave.
Entry = tuple[Observation, ImageFile]
Problem = tuple[Observation, OursNeuroError]


@dataclass(frozen=True)
class Cohort:
    """A cohort whose files have been opened and found to fit together, but not yet decoded.

    Attributes
    ----------
    entries
        The observations that are usable so far, each with its file.
    space
        The space onto which all the maps will be brought.
    mask
        The user's or the saved cohort's flat mask, or None if the maps are to decide it.
    description
        What was read, such as "48 time series of 419 parcels and 234 frames".
    ledger
        All the inputs, and why any were left out.
    warnings
        What the user should be told about the inputs.
    problems
        The observations whose files are bad, each with its error.
    options
        The user's options, with ``rows`` filled in if the files showed it.
    min_maps
        The fewest usable maps with which the analysis can go on.
    saved_layout
        The layout of a saved cohort with which these maps are to be compared, if there is one.
    """

    entries: list[Entry]
    space: Space
    mask: np.ndarray | None
    description: str
    ledger: Ledger
    warnings: list[str]
    problems: list[Problem]
    options: InputOptions
    min_maps: int
    saved_layout: Layout | None

    def without(self, problems: Iterable[Problem]) -> "Cohort":
        """Return the cohort with these observations moved from its entries to its problems."""
        problems = list(problems)
        bad_ids = {observation.id for observation, _ in problems}
        entries = [
            (observation, file)
            for observation, file in self.entries
            if observation.id not in bad_ids
        ]

        skipped = []
        for observation, error in problems:
            reason = str(error).removeprefix(f"{observation.path}: ")
            skipped.append(Input(observation.source, observation.id, SKIPPED, reason))

        warnings = list(self.warnings)
        if self.options.skip_bad_files:  # otherwise ``require_usable`` reports them
            warnings += dict.fromkeys(f"Skipped {error}" for _, error in problems)
        return replace(
            self,
            entries=entries,
            ledger=self.ledger.without(skipped),
            warnings=warnings,
            problems=[*self.problems, *problems],
        )

    def require_usable(self) -> None:
        """Raise an error if too few maps are left, or if there are bad files not to be skipped.

        Some damage shows only in decoding. Call this afterwards, to name all the bad files at once.
        """
        _require_usable(
            self.problems,
            n_usable=len(self.entries),
            min_maps=self.min_maps,
            skip_bad_files=self.options.skip_bad_files,
        )

    def reading(self) -> Reading:
        """Return the account of how the inputs were read, and of what became of each."""
        analysed = [(observation.source, observation.id) for observation, _ in self.entries]
        inputs = self.ledger.closed(analysed)
        return Reading(self.description, inputs, self._choices(), self.space.details)

    def _choices(self) -> dict[str, str]:
        """Return, by flag, the choices that a later command needs to read files in the same way."""
        options = self.options
        volume = options.volume
        chosen_maps = {observation.chosen_map for observation, _ in self.entries}
        if not volume and len(chosen_maps) == 1:  # every file was named like file.nii[2]
            (volume,) = chosen_maps

        choices = {
            "matrix": options.matrix,
            "rows": options.rows,
            "volume": volume,
            "exclude": paths_as_choice(options.exclude),
        }
        return {flag: value for flag, value in choices.items() if value}


def open_cohort(
    discovered: Discovery,
    options: InputOptions,
    budget: Budget,
    formats: Formats = FORMATS,
    min_maps: int = 1,
    saved_layout: Layout | None = None,
) -> Cohort:
    """Open the observations' files, and return them as a cohort.

    ``min_maps`` is the fewest usable maps that will do. ``saved_layout`` is the layout of a saved
    cohort, on which the new maps are then read.
    """
    paths = list(dict.fromkeys(observation.path for observation in discovered.observations))
    require_seen(paths)

    if formats == CONNECTOME_FORMATS and not options.rows:
        sample = connectomes.read_sample(paths, options.matrix)
        rows, warnings = connectomes.what_rows_are(sample, n_parcels_of(saved_layout))
        options = replace(options, rows=rows)
        discovered = replace(discovered, warnings=discovered.warnings + warnings)

    entries, problems = _open_all(discovered.observations, formats, options, budget)
    return cohort_of(
        discovered, entries, problems, options=options, min_maps=min_maps, saved_layout=saved_layout
    )


def n_parcels_of(saved_layout: Layout | None) -> int | None:
    """Return the number of parcels if this is a layout of connectomes, and otherwise None."""
    if saved_layout and isinstance(saved_layout.space, EdgeSpace):
        return len(saved_layout.space.parcels)
    return None


def cohort_of(
    discovered: Discovery,
    entries: list[Entry],
    problems: list[Problem],
    options: InputOptions,
    min_maps: int,
    saved_layout: Layout | None,
) -> Cohort:
    """Check that opened files fit together, settle their space and mask, and return the cohort.

    ``discovered`` gives the ledger and the warnings so far. The other arguments become the fields
    of ``Cohort`` that have their names.
    """
    if len(entries) < min_maps:
        _require_usable(
            problems,
            n_usable=len(entries),
            min_maps=min_maps,
            skip_bad_files=options.skip_bad_files,
        )

    warnings = list(discovered.warnings)
    warnings += check_quantities([file for _, file in entries], options.pool)
    warnings += _check_hemispheres(entries, saved_layout, options.pool)
    warnings += _check_orientations(entries)

    description = ""
    _, first_file = entries[0]
    if isinstance(first_file, Connectome):
        entries, form = _with_one_form(entries, options, saved_layout)
        files = _connectomes_in(entries)
        ids = [observation.id for observation, _ in entries]
        warnings += connectomes.value_warnings(
            files, ids, form, form_was_stated=bool(options.values)
        )
        description = connectomes.describe(files, options.rows or "frames", form)

    space, mask = _space_and_mask(entries, options, saved_layout)
    if not description:
        noun = "maps" if len(entries) > 1 else "map"
        description = f"{len(entries):,} {noun} on {space.summary}"
    description += people_clause(names_of([observation for observation, _ in entries]).people)

    cohort = Cohort(
        entries=entries,
        space=space,
        mask=mask,
        description=description,
        ledger=discovered.ledger,
        warnings=warnings,
        problems=[],
        options=options,
        min_maps=min_maps,
        saved_layout=saved_layout,
    )
    return cohort.without(problems)


def _space_and_mask(
    entries: list[Entry], options: InputOptions, saved_layout: Layout | None
) -> tuple[Space, np.ndarray | None]:
    """Return the cohort's space, and its mask if a saved cohort or the user gives one."""
    files = [file for _, file in entries]
    if saved_layout:
        return common_space(files, saved_layout.space, options.resample), saved_layout.mask
    if not options.mask:
        return common_space(files, wanted=None, resample=options.resample), None

    # With --resample, the maps are brought onto the mask's grid. So are maps that do not say how
    # many vertices their surface has.
    mask_decides = options.resample or all(file.space.may_be_longer for file in files)
    wanted = open_image(options.mask).space if mask_decides else None
    space = common_space(files, wanted, options.resample)
    return space, read_mask(options.mask, space)


def _connectomes_in(entries: list[Entry]) -> list[Connectome]:
    return [file for _, file in entries if isinstance(file, Connectome)]


def _with_one_form(
    entries: list[Entry], options: InputOptions, saved_layout: Layout | None
) -> tuple[list[Entry], str]:
    """Return the entries with one form set in all their connectomes, and that form.

    The saved cohort decides it, or else --values, or else the files.
    """
    files = _connectomes_in(entries)
    saved_form = (
        saved_layout.space.form
        if saved_layout and isinstance(saved_layout.space, EdgeSpace)
        else None
    )
    form = saved_form or options.values or connectomes.what_values_are(files)

    # The entries of a stack share one file object, and go on doing so.
    updated = {id(file): replace(file, space=replace(file.space, form=form)) for file in files}
    return [(observation, updated[id(file)]) for observation, file in entries], form


def _open_all(
    observations: Sequence[Observation], formats: Formats, options: InputOptions, budget: Budget
) -> tuple[list[Entry], list[Problem]]:
    """Open every observation's file, and return the usable entries and the problems."""
    if observations and observations[0].volume is not None:
        stack = open_image(observations[0].path, formats, options)
        return [(observation, stack) for observation in observations], []

    # Parsing an image's header holds the GIL, so threads would not speed it up.
    n_tasks = worker_count(budget) if active_client() or formats != FORMATS else 1
    tasks = [observations[span] for span in even_spans(len(observations), n_tasks)]
    if active_client():
        max_cached_bytes = 0  # cached edges would travel from the workers and back to them
    else:
        max_cached_bytes = budget.share("data") // _CACHE_DIVISOR // max(len(observations), 1)
    open_files = partial(
        _open_files, formats=formats, options=options, max_cached_bytes=max_cached_bytes
    )

    entries: list[Entry] = []
    problems: list[Problem] = []
    for observation, result in chain.from_iterable(run_tasks(open_files, tasks, budget, "Headers")):
        if isinstance(result, ImageFile):
            entries.append((observation, result))
        else:
            problems.append((observation, result))

    problems += _problems_of_stacks(entries, formats)
    usable = [
        (observation, file)
        for observation, file in entries
        if file.n_maps == 1 or observation.chosen_map
    ]
    return usable, problems


def _open_files(
    observations: Sequence[Observation],
    formats: Formats,
    options: InputOptions,
    max_cached_bytes: int,
) -> list[Entry | Problem]:
    """Return each observation with its opened file, or with the error that opening gave.

    A connectome keeps its edges only if those of one map take at most ``max_cached_bytes``.
    """
    results: list[Entry | Problem] = []
    for observation in observations:
        try:
            file = open_image(observation.path, formats, options)
            if (
                isinstance(file, Connectome)
                and _BYTES_PER_CACHED_EDGE * file.space.size > max_cached_bytes
            ):
                file = replace(file, cached_edges=None)

            chosen_map = observation.chosen_map
            if chosen_map:
                chosen_map = str(_map_number(chosen_map, file))
            results.append(
                (replace(observation, chosen_map=chosen_map, n_frames=file.n_frames()), file)
            )
        except UsageError:
            raise  # a flag is missing, which concerns every file
        except OursNeuroError as error:
            results.append((observation, error))
    return results


def _map_number(chosen_map: str, file: ImageFile) -> int:
    """Return the number from 0 of the map that the user chose by its number or its label."""
    if chosen_map.isdecimal() and int(chosen_map) < file.n_maps:
        return int(chosen_map)
    labels = file.labels()
    if chosen_map in labels:
        return labels.index(chosen_map)

    choices = f"0 to {file.n_maps - 1}"
    if labels:
        choices += f", or from {listed(labels)}"
    raise DataError(f"{file.path}: it has no map {chosen_map}. Choose from {choices}.")


def _problems_of_stacks(entries: list[Entry], formats: Formats) -> list[Problem]:
    """Return a problem for each file that holds several maps, of which none was chosen."""
    stacks = [
        (observation, file)
        for observation, file in entries
        if file.n_maps > 1 and observation.chosen_map is None
    ]
    if not stacks:
        return []

    _, first_file = stacks[0]
    content = f"{first_file.n_maps} maps"
    labels = first_file.labels()
    if labels:
        content += f" ({listed(labels)})"
    if formats == FORMATS:
        cure = "Choose one with --volume N, counting from 0, or give one stack alone."
    else:
        cure = "Give one stack alone."
    paths = listed([str(file.path) for _, file in stacks], _MAX_NAMED_STACKS)
    error = DataError(f"{paths}: holds {content}. {cure}")
    return [(observation, error) for observation, _ in stacks]


def _check_hemispheres(entries: list[Entry], saved_layout: Layout | None, pool: bool) -> list[str]:
    """Refuse new maps of another hemisphere than the saved cohort's. With ``pool``, only warn."""
    side = saved_layout.space.side if saved_layout else ""
    if not side:
        return []
    wrong_files = [file for _, file in entries if file.space.side not in (side, "")]
    if not wrong_files:
        return []

    message = f"{wrong_files[0].path} is not of the {side} hemisphere, as the model is."
    if not pool:
        raise DataError(f"{message} Give that side's model, or add --pool to go on.")
    return [message]


def _check_orientations(entries: list[Entry]) -> list[str]:
    """Return a warning about the volumes whose headers give no orientation, if there are any."""
    ids = [observation.id for observation, file in entries if file.lacks_orientation()]
    if not ids:
        return []
    which_files = "any file" if len(ids) == len(entries) else listed(ids)
    return [
        f"No orientation is stored in the header of {which_files}, so the first axis was taken to "
        "run from right to left. If it does not, left and right are swapped: set the sform or "
        "qform."
    ]


def _require_usable(
    problems: list[Problem], n_usable: int, min_maps: int, skip_bad_files: bool
) -> None:
    """Raise one error that lists all the problems by their cause, unless the work can go on."""
    if n_usable < min_maps:
        conclusion = f"{n_usable} usable map(s) are too few: give at least {min_maps}."
    elif problems and not skip_bad_files:
        conclusion = f"To go on without the {len(problems)} bad file(s), add --skip-bad-files."
    else:
        return

    paths_by_cause = defaultdict[str, list[str]](list)
    for _, error in problems:
        path, _, cause = str(error).partition(": ")  # every error starts with its file
        paths_by_cause[cause].append(path)
    lines = [
        f"{listed(list(dict.fromkeys(paths)), _MAX_NAMED_FILES)}: {cause}"
        for cause, paths in paths_by_cause.items()
    ]
    message = "\n".join([*lines, conclusion])

    if problems and all(isinstance(error, MissingInputError) for _, error in problems):
        raise MissingInputError(message)
    raise DataError(message)
