"""The T2 spectrum's speed, its error, its agreement with SciPy, and how true its SD is."""

import argparse
import time
from functools import partial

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


def speed(rounds: int) -> None:
    print(f"GCV on one core: voxels/s by CPU time, the slowest and fastest of {rounds} runs")
    whole_stage(brain(200, 200)[0])
    for count in (10_000, 100_000):
        decays, rates = brain(count, 200)[0], []
        for _ in range(rounds):
            clock = [time.process_time()]
            for fit in (partial(fit_t2_spectrum, echo_spacing=0.010), whole_stage):
                fit(decays)
                clock.append(time.process_time())
            rates.append(count / np.diff(clock))
        plain_fit, whole = (f"{min(each):,.0f} to {max(each):,.0f}" for each in np.transpose(rates))
        print(f"  {count:7,} voxels: the plain fit {plain_fit}, a run's whole stage {whole}")


def accuracy() -> None:
    print("Bias and (RMSE) of MWF, in points")
    for snr in (50, 100, 200, 500):
        decays, truth = brain(10_000, snr)
        error = 100 * (fit_t2_spectrum(decays, 0.010, model="extended").mwf - truth)
        print(f"  SNR {snr:3}: {error.mean():+.2f} ({np.sqrt(np.mean(error**2)):.2f})")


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
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--compared", type=int, default=1000, help="voxels that SciPy fits too")
    options = parser.parse_args()
    with threadpool_limits(1):
        speed(options.rounds)
        accuracy()
        beside_scipy(options.compared)
        scatter()
