"""Measured and fitted signals, of a region or of single voxels."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from ...estimation.qmt.model import fitted_magnitudes
from ...estimation.qmt.priors import Prior, Priors
from ...inputs.settings.protocol_file import series_from
from ...outputs.derivatives import maps
from ...outputs.record import BtsRecord
from ...physics.parameters import parameters_in
from ...physics.protocol import Protocol
from ..labels import readable
from .pictures import Pictures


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
    bts = pictures.results.record["MCBTS"]
    assert bts
    return bts


def protocol_of(pictures: Pictures) -> Protocol:
    return Protocol(tuple(series_from(values) for values in bts_of(pictures)["Protocol"]))


def protocol_lines(protocol: Protocol) -> list[Line]:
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


def draw_curves(axes: Axes, lines: list[Line], curves: np.ndarray) -> None:
    for line in lines:
        measured, fitted = curves[:, line.points]
        shape = "_" if len(line.times) == 1 else "--" if line.dashed else "-"
        axes.plot(line.times, fitted, shape, color=line.colour, lw=1, ms=14, label=line.label)
        axes.plot(line.times, measured, "o", color=line.colour, markersize=3)


def misfit(curves: np.ndarray) -> np.ndarray:
    """In percent of the fitted signal."""
    return np.asarray(100 * (curves[0] / curves[1] - 1))


def fitted_curves(lines: list[Line], regions: dict[str, np.ndarray]) -> Figure:
    """A column per region: its curves above their residuals."""
    width = 1.0 + 1.35 * max(len(regions), 4)
    across = int(width / 1.5)
    foot = 0.15 + 0.2 * math.ceil(len(lines) / across)  # the legend's height
    height = 4.2 + foot
    # Laid out by hand, since matplotlib's own layout would take longer than the drawing.
    figure = Figure(figsize=(width, height))
    figure.set_layout_engine("none")
    margins = {"left": 0.75 / width, "right": 0.99, "bottom": (foot + 0.5) / height, "top": 0.94}
    grid = figure.subplots(
        2,
        len(regions),
        sharex=True,
        sharey="row",
        squeeze=False,
        gridspec_kw=margins | {"wspace": 0.08, "hspace": 0.1, "height_ratios": (5, 3)},
    )
    for (above, below), (name, curves) in zip(grid.T, regions.items(), strict=True):
        draw_curves(above, lines, curves)
        for line in lines:
            below.plot(line.times, misfit(curves)[line.points], ".-", color=line.colour, lw=0.8)
        below.axhline(0, color="0.6", linewidth=0.6)
        above.set_title(readable(name, max(160 // len(regions), 20)), fontsize=8, y=1)
    limit = max(2.0, *(1.1 * np.nan_to_num(np.abs(misfit(c))).max() for c in regions.values()))
    grid[0, 0].locator_params(nbins=4)
    grid[0, 0].set_ylabel("signal / M0")
    grid[1, 0].locator_params("y", nbins=4)
    grid[1, 0].set(ylabel="measured − fitted (%)", ylim=(-limit, limit))
    figure.supxlabel("TE (ms)", y=foot / height, fontsize=9)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="lower center", ncols=across)
    return figure
