"""The written files, read back without the writer's code."""

import hashlib
from copy import deepcopy
from dataclasses import replace
from functools import cache

import numpy as np
import pypulseq as pp
import pytest
from bmctool.parameters import CESTPool, MTPool, Options, Parameters, System, WaterPool
from bmctool.simulation import BlochMcConnellSolver
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from mcbts_bidsapp import Protocol, Tissue, signal
from mcbts_bidsapp.acquisition.sequence.encoding import ENCODINGS, Encoding
from mcbts_bidsapp.acquisition.sequence.folder import write_sequence
from mcbts_bidsapp.acquisition.sequence.scanner import Scanner
from mcbts_bidsapp.acquisition.sequence.timing import with_published_spoiler
from mcbts_bidsapp.inputs.settings.protocol_file import read_protocol
from mcbts_bidsapp.physics.protocol import Pulse, Series
from tests.acquisition.sequence.playback import Playback, faults, sections

OVERHEAD = {"siemens": 0.0, "ge": 117e-6}
BEFORE = Pulse(2000, 0.004, 4.0, position="BEFORE")
ORDINARY = Protocol(
    [Series(*each) for each in ((6, 0.025, (0.003,)), (21, 0.02, (0.003, 0.006, 0.01)))]
    + [Series(6, 0.025, (0.003, 0.006), BEFORE)]
)
LINES = [(y, z) for y in (-2, -1, 0, 1) for z in (-1, 0, 1)]


def few_lines(name):
    """A preset's readout and voxel, and so its timing, with 4 × 3 lines."""
    whole = ENCODINGS.get(name, ENCODINGS["brain-fast"])
    return Encoding((whole.matrix[0], 4, 3), (whole.fov[0], 4 * whole.voxel[1], 3 * whole.voxel[2]))


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """Gives the protocol asked for, the folder, and each file's series and sections."""

    @cache
    def write(name, vendor):
        folder = tmp_path_factory.mktemp("sequence")
        asked = ORDINARY if name == "ordinary" else Protocol.preset(name)
        write_sequence(
            folder, with_published_spoiler(asked, name), few_lines(name), Scanner(vendor)
        )
        order = read_protocol(str(folder / "protocol.toml")).scan_order
        files = [sections(path.read_text()) for path in sorted(folder.glob("*.seq"))]
        return asked, folder, list(zip(order, files, strict=True))

    return write


@pytest.mark.parametrize("vendor", ["siemens", "ge"])
@pytest.mark.parametrize("name", ["brain", "brain-fast", "knee", "ordinary"])
def test_each_file_plays_its_series(written, name, vendor):
    asked, _, files = written(name, vendor)
    for wanted, (series, parts) in zip(asked.scan_order, files, strict=True):
        played = Playback(parts, OVERHEAD[vendor])
        assert not faults(played, series, few_lines(name), LINES)
        assert played.rasters == {"siemens": [1e-5, 1e-6, 1e-7], "ge": [4e-6, 2e-6, 2e-6]}[vendor]
        # What protocol.toml says is what was asked, but for the rasters.
        assert series.label == wanted.label
        assert series.repetition_time == pytest.approx(wanted.repetition_time, abs=2e-6)
        rounding = 1e-9 if vendor == "siemens" else 2e-6 * len(wanted.echo_times)
        assert series.echo_times == pytest.approx(wanted.echo_times, abs=rounding)
        assert tuple(map(float, played.definitions["EchoTime"])) == series.echo_times
        assert tuple(map(float, played.definitions["FOV"])) == pytest.approx(few_lines(name).fov)
        last = played.trs[-1]
        navigator = float(played.definitions["NavigatorTime"][0])
        assert last.adcs[-1].times[1] - last.time == pytest.approx(navigator, abs=1e-6)


def test_the_papers_brain_protocol_is_played_as_published(written):
    series = [each for each, _ in written("brain", "siemens")[2]]
    assert [(each.flip_angle, each.pulse and each.pulse.offset) for each in series] == [
        *[(7, None), (18, None), (40, None)],
        *[(7, 4000), (18, 4000), (18, -4000), (40, 4000)],
    ]
    assert {(each.spoiling_increment, each.spoiling_moment) for each in series} == {(169, 0.51)}
    assert (series[3].pulse.b1_rms, series[3].pulse.b1_peak) == (5.93, 7.3)


def test_every_ge_segment_keeps_its_structure(written):
    for _, parts in written("brain-fast", "ge")[2]:
        segments = Playback(parts).segments
        assert sum(len(blocks) for _, blocks in segments) == len(parts["BLOCKS"])
        distinct = {(number, tuple(blocks)) for number, blocks in segments}
        assert sorted(number for number, _ in distinct) == [1, 2, 3]


def scale(section, column, factor, shift=0, where=lambda row: True):
    def plant(parts):
        for row in filter(where, parts[section]):
            row[column] = repr(float(row[column]) * factor + shift)

    return plant


def alter(block, column, change):
    """One of the last TR but one, whose 16 blocks count from its excitation."""

    def plant(parts):
        row = parts["BLOCKS"][block - 32]
        row[column] = str(change(int(row[column])))

    return plant


def relabel(old, new):
    def plant(parts):
        for row in parts["extension LABELSET"]:
            row[2] = {old: new, new: old}.get(row[2], row[2])

    return plant


def is_pulse(row):
    return float(row[9]) != 0


def without_crushers(parts):
    for row in parts["BLOCKS"]:
        row[5] = "0"


@pytest.mark.parametrize(
    ("check", "plant"),
    [
        ("flip", scale("RF", 1, 1.01, where=lambda row: not is_pulse(row))),
        ("pulse", scale("RF", 1, 1.01, where=is_pulse)),
        ("pulse", scale("RF", 9, -1)),
        ("pulse", scale("RF", 10, 0, where=is_pulse)),
        ("RF spoiling", scale("RF", 10, 0)),
        ("ADC phase", scale("ADC", 7, 0)),
        ("TR", alter(15, 1, lambda length: length + 1)),
        ("TE", alter(5, 1, lambda length: length + 1)),
        ("moment", alter(13, 4, lambda gradient: 0)),
        ("navigator", alter(13, 4, lambda gradient: 0)),
        ("lines", alter(3, 4, lambda gradient: 0)),
        ("readout", alter(5, 3, lambda gradient: 0)),
        ("readout", scale("ADC", 3, 1, 2)),
        ("count", alter(4, 6, lambda adc: 0)),
        ("overlap", alter(2, 1, lambda length: length - 5)),
        ("gradient", scale("TRAP", 1, 1.2)),
        ("slew", scale("TRAP", 2, 0.5)),
        ("raster", scale("TRAP", 3, 1, -3)),
        ("labels", relabel("LIN", "PAR")),
        ("navigator", relabel("NAV", "REV")),
        ("crusher", without_crushers),
    ],
)
def test_a_planted_fault_is_caught(written, check, plant):
    series, parts = written("brain", "siemens")[2][-1]
    parts = parts | deepcopy({name: rows for name, rows in parts.items() if name != "SHAPES"})
    plant(parts)
    assert check in faults(Playback(parts), series, few_lines("brain"), LINES)


@pytest.mark.parametrize("vendor", ["siemens", "ge"])
@pytest.mark.parametrize("b1", [0.8, 1.0, 1.2])
def test_the_rf_samples_give_the_bloch_siegert_phase(written, vendor, b1):
    for series, parts in written("brain", vendor)[2][4:6]:
        rf = Playback(parts).trs[0].pulses[0][0]
        # In the frame of the RF, which after whole cycles is the frame of the water again.
        field = np.transpose([b1 * rf.hertz, 0 * rf.hertz, np.full_like(rf.hertz, -rf.offset)])
        steps = Rotation.from_rotvec(2 * np.pi * rf.step * field).as_matrix()
        for angle in (0, 1):
            spin = np.array([np.cos(angle), np.sin(angle), 0])
            for step in steps:
                spin = step @ spin
            phase = np.arctan2(spin[1], spin[0]) - angle
            assert phase == pytest.approx(-(b1**2) * series.pulse.bloch_siegert_phase, abs=0.002)
    assert series.pulse.bloch_siegert_phase == pytest.approx(-0.40054, abs=1e-5)


# bmctool's second water pool exchanges with the first alone, not with the semi-solid pool.
TISSUE = Tissue(
    f_fast=0.095,
    f_restricted=0.125,
    t1_fast=0.282,
    t1_slow=1.23,
    t1_restricted=0.83,
    t2star_fast=0.015,
    t2star_slow=0.070,
    k_fast_restricted=0.0,
    k_slow_restricted=2.88,
    k_slow_fast=5.12,
)


def by_bmctool(played, b1):
    """The echoes of the steady state, and of the first line after the dummies, with full spoiling.

    The rates are bmctool's, at each 50 µs of the written RF. Its G(0) is replaced by ours.
    """
    t, slow = TISSUE, TISSUE.f_slow
    parameters = Parameters(
        WaterPool(f=1, t1=t.t1_slow, t2=t.t2star_slow),
        [CESTPool(t.k_fast_slow, t.f_fast / slow, 0, t1=t.t1_fast, t2=t.t2star_fast)],
        MTPool(
            t.k_restricted_slow, t.f_restricted / slow, 0, "superlorentzian",
            t1=t.t1_restricted, t2=11e-6,
        ),
        System(3, 267.5153, 0, b1),
        Options(),
    )  # fmt: skip
    solver = BlochMcConnellSolver(parameters, 1)
    own = cache(solver.get_mt_shape_at_offset)
    solver.get_mt_shape_at_offset = lambda offset, w0: own(offset, w0) if offset else np.pi * 14e-6

    def evolve(duration, hertz=0.0, offset=0.0):
        solver.update_matrix(hertz, 0, offset)
        return expm(duration * np.block([[solver.arr_a, solver.arr_c[:, None]], [np.zeros(8)]]))

    tr, following = played.trs[-2:]
    state, now = np.eye(8), tr.excitation.start
    for rf in (tr.excitation, *(pulse for pulse, _ in tr.pulses)):
        through = evolve(rf.start - now)
        for hertz in rf.hertz.reshape(-1, round(50e-6 / rf.step)).mean(axis=1):
            through = evolve(50e-6, hertz, rf.offset) @ through
        if rf.offset:  # the crushers part what was transverse before from what the pulse tips
            through[:4, 4:] = through[4:, :4] = 0
        state, now = through @ state, rf.start + rf.duration
    echoes = np.array([evolve(adc.times[1] - now) @ state for adc in tr.adcs[:-1]])
    cycle = (np.arange(8) >= 4)[:, None] * evolve(following.excitation.start - now) @ state

    def after(count):
        found = echoes @ np.linalg.matrix_power(cycle, count) @ [*parameters.m_vec, 1]
        return slow * np.hypot(found[:, :2].sum(axis=1), found[:, 2:4].sum(axis=1))

    return after(4096), after(sum(not each.adcs for each in played.trs))


@pytest.mark.parametrize(
    ("name", "vendor", "b1"), [("brain", "siemens", 0.8), ("brain-fast", "ge", 1.2)]
)
def test_bmctool_finds_our_steady_state_and_the_dummies_reach_it(written, name, vendor, b1):
    for series, parts in written(name, vendor)[2]:
        steady, first = by_bmctool(Playback(parts, OVERHEAD[vendor]), b1)
        ours = signal(TISSUE, Protocol([series]), b1, model="extended")
        assert steady == pytest.approx(ours, rel=0.005)
        assert first == pytest.approx(steady, rel=0.001)


def test_pypulseq_finds_the_same_k_space_and_signature(written):
    path = sorted(written("brain-fast", "siemens")[1].glob("*.seq"))[-1]
    sequence = pp.Sequence()
    sequence.read(str(path))
    assert sequence.check_timing()[0]
    labels = sequence.evaluate_labels(evolution="adc")
    k = sequence.calculate_kspace()[0].reshape(3, len(labels["LIN"]), -1)
    images = (labels["NAV"] == 0) & (labels["NOISE"] == 0)
    steps = k[:, images, k.shape[2] // 2].T * few_lines("brain-fast").fov
    wanted = np.transpose([0 * labels["LIN"], labels["LIN"] - 2, labels["PAR"] - 1])
    assert steps == pytest.approx(wanted[images], abs=0.02)
    body, signature = path.read_bytes().split(b"\n[SIGNATURE]")
    assert signature.split()[-1].decode() == hashlib.md5(body).hexdigest()


@pytest.mark.parametrize(
    ("changes", "picture"),
    [
        # A row for each partition. o: the lattice; c: calibration alone; B: both.
        ({"elliptical": True}, "....o... ..ooooo. .ooooooo oooooooo .ooooooo ..ooooo."),
        ({"acceleration": (2, 1)}, "o.ocB.o. " * 6),
        ({"acceleration": (2, 2)}, "..o...o. o...o... ..occ.o. o..cB... ..o...o. o...o..."),
        (
            {"acceleration": (2, 3), "caipi_shift": 0},
            "o.o.o.o. ........ ...cc... o.ocB.o. ........ ........",
        ),
    ],
)
def test_the_sampling_and_its_calibration_labels(tmp_path, changes, picture):
    encoding = replace(Encoding((8, 8, 6), (0.2, 0.2, 0.15), calibration=2), **changes)
    series = Series(60, 0.02, (0.003,))
    played = write_sequence(tmp_path, Protocol([series]), encoding)
    playback = Playback(sections(next(tmp_path.glob("*.seq")).read_text()))
    drawn = np.full((6, 8), ".")
    for labels in (tr.adcs[0].labels for tr in playback.trs if tr.adcs):
        drawn[labels["PAR"], labels["LIN"]] = "ocB"[labels["REF"] + labels["IMA"]]
    assert list(map("".join, drawn)) == picture.split()
    lines = np.argwhere(drawn.T != ".") - [4, 3]
    assert not faults(playback, played.protocol.series[0], encoding, lines)
    assert played.scan_time == pytest.approx(playback.duration)
