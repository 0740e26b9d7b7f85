"""A series' rigid motion, and the one resampling that undoes it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ...compiled.lanes import WIDTH
from ..kernels.interpolators import quintic, trilinear
from ..sampling import sample
from ..smoothing import separably_filtered, spline_matrix
from ..volume import Volume, bounding_box, transformed

NEGLIGIBLE = 0.1  # of a voxel: resampling would cost more than so small a shift does
SPLINE_ORDER = 5
_MOST_UNKNOWN = 0.1  # of a point's trilinear weight: missing values count as 0 in the spline


@dataclass(frozen=True)
class Motion:
    """`matrix` takes a point of the reference head, in RAS+ mm, to where it was in the series."""

    matrix: np.ndarray
    translation: np.ndarray  # of the mask's centre, mm
    rotation: np.ndarray  # about x, y and z, degrees
    mean_displacement: float  # over the mask, mm
    matters: bool  # whether it is worth resampling

    @classmethod
    def of(cls, matrix: np.ndarray, mask: Volume) -> "Motion":
        """What a rigid 4×4 matrix does to the voxels of a mask."""
        points = mask.grid.points(mask.data)
        shifts = transformed(matrix, points) - points
        in_voxels = np.linalg.norm(np.linalg.inv(mask.affine[:3, :3]) @ shifts.T, axis=0)
        return cls(
            matrix,
            shifts.mean(axis=0),
            Rotation.from_matrix(matrix[:3, :3]).as_rotvec(degrees=True),
            float(np.linalg.norm(shifts, axis=1).mean()),
            bool(in_voxels.mean() > NEGLIGIBLE),
        )


def realigned(
    series: Volume, mask: Volume, motion: Motion | None, nearest: bool = False
) -> np.ndarray:
    """The masked voxels of a real or complex series, (count, echoes), with the motion undone.

    NaN where the series did not see a voxel, or had no value next to it.
    """
    if motion is None or not motion.matters:
        return np.asarray(series.data[mask.data])
    places = mask.grid.points(mask.data)
    points = transformed(motion.matrix, places)
    reach = int(np.ceil(np.abs(points - places).max() / mask.grid.voxel_size.min()))
    series = series.cropped(bounding_box(mask.data, 2 * reach + 2 * SPLINE_ORDER))
    data, unknown, inside = series.data, ~np.isfinite(series.data), series.grid.holds(points)
    if unknown.any():
        data = np.where(unknown, 0, data)
    coordinates = np.where(inside, series.grid.coordinates(points), 0)
    if nearest:
        values = sample(series.with_data(data), points, order=0)
    elif np.iscomplexobj(data):
        values = _interpolated(data.real, coordinates) + 1j * _interpolated(data.imag, coordinates)
    else:
        values = _interpolated(data, coordinates)
    if unknown.any():
        values[trilinear(series.with_data(unknown), points) > _MOST_UNKNOWN] = np.nan
    values[~inside] = np.nan
    return values


def _interpolated(data: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    """As `ndimage.map_coordinates` gives them echo by echo, in a tenth of the time."""
    shape, values = data.shape[:3], np.empty((coordinates.shape[1], data.shape[3]), np.float32)
    prefilters = [spline_matrix(length, SPLINE_ORDER, "reflect") for length in shape]
    coefficients, found = np.zeros((math.prod(shape), WIDTH)), np.empty((len(values), WIDTH))
    for first in range(0, data.shape[3], WIDTH):
        echoes = separably_filtered(data[..., first : first + WIDTH], prefilters)
        count = echoes.shape[3]
        coefficients[:, :count] = echoes.transpose(2, 1, 0, 3).reshape(-1, count)
        quintic(coefficients, np.array(shape), coordinates, found)
        values[:, first : first + count] = found[:, :count]
    return values
