"""The user's corrections: a small TOML file that names series and says what they are."""

import json
import logging
import re
from collections.abc import Hashable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from ...errors import DataError
from ...formats.text import as_number, check_format_version, read_toml, unknown_keys
from ...inputs.settings.fields import SEQUENCE_FIELDS, parse_field
from .images import PARTS
from .trains import Train

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
BASELINE, PULSE, OPPOSITE = "baseline", "pulse", "opposite"
ROLES = (BASELINE, PULSE, OPPOSITE, "spin-echo", "b1", "skip")

_SELECTORS = ("name", "number", "which")
_VALUES = (
    "role",
    "part",
    "run",
    "nominal",
    *(name for name in SEQUENCE_FIELDS if name != "MTState"),
)
_HEADING = f"""\
# A plan for `mcbts-tools import --plan`. Series that it does not name are sorted by their headers.
# The roles are {", ".join(ROLES)}.
format_version = {FORMAT_VERSION}
"""


@dataclass(frozen=True)
class Rule:
    source: str
    values: dict[str, Any]
    name: str | None = None
    number: tuple[int, ...] = ()
    which: tuple[int, int] | None = None  # the second of four rows that match is (2, 4)

    def names(self, train: Train) -> bool:
        own, wanted = train.first.name.casefold(), (self.name or "").casefold()
        return (self.name is None or own == wanted or fnmatchcase(own, wanted)) and (
            not self.number or bool(set(self.number) & set(train.numbers))
        )


@dataclass(frozen=True)
class Plan:
    rules: tuple[Rule, ...] = ()

    def rules_naming(self, train: Train) -> Hashable:
        """Two series that the plan gives different roles are not echoes of one scan."""
        roles = (rule.values.get("role") for rule in self.rules if rule.names(train))
        return frozenset(filter(None, roles))

    def apply(self, trains: list[Train]) -> None:
        """A later rule overrides an earlier one."""
        problems = []
        for rule in self.rules:
            rows = [train for train in trains if rule.names(train)]
            if rule.which and rows and len(rows) != rule.which[1]:
                problems.append(
                    f"{rule.source} expects {rule.which[1]} rows of the table, and names "
                    f"{len(rows)}. Correct `which` for this export."
                )
            elif not rows and rule.values.get("role") == "skip":
                log.warning("%s names no series of this export.", rule.source)
            elif not rows:
                problems.append(f"{rule.source} names no series of this export. Correct it.")
            else:
                for train in [rows[rule.which[0] - 1]] if rule.which else rows:
                    train.said |= rule.values
                    times = rule.values.get("EchoTime", train.images)
                    if len(times) != len(train.images):
                        del train.said["EchoTime"]
                        problems.append(
                            f"{rule.source} gives {len(times)} values of EchoTime, and "
                            f"{train.label} has {len(train.images)} images. Give one for each."
                        )
        if problems:
            raise DataError(*problems)


def read_plan(path: Path) -> Plan:
    content = read_toml(path)
    check_format_version(path, content, FORMAT_VERSION)
    problems, tables = unknown_keys(path, content, ["series"]), content.get("series", [])
    if not (isinstance(tables, list) and all(isinstance(table, dict) for table in tables)):
        raise DataError(f"{path}: start each entry with a line [[series]].")
    rules = []
    for count, table in enumerate(tables, start=1):
        source, parsed = f"{path}: entry {count}", {}
        problems += unknown_keys(path, table, (*_SELECTORS, *_VALUES))
        for key in (key for key in (*_SELECTORS, *_VALUES) if key in table):
            try:
                parsed[key] = _parse(key, table[key])
            except ValueError as error:
                problems.append(f"{source}: {key} {error}")
        if not {"name", "number"} & set(table):
            problems.append(f"{source} needs the name or the number of a series. Add one.")
        selectors = {key: parsed.pop(key) for key in _SELECTORS if key in parsed}
        rules.append(Rule(source, parsed, **selectors))
    if problems:
        raise DataError(*problems)
    return Plan(tuple(rules))


def _parse(key: str, value: Any) -> Any:
    listed = value if isinstance(value, list) else [value]
    if key == "name":
        return str(value).strip()
    if key in ("role", "part"):
        word, choices = str(value).strip().lower(), ROLES if key == "role" else PARTS
        if word not in choices:
            raise ValueError(f"is {value!r}. Give one of {', '.join(choices)}.")
        return word
    if key == "which":
        place = re.fullmatch(r"\s*(\d+) +of +(\d+)\s*", str(value))
        if not (place and 0 < int(place[1]) <= int(place[2])):
            raise ValueError(f'is {value!r}. Give a place among the rows named, as in "2 of 4".')
        return int(place[1]), int(place[2])
    if key == "EchoTime":
        return [parse_field(key, time) for time in listed]
    if key in SEQUENCE_FIELDS:
        return parse_field(key, value)
    numbers = [as_number(each) for each in (listed if key == "number" and listed else [value])]
    if not all(each > 0 and (key == "nominal" or each.is_integer()) for each in numbers):
        raise ValueError(
            f"is {value!r}. Give a {'' if key == 'nominal' else 'whole '}number above 0."
        )
    if key == "nominal":
        return numbers[0]
    return tuple(map(int, numbers)) if key == "number" else int(numbers[0])


def format_entry(train: Train, trains: list[Train], values: dict[str, Any]) -> str:
    """By name where there is one, since numbers shift from one subject to the next."""
    name, numbers = train.first.name, tuple(train.numbers[:1])
    rule = Rule("", {}, name) if name or not numbers[0] else Rule("", {}, number=numbers)
    rows = [each for each in trains if rule.names(each)]
    keys: dict[str, Any] = {"name": name} if rule.name is not None else {"number": numbers[0]}
    if len(rows) > 1:
        keys["which"] = f"{rows.index(train) + 1} of {len(rows)}"
    lines = (f"{key} = {json.dumps(it, ensure_ascii=False)}" for key, it in (keys | values).items())
    return "\n".join([f"[[series]]  # {train.label}", *lines])


def format_plan(entries: list[str]) -> str:
    return "\n".join([_HEADING, *(f"{entry}\n" for entry in entries)])
