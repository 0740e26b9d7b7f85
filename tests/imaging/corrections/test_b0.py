import numpy as np
import pytest

from mcbts_bidsapp import Protocol, signal
from mcbts_bidsapp.imaging.corrections.b0 import B0Field
from mcbts_bidsapp.imaging.volume import Volume
from mcbts_bidsapp.physics.published import BRAIN_REGIONS
from tests.imaging.corrections import living

PROTOCOL, PERIOD = Protocol.preset("brain"), 1 / 0.00275
MASK = Volume(np.asfortranarray(np.ones((30, 24, 16), bool)), np.eye(4))
X, Y, Z = np.argwhere(MASK.data).T


def field_of(frequency):
    return B0Field.of((frequency + PERIOD / 2) % PERIOD - PERIOD / 2, PERIOD, MASK)


def test_a_field_that_aliases_is_unwrapped_and_its_steep_part_flagged():
    frequency = 900 * np.exp(-(X**2 + Y**2 + Z**2) / 80) - 10.0
    steepness = (frequency + 10) * np.sqrt(X**2 + Y**2 + Z**2) / 40  # Hz per voxel
    found = field_of(frequency)
    np.testing.assert_allclose(found.frequency, frequency, atol=1e-6)
    assert found.is_steep(PROTOCOL)[steepness > 11].all()
    assert not found.is_steep(PROTOCOL)[(steepness < 6) & (frequency < 800)].any()


def test_an_edge_against_fat_is_no_gradient():
    assert not field_of(np.where(X > 10, -76.0, 0) + Y).is_steep(PROTOCOL).any()


@pytest.mark.parametrize("width", [0, 1])
def test_the_loss_in_a_slice_is_found_and_undone_and_none_is_invented(width):
    clean = signal(BRAIN_REGIONS["frontal_wm"].tissue, PROTOCOL)
    gradient = X / 3  # through the slices, in Hz per voxel
    across = np.linspace(-0.495, 0.495, 100) * width
    turns = gradient[:, None, None] * np.array(PROTOCOL.echo_times)[:, None] * across
    signals = clean * np.cos(2 * np.pi * turns).mean(axis=2)
    noisy = signals + np.random.default_rng(0).normal(0, 0.001, signals.shape)
    field = field_of(gradient * (Z - 8) + 0.2 * Y**2)
    widths = field.voxel_widths(noisy, PROTOCOL, MASK)
    assert widths == pytest.approx([0, 0, width], abs=0.1)
    np.testing.assert_allclose(signals / field.dephasing(widths, PROTOCOL) / clean, 1, atol=0.012)


@pytest.mark.parametrize("seed", range(6))
def test_no_loss_is_found_in_fourier_voxels_of_a_living_head(seed):
    b0 = 90 * np.exp(-3 * (living.X**2 + (living.Y - 1) ** 2 + (living.Z + 1) ** 2))  # by a sinus
    signals = living.magnitudes(
        living.living(BRAIN_REGIONS["frontal_wm"].tissue, PROTOCOL, seed, b0=b0)
    )
    field = B0Field.of(b0.ravel(), PERIOD, living.MASK)
    widths = field.voxel_widths(signals, PROTOCOL, living.MASK)
    assert np.percentile(field.dephasing(widths, PROTOCOL), 1) > 0.998


def test_less_myelin_where_the_field_is_steeper_is_no_loss():
    white, grey = (signal(BRAIN_REGIONS[name].tissue, PROTOCOL) for name in ("genu", "cortex"))
    share = 0.05 * (X[:, None] / X.max()) ** 2
    field = field_of(0.02 * X**2)
    assert not field.voxel_widths(white + share * (grey - white), PROTOCOL, MASK).any()
