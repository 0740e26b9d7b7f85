"""Forms of input whose meaning depends on the fit as well as on reading, in whole runs."""

import nibabel as nib
import numpy as np
import pytest

from mcbts_bidsapp.inputs.discovery import find_scan_sets
from tests.helpers import all_maps, mcbts, save
from tests.inputs import test_forms as forms

pytestmark = pytest.mark.usefixtures("module_without_reports")


def fitted(root, output, *options):
    assert mcbts(root, output, "participant", "--nprocs", 1, *options) == 0
    return all_maps(output)


@pytest.fixture(scope="module")
def clean(slab_original, tmp_path_factory):
    return fitted(slab_original, tmp_path_factory.mktemp("clean"))


def assert_same(maps, clean, scale=1.0):
    assert list(maps) == list(clean)
    for name, expected in clean.items():
        found = maps[name] / (scale if "M0map" in name or "noise" in name else 1)
        least = 0.01 if "fieldmap" in name else 1e-4  # in Hz, B0 passes through 0
        # Rounding can tip a search that has steps, such as that for λ, in a rare voxel.
        close = np.isclose(found, expected, rtol=2e-3, atol=least, equal_nan=True)
        assert close[expected != 0].mean() > 0.995, name


def scale_intensity(slab, scale, pattern=""):
    for kind in ("part-mag", "MESE"):
        slab.transform(f"{pattern}*{kind}", lambda image: scale * image.get_fdata())


def a_site_protocol(slab):
    slab.edit("MPM", drop=["MTPulseB1RMS"])
    slab.root.with_name("site.toml").write_text("MTPulseB1RMS = 5.93", encoding="utf-16")
    return ["--protocol", slab.root.with_name("site.toml")]


@pytest.mark.parametrize(
    ("scale", "changes"),
    [
        (
            1e-12,
            [
                forms.main_series_at_the_negative_offset,
                forms.nan_background,
                forms.symbolic_links,
                forms.read_only,
            ],
        ),
        (
            1e9,
            [
                forms.opposite_phase_convention,
                a_site_protocol,
                forms.a_linked_subject_folder,
                forms.litter,
            ],
        ),
        (
            1,
            [
                forms.real_and_imaginary,
                forms.a_series_in_another_orientation,
                forms.misleading_folder_names,
            ],
        ),
    ],
)
def test_the_maps_are_those_of_the_clean_dataset(slab, clean, tmp_path, scale, changes):
    scale_intensity(slab, scale)
    options = [word for change in changes for word in change(slab) or ()]
    before = {path: path.stat().st_mtime_ns for path in slab.root.rglob("*")}
    maps = fitted(slab.root, tmp_path / "its output", *options)
    if forms.main_series_at_the_negative_offset in changes:
        # The offset's stated sign is that of every frequency, so B0 and the asymmetry turn with it.
        maps["sub-01_desc-mcbts_fieldmap.nii.gz"] *= -1
        asymmetry = maps["sub-01_desc-mtAsymmetry_fractionmap.nii.gz"]
        asymmetry /= -(1 + asymmetry / 100)
    assert_same(maps, clean, scale)
    assert {path: path.stat().st_mtime_ns for path in slab.root.rglob("*")} == before


def test_sessions_and_runs(slab, clean, tmp_path):
    slab.rename("_echo-", "_run-1_echo-")
    slab.rename("run-1", "run-02", copy=True)
    scale_intensity(slab, 2, "run-02")
    slab.clone(session="pre")
    slab.remove("run-02")
    scale_intensity(slab, 4)
    slab.into_sessions("post")
    maps = fitted(slab.root, tmp_path / "out")
    assert len(maps) == 3 * len(clean)
    for labels, scale in (("_ses-pre_run-1", 1), ("_ses-pre_run-02", 2), ("_ses-post_run-1", 4)):
        own = {name.replace(labels, ""): data for name, data in maps.items() if labels in name}
        assert_same(own, clean, scale)


def test_acq_separates_two_whole_scans(slab, clean, tmp_path):
    slab.remove("MESE")
    slab.rename("acq-bts", "acq-again", copy=True)
    slab.transform("again*part-mag", lambda image: 2 * image.get_fdata())
    for scan_set in find_scan_sets(slab.root, "01"):
        assert all(f"acq-{scan_set.entities.acquisition}" in path.name for path in scan_set.paths)
    maps = fitted(slab.root, tmp_path / "out")
    for label, scale in (("_acq-bts", 1), ("_acq-again", 2)):
        own = {name.replace(label, ""): data for name, data in maps.items() if label in name}
        assert_same(own, {name: clean[name] for name in clean if "nnls" not in name}, scale)


def test_missing_echoes_barely_change_the_maps(slab, clean, tmp_path):
    for lost in forms.LOST_ECHOES:
        slab.remove(lost)
    maps = fitted(slab.root, tmp_path / "out")
    for name in ("restricted_fractionmap", "blochsiegert_TB1map", "nnlsIntraExtra_T2map"):
        found, expected = (each[f"sub-01_desc-{name}.nii.gz"] for each in (maps, clean))
        both = (expected > 0) & (found > 0)
        assert np.median(np.abs(found[both] / expected[both] - 1)) < 0.02, name


def test_a_single_slice_is_fitted_within_a_foreground_mask(slab, clean, tmp_path, caplog):
    slab.remove("MESE")
    slab.transform("", lambda image: image.slicer[:, :, 1:2])
    maps = fitted(slab.root, tmp_path / "out")
    assert "Using a foreground mask" in caplog.text
    brain = nib.as_closest_canonical(nib.load(next(slab.root.rglob("*target_mask.nii.gz"))))
    for name in ("sub-01_desc-restricted_fractionmap.nii.gz", "sub-01_desc-mcbts_MWFmap.nii.gz"):
        found, in_slab = (
            each[brain.get_fdata()[1] > 0] for each in (maps[name][0], clean[name][1])
        )
        assert found.std() > 1, "a map that repeats its prior is flat"
        assert np.corrcoef(found, in_slab)[0, 1] > 0.7
        assert np.median(found / in_slab) == pytest.approx(1, abs=0.03)


def test_a_b1_map_in_degrees_gives_the_maps_of_one_in_percent(slab, tmp_path):
    for unused in ("MESE", "btsneg"):
        slab.remove(unused)
    path, image, maps = slab.root / "sub-01/fmap/sub-01_TB1map.nii.gz", slab.image(), []
    for units, nominal in (("percent", 100), ("degree", 80)):
        save(path, np.full(image.shape, 1.05 * nominal, np.float32), image.affine)
        path.with_name("sub-01_TB1map.json").write_text(f'{{"Units": "{units}", "FlipAngle": 80}}')
        maps.append(fitted(slab.root, tmp_path / units))
    assert_same(*maps)


def test_bad_voxels_fail_alone(slab, clean, tmp_path):
    def spoiled(image):
        data = image.get_fdata()
        data[16, 12:15, 1] = np.nan, np.inf, -np.inf
        return data

    slab.remove("MESE")
    slab.transform("echo-2_flip-3_mt-off", spoiled)
    name = "sub-01_desc-mcbts_MWFmap.nii.gz"
    found = fitted(slab.root, tmp_path / "out")[name]
    assert np.isnan(found).sum() - np.isnan(clean[name]).sum() == 3
    assert np.nanmedian(np.abs(found - clean[name])[clean[name] > 0]) < 0.05
