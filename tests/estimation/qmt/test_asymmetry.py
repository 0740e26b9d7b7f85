from dataclasses import replace

import numpy as np
import pytest

from mcbts_bidsapp import Priors, Protocol, fit_three_pool, signal
from mcbts_bidsapp.estimation.qmt import asymmetry
from mcbts_bidsapp.estimation.qmt.asymmetry import asymmetries, symmetric_factors
from mcbts_bidsapp.estimation.qmt.priors import tissue_at
from mcbts_bidsapp.physics.bloch import Simulator, Surroundings
from mcbts_bidsapp.physics.published import BRAIN_REGIONS
from mcbts_bidsapp.studies.phantom.anatomy import FLUID
from tests.estimation import breathing

BRAIN = Protocol.preset("brain")
PROTOCOL = Protocol((*BRAIN.series, BRAIN.paired_series.at_opposite_offset()))
TYPICAL = tissue_at(Priors.preset("brain").mean)


def head(centre, gain, most_fluid=0.8):
    """The first voxel is pure white matter, without noise."""
    surroundings, rng = Surroundings(line_centre=centre), np.random.default_rng(0)
    white, fluid = (
        Simulator(tissue, surroundings=surroundings, step=1e-5).signal(PROTOCOL)
        for tissue in (BRAIN_REGIONS["frontal_wm"].tissue, FLUID.tissue)
    )
    share = rng.uniform(-1, most_fluid, (20_000, 1)).clip(0)
    signals = (1 - share) * white + share * fluid + rng.normal(0, 0.001, (20_000, 44))
    signals[0] = white
    signals[:, 39:] *= gain
    return signals.astype(np.float32)


def corrected(signals):
    factors, centre, _ = symmetric_factors(
        signals, PROTOCOL, 6, TYPICAL, np.arange(len(signals)) % 8
    )
    fit = fit_three_pool(signals[0] * factors[0], PROTOCOL, 3e-4, model="extended")
    return fit.values["f_restricted"][0], centre


@pytest.mark.parametrize(("centre", "gain"), [(-300, 1), (0, 1.03), (-300, 1.03)])
def test_an_off_centre_line_is_told_from_a_gain_and_corrected_for(centre, gain):
    fraction, found = corrected(head(centre, gain))
    assert found == pytest.approx(centre, abs=60)
    assert fraction == pytest.approx(corrected(head(0, 1))[0], rel=0.01)


@pytest.mark.parametrize(("flips", "found"), [((7, 20), -300), ((20, 50), 0)])
def test_baselines_on_either_side_stand_in_for_one_at_the_pairs_flip_angle(flips, found):
    baselines = (replace(BRAIN.series[0], flip_angle=flip) for flip in flips)
    protocol = Protocol((*baselines, *(replace(PROTOCOL.series[n], flip_angle=12) for n in (4, 6))))
    tissue = replace(BRAIN_REGIONS["frontal_wm"].tissue, f_csf=np.linspace(-1, 1, 1600).clip(0))
    signals = signal(tissue, protocol.with_offsets_raised(300), model="extended")
    centre = symmetric_factors(signals, protocol, 3, TYPICAL, np.arange(1600) % 8)[1]
    assert centre == pytest.approx(found, abs=60)


def test_what_grows_with_echo_time_counts_for_a_third(monkeypatch):
    monkeypatch.setattr(asymmetry, "_CLEAR", 0)
    signals, times = head(0, 1), np.array(PROTOCOL.echo_times)[39:]
    is_tissue = (signals[:, :24].sum(axis=1) > 0.9 * signals[0, :24].sum())[:, None]
    centres, unchanged = [], corrected(signals)[1]
    for growth in (times / times.mean(), 1):
        changed = np.hstack([signals[:, :39], signals[:, 39:] * (1 + 0.02 * is_tissue * growth)])
        centres.append(corrected(changed)[1] - unchanged)
    assert centres[0] / centres[1] == pytest.approx(1 / 3, abs=0.1)


def test_one_tissue_alone_cannot_tell_them_apart():
    assert corrected(head(0, 1.03, most_fluid=0))[1] == 0


def test_the_negative_offset_is_the_darker_where_the_line_lies_below_water():
    assert -0.03 < asymmetries(head(-300, 1), PROTOCOL, 6)[0] < -0.015
    assert asymmetries(head(0, 1)[:, :39], BRAIN, 6) is None


def centre_of(true, hertz, seed):
    signals = breathing.breathed(breathing.still(true), hertz, np.random.default_rng(seed))
    return symmetric_factors(np.abs(signals), PROTOCOL, 6, TYPICAL, breathing.LATTICE.parts)[1:]


def test_ghosts_fake_no_centre_and_their_error_is_told(monkeypatch):
    assert centre_of(-300.0, 0, 0) == pytest.approx((-300, 5), abs=40)
    centres, errors = np.transpose([centre_of(0.0, 1.5, seed) for seed in range(8)])
    monkeypatch.setattr(asymmetry, "_CLEAR", 0)
    unshrunk = np.array([centre_of(0.0, 1.5, seed)[0] for seed in range(8)])
    assert np.median(np.abs(centres)) < 15 < 50 < np.median(np.abs(unshrunk))
    assert np.all(np.abs(centres) < 3 * errors)
