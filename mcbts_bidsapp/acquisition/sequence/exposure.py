"""What the sequence asks of the scanner and of the person in it: RF power, gradients, nerves."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

import numpy as np
from pypulseq.utils.safe_pns_prediction import safe_gwf_to_pns, safe_hw_check
from pypulseq.utils.siemens.asc_to_hw import asc_to_hw
from pypulseq.utils.siemens.readasc import readasc

from ...errors import DataError
from ...formats.text import read_text
from ...physics.protocol import GYROMAGNETIC_RATIO
from .schedule import Schedule
from .timing import CYCLES_PER_MOMENT, Repetition
from .writer import build_excerpt

NORMAL_MODE = 80.0  # percent of the stimulation threshold, above which IEC 60601-2-33 asks consent
_STEP = 1e-5  # s, of the stimulation model
_SAGITTAL = [2, 1, 0]  # the sequence's axis on the magnet's X, Y and Z, reading from foot to head


@dataclass(frozen=True)
class Waveforms:
    """The TRs of a series' outermost lines, as pypulseq holds them. Times are in seconds."""

    gradients: list[np.ndarray]  # for each axis, the corners' times and mT/m: shape (2, corners)
    pulses: list[np.ndarray]  # for each RF pulse, its samples' times and µT: shape (2, samples)
    samples: np.ndarray  # the time of each ADC sample: shape (ADCs, samples)

    @classmethod
    def of(cls, schedule: Schedule, repetition: Repetition) -> "Waveforms":
        """The first TR is a corner of k-space. Among them all are the largest gradients."""
        lines = schedule.encoding.lines
        outermost = (lines @ [[1, 1, 1, 0, 0], [1, -1, 0, 1, -1]]).argmin(axis=0)
        sequence = build_excerpt(schedule, repetition, lines[outermost].tolist())
        pulses, start = [], 0
        for number, duration in sequence.block_durations.items():
            if rf := sequence.get_block(number).rf:
                b1 = 2 * math.pi * np.abs(rf.signal) / GYROMAGNETIC_RATIO
                pulses.append(np.array([start + rf.delay + rf.t, b1]))
            start += duration
        gradients = [each / [[1], [CYCLES_PER_MOMENT]] for each in sequence.waveforms()]
        return cls(gradients, pulses, sequence.adc_times()[0].reshape(-1, schedule.readout.samples))

    @property
    def peak_gradient(self) -> float:
        """On any one axis, in mT/m."""
        return max(float(np.abs(values).max()) for _, values in self.gradients)

    @property
    def peak_slew(self) -> float:
        """On any one axis, in T/m/s."""
        slopes = (np.diff(values) / np.diff(times) for times, values in self.gradients)
        return max(float(np.abs(each).max()) for each in slopes) / 1e3

    def stimulation(self, hardware: SimpleNamespace) -> float:
        """The peak of the SAFE model in a sagittal scan, in percent of the hardware's threshold."""
        times = np.arange(0, self.gradients[0][0, -1], _STEP)
        corners = [self.gradients[axis] for axis in _SAGITTAL]
        tesla = np.transpose([np.interp(times, at, values, 0, 0) for at, values in corners]) / 1e3
        by_axis, _ = safe_gwf_to_pns(tesla, times, _STEP, hardware)
        return float(np.linalg.norm(by_axis, axis=1).max())


def read_hardware(path: Path) -> SimpleNamespace:
    """The SAFE model's constants, from a Siemens gradient system's .asc file and its includes."""
    text = read_text(path)
    for name in re.findall(r'^\s*\$include\s+"?(.*?\.asc)', text, re.MULTILINE | re.IGNORECASE):
        text += "\n" + read_text(path.parent / name)
    # pypulseq reads only a file, and stops at a line that it does not understand.
    lines = [line for line in text.splitlines() if re.search("flGSWD|flGScaleFactor", line)]
    try:
        with TemporaryDirectory() as folder:
            (plain := Path(folder, "plain.asc")).write_text("\n".join(lines), "ascii", "replace")
            hardware = asc_to_hw(readasc(str(plain))[0])
        safe_hw_check(hardware)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise DataError(
            f"{path}: has no usable model of nerve stimulation ({error}). Give the gradient "
            "system's MP_GPA or MP_GradSys file, which has or includes the flGSWD values."
        ) from error
    return hardware
