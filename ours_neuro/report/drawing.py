"""Turn figures into PNG and PDF, in a second process where a command has started one.

Loading Matplotlib and drawing hold the interpreter's lock, so a thread would gain nothing. The
second process reads one pickled list of drawings from its standard input, and answers on its
standard output. It writes no file, and if it fails in any way the figures are drawn here.
"""

import atexit
import gc
import os
import pickle
import signal
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from io import BytesIO
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A call that builds a figure. It must be picklable.
Drawing = Callable[[], "Figure"]
# The content of a figure's files by their extension, and its `row_positions`. This cannot be a
# class of this module, which the second process would pickle as a class of `__main__`.
Drawn = tuple[dict[str, bytes], list]

_STYLE: Any = {
    "pdf.fonttype": 42,  # TrueType, since journals refuse Matplotlib's default Type 3 fonts
    "axes.titley": 1,  # a title at a fixed height is faster to draw
}
# The arguments of `savefig`, by extension. Without a date, a rerun gives the same PDF.
_SAVE_OPTIONS: dict[str, dict] = {
    "pdf": {"dpi": 300, "metadata": {"CreationDate": None}},
    "png": {"dpi": 130, "pil_kwargs": {"compress_level": 3}},
}

_waiting: list[subprocess.Popen] = []  # holds the second process until it is given its one job


def draw(drawing: Drawing) -> Drawn:
    """Build a figure in this process, and return its files' content and its rows' positions."""
    from matplotlib import rc_context

    from ours_neuro.report.figures import row_positions

    files = {}
    with rc_context(_STYLE):
        figure = drawing()
        for extension, options in _SAVE_OPTIONS.items():
            buffer = BytesIO()
            figure.savefig(buffer, format=extension, **options)
            files[extension] = buffer.getvalue()
    return files, row_positions(figure)


def start_drawing(drawings: Sequence[Drawing]) -> Callable[[], list[Drawn]]:
    """Hand the drawings to the second process, if one waits, and return a call that collects them.

    That call blocks until they are done, so make it as late as possible. Without a second process
    it draws them itself.
    """
    process: Any = _waiting.pop() if _waiting else None
    if process:
        with suppress(OSError), process.stdin:
            pickle.dump(drawings, process.stdin)

    def finish() -> list[Drawn]:
        drawn = _receive_from(process) if process else None
        return drawn or [draw(drawing) for drawing in drawings]

    return finish


def _receive_from(process: Any) -> list[Drawn] | None:
    """Return what the second process drew and repeat its warnings, or return None if it failed."""
    try:
        drawn, messages = pickle.load(process.stdout)
    except Exception:  # it died, or the site's Python printed something as it started
        return None
    for message in messages:
        warnings.warn(message, stacklevel=1)
    return drawn


@contextmanager
def second_process() -> Iterator[None]:
    """Run a process that loads Matplotlib during the analysis, for the first `start_drawing`."""
    # It must find the packages that this process does, and (-P) nothing in the current folder.
    environment = {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    try:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | environment,
        )
    except OSError:
        yield
        return

    with process:
        _waiting.append(process)
        try:
            yield
        finally:
            _waiting.clear()
            process.terminate()


def _serve() -> None:
    """Act as the second process: load Matplotlib, wait for the drawings, and send the results.

    If the command is killed, the pipes close, which ends this process too.
    """
    # An orderly exit lets Matplotlib clear up its font cache.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    # The process is short-lived, so collecting garbage would only cost time.
    gc.disable()
    atexit.register(gc.freeze)

    from ours_neuro.report.figures import new_plot_row

    # An empty figure loads the fonts and both formats' libraries while there is time to spare.
    draw(lambda: new_plot_row(n_plots=1, width=1, height=1)[0])

    drawings = pickle.load(sys.stdin.buffer)
    with warnings.catch_warnings(record=True) as caught:  # such as of a letter that the font lacks
        drawn = [draw(drawing) for drawing in drawings]

    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # it is about to end anyway
    messages = [str(warning.message) for warning in caught]
    pickle.dump((drawn, messages), sys.stdout.buffer)
    sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
