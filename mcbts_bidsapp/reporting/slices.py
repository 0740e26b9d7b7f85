"""Slices of images, upright and in neurological convention, composed in NumPy."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from cmcrameri import cm
from matplotlib.colors import to_hex, to_rgb
from nibabel import orientations
from PIL import Image

from ..imaging.volume import Volume, bounding_box
from ..outputs.derivatives.maps import Map
from .page import png_uri

# What lies at the left, right and top edges of a sagittal, coronal and axial slice.
SIDES = ("PAS", "LRS", "LRA")
FAILED_COLOUR = "#ff00ff"
_PIXELS = 360  # a side
DIMMED = 0.3  # of its brightness, a flagged voxel keeps this share
# The greys, the colours and their dimmed copies share a PNG's palette, which is quick and small.
_GREYS, _LEVELS = 64, 95


@dataclass(frozen=True)
class Panel:
    """For the `panels` macro of macros.html."""

    picture: str  # a data URI
    sides: str
    title: str = ""
    stamp: str = ""
    colours: Sequence[str] = ()  # of the colour bar
    limits: tuple[float, float] = (0, 1)


@cache
def colour_scale(name: str, brightness: float = 1.0) -> tuple[str, ...]:
    """One of cmcrameri's colour maps as CSS colours, from low to high."""
    return tuple(map(to_hex, brightness * getattr(cm, name)(np.linspace(0, 1, _LEVELS))[:, :3]))


@cache
def _turn(affine: bytes, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    turn = orientations.io_orientation(np.frombuffer(affine).reshape(4, 4))
    return turn, orientations.inv_ornt_aff(turn, shape)


def upright(volume: Volume) -> Volume:
    """A view whose axes run, as nearly as they can, to the right, the front and the top."""
    turn, matrix = _turn(volume.affine.astype(float).tobytes(), tuple(volume.grid.shape))
    return Volume(orientations.apply_orientation(volume.data, turn), volume.affine @ matrix)


def greys(image: np.ndarray, levels: int = _GREYS) -> np.ndarray:
    """Grey levels from 0, nearly on a square-root scale, which tames the receive field."""
    known = np.nan_to_num(image, posinf=0, neginf=0)
    top = np.percentile(known, 99.5) or 1.0
    return np.asarray(np.rint((levels - 1) * np.clip(known / top, 0, 1) ** 0.6), np.uint8)


@dataclass(frozen=True)
class Slice:
    """One plane of the upright volume, cropped to a box."""

    axis: int
    index: int
    box: tuple[slice, ...]
    aspect: float  # a voxel's height over its width

    def of(self, volume: Volume) -> np.ndarray:
        """Rows from the top, columns from the left."""
        within = tuple(
            self.index if axis == self.axis else part for axis, part in enumerate(self.box)
        )
        return np.asarray(upright(volume).data[within].T[::-1])

    def panel(
        self,
        ground: np.ndarray,
        paint: np.ndarray | None = None,
        colours: Sequence[str] = (),
        outlined: np.ndarray | None = None,
    ) -> Panel:
        """Planes of `greys`, of positions in `colours` or -1, and of what the last one outlines."""
        plane = ground if paint is None else np.where(paint < 0, ground, _GREYS + paint)
        pixels = self._enlarged(plane.astype(np.uint8))
        if outlined is not None:
            inside = self._enlarged(outlined)
            edge = (inside != np.roll(inside, 2, 0)) | (inside != np.roll(inside, 2, 1))
            pixels[np.roll(edge, (-1, -1), (0, 1))] = _GREYS + len(colours) - 1
        image, content = Image.fromarray(pixels), io.BytesIO()
        image.putpalette(_palette(tuple(colours)))
        image.save(content, "png")
        return Panel(png_uri(content.getvalue()), SIDES[self.axis])

    def map_panel(
        self,
        volume: Volume,
        shown: Volume,
        entry: Map,
        limits: tuple[float, float],
        anatomy: Volume | None = None,
        flagged: Volume | None = None,
    ) -> Panel:
        """A map in its colours, dimmed where it is `flagged` and magenta where its fit failed.

        What is not `shown` is black, or dim `anatomy`.
        """
        values, colours = self.of(volume), colour_scale(entry.colour_map)
        share = np.clip((values - limits[0]) / (limits[1] - limits[0]), 0, 1)
        paint = np.rint(share * (_LEVELS - 1)) + _LEVELS * (self.of(flagged) if flagged else 0)
        paint = np.where(self.of(shown), np.nan_to_num(paint, nan=2 * _LEVELS), -1)
        ground = greys(self.of(anatomy), _GREYS // 2) if anatomy else np.zeros(values.shape)
        panel = self.panel(
            ground, paint, (*colours, *colour_scale(entry.colour_map, DIMMED), FAILED_COLOUR)
        )
        title = f"{entry.title} ({entry.short_unit})"
        return replace(panel, title=title, colours=(*colours[:-1:12], colours[-1]), limits=limits)

    def _enlarged(self, plane: np.ndarray) -> np.ndarray:
        """To its true proportions, in the middle of a square."""
        extent = np.array(plane.shape) * (self.aspect, 1)
        sizes = np.maximum(np.rint(_PIXELS * extent / extent.max()), 1).astype(int)
        rows, columns = (
            ((np.arange(size) + 0.5) * length / size).astype(int)
            for size, length in zip(sizes, plane.shape, strict=True)
        )
        margins = [(spare // 2, spare - spare // 2) for spare in _PIXELS - sizes]
        return np.pad(plane[rows][:, columns], margins)


@cache
def _palette(colours: tuple[str, ...]) -> bytes:
    grey = np.linspace(0, 1, _GREYS).repeat(3)
    return np.rint(255 * np.hstack([grey, *map(to_rgb, colours)])).astype(np.uint8).tobytes()


@dataclass(frozen=True)
class Slicer:
    """Chooses slices through a focus, within the box around a mask."""

    mask: Volume
    focus: Volume

    @cached_property
    def box(self) -> tuple[slice, ...]:
        """The mask's extent in the upright volume, with a margin."""
        return bounding_box(upright(self.mask).data, margin=max(self.mask.grid.shape) // 16)

    @cached_property
    def _counts(self) -> list[np.ndarray]:
        """Of the focus's voxels, in each slice along each axis."""
        inside = upright(self.focus).data
        return [np.count_nonzero(inside, axis=others) for others in ((1, 2), (0, 2), (0, 1))]

    def at(self, axis: int, quantile: float = 0.5) -> Slice:
        """The slice across an axis that has this share of the focus below it."""
        totals = self._counts[axis].cumsum()
        width, height = np.delete(upright(self.mask).grid.voxel_size, axis)
        index = int(np.searchsorted(totals, quantile * totals[-1]))
        return Slice(axis, index, self.box, height / width)

    def slab_axis(self, otherwise: int = 2) -> int:
        """The plane of the slices, if the field of view is a slab."""
        extent = upright(self.mask).grid.extent
        return int(extent.argmin()) if extent.min() < 0.6 * extent.max() else otherwise

    @property
    def main(self) -> Slice:
        """The one slice in which a map is shown."""
        return self.at(self.slab_axis(), 0.55)

    def close_up(self) -> Slice:
        """The slice, sagittal if it can be, with most of the focus, cropped to that."""
        axis = self.slab_axis(otherwise=0)
        index = int(self._counts[axis].argmax())
        box = bounding_box(upright(self.focus).data.take([index], axis), margin=3)
        return replace(self.at(axis), index=index, box=box)

    def tour(self) -> list[Slice]:
        """Up to six slices that show the whole."""
        axis = self.slab_axis()
        if axis == 2 and min(self.mask.grid.shape) >= 12:
            axial = (self.at(2, quantile) for quantile in (0.15, 0.4, 0.55, 0.85))
            return [self.at(0, 0.46), self.at(1, 0.5), *axial]
        stack = (self.at(axis, quantile) for quantile in (0.1, 0.35, 0.65, 0.9))
        return list({each.index: each for each in stack}.values())
