"""Plot one voxel's measured and fitted signals."""

import argparse
import logging
from pathlib import Path
from typing import Any

from ..arguments import add_option

log = logging.getLogger(__name__)


def add_options(parser: Any) -> None:
    """Add the command's arguments to its parser."""
    parser.add_argument("output_dir", type=Path, metavar="OUTPUT_DIR", help="the results of mcbts")
    parser.add_argument("scan_set", metavar="SCAN_SET", help="such as sub-01 or sub-01_ses-2")
    parser.add_argument(
        "voxel",
        type=int,
        nargs=3,
        metavar="INDEX",
        help="the voxel's three indices in the maps, from 0, as the report's viewer gives them",
    )
    add_option(
        parser,
        "--figure",
        "a .png, .pdf or .svg (default: a PNG in this folder)",
        type=Path,
        metavar="FILE",
    )


def run(arguments: argparse.Namespace) -> None:
    """Draw the figure, and say where it is."""
    from ...reporting.subject.voxel_plot import plot_voxel

    path = plot_voxel(arguments.output_dir, arguments.scan_set, arguments.voxel, arguments.figure)
    log.info("The figure is %s", path)
