"""The three-pool fit's speed: beside the release, SciPy and its own extended model."""

import argparse
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from mcbts_bidsapp import Priors, fit_three_pool, signal
from mcbts_bidsapp.estimation.qmt.priors import tissue_at
from mcbts_bidsapp.studies.phantom.anatomy import FAT, FLUID

from . import plain
from .release import COMMIT, released_source
from .voxels import PROTOCOL, SIGMA, brain_voxels, uniform_voxels

_COUNT, _ROUNDS = 100_000, 7
# It runs in either version's folder, and times a fit whenever it is given a line.
_WORKER = f"""
import sys, time
from benchmarks.voxels import PROTOCOL, SIGMA, brain_voxels
from mcbts_bidsapp import fit_three_pool
signals, b1 = brain_voxels({_COUNT})
for _ in sys.stdin:
    started = time.perf_counter()
    mwf = fit_three_pool(signals, PROTOCOL, SIGMA, b1).values["mwf"]
    print(time.perf_counter() - started, mwf.mean(), flush=True)
"""


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def in_turns(cases: dict[str, Callable[[], float]], rounds: int = _ROUNDS) -> dict[str, float]:
    """Median seconds after a first run. A busy spell on the machine slows all cases alike."""
    times = [[case() for case in cases.values()] for _ in range(rounds + 1)]
    return dict(zip(cases, np.median(times[1:], axis=0), strict=True))


def beside_the_release() -> None:
    def start(source: Path) -> subprocess.Popen[str]:
        environment = os.environ | {"PYTHONPATH": str(source), "OPENBLAS_NUM_THREADS": "1"}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
        return subprocess.Popen(
            [sys.executable, "-c", _WORKER], cwd=source, env=environment, **pipes
        )

    def ask(worker: subprocess.Popen[str]) -> list[float]:
        print(file=worker.stdin, flush=True)
        return [float(word) for word in worker.stdout.readline().split()]

    with start(released_source()) as old, start(Path(__file__).parents[1]) as new:
        taken = in_turns({"old": lambda: ask(old)[0], "new": lambda: ask(new)[0]}, 2 * _ROUNDS)
        change = ask(new)[1] / ask(old)[1] - 1
    print(
        f"  the paper's model takes {taken['new'] / taken['old']:.2f} of its time in {COMMIT}, and "
        f"its mean MWF differs by {abs(change):.0e}"
    )


def own_speeds() -> float:
    """Returns the paper model's voxels per second on one core."""
    signals, b1 = brain_voxels(_COUNT)
    rng, priors = np.random.default_rng(0), Priors.preset("brain")
    tissue = replace(
        tissue_at(priors.mean + rng.normal(size=(4000, 11)) * np.minimum(priors.sd, 0.4)),
        fast_shift=rng.uniform(0, 13, 4000),
        f_csf=rng.uniform(-0.8, 0.4, 4000).clip(0),
    )
    clean = signal(tissue, PROTOCOL, b1[:4000], model="extended", phase=True)
    rich = clean[np.arange(_COUNT) % 4000] + rng.normal(0, SIGMA, (*signals.shape, 2)) @ [1, 1j]

    def fit(table: np.ndarray, **options: object) -> Callable[[], float]:
        return lambda: seconds(lambda: fit_three_pool(table, PROTOCOL, SIGMA, b1, **options))

    taken = in_turns(
        {
            "paper": fit(signals),
            "paper, two cores": fit(signals, threads=2),
            "extended, magnitudes": fit(np.abs(rich), model="extended"),
            "extended, complex": fit(rich, model="extended"),
        }
    )
    for name, each in taken.items():
        print(
            f"  {name:22}{_COUNT / each:9,.0f} voxels/s, {taken['paper'] / each:.2f} of the first"
        )
    for name, awkward in (("CSF", FLUID.tissue), ("fat", FAT.tissue), ("pure noise", None)):
        rows, _ = uniform_voxels(awkward, 10_000)
        work = lambda rows=rows: fit_three_pool(rows, PROTOCOL, SIGMA, model="extended")  # noqa: E731
        speed = len(rows) / in_turns({name: lambda work=work: seconds(work)}, 3)[name]
        failed = np.isnan(work().values["mwf"]).mean()
        print(f"  extended, {name:12}{speed:9,.0f} voxels/s, {failed:.2%} failed")
    return _COUNT / taken["paper"]


def beside_scipy(rate: float, compared: int) -> None:
    """Its speed is the median over as many batches as ours has rounds."""
    (signals, b1), priors, theirs, rates = brain_voxels(compared), Priors.preset("brain"), [], []
    for batch in np.array_split(np.arange(compared), _ROUNDS):
        started = time.perf_counter()
        theirs += [
            plain.fit_voxel(signals[n], PROTOCOL, SIGMA, b1[n], priors, 0.015) for n in batch
        ]
        rates.append(len(batch) / (time.perf_counter() - started))
    excess = fit_three_pool(signals, PROTOCOL, SIGMA, b1).cost - [found[1] for found in theirs]
    slow = np.median(rates)
    print(
        f"  {'paper, by SciPy':22}{slow:9,.1f} voxels/s: mcbts is {rate / slow:,.0f} times as fast"
    )
    print(f"  cost within 0.01 of SciPy's or lower: {np.mean(excess < 0.01):.2%} of {compared:,}")


def processor() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    return next(
        (line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine()
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compared", type=int, default=700, help="voxels that SciPy fits too")
    compared = parser.parse_args().compared
    print(f"{processor()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(f"The three-pool fit with SDs, steps 2 and 3, at SNR 50; medians of {_ROUNDS} or more")
    beside_the_release()
    with threadpool_limits(1):
        beside_scipy(own_speeds(), compared)
