"""A simulated study as scanners would export it: DICOM in the vendors' styles, or NIfTI."""

import json
import struct
from dataclasses import dataclass, field, replace

import nibabel as nib
import numpy as np
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import (
    EnhancedMRImageStorage,
    ExplicitVRLittleEndian,
    ImplicitVRLittleEndian,
    MRImageStorage,
    generate_uid,
)

NAME, BIRTH, IDENTIFIER = "Quill^Ada", "19610203", "HOSP4471"
STYLES = ("siemens", "xa", "xa-classic", "philips", "philips-enhanced", "ge")


@dataclass
class Scan:
    """Magnitudes and phase (in radians) are (echo, x, y, z); times are in seconds."""

    flip: float
    repetition: float
    times: list
    affine: np.ndarray
    magnitude: np.ndarray
    phase: np.ndarray | None = None
    sequence: str = "GR"
    name: str = "research"
    words: tuple = ()
    fields: dict = field(default_factory=dict)

    def changed(self, **changes):
        return replace(self, **changes)

    def echoes(self, chosen):
        phase = None if self.phase is None else self.phase[chosen]
        return replace(
            self, times=self.times[chosen], magnitude=self.magnitude[chosen], phase=phase
        )

    def again(self, gain=1.0, **changes):
        """With other noise."""
        noise = np.random.default_rng(int(self.magnitude.sum())).normal(0, 1, self.magnitude.shape)
        return replace(self, magnitude=np.rint(np.abs(gain * self.magnitude + noise)), **changes)


def read_scans(bids):
    """By names such as off1, on2, neg2 and grase."""
    patterns = {
        f"{mt}{flip}": f"bts_echo-{{}}_flip-{flip}_mt-{mt}_part-mag"
        for mt in ("off", "on")
        for flip in (1, 2, 3)
    }
    patterns |= {"neg2": "btsneg_echo-{}_flip-2_mt-on_part-mag", "grase": "grase_echo-{}"}
    anat, scans = bids / "sub-01" / "anat", {}
    for key, pattern in patterns.items():
        paths = [
            path
            for echo in range(1, 65)
            for path in anat.glob(f"*-{pattern.format(echo)}_*.nii.gz")
        ]
        if not paths:
            continue
        sidecars = [
            json.loads(path.with_name(path.name[:-6] + "json").read_text()) for path in paths
        ]
        phase = None
        if key in ("on2", "neg2"):
            stored = [nib.load(str(path).replace("-mag", "-phase")).get_fdata() for path in paths]
            phase = np.array(stored) * np.pi / 4096
        scans[key] = Scan(
            sidecars[0].get("FlipAngle", 90),
            sidecars[0]["RepetitionTimeExcitation"],
            [sidecar["EchoTime"] for sidecar in sidecars],
            nib.load(paths[0]).affine,
            np.array([nib.load(path).get_fdata() for path in paths]),
            phase,
            "SE" if key == "grase" else "GR",
        )
    return scans


def write_nifti(folder, scans, stacked=False, series_per_echo=False):
    """As dcm2niix leaves a Siemens export. `stacked` puts each series into one 4D file."""
    folder.mkdir(parents=True, exist_ok=True)
    number = 1
    for order, scan in enumerate(scans):
        for letter, values in (("M", scan.magnitude), ("P", scan.phase)):
            if values is None:
                continue
            number += 1
            files = (
                [(scan.times, np.moveaxis(values, 0, -1))]
                if stacked
                else zip(scan.times, values, strict=True)
            )
            for echo, (time, data) in enumerate(files, start=1):
                number += series_per_echo and echo > 1
                sidecar = {
                    "SeriesNumber": number,
                    "SeriesDescription": scan.name,
                    "ScanningSequence": scan.sequence,
                    "ImageType": ["ORIGINAL", "PRIMARY", letter, *scan.words],
                    "AcquisitionTime": f"10:{3 * order:02d}:00.000000",
                    "EchoTime": time,
                    "RepetitionTime": scan.repetition,
                    "FlipAngle": scan.flip,
                    "MTState": False,
                } | scan.fields
                stem = f"{number}_e{echo}" + "_ph" * (letter == "P")
                nib.Nifti1Image(data.astype(np.float32), scan.affine).to_filename(
                    folder / f"{stem}.nii"
                )
                (folder / f"{stem}.json").write_text(json.dumps(sidecar))
    return folder


def write_dicom(folder, scans, style, first=1):
    """In one folder, under names that tell nothing."""
    folder.mkdir(parents=True, exist_ok=True)
    for order, scan in enumerate(scans, start=first):
        frames = list(_frames(scan, style, order))
        for dataset in _files(scan, frames, style, order):
            dataset.file_meta = FileMetaDataset()
            syntax = ImplicitVRLittleEndian if style == "siemens" else ExplicitVRLittleEndian
            dataset.file_meta.TransferSyntaxUID = syntax
            dataset.save_as(folder / dataset.SOPInstanceUID[-14:], enforce_file_format=True)
    return folder


def _parts(scan, style, order):
    """Each part's letter and stored numbers, and their slope, intercept and Philips' scale."""
    is_philips = style.startswith("philips")
    scale = 1 + order % 3 if is_philips else 1  # Philips scales each series on its own
    yield "M", scan.magnitude * scale, (1.7 if is_philips else 1, 0, scale)
    if scan.phase is None:
        return
    if style == "ge":
        yield "P", scan.phase * 1000, (1, 0, 1)
        yield "R", scan.magnitude * np.cos(scan.phase), (1, 0, 1)
        yield "I", scan.magnitude * np.sin(scan.phase), (1, 0, 1)
    else:
        rescale = (1.53398, -3141.59, 651.899) if is_philips else (2, -4096, 1)
        yield "P", (scan.phase + np.pi) * 2048 / np.pi, rescale


def _frames(scan, style, order):
    axis = int(np.argmin(scan.magnitude.shape[1:]))
    across, down = (other for other in range(3) if other != axis)
    to_patient = np.diag([-1, -1, 1]) @ scan.affine[:3]
    sizes = np.linalg.norm(to_patient[:, :3], axis=0)
    directions = to_patient[:, :3] / sizes
    for letter, stored, rescale in _parts(scan, style, order):
        for echo, time in enumerate(scan.times):
            for place, pixels in enumerate(np.moveaxis(stored[echo], axis, 0)):
                yield {
                    "letter": letter,
                    "echo": echo + 1,
                    "time": round(time * 1000, 4),
                    "place": place + 1,
                    "position": list((to_patient[:, 3] + place * to_patient[:, axis]).round(4)),
                    "orientation": list(directions[:, [across, down]].T.ravel().round(6)),
                    "spacing": [round(sizes[down], 5), round(sizes[across], 5)],
                    "thickness": round(sizes[axis], 5),
                    "pixels": np.rint(pixels.T).astype("<i2"),
                    "rescale": rescale,
                }


def _dataset(**values):
    dataset = Dataset()
    dataset.update(values)
    return dataset


def _files(scan, frames, style, order):
    batches = {}
    for count, frame in enumerate(frames):
        key = {"xa": (frame["letter"], frame["echo"]), "philips-enhanced": 0}.get(style, count)
        batches.setdefault(key, []).append(frame)
    maker = (
        "Philips" if "philips" in style else "GE MEDICAL SYSTEMS" if style == "ge" else "SIEMENS"
    )
    for count, batch in enumerate(batches.values(), start=1):
        first = batch[0]
        number = 2 * order + (first["letter"] == "P") if maker == "SIEMENS" else 2 * order
        dataset = _dataset(
            SOPInstanceUID=generate_uid(entropy_srcs=[style, str(order), "-", str(count)]),
            SeriesInstanceUID=generate_uid(entropy_srcs=[style, str(number)]),
            StudyInstanceUID=generate_uid(entropy_srcs=[style]),
            Modality="MR",
            Manufacturer=maker,
            SoftwareVersions="syngo MR XA30" if "xa" in style else "11",
            PatientName=NAME,
            PatientBirthDate=BIRTH,
            PatientID=IDENTIFIER,
            ImageComments=f"{NAME} {BIRTH}",
            StudyDescription=IDENTIFIER,
            DeviceSerialNumber="774411",
            StudyDate="20260301",
            StudyTime="100000",
            SeriesNumber=number,
            SeriesDescription=scan.name,
            ProtocolName=f"{scan.name} {IDENTIFIER}",
            InstanceNumber=count,
            AcquisitionNumber=1,
            BodyPartExamined="BRAIN",
            MagneticFieldStrength=3,
            MRAcquisitionType="3D",
            Rows=first["pixels"].shape[0],
            Columns=first["pixels"].shape[1],
            SamplesPerPixel=1,
            PhotometricInterpretation="MONOCHROME2",
            BitsAllocated=16,
            BitsStored=16,
            HighBit=15,
            PixelRepresentation=int(style == "ge"),
        )
        dataset.add_new("PixelData", "OW", b"".join(frame["pixels"].tobytes() for frame in batch))
        fill = _enhanced if style in ("xa", "philips-enhanced") else _classic
        fill(dataset, scan, batch, style, f"10{3 * order:02d}00")
        dataset.update(scan.fields)
        yield dataset


def _image_type(scan, frame, style):
    letter = frame["letter"]
    if style == "ge":
        return ["ORIGINAL", "PRIMARY", "OTHER", *scan.words]
    if style.startswith("philips"):
        return ["ORIGINAL", "PRIMARY", "PHASE MAP" if letter == "P" else "M_FFE", letter, "FFE"]
    return ["ORIGINAL", "PRIMARY", letter, "ND", *scan.words]


def _philips_scale(dataset, frame):
    dataset.private_block(0x2005, "Philips MR Imaging DD 001", True).add_new(
        0x0E, "FL", frame["rescale"][2]
    )


def _classic(dataset, scan, batch, style, clock):
    (frame,) = batch
    dataset.update(
        _dataset(
            SOPClassUID=MRImageStorage,
            ImageType=_image_type(scan, frame, style),
            AcquisitionTime=clock,
            ScanningSequence="RM" if style == "ge" and scan.sequence == "GR" else scan.sequence,
            EchoTime=frame["time"],
            RepetitionTime=round(scan.repetition * 1000, 4),
            FlipAngle=scan.flip,
            ImagePositionPatient=frame["position"],
            ImageOrientationPatient=frame["orientation"],
            PixelSpacing=frame["spacing"],
            SliceThickness=frame["thickness"],
            RescaleSlope=frame["rescale"][0],
            RescaleIntercept=frame["rescale"][1],
        )
    )
    if style == "xa-classic":  # no echo numbers, and instance numbers that start again
        dataset.InstanceNumber = frame["place"]
    else:
        dataset.EchoNumbers = frame["echo"]
    if style == "philips":
        _philips_scale(dataset, frame)
    if style == "ge":
        code = struct.pack("<h", "MPRI".index(frame["letter"]))
        dataset.private_block(0x0043, "GEMS_PARM_01", True).add_new(0x2F, "UN", code)
        if scan.sequence == "GR":  # research sequences report the first echo's time alone
            dataset.EchoTime = round(scan.times[0] * 1000, 4)


def _enhanced(dataset, scan, batch, style, clock):
    timing = _dataset(RepetitionTime=round(scan.repetition * 1000, 4), FlipAngle=scan.flip)
    dataset.update(
        _dataset(
            SOPClassUID=EnhancedMRImageStorage,
            ImageType=[
                "ORIGINAL",
                "PRIMARY",
                batch[0]["letter"] if style == "xa" else "T1",
                "NONE",
            ],
            AcquisitionDateTime=f"20260301{clock}",
            EchoPulseSequence="SPIN" if scan.sequence == "SE" else "GRADIENT",
            NumberOfFrames=len(batch),
            SharedFunctionalGroupsSequence=[
                _dataset(
                    MRTimingAndRelatedParametersSequence=[timing],
                    MRImagingModifierSequence=[_dataset(MagnetizationTransfer="NONE")],
                )
            ],
            PerFrameFunctionalGroupsSequence=[_frame_groups(scan, frame, style) for frame in batch],
        )
    )


def _frame_groups(scan, frame, style):
    is_phase = frame["letter"] == "P"
    kind = _dataset(
        FrameType=["ORIGINAL", "PRIMARY", frame["letter"], "NONE"],
        ComplexImageComponent="PHASE" if is_phase else "MAGNITUDE",
    )
    index = [1, frame["place"], *([1] if style == "xa" else [3 * is_phase, frame["echo"]])]
    slope, intercept, _ = frame["rescale"]
    groups = _dataset(
        MREchoSequence=[_dataset(EffectiveEchoTime=frame["time"])],
        MRImageFrameTypeSequence=[kind],
        FrameContentSequence=[
            _dataset(StackID="1", InStackPositionNumber=frame["place"], DimensionIndexValues=index)
        ],
        PlanePositionSequence=[_dataset(ImagePositionPatient=frame["position"])],
        PlaneOrientationSequence=[_dataset(ImageOrientationPatient=frame["orientation"])],
        PixelMeasuresSequence=[
            _dataset(PixelSpacing=frame["spacing"], SliceThickness=frame["thickness"])
        ],
        PixelValueTransformationSequence=[_dataset(RescaleSlope=slope, RescaleIntercept=intercept)],
    )
    private = Dataset()
    if style == "xa":
        words = _image_type(scan, frame, style)
        private.private_block(0x0021, "SIEMENS MR SDI 02", True)
        private.add_new(0x00211175, "CS", words)
        groups.add_new(0x002111FE, "SQ", [private])
    else:
        _philips_scale(private, frame)
        groups.add_new(0x2005140F, "SQ", [private])
    return groups
