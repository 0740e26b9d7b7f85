"""What becomes what, on exports in the form that dcm2niix leaves them."""

import nibabel as nib
import numpy as np
import pytest

from mcbts_bidsapp.acquisition.dicom.plan import read_plan
from mcbts_bidsapp.errors import DataError
from mcbts_bidsapp.inputs.settings.protocol_file import ProtocolValues, read_protocol_values
from tests.acquisition.dicom.checks import (
    ORDINARY,
    PULSE,
    assert_sorted,
    b1_scan,
    edit_sidecars,
    reasons,
    suggestion,
    voxels,
)
from tests.acquisition.dicom.exports import Scan, read_scans
from tests.helpers import save


def first_time_alone(fields):
    return fields["EchoTime"][0]


FORMS = {
    "a file for each echo": {},
    "4D files that list their echo times": {"stacked": True},
    "4D files with the first echo time": {
        "stacked": True,
        "edit": edit_sidecars(EchoTime=first_time_alone),
    },
    "a series for each echo": {"series_per_echo": True},
    "a series for each echo, with no clock": {
        "series_per_echo": True,
        "edit": edit_sidecars(AcquisitionTime=lambda _: None),
    },
    "a series for each echo, named for B1 and numbered": {
        "series_per_echo": True,
        "edit": edit_sidecars(
            AcquisitionTime=lambda fields: (
                f"11:{fields['SeriesNumber'] // 2:02d}:{fields['SeriesNumber'] % 2 * 30:02d}"
            ),
            EchoNumber=lambda fields: fields["SeriesNumber"] * (fields["FlipAngle"] == 90),
            SeriesDescription=lambda fields: f"b1_bts_TE{fields['EchoTime'] * 1000:g}",
        ),
    },
    "a series for each echo, numbered at random": {
        "series_per_echo": True,
        "edit": edit_sidecars(SeriesNumber=lambda fields: 1 + fields["SeriesNumber"] * 37 % 101),
    },
    "parts in the file names alone": {"edit": edit_sidecars(ImageType=lambda _: ["ORIGINAL"])},
    "MTState true on all": {"edit": edit_sidecars(MTState=lambda _: True)},
}


@pytest.mark.parametrize("form", FORMS)
def test_the_forms_of_an_export(sort, scans, bts, form):
    scans["neg2"].name = "research neg" if "random" in form else "research"
    decisions = sort(scans, **FORMS[form])
    assert_sorted(decisions, bts)
    np.testing.assert_array_equal(voxels(decisions, "MESE"), scans["grase"].magnitude)
    assert decisions.images[-1].values["EchoTime"] == pytest.approx(0.32)


@pytest.mark.parametrize(
    "order", ["on3 on2 on1 neg2 off2 off1 off3", "neg2 on1 on2 on3 off1 off2 off3"]
)
def test_the_order_of_scanning_is_free(sort, bts, order, caplog):
    assert_sorted(sort({key: bts[key] for key in order.split()}, series_per_echo=True), bts)
    assert "by the order of scanning alone" in caplog.text


def test_the_phase_of_its_fellows_tells_the_main_offset(sort, bts, caplog):
    bts["on1"].phase = bts["on2"].phase
    bts["on2"].name = "negligible"
    order = ["off1", "off2", "off3", "on1", "neg2", "on3", "on2"]
    assert_sorted(sort([bts[key] for key in order]), bts)
    assert not caplog.text


def test_both_offsets_at_every_flip_angle(sort, bts):
    for flip in "13":
        bts[f"on{flip}"].phase = bts["on2"].phase
        bts[f"neg{flip}"] = bts[f"on{flip}"].again(phase=bts["neg2"].phase)
    order = ["off1", "off2", "off3", "on1", "neg2", "neg3", "neg1", "on2", "on3"]
    assert_sorted(sort([bts[key] for key in order]), bts)


def test_a_knee_whose_fat_hides_the_pulse(sort, examples):
    knee, protocol = read_scans(examples / "knee"), read_protocol_values("knee")
    assert_sorted(sort(knee, protocol=protocol), knee)
    assert len(sort(knee, protocol=None).images) == 54


def same_timing(bts):
    return {key: scan.echoes(slice(-5, None)) for key, scan in bts.items()}


def test_the_images_tell_the_pulse_where_echo_times_do_not(sort, bts):
    bts = same_timing(bts)
    assert_sorted(
        sort(dict(reversed(bts.items())) | {"neg2": bts["neg2"].changed(name="neg")}), bts
    )


def test_stated_units_of_phase_are_not_lost(sort, bts):
    for key in ("on2", "neg2"):
        bts[key] = bts[key].changed(phase=np.degrees(bts[key].phase), fields={"Units": "deg"})
    decisions = sort(bts)
    np.testing.assert_allclose(voxels(decisions, "neg.*phase"), np.radians(bts["neg2"].phase), 1e-5)
    assert {image.values.get("Units") for image in decisions.images} == {None, "rad"}


def test_philips_display_scaling_does_not_hide_the_pulse(sort, bts):
    bts = same_timing(bts)
    for key, scan in bts.items():
        slope = 1 if "off" in key else 2
        scan.magnitude = scan.magnitude * slope
        scan.fields = {"UsePhilipsFloatNotDisplayScaling": 0, "PhilipsScaleSlope": slope}
    assert_sorted(sort(bts), bts)


QUESTIONS = {
    "starts late, but has 100%": lambda bts: {
        "off1": bts["off1"].echoes(slice(3, None)),
        "on1": bts["off1"],
    },
    "has 94% of the signal": lambda bts: (
        (alike := same_timing(bts)) | {"on1": alike["off1"].again(0.94)}
    ),
    "not dimmer than any other": lambda bts: same_timing(bts) | {"off1": None},
    "marked as MT": lambda bts: {"off1": bts["off1"].changed(fields={"MTState": True})},
    "repeats or the two offsets": lambda bts: {"neg2": bts["neg2"].changed(phase=None)},
    "phase does not tell": lambda bts: {"neg2": bts["on2"].again(phase=bts["on2"].phase + 0.15)},
    "their pulses differ": lambda bts: {"neg2": bts["neg2"].again(0.8)},
    "negative": lambda bts: {"on3": bts["on3"].changed(magnitude=bts["on2"].phase * 1e3)},
    "slices were lost": lambda bts: {
        "on3": bts["on3"].changed(magnitude=bts["on3"].magnitude[..., :2])
    },
}


@pytest.mark.parametrize("words", QUESTIONS)
def test_a_question_stops_the_import_and_shows_a_plan(sort, bts, words, tmp_path):
    decisions = sort([scan for scan in (bts | QUESTIONS[words](bts)).values() if scan])
    assert words in decisions.problems[0]
    (path := tmp_path / "shown.toml").write_text(suggestion(decisions).replace('"?"', "4000"))
    assert not read_plan(path).apply(decisions.trains)


def test_the_shown_plan_settles_the_question(sort, bts):
    bts["neg2"].phase = None
    assert_sorted(sort(bts, suggestion(sort(bts))), bts)


def test_a_saved_plan_serves_the_next_subject(sort, bts):
    swap = '[[series]]\nnumber = 6\nrole = "opposite"'
    saved = sort(bts, swap).as_plan()
    extra = bts["off1"].echoes(slice(1)).changed(name="localizer")
    swapped = bts | {"on2": bts["neg2"], "neg2": bts["on2"]}
    assert_sorted(sort([extra, extra, *bts.values()], saved), swapped)
    assert "expects 9 rows" in sort([bts["off1"].again(), *bts.values()], saved).problems[0]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('[[series]]\nnumber = 2\nrole = "puls"', "Give one of baseline"),
        ('[[series]]\nnumber = 2\nrol = "pulse"', "Did you mean role"),
        ('[[series]]\nrole = "pulse"', "needs the name or the number"),
        ('[[series]]\nname = "a"\nwhich = "3 of 2"', "as in"),
        ("[[series]]\nnumber = 2.5", "whole number"),
        ("[[series]]\nnumber = 2\nEchoTime = [3.25, 6]", "divide milliseconds"),
        ('[[series]]\nnumber = 2\nnominal = "?"', "Give one number"),
        ("[series]\nnumber = 2", r"a line \[\[series"),
    ],
)
def test_a_bad_plan_is_refused(tmp_path, text, words):
    (path := tmp_path / "plan.toml").write_text(text)
    with pytest.raises(DataError, match=words):
        read_plan(path)


def test_a_plan_that_does_not_fit_is_refused(sort, bts):
    plan = '[[series]]\nname = "x*"\nrole = "pulse"\n[[series]]\nnumber = 2\nEchoTime = [0.003]'
    first, second = sort(bts, plan).problems
    assert "names no series" in first
    assert "has 8 images" in second


def with_copies(scan, *processing):
    """Copies keep the clock of their acquisition."""
    fields = {"AcquisitionTime": f"09:{scan.magnitude.sum() % 60:02.0f}:{scan.flip:02.0f}"}
    return [
        scan.changed(words=(word,), fields=fields, phase=None, magnitude=scan.magnitude * 1.5)
        if word == "NORM"
        else scan.changed(fields=fields)
        for word in processing
    ]


def test_raw_copies_are_preferred(sort, bts):
    decisions = sort([copy for scan in bts.values() for copy in with_copies(scan, "NORM", "raw")])
    assert_sorted(decisions, bts)
    assert sum("another copy (NORM)" in train.reason for train in decisions.trains) == 7


def test_the_copy_that_all_series_have_is_used(sort, bts, caplog):
    copies = {key: with_copies(scan, "raw", "NORM") for key, scan in bts.items()}
    del copies["off3"][0]
    decisions = sort([copy for each in copies.values() for copy in each])
    assert_sorted(
        decisions, {key: it.changed(magnitude=it.magnitude * 1.5) for key, it in bts.items()}
    )
    assert "alike" not in caplog.text
    sort(bts | {"off3": copies["off3"][0]})
    assert "did not process these series alike" in caplog.text


def test_a_repeated_scan_becomes_two_runs(sort, bts):
    again = {key: scan.again() for key, scan in bts.items()}
    decisions = sort([*bts.values(), *again.values()])
    assert_sorted(decisions, bts, "run-1_")
    assert_sorted(decisions, again, "run-2_")


@pytest.mark.parametrize("key", ["off1", "neg2"])
def test_of_a_repeated_series_the_later_is_used_unless_skipped(sort, bts, key, caplog):
    drift = 2 * np.pi * 9 * np.reshape(bts[key].times, (-1, 1, 1, 1))
    phase = np.angle(np.exp(1j * (bts[key].phase + drift))) if key == "neg2" else None
    again = bts[key].again(name="redo", phase=phase)
    assert_sorted(sort([*bts.values(), again]), bts | {key: again})
    assert "repeat one series" in caplog.text
    assert_sorted(sort([*bts.values(), again], '[[series]]\nname = "REDO"\nrole = "skip"'), bts)


def test_phase_whose_magnitude_is_lost_joins_no_other(sort, bts):
    del bts["neg2"]
    decisions = sort(bts, edit=lambda folder: [path.unlink() for path in folder.glob("6_*")])
    assert not len(voxels(decisions, "phase"))
    assert "series 7 (research): no magnitude" in decisions.shortfalls[0]


def test_scans_of_two_scanners_are_not_mixed(sort, bts):
    first = {key: scan.changed(fields={"Manufacturer": "GE"}) for key, scan in bts.items()}
    second = {key: scan.again() for key, scan in bts.items()}
    pairs = [[first[key], second[key]][:: -1 if "on" in key else 1] for key in bts]
    decisions = sort([scan for pair in pairs for scan in pair])
    assert_sorted(decisions, first, "run-1_")
    assert_sorted(decisions, second, "run-2_")


def test_other_scans_are_listed_and_left_alone(sort, bts):
    one = bts["off1"].echoes(slice(1))
    others = {
        "a": one.changed(words=("LOCALIZER",)),
        "b": one.changed(fields={"InversionTime": 0.9}),
        "c": one.changed(words=("R2_STAR MAP",)),
        "d": one.changed(sequence="EP", repetition=2.0),
        "e": one.changed(sequence="SE", repetition=4.0),
        "f": bts["off1"].again(repetition=0.06, flip=15, times=[0.005 * n for n in range(1, 9)]),
        "g": bts["off1"].changed(),
    }
    decisions = sort([*bts.values(), *(scan.changed(name=key) for key, scan in others.items())])
    assert_sorted(decisions, bts)
    assert list(reasons(decisions)) == list(others)
    kinds = ["localiser", "inversion recovery", "computed image", "echo planar", "spin echo"]
    assert [train.kind for train in decisions.trains[-7:-2]] == kinds
    assert "the same images as series 2" in reasons(decisions)["g"]


def test_three_planes_in_a_series_are_a_localiser(sort, bts):
    one = bts["off1"].echoes(slice(1)).changed(fields={"SeriesNumber": 1})
    turns = ([0, 1, 2, 3], [1, 2, 0, 3], [2, 0, 1, 3])
    decisions = sort([one.changed(affine=one.affine[:, turn]) for turn in turns])
    assert [train.kind for train in decisions.trains] == ["localiser"] * 3


@pytest.mark.parametrize("sequence", ["SE\\EP", "GR", "RM"])
def test_grase_is_a_spin_echo_however_it_is_marked(sort, scans, sequence):
    assert len(voxels(sort([scans["grase"].changed(sequence=sequence)]), "MESE")) == 32


@pytest.mark.parametrize(
    ("nominal", "changes"),
    [
        (800, {"words": ("FLIP ANGLE MAP",)}),
        (80, {"fields": {"ImageComments": "flip angle map, TraRefAmpl: 250 V"}}),
        (100, {"words": ("B1_MAP",), "flip": 60}),
        (300, {"fields": {"Manufacturer": "GE", "PulseSequenceName": "2db1map"}, "flip": 30}),
        (1, {"name": "my_B1map"}),
    ],
)
def test_b1_maps_are_written_in_percent(sort, bts, nominal, changes):
    anatomy = bts["off3"].echoes(slice(1)).changed(name="tfl_b1map", repetition=5.0)
    del bts["neg2"]
    decisions = sort([*bts.values(), anatomy, b1_scan(bts, nominal, **changes)])
    assert_sorted(decisions, bts)
    assert voxels(decisions, "TB1map").mean() == pytest.approx(100)


def test_the_scale_of_a_b1_map_is_not_guessed(sort, bts):
    """The header has the readout's flip angle, and not the preparation's."""
    b1 = b1_scan(bts, 900, flip=8, words=("FLIP ANGLE MAP",))
    assert reasons(sort([*bts.values(), b1])) == {"research": "its scale is unknown"}
    del bts["neg2"]
    plan = suggestion(sort([*bts.values(), b1])).replace('"?"', "900")
    assert voxels(sort([*bts.values(), b1], plan), "TB1map").mean() == pytest.approx(100)


def test_a_measured_ordinary_mpm(sort, shared_data):
    paths = {path.name[:2].lower(): path for path in shared_data.glob("head-measured/*w*.nii*")}
    scans = {}
    for key, name, flip, time in (
        ("on1", "mt", 6, 0.028),
        ("off2", "t1", 20, 0.018),
        ("off1", "pd", 6, 0.028),
    ):
        image = nib.load(paths[name]).slicer[::3, ::3, ::3]
        magnitude = image.get_fdata(dtype=np.float32)[None]
        scans[key] = Scan(flip, time, [0.003], image.affine, magnitude)
    decisions = sort(scans, protocol=ORDINARY)
    assert_sorted(decisions, scans)
    assert decisions.images[0].values["MTPulsePosition"] == "BEFORE"
    assert '"BEFORE"' in sort(scans, protocol=ProtocolValues("mpm", PULSE)).problems[0]


def test_a_protocol_that_contradicts_the_headers_is_refused(sort, bts):
    assert "has no series of 7°" in sort(bts, protocol=read_protocol_values("knee")).problems[0]
    bts["on3"].times = [time + 0.001 for time in bts["on3"].times]
    assert "EchoTime is [0.0125" in sort(bts).problems[0]


def test_without_a_protocol_no_pulse_is_made_up(sort, bts):
    decisions = sort(bts, protocol=None)
    assert decisions.lacks_pulse
    assert len(voxels(decisions, "btsneg")) == 10
    assert not any("MTOffsetFrequency" in target.values for target in decisions.images)
    untimed = sort(bts, protocol=None, stacked=True, edit=edit_sidecars(EchoTime=first_time_alone))
    assert "does not give each its own echo time" in untimed.problems[0]


@pytest.mark.parametrize("keys", ["off1 off2 off3", "on1 on2 on3 neg2", "off2 on2"])
def test_part_of_a_scan_is_no_scan(sort, bts, keys):
    decisions = sort([bts[key] for key in keys.split()])
    assert not decisions.images
    assert "no complete scan" in decisions.shortfalls[0]


def test_two_people_are_not_mixed(sort, bts):
    for key, scan in bts.items():
        scan.fields = {"PatientID": "second" if key == "on3" else "first"}
    (problem,) = sort(bts).problems
    assert "2 people" in problem
    assert "second" not in problem


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda folder: (folder / "3_e2.json").write_text("{"), "not valid JSON"),
        (lambda folder: (folder / "3_e2.nii").write_bytes(bytes(400)), "damaged"),
        (lambda folder: (folder / "3_e2.json").unlink(), "no sidecar"),
        (lambda folder: save(folder / "3_e2.nii", np.ones((32, 26, 2)), np.eye(4)), "do not fit"),
    ],
)
def test_a_damaged_echo_is_not_left_out(sort, bts, damage, words):
    assert words in sort(bts, edit=damage).problems[0]
