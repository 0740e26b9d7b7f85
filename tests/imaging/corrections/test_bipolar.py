import numpy as np
import pytest

from mcbts_bidsapp import Protocol, signal
from mcbts_bidsapp.imaging.corrections.bipolar import find_gain, find_phase
from mcbts_bidsapp.physics.published import BRAIN_REGIONS
from mcbts_bidsapp.studies.phantom.anatomy import FAT
from tests.imaging.corrections.living import MASK, X, Y, living

BRAIN = Protocol.preset("brain")
CLEAN = living(BRAIN_REGIONS["frontal_wm"].tissue, BRAIN)


def series_of(images, part, keep=slice(None)):
    return [
        (MASK.with_data(part(images[..., at][..., keep]).astype("f4")), series.echo_times[keep])
        for series, at in zip(BRAIN.series, BRAIN.slices, strict=True)
    ]


def bipolar(factor, first_is_reversed):
    """The pulsed series start at the baseline's fourth echo time, and may be read either way."""
    images = CLEAN.copy()
    for series, at in zip(BRAIN.series, BRAIN.slices, strict=True):
        first = 0 if series.pulse and first_is_reversed else 1
        images[..., at.start + first : at.stop : 2] *= factor[..., None]
    return images


@pytest.mark.parametrize("first_is_reversed", [False, True])
@pytest.mark.parametrize("ramp", [0.2, 1.0, 7.0])
def test_the_phase_is_removed_alike_from_every_series(ramp, first_is_reversed):
    true = 0.3 + ramp * Y + 0.3 * Y**2 + 0.1 * X
    series = series_of(bipolar(np.exp(1j * true), first_is_reversed), np.angle)
    found = find_phase(*series[1], MASK.data)
    assert found.size == pytest.approx(np.sqrt(np.mean(true**2)), rel=0.01)
    for (phases, times), (clean, _) in zip(series, series_of(CLEAN, np.angle), strict=True):
        found.remove_from_phase(phases, times)
        left = np.angle(np.exp(1j * (phases.data - clean.data - true[..., None] / 2)))
        assert np.abs(left).max() < 0.004


@pytest.mark.parametrize("first_is_reversed", [False, True])
@pytest.mark.parametrize("true", [0.98 + 0 * Y, 1 + 0.03 * Y])
def test_the_gain_is_removed_alike_from_every_series(true, first_is_reversed):
    series = series_of(bipolar(true, first_is_reversed), np.abs)
    found = find_gain(series[1:], MASK.data)
    for (images, times), (clean, _) in zip(series, series_of(CLEAN, np.abs), strict=True):
        found.remove_from_magnitudes(images, times)
        np.testing.assert_allclose(
            images.data / clean.data / np.sqrt(true)[..., None], 1, atol=2e-3
        )


def test_a_missing_echo_does_not_swap_odd_and_even():
    (phases, times), kept = (
        series_of(bipolar(np.exp(1j * Y), False), np.angle)[1],
        [0, 1, 2, 4, 5, 6],
    )
    found = find_phase(phases.with_data(phases.data[..., kept]), np.take(times, kept), MASK.data)
    np.testing.assert_allclose(found.image, Y, atol=0.01)


@pytest.mark.parametrize("echoes", [slice(None), slice(3), slice(0, None, 3), slice(1)])
def test_nothing_is_found_in_a_monopolar_scan_of_a_living_head(echoes):
    assert find_gain(series_of(CLEAN, np.abs, echoes), MASK.data) is None
    assert find_phase(*series_of(CLEAN, np.angle, echoes)[1], MASK.data) is None


def test_fat_that_is_opposed_at_every_other_echo_is_no_gain():
    opposed = np.concatenate([(-1) ** np.arange(len(each.echo_times)) for each in BRAIN.series])
    marbled = CLEAN * (1 + 0.02 * opposed * signal(FAT.tissue, BRAIN) / np.abs(CLEAN))
    assert find_gain(series_of(marbled, np.abs), MASK.data) is None
