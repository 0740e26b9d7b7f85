"""The extended model's fit of arrays."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks import plain
from mcbts_bidsapp import Prior, Priors, Protocol, fit_three_pool, signal
from mcbts_bidsapp.estimation.qmt import posterior
from mcbts_bidsapp.estimation.qmt.ghosts import Ghosts
from mcbts_bidsapp.estimation.qmt.likelihood import GHOST_MEMORY, model_error, with_model_error
from mcbts_bidsapp.estimation.qmt.mean_errors import Averaging, MeanErrors
from mcbts_bidsapp.estimation.qmt.posterior import Posterior
from mcbts_bidsapp.estimation.qmt.priors import values_at
from mcbts_bidsapp.estimation.qmt.quality import Fitted, check_spoiling
from mcbts_bidsapp.estimation.qmt.status import Status
from mcbts_bidsapp.inputs.settings.priors_file import read_priors
from mcbts_bidsapp.physics.bloch import Simulator
from mcbts_bidsapp.physics.parameters import FITTED, coordinates_in
from mcbts_bidsapp.physics.published import BRAIN_REGIONS
from tests.physics.reference import HMRI

PROTOCOL, BRAIN, SIGMA = Protocol.preset("brain"), Priors.preset("brain"), 3e-4
TIMES = np.array(PROTOCOL.echo_times)
WHITE_MATTER = replace(BRAIN_REGIONS["frontal_wm"].tissue, fast_shift=11.0)


def fit(signals, protocol=PROTOCOL, sigma=SIGMA, **options):
    return fit_three_pool(signals, protocol, sigma, model="extended", **options)


def noisy(tissue, count, seed=0):
    clean = signal(tissue, PROTOCOL, model="extended", phase=True)
    return clean + np.random.default_rng(seed).normal(0, SIGMA, (count, 39, 2)) @ [1, 1j]


def with_iron(tissue, rate):
    times = {name: getattr(tissue, name) for name in ("t2star_fast", "t2star_slow")}
    return replace(tissue, **{name: 1 / (1 / time + rate) for name, time in times.items()})


def as_fitted(found, protocol=PROTOCOL, with_phase=True):
    ones = np.ones(len(found.status))
    arrays = (np.empty(0), SIGMA * ones, SIGMA * ones, ones)
    return Fitted(protocol, "extended", BRAIN, 0.015, with_phase, *arrays, found)


@pytest.mark.parametrize("part", [np.abs, np.asarray], ids=["magnitudes", "complex"])
@pytest.mark.parametrize(("ghosts", "iron"), [(None, 0), (0.8, 15)])
def test_finds_the_mode_and_the_uncertainty_that_scipy_finds(part, ghosts, iron):
    priors = BRAIN.replace(f_csf=Prior(0.1, 0.25), t1_csf=Prior(4, 0.1), t2star_csf=Prior(0.3, 0.3))
    signals = part(noisy(with_iron(replace(WHITE_MATTER, f_csf=0.2), iron), 2))
    found = fit(signals, priors=priors, ghosts=ghosts)
    for voxel, row in enumerate(signals):
        mode, cost, covariance = plain.fit_voxel(
            row, PROTOCOL, SIGMA, 1, priors, 0.015, "extended", ghosts or 0
        )
        assert found.cost[voxel] == pytest.approx(cost, abs=0.02)
        for index, (name, value) in enumerate(values_at(mode, "extended").items()):
            if name in found.values:
                sd = np.sqrt(covariance[index, index]) * FITTED[name].scale.derivative(value)
                assert found.values[name][voxel] == pytest.approx(value, abs=0.15 * sd)
                assert found.sd[name][voxel] == pytest.approx(sd, rel=0.05)


def test_phase_measures_the_shift_of_bloch_simulated_tissue_and_frees_mwf_of_it():
    tissues = [replace(WHITE_MATTER, fast_shift=shift) for shift in (0, 14)]
    signals = np.array([Simulator(each, step=1e-5).complex_signal(PROTOCOL) for each in tissues])
    with_phase = fit(signals, sigma=1e-4).values
    without = fit_three_pool(np.abs(signals), PROTOCOL, 1e-4).values
    assert with_phase["fast_shift"] == pytest.approx([0, 14], abs=1)
    assert with_phase["f_restricted"] == pytest.approx(0.125, rel=0.015)
    assert with_phase["mwf"][1] / with_phase["mwf"][0] == pytest.approx(1, abs=0.08)
    assert without["mwf"][1] / without["mwf"][0] > 1.2


@pytest.mark.parametrize("rate", [12, 26])
def test_iron_does_not_pass_for_myelin_unless_the_fast_t2star_has_a_prior_of_its_own(rate):
    tissue = with_iron(replace(WHITE_MATTER, fast_shift=3), rate)
    signals = signal(tissue, PROTOCOL, model="extended", phase=True)
    stated = BRAIN.replace(t2star_fast=Prior(0.012, 0.15))
    usual, absolute = (fit(signals, priors=each, noise_floor=0).values for each in (BRAIN, stated))
    assert usual["mwf"] == pytest.approx(tissue.mwf, rel=0.06)
    assert usual["t2star_fast"] == pytest.approx(tissue.t2star_fast, rel=0.04)
    assert absolute["mwf"] > 1.12 * tissue.mwf


@pytest.mark.parametrize(
    ("text", "follows"),
    [
        ("[mwf]\ncentre = 0.1", True),
        ("[t2star_fast]\nwidth = 0.2", False),
        ("follows_iron = true\n[t2star_fast]\ncentre = 0.01", True),
        ("follows_iron = false", False),
        ("[t2star_slow]\nfixed = 0.05", False),
    ],
)
def test_a_priors_file_that_states_the_fast_t2star_means_just_that(tmp_path, text, follows):
    (tmp_path / "priors.toml").write_text(text)
    assert read_priors(str(tmp_path / "priors.toml")).allows_for_iron("extended") == follows


def test_a_long_slow_t2star_and_the_papers_model_leave_the_fast_prior_where_it_is():
    assert BRAIN.with_iron(np.array([0.09, 0.5])) == pytest.approx(0.012, rel=0.005)
    signals, plainly = signal(with_iron(WHITE_MATTER, 26), PROTOCOL), Priors("", BRAIN.parameters)
    usual, told = (fit_three_pool(signals, PROTOCOL, SIGMA, 1, each) for each in (BRAIN, plainly))
    assert usual.values["mwf"] == told.values["mwf"]


def test_the_models_error_keeps_two_slow_pools_from_passing_for_myelin_as_the_noise_falls():
    """Slow water as Nam et al. (2015) find it: T2* of 64 and 48 ms, and 3 Hz apart."""
    halves = (
        signal(replace(WHITE_MATTER, t2star_slow=time), PROTOCOL, model="extended", phase=True)
        for time in (0.064, 0.048)
    )
    signals = (next(halves) + next(halves) * np.exp(-2j * np.pi * 3 * TIMES))[None] / 2
    sigmas = np.array([2e-4, 3e-5, *with_model_error(np.array(3e-5), np.abs(signals), PROTOCOL)])
    found = fit(np.repeat(signals, 3, axis=0), sigma=sigmas, noise_floor=0).values["mwf"]
    usual, trusting, allowed = np.abs(found / WHITE_MATTER.mwf - 1)
    assert allowed < usual + 0.02
    assert trusting > usual + 0.1


def test_the_models_error_grows_with_a_longer_train():
    fast = Protocol.preset("brain-fast")
    assert model_error(fast) / model_error(PROTOCOL) == pytest.approx(2, rel=0.2)
    assert model_error(HMRI) == model_error(PROTOCOL)


def test_b0_drift_and_phase_offsets_change_nothing():
    signals, rng = noisy(WHITE_MATTER, 20), np.random.default_rng(1)
    turned = signals.copy()
    for points in PROTOCOL.slices:
        offset, frequency = rng.uniform(-4, 4, (20, 1)), rng.uniform(-600, 600, (20, 1))
        turned[:, points] *= np.exp(1j * (offset + 2 * np.pi * frequency * TIMES[points]))
    for name, values in fit(signals).values.items():
        np.testing.assert_allclose(fit(turned).values[name], values, rtol=1e-6, atol=1e-9)


def test_fluid_is_not_taken_for_loss_of_tissue_and_pure_tissue_gets_none():
    shares = np.array([0, 0.15, 0.3, 0.8])
    signals = signal(replace(WHITE_MATTER, f_csf=shares), PROTOCOL, model="extended")
    found = fit(signals, noise_floor=0)
    assert found.values["f_csf"] == pytest.approx(shares, abs=0.03)
    assert found.values["f_csf"][0] == 0
    assert found.values["f_restricted"][:3] == pytest.approx(0.125, rel=0.06)
    assert found.status.tolist() == [Status.GOOD] * 3 + [Status.MOSTLY_FLUID]
    assert fit_three_pool(signals, PROTOCOL, SIGMA).values["f_restricted"][2] < 0.1


def test_the_fluids_relaxation_is_a_prior():
    signals = signal(replace(WHITE_MATTER, f_csf=0.3, t1_csf=2.0), PROTOCOL, model="extended")
    usual, told = (
        fit(signals, noise_floor=0, priors=priors).values["f_csf"][0]
        for priors in (BRAIN, BRAIN.replace(t1_csf=Prior(2.0, 0)))
    )
    assert told == pytest.approx(0.3, abs=0.03)
    assert usual < 0.25


@pytest.mark.parametrize(("seen", "sd"), [(-0.1, 0.03), (0.03, 0.03), (0.08, 0.03), (0.3, 0.1)])
def test_the_prior_that_favours_no_fluid_against_numerical_integration(seen, sd):
    width, shares = 0.25, np.linspace(0, 2, 400_001)
    likelihood = np.exp(-0.5 * ((shares - seen) / sd) ** 2)
    slab = np.exp(-0.5 * (shares / width) ** 2)
    mass = likelihood * posterior.ODDS_OF_FLUID * slab / slab.sum()
    mass[0] += likelihood[0]
    median = shares[np.searchsorted(np.cumsum(mass), mass.sum() / 2)]

    row, variance = coordinates_in("extended").index("f_csf"), 1 / (sd**-2 + width**-2)
    coordinates, nothing = BRAIN.means("extended")[:, None], np.zeros(1)
    coordinates[row] = variance * seen / sd**2
    wide = Posterior("extended", coordinates, [row], np.full((1, 1, 1), variance), *[nothing] * 5)
    found = posterior.favour_none(wide, width)
    assert found.coordinates[row, 0] == pytest.approx(median, abs=1e-4)
    expected = np.average((shares - median) ** 2, weights=mass)
    assert found.covariance("f_csf", "f_csf") == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("true_share", [0.05, 0.2])
def test_the_scatter_of_a_share_that_switches_between_none_and_some(true_share):
    row, sd, count = coordinates_in("extended").index("f_csf"), 0.02, 20_000
    coordinates = np.tile(BRAIN.means("extended")[:, None], count)
    coordinates[row] = np.random.default_rng(0).normal(true_share, sd, count)
    wide = Posterior("extended", coordinates, [row], np.full((1, 1, count), sd**2), *[0] * 5)
    share = posterior.favour_none(wide, 0.25).coordinates[row]
    linear = sd * (share > 0)[:, None, None]
    response = posterior.with_switching(linear, np.full((count, 1, 1), sd**2), 0, share)
    assert np.sqrt(np.mean(response**2)) == pytest.approx(share.std(), rel=0.35)


@pytest.mark.parametrize("model", ["paper", "extended"])
@pytest.mark.parametrize("b1", [0.8, 1.15])
def test_an_hmri_protocol_simulated_by_the_bloch_simulator(model, b1):
    for tissue in (BRAIN_REGIONS[name].tissue for name in ("frontal_wm", "cortex")):
        signals = Simulator(tissue, b1, step=1e-5).signal(HMRI)
        found = fit_three_pool(signals, HMRI, 5e-4, b1, noise_floor=0, model=model)
        assert found.values["f_restricted"] == pytest.approx(tissue.f_restricted, rel=0.06)


def test_priors_stored_without_the_extended_parameters_still_serve():
    stored = Priors("mine", BRAIN.of("paper"))
    assert len(BRAIN.of("paper")) == 10
    assert stored.parameters == BRAIN.parameters
    assert stored.mean.shape == stored.sd.shape == (11,)


def errors_of(found):
    errors = MeanErrors(
        as_fitted(found), np.full(len(found.status), SIGMA), lambda at: Averaging(len(at), 0, 0)
    )
    return errors.of(np.arange(len(found.status)))


def test_the_noise_error_of_a_mean_is_its_scatter():
    found = fit(noisy(WHITE_MATTER, 2500))
    assert np.mean(found.status != Status.GOOD) < 0.002
    for name in ("mwf", "f_restricted", "t1_slow", "fast_shift", "twopool_f_restricted"):
        scatter = found.values[name].std() / 50
        assert errors_of(found)[name].noise == pytest.approx(scatter, rel=0.2), name


def test_the_noise_error_holds_ghosts_and_iron():
    rng, count, tissue = np.random.default_rng(0), 2500, with_iron(WHITE_MATTER, 15)
    turning = np.exp(1j * rng.standard_cauchy((count, 6, 1)) * TIMES / GHOST_MEMORY)
    ghosts = (0.4 * rng.normal(size=(count, 6, 2)) @ [1, 1j])[..., None] * turning * TIMES
    series = np.repeat(range(6), [8, 8, 8, 5, 5, 5])
    found = fit(noisy(tissue, count) * (1 + ghosts[:, series, range(39)]), ghosts=0.4)
    fitted = replace(as_fitted(found), ghosts=Ghosts(np.full(6, 0.4), np.ones(count), None, None))
    errors = MeanErrors(fitted, np.full(count, SIGMA), lambda _: Averaging(count, 0, 0, 0, count))
    for name in ("mwf", "f_restricted", "t1_slow", "fast_shift"):
        stated = errors.of(np.flatnonzero(found.status == Status.GOOD))[name].noise
        assert stated == pytest.approx(np.nanstd(found.values[name]) / 50, rel=0.25), name


def test_a_voxel_whose_two_pool_fit_failed_leaves_the_errors_of_the_rest():
    found = fit(noisy(WHITE_MATTER, 8))
    whole = errors_of(found)["mwf"]
    for name in (name for name in found.values if name.startswith("twopool")):
        found.values[name][0] = np.nan
    assert errors_of(found)["mwf"] == whole


def test_the_prior_error_follows_what_a_change_of_the_truth_does():
    def measure(**change):
        return fit(signal(replace(WHITE_MATTER, **change), PROTOCOL, model="extended", phase=True))

    errors = errors_of(usual := measure())
    for name, assumed, key in (
        ("mwf", "t2star_fast", "t2star_fast"),
        ("mwf", "k_slow_fast", "exchange_slow_fast"),
        ("f_restricted", "k_slow_restricted", "exchange_slow_restricted"),
    ):
        above, below = (
            measure(**{assumed: getattr(WHITE_MATTER, assumed) * np.exp(step)}).values[name][0]
            for step in (0.15, -0.15)
        )
        slope = (above - below) / 0.3
        assert errors[name].sensitivity[key] == pytest.approx(slope, rel=0.15)
        assert abs(slope) * FITTED[key].spread < errors[name].prior * 1.15
    assert errors["mwf"].prior < usual.values["mwf"] / 2
    assert errors["f_restricted"].prior < usual.values["f_restricted"] / 8


@pytest.mark.parametrize(
    ("increment", "moment", "matters"),
    [(None, None, 0), (169, 0.51, 0), (50, 0.05, 1), (0, None, 1)],
)
def test_spoiling_is_warned_of_where_it_matters(increment, moment, matters):
    told = {"spoiling_increment": increment, "spoiling_moment": moment}
    protocol = Protocol([replace(series, **told) for series in PROTOCOL.series])
    fitted = as_fitted(fit(np.empty((0, 39))), protocol)
    assert len(list(check_spoiling(fitted))) == matters


def test_the_manuals_table_of_priors_is_the_codes():
    page = (Path(__file__).parents[3] / "docs" / "methods/model.md").read_text()
    for name in BRAIN.parameters:
        cells = re.search(rf"\| `{name}` \|(.*)", page)[1].replace("fixed", "0").split("|")[:4]
        numbers = [float(re.search(r"[\d.]+", cell)[0]) for cell in cells]
        assert numbers == [*FITTED[name].centres, FITTED[name].width, FITTED[name].spread], name
