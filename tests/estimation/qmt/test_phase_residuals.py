from dataclasses import replace

import numpy as np
import pytest

from mcbts_bidsapp import Priors, Protocol, fit_three_pool, signal
from mcbts_bidsapp.estimation.phase import split_phase
from mcbts_bidsapp.estimation.qmt.phase_residuals import (
    _residual_per_hertz,
    correct_phase_residuals,
)
from mcbts_bidsapp.estimation.spatial import Lattice
from mcbts_bidsapp.imaging.smoothing import MaskedSmoother
from mcbts_bidsapp.imaging.volume import Volume
from mcbts_bidsapp.physics.published import BRAIN_REGIONS
from tests.estimation import breathing

PROTOCOL, SIGMA = Protocol.preset("brain"), 1e-4
TIMES = np.array(PROTOCOL.echo_times)
MASK = Volume(np.ones((20, 20, 10), bool), np.diag([5.0, 5, 5, 1]))
PLACES = (np.argwhere(MASK.data) - [9.5, 9.5, 4.5]) / 10
IS_WHITE = (np.argwhere(MASK.data) // 2).sum(axis=1) % 2 == 1
PER_HERTZ = _residual_per_hertz(PROTOCOL, Priors.preset("brain"))


def smooth_errors(size):
    terms = np.column_stack([np.ones(len(PLACES)), PLACES, PLACES**2])
    return terms @ np.random.default_rng(0).normal(0, size / 1.4, (7, 39))


def cleaned(errors, sign=1, shifts=(2, 12), fractions=(0.125, 0.07)):
    grey, white = (
        signal(replace(BRAIN_REGIONS[name].tissue, fast_shift=shift), PROTOCOL, phase=True)
        for name, shift in zip(("cortex", "frontal_wm"), shifts, strict=True)
    )
    signals = np.where(IS_WHITE[:, None], white, grey)
    signals += np.random.default_rng(1).normal(0, SIGMA, (*signals.shape, 2)) @ [1, 1j]
    phases = np.angle(signals * np.exp(1j * (errors + 900 * PLACES[:, :1] * TIMES))) * sign
    trains = zip(PROTOCOL.series, PROTOCOL.slices, strict=True)
    residuals = np.hstack([split_phase(phases[:, at], each.echo_times)[1] for each, at in trains])
    fraction, smooth = np.where(IS_WHITE, *fractions), MaskedSmoother(MASK, MASK).fit_columns
    snr, priors = np.abs(signals) / SIGMA, Priors.preset("brain")
    return snr, correct_phase_residuals(
        residuals, snr, fraction, PROTOCOL, priors, 1, smooth, Lattice.of(MASK.data).parts
    )


def mean_shift(found, where):
    return found.residuals[where].mean(axis=0) @ PER_HERTZ / (PER_HERTZ @ PER_HERTZ)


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


def test_where_errors_hide_the_shift_of_grey_matter_it_is_taken_to_be_2_hz():
    found = cleaned(smooth_errors(0.03)[0], shifts=(4, 12))[1]
    assert mean_shift(found, ~IS_WHITE) == pytest.approx(2.1, abs=0.3)


def test_a_sample_of_one_tissue_gets_the_priors_shift_and_one_of_fluid_none():
    found = cleaned(smooth_errors(0.03)[0], fractions=(0.11, 0.1))[1]
    assert mean_shift(found, slice(None)) == pytest.approx(7, abs=0.3)
    assert "too little tissue" in cleaned(0, fractions=(0.02, 0.01))[1]


def test_fat_is_no_part_of_the_reference():
    is_fat = ~IS_WHITE & (np.arange(len(PLACES)) % 7 == 0)
    usual, found = (cleaned(size * is_fat[:, None] * (-1) ** np.arange(39))[1] for size in (0, 0.3))
    assert np.abs(found.residuals - usual.residuals)[IS_WHITE].max() < 0.002


def test_only_errors_that_both_tissues_show_are_removed():
    assert cleaned(smooth_errors(0.01))[1].share > 0.9
    assert cleaned(smooth_errors(0.003) * ~IS_WHITE[:, None])[1].share < 0.2


@pytest.mark.parametrize(("swing", "believed"), [(0, 6), (8, 2.1)])
def test_a_shift_in_grey_matter_is_believed_only_if_the_parts_of_the_head_agree(swing, believed):
    found = cleaned((4 + swing * PLACES[:, :1]) * PER_HERTZ)[1]
    assert mean_shift(found, ~IS_WHITE) == pytest.approx(believed, abs=0.9)


@pytest.mark.parametrize("hertz", [0, 1.5])
def test_a_living_head_with_no_errors_of_phase_keeps_its_shift(hertz):
    signals = breathing.breathed(breathing.still(), hertz, np.random.default_rng(0))
    protocol, priors, pure = breathing.PROTOCOL, Priors.preset("brain"), breathing.IS_WHITE
    trains = zip(protocol.series, protocol.slices, strict=True)
    residuals = np.hstack(
        [split_phase(np.angle(signals[:, at]), s.echo_times)[1] for s, at in trains]
    )
    snr, fraction = (
        np.abs(signals) / breathing.SIGMA,
        np.where(pure, 0.125, 0.07 - breathing.FLUID / 10),
    )
    found = correct_phase_residuals(
        *(residuals, snr, fraction, protocol, priors, 1, breathing.SMOOTH.fit_columns),
        *(breathing.LATTICE.parts, np.full(7, hertz)),
    )
    before, after = (
        fit_three_pool(
            (snr * np.exp(1j * each))[pure][::8], protocol, 1, model="extended", ghosts=hertz
        ).values["fast_shift"]
        for each in (residuals, found.residuals)
    )
    assert np.median(np.abs(after - 10)) < np.median(np.abs(before - 10)) + 0.3


def test_rough_errors_are_a_reason_to_do_without_phase():
    assert "not smooth" in cleaned(np.random.default_rng(0).normal(0, 0.01, (len(PLACES), 39)))[1]
