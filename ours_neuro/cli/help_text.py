"""The start of every ``--help``: a short usage, examples, and the everyday flags."""

import argparse
import textwrap
from collections.abc import Mapping

# What the verdicts mean. The help of every command that gives them says so.
VERDICTS = (
    "Each observation is called regular, extreme or outlier. Extreme is the milder of the two "
    "flags. A flag is a reason to look, not to exclude."
)

# The flags that most runs need, in the order in which they lead a command's help.
_EVERYDAY_FLAGS = (
    "--out",
    "--participant-label",
    "--task",
    "--space",
    "--suffix",
    "--mask",
    "--confounds",
    "--columns",
    "--covariates",
    "--effect",
    "--levels",
    "--adjust",
    "--exclude",
    "--flag-if",
    "--alpha",
    "--show",
    "--ratings",
    "--dry-run",
    "--verbose",
    "--help",
)
# The text fits the narrowest usual terminal.
_WIDTH = 78


def lead_with_examples(
    parser: argparse.ArgumentParser, usage: str, about: str, examples: Mapping[str, str]
) -> None:
    """Put a short usage and examples at the start of a parser's help.

    ``usage`` is what follows the command's name. ``examples`` has the words that follow
    "ours-neuro", by what they achieve.
    """
    lines = [textwrap.fill(about, _WIDTH), "", "examples:"]
    for purpose, words in examples.items():
        lines += [f"  # {purpose}", f"  ours-neuro {words}"]

    parser.usage = f"%(prog)s {usage}"
    parser.description = "\n".join(lines)
    parser.formatter_class = argparse.RawDescriptionHelpFormatter


def lead_with_everyday_flags(parser: argparse.ArgumentParser) -> None:
    """Gather a finished parser's everyday flags before the others, whatever group they are in.

    argparse has no public way to move a flag or a group.
    """
    positionals, ungrouped, *topics = parser._action_groups
    everyday = parser.add_argument_group("everyday flags")
    for flag in _EVERYDAY_FLAGS:
        action = parser._option_string_actions.get(flag)
        for group in ungrouped, *topics:
            if action in group._group_actions:
                group._group_actions.remove(action)
                everyday._group_actions.append(action)

    positionals.title = "arguments"
    ungrouped.title = "other flags"
    parser._action_groups = [positionals, everyday, ungrouped, *topics]
