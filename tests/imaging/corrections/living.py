"""Complex images with all that a living head adds, and nothing that a correction should remove."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from mcbts_bidsapp import signal
from mcbts_bidsapp.imaging.volume import Volume

SHAPE = (30, 34, 26)
MASK = Volume(np.ones(SHAPE, bool), np.diag([5.0, 5, 5, 1]))
X, Y, Z = (2 * (axis + 0.5) / len(axis) - 1 for axis in map(np.arange, SHAPE))
X, Y, Z = np.meshgrid(X, Y, Z, indexing="ij")


def blobs(rng, voxels):
    field = ndimage.gaussian_filter(rng.normal(size=SHAPE), voxels, mode="wrap")
    return field[..., None] / field.std()


def living(tissue, protocol, seed=0, noise=0.0003, b0=40 * X + 25 * Y**2):
    """Of shape (x, y, z, point): iron, two slow pools, B0, and ghosts that differ by series."""
    rng, times = np.random.default_rng(seed), np.array(protocol.echo_times)
    slow = (replace(tissue, t2star_slow=each * tissue.t2star_slow) for each in (0.85, 1.15))
    first, second = (signal(each, protocol) for each in slow)
    images = (first + second * np.exp(2j * np.pi * 1.5 * np.abs(blobs(rng, 2)) * times)) / 2
    images *= np.exp((2j * np.pi * b0[..., None] - 8 * np.maximum(blobs(rng, 3), 0)) * times)
    for points in protocol.slices:  # 2 % at 20 ms, and not quite in proportion to the echo time
        linear, square = (blobs(rng, 2.5) + 1j * blobs(rng, 2.5) for _ in range(2))
        images[..., points] *= 1 + 0.7 * times[points] * (linear + 10 * times[points] * square)
    return images + rng.normal(0, noise, (*images.shape, 2)) @ [1, 1j]


def magnitudes(images):
    return np.abs(images).reshape(-1, images.shape[-1]).astype(np.float32)
