"""An echo train: one row of the table."""

from dataclasses import dataclass, field
from typing import Any

from ...imaging.volume import Grid
from ...inputs.settings.fields import agree
from .images import PARTS, Image

SAME_START = 1.0  # s


@dataclass(eq=False)
class Train:
    """One part of one acquisition, echo by echo. In the end it has a target or a reason."""

    images: list[Image]
    kind: str
    said: dict[str, Any] = field(default_factory=dict)  # by the plan file
    target: str = ""
    reason: str = ""

    @property
    def first(self) -> Image:
        return self.images[0]

    @property
    def part(self) -> str:
        return str(self.said.get("part", self.first.part))

    @property
    def numbers(self) -> list[int]:
        return sorted({int(image.number("SeriesNumber") or 0) for image in self.images})

    @property
    def label(self) -> str:
        """For people: series 8 (gre_fa18)."""
        if not self.numbers[0]:
            return self.first.shown
        return f"series {self.numbers[0]}" + (f" ({self.first.name})" if self.first.name else "")

    @property
    def flip(self) -> float | None:
        return self.said.get("FlipAngle") or self.first.number("FlipAngle")

    @property
    def repetition_time(self) -> float | None:
        return self.said.get("RepetitionTimeExcitation") or self.first.repetition_time

    @property
    def times(self) -> list[float]:
        """0 for an echo time that no header gives."""
        return self.said.get("EchoTime") or [each.number("EchoTime") or 0 for each in self.images]

    @property
    def is_timed(self) -> bool:
        return all(self.times) and len(set(self.times)) == len(self.images)

    @property
    def grid(self) -> Grid:
        assert self.first.grid
        return self.first.grid

    @property
    def fault(self) -> str:
        return next((image.fault for image in self.images if image.fault), "")

    @property
    def order(self) -> tuple[Any, ...]:
        """That of scanning, as far as headers tell."""
        first = self.first
        when = self.numbers[0], PARTS.index(first.part), first.start or 0
        return *when, first.number("EchoTime") or 0, first.shown, first.volume or 0

    def is_weighted_like(self, other: "Train") -> bool:
        return agree("FlipAngle", self.flip, other.flip) and agree(
            "RepetitionTimeExcitation", self.repetition_time, other.repetition_time
        )

    def starts_with(self, other: "Train") -> bool | None:
        """None where a header lacks the time."""
        own, theirs = self.first.start, other.first.start
        return None if own is None or theirs is None else abs(own - theirs) <= SAME_START
