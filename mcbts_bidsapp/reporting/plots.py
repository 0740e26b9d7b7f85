"""The reports' figures that show numbers."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from ..group.statistics import agreement
from .labels import DATA_COLOUR, PRIOR_COLOUR, number

_ACROSS = 4


def panels(count: int, height: float = 2.4, across: int = _ACROSS) -> tuple[Figure, list[Axes]]:
    """A figure of `count` axes, `across` to a row of `height` inches."""
    rows, columns = -(-count // across), min(count, across)
    figure = Figure(figsize=(11 * max(columns, 2) / across, height * rows + 0.4))
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def fixed_layout(
    width: float, height: float, left: float = 0.65, bottom: float = 0.5, right: float = 0.1
) -> Figure:
    """A figure with these margins, in inches. An automatic layout would draw it twice."""
    figure = Figure(figsize=(width, height), constrained_layout=False)
    figure.subplots_adjust(left / width, bottom / height, 1 - right / width, 1 - 0.3 / height, 0.25)
    return figure


def mwf_agreement(mcbts: np.ndarray, nnls: np.ndarray, mostly_prior: bool) -> Figure:
    """A scatter and a Bland-Altman plot, as densities where the points are many."""
    figure = fixed_layout(8.5, 3.6)
    scatter, bland_altman = figure.subplots(1, 2)
    found, top = agreement(mcbts, nnls), 1.15 * max(np.percentile([mcbts, nnls], 99.5), 10)
    reach = np.nanmax(np.abs([top / 1.5, 1.15 * found.lower_limit, 1.15 * found.upper_limit]))
    for axes, x, y, limits in (
        (scatter, nnls, mcbts, (0, top)),
        (bland_altman, (mcbts + nnls) / 2, mcbts - nnls, (-reach, reach)),
    ):
        if len(x) > 2000:
            axes.hist2d(x, y, bins=50, range=[(0, top), limits], cmap="Blues", cmin=1)
        else:
            axes.plot(x, y, "o", color=DATA_COLOUR, markersize=4, alpha=0.6)
        axes.set(xlim=(0, top), ylim=limits)
        axes.locator_params(nbins=5)
    scatter.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
    own = "MC BTS MWF (%)" + (", mostly prior" if mostly_prior else "")
    scatter.set(xlabel="NNLS MWF (%)", ylabel=own, title=f"r = {number(found.correlation, 2)}")
    for level, style in ((found.bias, "-"), (found.lower_limit, "--"), (found.upper_limit, "--")):
        bland_altman.axhline(level, color=PRIOR_COLOUR, linestyle=style, linewidth=0.9)
    limits_text = f"limits {number(found.lower_limit, 2)} to {number(found.upper_limit, 2)}"
    bland_altman.set(
        xlabel="mean of the two (%)",
        ylabel="MC BTS − NNLS (points)",
        title=f"bias {found.bias:+.1f}, {limits_text}",
    )
    return figure


def plain_log_ticks(axis: Axis) -> None:
    """The usual labels of a log axis are mathtext, which our style turns off."""
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
