"""What a user must know before using the maps of a spin-echo scan."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from .profile_choice import ProfileChoice
from .spin_echo import SpinEchoFit, SpinEchoStatus, median

log = logging.getLogger(__name__)

_STRAY_VOXELS = 4  # an export that scales its brightest voxel to the ceiling clips nothing


def warn_of(fit: SpinEchoFit) -> None:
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
    if (failed := np.mean(fit.status == SpinEchoStatus.NO_DATA)) > 0.05:
        log.warning("%.0f %% of the spin-echo voxels have no usable decay.", 100 * failed)
    if (stuck := np.mean(fit.status == SpinEchoStatus.AT_LIMIT)) > 0.2:
        log.warning(
            "%.0f %% of the spin-echo voxels need a refocusing angle below any that is tried. "
            "Check the echoes' order, and that the pulses of the train are all alike.",
            100 * stuck,
        )
    if (residual := median(fit.spectra.residual)) > 0.02:
        log.warning(
            "The T2 spectra leave a median residual of %.1f %% of the first echo, where myelin "
            "water needs about 1 %% or less. Check the echoes' order and scaling.",
            100 * residual,
        )
    if fit.choice:
        _warn_of_profile(fit.choice)


def _warn_of_profile(choice: ProfileChoice) -> None:
    def listed(fields: Mapping[str, Any]) -> str:
        return ", ".join(f"{field} {value}" for field, value in fields.items())

    if choice.assumed:
        mwf, t2 = (100 * choice.shifts[name] for name in ("mwf", "t2_single"))
        log.warning(
            "The spin-echo scan is 2D, and its slice profile is assumed: %s%s. Among the profiles "
            "that fit best, T2 spans %.0f %% and any MWF %.0f points. Give these fields "
            "in the sidecars or a protocol file.",
            listed({field: choice.profile.fields[field] for field in choice.assumed}),
            "" if choice.has_defaults else " (the defaults fit clearly worse)",
            *(np.ptp(t2), np.ptp(mwf)),
        )
    if choice.better:
        log.warning(
            "The slice profile that was given fits the spin echoes clearly worse than sinc pulses "
            "with %s. MWF hangs on the profile: check it.",
            listed(choice.better),
        )
