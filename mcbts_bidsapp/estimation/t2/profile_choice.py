"""Which slice profile to fit a 2D scan with, and how much the results hang on what is assumed."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...parallel import thread_map
from ...physics.slice_profile import SliceProfile
from ..regional import MeanError
from .inversion import Inversion
from .spectrum import T2SpectrumFit, invert_decays

log = logging.getLogger(__name__)

_VARIATIONS: tuple[dict[str, Any], ...] = (
    *({"RefocusingSliceRatio": ratio} for ratio in (1.0, 1.5, 3.0)),
    *({"ExcitationTimeBandwidth": each, "RefocusingTimeBandwidth": each} for each in (2.0, 8.0)),
    {"SlicePulseWindow": "NONE"},
    {"SliceSimulation": "SMALL_TIP"},
)
_SAMPLE = 300  # voxels
_BETTER = 0.85  # a profile fits clearly better with this share of another's residual
_LEAST_RESIDUAL = 1e-3  # of the first echo; differences below this mean nothing


@dataclass(frozen=True)
class ProfileChoice:
    """The slice profile that a scan is fitted with, and what its rivals would change."""

    profile: SliceProfile
    assumed: tuple[str, ...]  # the fields that matter, and that nobody gave
    shifts: dict[str, np.ndarray]  # of `mwf` and `t2_single`, by the assumptions that fit best
    better: dict[str, Any] | None  # a change to what was given that fits clearly better

    @property
    def has_defaults(self) -> bool:
        """Whether every assumed field kept its default."""
        return all(
            self.profile.fields[each] == SliceProfile().fields[each] for each in self.assumed
        )

    def error(self, name: str) -> float:
        """The RMS shift of `mwf` (a fraction) or `t2_single` (relative) among those profiles."""
        shifts = self.shifts[name]
        return float(np.sqrt(np.sum(shifts**2) / max(len(shifts) - 1, 1)))

    def error_of_mean(self, name: str, values: np.ndarray) -> MeanError | None:
        """The error that the assumed profile gives a region's mean: it does not average away."""
        if not self.assumed or name not in self.shifts:
            return None
        error = self.error(name)
        return lambda voxels: error * (1.0 if name == "mwf" else float(values[voxels].mean()))

    def warn(self) -> None:
        """Log what was assumed and how much it matters, or that a given profile fits badly."""

        def listed(fields: Mapping[str, Any]) -> str:
            return ", ".join(f"{field} {value}" for field, value in fields.items())

        if self.assumed:
            mwf, t2 = (100 * self.shifts[name] for name in ("mwf", "t2_single"))
            log.warning(
                "The spin-echo scan is 2D, and its slice profile is assumed: %s%s. Among the "
                "profiles that fit best, T2 spans %.0f %% and any MWF %.0f points. Give these "
                "fields in the sidecars or a protocol file.",
                listed({field: self.profile.fields[field] for field in self.assumed}),
                "" if self.has_defaults else " (the defaults fit clearly worse)",
                *(np.ptp(t2), np.ptp(mwf)),
            )
        if self.better:
            log.warning(
                "The slice profile that was given fits the spin echoes clearly worse than sinc "
                "pulses with %s. MWF hangs on the profile: check it.",
                listed(self.better),
            )


def choose_profile(
    decays: np.ndarray, inversion: Inversion, given: Mapping[str, Any], threads: int
) -> ProfileChoice:
    """The given fields and the defaults, unless another value of an open field fits better."""
    stated = SliceProfile.from_fields(given)
    sincs = {} if stated.excitation else dict(given)
    varied = dict.fromkeys(field for change in _VARIATIONS for field in change)
    assumed = () if stated.excitation else tuple(field for field in varied if field not in given)
    usable = np.flatnonzero(np.isfinite(decays).all(axis=1) & (decays[:, 0] > 0))
    if not len(usable):
        return ProfileChoice(stated, assumed, {"mwf": np.zeros(1), "t2_single": np.zeros(1)}, None)
    bright = usable[decays[usable, 0] >= np.median(decays[usable, 0]) / 2]
    sample = decays[bright[:: len(bright) // _SAMPLE + 1]]

    def fit(profile: SliceProfile) -> T2SpectrumFit:
        train = replace(inversion.train, profile=profile)
        return invert_decays(sample, replace(inversion, train=train))

    changes = {SliceProfile.from_fields(sincs | change): change for change in _VARIATIONS}
    allowed = [stated]
    if assumed:
        allowed += [SliceProfile.from_fields(change | sincs) for change in _VARIATIONS]
    profiles = list(dict.fromkeys([*allowed, *changes]))
    fits = dict(zip(profiles, thread_map(fit, profiles, threads), strict=True))
    residuals = {
        profile: float(np.hypot(np.median(each.noise), _LEAST_RESIDUAL))
        for profile, each in fits.items()
    }
    ranked = sorted(dict.fromkeys(allowed), key=residuals.__getitem__)
    closest, closest_of_all = ranked[0], min(changes, key=residuals.__getitem__)
    plausible = [each for each in ranked if _BETTER * residuals[each] < residuals[closest]]
    chosen = stated if stated in plausible else closest
    if chosen == stated and assumed == ("SliceSimulation",):  # known pulses obey Bloch's equations
        assumed, plausible = (), [stated]
    elif len(assumed) > 1:  # the best of so few guesses is no proof, even if it stands out
        plausible = ranked[: max(len(plausible), 3)]
    own, others = fits[chosen], [fits[each] for each in plausible]
    shifts = {
        "mwf": np.array([np.nanmean(each.mwf - own.mwf) for each in others]),
        "t2_single": np.array([np.median(each.t2_single / own.t2_single) - 1 for each in others]),
    }
    is_refuted = residuals[closest_of_all] < _BETTER * residuals[closest]
    return ProfileChoice(chosen, assumed, shifts, changes[closest_of_all] if is_refuted else None)
