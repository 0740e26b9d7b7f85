"""A knee's cartilage, from the bone to the joint surface."""

import pandas as pd
from matplotlib.figure import Figure

from ...outputs.derivatives.maps import TABULATED
from ..labels import readable
from ..plots import panels

CAPTION = (
    "Each plate from its bone (0) to its joint surface (1): the mean of the voxels that lie wholly "
    "in cartilage, with its standard error from noise. Depths with under five voxels are left out. "
    "Marrow and fluid still reach the first and last fifth, most of all in T1 and the fast pool."
)
_SHOWN = ("f_restricted", "f_fast", "t1_slow", "t2star_slow", "t2_nnls")
_MOST_PANELS, _FEWEST_VOXELS = 4, 5


def depth_profiles(table: pd.DataFrame) -> Figure:
    """From a scan set's depth table."""
    present = list(table["parameter"].unique())
    shown = ([name for name in _SHOWN if name in present] or present)[:_MOST_PANELS]
    figure, grid = panels(len(shown), height=2.8)
    for axes, name in zip(grid, shown, strict=True):
        lines = {}
        for region, rows in table[table["parameter"] == name].groupby("region", sort=False):
            means = rows["mean"].where(rows["n"] >= _FEWEST_VOXELS)
            lines[readable(str(region))] = axes.errorbar(
                rows["depth"], means, rows["se_noise"].fillna(0), marker="o", markersize=3
            ).lines[0]
        entry = TABULATED[name]
        axes.set(title=entry.title, ylabel=entry.unit, xlabel="bone to surface", xlim=(0, 1))
    figure.legend(list(lines.values()), list(lines), loc="outside lower center", ncols=3)
    return figure
