"""Give a protocol's precision, and search for a better one."""

import argparse
import logging
from typing import Any

from ...errors import UsageError
from ..arguments import Number, add_option
from ..runtime import available_cpus
from .sequence import add_encoding_options, add_scanner_options, chosen_encoding, chosen_scanner
from .simulation import add_noise_option, add_study_options, effort, fitting

log = logging.getLogger(__name__)


def add_options(parser: Any) -> None:
    """Add the command's arguments to its parser."""
    add_study_options(parser, "20,000")
    add_option(
        parser,
        "--anatomy",
        "whose published tissues to design for (default: knee with --protocol knee, else brain)",
        choices=("brain", "knee"),
    )
    add_option(
        parser,
        "--parameters",
        "those to make precise (default: mwf f_restricted)",
        nargs="+",
        metavar="NAME",
    )
    add_noise_option(parser, least=1e-5, usual=0.0009)
    add_option(
        parser,
        "--region-size",
        "judge by the whole error of a mean over this volume, not by one voxel's posterior SD",
        type=Number(float, 0.001, 1000),
        metavar="ML",
    )
    add_encoding_options(parser)
    limits, seconds = add_scanner_options(parser), Number(float, 5e-4, 0.2)
    for flag, help, metavar, kind, default in (
        ("--scan-time", "frees the series and their TR", "MINUTES", Number(float, 1, 120), None),
        ("--min-echo-time", "without the pulse; usually the protocol's", "SECONDS", seconds, None),
        ("--max-echo-time", "usually what the spoiler leaves", "SECONDS", seconds, None),
        ("--min-echo-spacing", "usually the protocol's", "SECONDS", seconds, None),
        ("--max-flip", "the largest flip angle", "DEGREES", Number(float, 10, 90), 70.0),
        ("--min-offset", "0 leaves it to the BTS condition", "HERTZ", Number(float, 0, 5e4), 0.0),
    ):
        add_option(limits, flag, help, type=kind, default=default, metavar=metavar)


def run(arguments: argparse.Namespace) -> None:
    """Search for a protocol, and write it with its report."""
    from ...inputs.settings.priors_file import read_priors
    from ...inputs.settings.protocol_file import read_protocol
    from ...physics.parameters import parameters_in
    from ...physics.published import BRAIN_REGIONS, KNEE_REGIONS
    from ...studies.design.precision import Scenario
    from ...studies.design.run import DesignSettings, run_design
    from ...studies.design.search import Limits

    known = parameters_in(arguments.model)
    if unknown := [name for name in arguments.parameters if name not in known]:
        raise UsageError(f"--parameters: {unknown[0]} is not one of {', '.join(known)}.")
    anatomy = arguments.anatomy or ("knee" if arguments.protocol == "knee" else "brain")
    regions, preset = (KNEE_REGIONS, "cartilage") if anatomy == "knee" else (BRAIN_REGIONS, "brain")
    settings = DesignSettings(
        start=read_protocol(arguments.protocol or anatomy),
        scenario=Scenario(
            {name: region.tissue for name, region in regions.items()},
            read_priors(arguments.priors or preset, preset),
            arguments.series_gain,
            fitting(arguments),
        ),
        noise=arguments.noise,
        encoding=chosen_encoding(arguments, arguments.protocol or anatomy),
        scanner=chosen_scanner(arguments),
        region_size=arguments.region_size,
        parameters=tuple(arguments.parameters) or DesignSettings.parameters,
        limits=Limits(
            arguments.min_echo_time,
            arguments.max_echo_time,
            arguments.min_echo_spacing,
            arguments.max_flip,
            arguments.min_offset,
            arguments.scan_time and 60 * arguments.scan_time,
        ),
        seed=arguments.seed,
        threads=arguments.nprocs or available_cpus(),
        **effort(arguments, samples=2000, trials=300),
    )
    log.info("The report is %s, beside protocol.toml", run_design(arguments.output_dir, settings))
