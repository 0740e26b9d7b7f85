"""Sort a scanner's export into a BIDS dataset."""

import argparse
from pathlib import Path
from typing import Any

from ..arguments import add_option
from ..parser import add_thread_option, label_of
from ..runtime import available_cpus


def add_options(parser: Any) -> None:
    parser.add_argument(
        "source",
        type=Path,
        metavar="SOURCE",
        help="one visit: a folder or archive of DICOM, or of dcm2niix's output",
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


def run(arguments: argparse.Namespace) -> None:
    from ...acquisition.dataset import Destination
    from ...inputs.scans import Entities
    from ...workflows.importing import import_export

    entities = Entities(arguments.participant_label, arguments.session_label)
    import_export(
        arguments.source,
        Destination(arguments.bids_dir, entities, arguments.source),
        protocol=arguments.protocol,
        plan=arguments.plan,
        save_plan=arguments.save_plan,
        dry_run=arguments.dry_run,
        threads=arguments.nprocs or available_cpus(),
    )
