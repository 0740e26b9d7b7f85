"""Telling the user where a run stands: a bar on a terminal, and plain lines in a log."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress as Bars

from .errors import printable
from .parallel import Progress

log = logging.getLogger(__name__)

CONSOLE = Console(stderr=True)


class _Formatter(logging.Formatter):
    """Messages quote users' files and names, which may hold anything."""

    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))


LOG_FORMAT = _Formatter("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%d %H:%M:%S")


class _ConsoleHandler(logging.Handler):
    """Prints above a running bar, and never wraps a line or reads markup in it."""

    def emit(self, record: logging.LogRecord) -> None:
        colour = {logging.WARNING: "yellow", logging.ERROR: "red"}.get(record.levelno)
        CONSOLE.out(self.format(record), style=colour, highlight=False)


def console_handler() -> logging.Handler:
    """The handler that shows the package's messages on standard error."""
    handler = _ConsoleHandler(logging.INFO)
    handler.setFormatter(LOG_FORMAT)
    return handler


@contextmanager
def stage(name: str, total: int | None = None) -> Iterator[Progress]:
    """Yields a function to call with the number of voxels done, out of `total`."""
    started = time.perf_counter()
    if CONSOLE.is_terminal:
        with Bars(console=CONSOLE, transient=True) as bars:
            task = bars.add_task(name, total=total)
            yield lambda count: bars.advance(task, count)
    else:
        yield lambda count: None
    seconds = time.perf_counter() - started
    size = f"{total:,} voxels, " if total else ""
    log.info("%s (%s%.1f s)", name, size, seconds, extra={"stage": name, "seconds": seconds})


@contextmanager
def listening(handler: logging.Handler) -> Iterator[None]:
    """Send the package's messages to a handler as well, for a while."""
    package = logging.getLogger(__name__.split(".")[0])
    package.addHandler(handler)
    try:
        yield
    finally:
        package.removeHandler(handler)


class WarningList(logging.Handler):
    """Keeps the warnings, each once, for a report."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        """Keep the record's message, unless it is there already."""
        if record.getMessage() not in self.messages:
            self.messages.append(record.getMessage())
