"""Write a simulated BIDS dataset, or simulated raw data, with known truth."""

import argparse
import logging
from dataclasses import fields
from pathlib import Path
from typing import Any

from ...errors import UsageError
from ...physics.protocol import Protocol
from ...studies.phantom.settings import EFFECTS, FILTERS, TISSUE_PARAMETERS, PhantomSettings
from ..arguments import Number, add_option
from ..parser import add_thread_option
from ..runtime import available_cpus
from .simulation import add_noise_option, add_simulation_options, chosen_protocol

log = logging.getLogger(__name__)

# Each number's setting, help, range, and unit.
_NUMBERS = (
    ("motion", "moves two series and the GRASE by so many mm and degrees", (0, 20), "MM"),
    ("tilt", "turns each subject away from the template", (0, 45), "DEGREES"),
    ("warp", "deforms each subject smoothly", (0, 8), "MM"),
    ("atrophy", "thins the cortex", (0, 4), "MM"),
    ("ventricles", "moves their walls outwards", (0, 12), "MM"),
    ("skull", "its thickness", (1, 12), "MM"),
    ("group_effect", "changes group b's fast and restricted fractions", (-0.5, 0.5), "FRACTION"),
)
# Switches that may be given a size: flag, help, the usual and the largest size, and its unit.
_SWITCHES = (
    ("--breathing", "B0 changes from line to line, by this in mid-brain", 0.4, 3, "HZ"),
    ("--fidgeting", "the head drifts this far within each series", 0.4, 5, "MM"),
    ("--iron", "in the putamen and the pallidum, relative to an adult's", 1.0, 4, "FACTOR"),
    ("--bipolar", "even echoes have another gain and this phase ramp", 1.0, 10, "RADIANS"),
)
# The settings that have a meaning for only one kind of output.
_FOR_IMAGES = (
    *("protocol", "subjects", "sessions", "resolution", "group_effect"),
    *("spoiling", "bipolar", "scanner_filter", "phase", "phase_sign"),
)
_FOR_RAW_DATA = ("coils", "raw_format")


def add_options(parser: Any) -> None:
    """Add the command's arguments to its parser."""
    add_simulation_options(parser)
    add_noise_option(parser, least=0, usual=0.0018)
    add_option(
        parser,
        "--anatomy",
        "a head with GRASE, or a knee with cartilage labels",
        choices=("brain", "knee"),
        default="brain",
    )
    add_option(parser, "--subjects", "how many", type=Number(int, 1), default=1, metavar="N")
    add_option(parser, "--sessions", "per subject", type=Number(int, 1), default=1, metavar="N")
    add_option(
        parser,
        "--resolution",
        "one number, or two in plane and the slice (default: 3 for brain, 1 1 3 for knee)",
        nargs="+",
        type=Number(float, 0.5, 10),
        metavar="MM",
    )
    for name, help, limits, unit in _NUMBERS:
        flag, usual = f"--{name.replace('_', '-')}", getattr(PhantomSettings, name)
        add_option(parser, flag, help, type=Number(float, *limits), default=usual, metavar=unit)
    add_option(
        parser, "--lesions", "add four white matter lesions, 4 to 12 mm across", action="store_true"
    )
    add_option(parser, "--no-spin-echo", "leave out the GRASE", action="store_true")
    for flag, new in (("--noise-seed", "noise"), ("--breathing-seed", "breathing and fidgeting")):
        help = f"repeats the scan of --seed with new {new} only"
        add_option(parser, flag, help, type=Number(int, 0), metavar="N")
    for flag, help, number in (
        ("--set-tissue", "of brain tissue or cartilage, as in t2star_fast=0.008", "VALUE"),
        ("--scale-tissue", "likewise by a factor, as in k_slow_fast=0.25", "FACTOR"),
    ):
        add_option(parser, flag, help, nargs="+", type=_assignment, metavar=f"NAME={number}")
    _add_scanner_options(parser.add_argument_group("what a real scanner and a living head add"))
    raw = parser.add_argument_group("raw data in place of images")
    add_option(
        raw, "--sequence", "plays a folder of `mcbts-tools sequence`", type=Path, metavar="DIR"
    )
    add_option(
        raw, "--coils", "receive channels", type=Number(int, 1, 128), default=16, metavar="N"
    )
    add_option(raw, "--raw-format", "of its files", choices=("ismrmrd", "twix"), default="ismrmrd")
    add_thread_option(raw)


def _add_scanner_options(group: Any) -> None:
    listed = "; ".join(f"{name} ({meaning})" for name, meaning in EFFECTS.items())
    names = {"nargs": "+", "metavar": "NAME"}
    add_option(group, "--effects", f"all, or any of: {listed}", choices=("all", *EFFECTS), **names)
    add_option(group, "--without", "effects to leave out of those", choices=EFFECTS, **names)
    for flag, help, usual, most, unit in _SWITCHES:
        size = {"nargs": "?", "const": usual, "type": Number(float, 0, most), "metavar": unit}
        add_option(group, flag, f"{help} ({usual:g} if no size is given)", **size)
    help = "white matter's axonal and extracellular water differ"
    add_option(group, "--two-slow-pools", help, action="store_true")
    add_option(
        group,
        "--phase-error",
        f"turns that effect on, with this RMS (otherwise {PhantomSettings.phase_error})",
        type=Number(float, 0, 1),
        metavar="RADIANS",
    )
    add_option(
        group,
        "--spoiling",
        "turns that effect on, with this RF increment and gradient moment in mT·s/m (otherwise "
        "{:g} and {:g})".format(*PhantomSettings.spoiling),
        nargs=2,
        type=Number(float, 0, 360),
        metavar=("DEGREES", "MOMENT"),
    )
    add_option(group, "--scanner-filter", "of k-space, noise included", choices=FILTERS)
    add_option(
        group,
        "--phase",
        "the series that have it (default: all if there are effects, else the offset pair)",
        choices=("pair", "all"),
    )
    add_option(group, "--phase-sign", "vendors differ", type=int, choices=(1, -1), default=1)


def _assignment(text: str) -> tuple[str, float]:
    name, equals, number = text.partition("=")
    if not equals or name not in TISSUE_PARAMETERS:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not NAME=NUMBER with one of {', '.join(TISSUE_PARAMETERS)}"
        )
    return name, Number(float, 1e-4, 1e3)(number)


def phantom_settings(arguments: argparse.Namespace, protocol: Protocol | None) -> PhantomSettings:
    """The parsed options as settings. Raises UsageError for options that do not go together."""
    if arguments.anatomy == "knee" and (arguments.iron is not None or arguments.two_slow_pools):
        raise UsageError("--iron and --two-slow-pools change brain tissue, so a knee has neither.")
    if len(arguments.resolution) not in (0, 1, 3):
        raise UsageError("--resolution takes one number, or three: two in plane and the slice.")
    effects = set(EFFECTS if "all" in arguments.effects else arguments.effects)
    sized = {"phase-error": arguments.phase_error, "spoiling": arguments.spoiling}
    effects |= {name for name, size in sized.items() if size is not None}
    given: dict[str, Any] = vars(arguments) | {
        "protocol": protocol,
        "resolution": tuple(arguments.resolution),
        "spin_echo": not arguments.no_spin_echo,
        "effects": frozenset(effects - set(arguments.without)),
        "spoiling": arguments.spoiling and tuple(arguments.spoiling),
        "tissue_values": dict(arguments.set_tissue),
        "tissue_factors": dict(arguments.scale_tissue),
    }
    names = (field.name for field in fields(PhantomSettings))
    settings = PhantomSettings(**{n: given[n] for n in names if given.get(n) is not None})
    for name in _FOR_IMAGES if arguments.sequence else _FOR_RAW_DATA:
        if getattr(settings, name) != getattr(PhantomSettings, name):
            kind = "cannot be combined with" if arguments.sequence else "needs"
            raise UsageError(f"--{name.replace('_', '-')} {kind} --sequence.")
    return settings


def run(arguments: argparse.Namespace) -> None:
    """Simulates images or, with --sequence, raw data."""
    settings = phantom_settings(arguments, chosen_protocol(arguments.protocol))
    if arguments.sequence:
        from ...studies.phantom.raw.scan import write_raw_phantom

        threads = arguments.nprocs or available_cpus()
        write_raw_phantom(arguments.output_dir, arguments.sequence, settings, threads)
    else:
        from ...studies.phantom.dataset import write_phantom

        write_phantom(arguments.output_dir, settings)
    log.info("The simulated data are in %s", arguments.output_dir)
