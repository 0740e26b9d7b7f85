"""Whatever a header or sidecar states is used, or reported."""

import json
import re
import shutil

import numpy as np
import pytest

from mcbts_bidsapp.errors import DataError
from mcbts_bidsapp.inputs.discovery import find_scan_sets
from mcbts_bidsapp.inputs.settings.protocol_file import read_protocol_values
from mcbts_bidsapp.inputs.signals import load_phases, phase_scale, usable_phases
from mcbts_bidsapp.inputs.verification import verified

ORIGINAL = ["ORIGINAL", "PRIMARY", "M", "ND"]


def checked(dataset, **options):
    (scan_set,) = find_scan_sets(dataset.root, "01", **options)
    return verified(scan_set)


def assert_warned(dataset, told):
    (warning,) = checked(dataset).warnings
    assert re.search(told, warning), warning


def test_a_sound_export_raises_no_doubt(small):
    fields = {"ScanningSequence": "GR", "SequenceVariant": "SK\\SP\\OSP", "ScanOptions": "PFP"}
    fields |= {"ImagingFrequency": 123.25, "MagneticFieldStrength": 3, "SliceThickness": 2}
    small.edit("MPM", **fields, ImageType=[*ORIGINAL, "NORM"], TxRefAmp=250, ShimSetting=[1, 2])
    small.edit("mt-on", TxRefAmp=250.3, MagneticFieldStrength=2.89)
    small.edit("part-phase", ImageType=["ORIGINAL", "PRIMARY", "PHASE MAP", "P", "PHASE"])
    small.edit("MESE", ScanningSequence="SE\\EP", ImageType=ORIGINAL, TxRefAmp=300)
    assert checked(small).warnings == ()


@pytest.mark.parametrize(
    ("pattern", "fields", "told"),
    [
        ("mt-on_part-mag", {"ImageType": [*ORIGINAL, "NORM"]}, "mt-on.* is normalised"),
        ("flip-1", {"ImageTypeText": "ORIGINAL\\PRIMARY\\M\\NORM"}, "flip-1.* is normalised"),
        ("echo-2_MESE", {"ImageType": ["PURE"]}, "echo-2_MESE.* is normalised"),
        ("flip-1", {"ImageType": ["ORIGINAL", "P"]}, "this is part-phase, but .* as part-mag"),
        ("flip-1", {"ImageType": ["M", "FFE", "REAL"]}, "this is part-real"),
        ("echo-2_MESE", {"SlicePulseWindow": "kaiser"}, "Give HAMMING or HANN or NONE"),
        ("MESE", {"RefocusingSliceRatio": 120}, "RefocusingSliceRatio is 120, outside"),
        ("MESE", {"ExcitationProfile": [10, 90, 10]}, "give both ExcitationProfile and Refoc"),
        ("MESE", {"ExcitationProfile": [0.1, 1.5]}, "ExcitationProfile is .* in degrees"),
        ("echo-2_MESE", {"MRAcquisitionType": "2D"}, "MRAcquisitionType differs between"),
    ],
)
def test_statements_that_are_refused(small, pattern, fields, told):
    small.edit("part-mag", ImageType=ORIGINAL)
    small.edit("MESE", ImageType=ORIGINAL, MRAcquisitionType="3D")
    small.edit(pattern, **fields)
    with pytest.raises(DataError, match=told):
        checked(small)


@pytest.mark.parametrize(
    ("name", "usual", "odd", "told"),
    [
        ("ReceiveCoilActiveElements", "HC1-7", "HC1-7;NC1", "receive field"),
        ("CoilCombinationMethod", "Sum of Squares", "Adaptive Combine", "receive field"),
        ("TxRefAmp", 250, 270, "is 270, and 250 in the rest.* transmitter"),
        ("ShimSetting", [1, 2, 3], [1, 2, 4], "shimmed again"),
        ("NumberOfAverages", 1, 2, "noise"),
        ("NonlinearGradientCorrection", False, True, "not coincide"),
        ("ImageType", ORIGINAL, ["M", "DIS3D"], "distortion correction"),
        ("ImageType", ORIGINAL, ["M", "FM3_2", "FIL"], "an image filter"),
        ("PhilipsScaleSlope", 0.01, 0.0106, "cannot be undone"),
        ("ImageType", ORIGINAL, ["DERIVED", "MIP"], "computed image"),
        ("ScanningSequence", "GR", "SE", "is SE, but the name says that it is GR"),
        ("InversionTime", 0, 0.9, "inversion"),
        ("MRAcquisitionType", "3D", "2D", "slice profile"),
        ("ScanOptions", "PFP", "PFP\\FS", "fat or regional saturation"),
        ("SequenceVariant", "SP", "SP\\MTC", "MTState is false, but"),
        ("VariableFlipAngleFlag", False, True, "one angle"),
        ("ContrastBolusIngredient", None, "GADOLINIUM", "shortens T1"),
        ("ImagingFrequency", 127.7, 297.2, "not that of protons"),
        ("SpacingBetweenSlices", 2, 0.2, "is 0.2 mm, which is no voxel size"),
        ("SpoilingRFPhaseIncrement", 50, "lots", "It is ignored"),
    ],
)
def test_a_series_that_states_something_else_is_warned_of(small, name, usual, odd, told):
    small.edit("part-mag", MagneticFieldStrength=3, **{name: usual})
    assert checked(small).warnings == ()
    small.edit("flip-1", **{name: odd})
    assert_warned(small, f"flip-1.*{told}")


def test_a_train_of_pulses_is_warned_of(small):
    small.edit("mt-on", MTNumberOfPulses=3)
    assert_warned(small, "MTNumberOfPulses is over 1")


def test_phase_with_the_magnitudes_sidecar_is_doubted(small):
    small.edit("MPM", ImageType=ORIGINAL)
    assert_warned(small, "this is part-mag, but it is named as part-phase")


def with_header(change):
    def changed(image):
        change(image)
        return image

    return changed


def without_codes(image):
    image.set_sform(None, code=0)
    image.set_qform(None, code=0)


@pytest.mark.parametrize(
    ("change", "told"),
    [
        (without_codes, "codes are both 0, so its orientation is unknown"),
        (lambda image: image.header.set_qform(np.diag([-2, 2, 2, 1]), 1), "place it differently"),
        (lambda image: image.header.set_zooms([1, 1, 1]), "different voxel sizes"),
    ],
)
def test_a_header_that_contradicts_itself_or_says_nothing(small, change, told):
    small.transform("MESE", with_header(change))
    assert_warned(small, f"MESE.*{told}")


@pytest.mark.parametrize(("unit", "name"), [("meter", "metres"), ("micron", "microns")])
def test_a_unit_that_contradicts_the_voxel_size(small, unit, name):
    small.transform("MPM", with_header(lambda image: image.header.set_xyzt_units(unit)))
    with pytest.raises(DataError, match=f"lengths are in {name}.* correct xyzt_units"):
        checked(small)


@pytest.mark.parametrize(
    ("fields", "increment", "moment"),
    [
        ({}, None, None),
        ({"SpoilingState": True, "SpoilingType": "RF"}, None, None),
        ({"SpoilingRFPhaseIncrement": "50", "SpoilingGradientMoment": 0.51}, 50, 0.51),
        ({"SpoilingState": False}, 0, None),
        ({"SpoilingState": True, "SpoilingType": "GRADIENT"}, 0, None),
    ],
)
def test_spoiling_is_read_and_splits_no_series(small, fields, increment, moment):
    small.edit("echo-1*part-mag", **fields)
    scan = checked(small).bts
    found = [(each.spoiling_increment, each.spoiling_moment) for each in scan.protocol.series]
    assert found == [(increment, moment)] * 3
    assert scan.pair


def test_a_spin_echos_slice_profile_comes_from_sidecars_and_a_protocol_file(small, tmp_path):
    small.edit("MESE", MagneticFieldStrength=7, SlicePulseWindow="hann", SliceSimulation="bloch")
    lines = [
        'MRAcquisitionType = "2d"',
        "ExcitationProfile = [5, 90]",
        "RefocusingProfile = [9, 180]",
    ]
    (tmp_path / "site.toml").write_text("\n".join(lines))
    protocol = read_protocol_values(str(tmp_path / "site.toml"))
    scan = checked(small, protocol=protocol).spin_echo
    assert (scan.field_strength, scan.is_2d) == (7, True)
    assert scan.slice_profile == {
        "SlicePulseWindow": "HANN",
        "SliceSimulation": "BLOCH",
        "ExcitationProfile": (5, 90),
        "RefocusingProfile": (9, 180),
    }
    small.edit("MESE", MRAcquisitionType="3D")
    with pytest.raises(DataError, match="MRAcquisitionType is '3D', but --protocol"):
        checked(small, protocol=protocol)


def test_the_measured_knee(shared_data):
    (folder,) = (shared_data / "knee-measured").glob("sub-*")
    (scan_set,) = find_scan_sets(folder.parent, folder.name[4:])
    assert (scan_set.spin_echo.is_2d, scan_set.spin_echo.field_strength) == (True, 3)
    assert verified(scan_set).warnings == ()


@pytest.mark.parametrize(
    ("fields", "side"),
    [
        ({"BodyPart": "KNEE"}, None),
        ({"BodyPart": "KNEE", "Laterality": "R"}, "right"),
        ({"BodyPart": "LT KNEE"}, "left"),
        ({"BodyPart": "Knee", "BodyPartDetails": "left knee", "ImageLaterality": "R"}, None),
    ],
)
def test_which_knee(small, fields, side):
    small.edit("", **fields)
    scan_set = checked(small)
    assert (scan_set.anatomy, scan_set.side) == ("knee", side)


def test_any_series_may_have_phase_and_bad_phase_there_refuses_nothing(small, caplog):
    assert [files.has_phase for files in checked(small).bts.series] == [False, False, True]
    small.rename("part-mag", "part-phase", "mt-off", copy=True)
    angles = np.linspace(-np.pi, np.pi, 512).reshape(8, 8, 8)
    small.transform("flip-1*part-phase", lambda _: np.degrees(angles))
    small.transform("flip-3*part-phase", lambda _: 1e5 * angles)
    good, bad, _ = checked(small).bts.series
    assert np.allclose(load_phases(good, good.grid).data, angles[..., None], atol=1e-6)
    assert usable_phases(bad, bad.grid) is None
    assert re.search("flip-3.* no known scale.* 40° baseline series is not used", caplog.text)


@pytest.mark.parametrize(
    ("lowest", "highest", "units", "turn", "doubted"),
    [
        (0, 6283, None, 6283.19, False),
        (-3142, 3142, None, 6283.19, False),
        (-500, 500, "mrad", 6283.19, False),
        (-500, 500, None, 8192, True),
        (-4096, 4094, "rad", 8192, True),
        (-3.14, 3.14, "deg", 6.283, True),
        (-20, 30, "rad", 6.283, False),
        (0, 8191, "arbitrary", 8192, False),
    ],
)
def test_the_scale_of_phase(caplog, tmp_path, lowest, highest, units, turn, doubted):
    scale, _ = phase_scale(lowest, highest, units, tmp_path)
    assert 2 * np.pi / scale == pytest.approx(turn, rel=1e-4)
    assert bool(caplog.text) == doubted


def test_clipped_gradient_echoes(small):
    small.transform("flip-3*mag", lambda image: np.minimum(image.get_fdata() * 9, 4095))
    assert_warned(small, r"flip-3.* is clipped: \d+ voxels hold its highest value, 4095")


def test_clipping_is_seen_on_any_scale(small):
    small.transform("part-mag", lambda image: np.minimum(image.get_fdata(), 456.7))
    assert_warned(small, "is clipped")


def test_an_image_that_was_copied_over_another(small):
    shutil.copy(*small.files("echo-1*mt-off", ".nii.gz"))
    assert_warned(small, "flip-3.* the very same values as .*flip-1")


@pytest.mark.parametrize(
    ("change", "told"),
    [
        (lambda data: 0 * data, "holds no signal"),
        (lambda data: 8 * data - 4000, "no magnitude image. Is it phase"),
    ],
)
def test_an_image_that_is_no_magnitude(small, change, told):
    small.transform("echo-1_flip-3", lambda image: change(image.get_fdata()))
    with pytest.raises(DataError, match=f"echo-1_flip-3.*{told}"):
        checked(small)


def test_a_huge_sidecar_is_refused_unread(small):
    with small.files("flip-1", ".json")[0].open("w") as file:
        file.truncate(3 * 10**9)
    with pytest.raises(DataError, match="is 3000 MB, and the limit for such a file is 16 MB"):
        checked(small)


def test_a_huge_value_gives_a_short_message(small):
    small.files("flip-1", ".json")[0].write_text(json.dumps({"EchoTime": [0.01] * 2_000_000}))
    with pytest.raises(DataError, match=r"EchoTime is \[0.01, .* Give one number") as refusal:
        checked(small)
    assert len(str(refusal.value)) < 2000


def test_spin_echoes_in_one_file_need_their_times(small):
    small.remove("echo-[2-9]_MESE")
    small.transform("MESE", lambda image: np.stack([image.get_fdata()] * 32, axis=3))
    with pytest.raises(DataError, match="8×8×8×32, but EchoTime does not list 32 times"):
        checked(small)
