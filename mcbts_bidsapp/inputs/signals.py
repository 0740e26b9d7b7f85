"""Loading a scan's echoes as magnitudes and as phase in radians."""

import logging
import math
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from threading import Lock

import numpy as np

from ..errors import DataError
from ..formats.images import load_volume, load_volumes
from ..imaging.volume import Grid, Volume
from ..parallel import thread_map
from .scans import Echo, SeriesFiles

log = logging.getLogger(__name__)

_TURNS = {"rad": 2 * math.pi, "deg": 360.0, "mrad": 2000 * math.pi, "millirad": 2000 * math.pi}


class _Parts:
    """Loads the parts of echoes. A file with several echoes is read once."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._lock = grid, Lock()
        self._whole = cache(lambda path: load_volumes(path, grid).data)

    def load(self, echo: Echo, part: str) -> np.ndarray:
        if (volume := dict(echo.volumes).get(part)) is None:
            data = load_volume(getattr(echo, part), self._grid).data
        else:
            with self._lock:
                data = self._whole(getattr(echo, part))[..., volume]
        scale = dict(echo.scales).get(part)
        return data * np.float32(scale) if scale else data


def _load_echoes(
    echoes: Sequence[Echo], grid: Grid, threads: int, read: Callable[[_Parts, Echo], np.ndarray]
) -> np.ndarray:
    data, parts = np.empty((*grid.shape, len(echoes)), np.float32, order="F"), _Parts(grid)

    def load(index: int) -> None:
        data[..., index] = read(parts, echoes[index])
        np.copyto(data[..., index], np.nan, where=np.isinf(data[..., index]))

    thread_map(load, range(len(echoes)), threads)
    return data


def load_magnitudes(echoes: Sequence[Echo], grid: Grid, threads: int = 1) -> Volume:
    """Magnitudes of shape (x, y, z, echo). Negative values become 0, and infinite ones NaN."""

    def read(parts: _Parts, echo: Echo) -> np.ndarray:
        if echo.magnitude:
            return parts.load(echo, "magnitude")
        return np.asarray(np.hypot(parts.load(echo, "real"), parts.load(echo, "imaginary")))

    data = _load_echoes(echoes, grid, threads, read)
    return Volume(np.maximum(data, 0, out=data), grid.affine)


def load_phases(files: SeriesFiles, grid: Grid, threads: int = 1) -> Volume:
    """Phase in radians, of shape (x, y, z, echo), of a series that has it. NaN if unknown."""

    def read(parts: _Parts, echo: Echo) -> np.ndarray:
        if echo.phase:
            return parts.load(echo, "phase")
        return np.asarray(np.arctan2(parts.load(echo, "imaginary"), parts.load(echo, "real")))

    data = _load_echoes(files.echoes, grid, threads, read)
    if stored := {index: echo.phase for index, echo in enumerate(files.echoes) if echo.phase}:
        lowest = min(np.fmin.reduce(data[..., index], axis=None) for index in stored)
        highest = max(np.fmax.reduce(data[..., index], axis=None) for index in stored)
        first = min(stored)
        units = files.echoes[first].phase_units
        scale, zero = phase_scale(float(lowest), float(highest), units, stored[first])
        for index in stored:
            data[..., index] = (data[..., index] - zero) * scale
    return Volume(data, grid.affine)


def usable_phases(files: SeriesFiles, grid: Grid, threads: int = 1) -> Volume | None:
    """For phase that a fit can do without: None if it is absent, or (with a warning) bad."""
    try:
        return load_phases(files, grid, threads) if files.has_phase else None
    except DataError as error:
        log.warning("%s The phase of the %s series is not used.", error, files.series.label)
        return None


def phase_scale(
    lowest: float, highest: float, units: str | None, path: Path
) -> tuple[float, float]:
    """Radians per stored unit, and the stored value of 0. The range decides, helped by Units."""
    reach, span = max(-lowest, highest), highest - lowest
    stated = next((turn for unit, turn in _TURNS.items() if (units or "").startswith(unit)), None)
    # Radians may be unwrapped. Any other scale must keep within its turn.
    least, most = (0, 100) if stated == 2 * math.pi else (6.3, 1.003 * (stated or 0))
    if span > 0 and stated and least < reach <= most:
        return 2 * math.pi / stated, 0.0
    if not (span > 0 and (scale := _guess_turn(lowest, highest))):
        raise DataError(
            f"{path}: its phase runs from {lowest:g} to {highest:g}, which is no known scale. "
            'Convert it to radians and set Units to "rad".'
        )
    turn, zero = scale
    if stated or units == "hz" or (turn > 7 and span < 0.8 * turn):
        log.warning(
            "%s: its phase runs from %g to %g%s, and a full turn is taken to be %g. If that is "
            'wrong, so is B1+: convert the phase to radians and set Units to "rad".',
            *(path, lowest, highest, f" although Units is {units}" if stated else "", turn),
        )
    return 2 * math.pi / turn, zero


def _guess_turn(lowest: float, highest: float) -> tuple[float, float] | None:
    """A full turn and the zero, in stored units."""
    reach, milliradians = max(-lowest, highest), _TURNS["mrad"]
    if reach <= 361:
        return (2 * math.pi if reach <= 2 * math.pi + 0.01 else 360.0), 0.0
    if lowest >= 0 and highest <= 4096:
        return 4096.0, 2048.0
    for turn in (4096.0, milliradians, 8192.0, 65536.0):
        if abs(highest - lowest - turn) < 0.002 * turn:
            return turn, 0.0 if lowest < 0 or turn == milliradians else turn / 2
    if lowest >= 0:
        return (milliradians, 0.0) if highest < milliradians + 1 else None
    return (8192.0, 0.0) if reach <= 4096 else None
