"""What becomes what, for people."""

from collections import Counter

from .findings import Findings
from .plan_file import format_entry, format_plan
from .trains import Train

_HEADINGS = (
    "Series",
    "Name",
    "Kind",
    "Matrix",
    "Flip",
    "TR (ms)",
    "Echoes (ms)",
    "Part",
    "Becomes",
)
_PART_NAMES = {"mag": "magnitude", "imag": "imaginary"}


def format_table(trains: list[Train]) -> str:
    counts = Counter(map(_row, trains))
    rows: list[tuple[str, ...]] = [_HEADINGS]
    rows += [(*row[:-1], row[-1] + (f" (×{n})" if n > 1 else "")) for row, n in counts.items()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _row(train: Train) -> tuple[str, ...]:
    first, *later = train.numbers
    grid, times = train.first.grid, [f"{time * 1000:.4g}" for time in train.times if time]
    listed = ", ".join(times) if len(times) < 4 else f"{times[0]} to {times[-1]}"
    passed = f"passed over: {train.reason}" if train.reason else "undecided"
    return (
        (str(first) if first else "-") + (f"..{later[-1]}" if later else ""),
        train.first.name or "-",
        train.kind,
        "×".join(map(str, grid.shape)) if grid else "-",
        f"{train.flip:g}°" if train.flip else "-",
        f"{train.repetition_time * 1000:g}" if train.repetition_time else "-",
        f"{len(train.images)}: {listed if len(set(times)) > 1 else ''.join(times[:1]) or '-'}",
        _PART_NAMES.get(train.part, train.part),
        train.target or passed,
    )


def plan_as_it_stands(findings: Findings) -> str:
    """A plan file that repeats these decisions, with what the user's own plan said."""
    entries = []
    for train in findings.trains:
        if values := train.said | findings.entries.get(train, {}):
            entries.append(format_entry(train, findings.trains, values))
    return format_plan(entries)
