"""The ``ours-neuro`` command."""

import io
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import nullcontext

from ours_neuro.cli import bids, commands, flags
from ours_neuro.cli.summary import printable
from ours_neuro.cli.tuning import tune_process
from ours_neuro.compute.stopping import on_signals
from ours_neuro.errors import InputOutputError, OursNeuroError
from ours_neuro.log import shown
from ours_neuro.options import ClusterOptions

# These draw figures in this process. The BIDS App draws in Nipype's own processes.
_DRAWING_COMMANDS = commands.COMMANDS.keys() - {"people"}
# A second process for drawing needs a few hundred MiB. With a budget above this many bytes, the
# memory that the budget leaves free is judged to be enough for it.
_ROOMY_BUDGET = 2**30


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, print any error that a user can mend, and return the exit code.

    Without ``argv``, this is the process's own command, and the whole process is tuned for it.
    """
    is_process = argv is None
    words = [str(word) for word in (sys.argv[1:] if argv is None else argv)]
    if is_process:
        tune_process()
    os.environ.update(NIPYPE_NO_ET="1", NO_ET="1")  # Nipype would ask a server for its version
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # an id may not fit the locale
    try:
        with on_signals():
            _run(words, is_process)
    except OursNeuroError as error:
        print(printable(f"ours-neuro: error: {error}"), file=sys.stderr)
        return error.exit_code
    except BrokenPipeError:  # the summary was piped into a program that has read enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        print(f"ours-neuro: error: {error}. Check the disk and the permissions.", file=sys.stderr)
        return InputOutputError.exit_code
    except KeyboardInterrupt:
        print("ours-neuro: interrupted.", file=sys.stderr)
        return 128 + signal.SIGINT
    except MemoryError:
        message = "out of memory. Give the job more, or give a smaller --mem and fewer --nprocs."
        print(f"ours-neuro: error: {message}", file=sys.stderr)
        return OursNeuroError.exit_code
    return 0


def _run(words: list[str], is_process: bool) -> None:
    """Parse the words, and run their command within its limits on threads and its cluster."""
    names_a_level = "participant" in words[2:] or "group" in words[2:]
    is_app = names_a_level and words[0] not in commands.COMMANDS
    parser = bids.build_parser() if is_app else commands.build_parser()
    arguments = parser.parse_args(words)
    arguments.words = words
    settings = flags.settings_from(arguments)
    cluster = flags.options_from(arguments, ClusterOptions)

    from threadpoolctl import threadpool_limits

    from ours_neuro.compute.budget import Budget, address_limit
    from ours_neuro.compute.cluster import dask_session
    from ours_neuro.report.drawing import second_process

    budget = Budget.of(settings.resources)
    if address_limit():  # BLAS reserves room for a thread per core as it loads
        os.environ.setdefault("OPENBLAS_NUM_THREADS", str(budget.workers))
    # No budget counts a second process, so it lives on the memory that the default leaves free.
    has_room = (
        budget.workers > 1 and settings.resources.memory is None and budget.memory > _ROOMY_BUDGET
    )
    is_dry_run = getattr(arguments, "dry_run", False)
    draws = words[0] in _DRAWING_COMMANDS and settings.output.report and not is_dry_run

    with second_process() if is_process and draws and has_room else nullcontext():
        import numpy  # noqa: F401  # loads the BLAS that is to be limited

        with (
            shown(arguments.verbose),
            threadpool_limits(budget.workers),
            dask_session(cluster, settings.resources),
        ):
            arguments.run(arguments, settings)
