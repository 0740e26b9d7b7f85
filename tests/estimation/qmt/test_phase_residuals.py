from dataclasses import replace

import numpy as np
import pytest

from mcbts_bidsapp import Priors, Protocol, fit_three_pool, signal
from mcbts_bidsapp.estimation.phase import split_phase
from mcbts_bidsapp.estimation.qmt.phase_residuals import correct_phase_residuals
from mcbts_bidsapp.imaging.smoothing import MaskedSmoother
from mcbts_bidsapp.imaging.volume import Volume
from mcbts_bidsapp.physics.published import BRAIN_REGIONS

PROTOCOL, SIGMA = Protocol.preset("brain"), 1e-4
TIMES = np.array(PROTOCOL.echo_times)
MASK = Volume(np.ones((20, 20, 10), bool), np.diag([5.0, 5, 5, 1]))
PLACES = (np.argwhere(MASK.data) - [9.5, 9.5, 4.5]) / 10
IS_WHITE = (np.argwhere(MASK.data) // 2).sum(axis=1) % 2 == 1


def smooth_errors(size):
    terms = np.column_stack([np.ones(len(PLACES)), PLACES, PLACES**2])
    return terms @ np.random.default_rng(0).normal(0, size / 1.4, (7, 39))


def cleaned(errors, sign=1, shifts=(2, 12)):
    grey, white = (
        signal(replace(BRAIN_REGIONS[name].tissue, fast_shift=shift), PROTOCOL, phase=True)
        for name, shift in zip(("cortex", "frontal_wm"), shifts, strict=True)
    )
    signals = np.where(IS_WHITE[:, None], white, grey)
    signals += np.random.default_rng(1).normal(0, SIGMA, (*signals.shape, 2)) @ [1, 1j]
    phases = np.angle(signals * np.exp(1j * (errors + 900 * PLACES[:, :1] * TIMES))) * sign
    trains = zip(PROTOCOL.series, PROTOCOL.slices, strict=True)
    residuals = np.hstack([split_phase(phases[:, at], each.echo_times)[1] for each, at in trains])
    fraction, smooth = np.where(IS_WHITE, 0.125, 0.07), MaskedSmoother(MASK, MASK).fit_columns
    snr, priors = np.abs(signals) / SIGMA, Priors.preset("brain")
    return snr, correct_phase_residuals(residuals, snr, fraction, PROTOCOL, priors, 1, smooth)


def white_matter_shift(snr, residuals):
    signals = (snr * np.exp(1j * residuals))[IS_WHITE][::5]
    return fit_three_pool(signals, PROTOCOL, 1.0, model="extended").values["fast_shift"]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "errors",
    [0, smooth_errors(0.01), 0.01 * (-1) ** np.arange(39) * PLACES[:, :1], 100 * TIMES**2],
    ids=["none", "each image its own", "bipolar", "eddy currents"],
)
def test_smooth_errors_are_removed_and_the_sign_is_found(errors, sign):
    snr, found = cleaned(errors, sign)
    assert found.sign == sign
    assert np.median(np.abs(white_matter_shift(snr, found.residuals) - 12)) < 1.5


def test_the_size_of_the_errors_is_told():
    assert cleaned(0)[1].error < 0.001
    assert cleaned(smooth_errors(0.01))[1].error == pytest.approx(0.008, rel=0.3)


def test_a_shift_in_grey_matter_is_believed_where_there_are_no_errors():
    snr, found = cleaned(0, shifts=(10, 10))
    assert np.median(white_matter_shift(snr, found.residuals)) == pytest.approx(10, abs=1.5)


def test_rough_errors_are_a_reason_to_do_without_phase():
    assert "not smooth" in cleaned(np.random.default_rng(0).normal(0, 0.01, (len(PLACES), 39)))[1]
