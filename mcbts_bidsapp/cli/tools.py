"""`mcbts-tools COMMAND`: what comes before a fit or beside it."""

from collections.abc import Sequence

from .. import __version__
from .arguments import Parser
from .commands import design, fetch_templates, importing, phantom, plot_voxel, sequence, validate
from .runtime import run, tolerate_any_locale

# Each has `add_options(parser)` and `run(arguments)`, and its docstring is its help.
COMMANDS = {
    "sequence": sequence,
    "import": importing,
    "phantom": phantom,
    "validate": validate,
    "design": design,
    "plot-voxel": plot_voxel,
    "fetch-templates": fetch_templates,
}


def build_parser() -> Parser:
    """The arguments of every command. Nothing heavy is imported, so that --help is immediate."""
    parser = Parser(prog="mcbts-tools", description="Acquisition, simulation and set-up for mcbts.")
    parser.add_argument("--version", action="version", version=f"mcbts {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in COMMANDS.items():
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__)
        module.add_options(command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    tolerate_any_locale()
    arguments = build_parser().parse_args(argv)

    def command() -> int:
        COMMANDS[arguments.command].run(arguments)
        return 0

    return run(command)
