"""When and where in k-space a Pulseq file acquires, from the gradients that it plays.

This reads through pypulseq and shares nothing with the reconstruction's reader, so that each is
a check of the other.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pypulseq as pp

from ....errors import DataError, MissingInputError
from ....inputs.settings.protocol_file import series_from
from ....physics.protocol import Series

COUNTERS, FLAGS = ("LIN", "PAR", "ECO"), ("NOISE", "NAV", "REF", "IMA")
# One ADC event. k is in cycles a metre along the sequence's x, y and z.
READOUT = np.dtype(
    [
        ("time", float),  # s from the start of the file to its first sample
        ("k", float, 3),  # at its first sample
        ("step", float),  # of k along x, from one sample to the next
        ("phase", float),  # rad, of the excitation less that of the receiver
        *((label, int) for label in COUNTERS + FLAGS),
    ]
)


@dataclass(frozen=True)
class Playback:
    """One series of `mcbts-tools sequence`, as a scanner plays it."""

    name: str  # the file's stem
    md5: str
    series: Series  # with an echo time for each readout of a TR, the navigator's included
    matrix: np.ndarray
    fov: np.ndarray  # mm
    samples: int
    dwell: float  # s
    duration: float  # s
    noise_scans: np.ndarray  # of READOUT
    readouts: np.ndarray  # of READOUT, shape (TRs, readouts in each)


def read_playbacks(folder: Path) -> list[Playback]:
    """The series of a sequence folder, in the order of scanning."""
    remedy = "Name a folder that `mcbts-tools sequence` wrote."
    if not (paths := sorted(folder.glob("[!.]*.seq"))):
        raise MissingInputError(f"{folder}: holds no .seq file. {remedy}")
    playbacks = []
    for path in paths:
        try:
            playbacks.append(_playback(path))
        except (ValueError, LookupError, RuntimeError, AttributeError, TypeError) as error:
            raise DataError(f"{path}: the phantom cannot play it ({error!r}). {remedy}") from error
        first, last = playbacks[0], playbacks[-1]
        if (first.matrix != last.matrix).any() or (first.fov != last.fov).any():
            raise DataError(f"{path}: has another matrix or FOV than {paths[0].name}. {remedy}")
    return playbacks


def _playback(path: Path) -> Playback:
    if b"[SIGNATURE]" not in path.read_bytes():
        raise ValueError("it is unsigned, or cut short")
    sequence = pp.Sequence()
    sequence.read(str(path), remove_duplicates=False)
    stated = {name: np.asarray(value).tolist() for name, value in sequence.definitions.items()}
    series = series_from(stated | {"EchoTime": np.atleast_1d(stated["EchoTime"])})
    numbers = list(sequence.block_events)
    _, first, kind = np.unique(
        list(sequence.block_events.values()), axis=0, return_index=True, return_inverse=True
    )
    distinct = [sequence.get_block(numbers[index]) for index in first]
    blocks = np.array([_describe(block) for block in distinct], _BLOCK)[kind.ravel()]
    ((samples, dwell),) = {(each.adc.num_samples, each.adc.dwell) for each in distinct if each.adc}

    durations = np.array(list(sequence.block_durations.values()))
    durations += stated["RepetitionOverhead"] * np.roll(blocks["excites"], -1)
    starts = np.cumsum(durations) - durations
    moments = np.cumsum(blocks["area"], axis=0) - blocks["area"]
    acquiring = np.flatnonzero(blocks["acquires"])
    excitation = _latest(blocks["excites"])[acquiring]
    adcs, excited = blocks[acquiring], blocks[excitation]

    readouts = np.zeros(len(adcs), READOUT)
    readouts["time"] = starts[acquiring] + adcs["delay"]
    readouts["k"] = moments[acquiring] - moments[excitation]
    readouts["k"][:, 0] += adcs["moment"]
    readouts["step"] = adcs["gradient"] * dwell
    readouts["phase"] = excited["phase"] - adcs["phase"]
    for label in COUNTERS + FLAGS:
        readouts[label] = np.maximum(blocks[label][_latest(blocks[label] >= 0)[acquiring]], 0)

    signal = readouts["NOISE"] == 0
    elapsed = (readouts["time"] - starts[excitation] - excited["delay"])[signal]
    echo_times = elapsed - readouts["k"][signal, 0] / adcs["gradient"][signal]
    shape = len(np.unique(excitation[signal])), -1
    return Playback(
        path.stem,
        sequence.signature_value,
        replace(series, echo_times=tuple(echo_times.reshape(shape)[0].round(7))),
        np.array(stated["Matrix"], int),
        1e3 * np.array(stated["FOV"]),
        int(samples),
        float(dwell),
        float(durations.sum()),
        readouts[~signal],
        readouts[signal].reshape(shape),
    )


# `delay` is to the middle of an excitation, or to an ADC's first sample. There the readout has
# this `gradient` and has added this `moment`. A label is -1 where the block leaves it alone.
_BLOCK = np.dtype(
    [
        ("area", float, 3),
        *((name, bool) for name in ("excites", "acquires")),
        *((name, float) for name in ("delay", "phase", "gradient", "moment")),
        *((label, int) for label in COUNTERS + FLAGS),
    ]
)


def _describe(block: Any) -> tuple[Any, ...]:
    areas = [lobe.area if lobe else 0.0 for lobe in (block.gx, block.gy, block.gz)]
    rf, adc, lobe = block.rf, block.adc, block.gx
    excites = bool(rf) and rf.freq_offset == 0
    delay = phase = gradient = moment = 0.0
    if excites:
        delay, phase = rf.delay + rf.shape_dur / 2, rf.phase_offset
    if adc:
        delay, phase = adc.delay + adc.dwell / 2, adc.phase_offset
    if adc and lobe:  # the ADC lies on the flat top
        gradient = lobe.amplitude
        moment = gradient * (delay - lobe.delay - lobe.rise_time / 2)
    labels = {each.label: each.value for each in (block.label or {}).values()}
    values = (labels.get(label, -1) for label in COUNTERS + FLAGS)
    return areas, excites, bool(adc), delay, phase, gradient, moment, *values


def _latest(happens: np.ndarray) -> np.ndarray:
    """For each block, the index of the last one so far in which something happened, or 0."""
    return np.maximum.accumulate(np.where(happens, np.arange(len(happens)), 0))
