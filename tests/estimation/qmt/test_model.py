import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcbts_bidsapp import Priors, Protocol, Pulse, Series, fit_three_pool, signal
from mcbts_bidsapp.estimation.qmt.model import signal_jacobian
from mcbts_bidsapp.estimation.qmt.posterior import limits
from mcbts_bidsapp.estimation.qmt.priors import coordinates_of, tissue_at
from mcbts_bidsapp.physics import parameters
from tests.physics.reference import CASES, protocol_of, tissue_of

pulses = st.builds(
    Pulse,
    st.sampled_from([-9000, 1200, 4000]),
    st.floats(0.002, 0.009),
    st.floats(1, 12),
    position=st.sampled_from(["AFTER", "BEFORE"]),
    gap=st.sampled_from([0, 0.001]),
)
series = st.builds(
    Series,
    st.floats(2, 90),
    st.sampled_from([0.045, 0.052, 0.1]),
    st.lists(st.floats(0.01, 0.034), min_size=1, max_size=9),
    st.none() | pulses,
    st.floats(1e-4, 2e-3),
)
protocols = st.builds(Protocol, st.lists(series, min_size=1, max_size=7))


def scattered(model, count, rng):
    strides = [parameters.FITTED[name].stride for name in parameters.coordinates_in(model)]
    coordinates = Priors.preset("brain").means(model) + rng.normal(
        0, strides, (count, len(strides))
    )
    return np.clip(coordinates, *limits(model) * 0.99)


def test_the_kernel_matches_the_independent_references():
    for case in (case for case in CASES if not case["tissue"]["dfF"]):
        jacobian = signal_jacobian(
            coordinates_of(tissue_of(case))[None], protocol_of(case), np.array([case["b1"]])
        )
        np.testing.assert_allclose(jacobian[0, :, 0], case["closed_form"], rtol=1e-6)


@pytest.mark.parametrize("model", ["paper", "extended"])
@settings(max_examples=25)
@given(protocols, st.integers(0, 1000))
def test_the_kernel_and_its_slopes_match_the_plain_signal_for_any_protocol(model, protocol, seed):
    rng, size, with_phase = np.random.default_rng(seed), protocol.size, model == "extended"
    coordinates, b1 = scattered(model, 9, rng), rng.uniform(0.4, 1.6, 9)
    found = signal_jacobian(coordinates, protocol, b1, model, with_phase)
    steps = 1e-4 * np.eye(coordinates.shape[1])
    ahead, at, behind = (
        signal(tissue_at(moved, model), protocol, b1[:, None], model=model, phase=True).mT
        for moved in (coordinates[:, None] + step for step in (steps, 0, -steps))
    )
    np.testing.assert_allclose(np.abs(found[:, :size, :1]), np.abs(at), rtol=1e-9)
    expected = (ahead - behind) / 2e-4 / at
    relative = found[:, :size] / found[:, :size, :1]
    np.testing.assert_allclose(relative, expected.real, atol=1e-6, rtol=1e-4)
    if with_phase:
        np.testing.assert_allclose(
            found[:, size:, 1:], expected.imag[..., 1:], atol=1e-6, rtol=1e-4
        )
        turned = at[..., 0] * np.exp(-1j * found[:, size:, 0])
        for each, points in zip(protocol.series, protocol.slices, strict=True):
            shift = b1[:, None] ** 2 * (each.pulse.bloch_siegert_phase if each.pulse else 0)
            assert np.abs(np.sin(np.angle(turned[:, points]) - shift)).max() < 1e-7


@pytest.mark.parametrize("model", ["paper", "extended"])
def test_the_kernel_holds_over_the_whole_range_of_the_fit_and_where_pools_are_alike(model):
    protocol, rng = Protocol.preset("knee"), np.random.default_rng(0)
    coordinates = rng.uniform(*limits(model), (500, limits(model).shape[1]))
    coordinates[:, 0] = 0
    coordinates[0, :11] = [0, np.log(0.5), 0, 0, 0, 0, -4, -4, -4, -3, -3]  # equal eigenvalues
    found = signal_jacobian(coordinates, protocol, np.ones(500), model)
    assert np.isfinite(found).all()
    expected = signal(tissue_at(coordinates, model), protocol, model=model)
    np.testing.assert_allclose(found[..., 0], expected, rtol=1e-7, atol=1e-14)


@pytest.mark.parametrize("model", ["paper", "extended"])
def test_nothing_depends_on_the_order_of_the_table(model, monkeypatch):
    protocol, rng = Protocol.preset("brain"), np.random.default_rng(0)
    tissue = tissue_at(scattered(model, 9, rng), model)
    signals = signal(tissue, protocol, model=model, phase=model == "extended")
    usual = fit_three_pool(signals, protocol, 0.001, model=model)
    monkeypatch.setattr(parameters, "TABLE", dict(reversed(parameters.TABLE.items())))
    parameters.coordinates_in.cache_clear()
    try:
        assert parameters.coordinates_in(model)[-1] == "m0"
        turned = fit_three_pool(signals, protocol, 0.001, model=model)
    finally:
        parameters.coordinates_in.cache_clear()
    for name in usual.values:
        np.testing.assert_allclose(turned.values[name], usual.values[name], rtol=1e-6, atol=1e-9)
        np.testing.assert_allclose(turned.sd[name], usual.sd[name], rtol=1e-5, atol=1e-9)
