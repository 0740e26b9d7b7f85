"""Write the MC BTS sequence as Pulseq files."""

import argparse
import logging
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...acquisition.sequence.scanner import INTERPRETERS, SAFETY, Scanner
from ...errors import UsageError
from ..arguments import Number, add_option

if TYPE_CHECKING:
    from ...acquisition.sequence.encoding import Encoding

log = logging.getLogger(__name__)

_LIMITS = {  # a field of Scanner: its help, and its plausible range
    "max_gradient": ("on each axis, in mT/m", 5, 500),
    "max_slew": ("on each axis, in T/m/s", 10, 1000),
    "max_b1": ("the RF peak, in µT", 1, 100),
    "max_b1_rms": ("over any TR, in µT", 0.1, 100),
}


def add_options(parser: Any) -> None:
    parser.epilog = SAFETY
    parser.add_argument("output_dir", type=Path, metavar="OUT_DIR", help="the folder to write")
    add_option(
        parser,
        "--protocol",
        "a preset or a TOML file",
        default="brain",
        metavar="{brain,brain-fast,knee,FILE}",
    )
    add_option(
        parser,
        "--pulseq-version",
        "1.4 for an older interpreter",
        choices=("1.5", "1.4"),
        default="1.5",
    )
    add_option(parser, "--overwrite", "replace another sequence in OUT_DIR", action="store_true")
    add_encoding_options(parser)
    add_scanner_options(parser)


def add_encoding_options(parser: Any) -> None:
    """The options that `chosen_encoding` reads."""
    group = parser.add_argument_group(
        "encoding", "By default the preset's; for a file, a whole head at 2 mm, fully sampled."
    )
    for flag, help, axes, kind in (
        ("--matrix", "X is the readout", "XYZ", Number(int, 1, 1024)),
        ("--fov", "in mm", "XYZ", Number(float, 10, 1000)),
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
    add_option(group, "--vendor", "its interpreter", choices=tuple(INTERPRETERS), default="siemens")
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
    """The scanner that the options describe."""
    return Scanner(arguments.vendor, **{name: getattr(arguments, name) for name in _LIMITS})


def chosen_encoding(arguments: argparse.Namespace, protocol: str) -> "Encoding":
    """The encoding of a preset or of a protocol file, with the options' changes."""
    from ...acquisition.sequence.encoding import ENCODINGS, HEAD_AT_2_MM

    changes = {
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
    from ...acquisition.sequence.folder import write_sequence
    from ...acquisition.sequence.timing import with_published_spoiler
    from ...inputs.settings.protocol_file import read_protocol

    name, folder = arguments.protocol, arguments.output_dir
    played = write_sequence(
        folder,
        with_published_spoiler(read_protocol(name), name),
        chosen_encoding(arguments, name),
        chosen_scanner(arguments),
        pulseq_version=arguments.pulseq_version,
        overwrite=arguments.overwrite,
    )
    log.info(
        "Wrote %d series of %.1f min to %s", len(played.repetitions), played.scan_time / 60, folder
    )
    log.warning(SAFETY)
