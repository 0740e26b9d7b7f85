"""Writing raw data as it is acquired, in ISMRMRD's format or in Siemens' twix (VD and later).

Like a scanner's, the headers do not know the sequence's times and angles.
"""

import struct
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from scipy.spatial.transform import Rotation
from twixtools import hdr_def, mdh_def

from .playback import Playback

# Entries of playback.READOUT, and their samples, of shape (readouts, channels, samples).
Chunks = Iterable[tuple[np.ndarray, np.ndarray]]
_TICK, _START = 0.0025, 9 * 3600.0  # s: of the time stamps, and from midnight to the first scan


@dataclass(frozen=True)
class Prescription:
    """What the operator set up for a series. Places and directions are in DICOM's LPS."""

    centre: np.ndarray  # mm
    axes: np.ndarray  # the sequence's x, y and z as rows
    channels: int
    body_part: str
    number: int  # of the series
    start: float  # s after the first series began

    def time_stamps(self, readouts: np.ndarray) -> np.ndarray:
        """Of each readout, in ticks since midnight."""
        return np.asarray((_START + self.start + readouts["time"]) / _TICK)


def _flags(
    readouts: np.ndarray, noise: int, navigator: int, calibration: int, both: int
) -> np.ndarray:
    """The labels as a bit mask, given each one's bit."""
    reference = np.where(readouts["IMA"], both, calibration)
    return np.asarray(
        readouts["NOISE"] << noise | readouts["NAV"] << navigator | readouts["REF"] << reference
    )


_COUNTERS = [
    *((name, "<u2") for name in ("kspace_encode_step_1", "kspace_encode_step_2", "average")),
    *((name, "<u2") for name in ("slice", "contrast", "phase", "repetition", "set", "segment")),
    ("user", "<u2", 8),
]
_ACQUISITION_HEADER = [
    ("version", "<u2"),
    ("flags", "<u8"),
    *((name, "<u4") for name in ("measurement_uid", "scan_counter", "acquisition_time_stamp")),
    ("physiology_time_stamp", "<u4", 3),
    *((name, "<u2") for name in ("number_of_samples", "available_channels", "active_channels")),
    ("channel_mask", "<u8", 16),
    *((name, "<u2") for name in ("discard_pre", "discard_post", "center_sample")),
    *((name, "<u2") for name in ("encoding_space_ref", "trajectory_dimensions")),
    ("sample_time_us", "<f4"),
    *((name, "<f4", 3) for name in ("position", "read_dir", "phase_dir", "slice_dir")),
    ("patient_table_position", "<f4", 3),
    ("idx", _COUNTERS),
    ("user_int", "<i4", 8),
    ("user_float", "<f4", 8),
]
_SPACE = (
    "<matrixSize><x>{}</x><y>{}</y><z>{}</z></matrixSize>"
    "<fieldOfView_mm><x>{:g}</x><y>{:g}</y><z>{:g}</z></fieldOfView_mm>"
)
_XML = """<?xml version="1.0"?>
<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">
<acquisitionSystemInformation><systemModel>SIMULATED</systemModel>
<systemFieldStrength_T>3</systemFieldStrength_T><receiverChannels>{channels}</receiverChannels>
</acquisitionSystemInformation>
<experimentalConditions><H1resonanceFrequency_Hz>127732435</H1resonanceFrequency_Hz>
</experimentalConditions>
<encoding><encodedSpace>{space}</encodedSpace><reconSpace>{space}</reconSpace>
<encodingLimits/><trajectory>cartesian</trajectory></encoding>
<userParameters><userParameterString><name>tSequenceVariant</name><value>{md5}</value>
</userParameterString></userParameters>
</ismrmrdHeader>
"""


def write_ismrmrd(folder: Path, played: Playback, setup: Prescription, chunks: Chunks) -> None:
    """One series as NAME.h5."""
    floats = h5py.vlen_dtype(np.float32)
    layout = np.dtype([("head", _ACQUISITION_HEADER), ("traj", floats), ("data", floats)])
    space = _SPACE.format(*played.matrix, *played.fov)
    xml = _XML.format(channels=setup.channels, space=space, md5=played.md5)
    with h5py.File(folder / f"{played.name}.h5", "w") as file:
        file.create_dataset("dataset/xml", data=[xml], dtype=h5py.string_dtype("ascii"))
        table = file.create_dataset("dataset/data", (0,), layout, maxshape=(None,), chunks=(256,))
        for readouts, samples in chunks:
            rows, done = np.zeros(len(readouts), layout), len(table)
            head, counters = rows["head"], rows["head"]["idx"]
            head["version"], head["measurement_uid"] = 1, setup.number
            head["flags"] = _flags(readouts, noise=18, navigator=22, calibration=19, both=20)
            head["scan_counter"] = done + 1 + np.arange(len(rows))
            head["acquisition_time_stamp"] = setup.time_stamps(readouts)
            head["number_of_samples"], head["center_sample"] = played.samples, played.samples // 2
            head["available_channels"] = head["active_channels"] = setup.channels
            head["sample_time_us"], head["position"] = 1e6 * played.dwell, setup.centre
            head["read_dir"], head["phase_dir"], head["slice_dir"] = setup.axes
            counters["kspace_encode_step_1"] = readouts["LIN"]
            counters["kspace_encode_step_2"] = readouts["PAR"]
            counters["contrast"] = readouts["ECO"]
            for row, line in zip(rows, samples, strict=True):
                row["traj"], row["data"] = np.zeros(0, np.float32), line.view(np.float32).ravel()
            table.resize((done + len(rows),))
            table[done:] = rows


_FIRST_MEASUREMENT, _ALIGNMENT = 10240, 512  # bytes


def write_twix(folder: Path, played: Playback, setup: Prescription, chunks: Chunks) -> None:
    """One series as meas_MID…_NAME.dat."""
    channel = [("head", mdh_def.Channel_header), ("data", "<c8", played.samples)]
    layout = np.dtype([("head", mdh_def.Scan_header), ("channels", channel, setup.channels)])
    x, y, z = setup.axes
    quaternion = np.roll(Rotation.from_matrix(np.column_stack([y, x, z])).as_quat(), 1)
    bits = (mdh_def.mask_dict[name] for name in _TWIX_FLAGS)
    flags, done = dict(zip(("noise", "navigator", "calibration", "both"), bits, strict=True)), 0
    with (folder / f"meas_MID{setup.number:05d}_{played.name}.dat").open("wb") as file:
        file.write(bytes(_FIRST_MEASUREMENT) + _twix_header(played, setup))
        for readouts, samples in chunks:
            rows = np.zeros(len(readouts), layout)
            head, channels = rows["head"], rows["channels"]
            head["FlagsAndDMALength"], head["MeasUID"] = layout.itemsize, setup.number
            head["EvalInfoMask"] = _flags(readouts, **flags)
            head["ScanCounter"] = done + 1 + np.arange(len(rows))
            head["TimeStamp"] = setup.time_stamps(readouts)
            head["SamplesInScan"], head["CenterCol"] = played.samples, played.samples // 2
            head["UsedChannels"] = setup.channels
            head["SliceData"] = (tuple(setup.centre), quaternion)
            for counter in ("Lin", "Par", "Eco"):
                head["Counter"][counter] = readouts[counter.upper()]
            channels["head"]["ChannelId"], channels["data"] = np.arange(setup.channels), samples
            file.write(rows.data)
            done += len(rows)
        end = mdh_def.Scan_header(FlagsAndDMALength=352, EvalInfoMask=1, ScanCounter=done + 1)
        file.write(bytes(end).ljust(end.FlagsAndDMALength, b"\0"))  # ACQEND
        index = np.zeros((), hdr_def.MultiRaidFileHeader)
        length = file.tell() - _FIRST_MEASUREMENT
        index["hdr"]["count_"] = 1
        index["entry"][0] = (setup.number, 0, _FIRST_MEASUREMENT, length, b"", b"pulseq")
        file.write(bytes(-file.tell() % _ALIGNMENT))
        file.seek(0)
        file.write(index.tobytes())


_TWIX_FLAGS = ("NOISEADJSCAN", "PHASCOR", "PATREFSCAN", "PATREFANDIMASCAN")


def _twix_header(played: Playback, setup: Prescription) -> bytes:
    strings = {
        "SoftwareVersions": "syngo MR E11",
        "ManufacturersModelName": "SIMULATED",
        "tSequenceVariant": played.md5,
        "tBodyPartExamined": setup.body_part,
        "tPatientPosition": "HFS",
    }
    text = "".join(f'<ParamString."{name}">  {{ "{value}"  }}\n' for name, value in strings.items())
    text += '<ParamDouble."flMagneticFieldStrength">  { <Precision> 6  3.000000  }\n'
    dwell = f"sRXSPEC.alDwellTime[0] = {round(1e9 * played.dwell)}"
    dummies = f"### ASCCONV BEGIN ###\nalTR[0] = 10000\n{dwell}\n\n### ASCCONV END ###"
    buffers = {"Config": "", "Dicom": text, "Meas": text, "MeasYaps": dummies}
    packed = b"".join(
        name.encode() + struct.pack("<xI", len(content)) + content.encode()
        for name, content in buffers.items()
    )
    packed += bytes(-(len(packed) + 8) % 32)
    return struct.pack("<II", len(packed) + 8, len(buffers)) + packed


WRITERS = {"ismrmrd": write_ismrmrd, "twix": write_twix}
