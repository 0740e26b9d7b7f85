"""A block of living tissue whose ghosts are made in k-space, and not as the fit models them."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy import fft, ndimage

from mcbts_bidsapp import Protocol, signal
from mcbts_bidsapp.estimation.spatial import Lattice
from mcbts_bidsapp.imaging.smoothing import MaskedSmoother
from mcbts_bidsapp.imaging.volume import Volume
from mcbts_bidsapp.physics.published import BRAIN_REGIONS

BRAIN = Protocol.preset("brain")
PROTOCOL = Protocol((*BRAIN.series, BRAIN.paired_series.at_opposite_offset()))
TIMES, SHAPE, SIGMA = np.array(PROTOCOL.echo_times), (20, 24, 16), 2e-4
MASK = Volume(np.ones(SHAPE, bool), np.diag([7.0, 7, 7, 1]))
LATTICE, SMOOTH = Lattice.of(MASK.data), MaskedSmoother(MASK)


def blobs(seed, voxels):
    noise = np.random.default_rng(seed).normal(size=SHAPE)
    field = ndimage.gaussian_filter(noise, voxels, mode="wrap").ravel()
    return field / field.std()


IS_WHITE, IRON, B0 = blobs(1, 1) > 0, 12 * (blobs(2, 2) > 1.5), 15 * blobs(3, 3)
FLUID = np.where(IS_WHITE, 0, 0.5 * blobs(4, 2)).clip(0, 0.9)
WHITE = replace(BRAIN_REGIONS["frontal_wm"].tissue, fast_shift=10.0)
GREY = replace(BRAIN_REGIONS["cortex"].tissue, fast_shift=2.0)


@cache
def still(line_centre=0.0):
    """Complex signals of (voxels, points), with fluid, iron, two slow pools and B0."""
    protocol = PROTOCOL.with_offsets_raised(-line_centre)

    def curve(tissue):
        halves = (replace(tissue, t2star_slow=each * tissue.t2star_slow) for each in (0.87, 1.15))
        return sum(signal(each, protocol, model="extended", phase=True) for each in halves) / 2

    tissue = np.where(IS_WHITE[:, None], curve(WHITE), curve(GREY)) * np.exp(-IRON[:, None] * TIMES)
    mixed = tissue + FLUID[:, None] * (curve(replace(GREY, f_csf=1.0)) - tissue)
    return mixed * np.exp(2j * np.pi * B0[:, None] * TIMES)


def breathed(signals, hertz, rng, sigma=SIGMA):
    """Each series is scanned line by line while B0 swings by its `hertz`, every 3 to 5 seconds."""
    spectra = fft.fftn(signals.reshape(*SHAPE, -1).astype(np.complex64), axes=(0, 1))
    for points, size in zip(PROTOCOL.slices, np.broadcast_to(hertz, 7), strict=True):
        breaths = np.cumsum([0, *rng.uniform(3, 5, 40)])
        seconds = 0.3 * np.arange(SHAPE[0] * SHAPE[1]).reshape(*SHAPE[:2], 1, 1) % breaths[-1]
        swing = size * np.sin(2 * np.pi * np.interp(seconds, breaths, np.arange(41)))
        spectra[..., points] *= np.exp(2j * np.pi * swing * TIMES[points])
    images = fft.ifftn(spectra, axes=(0, 1)).reshape(signals.shape)
    return images + (sigma * rng.standard_normal((*images.shape, 2), "f4")).view("c8")[..., 0]
