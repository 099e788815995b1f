"""Print the Boutiques descriptor: python docker/make_descriptor.py > docker/boutiques.json

It is derived from the BIDS App's parser, so that the two cannot disagree.
"""

import json
from argparse import Action
from pathlib import Path
from typing import Any

from ours_neuro import __version__
from ours_neuro.cli.bids import build_parser

_BOUTIQUES_TYPES = {int: "Number", float: "Number", Path: "File"}
# Boutiques takes a "File" for an input that exists, so these folders are given as strings.
_MADE_BY_THE_RUN = ("out_dir", "work_dir")


def input_type(action: Action) -> str:
    """Return the Boutiques type of one of the parser's arguments."""
    if action.dest in _MADE_BY_THE_RUN:
        return "String"
    if action.nargs == 0:
        return "Flag"
    return _BOUTIQUES_TYPES.get(action.type, "String")


def describe_input(action: Action) -> dict[str, Any]:
    """Return the entry in the descriptor's "inputs" for one of the parser's arguments."""
    entry = {
        "id": action.dest,
        "name": action.dest.replace("_", " "),
        "description": action.help,
        "type": input_type(action),
        "optional": bool(action.option_strings),
        "value-key": f"[{action.dest.upper()}]",
    }
    if action.option_strings:
        long_flags = [flag for flag in action.option_strings if flag.startswith("--")]
        entry["command-line-flag"] = long_flags[0]
    if action.choices:
        entry["value-choices"] = list(action.choices)
    if action.nargs == "+":
        entry["list"] = True
    return entry


def build_descriptor() -> dict[str, Any]:
    """Return the whole descriptor, ready to be written as JSON."""
    actions = build_parser()._actions
    inputs = [
        describe_input(action) for action in actions if action.dest not in ("help", "version")
    ]
    value_keys = [entry["value-key"] for entry in inputs]
    return {
        "name": "ours-neuro",
        "description": "Find bad or unusual brain scans with split-half PCA.",
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join(["ours-neuro", *value_keys]),
        "container-image": {"type": "docker", "image": "ours-neuro:latest"},
        "inputs": inputs,
        "output-files": [{"id": "results", "name": "results", "path-template": "[OUT_DIR]"}],
    }


if __name__ == "__main__":
    print(json.dumps(build_descriptor(), indent=2))
