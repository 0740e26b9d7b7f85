"""What the import found in a Pulseq scan: breathing, the g-factor, and its unchecked axis."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ...imaging.volume import sides_along
from ...outputs.derivatives import maps, names
from ..labels import DATA_COLOUR
from ..page import embed
from .pictures import Pictures


def acquisition_section(pictures: Pictures) -> dict[str, Any] | None:
    """The values of acquisition.html, or None if the scan was not imported with its sequence."""
    results = pictures.results
    if not (bts := results.record["MCBTS"]) or not (record := bts.get("Acquisition")):
        return None
    section: dict[str, Any] = {
        "record": record,
        # The import keeps the partitions along the third axis, and the maps lie on its grid.
        "partition_axis": sides_along(pictures.mask.affine, 2),
    }
    if results.path(f"{names.BREATHING_TABLE}.tsv").is_file():
        table = results.table(names.BREATHING_TABLE)
        section["breathing"] = (embed(breathing_traces(table)), table["field"].std())
    if pictures.has(maps.G_FACTOR_MAP):
        values = pictures.map(maps.G_FACTOR_MAP).data[pictures.mask.data]
        section["g_factor"] = (pictures.tour_of(maps.G_FACTOR_MAP), np.percentile(values, [50, 99]))
    return section


def breathing_traces(table: pd.DataFrame) -> Figure:
    """A row for each series, from a table with the columns series, time (s) and field (Hz)."""
    # Time starts again with each series, and two series may have one label.
    traces = table.groupby((table["time"].diff() < 0).cumsum())
    figure = Figure(figsize=(11, 0.8 * len(traces) + 0.5))
    rows = figure.subplots(len(traces), sharex=True, sharey=True, squeeze=False)[:, 0]
    for axes, (_, trace) in zip(rows, traces, strict=True):
        axes.plot(trace["time"], trace["field"], color=DATA_COLOUR, linewidth=0.8)
        axes.annotate(trace["series"].iloc[0], (1.01, 0.5), xycoords="axes fraction", va="center")
    rows[-1].set(xlabel="time from the start of the series (s)", xlim=(0, table["time"].max()))
    figure.supylabel("change of B0 (Hz)", size="medium")
    return figure
