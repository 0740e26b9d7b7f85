"""The typed record of a scan set, report.json: what ran, and its quality figures.

Each part is a TypedDict whose keys are those of the JSON. A key that an earlier format lacks has a
default, as in `Model: Annotated[str, absent("paper")]`, so that readers always find it.
"""

from collections.abc import Mapping
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, TypeAdapter, ValidationError
from typing_extensions import TypedDict

from ..errors import DataError

WHOLE_MASK = "the whole mask"  # the source of the regions, where there is no segmentation


class Step(StrEnum):
    """What can be done to a scan set, in the order in which it is."""

    REALIGNMENT = "Realignment"
    BIPOLAR = "Bipolar"
    SCANNER_FILTER = "ScannerFilter"  # finding the axes that need no Gibbs taper
    GIBBS = "Gibbs"
    FAT = "Fat"
    NOISE_MAP = "NoiseMap"  # from the import of raw data
    BLOCH_SIEGERT = "BlochSiegert"
    SUPPLIED_B1 = "SuppliedB1"
    B0 = "B0"
    RECEIVE_FIELD = "ReceiveField"
    SHRINKAGE = "Shrinkage"  # of that correction, by its error
    B0_GRADIENTS = "B0Gradients"
    OPPOSITE_OFFSET = "OppositeOffset"  # fitting its magnitudes too
    MT_ASYMMETRY = "MTAsymmetry"
    ADAPTIVE_SMOOTHING = "AdaptiveSmoothing"
    CARTILAGE_LAYERS = "CartilageLayers"  # smoothing within one depth alone
    MODEL_ERROR = "ModelError"
    GHOSTS = "Ghosts"
    IRON = "Iron"
    PHASE_RESIDUALS = "PhaseResiduals"
    SLAB_EDGE = "SlabEdge"
    FLAGS = "Flags"  # leaving flagged voxels out of regional means
    RICIAN_FLOOR = "RicianFloor"  # this and the next are the spin-echo scan's
    SLICE_PROFILE = "SliceProfile"


# What each step did to the MC BTS scan, by the step's value. One that changed nothing is absent.
Steps = dict[str, dict[str, Any]]


def absent(meaning: Any) -> Any:
    """What a record without this key means."""
    return Field(default=meaning)


class MaskSummary(TypedDict):
    """How a mask was made, and its size."""

    Kind: str
    Voxels: int
    Millilitres: float
    FromT1w: Annotated[bool, absent(False)]  # whether the brain was found in that image


class PriorRecord(TypedDict):
    """One parameter's prior, in its own unit and on its own scale."""

    centre: float
    width: float


class BtsSettings(TypedDict):
    """How the MC BTS scan was fitted."""

    Model: Annotated[str, absent("paper")]
    PriorsName: str
    Priors: dict[str, PriorRecord]
    SeriesGain: float
    MotionCorrection: str
    Pooling: str
    Signals: Annotated[str, absent("magnitude")]  # or complex
    Ringing: Annotated[str, absent("left")]  # suppressed, modelled, "filtered by the scanner"


class BtsQuality(TypedDict):
    """The figures by which an MC BTS scan and its fit are judged."""

    SNR: float
    Pooled: float  # the median number of voxels averaged
    Residual: float
    Status: dict[str, float]  # the share of the voxels, by status
    SeriesScale: list[float]
    B1: list[float]  # the 5th, 50th and 95th percentiles
    Drift: float | None  # Hz
    PhaseSign: int | None
    Motion: float | None  # mm
    PhaseError: Annotated[float | None, absent(None)]  # the RMS of the smooth errors removed, rad
    LineCentre: Annotated[float | None, absent(None)]  # Hz, as MT asymmetry was corrected for
    LineCentreError: Annotated[float | None, absent(None)]  # Hz: its SD over repeats
    Ghosts: Annotated[list[float] | None, absent(None)]  # each series', over its signal at 20 ms
    GhostLevel: Annotated[float | None, absent(None)]  # their RMS
    VoxelWidths: Annotated[list[float], absent([0, 0, 0])]  # by which B0 losses were corrected


class AcquisitionRecord(TypedDict):
    """What the import did with a Pulseq scan. A value is None where it does not apply."""

    NavigatorCorrection: bool | None
    PartitionAxisChecked: bool | None
    MirroredAxes: list[str]


class BtsRecord(TypedDict):
    """What was done with the MC BTS scan."""

    Protocol: list[dict[str, Any]]  # each series, by sidecar field
    OppositeOffset: str | None
    SuppliedB1: str | None
    Reference: str
    ReceiveCorrected: bool
    FieldStrength: float | None
    Assumptions: list[str]
    Settings: BtsSettings
    DataShare: dict[str, float]
    Steps: Annotated[Steps, absent({})]  # `checked_record` fills in those of formats 1 and 2
    Quality: BtsQuality
    Acquisition: Annotated[AcquisitionRecord | None, absent(None)]
    # d log(estimate) / d log(truth), by map and by assumed parameter.
    Sensitivity: Annotated[dict[str, dict[str, float]] | None, absent(None)]
    Notes: Annotated[list[str], absent([])]  # advice that is no warning


class SpinEchoSettings(TypedDict):
    """How the spin-echo scan was fitted."""

    Model: Annotated[str, absent("paper")]
    Regularization: str | float
    T2Range: list[float]
    T2Count: int
    MWFCutoff: float
    SliceProfile: Annotated[dict[str, float | str | list[float]] | None, absent(None)]


class SpinEchoRecord(TypedDict):
    """What was done with the spin-echo scan."""

    EchoSpacing: float
    EchoNumbers: list[int]
    Settings: SpinEchoSettings
    Mask: MaskSummary
    Registered: bool
    RefocusingAngle: float | None  # this and the next three are medians, where any voxel has one
    Residual: float | None
    SNR: Annotated[float | None, absent(None)]
    MWFSD: Annotated[float | None, absent(None)]
    FieldStrength: Annotated[float | None, absent(None)]
    Assumed: Annotated[list[str], absent([])]  # the fields of the slice profile that nobody gave
    Undetermined: Annotated[list[str], absent([])]  # why there is no MWF
    DataShare: Annotated[dict[str, float], absent({})]
    Status: Annotated[dict[str, float], absent({})]  # each one's share of the voxels


class Record(TypedDict):
    """The whole of report.json."""

    FormatVersion: int
    Version: str
    Anatomy: str
    Mask: MaskSummary
    Segmentations: dict[str, str]  # each one's source, by the label of its seg- entity
    Overlays: Annotated[list[str], absent([])]  # of lesions, parts and layers: those written
    # Of brain, mask, segmentation and lesions: what came through another image's registration.
    Registered: Annotated[list[str], absent([])]
    Spaces: list[str]
    TemplateSimilarity: dict[str, float]
    MCBTS: BtsRecord | None
    SpinEcho: SpinEchoRecord | None
    HasMotion: bool
    Warnings: list[str]


SCHEMA = TypeAdapter(Record)


def checked_record(path: Path, content: Mapping[str, Any]) -> Record:
    """The content of a report.json, validated, with the keys that its format lacks filled in."""
    try:
        record = SCHEMA.validate_python(content, extra="allow")
    except ValidationError as error:
        first = error.errors()[0]
        raise DataError(
            f"{path}: is not as mcbts writes it ({'.'.join(map(str, first['loc']))}: "
            f"{first['msg']}). Run the participant level again."
        ) from error
    if (bts := record["MCBTS"]) and not bts["Steps"]:
        bts["Steps"] = _steps_of_earlier_format(bts)
    return record


def _steps_of_earlier_format(bts: BtsRecord) -> Steps:
    """As far as formats 1 and 2 tell them. They do not say whether any fat was found."""
    settings, quality = bts["Settings"], bts["Quality"]
    is_extended = settings["Model"] == "extended"
    candidates: list[tuple[Step, Any, dict[str, Any]]] = [
        (Step.REALIGNMENT, quality["Motion"] is not None, {"Reference": bts["Reference"]}),
        (Step.SCANNER_FILTER, settings["Ringing"] == "filtered by the scanner", {}),
        (Step.GIBBS, settings["Ringing"] == "suppressed", {"Share": 0.3}),
        (Step.FAT, settings["Ringing"] == "modelled", {}),
        (Step.BLOCH_SIEGERT, not bts["SuppliedB1"], {"Drift": quality["Drift"]}),
        (Step.SUPPLIED_B1, bts["SuppliedB1"], {}),
        (Step.RECEIVE_FIELD, bts["ReceiveCorrected"], {}),
        (Step.B0_GRADIENTS, any(quality["VoxelWidths"]), {}),
        (Step.OPPOSITE_OFFSET, is_extended and bts["OppositeOffset"], {}),
        (Step.MT_ASYMMETRY, quality["LineCentre"], {"LineCentre": quality["LineCentre"]}),
        (Step.ADAPTIVE_SMOOTHING, settings["Pooling"] == "adaptive", {}),
        (Step.PHASE_RESIDUALS, settings["Signals"] == "complex", {}),
        (Step.FLAGS, is_extended, {}),
    ]
    return {step.value: facts for step, ran, facts in candidates if ran}
