"""The figures of `mcbts-tools validate`."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.figure import Figure

from ...estimation.qmt.uncertainty import MOSTLY_PRIOR
from ...outputs.derivatives.maps import THREE_POOL_MAPS
from ..labels import PRIOR_COLOUR, readable
from ..plots import panels, plain_log_ticks

TITLES = {name: entry.title for name, entry in THREE_POOL_MAPS.items()}
MEASURABLE = ("mwf", "f_restricted", "t1_slow", "t2star_slow")
_SWEEP_TITLES = ("Mz", "Mxy at each echo", "Mxy with the pulse", "closed form − simulation (%)")
_BOX = {"whislo": "q05", "q1": "q25", "med": "q50", "q3": "q75", "whishi": "q95", "mean": "bias"}


def error_titles(rows: pd.DataFrame) -> dict[str, str]:
    """By parameter, with the unit of its errors where that is not percent."""
    return {
        name: TITLES[name] + ("" if unit == "%" else f" (in {unit})")
        for name, unit in zip(rows["parameter"], rows["error_unit"], strict=True)
    }


def _legend(figure: Figure, axes: Axes) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)


def draw_sweep(sweep: pd.DataFrame) -> Figure:
    """The closed form (circles) against the Bloch simulation (lines), over the flip angle."""
    figure, grid = panels(8, height=2.7)
    for row, pool in enumerate(("fast", "slow")):
        longitudinal, plain, pulsed, difference = grid[4 * row : 4 * row + 4]
        for index, (kind, rows) in enumerate(sweep[sweep["pool"] == pool].groupby("series")):
            for time, curve in rows.groupby("echo_time", dropna=False):
                is_z = pd.isna(time)
                axes = longitudinal if is_z else (plain, pulsed)[kind == "pulse"]
                flips, colour = curve["flip_angle"], f"C{index}"
                axes.plot(flips, curve["bloch"], colour, linewidth=0.8, label=kind)
                axes.plot(flips[::6], curve["closed_form"][::6], f"{colour}o", ms=3, mfc="none")
                shape = colour + ("-" if is_z else ":")
                difference.plot(flips, curve["difference_percent"], shape, linewidth=0.9)
        for axes, title in zip(grid[4 * row : 4 * row + 4], _SWEEP_TITLES, strict=True):
            axes.set(title=f"{pool}: {title}", xlabel="flip angle (°)")
            axes.title.set_fontsize(9)
    _legend(figure, grid[0])
    return figure


def draw_spread(rows: pd.DataFrame) -> Figure:
    """The Monte Carlo errors of each parameter, as a box for each SNR."""
    shown = rows[rows["parameter"] != "m0"].groupby("parameter", sort=False)
    figure, grid = panels(len(shown), height=1.9, across=6)
    for axes, (name, own) in zip(grid, shown, strict=True):
        boxes = [
            {key: row[f"{column}_percent"] for key, column in _BOX.items()} | {"label": row["snr"]}
            for row in own.to_dict("records")
        ]
        axes.bxp(boxes, showfliers=False, showmeans=True, widths=0.55, meanprops={"marker": "."})
        axes.axhline(0, color="0.5", linewidth=0.7)
        weak = own["data_share"].median() < MOSTLY_PRIOR
        title = TITLES[str(name)] + ("\nmostly prior" if weak else "")
        axes.set_title(title, fontsize=9, color=PRIOR_COLOUR if weak else "k")
    figure.supxlabel("SNR", fontsize=9)
    figure.supylabel("error (%)", fontsize=9)
    return figure


def draw_tissues(tissues: pd.DataFrame) -> Figure:
    """Bias, SD and coverage, by tissue, parameter and SNR."""
    figure = Figure(figsize=(11, 8))
    rows = tissues[tissues["parameter"].isin(MEASURABLE)].assign(coverage=100 * tissues["coverage"])
    views = (
        ("bias_percent", "bias (%)", "RdBu_r", CenteredNorm(halfrange=40)),
        ("sd_percent", "SD (%)", "Blues", Normalize(0, 80)),
        ("coverage", "95 % intervals that cover (%)", "Reds_r", Normalize(0, 95)),
    )
    for axes, (column, title, colours, norm) in zip(figure.subplots(3), views, strict=True):
        table = rows.pivot_table(column, "tissue", ["parameter", "snr"], sort=False)
        table = table[[(name, snr) for name in MEASURABLE for snr in rows["snr"].unique()]]
        axes.imshow(table, cmap=colours, norm=norm, aspect="auto")
        for (row, across), value in np.ndenumerate(table.to_numpy()):
            axes.text(across, row, f"{value:z.0f}", ha="center", va="center", fontsize=8)
        axes.set_yticks(range(len(table)), map(readable, table.index))
        axes.set_xticks(
            range(table.shape[1]),
            [f"{snr}\n{TITLES[name] if snr == 50 else ''}" for name, snr in table.columns],
        )
        axes.set_title(title, fontsize=9)
    return figure


def draw_profiles(profiles: pd.DataFrame) -> Figure:
    """Profile likelihoods: how χ² rises as one parameter is moved from its best value."""
    figure, grid = panels(3, height=3, across=3)
    colours = {model: f"C{index}" for index, model in enumerate(profiles["model"].unique())}
    for axes, (name, rows) in zip(grid, profiles.groupby("parameter", sort=False), strict=True):
        entry = THREE_POOL_MAPS[str(name)]
        for model, own in rows.groupby("model", sort=False):
            rise = own["chi_squared"] - own["chi_squared"].min()
            axes.plot(entry.scale * own["value"], rise, color=colours[model], label=model)
        axes.axvline(entry.scale * rows["truth"].iloc[0], color="0.5", linewidth=0.7)
        axes.axhline(3.84, color="0.5", linestyle=":")
        axes.set(xlabel=f"{entry.title} ({entry.short_unit})", ylabel="rise in χ²", ylim=(-0.5, 20))
        if entry.unit == "s":
            axes.set(xscale="log", xticks=[0.5, 0.7, 1, 2, 3])
            plain_log_ticks(axes.xaxis)
    _legend(figure, grid[0])
    return figure


def draw_sensitivity(table: pd.DataFrame) -> Figure:
    """How each measurable parameter answers to each error of the model."""
    causes = table[table["parameter"].isin(MEASURABLE)].groupby(["cause", "unit"], sort=False)
    figure, grid = panels(len(causes), height=2.3)
    for axes, ((cause, unit), rows) in zip(grid, causes, strict=True):
        for (name, gain), own in rows.groupby(["parameter", "series_gain"], sort=False):
            exact = gain < table["series_gain"].max()
            label = None if exact else TITLES[name]
            style = f"C{MEASURABLE.index(name)}" + ("--" if exact else "-")
            axes.plot(own["amount"], own["change_percent"], style, linewidth=1, label=label)
        axes.set(xlabel=f"{cause} ({unit})", ylabel="change (%)")
    _legend(figure, grid[0])
    return figure


def draw_nnls(table: pd.DataFrame) -> Figure:
    """The errors of the spin-echo MWF over the SNR, for each regulariser."""
    figure, grid = panels(2, height=2.8, across=3)
    for axes, label in zip(grid, ("bias", "RMSE"), strict=True):
        for name, rows in table.groupby("regularizer", sort=False):
            axes.semilogx(rows["snr"], rows[f"{label.lower()}_points"], "o-", ms=3, label=name)
        plain_log_ticks(axes.xaxis)
        axes.set_xticks(table["snr"].unique())
        axes.set(xlabel="SNR of the first echo", ylabel=f"MWF {label} (points)")
    _legend(figure, grid[0])
    return figure
