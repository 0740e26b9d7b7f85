"""What every import shares: the table, BIDS names, anonymous sidecars, and overwriting nothing."""

import gzip
import json
import logging
import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
from isal import igzip

from .. import __version__
from ..errors import CannotCreateError, McbtsError
from ..formats.atomic import write_bytes, write_json, write_text
from ..formats.text import MISSING, read_json, read_table
from ..inputs.scans import Entities

log = logging.getLogger(__name__)

_README = """\
This dataset holds MC BTS scans, as sorted by `mcbts-tools import`.

BIDS has no suffix for MC BTS, so its gradient echoes are filed as MPM: mt-on has the off-resonance
pulse, and acq-btsneg has it at the opposite offset. Multi-echo spin echoes are filed as MESE.
"""
# Any text may hold a name, so only these fields keep theirs. Numbers are kept unless listed below.
_TEXT_FIELDS = re.compile(
    r"Modality|Manufacturer(sModelName)?|SoftwareVersions|BodyPart(Examined)?|(Image)?Laterality"
    r"|PatientPosition|MRAcquisitionType|ScanningSequence|SequenceVariant|ScanOptions"
    r"|(InternalPulse|Pulse)?SequenceName|PulseSequenceType|ImageType(Text)?|Spoiling.*|MT.*"
    r"|Receive(Gain|Coil(Name|ActiveElements))|CoilString|CoilCombinationMethod|MatrixCoilMode"
    r"|Par(allel|tialFourier).*|.*PhaseEncoding.*|PrescanReuseString|DeepLearning(Details)?"
    r"|ConversionSoftware(Version)?|AcquisitionTime|Units|ContrastBolusIngredient"
)
_LEFT_OUT = re.compile(
    r"(?i:Patient(?!Position)|Subject|Participant|Study|Serial|Accession|Birth|Station|Institution"
    r"|Operator|Physician|Weight$)|ID$|Date|(^|[a-z])Age$|^(SliceTiming|EchoTime\d|BidsGuess)$"
)
_FREE_TEXT_IN_HEADER = ("descrip", "aux_file", "intent_name", "db_name", "data_type", "unused_str")
_HEADINGS = "Series|Name|Kind|Matrix|Flip|TR (ms)|Echoes (ms)|Part|Becomes"


class TableRow(NamedTuple):
    """One line of the table that an import prints before it writes. Times are in seconds."""

    series: str
    name: str
    kind: str
    shape: Sequence[int]
    flip_angle: float | None
    repetition_time: float | None
    echo_times: Sequence[float]  # 0 for one that is unknown
    part: str
    becomes: str  # a name, or "passed over: " and the reason


def format_table(rows: Iterable[TableRow]) -> str:
    """The rows in aligned columns under their headings. Equal rows are counted, not repeated."""
    lines = [tuple(_HEADINGS.split("|"))]
    for (*cells, last), count in Counter(map(_cells, rows)).items():
        lines.append((*cells, last + f" (×{count})" * (count > 1)))
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _cells(row: TableRow) -> tuple[str, ...]:
    times = [f"{time * 1000:.4g}" for time in dict.fromkeys(row.echo_times) if time]
    listed = ", ".join(times) if len(times) < 4 else f"{times[0]} to {times[-1]}"
    cells = (
        *(row.series, row.name, row.kind, "×".join(map(str, row.shape))),
        f"{row.flip_angle:g}°" if row.flip_angle else "",
        f"{row.repetition_time * 1000:g}" if row.repetition_time else "",
        f"{len(row.echo_times)}: {listed or '-'}",
        {"mag": "magnitude", "imag": "imaginary"}.get(row.part, row.part),
        row.becomes,
    )
    return tuple(cell or "-" for cell in cells)


def gradient_echo_names(
    series: Sequence[Mapping[str, Any]],
    run: str = "",
    flip_angles: Iterable[float] = (),
    opposite: Collection[int] = (),
) -> list[str]:
    """A name for each series of one scan, with `{echo}` and `{part}` left to be filled in.

    `series` holds each one's FlipAngle, MTState and, if known, MTOffsetFrequency. The rarer sign
    of the offset becomes acq-btsneg, as do the series whose indices are in `opposite`. `run` is
    empty or as in "run-2_". `flip_angles` adds those of the protocol to the numbering of `flip`.
    """
    flips = sorted({round(flip, 1) for flip in (*flip_angles, *(s["FlipAngle"] for s in series))})
    offsets = [values.get("MTOffsetFrequency", 0) for values in series]
    usual = -1 if sum(each < 0 for each in offsets) > sum(each > 0 for each in offsets) else 1
    names: list[str] = []
    taken: Counter[tuple[str, str]] = Counter()
    for index, values in enumerate(series):
        label = "btsneg" if index in opposite or offsets[index] * usual < 0 else "bts"
        flip, state = flips.index(round(values["FlipAngle"], 1)) + 1, values["MTState"]
        weighting = f"flip-{flip}_mt-{'on' if state else 'off'}"
        taken[label, weighting] += 1
        label += str(count) if (count := taken[label, weighting]) > 1 else ""
        names.append(f"acq-{label}_{run}echo-{{echo}}_{weighting}_part-{{part}}_MPM")
    return names


@dataclass(frozen=True, eq=False)
class NewImage:
    """An image that an import adds to the dataset.

    An image of the same name is taken for this one if its sidecar has the same `values` and, where
    `load` is given, the same content. So an image that is computed late, and has no `load`, needs
    among its `values` something that tells its source from any other, such as a digest.
    """

    name: str  # after the subject and session, as in acq-bts_echo-1_flip-1_mt-on_part-mag_MPM
    values: dict[str, Any]  # written to the sidecar as they are
    header: dict[str, Any] = field(default_factory=dict)  # written less all that may be personal
    load: Callable[[], nib.Nifti1Image] | None = None

    @property
    def sidecar(self) -> dict[str, Any]:
        """The header's numbers and technical words, and over them the values."""
        return {
            name: value
            for name, value in self.header.items()
            if not _LEFT_OUT.search(name) and _is_plain(value, bool(_TEXT_FIELDS.fullmatch(name)))
        } | self.values


def _is_plain(value: Any, may_be_text: bool) -> bool:
    if isinstance(value, list):
        return all(_is_plain(each, may_be_text) for each in value)
    if isinstance(value, str):
        return may_be_text
    return isinstance(value, int | float) and math.isfinite(value)


def _anonymous_bytes(nifti: nib.Nifti1Image) -> bytes:
    nifti.header.extensions.clear()
    for name in set(_FREE_TEXT_IN_HEADER) & set(nifti.header.keys()):
        nifti.header[name] = b""
    return nifti.to_bytes()


class Destination:
    """One visit's place in a new or existing raw dataset. Making one only checks it."""

    def __init__(self, bids_dir: Path, entities: Entities, source: Path) -> None:
        self.bids_dir, self.entities = bids_dir, entities
        self.folder = bids_dir / entities.folder
        if bids_dir.resolve().is_relative_to(source.resolve()):
            raise CannotCreateError(
                f"{bids_dir}: lies inside {source}, which is never changed. Name a folder outside."
            )
        if bids_dir.exists() and not bids_dir.is_dir():
            raise CannotCreateError(f"{bids_dir}: is not a folder. Name a new one, or a dataset.")
        description = bids_dir / "dataset_description.json"
        if description.exists() and read_json(description).get("DatasetType") == "derivative":
            raise CannotCreateError(f"{bids_dir}: holds results. Name the raw dataset instead.")

    def path(self, image: NewImage, extension: str = ".nii.gz") -> Path:
        """Where the image, or with ".json" its sidecar, is written."""
        folder = "fmap" if image.name.endswith("TB1map") else "anat"
        return self.folder / folder / f"{self.entities.prefix}_{image.name}{extension}"

    def missing(self, images: Sequence[NewImage]) -> list[NewImage]:
        """Those that the dataset lacks. Raises if it has other images under any of their names."""
        if clashes := list(filter(None, map(self._clash, images))):
            more = f" (and {len(clashes) - 1} more)" if len(clashes) > 1 else ""
            raise CannotCreateError(
                f"{clashes[0]}{more}. Nothing is overwritten, and nothing was written. Check "
                "--participant-label; give another visit a --session-label, or a repeat in DICOM "
                "its `run` in --plan. To replace the earlier import, delete its files first."
            )
        return [image for image in images if not self._present(image)]

    def _present(self, image: NewImage) -> list[Path]:
        paths = (self.path(image, extension) for extension in (".nii", ".nii.gz"))
        return [path for path in paths if path.exists() or path.is_symlink()]

    def _clash(self, image: NewImage) -> str:
        sidecar = self.path(image, ".json")
        for path in self._present(image):
            if not (_holds(path, image.load()) if image.load else sidecar.exists()):
                return f"{path}: exists, and holds another image"
        if sidecar.exists():
            there, ours = read_json(sidecar), json.loads(json.dumps(image.values))
            if name := next((name for name in ours if there.get(name) != ours[name]), None):
                return f"{sidecar}: exists, with {name} {there.get(name, 'absent')}"
        return ""

    def describe(self, bids_version: str) -> None:
        """Give a new dataset its description and README."""
        if not (path := self.bids_dir / "dataset_description.json").exists():
            maker = {"Name": "mcbts-tools import", "Version": __version__}
            description = {"Name": "MC BTS study", "BIDSVersion": bids_version}
            write_json(path, description | {"DatasetType": "raw", "GeneratedBy": [maker]})
            if not any(self.bids_dir.glob("README*")):
                write_text(self.bids_dir / "README", _README)

    def write(
        self, image: NewImage, nifti: nib.Nifti1Image, found: dict[str, Any] | None = None
    ) -> None:
        """Write a missing image. Its sidecar also gains `found`: what only computing it told."""
        if not (sidecar := self.path(image, ".json")).exists():
            write_json(sidecar, image.sidecar | (found or {}))
        # The image comes last, and so marks the pair as whole.
        write_bytes(self.path(image), igzip.compress(_anonymous_bytes(nifti), 1, mtime=0))

    def list_participant(self) -> None:
        """Append the subject to participants.tsv, leaving the user's own columns as they are."""
        path, subject = self.bids_dir / "participants.tsv", f"sub-{self.entities.subject}"
        if not path.exists():
            subjects = sorted(it.name for it in self.bids_dir.glob("sub-*") if it.is_dir())
            write_text(path, "\n".join(["participant_id", *subjects, ""]))
            return
        try:
            if subject in (row["participant_id"] for row in read_table(path, ["participant_id"])):
                return
        except McbtsError as error:
            log.warning("%s Then add %s to it.", error, subject)
            return
        content = path.read_bytes()
        columns = content.removeprefix(b"\xef\xbb\xbf").splitlines()[0].split(b"\t")
        if b"participant_id" not in columns:
            log.warning("%s: is not plain tab-separated text. Add %s to it.", path, subject)
            return
        newline = next((end for end in (b"\r\n", b"\r") if end in content), b"\n")
        row = "\t".join(subject if it == b"participant_id" else MISSING for it in columns).encode()
        with path.open("ab") as file:
            file.write((b"" if content.endswith((b"\n", b"\r")) else newline) + row + newline)


def _holds(path: Path, nifti: nib.Nifti1Image) -> bool:
    try:
        content = path.read_bytes()
        there = gzip.decompress(content) if path.suffix == ".gz" else content
    except (OSError, EOFError):
        return False
    return there == _anonymous_bytes(nifti)
