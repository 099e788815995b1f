"""Bring finished outputs into the output folder, all together.

Files are written to a hidden folder and renamed into place once all are done. So a full disk or an
interruption leaves either the earlier results or the new ones.
"""

import json
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ours_neuro.errors import UsageError
from ours_neuro.files import atomic_path, scratch_in, write_json, write_text
from ours_neuro.outputs.names import BIDSIGNORE, DATASET_DESCRIPTION, FILE_LIST, NAME, frame_files

# All the analyses in a folder share these files, so none of them may remove one.
_SHARED_FILES = (DATASET_DESCRIPTION.pattern, BIDSIGNORE.pattern)


def require_output_folder(out_dir: Path) -> None:
    """Make the output folder if need be.

    Raise `UsageError` if it holds somebody else's dataset, and `CannotWriteError` if it may not be
    written to.
    """
    description = DATASET_DESCRIPTION.at(out_dir)
    if description.is_file() and NAME not in description.read_text(errors="replace"):
        raise UsageError(f"{out_dir} holds another dataset. Give a folder of its own for outputs.")
    with scratch_in(out_dir) as probe:
        write_text(probe, "")


@contextmanager
def staging(
    out_dir: Path, prefix: str | None, only: Sequence[Path] | None = None
) -> Iterator[Path]:
    """Yield the path of a hidden folder, and move its files into `out_dir` if all goes well.

    The first writer makes the folder. With a `prefix`, even an empty one, the files are one
    analysis and are recorded as such. The files of its earlier run that this run did not make again
    are removed, so a scan that is no longer flagged keeps no stale map. With None, nothing is
    recorded.  `only` lists the files that may be removed, in place of the recorded ones. Give it
    where just a part of the analysis is made again.
    """
    with scratch_in(out_dir) as folder:
        yield folder

        names = _file_names_in(folder)
        removable = {path.relative_to(out_dir).as_posix() for path in only or ()}
        if prefix is not None:
            file_list = FILE_LIST.at(Path(), prefix).as_posix()
            recorded = _read_file_list(out_dir / file_list)
            if only is None:
                removable = recorded
            current = (recorded - removable) | set(names)
            write_json(folder / file_list, {"Files": sorted(current)})
            names.append(file_list)
        stale = removable - {*names, *_SHARED_FILES}

        # Making a folder can fail on a full disk, so it is done before anything is replaced.
        for parent in {(out_dir / name).parent for name in names}:
            parent.mkdir(parents=True, exist_ok=True)
        try:
            _move_into_place(folder, out_dir, names, stale)
        except (KeyboardInterrupt, SystemExit):  # stopping here would mix two runs' files
            _move_into_place(folder, out_dir, names, stale)
            raise


def publish(folders: Sequence[Path], out_dir: Path, prefix: str | None) -> list[Path]:
    """Copy the folders' files into `out_dir` by way of `staging`, and return their new paths."""
    sources = {}
    for folder in folders:
        for name in _file_names_in(folder):
            sources[name] = folder / name

    # Without a prefix there is no record of earlier files. A run's verdicts must still replace all
    # that went with its earlier verdicts, such as the spike regressors.
    removable = None
    if prefix is None:
        removable = []
        for name in sources:
            if name.endswith("volumes_outliers.tsv"):
                removable.extend(frame_files(out_dir / name))

    with staging(out_dir, prefix, only=removable) as staged:
        for name, source in sources.items():
            with atomic_path(staged / name) as partial:
                shutil.copyfile(source, partial)
    return [out_dir / name for name in sources]


def _file_names_in(folder: Path) -> list[str]:
    """Return the relative paths of all the files below a folder.

    The sidecars come last, so that a sidecar in the output shows that its file is there.
    """
    names = [path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()]
    return sorted(names, key=lambda name: (name.endswith(".json"), name))


def _read_file_list(path: Path) -> set[str]:
    """Return the files that an earlier run recorded, or none if the list is absent or damaged."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        files = json.loads(path.read_text("utf-8"))["Files"]
        if isinstance(files, list):
            return set(files)
    return set()


def _move_into_place(folder: Path, out_dir: Path, names: list[str], stale: set[str]) -> None:
    """Remove the stale files from `out_dir`, and move the named ones there from `folder`.

    It writes no data, so a full disk does not stop it. After an interruption, a second call
    finishes the work.
    """
    for name in stale:  # first, since a new sidecar shows that all is done
        remove(out_dir / name, out_dir)
    for name in names:
        if (folder / name).exists():
            # Removing the stale files may have removed this folder too.
            (out_dir / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).replace(out_dir / name)


def remove(path: Path, out_dir: Path) -> None:
    """Remove an output, and the folders that it leaves empty. Nothing outside `out_dir` goes."""
    if path.is_file() and path.resolve().is_relative_to(out_dir.resolve()):
        path.unlink(missing_ok=True)
        with suppress(OSError):  # raised at the first folder that is not empty
            for folder in path.relative_to(out_dir).parents[:-1]:
                (out_dir / folder).rmdir()
