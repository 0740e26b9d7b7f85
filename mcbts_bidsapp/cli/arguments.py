"""What both commands' parsers are built from."""

import argparse
import math
import sys
from typing import Any, NoReturn

from ..errors import UsageError, printable


class Parser(argparse.ArgumentParser):
    """A parser that refuses abbreviations, and exits with our code for a usage error."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        options["allow_abbrev"] = False
        super().__init__(*arguments, **options)

    def error(self, message: str) -> NoReturn:
        """Print the usage and the message, and exit."""
        self.print_usage(sys.stderr)
        self.exit(UsageError.exit_code, f"{self.prog}: error: {printable(message)}\n")


class Number:
    """An argument type: a finite number within bounds."""

    def __init__(self, kind: type, lowest: float, highest: float = math.inf) -> None:
        self.kind, self.lowest, self.highest = kind, lowest, highest

    def __call__(self, text: str) -> Any:
        """The number that the text gives, or an ArgumentTypeError that states the bounds."""
        try:
            number = self.kind(text)
        except ValueError:
            number = math.nan
        if not (math.isfinite(number) and self.lowest <= number <= self.highest):
            bounds = f"to {self.highest:g}" if self.highest < math.inf else "up"
            sort = "a whole number" if self.kind is int else "a number"
            raise argparse.ArgumentTypeError(
                f"{text!r} is not {sort} from {self.lowest:g} {bounds}"
            )
        return number


def add_option(group: Any, flag: str, help: str, *aliases: str, **options: Any) -> None:
    """An option that also answers to its spelling with underscores."""
    spellings = dict.fromkeys([flag, "--" + flag[2:].replace("-", "_"), *aliases])
    if options.get("nargs") == "+":
        options |= {"action": "extend", "default": []}
    elif options.get("default") is not None:
        help += " (default: %(default)s)"
    action = group.add_argument(*spellings, help=help, **options)
    action.option_strings = [flag, *aliases]  # what --help shows
