"""A scan set's images, each read once, and the slices of them that its report shows."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from threading import Lock

import numpy as np

from ...anatomies import ANATOMIES
from ...estimation.qmt.uncertainty import MOSTLY_PRIOR
from ...formats.images import load_volume
from ...imaging.knee.labels import cartilage_names
from ...imaging.volume import Volume
from ...outputs.derivatives import maps, names
from ...outputs.derivatives.results import Results
from ..slices import Panel, Slice, Slicer, greys
from .labelling import Labelling

_LONGEST_T1 = 2.0  # s, of tissue; that of fluid is twice as long
_SD_LIMITS = {
    "mwf_sd": 8.0,
    "mwf_nnls_sd": 8.0,
    "f_restricted_sd": 2.0,
    "twopool_f_restricted_sd": 2.0,
    "t1_slow_sd": 0.6,
    "twopool_t1_sd": 0.6,
    "t2star_slow_sd": 0.03,
    "fast_shift_sd": 10.0,
    "f_csf_sd": 20.0,
}


@dataclass(frozen=True)
class Pictures:
    """The images on the MC BTS grid, or on the spin-echo grid."""

    results: Results
    on_spin_echo_grid: bool = False
    _read: dict[Path, Volume] = field(default_factory=dict)
    _locks: dict[Path, Lock] = field(default_factory=dict)

    @cached_property
    def spin_echo(self) -> "Pictures":
        """The same results on the spin-echo grid."""
        return replace(self, on_spin_echo_grid=True)

    def image(self, stem: str) -> Volume:
        """As `Results.image`, read once."""
        return self._load(self.results.path(f"{stem}.nii.gz"))

    def map(self, entry: maps.Map, space: str = "") -> Volume:
        """As `Results.map`, read once."""
        return self._load(self.results.map_path(entry, space))

    def has(self, entry: maps.Map, space: str = "") -> bool:
        """Whether the result has this map."""
        return self.results.map_path(entry, space).is_file()

    def _load(self, path: Path) -> Volume:
        with self._locks.setdefault(path, Lock()):
            if path not in self._read:
                self._read[path] = load_volume(path)
        return self._read[path]

    @property
    def has_bts(self) -> bool:
        """Whether this is the grid of an MC BTS fit."""
        return bool(self.results.record["MCBTS"]) and not self.on_spin_echo_grid

    def on_grid(self, entry: maps.Map) -> Volume | None:
        """The map on this grid, if the result has it there."""
        space = names.OWN_SPACE if self.has_bts and _is_spin_echo(entry) else ""
        return self.map(entry, space) if self.has(entry, space) else None

    @property
    def b1(self) -> maps.Map:
        """The B1+ map that the fit used."""
        return maps.SUPPLIED_B1_MAP if self.has(maps.SUPPLIED_B1_MAP) else maps.B1_MAP

    @cached_property
    def mask(self) -> Volume:
        """The fitted voxels."""
        volume = self.image(names.SPIN_ECHO_MASK if self.on_spin_echo_grid else names.FIT_MASK)
        return volume.with_data(volume.data > 0)

    @property
    def anatomy(self) -> Volume:
        """The image to draw on."""
        return self.image(names.REFERENCE if self.has_bts else names.SPIN_ECHO_REFERENCE)

    @cached_property
    def regions(self) -> Labelling:
        """The main segmentation."""
        return self._labelling(names.MAIN_SEGMENTATION)

    @cached_property
    def overlays(self) -> dict[str, Labelling]:
        """The further regions, which overlap the main ones."""
        return {label: self._labelling(label) for label in self.results.record["Overlays"]}

    @cached_property
    def flags(self) -> Labelling | None:
        """Each voxel's status, if the result has any."""
        stem = names.STATUS if self.has_bts else names.SPIN_ECHO_STATUS
        if not self.results.path(f"{stem}.tsv").is_file():
            return None
        return Labelling.of_flags(self.image(stem), self.results.table(stem), self.mask)

    @cached_property
    def flagged(self) -> Volume:
        """The mask of the voxels that have any flag."""
        flags = self.flags
        return flags.where(flags.drawn) if flags else self.mask.with_data(self.mask.data & False)

    def _labelling(self, label: str) -> Labelling:
        stem = f"seg-{label}_dseg"
        return Labelling.of_regions(self.image(stem), self.results.table(stem), self.mask)

    @cached_property
    def cartilage(self) -> Volume | None:
        """Of a knee that has a segmentation: all of that, if no name tells what is cartilage."""
        record = self.results.record
        has_cartilage = ANATOMIES[record["Anatomy"]].has_cartilage
        if not has_cartilage or (self.on_spin_echo_grid and record["MCBTS"]):
            return None
        named = [name for name in self.regions.names if name != "mask"]
        inside = self.regions.where(cartilage_names(named) or named)
        return inside if inside.data.any() else None

    def limits(self, entry: maps.Map, volume: Volume) -> tuple[float, float]:
        """The same for every subject, unless the map has no scale of its own, as M0 has not."""
        if fixed := entry.colour_range(self.results.record["Anatomy"]):
            return fixed
        if entry.name in _SD_LIMITS:
            return 0, _SD_LIMITS[entry.name]
        values = volume.data[self.mask.data]
        top = np.percentile(values[np.isfinite(values)], 99) if np.isfinite(values).any() else 0
        return 0, float(f"{top:.2g}") if top > 0 else 1

    def stamp(self, entry: maps.Map) -> str:
        """The warning on a map that is no measurement."""
        record = self.results.record
        arm = record["SpinEcho"] if _is_spin_echo(entry) else record["MCBTS"]
        share = arm["DataShare"].get(entry.name, 1.0) if arm else 1.0
        if share >= MOSTLY_PRIOR:
            return ""
        return "not determined" if _is_spin_echo(entry) else f"mostly prior · {share:.0%} data"

    def panels(self, entries: Iterable[maps.Map]) -> list[Panel]:
        """One slice of each map that the result has. In a knee, of the cartilage, enlarged."""
        cut = self._slicer.close_up() if self.cartilage else self._slicer.main
        found = ((entry, self.on_grid(entry)) for entry in entries)
        return [self._panel(cut, entry, each, self.cartilage) for entry, each in found if each]

    def tour_of(self, entry: maps.Map) -> list[Panel]:
        """Several slices of a map, or none if the result lacks it."""
        volume = self.on_grid(entry)
        return [self._panel(cut, entry, volume) for cut in self._slicer.tour()] if volume else []

    def _panel(
        self, cut: Slice, entry: maps.Map, volume: Volume, within: Volume | None = None
    ) -> Panel:
        shown = within or self.mask
        if may_be_empty(entry):
            shown = shown.with_data(shown.data & np.isfinite(volume.data))
        anatomy = self.anatomy if within else None
        flagged = self.flagged if is_dimmed(entry) else None
        panel = cut.map_panel(volume, shown, entry, self.limits(entry, volume), anatomy, flagged)
        return replace(panel, stamp=self.stamp(entry))

    @cached_property
    def _slicer(self) -> Slicer:
        return Slicer(self.mask, self.cartilage or self.mask)

    def outlined_mask(self) -> list[Panel]:
        """Slices of the anatomy with the mask's edge."""
        return self._outlined(self.anatomy, self.mask, "#ff4d4d")

    def registration(self) -> list[Panel]:
        """Slices of the registered spin echo, with the edge of tissue in the T1 map."""
        moved = self.image(f"{names.OWN_SPACE}_{names.SPIN_ECHO_REFERENCE}")
        t1 = self.map(maps.TWO_POOL_MAPS["twopool_t1"])
        return self._outlined(
            moved, t1.with_data(self.mask.data & (t1.data < _LONGEST_T1)), "#ffd23f"
        )

    def _outlined(self, image: Volume, region: Volume, colour: str) -> list[Panel]:
        return [
            cut.panel(greys(cut.of(image)), colours=[colour], outlined=cut.of(region))
            for cut in self._slicer.tour()
        ]

    def painted_flags(self) -> tuple[list[Panel], dict[str, str]]:
        """Slices of the flags, and their legend with each one's share of the mask."""
        return (self.painted(self.flags), self.flags.legend(self.mask)) if self.flags else ([], {})

    def painted(self, labelling: Labelling, closely: bool = False) -> list[Panel]:
        """`closely` chooses slices through the labels, and in a knee crops to the cartilage."""
        slicer = self._slicer
        if closely and (focus := labelling.where(labelling.drawn)).data.any():
            slicer = Slicer(self.cartilage or self.mask, focus)
        palette = [colour for colour in dict.fromkeys(labelling.colours) if colour]
        paint = np.array([palette.index(each) if each else -1 for each in [*labelling.colours, ""]])
        return [
            cut.panel(greys(cut.of(self.anatomy)), paint[cut.of(labelling.positions)], palette)
            for cut in slicer.tour()
        ]


def _is_spin_echo(entry: maps.Map) -> bool:
    return entry.desc.startswith("nnls")


def is_dimmed(entry: maps.Map) -> bool:
    """Whether flags dim a map. Fields, residuals and fluid explain them, and stay bright."""
    return entry.datatype != "fmap" and entry.suffix != "residualmap" and entry.name != "f_csf"


def may_be_empty(entry: maps.Map) -> bool:
    """A T2 is NaN where its window holds no water, which is no failure."""
    return entry.suffix == "T2map" and entry.name != "t2_nnls"
