"""Images gathered into echo trains, and trains into series, however the scanner spread them."""

import logging
import math
import re
from collections import Counter
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from ...formats.images import same_matrix
from ...inputs import headers
from ...inputs.settings.fields import agree
from ...lists import grouped
from . import classification as kinds
from .plan import SKIPPED, ImportPlan
from .series import PARTS, SAME_START, Image, ImageTrain, ScannedSeries, are_shaded_alike, decays

log = logging.getLogger(__name__)

UNPAIRED = "no magnitude or second part goes with it"

_MOST_REPEATS = 16  # within one series; more are a time series
_LEAST_ECHO_SPACING = 2e-4  # s; closer times are one, set or rounded otherwise
_IMPOSSIBLE = 1e12
_SCANS = (kinds.GRADIENT_ECHO, kinds.SPIN_ECHO, kinds.UNKNOWN_SEQUENCE, kinds.PULSEQ)
_COIL_ELEMENT = re.compile(r"[A-Z]*\d+[A-Z]?")  # H12 or 29, where an array is HE1-4 or HEA;HEP
_ECHO_TYPE = re.compile(r"TE ?\d+")
_ECHO_IN_NAME = re.compile(r"(?i)(?<![a-z])(e|ec|echo|te)[ _=-]?\d+([.p]\d+)?(ms)?")
_COPY_IN_NAME = re.compile(
    r"(?i)(?<![a-z])(nd|norm\w*|raw|orig|pu|sc|mag\w*|ph|pha|phase|real|imag\w*)(?![a-z])|[\W_]"
)


def gather_trains(
    images: list[Image], plan: ImportPlan, has_listed_times: Callable[[ImageTrain], bool]
) -> list[ImageTrain]:
    """The rows of the table, each with its kind, in the order of scanning.

    `has_listed_times` tells whether the user has given an echo time for each image of a train.
    """
    trains = []
    for alike in grouped(images, _identity).values():
        trains += _split_repeats(ImageTrain(sorted(alike, key=_echo_order)), has_listed_times)
    trains = _join_single_echoes(sorted(trains, key=lambda train: train.order), plan)
    for train in trains:
        if len({image.grid.shape for image in train.images if image.grid}) > 1:
            train.first.fault = "some of its echoes lack slices. Export it again."
    scans = [train for train in trains if train.kind in _SCANS and not train.fault]
    for series in grouped(scans, lambda train: train.first.series).values():
        single = [it for it in series if it.kind == kinds.GRADIENT_ECHO and len(it.images) == 1]
        if len({_plane(train.first) for train in single}) > 2:
            for train in single:
                train.kind = kinds.LOCALISER
    for together in grouped(scans, lambda train: train.first.start or train.first.series).values():
        elements = [train for train in together if _COIL_ELEMENT.fullmatch(train.first.coil)]
        if len({train.first.coil for train in elements}) > 1:
            for train in elements:
                train.kind = kinds.UNCOMBINED
    return trains


def _plane(image: Image) -> Hashable:
    return image.grid and tuple(image.grid.affine[:3, :3].round(2).ravel() + 0)


def _identity(image: Image) -> Hashable:
    """Matrices are left out where the slices lie alike, so that a short volume stays in sight."""
    types = frozenset(it for it in headers.image_type(image.fields) if not _ECHO_TYPE.fullmatch(it))
    # A spin echo's header may give each echo the angle of its own refocusing pulse.
    flip = "SE" in headers.words(image.fields, "ScanningSequence") or image.number("FlipAngle")
    return (
        *(image.series, image.part, types, image.processing, image.coil, _plane(image)),
        *(flip, ImageTrain([image]).repetition_time, image.text("MTState", "MTOffsetFrequency")),
    )


def _echo_order(image: Image) -> tuple[Any, ...]:
    echo = image.number("EchoTime"), image.echo_number
    name = re.sub(r"\d+", lambda digits: digits[0].zfill(9), image.shown)  # echo 10 follows echo 9
    return *echo, image.start or 0, name, image.volume


def _split_repeats(
    train: ImageTrain, has_listed_times: Callable[[ImageTrain], bool]
) -> list[ImageTrain]:
    """Volumes with one echo time are repeats, or echoes of which the header times the first."""
    train.kind = kinds.kind_of(train)
    echoes = list(grouped(train.images, lambda image: _echo_order(image)[:2]).values())
    depths, first = set(map(len, echoes)), train.first
    if depths == {1} or train.fault or (len(echoes) == 1 and train.kind not in _SCANS):
        return [train]
    # Without its private tags, a GE series holds all its parts as volumes alike.
    has_parts = first.part == "mag" and any(it.looks_like_phase() for it in echoes[0][1:4])
    if len(depths) > 1:
        first.fault = "some of its echoes come more often than others. Export it again."
    elif len(echoes) == 1 and not has_parts and (has_listed_times(train) or _are_echoes(train)):
        pass
    elif max(depths) > _MOST_REPEATS:
        train.kind = kinds.TIME_SERIES
    elif first.part == "mag" and max(depths) > 2 and not (has_parts or are_shaded_alike(echoes[0])):
        train.kind = kinds.UNCOMBINED
    else:
        return [ImageTrain(list(repeat), train.kind) for repeat in zip(*echoes, strict=True)]
    return [train]


def _are_echoes(train: ImageTrain) -> bool:
    """Philips times every echo. And a dimmer second volume is as likely one with the MT pulse."""
    first, count = train.first, len(train.images)
    is_train = headers.is_made_by(first.fields, "GE") or first.number("EchoTrainLength") == count
    is_dynamic = count == 2 or headers.is_made_by(first.fields, "Philips")
    return decays(train.images) and (is_train or not is_dynamic or train.kind == kinds.SPIN_ECHO)


def _join_single_echoes(trains: list[ImageTrain], plan: ImportPlan) -> list[ImageTrain]:
    """Some scanners and archives make a series of each echo."""

    def marks(train: ImageTrain) -> Hashable:
        image = train.first
        stated = image.text("Manufacturer", "MTState"), plan.roles_of(train)
        return train.kind, train.part, image.processing, image.person, image.coil, *stated

    joined: list[ImageTrain] = []
    growing: list[ImageTrain] = []
    for train in _with_echoes_ascending(trains):
        may_be_echo = train.kind in (*_SCANS, kinds.NAMED_B1, kinds.PREPARED)
        if len(train.images) > 1 or train.fault or not may_be_echo:
            joined.append(train)
            continue
        earlier = [
            other
            for other in reversed(growing)
            if train.is_weighted_like(other)
            and marks(train) == marks(other)
            and same_matrix(train.grid, other.grid)
        ]
        # Two scans' series may alternate, if their clocks or names say so. Otherwise only the
        # latest train is open: pulsed echoes have the times of a baseline's later ones.
        kin = [other for other in earlier if other.starts_with(train)]
        kin = [other for other in kin or earlier if _stem(other) == _stem(train)] or kin
        if (latest := next(iter(kin or earlier), None)) and _continues(latest, train):
            latest.images += train.images
        else:
            growing.append(train)
    for train in growing:
        train.kind = kinds.kind_of(train)
    return sorted(joined + growing, key=lambda train: train.order)


def _with_echoes_ascending(trains: list[ImageTrain]) -> list[ImageTrain]:
    """Where clock and name show which series are one scan, their numbers need not be in order."""

    def scan_of(it: ImageTrain) -> Hashable:
        return it.first.start, _stem(it), it.flip, it.part, it.first.processing, len(it.images)

    places = {train: (place, 0.0) for place, train in enumerate(trains)}
    for own in grouped(trains, scan_of).values():
        if own[0].first.start is not None and len({train.times[0] for train in own}) == len(own):
            places |= {train: (places[own[0]][0], train.times[0]) for train in own}
    return sorted(trains, key=places.__getitem__)


def _stem(train: ImageTrain) -> str:
    return _ECHO_IN_NAME.sub("", train.first.name)


def _continues(train: ImageTrain, single: ImageTrain) -> bool:
    last, image = train.images[-1], single.first
    onward = image.echo_number - last.echo_number
    step = single.times[0] - train.times[-1]
    if step < _LEAST_ECHO_SPACING or onward:
        return step >= 0 and onward > 0
    clocks = [each.start for each in (train.first, last, image) if each.start is not None]
    if len(train.images) > 1 and len(clocks) == 3:
        within, beyond = np.abs(np.diff(clocks))
        if within <= SAME_START < beyond:  # its echoes share a clock, and this one does not
            return False
    if _stem(train) == _stem(single) or single.starts_with(train):
        return True
    # Names that differ in a last number alone, as long as the echoes are evenly spaced.
    spacing = train.times[-1] - train.times[-2] if len(train.images) > 1 else step
    bare = {re.sub(r"\d+\D*$", "", each.name) for each in (last, image)}
    return len(bare) == 1 and math.isclose(step, spacing, rel_tol=0.05)


def gather_series(trains: list[ImageTrain]) -> list[ScannedSeries]:
    """The series in the order of scanning. Trains that go into none of them get their reason."""
    found: list[ScannedSeries] = []
    columns = grouped(trains, lambda train: (train.part, train.first.processing))
    for part, processing in sorted(columns, key=lambda key: (PARTS.index(key[0]), len(key[1]))):
        for train in _attach(columns[part, processing], found):
            if part in ("mag", "real"):
                found.append(ScannedSeries([train]))
            else:
                train.reason = UNPAIRED
    kept: list[ScannedSeries] = []
    for scan in filter(_drop_skipped, sorted(found, key=lambda scan: scan.trains[0].order)):
        choose_copies([scan])
        if "mag" not in scan.parts and "imag" not in scan.parts:
            scan.pass_over(UNPAIRED)
        elif twin := next((other for other in kept if _is_duplicate(scan, other)), None):
            scan.pass_over(f"the same images as {twin.label}")
        else:
            kept.append(scan)
    return kept


def _attach(column: list[ImageTrain], found: list[ScannedSeries]) -> list[ImageTrain]:
    """Give each series at most one of these trains, and return the rest."""
    costs = np.array([[_distance(scan.trains[0], train) for scan in found] for train in column])
    placed = set()
    for row, index in zip(*linear_sum_assignment(costs.reshape(len(column), -1)), strict=True):
        if costs[row, index] < _IMPOSSIBLE:
            found[index].trains.append(column[row])
            placed.add(row)
    return [train for row, train in enumerate(column) if row not in placed]


def _distance(anchor: ImageTrain, train: ImageTrain) -> float:
    """How unlikely it is that they were scanned together."""
    within = all(any(agree("EchoTime", own, it) for it in anchor.times) for own in train.times)
    if not (within and train.is_weighted_like(anchor) and same_matrix(train.grid, anchor.grid)):
        return _IMPOSSIBLE
    both = train.first, anchor.first
    whole, at_once = len(train.images) == len(anchor.images), train.starts_with(anchor)
    one_series = train.first.series == anchor.first.series
    one_name = len({_COPY_IN_NAME.sub("", image.name).lower() for image in both}) == 1
    one_visit = len({image.text("Manufacturer", "StudyDate") for image in both}) == 1
    step = train.numbers[0] - anchor.numbers[0]
    # Names alone prove little: a whole protocol may have one.
    near = one_series or at_once is not False
    if train.part == "phase":
        possible = whole or (near and (abs(step) <= 2 or bool(at_once)))
    else:
        possible = whole and (near or (one_name and (train.part == "mag" or abs(step) <= 3)))
    # Scanners number what they derive after its magnitude. Squares keep two such rows in step.
    ranks = [image.volume or (image.start or 0) / 60 for image in both]
    ahead = step or ranks[0] - ranks[1]
    apart = 1e-4 * (ahead if ahead >= 0 else 4 * ahead) ** 2
    shared = (one_visit, one_series, at_once, whole, one_name)  # the weightiest first
    cost = apart + sum(10.0 ** (10 - rank) for rank, holds in enumerate(shared) if not holds)
    return cost if possible else _IMPOSSIBLE


def _drop_skipped(scan: ScannedSeries) -> bool:
    """Whether anything is left. Phase goes with the last of its magnitudes."""
    rest = [train for train in scan.trains if train.stated.get("role") != "skip"]
    rest = rest if any(train.part == scan.trains[0].part for train in rest) else []
    for train in set(scan.trains) - set(rest):
        train.reason = SKIPPED
    scan.trains = rest
    return bool(rest)


def _is_duplicate(scan: ScannedSeries, other: ScannedSeries) -> bool:
    """As when an export holds a scan both as classic and as enhanced DICOM."""
    pairs = ((own.first.sample, other.parts[part].first.sample) for part, own in scan.parts.items())
    return (
        (scan.times, scan.stated) == (other.times, other.stated)
        and scan.main.first.text("Manufacturer") == other.main.first.text("Manufacturer")
        and scan.main.is_weighted_like(other.main)
        and set(scan.parts) <= set(other.parts)
        and all(one.shape == two.shape and np.allclose(one, two, 1e-5, 0) for one, two in pairs)
    )


def choose_copies(scans: list[ScannedSeries]) -> None:
    """Take the processing that most of them share, since the fit compares them; then the least."""
    shared = Counter(it.first.processing for s in scans for it in s.trains if it.part == "mag")

    def has(train: ImageTrain, pattern: str) -> bool:
        return any(re.fullmatch(pattern, word) for word in train.first.processing)

    def rank(train: ImageTrain) -> tuple[Any, ...]:
        words = train.first.processing
        is_odd = has(train, headers.DISTORTION_CORRECTED) not in common
        return is_odd, -shared[words], has(train, headers.NORMALISED), len(words), sorted(words)

    def described(words: frozenset[str]) -> str:
        return ", ".join(sorted(words)) or "raw"

    for scan in scans:
        by_part = grouped(scan.trains, lambda train: train.part)
        # A correction of distortion moves voxels, so it must be the same for every part.
        common = set.intersection(
            *({has(it, headers.DISTORTION_CORRECTED) for it in own} for own in by_part.values())
        )
        for part, copies in by_part.items():
            scan.parts[part] = best = min(copies, key=rank)
            best.reason = ""
            for copy in set(copies) - {best}:
                copy.reason = f"another copy ({described(copy.first.processing)}) of {best.label}"
    if len(used := grouped(scans, lambda scan: scan.main.first.processing - {"DERIVED"})) > 1:
        log.warning(
            "The scanner did not process these series alike, which biases the maps: %s. Export "
            "the same copy of each.",
            "; ".join(f"{own[0].label} is {described(words)}" for words, own in used.items()),
        )
