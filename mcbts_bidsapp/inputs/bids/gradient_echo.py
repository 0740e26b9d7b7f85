"""From the images of one gradient-echo scan to its checked protocol and offset pair."""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ...errors import DataError
from ...estimation.qmt.three_pool import MAX_POINTS
from ...formats.images import lies_on, read_grid
from ...imaging.volume import Grid
from ...lists import grouped
from ...physics.protocol import (
    DEFAULT_EXCITATION_DURATION,
    DEFAULT_PULSE_GAP,
    ERNST_ANGLE,
    FERMI_RMS_OVER_PEAK,
    Protocol,
    Series,
)
from ..headers import flag, number, words
from ..problems import Problems
from ..scans import BtsScan, Echo, OffsetPair, Reconstruction, SeriesFiles
from ..settings.protocol_file import ENOUGH_SERIES, series_from
from .grouping import is_delayed, says_before, series_key
from .records import ImageRecord, check_grids_match, gather_echoes, pulsed

_FIELD_OF_PRIORS = (2.8, 3.2)  # T: a scanner that is sold as 3 T may have 2.89
_REMEDY = "Add it to the sidecar, or give it with --protocol."


def assemble_bts(
    records: list[ImageRecord], problems: Problems, warnings: Problems
) -> BtsScan | None:
    """One gradient-echo scan from its images, or None if its sidecars are unusable."""
    _check_position(records, warnings)
    for record in records:
        _check_values(record, warnings)
        problems.extend(record.problems)
        warnings.extend(record.warnings)
    check_grids_match(records, problems)
    sound = [record for record in records if not record.unusable]
    if not (grid := next((record.grid for record in records if record.grid), None)):
        return None
    found = [_series(files, grid, problems) for files in grouped(sound, series_key).values()]
    if len(sound) < len(records):
        return None

    everything = sorted(filter(None, found), key=lambda files: _series_order(files.series))
    fitted, opposites = (everything, []) if says_before(records) else _choose_sign(everything)
    _check_enough(fitted, records[0], problems)
    _warn_of_series(everything, warnings)
    return BtsScan(
        series=tuple(fitted),
        pair=_offset_pair(fitted, opposites),
        opposites=tuple(opposites),
        field_strength=_field_strength(records, warnings),
        assumptions=_assumptions(records),
        reconstruction=_reconstruction(fitted, records, warnings),
    )


def _reconstruction(
    series: list[SeriesFiles], records: list[ImageRecord], warnings: Problems
) -> Reconstruction | None:
    """What the import of raw data wrote into the sidecars, and the files that they refer to."""
    by_path = {record.path: record for record in records}
    firsts = [by_path[files.paths[0]] for files in series]
    if not any("KSpaceFilter" in record.metadata for record in firsts):
        return None

    def linked(record: ImageRecord, name: str) -> Path | None:
        if not (uri := record.metadata.get(name)):
            return None
        relative = Path(str(uri).removeprefix("bids::"))
        path = record.root / relative
        with suppress(DataError, OSError, ValueError):
            is_there = not (relative.is_absolute() or ".." in relative.parts) and path.is_file()
            grid = None if name == "BreathingTrace" else record.grid
            if is_there and (grid is None or lies_on(read_grid(path), grid)):
                return path
        told = f"{name} names a file that is missing, damaged or on another grid, and is not used."
        warnings.add(record.source_of(name), f"{told} Import the raw data again to restore it.")
        return None

    fields = [record.metadata for record in firsts]
    checked = {flag(each, "PartitionAxisChecked") for each in fields} - {None}
    coverages = {number(each, "KSpaceCoverage") for each in fields}
    coverage = coverages.pop() if len(coverages) == 1 else None
    return Reconstruction(
        noise_maps=tuple(linked(record, "NoiseMap") for record in firsts),
        g_factor_maps=tuple(linked(record, "GFactorMap") for record in firsts),
        breathing_traces=tuple(linked(record, "BreathingTrace") for record in firsts),
        is_unfiltered=all(words(each, "KSpaceFilter") == {"NONE"} for each in fields),
        k_space_coverage=coverage if coverage and 0 < coverage <= 1 else None,
        navigator_correction=all(flag(each, "NavigatorCorrection") for each in fields),
        partition_axis_checked=all(checked) if checked else None,
        mirrored_axes=tuple(sorted(axis.lower() for axis in words(fields[0], "MirroredAxes"))),
    )


def _assumptions(records: list[ImageRecord]) -> tuple[str, ...]:
    defaults = {
        "ExcitationPulseDuration": (records, DEFAULT_EXCITATION_DURATION),
        "MTPulseGap": (pulsed(records) if says_before(records) else [], DEFAULT_PULSE_GAP),
    }
    return tuple(
        f"{name} is taken to be {default:g} s."
        for name, (needing, default) in defaults.items()
        if any(name not in record.values for record in needing)
    )


def _check_position(records: list[ImageRecord], warnings: Problems) -> None:
    if not says_before(records):
        return
    for record in pulsed(records):
        if record.values.get("MTPulsePosition") != "BEFORE" and not record.unusable:
            record.complain(
                "MTPulsePosition",
                "is BEFORE in other images of this scan, but not here. Give it for every pulsed "
                "image, or give each scan its own run.",
            )
    if is_delayed(records):
        warnings.add(
            pulsed(records)[0].path,
            "MTPulsePosition is BEFORE, yet the pulsed echoes start later than the others, as "
            "they do in MC BTS. If the pulse follows the excitation, every map is wrong.",
        )


def _check_values(record: ImageRecord, warnings: Problems) -> None:
    values = record.values
    needed = ["EchoTime", "FlipAngle", "RepetitionTimeExcitation", "MTState"]
    if values.get("MTState"):
        needed += ["MTOffsetFrequency", "MTPulseDuration"]
        _check_amplitude(record, warnings)
    for name in needed:
        if name not in values and name not in record.unusable:
            record.complain(name, f"is missing. {_REMEDY}")

    if "EchoTime" in values and not {"EchoTime", "MTState"} & record.unusable:
        time, duration = values["EchoTime"], values.get("MTPulseDuration", 0)
        repetition = values.get("RepetitionTimeExcitation", math.inf)
        gap = values.get("MTPulseGap", DEFAULT_PULSE_GAP)
        if says_before([record]):
            if repetition - gap - duration <= time < repetition:
                record.complain(
                    "EchoTime",
                    f"is {time:g} s, after the next pulse has begun (RepetitionTimeExcitation "
                    f"{repetition:g} s, less MTPulseDuration {duration:g} s and MTPulseGap "
                    f"{gap:g} s). Correct the one that is wrong.",
                    "in the next pulse",
                )
        elif values["MTState"] and time <= duration and "MTPulsePosition" not in record.unusable:
            record.complain(
                "EchoTime",
                f"is {time:g} s, inside the pulse (MTPulseDuration {duration:g} s). In MC BTS "
                "the pulse lies between excitation and readout. Correct the one that is wrong, "
                "or set MTPulsePosition to BEFORE for an ordinary MT scan.",
                "early",
            )
        if time >= repetition:
            record.complain(
                "EchoTime",
                f"is {time:g} s, after the next excitation (RepetitionTimeExcitation "
                f"{repetition:g} s). Correct the one that is wrong.",
                "late",
            )


def _check_amplitude(record: ImageRecord, warnings: Problems) -> None:
    rms, peak = record.values.get("MTPulseB1RMS"), record.values.get("MTPulseB1Peak")
    if {"MTPulseB1RMS", "MTPulseB1Peak"} & record.unusable:
        return
    if rms and peak and rms > peak:
        record.complain("MTPulseB1RMS", f"({rms:g}) exceeds MTPulseB1Peak ({peak:g}). Swap them?")
    elif not rms and peak and record.values.get("MTPulseShape") == "FERMI":
        warnings.add(
            record.source_of("MTPulseB1Peak"),
            f"MTPulseB1RMS is taken as {FERMI_RMS_OVER_PEAK:.3f} of MTPulseB1Peak, as for the "
            "paper's Fermi pulse. Other Fermi shapes move B1+ by up to 10 %: give the RMS.",
        )
    elif not rms:
        why = ", and a peak serves only with MTPulseShape FERMI" if peak else ""
        record.complain("MTPulseB1RMS", f"(the pulse's amplitude in µT) is missing{why}. {_REMEDY}")


def _series(records: list[ImageRecord], usual: Grid, problems: Problems) -> SeriesFiles | None:
    """`usual` stands in for the grid of a damaged image, so that the other checks can go on."""
    echoes = gather_echoes(records, problems)
    if not echoes:
        problems.add(
            records[0].path,
            "its series has no magnitude image. Add part-mag, or both part-real and part-imag, "
            "and check that the parts' sidecars agree.",
        )
        return None
    first = next(
        record for record in records if record.path == next(iter(echoes.values())).paths[0]
    )
    series = series_from(_spoiling(first) | first.values | {"EchoTime": list(echoes)})
    return SeriesFiles(series, tuple(echoes.values()), first.grid or usual)


def _spoiling(record: ImageRecord) -> dict[str, float]:
    """What SpoilingState and SpoilingType imply, where the sidecar gives no increment."""
    state, kind = (
        str(record.metadata.get(name)).strip().upper() for name in ("SpoilingState", "SpoilingType")
    )
    return {"SpoilingRFPhaseIncrement": 0.0} if state == "FALSE" or kind == "GRADIENT" else {}


def _check_enough(fitted: list[SeriesFiles], example: ImageRecord, problems: Problems) -> None:
    series = [files.series for files in fitted]
    if not (series and Protocol(tuple(series)).can_be_fitted):
        problems.add(
            example.path,
            f"too few series for the model: {', '.join(each.label for each in series) or 'none'}. "
            f"{ENOUGH_SERIES} Add the missing series, and check their run labels.",
        )
    if sum(len(each.echo_times) for each in series) > MAX_POINTS:
        problems.add(example.path, f"its scan has over {MAX_POINTS} images. Leave some out.")


def _warn_of_series(everything: list[SeriesFiles], warnings: Problems) -> None:
    for files in everything:
        series, own = files.series, set(files.series.echo_times)
        peers = [
            set(other.series.echo_times)
            for other in everything
            if (other.series.pulse is None) == (series.pulse is None)
            and other.series.repetition_time == series.repetition_time
        ]
        if missing := set().union(*(peer - own for peer in peers if own < peer)):
            times = ", ".join(f"{time:g}" for time in sorted(missing))
            warnings.add(
                None,
                f"The {series.label} series is missing the echo at {times} s that its fellows "
                "have, and is fitted without it.",
            )
        if (pulse := series.pulse) and not (pulse.is_before or pulse.meets_bts_condition):
            warnings.add(
                None,
                f"The pulse breaks the BTS condition: its offset of {abs(pulse.offset):g} Hz is "
                f"{pulse.offset_over_peak:.1f} times its peak nutation frequency and "
                f"{abs(pulse.offset) * pulse.duration:.0f} cycles over its length, where 8 and 16 "
                "are needed. It saturates water directly, which biases B1+ and the fractions.",
            )


def _field_strength(records: list[ImageRecord], warnings: Problems) -> float | None:
    for record in records:
        if tesla := record.values.get("MagneticFieldStrength"):
            if not _FIELD_OF_PRIORS[0] <= tesla <= _FIELD_OF_PRIORS[1]:
                warnings.add(
                    record.source_of("MagneticFieldStrength"),
                    f"MagneticFieldStrength is {tesla:g} T, but the built-in priors are for 3 T. "
                    "Give priors for this field with --priors.",
                )
            return float(tesla)
    return None


def _series_order(series: Series) -> tuple[float, ...]:
    pulse = series.pulse
    strength = (abs(pulse.offset), pulse.b1_rms, pulse.duration, -pulse.offset) if pulse else ()
    return (pulse is not None, series.flip_angle, series.repetition_time, *strength)


def _unsigned(files: SeriesFiles) -> tuple[float, ...]:
    return _series_order(files.series)[:6]


def _choose_sign(everything: list[SeriesFiles]) -> tuple[list[SeriesFiles], list[SeriesFiles]]:
    """Of a series scanned at both offsets, the usual sign is fitted and the other is set aside."""
    pulses = [files.series.pulse for files in everything if files.series.pulse]
    positive = 2 * sum(pulse.offset > 0 for pulse in pulses) >= len(pulses)
    fitted, opposites = [], []
    for twins in grouped(everything, _unsigned).values():
        main, *others = twins if positive else twins[::-1]
        fitted.append(main)
        opposites += others
    return fitted, opposites


def _offset_pair(fitted: list[SeriesFiles], opposites: list[SeriesFiles]) -> OffsetPair | None:
    pairs = []
    for opposite in opposites:
        index = next(i for i, files in enumerate(fitted) if _unsigned(files) == _unsigned(opposite))
        both = (fitted[index], opposite)
        if times := sorted(set.intersection(*(set(_with_phase(files)) for files in both))):
            main, other = (
                SeriesFiles(
                    replace(files.series, echo_times=tuple(times)),
                    tuple(_with_phase(files)[time] for time in times),
                    files.grid,
                )
                for files in both
            )
            pairs.append(OffsetPair(main, other, index))

    def merit(pair: OffsetPair) -> tuple[int, float]:
        return len(pair.fitted.echoes), -abs(pair.fitted.series.flip_angle - ERNST_ANGLE)

    return max(pairs, key=merit, default=None)


def why_no_pair(records: list[ImageRecord], scan: BtsScan | None) -> str | None:
    """Why a scan cannot measure B1+. None if it can, or may once its sidecars are mended."""
    if says_before(records):
        return (
            f"{pulsed(records)[0].path}: B1+ cannot be found, since an ordinary MT scan does not "
            "measure it. Assume the nominal B1+ by a TB1map that is 100 everywhere"
        )
    maybe = [record for record in records if record.values.get("MTState") is not False]
    if not maybe or (scan and scan.pair):
        return None
    offsets = [record.values.get("MTOffsetFrequency", 0) for record in maybe]
    one_sign = min(offsets) * max(offsets) > 0
    if (scan and not scan.opposites) or one_sign:
        return (
            f"{maybe[-1].path}: B1+ cannot be found, since its scan has no offset pair. Add one "
            "pulsed series at the opposite MTOffsetFrequency, with part-phase images for both"
        )
    if scan or not any(record.part in ("phase", "imag") for record in maybe):
        return (
            f"{maybe[offsets.index(min(offsets))].path}: B1+ cannot be found, since this offset "
            "pair lacks phase. Add part-phase images for both offsets"
        )
    return None


def _with_phase(files: SeriesFiles) -> dict[float, Echo]:
    timed = zip(files.series.echo_times, files.echoes, strict=True)
    return {time: echo for time, echo in timed if echo.has_phase}
