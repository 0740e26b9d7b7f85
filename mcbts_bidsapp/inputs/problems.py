"""Collects what is wrong with a subject, so that the user learns all of it in one run."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..errors import DataError, McbtsError
from ..lists import listed


class Problems:
    """Messages about files. The same fault in many files is told once, with a count."""

    def __init__(self) -> None:
        self._found: dict[str, tuple[str, dict[Path, None]]] = {}

    def add(self, path: Path | None, message: str, kind: str | None = None) -> None:
        """Note a fault of a file. `kind` names it, where its message differs from file to file."""
        _, paths = self._found.setdefault(kind or message, (message, {}))
        if path:
            paths[path] = None

    def extend(self, other: "Problems") -> None:
        """Take over another's messages."""
        for kind, (message, paths) in other._found.items():
            self._found.setdefault(kind, (message, {}))[1].update(paths)

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Note a refusal, and carry on after the block."""
        try:
            yield
        except McbtsError as error:
            for message in error.problems:
                self.add(None, message)

    @property
    def paths(self) -> set[Path]:
        """The files that the messages name."""
        return {path for _, paths in self._found.values() for path in paths}

    def __bool__(self) -> bool:
        return bool(self._found)

    @property
    def messages(self) -> tuple[str, ...]:
        """One for each fault, starting with the first file that has it."""
        return tuple(_tell(list(paths), message) for message, paths in self._found.values())

    def raise_if_any(self) -> None:
        """Raise a DataError with all the messages, if there are any."""
        if self:
            raise DataError(*self.messages)


def _tell(paths: list[Path], message: str) -> str:
    if not paths:
        return message
    others = listed([path.name for path in paths[1:]], 2)
    first, *lines = message.split("\n")
    return "\n".join([f"{paths[0]}: {first}" + (f" Likewise {others}." if others else ""), *lines])
