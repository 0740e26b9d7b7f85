"""A quick `mcbts-tools design`, and its result all the way to maps."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.scoring import Score
from mcbts_bidsapp import Protocol, fit_three_pool, signal
from mcbts_bidsapp.acquisition.sequence.encoding import ENCODINGS, HEAD_AT_2_MM
from mcbts_bidsapp.acquisition.sequence.scanner import Scanner
from mcbts_bidsapp.acquisition.sequence.schedule import schedule
from mcbts_bidsapp.estimation.qmt.priors import Priors, coordinates_of, tissue_at
from mcbts_bidsapp.inputs.settings.protocol_file import format_protocol, read_protocol
from mcbts_bidsapp.physics.parameters import FITTED, coordinates_in
from mcbts_bidsapp.physics.published import BRAIN_REGIONS
from mcbts_bidsapp.studies.design.precision import Scenario
from mcbts_bidsapp.studies.design.search import Limits, ProtocolSearch
from mcbts_bidsapp.studies.simulation import Fitting
from mcbts_bidsapp.studies.validation.ordinary import HMRI_STYLE
from tests.helpers import Dataset, mcbts, mcbts_tools


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("design")
    limits = ["--max-flip", 60, "--max-echo-time", 0.033, "--min-offset", 3000]
    assert mcbts_tools("design", folder, "--quick", "--samples", 6000, *limits) == 0
    return folder


def energy(protocol):
    """The integral of B1² over the exam, with hard excitations."""
    return sum(
        (series.flip_angle / 360 / 42.577) ** 2 / series.excitation_duration
        + (series.pulse.b1_rms**2 * series.pulse.duration if series.pulse else 0)
        for series in (*protocol.series, protocol.paired_series)
    )


def test_the_design_keeps_to_its_limits(folder):
    found, start = read_protocol(str(folder / "protocol.toml")), Protocol.preset("brain")
    assert energy(found) <= energy(start)
    assert [each.repetition_time for each in found.series] == [0.042] * 6
    assert 0.00325 <= min(found.echo_times) < max(found.echo_times) <= 0.033
    for series in found.series:
        assert series.flip_angle <= 60
        assert np.diff(series.echo_times).min() >= 0.00275 - 1e-9
        assert not series.pulse or (
            series.pulse.offset >= 3000 and series.pulse.meets_bts_condition
        )


@pytest.mark.parametrize("vendor", ["siemens", "ge"])
def test_the_design_is_played_with_its_own_times(folder, vendor):
    found = read_protocol(str(folder / "protocol.toml"))
    for encoding in (ENCODINGS["brain"], HEAD_AT_2_MM):
        played = schedule(found, encoding, Scanner(vendor)).protocol
        assert played.echo_times == pytest.approx(found.echo_times, abs=3e-5)
    assert all(each.pulse.offset % 125 == 0 for each in found.series if each.pulse)


@pytest.mark.parametrize("start", [Protocol.preset("knee"), HMRI_STYLE])
def test_every_protocol_that_a_free_search_tries_can_be_played_in_time(start):
    encoding, tried = ENCODINGS["brain-fast"], []
    scanner = Scanner(max_gradient=33, max_slew=120, max_b1=7)

    def most_echoes(protocol, bandwidth):
        tried.append(protocol)
        return -protocol.size

    best = ProtocolSearch(start, encoding, scanner, Limits(scan_time=600)).best(most_echoes, 0, 40)
    assert best.size > np.median([each.size for each in tried])
    assert {len(each.series) for each in tried} == {3, 4, 5, 6, 7}
    for protocol in [best, *tried[:: len(tried) // 8]]:
        for vendor in ("siemens", "ge"):
            assert (
                580 < schedule(protocol, encoding, replace(scanner, vendor=vendor)).scan_time <= 600
            )


def test_a_regions_error_keeps_the_priors_share_and_that_of_b1():
    tissue, protocol = BRAIN_REGIONS["frontal_wm"].tissue, Protocol.preset("brain")
    scenario = Scenario({"white": tissue}, Priors.preset("brain"), 0.0, Fitting("paper"))
    few, many = (scenario.regional_errors(protocol, 0.0018, count) for count in (1, 1e6))
    # Whole fits without noise, of tissue that spreads as published values do.
    spreads = [FITTED[name].spread for name in coordinates_in("paper")]
    truth = tissue_at(np.random.default_rng(0).normal(coordinates_of(tissue), spreads, (500, 11)))
    signals = signal(truth, protocol)
    fit = fit_three_pool(signals, protocol, 0.003 * signals.mean(), series_gain=0, noise_floor=0)
    for name in ("mwf", "f_restricted", "t1_slow"):
        error = 100 * np.sqrt(np.mean(np.log(fit.values[name] / getattr(truth, name)) ** 2))
        assert many[name] == pytest.approx(error, rel=0.2)
    # 0.003 rad in each of two phases, which differ by 0.8 rad × B1+².
    assert many["b1"] == pytest.approx(0.3, abs=0.02)
    assert few["b1"] > 3 * many["b1"]


def test_monte_carlo_confirms_the_gain(folder):
    errors = pd.read_table(folder / "errors.tsv", index_col=["protocol", "parameter"])
    errors = errors.drop(columns="error_unit")
    ratios = (errors.loc["designed"] / errors.loc["present"]).loc[["mwf", "f_restricted"]]
    assert (ratios < 0.98).loc[:, :"monte_carlo_percent"].all(axis=None)
    assert np.allclose(ratios["monte_carlo_percent"], ratios["predicted_percent"], atol=0.05)


def test_the_report_loads(folder, browse):
    assert "in Monte Carlo" in browse(folder / "design.html").inner_text(".verdict")


@pytest.mark.usefixtures("without_reports")
def test_the_design_can_be_simulated_and_fitted(folder, tmp_path):
    dataset, protocol = Dataset(tmp_path / "in"), ["--protocol", folder / "protocol.toml"]
    knee = ["--anatomy", "knee", "--resolution", 1.4, 1.4, 6]
    assert mcbts_tools("phantom", dataset.root, *knee, *protocol) == 0
    dataset.edit("", drop=["MTPulseB1RMS", "MTOffsetFrequency", "RepetitionTimeExcitation"])
    assert mcbts(dataset.root, tmp_path / "out", "participant", *protocol) == 0
    score = Score(tmp_path / "out", dataset.root / "derivatives" / "truth")
    assert score.median_error("b1") <= 1
    assert score.median_error("f_restricted") <= 4


@pytest.mark.parametrize("options", [["--max-echo-time", 0.005], ["--parameters", "myelin"]])
def test_impossible_wishes_are_refused(tmp_path, options):
    assert mcbts_tools("design", tmp_path, "--quick", *options) == 64


def test_an_ordinary_protocol_keeps_its_pulse_and_pays_for_no_pair(tmp_path):
    (tmp_path / "start.toml").write_text(format_protocol(HMRI_STYLE))
    options = ["--protocol", tmp_path / "start.toml", "--parameters", "f_restricted"]
    assert mcbts_tools("design", tmp_path, "--quick", "--model", "paper", *options) == 0
    (pulsed,) = (
        each for each in read_protocol(str(tmp_path / "protocol.toml")).series if each.pulse
    )
    assert pulsed.pulse.is_before
    assert pulsed.pulse.offset >= 1000
    assert max(pulsed.echo_times) <= max(HMRI_STYLE.series[2].echo_times)
    assert list(pd.read_table(tmp_path / "budget.tsv")["time_per_line"]) == [0.075, 0.075]
    errors = pd.read_table(tmp_path / "errors.tsv").query("parameter == 'f_restricted'")
    assert errors["posterior_sd_percent"].is_monotonic_decreasing
    assert errors["model_bias_percent"].abs().max() < 6
