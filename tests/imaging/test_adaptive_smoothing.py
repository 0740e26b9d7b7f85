from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from mcbts_bidsapp import Protocol, signal
from mcbts_bidsapp.imaging.adaptive_smoothing import Curves, smooth_adaptively
from mcbts_bidsapp.imaging.noise import noise_map
from mcbts_bidsapp.imaging.volume import Volume
from mcbts_bidsapp.physics.published import BRAIN_REGIONS

PROTOCOL, SIGMA, SHAPE = Protocol.preset("brain"), 0.002, (28, 24, 20)
MASK = Volume(np.ones(SHAPE, bool), np.diag([3.0, 3, 3, 1]))
X = np.indices(SHAPE)[0].ravel()


def two_tissues(protocol=PROTOCOL):
    white, grey = (signal(BRAIN_REGIONS[name].tissue, protocol) for name in ("genu", "cortex"))
    return np.where(X[:, None] < 14, white, grey)


def noise(points=39):
    return np.random.default_rng(0).normal(size=(X.size, points))


def pooled(signals):
    return smooth_adaptively(
        Curves.unsmoothed(signals.astype(np.float32), np.full(X.size, SIGMA), np.ones(X.size)),
        PROTOCOL,
        MASK,
    )


@pytest.mark.parametrize("echoes", [8, 3, 1])
def test_a_noise_level_that_varies_is_found_without_a_background(echoes):
    protocol = Protocol(
        [replace(series, echo_times=series.echo_times[:echoes]) for series in PROTOCOL.series]
    )
    sigma = SIGMA * (1 + X / 28)
    found = noise_map(two_tissues(protocol) + sigma[:, None] * noise(protocol.size), protocol, MASK)
    assert np.median(found / sigma) == pytest.approx(1, abs=0.03)
    assert np.percentile(np.abs(found / sigma - 1), 90) < 0.15


def test_a_few_wild_voxels_do_not_raise_the_noise_level():
    signals = two_tissues() + SIGMA * noise()
    signals[::97, ::2] *= 3
    signals[5] = np.nan
    assert np.median(noise_map(signals, PROTOCOL, MASK)) == pytest.approx(SIGMA, rel=0.02)


def test_pooling_lowers_noise_and_keeps_an_edge_and_each_voxels_brightness():
    brightness = np.random.default_rng(1).uniform(0.8, 1.5, (X.size, 1))
    clean = two_tissues() * brightness
    found = pooled(clean + SIGMA * noise())
    errors = np.sqrt(np.mean((found.signals - clean) ** 2, axis=1))
    assert np.median(found.count) > 100
    assert errors.mean() < SIGMA / 4
    assert errors[np.isin(X, (13, 14))].mean() < SIGMA / 4


@pytest.mark.parametrize("blur", [0, 0.7], ids=["independent", "interpolated"])
def test_the_stated_noise_of_a_pooled_curve_is_its_real_noise(blur):
    shared = ndimage.gaussian_filter(
        noise().reshape(*SHAPE, 39), (blur, blur, blur, 0), mode="wrap"
    )
    clean = two_tissues()
    found = pooled(clean + SIGMA * shared.reshape(-1, 39) / shared.std())
    shape_error = (
        found.signals - clean * ((found.signals * clean).sum(1) / (clean**2).sum(1))[:, None]
    )
    assert np.sqrt(np.mean((shape_error / found.sigma[:, None]) ** 2)) == pytest.approx(1, abs=0.2)


def test_a_voxel_with_no_data_spoils_no_neighbour():
    signals = two_tissues() + SIGMA * noise()
    signals[100, 7] = np.nan
    assert np.isnan(pooled(signals).signals).any(axis=1).nonzero()[0].tolist() == [100]


def test_pooling_stays_within_a_compartment():
    faint = two_tissues()[0] * (1 + 0.01 * (X[:, None] >= 14) * (np.arange(39) > 23))
    curves = Curves.unsmoothed(faint.astype(np.float32), np.full(X.size, SIGMA), np.ones(X.size))
    assert np.abs(smooth_adaptively(curves, PROTOCOL, MASK).signals / faint - 1).max() > 0.002
    assert (
        np.abs(smooth_adaptively(curves, PROTOCOL, MASK, 1, X >= 14).signals / faint - 1).max()
        < 1e-5
    )


@pytest.mark.parametrize("side", [1, 4, 14])
def test_how_many_voxels_a_pooled_mean_is_worth(side):
    pooling = pooled(two_tissues() + SIGMA * noise()).smoothing
    cube = np.flatnonzero(
        (np.abs(np.argwhere(MASK.data) - [6.1, 10.1, 9.1]) < side / 2).all(axis=1)
    )
    means = (pooling.weights(cube)[0] @ np.random.default_rng(2).normal(size=(X.size, 400))).mean(0)
    assert pooling.independent_count(cube) == pytest.approx(1 / means.var(), rel=0.2)


def test_less_noise_does_not_stop_the_extended_model_from_averaging_its_own_error():
    clean = two_tissues()
    rung = clean * (1 + 0.01 * (X % 2)[:, None] * np.array(PROTOCOL.echo_times) / 0.02)
    curves = Curves.unsmoothed(rung.astype("f4"), np.full(X.size, 1e-5), np.ones(X.size))
    paper, extended = (
        smooth_adaptively(curves, PROTOCOL, MASK, model=each) for each in ("paper", "extended")
    )
    assert np.median(extended.count) > 1.5 * np.median(paper.count)
    assert np.abs(extended.signals / clean - 1).max() < 0.015  # the edge is kept


def test_a_nucleus_that_holds_iron_is_not_averaged_with_its_rim():
    radius = np.linalg.norm(np.argwhere(MASK.data) - [21, 12, 10], axis=1)
    rate = np.interp(radius, [2.5, 4.5], [12, 0])[:, None]
    clean = two_tissues() * np.exp(-rate * PROTOCOL.echo_times)
    curves = Curves.unsmoothed(clean.astype("f4"), np.full(X.size, SIGMA), np.ones(X.size))
    found = smooth_adaptively(curves, PROTOCOL, MASK, model="extended").signals / clean
    lost = np.log(found[:, 7] / found[:, 0]) / np.ptp(PROTOCOL.echo_times)  # R2*, in 1/s
    assert lost[radius < 2.5].mean() < 1.2
