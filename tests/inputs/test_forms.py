"""Datasets as people really have them are read as the clean one is."""

import gzip
import json
import math
import re
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from mcbts_bidsapp.formats.images import reoriented
from mcbts_bidsapp.inputs.discovery import find_scan_sets
from mcbts_bidsapp.inputs.settings.protocol_file import read_protocol_values
from mcbts_bidsapp.inputs.signals import load_magnitudes, load_phases
from mcbts_bidsapp.inputs.verification import verified
from tests.helpers import save

FORMS = []


def form(change):
    FORMS.append(pytest.param(change, id=change.__name__))
    return change


def as_read(scan_set, like=None):
    """All that a fit is given, by series and echo time, on the grids of `like`."""
    scan, spin = (scan_set := verified(scan_set)).bts, scan_set.spin_echo
    grid, spin_grid = (like or scan_set).grids
    trains = {}
    for files in scan.series + scan.opposites:
        trains[files.series, "magnitude"] = load_magnitudes(files.echoes, grid)
    for files in (scan.pair.fitted, scan.pair.opposite):
        phase = load_phases(files, grid)
        trains[files.series, "phase"] = phase.with_data(np.exp(1j * phase.data))
    read = {
        (repr(replace(series, echo_times=(0.02,))), part, time): volume.data[..., echo]
        for (series, part), volume in trains.items()
        for echo, time in enumerate(series.echo_times)
    }
    decays = load_magnitudes(spin.echoes, spin_grid).data
    for echo, number in enumerate(spin.echo_numbers):
        read["spin echo", "magnitude", round(number * spin.echo_spacing, 6)] = decays[..., echo]
    for own, usual in zip(scan_set.grids, (grid, spin_grid), strict=True):
        assert reoriented(own, usual).matches(usual)
    return read


@pytest.fixture(scope="module")
def read_like_clean(slab_original):
    """Checks a dataset against the clean one, and returns its scan set."""
    (original,) = find_scan_sets(slab_original, "01")
    expected = as_read(original)

    def check(root, protocol=None, lost=0):
        (scan_set,) = find_scan_sets(
            root, "01", protocol=protocol and read_protocol_values(protocol)
        )
        found = as_read(scan_set, original)
        assert list(found) == [key for key in expected if key in found]
        assert len(found) == len(expected) - lost
        for key, data in found.items():
            # Where there is no signal, real and imaginary parts hold no phase.
            known = found[key[0], "magnitude", key[2]] > 0 if key[1] == "phase" else ...
            assert np.allclose(data[known], expected[key][known], rtol=1e-5, atol=1e-5), key
        return scan_set

    return check


def recode(slab, encoding):
    slab.edit("", InstitutionName="Universitätsspital Zürich")
    for path in slab.files("", ".json"):
        text = json.dumps(json.loads(path.read_text()), ensure_ascii=False, indent=1)
        path.write_bytes(text.replace("\n", "\r\n").encode(encoding))


@form
def byte_order_mark(slab):
    recode(slab, "utf-8-sig")


@form
def utf_16(slab):
    recode(slab, "utf-16")


@form
def latin_1(slab):
    recode(slab, "latin-1")


@form
def inherited_sidecars(slab):
    pulse = {"MTPulseDuration": 0.008, "MTPulseB1RMS": 5.93, "MTState": True}
    # The more specific file wins.
    (slab.root / "MPM.json").write_text('{"RepetitionTimeExcitation": 0.042, "FlipAngle": 90}')
    (slab.root / "sub-01" / "sub-01_mt-on_MPM.json").write_text(json.dumps(pulse))
    slab.edit("MPM", drop=["RepetitionTimeExcitation", *pulse])


@form
def as_dcm2niix_writes_them(slab):
    slab.edit("MPM", drop=["RepetitionTimeExcitation", "MTState"], RepetitionTime=0.042)


@form
def values_as_strings(slab):
    slab.edit("", lambda content: {key: f" {value}" for key, value in content.items()})


@form
def rounding_differences(slab):
    slab.edit("echo-2_flip-3", FlipAngle=39.999998, RepetitionTimeExcitation=0.04200001)
    slab.edit("echo-1_flip-1_mt-off", EchoTime=0.0033)
    slab.edit("echo-3_flip-2_mt-on_part-phase", MTPulseB1RMS=5.9300003)


@form
def peak_of_a_fermi_pulse_in_any_case(slab):
    slab.edit("mt-on", drop=["MTPulseB1RMS"], MTPulseShape="Fermi")


@form
def zero_padded_labels(slab):
    slab.rename("echo-", "echo-00")
    slab.rename("flip-", "flip-0")


@form
def labels_in_another_order(slab):
    slab.rename("flip-1", "flip-9")
    slab.rename("echo-1_", "echo-77_")


@form
def an_acq_per_series(slab):
    for flip in "123":
        for state in ("on", "off"):
            slab.rename("acq-bts_", f"acq-{state}{flip}_", f"acq-bts_*flip-{flip}_mt-{state}")


@form
def no_part_on_magnitudes(slab):
    slab.rename("_part-mag", "")


@form
def mts_suffix(slab):
    slab.rename("_MPM", "_MTS")


@form
def real_and_imaginary(slab):
    for path in slab.files("part-phase", ".nii.gz"):
        sibling = lambda part, path=path: path.with_name(path.name.replace("phase", part))  # noqa: E731
        magnitude = nib.load(sibling("mag"))
        both = magnitude.get_fdata() * np.exp(1j * np.pi / 4096 * nib.load(path).get_fdata())
        for old, new in (("mag", "real"), ("phase", "imag")):
            slab.rename(f"-{old}", f"-{new}", sibling(old).name.removesuffix(".nii.gz"))
            save(sibling(new), getattr(both, new), magnitude.affine)


def main_series_at_the_negative_offset(slab):
    slab.edit("mt-on", lambda content: {"MTOffsetFrequency": -content["MTOffsetFrequency"]})


def opposite_phase_convention(slab):
    slab.transform("part-phase", lambda image: -image.get_fdata())


@form
def uncompressed(slab):
    for path in slab.files("flip-2", ".nii.gz") + slab.files("MESE", ".nii.gz"):
        nib.load(path).to_filename(path.with_suffix(""))
        path.unlink()


@form
def extensions_in_capitals(slab):
    slab.rename(".nii.gz", ".NII.GZ", "flip-2*.nii.gz")
    slab.rename(".json", ".JSON", "echo-1_flip-2*.json")


@form
def integers_with_a_scale_factor(slab):
    def rescaled(image):
        stored = nib.Nifti1Image((4 * image.get_fdata() - 100).astype(np.int16), image.affine)
        stored.header.set_slope_inter(0.25, 25)
        return stored

    slab.transform("flip-3", rescaled)


@form
def a_series_in_another_orientation(slab):
    for pattern in ("flip-1_mt-on", "btsneg", "flip-2_mt-off", "echo-7_MESE"):
        slab.transform(pattern, lambda image: image.as_reoriented([[2, -1], [0, 1], [1, -1]]))


@form
def trailing_dimension(slab):
    slab.transform("", lambda image: image.get_fdata()[..., None])


@form
def phase_in_radians(slab):
    slab.transform("part-phase", lambda image: image.get_fdata() * np.pi / 4096)
    slab.edit("part-phase", Units="rad")


@form
def phase_in_degrees(slab):
    slab.transform("part-phase", lambda image: image.get_fdata() * 180 / 4096)
    slab.edit("part-phase", drop=["Units"])


@form
def phase_from_0_to_4095(slab):
    slab.transform("part-phase", lambda image: image.get_fdata() / 2 + 2048)


@form
def integer_phase_wrongly_called_radians(slab):
    slab.edit("part-phase", Units="rad")


def nan_background(slab):
    slab.transform("mag", lambda image: np.where(image.get_fdata(), image.get_fdata(), np.nan))


@form
def negative_background(slab):
    slab.transform("mag", lambda image: np.where(image.get_fdata(), image.get_fdata(), -3))


@form
def phase_in_milliradians_from_0(slab):
    slab.transform("part-phase", lambda image: 1000 * (image.get_fdata() * np.pi / 4096 % math.tau))


@form
def phase_in_stated_milliradians(slab):
    slab.transform("part-phase", lambda image: image.get_fdata() * 1000 * np.pi / 4096)
    slab.edit("part-phase", Units="mrad")


@form
def phase_over_all_16_bits(slab):
    slab.transform("part-phase", lambda image: image.get_fdata() * 8)


@form
def phase_known_by_its_image_type_alone(slab):
    slab.edit("part-phase", ImageType=["ORIGINAL", "PRIMARY", "M", "FFE", "PHASE"])
    slab.rename("acq-", "acq-other", "part-phase")
    slab.rename("_part-phase", "")


def in_units(slab, unit, per_mm):
    def converted(image):
        changed = nib.Nifti1Image(image.dataobj, np.diag([*[per_mm] * 3, 1]) @ image.affine)
        changed.header.set_xyzt_units(unit)
        return changed

    slab.transform("", converted)


@form
def lengths_in_metres(slab):
    in_units(slab, "meter", 1e-3)


@form
def lengths_in_microns(slab):
    in_units(slab, "micron", 1e3)


@form
def philips_display_scaling(slab):
    display = {"UsePhilipsFloatNotDisplayScaling": 0, "PhilipsRescaleIntercept": 0}
    slab.edit("", **display, PhilipsRescaleSlope=2, PhilipsScaleSlope=0.01)
    slab.transform("mt-on_part-mag", lambda image: 1.06 * image.get_fdata())
    slab.edit("mt-on_part-mag", PhilipsScaleSlope=0.0106)
    slab.transform("echo-3_MESE", lambda image: 1.5 * image.get_fdata())
    slab.edit("echo-3_MESE", PhilipsRescaleSlope=3)
    slab.edit("part-phase", PhilipsScaleSlope=651.74)


@form
def philips_scaling_already_undone(slab):
    slab.edit("", UsePhilipsFloatNotDisplayScaling=1, PhilipsScaleSlope=0.01)
    slab.edit("mt-on", PhilipsScaleSlope=0.0106)


def into_one_file(slab, pattern, name):
    paths = slab.files(pattern, ".nii.gz")  # echo-10 before echo-2: the order must not matter
    sidecars = [json.loads(path.read_text()) for path in slab.files(pattern, ".json")]
    stack = nib.concat_images([nib.load(path) for path in paths])
    stack.set_data_dtype(np.float32)
    slab.remove(pattern)
    stack.to_filename(slab.anat / f"sub-01_{name}.nii.gz")
    listed = sidecars[0] | {"EchoTime": [each["EchoTime"] for each in sidecars]}
    (slab.anat / f"sub-01_{name}.json").write_text(json.dumps(listed))


@form
def spin_echoes_in_one_file(slab):
    into_one_file(slab, "MESE", "acq-grase_MESE")


@form
def a_series_magnitudes_in_one_file(slab):
    into_one_file(slab, "neg*part-mag", "acq-btsneg_echo-1_flip-2_mt-on_part-mag_MPM")


@form
def packed_in_pieces(slab):
    for path in slab.files("flip-1_mt-on", ".nii.gz"):
        content = gzip.decompress(path.read_bytes())
        path.write_bytes(gzip.compress(content[:1000]) + gzip.compress(content[1000:]))


@form
def a_loop_of_links(slab):
    (slab.anat / "again").symlink_to(slab.anat.parent)


@form
def misleading_folder_names(slab):
    slab.root = shutil.move(slab.root, slab.root.with_name("my study_run-2 [a] é"))


@form
def read_only(slab):
    for path in (slab.root, *slab.root.rglob("*")):
        path.chmod(0o555)


@form
def symbolic_links(slab):
    store = slab.root / ".git" / "annex"
    store.mkdir(parents=True)
    for number, path in enumerate(slab.files()):
        path.symlink_to(path.rename(store / str(number)))


@form
def a_linked_subject_folder(slab):
    folder = slab.root / "sub-01"
    folder.symlink_to(folder.rename(slab.root.with_name("elsewhere")))


@form
def litter(slab):
    for path in slab.files("echo-1_flip-1"):
        path.with_name(f"._{path.name}").write_bytes(b"\0\5\26\7")
    (slab.anat / "sub-01_T1w.nii.gz").write_text("broken")
    (slab.anat / "sub-01_T1w.json").write_text("{")


@pytest.mark.parametrize("change", FORMS)
def test_what_is_read_is_that_of_the_clean_dataset(slab, read_like_clean, change):
    change(slab)
    warnings = read_like_clean(slab.root).warnings
    assert len(warnings) == (change is peak_of_a_fermi_pulse_in_any_case), warnings


@pytest.mark.parametrize(
    "lacking",
    [
        ["MTPulseB1RMS", "MTPulseB1Peak", "MTPulseShape"],
        ["MTPulseB1RMS", "MTPulseDuration", "MTOffsetFrequency", "MTState"],
        ["EchoTime", "FlipAngle", "RepetitionTimeExcitation"],
    ],
)
def test_a_protocol_supplies_what_sidecars_lack(slab, read_like_clean, lacking):
    slab.edit("MPM", drop=lacking)
    read_like_clean(slab.root, "brain")


@pytest.mark.parametrize("shape", [None, (9, 9, 9)], ids=["same matrix", "other matrix"])
def test_unrelated_scans_are_passed_over(slab, read_like_clean, caplog, shape):
    caplog.set_level("INFO", "mcbts_bidsapp")
    for acq, flip, state in (("MTw", 6, "on"), ("PDw", 6, "off"), ("T1w", 21, "off")):
        for echo in (1, 2, 3):
            name = f"acq-{acq}_echo-{echo}_flip-{1 + (flip > 6)}_mt-{state}_MPM"
            times = {"EchoTime": 0.0023 * echo, "RepetitionTimeExcitation": 0.025}
            slab.add(name, shape=shape, FlipAngle=flip, MTState=state == "on", **times)
    for echo in (1, 2):
        slab.add(f"acq-dual_echo-{echo}_MESE", EchoTime=0.012 * echo**3)
    read_like_clean(slab.root)
    assert re.search("Passing over .*acq-MTw.* ordinary MPM", caplog.text)
    assert re.search("Passing over .*acq-dual.* too few spin echoes", caplog.text)


LOST_ECHOES = {  # with the number of images that go
    "echo-3_flip-1_mt-off": 1,
    "echo-1_flip-2_mt-off": 1,
    "acq-bts_echo-2_flip-2_mt-on": 3,
    "btsneg_echo-5": 3,
    "echo-9_MESE": 1,
}


@pytest.mark.parametrize("lost", LOST_ECHOES)
def test_a_missing_echo_is_done_without(slab, read_like_clean, lost):
    slab.remove(lost)
    (warning,) = read_like_clean(slab.root, lost=LOST_ECHOES[lost]).warnings
    assert "missing the echo" in warning
