"""The group report's figures. A dot is a subject, and carries their name for `linked`."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...estimation.qmt.uncertainty import MOSTLY_PRIOR
from ...formats.images import load_volume
from ...group.analysis import CONTRASTS, Analysis
from ...group.mean_maps import GroupMap
from ...group.outcomes import Outcome
from ...group.statistics import SIGNIFICANT
from ...group.tables import KEYS, by_subject
from ...imaging.brain.regions import separate
from ...inputs.participants import GROUP, NUMBER, SESSION, SUBJECT
from ...outputs.derivatives.maps import TABULATED, published
from ...outputs.derivatives.names import MAIN_SEGMENTATION
from .. import plots
from ..labels import PRIOR_COLOUR, in_order, number, readable, shortened
from ..page import embed
from ..slices import Panel, Slicer

# What the data can determine, and so what is worth a plot.
FEATURED = ("f_restricted", "mwf", "t1_slow", "t2star_slow", "twopool_t1", "mwf_nnls", "t2_nnls")
_CONTRAST_COLOURS = ("#222222", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00")
_MOST_PLOTTED = 12
_TALLEST, _LABEL_HEIGHT = 16, 0.14  # inches, of a panel of regions and of one's name
_TARGET = 4  # pixels; of dots closer than this, only the top one can be clicked


def linked(figure: Figure) -> dict[str, Any]:
    """The picture, and where on it each subject lies, for the macro `linked`."""
    source, dots = embed(figure), {}
    width, height = figure.bbox.size
    for axes in figure.axes:
        for collection in axes.collections:
            points = axes.transData.transform(collection.get_offsets()).tolist()
            for (x, y), subject in zip(points, collection.get_urls(), strict=False):
                if subject:
                    dots[x // _TARGET, y // _TARGET] = (round(x), round(height - y), subject)
    return {"source": source, "size": f"{width:.0f} {height:.0f}", "dots": list(dots.values())}


def map_title(parameter: str) -> str:
    """A map's title with its unit."""
    return f"{TABULATED[parameter].title} ({TABULATED[parameter].short_unit})"


class Palette:
    """A colour for each group, and so for each subject."""

    def __init__(self, factors: pd.DataFrame) -> None:
        self.groups = factors.get(GROUP, pd.Series(None, factors.index, object))
        names = sorted(set(self.groups.dropna()))
        self.colours = {name: f"C{index}" for index, name in enumerate(names)}

    def split(self, subjects: pd.Index) -> dict[str, np.ndarray]:
        """By colour, which of these subjects have it."""
        own = self.groups.reindex(subjects).map(self.colours).to_numpy(object)
        own = np.where(pd.isna(own), "0.5" if self.colours else "C0", own)
        return {colour: own == colour for colour in dict.fromkeys(own)}

    def dots(self, axes: Axes, x: pd.Series, y: pd.Series) -> None:
        """Draw a dot for each subject, who index both series."""
        size = 20 if len(x) < 100 else 5
        for colour, members in self.split(x.index).items():
            own = members & (x.notna() & y.notna()).to_numpy()
            drawn = axes.scatter(x[own], y[own], size, color=colour, alpha=0.75, linewidths=0)
            drawn.set_urls(list(x.index[own]))

    def legend(self, figure: Figure, further: dict[str, Line2D] | None = None) -> None:
        """Name the groups below a figure, and any `further` marks."""
        marks = [Line2D([], [], marker="o", linestyle="", color=c) for c in self.colours.values()]
        names, further = list(map(shortened, self.colours)), further or {}
        if marks or further:
            handles = [*marks, *further.values()]
            figure.legend(handles, [*names, *further], loc="outside lower center", ncols=6)


def _jitter(subjects: pd.Index, reach: float) -> pd.Series:
    return pd.Series(np.random.default_rng(0).uniform(-reach, reach, len(subjects)), subjects)


def _by_region(
    rows: pd.DataFrame, regions: list[str], inches: float
) -> tuple[Figure, dict[str, Axes]]:
    """A panel for each map in `rows`, with a line of this height for each region."""
    weak = rows.groupby("parameter")["data_share"].median() < MOSTLY_PRIOR
    names = sorted((name for name in FEATURED if name in weak), key=weak.get)
    across = 3 if len(names) in (5, 6) else 4
    height = min(inches * len(regions), _TALLEST)
    step = math.ceil(_LABEL_HEIGHT * len(regions) / height)  # a large atlas has fewer labels
    figure, grid = plots.panels(len(names), height=0.9 + height, across=across)
    for index, (axes, name) in enumerate(zip(grid, names, strict=True)):
        labelled = range(0, len(regions) * (index % across == 0), step)
        axes.set_yticks(labelled, [readable(regions[at], 34) for at in labelled])
        axes.tick_params("y", length=0)
        for at in range(0, len(regions), 2 * step):
            axes.axhspan(at - 0.5, at + step - 0.5, color="0.955", linewidth=0, zorder=0)
        axes.set(ylim=(len(regions) - 0.5, -0.5))
        axes.locator_params("x", nbins=4)
        title = map_title(name) + ", mostly prior" * bool(weak[name])
        axes.set_title(title, color=PRIOR_COLOUR if weak[name] else "black", fontsize=9)
    return figure, dict(zip(names, grid, strict=True))


def regional_dots(analysis: Analysis, fit: str) -> Figure | None:
    """Each subject's mean in the first whole regions of a protocol group, beside the paper's."""
    main = analysis.measures[analysis.measures["parameter"].isin(FEATURED)]
    main = main[(main["fit"] == fit) & (main["segmentation"] == MAIN_SEGMENTATION)]
    if main.empty:
        return None
    regions = [name for name, is_part in in_order(main["region"]).items() if not is_part]
    regions = regions[:_MOST_PLOTTED]
    values, palette = analysis.mean.values, Palette(analysis.mean.factors)
    figure, grid = _by_region(main, regions, 0.27)
    for name, axes in grid.items():
        rows = main[(main["parameter"] == name) & main["region"].isin(regions)]
        for measure, region in rows["region"].items():
            palette.dots(axes, values[measure], regions.index(region) + _jitter(values.index, 0.22))
        paper = [published(region, name)[0] for region in regions]
        axes.plot(paper, range(len(regions)), "k|", markersize=11)
    mark = Line2D([], [], marker="|", linestyle="", color="k", markersize=11)
    palette.legend(figure, {"Jang et al.": mark})
    return figure


def effect_plots(table: pd.DataFrame, regions: Sequence[str]) -> dict[str, Figure]:
    """Each effect with its 95 % interval, in every region: a figure for each few contrasts.

    `regions` gives their order. Nothing is chosen or sorted by its size or its p value, since that
    would make a pattern of noise. The keys tell the figures apart, if there are several.
    """
    table, figures = table[table["parameter"].isin(FEATURED)], {}
    labels = table[[name for name in CONTRASTS if name in table]].to_dict("records")
    table = table.assign(contrast=list(map(_contrast, labels)) or "")
    for (fit, segmentation), rows in table.groupby(["fit", "segmentation"], sort=False):
        about = [f"Protocol group {fit}."] * (table["fit"].nunique() > 1)
        about += [f"Atlas {segmentation}."] * (segmentation != MAIN_SEGMENTATION)
        contrasts, present = list(rows["contrast"].unique()), set(rows["region"])
        for start in range(0, len(contrasts), len(_CONTRAST_COLOURS)):
            some = contrasts[start : start + len(_CONTRAST_COLOURS)]
            key = " ".join(about + ["; ".join(some) + "."] * (some != contrasts))
            shown = list(in_order(name for name in regions if name in present))
            figures[key] = _forest(rows[rows["contrast"].isin(some)], shown, some)
    return figures


def _contrast(row: dict[Any, Any]) -> str:
    groups = row.get("group_1") and f"{row['group_2']} − {row['group_1']}"
    visits = row.get("session_1") and f"{row['session_1']} to {row['session_2']}"
    return ", ".join(filter(None, (groups or row.get("group"), visits or row.get(SESSION))))


def _forest(rows: pd.DataFrame, regions: list[str], contrasts: list[str]) -> Figure:
    estimate = next(name for name in ("difference", "slope", "change") if name in rows)
    figure, grid = _by_region(rows, regions, 0.1 + 0.07 * max(len(contrasts), 2))
    for name, axes in grid.items():
        axes.axvline(0, color="0.45", linewidth=0.8)
        for index, contrast in enumerate(contrasts):
            own = rows[(rows["parameter"] == name) & (rows["contrast"] == contrast)]
            offset = 0.75 * ((index + 0.5) / len(contrasts) - 0.5)
            y, colour = own["region"].map(regions.index) + offset, _CONTRAST_COLOURS[index]
            fills = np.where(own["p_fdr"] < SIGNIFICANT, colour, "white")
            axes.hlines(y, own["ci_low"], own["ci_high"], colour, linewidth=1.2)
            axes.scatter(own[estimate], y, 16, fills, edgecolors=colour, zorder=3)
    if any(contrasts):
        marks = [Line2D([], [], marker="o", color=colour) for colour in _CONTRAST_COLOURS]
        names = [shortened(contrast, 60) for contrast in contrasts]
        figure.legend(marks[: len(names)], names, loc="outside upper center", ncols=3)
    return figure


def in_reference_region(table: pd.DataFrame, measures: pd.DataFrame) -> list[dict[str, Any]]:
    """The first row of each determined map in white matter, or else in the first region."""
    rows = table[table["parameter"].isin(FEATURED) & ~table["mostly_prior"]]
    rows = rows.merge(measures[KEYS].reset_index(), on=KEYS)
    rows = rows.assign(other=rows["region"] != "white_matter")
    rows = rows.sort_values(["fit", "other", "measure"], kind="stable").drop_duplicates("parameter")
    return sorted(rows.to_dict("records"), key=lambda row: FEATURED.index(row["parameter"]))[:4]


def slopes(rows: list[dict[str, Any]], outcomes: list[Outcome], column: str) -> Figure:
    """For each row of a table of slopes: the subjects' values over `column`, and the line."""
    figure, grid = plots.panels(len(rows), height=2.6)
    palette = Palette(pd.concat(each.factors for each in outcomes).groupby(SUBJECT).first())
    for axes, row in zip(grid, rows, strict=True):
        outcome = next(each for each in outcomes if each.labels.items() <= row.items())
        usable = outcome.covariates.notna().all(axis=1) & outcome.factors[NUMBER].notna()
        y = outcome.values.loc[usable, row["measure"]].dropna()
        x = outcome.factors.loc[y.index, NUMBER]
        palette.dots(axes, x, y)
        ends = np.array([x.min(), x.max()])
        axes.plot(ends, y.mean() + row["slope"] * (ends - x.mean()), color="0.2", linewidth=1)
        place = f"{readable(row['region'], 28)} {' to '.join(outcome.labels.values())}"
        axes.set(xlabel=shortened(column), ylabel=map_title(row["parameter"]))
        axes.set_title(f"{place}\nslope {number(row['slope'])}, p = {number(row['p'], 2)}", size=9)
    palette.legend(figure)
    return figure


def courses(rows: list[dict[str, Any]], analysis: Analysis) -> Figure:
    """For the map and region of each row: every subject's values from visit to visit."""
    figure, grid = plots.panels(len(rows), height=2.6)
    palette, sessions = Palette(analysis.mean.factors), analysis.sessions
    for axes, row in zip(grid, rows, strict=True):
        values = pd.concat([each.values[row["measure"]] for each in sessions], axis=1)
        values = values.set_axis(range(len(sessions)), axis=1)
        places = values.columns.to_numpy() + _jitter(values.index, 0.06).to_numpy()[:, None]
        for colour, own in palette.split(values.index).items():
            # One line with gaps draws far faster than a line per subject.
            x, y = (
                np.pad(each[own], [(0, 0), (0, 1)], constant_values=np.nan).ravel()
                for each in (places, values.to_numpy())
            )
            axes.plot(x, y, color=colour, linewidth=0.5, alpha=0.4)
            axes.plot(values[own].dropna().mean(), color=colour, linewidth=2.2, zorder=3)
        for session in values:
            palette.dots(axes, pd.Series(places[:, session], values.index), values[session])
        axes.set_xticks(values.columns, [shortened(each.labels[SESSION], 14) for each in sessions])
        axes.set(ylabel=map_title(row["parameter"]), xlim=(-0.3, len(sessions) - 0.7))
        axes.set_title(readable(row["region"], 28), size=9)
    palette.legend(figure)
    return figure


def depth_profiles(depth: pd.DataFrame, analysis: Analysis) -> Figure:
    """A row of panels per map, and a column per plate."""
    names = [name for name in FEATURED[:3] if name in set(depth["parameter"])]
    names = names or list(depth["parameter"].unique()[:3])
    regions = separate(depth["region"].unique())[:_MOST_PLOTTED]
    palette = Palette(analysis.mean.factors)
    figure = Figure(figsize=(max(1.8 * len(regions) + 0.8, 5), 2 * len(names) + 0.6))
    grid = figure.subplots(len(names), len(regions), squeeze=False, sharex=True, sharey="row")
    scans = depth.fillna({SESSION: ""})
    means = by_subject(scans, ["parameter", "region", "depth"], ["mean"])["mean"].dropna()
    for (name, region), own in means.groupby(["parameter", "region"]):
        if name in names and region in regions:
            axes = grid[names.index(name), regions.index(region)]
            values = own.droplevel(["parameter", "region"]).unstack("depth")
            for colour, members in palette.split(values.index).items():
                axes.plot(values[members].mean(), color=colour, linewidth=1.8, zorder=3)
            for level in values:
                palette.dots(axes, level + _jitter(values.index, 0.025), values[level])
    for axes, name in zip(grid[:, 0], names, strict=True):
        weak = depth.loc[depth["parameter"] == name, "data_share"].dropna().median() < MOSTLY_PRIOR
        axes.set(ylabel=map_title(name) + ("\nmostly prior" if weak else ""), xlim=(0, 1))
    for top, bottom, region in zip(grid[0], grid[-1], regions, strict=True):
        top.set_title(readable(region, 24), size=9)
        bottom.set_xticks([0, 0.5, 1], ["bone", "0.5", "surface"])
    palette.legend(figure)
    return figure


def mean_maps(alike: list[GroupMap], folder: Path) -> list[Panel]:
    """A slice of each of these mean maps, which lie in `folder`."""
    panels = []
    for each in alike:
        mean = load_volume(folder / f"{each.name('Mean')}.nii.gz")
        mask = mean.with_data(mean.data > 0)
        if mask.data.any():
            limits = each.entry.brain_range or (0, 1)
            panel = Slicer(mask, mask).main.map_panel(mean, mask, each.entry, limits)
            panels.append(replace(panel, stamp="mostly prior" if each.mostly_prior else ""))
    return panels
