"""Both fits against SciPy: speed, agreement, scaling, awkward voxels and start-up."""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from mcbts_bidsapp import Priors, fit_t2_spectrum, fit_three_pool
from mcbts_bidsapp.estimation.priors import tissue_at
from mcbts_bidsapp.studies.phantom.anatomy import FAT, FLUID

from . import plain
from .voxels import PROTOCOL, SIGMA, brain_decays, brain_voxels, uniform_voxels


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The best of a few runs, since a shared machine only ever adds time."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def scaling(fit: Callable[[int, int], np.ndarray], count: int) -> float:
    """Prints how a fit of so many voxels on so many threads scales; returns voxels/s on one."""
    fit(100, 1)
    cases = (count, 1), (count, 2), (count // 10, 1)
    # In turns, so that a busy spell on the machine slows all three alike.
    rounds = [[seconds(lambda case=case: fit(*case), 1) for case in cases] for _ in range(7)]
    one, two, tenth = np.min(rounds, axis=0)
    same = np.array_equal(fit(count // 10, 1), fit(count // 10, 2), equal_nan=True)
    print(f"  mcbts, one core     {count / one:9,.0f} voxels/s")
    print(
        f"  mcbts, two cores    {count / two:9,.0f} voxels/s, {one / two:.2f} times, identical: "
        f"{same}"
    )
    print(f"  {count:,} voxels take {one / tenth:.1f} times as long as a tenth of them")
    for voxels in (count // 10, count):
        tracemalloc.start()
        fit(voxels, 1)
        print(
            f"  memory beyond the data for {voxels:,}: "
            f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"
        )
        tracemalloc.stop()
    return count / one


def three_pools(compared: int) -> None:
    print("Three-pool fit with SDs, steps 2 and 3")
    signals, b1 = brain_voxels(330_000)
    signals = signals.astype(np.float32)
    rate = scaling(
        lambda n, threads: fit_three_pool(
            signals[:n], PROTOCOL, SIGMA, b1[:n], threads=threads
        ).values["mwf"],
        len(b1),
    )

    sample, priors, started = (
        signals[:compared].astype(float),
        Priors.preset("brain"),
        time.perf_counter(),
    )
    theirs = [
        plain.fit_voxel(row, PROTOCOL, SIGMA, b1[n], priors, 0.015) for n, row in enumerate(sample)
    ]
    slow = compared / (time.perf_counter() - started)
    ours = fit_three_pool(sample, PROTOCOL, SIGMA, b1[:compared])
    excess = ours.cost - [found[1] for found in theirs]
    mwf = tissue_at(np.array([found[0] for found in theirs])).mwf
    print(f"  SciPy               {slow:9,.1f} voxels/s: mcbts is {rate / slow:,.0f} times as fast")
    print(
        f"  cost within 0.01 of SciPy's or lower: {np.mean(excess < 0.01):.2%} of {compared:,} "
        f"(worst {excess.max():+.4f})"
    )
    print(
        f"  median difference in MWF: {100 * np.median(np.abs(ours.values['mwf'] - mwf)):.3f} "
        "points"
    )
    for name, tissue in (("CSF", FLUID.tissue), ("fat", FAT.tissue), ("pure noise", None)):
        awkward, _ = uniform_voxels(tissue, 30_000)
        speed = len(awkward) / seconds(lambda rows=awkward: fit_three_pool(rows, PROTOCOL, SIGMA))
        failed = np.isnan(fit_three_pool(awkward, PROTOCOL, SIGMA).values["mwf"]).mean()
        print(f"  {name:18}  {speed:9,.0f} voxels/s, {failed:.2%} failed")


def spectra(compared: int) -> None:
    print("T2 spectrum with angle search and GCV, SNR 200")
    decays = brain_decays(60_000).astype(np.float32)
    rate = scaling(
        lambda n, threads: fit_t2_spectrum(decays[:n], 0.010, threads=threads).mwf, len(decays)
    )

    sample, bases, started = (
        decays[:compared].astype(float),
        plain.spin_echo_bases(),
        time.perf_counter(),
    )
    mwf, angle, _ = np.array([plain.invert_decay(decay, bases) for decay in sample]).T
    slow = compared / (time.perf_counter() - started)
    ours = fit_t2_spectrum(sample, 0.010)
    difference = 100 * np.abs(ours.mwf - mwf)
    print(f"  SciPy               {slow:9,.1f} voxels/s: mcbts is {rate / slow:,.0f} times as fast")
    print(
        f"  MWF within 0.01 points of SciPy's: {np.mean(difference < 0.01):.1%}; the means differ "
        f"by {100 * abs(ours.mwf.mean() - mwf.mean()):.3f}"
    )
    print(f"  the same angle: {np.mean(ours.refocusing_angle == angle):.1%}")
    noise = np.abs(np.random.default_rng(0).normal(size=(10_000, 32)))
    for name, awkward in (("SNR 50", brain_decays(10_000, snr=50)), ("pure noise", noise)):
        print(
            f"  {name:18}  "
            f"{len(awkward) / seconds(lambda rows=awkward: fit_t2_spectrum(rows, 0.010)):9,.0f} "
            "voxels/s"
        )


def start_up() -> None:
    print("Start-up")
    first_fits = (
        "import numpy, mcbts_bidsapp as m;"
        "m.fit_three_pool(numpy.ones(39), m.Protocol.preset('brain'), 0.1);"
        "m.fit_t2_spectrum(numpy.ones(32), 0.01)"
    )
    with tempfile.TemporaryDirectory() as cache:
        for name, arguments in (
            ("--help", ["-m", "mcbts_bidsapp", "--help"]),
            ("both fits, compiling", ["-c", first_fits]),
            ("both fits, cached", ["-c", first_fits]),
        ):
            started, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run(
                [sys.executable, *arguments], check=True, capture_output=True, env=environment
            )
            print(f"  {name:22}{time.perf_counter() - started:6.2f} s")


def processor() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    return next(
        (line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine()
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--compared", type=int, default=2000, help="voxels that SciPy fits too")
    compared = parser.parse_args().compared
    print(f"{processor()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    with threadpool_limits(1):
        three_pools(compared)
        spectra(compared)
    start_up()
