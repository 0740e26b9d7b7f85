"""The page of `mcbts-tools sequence`: what is played, and what it asks of scanner and subject."""

import logging
import math
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from ...acquisition.sequence.encoding import Encoding
from ...acquisition.sequence.exposure import NORMAL_MODE, Waveforms
from ...acquisition.sequence.folder import file_names
from ...acquisition.sequence.scanner import SAFETY
from ...acquisition.sequence.schedule import Schedule
from ...acquisition.sequence.timing import Repetition
from ..labels import DATA_COLOUR, PRIOR_COLOUR
from ..page import drawing, embed, write_page

log = logging.getLogger(__name__)

_STIMULATION = "Nerve stimulation (%)"


def write_sequence_report(path: Path, played: Schedule, hardware: SimpleNamespace | None) -> None:
    """Write the page, and log a warning where `hardware` predicts too much nerve stimulation."""
    rows, shown = [], dict[bool, tuple[Repetition, Waveforms]]()
    for name, repetition in zip(file_names(played), played.repetitions, strict=True):
        series, waveforms = repetition.series, Waveforms.of(played, repetition)
        shown.setdefault(bool(series.pulse), (repetition, waveforms))
        rows.append(
            {
                "File": name,
                "Time (min:s)": clock(played.duration(repetition)),
                "Dummies": repetition.dummies,
                "Navigator (ms)": 1e3 * repetition.navigator_time,
                "Spoiler (mT·s/m)": series.spoiling_moment,
                "B1 RMS (µT)": math.sqrt(series.rf_energy / series.repetition_time),
                "Peak B1 (µT)": max(float(b1.max()) for _, b1 in waveforms.pulses),
                "Peak gradient (mT/m)": waveforms.peak_gradient,
                "Peak slew (T/m/s)": waveforms.peak_slew,
            }
            | ({_STIMULATION: waveforms.stimulation(hardware)} if hardware else {})
        )
    table, warning = pd.DataFrame(rows), None
    if hardware and (peak := table[_STIMULATION].max()) > NORMAL_MODE:
        warning = (
            f"Nerve stimulation is estimated at {peak:.0f} % of the threshold, above the "
            f"{NORMAL_MODE:g} % of normal operation. Lower --max-slew."
        )
        log.warning(warning)
    with drawing():
        diagrams = [(each.series.label, embed(_diagram(each, w))) for each, w in shown.values()]
        sampling = embed(_sampling(played.encoding))
    write_page(
        path,
        "sequence.html",
        played=played,
        scan_time=clock(played.scan_time),
        safety=SAFETY,
        warning=warning,
        has_stimulation=bool(hardware),
        table=table,
        diagrams=diagrams,
        sampling=sampling,
    )


def clock(seconds: float) -> str:
    """As minutes:seconds."""
    return "{}:{:02d}".format(*divmod(round(seconds), 60))


def _diagram(repetition: Repetition, waveforms: Waveforms) -> Figure:
    figure, series = Figure(figsize=(11, 4.6)), repetition.series
    rf, *gradients = figure.subplots(4, sharex=True)
    origin = waveforms.pulses[0][0].mean()
    for times, b1 in waveforms.pulses:
        rf.fill_between(1e3 * (times - origin), b1, color=PRIOR_COLOUR, linewidth=0)
    for axes, name, (times, values) in zip(gradients, "xyz", waveforms.gradients, strict=True):
        axes.fill_between(1e3 * (times - origin), values, color=DATA_COLOUR, linewidth=0)
        axes.axhline(0, color="0.5", linewidth=0.5)
        axes.set_ylabel(f"G{name} (mT/m)")
    for name, times in zip(
        [*range(1, len(series.echo_times) + 1), "nav"], waveforms.samples - origin, strict=False
    ):
        for axes in (rf, *gradients):
            axes.axvspan(1e3 * times[0], 1e3 * times[-1], color="0.9", zorder=0, linewidth=0)
        rf.text(1e3 * times.mean(), 0.8, name, ha="center", transform=rf.get_xaxis_transform())
    start = -0.6e3 * series.excitation_duration
    end = 1e3 * (sum(block.duration for block in repetition.blocks) / 1e6 - origin)
    rf.set(ylabel="B1 (µT)", xlim=(start, end), ylim=(0, None))
    gradients[-1].set_xlabel("time from mid-excitation (ms)")
    figure.align_ylabels()
    return figure


def _sampling(encoding: Encoding) -> Figure:
    lattice, calibration = encoding.masks()
    figure = Figure(figsize=(6, 4.8))
    axes, colours = figure.subplots(), ListedColormap(["white", DATA_COLOUR, PRIOR_COLOUR])
    acquired = np.where(lattice, 1, 2 * calibration)
    axes.imshow(acquired.T, cmap=colours, vmin=0, vmax=2, origin="lower", interpolation="nearest")
    axes.set(xlabel="line (LIN)", ylabel="partition (PAR)")
    return figure
