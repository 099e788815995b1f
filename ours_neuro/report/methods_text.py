"""Write the methods paragraph of an analysis, as its author would, for the page and `methods.md`.

The sentences come from three modules: on the data, on the rule, and on what was flagged and
decided. Each of their public functions yields whole sentences that are true of its one analysis, so
that a longer text can be composed of them. ``references_in`` then finds what any such text cites.
"""

import re
from pathlib import Path

from ours_neuro.files import write_text
from ours_neuro.outputs.names import METHODS
from ours_neuro.outputs.results import Outcome
from ours_neuro.report import methods_data, methods_rule, methods_tally
from ours_neuro.report.references import references_in

# What Markdown would take for markup. An underscore within a word is none, and nor is "<" or "&"
# before a space, so the usual names and limits can be copied as they stand.
_MARKUP = re.compile(r"[\\`*\[~$]|[<&](?![\s=])|(?<![^\W_])_|_(?![^\W_])")
_NOTE_TO_AUTHOR = "<!-- Every run and review writes this file again. Edit a copy. -->"


def describe_methods(outcome: Outcome) -> tuple[str, list[str]]:
    """Return the methods paragraph, and the references that it cites."""
    results = outcome.results
    sentences = [
        *methods_data.describe_data(results),
        *methods_tally.describe_left_out(outcome),
        *methods_data.describe_preparation(outcome),
        *methods_rule.describe_split_half(outcome),
        *methods_rule.describe_second_opinions(outcome),
        *methods_tally.describe_limits(outcome),
        *methods_tally.describe_flags(outcome),
        *methods_tally.describe_review(outcome),
        *methods_tally.describe_exclusions(outcome),
        *methods_tally.describe_losses(outcome),
    ]
    text = " ".join(sentences)
    return text, references_in(text)


def write_methods(outcome: Outcome, folder: Path) -> Path:
    """Write `methods.md`, and return its path."""
    path = METHODS.at(folder, outcome.results.origin.prefix)
    return write_text(path, as_markdown(*describe_methods(outcome)))


def as_markdown(paragraph: str, references: list[str]) -> str:
    """Return a paragraph and its references as a document, in which the user's names stay text."""
    plain = _MARKUP.sub(r"\\\g<0>", " ".join(paragraph.split()))
    blocks = [_NOTE_TO_AUTHOR, "# Quality control", plain, "## References", *references]
    return "\n\n".join(blocks) + "\n"
