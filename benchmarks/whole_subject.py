"""A simulated subject of the paper's size, in turns with the release. Linux only."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from statistics import median
from typing import NamedTuple

from .release import COMMIT, released_source

HERE = Path(__file__).parents[1]


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float
    log: str


def simulate(folder: Path) -> None:
    import numpy as np

    from mcbts_bidsapp.studies.phantom.brain import brain_anatomy
    from mcbts_bidsapp.studies.phantom.dataset import PhantomSettings, centred_grid, write_phantom

    def of_size(share: float) -> PhantomSettings:
        step = share ** (1 / 3)
        shape, sizes = np.rint(np.array([112, 128, 70]) * step), np.array([1.8, 1.8, 2.2]) / step
        return PhantomSettings(
            resolution=tuple(np.array([1.1, 2.2, 2.2]) / step),
            matrix=tuple(round(length * step) for length in (208, 106, 80)),
            spin_echo_grid=centred_grid(brain_anatomy(), np.diag([-1, 1, 1]), sizes, shape),
            motion=2.0,
        )

    write_phantom(folder / "paper", of_size(1))
    write_phantom(folder / "phase", replace(of_size(1), phase="all"))
    write_phantom(folder / "tenth", of_size(0.1))


def run(source: Path, dataset: Path, cache: Path | None = None) -> Run:
    """The defaults on two cores, with imports and the report."""
    with tempfile.TemporaryDirectory() as output, tempfile.TemporaryFile("w+") as log:
        command = [sys.executable, "-m", "mcbts_bidsapp", dataset, output, "participant"]
        environment = os.environ | {"PYTHONPATH": str(source)}
        if cache:
            environment |= {"MCBTS_CACHE_DIR": str(cache), "NUMBA_CACHE_DIR": str(cache)}
        started = time.perf_counter()
        task = subprocess.Popen(
            [*command, "--nprocs", "2"], cwd=source, env=environment, stderr=log
        )
        _, status, usage = os.wait4(task.pid, 0)
        seconds, task.returncode = time.perf_counter() - started, status
        log.seek(0)
        if status:
            raise RuntimeError(log.read())
        return Run(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1.024e-3, log.read())


def compare(data: Path, release: Path, rounds: int) -> None:
    def show(name: str, runs: Sequence[Run]) -> None:
        medians = (median(each[field] for each in runs) for field in range(3))
        print("  {:26}{:6.1f} s, {:5.1f} s of CPU, {:5.0f} MB".format(name, *medians), flush=True)

    for source in (release, HERE):  # which compiles the kernels
        run(source, data / "tenth")
    pairs = [[run(source, data / "paper") for source in (release, HERE)] for _ in range(rounds)]
    before, now = zip(*pairs, strict=True)
    show(f"release {COMMIT}", before)
    show("this version", now)
    ratios = [new.seconds / old.seconds for old, new in pairs]
    each_round = ", ".join(f"{ratio:.2f}" for ratio in ratios)
    print(f"  That is {median(ratios):.2f} of the release's time ({each_round})")
    for stage, size, taken in re.findall(r"INFO +(.*) \((.*, )?([\d.]+) s\)", now[-1].log):
        print(f"    {stage:44}{taken:>6} s  {size.rstrip(', ')}")
    show("with a tenth of the voxels", [run(HERE, data / "tenth") for _ in range(rounds)])
    show("with phase for all series", [run(HERE, data / "phase")])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--data", type=Path, help="keep the simulated subjects here, or reuse them")
    parser.add_argument("--release", type=Path, help=f"a checkout of {COMMIT}, if there is one")
    parser.add_argument("--first-run", action="store_true", help="also time an empty cache")
    arguments = parser.parse_args()
    print("A subject of the paper's size with two series moved", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        data = (arguments.data or Path(scratch) / "data").resolve()
        if not data.exists():
            # In a process of its own: a child's peak memory starts from its parent's.
            code = f"from benchmarks.whole_subject import *; simulate(Path({str(data)!r}))"
            subprocess.run([sys.executable, "-c", code], cwd=HERE, check=True)
        compare(data, (arguments.release or released_source()).resolve(), arguments.rounds)
        if arguments.first_run:
            first, second = (run(HERE, data / "tenth", Path(scratch)).seconds for _ in range(2))
            print(f"  A first run takes {first - second:.0f} s longer")
