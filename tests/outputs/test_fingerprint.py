"""What changes a result: the fingerprint and the protocol groups, with the real fit."""

import json
import shutil
from dataclasses import dataclass, fields, replace

import nibabel as nib
import numpy as np
import pytest

from mcbts_bidsapp.errors import UsageError
from mcbts_bidsapp.group.protocol_groups import sort_into_groups
from mcbts_bidsapp.inputs import scans
from mcbts_bidsapp.inputs.discovery import find_scan_sets
from mcbts_bidsapp.outputs.provenance.digests import Digests
from mcbts_bidsapp.outputs.provenance.fingerprint import (
    ARM_OF,
    INERT,
    RECORDED,
    RawSubject,
    planned_entry,
)
from mcbts_bidsapp.workflows.settings import Settings
from tests.helpers import save
from tests.outputs.tools import edit_json, reseal

pytestmark = pytest.mark.usefixtures("module_without_reports")
SECOND = ("--participant-label", "02")


@pytest.fixture(scope="module")
def control(unfitted, tmp_path_factory):
    """sub-01 is fitted as it is, and sub-02 is still to be fitted."""
    study = unfitted.copy_to(tmp_path_factory.mktemp("control") / "study")
    shutil.rmtree(study.bids / "sub-01/ses-2")
    assert study.run("--participant-label", "01") == 0
    return study


def add_image(study, folder, name, value):
    like = nib.load(study.raw("sub-02*MPM.nii")[0])
    path = folder / "sub-02/ses-1" / name.replace("/", "/sub-02_ses-1_")
    save(path, np.full(like.shape, value, np.int16), like.affine)


def b1_map_for_the_pair(study):
    study.remove("sub-02*btsneg")
    add_image(study, study.bids, "fmap/TB1map.nii.gz", 105)


def supplied(name):
    def add(study):
        add_image(study, study.root / "own", f"anat/{name}.nii.gz", 1)
        return "--derivatives", study.root / "own"

    return add


def larger_voxels(study):
    for path in study.raw("sub-02*MPM.nii"):
        image = nib.load(path)
        save(path, image.get_fdata(dtype=np.float32), image.affine @ np.diag([1.05, 1, 1, 1]))


def rounded_otherwise(study):
    for path in study.raw("sub-02*mt-on*.json"):
        edit_json(path, MTPulseB1RMS=5.94)
    for path in study.raw("sub-02*.json"):
        edit_json(path, MagneticFieldStrength=2.89)


@pytest.mark.parametrize(
    ("change", "difference"),
    [
        (b1_map_for_the_pair, "B1Source"),
        (supplied("desc-brain_mask"), "MaskSource"),
        (supplied("dseg"), "RegionSource"),
        (larger_voxels, "VoxelSize"),
        (lambda _: ("--priors", "cartilage"), "Priors"),
        (rounded_otherwise, None),
    ],
)
def test_unlike_fits_are_pooled_only_on_request(control, tmp_path, change, difference):
    study = control.copy_to(tmp_path / "study")
    assert study.run(*SECOND, *(change(study) or ())) == 0
    found = study.gather()
    letters = set(found.regions.query("parameter == 'mwf'")["fit"])
    if not difference:
        assert (letters, found.warnings) == ({"A"}, [])
        return
    assert letters == {"A", "B"}
    named = found.warnings[0].partition("--pool-despite ")[2].rstrip(".").split()
    assert difference in named
    for choice in ([name.lower() for name in named], ["all"]):
        pooled = study.gather(pooled=choice)
        assert list(pooled.groups["MCBTS"].choices) == ["A"]
        assert f"differ in {', '.join(named)} are pooled" in pooled.warnings[0]
    assert list(study.gather(pooled=["Anatomy"]).groups["MCBTS"].choices) == ["A", "B"]


def test_the_command_line_pools_and_the_report_says_so(control, tmp_path):
    study = control.copy_to(tmp_path / "study")
    study.run(*SECOND, "--series-gain", 0)
    assert study.run("--pool-despite", "SeriesGain", level="group") == 0
    assert "differ in SeriesGain are pooled" in (study.out / "group.html").read_text()
    with pytest.raises(UsageError, match=r"Gain is not .* any of .*B1Source"):
        study.gather(pooled=["Gain"])


def edit_record(study, subject, change):
    record = json.loads((path := study.result(f"sub-{subject}*report.json")).read_text())
    change(record)
    path.write_text(json.dumps(record))
    reseal(study.out, subject)


def test_a_lost_echo_or_a_guessed_profile_splits_no_group_but_the_field_does(study):
    def with_ratio(ratio, *assumed, echoes=32):
        def change(record):
            record["SpinEcho"] |= {"Assumed": assumed, "EchoNumbers": list(range(1, echoes + 1))}
            record["SpinEcho"]["Settings"]["SliceProfile"] = {"RefocusingSliceRatio": ratio}

        return change

    edit_record(study, "01", with_ratio(1.5))
    edit_record(study, "02", with_ratio(3, "RefocusingSliceRatio", echoes=31))
    assert [own.apart for own in study.gather().groups.values()] == [[], []]
    edit_record(study, "02", with_ratio(3))
    edit_record(study, "02", lambda record: record["MCBTS"].update(FieldStrength=1.5))
    apart = [own.apart for own in study.gather().groups.values()]
    assert apart == [["FieldStrength"], ["SliceProfile"]]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda own: own["MCBTS"]["Settings"].update(Signals="complex"), "use of phase"),
        (lambda own: own["MCBTS"]["Settings"].update(Ringing="filtered"), "Gibbs ringing"),
        (lambda own: own["Mask"].update(FromT1w=True), "method of masking"),
    ],
)
def test_what_the_data_decided_splits_no_group(study, change, named):
    edit_record(study, "02", change)
    found = study.gather()
    assert set(found.regions["fit"]) == {"A"}
    (warning,) = found.warnings
    assert named in warning
    assert "for sub-02_ses-1. They stay in" in warning


def test_rounding_neither_splits_a_group_nor_lets_it_drift():
    amplitudes = [{5.93}, {5.93}, {5.93, 5.94}, {6.03}, {6.13}, {6.23}]
    fits = {str(n): {"Revision": 2, "RMS": each} for n, each in enumerate(amplitudes)}
    assert "".join(sorted(sort_into_groups(fits, ()).letters.values())) == "AAAABB"
    sizes = {"thin": [1.1, 1.1, 2.2], "thick": [1.1, 2.2, 2.2], "rounded": [1.1, 2.19, 2.2]}
    groups = sort_into_groups({n: {"Revision": 2, "VoxelSize": sizes[n]} for n in sizes}, ())
    assert groups.letters == {"thick": "A", "rounded": "A", "thin": "B"}
    chosen = {str(gain): {"Revision": 2, "SeriesGain": gain} for gain in (0.015, 0.0151)}
    assert sort_into_groups(chosen, ()).apart == ["SeriesGain"]


@pytest.fixture(scope="module")
def plan(unfitted):
    (found,) = find_scan_sets(unfitted.bids, "02")
    raw = RawSubject(unfitted.bids, "02", Digests(unfitted.out, "02"))

    def planned(change=lambda scan_set: scan_set, kind=Settings):
        return planned_entry(change(found), kind(unfitted.bids, unfitted.out), raw)

    return planned


def an_image(scan_set):
    return scan_set.paths[0]


def spoiled(scan_set):
    first, *rest = scan_set.bts.series
    first = replace(first, series=replace(first.series, spoiling_increment=117.0))
    return replace(scan_set, bts=replace(scan_set.bts, series=(first, *rest)))


@pytest.mark.parametrize(
    "change",
    [
        lambda each: replace(each, lesions=scans.SuppliedImage(an_image(each))),
        lambda each: replace(each, t1w=an_image(each)),
        lambda each: replace(each, side="left"),
        lambda each: replace(each, spin_echo=replace(each.spin_echo, slice_profile={"Ratio": 2})),
        spoiled,
    ],
)
def test_the_fingerprint_covers(plan, change):
    assert plan(change).fingerprint != plan().fingerprint


def test_a_segmentations_image_and_names_count(plan, unfitted):
    labels, image = unfitted.raw("sub-02*.nii")[:2]

    def labelled(**given):
        return plan(lambda each: replace(each, segmentation=scans.SuppliedImage(labels, **given)))

    plain, named, drawn = labelled(), labelled(names={1: "one"}), labelled(drawn_on=image)
    assert len({each.fingerprint["MCBTS"] for each in (plain, named, drawn)}) == 3
    assert plain.given == named.given != drawn.given


def test_lesions_do_not_part_patients_from_controls(plan):
    assert (
        plan(lambda each: replace(each, lesions=scans.SuppliedImage(an_image(each)))).given
        == plan().given
    )


def test_a_new_option_counts_without_being_declared(plan):
    @dataclass(frozen=True)
    class Later(Settings):
        new_filter: str = "on"

    assert plan(kind=Later).fingerprint != plan().fingerprint
    assert plan(kind=Later).given["MCBTS"]["NewFilter"] == "on"


def test_every_declared_field_exists():
    existing = {each.name for kind in (Settings, scans.ScanSet) for each in fields(kind)}
    assert {*ARM_OF, *INERT, *RECORDED} <= existing
