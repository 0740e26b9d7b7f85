"""The T2 spectrum of multi-echo spin-echo decays, by regularised NNLS on phase-graph bases."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...parallel import Progress, for_each_chunk
from ...physics.slice_profile import SliceProfile
from ..options import MIN_ECHOES, MODELS, SpectrumSettings
from .bootstrap import standard_deviations
from .echo_train import EchoTrain
from .inversion import Inversion

_DEFAULT = SpectrumSettings()
_CHUNK = 4096


@dataclass(frozen=True)
class T2SpectrumFit:
    """Arrays with one entry per voxel. They are NaN where a decay is not finite or starts at 0."""

    t2: np.ndarray  # the T2 value of each column of `spectrum`
    spectrum: np.ndarray  # (voxels, len(t2)), in the units of the decays
    mwf: np.ndarray
    free_water_fraction: np.ndarray
    t2_myelin: np.ndarray  # geometric means, NaN where the window is empty
    t2_intra_extra: np.ndarray
    refocusing_angle: np.ndarray
    regularization_weight: np.ndarray  # λ, for decays divided by their first echo
    residual: np.ndarray  # RMS, relative to the first echo
    noise: np.ndarray  # its SD, relative to the first echo
    t2_single: np.ndarray  # of the one component that fits best
    _decays: np.ndarray = field(repr=False)  # divided by their first echo
    _inversion: Inversion = field(repr=False)
    _threads: int = field(repr=False)

    @cached_property
    def sd(self) -> dict[str, np.ndarray]:
        """The scatter from noise of `mwf`, `free_water_fraction` and the three T2 values."""
        return standard_deviations(vars(self), self._decays, self._inversion, self._threads)


def fit_t2_spectrum(
    decays: ArrayLike,
    echo_spacing: float,
    regularization: str | float = _DEFAULT.regularization,
    threads: int = 1,
    *,
    t2_range: tuple[float, float] = _DEFAULT.t2_range,
    t2_count: int = _DEFAULT.t2_count,
    mwf_cutoff: float = _DEFAULT.mwf_cutoff,
    echo_numbers: Sequence[int] | None = None,
    model: str = "paper",
    slice_profile: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> T2SpectrumFit:
    """Invert decays of shape (voxels, echoes), whose echo n is at n × `echo_spacing` seconds.

    `regularization` chooses λ by "gcv", "chi2", "lcurve" or "none", or is λ itself.
    `echo_numbers` counts from 1, and is for a train with echoes missing.
    `model="extended"` allows for the Rician floor of magnitudes.
    `slice_profile` is for a 2D scan: the sidecar fields of its pulses, or {} for the defaults.
    """
    settings = SpectrumSettings(regularization, t2_range, t2_count, mwf_cutoff)
    table = np.atleast_2d(np.asarray(decays))
    numbers = tuple(range(1, table.shape[1] + 1) if echo_numbers is None else echo_numbers)
    _check(table, echo_spacing, numbers, model)
    profile = None if slice_profile is None else SliceProfile.from_fields(slice_profile)
    inversion = Inversion(EchoTrain(echo_spacing, numbers, profile), settings, model == "extended")
    return invert_decays(table, inversion, threads, progress)


def invert_decays(
    decays: np.ndarray, inversion: Inversion, threads: int = 1, progress: Progress | None = None
) -> T2SpectrumFit:
    """`fit_t2_spectrum`, for arguments that are known to be sound."""
    t2, kind = inversion.t2, np.result_type(decays.dtype, np.float32)
    arrays = {each.name: np.full(len(decays), np.nan, kind) for each in fields(T2SpectrumFit)[2:-3]}
    arrays["spectrum"] = np.full((len(decays), len(t2)), np.nan, kind)
    starting_at_1 = np.empty(decays.shape, np.float32)

    def fit_chunk(chunk: slice) -> None:
        with np.errstate(all="ignore"):
            first_echo = decays[chunk, :1].astype(float)
            starting_at_1[chunk] = scaled = decays[chunk] / first_echo
            usable = (first_echo[:, 0] > 0) & (np.abs(scaled) < 1e6).all(axis=1)
            found = inversion.invert(np.ascontiguousarray(scaled[usable]))
            found["spectrum"] *= first_echo[usable]
            for name, values in found.items():
                arrays[name][chunk][usable] = values

    for_each_chunk(fit_chunk, len(decays), _CHUNK, threads, progress)
    return T2SpectrumFit(
        t2, **arrays, _decays=starting_at_1, _inversion=inversion, _threads=threads
    )


def _check(table: np.ndarray, echo_spacing: float, numbers: tuple[int, ...], model: str) -> None:
    if table.ndim != 2 or table.shape[1] < MIN_ECHOES or table.dtype.kind not in "fiu":
        raise ValueError(
            f"decays must be real, of shape (voxels, {MIN_ECHOES} or more echoes), "
            f"not {table.dtype} of shape {table.shape}"
        )
    if not (math.isfinite(echo_spacing) and 0 < echo_spacing < 0.5):
        raise ValueError(f"echo_spacing must be in seconds and above 0, not {echo_spacing}")
    if len(numbers) != table.shape[1] or list(numbers) != sorted(set(numbers)) or numbers[0] < 1:
        raise ValueError("echo_numbers must ascend from 1 or more, one for each echo")
    if model not in MODELS:
        raise ValueError(f"model must be one of {', '.join(MODELS)}, not {model!r}")
