"""Work shared among threads in pieces that do not depend on how many there are."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Self, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# Called with the number of voxels just finished.
Progress = Callable[[int], None]

_this_thread = threading.local()  # its `spare` is the SpareTime that it owns or works in


def thread_map(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> list[Result]:
    """`map`, in order, on at most `threads` threads. An error cancels what has not started."""
    if threads < 1:
        raise ValueError(f"threads must be at least 1, not {threads}")
    if threads == 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        if spare := getattr(_this_thread, "spare", None):
            with spare.taking_turns(function) as in_turn:
                return list(pool.map(in_turn, items))
        return list(pool.map(function, items))


def for_each_chunk(
    work: Callable[[slice], object],
    count: int,
    chunk_size: int,
    threads: int,
    progress: Progress | None = None,
) -> None:
    """Call `work` on consecutive slices of range(count); it stores its own results."""

    def run(start: int) -> None:
        stop = min(start + chunk_size, count)
        work(slice(start, stop))
        if progress:
            progress(stop - start)

    # Once it has freed a block this large, glibc keeps each thread's scratch between chunks.
    # Otherwise it returns and faults in all of it every time, which eats a second core's gain.
    bytes(30_000_000)
    thread_map(run, range(0, count, chunk_size), threads)


class SpareTime:
    """Runs a job on the cores that the owner, the thread within this context, leaves idle.

    The pieces of their two `thread_map`s take turns on `threads` cores, and the owner's go first.
    Leaving the context cancels what is left of the job.
    """

    def __init__(self, threads: int) -> None:
        self._threads, self._owner = threads, threading.current_thread()
        self._reserved, self._running, self._is_over = 1, 0, False  # the first two are cores
        self._changed, self._pool = threading.Condition(), ThreadPoolExecutor(1, "", self.__enter__)

    def __enter__(self) -> Self:
        _this_thread.spare = self
        return self

    def __exit__(self, *_: object) -> None:
        _this_thread.spare, self._is_over = None, True
        self._reserve(0)
        self._pool.shutdown()

    def start(self, job: Callable[[], Result]) -> Callable[[], Result]:
        """Begin the job. Calling what is returned gives it every core, and waits for its result."""
        if self._threads == 1:
            return job
        future = self._pool.submit(job)

        def finish() -> Result:
            self._reserve(0)
            return future.result()

        return finish

    @contextmanager
    def taking_turns(self, work: Callable[[Item], Result]) -> Iterator[Callable[[Item], Result]]:
        """For `thread_map`: the same function, which first waits for a core."""
        is_owner = threading.current_thread() is self._owner

        def in_turn(item: Item) -> Result:
            with self._changed:
                while self._running + (0 if is_owner else self._reserved) >= self._threads:
                    self._changed.wait()
                if self._is_over:
                    raise CancelledError
                self._running += 1
            try:
                return work(item)
            finally:
                with self._changed:
                    self._running -= 1
                    self._changed.notify_all()

        if is_owner:
            self._reserve(self._threads)
        try:
            yield in_turn
        finally:
            if is_owner:
                self._reserve(1)

    def _reserve(self, cores: int) -> None:
        with self._changed:
            self._reserved = cores
            self._changed.notify_all()
