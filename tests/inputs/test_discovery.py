"""Discovery on arbitrary layouts and arbitrary damage."""

import json
import math
import re
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcbts_bidsapp import Protocol, Pulse, Series
from mcbts_bidsapp.errors import DataError, NothingSelectedError
from mcbts_bidsapp.inputs.bids.layout import Selection
from mcbts_bidsapp.inputs.discovery import find_scan_sets, survey
from mcbts_bidsapp.inputs.settings.fields import SEQUENCE_FIELDS
from tests.helpers import Dataset, save
from tests.inputs.tools import put

PULSE = Pulse(4000, 0.008, 5.93)


@st.composite
def protocols(draw):
    def train(first):
        steps = st.lists(st.integers(0, 40), min_size=1, max_size=3, unique=True)
        return [round(first + 5e-4 * step, 6) for step in sorted(draw(steps))]

    def flips(least):
        return sorted(draw(st.lists(st.integers(3, 80), min_size=least, max_size=3, unique=True)))

    repetition = st.sampled_from([0.037, 0.042, 0.06])
    baselines = [Series(flip, draw(repetition), train(0.002)) for flip in flips(2)]
    return Protocol(baselines + [Series(f, draw(repetition), train(0.01), PULSE) for f in flips(1)])


def write_scan(root, protocol, rng):
    """Labels are in any order and width. Each magnitude holds its position in the protocol."""
    folder, position = root / "sub-01" / "anat", 0
    scanned = [*protocol.series, protocol.paired_series.at_opposite_offset()]
    for series, flip in zip(scanned, rng.permutation(len(scanned)), strict=True):
        acq, pulse = rng.choice(["", "_acq-a", "_acq-bts"]), series.pulse
        for time, echo in zip(series.echo_times, rng.permutation(12), strict=False):
            sidecar = {
                "EchoTime": time,
                "FlipAngle": series.flip_angle,
                "RepetitionTime": series.repetition_time,
            }
            if pulse:
                sidecar["MTOffsetFrequency"] = pulse.offset
                sidecar |= {"MTPulseDuration": pulse.duration, "MTPulseB1RMS": pulse.b1_rms}
            name = f"sub-01{acq}_echo-{echo:0{rng.integers(1, 4)}d}_flip-{flip}"
            for part in (rng.choice(["", "_part-mag"]), "_part-phase"):
                stem = folder / f"{name}_mt-{'on' if pulse else 'off'}{part}_MPM"
                save(stem.with_suffix(".nii"), np.full((2, 2, 2), position, np.int16), np.eye(4))
                stem.with_suffix(".json").write_text(json.dumps(sidecar))
            position += 1


@settings(max_examples=15)
@given(protocols(), st.integers(0, 2**32))
def test_sidecars_alone_decide_what_an_image_is(protocol, seed):
    with tempfile.TemporaryDirectory() as root:
        write_scan(Path(root), protocol, np.random.default_rng(seed))
        (scan_set,) = find_scan_sets(Path(root), "01")
        scan = scan_set.bts
        assert scan.protocol == protocol
        assert scan.pair.fitted.series == protocol.paired_series
        magnitudes = [echo.magnitude for files in scan.series for echo in files.echoes]
        assert [path.read_bytes()[-2] for path in magnitudes] == list(range(protocol.size))


JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=6),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=3,
)
FIELDS = st.sampled_from([*SEQUENCE_FIELDS, "Units", "BodyPart", "MagneticFieldStrength"])
DAMAGE = st.one_of(
    st.none(),
    st.binary(max_size=30),
    st.tuples(st.integers(0, 351), st.binary(min_size=1, max_size=4)),
    st.tuples(FIELDS, JSON_VALUES | st.floats(1e-4, 50)),
)


@settings(max_examples=30)
@given(st.lists(st.tuples(st.integers(0, 999), DAMAGE), min_size=1, max_size=3))
def test_any_damage_gives_a_sound_scan_or_a_refusal_that_names_a_file(damages):
    baselines = [Series(flip, 0.042, (0.003, 0.006)) for flip in (7, 40)]
    protocol = Protocol([*baselines, Series(18, 0.042, (0.012, 0.015), PULSE)])
    with tempfile.TemporaryDirectory() as root:
        write_scan(Path(root), protocol, np.random.default_rng(0))
        dataset = Dataset(Path(root))
        for echo in range(1, 10):
            stem = dataset.anat / f"sub-01_echo-{echo}_MESE"
            save(stem.with_suffix(".nii"), np.ones((2, 2, 2), np.int16), np.eye(4))
            stem.with_suffix(".json").write_text(json.dumps({"EchoTime": echo / 100}))
        for number, damage in damages:
            files = dataset.files()
            harm(files[number % len(files)], damage)
        try:
            scan_sets, problems = find_scan_sets(Path(root), "01"), ()
        except DataError as error:
            scan_sets, problems = [], error.problems
    assert any(root in problem for problem in problems) or scan_sets
    for each in scan_sets:
        assert not each.bts or (each.bts.protocol.can_be_fitted and each.bts.pair)
        assert not each.spin_echo or math.isclose(each.spin_echo.echo_spacing, 0.01, rel_tol=0.03)


def harm(path, damage):
    if damage is None:
        path.unlink()
    elif isinstance(damage, bytes):
        path.write_bytes(damage)
    elif isinstance(damage[0], int):
        (at, new), old = damage, path.read_bytes()
        path.write_bytes(old[:at] + new + old[at + len(new) :])
    else:
        with suppress(OSError, ValueError, TypeError):  # it may be harmed already
            sidecar = path.with_suffix(".json")
            sidecar.write_text(json.dumps(json.loads(sidecar.read_text()) | dict([damage])))


@pytest.mark.parametrize(
    ("fields", "anatomy"),
    [
        ({}, None),
        ({"BodyPart": "Head"}, "brain"),
        ({"BodyPartExamined": "KNEE"}, "knee"),
        ({"BodyPart": "SPINE"}, "other"),
    ],
)
def test_the_body_part_gives_the_anatomy(small, fields, anatomy):
    small.edit("", **fields)
    assert find_scan_sets(small.root, "01")[0].anatomy == anatomy


def test_sessions_are_selected(small):
    small.into_sessions("1", "2", "12")
    shutil.rmtree(small.root / "sub-01" / "ses-12" / "anat")
    found = find_scan_sets(small.root, "01", Selection(sessions=("2", "12")))
    assert [each.entities.prefix for each in found] == ["sub-01_ses-2"]


def test_every_image_is_used_or_listed_with_its_reason(small, own):
    reasons = {
        put(small.root, "FLAIR"): "of a kind that mcbts does not use",
        put(small.root, "TB1map", folder="fmap"): "comes from the offset pair",
        put(small.root, "acq-tr1_TB1AFI", folder="fmap"): "raw data of a B1",
        put(small.root, "label-lesion_roi"): "from --derivatives alone",
        put(small.root, "ce-gd_T1w"): "plain T1w",
        put(own, "space-MNI152NLin6Asym_mask"): "serves no scan",
        small.files("MESE", ".nii.gz")[0]: "not selected by --bids-filter-file",
    }
    small.remove("neg_echo-2*mag")
    reasons[small.files("neg_echo-2", ".nii.gz")[0]] = "an echo that has no magnitude"
    put(own, "desc-brain_mask", affine=np.eye(4))
    selection = Selection(filters={"mese": {"acquisition": "x"}})
    unused = survey(small.root, "01", selection, derivatives=[own]).unused
    assert len(unused) == len(reasons)
    for path, reason in reasons.items():
        assert any(told.startswith(str(path)) and reason in told for told in unused), path


def test_images_that_dcm2niix_renamed_after_a_clash_are_warned_of(small, find):
    for path in small.files("echo-2_flip"):
        path.rename(path.with_name(path.name.replace("echo-2", "echo-1").replace("MPM", "MPMa")))
    (warning,) = find().warnings
    assert re.search("MPMa.nii.gz: is left out .* names clash.* and 3 more", warning)


def test_a_session_that_is_not_there_shows_those_that_are(small, find):
    small.into_sessions("pre", "post")
    with pytest.raises(NothingSelectedError, match="asks for 1, and its sessions are post, pre"):
        find(sessions=("1",))


def test_one_scan_sets_fault_refuses_no_other(small):
    small.rename("_echo-", "_run-1_echo-")
    small.rename("run-1", "run-2", copy=True)
    small.clone(session="1")
    small.edit("run-2*flip-1", EchoTime=30)
    small.into_sessions("2")
    found = survey(small.root, "01")
    assert [each.prefix for each in found.refused] == ["sub-01_ses-2_run-2"]
    assert len(found.scan_sets) == 3


def test_what_the_import_of_raw_data_knows_is_handed_on(small, find):
    assert find().bts.reconstruction is None
    folder = small.root / "derivatives" / "mcbts-import"
    noise = put(folder, "desc-noise_map", np.ones((8, 8, 8)), small.image("flip-1").affine)
    elsewhere = put(folder, "desc-gfactor_map")
    uris = [f"bids::{path.relative_to(small.root)}" for path in (noise, elsewhere)]
    small.edit("MPM", KSpaceFilter="none", KSpaceCoverage=0.79, PartitionAxisChecked=False)
    small.edit("flip-3", NoiseMap=uris[0], GFactorMap=uris[1], BreathingTrace="bids::gone.tsv")
    scan_set = find()
    known = scan_set.bts.reconstruction
    assert (known.noise_maps, known.paths) == ((None, noise, None), (noise,))
    assert (known.is_unfiltered, known.k_space_coverage) == (True, 0.79)
    assert known.partition_axis_checked is False
    assert noise in scan_set.paths
    assert [each.split()[1] for each in scan_set.warnings] == ["GFactorMap", "BreathingTrace"]
