"""Whole runs against known truth, and against another program's maps of measured data."""

import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from benchmarks.measured import head_medians, qmt_slice
from benchmarks.scoring import Score, read, with_the_pairs_phase_only
from mcbts_bidsapp.estimation.qmt.status import Status
from mcbts_bidsapp.imaging.brain.regions import SHAPES
from mcbts_bidsapp.imaging.volume import Grid
from mcbts_bidsapp.studies.phantom.dataset import PhantomSettings, draw_subject, write_phantom
from mcbts_bidsapp.workflows.placing import Placer
from tests.helpers import mcbts, measured_head, record

pytestmark = [pytest.mark.accuracy, pytest.mark.usefixtures("module_without_reports")]


def scored(dataset, output, *options, truth=None):
    assert mcbts(dataset, output, "participant", *options) == 0
    return Score(output, truth or dataset / "derivatives" / "truth")


@pytest.fixture
def without_regions(monkeypatch):
    monkeypatch.setattr(Placer, "warp", lambda *_: None)


@pytest.mark.usefixtures("without_regions")
def test_the_independent_head_voxel_by_voxel(shared_data, tmp_path):
    truth = shared_data / "head-simulated-truth"
    options = "--pooling", "off", "--model", "paper"
    score = scored(shared_data / "head-simulated", tmp_path, *options, truth=truth)
    for name, most in {"b1": 1, "f_restricted": 4, "t1_slow": 12, "mwf": 28}.items():
        assert score.median_error(name) <= most, name
    assert min(score.coverage("f_restricted"), score.coverage("mwf")) >= 0.9
    assert abs(score.nnls_bias()) <= 2


def test_the_independent_head_that_obeys_the_papers_model(shared_data, tmp_path):
    truth = shared_data / "head-simulated-truth"
    score = scored(shared_data / "head-simulated", tmp_path, "--model", "paper", truth=truth)
    assert score.median_error("mwf") <= 12
    assert score.median_error("f_restricted") <= 2
    assert score.contrast_kept("mwf") >= 0.8
    assert min(score.coverage("f_restricted"), score.coverage("mwf")) >= 0.9
    assert record(tmp_path)["Warnings"] == []
    assert record(tmp_path)["MCBTS"]["Quality"]["Drift"] == pytest.approx(1.5, abs=0.1)

    tissue, labels = read(truth, "desc-tissue_dseg"), read(tmp_path, "seg-regions_dseg")
    parts, _ = ndimage.label(tissue >= 3, np.ones((3, 3, 3)))  # the scalp has such labels too
    assert read(tmp_path, "desc-fit_mask")[parts == np.bincount(parts[parts > 0]).argmax()].all()
    names = pd.read_table(tmp_path / "sub-01/anat/sub-01_seg-regions_dseg.tsv", index_col="name")
    for name, wrong in {"genu": 2, "splenium": 2, "frontal_wm": 2, "cortex": 3}.items():
        inside = tissue[labels == names["index"][name]]
        assert len(inside) >= 20
        assert np.mean(inside == wrong) < 0.02, name


@pytest.mark.usefixtures("without_regions")
def test_the_head_with_a_scanners_effects(shared_data, tmp_path):
    score = scored(shared_data / "head-scanner", tmp_path, truth=shared_data / "head-scanner-truth")
    figures = score.scanner_figures()
    for name, most in {
        "white MWF": 13,
        "white slow T1": 7,
        "white f_R": 2,
        "white shift, Hz": 2,
        "white B0, Hz": 3,  # its series drift by a few hertz
        "grey MWF": 25,
        "MWF across B0 less along it": 10,
        "f_R bias beside CSF": 6,
        "flat white flagged": 1,
    }.items():
        assert abs(figures[name]) <= most, name
    assert figures["steep white flagged or within 30 %"] >= 90
    fitted = record(tmp_path)["MCBTS"]
    assert (fitted["Settings"]["Signals"], fitted["Settings"]["Ringing"]) == (
        "complex",
        "suppressed",
    )
    assert fitted["Quality"]["PhaseError"] == pytest.approx(0.003, rel=0.25)
    assert fitted["Notes"] == []
    assert not {"Bipolar", "B0Gradients", "ReceiveField", "SlabEdge"} & set(fitted["Steps"])
    assert fitted["Quality"]["GhostLevel"] < 0.004
    assert "Ghosts" not in " ".join(record(tmp_path)["Warnings"])


@pytest.mark.usefixtures("without_regions")
def test_the_head_that_breathes_and_holds_iron(shared_data, tmp_path):
    score = scored(shared_data / "head-living", tmp_path, truth=shared_data / "head-living-truth")
    for name, most in {"mwf": 25, "f_restricted": 2.5, "t1_slow": 13, "b1": 0.9}.items():
        assert score.median_error(name) <= most, name
    assert np.mean(read(tmp_path, "desc-status_dseg")[score.voxels(3)] != Status.GOOD) < 0.1
    found, true = score.pair("mwf", read(score.truth, "desc-iron_R2starmap") > 9)
    assert np.nanmedian(np.abs(found / true - 1)) < 0.3
    assert abs(record(tmp_path)["MCBTS"]["Quality"]["LineCentre"]) < 30
    assert "Ghosts" in " ".join(record(tmp_path)["Warnings"])


@pytest.mark.usefixtures("without_regions")
def test_the_scanners_head_with_only_the_pairs_phase(shared_data, tmp_path):
    dataset = with_the_pairs_phase_only(shared_data / "head-scanner", tmp_path / "in")
    score = scored(dataset, tmp_path / "out", truth=shared_data / "head-scanner-truth")
    assert score.median_error("mwf") <= 17
    assert score.scanner_figures()["white B0, Hz"] <= 3
    assert "Export phase" in record(tmp_path / "out")["MCBTS"]["Notes"][0]


def test_the_measured_head(shared_data, tmp_path):
    measured_head(shared_data, tmp_path / "in")
    assert mcbts(tmp_path / "in", tmp_path / "out", "participant") == 0
    medians, shares = head_medians(tmp_path / "out"), record(tmp_path / "out")["MCBTS"]["DataShare"]
    assert 10 <= medians["white"][0] <= 14
    assert 4 <= medians["grey"][0] <= 8
    assert shares["twopool_f_restricted"] > 0.9
    status, fraction = (
        read(tmp_path, f"desc-{stem}") for stem in ("status_dseg", "twopool_fractionmap")
    )
    assert np.mean(status[fraction > 20] == Status.SLAB_EDGE) > 0.95
    assert Status.SLAB_EDGE not in status[:, :, 24:72]
    assert max(shares[name] for name in ("mwf", "t2star_slow", "fast_shift", "f_csf")) < 0.5


def test_the_measured_qmt_slice(shared_data):
    found = qmt_slice(shared_data / "qmt-measured")
    assert found["white"][0] == pytest.approx(0.143, abs=0.015)
    assert found["grey"][0] == pytest.approx(0.074, abs=0.01)
    assert max(residual for _, residual in found.values()) < 0.03


def test_the_measured_cord(shared_data, tmp_path):
    reference = shared_data / "cord-measured-reference"
    mask = nib.load(reference / "mask.nii.gz").get_fdata() > 0

    def mwf(method):
        scored(
            shared_data / "cord-measured", tmp_path, "--regularization", method, "--model", "paper"
        )
        return read(tmp_path, "desc-nnls_MWFmap", "cord")[mask]

    theirs = nib.load(reference / "mwf-chi2.nii.gz").get_fdata()[mask]
    assert np.sqrt(np.mean((mwf("chi2") - theirs) ** 2)) <= 0.3
    assert mwf("gcv").mean() == pytest.approx(24.6, abs=0.5)


def test_the_knee_example_recovers_its_truth(examples, tmp_path):
    score = scored(examples / "knee", tmp_path, "--model", "paper")
    assert record(tmp_path)["MCBTS"]["Settings"]["PriorsName"] == "cartilage"
    for plate in (2, 3, 4):
        for name, most in {"b1": 1, "f_restricted": 4, "t1_slow": 12, "mwf": 15}.items():
            assert score.median_error(name, plate) <= most, (name, plate)
        assert min(score.coverage(name, plate) for name in ("f_restricted", "mwf")) >= 0.9


@pytest.mark.usefixtures("without_regions")
def test_motion_is_recovered_and_costs_little(tmp_path):
    scores = {}
    for motion in (0, 3):
        write_phantom(dataset := tmp_path / f"in{motion}", PhantomSettings(motion=motion))
        scores[motion] = score = scored(dataset, tmp_path / f"out{motion}")
        moves = json.loads((dataset / "sourcedata/sub-01_motion.json").read_text())
        errors = score.motion_errors(moves)
        assert len(errors) == 8
        assert max(errors.values()) <= 0.3
        assert score.dice() >= 0.93
        resampled = pd.read_table(score.output / "sub-01/anat/sub-01_desc-motion_stats.tsv")
        assert set(resampled["series"][resampled["resampled"]]) == set(moves)
    for name in ("mwf", "f_restricted"):
        assert scores[3].median_error(name) <= 1.5 * scores[0].median_error(name)


def test_regions_follow_a_rotated_and_warped_head(tmp_path):
    settings = PhantomSettings(tilt=20, warp=4, spin_echo=False, seed=5)
    write_phantom(tmp_path / "in", settings)
    scored(tmp_path / "in", tmp_path / "out")
    image = nib.load(tmp_path / "out/sub-01/anat/sub-01_seg-regions_dseg.nii.gz")
    labels, grid = image.get_fdata(), Grid(image.shape, image.affine)
    for label, (name, (shape, _)) in enumerate(SHAPES.items(), start=1):
        in_template = draw_subject(settings, 1).to_anatomy(grid.points(labels == label))
        assert len(in_template) >= 20
        assert shape.holds(in_template).mean() >= 0.75, name
