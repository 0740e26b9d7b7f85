from dataclasses import replace

import numpy as np
import pytest

from mcbts_bidsapp import Protocol, Pulse
from mcbts_bidsapp.estimation.bloch_siegert import estimate_b1, stray_phase
from mcbts_bidsapp.imaging.smoothing import MaskedSmoother
from mcbts_bidsapp.imaging.volume import Volume
from tests.estimation import breathing

SERIES = Protocol.preset("brain").paired_series
X, Y, Z = np.indices((40, 40, 40)) * 4.0 - 78
BALL = Volume(X**2 + Y**2 + Z**2 < 72**2, np.diag([4.0, 4, 4, 1]))
B1 = (0.8 + 0.35 * np.exp(-(X**2 + Y**2 + Z**2) / 70**2) + X / 2000)[BALL.data]


def measure(series=SERIES, drift=0.0, sign=1, spoil=lambda echoes: None):
    rng, times = np.random.default_rng(0), np.array(series.echo_times)
    background = rng.uniform(-np.pi, np.pi, (len(B1), 1)) + rng.normal(0, 300, (len(B1), 1)) * times
    shift = series.pulse.bloch_siegert_phase * B1[:, None] ** 2
    pair = [
        np.exp(1j * sign * (background + phase) - times / 0.05)
        + rng.normal(0, 0.02, (*background.shape, 2)) @ [1, 1j]
        for phase in (shift, -shift + 2 * np.pi * np.reshape(drift, (-1, 1)) * times)
    ]
    spoil(pair[0])
    return estimate_b1(*pair, series, MaskedSmoother(BALL))


def worst_error(field):
    return np.percentile(np.abs(field.b1 / B1 - 1), 99)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "series", [SERIES, SERIES.at_opposite_offset()], ids=["positive", "negative"]
)
@pytest.mark.parametrize("drift", [0, 1.5, -25])
def test_any_drift_offset_and_phase_sign(sign, series, drift):
    field = measure(series, drift, sign)
    assert worst_error(field) < 0.007
    assert field.drift == pytest.approx(drift, abs=0.05)
    assert field.phase_sign == sign


def test_uneven_echoes():
    assert worst_error(measure(replace(SERIES, echo_times=(0.01, 0.0115, 0.019, 0.031)), 4)) < 0.007


def test_a_change_in_b0_that_varies_over_the_head():
    assert worst_error(measure(drift=1 + X[BALL.data] / 70)) < 0.025  # a single slope leaves 8 %


def test_a_pulse_strong_enough_to_wrap():
    assert worst_error(measure(replace(SERIES, pulse=Pulse(4000, 0.008, 10.0)))) < 0.007


def test_flowing_blood_is_outvoted():
    def flow(echoes):
        echoes[::40] *= 3 * np.exp(1.5j)

    assert worst_error(measure(spoil=flow)) < 0.01


def test_one_echo_cannot_show_drift():
    assert measure(replace(SERIES, echo_times=(0.012,))).drift is None


def test_one_hot_voxel_moves_no_other():
    def hot(echoes):
        echoes[100, 1] *= 1e4 * np.exp(2j)

    assert worst_error(measure(spoil=hot)) < 0.007


@pytest.mark.parametrize("degrees", [0, 10])
def test_the_baseline_shows_a_constant_phase_between_the_offsets(degrees):
    rng, plain = np.random.default_rng(0), Protocol.preset("brain").series[1]
    start, frequency = rng.uniform(-3, 3, (len(B1), 1)), rng.normal(0, 300, (len(B1), 1))
    shift = SERIES.pulse.bloch_siegert_phase * B1[:, None] ** 2
    fitted, opposite, baseline = (
        np.exp(1j * (start + phase + (frequency + drift) * np.array(series.echo_times)))
        for series, phase, drift in (
            (SERIES, shift, 9),
            (SERIES, np.radians(degrees) - shift, -20),
            (plain, 0, 0),
        )
    )
    stray, error = stray_phase(fitted, opposite, SERIES, baseline, plain)
    assert np.degrees(stray) == pytest.approx(degrees, abs=0.01)
    wrong = estimate_b1(fitted, opposite, SERIES, MaskedSmoother(BALL)).b1
    assert error == pytest.approx(abs(np.median(wrong / B1) - 1), abs=0.03)


def test_fat_is_no_stray_phase_where_the_trains_begin_apart():
    knee = Protocol.preset("knee")
    pulsed, plain, is_fat = knee.paired_series, knee.series[1], (X > -35)[BALL.data][:, None]
    fitted, opposite, baseline = (
        np.exp(1j * (shift + 2 * np.pi * 434 * is_fat * np.array(series.echo_times)))
        * np.where(is_fat, 1, left)
        for series, shift, left in ((pulsed, 0.8, 0.6), (pulsed, -0.8, 0.6), (plain, 0, 1))
    )
    assert stray_phase(fitted, opposite, pulsed, baseline, plain) == pytest.approx((0, 0), abs=1e-6)


def breathing_pair(hertz, seed):
    """Both estimates of a field that varies by 10 %, as errors in it."""
    b1, pair = 1 + 0.05 * breathing.blobs(9, 6), [breathing.PROTOCOL.slices[n] for n in (4, 6)]
    signals = breathing.still().copy()
    for points, sign in zip(pair, (1, -1), strict=True):
        signals[:, points] *= np.exp(1j * sign * SERIES.pulse.bloch_siegert_phase * (b1**2 - 1))[
            :, None
        ]
    signals = breathing.breathed(signals, hertz, np.random.default_rng(seed))
    fields = (
        estimate_b1(*(signals[:, points] for points in pair), SERIES, breathing.SMOOTH, lattice)
        for lattice in (None, breathing.LATTICE)
    )
    return [replace(field, b1=field.b1 - b1) for field in fields]


@pytest.mark.parametrize(("hertz", "most"), [(0, 1.2), (0.5, 0.8)])
def test_allowing_for_ghosts_lowers_the_error_and_costs_a_still_head_little(hertz, most):
    plain, allowing = (np.median(np.abs(field.b1)) for field in breathing_pair(hertz, 0))
    assert allowing < most * plain


@pytest.mark.parametrize("seed", range(4))
def test_a_still_head_with_little_noise_is_not_moved_by_its_smooth_errors_of_phase(seed):
    rng, pair = np.random.default_rng(seed), []
    b1 = 1 + 0.05 * breathing.blobs(9, 6) + 0.01 * breathing.blobs(seed, 2)
    for sign in (1, -1):
        errors = np.transpose([breathing.blobs(rng.integers(99), 8) for _ in SERIES.echo_times])
        shift = sign * SERIES.pulse.bloch_siegert_phase * b1[:, None] ** 2
        pair.append(np.exp(1j * (shift + 0.003 * errors + rng.normal(0, 1e-4, errors.shape))))
    plain, allowing = (
        estimate_b1(*pair, SERIES, breathing.SMOOTH, each).b1 for each in (None, breathing.LATTICE)
    )
    assert np.median(np.abs(allowing - b1)) < 1.1 * np.median(np.abs(plain - b1))


def test_the_error_of_a_regions_mean_holds_the_ghosts():
    fields = [breathing_pair(0.5, seed)[1] for seed in range(4)]
    places = np.argwhere(breathing.MASK.data) // 4
    cubes = [np.flatnonzero((places == each).all(axis=1)) for each in np.unique(places, axis=0)]
    scatter = np.std([[field.b1[cube].mean() for cube in cubes] for field in fields], 0, ddof=1)
    stated = [field.mean_error(breathing.SMOOTH.voxels_averaged, cubes[0]) for field in fields]
    assert 0.7 < np.mean(stated) / np.sqrt(np.mean(scatter**2)) < 1.5
