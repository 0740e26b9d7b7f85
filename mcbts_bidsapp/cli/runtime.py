"""What surrounds every command: threads, caches, logging and the exit code."""

import atexit
import ctypes
import gc
import io
import logging
import math
import os
import signal
import sys
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any, TextIO

from ..caches import cache_root, place_matplotlib_cache
from ..errors import InputOutputError, McbtsError, printable

log = logging.getLogger(__name__)

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS",
)


def available_cpus(cgroup: Path = Path("/sys/fs/cgroup")) -> int:
    """The least of what affinity, the control group and Slurm allow."""
    affinity = getattr(os, "sched_getaffinity", None)
    limits = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    with suppress(KeyError, ValueError):
        limits.append(
            int(os.environ.get("SLURM_CPUS_PER_TASK") or os.environ["SLURM_CPUS_ON_NODE"])
        )
    for files in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # "max" and -1 mean no limit
            quota, period = map(
                int, " ".join((cgroup / name).read_text() for name in files).split()
            )
            limits.append(math.ceil(quota / period))
    return min(limit for limit in limits if limit > 0)


def _keep_freed_memory() -> None:
    """glibc gives each large array back to the system, and faulting it in again costs seconds."""
    trim_threshold, mmap_threshold, arena_max = -1, -3, -8
    with suppress(OSError, AttributeError):  # another C library
        for option, value in ((trim_threshold, 2**30), (mmap_threshold, 2**28), (arena_max, 1)):
            ctypes.CDLL(None).mallopt(option, value)


class _Printable:
    """Stands for standard output, where tables quote users' files."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        return self._stream.write(printable(text))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def tolerate_any_locale() -> None:
    """Escape what standard output cannot encode: a cluster's locale may lack × and °."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def run(command: Callable[[], int]) -> int:
    """Run a command, and turn what the user can mend into a message and an exit code."""
    # Libraries get one thread each and we share out the work, which also keeps sums repeatable.
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    _keep_freed_memory()
    # Our libraries make so many objects that collecting them, also at exit, costs a second.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    place_matplotlib_cache()
    if "HOME" not in os.environ and (root := cache_root()):
        os.environ["HOME"] = str(root)  # pybids cannot be imported without one
    from threadpoolctl import threadpool_limits

    from ..progress import console_handler, listening

    logging.getLogger(__name__.split(".")[0]).setLevel(logging.DEBUG)
    logging.getLogger("nibabel").setLevel(logging.CRITICAL)  # we report bad headers ourselves
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    with (
        threadpool_limits(1),
        listening(console_handler()),
        redirect_stdout(_Printable(sys.stdout)),
    ):
        try:
            return command()
        except (McbtsError, OSError) as error:
            failure = error if isinstance(error, McbtsError) else InputOutputError.of(error)
            log.error("%s", failure)
            return failure.exit_code
        except KeyboardInterrupt:
            log.error("Interrupted. The same command will complete the work.")
            return 128 + signal.SIGINT
        finally:
            signal.signal(signal.SIGTERM, before)
