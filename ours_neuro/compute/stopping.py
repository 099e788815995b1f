"""Stop a run at once, wherever it is: on Ctrl-C, on SIGTERM, or when a watching thread gives up.

A signal handler can raise only on the main thread, and a library may swallow or replace what it
raises. So the request to stop is also recorded here. Long loops look at that record through
`raise_if_stopped`, and `on_signals` makes the run end with the first request, whatever else
was raised on the way out.
"""

import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any

import psutil

from ours_neuro.files import remove_all_scratch

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# By the shells' convention, a process that a signal ends exits with this plus the signal's number.
_SIGNAL_EXIT_BASE = 128
# How long killed child processes are waited for. They should go at once.
_KILL_WAIT_SECONDS = 2
# A signal that was lost is sent again after this long, so that the callback that lost it can end.
_RESEND_SECONDS = 0.05

# An exception for each request to stop. The run ends with the first.
_stop_requests: list[BaseException] = []


@contextmanager
def on_signals() -> Iterator[None]:
    """Turn a signal or a call of `give_up` inside this context into an orderly exit.

    The stack unwinds and the scratch files are removed. Then the context raises
    ``KeyboardInterrupt`` for Ctrl-C, ``SystemExit`` for SIGTERM, or the error given to `give_up`.
    """
    main_pid = os.getpid()

    def handle(signal_number: int, _frame: FrameType | None) -> None:
        """Record the signal as a request to stop, and start unwinding the main thread."""
        exit_code = _SIGNAL_EXIT_BASE + signal_number
        if os.getpid() != main_pid:  # a forked worker, whose parent clears up
            os._exit(exit_code)
        if signal_number == signal.SIGINT:
            _stop_requests.append(KeyboardInterrupt())
        else:
            _stop_requests.append(SystemExit(exit_code))
        raise_if_stopped()

    previous_handlers = {}
    for signal_number in _SIGNALS:
        previous_handlers[signal_number] = signal.signal(signal_number, handle)
    previous_hook = sys.unraisablehook
    sys.unraisablehook = _resend_lost_signal

    try:
        yield
    except BaseException:
        if not _stop_requests:
            raise
    finally:
        if _stop_requests:
            for signal_number in _SIGNALS:  # a second Ctrl-C must not stop the clearing up
                signal.signal(signal_number, signal.SIG_IGN)
            remove_all_scratch()

        sys.unraisablehook = previous_hook
        for signal_number, handler in previous_handlers.items():
            signal.signal(signal_number, handler)
        requests = list(_stop_requests)
        _stop_requests.clear()

    if requests:
        raise requests[0] from None


def give_up(error: Exception) -> None:
    """End the run with this error, from any thread, even if the main thread is waiting."""
    _stop_requests.append(error)
    _wake_main_thread()


def raise_if_stopped() -> None:
    """Raise ``KeyboardInterrupt`` or ``SystemExit`` if the run has been asked to stop.

    Call it in long loops, which may be on other threads, and after code that swallows exceptions.
    """
    if not _stop_requests:
        return
    if isinstance(_stop_requests[0], KeyboardInterrupt):
        raise KeyboardInterrupt
    raise SystemExit(_SIGNAL_EXIT_BASE + signal.SIGTERM)


def _wake_main_thread() -> None:
    """Send SIGTERM to the main thread, which interrupts whatever it is waiting for."""
    if hasattr(signal, "pthread_kill"):
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
    else:  # on Windows, the main thread notices only when its present wait ends
        signal.raise_signal(signal.SIGTERM)


def _resend_lost_signal(unraisable: Any) -> None:
    """Act as ``sys.unraisablehook``, and repeat a request to stop that Python has dropped.

    That happens when the signal's handler raises inside a garbage-collector callback.
    """
    if _stop_requests and unraisable.exc_type in (SystemExit, KeyboardInterrupt):
        threading.Timer(_RESEND_SECONDS, _wake_if_still_stopping).start()
    else:
        sys.__unraisablehook__(unraisable)


def _wake_if_still_stopping() -> None:
    if _stop_requests:
        _wake_main_thread()


@contextmanager
def no_children_left() -> Iterator[None]:
    """Kill the processes that were started inside this context, if it ends with an exception."""
    earlier_children = psutil.Process().children(recursive=True)
    try:
        yield
    except BaseException:
        children = psutil.Process().children(recursive=True)
        new_children = [child for child in children if child not in earlier_children]
        for child in new_children:
            with suppress(psutil.NoSuchProcess):
                child.kill()
        psutil.wait_procs(new_children, timeout=_KILL_WAIT_SECONDS)
        raise
