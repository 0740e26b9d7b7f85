"""Discovery on arbitrary layouts and arbitrary damage."""

import json
import math
import os
import shutil
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mcbts_bidsapp import Protocol, Pulse, Series
from mcbts_bidsapp.errors import DataError
from mcbts_bidsapp.inputs.bids.layout import Selection, SubjectLayout
from mcbts_bidsapp.inputs.discovery import find_scan_sets
from mcbts_bidsapp.inputs.settings.fields import SEQUENCE_FIELDS
from tests.helpers import Dataset, save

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


@settings(max_examples=25)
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


@settings(max_examples=60)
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


def test_no_other_subject_is_listed(slab, monkeypatch):
    other = slab.clone("010")
    listed = []
    for name in ("listdir", "scandir"):
        original = getattr(os, name)
        monkeypatch.setattr(os, name, lambda path, f=original: listed.append(str(path)) or f(path))
    find_scan_sets(slab.root, "01")
    assert str(slab.anat) in listed
    assert not {str(other), str(other.parent)} & set(listed)


def test_names_that_are_not_bids_need_the_flag(slab):
    slab.rename("_MESE", "_try-2_MESE")
    (scan_set,) = find_scan_sets(slab.root, "01")
    assert scan_set.spin_echo is None
    assert "--skip-bids-validation" in scan_set.warnings[0]
    assert find_scan_sets(slab.root, "01", Selection(validate_names=False))[0].spin_echo


@pytest.mark.parametrize(
    ("query", "count"),
    [
        ({"acquisition": "btsneg"}, 10),
        ({"flip": [1, "3"], "mt": "off"}, 16),
        ({"run": None}, 54),
        ({"run": "*"}, 0),
    ],
)
def test_filters_are_those_of_fmriprep(slab_original, query, count):
    layout = SubjectLayout(slab_original, "01", Selection(filters={"mcbts": query}))
    assert len(layout.select("mcbts")[0]) == count
    assert len(layout.select("mese")[0]) == 32


@pytest.mark.parametrize(
    ("fields", "anatomy"),
    [
        ({}, None),
        ({"BodyPart": "Head"}, "brain"),
        ({"BodyPartExamined": "KNEE"}, "knee"),
        ({"BodyPart": "SPINE"}, "other"),
    ],
)
def test_the_body_part_gives_the_anatomy(slab, fields, anatomy):
    slab.edit("", drop=["BodyPart"])
    slab.edit("", **fields)
    assert find_scan_sets(slab.root, "01")[0].anatomy == anatomy


def test_sessions_are_selected(slab):
    slab.into_sessions("1", "2", "12")
    shutil.rmtree(slab.root / "sub-01" / "ses-12" / "anat")
    found = find_scan_sets(slab.root, "01", Selection(sessions=("2", "12")))
    assert [each.entities.prefix for each in found] == ["sub-01_ses-2"]
