"""`mcbts-tools sequence`, its page, and what it does to a folder."""

import re

import pytest

from mcbts_bidsapp import Protocol
from mcbts_bidsapp.acquisition.sequence.encoding import Encoding
from mcbts_bidsapp.acquisition.sequence.exposure import Waveforms, read_hardware
from mcbts_bidsapp.acquisition.sequence.folder import write_sequence
from mcbts_bidsapp.acquisition.sequence.scanner import Scanner
from mcbts_bidsapp.acquisition.sequence.schedule import schedule
from mcbts_bidsapp.errors import CannotCreateError
from mcbts_bidsapp.inputs.settings.protocol_file import format_protocol
from mcbts_bidsapp.physics.protocol import Series
from tests.acquisition.sequence.playback import GAMMA, Playback, sections
from tests.helpers import mcbts_tools

SMALL = ["--matrix", 64, 4, 4, "--fov", 200, 12, 12]


def hardware_file(path, limits):
    """An invented system whose nerves follow the slew rate at once, up to a limit in T/m/s."""
    lines = []
    for axis, limit in zip("XYZ", limits, strict=True):
        for term, weight in enumerate((1.0, 0.0, 0.0)):
            lines += [f"flGSWDTau{axis}[{term}] = 0.001", f"flGSWDA{axis}[{term}] = {weight}"]
        lines += [f"flGSWDStimulation{name}{axis} = {limit}" for name in ("Limit", "Threshold")]
        lines += [f"asGPAParameters[0].sGCParameters.flGScaleFactor{axis} = 1.0"]
    path.write_text("\n".join(lines))
    return path


def test_the_page_gives_the_figures_of_the_files(tmp_path, capfd, browse):
    hardware = hardware_file(tmp_path / "system.asc", [100] * 3)
    assert mcbts_tools("sequence", tmp_path, *SMALL, "--vendor", "ge", "--hardware", hardware) == 0
    said, page = capfd.readouterr().err, browse(tmp_path / "sequence.html")
    for text in (said, page.inner_text("body")):
        assert "never run on a scanner" in text
        assert "Lower --max-slew" in text
    path = tmp_path / "07_flip-40_mt-on.seq"
    played = Playback(sections(path.read_text()), 117e-6)
    name, time, *_, rms, peak, gradient, slew, _ = (
        page.locator("table").first.locator("tr").last.inner_text().split()
    )
    traps = played.traps.values()
    assert (name, time) == (path.name, f"0:{played.duration:02.0f}")
    assert (float(rms), float(peak)) == (2.65, 7.3)  # √((5.93² × 8 + 5.22² × 0.5) / 42)
    assert float(gradient) == pytest.approx(max(abs(t[0]) for t in traps) / GAMMA / 1e3, rel=0.01)
    assert float(slew) == pytest.approx(max(abs(t[0]) / t[1] for t in traps) / GAMMA, rel=0.01)


def test_stimulation_puts_the_readout_on_the_magnets_z(tmp_path):
    encoding = Encoding((208, 4, 4), (0.228, 0.2, 0.2))
    played = schedule(Protocol.preset("brain"), encoding, Scanner())
    waveforms = Waveforms.of(played, played.repetitions[0])
    weak_z, weak_x = (
        waveforms.stimulation(read_hardware(hardware_file(tmp_path / "system.asc", limits)))
        for limits in ([1e6, 1e6, 100], [100, 1e6, 1e6])
    )
    assert weak_z == pytest.approx(waveforms.peak_slew, rel=0.01)
    assert weak_x < 5


def test_a_hardware_file_is_read_with_its_include_in_any_encoding(tmp_path):
    safety = hardware_file(tmp_path / "system_GSWD_SAFETY.asc", [30, 15, 25])
    text = safety.read_text().replace("flGSWD", "GradPatSup.Phys.PNS.flGSWD")
    safety.write_text(text, "utf-16", newline="\r\n")
    main = tmp_path / "system.asc"
    main.write_text(f"# 10 µs\nulVersion = 0x14b\n$INCLUDE {safety.name}\n", "cp1252")
    hardware = read_hardware(main)
    assert [axis.stim_limit for axis in (hardware.x, hardware.y, hardware.z)] == [30, 15, 25]


def test_a_folder_never_mixes_two_sequences(tmp_path):
    def write(*flips, **options):
        protocol = Protocol([Series(flip, 0.02, (0.003,)) for flip in flips])
        write_sequence(tmp_path, protocol, Encoding((8, 2, 2), (0.2, 0.2, 0.2)), **options)

    def contents():
        return {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    write(40, 50)
    before = contents()
    (tmp_path / "02_flip-50_mt-off.seq").unlink()
    write(40, 50)
    with pytest.raises(CannotCreateError, match="--overwrite"):
        write(60)
    assert contents() == before
    write(60, overwrite=True, pulseq_version="1.4")
    assert sorted(contents()) == ["01_flip-60_mt-off.seq", "protocol.toml"]
    assert b"major 1\nminor 4\n" in contents()["01_flip-60_mt-off.seq"]


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        (["--matrix", 63, 4, 4], 64, "even matrix"),
        ([*SMALL, "--acceleration", 5, 1], 64, "acceleration of 5"),
        (["--caipi-shift", 1], 64, "CAIPI shift"),
        (["--max-gradient", 15], 65, r"least change.*echo spacing [\d.]+ ms"),
        (["--protocol", "absent.toml"], 66, "absent.toml"),
        (["--protocol", "sinc.toml"], 65, "sinc.toml: MTPulseShape"),
        (["--hardware", "absent.asc"], 66, "absent.asc"),
        (["--hardware", "sinc.toml"], 65, "sinc.toml: has no usable model"),
    ],
)
def test_a_refusal_writes_nothing(tmp_path, monkeypatch, capfd, options, code, words):
    monkeypatch.chdir(tmp_path)
    text = format_protocol(Protocol.preset("brain")) + 'MTPulseShape = "SINC"\n'
    (tmp_path / "sinc.toml").write_text(text)
    assert mcbts_tools("sequence", "out", *options) == code
    assert re.search(words, capfd.readouterr().err, re.S)
    assert not (tmp_path / "out").exists()
