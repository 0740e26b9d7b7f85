"""A plain scanner for the tests: it sums over voxels, and writes files with the least of headers.

It takes the sequence's lines from the labels and its times from the definitions, where the import
takes both from the gradients.
"""

import struct
from dataclasses import dataclass, replace

import h5py
import numpy as np
from scipy import fft

from mcbts_bidsapp import Protocol
from mcbts_bidsapp.acquisition.raw.pulseq import read_sequence, read_sequences
from mcbts_bidsapp.acquisition.sequence.encoding import Encoding
from mcbts_bidsapp.acquisition.sequence.folder import write_sequence

HEAD = np.dtype(
    [
        ("flags", "u8"),
        ("number_of_samples", "u2"),
        ("active_channels", "u2"),
        ("sample_time_us", "f4"),
        *((name, "f4", 3) for name in ("position", "read_dir", "phase_dir", "slice_dir")),
        ("patient_table_position", "f4", 3),
        (
            "idx",
            [(name, "u2") for name in ("kspace_encode_step_1", "kspace_encode_step_2", "contrast")],
        ),
    ]
)
# Sagittal, read from foot to head: the quaternion, and the sequence's x, y and z in LPS.
QUATERNION, AXES = (0.5, 0.5, 0.5, 0.5), np.array([[0, 0, 1], [0, 1, 0], [1, 0, 0]])
CENTRE = (4.0, -12.0, 7.0)
UNIT = 1e-6  # raw data are small numbers
FOV = (0.24, 0.22, 0.18)
_BRAIN = Protocol.preset("brain").series
# 7° and 18° baselines, and 18° with the pulse, which is played at both offsets.
PROTOCOL = Protocol(
    tuple(replace(_BRAIN[index], echo_times=_BRAIN[index].echo_times[::4]) for index in (0, 1, 4))
)


def sequences(folder, matrix, acceleration=(1, 1), calibration=8, **options):
    write_sequence(folder, PROTOCOL, Encoding(matrix, FOV, acceleration, calibration, **options))
    return read_sequences(folder)


def places(matrix):
    """x, y and z in fields of view, from -0.5."""
    return np.meshgrid(*((np.arange(n) - n // 2) / n for n in matrix), indexing="ij", sparse=True)


def coil_maps(matrix, count, turn=0.0):
    """Loops on a spiral around the field of view: (coils, x, y, z)."""
    (x, y, z), maps = places(matrix), np.empty((count, *matrix), np.complex64)
    for coil in range(count):
        height, angle = 0.8 * (coil + 0.5) / count - 0.4, 2.4 * coil + turn
        dx, across = x - height, (y + 1j * z) * np.exp(-1j * angle) - 0.62
        field = (across + 0.4 * dx) / (np.abs(across) ** 2 + dx**2 + 0.04) ** 1.5
        maps[coil] = field * np.exp(1j * angle)
    return maps


@dataclass(frozen=True)
class Head:
    """An ellipsoid with a marker, in B0 and B1+ fields. `shift` is in fields of view."""

    matrix: tuple
    shift: tuple = (0, 0, 0)

    @property
    def own_places(self):
        return [axis - shift for axis, shift in zip(places(self.matrix), self.shift, strict=True)]

    @property
    def density(self):
        x, y, z = self.own_places
        inside = (x / 0.42) ** 2 + (y / 0.4) ** 2 + (z / 0.38) ** 2 < 1
        marker = (x - 0.15) ** 2 + (y - 0.1) ** 2 + (z - 0.18) ** 2 < 0.012
        return inside * (1 + 0.2 * np.cos(25 * y) * np.cos(19 * z)) + marker

    @property
    def b1(self):
        return 1.1 - 1.2 * sum(axis**2 for axis in self.own_places)

    @property
    def b0(self):
        x, y, z = self.own_places
        return 30 * y - 60 * x * z + 40 * np.exp(-((x + 0.2) ** 2 + y**2 + z**2) / 0.02)

    def images(self, sequence):
        """(echoes, x, y, z)."""
        definitions, pulse = sequence.definitions, sequence.series.pulse
        times = np.array(definitions["EchoTime"].split(), float)[:, None, None, None]
        phase = 2 * np.pi * self.b0 * times - (
            pulse.bloch_siegert_phase * self.b1**2 if pulse else 0
        )
        scale = np.sin(np.radians(sequence.series.flip_angle)) ** 0.3 * (0.6 if pulse else 1)
        return (scale * self.density * np.exp(1j * phase - times / 0.05)).astype(np.complex64)


def breathing(x, time):
    """In Hz, at x in fields of view: strongest at the feet's end, with a drift."""
    return np.sin(2 * np.pi * time / 3.7) * np.exp(-2 * x) + 0.02 * time


def scan(path, images, maps, noise=0.0, field=None, seed=0):
    """The lines (readouts, coils, samples) of a .seq file, and their labels.

    The noise is correlated between the channels, and has an SD of about `noise` in a coil's image.
    """
    sequence = read_sequence(path)
    labels, (size, *others) = sequence.readouts.labels, maps.shape[1:]
    definitions, rng = sequence.definitions, np.random.default_rng(seed)
    times = np.array([*definitions["EchoTime"].split(), definitions["NavigatorTime"]], float)
    x = places(maps.shape[1:])[0].ravel()
    readout = np.exp(2j * np.pi * np.outer(x, np.arange(-size, size) / 2)).astype(np.complex64)
    lines = np.zeros((len(labels["LIN"]), len(maps), 2 * size), np.complex64)
    for echo, time in enumerate(times):
        rows = np.flatnonzero((labels["ECO"] == echo) & (labels["NOISE"] == 0))
        is_echo = echo < len(images)
        y, z = (
            (labels[name][rows] - n // 2) * is_echo
            for name, n in zip(("LIN", "PAR"), others, strict=True)
        )
        clock = sequence.excitation_times[sequence.readouts.excitation[rows]][:, None]
        turns = (field(x, clock) * time if field else 0) - sum(
            k * (n // 2) / n for k, n in zip((y, z), others, strict=True)
        )[:, None]
        factors = (np.exp(2j * np.pi * turns) / size**0.5).astype(np.complex64)
        for coil, sensitivity in enumerate(maps):
            k = fft.ifft2(sensitivity * images[min(echo, len(images) - 1)], norm="ortho")
            lines[rows, coil] = (k[:, y, z].T * factors) @ readout
    if noise:
        apart = np.arange(len(maps)) - np.arange(len(maps))[:, None]
        coupling = 0.35 ** np.abs(apart) * 1j**apart * np.linspace(0.7, 1.3, len(maps))
        for part in np.array_split(lines, lines.size // 2**20 + 1):
            white = rng.standard_normal((*part.shape, 2), np.float32).view(np.complex64)[..., 0]
            part += (noise * 2**0.5 * coupling.T).astype(np.complex64) @ white
    lines *= UNIT
    return lines, labels


def write_ismrmrd(path, lines, labels=None, centre=CENTRE, xml=None):
    """Without `labels`, the lines have no flags or counters."""
    table = np.zeros(len(lines), [("head", HEAD), ("data", h5py.vlen_dtype(np.float32))])
    head = table["head"]
    head["active_channels"], head["number_of_samples"] = lines.shape[1:]
    head["position"], (head["read_dir"], head["phase_dir"], head["slice_dir"]) = centre, AXES
    if labels:
        head["flags"] = labels["NOISE"][: len(lines)] << 18
        for name, label in zip(HEAD["idx"].names, ("LIN", "PAR", "ECO"), strict=True):
            head["idx"][name] = labels[label][: len(lines)]
    for row, line in enumerate(lines):
        table["data"][row] = line.view(np.float32).ravel()
    with h5py.File(path, "w") as file:
        file["dataset/data"] = table
        if xml:
            file["dataset/xml"] = [xml]


def write_twix(path, lines, labels, md5, protocol="", vb=False):
    """By the format's byte offsets. A VD file starts with an adjustment, and has PMU packets."""
    text = (
        f'<ParamString."tSequenceVariant">  {{ "{md5}"  }}\n'
        '<ParamString."tPatientName">  { "Doe^Jane"  }\n'
        '<ParamString."PatientBirthDay">  { "19700101"  }\n'
        '<ParamDouble."flMagneticFieldStrength">  { <Precision> 6  2.893620  }\n'
    )
    header = b"".join(
        name + b"\0" + struct.pack("<I", len(content)) + content.encode()
        for name, content in ((b"Meas", text + " " * 10_000), (b"MeasYaps", protocol + " " * 48))
    )
    header = struct.pack("<II", len(header) + 8, 2) + header

    def line_header(flags, length=0, shape=(0, 0), counters=(0, 0, 0)):
        lin, par, eco = counters
        middle = struct.pack("<QHH5H", flags, shape[1], shape[0], lin, 0, 0, par, eco)
        place = struct.pack("<7f", *CENTRE, *QUATERNION)
        before, gap, size = (20, 54, 128) if vb else (40, 38, 192)
        start = struct.pack("<I", length).ljust(before, b"\0")
        return (start + middle + bytes(gap) + place).ljust(size, b"\0")

    with path.open("wb") as file:
        if not vb:
            starts = (10240, 10240 + len(header) + 192)
            entries = b"".join(struct.pack("<IIQQ128x", 0, 0, start, 0) for start in starts)
            file.write((struct.pack("<II", 0, 2) + entries).ljust(10240, b"\0"))
            file.write(header.replace(md5.encode(), b"SP".ljust(32)) + line_header(1))
        file.write(header)
        for row, line in enumerate(lines):
            counters = [labels[name][row] for name in ("LIN", "PAR", "ECO")]
            own = line_header(int(labels["NOISE"][row]) << 25, 0, line.shape, counters)
            if row % 500 == 3 and not vb:
                file.write(line_header(1 << 5, 192 + 64) + bytes(64))
            file.write(own * (not vb))
            file.write(b"".join((own if vb else bytes(32)) + each.tobytes() for each in line))
        file.write(line_header(1))
