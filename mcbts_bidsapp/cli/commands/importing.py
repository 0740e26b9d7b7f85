"""Sort a scanner's export, or reconstruct its raw data, into a BIDS dataset."""

import argparse
from pathlib import Path
from typing import Any

from ...errors import UsageError
from ..arguments import add_option
from ..parser import add_thread_option, label_of
from ..runtime import available_cpus


def add_options(parser: Any) -> None:
    """Add the command's arguments to its parser."""
    parser.add_argument(
        "source",
        type=Path,
        metavar="SOURCE",
        help="one visit: a folder or archive of DICOM or of dcm2niix's output, or raw data",
    )
    parser.add_argument("bids_dir", type=Path, metavar="BIDS_DIR", help="a new or existing dataset")
    add_option(
        parser,
        "--participant-label",
        "whose scans these are, with or without sub-",
        type=label_of("sub"),
        required=True,
        metavar="LABEL",
    )
    add_option(
        parser, "--session-label", "with or without ses-", type=label_of("ses"), metavar="LABEL"
    )
    add_option(
        parser,
        "--protocol",
        "describes the pulse, which DICOM does not: one of the paper's protocols, or a TOML file",
        metavar="{brain,knee,FILE}",
    )
    add_option(
        parser, "--plan", "a TOML file that says what some series are", type=Path, metavar="FILE"
    )
    add_option(
        parser,
        "--save-plan",
        "write what was decided to a new file, to correct or to use for the next subject",
        type=Path,
        metavar="FILE",
    )
    add_option(parser, "--dry-run", "print what becomes what, and stop", action="store_true")
    add_thread_option(parser)
    pulseq = parser.add_argument_group("Scans played from Pulseq files")
    add_option(
        pulseq,
        "--sequence",
        "the .seq files that were scanned, which give every time, angle and pulse; SOURCE then "
        "holds raw data (twix or ISMRMRD), or else the scanner's DICOM",
        type=Path,
        metavar="DIR",
    )
    add_option(
        pulseq,
        "--navigator",
        "remove the change of field that breathing causes from raw data",
        choices=("on", "off"),
        default="on",
    )
    add_option(
        pulseq,
        "--mirror",
        "mirror the images along these axes of the sequence: x is the readout, z the partitions",
        choices=("x", "y", "z"),
        nargs="+",
    )
    add_option(
        pulseq,
        "--partition-axis-checked",
        "state that your site has checked the sign of z on a phantom",
        action="store_true",
    )


def run(arguments: argparse.Namespace) -> None:
    """Reconstruct raw data if --sequence is given and SOURCE holds any; otherwise sort images."""
    from ...acquisition.dataset import Destination
    from ...acquisition.raw.matching import raw_files
    from ...inputs.scans import Entities
    from ...workflows.importing import import_export
    from ...workflows.reconstruction import import_raw

    source, sequence, navigator = arguments.source, arguments.sequence, arguments.navigator == "on"
    entities = Entities(arguments.participant_label, arguments.session_label)
    destination = Destination(arguments.bids_dir, entities, source)
    sorting = {name: getattr(arguments, name) for name in ("protocol", "plan", "save_plan")}
    shared = {
        "mirror": tuple(arguments.mirror),
        "axis_checked": arguments.partition_axis_checked,
        "dry_run": arguments.dry_run,
        "threads": arguments.nprocs or available_cpus(),
    }
    if not sequence and (shared["mirror"] or shared["axis_checked"]):
        raise UsageError("--mirror and --partition-axis-checked need --sequence.")
    if sequence and raw_files(source):
        if any(sorting.values()):
            raise UsageError(
                f"{source}: holds raw data, whose values all come from --sequence. Leave out "
                "--protocol, --plan and --save-plan, or name a folder of images alone."
            )
        import_raw(source, destination, sequence, navigator=navigator, **shared)
    elif navigator:
        import_export(source, destination, sequence=sequence, **sorting, **shared)
    else:
        raise UsageError("--navigator applies to raw data, which are imported with --sequence.")
