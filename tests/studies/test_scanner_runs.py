"""Small whole runs of what benchmarks/scanner_phantom.py measures at full size."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks.scanner_phantom import OTHER_TISSUES, SCANNER, Trial, moved, regional
from benchmarks.scoring import read
from mcbts_bidsapp.workflows.placing import Placer
from tests.helpers import record

pytestmark = [pytest.mark.accuracy, pytest.mark.usefixtures("module_without_reports")]

KNEE = replace(SCANNER, anatomy="knee", resolution=(1.4, 1.4, 4.0), matrix=(72, 56, 2), seed=3)


def test_the_extended_model_bears_motion_and_phase_errors(tmp_path, monkeypatch):
    monkeypatch.setattr(Placer, "warp", lambda *_: None)  # no regions
    figures = moved(Trial(tmp_path, replace(SCANNER, resolution=(5.5,), seed=3)))
    errors = figures.loc[["white MWF", "white slow T1", "grey MWF", "f_R bias beside CSF"]].abs()
    assert (errors["extended"] < errors["paper"]).all()
    assert figures["extended"]["f_restricted contrast kept, 12 mm lesion"] >= 75


@pytest.fixture(scope="module")
def repeated(tmp_path_factory, module_without_reports):
    """The regional tables of ten scans of cartilage whose MT exchange the priors do not expect."""
    trial = Trial(
        tmp_path_factory.mktemp("knee"), replace(KNEE, **OTHER_TISSUES["slow-mt-exchange"])
    )
    return pd.concat(regional(trial.fit(str(seed), noise_seed=seed)) for seed in range(10))


def test_fat_fakes_no_shift_and_no_stray_phase_in_a_knee(tmp_path):
    output = Trial(tmp_path, KNEE).fit("knee").output
    assert np.nanmax(np.abs(read(output, "desc-fast_shiftmap"))) < 1
    assert not any("offsets' phases" in each for each in record(output)["Warnings"])


def test_se_noise_is_the_scatter_of_repeated_scans(repeated):
    by_region = repeated.groupby(["parameter", "region"])
    ratios = by_region["mean"].std() / by_region["se_noise"].mean()
    assert 1 / 1.5 < np.sqrt(np.mean(ratios**2)) < 1.5


def test_the_errors_cover_tissue_that_the_priors_do_not_expect(repeated):
    errors = np.hypot(repeated["se_noise"], repeated["se_prior"])
    assert ((repeated["mean"] - repeated["truth"]).abs() / errors).max() < 2.5
    assert (errors / repeated["mean"])["mwf"].max() < 1 / 2


def test_the_error_of_the_restricted_fraction_is_under_an_eighth(repeated):
    rows = repeated.loc["f_restricted"]
    assert (np.hypot(rows["se_noise"], rows["se_prior"]) / rows["mean"]).max() < 1 / 8
