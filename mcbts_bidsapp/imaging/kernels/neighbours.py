"""The weights of the neighbours that resemble a voxel."""

from typing import NamedTuple

import numpy as np

from ...compiled.decorators import inlined, kernel

FEATURES = 4  # per voxel


class Neighbourhood(NamedTuple):
    """What decides the weights of adaptive smoothing."""

    rows: np.ndarray  # a flattened, padded image of each voxel's row in the tables, or -1
    offsets: np.ndarray  # of the neighbours within that image
    features: np.ndarray  # a row per voxel
    feature_variance: np.ndarray  # of each feature, a number per voxel
    compartments: np.ndarray  # a label per voxel; no weight crosses from one to another
    reach: float  # the squared distance, in noise variances, at which the weight ends


@inlined
def _weight(near: Neighbourhood, own: np.uintp, row: int) -> float:
    if row < 0:
        return 0.0
    other = np.uintp(row)  # an unsigned index needs no test for wrapping
    if near.compartments[own] != near.compartments[other]:
        return 0.0
    distance = 0.0
    for feature in range(FEATURES):
        distance += (near.features[own, feature] - near.features[other, feature]) ** 2
    distance /= near.reach * (near.feature_variance[own] + near.feature_variance[other])
    return min(1.0, 2.0 * (1.0 - distance))


@kernel
def weigh_neighbours(
    near: Neighbourhood,
    places: np.ndarray,
    starts: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    effective_count: np.ndarray,
) -> None:
    """For the voxels at `places` in the image: a sparse matrix's rows, each of which sums to 1."""
    filled = starts[0] = 0
    for voxel in range(len(places)):
        own, total, squares = np.uintp(near.rows[places[voxel]]), 0.0, 0.0
        for offset in near.offsets:
            other = near.rows[np.uintp(places[voxel] + offset)]
            weight = _weight(near, own, other)
            rows[filled], weights[filled] = other, weight
            if weight > 0:
                total, squares, filled = total + weight, squares + weight * weight, filled + 1
        for entry in range(starts[voxel], filled):
            weights[entry] /= total
        starts[voxel + 1], effective_count[voxel] = filled, total * total / squares
