"""The series that was scanned at both offsets, whose phase gives B1+."""

from dataclasses import replace

from ...physics.protocol import ERNST_ANGLE, Series
from ..scans import BtsScan, Echo, OffsetPair, SeriesFiles
from .ordinary import says_before
from .records import Record, grouped, pulsed


def series_order(series: Series) -> tuple[float, ...]:
    pulse = series.pulse
    strength = (abs(pulse.offset), pulse.b1_rms, pulse.duration, -pulse.offset) if pulse else ()
    return (pulse is not None, series.flip_angle, series.repetition_time, *strength)


def _unsigned(files: SeriesFiles) -> tuple[float, ...]:
    return series_order(files.series)[:6]


def choose_sign(everything: list[SeriesFiles]) -> tuple[list[SeriesFiles], list[SeriesFiles]]:
    """Of a series scanned at both offsets, the usual sign is fitted and the other is set aside."""
    pulses = [files.series.pulse for files in everything if files.series.pulse]
    positive = 2 * sum(pulse.offset > 0 for pulse in pulses) >= len(pulses)
    fitted, opposites = [], []
    for twins in grouped(everything, _unsigned).values():
        main, *others = twins if positive else twins[::-1]
        fitted.append(main)
        opposites += others
    return fitted, opposites


def offset_pair(fitted: list[SeriesFiles], opposites: list[SeriesFiles]) -> OffsetPair | None:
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


def why_no_pair(records: list[Record], scan: BtsScan | None) -> str | None:
    """None if there is an offset pair, or may be one once the sidecars are mended."""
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
