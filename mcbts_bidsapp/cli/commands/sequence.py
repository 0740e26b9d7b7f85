"""Write the MC BTS sequence as Pulseq files."""

import argparse
import logging
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...acquisition.sequence.scanner import INTERPRETERS, SAFETY, Scanner
from ...errors import DataError, UsageError
from ..arguments import Number, add_option

if TYPE_CHECKING:
    from ...acquisition.sequence.encoding import Encoding
    from ...physics.protocol import Protocol

log = logging.getLogger(__name__)

_LIMITS = {  # a field of Scanner: its help, and its plausible range
    "max_gradient": ("on each axis, in mT/m", 5, 500),
    "max_slew": ("on each axis, in T/m/s", 10, 1000),
    "max_b1": ("the RF peak, in µT", 1, 100),
    "max_b1_rms": ("over any TR, in µT", 0.1, 100),
}


def add_options(parser: Any) -> None:
    """Add the command's arguments to its parser."""
    parser.epilog = SAFETY
    parser.add_argument("output_dir", type=Path, metavar="OUT_DIR", help="the folder to write")
    add_option(
        parser,
        "--protocol",
        "a preset or a TOML file",
        default="brain",
        metavar="{brain,brain-fast,knee,FILE}",
    )
    add_option(parser, "--vendor", "of the scanner", choices=tuple(INTERPRETERS), default="siemens")
    add_option(
        parser,
        "--pulseq-version",
        "1.4 for an older interpreter",
        choices=("1.5", "1.4"),
        default="1.5",
    )
    add_option(parser, "--overwrite", "replace another sequence in OUT_DIR", action="store_true")
    add_encoding_options(parser)
    add_option(
        add_scanner_options(parser),
        "--hardware",
        "a Siemens gradient system's .asc file, to estimate nerve stimulation",
        type=Path,
        metavar="FILE",
    )


def add_encoding_options(parser: Any) -> None:
    """The options that `chosen_encoding` reads."""
    group = parser.add_argument_group(
        "encoding", "By default the preset's; for a file, a whole head at 2 mm, fully sampled."
    )
    for flag, help, axes, kind in (
        ("--matrix", "X is the readout", "XYZ", Number(int, 1, 1024)),
        ("--fov", "in mm", "XYZ", Number(float, 1, 1000)),
        ("--acceleration", "of lines and of partitions", "YZ", Number(int, 1, 8)),
    ):
        add_option(group, flag, help, nargs=len(axes), metavar=tuple(axes), type=kind)
    for flag, help, kind in (
        ("--calibration", "the fully sampled centre's width, usually 24", Number(int, 2, 1024)),
        ("--caipi-shift", "usually 1 where both axes are accelerated", Number(int, 0, 7)),
    ):
        add_option(group, flag, help, metavar="N", type=kind)
    group.add_argument(
        "--elliptical", action=argparse.BooleanOptionalAction, help="skip the corners of k-space"
    )


def add_scanner_options(parser: Any) -> Any:
    """The options that `chosen_scanner` reads. Returns their group."""
    group = parser.add_argument_group("limits of your scanner")
    for name, (help, lowest, highest) in _LIMITS.items():
        add_option(
            group,
            "--" + name.replace("_", "-"),
            help,
            type=Number(float, lowest, highest),
            default=getattr(Scanner, name),
            metavar="N",
        )
    return group


def chosen_scanner(arguments: argparse.Namespace) -> Scanner:
    """A scanner with the options' limits."""
    return Scanner(**{name: getattr(arguments, name) for name in _LIMITS})


def chosen_encoding(arguments: argparse.Namespace, protocol: str) -> "Encoding":
    """The encoding of a preset or of a protocol file, with the options' changes."""
    from ...acquisition.sequence.encoding import ENCODINGS, HEAD_AT_2_MM

    changes: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value
        for name in ("matrix", "fov", "acceleration", "calibration", "caipi_shift", "elliptical")
        if (value := getattr(arguments, name)) is not None
    }
    if arguments.fov:
        changes["fov"] = tuple(length / 1e3 for length in arguments.fov)
    try:
        return replace(ENCODINGS.get(protocol, HEAD_AT_2_MM), **changes)
    except ValueError as error:
        raise UsageError(f"Check --matrix, --acceleration and --caipi-shift: {error}.") from error


def run(arguments: argparse.Namespace) -> None:
    """Write the .seq files, their protocol and their page."""
    from ...acquisition.sequence.exposure import read_hardware
    from ...acquisition.sequence.folder import write_sequence
    from ...acquisition.sequence.timing import with_published_spoiler
    from ...reporting.studies.sequence import clock, write_sequence_report

    name, page = arguments.protocol, arguments.output_dir / "sequence.html"
    hardware = arguments.hardware and read_hardware(arguments.hardware)
    played = write_sequence(
        arguments.output_dir,
        with_published_spoiler(_read_playable(name), name),
        chosen_encoding(arguments, name),
        replace(chosen_scanner(arguments), vendor=arguments.vendor),
        pulseq_version=arguments.pulseq_version,
        overwrite=arguments.overwrite,
    )
    write_sequence_report(page, played, hardware)
    log.info("Played with %s", played.encoding.options)
    log.info("The scan time is %s (min:s). See %s", clock(played.scan_time), page)
    log.warning(SAFETY)


def _read_playable(name: str) -> "Protocol":
    """The protocol, unless its file names a pulse shape that is not the one played."""
    from ...inputs.settings.protocol_file import read_protocol, read_protocol_values

    protocol = read_protocol(name)
    for series, values in zip(protocol.series, read_protocol_values(name).series, strict=True):
        if not (pulse := series.pulse):
            continue
        if values.get("MTPulseShape", pulse.shape) != pulse.shape:
            raise DataError(
                f"{name}: MTPulseShape is {values['MTPulseShape']}, but the pulse "
                f"{pulse.position.lower()} the excitation is played as {pulse.shape}. Remove that "
                "line, or change it."
            )
        if not (pulse.is_before or pulse.meets_bts_condition):
            log.warning(
                "The %s pulse is too near resonance for the model: it saturates water. Raise "
                "MTOffsetFrequency.",
                series.label,
            )
    return protocol
