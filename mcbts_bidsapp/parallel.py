"""Work shared among threads in pieces that do not depend on how many there are."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

# Called with the number of voxels just finished.
Progress = Callable[[int], None]


def thread_map(
    function: Callable[[Item], Result], items: Iterable[Item], threads: int
) -> list[Result]:
    """`map`, in order, on at most `threads` threads. An error cancels what has not started."""
    if threads < 1:
        raise ValueError(f"threads must be at least 1, not {threads}")
    if threads == 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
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
