"""`mcbts-tools import`, from DICOM and archives to a dataset."""

import errno
import gzip
import io
import json
import lzma
import os
import re
import shutil
import tarfile
import tempfile
import zipfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest

from mcbts_bidsapp.acquisition.dicom import conversion, export
from mcbts_bidsapp.acquisition.dicom.plan import read_plan
from mcbts_bidsapp.inputs.discovery import find_scan_sets
from tests.acquisition.dicom.checks import run_import
from tests.acquisition.dicom.exports import (
    BIRTH,
    IDENTIFIER,
    NAME,
    STYLES,
    read_scans,
    write_dicom,
    write_nifti,
)
from tests.helpers import all_maps, mcbts, unpacked, validator_errors


def snapshot(folder):
    return {path: unpacked(path) for path in folder.rglob("*") if path.is_file()}


def canonical(path):
    return nib.as_closest_canonical(nib.load(path))


def assert_same_images(imported, original, count):
    """Voxel for voxel, in the same place, with the same sequence values."""
    paths = [path for path in imported.rglob("*.nii.gz") if not re.search("real|imag", path.name)]
    assert len(paths) == count
    for path in paths:
        name = path.name.replace("01_echo", "01_acq-grase_echo")
        ours, theirs = canonical(path), canonical(twin := original / "sub-01" / "anat" / name)
        np.testing.assert_allclose(ours.affine, theirs.affine, atol=1e-3)
        written, true = (json.loads(Path(str(it)[:-6] + "json").read_text()) for it in (path, twin))
        if "phase" in name:
            per_radian = 1 if written["Units"] == "rad" else np.abs(ours.get_fdata()).max() / np.pi
            step = ours.get_fdata() / per_radian - theirs.get_fdata() * np.pi / 4096
            assert np.abs(np.angle(np.exp(1j * step))).max() < 0.02
        else:
            np.testing.assert_allclose(ours.get_fdata(), theirs.get_fdata(), rtol=1e-5)
        for field in ("EchoTime", "RepetitionTimeExcitation", "MTOffsetFrequency", "MTPulseB1RMS"):
            assert written.get(field) == pytest.approx(true.get(field)), (name, field)


@pytest.mark.parametrize("style", STYLES)
def test_each_vendor_gives_the_original_images(style, scans, slab_original, tmp_path, caplog):
    scans["neg2"].name = "bts_neg"
    scans["grase"] = scans["grase"].echoes(slice(8))
    chosen = [scans[key] for key in ("off2", "on2", "neg2", "on3", "grase")]
    assert run_import(write_dicom(tmp_path / "in", chosen, style), tmp_path / "out") == 0
    assert_same_images(tmp_path / "out", slab_original, 41)
    warned = [each.getMessage() for each in caplog.records if each.levelname == "WARNING"]
    assert not [text for text in warned if not re.search("sub-01_echo|spin", text)]


@pytest.fixture(scope="module")
def mixed(slab_original, tmp_path_factory):
    """Each series in another style, all in one folder; and the dataset that it makes."""
    folder, styles = tmp_path_factory.mktemp("mixed"), ["siemens", "ge", "philips", "xa"] * 2
    for order, (scan, style) in enumerate(
        zip(read_scans(slab_original).values(), styles, strict=True), 1
    ):
        write_dicom(folder / "in", [scan], style, order)
    before = snapshot(folder / "in")
    assert run_import(folder / "in", folder / "out") == 0
    assert snapshot(folder / "in") == before
    return folder / "out"


def test_the_maps_are_those_of_the_original(mixed, slab_original, tmp_path, without_reports):
    for dataset, output in ((mixed, "ours"), (slab_original, "theirs")):
        assert mcbts(dataset, tmp_path / output, "participant", "--nprocs", 1) == 0
    ours, theirs = all_maps(tmp_path / "ours"), all_maps(tmp_path / "theirs")
    assert ours.keys() == theirs.keys()
    for name in ("mcbts_MWF", "restricted_fraction", "slow_T1", "blochsiegert_TB1", "nnls_MWF"):
        one, other = (maps[f"sub-01_desc-{name}map.nii.gz"] for maps in (ours, theirs))
        assert np.nanpercentile(np.abs(one[other > 0] / other[other > 0] - 1), 90) < 0.01, name


def test_the_dataset_is_valid_and_anonymous(mixed):
    assert not validator_errors(mixed)
    for path, text in snapshot(mixed).items():
        for secret in (NAME[:5], BIRTH, IDENTIFIER, "774411", "20260301", "1.2.826."):
            assert secret.encode() not in text, path


def test_nothing_of_a_person_comes_along_from_nifti(bts, tmp_path):
    private = {"PatientName": NAME, "PatientWeight": 61, "AccessionNumber": 4471, "Notes": NAME}
    source = write_nifti(tmp_path / "in", [it.changed(fields=private) for it in bts.values()])
    image = nib.load(source / "2_e1.nii", mmap=False)
    image = nib.Nifti1Image(image.get_fdata(), image.affine)
    image.header["descrip"] = image.header["aux_file"] = NAME
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", NAME.encode()))
    image.to_filename(source / "2_e1.nii")
    assert run_import(source, tmp_path / "out") == 0
    (path,) = tmp_path.glob("out/**/*echo-1_flip-1_mt-off*.nii.gz")
    assert NAME.encode() not in gzip.decompress(path.read_bytes())
    assert not private.keys() & json.loads(Path(str(path)[:-6] + "json").read_text()).keys()


@pytest.fixture
def small(scans, tmp_path):
    """Eight spin echoes as classic DICOM."""
    return write_dicom(tmp_path / "in", [scans["grase"].echoes(slice(8))], "siemens")


def test_further_imports_add_and_overwrite_nothing(small, bts, tmp_path, capsys):
    bids, gradient = tmp_path / "out", write_nifti(tmp_path / "more", bts.values())
    assert run_import(small, bids, "--dry-run", "--save-plan", tmp_path / "plan.toml") == 0
    assert "echo-1..8_MESE" in capsys.readouterr().out
    assert not bids.exists()
    assert run_import(small, bids, "--plan", tmp_path / "plan.toml") == 0
    (bids / "participants.tsv").write_bytes(b"participant_id\tage\r\nsub-01\t40")
    before = snapshot(bids)
    next(bids.rglob("*echo-3*.nii.gz")).unlink()  # as if interrupted
    assert run_import(small, bids) == 0
    assert snapshot(bids) == before

    assert run_import(gradient, bids) == 0
    assert len(list(bids.glob("sub-01/anat/*.nii.gz"))) == 62
    assert run_import(small, bids, "--session-label", "ses-2", label="sub-02") == 0
    assert len(list(bids.glob("sub-02/ses-2/anat/sub-02_ses-2_echo-*_MESE.nii.gz"))) == 8
    before[bids / "participants.tsv"] += b"\r\nsub-02\tn/a\r\n"
    assert before.items() <= snapshot(bids).items()

    before, other = snapshot(bids), [scan.again() for scan in bts.values()]
    assert run_import(write_nifti(tmp_path / "other", other), bids) == 73
    assert snapshot(bids) == before
    (tmp_path / "again.toml").write_text('[[series]]\nname = "*"\nrun = 2')
    assert run_import(tmp_path / "other", bids, "--plan", tmp_path / "again.toml") == 0
    assert len(list(bids.glob("sub-01/anat/*run-2*.nii.gz"))) == 54


def test_the_source_is_no_place_to_write(small, tmp_path):
    assert run_import(small, small / "bids") == 73
    assert run_import(small, tmp_path / "out", "--save-plan", small / "plan.toml") == 73
    assert run_import(tmp_path / "absent", tmp_path / "out") == 66


@pytest.mark.parametrize("form", ["zip", "tar", "gztar"])
def test_archives_whole_and_cut(small, slab_original, tmp_path, form, caplog):
    archive = Path(shutil.make_archive(tmp_path / "export", form, small))
    assert run_import(archive, tmp_path / "out") == 0
    assert_same_images(tmp_path / "out", slab_original, 8)
    with tarfile.open(archive) if form == "tar" else io.BytesIO() as opened:
        cut = opened.getmembers()[-2].offset if form == "tar" else archive.stat().st_size // 2
    archive.write_bytes(archive.read_bytes()[:cut])
    assert run_import(archive, tmp_path / "other") == 65
    assert "cannot be unpacked" in caplog.text


def test_odd_names_copies_and_clutter_in_an_archive(small, slab_original, tmp_path, caplog):
    files = sorted(small.iterdir())
    with zipfile.ZipFile(tmp_path / "inner.zip", "w") as inner:
        for path in files:
            inner.writestr(f"{tmp_path}/escaped/../{path.name}.IMA", path.read_bytes())
        inner.writestr("copy.dcm.gz", gzip.compress(files[0].read_bytes()))
        inner.writestr("notes.txt", "coffee")
    with tarfile.open(tmp_path / "outer.tgz", "w:gz") as outer:
        outer.add(tmp_path / "inner.zip", "inner.zip")
    assert run_import(tmp_path / "outer.tgz", tmp_path / "out") == 0
    assert_same_images(tmp_path / "out", slab_original, 8)
    assert not list(tmp_path.glob("*.IMA"))
    assert "second copies" in caplog.text
    assert "notes.txt" in caplog.text


@pytest.mark.parametrize(
    ("instance", "keep", "words"),
    [(6, None, "lack slices"), (7, -20, "cut short"), (7, 300, "cut short or damaged")],
)
def test_a_lost_slice_stops_the_import(small, tmp_path, caplog, instance, keep, words):
    (path,) = (it for it in small.iterdir() if pydicom.dcmread(it).InstanceNumber == instance)
    path.write_bytes(path.read_bytes()[:keep]) if keep else path.unlink()
    assert run_import(small, tmp_path / "out") == 65
    assert words in caplog.text
    assert not (tmp_path / "out").exists()


def edit_dicom(folder, change):
    for count, path in enumerate(sorted(folder.iterdir())):
        change(dataset := pydicom.dcmread(path), count)
        dataset.save_as(path)
    return folder


def deflate(dataset, _):
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.DeflatedExplicitVRLittleEndian


def scramble(dataset, count):
    dataset.SeriesInstanceUID, dataset.StudyInstanceUID = f"1.2.3.{count}", f"1.2.4.{count}"


@pytest.mark.parametrize("style", ["xa-classic", "xa"])
@pytest.mark.parametrize("change", [deflate, scramble])
def test_deflated_files_and_a_uid_for_each_file(scans, slab_original, tmp_path, change, style):
    source = write_dicom(tmp_path / "in", [scans["grase"].echoes(slice(8))], style)
    assert run_import(edit_dicom(source, change), tmp_path / "out") == 0
    assert_same_images(tmp_path / "out", slab_original, 8)


def test_a_viewer_beside_the_images_is_passed_over(small, slab_original, tmp_path, caplog):
    (small / "viewer.jar.xz").write_bytes(lzma.compress(b"PK\x03\x04 and more"))
    (small / "licence.xz").write_bytes(lzma.compress(b"terms"))
    (small / "setup.bin").write_bytes(b"PK\x03\x04 of an installer")
    (small / "viewer.7z").write_bytes(b"7z\xbc\xaf\x27\x1c")
    assert run_import(small, tmp_path / "out") == 0
    assert_same_images(tmp_path / "out", slab_original, 8)
    assert re.search("WARNING.*viewer.7z", caplog.text)
    assert run_import(small / "viewer.7z", tmp_path / "out") == 65
    assert "Unpack it first" in caplog.text


def test_names_in_capitals(scans, slab_original, tmp_path):
    source = write_nifti(tmp_path / "in", [scans["grase"].echoes(slice(8))])
    for path in list(source.iterdir()):
        content, packed = path.read_bytes(), path.suffix == ".nii"
        name = path.name.upper() + ".GZ" * packed
        path.with_name(name).write_bytes(gzip.compress(content) if packed else content)
        path.unlink()
    assert run_import(source, tmp_path / "out") == 0
    assert_same_images(tmp_path / "out", slab_original, 8)


def test_an_archive_that_unpacks_hugely_is_refused(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(export, "_ALWAYS_ALLOWED", 2**20)
    with zipfile.ZipFile(tmp_path / "in.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in "abc":
            archive.writestr(name, bytes(2**19))
    assert run_import(tmp_path / "in.zip", tmp_path / "out") == 65
    assert "unpacks to over 100 times its size" in caplog.text


def test_a_full_temporary_folder_is_named(small, tmp_path, monkeypatch, caplog):
    """dcm2niix then writes nothing, and does not say why."""

    def refuse(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(conversion, "_run_dcm2niix", lambda *_: ([], "exit code 1"))
    assert run_import(small, tmp_path / "out") == 65
    assert "TMPDIR" not in caplog.text
    monkeypatch.setattr(os, "fsync", refuse)
    assert run_import(small, tmp_path / "out") == 73
    assert f"{tempfile.gettempdir()}: has no room" in caplog.text


@pytest.mark.parametrize(
    ("character_set", "stored", "planned"),
    [
        ("ISO_IR 192", "T2 7°", "T2 7°"),
        ("ISO_IR 192", "T2 7°", "T2 7Â°"),  # as older plans have it
        ("ISO_IR 100", "T2 7Â°", "T2 7°"),  # UTF-8 that its header does not declare
        ("ISO_IR 144", "Мозг", "Мозг"),
    ],
)
def test_names_beyond_ascii(scans, tmp_path, capsys, character_set, stored, planned):
    scan = scans["grase"].echoes(slice(8))
    scan = scan.changed(name=stored, fields={"SpecificCharacterSet": character_set})
    (plan := tmp_path / "plan.toml").write_text(f'[[series]]\nname = "{planned}"\nrun = 2', "utf-8")
    source = write_dicom(tmp_path / "in", [scan], "xa")
    assert run_import(source, tmp_path / "out", "--dry-run", "--plan", plan) == 0
    assert re.search(f"{planned.replace('Â', '')} .* run-2_echo", capsys.readouterr().out)


def test_what_dcm2niix_leaves_out_reaches_the_checks(bts, tmp_path, caplog):
    def change(dataset, _):
        dataset.Laterality, dataset.ContrastBolusAgent = "R", f"Gadovist by {NAME}"
        gains = dataset.private_block(0x0019, "GEMS_ACQU_01", True)
        is_odd = dataset.SeriesNumber == 4
        for element, gain in ((0x94, 120 + 9 * is_odd), (0x95, 11 + is_odd), (0x96, 29)):
            gains.add_new(element, "SS", gain)

    single = [
        scan.echoes(slice(-1, None) if "off" not in key else slice(1)) for key, scan in bts.items()
    ]
    (protocol := tmp_path / "pulse.toml").write_text(
        "MTOffsetFrequency = 4000\nMTPulseDuration = 0.008\nMTPulseB1RMS = 5.93"
    )
    (plan := tmp_path / "plan.toml").write_text(
        '[[series]]\nnumber = [8, 10, 12]\nrole = "pulse"\n'
        '[[series]]\nnumber = 14\nrole = "opposite"'
    )
    source = edit_dicom(write_dicom(tmp_path / "in", single, "ge"), change)
    assert run_import(source, tmp_path / "out", "--plan", plan, "--protocol", protocol) == 0
    sidecar = json.loads(next(tmp_path.glob("out/**/*MPM.json")).read_text())
    assert (sidecar["Laterality"], sidecar["ContrastBolusIngredient"]) == ("R", "GADOLINIUM")
    for words in ("ReceiveGain is 'R1 12, R2 29'", "TransmitGain is 129", "an agent"):
        assert words in caplog.text


def test_siemens_image_scale_and_lossy_compression_are_read(small, tmp_path, caplog):
    def change(dataset, _):
        dataset.LossyImageCompression = "01"
        line = b"sCoilSelectMeas.dOverallImageScaleCorrectionFactor\t = \t4.0\n "
        dataset.private_block(0x0029, "SIEMENS CSA HEADER", True).add_new(0x20, "OB", line)

    assert run_import(edit_dicom(small, change), tmp_path / "out") == 0
    assert json.loads(next(tmp_path.glob("out/**/*MESE.json")).read_text())["ReceiveGain"] == "4.0"
    assert "lossy compression" in caplog.text


def test_ge_without_private_tags_asks_for_the_parts(bts, tmp_path, caplog):
    source = write_dicom(tmp_path / "in", [bts[key] for key in ("off1", "on2", "off3")], "ge")
    edit_dicom(source, lambda dataset, _: dataset.remove_private_tags())
    assert run_import(source, tmp_path / "out") == 65
    assert caplog.text.count("is not marked as phase") > 1


def test_philips_dynamics_in_dicom(bts, tmp_path, capsys):
    off, on, t1w = (bts[key].echoes(slice(-1, None)) for key in ("off1", "on1", "off3"))
    both = off.changed(times=off.times * 2, magnitude=np.concatenate([off.magnitude, on.magnitude]))
    both.fields = {"EchoNumbers": 1, "ScanOptions": "MT"}
    source = write_dicom(tmp_path / "in", [both, t1w], "philips")
    assert run_import(source, tmp_path / "out", "--dry-run") == 0
    assert re.findall("flip-._mt-o[nf]", capsys.readouterr().out)[:2] == [
        "flip-1_mt-of",
        "flip-1_mt-on",
    ]


def test_philips_without_private_tags_is_refused(bts, tmp_path, caplog):
    single = [bts[key].echoes(slice(-1, None)) for key in ("off1", "on1", "off3")]
    source = write_dicom(tmp_path / "in", single, "philips")
    assert run_import(source, tmp_path / "out", "--dry-run") == 0
    edit_dicom(source, lambda dataset, _: dataset.remove_private_tags())
    assert run_import(source, tmp_path / "out") == 65
    assert "again with its private tags" in caplog.text


def test_a_damaged_multi_frame_file_stops_the_import(scans, tmp_path, caplog):
    path = next(write_dicom(tmp_path / "in", [scans["grase"]], "xa").iterdir())
    path.write_bytes(path.read_bytes()[:600])
    assert run_import(tmp_path / "in", tmp_path / "out") == 65
    assert f"{path}: is DICOM that is cut short" in caplog.text


def test_compressed_frames_of_many_echoes(scans, slab_original, tmp_path):
    scan = scans["grase"].echoes(slice(8))
    (path,) = write_dicom(tmp_path / "in", [scan], "philips-enhanced").iterdir()
    dataset = pydicom.dcmread(path)
    dataset.compress(pydicom.uid.RLELossless)
    dataset.save_as(path)
    assert run_import(path, tmp_path / "out") == 0
    assert_same_images(tmp_path / "out", slab_original, 8)


def test_real_and_imaginary_parts_alone(bts, tmp_path):
    for path in write_dicom(tmp_path / "in", bts.values(), "ge").iterdir():
        dataset = pydicom.dcmread(path)
        if dataset.SeriesNumber in (10, 14) and dataset[0x0043102F].value in (0, 1):
            path.unlink()
    assert run_import(tmp_path / "in", tmp_path / "out") == 0
    (scan_set,) = find_scan_sets(tmp_path / "out", "01")
    echo = scan_set.bts.pair.opposite.echoes[0]
    assert (echo.magnitude, echo.phase) == (None, None)
    ours = np.hypot(*(canonical(path).get_fdata() for path in (echo.real, echo.imaginary)))
    true = nib.as_closest_canonical(nib.Nifti1Image(bts["neg2"].magnitude[0], bts["neg2"].affine))
    np.testing.assert_allclose(ours, true.get_fdata(), atol=1)


def test_a_gap_is_not_interpolated(scans, tmp_path, caplog):
    thick = scans["grase"].echoes(slice(8))
    thick.magnitude = np.tile(thick.magnitude, (1, 2, 1, 1))
    for path in write_dicom(tmp_path / "in", [thick], "xa-classic").iterdir():
        if pydicom.dcmread(path).InstanceNumber == 3:
            path.unlink()
    assert run_import(tmp_path / "in", tmp_path / "out") == 65
    assert "slices are missing" in caplog.text


def test_what_dcm2niix_drops_is_noticed(scans, tmp_path, caplog):
    """It takes a repeat within one series for a duplicate, if the instance numbers start again."""
    for gain in (1, 2):
        again = scans["grase"].echoes(slice(8)).again(gain)
        for path in write_dicom(tmp_path / f"in/{gain}", [again], "xa-classic").iterdir():
            dataset = pydicom.dcmread(path)
            dataset.SOPInstanceUID = dataset.SOPInstanceUID[:-2] + str(gain)
            dataset.save_as(path)
    assert run_import(tmp_path / "in", tmp_path / "out") == 65
    assert "3 of its 6 slices" in caplog.text


@pytest.mark.parametrize(
    ("folder", "rows"),
    [
        ("philips-classic", ["2: 2.3, 4.6 magnitude", "2: 2.3, 4.6 phase"]),
        ("philips-enhanced", ["2: 2.3, 4.6 magnitude", "2: 2.3, 4.6 phase"]),
        ("siemens-xa30", ["2: 10, 12.46 magnitude", "1: 12.46 phase"]),
    ],
)
def test_measured_exports_are_sorted_and_are_no_scan(shared_data, folder, rows, tmp_path, capsys):
    assert run_import(shared_data / "dicom-measured" / folder, tmp_path / "out") == 65
    table, errors = capsys.readouterr()
    for line, row in zip(table.splitlines()[1:], rows, strict=True):
        assert " ".join(line.split()).endswith(f"{row} passed over: no complete scan")
    assert "needs at least three" in errors
    assert not (tmp_path / "out").exists()


def test_a_measured_folder_of_dcm2niix(shared_data, tmp_path):
    source = shared_data / "knee-measured" / "sub-01" / "anat"
    assert run_import(source, tmp_path) == 0
    for path in source.glob("*.nii.gz"):
        ours = nib.load(tmp_path / "sub-01" / "anat" / path.name)
        np.testing.assert_array_equal(ours.dataobj, nib.load(path).dataobj)
        np.testing.assert_array_equal(ours.affine, nib.load(path).affine)


def test_the_plans_of_the_manual(tmp_path):
    page = (Path(__file__).parents[3] / "docs" / "reference/import.md").read_text()
    (text,) = re.findall(r"```toml\n(.*?)```", page, re.DOTALL)
    (tmp_path / "plan.toml").write_text(text)
    assert len(read_plan(tmp_path / "plan.toml").entries) == text.count("[[series]]")
