"""The user's corrections: a small TOML file that names series and says what they are."""

import json
import logging
import re
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from ...errors import DataError
from ...formats.text import as_number, check_format_version, read_toml, unknown_keys
from ...inputs.settings.fields import SEQUENCE_FIELDS, parse_field
from .series import PARTS, ImageTrain, spaced

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
BASELINE, PULSE, OPPOSITE = "baseline", "pulse", "opposite"
ROLES = (BASELINE, PULSE, OPPOSITE, "spin-echo", "b1", "skip")
SKIPPED = "the plan says so"
HEADING = f"""\
# A plan for `mcbts-tools import --plan`. Series that it does not name are sorted by their headers.
# The roles are {", ".join(ROLES)}.
format_version = {FORMAT_VERSION}
"""

_SELECTORS = ("name", "number", "which")
PLAN_FIELDS = tuple(name for name in SEQUENCE_FIELDS if name != "MTState")
_VALUES = ("role", "part", "run", "nominal", "scale", "sequence", *PLAN_FIELDS)


@dataclass(frozen=True)
class PlanEntry:
    """One [[series]] of a plan: the rows of the table that it names, and what it states of them."""

    source: str
    values: dict[str, Any]
    name: str | None = None
    number: tuple[int, ...] = ()
    which: tuple[int, int] | None = None  # the second of four rows that match is (2, 4)

    def names(self, train: ImageTrain) -> bool:
        """Whether name and number fit. Older plans spell a UTF-8 name as if it were Latin-1."""
        wanted, own = (self.name or "").casefold(), train.first.name
        spellings = (it.casefold() for it in (own, spaced(own.encode().decode("latin-1"))))
        named = self.name is None or any(
            it == wanted or fnmatchcase(it, wanted) for it in spellings
        )
        return named and (not self.number or bool(set(self.number) & set(train.numbers)))


@dataclass(frozen=True)
class ImportPlan:
    """The entries of a plan file, of which a later one overrides an earlier one."""

    entries: tuple[PlanEntry, ...] = ()

    def roles_of(self, train: ImageTrain) -> frozenset[str]:
        """The roles of the entries that name it. Echoes of one scan cannot differ in them."""
        roles = (entry.values.get("role") for entry in self.entries if entry.names(train))
        return frozenset(filter(None, roles))

    def times_every_image(self, train: ImageTrain) -> bool:
        """Whether an entry that names it gives as many echo times as it has images."""
        listed = (entry.values.get("EchoTime", ()) for entry in self.entries if entry.names(train))
        return len(train.images) in map(len, listed)

    def apply(self, trains: list[ImageTrain]) -> list[str]:
        """Give each train what is stated of it. Returns where the plan does not fit the export."""
        problems = []
        for entry in self.entries:
            rows, times = list(filter(entry.names, trains)), entry.values.get("EchoTime")
            if not rows and entry.values.get("role") == "skip":
                log.warning("%s names no series of this export.", entry.source)
            elif not rows:
                problems.append(f"{entry.source} names no series of this export. Correct it.")
            elif entry.which and len(rows) != entry.which[1]:
                problems.append(
                    f"{entry.source} expects {entry.which[1]} rows of the table, and names "
                    f"{len(rows)}. Correct `which` for this export."
                )
                continue
            for train in rows[entry.which[0] - 1 : entry.which[0]] if entry.which else rows:
                if times is None or len(times) == len(train.images):
                    train.stated |= entry.values
                else:
                    problems.append(
                        f"{entry.source} gives {len(times)} values of EchoTime, and "
                        f"{train.label} has {len(train.images)} images. Give one for each."
                    )
        return problems


def read_plan(path: Path) -> ImportPlan:
    """Read a plan file. Raises DataError with all that is wrong in it."""
    content = read_toml(path)
    check_format_version(path, content, FORMAT_VERSION)
    problems, tables = unknown_keys(path, content, ["series"]), content.get("series", [])
    if not (isinstance(tables, list) and all(isinstance(table, dict) for table in tables)):
        raise DataError(f"{path}: start each entry with a line [[series]].")
    entries = []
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
        entries.append(PlanEntry(source, parsed, **selectors))
    if problems:
        raise DataError(*problems)
    return ImportPlan(tuple(entries))


def _parse(key: str, value: Any) -> Any:
    listed = value if isinstance(value, list) else [value]
    if key in ("name", "sequence"):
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
    is_whole = key in ("number", "run")
    if not all(each > 0 and (each.is_integer() or not is_whole) for each in numbers):
        raise ValueError(f"is {value!r}. Give a {'whole ' * is_whole}number above 0.")
    if key == "number":
        return tuple(map(int, numbers))
    return int(numbers[0]) if is_whole else numbers[0]


def format_entry(train: ImageTrain, trains: list[ImageTrain], values: dict[str, Any]) -> str:
    """The lines that state values of a train. It goes by name if it can, since numbers shift."""
    name, numbers = train.first.name, train.numbers
    has_one_name = name and len({image.name for image in train.images}) == 1
    keys: dict[str, Any] = {"name": name} if has_one_name or not numbers[0] else {"number": numbers}
    if len(rows := list(filter(PlanEntry("", {}, **keys).names, trains))) > 1:
        keys["which"] = f"{rows.index(train) + 1} of {len(rows)}"
    lines = (f"{key} = {json.dumps(it, ensure_ascii=False)}" for key, it in (keys | values).items())
    return "\n".join([f"[[series]]  # {train.label}", *lines])
