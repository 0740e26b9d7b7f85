"""Images gathered into echo trains, however the scanner spread them over series and files."""

import math
import re
from collections.abc import Callable, Hashable
from typing import Any

from ...formats.images import same_matrix
from ...inputs.bids.records import grouped
from .comparison import decays
from .images import MOST_VOLUMES, Image
from .kinds import GRADIENT_ECHO, LOCALISER, NAMED_B1, PREPARED, SPIN_ECHO, kind_of
from .trains import SAME_START, Train

_MAY_BE_ECHOES = (GRADIENT_ECHO, SPIN_ECHO, NAMED_B1, PREPARED)
_ECHO_IN_NAME = re.compile(r"(?i)(?<![a-z])(e|ec|echo|te)[ _=-]?\d+([.p]\d+)?(ms)?")


def gather_trains(images: list[Image], rules_naming: Callable[[Train], Hashable]) -> list[Train]:
    """Single echoes are joined only if the same rules of the plan name them."""
    trains = []
    for alike in grouped(images, _identity).values():
        trains += _split_repeats(sorted(alike, key=_echo_order))
    _find_short_volumes(trains)
    trains = _join_single_echoes(sorted(trains, key=lambda train: train.order), rules_naming)
    for train in trains:
        train.kind = kind_of(train.images)
    _find_localisers(trains)
    return trains


def _plane(image: Image) -> Hashable:
    return image.grid and tuple(image.grid.affine[:3, :3].round(2).ravel() + 0)


def _identity(image: Image) -> Hashable:
    """Matrices are left out where the slices lie alike, so that a short volume stays in sight."""
    words = frozenset(word for word in image.type_words if not re.fullmatch(r"TE ?\d+", word))
    stated = (str(image.fields.get(name)) for name in ("MTState", "MTOffsetFrequency"))
    # A spin echo's header may give each echo the angle of its own refocusing pulse.
    flip = None if "SE" in image.words("ScanningSequence") else image.number("FlipAngle")
    return (
        image.series,
        image.part,
        words,
        image.processing,
        _plane(image),
        flip,
        image.repetition_time,
        *stated,
    )


def _echo_order(image: Image) -> tuple[Any, ...]:
    echo = image.number("EchoTime") or 0, image.number("EchoNumber") or 0
    return *echo, image.start or 0, image.shown, image.volume or 0


def _split_repeats(images: list[Image]) -> list[Train]:
    kind = kind_of(images)
    echoes = list(grouped(images, lambda image: _echo_order(image)[:2]).values())
    depths = set(map(len, echoes))
    if max(depths) > MOST_VOLUMES or images[0].fault:
        return [Train(images, kind)]
    if len(depths) > 1:
        images[0].fault = "some of its echoes come more often than others. Export it again."
        return [Train(images, kind)]
    if len(echoes) == 1 and kind not in (GRADIENT_ECHO, SPIN_ECHO):
        return [Train(images, kind)]
    if len(echoes) == 1 and len(images) > 1 and (images[0].part != "mag" or decays(images)):
        return [Train(images, kind)]  # echoes, of which the header gives the first time alone
    return [Train(list(repeat), kind) for repeat in zip(*echoes, strict=True)]


def _find_short_volumes(trains: list[Train]) -> None:
    for train in trains:
        if len({image.grid.shape for image in train.images if image.grid}) > 1:
            train.first.fault = "some of its echoes lack slices. Export it again."


def _find_localisers(trains: list[Train]) -> None:
    """No other gradient echo has several planes in one series."""
    single = (t for t in trains if t.kind == GRADIENT_ECHO and len(t.images) == 1 and not t.fault)
    for series in grouped(single, lambda train: train.first.series).values():
        if len({_plane(train.first) for train in series}) > 2:
            for train in series:
                train.kind = LOCALISER


def _join_single_echoes(
    trains: list[Train], rules_naming: Callable[[Train], Hashable]
) -> list[Train]:
    """Some scanners and archives make a series of each echo."""
    joined: list[Train] = []
    growing: list[Train] = []
    for train in _with_echoes_ascending(trains):
        if len(train.images) > 1 or train.fault or train.kind not in _MAY_BE_ECHOES:
            joined.append(train)
            continue
        earlier = [
            other
            for other in reversed(growing)
            if _is_alike(other, train) and rules_naming(other) == rules_naming(train)
        ]
        # Two scans' series may alternate, if their clocks or names say so. Otherwise only the
        # latest train is open: pulsed echoes have the times of a baseline's later ones.
        kin = [other for other in earlier if other.starts_with(train)]
        kin = [other for other in kin or earlier if _stem(other) == _stem(train)] or kin
        latest = next(iter(kin or earlier), None)
        if latest and _continues(latest, train):
            latest.images += train.images
        else:
            joined.append(train)
            growing.append(train)
    return sorted(joined, key=lambda train: train.order)


def _with_echoes_ascending(trains: list[Train]) -> list[Train]:
    """Where clock and name show which series are one scan, their numbers need not be in order."""

    def scan_of(train: Train) -> Hashable:
        image = train.first
        return (
            image.start,
            _stem(train),
            train.flip,
            train.part,
            image.processing,
            len(train.images),
        )

    places = {train: (place, 0.0) for place, train in enumerate(trains)}
    for own in grouped(trains, scan_of).values():
        if own[0].first.start is not None and len({train.times[0] for train in own}) == len(own):
            places |= {train: (places[own[0]][0], train.times[0]) for train in own}
    return sorted(trains, key=places.__getitem__)


def _is_alike(train: Train, other: Train) -> bool:
    def marks(each: Train) -> tuple[Any, ...]:
        stated = (each.first.fields.get(name) for name in ("Manufacturer", "MTState"))
        return each.kind, each.part, each.first.processing, each.first.person, *stated

    return (
        marks(train) == marks(other)
        and train.is_weighted_like(other)
        and same_matrix(train.grid, other.grid)
    )


def _stem(train: Train) -> str:
    return _ECHO_IN_NAME.sub("", train.first.name)


def _continues(train: Train, single: Train) -> bool:
    last, image = train.images[-1], single.first
    before, number = last.number("EchoNumber") or 0, image.number("EchoNumber") or 0
    counted = number > before
    step = single.times[0] - train.times[-1]
    if step < 0 or (step == 0 and not counted) or number < before:
        return False
    if counted:
        return True
    clocks = [each.start for each in (train.first, last, image) if each.start is not None]
    if len(train.images) > 1 and len(clocks) == 3:
        within, onward = abs(clocks[1] - clocks[0]), abs(clocks[2] - clocks[1])
        if within <= SAME_START < onward:  # its echoes share a clock, and this one does not
            return False
    if _stem(train) == _stem(single) or single.starts_with(train):
        return True
    # Names that differ in a last number alone, as long as the echoes are evenly spaced.
    spacing = train.times[-1] - train.times[-2] if len(train.images) > 1 else step
    bare = {re.sub(r"\d+\D*$", "", each.name) for each in (last, image)}
    return len(bare) == 1 and math.isclose(step, spacing, rel_tol=0.05)
