"""Repeat the paper's validation, and show the method's limits."""

import argparse
import logging
from typing import Any

from ..runtime import available_cpus
from .simulation import add_study_options, chosen_protocol, effort, fitting, given

log = logging.getLogger(__name__)


def add_options(parser: Any) -> None:
    """Add the command's arguments to its parser."""
    add_study_options(parser, "50,000")


def run(arguments: argparse.Namespace) -> None:
    """Run the simulations, and write their tables and report."""
    from ...inputs.settings.priors_file import read_priors
    from ...studies.validation.run import run_validation
    from ...studies.validation.settings import ValidationSettings

    settings = ValidationSettings(
        protocol=chosen_protocol(arguments.protocol),
        priors=read_priors(arguments.priors) if arguments.priors else None,
        threads=arguments.nprocs or available_cpus(),
        fitting=fitting(arguments),
        **given(arguments, "series_gain", "seed") | effort(arguments, samples=500),
    )
    log.info("The report is %s", run_validation(arguments.output_dir, settings))
