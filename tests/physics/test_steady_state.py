from dataclasses import replace

import numpy as np
import pytest

from mcbts_bidsapp import Protocol, Pulse, Series, signal
from mcbts_bidsapp.physics.lineshape import SUPER_LORENTZIAN
from mcbts_bidsapp.physics.published import BRAIN_REGIONS, KNEE_REGIONS
from tests.physics.reference import CASES, protocol_of, tissue_of

WHITE_MATTER = BRAIN_REGIONS["frontal_wm"].tissue


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_matches_an_independent_implementation(case):
    protocol = protocol_of(case)
    magnitudes = signal(tissue_of(case), protocol, case["b1"])
    np.testing.assert_allclose(magnitudes, case["closed_form"], rtol=1e-6)
    phase = protocol.series[-1].pulse.bloch_siegert_phase * case["b1"] ** 2
    assert phase == pytest.approx(case["bloch_siegert_phase"], rel=1e-6)


@pytest.mark.parametrize(("name", "case"), [("simulation", 0), ("brain", 1), ("knee", 3)])
def test_presets_are_the_papers(name, case):
    magnitudes = signal(tissue_of(CASES[case]), Protocol.preset(name), CASES[case]["b1"])
    np.testing.assert_allclose(magnitudes, CASES[case]["closed_form"], rtol=1e-6)


def test_one_pool_follows_the_ernst_equation():
    water = replace(
        WHITE_MATTER,
        f_fast=0,
        f_restricted=0,
        k_fast_restricted=0,
        k_slow_restricted=0,
        k_slow_fast=0,
    )
    flip, recovery = np.radians(0.9 * 20), np.exp(-0.03 / water.t1_slow)
    ernst = np.sin(flip) * (1 - recovery) / (1 - np.cos(flip) * recovery)
    magnitude = signal(water, Protocol([Series(20, 0.03, [0.005])]), b1=0.9)
    assert magnitude == pytest.approx([ernst * np.exp(-0.005 / water.t2star_slow)])


def test_arrays_of_tissue_and_b1_broadcast():
    protocol, t1, b1 = Protocol.preset("knee"), np.array([0.8, 1.5]), np.array([[0.7], [1.2]])
    together = signal(replace(WHITE_MATTER, t1_slow=t1), protocol, b1)
    alone = signal(replace(WHITE_MATTER, t1_slow=1.5), protocol, 0.7)
    assert together.shape == (2, 2, 39)
    np.testing.assert_allclose(together[0, 1], alone, rtol=1e-12)


@pytest.mark.parametrize(("offset", "expected"), [(1000, 13.96061), (-4000, 6.63313), (0, 14)])
def test_super_lorentzian(offset, expected):
    assert SUPER_LORENTZIAN.absorption(offset) * 1e6 == pytest.approx(expected, abs=1e-5)


def test_published_fractions_sum_to_one():
    for region in (BRAIN_REGIONS | KNEE_REGIONS).values():
        assert region.tissue.f_slow == pytest.approx(region.mean["f_slow"], abs=0.0011)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Series(10, 0.04, [0.005], Pulse(4000, 0.008, 5.93)), "end of the pulse"),
        (lambda: Series(10, 0.04, [5.0]), "repetition time"),
        (lambda: Pulse(0, 0.008, 5.93), "offset"),
        (lambda: Protocol.preset("liver"), "brain, brain-fast, knee"),
        (lambda: replace(WHITE_MATTER, f_fast=9.5), "fractions"),
        (lambda: replace(WHITE_MATTER, t1_slow=0), "t1_slow"),
    ],
)
def test_impossible_values_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
