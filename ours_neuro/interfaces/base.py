"""What the interfaces share: their base class, their cache key and their common inputs."""

from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    Directory,
    File,
    SimpleInterface,
    TraitedSpec,
    traits,
)

from ours_neuro import __version__
from ours_neuro.errors import OursNeuroError
from ours_neuro.inputs.bids.companions import files_read_with, has_other_desc
from ours_neuro.inputs.formats import CONNECTOME_FORMATS, FORMATS
from ours_neuro.inputs.images.decoded import digest, state_of
from ours_neuro.inputs.images.discovery import files_named_by
from ours_neuro.inputs.people.covariates import session_tables
from ours_neuro.interfaces.specs import file_options, given, spec_for, trait_for
from ours_neuro.options import FitOptions, InputOptions, VerdictOptions

# The traits that name one input file or several, beside ``in_files``.
_FILE_TRAITS = (*file_options(), "bold", "confounds", "model", "stack")


class Interface(SimpleInterface):
    """An interface that does its work in ``_work``, and that can be interrupted.

    Nipype makes a failed node of any exception, even of Ctrl-C. Here an interruption ends the
    whole workflow.
    """

    def run(self, *args: Any, **kwargs: Any) -> Any:
        """Run the interface, and raise again an interruption that Nipype has swallowed."""
        self._interruption: BaseException | None = None
        result = super().run(*args, **kwargs)
        if self._interruption:
            raise self._interruption
        return result

    def _run_interface(self, runtime: Any) -> Any:
        try:
            self._results.update(self._work(Path(runtime.cwd)))
        except (KeyboardInterrupt, SystemExit) as interruption:
            self._interruption = interruption
            raise
        return runtime

    def _work(self, cwd: Path) -> dict[str, Any]:
        """Do the work in the node's folder ``cwd``, and return the outputs by name."""
        raise NotImplementedError


class InputSpec(BaseInterfaceInputSpec):
    """Inputs whose cache key covers everything that is read.

    Nipype's own key has a file's size and time, but not its name or its companion files.
    """

    def get_hashval(self, hash_method: str | None = None) -> tuple[list, str]:
        """Return what Nipype hashes and its key, both extended by the state of the files."""
        values, key = super().get_hashval(hash_method)
        states = []
        for file in self._files():
            for path in file, *session_tables(file):
                states.append((path, state_of(files_read_with(path))))
        # A neighbour that differs only in its desc entity changes the names of a run's outputs.
        has_neighbour = [has_other_desc(bold) for bold in _paths_in(given(self, "bold"))]
        key = digest(key, __version__, states, has_neighbour)
        return [*values, ("files", key)], key

    def _files(self) -> list[Path]:
        """Return the files that the traits name, and those in a folder, glob or list of inputs."""
        in_files = _paths_in(given(self, "in_files"))
        paths = _paths_in([given(self, name) for name in _FILE_TRAITS]) + in_files
        for path, formats in product(in_files, (FORMATS, CONNECTOME_FORMATS)):
            with suppress(OursNeuroError):  # the node itself will say what is wrong
                paths += files_named_by(path, formats)
        return list(dict.fromkeys(paths))


def _paths_in(value: Any) -> list[Path]:
    """Return the paths in a trait's value as a flat list. A MapNode nests its lists."""
    if not isinstance(value, list):
        return [Path(value)] if value else []
    paths = []
    for item in value:
        paths += _paths_in(item)
    return paths


class ResourceSpec(InputSpec):
    """The cores and memory of a node. They change no result, so they are not hashed."""

    num_threads = traits.Int(
        1, usedefault=True, nohash=True, desc="cores; a Node's n_procs sets it"
    )
    mem_gb = traits.Float(nohash=True, desc="memory budget in GB; default: most of what is free")


class FilesSpec(ResourceSpec):
    """The files of a cohort, and which of them are left out."""

    in_files = traits.List(File(), mandatory=True, desc="one per observation, or one 4D stack")
    pool = trait_for(InputOptions, "pool")
    skip_bad_files = trait_for(InputOptions, "skip_bad_files")
    exclude = trait_for(InputOptions, "exclude")


class ImageSpec(FilesSpec):
    """The files of a cohort of maps."""

    resample = trait_for(InputOptions, "resample")
    volume = trait_for(InputOptions, "volume")


class FitSpec(ResourceSpec, spec_for(FitOptions)):  # type: ignore[misc]
    """Every option of the split-half PCA."""


class VerdictSpec(InputSpec, spec_for(VerdictOptions)):  # type: ignore[misc]
    """Every option of the rule."""


class FolderSpec(TraitedSpec):
    """The output that ``WriteDerivatives`` takes."""

    folder = Directory(exists=True, desc="what was written, laid out as in the output dataset")
