"""The ``ours-neuro`` command."""

import io
import os
import signal
import sys
import threading
from collections.abc import Sequence
from types import FrameType

from ours_neuro.cli import bids, commands, flags
from ours_neuro.cli.summary import printable
from ours_neuro.errors import InputOutputError, OursNeuroError
from ours_neuro.log import shown
from ours_neuro.options import ClusterOptions


def main(argv: Sequence[str] | None = None) -> int:
    words = list(map(str, sys.argv[1:] if argv is None else argv))
    os.environ.update(NIPYPE_NO_ET="1", NO_ET="1")  # Nipype would ask a server for its version
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # an id may not fit the locale
    previous_handler = signal.signal(signal.SIGTERM, _stop)
    previous_hook, sys.unraisablehook = sys.unraisablehook, _stop_again
    try:
        _run(words)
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
    finally:
        signal.signal(signal.SIGTERM, previous_handler)
        sys.unraisablehook = previous_hook
    return 0


def _run(words: list[str]) -> None:
    is_app = bool({"participant", "group"} & set(words[2:])) and words[0] not in commands.COMMANDS
    arguments = (bids if is_app else commands).build_parser().parse_args(words)
    arguments.words = words
    settings = flags.settings_from(arguments)
    cluster = flags.options_from(arguments, ClusterOptions)

    from threadpoolctl import threadpool_limits

    from ours_neuro.compute.budget import Budget
    from ours_neuro.compute.cluster import dask_session

    import numpy  # noqa: F401  # isort: skip  # loads the BLAS that is to be limited

    workers = Budget.of(settings.resources).workers
    with (
        shown(arguments.verbose),
        threadpool_limits(workers),
        dask_session(cluster, settings.resources),
    ):
        arguments.run(arguments, settings)


def _stop(number: int, _: FrameType | None) -> None:
    """Unwind, so that workers and half-written files are removed."""
    raise SystemExit(128 + number)


def _stop_again(unraisable: "sys.UnraisableHookArgs") -> None:
    """A signal that lands in a garbage-collector callback is dropped, so send it once more."""
    number = {SystemExit: signal.SIGTERM, KeyboardInterrupt: signal.SIGINT}.get(unraisable.exc_type)
    if number:
        threading.Timer(0.05, os.kill, (os.getpid(), number)).start()
    else:
        sys.__unraisablehook__(unraisable)
