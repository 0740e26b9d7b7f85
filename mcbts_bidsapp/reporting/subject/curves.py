"""The subject's curves: measured and fitted signals, and profiles through cartilage."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from ...estimation.qmt.model import fitted_magnitudes
from ...estimation.qmt.priors import Prior, Priors
from ...inputs.settings.protocol_file import series_from
from ...outputs.derivatives import maps
from ...outputs.record import BtsRecord
from ...physics.parameters import parameters_in
from ...physics.protocol import Protocol
from ..labels import readable
from ..plots import fixed_layout, panels
from .pictures import Pictures

_BY_DEPTH = ("f_restricted", "f_fast", "t1_slow", "t2star_slow", "t2_nnls")
_FEWEST_VOXELS = 5  # at one depth, for its mean to be drawn


@dataclass(frozen=True)
class Line:
    """One series of a curve."""

    label: str
    colour: str
    dashed: bool
    start: int  # of its points in the curve
    times: list[float]  # ms

    @property
    def points(self) -> slice:
        """Where the series lies in a curve."""
        return slice(self.start, self.start + len(self.times))


def lines_of(labels: list[str], echo_times: np.ndarray) -> list[Line]:
    """From each point's label and time. Series that differ only in TR or power share a label."""
    starts = [
        at
        for at in range(len(labels))
        if not at or labels[at] != labels[at - 1] or echo_times[at] <= echo_times[at - 1]
    ]
    return [
        Line(labels[at], to_hex(f"C{index}"), "Hz" in labels[at], at, (1000 * times).tolist())
        for index, (at, times) in enumerate(
            zip(starts, np.split(echo_times, starts[1:]), strict=True)
        )
    ]


def bts_of(pictures: Pictures) -> BtsRecord:
    """The MC BTS part of a record that has one."""
    bts = pictures.results.record["MCBTS"]
    assert bts
    return bts


def protocol_of(pictures: Pictures) -> Protocol:
    """The protocol that was fitted."""
    return Protocol(tuple(series_from(values) for values in bts_of(pictures)["Protocol"]))


def protocol_lines(protocol: Protocol) -> list[Line]:
    """A line for each of a protocol's series."""
    labels = [series.label for series in protocol.series for _ in series.echo_times]
    return lines_of(labels, np.array(protocol.echo_times))


def region_curves(table: pd.DataFrame) -> tuple[list[Line], dict[str, np.ndarray]]:
    """The series, and for each region its measured and its fitted curve."""
    regions = {str(name): rows for name, rows in table.groupby("region", sort=False)}
    first = next(iter(regions.values()), table)
    return lines_of(list(first["series"]), first["echo_time"].to_numpy(float)), {
        name: rows[["measured", "fitted"]].to_numpy(float).T for name, rows in regions.items()
    }


def voxel_curves(pictures: Pictures, voxels: tuple[np.ndarray, ...]) -> np.ndarray:
    """Of voxels in the mask, by their indices: (voxel, measured or fitted, point).

    The fitted curve is the model of the written maps, and NaN where the fit failed.
    """
    protocol, mask = protocol_of(pictures), pictures.mask.data
    rows = np.searchsorted(np.flatnonzero(mask), np.ravel_multi_index(voxels, mask.shape))
    measured = pictures.results.signals(rows)[:, : protocol.size]
    known = np.isfinite(pictures.map(maps.THREE_POOL_MAPS["m0"]).data[voxels])

    def values(entry: maps.Map) -> np.ndarray:
        return np.asarray(pictures.map(entry).data[voxels][known].astype(float) / entry.scale)

    settings = bts_of(pictures)["Settings"]
    model, priors = settings["Model"], {k: Prior(**v) for k, v in settings["Priors"].items()}
    fitted = np.full(measured.shape, np.nan)
    fitted[known] = fitted_magnitudes(
        {name: values(maps.THREE_POOL_MAPS[name]) for name in parameters_in(model)},
        *(protocol, values(pictures.b1), values(maps.NOISE_MAP)),
        *(model, Priors(settings["PriorsName"], priors)),
    )
    return np.stack([measured, fitted], axis=1)


def draw_series(above: Axes, below: Axes, line: Line, times: ArrayLike, curves: np.ndarray) -> None:
    """Plot one series' (measured or fitted, point) values, and below them their residuals."""
    shape = "_" if len(line.times) == 1 else "--" if line.dashed else "-"
    above.plot(times, curves[1], shape, color=line.colour, lw=1, ms=14, label=line.label)
    above.plot(times, curves[0], "o", color=line.colour, markersize=3)
    below.plot(times, misfit(curves), ".-", color=line.colour, lw=0.8)


def misfit(curves: np.ndarray) -> np.ndarray:
    """The residuals of (measured or fitted, ...) curves, in percent of the fitted signal."""
    return np.asarray(100 * (curves[0] / curves[1] - 1))


def fitted_curves(lines: list[Line], regions: dict[str, np.ndarray]) -> Figure:
    """Each region's curves above their residuals.

    The regions stand side by side on one pair of axes, since axes are slow to draw.
    """
    width = 1.0 + 1.35 * max(len(regions), 4)
    across = int(width / 1.5)
    foot = 0.15 + 0.2 * math.ceil(len(lines) / across)  # the legend's height
    figure = fixed_layout(width, 4.2 + foot, left=0.75, bottom=foot + 0.5)
    above, below = figure.subplots(2, gridspec_kw={"hspace": 0.1, "height_ratios": (5, 3)})
    span = 1.12 * max(time for line in lines for time in line.times)
    starts, curves = span * np.arange(len(regions)), np.stack(list(regions.values()), axis=1)
    for line in lines:
        # A gap after each region's points breaks the line.
        times = (starts[:, None] + [*line.times, np.nan]).ravel()
        own = np.pad(curves[..., line.points], [(0, 0), (0, 0), (0, 1)], constant_values=np.nan)
        draw_series(above, below, line, times, own.reshape(2, -1))
    for start, name in zip(starts, regions, strict=True):
        title = readable(name, max(160 // len(regions), 20))
        place = above.get_xaxis_transform()
        above.text(start + span / 2, 1.01, title, size=8, ha="center", transform=place)
    ticks = [tick for tick in MaxNLocator(3).tick_values(0, span) if 0 < tick < 0.95 * span]
    below.set_xticks(np.add.outer(starts, ticks).ravel(), [f"{t:g}" for t in ticks] * len(starts))
    limit = max(2.0, 1.1 * np.nan_to_num(np.abs(misfit(curves))).max())
    above.set(ylabel="signal / M0", xticks=[])
    below.set(xlabel="TE (ms)", ylabel="measured − fitted (%)", ylim=(-limit, limit))
    below.axhline(0, color="0.6", linewidth=0.6)
    for axes in (above, below):
        axes.vlines(starts[1:], 0, 1, "0.6", linewidth=0.8, transform=axes.get_xaxis_transform())
        axes.locator_params("y", nbins=4)
        axes.set_xlim(0, span * len(regions))
    figure.legend(*above.get_legend_handles_labels(), loc="lower center", ncols=across)
    return figure


def depth_profiles(table: pd.DataFrame) -> Figure:
    """A knee's cartilage from the bone to the joint surface, from its depth table."""
    present = list(table["parameter"].unique())
    shown = ([name for name in _BY_DEPTH if name in present] or present)[:4]
    figure, grid = panels(len(shown), height=2.8)
    for axes, name in zip(grid, shown, strict=True):
        lines = {}
        for region, rows in table[table["parameter"] == name].groupby("region", sort=False):
            means = rows["mean"].where(rows["n"] >= _FEWEST_VOXELS)
            lines[readable(str(region))] = axes.errorbar(
                rows["depth"], means, rows["se_noise"].fillna(0), marker="o", markersize=3
            ).lines[0]
        entry = maps.TABULATED[name]
        axes.set(title=entry.title, ylabel=entry.unit, xlabel="bone to surface", xlim=(0, 1))
    figure.legend(list(lines.values()), list(lines), loc="outside lower center", ncols=3)
    return figure
