"""The report of `mcbts-tools design`, drawn from its tables."""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from ...estimation.qmt.uncertainty import MOSTLY_PRIOR
from ...physics.protocol import Protocol
from ..labels import readable
from ..page import drawing, embed, write_page
from ..plots import panels
from .validation_figures import TITLES, error_titles

BUDGET = {  # the columns of budget.tsv, and their headings
    "protocol": "Protocol",
    "time_per_line": "Time per line (s)",
    "mean_b1_squared": "Mean B1² (µT²)",
    "highest_b1_squared": "B1² of the hottest series (µT²)",
    "noise": "Noise (M0)",
    "bandwidth": "Bandwidth (Hz/pixel)",
    "minutes": "Scan time (min)",
    "b1_error_percent": "Regional error of B1+ (%)",
}


def write_design_report(
    path: Path,
    tables: dict[str, pd.DataFrame],
    protocols: dict[str, Protocol],
    settings: dict[str, Any],
    region_size: float,
) -> None:
    """The present and the designed protocol side by side. `region_size` is in mL."""
    errors = tables["errors"].set_index(["protocol", "parameter"]).drop(columns="error_unit")
    changes = 100 * (errors.loc["designed"] / errors.loc["present"] - 1)
    shown = list(dict.fromkeys([*settings["parameters"], "t1_slow", "t2star_slow"]))
    titles = error_titles(tables["errors"])
    gains = [
        {
            "title": titles[name],
            "chosen": name in settings["parameters"],
            "change": changes.loc[name],
            **{protocol: errors.loc[protocol, name] for protocol in protocols},
        }
        for name in shown
    ]
    with drawing():
        figure = embed(_by_tissue(tables["precision"], shown[:4]))
    write_page(
        path,
        "design.html",
        settings=settings,
        protocols=protocols,
        gains=gains,
        figure=figure,
        precision=_precision(tables["precision"]),
        budget=tables["budget"].rename(columns=BUDGET),
        region_size=region_size,
    )


def _precision(precision: pd.DataFrame) -> pd.DataFrame:
    table = {"Parameter": list(error_titles(precision).values())}
    for protocol, rows in precision.groupby("protocol", sort=False):
        by_parameter = rows.groupby("parameter", sort=False)
        spread = by_parameter["sd_percent"].agg(["median", "min", "max"]).itertuples(index=False)
        table[f"SD (%), {protocol}"] = [
            f"{middle:.1f} ({low:.1f} to {high:.1f})" for middle, low, high in spread
        ]
        table[f"Data share, {protocol}"] = [
            f"{share:.0%}" + (", mostly prior" if share < MOSTLY_PRIOR else "")
            for share in by_parameter["data_share"].median()
        ]
    return pd.DataFrame(table)


def _by_tissue(precision: pd.DataFrame, names: list[str]) -> Figure:
    figure, grid = panels(len(names), height=3)
    units = dict(zip(precision["parameter"], precision["error_unit"], strict=True))
    tissues = list(precision["tissue"].unique())
    for axes, name in zip(grid, names, strict=True):
        shown = precision[precision["parameter"] == name].groupby("protocol", sort=False)
        for shift, (protocol, rows) in zip((-0.15, 0.15), shown, strict=True):
            places, sizes = rows["tissue"].map(tissues.index) + shift, 16 * rows["b1"] ** 4
            axes.scatter(rows["sd_percent"], places, sizes, alpha=0.7, label=protocol)
        axes.set_yticks(range(len(tissues)), [readable(t) * (axes is grid[0]) for t in tissues])
        axes.set(xlabel=f"SD of {TITLES[name]} ({units[name]})", xlim=(0, None))
        axes.invert_yaxis()
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure
