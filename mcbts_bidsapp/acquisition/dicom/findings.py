"""What sorting decides: the files to write, and the questions that only the user can answer."""

from dataclasses import dataclass, field
from textwrap import indent
from typing import Any

from .images import Image
from .plan_file import format_entry
from .trains import Train

UNKNOWN = "?"  # in place of a number, so that a plan cannot be used until the user has given it


@dataclass(frozen=True)
class Target:
    """One image of the dataset."""

    image: Image
    name: str  # after the subject and session, as in acq-bts_echo-1_flip-1_mt-on_part-mag_MPM
    values: dict[str, Any]  # for the sidecar, over those of the header
    scale: float = 1.0
    corrected_part: bool = False  # the plan overrules the header

    @property
    def folder(self) -> str:
        return "fmap" if self.name.endswith("TB1map") else "anat"


@dataclass
class Findings:
    trains: list[Train]
    targets: list[Target] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    entries: dict[Train, dict[str, Any]] = field(default_factory=dict)  # of the plan, as it stands
    shortfalls: list[str] = field(default_factory=list)  # scans that are not complete
    lacks_pulse: bool = False

    def ask(self, question: str, guesses: dict[Train, dict[str, Any]]) -> None:
        """Stop the import, and show the lines of a plan that would settle the matter."""
        self.entries |= guesses
        lines = (format_entry(train, self.trains, values) for train, values in guesses.items())
        example = indent("\n".join(lines), "        ")
        self.problems.append(
            f"{question} To settle this, save these lines in a file, correct them (they are a "
            f"guess), and give the file with --plan:\n{example}"
        )

    def use(self, train: Train, targets: list[Target], shown: str) -> None:
        self.targets += targets
        train.target = shown
