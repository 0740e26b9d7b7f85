"""Whole runs on spin echoes alone, simulated by rotating spins, and measured."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from benchmarks.spins import magnitudes, tissue
from mcbts_bidsapp.inputs.scans import Entities
from mcbts_bidsapp.outputs.derivatives.results import Results
from mcbts_bidsapp.reporting.subject.report import write_subject_report
from tests.helpers import mcbts, record, save

pytestmark = pytest.mark.usefixtures("module_without_reports")

SHAPE = (20, 20, 1)
PULSES = {
    "RefocusingSliceRatio": 1.2,
    "ExcitationTimeBandwidth": 4,
    "RefocusingTimeBandwidth": 4,
    "SlicePulseWindow": "HAMMING",
}


class Run:
    def __init__(self, dataset, output, *options):
        assert mcbts(dataset, output, "participant", "--nprocs", 1, *options) == 0
        self.output, self.record = output, record(output)
        self.warnings = " ".join(self.record["Warnings"])
        table = pd.read_table(self.path("seg-regions_stats.tsv"))
        self.rows = table[table["region"] == table["region"][0]].set_index("parameter")

    def path(self, name):
        return self.output / "sub-01" / "anat" / f"sub-01_{name}"

    def map(self, stem):
        inside = nib.load(self.path("desc-nnls_mask.nii.gz")).get_fdata() > 0
        return nib.load(self.path(f"{stem}.nii.gz")).get_fdata()[inside]

    def report(self):
        page = self.output / "drawn.html"
        write_subject_report(page, [Results(self.output, Entities("01"))])
        return page.read_text()

    @property
    def claims_myelin(self):
        is_marked = json.loads(self.path("desc-nnls_MWFmap.json").read_text())["MostlyPrior"]
        assert is_marked == (not self.rows["data_share"]["mwf_nnls"] >= 0.5)
        assert is_marked == ("give no myelin water fraction" in self.warnings)
        return not is_marked


@pytest.fixture
def run(tmp_path):
    def run(decays, *options, **sidecar):
        dataset = tmp_path / "bids"
        images = np.pad(decays.reshape(*SHAPE, -1), [(6, 6), (6, 6), (0, 0), (0, 0)])
        for echo in range(1, images.shape[-1] + 1):
            stem = dataset / "sub-01" / "anat" / f"sub-01_echo-{echo}_MESE"
            save(stem.with_suffix(".nii.gz"), images[..., echo - 1], np.diag([2, 2, 4, 1]))
            stem.with_suffix(".json").write_text(json.dumps({"EchoTime": echo / 100} | sidecar))
        description = {"Name": "Simulated spin echoes", "BIDSVersion": "1.10.0"}
        (dataset / "dataset_description.json").write_text(json.dumps(description))
        return Run(dataset, tmp_path / "out", *options)

    return run


def noisy(snr=200, **choices):
    return magnitudes(tissue(0.12, b1=0.9, **choices), snr, np.prod(SHAPE))


def test_a_sound_scan_has_errors_and_no_warning(run):
    found = run(noisy(), MagneticFieldStrength=3, MRAcquisitionType="3D", RefocusingFlipAngle=180)
    mwf, row = found.map("desc-nnls_MWFmap"), found.rows.loc["mwf_nnls"]
    assert found.claims_myelin
    assert not found.warnings
    assert row["mean"] == pytest.approx(12, abs=1)
    assert np.median(found.map("desc-nnlsSD_MWFmap")) == pytest.approx(mwf.std(), rel=0.25)
    assert row["se_noise"] == pytest.approx(mwf.std() / np.sqrt(row["n"]), rel=0.25)
    assert np.isnan(row["se_prior"])
    assert (found.map("desc-nnlsStatus_dseg") == 1).all()
    assert "<h2>T2 spectrum</h2>" in found.report()


def test_a_2d_scan_with_its_profile(run):
    found = run(noisy(slice_ratio=1.2), MRAcquisitionType="2D", **PULSES)
    assert found.rows["mean"]["mwf_nnls"] == pytest.approx(12, abs=1.5)
    assert found.claims_myelin
    assert not found.warnings
    assert found.record["SpinEcho"]["Settings"]["SliceProfile"].items() >= PULSES.items()


def test_a_2d_scan_without_its_profile(run):
    found = run(noisy(slice_ratio=1.2), MRAcquisitionType="2D")
    assert "slice profile is assumed: RefocusingSliceRatio 1.2" in found.warnings
    assert not found.claims_myelin
    assert found.rows["se_prior"]["mwf_nnls"] > 3


def test_the_plain_fit_says_that_it_ignores_the_profile(run):
    found = run(noisy(slice_ratio=1.2), "--model", "paper", MRAcquisitionType="2D", **PULSES)
    assert found.rows["mean"]["mwf_nnls"] < 1
    assert "leaves out its slice profile" in found.warnings
    assert not found.claims_myelin


@pytest.mark.parametrize(("field", "scale"), [(7, 0.6), (21, 0.3)])
def test_a_high_field_needs_other_windows(run, field, scale):
    found = run(noisy(t2=0.075 * scale, t2_myelin=0.018 * scale), MagneticFieldStrength=field)
    assert not found.claims_myelin
    assert f"at {field} T" in found.warnings
    assert found.rows["mean"]["t2_nnls"] == pytest.approx(0.072 * scale, rel=0.04)


def test_the_suggested_windows_serve_at_7_tesla(run):
    windows = ("--mwf-cutoff", 0.024, "--t2-range", 0.006, 1.2)
    found = run(noisy(400, t2=0.045, t2_myelin=0.011), *windows, MagneticFieldStrength=7)
    assert found.claims_myelin
    assert found.rows["mean"]["mwf_nnls"] == pytest.approx(12, abs=3)


@pytest.mark.parametrize("clipped", [100, 400])
def test_echoes_clipped_at_4095(run, clipped):
    gains = np.where(np.arange(400) < clipped, 1.05 * 4.095, 3.5)[:, None]
    found = run(np.minimum(np.rint(gains * noisy()), 4095))
    assert f"{clipped} spin-echo voxels" in found.warnings
    assert np.isnan(found.map("desc-nnls_MWFmap")).sum() == clipped
    assert found.rows["n_flagged"]["mwf_nnls"] == clipped
    np.testing.assert_allclose(found.map("desc-nnls_T2map"), 0.072, rtol=0.06)
    assert found.claims_myelin == (clipped == 100)
    if found.claims_myelin:
        assert found.rows["mean"]["mwf_nnls"] == pytest.approx(12, abs=1)
    else:
        assert "most voxels have a clipped echo" in found.report()


def test_the_measured_knee_has_a_t2_and_no_myelin(shared_data, tmp_path):
    for path in (shared_data / "knee-measured").rglob("*.*"):
        copy = tmp_path / "bids" / path.relative_to(shared_data / "knee-measured")
        copy.parent.mkdir(parents=True, exist_ok=True)
        if path.suffix == ".gz":
            nib.load(path).slicer[::4, ::4, :1].to_filename(copy)
        else:
            copy.write_bytes(path.read_bytes())
    found = Run(tmp_path / "bids", tmp_path / "out")
    assert not found.claims_myelin
    assert "the echoes end at 50.5 ms" in found.warnings
    t2 = found.map("desc-nnls_T2map")
    muscle, fat = np.median(t2[t2 < 0.06]), np.median(t2[t2 > 0.06])
    assert 0.027 < muscle < 0.04 < 0.1 < fat < 0.15
    page = found.report()
    assert "<h2>Spin-echo T2</h2>" in page
    assert "No myelin water fraction was derived" in page
    assert "myelin window" not in page
