from dataclasses import replace

import numpy as np
import pytest

from mcbts_bidsapp import Protocol, signal
from mcbts_bidsapp.imaging.corrections.fat import noise_beside_fat, without_fat
from mcbts_bidsapp.imaging.noise import noise_map
from mcbts_bidsapp.imaging.volume import Volume
from mcbts_bidsapp.physics.published import KNEE_REGIONS
from mcbts_bidsapp.studies.phantom.anatomy import FAT
from tests.imaging.corrections import living

KNEE, SIGMA, COUNT = Protocol.preset("knee"), 0.0005, 4000
CARTILAGE = KNEE_REGIONS["patella"].tissue
MASK = Volume(np.ones((20, 20, 10), bool), np.diag([3.0, 3, 3, 1]))
PEAKS = {3.8: 0.09, 3.4: 0.7, 2.6: 0.13, 1.9: 0.03, -0.6: 0.05}  # ppm below water, and their shares


def scanned(fat, protocol=KNEE, tesla=3.0):
    times = np.array(protocol.echo_times)
    oscillation = sum(
        each * np.exp(2j * np.pi * 42.58 * tesla * at * times) for at, each in PEAKS.items()
    )
    clean = signal(CARTILAGE, protocol) + np.outer(fat, signal(FAT.tissue, protocol) * oscillation)
    return np.abs(clean + np.random.default_rng(0).normal(0, SIGMA, (*clean.shape, 2)) @ [1, 1j])


@pytest.mark.parametrize("tesla", [1.5, 3.0])
def test_ringing_of_either_sign_goes_and_is_not_taken_for_noise(tesla):
    signals = scanned(np.linspace(-0.04, 0.04, COUNT), tesla=tesla)
    before, after = (
        np.std(each - signal(CARTILAGE, KNEE)) / SIGMA
        for each in (signals, without_fat(signals, KNEE, MASK)[0])
    )
    assert after**2 - 1 < (before**2 - 1) / 2
    assert np.median(noise_map(signals, KNEE, MASK)) > 2 * SIGMA
    assert noise_beside_fat(signals, KNEE, MASK, MASK) == pytest.approx(SIGMA, rel=0.1)


def test_water_keeps_its_decay_and_much_fat_its_oscillation():
    signals = scanned(np.r_[0, 0.3, 0, np.linspace(-0.04, 0.04, COUNT - 3)])
    signals[0], signals[2, 3] = signal(CARTILAGE, KNEE), np.nan
    found, _ = without_fat(signals, KNEE, MASK)
    assert found[0] == pytest.approx(signals[0], abs=SIGMA / 10)
    np.testing.assert_array_equal(found[1:3], signals[1:3])
    assert np.isfinite(found[3:]).all()


@pytest.mark.parametrize(("echoes", "count"), [(8, COUNT), (8, 60), (2, COUNT)])
def test_nothing_is_removed_without_fat(echoes, count):
    protocol = Protocol([replace(one, echo_times=one.echo_times[:echoes]) for one in KNEE.series])
    signals = scanned(np.zeros(count), protocol)
    found, patterns = without_fat(
        signals, protocol, Volume(np.ones((count, 1, 1), bool), np.eye(4))
    )
    assert np.array_equal(found, signals)
    assert patterns == 0


def test_nothing_is_removed_for_ghosts_and_one_artery():
    signals = living.magnitudes(living.living(CARTILAGE, KNEE, noise=SIGMA))
    artery = np.flatnonzero((living.X > 0.6) & (living.Y > 0.6) & (living.Z > 0.6))
    flow = np.random.default_rng(0).normal(size=(len(artery), 1)) * (-1) ** np.arange(KNEE.size)
    signals[artery] += 5 * SIGMA * flow
    assert without_fat(signals, KNEE, living.MASK)[1] == 0
