"""What becomes what, for people."""

from ..dataset import Row
from .findings import Findings
from .plan_file import format_entry, format_plan
from .trains import Train


def row_of(train: Train) -> Row:
    (first, *later), grid = train.numbers, train.first.grid
    return Row(
        (str(first) if first else "") + (f"..{later[-1]}" if later else ""),
        *(train.first.name, train.kind, grid.shape if grid else ()),
        *(train.flip, train.repetition_time, train.times, train.part),
        train.target or (f"passed over: {train.reason}" if train.reason else "undecided"),
    )


def plan_as_it_stands(findings: Findings) -> str:
    """A plan file that repeats these decisions, with what the user's own plan said."""
    entries = []
    for train in findings.trains:
        if values := train.said | findings.entries.get(train, {}):
            entries.append(format_entry(train, findings.trains, values))
    return format_plan(entries)
