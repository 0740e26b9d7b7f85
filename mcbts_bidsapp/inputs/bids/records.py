"""An image with what its name, header and sidecars say about it."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ...formats.images import Header, describe, lies_on, read_header, reoriented
from ...formats.text import MISSING
from ...imaging.volume import Grid
from ...lists import grouped
from ..problems import Problems
from ..scans import Echo
from ..settings.fields import OPTIONAL_FIELDS, agree, parse_field
from .layout import SubjectLayout, labels_of, stem_of

_PARTS = {"mag": "magnitude", "phase": "phase", "real": "real", "imag": "imaginary"}


@dataclass(eq=False)
class ImageRecord:
    """One volume of a file. Its problems count only if it is used in a scan."""

    path: Path
    labels: dict[str, str]
    root: Path  # of its dataset
    header: Header | None = None
    volume: int | None = None  # which of its file's volumes, if that has several
    scale: float = 1.0  # brings its values to the scale of the rest of its scan
    metadata: dict[str, Any] = field(default_factory=dict)
    values: dict[str, Any] = field(default_factory=dict)  # the sequence fields, parsed
    origins: dict[str, Path] = field(default_factory=dict)
    unusable: set[str] = field(default_factory=set)  # fields already complained of
    problems: Problems = field(default_factory=Problems)
    warnings: Problems = field(default_factory=Problems)

    @property
    def grid(self) -> Grid | None:
        """None if the header is damaged."""
        return self.header.grid if self.header else None

    @property
    def is_spin_echo(self) -> bool:
        """Whether it is named as a multi-echo spin echo."""
        return self.labels["suffix"] == "MESE"

    @property
    def acquisition(self) -> str | None:
        """The acq label."""
        return self.labels.get("acq")

    @property
    def run(self) -> int | str | None:
        """The run label, as a number if it is one."""
        label = self.labels.get("run")
        return int(label) if label and label.isdecimal() else label

    @property
    def part(self) -> str:
        """mag, phase, real or imag."""
        return self.labels.get("part", "mag")

    def source_of(self, name: str) -> Path:
        """The sidecar that gave a field, or else the one where it belongs."""
        own = self.path.with_name(f"{stem_of(self.path)}.json")
        return self.origins.get(name, own)

    def complain(self, name: str, message: str, kind: str = "") -> None:
        """Note a problem with a sidecar field, which is then unusable."""
        self.unusable.add(name)
        self.problems.add(self.source_of(name), f"{name} {message}", kind and f"{name} {kind}")

    def without(self, *keys: str) -> tuple[tuple[str, str], ...]:
        """The name's labels less some, to find files that differ in those alone."""
        return tuple(sorted((key, label) for key, label in self.labels.items() if key not in keys))


def read_records(path: Path, layout: SubjectLayout, fields: Collection[str]) -> list[ImageRecord]:
    """A record for each volume of a file, with these sidecar `fields` parsed."""
    record = ImageRecord(path, labels_of(path), layout.root)
    with record.problems.collecting():
        record.header = read_header(path)
    if record.part not in _PARTS:
        record.problems.add(path, f"part must be one of {', '.join(_PARTS)}. Rename the file.")
    readable = False
    with record.problems.collecting():
        for sidecar in layout.inherited(path, ".json"):
            for name, value in layout.read_json(sidecar).items():
                if value not in (None, "", MISSING):
                    record.metadata[name], record.origins[name] = value, sidecar
        readable = True
    if not readable:
        record.unusable.update(fields)
        return [record]
    records = _by_volume(record)
    for each in records:
        _parse_fields(each, fields)
    return records


def _by_volume(record: ImageRecord) -> list[ImageRecord]:
    if not (header := record.header):
        return [record]
    times = record.metadata.get("EchoTime")
    if not (isinstance(times, list) and len(times) == header.volumes):
        if header.volumes > 1:
            size = "×".join(map(str, (*header.grid.shape, header.volumes)))
            record.unusable.add("EchoTime")
            record.problems.add(
                record.path,
                f"has shape {size}, but EchoTime does not list {header.volumes} times. Split it "
                "into one file per echo, or list the time of each volume, as in [0.01, 0.02, ...].",
            )
        return [record]
    if header.volumes == 1:
        return [replace(record, metadata=record.metadata | {"EchoTime": times[0]})]
    return [
        replace(
            record,
            labels=record.labels | {"echo": f"{record.labels.get('echo')}+{volume}"},
            volume=volume,
            metadata=record.metadata | {"EchoTime": time},
            values={},
            unusable=set(),
        )
        for volume, time in enumerate(times)
    ]


def _parse_fields(record: ImageRecord, fields: Collection[str]) -> None:
    for name in fields:
        # dcm2niix writes the plain name for a gradient echo.
        plain = name == "RepetitionTimeExcitation" and name not in record.metadata
        given = "RepetitionTime" if plain else name
        if given in record.metadata and name not in record.unusable:
            record.origins[name] = record.origins[given]
            try:
                record.values[name] = parse_field(name, record.metadata[given])
            except ValueError as error:
                if name in OPTIONAL_FIELDS:
                    told = f"{name} {error} It is ignored."
                    record.warnings.add(record.origins[name], told, f"{name} implausible")
                else:
                    record.unusable.add(name)
                    record.complain(given, str(error), "implausible")


def pulsed(records: list[ImageRecord]) -> list[ImageRecord]:
    """The records of images with the off-resonance pulse."""
    return [record for record in records if record.values.get("MTState")]


def first_echo(records: list[ImageRecord]) -> float:
    """The earliest echo time in seconds, or 0 if no record has one."""
    times = (each.values["EchoTime"] for each in records if "EchoTime" in each.values)
    return float(min(times, default=0))


def snap_rounding(records: list[ImageRecord]) -> None:
    """Give values that differ only by rounding their commonest spelling, so that == serves."""
    for name in {name for record in records for name in record.values}:
        having = [record for record in records if name in record.values]
        counts = Counter(record.values[name] for record in having)
        # Between equally common spellings, the one with more digits was rounded less.
        spellings = sorted(counts, key=lambda value: (-counts[value], -len(str(value)), value))
        for record in having:
            own = record.values[name]
            record.values[name] = next(each for each in spellings if agree(name, each, own))


def check_echo_times_differ(records: list[ImageRecord]) -> None:
    """Refuse a series whose echoes all have one EchoTime, which then tells nothing of it."""
    for train in grouped(records, lambda record: record.without("echo")).values():
        times = [record.values.get("EchoTime") for record in train]
        echoes = {record.labels.get("echo") for record in train}
        if len(echoes) > 1 and times[0] and all(agree("EchoTime", times[0], t) for t in times):
            for record in train:
                record.complain(
                    "EchoTime",
                    f"is {record.values.pop('EchoTime'):g} in every echo of its series, as some GE "
                    "scanners report it. Write each echo's own time into its sidecar.",
                    "repeated",
                )


def check_grids_match(records: list[ImageRecord], problems: Problems) -> None:
    """Note each image whose voxels do not coincide with those of the rest."""
    placed = [(record.path, record.grid) for record in records if record.grid]
    if not placed:
        return

    # Blame the odd one out, not the rest.
    samples = [placed[0], placed[len(placed) // 2], placed[-1]]
    model, usual = max(samples, key=lambda one: sum(lies_on(grid, one[1]) for _, grid in placed))
    for path, grid in placed:
        if not lies_on(grid, usual):
            differs = (
                "lies elsewhere in the scanner than"
                if describe(reoriented(grid, usual)) == describe(usual)
                else f"({describe(grid)}) does not match"
            )
            problems.add(
                path,
                f"its grid {differs} that of {model.name} ({describe(usual)}). All series need "
                "one matrix and position: use the unresampled images, or leave this series out "
                "with --bids-filter-file.",
                "grid",
            )


def gather_echoes(records: list[ImageRecord], problems: Problems) -> dict[float, Echo]:
    """One series' files by echo time, ascending. An echo with no magnitude is left out."""
    echoes = {}
    for time, files in sorted(grouped(records, lambda record: record.values["EchoTime"]).items()):
        by_part = grouped(files, lambda record: record.part)
        for first, *repeats in by_part.values():
            for repeat in repeats:
                problems.add(
                    repeat.path,
                    f"duplicates {first.path.name}: their sidecars give the same EchoTime and "
                    "sequence values. Correct the sidecar, remove one, give a repeated scan its "
                    "own run, or choose with --bids-filter-file.",
                    "duplicate",
                )
        used = {_PARTS[part]: same[0] for part, same in by_part.items() if part in _PARTS}
        if "magnitude" not in used and not {"real", "imaginary"} <= set(used):
            continue
        units = used["phase"].metadata.get("Units") if "phase" in used else None
        parts: dict[str, Any] = {part: record.path for part, record in used.items()}
        echoes[time] = Echo(
            **parts,
            phase_units=str(units).strip().lower()[:20] if units else None,
            volumes=tuple((part, r.volume) for part, r in used.items() if r.volume is not None),
            scales=tuple((part, r.scale) for part, r in used.items() if r.scale != 1),
        )
    return echoes
