"""Plan the participant level: which runs are excluded, bad, finished or still to do."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path

from ours_neuro.analysis.runs import (
    DIGEST_FIELD,
    PAGE_DIGEST_FIELD,
    feature_digest,
    frames_digest,
    page_digest,
)
from ours_neuro.declaration import for_one_run
from ours_neuro.errors import DataError, MissingInputError, OursNeuroError
from ours_neuro.inputs.bids.companions import mask_and_confounds, sidecar_of
from ours_neuro.inputs.bids.tree import read_json
from ours_neuro.inputs.formats import extension_for
from ours_neuro.inputs.images.masks import read_mask
from ours_neuro.inputs.images.runs import open_run
from ours_neuro.inputs.people.decisions import EXCLUDE, read_decisions
from ours_neuro.inputs.people.matching import Names
from ours_neuro.options import FeatureOptions, Settings
from ours_neuro.outputs import names
from ours_neuro.outputs.staging import remove

# The most splits for one run's frames. The medians of their distances have settled by then.
_SPLITS_PER_RUN = 100


@dataclass(frozen=True)
class RunWork:
    """What is missing or out of date for one run.

    ``features`` names only the maps that are still to be made, and ``frames`` says whether the
    run's frames are still to be judged.
    """

    bold: Path
    settings: Settings
    features: FeatureOptions
    frames: bool


@dataclass(frozen=True)
class RunPlan:
    """The BOLD runs of a dataset, and what is to be done with them.

    Attributes
    ----------
    maps
        The paths of each run's feature maps, whether or not they are made yet.
    work
        The runs that need processing.
    bad
        The runs that cannot be used, with the error of each.
    """

    maps: dict[Path, list[Path]]
    work: list[RunWork]
    bad: dict[Path, OursNeuroError]

    def without(self, failed: Mapping[Path, OursNeuroError], may_skip: bool) -> "RunPlan":
        """Return the plan with these runs marked as bad, or refuse if none may be skipped."""
        bad = dict(sorted({**self.bad, **failed}.items()))
        if bad and not may_skip:
            raise refusal_of(list(bad.values()))
        return replace(self, bad=bad)

    @property
    def skipped(self) -> list[str]:
        """The error of each bad run. It names the run, even if its mask or confounds are bad."""
        return [
            str(error) if run.name in str(error) else f"{run}: {error}"
            for run, error in self.bad.items()
        ]

    def warnings(self) -> list[str]:
        """Return the warnings in the feature maps' sidecars, each once, then the skipped runs."""
        warnings = []
        for path in chain.from_iterable(self.maps.values()):
            warning = sidecar_of(path).get("Warning")
            if warning and warning not in warnings:
                warnings.append(warning)
        return warnings + [f"Skipped {problem}" for problem in self.skipped]


def refusal_of(errors: Sequence[OursNeuroError]) -> OursNeuroError:
    """Return one error that names all the bad runs, whose errors these are, and the cure."""
    cure = f"To go on without the {len(errors)} bad run(s), add --skip-bad-files or --exclude."
    all_absent = all(isinstance(error, MissingInputError) for error in errors)
    error_class = MissingInputError if all_absent else DataError
    return error_class("\n".join([*dict.fromkeys(map(str, errors)), cure]))


def plan_runs(
    runs: Sequence[Path], out_dir: Path, features: FeatureOptions, settings: Settings
) -> RunPlan:
    """Open the header of each run that is not excluded, and return what is left to do for it."""
    stems = {run: _stems_of_maps(run, out_dir, features) for run in runs}
    excluded = _excluded(stems, settings)
    maps = {}
    work = []
    bad = {}
    untried_mask = settings.inputs.mask
    for run in runs:
        # The true extension is known only once the run has been opened.
        maps[run] = [Path(f"{stem}.nii.gz") for stem in stems[run]]
        if run in excluded:
            continue
        try:
            space = open_run(run).space
        except OursNeuroError as problem:
            bad[run] = problem
            continue
        if untried_mask:  # it is no run's fault if this one does not fit
            read_mask(untried_mask, space, settings.inputs.resample)
            untried_mask = None

        maps[run] = [Path(f"{stem}{extension_for(space)}") for stem in stems[run]]
        run_work = _work_for(run, maps[run], out_dir, features, settings)
        if run_work.features.features or run_work.frames:
            work.append(run_work)
    return RunPlan(maps, work, bad)


def _stems_of_maps(run: Path, out_dir: Path, features: FeatureOptions) -> list[Path]:
    """Return the paths of a run's feature maps, without their extension."""
    return [names.FEATURE_MAP.at(out_dir, run, stat=feature) for feature in features.features]


def _excluded(stems: Mapping[Path, list[Path]], settings: Settings) -> set[Path]:
    """Return the runs all of whose maps ``--exclude`` names."""
    paths = list(chain.from_iterable(stems.values()))
    map_names = Names([path.name for path in paths], paths)
    excluded_maps = set()
    for exclusion_list in settings.inputs.exclude if paths else ():
        decisions = read_decisions(exclusion_list, map_names, EXCLUDE)
        excluded_maps |= {paths[row] for row in decisions.excluded()}
    return {run for run, run_stems in stems.items() if excluded_maps.issuperset(run_stems)}


def settings_for_run(
    settings: Settings, brain_mask: Path | None, confounds: Path | None = None
) -> Settings:
    """Return the App's settings as they apply to one run, with its own mask and confounds."""
    return replace(
        settings,
        inputs=replace(for_one_run(settings.inputs), mask=brain_mask, within=settings.inputs.mask),
        fit=replace(
            for_one_run(settings.fit),
            n_splits=min(settings.fit.n_splits, _SPLITS_PER_RUN),
            scale="robust",
        ),
        verdict=for_one_run(settings.verdict),
        motion=replace(settings.motion, confounds=confounds),
    )


def _work_for(
    bold: Path, maps: list[Path], out_dir: Path, features: FeatureOptions, app_settings: Settings
) -> RunWork:
    """Return which of a run's outputs are missing, or were made from other inputs or options."""
    brain_mask, confounds = mask_and_confounds(bold)
    settings = settings_for_run(app_settings, brain_mask, confounds)
    stale_features = tuple(
        feature
        for feature, path in zip(features.features, maps, strict=True)
        if _digest_of(path) != feature_digest(bold, feature, features, settings, confounds)
    )
    table = names.RUN_OUTLIERS.at(out_dir, bold)
    lacks_report = settings.output.report and (
        not names.RUN_REPORT.at(out_dir, bold).exists()
        or _digest_of(table, PAGE_DIGEST_FIELD) != page_digest(bold, settings, features.tr)
    )
    return RunWork(
        bold=bold,
        settings=settings,
        features=replace(features, features=stale_features),
        frames=lacks_report or _digest_of(table) != frames_digest(bold, settings),
    )


def _digest_of(path: Path, field: str = DIGEST_FIELD) -> str | None:
    """Return the digest of the inputs from which an output was made, or None if it is unknown."""
    if not path.exists():
        return None
    try:
        return sidecar_of(path).get(field)
    except OursNeuroError:
        return None


def tables_of_lost_runs(dataset: Path, out_dir: Path) -> list[Path]:
    """Return the verdict tables of runs that this dataset once had, and no longer has."""
    tables = []
    with suppress(OursNeuroError):
        links = read_json(names.DATASET_DESCRIPTION.at(out_dir)).get("DatasetLinks", {})
        if links.get("source") != dataset.as_uri():
            return []
        for table in out_dir.glob(names.RUN_OUTLIERS.glob):
            (source,) = sidecar_of(table).get("Sources", [""])
            run = dataset / source.removeprefix("bids:source:")
            if source.startswith("bids:source:") and not os.path.lexists(run):
                tables.append(table)
    return tables


def remove_results(tables: Iterable[Path], out_dir: Path) -> None:
    """Remove every output of the runs to which these verdict tables belong."""
    for table in tables:
        for path in (*names.feature_files(table), *names.frame_files(table)):
            remove(path, out_dir)
