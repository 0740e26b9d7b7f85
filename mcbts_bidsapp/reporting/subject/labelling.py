"""Images of named labels, such as regions and flags, and their colours."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import to_hex

from ...imaging.brain.regions import REMAINDERS
from ...imaging.volume import Volume
from ..labels import readable, shortened

_FLAG_COLOURS = {
    "good": None,
    "low_signal": "#4aa3df",
    "poor_fit": "#ffb000",
    "at_limit": "#8bd346",
    "not_converged": "#ff00ff",
    "implausible_b1": "#00e0c6",
    "no_data": "#ff3030",
    "clipped": "#f4f4a0",
    "steep_field": "#a78bfa",
    "mostly_fluid": "#2952cc",
    "slab_edge": "#b5651d",
}
_NOT_DRAWN = (*REMAINDERS, "normal_appearing_white_matter")
_MOST_IN_LEGEND = 20  # beyond it, colours repeat


@dataclass(frozen=True)
class Labelling:
    """An image of positions in `names` and `colours`, with -1 for none."""

    positions: Volume
    names: list[str]
    titles: list[str]  # the names as people read them
    colours: list[str | None]  # None is not drawn

    @classmethod
    def of_regions(cls, image: Volume, table: pd.DataFrame, mask: Volume) -> "Labelling":
        """From a label image and its table of `index` and `name`."""
        names = list(table["name"])
        drawn = [name for name in dict.fromkeys(names) if name not in _NOT_DRAWN]
        palette = colormaps["tab10" if len(drawn) <= 10 else "tab20"]
        colours = {name: to_hex(palette(index % palette.N)) for index, name in enumerate(drawn)}
        titles = [readable(name, None) for name in names]
        return cls(_positions(image, table, mask), names, titles, list(map(colours.get, names)))

    @classmethod
    def of_flags(cls, image: Volume, table: pd.DataFrame, mask: Volume) -> "Labelling":
        """By the names in the result's own table, since each arm and format has its own flags."""
        names = [name.replace("_", " ") for name in table["name"]]
        colours = [_FLAG_COLOURS.get(name, "#ffffff") for name in table["name"]]
        return cls(_positions(image, table, mask), names, names, colours)

    @property
    def drawn(self) -> list[str]:
        """The names that have a colour."""
        return [name for name, colour in zip(self.names, self.colours, strict=True) if colour]

    def where(self, names: list[str]) -> Volume:
        """The mask of the voxels that have any of these names."""
        chosen = np.array([name in names for name in self.names] + [False])
        return self.positions.with_data(chosen[self.positions.data])

    def legend(self, shares_of: Volume | None = None) -> dict[str, str]:
        """Each name's colour. Given a mask, the names say how much of it they cover."""
        names = list(map(shortened, self.titles))
        if shares_of:
            counts = np.bincount(self.positions.data[shares_of.data] + 1, minlength=len(names) + 1)
            names = [
                f"{name} ({counts[at] / counts.sum():.1%})" for at, name in enumerate(names, 1)
            ]
        legend = {name: colour for name, colour in zip(names, self.colours, strict=True) if colour}
        return legend if len(legend) <= _MOST_IN_LEGEND else {}


def _positions(image: Volume, table: pd.DataFrame, mask: Volume) -> Volume:
    labels, which = np.unique(image.data[mask.data], return_inverse=True)
    position = {label: at for at, label in enumerate(table["index"])}
    found = np.array([position.get(int(label), -1) for label in labels], np.int32)
    return mask.with_data(mask.scattered(found[which] + 1).data - 1)
