"""How deep in its plate of cartilage each voxel lies: 0 at the bone, and 1 at the joint surface."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from ..sampling import coverage, sample
from ..smoothing import smoothed
from ..volume import Grid, Volume, bounding_box, transformed
from .labels import Structure

DEPTHS = (0.1, 0.3, 0.5, 0.7, 0.9)  # the centres of a profile's bins
LAYERS = {"deep": (0, 1), "superficial": (3, 4)}  # by bin; the middle one's voxels lie in both
UNKNOWN = -1

# Of a voxel, since marrow or fluid in it would pass for a change with depth. The second is for
# plates where less than a fifth of the voxels reach the first.
_PURE = (0.95, 0.9)
_FEWEST_ACROSS = 1.25  # voxels through the plate's thickness: with fewer, none is in one layer
_FACING = 0.35  # a cosine: a face that turns less towards the bone, or away, is the plate's rim
_TOWARDS_BONE = {"tibia": (0.0, 0.0, -1.0), "patella": (0.0, 1.0, 0.0)}


def depth_bins(labels: Volume, structures: dict[int, Structure], mask: Volume) -> np.ndarray:
    """Each masked voxel's index in DEPTHS; UNKNOWN unless wholly in cartilage that it resolves."""
    bins = np.full(np.count_nonzero(mask.data), UNKNOWN)
    points = mask.grid.points(mask.data)
    own = sample(labels, points, order=0)
    plates: dict[str | int, list[int]] = {}
    for label, each in structures.items():
        if each.kind == "cartilage":  # where two labels on one bone meet, there is no surface
            plates.setdefault(each.bone or label, []).append(label)
    for bone, members in plates.items():
        if not len(rows := np.flatnonzero(np.isin(own, members))):
            continue
        bones = [
            label
            for label, each in structures.items()
            if each.kind == "bone" and (each.bone == bone or isinstance(bone, int))
        ]
        depth = _depth(labels, members, bones, str(bone), points[rows], mask.grid)
        bins[rows] = np.where(
            np.isnan(depth), UNKNOWN, np.digitize(depth, np.add(DEPTHS[:-1], 0.1))
        )
    return bins


def _depth(
    labels: Volume, members: list[int], bones: list[int], bone: str, points: np.ndarray, grid: Grid
) -> np.ndarray:
    near = labels.cropped(bounding_box(np.isin(labels.data, members), margin=6))
    plate = near.with_data(np.isin(near.data, members))
    faces, outward = _faces(plate)
    beneath = near.with_data(np.isin(near.data, bones))
    facing = (outward * _towards_bone(faces, beneath, bone)).sum(axis=1)
    sides = faces[facing > _FACING], faces[facing < -_FACING]
    if not min(map(len, sides)):
        return np.full(len(points), np.nan)

    (below, floor), (above, roof) = (KDTree(side).query(points) for side in sides)
    normal = _unit(sides[1][roof] - sides[0][floor])
    across = np.linalg.norm(normal @ grid.affine[:3, :3], axis=1)  # a voxel's size along it
    resolved = below + above >= _FEWEST_ACROSS * across
    covered = coverage(plate, grid, points)
    pure = covered >= _PURE[int(np.mean(covered >= _PURE[0]) < 0.2)]
    return np.where(resolved & pure, below / (below + above), np.nan)


def _faces(plate: Volume) -> tuple[np.ndarray, np.ndarray]:
    """The centres of the voxel faces around it, and the smoothed surface's outward normals."""
    size = plate.grid.voxel_size
    soft = smoothed(plate, np.maximum(1.5 * size.min(), 0.6 * size)).data
    axes = [axis for axis in range(3) if soft.shape[axis] > 1]
    faces = np.vstack(
        [np.argwhere(np.diff(plate.data, axis=axis)) + np.eye(3)[axis] / 2 for axis in axes]
    )
    slopes = np.zeros_like(faces)
    for axis in axes:
        slopes[:, axis] = ndimage.map_coordinates(np.gradient(soft, axis=axis), faces.T, order=1)
    return transformed(plate.affine, faces), _unit(-slopes @ np.linalg.inv(plate.affine[:3, :3]))


def _towards_bone(points: np.ndarray, beneath: Volume, bone: str) -> np.ndarray:
    """From the bone's label, or else from how a knee lies in a scanner."""
    # From a little within the bone, so that a face that touches it has a direction too.
    inner = ndimage.binary_erosion(beneath.data, iterations=2, border_value=1)
    if len(shell := beneath.grid.points(inner & ~ndimage.binary_erosion(inner, border_value=1))):
        return _unit(shell[KDTree(shell).query(points, eps=0.05)[1]] - points)
    if bone != "femur" or not len(points):
        return np.array(_TOWARDS_BONE.get(bone, (0.0, 0.0, 0.0)))
    # Seen from the side, the femur's cartilage is an arc around it.
    side_view = points[:, 1:] - points[:, 1:].mean(axis=0)
    centre = np.linalg.lstsq(2 * side_view, (side_view**2).sum(axis=1))[0]
    return _unit(np.pad(centre - side_view, ((0, 0), (1, 0))))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-12))
