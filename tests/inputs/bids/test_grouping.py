"""Ordinary MT scans, whose pulse lies before the excitation."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from mcbts_bidsapp import Protocol, Pulse, Series
from mcbts_bidsapp.errors import DataError
from mcbts_bidsapp.inputs.discovery import find_scan_sets, survey
from mcbts_bidsapp.inputs.settings.protocol_file import (
    format_protocol,
    read_protocol,
    read_protocol_values,
)
from tests.helpers import Dataset, measured_head, save

PULSE = {"MTOffsetFrequency": 2000, "MTPulseDuration": 0.004, "MTPulseB1RMS": 4.68}
BEFORE = PULSE | {"MTPulsePosition": "BEFORE"}
TIMES = tuple(round(0.0023 * echo, 6) for echo in range(1, 9))
HMRI = Protocol(
    [
        Series(6, 0.025, TIMES),
        Series(21, 0.025, TIMES),
        Series(6, 0.025, TIMES[:6], Pulse(2000, 0.004, 4.68, position="BEFORE")),
    ]
)


def add_mpm(dataset, shape=None, **pulse):
    for acq, flip, count in (("PDw", 6, 8), ("T1w", 21, 8), ("MTw", 6, 6)):
        state, own = ("on", pulse) if acq == "MTw" else ("off", {})
        for echo, time in enumerate(TIMES[:count], start=1):
            name = f"acq-{acq}_echo-{echo}_flip-{1 + (flip > 6)}_mt-{state}_MPM"
            dataset.add(name, shape, FlipAngle=flip, EchoTime=time, RepetitionTime=0.025, **own)
    b1 = np.full((2, 2, 2), 100, np.int16)
    save(dataset.root / "sub-01/fmap/sub-01_TB1map.nii.gz", b1, np.diag([200, 200, 200, 1]))


@pytest.fixture
def mpm(tmp_path):
    dataset = Dataset(tmp_path / "mpm")
    add_mpm(dataset, (4, 4, 4))
    return dataset


def found(dataset, protocol=None):
    if protocol and protocol != "brain":
        (path := dataset.root.parent / "site.toml").write_text(protocol)
        protocol = str(path)
    return find_scan_sets(dataset.root, "01", protocol=protocol and read_protocol_values(protocol))


def test_a_described_mpm_is_a_scan(mpm):
    mpm.edit("mt-on", **PULSE, MTPulsePosition=" before")
    (scan_set,) = found(mpm)
    assert scan_set.bts.protocol == HMRI
    assert (scan_set.bts.pair, scan_set.bts.b1_map.path.name) == (None, "sub-01_TB1map.nii.gz")
    assert "MTPulseGap is taken to be 0.001 s." in scan_set.bts.assumptions
    assert not scan_set.warnings


@pytest.mark.parametrize("stated", [{}, PULSE, {"MTOffsetFrequency": 2000}])
def test_the_lines_shown_for_an_undescribed_mpm_let_it_be_fitted(mpm, stated):
    mpm.edit("mt-on", **stated)
    with pytest.raises(DataError, match="ordinary MPM") as refusal:
        found(mpm)
    lines = re.findall(r"^ +\w+ = .*", str(refusal.value), re.MULTILINE)
    assert len(lines) == 4 - len(stated)
    assert found(mpm, "\n".join(lines))[0].bts.protocol == HMRI


def test_the_lines_include_an_echo_time_that_an_mts_lacks(mpm):
    mpm.remove("echo-[2-8]")
    mpm.rename("_echo-1", "")
    mpm.rename("MPM", "MTS")
    mpm.edit("", drop=["EchoTime"])
    with pytest.raises(DataError) as refusal:
        found(mpm)
    lines = re.findall(r"^ +\w+ = .*", str(refusal.value), re.MULTILINE)
    assert found(mpm, "\n".join(lines))[0].bts.protocol.echo_times == (0.0023,) * 3


def test_series_may_differ_in_offset_power_and_timing_and_form_no_pair(mpm):
    mpm.edit("mt-on", **BEFORE, MTPulseGap=0)
    for acq, fields in (
        ("neg", {"MTOffsetFrequency": -2000}),
        ("weak", {"MTPulseB1RMS": 2}),
        ("slow", {"RepetitionTime": 0.05}),
    ):
        mpm.rename("acq-MTw", f"acq-{acq}", copy=True)
        mpm.edit(f"acq-{acq}", **fields)
    (scan_set,) = found(mpm)
    pulsed = [
        (each.pulse.offset, each.pulse.b1_rms, each.repetition_time, each.pulse.gap)
        for each in scan_set.bts.protocol.series[2:]
    ]
    assert sorted(pulsed) == [
        (-2000, 4.68, 0.025, 0),
        (2000, 2, 0.025, 0),
        (2000, 4.68, 0.025, 0),
        (2000, 4.68, 0.05, 0),
    ]
    assert not (scan_set.bts.opposites)
    assert not (scan_set.warnings)


@pytest.mark.parametrize(
    ("pattern", "fields", "told"),
    [
        ("mt-on", {"MTPulseGap": 0.008}, "EchoTime is 0.0138 s, after the next pulse has begun"),
        ("mt-on", {"MTPulseGap": 1}, "MTPulseGap is 1, .* seconds"),
        ("echo-2*mt-on", {"MTPulsePosition": "PRE"}, "is 'PRE'. Give AFTER or BEFORE"),
        ("echo-6*mt-on", {"MTPulsePosition": None}, "is BEFORE in other images"),
        ("mt-on", {"MTPulseB1RMS": None}, "MTPulseB1RMS .* is missing"),
    ],
)
def test_refusals(mpm, pattern, fields, told):
    mpm.edit("mt-on", **BEFORE)
    mpm.edit(pattern, **fields)
    with pytest.raises(DataError, match=told):
        found(mpm)


def test_b1_must_come_from_a_map(mpm):
    mpm.edit("mt-on", **BEFORE)
    (mpm.root / "sub-01/fmap/sub-01_TB1map.nii.gz").unlink()
    with pytest.raises(DataError, match=r"ordinary MT scan does not measure it.*TB1map"):
        found(mpm)


@pytest.mark.parametrize("shape", [None, (9, 9, 9)], ids=["same matrix", "other matrix"])
def test_beside_mc_bts_each_kind_keeps_its_own_pulse(slab, shape):
    (alone,) = found(slab)
    add_mpm(slab, shape)
    undescribed = survey(slab.root, "01")
    assert [each.bts.paths for each in undescribed.scan_sets] == [alone.bts.paths]
    assert 'MTPulsePosition = "BEFORE"' in undescribed.unused[0]

    by_file = found(slab, "\n".join(f"{name} = {value!r}" for name, value in BEFORE.items()))
    slab.edit("acq-MTw", **BEFORE)
    for ordinary, bts in (by_file, found(slab, "brain")):
        assert (ordinary.bts.protocol, bts.bts.paths) == (HMRI, alone.bts.paths)
        assert bts.spin_echo
        assert not (ordinary.spin_echo)
        assert not (bts.bts.protocol.is_ordinary)


def test_mc_bts_that_is_said_to_be_ordinary_is_doubted(slab):
    add_mpm(slab)
    slab.remove("acq-[MPT][TD1]w")
    (scan_set,) = found(slab, 'MTPulsePosition = "BEFORE"')
    assert "start later than the others" in " ".join(scan_set.warnings)


def test_a_protocol_file_keeps_position_gap_and_spoiling(tmp_path):
    *baselines, pulsed = HMRI.series
    pulsed = replace(pulsed, pulse=replace(pulsed.pulse, gap=0.0), spoiling_increment=0.0)
    protocol = Protocol([*baselines, replace(pulsed, spoiling_moment=0.05)])
    (tmp_path / "file").write_text(format_protocol(protocol))
    assert read_protocol(str(tmp_path / "file")) == protocol


def test_the_measured_head(shared_data, tmp_path):
    (scan_set,) = found(measured_head(shared_data, tmp_path))
    assert [each.label for each in scan_set.bts.protocol.series] == [
        "6° baseline",
        "20° baseline",
        "6° +1200 Hz",
    ]
    assert scan_set.bts.protocol.is_ordinary


def test_the_manuals_worked_example(tmp_path):
    page = (Path(__file__).parents[3] / "docs" / "reference/input.md").read_text()
    names = {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    # Both integrals of a Gaussian that is cut at three standard deviations have closed forms.
    mean, mean_square = 0.99730 * np.sqrt(2 * np.pi) / 6, 0.99998 * np.sqrt(np.pi) / 6
    expected = 220 / 360 / (42.577 * 0.004) * np.sqrt(mean_square) / mean
    assert names["rms"] == pytest.approx(expected, rel=1e-3)
    (tmp_path / "file").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    assert read_protocol_values(str(tmp_path / "file")).shared == BEFORE
    assert BEFORE["MTPulseB1RMS"] == round(expected, 2)
