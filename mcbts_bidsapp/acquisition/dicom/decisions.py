"""What sorting decides: the images to write, and the questions that only the user can answer."""

from collections.abc import Collection
from dataclasses import dataclass, field
from textwrap import indent
from typing import Any

import numpy as np

from ...inputs import headers
from ...inputs.settings.fields import PULSE_FIELDS
from ..dataset import NewImage, TableRow
from .plan import HEADING, format_entry
from .series import Image, ImageTrain, ScannedSeries

UNKNOWN = "?"  # in place of a number, so that a plan cannot be used until the user has given it


@dataclass
class Decisions:
    """There is always a table to show. While there are problems, nothing may be written."""

    trains: list[ImageTrain]
    images: list[NewImage] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    entries: dict[ImageTrain, dict[str, Any]] = field(default_factory=dict)  # for a saved plan
    shortfalls: list[str] = field(default_factory=list)  # scans that are not complete
    lacks_pulse: bool = False

    def ask(self, question: str, guesses: dict[ImageTrain, dict[str, Any]]) -> None:
        """Stop the import, and show the lines of a plan that would settle the matter."""
        self.entries |= guesses
        lines = (format_entry(train, self.trains, values) for train, values in guesses.items())
        example = indent("\n".join(lines), "        ")
        self.problems.append(
            f"{question} To settle this, save these lines in a file, correct them (they are a "
            f"guess), and give the file with --plan:\n{example}"
        )

    def check_values(self, scans: list[ScannedSeries]) -> None:
        """Ask unless the series of one scan are magnitudes where they say so, and on one scale."""
        trains = [it for scan in scans for it in scan.parts.values() if it.part != "phase"]
        for train in (it for it in trains if it.part == "mag" and "part" not in it.stated):
            if train.first.looks_like_phase():
                told = "is not marked as phase, but is often negative or wraps around."
                self.ask(f"{train.label} {told}", {train: {"part": "phase"}})
        unscaled: dict[ImageTrain, dict[str, Any]] = {
            train: {"scale": UNKNOWN}
            for train in trains
            if headers.is_made_by(train.first.fields, "Philips")
            and headers.philips_factor(train.first.fields) is None
        }
        if unscaled and len({image.series for it in trains for image in it.images}) > 1:
            self.ask(
                "Philips scales each series on its own, and the scale is unknown for "
                f"{', '.join(dict.fromkeys(train.label for train in unscaled))}: the private tag "
                "(2005,100E) was removed, or not converted. Export the DICOM again with its "
                "private tags. Or give factors that put all the series on one scale.",
                unscaled,
            )

    def add_echoes(self, scan: ScannedSeries, train: ImageTrain, name: str) -> None:
        """Use a train. `name` has a {} for the echo's number, which counts the series' by time."""
        values, ascending = dict(scan.values), np.sort(scan.times)
        scale = train.stated.get("scale", 1.0)
        if train.part == "phase":
            radians = train.radians_per_unit()
            # BIDS knows no other units, so those that a sidecar states would be lost.
            is_named = train.first.text("Units").lower().startswith(("deg", "mrad"))
            scale = radians if radians and is_named else 1.0
            values["Units"] = "rad" if radians == scale else "arbitrary"
        echoes = [int(np.abs(ascending - time).argmin()) + 1 for time in train.times]
        for image, echo in zip(train.images, echoes, strict=True):
            if image.part != train.part:  # the plan overrules the header
                types = headers.image_type(image.fields) - headers.PART_ENTRIES
                image.fields |= {"ImageType": sorted(types), "ImageTypeText": None}
            if "RepetitionTime" in image.fields:
                image.fields["RepetitionTime"] = train.repetition_time
            own = values | {"EchoTime": float(ascending[echo - 1])}
            self.add(image, name.format(echo), own, scale)
        train.target = name.format(f"{min(echoes)}..{max(echoes)}" if echoes[1:] else echoes[0])

    def add(
        self, image: Image, name: str, values: dict[str, Any], scale: float, zero: float = 0.0
    ) -> None:
        """Use an image, as (its voxels - `zero`) × `scale`, with these values in its sidecar."""

        def load() -> Any:  # the stored numbers stay as they came, so nothing is rounded twice
            file, stored = image.stored()
            axes = _sequence_axes(image, values.get("MirroredAxes", ()))
            nifti = type(file)(np.flip(stored, axes), None, file.header.copy())
            slope, intercept = float(file.dataobj.slope), float(file.dataobj.inter)
            nifti.header.set_slope_inter(slope * scale, (intercept - zero) * scale)
            return nifti

        header = {key: value for key, value in image.fields.items() if key not in PULSE_FIELDS}
        for key in ("ScanningSequence", "SequenceVariant", "ScanOptions"):
            if isinstance(header.get(key), list):
                header[key] = "\\".join(map(str, header[key]))
        self.images.append(NewImage(name, values, header, load))

    def rows(self) -> list[TableRow]:
        """The table of what becomes what."""
        rows = []
        for train in self.trains:
            (first, *later), grid = train.numbers, train.first.grid
            series = (str(first) if first else "") + (f"..{later[-1]}" if later else "")
            fate = train.target or (f"passed over: {train.reason}" if train.reason else "undecided")
            what = series, train.first.name, train.kind, grid.shape if grid else (), train.flip
            rows.append(TableRow(*what, train.repetition_time, train.times, train.part, fate))
        return rows

    def as_plan(self) -> str:
        """A plan file that repeats these decisions, with what the user's own plan stated."""
        stated = ((train, train.stated | self.entries.get(train, {})) for train in self.trains)
        entries = (format_entry(train, self.trains, values) for train, values in stated if values)
        return "\n".join([HEADING, *(f"{entry}\n" for entry in entries)])


def run_labels(runs: list[list[ScannedSeries]]) -> list[str]:
    """As in "run-2_", or nothing for an only run. The plan's numbers come first."""
    stated = [next((it.stated["run"] for it in run if "run" in it.stated), None) for run in runs]
    free = (number for number in range(1, 2 * len(runs) + 1) if number not in stated)
    return [""] if stated == [None] else [f"run-{number or next(free)}_" for number in stated]


def _sequence_axes(image: Image, names: Collection[str]) -> tuple[int, ...]:
    """The array's axes that lie along the readout (x), the phase encoding (y) or the slab (z)."""
    if not (names and image.grid):
        return ()
    row, column = np.reshape(image.fields["ImageOrientationPatientDICOM"], (2, 3))
    is_row = image.text("InPlanePhaseEncodingDirectionDICOM") == "ROW"
    x, y = (column, row) if is_row else (row, column)
    along = {"x": x, "y": y, "z": np.cross(x, y)}
    to_patient = np.diag([-1, -1, 1]) @ image.grid.affine[:3, :3] / image.grid.voxel_size
    return tuple(int(np.abs(along[name] @ to_patient).argmax()) for name in names)
