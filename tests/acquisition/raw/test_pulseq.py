"""The reader, against what our writer meant to play and against pypulseq's own k-space."""

import numpy as np
import pypulseq as pp
import pytest

from mcbts_bidsapp.acquisition.raw.pulseq import read_sequence, read_sequences
from mcbts_bidsapp.acquisition.sequence.encoding import Encoding
from mcbts_bidsapp.acquisition.sequence.folder import write_sequence
from mcbts_bidsapp.acquisition.sequence.scanner import Scanner
from mcbts_bidsapp.errors import DataError, MissingInputError
from tests.acquisition.raw.scanner import FOV, PROTOCOL


@pytest.mark.parametrize(("vendor", "version"), [("siemens", "1.5"), ("ge", "1.4.1")])
def test_our_files_play_their_protocol(tmp_path, vendor, version):
    encoding = Encoding((8, 9, 8), FOV, (2, 2), calibration=4, elliptical=True)
    schedule = write_sequence(
        tmp_path, PROTOCOL, encoding, Scanner(vendor=vendor), pulseq_version=version
    )
    played = read_sequences(tmp_path)
    for sequence, meant in zip(played, schedule.protocol.scan_order, strict=True):
        series = sequence.series
        assert series.echo_times == pytest.approx(meant.echo_times, abs=1e-6)
        for name in ("flip_angle", "repetition_time", "excitation_duration", "spoiling_increment"):
            assert getattr(series, name) == pytest.approx(getattr(meant, name), rel=1e-5)
        assert series.spoiling_moment == pytest.approx(meant.spoiling_moment, rel=1e-3)
        assert series.pulse == meant.pulse
        assert sequence.matrix == encoding.matrix
        np.testing.assert_array_equal(sequence.lines + encoding.centre, encoding.lines)
        assert sequence.readouts.is_navigator[sequence.navigators].all()
    assert sum(each.duration for each in played) == pytest.approx(schedule.scan_time, rel=0.01)


def foreign(path, twist=None):
    """A bipolar 2D scan with shaped gradients and counting labels, as others write them."""
    seq, fov, size = pp.Sequence(), 0.2, 8
    rf, select, rephase = pp.make_sinc_pulse(
        0.2, duration=2e-3, slice_thickness=0.01, return_gz=True, use="excitation"
    )
    read = pp.make_trapezoid("x", flat_area=size / fov, flat_time=1.6e-3, rise_time=1e-4)
    adc = pp.make_adc(2 * size, duration=1.6e-3, delay=1e-4)
    corners = np.array([0, 2e-4, 8e-4, 1e-3])
    heights = np.array([0, 1, 1, 0]) * -read.area / 2 / 8e-4
    before = pp.make_extended_trapezoid("x", times=corners, amplitudes=heights)
    bump = np.sin(np.pi * (np.arange(100) + 0.5) / 100) ** 2 / 5e-4
    for line in range(size):
        step = (line - size // 2 + 0.3 * (twist == "off the grid")) / fov
        encode = pp.make_arbitrary_grad("y", bump * step + 1e-9, first=0, last=0)
        seq.add_block(rf, select)
        seq.add_block(before, encode, rephase, pp.make_label("ECO", "SET", 0))
        seq.add_block(read, adc)
        blip = [pp.make_trapezoid("y", area=1 / fov)] if twist == "blips" else []
        seq.add_block(pp.make_delay(1e-3), *blip, pp.make_label("ECO", "INC", 1))
        seq.add_block(pp.scale_grad(read, -1), adc)
        wait = 5e-3 + 1e-3 * line * (twist == "uneven")
        seq.add_block(pp.make_delay(wait), pp.make_label("LIN", "INC", 1))
    seq.set_definition("FOV", [fov, fov, 0.01])
    return seq, seq.write(path)


def test_k_space_is_pypulseqs(tmp_path):
    seq, md5 = foreign(tmp_path / "a.seq")
    sequence = read_sequence(tmp_path / "a.seq")
    readouts = sequence.readouts
    k = readouts.k_start[:, None] + readouts.k_step[:, None] * np.arange(16)[:, None]
    np.testing.assert_allclose(k.reshape(-1, 3).T, seq.calculate_kspace()[0], atol=0.01)
    assert sequence.md5 == md5
    assert sequence.matrix == (8, 8, 1)
    assert sequence.series.flip_angle == pytest.approx(np.degrees(0.2), abs=1e-3)
    assert np.diff(sequence.series.echo_times) == pytest.approx(2.8e-3, abs=1e-6)
    assert readouts.labels["LIN"].tolist() == np.repeat(np.arange(8), 2).tolist()
    assert readouts.labels["ECO"].tolist() == [0, 1] * 8
    assert sequence.navigators is None


@pytest.mark.parametrize(
    ("twist", "words"),
    [("off the grid", "grid"), ("blips", "share one line"), ("uneven", "repetition time")],
)
def test_another_kind_of_scan_is_refused(tmp_path, twist, words):
    foreign(tmp_path / "a.seq", twist)
    with pytest.raises(DataError, match=f"a.seq.*{words}"):
        read_sequence(tmp_path / "a.seq")


def test_line_ends_may_change_but_nothing_else(tmp_path):
    _, md5 = foreign(path := tmp_path / "a.seq")
    content = path.read_bytes()
    path.write_bytes(b"\xef\xbb\xbf" + content.replace(b"\n", b"\r\n"))
    assert read_sequence(path).md5 == md5
    edited = content.replace(b"FOV 0.2", b"FOV 0.4")
    cut = [content[: len(content) * tenth // 10] for tenth in range(10)]
    for damaged in (edited, *cut, bytes(range(256))):
        path.write_bytes(damaged)
        with pytest.raises(DataError, match=r"a\.seq"):
            read_sequence(path)


def test_a_folder_without_sequences_is_named(tmp_path):
    with pytest.raises(MissingInputError, match=r"no \.seq file"):
        read_sequences(tmp_path)
