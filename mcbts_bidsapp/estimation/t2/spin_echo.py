"""A whole spin-echo scan's fit, with what can be trusted of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np
from scipy.special import chdtri

from ...parallel import Progress
from .clipping import clipped_echoes
from .echo_train import EchoTrain
from .inversion import Inversion
from .myelin_limits import MWF_SPREAD, tissue_limits
from .profile_choice import ProfileChoice, choose_profile
from .single_t2 import fit_single_t2
from .spectrum import T2SpectrumFit, invert_decays

# From a value and a weight per voxel, and a width in mm, to the mean around each voxel.
Smoother = Callable[[np.ndarray, np.ndarray, float], np.ndarray]

_NOISE_SMOOTHING = 6.0  # mm
_LEAST_SNR = 10
_POOR_FIT_CHANCE, _HARMLESS_RESIDUAL = 1e-5, 0.005
_FEWEST_FOR_T2 = 5  # echoes
_TOLERATED_RANGE = 0.03  # of MWF, among the slice profiles that fit


class SpinEchoStatus(IntEnum):
    """Where several apply, a voxel has the highest."""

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
    spectra: T2SpectrumFit
    status: np.ndarray
    noise_sample: np.ndarray  # one per voxel, of like variance; 0 where there is none
    snr: float  # the median, of the first echo
    choice: ProfileChoice | None  # where the slice profile was modelled
    undetermined: tuple[str, ...]  # why MWF cannot be determined; empty where it can

    @property
    def mwf_sd(self) -> float:
        return median(self.spectra.sd["mwf"])

    def data_share(self) -> np.ndarray:
        """Per voxel, as if MWF had a prior as wide as its spread among tissues."""
        if self.undetermined:
            return np.zeros(len(self.status))
        assumed = self.choice.error("mwf") if self.choice else 0.0
        variance = np.nan_to_num(self.spectra.sd["mwf"], nan=1.0) ** 2 + assumed**2
        return np.asarray(1 / (1 + variance / MWF_SPREAD**2))


def median(values: np.ndarray) -> float:
    """Of those that are finite."""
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
    """`slice_fields` are those of a 2D scan, and `limits` what is already known against MWF."""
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
    fitted, freedom = np.isfinite(spectra.mwf), decays.shape[1] - 5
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
