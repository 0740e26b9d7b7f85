"""From an export's images to what each becomes, or why it is passed over."""

import logging
import re
from collections import Counter

import numpy as np

from ...estimation.options import MIN_ECHOES
from ...formats.images import same_matrix
from ...inputs import headers
from ...inputs.b1_units import PLAUSIBLE_B1, B1Scale, b1_scale, middle_value
from ...inputs.settings.protocol_file import ProtocolValues
from ...lists import grouped
from . import classification as kinds
from .decisions import UNKNOWN, Decisions, run_labels
from .gradient_echoes import Group, sort_gradient_echoes
from .grouping import UNPAIRED, gather_series, gather_trains
from .plan import OPPOSITE, SKIPPED, ImportPlan
from .sequence_values import SequenceFolder, listed_echo_times
from .series import SAME_START, Image, ImageTrain, ScannedSeries, decays, series_stem

log = logging.getLogger(__name__)

_WANTED = (kinds.GRADIENT_ECHO, kinds.SPIN_ECHO, kinds.B1_MAP, kinds.NAMED_B1)
_UNCLEAR = (kinds.UNKNOWN_SEQUENCE, kinds.PULSEQ, kinds.TIME_SERIES)  # until the plan times them
_KIND_BY_ROLE = {"spin-echo": kinds.SPIN_ECHO, "b1": kinds.B1_MAP}
_UNWANTED = "mcbts has no use for it"
_UNUSABLE = {
    kinds.UNDESCRIBED: "it has no sidecar to say what it is.",
    kinds.UNKNOWN_SEQUENCE: "its header does not name its sequence. A role in --plan would.",
    kinds.UNCOMBINED: "it holds the images of single coil elements, and not their combination.",
    kinds.PULSEQ: "its header holds dummy values. --sequence needs the .seq file that it played.",
}
_MOST_B1_VOLUMES = 4  # the map, its phase and its two sources; more are transmit channels
_ROUGHEST_B1 = 0.04  # the usual step between neighbours, over the usual value


def sort_images(
    images: list[Image],
    plan: ImportPlan,
    protocol: ProtocolValues | None,
    sequence: SequenceFolder | None = None,
) -> Decisions:
    """Decide what each image becomes. Nothing is written."""

    def has_listed_times(train: ImageTrain) -> bool:
        is_played = sequence and (train.first.is_pulseq or sequence.file_of(train))
        is_listed = listed_echo_times(train, protocol) and decays(train.images)
        return bool(plan.times_every_image(train) or is_played or is_listed)

    decisions = Decisions(gather_trains(images, plan, has_listed_times))
    decisions.problems += plan.apply(decisions.trains)
    if sequence and not decisions.problems:
        sequence.apply(decisions)
    if decisions.problems:
        return decisions
    for train in decisions.trains:
        _triage(train, protocol)
    if not _is_one_person(decisions):
        return decisions

    def of_kind(*wanted: str) -> list[ImageTrain]:
        return [train for train in decisions.trains if train.kind in wanted and not train.reason]

    runs = sort_gradient_echoes(gather_series(of_kind(kinds.GRADIENT_ECHO)), protocol, decisions)
    _sort_spin_echoes(gather_series(of_kind(kinds.SPIN_ECHO)), decisions)
    _sort_b1_maps(of_kind(kinds.B1_MAP, kinds.NAMED_B1), runs, decisions)
    _check_nothing_is_lost(decisions)
    return decisions


def _triage(train: ImageTrain, protocol: ProtocolValues | None) -> None:
    """Let the plan overrule the header, and give a reason to what cannot be used."""
    role = train.stated.get("role")
    timing = train.stated.keys() & {"EchoTime", "FlipAngle", "RepetitionTimeExcitation"}
    if role and role != "skip":
        train.kind = _KIND_BY_ROLE.get(role, kinds.GRADIENT_ECHO)
    elif timing and train.kind in (*_WANTED, *_UNCLEAR):
        train.kind = kinds.kind_of(train)
    for image in train.images if "scale" in train.stated else ():
        image.fields = _without(image, "Philips") | {headers.PHILIPS_FLOAT_FLAG: 1}
    is_skipped_map = role == "skip" and train.kind in (kinds.B1_MAP, kinds.NAMED_B1)
    if train.fault or train.kind not in _WANTED or is_skipped_map:
        fault = train.fault if train.kind in (*_WANTED, kinds.UNDESCRIBED) else ""
        train.reason = SKIPPED if role == "skip" else fault or _UNUSABLE.get(train.kind, _UNWANTED)
    elif train.kind == kinds.GRADIENT_ECHO and (times := listed_echo_times(train, protocol)):
        train.stated["EchoTime"] = times


def _without(image: Image, pattern: str) -> dict[str, object]:
    return {name: value for name, value in image.fields.items() if not re.search(pattern, name)}


def _is_one_person(decisions: Decisions) -> bool:
    """Identifiers are compared, and never shown."""
    wanted = [it for it in decisions.trains if not it.reason and it.stated.get("role") != "skip"]
    people = grouped((it for it in wanted if any(it.first.person)), lambda it: it.first.person)
    if len(people) > 1:
        examples = " and ".join(trains[0].label for trains in people.values())
        decisions.problems.append(
            f"The export holds {len(people)} people: {examples} differ in PatientID or "
            "PatientName. Export one person at a time, or skip the others' series with --plan."
        )
    return len(people) < 2


def _sort_spin_echoes(scans: Group, decisions: Decisions) -> None:
    runs = []
    for scan in scans:
        if len(scan.times) < MIN_ECHOES:
            scan.pass_over(f"a T2 spectrum needs {MIN_ECHOES} echoes")
            if len(scan.times) > 2 or "role" in scan.stated:
                decisions.shortfalls.append(
                    f"{scan.label}: no complete scan. It has {len(scan.times)} spin echoes, and a "
                    f"T2 spectrum needs {MIN_ECHOES}."
                )
        elif _is_one_train(scan, decisions) and (scan.main.is_timed or _time(scan, decisions)):
            decisions.check_values([scan])
            runs.append([scan])
    for (scan,), label in zip(runs, run_labels(runs), strict=True):
        time = scan.main.repetition_time
        scan.values = {"RepetitionTimeExcitation": time} if time else {}
        decisions.entries.setdefault(scan.main, {"role": "spin-echo"})
        for part, train in scan.parts.items():
            entity = f"_part-{part}" if len(scan.parts) > 1 else ""
            decisions.add_echoes(scan, train, f"{label}echo-{{}}{entity}_MESE")


def _is_one_train(scan: ScannedSeries, decisions: Decisions) -> bool:
    """Separate scans have no stimulated echoes and may differ in gain, so the fit is not theirs."""
    images = scan.main.images
    starts = [image.start for image in images if image.start is not None] or [0.0]
    numbers = {image.echo_number for image in images}
    is_one = len({image.series for image in images}) == 1 or len(numbers) > 1
    if is_one or np.ptp(starts) <= SAME_START + scan.main.repetition_time or "role" in scan.stated:
        return True
    decisions.ask(
        f"{scan.label} and {len(images) - 1} more series of one spin echo each started at "
        "different times. They may be separate scans, which cannot be fitted, or one train of "
        'echoes, whose role is "spin-echo".',
        {scan.main: {"role": "skip"}},
    )
    return False


def _time(scan: ScannedSeries, decisions: Decisions) -> bool:
    """Where the header gives the first echo's time alone. The fit allows no other spacing."""
    first, count = scan.times[0], len(scan.times)
    if not (first and len(set(scan.times)) == 1 and kinds.decays_as_spin_echoes(scan.main)):
        decisions.ask(
            f"The header of {scan.label} does not give each echo its own time, in seconds.",
            {train: {"EchoTime": [UNKNOWN] * len(train.images)} for train in scan.parts.values()},
        )
        return False
    log.warning(
        "%s gives one echo time for its %d echoes, which are taken to be %g ms apart. If that is "
        "wrong, give EchoTime with --plan.",
        *(scan.label, count, first * 1000),
    )
    for train in scan.parts.values():
        train.stated["EchoTime"] = [round(first * (n + 1), 7) for n in range(len(train.images))]
    return True


def _sort_b1_maps(trains: list[ImageTrain], runs: list[Group], decisions: Decisions) -> None:
    """Write the scanner's B1+ map in percent: one for each run, or else the last for all."""
    needed = not all(map(_has_offset_pair, runs))
    for train in trains:
        train.reason = "it does not look like the B1+ map itself"
    told = [train for train in trains if train.stated.get("role") == "b1"]
    marked = told or [it for it in trains if it.kind == kinds.B1_MAP and it.part != "phase"]
    maps = []
    for train in marked or [train for train in trains if train.part in ("mag", "real")]:
        smooth = [image for image in train.images if _roughness(image) < _ROUGHEST_B1]
        if not (marked or smooth):
            continue
        image = min(smooth or train.images, key=_roughness)
        is_one = told or (len(smooth) < 2 and len(train.images) <= _MOST_B1_VOLUMES)
        try:
            if not is_one:
                raise ValueError(f"any of its {len(train.images)} volumes may be the map.")
            fields = image.fields | {"FlipAngle": train.flip}
            scale = b1_scale(middle_value(image.load()), fields, train.stated.get("nominal"))
            maps.append((train, image, scale))
        except ValueError as error:
            train.reason = "its scale is unknown" if is_one else "any volume may be the map"
            if needed or told:
                decisions.ask(
                    f"The B1+ map in {train.label} cannot be read: {error} `nominal` is the value "
                    "that means the nominal flip angle.",
                    {train: {"role": "b1", "nominal": UNKNOWN}},
                )
            else:
                log.warning("Passing over the B1+ map in %s: %s", train.label, error)
    if not marked and len(maps) > max(len(runs), 1) and needed:
        decisions.ask(
            "No header says which series is the B1+ map, and several could be.",
            {train: {"role": "b1" if train is maps[-1][0] else "skip"} for train, _, _ in maps},
        )
        return
    labels = run_labels(runs) if len(maps) == len(runs) else [""]
    for train, _, _ in maps[: -len(labels)]:
        train.reason = f"repeated as {maps[-1][0].label}"
        log.warning("Of the B1+ maps, %s is used, and not %s.", maps[-1][0].label, train.label)
    for (train, image, scale), label in zip(maps[-len(labels) :], labels, strict=False):
        _add_b1_map(train, image, scale, label, decisions)
        if not marked:
            log.warning(
                "%s is taken for a B1+ map by its name and its smoothness, with %g as nominal. If "
                "that is wrong, correct it with --plan.",
                *(train.label, scale.nominal),
            )


def _add_b1_map(
    train: ImageTrain, image: Image, scale: B1Scale, run: str, decisions: Decisions
) -> None:
    name = f"run-{train.stated['run']}_TB1map" if "run" in train.stated else f"{run}TB1map"
    # It will be in percent, whatever these said.
    image.fields = _without(image, "Philips|^FlipAngle$|^ImageType")
    decisions.add(image, name, {"Units": "percent"}, 100 / (scale.nominal - scale.zero), scale.zero)
    decisions.entries[train] = {"role": "b1"}  # no nominal: Philips scales each map anew
    volume = f", volume {train.images.index(image) + 1}" if len(train.images) > 1 else ""
    train.reason, train.target = "", f"{name} ({scale.nominal:g} is 100 %{volume})"
    level = scale.relative(middle_value(image.load()))
    if not PLAUSIBLE_B1[0] <= level <= PLAUSIBLE_B1[1]:
        log.warning("On that scale, %s is near %.0f %%. Check it.", train.label, 100 * level)


def _has_offset_pair(run: Group) -> bool:
    offsets = [scan.values.get("MTOffsetFrequency", 0) for scan in run if scan.has_phase]
    signed = min(offsets, default=0) < 0 < max(offsets, default=0)
    return signed or (len(offsets) > 1 and any(s.role == OPPOSITE and s.has_phase for s in run))


def _roughness(image: Image) -> float:
    """The upper quartile of curvature, which edges between tissues raise and a field does not."""
    whole = image.load()
    centre = whole[tuple(slice(size // 4, size - size // 4) for size in whole.shape)]
    values = np.moveaxis(centre, np.argmax(centre.shape), 0)
    steps = np.abs(np.diff(values, 2, axis=0))[(values[2:] > 0) & (values[:-2] > 0)]
    if not steps.size or not np.ptp(values[values > 0]):  # a mask is flat, and no field is
        return np.inf
    return float(np.percentile(steps, 75) / 2 / middle_value(whole))


def _check_nothing_is_lost(decisions: Decisions) -> None:
    """What is passed over must not be a piece of what is used, or of what was meant to be."""
    used = [train for train in decisions.trains if train.target]
    stems = {series_stem(image.shown) for train in used for image in train.images}
    for train in (it for it in decisions.trains if it.reason not in ("", SKIPPED)):
        related = [other for other in used if train.repeats_like(other)]
        fellows = [other for other in decisions.trains if other.first.series == train.first.series]
        siblings = [other for other in fellows if other.target and other.kind == train.kind]
        is_covered = any(set(train.times) - {0} <= set(other.times) for other in siblings)
        if train.reason == _UNWANTED:
            alike = (it for it in related if not train.fault and same_matrix(it.grid, train.grid))
            if train.kind != kinds.COMPUTED and (twin := next(alike, None)):
                log.warning(
                    "Passing over %s as %s, although it has the matrix and TR of %s. A role in "
                    "--plan would import it.",
                    *(train.label, train.kind, twin.label),
                )
            continue
        if train.kind == kinds.UNDESCRIBED:
            lost = series_stem(train.first.shown) in stems and train.reason
        elif train.fault:
            lost = (related or len({t for it in fellows for t in it.times}) > 2) and train.fault
        else:
            torn = train.part == "mag" and bool(related and siblings) and not is_covered
            lost = torn and "some echoes do not fit the rest of it. Export the series again."
        if lost:
            decisions.ask(f"{train.label}: {lost} Or leave it out.", {train: {"role": "skip"}})
        elif train.fault or train.kind in _UNUSABLE or (related and train.reason == UNPAIRED):
            decisions.shortfalls.append(f"{train.label}: {train.reason}")
    for name in ("StudyDate", "DeviceSerialNumber"):  # which the sidecars will not show
        if len({train.first.text(name) for train in used} - {""}) > 1:
            log.warning("The series differ in %s, yet go into one session.", name)
    if lossy := [it.label for it in used if it.first.number("LossyImageCompression")]:
        log.warning("%s: lossy compression has changed the values.", ", ".join(lossy))
    names = Counter(image.name for image in decisions.images)
    if clash := next((name for name, count in names.items() if count > 1), None):
        decisions.problems.append(
            f"Two images would become {clash}. Give their series different runs with --plan."
        )
