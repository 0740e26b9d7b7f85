"""The field of each TR, from projections that are made up here."""

import numpy as np
import pytest

from mcbts_bidsapp.acquisition.raw.navigator import FieldChanges

X, TIMES, ECHO_TIME = np.linspace(-0.5, 0.5, 48)[:, None], 0.04 * np.arange(600), 0.03
HEAD = np.abs(X[:, 0]) < 0.4
RANDOM = np.random.default_rng(1)


def measured(field, snr):
    rng = np.random.default_rng(0)
    coils = HEAD[:, None] * np.exp(-((X - [-0.3, 0, 0.3]) ** 2) / 0.1 + 9j * X)
    signal = snr * coils[:, None] * np.exp(2j * np.pi * ECHO_TIME * field)[..., None]
    noise = rng.normal(size=(*signal.shape, 2)).view(complex)[..., 0]
    return FieldChanges.measure((signal + noise).astype(np.complex64), ECHO_TIME)


@pytest.mark.parametrize(
    "field",
    [
        np.sin(1.6 * TIMES) * np.exp(-2 * X),
        RANDOM.normal(size=600) + RANDOM.normal(size=600) * X,  # no TR is like the one before
        3 * TIMES + 0 * X,  # a drift that wraps the phase twice
    ],
)
def test_the_field_is_found_along_the_readout(field):
    error = measured(field, 300).field - (field - field.mean(axis=1, keepdims=True))
    assert error[HEAD].std() < 0.02


def test_a_still_head_gains_little_noise():
    least_squares = 1 / (30 * 2 * np.pi * ECHO_TIME) * np.sqrt(6 / HEAD.sum())
    assert measured(0 * X * TIMES, 30).field[HEAD].std() < least_squares / 3


def test_the_trace_is_in_hertz_and_hertz_a_metre():
    wave = np.sin(2 * np.pi * TIMES / 4)
    field, gradient = measured(wave * (0.5 + X), 1000).trace(voxel_size=0.2 / 47)
    np.testing.assert_allclose(field, 0.5 * wave, atol=0.01)
    np.testing.assert_allclose(gradient, 5 * wave, atol=0.1)
