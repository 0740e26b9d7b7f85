from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.linalg import expm

from benchmarks import plain
from benchmarks.voxels import PROTOCOL, SIGMA, brain_voxels, uniform_voxels
from mcbts_bidsapp import Prior, Priors, Protocol, Series, fit_three_pool, signal
from mcbts_bidsapp.estimation.qmt.priors import tissue_at
from mcbts_bidsapp.estimation.qmt.status import FAILED, Status
from mcbts_bidsapp.physics.published import BRAIN_REGIONS
from mcbts_bidsapp.physics.tissue import PARAMETERS
from mcbts_bidsapp.studies.phantom.anatomy import FAT, FLUID
from mcbts_bidsapp.studies.simulation import with_noise

WHITE_MATTER = BRAIN_REGIONS["frontal_wm"].tissue
BRAIN = Priors.preset("brain")


@pytest.mark.parametrize("gain", [0.0, 0.015])
def test_finds_the_mode_and_the_uncertainty_that_scipy_finds(gain):
    signals, b1 = brain_voxels(25, seed=3)
    fit = fit_three_pool(signals, PROTOCOL, SIGMA, b1, series_gain=gain)
    for voxel, row in enumerate(signals):
        mode, cost, covariance = plain.fit_voxel(row, PROTOCOL, SIGMA, b1[voxel], BRAIN, gain)
        assert fit.cost[voxel] == pytest.approx(cost, abs=0.01)
        ahead, behind = (tissue_at(mode + step * np.eye(11)) for step in (1e-5, -1e-5))
        for name in PARAMETERS:
            slope = (getattr(ahead, name) - getattr(behind, name)) / 2e-5
            sd = np.sqrt(slope @ covariance @ slope)
            assert fit.values[name][voxel] == pytest.approx(
                getattr(tissue_at(mode), name), abs=0.05 * sd
            )
            assert fit.sd[name][voxel] == pytest.approx(sd, rel=0.03)


UNEVEN = Protocol(
    [
        Series(5, 0.030, [0.002, 0.0035, 0.009, 0.02]),
        Series(30, 0.050, [0.002, 0.006, 0.031]),
        Series(60, 0.045, [0.004, 0.011, 0.012, 0.04]),
        Series(12, 0.060, [0.010, 0.025], PROTOCOL.series[-1].pulse),
    ]
)


@pytest.mark.parametrize(
    ("protocol", "priors"),
    [(PROTOCOL, "brain"), (Protocol.preset("knee"), "cartilage"), (UNEVEN, "brain")],
)
def test_intervals_cover_tissue_that_varies_as_the_priors_say(protocol, priors):
    rng, stated = np.random.default_rng(1), Priors.preset(priors)
    truth = tissue_at(stated.mean + rng.normal(size=(1500, 11)) * np.minimum(stated.sd, 0.5))
    b1 = rng.uniform(0.7, 1.2, 1500)
    clean = signal(truth, protocol, b1)
    for points in protocol.slices:
        clean[:, points] *= rng.normal(1, 0.015, (1500, 1))
    noisy = with_noise(clean, 0.0009, rng)
    exact = {
        key: Prior(each.centre, min(each.width, 0.5)) for key, each in stated.of("paper").items()
    }
    fit, matched = (
        fit_three_pool(noisy, protocol, 0.0009, b1, priors)
        for priors in (stated, Priors("as the tissue scatters", exact))
    )
    assert np.mean(fit.status == Status.GOOD) > 0.99
    for name in PARAMETERS:
        scores, matched_scores = (
            np.abs(each.values[name] - getattr(truth, name)) / each.sd[name]
            for each in (fit, matched)
        )
        assert np.mean(scores < 1.96) > 0.9, name
        assert np.mean(matched_scores < 1) == pytest.approx(0.68, abs=0.07), name  # nor too wide


def test_only_five_parameters_are_data_and_no_rate_looks_measured():
    share = fit_three_pool(signal(WHITE_MATTER, PROTOCOL), PROTOCOL, 0.0009).data_share
    # From an independent implementation.
    expected = {"m0": 1, "f_restricted": 0.996, "t2star_slow": 0.95, "t1_slow": 0.92, "mwf": 0.68}
    expected |= {"t1_restricted": 0.06, "t2star_fast": 0.05, "t1_fast": 0.02}
    expected |= {"k_slow_restricted": 0.02, "k_slow_fast": 0.03, "k_fast_restricted": 0}
    assert {name: share[name][0] for name in expected} == pytest.approx(expected, abs=0.025)


def test_the_series_gain_absorbs_a_mis_scaled_series():
    signals = np.tile(signal(WHITE_MATTER, PROTOCOL), (2, 1))
    signals[1, PROTOCOL.slices[1]] *= 1.01
    exact, allowed = (
        fit_three_pool(signals, PROTOCOL, 0.0009, series_gain=gain).values["mwf"]
        for gain in (0, 0.015)
    )
    assert abs(exact[1] / exact[0] - 1) > 0.2
    assert abs(allowed[1] / allowed[0] - 1) < 0.03


def test_the_rician_floor_does_not_lengthen_t2star():
    tissue, sigma = replace(WHITE_MATTER, t2star_slow=0.015), 0.006
    noisy = with_noise(
        np.tile(signal(tissue, PROTOCOL), (4000, 1)), sigma, np.random.default_rng(0)
    )
    priors = BRAIN.replace(t2star_slow=Prior(0.015, 0.7))
    allowed, ignored = (
        np.median(
            fit_three_pool(noisy, PROTOCOL, sigma, priors=priors, noise_floor=floor).values[
                "t2star_slow"
            ]
        )
        for floor in (None, 0)
    )
    assert allowed == pytest.approx(0.015, rel=0.01)
    assert ignored != pytest.approx(0.015, rel=0.01)


@pytest.mark.parametrize(("preset", "echo_time"), [("brain", 0.0115), ("knee", 0.012)])
def test_step_two_recovers_a_two_pool_tissue_simulated_by_iteration(preset, echo_time):
    protocol, fraction, rate, t1, t2star = Protocol.preset(preset), 0.14, 23.0, 0.95, 0.04
    magnitudes = []
    for series in protocol.series:
        flip, duration = np.radians(series.flip_angle), 0.008 if series.pulse else 0
        free = np.array(
            [
                [-1 / t1 - rate * fraction, rate * (1 - fraction), (1 - fraction) / t1],
                [rate * fraction, -1 - rate * (1 - fraction), fraction],
                [0, 0, 0],
            ]
        )
        cycle = expm(free * (series.repetition_time - duration)) @ expm(
            (free - np.diag([0, 52.444, 0])) * duration
        )
        cycle = cycle @ np.diag([np.cos(flip), np.exp(-np.pi * flip**2 / 5e-4 * 14e-6), 1])
        water = np.linalg.matrix_power(cycle, 4096)[0, 2]
        magnitudes += list(water * np.sin(flip) * np.exp(-np.array(series.echo_times) / t2star))
    found = fit_three_pool(magnitudes, protocol, 1e-4, series_gain=0, noise_floor=0).values
    expected = {
        "t1": t1,
        "f_restricted": fraction,
        "k": rate * fraction,
        "m0": np.exp(-echo_time / t2star),
    }
    assert {name: found[f"twopool_{name}"][0] for name in expected} == pytest.approx(
        expected, rel=2e-3
    )


def test_a_fixed_parameter_stays_put_and_is_no_data():
    priors = BRAIN.replace(t1_restricted=Prior(1.0, 0), mwf=Prior(0.2, 0))
    fit = fit_three_pool(brain_voxels(9)[0], PROTOCOL, SIGMA, priors=priors)
    for name, value in (("t1_restricted", 1.0), ("mwf", 0.2)):
        np.testing.assert_allclose(fit.values[name], value)
        assert not fit.sd[name].any()
        assert not fit.data_share[name].any()


def test_a_voxel_depends_on_neither_threads_nor_neighbours_nor_units():
    signals, b1 = brain_voxels(13_003)
    whole = fit_three_pool(signals, PROTOCOL, SIGMA, b1)
    backwards = fit_three_pool(signals[::-1], PROTOCOL, SIGMA, b1[::-1], threads=3)
    scaled = fit_three_pool(signals[:50] * 1e9, PROTOCOL, SIGMA * 1e9, b1[:50])
    for name in whole.values:
        np.testing.assert_allclose(backwards.values[name][::-1], whole.values[name], rtol=1e-9)
        np.testing.assert_allclose(
            scaled.sd[name], whole.sd[name][:50] * (1e9 if "m0" in name else 1), rtol=1e-6
        )
    np.testing.assert_array_equal(
        fit_three_pool(signals, PROTOCOL, SIGMA, b1, threads=3).cost, whole.cost
    )


@pytest.mark.parametrize("tissue", [FLUID.tissue, FAT.tissue, None], ids=["CSF", "fat", "noise"])
def test_voxels_unlike_the_priors_converge(tissue):
    fit = fit_three_pool(uniform_voxels(tissue, 500)[0], PROTOCOL, SIGMA)
    assert np.isfinite(fit.values["mwf"]).all()
    assert (fit.status == Status.LOW_SIGNAL).all() == (tissue is None)


def test_each_bad_voxel_gets_its_reason():
    signals, b1 = np.tile(signal(WHITE_MATTER, PROTOCOL), (6, 1)), np.array([1, 1, 1, np.nan, 7, 1])
    signals[1, 3], signals[2, PROTOCOL.slices[4]] = np.nan, 0
    signals[5, ::2] *= 1.3
    fit = fit_three_pool(signals, PROTOCOL, SIGMA, b1)
    assert [Status(each).name for each in fit.status] == [
        "GOOD",
        "NO_DATA",
        "NO_DATA",
        "IMPLAUSIBLE_B1",
        "IMPLAUSIBLE_B1",
        "POOR_FIT",
    ]
    assert np.isnan(fit.values["mwf"]).tolist() == [False, True, True, True, True, False]


@settings(max_examples=150)
@given(
    arrays(float, (5, 39), elements=st.floats() | st.floats(0, 1))
    | arrays(float, (5, 39), elements=st.floats(-0.01, 1)),
    arrays(float, 5, elements=st.floats() | st.floats(1e-6, 0.1)),
    arrays(float, 5, elements=st.floats() | st.floats(0.2, 2)),
)
def test_any_input_gives_a_valid_tissue_or_a_flagged_failure(signals, sigma, b1):
    signals[0], sigma[0], b1[0] = signal(WHITE_MATTER, PROTOCOL), SIGMA, 1
    fit = fit_three_pool(signals, PROTOCOL, sigma, b1)
    fitted = ~np.isin(fit.status, FAILED)
    assert fit.values["f_restricted"][0] == pytest.approx(0.125, rel=0.02)
    assert not fitted[~np.isfinite(signals).all(axis=1)].any()
    for name in PARAMETERS:
        assert (np.isnan(fit.values[name]) == ~fitted).all()
        assert (fit.values[name][fitted] >= 0).all()
        assert (fit.sd[name][fitted] >= 0).all()
    np.testing.assert_allclose(
        sum(fit.values[f"f_{pool}"][fitted] for pool in ("fast", "slow", "restricted")), 1
    )


def test_no_voxels_give_empty_maps():
    assert fit_three_pool(np.empty((0, 39)), PROTOCOL, SIGMA).values["mwf"].shape == (0,)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"signals": np.ones((2, 38))}, r"\(voxels, 39\)"),
        ({"signals": np.ones((2, 39), complex)}, "real magnitudes"),
        ({"sigma": 0}, "sigma"),
        ({"b1": [1, 1, 1]}, "b1"),
        ({"priors": "liver"}, "cartilage"),
        ({"series_gain": -1}, "series_gain"),
        ({"ghosts": [1, 1]}, "ghosts"),
        ({"ghosts": -1}, "ghosts"),
        ({"threads": 0}, "threads"),
    ],
)
def test_wrong_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        fit_three_pool(**{"signals": np.ones((2, 39)), "protocol": PROTOCOL, "sigma": 0.1} | change)
