"""Failures that the user can mend, with the exit codes of the BIDS execution specification."""

import re

# Control characters but tab and newline, and the marks that reverse the direction of text.
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """A message with whatever would command a terminal spelled out, as in \\x1b."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


class McbtsError(Exception):
    """Shown without a traceback. Each problem names the file, the field and the remedy."""

    exit_code = 1

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return "\n  - ".join([f"{len(self.problems)} problems:", *self.problems])


class NothingSelectedError(McbtsError):
    """The selection holds nothing to work on."""

    exit_code = 18


class UsageError(McbtsError):
    """The command line is wrong."""

    exit_code = 64


class DataError(McbtsError):
    """The data are bad, or some subjects failed."""

    exit_code = 65


class MissingInputError(McbtsError):
    """An input is missing or unreadable."""

    exit_code = 66


class CannotCreateError(McbtsError):
    """The output cannot be created."""

    exit_code = 73


class InputOutputError(McbtsError):
    """Reading or writing failed."""

    exit_code = 74

    @classmethod
    def of(cls, error: OSError) -> "InputOutputError":
        """The system's error, with a remedy."""
        place = f"{error.filename}: " if error.filename else ""
        return cls(
            f"{place}{error.strerror or error}. Check free space, quota and permissions, then run "
            "the same command again."
        )
