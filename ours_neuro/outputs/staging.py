"""Bring finished outputs into the output folder, all together."""

import json
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ours_neuro.errors import UsageError
from ours_neuro.files import atomic_path, scratch_in, write_json, write_text
from ours_neuro.outputs.names import BIDSIGNORE, DATASET_DESCRIPTION, FILE_LIST, NAME, frame_files

_OF_THE_DATASET = (DATASET_DESCRIPTION.pattern, BIDSIGNORE.pattern)


def require_output_folder(out_dir: Path) -> None:
    """Before the long work: it must be writable, and not somebody else's dataset."""
    description = DATASET_DESCRIPTION.at(out_dir)
    if description.is_file() and NAME not in description.read_text(errors="replace"):
        raise UsageError(f"{out_dir} holds another dataset. Give a folder of its own for outputs.")
    with scratch_in(out_dir) as probe:
        write_text(probe, "")


@contextmanager
def staging(
    out_dir: Path, prefix: str | None, only: Sequence[Path] | None = None
) -> Iterator[Path]:
    """A hidden folder to write into. Only if all goes well do its files replace earlier ones.

    With a ``prefix``, they are one analysis, whose files from an earlier run are removed if this
    run did not make them again: a scan that is no longer flagged keeps no stale map. Where a
    part of the analysis is made again, ``only`` lists the files that may be removed.
    """
    with scratch_in(out_dir) as folder:
        yield folder
        names = _names_in(folder)
        stale = {path.relative_to(out_dir).as_posix() for path in only or ()}
        if prefix is not None:
            record = FILE_LIST.at(Path(), prefix).as_posix()
            earlier = _recorded(out_dir / record)
            stale = earlier if only is None else stale
            write_json(folder / record, {"Files": sorted(earlier - stale | set(names))})
            names.append(record)
        stale = stale - {*names, *_OF_THE_DATASET}
        for parent in {(out_dir / name).parent for name in names}:
            parent.mkdir(parents=True, exist_ok=True)
        try:
            _replace(folder, out_dir, names, stale)
        except (KeyboardInterrupt, SystemExit):  # stopping now would mix two runs' files
            _replace(folder, out_dir, names, stale)
            raise


def publish(folders: Sequence[Path], out_dir: Path, prefix: str | None) -> list[Path]:
    """Copy the folders' files into ``out_dir``, by way of ``staging``."""
    sources = {name: folder / name for folder in folders for name in _names_in(folder)}
    # A run's verdicts replace all that went with the earlier ones, such as its spike regressors.
    tables = [out_dir / name for name in sources if name.endswith("volumes_outliers.tsv")]
    earlier = [path for table in tables for path in frame_files(table)]
    with staging(out_dir, prefix, earlier if prefix is None else None) as staged:
        for name, source in sources.items():
            with atomic_path(staged / name) as partial:
                shutil.copyfile(source, partial)
    return [out_dir / name for name in sources]


def _names_in(folder: Path) -> list[str]:
    """A sidecar comes last, so it shows that its file is complete."""
    names = [path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()]
    return sorted(names, key=lambda name: (name.endswith(".json"), name))


def _recorded(record: Path) -> set[str]:
    with suppress(OSError, ValueError, KeyError):
        return set(json.loads(record.read_text("utf-8"))["Files"])
    return set()


def _replace(folder: Path, out_dir: Path, names: list[str], stale: set[str]) -> None:
    """Renames only, which a full disk does not stop. May be called again."""
    for name in stale:  # first, since a new sidecar shows that all is done
        remove(out_dir / name, out_dir)
    for name in names:
        if (folder / name).exists():
            (out_dir / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).replace(out_dir / name)


def remove(path: Path, out_dir: Path) -> None:
    """An output, and the folders that it leaves empty."""
    if path.is_file() and path.resolve().is_relative_to(out_dir.resolve()):
        path.unlink(missing_ok=True)
        with suppress(OSError):
            for folder in path.relative_to(out_dir).parents[:-1]:
                (out_dir / folder).rmdir()
