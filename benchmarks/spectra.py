"""The T2 spectrum beside the release and SciPy: speed, error, and how true its SD is."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.spins import magnitudes, tissue
from mcbts_bidsapp import fit_t2_spectrum
from mcbts_bidsapp.estimation.options import SpectrumSettings
from mcbts_bidsapp.estimation.t2.echo_train import EchoTrain
from mcbts_bidsapp.estimation.t2.inversion import Inversion
from mcbts_bidsapp.estimation.t2.spectrum import T2SpectrumFit
from mcbts_bidsapp.estimation.t2.spin_echo import fit_scan
from mcbts_bidsapp.imaging.smoothing import MaskedSmoother
from mcbts_bidsapp.imaging.volume import Volume

from . import plain
from .release import COMMIT, released_source

# Fits the decays of each line's file, in the checkout that it is started in.
_WORKER = """
import json, sys, time
import numpy as np
from mcbts_bidsapp import fit_t2_spectrum

for line in sys.stdin:
    path, is_whole_stage = json.loads(line)
    decays = np.load(path)
    started = time.process_time()
    if is_whole_stage:
        from benchmarks.spectra import whole_stage as fit
    else:
        fit = lambda decays: fit_t2_spectrum(decays, 0.010, "gcv")
    mwf = fit(decays).mwf
    print(json.dumps([time.process_time() - started, mwf.tolist()]), flush=True)
"""
SCATTERED_TISSUES = (
    {"mwf": 0.12, "t2": 0.075, "b1": 0.85},
    {"mwf": 0.20, "t2": 0.070, "b1": 1.0},
    {"mwf": 0.12, "t2": 0.060, "b1": 0.95},
    {"mwf": 0.08, "t2": 0.085, "b1": 0.7, "free": 0.1},
    {"mwf": 0.03, "t2": 0.090, "b1": 0.9},
    {"mwf": 0.00, "t2": 0.080, "b1": 0.8},
)


def whole_stage(decays: np.ndarray) -> T2SpectrumFit:
    """All that a run's stage does by default, as if the voxels were a slab."""
    mask = Volume(np.ones((100, 100, len(decays) // 10_000 + 1), bool), np.diag([2.0, 2, 2, 1]))
    mask.data.ravel()[len(decays) :] = False
    inversion = Inversion(EchoTrain(0.010, tuple(range(1, 33))), SpectrumSettings(), True)
    return fit_scan(decays, inversion, None, [], MaskedSmoother(mask)).spectra


def brain(count: int, snr: float) -> tuple[np.ndarray, np.ndarray]:
    """Decays of 200 tissues by rotating spins, and their true MWF."""
    rng = np.random.default_rng(0)
    lowest, highest = (0.02, 0.065, 0.0, 0.015, 0.72), (0.25, 0.110, 0.03, 0.025, 1.1)
    chosen, copies = rng.uniform(lowest, highest, (200, 5)), count // 200
    decays = [
        magnitudes(tissue(*each[:4], b1=each[4]), snr, copies, seed)
        for seed, each in enumerate(chosen)
    ]
    order = rng.permutation(200 * copies)
    return np.vstack(decays)[order].astype(np.float32), np.repeat(chosen[:, 0], copies)[order]


class Worker:
    """A process of one checkout, with an empty kernel cache."""

    def __init__(self, source: Path, stack: ExitStack) -> None:
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        environment = os.environ | {
            "PYTHONPATH": str(source),
            "NUMBA_CACHE_DIR": str(self.folder),
            "MCBTS_PRECOMPILED": "",
            "OPENBLAS_NUM_THREADS": "1",
        }
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, "-c", _WORKER]
        self.process = stack.enter_context(
            subprocess.Popen(command, cwd=source, env=environment, **pipes)
        )

    def fit(self, decays: np.ndarray, is_whole_stage: bool = False) -> tuple[float, np.ndarray]:
        """CPU seconds, and the MWF."""
        np.save(path := self.folder / "decays.npy", decays)
        print(json.dumps([str(path), is_whole_stage]), file=self.process.stdin, flush=True)
        seconds, mwf = json.loads(self.process.stdout.readline())
        return seconds, np.array(mwf)


def beside_the_release(count: int, rounds: int) -> None:
    with ExitStack() as stack:
        sources = released_source(), Path(__file__).parents[1]
        old, new = (Worker(source, stack) for source in sources)
        decays, _ = brain(count, 200)
        first = [worker.fit(decays[:10])[0] for worker in (old, new)]
        print(f"First fit, compiling: {COMMIT} {first[0]:.1f} s, now {first[1]:.1f} s")
        new.fit(decays[:10], is_whole_stage=True)

        cases = {COMMIT: (old, False), "plain fit": (new, False), "whole stage": (new, True)}
        print(f"GCV on one core: the median CPU time of {rounds} runs of {count:,} voxels, SNR 200")
        # In turns, so that a busy spell on the machine slows all alike.
        times = [
            [each.fit(decays, whole)[0] for each, whole in cases.values()] for _ in range(rounds)
        ]
        medians = np.median(times, axis=0)
        for name, seconds in zip(cases, medians, strict=True):
            print(f"  {name:12}{count / seconds:8,.0f} voxels/s, {medians[0] / seconds:.2f} times")

        print("Bias and (RMSE) of MWF, in points")
        for snr in (50, 100, 200, 500):
            decays, truth = brain(10_000, snr)
            errors = [100 * (each.fit(decays, whole)[1] - truth) for each, whole in cases.values()]
            cells = (
                f"{name} {error.mean():+.2f} ({np.sqrt(np.mean(error**2)):.3f})"
                for name, error in zip(cases, errors, strict=True)
            )
            print(f"  SNR {snr:3}:", ", ".join(cells))


def beside_scipy(count: int) -> None:
    decays, bases = brain(count, 200)[0].astype(float), plain.spin_echo_bases()
    started = time.process_time()
    mwf, angle, _ = np.array([plain.invert_decay(decay, bases) for decay in decays]).T
    rate, ours = len(decays) / (time.process_time() - started), fit_t2_spectrum(decays, 0.010)
    print(
        f"A SciPy loop: {rate:.0f} voxels/s. Of {len(decays):,} voxels, "
        f"{np.mean(ours.refocusing_angle == angle):.1%} get its angle, and "
        f"{np.mean(np.abs(ours.mwf - mwf) < 1e-4):.1%} its MWF within 0.01 points"
    )


def scatter(copies: int = 1000) -> None:
    print("The median SD of MWF over its real scatter, and (that scatter in points)")
    snrs = (100, 200, 500)
    decays = [
        magnitudes(tissue(**each), snr, copies, seed=snr + number)
        for number, each in enumerate(SCATTERED_TISSUES)
        for snr in snrs
    ]
    fit = fit_t2_spectrum(np.vstack(decays), 0.010, model="extended")
    real = fit.mwf.reshape(-1, len(snrs), copies).std(axis=2)
    stated = np.median(fit.sd["mwf"].reshape(-1, len(snrs), copies), axis=2)
    for each, ratios, scatters in zip(SCATTERED_TISSUES, stated / real, real, strict=True):
        cells = zip(snrs, ratios, 100 * scatters, strict=True)
        print(f"  {each!s:52}", ", ".join("SNR {} {:.2f} ({:.1f})".format(*cell) for cell in cells))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--voxels", type=int, default=100_000, help="of each timed run")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--compared", type=int, default=1000, help="voxels that SciPy fits too")
    options = parser.parse_args()
    with threadpool_limits(1):
        beside_the_release(options.voxels, options.rounds)
        beside_scipy(options.compared)
        scatter()
