"""Print the Boutiques descriptor: python docker/make_descriptor.py > docker/boutiques.json"""

import json
from pathlib import Path

from ours_neuro import __version__
from ours_neuro.cli.bids import build_parser

_TYPES = {int: "Number", float: "Number", Path: "File"}
_MADE_BY_THE_RUN = ("out_dir", "work_dir")


def describe(action):
    kind = "Flag" if action.nargs == 0 else _TYPES.get(action.type, "String")
    entry = {
        "id": action.dest,
        "name": action.dest.replace("_", " "),
        "description": action.help,
        "type": "String" if action.dest in _MADE_BY_THE_RUN else kind,
        "optional": bool(action.option_strings),
        "value-key": f"[{action.dest.upper()}]",
    }
    if action.option_strings:
        entry["command-line-flag"] = next(f for f in action.option_strings if f.startswith("--"))
    if action.choices:
        entry["value-choices"] = list(action.choices)
    return entry | ({"list": True} if action.nargs == "+" else {})


inputs = [
    describe(each) for each in build_parser()._actions if each.dest not in ("help", "version")
]
descriptor = {
    "name": "ours-neuro",
    "description": "Find bad or unusual brain scans with split-half PCA.",
    "tool-version": __version__,
    "schema-version": "0.5",
    "command-line": " ".join(["ours-neuro", *(each["value-key"] for each in inputs)]),
    "container-image": {"type": "docker", "image": "ours-neuro:latest"},
    "inputs": inputs,
    "output-files": [{"id": "results", "name": "results", "path-template": "[OUT_DIR]"}],
}
print(json.dumps(descriptor, indent=2))
