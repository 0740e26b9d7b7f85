"""A scan simulated on a real knee's labels, at the paper's resolution."""

from dataclasses import replace

import numpy as np
from scipy import fft, ndimage

from mcbts_bidsapp.formats.images import load_volume
from mcbts_bidsapp.imaging.volume import bounding_box
from mcbts_bidsapp.inputs.supplied.values import read_label_names
from mcbts_bidsapp.physics.published import KNEE_REGIONS
from mcbts_bidsapp.studies.phantom.anatomy import BONE, FAT, FLUID, MUSCLE

CARTILAGE, BONES, MENISCI = (1, 2, 3, 4), (5, 6, 7, 8), (9, 10)


def read_knee(folder):
    labels = load_volume(folder / "dseg.nii.gz")
    labels = labels.with_data(labels.data.astype(np.uint8))
    box = bounding_box(np.isin(labels.data, CARTILAGE), margin=12)
    return labels.cropped(box), read_label_names(folder / "dseg.tsv")


def true_depth(labels):
    """In cartilage, the share of the way out from the bone; where that is far, from its outside."""
    size, cartilage = labels.grid.voxel_size, np.isin(labels.data, CARTILAGE)
    depth = np.zeros(labels.data.shape, np.float32)
    for plates, bone in (((1,), 5), ((2, 3), 6), ((4,), 7)):
        box = bounding_box(np.isin(labels.data, plates), margin=4)
        plate = np.isin(labels.data[box], plates)
        below = ndimage.distance_transform_edt(labels.data[box] != bone, size)
        above = ndimage.distance_transform_edt(plate | (below < 0.8), size)
        depth[box][plate] = ((below - 0.18) / (below + above - 0.36))[plate]
    return depth * cartilage


def scanned_shares(labels, depth):
    """Each material's share of the scan's voxels: as plain averages, and cut off in k-space."""
    cartilage, bones = np.isin(labels.data, CARTILAGE), np.isin(labels.data, BONES)
    marrow = ndimage.binary_erosion(bones, iterations=2, border_value=1)
    fluid = ndimage.binary_dilation(cartilage, iterations=4) & (labels.data == 0)
    fine = {
        "deep": cartilage - depth,
        "superficial": depth,
        "bone": (bones & ~marrow) | np.isin(labels.data, MENISCI),
        "fat": marrow,
        "fluid": fluid,
        "muscle": (labels.data == 0) & ~fluid,
    }
    grid = labels.grid.with_voxel_size(np.array([0.7, 0.7, 3.0]))

    def averaged(image):
        for count in grid.shape:  # the axes take turns
            edges = np.linspace(0, len(image), count + 1)
            overlap = np.diff(np.clip(edges[:, None] - np.arange(len(image)), 0, 1), axis=0)
            image = np.tensordot(image, (overlap / edges[1]).astype("f4"), (0, 1))
        return image

    def truncated(image):
        spectrum = fft.dctn(image, norm="forward")[tuple(map(slice, grid.shape))]
        return fft.idctn(spectrum, norm="forward")

    return grid, {
        how.__name__: {name: how(each.astype("f4")) for name, each in fine.items()}
        for how in (averaged, truncated)
    }


def tissues(change):
    """`change` is how much more restricted pool there is at the bone than at the surface."""
    middle = KNEE_REGIONS["patella"].tissue
    scaled = ("f_restricted", "k_fast_restricted", "k_slow_restricted")
    deep, superficial = (
        replace(middle, **{name: factor * getattr(middle, name) for name in scaled})
        for factor in (1 + change / 2, 1 - change / 2)
    )
    water = replace(FLUID.tissue, **dict.fromkeys((*scaled, "f_fast", "k_slow_fast"), 0.0))
    others = {"bone": BONE, "fat": FAT, "muscle": MUSCLE}
    return {"deep": deep, "superficial": superficial, "fluid": water} | {
        name: material.tissue for name, material in others.items()
    }
