"""Trains that were scanned together: magnitude with its phase, and the scanner's copies."""

import logging
import re
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from ...formats.images import same_matrix
from ...inputs.bids.records import grouped
from ...inputs.settings.fields import agree
from .comparison import are_identical
from .images import PARTS
from .trains import Train

log = logging.getLogger(__name__)

SKIPPED = "the plan says so"
UNPAIRED = "no magnitude or second part goes with it"
_IMPOSSIBLE = 1e12
_COPY_IN_NAME = re.compile(
    r"(?i)(?<![a-z])(nd|norm\w*|raw|orig|pu|sc|mag\w*|ph|pha|phase|real|imag\w*)(?![a-z])|[\W_]"
)


@dataclass(eq=False)
class Acquisition:
    trains: list[Train]
    parts: dict[str, Train] = field(default_factory=dict)  # the copies that are used
    role: str | None = None
    values: dict[str, Any] = field(default_factory=dict)  # for its sidecars

    @property
    def main(self) -> Train:
        return self.parts.get("mag") or self.parts.get("real") or self.trains[0]

    @property
    def label(self) -> str:
        return self.main.label

    @property
    def times(self) -> list[float]:
        return self.main.times

    @property
    def said(self) -> dict[str, Any]:
        """What the plan says of any of its trains holds for all of them."""
        return {key: value for train in self.trains[::-1] for key, value in train.said.items()}

    @property
    def has_phase(self) -> bool:
        return "phase" in self.parts or {"real", "imag"} <= set(self.parts)

    def pass_over(self, reason: str) -> None:
        for train in self.trains:
            train.reason = train.reason or reason


def gather_acquisitions(trains: list[Train]) -> list[Acquisition]:
    """In the order of scanning. Trains that go into none of them get their reason."""
    found: list[Acquisition] = []
    columns = grouped(trains, lambda train: (train.part, train.first.processing))
    for part, processing in sorted(columns, key=lambda key: (PARTS.index(key[0]), len(key[1]))):
        for train in _attach(columns[part, processing], found):
            if part in ("mag", "real"):
                found.append(Acquisition([train]))
            else:
                train.reason = UNPAIRED
    kept: list[Acquisition] = []
    for scan in sorted(found, key=lambda scan: scan.trains[0].order):
        if not _drop_skipped(scan):
            continue
        choose_copies([scan], quietly=True)
        if "mag" not in scan.parts and "imag" not in scan.parts:
            scan.pass_over(UNPAIRED)
        elif twin := next((other for other in kept if _is_duplicate(scan, other)), None):
            scan.pass_over(f"the same images as {twin.label}")
        else:
            kept.append(scan)
    return kept


def _attach(column: list[Train], found: list[Acquisition]) -> list[Train]:
    """Give each acquisition at most one of these trains, and return the rest."""
    costs = np.array([[_distance(scan, train) for scan in found] for train in column])
    placed = set()
    for row, index in zip(*linear_sum_assignment(costs.reshape(len(column), -1)), strict=True):
        if costs[row, index] < _IMPOSSIBLE:
            found[index].trains.append(column[row])
            placed.add(row)
    return [train for row, train in enumerate(column) if row not in placed]


def _distance(scan: Acquisition, train: Train) -> float:
    """How unlikely it is that they were scanned together."""
    anchor = scan.trains[0]
    within = all(any(agree("EchoTime", own, it) for it in anchor.times) for own in train.times)
    if not (within and train.is_weighted_like(anchor) and same_matrix(train.grid, anchor.grid)):
        return _IMPOSSIBLE
    whole = len(train.images) == len(anchor.images)
    one_series = train.first.series == anchor.first.series
    names = [_COPY_IN_NAME.sub("", each.first.name).lower() for each in (train, anchor)]
    step = train.numbers[0] - anchor.numbers[0]
    # Names alone prove little: a whole protocol may have one.
    near = one_series or train.starts_with(anchor) is not False
    if train.part == "mag":
        possible = whole and (near or names[0] == names[1])
    elif train.part == "phase":
        possible = whole or (near and (abs(step) <= 2 or bool(train.starts_with(anchor))))
    else:
        possible = whole and (near or (abs(step) <= 3 and names[0] == names[1]))
    if not possible:
        return _IMPOSSIBLE
    differences = [
        any(
            train.first.fields.get(name) != anchor.first.fields.get(name)
            for name in ("Manufacturer", "StudyDate")
        ),
        not one_series,
        not train.starts_with(anchor),
        not whole,
        names[0] != names[1],
    ]
    # Scanners number what they derive after its magnitude. Squares keep two such rows in step.
    ahead = step or _rank(train) - _rank(anchor)
    apart = 1e-4 * (ahead if ahead >= 0 else 4 * ahead) ** 2
    return apart + sum(10.0 ** (10 - rank) for rank, differs in enumerate(differences) if differs)


def _rank(train: Train) -> float:
    return train.first.volume or (train.first.start or 0) / 60


def _drop_skipped(scan: Acquisition) -> bool:
    """Whether anything is left. Phase goes with the last of its magnitudes."""
    skipped = [train for train in scan.trains if train.said.get("role") == "skip"]
    rest = [train for train in scan.trains if train not in skipped]
    if not any(train.part == scan.trains[0].part for train in rest):
        skipped, rest = scan.trains, []
    for train in skipped:
        train.reason = SKIPPED
    scan.trains = rest
    return bool(rest)


def _is_duplicate(scan: Acquisition, other: Acquisition) -> bool:
    """As when an export holds a scan both as classic and as enhanced DICOM."""
    return (
        scan.times == other.times
        and scan.said == other.said
        and scan.main.first.fields.get("Manufacturer")
        == other.main.first.fields.get("Manufacturer")
        and scan.main.is_weighted_like(other.main)
        and set(scan.parts) <= set(other.parts)
        and all(
            are_identical(own.first, other.parts[part].first) for part, own in scan.parts.items()
        )
    )


def choose_copies(scans: list[Acquisition], quietly: bool = False) -> None:
    """Take the processing that most of them share, since the fit compares them; then the least."""
    shared = Counter(
        train.first.processing for scan in scans for train in scan.trains if train.part == "mag"
    )
    for scan in scans:
        by_part = grouped(scan.trains, lambda train: train.part)
        # A correction of distortion moves voxels, so it must be the same for every part.
        warps = [{_is_unwarped(train) for train in copies} for copies in by_part.values()]
        common = set.intersection(*warps)
        for part, copies in by_part.items():
            scan.parts[part] = best = min(
                copies,
                key=lambda train: (
                    _is_unwarped(train) not in common,
                    -shared[train.first.processing],
                    "NORM" in train.first.processing,
                    len(train.first.processing),
                    sorted(train.first.processing),
                ),
            )
            for copy in copies:
                if copy is not best and not quietly:
                    words = ", ".join(sorted(copy.first.processing)) or "raw"
                    copy.reason = f"another copy ({words}) of {best.label}"
    used = grouped(scans, lambda scan: scan.main.first.processing - {"DERIVED"})
    if len(used) > 1:
        log.warning(
            "The scanner did not process these series alike, which biases the maps: %s. Export "
            "the same copy of each.",
            "; ".join(
                f"{own[0].label} is {', '.join(sorted(key)) or 'raw'}" for key, own in used.items()
            ),
        )


def _is_unwarped(train: Train) -> bool:
    return bool(train.first.processing & {"DIS2D", "DIS3D"})
