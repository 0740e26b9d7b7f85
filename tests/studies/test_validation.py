"""A quick `mcbts-tools validate`, against the paper and an independent implementation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.plain import fit_voxel
from mcbts_bidsapp import Priors, Protocol, signal
from mcbts_bidsapp.estimation.qmt.priors import tissue_at
from mcbts_bidsapp.physics.published import BRAIN_REGIONS
from mcbts_bidsapp.studies.validation import run
from tests.helpers import mcbts_tools


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("validation")
    assert mcbts_tools("validate", folder, "--quick", "--samples", 2000, "--model", "paper") == 0
    return folder


def table(folder, name, query=None):
    rows = pd.read_table(folder / f"{name}.tsv")
    return rows.query(query) if query else rows


def test_figure_3(folder):
    rows = table(folder, "bloch_differences", "component == 'longitudinal'")
    assert list(rows["largest_percent"]) == pytest.approx([0.49, 0.37, 1.03, 0.91], abs=0.02)
    assert list(rows["largest_percent"]) == pytest.approx(list(rows["paper_percent"]), abs=0.1)
    every = table(folder, "bloch_differences")
    assert (every["largest_percent"] <= every["paper_percent"]).all()


def test_figure_4_holds_under_centred_priors_only(folder):
    centred = table(folder, "monte_carlo", "series_gain == 0 and priors != 'brain'")
    sampling_error = centred["sd_percent"] / centred["fitted"] ** 0.5
    assert (centred["bias_percent"].abs() <= 4 + 3 * sampling_error).all()
    brain = table(folder, "monte_carlo", "series_gain == 0 and priors == 'brain' and snr == 100")
    bias = brain.set_index("parameter")["bias_percent"]
    assert list(bias[["mwf", "t1_slow", "f_restricted"]]) == pytest.approx([59, 100, 7], abs=4)


def test_no_tissue_parameter_is_determined_without_priors(folder):
    bounds = table(folder, "cramer_rao", "tissue == 'simulation' and parameter != 'm0'")
    assert bounds["without_priors_percent"].min() > 50
    assert bounds["with_priors_percent"].max() < 50


def test_a_shifted_fast_pool_moves_mwf_as_it_does_a_plain_fit(folder):
    query = "cause == 'fast pool shift' and series_gain == 0 and parameter == 'mwf'"
    change = table(folder, "sensitivity", query).set_index("amount")["change_percent"]
    protocol, priors, sigma = Protocol.preset("brain"), Priors.preset("brain"), 0.0009

    def by_scipy(hertz):
        clean = signal(replace(BRAIN_REGIONS["frontal_wm"].tissue, fast_shift=hertz), protocol)
        return tissue_at(fit_voxel(np.hypot(clean, sigma), protocol, sigma, 1, priors, 0)[0]).mwf

    assert change[15] == pytest.approx(100 * (by_scipy(15) / by_scipy(0) - 1), abs=1)


def test_the_extended_model_bears_fluid_and_phase_lessens_the_effect_of_fibre_angle(folder):
    rows = table(folder, "models")
    rows["fit"] = rows["model"].str.extract("(paper|magnitudes|complex)")
    bias = rows.set_index(["parameter", "fit", "fluid", "shift"])["bias_percent"].sort_index()
    assert bias["f_restricted", "paper", 0.25].max() < -25
    assert bias["f_restricted", "complex"].abs().max() < 6
    by_angle = [
        np.ptp(bias["mwf", fit, 0].to_numpy()) for fit in ("complex", "magnitudes", "paper")
    ]
    assert by_angle[0] < by_angle[1] < by_angle[2]
    assert by_angle[0] < 0.6 * by_angle[2]
    assert bias["fast_shift", "complex"].abs().max() < 2


def test_an_ordinary_scan_gives_the_restricted_fraction(folder):
    assert table(folder, "ordinary")["three_pool_percent"].abs().max() < 6


def test_nnls_improves_with_snr(folder):
    for _, rows in table(folder, "nnls").groupby("regularizer"):
        assert rows.sort_values("snr")["rmse_points"].is_monotonic_decreasing


def test_the_report_loads(folder, browse):
    page = browse(folder / "validation.html")
    assert "Everything here is simulated" in page.inner_text(".verdict")
    links = [link.get_attribute("href") for link in page.locator("a").all()]
    assert sorted(links) == sorted(path.name for path in folder.glob("*.tsv"))


def test_it_is_seeded_and_takes_a_protocol_and_priors(tmp_path, monkeypatch):
    options = ["--samples", 20, "--protocol", "knee", "--priors", "cartilage", "--seed", 3]
    for threads in (1, 2):
        assert mcbts_tools("validate", tmp_path / str(threads), *options, "--nprocs", threads) == 0
        monkeypatch.setattr(run, "write_validation_report", lambda *_: None)  # once is enough
    for path in tmp_path.glob("1/*.tsv"):
        assert path.read_bytes() == (tmp_path / "2" / path.name).read_bytes()
    tissues = table(tmp_path / "1", "tissues")
    assert set(tissues["priors"]) == {"cartilage"}
    assert set(tissues.query("parameter == 'fast_shift'")["error_unit"]) == {"Hz"}
    assert table(tmp_path / "1", "bloch_sweep")["echo_time"].min() == 0.0029
