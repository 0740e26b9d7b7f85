"""The options that the simulation commands share."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..arguments import Number, add_option
from ..parser import add_gain_option, add_thread_option

if TYPE_CHECKING:
    from ...physics.protocol import Protocol
    from ...studies.simulation import Fitting


def add_simulation_options(parser: Any) -> None:
    """Add the output folder, --protocol and --seed."""
    parser.add_argument("output_dir", type=Path, metavar="OUT", help="the folder to write")
    add_option(
        parser,
        "--protocol",
        "a preset or a TOML file (default: the paper's)",
        metavar="{brain,brain-fast,knee,simulation,FILE}",
    )
    add_option(
        parser, "--seed", "of the random numbers", type=Number(int, 0), default=0, metavar="N"
    )


def add_noise_option(parser: Any, least: float, usual: float) -> None:
    """Add --noise, with its least and its default SD in units of M0."""
    add_option(
        parser,
        "--noise",
        "its SD in units of M0; 0.0018 and 0.0009 are the paper's SNR 50 and 100",
        type=Number(float, least, 0.1),
        default=usual,
        metavar="SD",
    )


def add_study_options(parser: Any, usual_samples: str) -> None:
    """Add the options of a Monte Carlo study; `usual_samples` is for the help text."""
    add_simulation_options(parser)
    add_option(
        parser,
        "--priors",
        "a preset or a TOML file (default: by tissue)",
        metavar="{brain,cartilage,simulation,FILE}",
    )
    add_gain_option(parser)
    add_option(
        parser, "--model", "the one to fit", choices=("extended", "paper"), default="extended"
    )
    add_option(
        parser,
        "--phase",
        "the series that have it; the extended model fits complex data if all do",
        choices=("all", "pair"),
        default="all",
    )
    add_option(
        parser,
        "--samples",
        f"Monte Carlo fits per condition (default: {usual_samples})",
        type=Number(int, 20, 1e6),
        metavar="N",
    )
    add_option(parser, "--quick", "a rough run, in seconds", action="store_true")
    add_thread_option(parser)


def chosen_protocol(name_or_path: str | None) -> "Protocol | None":
    """The protocol that --protocol names, or None without it."""
    from ...inputs.settings.protocol_file import read_protocol

    return read_protocol(name_or_path) if name_or_path else None


def fitting(arguments: argparse.Namespace) -> "Fitting":
    """How simulated signals are fitted, from --model and --phase."""
    from ...studies.simulation import Fitting

    return Fitting(arguments.model, phase=arguments.phase == "all")


def given(arguments: argparse.Namespace, *names: str) -> dict[str, Any]:
    """Those of the named options that have a value."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def effort(arguments: argparse.Namespace, **when_quick: int) -> dict[str, Any]:
    """The settings that --quick lowers, and --samples, which overrides them."""
    return (when_quick if arguments.quick else {}) | given(arguments, "samples")
