"""Siemens twix and ISMRMRD files, as a table of lines whose samples are read on demand.

twixtools' `read_twix` keeps an object for each channel of each line, too many for a 3D scan. So it
supplies the layouts and parses the protocol, and the lines are indexed here.
"""

import contextlib
import io
import re
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...errors import DataError

_MD5 = r"(?<![0-9A-Za-z])[0-9a-fA-F]{32}(?![0-9A-Za-z])"
_LONGEST_HEADER = 2**26  # bytes


class Lines(NamedTuple):
    """Arrays with an entry for each line of a raw file, in the order of scanning."""

    samples: np.ndarray
    channels: np.ndarray
    is_noise: np.ndarray
    counters: np.ndarray  # (lines, 3): line, partition and echo
    dwell: np.ndarray  # s; 0 where the file does not say
    centre: np.ndarray  # (lines, 3): of the field of view, in LPS mm
    axes: np.ndarray  # (lines, 3, 3): rows are the sequence's x, y and z, in LPS
    table: np.ndarray  # (lines, 3): the patient table's position, in mm


class RawFile(ABC):
    """Opening one reads only its header. Any damage raises a DataError that names it."""

    md5: str | None = None  # of the .seq file that was played, where the header records it
    text: str  # the whole header, which holds personal details
    header: dict[str, Any]  # technical values from it, under their BIDS names

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._reading():
            self._open()

    @cached_property
    def lines(self) -> Lines:
        """The lines that are there in whole."""
        with self._reading():
            return self._index()

    def read(self, rows: np.ndarray) -> np.ndarray:
        """Lines of one length, by rising index: complex64 of shape (lines, channels, samples)."""
        channels, samples = int(self.lines.channels[rows[0]]), int(self.lines.samples[rows[0]])
        with self._reading():
            data = self._read(rows, channels, samples)
            if not np.isfinite(data.view(np.float32)).all():
                raise ValueError("some of its samples are not numbers")
        return data

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, LookupError, RuntimeError, TypeError) as error:
            if isinstance(error, OSError) and error.errno:
                raise OSError(error.errno, error.strerror, str(self.path)) from error
            raise DataError(
                f"{self.path}: is cut short, damaged or not raw data ({error}). Copy it from the "
                "scanner again."
            ) from error

    @abstractmethod
    def _open(self) -> None: ...

    @abstractmethod
    def _index(self) -> Lines: ...

    @abstractmethod
    def _read(self, rows: np.ndarray, channels: int, samples: int) -> np.ndarray: ...


class TwixFile(RawFile):
    """Software VB, or VD and later. Of several measurements the last is the scan itself."""

    def _open(self) -> None:
        from twixtools import hdr_def, helpers, twixprot

        with self.path.open("rb") as file:
            self._is_vd, count = helpers.idea_version_check(file)
            start = 0
            if self._is_vd:
                entries = np.fromfile(file, hdr_def.MultiRaidFileHeader, 1)[0]["entry"]
                start = int(entries["off_"][int(count) - 1])
            file.seek(start)
            length = int.from_bytes(file.read(4), "little")
            if not 8 <= length <= min(_LONGEST_HEADER, self.path.stat().st_size - start):
                raise ValueError("it has no whole twix header")
            self.text, self._first_line = file.read(length - 4).decode("latin-1"), start + length
        found = re.search(rf'tSequenceVariant"?>?[\s{{="]+({_MD5})', self.text)
        self.md5 = found[1].lower() if found else None
        with self.path.open("rb") as file, contextlib.redirect_stdout(io.StringIO()):
            file.seek(start)
            sections = twixprot.parse_twix_hdr(file)
        values = sections.get("Meas", {}) | sections.get("Dicom", {})
        names = {
            "ManufacturersModelName": "ManufacturersModelName",
            "SoftwareVersions": "SoftwareVersions",
            "MagneticFieldStrength": "flMagneticFieldStrength",
            "PatientPosition": "tPatientPosition",
            "BodyPart": "tBodyPartExamined",
        }
        self.header = {"Manufacturer": "Siemens"}
        self.header |= {name: values[key] for name, key in names.items() if values.get(key)}
        self.header |= _receiver(sections.get("MeasYaps_raw", ""))

    def _index(self) -> Lines:
        from scipy.spatial.transform import Rotation
        from twixtools import mdh_def

        layout = np.dtype(mdh_def.Scan_header if self._is_vd else mdh_def.VB17_header)
        # VD has a header for the line and a short one for each channel; VB repeats the line's.
        self._before_line, self._before_channel = (192, 32) if self._is_vd else (0, 128)
        end, sync, noise = (
            1 << mdh_def.mask_dict[flag] for flag in ("ACQEND", "SYNCDATA", "NOISEADJSCAN")
        )
        place, size = self._first_line, self.path.stat().st_size
        headers, self._places = bytearray(), []
        with self.path.open("rb", buffering=0) as file:
            while place + layout.itemsize <= size:
                file.seek(place)
                header = np.frombuffer(raw := file.read(layout.itemsize), layout)[0]
                flags = int(header["EvalInfoMask"])
                channel = self._before_channel + 8 * int(header["SamplesInScan"])
                length = self._before_line + int(header["UsedChannels"]) * channel
                if flags & sync:  # physiological signals and the like
                    length = int(header["FlagsAndDMALength"]) % 2**25
                if flags & end or length <= layout.itemsize or place + length > size:
                    break
                if not flags & sync:
                    headers += raw
                    self._places.append(place)
                place += length
        table = np.frombuffer(headers, layout)
        quaternions = table["SliceData"]["Quaternion"].astype(float)
        known, axes = np.linalg.norm(quaternions, axis=1) > 0.5, np.zeros((len(table), 3, 3))
        if known.any():  # the rotation's columns are the sequence's y, x and z
            rotations = Rotation.from_quat(quaternions[known], scalar_first=True).as_matrix()
            axes[known] = rotations.swapaxes(1, 2)[:, [1, 0, 2]]
        moved = ("PTABPosX", "PTABPosY", "PTABPosZ")
        return Lines(
            table["SamplesInScan"],
            table["UsedChannels"],
            table["EvalInfoMask"] & noise != 0,
            _columns(table["Counter"], "Lin", "Par", "Eco"),
            np.zeros(len(table)),
            _columns(table["SliceData"]["SlicePos"], "Sag", "Cor", "Tra"),
            axes,
            _columns(table, *moved) / 1000 if self._is_vd else np.zeros((len(table), 3)),
        )

    def _read(self, rows: np.ndarray, channels: int, samples: int) -> np.ndarray:
        skip = self._before_channel // 8
        data = np.empty((len(rows), channels, skip + samples), np.complex64)
        with self.path.open("rb", buffering=0) as file:
            for row, line in zip(rows, data, strict=True):
                file.seek(self._places[row] + self._before_line)
                if file.readinto(line.data) != line.nbytes:
                    raise ValueError("it ends within a line")
        return data[..., skip:]


def _receiver(protocol: str) -> dict[str, Any]:
    """What a Siemens protocol says of the coil and the adjustments, as dcm2niix names it."""
    selected = r"^\w*CoilSelectMeas(?:\[0\]|\.aRxCoilSelectData\[0\])\.asList\S+\."
    fields: dict[str, Any] = {}
    for name, key in (("ReceiveCoilName", "tCoilID"), ("ReceiveCoilActiveElements", "tElement")):
        found = re.findall(rf'{selected}{key}\s*=\s*"+([^"\n]*)', protocol, re.M)
        fields[name] = ";".join(dict.fromkeys(found))
    pattern = r"^sGRADSPEC\.\S*(lOffset[XYZ]|alShimCurrent\[\d\])\s*=\s*(-?\d+)"
    if shims := dict(re.findall(pattern, protocol, re.M)):  # a protocol leaves out what is 0
        keys = (*(f"lOffset{axis}" for axis in "XYZ"), *(f"alShimCurrent[{n}]" for n in range(5)))
        fields["ShimSetting"] = [int(shims.get(key, 0)) for key in keys]
    voltage = re.search(r"asNucleusInfo\[0\]\.flReferenceAmplitude\s*=\s*([\d.]+)", protocol)
    fields["TxRefAmp"] = voltage and float(voltage[1])
    return {name: value for name, value in fields.items() if value}


def _columns(table: np.ndarray, *names: str) -> np.ndarray:
    return np.stack([table[name] for name in names], axis=1)


class IsmrmrdFile(RawFile):
    """The ISMRM Raw Data format, in HDF5. Its XML header may be absent."""

    _NOISE_FLAG = 1 << 18
    _LOCK = threading.Lock()  # HDF5 crashes if one thread closes a file that another is reading

    @contextlib.contextmanager
    def _dataset(self) -> Iterator[Any]:
        import h5py

        with self._LOCK, h5py.File(self.path, "r", locking=False) as file:
            groups = [it for it in file.values() if isinstance(it, h5py.Group) and "data" in it]
            if len(groups) != 1:
                raise ValueError(f"it holds {len(groups)} sets of acquisitions")
            yield groups[0]

    def _open(self) -> None:
        with self._dataset() as group:
            xml = np.ravel(group["xml"][()])[0] if "xml" in group else b""
        self.text = xml.decode(errors="replace") if isinstance(xml, bytes) else str(xml)
        # The standard has no field for it, so converters use a parameter of their own.
        name = r"(?i:md5|hash|signature|SequenceVariant)[^<]*</name>"
        found = re.search(rf"{name}\s*<value>\s*({_MD5})", self.text)
        self.md5 = found[1].lower() if found else None
        tags = {
            "Manufacturer": "systemVendor",
            "ManufacturersModelName": "systemModel",
            "MagneticFieldStrength": "systemFieldStrength_T",
            "PatientPosition": "patientPosition",
            "BodyPart": "bodyPartExamined",
            "ReceiveCoilActiveElements": "coilName",
        }
        values = {
            name: ";".join(re.findall(rf"<{tag}>\s*([^<]*?)\s*</", self.text))
            for name, tag in tags.items()
        }
        self.header = {name: value for name, value in values.items() if value}
        with contextlib.suppress(KeyError, ValueError):
            self.header["MagneticFieldStrength"] = float(self.header.pop("MagneticFieldStrength"))

    def _index(self) -> Lines:
        # HDF5 reads the samples too when asked for the headers alone, and then never frees them.
        with self._dataset() as group:
            table = group["data"]
            starts = range(0, len(table) or 1, 256)
            head = np.concatenate([table[start : start + 256]["head"].copy() for start in starts])
        return Lines(
            head["number_of_samples"],
            head["active_channels"],
            head["flags"] & self._NOISE_FLAG != 0,
            _columns(head["idx"], "kspace_encode_step_1", "kspace_encode_step_2", "contrast"),
            head["sample_time_us"] * 1e-6,
            head["position"],
            _columns(head, "read_dir", "phase_dir", "slice_dir"),
            head["patient_table_position"],
        )

    def _read(self, rows: np.ndarray, channels: int, samples: int) -> np.ndarray:
        with self._dataset() as group:
            data = np.stack(group["data"][rows]["data"]).astype(np.float32, copy=False)
        return data.view(np.complex64).reshape(len(rows), channels, samples)


FORMATS: dict[str, type[RawFile]] = {".dat": TwixFile, ".h5": IsmrmrdFile, ".mrd": IsmrmrdFile}
