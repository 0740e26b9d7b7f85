"""A whole spin-echo scan's fit, with what can be trusted of it."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np
from scipy.special import chdtri

from ...parallel import Progress
from ..spatial import Smoother
from .echo_train import EchoTrain, fit_single_t2
from .inversion import Inversion
from .myelin_limits import MWF_SPREAD, tissue_limits
from .profile_choice import ProfileChoice, choose_profile
from .spectrum import T2SpectrumFit, invert_decays

log = logging.getLogger(__name__)

_NOISE_SMOOTHING = 6.0  # mm
_LEAST_SNR = 10  # of the first echo; below it the late echoes are all noise floor
# A fit is poor if noise alone would seldom leave its residual, unless that is too small to matter.
_POOR_FIT_CHANCE, _HARMLESS_RESIDUAL = 1e-5, 0.005
_FITTED_PARAMETERS = 5  # about as many as NNLS uses: two peaks and the angle
_FEWEST_FOR_T2 = 5  # echoes
_TOLERATED_RANGE = 0.03  # of MWF, among the slice profiles that fit
_CEILINGS = (4095, 32767, 65535)  # of 12 and 16 bits
# A ceiling has at least so many voxels, and so many times those of any of so many values below it.
_FEWEST_CLIPPED, _PILE_UP, _VALUES_BELOW = 5, 4, 8
_STRAY_VOXELS = 4  # an export that scales its brightest voxel to the ceiling clips nothing
_MOST_FAILED, _MOST_AT_LIMIT = 0.05, 0.2  # shares of the voxels that a mask's edge can explain
_MOST_RESIDUAL = 0.02  # of the first echo: twice what myelin water imaging tolerates


class SpinEchoStatus(IntEnum):
    """Why a voxel's spectrum is suspect. Where several reasons apply, it has the highest."""

    GOOD = 1
    LOW_SIGNAL = 2
    POOR_FIT = 3
    AT_LIMIT = 4
    CLIPPED = 5
    NO_DATA = 7


MEANINGS = {
    "good": "Fitted, and the model describes the decay",
    "low_signal": f"The first echo is under {_LEAST_SNR} times the noise",
    "poor_fit": "The residual is more than the noise around it explains: flow, motion or an edge",
    "at_limit": "The refocusing angle is the lowest that is tried",
    "clipped": "An echo is clipped: there is no spectrum, and the single T2 is from later echoes",
    "no_data": "Failed: an echo is not finite, or the first is 0",
}


@dataclass(frozen=True)
class SpinEchoFit:
    """The spectra of a scan's masked voxels, and the checks on them."""

    spectra: T2SpectrumFit
    status: np.ndarray
    noise_sample: np.ndarray  # one per voxel, of like variance; 0 where there is none
    snr: float  # the median, of the first echo
    choice: ProfileChoice | None  # where the slice profile was modelled
    undetermined: tuple[str, ...]  # why MWF cannot be determined; empty where it can

    @property
    def mwf_sd(self) -> float:
        """The median SD of the myelin water fraction, from 0 to 1."""
        return median(self.spectra.sd["mwf"])

    def data_share(self) -> np.ndarray:
        """How far the data decide each voxel's MWF, against its spread among tissues: 0 to 1."""
        if self.undetermined:
            return np.zeros(len(self.status))
        assumed = self.choice.error("mwf") if self.choice else 0.0
        variance = np.nan_to_num(self.spectra.sd["mwf"], nan=1.0) ** 2 + assumed**2
        return np.asarray(1 / (1 + variance / MWF_SPREAD**2))


def median(values: np.ndarray) -> float:
    """The median of the finite values, or NaN if there is none."""
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else np.nan


def fit_scan(
    decays: np.ndarray,
    inversion: Inversion,
    slice_fields: Mapping[str, Any] | None,
    limits: list[str],
    smooth: Smoother,
    threads: int = 1,
    progress: Progress | None = None,
) -> SpinEchoFit:
    """Fit a scan's decays, (voxels, echoes), and judge each voxel and the whole.

    `slice_fields` are the sidecar's of a 2D scan, and `limits` what is already known against MWF.
    """
    clipped = clipped_echoes(decays)
    is_clipped = np.asarray(clipped.any(axis=1))
    sound = np.where(is_clipped[:, None], np.nan, decays) if is_clipped.any() else decays
    choice = None
    if slice_fields is not None:
        choice = choose_profile(sound, inversion, slice_fields, threads)
        inversion = replace(inversion, train=replace(inversion.train, profile=choice.profile))
    spectra = invert_decays(sound, inversion, threads, progress)
    _fit_later_echoes(decays, clipped, inversion.train, spectra.t2_single)
    status = _status(spectra, decays, inversion.train, smooth)
    status[is_clipped] = SpinEchoStatus.CLIPPED

    snr, mwf_sd = 1 / max(median(spectra.noise), 1e-6), median(spectra.sd["mwf"])
    if not limits and is_clipped.mean() > 0.5:
        limits = ["most voxels have a clipped echo"]
    limits = limits or tissue_limits(median(spectra.t2_single), mwf_sd, snr, inversion.settings)
    if not limits and choice and _hangs_on(choice, mwf_sd):
        limits = ["it hangs on a slice profile that is assumed"]
    sample = _noise_sample(spectra, decays, inversion)
    return SpinEchoFit(spectra, status, sample, snr, choice, tuple(limits))


def _hangs_on(choice: ProfileChoice, mwf_sd: float) -> bool:
    """Without the slice ratio the guesses may all be far off, so less spread is tolerated."""
    if "RefocusingSliceRatio" in choice.assumed and np.ptp(choice.shifts["mwf"]) > _TOLERATED_RANGE:
        return True
    return bool(np.hypot(choice.error("mwf"), mwf_sd) > MWF_SPREAD)


def _fit_later_echoes(
    decays: np.ndarray, clipped: np.ndarray, train: EchoTrain, t2: np.ndarray
) -> None:
    """Fill in the single T2 of clipped voxels, from the echoes after their last clipped one."""
    voxels = np.flatnonzero(clipped.any(axis=1) & np.isfinite(decays).all(axis=1))
    lost = decays.shape[1] - clipped[voxels, ::-1].argmax(axis=1)
    for count in np.unique(lost[lost <= decays.shape[1] - _FEWEST_FOR_T2]):
        these, later = voxels[lost == count], replace(train, numbers=train.numbers[count:])
        with np.errstate(all="ignore"):
            for part in np.array_split(these, len(these) // 4096 + 1):
                t2[part] = fit_single_t2(decays[part, count:] / decays[part, :1], later)


def _status(
    spectra: T2SpectrumFit, decays: np.ndarray, train: EchoTrain, smooth: Smoother
) -> np.ndarray:
    fitted, freedom = np.isfinite(spectra.mwf), decays.shape[1] - _FITTED_PARAMETERS
    if not fitted.any():
        return np.full(len(decays), SpinEchoStatus.NO_DATA, np.uint8)
    noise = np.where(fitted, np.maximum(spectra.noise, 1e-9) * decays[:, 0], 1.0)
    # A geometric mean, which the voxels that fit poorly hardly raise.
    around = np.exp(smooth(np.log(noise), fitted, _NOISE_SMOOTHING) + 0.5 / freedom)
    is_poor = noise > around * np.sqrt(chdtri(freedom, _POOR_FIT_CHANCE) / freedom)
    status = np.full(len(decays), SpinEchoStatus.GOOD, np.uint8)
    status[decays[:, 0] < _LEAST_SNR * around] = SpinEchoStatus.LOW_SIGNAL
    status[is_poor & (spectra.noise > _HARMLESS_RESIDUAL)] = SpinEchoStatus.POOR_FIT
    status[spectra.refocusing_angle < train.angles[0] + 0.01] = SpinEchoStatus.AT_LIMIT
    status[~fitted] = SpinEchoStatus.NO_DATA
    return status


def _noise_sample(spectra: T2SpectrumFit, decays: np.ndarray, inversion: Inversion) -> np.ndarray:
    """Each decay's part along the direction that the model's decays have least of."""
    bases = inversion.tables.angles.decays[::15].reshape(-1, decays.shape[1])
    direction = np.linalg.eigh(bases.T @ bases).eigenvectors[:, 0].astype(decays.dtype)
    with np.errstate(all="ignore"):
        sample = np.einsum("ve,e->v", decays, direction) / (spectra.noise * decays[:, 0])
    return np.asarray(np.nan_to_num(sample).clip(-3, 3))


def clipped_echoes(decays: np.ndarray) -> np.ndarray:
    """Whether each value of shape (voxels, echoes) lies at a ceiling.

    That is an echo's highest value if many more voxels have it than the values just below, or
    the scan's highest if it is the end of an integer type.
    """
    highest = np.fmax.reduce(decays, axis=0)
    clipped = decays == highest
    ceilings = [
        highest[echo]
        for echo in np.flatnonzero(clipped.sum(axis=0) >= _FEWEST_CLIPPED).tolist()
        if _piles_up(decays, echo, clipped[:, echo])
    ]
    if (top := np.fmax.reduce(highest)) in _CEILINGS:
        ceilings.append(top)
    return np.asarray(clipped & np.isin(highest, ceilings))


def _piles_up(decays: np.ndarray, echo: int, at_top: np.ndarray) -> bool:
    values, counts = np.unique(decays[np.isfinite(decays[:, echo]), echo], return_counts=True)
    below = counts[-1 - _VALUES_BELOW : -1]
    # A blank echo is not clipped, nor is one tissue simulated without noise.
    return bool(
        values[-1] > 0
        and counts[-1] > _PILE_UP * below.max(initial=0)
        and np.nanmax(np.abs(decays[at_top] - decays[at_top][0])) > 0.001 * values[-1]
    )


def warn_of(fit: SpinEchoFit) -> None:
    """Log what a user must know before using the maps of a spin-echo scan."""
    if fit.undetermined:
        log.warning(
            "The spin echoes give no myelin water fraction: %s. Use their T2 map. The maps of the "
            "T2 spectrum are marked as not determined.",
            ", and ".join(fit.undetermined),
        )
    if (count := np.count_nonzero(fit.status == SpinEchoStatus.CLIPPED)) > _STRAY_VOXELS:
        log.warning(
            "%d spin-echo voxels (%.2g %%) have a clipped echo, so they have no T2 spectrum and "
            "regional means leave them out. Export the scan again with a lower image scale.",
            *(count, 100 * count / len(fit.status)),
        )
    if (failed := np.mean(fit.status == SpinEchoStatus.NO_DATA)) > _MOST_FAILED:
        log.warning("%.0f %% of the spin-echo voxels have no usable decay.", 100 * failed)
    if (stuck := np.mean(fit.status == SpinEchoStatus.AT_LIMIT)) > _MOST_AT_LIMIT:
        log.warning(
            "%.0f %% of the spin-echo voxels need a refocusing angle below any that is tried. "
            "Check the echoes' order, and that the pulses of the train are all alike.",
            100 * stuck,
        )
    if (residual := median(fit.spectra.residual)) > _MOST_RESIDUAL:
        log.warning(
            "The T2 spectra leave a median residual of %.1f %% of the first echo, where myelin "
            "water needs about 1 %% or less. Check the echoes' order and scaling.",
            100 * residual,
        )
    if fit.choice:
        fit.choice.warn()
