"""What the report's viewer holds: maps, overlays and curves, packed to fit a budget."""

import base64
import math
import zlib
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...imaging.volume import Volume, bounding_box
from ...outputs.derivatives import maps, names
from ...parallel import thread_map
from ..labels import readable
from ..slices import DIMMED, FAILED_COLOUR, SIDES, colour_scale, greys, upright
from .curves import protocol_lines, protocol_of, region_curves, voxel_curves
from .labelling import Labelling
from .pictures import Pictures, is_dimmed, may_be_empty

# In characters of the page. The rest of a report takes about 1.5 MB.
BUDGET, LEAST_BUDGET = 9_500_000, 4_000_000
_PER_VOXEL, _PER_POINT = 11, 1.6  # what the leading maps take, and one point of one curve
_CURVE_STEPS = 1000  # up to a voxel's largest signal
_UNKNOWN, _LARGEST = -32768, 32767
_LEADING = (
    *("mwf", "f_restricted", "t1_slow", "t2star_slow", "mwf_nnls", "t2_nnls"),
    *("f_csf", "fast_shift", "b1", "b0", "residual", "twopool_f_restricted", "twopool_t1"),
)


def leads_with_two_pools(pictures: Pictures) -> bool:
    """With one echo per series, nothing tells the fast pool from the slow."""
    return pictures.has_bts and all(len(s.echo_times) == 1 for s in protocol_of(pictures).series)


def viewed_maps(pictures: Pictures) -> list[maps.Map]:
    """The most useful first, and those that are no measurement last."""
    entries = maps.TABULATED | {"b1": pictures.b1, "b0": maps.B0_MAP, "residual": maps.RESIDUAL_MAP}
    if not pictures.has_bts:
        entries = maps.NNLS_MAPS | maps.NNLS_DIAGNOSTICS
    two_pool = ("twopool_f_restricted", "twopool_t1") if leads_with_two_pools(pictures) else ()
    order = dict.fromkeys(name for name in (*two_pool, *_LEADING, *entries) if name in entries)
    return sorted((entries[name] for name in order), key=lambda each: bool(pictures.stamp(each)))


def packed(values: np.ndarray) -> str:
    """Rounded to 16 bits, as differences whose low and high bytes are deflated apart."""
    whole = np.where(np.isnan(values), _UNKNOWN, np.clip(np.rint(values), -_LARGEST, _LARGEST))
    steps = np.diff(whole.astype(np.int16).ravel(), prepend=np.int16(0))
    folded = ((steps << 1) ^ (steps >> 15)).astype("<u2")  # small of either sign stays small
    low, high = (folded.view(np.uint8)[start::2].tobytes() for start in (0, 1))
    deflate = zlib.compressobj(strategy=zlib.Z_RLE)  # noise has no longer matches to look for
    content = deflate.compress(low) + deflate.compress(high) + deflate.flush()
    return base64.b64encode(content).decode()


@dataclass(frozen=True)
class _Frame:
    """The voxels that the viewer holds: upright, around the mask, and thinned if they must be."""

    mask: Volume
    budget: int

    @cached_property
    def steps(self) -> np.ndarray:
        size, steps = upright(self.mask).grid.voxel_size, np.ones(3, int)
        can_thin = np.array(upright(self.mask).grid.shape) > 8
        while np.count_nonzero(self.mask.data) * _PER_VOXEL > self.budget * steps.prod():
            steps[np.where(can_thin, size * steps, np.inf).argmin()] += 1
        return steps

    @cached_property
    def _box(self) -> tuple[slice, ...]:
        box = bounding_box(upright(self.mask).data, margin=max(self.mask.grid.shape) // 24)
        return tuple(slice(s.start, s.stop, step) for s, step in zip(box, self.steps, strict=True))

    def whole(self, volume: Volume) -> np.ndarray:
        """Indexed by z, y and x."""
        return np.asarray(upright(volume).data[self._box].T)

    @cached_property
    def to_world(self) -> np.ndarray:
        within = np.diag([*self.steps, 1])
        within[:3, 3] = [part.start for part in self._box]
        return np.asarray(upright(self.mask).affine @ within)

    @cached_property
    def to_voxel(self) -> np.ndarray:
        return np.asarray(np.rint(np.linalg.inv(self.mask.affine) @ self.to_world), int)

    @cached_property
    def voxels(self) -> tuple[np.ndarray, ...]:
        """The masked ones' indices in the files, in the viewer's order."""
        z, y, x = np.nonzero(self.whole(self.mask))
        return tuple(row[0] * x + row[1] * y + row[2] * z + row[3] for row in self.to_voxel[:3])

    def middle(self, region: Volume) -> list[int]:
        """The region's voxel that is nearest to its centre."""
        places = np.argwhere(self.whole(region))[:, ::-1]
        if not len(places):
            return [0, 0, 0]
        return list(map(int, places[np.abs(places - places.mean(axis=0)).sum(axis=1).argmin()]))

    def masked(self, volume: Volume) -> np.ndarray:
        return np.asarray(volume.data[self.voxels])


def viewer_content(pictures: Pictures, budget: int = BUDGET, threads: int = 1) -> dict[str, Any]:
    """As viewer.js reads it. Maps that would exceed the budget are named under "omitted"."""
    frame, cartilage = _Frame(pictures.mask, budget), pictures.cartilage
    inside, regions = frame.whole(pictures.mask), pictures.regions.positions
    focus = cartilage or regions.with_data(regions.data >= 0)
    if (sound := focus.data & ~pictures.flagged.data).any():
        focus = focus.with_data(sound)
    content: dict[str, Any] = {
        "name": pictures.results.entities.prefix,
        "shape": inside.shape[::-1],
        "start": frame.middle(focus),
        "steps": frame.steps.tolist(),
        "toWorld": frame.to_world[:3].tolist(),
        "toVoxel": frame.to_voxel[:3].tolist(),
        "sides": SIDES,
        "dimmed": DIMMED,
        "failedColour": FAILED_COLOUR,
        "anatomy": packed(greys(frame.whole(pictures.anatomy))),
        "mask": packed(inside),
        "cartilage": cartilage and packed(frame.masked(cartilage)),
        "segmentations": [
            {"title": title} | _overlay(each, frame)
            for title, each in ({"regions": pictures.regions} | pictures.overlays).items()
        ],
        "flags": pictures.flags and _overlay(pictures.flags, frame),
        "canPlotVoxels": pictures.results.has_signals,
        "regionCurves": _region_curves(pictures) if pictures.has_bts else None,
        "voxelCurves": _voxel_curves(pictures, frame),
        "layers": [],
        "omitted": [],
    }
    layers = thread_map(lambda each: _layer(pictures, each, frame), viewed_maps(pictures), threads)
    spare = budget - len(str(content))
    for layer in filter(None, layers):
        spare -= len(layer["values"]) + len(layer["sd"] or "")
        if spare >= 0 or not content["layers"]:
            content["layers"].append(layer)
        else:
            content["omitted"].append(layer["title"])
    content["scales"] = {each["scale"]: colour_scale(each["scale"]) for each in content["layers"]}
    return content


def _overlay(labelling: Labelling, frame: _Frame) -> dict[str, Any]:
    return {
        "positions": packed(frame.masked(labelling.positions)),
        "names": labelling.titles,
        "colours": labelling.colours,
    }


def _layer(pictures: Pictures, entry: maps.Map, frame: _Frame) -> dict[str, Any] | None:
    """Values are kept to the last digit that is shown: a hundredth of the scale, or finer."""
    if not (volume := pictures.on_grid(entry)):
        return None
    (low, high), sd = pictures.limits(entry, volume), pictures.on_grid(entry.sd)
    decimals = math.ceil(2 - math.log10(high - low))
    return {
        "title": entry.title,
        "unit": entry.short_unit,
        "stamp": pictures.stamp(entry),
        "scale": entry.colour_map,
        "limits": (low, high),
        "isDimmed": is_dimmed(entry),
        "mayBeEmpty": may_be_empty(entry),
        "decimals": decimals,
        "values": packed(frame.masked(volume) * 10.0**decimals),
        "sd": sd and packed(frame.masked(sd) * 10.0**decimals),
    }


def _region_curves(pictures: Pictures) -> dict[str, Any]:
    """For each of the overlay's regions, its mean curves or those of a region that holds it."""
    lines, curves = region_curves(pictures.results.table(names.CURVES_TABLE))

    def of(region: str) -> dict[str, Any] | None:
        name = region if region in curves else region.removeprefix("other_")
        if name not in curves or not np.isfinite(curves[name]).all():
            return None
        return {"name": readable(name, None), "points": curves[name].ravel().tolist()}

    return {"lines": list(map(asdict, lines)), "of": list(map(of, pictures.regions.names))}


def _voxel_curves(pictures: Pictures, frame: _Frame) -> dict[str, Any] | None:
    """Of every voxel if there is room, or else of the cartilage if there is room for that."""
    if not pictures.results.has_signals:
        return None
    protocol = protocol_of(pictures)
    spare = min(0.7 * frame.budget, frame.budget - len(frame.voxels[0]) * _PER_VOXEL)
    for region in filter(None, (pictures.mask, pictures.cartilage)):
        held = frame.masked(region)
        if 0 < held.sum() * 2 * protocol.size * _PER_POINT <= spare:
            curves = voxel_curves(pictures, tuple(indices[held] for indices in frame.voxels))
            top = np.max(curves, (1, 2), where=np.isfinite(curves), initial=1e-30, keepdims=True)
            return {
                "lines": list(map(asdict, protocol_lines(protocol))),
                "held": packed(held),
                "points": packed(curves / top * _CURVE_STEPS),
                "steps": _CURVE_STEPS,
            }
    return None
