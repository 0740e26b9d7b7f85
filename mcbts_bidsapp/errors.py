"""Failures that the user can mend, with the exit codes of the BIDS execution specification."""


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
    exit_code = 18


class UsageError(McbtsError):
    exit_code = 64


class DataError(McbtsError):
    exit_code = 65


class MissingInputError(McbtsError):
    exit_code = 66


class CannotCreateError(McbtsError):
    exit_code = 73


class InputOutputError(McbtsError):
    exit_code = 74
