import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from mcbts_bidsapp import Priors, Protocol, Pulse, Series, signal
from mcbts_bidsapp.estimation.model import signal_slopes
from mcbts_bidsapp.estimation.posterior import HIGHEST, LOWEST
from mcbts_bidsapp.estimation.priors import coordinates_of, tissue_at
from tests.physics.reference import CASES, protocol_of, tissue_of

pulses = st.builds(
    Pulse, st.sampled_from([-9000, 2500, 4000]), st.floats(0.002, 0.009), st.floats(1, 12)
)
series = st.builds(
    Series,
    st.floats(2, 90),
    st.sampled_from([0.035, 0.042, 0.1]),
    st.lists(st.floats(0.01, 0.034), min_size=1, max_size=9),
    st.none() | pulses,
    st.floats(1e-4, 2e-3),
)
protocols = st.builds(Protocol, st.lists(series, min_size=1, max_size=7))


def test_the_kernel_matches_the_independent_references():
    for case in (case for case in CASES if not case["tissue"]["dfF"]):
        slopes = signal_slopes(
            coordinates_of(tissue_of(case))[None], protocol_of(case), np.array([case["b1"]])
        )
        np.testing.assert_allclose(slopes[0, :, 0], case["closed_form"], rtol=1e-6)


@settings(max_examples=40)
@given(protocols, st.integers(0, 1000))
def test_the_kernel_and_its_slopes_match_the_plain_signal_for_any_protocol(protocol, seed):
    rng = np.random.default_rng(seed)
    coordinates = Priors.preset("brain").mean + rng.normal(size=(11, 11))
    b1 = rng.uniform(0.4, 1.6, 11)
    found = signal_slopes(coordinates, protocol, b1)
    np.testing.assert_allclose(
        np.abs(found[..., 0]), signal(tissue_at(coordinates), protocol, b1), rtol=1e-9
    )
    ahead, behind = (
        signal(tissue_at(coordinates[:, None] + step * np.eye(11)), protocol, b1[:, None])
        for step in (1e-4, -1e-4)
    )
    expected = (ahead - behind).mT / 2e-4 * np.sign(found[..., :1])
    np.testing.assert_allclose(
        found / found[..., :1], expected / found[..., :1], atol=1e-6, rtol=1e-5
    )


def test_the_kernel_holds_over_the_whole_range_of_the_fit_and_where_pools_are_alike():
    protocol, rng = Protocol.preset("knee"), np.random.default_rng(0)
    coordinates = rng.uniform(LOWEST, HIGHEST, (500, 11))
    coordinates[:, 0] = 0
    coordinates[0] = [0, np.log(0.5), 0, 0, 0, 0, -4, -4, -4, -3, -3]  # equal eigenvalues
    found = signal_slopes(coordinates, protocol, np.ones(500))
    assert np.isfinite(found).all()
    np.testing.assert_allclose(
        found[..., 0], signal(tissue_at(coordinates), protocol), rtol=1e-7, atol=1e-14
    )
