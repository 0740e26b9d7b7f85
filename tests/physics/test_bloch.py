from dataclasses import replace

import numpy as np
import pytest

from mcbts_bidsapp import Protocol, Pulse
from mcbts_bidsapp.physics.bloch import Simulator, fermi_envelope
from mcbts_bidsapp.physics.published import SIMULATED_TISSUE
from tests.physics.reference import CASES, protocol_of, tissue_of


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_matches_an_independent_simulation(case):
    magnitudes = Simulator(tissue_of(case), case["b1"]).signal(protocol_of(case))
    np.testing.assert_allclose(magnitudes, case["bloch"], rtol=1e-5)


@pytest.mark.parametrize("b1", [0.7, 1.0, 1.2])
def test_the_bloch_siegert_phase_comes_out_of_the_integration(b1):
    series, simulator = Protocol.preset("brain").paired_series, Simulator(SIMULATED_TISSUE, b1)
    plus, minus = (
        simulator.steady_state(each).transverse.sum(axis=1)
        for each in (series, series.at_opposite_offset())
    )
    np.testing.assert_allclose(np.angle(plus / minus) / 2, 0.40054 * b1**2, rtol=0.01)


def test_a_pulse_near_resonance_departs_from_the_first_order_phase():
    series = replace(Protocol.preset("brain").paired_series, pulse=Pulse(900, 0.008, 5.93, 7.3))
    simulator = Simulator(SIMULATED_TISSUE)
    pulsed, plain = (
        simulator.steady_state(each).transverse[0, 1]
        for each in (series, replace(series, pulse=None))
    )
    assert not series.pulse.meets_bts_condition
    assert abs(np.angle(pulsed / plain) / series.pulse.bloch_siegert_phase - 1) > 0.015


def test_the_fermi_pulse_has_the_stated_peak_and_rms():
    field = fermi_envelope(Pulse(4000, 0.008, 5.93, 7.3))(np.linspace(0, 0.008, 20_001))
    assert field.max() == pytest.approx(7.3, rel=1e-3)
    assert np.sqrt(np.mean(field**2)) == pytest.approx(5.93, rel=1e-3)
    assert field[0] == pytest.approx(0.073, rel=1e-2)
