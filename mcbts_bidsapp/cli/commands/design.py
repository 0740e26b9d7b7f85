"""Give a protocol's precision, and search for a better one."""

import argparse
import logging
from typing import Any

from ...errors import UsageError
from ..arguments import Number, add_option
from ..runtime import available_cpus
from .simulation import (
    add_noise_option,
    add_study_options,
    effort,
    fitting,
)

log = logging.getLogger(__name__)


def add_options(parser: Any) -> None:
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
    limits, seconds = parser.add_argument_group("limits of your scanner"), Number(float, 5e-4, 0.2)
    add_option(
        limits,
        "--min-echo-time",
        "without the pulse (default: the protocol's)",
        type=seconds,
        metavar="SECONDS",
    )
    add_option(
        limits,
        "--max-echo-time",
        "default: 8 ms before the next RF pulse",
        type=seconds,
        metavar="SECONDS",
    )
    add_option(
        limits, "--min-echo-spacing", "default: the protocol's", type=seconds, metavar="SECONDS"
    )
    add_option(
        limits,
        "--max-flip",
        "the largest flip angle",
        type=Number(float, 10, 90),
        default=70.0,
        metavar="DEGREES",
    )
    add_option(
        limits,
        "--min-offset",
        "0 leaves it to the BTS condition, or to 1000 for a pulse before the excitation",
        type=Number(float, 0, 5e4),
        default=0.0,
        metavar="HERTZ",
    )


def run(arguments: argparse.Namespace) -> None:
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
        parameters=tuple(arguments.parameters) or DesignSettings.parameters,
        limits=Limits(
            arguments.min_echo_time,
            arguments.max_echo_time,
            arguments.min_echo_spacing,
            arguments.max_flip,
            arguments.min_offset,
        ),
        seed=arguments.seed,
        threads=arguments.nprocs or available_cpus(),
        **effort(arguments, samples=2000, generations=15),
    )
    log.info("The report is %s, beside protocol.toml", run_design(arguments.output_dir, settings))
