"""What the participant level writes, and the options that change it."""

import json
import subprocess
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from bids import BIDSLayout

from benchmarks.scoring import read
from mcbts_bidsapp.estimation.qmt.status import FAILED, Status
from tests.helpers import COMMAND, contents, mcbts, record, save, validator_errors

pytestmark = pytest.mark.usefixtures("module_without_reports")
ESTIMATED = [
    *(f"desc-{pool}_T1map" for pool in ("fast", "slow", "restricted")),
    *(f"desc-{pool}_T2starmap" for pool in ("fast", "slow")),
    *(f"desc-{pool}_fractionmap" for pool in ("fast", "slow", "restricted")),
    *(f"desc-{pair}_ratemap" for pair in ("fastToRestricted", "slowToRestricted", "slowToFast")),
    *(f"desc-mcbts_{suffix}" for suffix in ("MWFmap", "M0map")),
    *(f"desc-twopool_{suffix}" for suffix in ("T1map", "fractionmap", "ratemap", "M0map")),
    *("desc-fast_shiftmap", "desc-csf_fractionmap"),
]
NNLS = [
    "desc-nnls_MWFmap",
    "desc-nnlsMyelin_T2map",
    "desc-nnlsIntraExtra_T2map",
    "desc-nnlsFreeWater_fractionmap",
    "desc-nnls_T2map",
    "desc-nnlsSD_MWFmap",
]
IMAGES = [
    *ESTIMATED,
    *(stem.replace("_", "SD_") for stem in ESTIMATED),
    *(f"{space}{stem}" for stem in NNLS for space in ("", "space-mcbts_")),
    *(f"desc-{desc}_residualmap" for desc in ("mcbts", "noise", "pooled", "nnls")),
    *(f"desc-nnls{desc}_residualmap" for desc in ("Angle", "Lambda")),
    *(f"{space}desc-nnlsReference_T2w" for space in ("", "space-mcbts_")),
    *("desc-status_dseg", "desc-fit_mask", "desc-nnls_mask", "desc-reference_T1w"),
    *("seg-regions_dseg", "desc-blochsiegert_TB1map", "desc-nnlsStatus_dseg"),
    *("desc-mcbts_fieldmap", "desc-mcbts_magnitude", "desc-mtAsymmetry_fractionmap"),
]
TABLES = [
    *("seg-regions_dseg", "seg-regions_stats", "desc-status_dseg", "desc-nnlsStatus_dseg"),
    *(f"desc-{desc}_stats" for desc in ("motion", "curves", "spectra")),
]


def sidecar(output, stem):
    (path,) = output.rglob(f"sub-01_{stem}.json")
    return json.loads(path.read_text())


def test_the_names_that_scripts_depend_on(brain_output):
    expected = {f"{stem}.{end}" for stem in IMAGES for end in ("nii.gz", "json")}
    expected |= {f"{stem}.{end}" for stem in TABLES for end in ("tsv", "json")}
    expected |= {"report.json", "desc-fit_signals.npy", "desc-fit_signals.json"}
    found = {path.name.removeprefix("sub-01_") for path in brain_output.glob("sub-01/*/*")}
    assert found == expected


def test_maps_lie_on_the_input_and_agree_with_each_other(brain_output, examples):
    raw = nib.load(next(examples.glob("brain/sub-01/anat/*echo-1_flip-2_mt-off*.nii.gz")))
    mask = read(brain_output, "desc-fit_mask") > 0
    failed = np.isin(read(brain_output, "desc-status_dseg"), FAILED)
    for stem in ESTIMATED:
        image = nib.load(brain_output / f"sub-01/anat/sub-01_{stem}.nii.gz")
        assert image.get_data_dtype() == np.float32
        assert np.allclose(image.affine, raw.affine)
        assert not image.get_fdata()[~mask].any()
    fast, slow, restricted = (
        read(brain_output, f"desc-{pool}_fractionmap")[mask & ~failed]
        for pool in ("fast", "slow", "restricted")
    )
    assert np.allclose(fast + slow + restricted, 100)
    mwf = read(brain_output, "desc-mcbts_MWFmap")[mask & ~failed]
    assert np.allclose(mwf, 100 * fast / (fast + slow))


@pytest.mark.parametrize(("value", "model"), [(np.nan, "extended"), (0, "paper")])
def test_a_voxel_that_cannot_be_fitted_is_nan_in_every_map(slab, tmp_path, value, model):
    slab.remove("MESE")
    image, voxel = slab.image(), (16, 13, 1)
    hole = np.zeros(image.shape, bool)
    hole[voxel] = True
    slab.transform("part-mag", lambda each: np.where(hole, value, each.get_fdata()))
    near = np.pad(np.ones((8, 8, 3), np.uint8), ((12, 12), (9, 9), (0, 0)))
    save(tmp_path / "own/sub-01/anat/sub-01_desc-brain_mask.nii.gz", near, image.affine)
    options = "--derivatives", tmp_path / "own", "--model", model
    assert mcbts(slab.root, tmp_path / "out", "participant", *options) == 0
    assert (np.isin(read(tmp_path / "out", "desc-status_dseg"), FAILED) == hole).all()
    for stem in ESTIMATED if model == "extended" else ESTIMATED[:-2]:
        for each in (stem, stem.replace("_", "SD_")):
            assert (np.isnan(read(tmp_path / "out", each)) == hole).all(), each


@pytest.mark.skipif(not Path("/proc/self/task").exists(), reason="needs Linux's /proc")
def test_one_thread_is_one_thread_and_gives_the_bytes_of_two(examples, brain_output, tmp_path):
    options = ["--participant-label", "01", "--nprocs", "1"]
    command, counts = [*COMMAND, examples / "brain", tmp_path, "participant", *options], set()
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as task:
        while task.poll() is None:
            counts.add(len(list(Path(f"/proc/{task.pid}/task").iterdir())))
            time.sleep(0.02)
    assert (task.returncode, counts) == (0, {1})
    assert contents(tmp_path).items() < contents(brain_output).items()


def test_sidecars_say_what_is_prior(brain_output, examples):
    rate, t1 = (sidecar(brain_output, s) for s in ("desc-slowToFast_ratemap", "desc-slow_T1map"))
    assert (rate["Units"], rate["MostlyPrior"]) == ("1/s", True)
    assert (t1["Units"], t1["MostlyPrior"]) == ("s", False)
    assert t1["Prior"] == {"t1_slow": {"centre": 1.3, "width": 0.7, "scale": "log"}}
    assert rate["MedianDataShare"] < 0.1 < 0.9 < t1["MedianDataShare"]
    sources = {examples / "brain" / uri.removeprefix("bids:raw:") for uri in t1["Sources"]}
    assert sources == set(examples.glob("brain/sub-01/anat/*MPM.nii.gz"))


def test_the_regional_table_is_that_of_the_maps(brain_output):
    anat = brain_output / "sub-01" / "anat"
    table = pd.read_table(anat / "sub-01_seg-regions_stats.tsv", index_col=["region", "parameter"])
    labels = read(brain_output, "seg-regions_dseg")
    for index, region in pd.read_table(anat / "sub-01_seg-regions_dseg.tsv").to_numpy():
        inside, good = labels == index, read(brain_output, "desc-status_dseg") == Status.GOOD
        values = pd.Series(read(brain_output, "desc-slow_T1map")[inside & good])
        row = table.loc[(region, "t1_slow"), ["n", "mean", "sd", "median"]]
        assert list(row) == pytest.approx(list(values.agg(["count", "mean", "std", "median"])))
        # The spin echoes' flags lie on their own grid, so these bound the mean of the rest.
        values = np.sort(read(brain_output, f"space-mcbts_{NNLS[0]}")[inside])
        values, row = values[np.isfinite(values)], table.loc[(region, "mwf_nnls")]
        count = int(row["n"])
        assert count + row["n_flagged"] == inside.sum()
        assert count > 0.8 * len(values)
        assert values[:count].mean() - 1e-4 < row["mean"] < values[-count:].mean() + 1e-4


@pytest.mark.parametrize("name", ["brain", "knee"])
def test_the_validator_accepts_the_examples_and_their_output(examples, name, request):
    assert validator_errors(examples / name) == []
    assert validator_errors(request.getfixturevalue(f"{name}_output")) == []


def test_pybids_can_query_the_output(brain_output):
    layout = BIDSLayout(brain_output, validate=False, is_derivative=True)
    found = layout.get(suffix="MWFmap", desc="mcbts", extension=".nii.gz")
    assert [each.entities["subject"] for each in found] == ["01", "02"]
    assert found[0].get_metadata()["Units"] == "percent"
    assert len(layout.get(subject="01", space="mcbts", desc="nnls", suffix="MWFmap")) == 2


@pytest.mark.parametrize(("scale", "supplied"), [(1, False), (0.01, True)])
def test_a_b1_map_on_any_grid_stands_in_for_the_pair(slab, tmp_path, scale, supplied):
    slab.remove("btsneg")
    slab.remove("part-phase")
    affine = nib.affines.from_matvec(np.diag([9, -11, 10]), [-90, 130, -120])
    front = nib.affines.apply_affine(affine, np.indices((20, 26, 26)).transpose(1, 2, 3, 0))[..., 1]
    folder = tmp_path / "own" if supplied else slab.root
    save(folder / "sub-01/fmap/sub-01_TB1map.nii.gz", scale * (100 + 0.1 * front), affine)
    options = ["--derivatives", folder] if supplied else []
    assert mcbts(slab.root, tmp_path / "out", "participant", *options) == 0
    image = nib.load(tmp_path / "out/sub-01/fmap/sub-01_desc-supplied_TB1map.nii.gz")
    voxels = np.argwhere(read(tmp_path / "out", "desc-fit_mask"))
    expected = 100 + 0.1 * nib.affines.apply_affine(image.affine, voxels)[:, 1]
    assert np.allclose(image.get_fdata()[tuple(voxels.T)], expected, atol=0.01)


def halves(folder, suffix, back, front):
    """A coarse image in another orientation, split at y = -17 mm."""
    affine = nib.affines.from_matvec(np.diag([400, -200, 400]), [0, 83, 0])
    data = np.array([front, back], np.int16).reshape(1, 2, 1)
    save(folder / f"sub-01/anat/sub-01_{suffix}.nii.gz", data, affine)


def test_the_users_mask_wins_in_both_arms(slab, tmp_path):
    halves(tmp_path / "own", "desc-brain_mask", 0, 1)
    assert mcbts(slab.root, tmp_path / "out", "participant", "--derivatives", tmp_path / "own") == 0
    for desc in ("fit", "nnls"):
        image = nib.load(tmp_path / f"out/sub-01/anat/sub-01_desc-{desc}_mask.nii.gz")
        front = nib.affines.apply_affine(image.affine, np.argwhere(image.get_fdata()))[:, 1]
        assert -17 <= front.min() < -9


@pytest.mark.parametrize(
    ("labels", "table", "names"),
    [
        ((1, 2), "index\tname\n1\tback\n2\tfront\n", ["back", "front"]),
        ((10, 49), None, ["Left-Thalamus", "Right-Thalamus"]),
        ((2, 3), None, ["label-2", "label-3"]),
    ],
)
def test_the_users_regions_get_their_names(slab, tmp_path, labels, table, names):
    halves(tmp_path / "own", "dseg", *labels)
    if table:
        (tmp_path / "own" / "dseg.tsv").write_text(table)
    assert mcbts(slab.root, tmp_path / "out", "participant", "--derivatives", tmp_path / "own") == 0
    stats = pd.read_table(tmp_path / "out/sub-01/anat/sub-01_seg-regions_stats.tsv")
    assert list(stats["region"].unique()) == names
    assert stats.query("parameter == 'b1'")["n"].sum() == record(tmp_path / "out")["Mask"]["Voxels"]


def test_a_priors_file_reaches_the_maps(slab_original, tmp_path):
    (tmp_path / "mine.toml").write_text("[t1_restricted]\nfixed = 1.0")
    options = ["--priors", tmp_path / "mine.toml", "--anatomy", "knee"]
    assert mcbts(slab_original, tmp_path / "out", "participant", *options) == 0
    assert np.nanmax(read(tmp_path / "out", "desc-restricted_T1map")) == 1
    assert np.nanmax(read(tmp_path / "out", "desc-restrictedSD_T1map")) == 0
    assert sidecar(tmp_path / "out", "desc-mcbts_MWFmap")["Prior"]["mwf"]["centre"] == 0.22


def test_the_spectrum_and_its_settings(slab, tmp_path):
    (tmp_path / "filter.json").write_text('{"mcbts": {"acquisition": "none"}}')
    options = ["--t2-range", 0.008, 1, "--t2-count", 41, "--mwf-cutoff", 0.025, "--save-spectrum"]
    options += ["--bids-filter-file", tmp_path / "filter.json"]
    assert mcbts(slab.root, tmp_path / "out", "participant", *options) == 0
    assert record(tmp_path / "out")["MCBTS"] is None
    t2 = np.array(sidecar(tmp_path / "out", "desc-nnlsSpectrum_fractionmap")["T2Values"])
    assert t2 == pytest.approx(np.geomspace(0.008, 1, 41))
    myelin = read(tmp_path / "out", "desc-nnlsSpectrum_fractionmap")[..., t2 <= 0.025].sum(axis=3)
    assert np.allclose(myelin, read(tmp_path / "out", "desc-nnls_MWFmap"), atol=1e-3)
