"""The Boutiques descriptor, made from the argument parser so that the two cannot differ."""

import argparse
import json
import math
from pathlib import Path
from typing import Any

from .. import __version__
from ..errors import McbtsError
from .arguments import Number

# The ids that the draft BIDS execution specification requires.
_IDS = {
    "bids_dir": "InputDataset",
    "output_dir": "OutputLocation",
    "analysis_level": "AnalysisLevel",
    "help": "Help",
    "version": "ToolVersion",
}


class PrintDescriptor(argparse.Action):
    """The option --bids-exec-spec."""

    def __init__(self, option_strings: list[str], dest: str, help: str) -> None:
        super().__init__(option_strings, dest, nargs=0, default=argparse.SUPPRESS, help=help)

    def __call__(self, parser: argparse.ArgumentParser, *_: Any) -> None:
        """Print the descriptor and exit."""
        print(json.dumps(descriptor(parser), indent=2))
        parser.exit()


def descriptor(parser: argparse.ArgumentParser) -> dict[str, Any]:
    """The descriptor's JSON content, with an input for each of the parser's arguments."""
    actions = [each for each in parser._actions if not isinstance(each, PrintDescriptor)]
    # A list of values would swallow a positional argument that came after it.
    inputs = [_input(each) for each in sorted(actions, key=lambda each: bool(each.option_strings))]
    return {
        "name": parser.prog,
        "description": parser.description,
        "author": "The mcbts developers",
        "tool-version": __version__,
        "schema-version": "0.5",
        # The draft has one name for this in its text, and another in its table.
        "custom": dict.fromkeys(("BIDSApplicationVersion", "BIDSAppSpecVersion"), "0.1.0"),
        "command-line": " ".join([parser.prog, *(each["value-key"] for each in inputs)]),
        "inputs": inputs,
        "output-files": [
            {"id": "results", "name": "Maps and reports", "path-template": "[OutputLocation]"}
        ],
        "error-codes": [
            {"code": error.exit_code, "description": error.__doc__}
            for error in McbtsError.__subclasses__()
        ],
        "suggested-resources": {"cpu-cores": 2, "ram": 4, "walltime-estimate": 600},
        "tags": {"domain": ["neuroinformatics", "mri"], "bids-app": True},
    }


def _input(action: argparse.Action) -> dict[str, Any]:
    name = _IDS.get(action.dest, action.dest)
    entry: dict[str, Any] = {
        "id": name,
        "name": action.dest.replace("_", " "),
        "description": (action.help or "") % {"default": action.default},
        "type": "String",
        "value-key": f"[{name}]",
        "optional": bool(action.option_strings),
    }
    if action.option_strings:
        entry["command-line-flag"] = next(
            flag for flag in action.option_strings if flag.startswith("--")
        )
    if action.nargs == 0:
        return entry | {"type": "Flag"}
    if action.type is Path and action.dest != "output_dir":  # a File must exist beforehand
        entry["type"] = "File"
    if isinstance(number := action.type, Number):
        entry |= {"type": "Number", "integer": number.kind is int, "minimum": number.lowest}
        entry |= {"maximum": number.highest} if number.highest < math.inf else {}
    if action.dest == "bids_dir":
        entry |= {"list": True, "min-list-entries": 1, "max-list-entries": 1}
        entry["description"] += " (one dataset, so there is no order)"
    if action.nargs:
        entry["list"] = True
    if isinstance(action.nargs, int):
        entry |= {"min-list-entries": action.nargs, "max-list-entries": action.nargs}
    if action.choices:
        entry["value-choices"] = list(action.choices)
    if action.default:
        entry["default-value"] = action.default
    return entry
