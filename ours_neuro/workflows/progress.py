"""Show how far the BIDS App has come: by a bar on a terminal, and by a line each in a log."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count

from tqdm import tqdm

from ours_neuro.log import say


@contextmanager
def progress(noun: str, total: int, on_terminal: bool) -> Iterator[Callable[[str], None]]:
    """Yield a function that is told, in a few words, of each of ``total`` things as it ends."""
    if not on_terminal or not total:
        numbers = count(1)
        yield lambda words: say(f"{noun.capitalize()} {next(numbers)} of {total}: {words}")
        return

    with tqdm(total=total, desc=noun.capitalize(), unit=noun, leave=False) as bar:
        yield lambda _: bar.update()
