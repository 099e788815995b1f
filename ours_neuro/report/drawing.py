"""Turn figures into PNG and PDF, in a second process where a command has started one.

Loading Matplotlib and drawing hold the interpreter's lock, so a thread would gain nothing. That
process writes no file, and if it fails in any way the figures are drawn here.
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

Drawing = Callable[[], "Figure"]  # it must pickle
Drawn = tuple[dict[str, bytes], list]  # the files by their extension, and the rows' positions

# Journals refuse Matplotlib's default Type 3 fonts. A title in a fixed place is faster to draw.
_STYLE: Any = {"pdf.fonttype": 42, "axes.titley": 1}
_FORMATS: dict[str, dict] = {
    "pdf": {"dpi": 300, "metadata": {"CreationDate": None}},
    "png": {"dpi": 130, "pil_kwargs": {"compress_level": 3}},
}

_waiting: list[subprocess.Popen] = []  # the second process, until it is given its one job


def draw(drawing: Drawing) -> Drawn:
    from matplotlib import rc_context

    from ours_neuro.report.figures import row_positions

    files = {}
    with rc_context(_STYLE):
        figure = drawing()
        for extension, settings in _FORMATS.items():
            figure.savefig(file := BytesIO(), format=extension, **settings)
            files[extension] = file.getvalue()
    return files, row_positions(figure)


def start_drawing(drawings: Sequence[Drawing]) -> Callable[[], list[Drawn]]:
    """Call what it returns as late as possible."""
    process: Any = _waiting.pop() if _waiting else None
    if process:
        with suppress(OSError), process.stdin:
            pickle.dump(drawings, process.stdin)

    def finish() -> list[Drawn]:
        try:
            drawn, messages = pickle.load(process.stdout) if process else (None, [])
        except Exception:  # it died, or the site's Python printed something as it started
            drawn, messages = None, []
        for message in messages:
            warnings.warn(message, stacklevel=1)
        return drawn or list(map(draw, drawings))

    return finish


@contextmanager
def second_process() -> Iterator[None]:
    """It loads Matplotlib while the analysis runs, and draws the first report's figures."""
    # It must find the packages that this process does, and nothing in the current folder.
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
    """If the command is killed, the pipes close, which ends this too."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # Matplotlib clears up its font cache
    gc.disable()
    atexit.register(gc.freeze)

    from ours_neuro.report.figures import panels

    draw(lambda: panels(1, 1, 1)[0])  # loads the fonts and both formats' libraries
    drawings = pickle.load(sys.stdin.buffer)
    with warnings.catch_warnings(record=True) as caught:  # such as of a letter that the font lacks
        drawn = list(map(draw, drawings))
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # it is about to end anyway
    pickle.dump((drawn, [str(each.message) for each in caught]), sys.stdout.buffer)
    sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
