"""A series is imported on evidence of its kind, its parts, its scale and its being combined.

The headers are after those of measured exports, and the voxels are simulated.
"""

import numpy as np
import pytest

from mcbts_bidsapp.acquisition.dicom.classification import kind_of
from mcbts_bidsapp.acquisition.dicom.series import Image, ImageTrain
from tests.acquisition.dicom.checks import (
    ORDINARY,
    assert_sorted,
    b1_scan,
    edit_sidecars,
    reasons,
    suggestion,
    voxels,
)

PHILIPS = {"Manufacturer": "Philips", "UsePhilipsFloatNotDisplayScaling": 1, "PhilipsScaleSlope": 2}
FIRST_TIME_ALONE = {"stacked": True, "edit": edit_sidecars(EchoTime=lambda it: it["EchoTime"][0])}


@pytest.mark.parametrize(
    ("kind", "sequence", "repetition", "flip", "times", "fields"),
    [
        ("gradient echo", "RM", 0.04, 18, [3, 6], {}),
        ("gradient echo", "GR", 1.0, 90, range(5, 65, 5), {}),  # T2*, with a spin echo's spacing
        ("gradient echo", "", 0, 0, range(20, 180, 20), {"PulseSequenceType": "GR"}),
        ("gradient echo", "GR", 0.02, 9, [2], {"ImageType": ["PHASE", "MAP", "P", "FFE"]}),
        ("spin echo", "", 0, 0, range(10, 330, 10), {"PulseSequenceType": "SE"}),
        ("spin echo", "GR", 1.0, 90, range(8, 136, 8), {"PulseSequenceName": "GraSE"}),
        ("unknown", "", 0, 0, range(20, 180, 20), {}),
        ("unknown", "RM", 0.5, 115, [39], {}),
        ("inversion recovery", "SE\\IR", 3.0, 90, range(10, 330, 10), {}),
        ("diffusion", "SE", 4.2, 90, [69], {"PulseSequenceName": "DwiSE"}),
        ("echo planar", "GR", 1.3, 70, [30], {"PulseSequenceName": "FEEPI"}),
        ("unspoiled", "GR", 0.005, 40, [2.5], {"SequenceName": "*tfi3d1_96"}),
        ("unspoiled", "GR", 0.005, 40, [2.5], {"SteadyStatePulseSequence": "FREE_PRECESSION"}),
        ("merged echoes", "GR", 0.6, 30, [14], {"SequenceName": "_me2d1r3"}),
        ("computed image", "GR", 0.006, 9, [2.4], {"ImageType": ["DERIVED", "IN_PHASE"]}),
        ("Pulseq", "RM", 0.1, 15, [10], {"PulseSequenceDetails": "%CustomerSeq%\\pulseq"}),
    ],
)
def test_the_kind_that_a_header_gives(kind, sequence, repetition, flip, times, fields):
    shared = {"ScanningSequence": sequence, "RepetitionTime": repetition, "FlipAngle": flip}
    images = [Image("a", ("a",), shared | fields | {"EchoTime": time / 1000}) for time in times]
    assert kind_of(ImageTrain(images)) == kind


@pytest.mark.parametrize(
    ("time", "falls", "b_values", "kind"),
    [
        (0.079, "at once", "0" + " 1500" * 12, "diffusion"),
        (0.079, "at once", "", "time series"),
        (0.079, "steadily", "", "time series"),  # with ever larger b values
        (0.02, "at once", "", "time series"),
        (0.02, "steadily", "0 50 100 200", "diffusion"),
    ],
)
def test_diffusion_is_no_spin_echo(sort, scans, time, falls, b_values, kind):
    grase = scans["grase"].echoes(slice(13))
    order = [0, *[9] * 12] if falls == "at once" else slice(None)
    diffusion = grase.changed(name="dti", sequence="SE\\EP", magnitude=grase.magnitude[order])

    def edit(folder):
        FIRST_TIME_ALONE["edit"](folder)
        (folder / "3_e1.bval").write_text(b_values)

    decisions = sort([grase, diffusion.changed(times=[time] * 13)], stacked=True, edit=edit)
    assert [train.kind for train in decisions.trains] == ["spin echo", kind]
    assert [image.name for image in decisions.images] == [f"echo-{n}_MESE" for n in range(1, 14)]


def test_files_with_one_echo_time_are_in_the_order_of_their_numbers(sort, scans):
    grase = scans["grase"].echoes(slice(12))
    decisions = sort([grase], edit=edit_sidecars(EchoTime=lambda _: 0.01))
    np.testing.assert_array_equal(voxels(decisions, "MESE"), grase.magnitude)


def test_separate_spin_echo_scans_are_asked_about(sort, scans):
    singles = [scans["grase"].echoes(slice(n, n + 1)).changed(name=f"se_te{n}") for n in range(8)]
    decisions = sort(singles)
    assert "separate scans" in decisions.problems[0]
    assert not sort(singles, suggestion(decisions)).problems
    answered = sort(singles, suggestion(decisions).replace("skip", "spin-echo"))
    assert len(answered.images) == len(sort(singles, answered.as_plan()).images) == 8


@pytest.mark.parametrize(("later", "fields"), [(0, {"EchoNumber": 1}), (1e-5, {})])
def test_two_scans_at_one_echo_time_are_not_two_echoes(sort, bts, later, fields):
    first = bts["off1"].echoes(slice(1))
    assert (
        len(sort([first, first.again(times=[first.times[0] + later], fields=fields)]).trains) == 2
    )


def mpm(bts):
    return {key: bts[key].echoes(slice(-1, None)) for key in ("off1", "on1", "off2")}


@pytest.mark.parametrize("fields", [PHILIPS, PHILIPS | {"ScanOptions": "MT"}, {"MTState": True}])
def test_two_dynamics_are_a_baseline_and_a_pulsed_series(sort, bts, fields):
    off, on, t1w = (scans := mpm(bts)).values()
    both = np.concatenate([off.magnitude, on.magnitude])
    t1w.fields = PHILIPS if "Manufacturer" in fields else {}
    export = [off.changed(magnitude=both, fields=fields), t1w]
    assert_sorted(sort(export, protocol=ORDINARY, **FIRST_TIME_ALONE), scans)
    as_echoes = sort(export, "[[series]]\nnumber = 2\nEchoTime = [0.02, 0.03]", **FIRST_TIME_ALONE)
    assert as_echoes.trains[0].times == [0.02, 0.03]


def test_series_at_one_flip_angle_are_no_scan(sort, bts):
    """As field maps are, with several repetition times."""
    off, on, _ = mpm(bts).values()
    decisions = sort([off, on, off.again(repetition=0.05)], protocol=None)
    assert set(reasons(decisions).values()) == {"no complete scan"}


def test_a_pulse_that_only_the_images_tell_is_named(sort, bts, caplog):
    assert len(sort(mpm(bts), protocol=None).images) == 3
    assert "series 3 (research) is taken to have the pulse" in caplog.text


def test_an_unknown_philips_scale_is_asked_for(sort, bts):
    scans = mpm(bts)
    shown = [
        scan.changed(magnitude=scan.magnitude / factor, fields={"Manufacturer": "Philips"})
        for scan, factor in zip(scans.values(), (1, 0.5, 4), strict=True)
    ]
    plan = suggestion(sort(shown, protocol=ORDINARY))
    for factor in ("1", "0.5", "4"):
        plan = plan.replace('"?"', factor, 1)
    assert_sorted(sort(shown, plan, protocol=ORDINARY), scans)


def test_phase_without_a_sign_is_no_magnitude(sort, bts):
    ramp = np.indices(bts["on3"].magnitude.shape).sum(axis=0) * 455 % 4096
    bts["on3"].magnitude = ramp.astype(float)
    assert "wraps around" in sort(bts).problems[0]


def coil_elements(scan, count=3):
    across = np.linspace(0, 1, scan.magnitude.shape[1])[:, None, None]
    profiles = (np.exp(-4 * np.abs(across - place)) for place in np.linspace(0, 1, count))
    return [scan.changed(magnitude=scan.magnitude * profile) for profile in profiles]


def test_coil_elements_are_not_runs(sort, scans):
    combined = scans["grase"].echoes(slice(8))
    clock = {"AcquisitionTime": "10:00:00"}
    export = [*coil_elements(combined), combined]
    for scan, coil in zip(export, ("H1", "H2", "H3", "HEA;HEP"), strict=True):
        scan.fields = clock | {"CoilString": coil}
    decisions = sort(export)
    np.testing.assert_array_equal(voxels(decisions, "MESE"), combined.magnitude)
    assert "single coil elements" in decisions.shortfalls[0]


def test_coil_elements_that_no_header_names(sort, scans):
    elements = coil_elements(scans["grase"].echoes(slice(8)))

    def in_one_series(folder):
        edit_sidecars(SeriesNumber=lambda _: 2)(folder)

    assert [train.kind for train in sort(elements, edit=in_one_series).trains] == ["uncombined"]
    repeats = [elements[0].again(gain) for gain in (1, 1.01, 1.02)]
    assert len(sort(repeats, edit=in_one_series).images) == 24


def test_a_series_of_the_scan_is_not_passed_over_in_silence(sort, bts, caplog):
    bts["off3"].fields = {"InversionTime": 0.02}
    sort(bts)
    assert "as inversion recovery, although it has the matrix and TR" in caplog.text


def test_a_b1_map_that_fits_two_scales_is_asked_about(sort, bts):
    export = [*mpm(bts).values(), b1_scan(bts, 80, name="B1map")]
    decisions = sort(export, protocol=ORDINARY)
    assert "80 % if in percent, or 100 % if in degrees" in decisions.problems[0]
    answered = sort(export, suggestion(decisions).replace('"?"', "80"), protocol=ORDINARY)
    assert voxels(answered, "TB1map").mean() == pytest.approx(100)


@pytest.mark.parametrize("plan", ["", '[[series]]\nname = "rf_map"\nrole = "b1"\nnominal = 3072'])
def test_the_zero_of_a_siemens_rf_map(sort, bts, plan):
    angles = b1_scan(bts, 90, flip=90, name="rf_map")
    angles.magnitude = 2048 + 2048 * angles.magnitude / 180
    percent = voxels(sort([*mpm(bts).values(), angles], plan, protocol=ORDINARY), "TB1map")
    assert (percent.min(), percent.max()) == pytest.approx((80, 120), abs=0.01)


def test_the_maps_of_transmit_channels_are_not_one_b1_map(sort, bts):
    channels = b1_scan(bts, 800, words=("FLIP ANGLE MAP",))
    channels.magnitude = channels.magnitude * np.reshape([1, 0.9], (2, 1, 1, 1))
    decisions = sort([*mpm(bts).values(), channels], protocol=ORDINARY, **FIRST_TIME_ALONE)
    assert "any of its 2 volumes may be the map" in decisions.problems[0]
