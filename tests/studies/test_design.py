"""A quick `mcbts-tools design`, and its result all the way to maps."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.scoring import Score
from mcbts_bidsapp import Protocol
from mcbts_bidsapp.inputs.settings.protocol_file import format_protocol, read_protocol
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
