"""Fill TEMPLATEFLOW_HOME; by default with MNI152NLin2009cAsym, MNI152NLin6Asym and HOSPA."""

import argparse
import logging
from typing import Any

from ..parser import add_template_options

log = logging.getLogger(__name__)


def add_options(parser: Any) -> None:
    """Add the command's arguments to its parser."""
    add_template_options(parser)


def run(arguments: argparse.Namespace) -> None:
    """Download the templates and atlases that are named, or else the usual ones."""
    from ...inputs.templates import USUAL_ATLASES, USUAL_SPACES, find_targets, templateflow_home

    named = arguments.output_spaces, arguments.atlas
    targets = find_targets(*(named if any(named) else (USUAL_SPACES, USUAL_ATLASES)))
    log.info("%d images are ready in %s", len(targets.paths), templateflow_home())
